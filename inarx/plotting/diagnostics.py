"""Plots that identify a process or check a fit. Each `draw_` function fills one panel for one series."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from inarx._typing import Array
from inarx.plotting.canvas import (
    DATA,
    GUIDE,
    MODEL,
    draw_band,
    draw_guide,
    draw_line,
    label,
    label_time,
    make_axes,
    places,
    whole_ticks,
)
from inarx.plotting.forecasts import draw_predictions

_BAR = {"color": "0.8", "edgecolor": "0.35", "linewidth": 0.6}
_MOST_BARS = 40
_KINDS = {"acf": "autocorrelation", "pacf": "partial autocorrelation"}


def plot_panels(panels: dict[str, Any], names: list[str], ax: Any, fig: Any, size: Any, *, titled: bool) -> Any:
    """All the panels of the first series, two abreast, and then the next. With `titled`, each names its series.

    For each kind of panel, `panels` has what to draw of each series.
    """
    draw = {"fit": draw_fit, "acf": draw_acf, "pit": draw_pit, "rootogram": draw_rootogram, "marginal": draw_marginal}
    columns = min(len(panels), 2)
    rows = len(names) * len(panels) // columns
    figure, axes = make_axes(_canvas(ax, fig), rows, columns, size or (5 + 3 * columns, 0.8 + 3 * rows))
    for panel, (name, kind) in zip(axes, product(names, panels)):
        draw[kind](panel, panels[kind][name], name)
        if titled:
            label(panel, f"{name}: {panel.get_title('left')}")
    return figure


def _canvas(ax: Any, fig: Any) -> Any:
    """The axes if they are given, and otherwise the figure or None."""
    if ax is not None and fig is not None and any(one not in fig.axes for one in np.ravel(ax)):
        raise ValueError("ax belongs to another figure than fig. Pass one of the two.")
    return fig if ax is None else ax


def _legend(ax: Any) -> None:
    """In a strip of its own at the top, where it hides nothing."""
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom, top + 0.12 * (top - bottom))
    ax.legend(loc="upper right", ncols=3, frameon=False, fontsize="small", borderaxespad=0)


def _stems(ax: Any, correlations: pd.Series, title: str, meaning: str, **style: Any) -> None:
    """A sample's correlations by lag."""
    ax.vlines(correlations.index, 0, correlations.fillna(0), color=DATA, linewidth=1)
    draw_line(ax, correlations, "o", color=DATA, **style)
    label(ax, title, "lag", meaning)
    whole_ticks(ax.xaxis)


def draw_fit(ax: Any, frame: pd.DataFrame, name: str) -> None:
    draw_predictions(ax, frame, name, 0.9)
    label(ax, "One step ahead")
    label_time(ax, frame.index)
    _legend(ax)


def draw_acf(ax: Any, frame: pd.DataFrame, name: str) -> None:
    _stems(ax, frame["acf"], "Pearson residuals", "autocorrelation")
    draw_line(ax, frame["limit"], "--", linewidth=1, label="95% limits of white noise")
    draw_line(ax, -frame["limit"], "--", linewidth=1)
    draw_guide(ax)
    _legend(ax)


def draw_pit(ax: Any, density: pd.Series, name: str) -> None:
    bins = len(density)
    ax.bar(np.arange(bins) / bins, density, 1 / bins, align="edge", **_BAR)
    ax.axhline(1, color=MODEL, linestyle="--", linewidth=1.2, label="uniform")
    ax.set_xlim(0, 1)
    label(ax, "PIT histogram", "probability integral transform", "density")
    _legend(ax)


