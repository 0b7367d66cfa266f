"""Predictions over a range of periods, beside the values that were observed there."""

from typing import Any

import pandas as pd

from inarx.plotting.canvas import DATA, LEGEND_ABOVE, MODEL, label_time, literal, make_axes, times, whole_ticks


def plot_predictions(frames: dict[str, pd.DataFrame], coverage: float | None, title: str, ax: Any) -> Any:
    """One panel a series, from a frame with the columns observed, mean, lower and upper."""
    figure, axes = make_axes(ax, len(frames), sharex=True)
    for panel, (name, frame) in zip(axes, frames.items()):
        when = times(frame.index)
        if frame["observed"].notna().any():
            panel.plot(when, frame["observed"].to_numpy(), ".", color=DATA, markersize=4, zorder=3, label="observed")
        marker = "o" if frame["mean"].count() == 1 else ""
        panel.plot(when, frame["mean"].to_numpy(), color=MODEL, linewidth=1.2, marker=marker, label="mean")
        if coverage is not None:
            lower, upper = frame[["lower", "upper"]].to_numpy(float).T
            label = f"{100 * coverage:g}%"
            panel.fill_between(when, lower, upper, step="mid", color=MODEL, alpha=0.2, linewidth=0, label=label)
        literal(panel.set_ylabel(str(name)))
        if not (frame[["lower", "upper"]] % 1 > 0).any(axis=None):
            whole_ticks(panel.yaxis)
    literal(axes[0].set_title(title, loc="left"))
    axes[0].legend(ncols=3, **LEGEND_ABOVE)
    label_time(axes[-1], frame.index)
    return figure
