"""The figure of an interrupted time series: what was observed, and what would have been."""

from typing import Any

import pandas as pd

from inarx.plotting.canvas import DATA, GUIDE, LEGEND_ABOVE, MODEL, label_time, literal, make_axes, times


def plot_counterfactual(
    observed: pd.Series, periods: pd.DataFrame, running: pd.DataFrame | None, level: float, title: str, ax: Any
) -> Any:
    """`periods` and `running` are a counterfactual's frames, by period and cumulative. The second may be left out."""
    figure, axes = make_axes(ax, 1 if running is None else 2, sharex=True)
    top, after = axes[0], times(periods.index)
    top.plot(
        times(observed.index), observed.to_numpy(), color=DATA, linewidth=1, marker=".", markersize=3, label="observed"
    )
    _line_in_band(top, after, periods[["expected", "expected_lower", "expected_upper"]], level)
    literal(top.set_ylabel(str(observed.name)))
    literal(top.set_title(title, loc="left"))
    top.legend(ncols=3, **LEGEND_ABOVE)
    if running is not None:
        axes[1].axhline(0, color=GUIDE, linewidth=0.8)
        _line_in_band(axes[1], after, running[["difference", "lower", "upper"]], level)
        axes[1].set_ylabel("expected less observed,\nrunning total")
    for panel in axes:
        panel.axvline(after[0], color=GUIDE, linewidth=1, linestyle=":")
    label_time(axes[-1], observed.index)
    return figure


def _line_in_band(ax: Any, when: Any, table: pd.DataFrame, level: float) -> None:
    line, lower, upper = table.to_numpy().T
    is_point = len(table) == 1
    ax.plot(when, line, color=MODEL, linestyle="--", marker="o" if is_point else "", label="counterfactual")
    ax.fill_between(
        when, lower, upper, color=MODEL, alpha=0.2, linewidth=6 * is_point, label=f"{100 * level:g}% interval"
    )
