"""A series above the probabilities of its regimes."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import LinearSegmentedColormap

from inarx.plotting.canvas import (
    DATA,
    LEGEND_ABOVE,
    MODEL,
    label_time,
    legend_of_names,
    literal,
    make_axes,
    times,
    whole_ticks,
)


def plot_regimes(counts: pd.Series, shares: pd.DataFrame, alpha: pd.Series, meaning: str, ax: Any) -> Any:
    """`shares` has a column a regime. They are stacked, and darker as their alpha is higher."""
    figure, (above, below) = make_axes(ax, 2, size=(9, 5), sharex=True)
    above.plot(times(counts.index), counts.to_numpy(), color=DATA, linewidth=1, marker=".", markersize=3)
    literal(above.set_ylabel(str(counts.name)))
    whole_ticks(above.yaxis)
    order = np.argsort(-alpha.to_numpy(), kind="stable")
    names = [f"{alpha.index[i]}: α = {alpha.iloc[i]:.2f}" for i in order]
    layers = below.stackplot(
        times(shares.index),
        shares.to_numpy().T[order],
        labels=names,
        colors=LinearSegmentedColormap.from_list("", [MODEL, "0.92"])(np.linspace(0, 1, len(order))),
        step="mid",
        linewidth=0,
    )
    below.set_ylim(0, 1)
    literal(below.set_ylabel(meaning))
    legend_of_names(below, layers, names, ncols=min(len(order), 4), **LEGEND_ABOVE)
    label_time(below, counts.index)
    return figure
