"""A model's correlations against a sample's."""

from typing import Any

import pandas as pd

from inarx._typing import Array
from inarx.plotting.canvas import DATA, GUIDE, MODEL, literal, make_axes, whole_ticks


def plot_correlations(panels: dict[str, tuple[pd.Series, Array]], ax: Any) -> Any:
    """A panel for each title, from the model's correlations by lag and the sample's at the same lags."""
    columns = 2 if len(panels) % 3 else 3
    rows = -(-len(panels) // columns)
    figure, axes = make_axes(ax, rows, columns, size=(4 * columns, 0.4 + 2.9 * rows))
    for panel, (title, (model, sample)) in zip(axes, panels.items()):
        panel.axhline(0, color=GUIDE, linewidth=0.8)
        panel.vlines(model.index, 0, sample, color=GUIDE, linewidth=1)
        panel.plot(model.index, sample, "o", color=DATA, markersize=4, label="sample")
        panel.plot(model.index, model.to_numpy(), color=MODEL, label="model")
        literal(panel.set_title(title, loc="left", fontsize="medium"))
        panel.set_xlabel("lag")
        whole_ticks(panel.xaxis)
    for panel in axes[::columns]:
        panel.set_ylabel("correlation")
    for panel in axes[len(panels) :]:
        panel.set_visible(False)
    axes[0].legend(frameon=False)
    return figure
