"""Plots that check a fit. Each `draw_` function fills one panel for one series."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from inarx.plotting.canvas import DATA, GUIDE, MODEL, label_time, literal, make_axes, times, whole_ticks

# A function that draws, and what it draws for each series, by name.
Panel: TypeAlias = tuple[Callable[[Any, Any, str], None], dict[str, Any]]

_BAR = {"color": "0.8", "edgecolor": "0.35", "linewidth": 0.6}
_MOST_BARS = 40


def plot(panels: Sequence[Panel], ax: Any, fig: Any, size: tuple[float, float] | None, *, titled: bool) -> Any:
    """All the panels of the first series, two abreast, and then the next. With `titled`, each names its series."""
    if ax is not None and fig is not None:
        raise ValueError("Pass ax or fig, not both.")
    names, columns = list(panels[0][1]), min(len(panels), 2)
    rows = len(names) * len(panels) // columns
    figure, axes = make_axes(fig if ax is None else ax, rows, columns, size=size or (5 + 3 * columns, 0.8 + 3 * rows))
    jobs = ((draw, data[name], name) for name in names for draw, data in panels)
    for panel, (draw, data, name) in zip(axes, jobs):
        draw(panel, data, name)
        if titled:
            literal(panel.set_title(f"{name}: {panel.get_title('left')}", loc="left"))
    return figure


def _legend(ax: Any) -> None:
    """In a strip of its own at the top, where it hides nothing."""
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom, top + 0.12 * (top - bottom))
    ax.legend(loc="upper right", ncols=3, frameon=False, fontsize="small", borderaxespad=0)


def draw_fit(ax: Any, frame: pd.DataFrame, name: str) -> None:
    when = times(frame.index)
    ax.plot(when, frame["observed"].to_numpy(), ".", color=DATA, markersize=3, zorder=3, label="observed")
    ax.plot(when, frame["mean"].to_numpy(), color=MODEL, linewidth=0.9, label="mean")
    lower, upper = frame[["lower", "upper"]].to_numpy().T
    ax.fill_between(when, lower, upper, step="mid", color=MODEL, alpha=0.2, linewidth=0, label="90%")
    ax.set_title("One step ahead", loc="left")
    literal(ax.set_ylabel(name))
    if not (frame["observed"] % 1 > 0).any():
        whole_ticks(ax.yaxis)
    label_time(ax, frame.index)
    _legend(ax)


def draw_acf(ax: Any, frame: pd.DataFrame, name: str) -> None:
    lags, (acf, limit) = frame.index.to_numpy(), frame[["acf", "limit"]].to_numpy().T
    ax.vlines(lags, 0, np.nan_to_num(acf), color=DATA, linewidth=1)
    ax.plot(lags, acf, "o", color=DATA, markersize=3.5)
    ax.plot(lags, limit, "--", color=MODEL, linewidth=1, label="95% limits of white noise")
    ax.plot(lags, -limit, "--", color=MODEL, linewidth=1)
    ax.axhline(0, color=GUIDE, linewidth=0.8)
    ax.set_title("Pearson residuals", loc="left")
    ax.set(xlabel="lag", ylabel="autocorrelation")
    whole_ticks(ax.xaxis)
    _legend(ax)


def draw_pit(ax: Any, density: pd.Series, name: str) -> None:
    bins = len(density)
    ax.bar(np.arange(bins) / bins, density.to_numpy(), 1 / bins, align="edge", **_BAR)
    ax.axhline(1, color=MODEL, linestyle="--", linewidth=1.2, label="uniform")
    ax.set_title("PIT histogram", loc="left")
    ax.set(xlabel="probability integral transform", ylabel="density", xlim=(0, 1))
    _legend(ax)


def draw_rootogram(ax: Any, frame: pd.DataFrame, name: str) -> None:
    points, are_counts = frame.index.to_numpy(), frame.index.dtype.kind == "i"
    step, merged = 1 if are_counts else points[1] - points[0], -(-len(points) // _MOST_BARS)
    firsts = np.arange(0, len(points), merged)
    observed, expected = np.sqrt(np.add.reduceat(frame[["observed", "expected"]].to_numpy().clip(0), firsts)).T
    centres = points[firsts] + ((merged - 1) / 2 if are_counts else -step / 2)
    ax.bar(centres, observed, 0.85 * merged * step, bottom=expected - observed, label="observed", **_BAR)
    ax.plot(centres, expected, color=MODEL, marker="o", markersize=3, linewidth=1.2, label="expected")
    ax.axhline(0, color=DATA, linewidth=0.8)
    ax.use_sticky_edges = False
    ax.set_title("Hanging rootogram", loc="left")
    literal(ax.set_xlabel(name))
    ax.set_ylabel("√frequency")
    if are_counts:
        whole_ticks(ax.xaxis)
    _legend(ax)


def draw_marginal(ax: Any, frame: pd.DataFrame, name: str) -> None:
    difference = (frame["expected_cdf"] - frame["observed_cdf"]).to_numpy()
    ax.plot(
        frame.index.to_numpy(), difference, color=MODEL, marker="o" if len(frame) <= _MOST_BARS else "", markersize=3
    )
    ax.axhline(0, color=GUIDE, linewidth=0.8)
    ax.set_title("Marginal calibration", loc="left")
    literal(ax.set_xlabel(name))
    ax.set_ylabel("expected cdf − observed cdf")
    if frame.index.dtype.kind == "i":
        whole_ticks(ax.xaxis)
