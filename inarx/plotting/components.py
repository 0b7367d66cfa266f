"""The parts of a fitted mean, stacked under the counts."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from inarx._typing import Array
from inarx.plotting.canvas import DATA, LEGEND_ABOVE, MODEL, label_time, literal, make_axes, times, whole_ticks

_COLOURS = {"endemic": "0.72", "own": MODEL, "spread": "#f0a04b"}


def plot_stacks(panels: Mapping[str, tuple[Array, pd.DataFrame]], ax: Any) -> Any:
    """Each panel has its name, the counts, and a column for each part."""
    figure, axes = make_axes(ax, len(panels), sharex=True)
    for own, (name, (counts, parts)) in zip(axes, panels.items()):
        when, colours = times(parts.index), [_COLOURS[part] for part in parts.columns]
        own.stackplot(when, parts.to_numpy().T, labels=list(parts.columns), colors=colours, linewidth=0)
        own.plot(when, counts, ".", color=DATA, markersize=4, label="observed", clip_on=False)
        own.set_ylim(bottom=0)
        literal(own.set_ylabel(name))
        whole_ticks(own.yaxis)
    axes[0].legend(ncols=4, **LEGEND_ABOVE)
    label_time(axes[-1], parts.index)
    return figure
