"""The fan chart, and the factors of a forecast's mean."""

from typing import Any

import numpy as np
import pandas as pd

from inarx.plotting.canvas import (
    DATA,
    GUIDE,
    LEGEND_ABOVE,
    MODEL,
    label_time,
    legend_of_names,
    literal,
    make_axes,
    times,
    whole_ticks,
)


def plot_fans(
    history: pd.Series | pd.DataFrame, mean: pd.Series, bands: dict[float, pd.DataFrame], title: str, ax: Any
) -> Any:
    """One panel a series. With several, `mean` and the bands have (series, period) rows."""
    several = isinstance(history, pd.DataFrame)
    frame = history if several else history.to_frame()
    figure, axes = make_axes(ax, frame.shape[1], sharex=True)
    for panel, (name, past) in zip(axes, frame.items()):
        own = {level: band.loc[name] if several else band for level, band in bands.items()}
        _fan(panel, past, mean.loc[name] if several else mean, own)
    literal(axes[0].set_title(title, loc="left"))
    axes[0].legend(ncols=2 + len(bands), **LEGEND_ABOVE)
    label_time(axes[-1], frame.index)
    return figure


def add_known(ax: Any, known: pd.Series) -> None:
    """Mark on a fan chart the counts that have been reported so far."""
    ax.plot(times(known.index.get_level_values(-1)), known.to_numpy(), "x", color=DATA, label="so far")
    ax.legend(ncols=6, **LEGEND_ABOVE)


def _fan(ax: Any, past: pd.Series, mean: pd.Series, bands: dict[float, pd.DataFrame]) -> None:
    ax.plot(
        times(past.index),
        past.to_numpy(),
        color=DATA,
        linewidth=1,
        marker=".",
        markersize=3,
        label="observed",
    )
    future = times(mean.index)
    # Each period's band is a block, half a period to either side, so that a single step shows too.
    half = np.diff(np.concatenate([times(past.index)[-1:], future])) / 2
    edges = np.concatenate([future - half, future[-1:] + half[-1:]])
    for rank, level in enumerate(sorted(bands, reverse=True)):
        lower, upper = (np.append(limits, limits[-1]) for limits in bands[level].to_numpy().T)
        shade = 0.18 + 0.2 * rank / len(bands)
        ax.fill_between(
            edges, lower, upper, step="post", color=MODEL, alpha=shade, linewidth=0, label=f"{100 * level:g}%"
        )
    ax.plot(
        future,
        mean.to_numpy(),
        color=DATA,
        linestyle="--",
        marker="o" if len(mean) == 1 else "",
        label="mean",
    )
    literal(ax.set_ylabel(str(past.name)))
    if all(band.to_numpy().dtype.kind == "i" for band in bands.values()):
        whole_ticks(ax.yaxis)


def plot_factors(parts: pd.DataFrame, title: str, ax: Any) -> Any:
    """The product of the columns beside the first, which is the level, and under them the others."""
    figure, (above, below) = make_axes(ax, 2, sharex=True)
    when = times(parts.index)
    above.plot(when, parts.prod(axis=1), ".-", color=DATA, label="mean")
    above.plot(when, parts["level"], "--", color=MODEL, label="level")
    above.set_ylim(bottom=0)
    above.legend(ncols=2, **LEGEND_ABOVE)
    literal(above.set_title(title, loc="left"))
    factors = parts.drop(columns="level")
    factors = factors.mask(factors == 1).dropna(axis=1, how="all")
    below.axhline(1, color=GUIDE, linewidth=0.8)
    lines = [below.plot(when, factor, ".-")[0] for _, factor in factors.items()]
    legend_of_names(below, lines, list(factors), ncols=5, **LEGEND_ABOVE)
    below.set_ylabel("factor")
    label_time(below, parts.index)
    return figure