def draw_rootogram(ax: Any, frame: pd.DataFrame, name: str) -> None:
    points = places(frame)
    are_counts = points.dtype.kind == "i"
    step = 1 if are_counts else points[1] - points[0]
    merged = -(-len(points) // _MOST_BARS)
    firsts = np.arange(0, len(points), merged)
    observed, expected = np.sqrt(np.add.reduceat(frame[["observed", "expected"]].to_numpy().clip(0), firsts)).T
    centres = points[firsts] + ((merged - 1) / 2 if are_counts else -step / 2)
    ax.bar(centres, observed, 0.85 * merged * step, bottom=expected - observed, label="observed", **_BAR)
    draw_line(ax, pd.Series(expected, centres), "o-", label="expected")
    draw_guide(ax)
    ax.use_sticky_edges = False
    label(ax, "Hanging rootogram", name, "√frequency")
    whole_ticks(ax.xaxis, points)
    _legend(ax)


def draw_marginal(ax: Any, frame: pd.DataFrame, name: str) -> None:
    draw_line(ax, frame["expected_cdf"] - frame["observed_cdf"], "o-" if len(frame) <= _MOST_BARS else "-")
    draw_guide(ax)
    label(ax, "Marginal calibration", name, "expected cdf − observed cdf")
    whole_ticks(ax.xaxis, frame.index)


def plot_correlograms(tables: dict[str, pd.DataFrame], model: str | None, ax: Any, fig: Any) -> Any:
    """A row for each series' table. If a model is named, the tables have its values too."""
    figure, axes = make_axes(_canvas(ax, fig), len(tables), 2, (10, 0.6 + 3 * len(tables)))
    for ax, (name, kind) in zip(axes, product(tables, _KINDS)):
        table = tables[name]
        band = table[f"{kind}_band"]
        ax.bar(table.index, 2 * band, 1.0, -band, color="0.88", linewidth=0, antialiased=False, label="band")
        draw_guide(ax)
        _stems(ax, table[kind], name, _KINDS[kind], label="sample")
        if model is not None:
            draw_line(ax, table[f"model_{kind}"], "x--", label=model)
        ax.use_sticky_edges = False
    axes[1].legend(frameon=False)
    return figure


def plot_correlations(panels: dict[str, tuple[pd.Series, Array]], ax: Any) -> Any:
    """A panel for each title, from the model's correlations by lag and the sample's at the same lags."""
    columns = 2 if len(panels) % 3 else 3
    rows = -(-len(panels) // columns)
    figure, axes = make_axes(ax, rows, columns, (4 * columns, 0.4 + 2.9 * rows))
    for panel, (title, (model, sample)) in zip(axes, panels.items()):
        draw_guide(panel)
        _stems(panel, pd.Series(sample, model.index), title, "correlation", label="sample")
        draw_line(panel, model, label="model")
    for panel in axes[len(panels) :]:
        panel.set_visible(False)
    axes[0].legend(frameon=False)
    return figure


def plot_lag_pairs(pairs: dict[int, tuple[Array, Array]], name: str, ax: Any, fig: Any) -> Any:
    """For each lag, the plain pairs above the partial ones, each with its least squares line."""
    figure, axes = make_axes(_canvas(ax, fig), 2, len(pairs), (0.6 + 2.6 * len(pairs), 5.6))
    for ax, (row, lag) in zip(axes, product((0, 1), pairs)):
        points = pairs[lag][row]
        distinct, repeats = np.unique(points.round(9), axis=0, return_counts=True)
        sizes = np.maximum(repeats * min(9, 250 / repeats.max()), 3)
        ax.scatter(*distinct.T, sizes, color=DATA, alpha=0.55, linewidths=0)
        correlation = np.nan
        if points.std(axis=0).all():
            slope, intercept, correlation, *_ = stats.linregress(*points.T)
            ends = np.sort(points[:, 0])[[0, -1]]
            ax.plot(ends, intercept + slope * ends, color=MODEL)
        what = "residual" if row else name
        label(ax, f"{'partial ' * row}lag {lag}: r = {correlation:.2f}", f"{what} at t − {lag}", f"{what} at t")
    return figure


def plot_rescaled_gaps(uniforms: pd.Series, half_width: float, level: float, ax: Any) -> Any:
    """The empirical distribution function of values that should be uniform, with Kolmogorov and Smirnov's band."""
    figure, (ax,) = make_axes(ax, size=(4.8, 4.8))
    diagonal = pd.Series([0.0, 1.0])
    draw_band(ax, pd.DataFrame({"lower": diagonal - half_width, "upper": diagonal + half_width}), level)
    draw_line(ax, diagonal, "--", color=GUIDE, label="model")
    shares = np.append(np.linspace(0, 1, len(uniforms) + 1), 1)
    ax.step(np.r_[0, np.sort(uniforms), 1], shares, where="post", color=DATA, label="observed")
    ax.set(xlim=(0, 1), ylim=(0, 1))
    label(ax, "Time rescaling", "1 − exp(−rescaled gap)", "share of the gaps at or below")
    ax.legend(loc="upper left", frameon=False, fontsize="small")
    return figure
