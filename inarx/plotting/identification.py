"""Correlograms and lag plots."""

from typing import Any

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.plotting.canvas import DATA, GUIDE, MODEL, literal, make_axes, whole_ticks

_KINDS = {"acf": "autocorrelation", "pacf": "partial autocorrelation"}


def plot_correlograms(tables: dict[str, pd.DataFrame], model: str | None, given: Any) -> Any:
    """A row for each series' table. If a model is named, the tables have its values too."""
    figure, axes = make_axes(given, len(tables), 2, size=(10, 0.6 + 3 * len(tables)))
    panels = iter(axes)
    for name, table in tables.items():
        lags = table.index.to_numpy()
        for (kind, label), ax in zip(_KINDS.items(), panels):
            band = table[f"{kind}_band"].to_numpy()
            ax.bar(lags, 2 * band, 1.0, -band, color="0.88", linewidth=0, antialiased=False, label="band")
            ax.axhline(0, color=GUIDE, linewidth=0.8)
            ax.vlines(lags, 0, table[kind].to_numpy(), color=DATA, linewidth=1)
            ax.plot(lags, table[kind].to_numpy(), "o", color=DATA, markersize=4, label="sample")
            if model is not None:
                ax.plot(lags, table[f"model_{kind}"].to_numpy(), "x--", color=MODEL, markersize=5, label=model)
            ax.use_sticky_edges = False
            ax.set(xlabel="lag", ylabel=label)
            literal(ax.set_title(name, loc="left", fontsize="medium"))
            whole_ticks(ax.xaxis)
    axes[1].legend(frameon=False)
    return figure


def plot_lag_pairs(pairs: dict[int, tuple[Array, Array]], name: str, given: Any) -> Any:
    """For each lag, the plain pairs above the partial ones, each with its least squares line."""
    figure, axes = make_axes(given, 2, len(pairs), size=(0.6 + 2.6 * len(pairs), 5.6))
    for column, (lag, both) in enumerate(pairs.items()):
        for row, points in enumerate(both):
            ax = axes[row * len(pairs) + column]
            places, repeats = np.unique(points.round(9), axis=0, return_counts=True)
            sizes = np.maximum(repeats * min(9, 250 / repeats.max()), 3)
            ax.scatter(*places.T, sizes, color=DATA, alpha=0.55, linewidths=0)
            centre, deviations = points.mean(axis=0), points.std(axis=0)
            correlation = np.corrcoef(points.T)[0, 1] if deviations.all() else np.nan
            if deviations.all():
                ends = np.array([points[:, 0].min(), points[:, 0].max()])
                ax.plot(ends, centre[1] + correlation * deviations[1] / deviations[0] * (ends - centre[0]), color=MODEL)
            ax.set_title(f"{'partial ' * row}lag {lag}: r = {correlation:.2f}", loc="left", fontsize="medium")
            literal(ax.set_xlabel(f"{'residual' if row else name} at t − {lag}"))
    literal(axes[0].set_ylabel(f"{name} at t"))
    axes[len(pairs)].set_ylabel("residual at t")
    return figure
