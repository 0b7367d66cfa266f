"""The figures of a study: what would have been without an event, and the curve of a variable's effect."""

from typing import Any

import pandas as pd

from inarx.plotting.canvas import DATA, GUIDE, LEGEND_ABOVE, MODEL, label_time, literal, make_axes, times


def plot_counterfactual(
    observed: pd.Series,
    periods: pd.DataFrame,
    running: pd.DataFrame | None,
    level: float,
    title: str,
    difference: str,
    ax: Any,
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
        axes[1].set_ylabel(f"{difference},\nrunning total")
    for panel in axes:
        panel.axvline(after[0], color=GUIDE, linewidth=1, linestyle=":")
    label_time(axes[-1], observed.index)
    return figure


def _line_in_band(ax: Any, when: Any, table: pd.DataFrame, level: float) -> None:
    line, lower, upper = table.to_numpy().T
    is_point = len(table) == 1
    ax.plot(when, line, color=MODEL, linestyle="--", marker="o" if is_point else "", label="expected")
    ax.fill_between(
        when, lower, upper, color=MODEL, alpha=0.2, linewidth=6 * is_point, label=f"{100 * level:g}% interval"
    )


def plot_curve(curve: pd.DataFrame, observed: pd.Series, label: str, level: float, ax: Any) -> Any:
    """The ratios of `curve` in their band, above a tick for each observed value of the variable."""
    figure, (panel,) = make_axes(ax, size=(7, 4))
    panel.axhline(1, color=GUIDE, linewidth=0.8)
    panel.plot(curve.index, curve["ratio"], color=MODEL, label="ratio")
    lower, upper = (curve[limit].fillna(curve["ratio"]) for limit in ("lower", "upper"))
    panel.fill_between(curve.index, lower, upper, color=MODEL, alpha=0.2, lw=0, label=f"{100 * level:g}% interval")
    panel.plot(observed, 0 * observed + 0.02, "|", color=DATA, alpha=0.3, transform=panel.get_xaxis_transform())
    literal(panel.set_xlabel(str(observed.name)))
    panel.set_ylabel(label)
    panel.legend(ncols=2, **LEGEND_ABOVE)
    return figure
