"""The unobserved components of a series, one below the other."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from inarx._typing import Array
from inarx.plotting.canvas import DATA, GUIDE, LEGEND_ABOVE, MODEL, label_time, literal, make_axes, times


def plot_states(
    counts: pd.Series, expected: Array, panels: Mapping[str, pd.DataFrame], which: str, scale: str, ax: Any
) -> Any:
    """Each panel has its name, and the columns ``centre``, ``lower`` and ``upper``."""
    figure, (top, *below) = make_axes(ax, 1 + len(panels), size=(9, 3 + 1.8 * len(panels)), sharex=True)
    when = times(counts.index)
    top.plot(when, counts, ".", color=DATA, markersize=4, label="observed")
    top.plot(when, expected, color=MODEL, label=which)
    top.legend(ncols=2, **LEGEND_ABOVE)
    literal(top.set_ylabel(str(counts.name)))
    for own, (name, panel) in zip(below, panels.items()):
        own.plot(when, panel["centre"], color=MODEL)
        own.fill_between(when, panel["lower"], panel["upper"], color=MODEL, alpha=0.2, linewidth=0)
        own.set_title(name, loc="left", fontsize="medium")
        own.set_ylabel(scale)
        if name != "level":
            own.axhline(0, color=GUIDE, linewidth=0.8)
    label_time([top, *below][-1], counts.index)
    return figure
