"""The counts against their limits, with the alarms marked."""

from typing import Any

import pandas as pd

from inarx.plotting.canvas import DATA, LEGEND_ABOVE, MODEL, label_time, literal, make_axes, times, whole_ticks

_ALARM = "#c0392b"


def plot_alarms(frames: dict[str, pd.DataFrame], ax: Any) -> Any:
    """One panel for each series' frame of alarms, titled by its name."""
    figure, axes = make_axes(ax, len(frames), sharex=True)
    for panel, (name, frame) in zip(axes, frames.items()):
        _draw(panel, frame)
        literal(panel.set_title(name, loc="left"))
    axes[0].legend(ncols=5, **LEGEND_ABOVE)
    label_time(axes[-1], frame.index)
    return figure


def _draw(ax: Any, frame: pd.DataFrame) -> None:
    when, observed = times(frame.index), frame["observed"].to_numpy()
    ax.plot(when, observed, color=DATA, linewidth=0.8, marker=".", markersize=4, label="observed")
    alone = {"marker": "_", "markersize": 20} if len(frame) == 1 else {}
    ax.plot(when, frame["expected"].to_numpy(), color=MODEL, linestyle="--", linewidth=1, label="expected", **alone)
    ax.step(when, frame["limit"].to_numpy(), where="mid", color=MODEL, linewidth=1.2, label="limit", **alone)
    marks = {"alarm": ("alarm", "^", _ALARM, 7), "cusum_alarm": ("cusum alarm", "o", "none", 12)}
    for column, (label, marker, fill, size) in marks.items():
        if column in frame:
            rows = frame[column].to_numpy(bool)
            ax.plot(
                when[rows], observed[rows], marker, color=_ALARM, markerfacecolor=fill, markersize=size, label=label
            )
    ax.set_ylabel("count")
    whole_ticks(ax.yaxis)
