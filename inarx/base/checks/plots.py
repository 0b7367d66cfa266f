"""Plots of the one-step predictions in the sample."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from inarx.base.sample import Sample
from inarx.estimation.moments import autocovariances, count_pairs
from inarx.inputs.options import read_choice, read_whole

if TYPE_CHECKING:
    from inarx.base.results import Results

# By kind of panel, what it draws for each series.
Panels: TypeAlias = dict[str, dict[str, Any]]

# The levels of a 90% interval.
_BAND = np.array([0.05, 0.95])
# A plot of more series than this shows the largest, unless it is told which to show.
_MOST_SERIES = 4


def plot_diagnostics(
    results: Results,
    lags: int | None = None,
    bins: int = 10,
    *,
    series: Any = None,
    ax: Any = None,
    fig: Any = None,
    figsize: tuple[float, float] | None = None,
) -> Any:
    """Four panels a series: `plot_fit`, `plot_residual_acf`, `plot_pit` and `plot_rootogram`.

    Parameters
    ----------
    lags, bins : int
        The number of autocorrelations, and of the PIT histogram's bins.
    series : str or list of str, optional
        The series to draw. By default, all of them, or the four with the most cases if there are more.
    ax : array of Axes, optional
        Four axes for each series.
    fig : Figure, optional
        An empty figure to draw in.
    figsize : (float, float), optional
        The size of a new figure, in inches. A figure that comes as `fig` or with `ax` keeps its size.

    Returns
    -------
    Figure
    """
    panels = _fit(results) | _acf(results, lags) | _pit(results, bins) | _rootogram(results)
    return _draw(results, panels, series, ax, fig, figsize)


def plot_fit(results: Results, *, series: Any = None, ax: Any = None, fig: Any = None) -> Any:
    """The data, with the one-step means and 90% intervals.

    Parameters
    ----------
    series, ax, fig
        As in `plot_diagnostics`.

    Returns
    -------
    Figure
    """
    return _draw(results, _fit(results), series, ax, fig)


def plot_residual_acf(
    results: Results, lags: int | None = None, *, series: Any = None, ax: Any = None, fig: Any = None
) -> Any:
    """The Pearson residuals' autocorrelations, with the 95% limits of white noise.

    Parameters
    ----------
    lags, series, ax, fig
        As in `plot_diagnostics`.

    Returns
    -------
    Figure
    """
    return _draw(results, _acf(results, lags), series, ax, fig)


def plot_pit(results: Results, bins: int = 10, *, series: Any = None, ax: Any = None, fig: Any = None) -> Any:
    """The histogram of `pit`, which is flat for a right model.

    Parameters
    ----------
    bins, series, ax, fig
        As in `plot_diagnostics`.

    Returns
    -------
    Figure
    """
    return _draw(results, _pit(results, bins), series, ax, fig)


def plot_rootogram(results: Results, *, series: Any = None, ax: Any = None, fig: Any = None) -> Any:
    """Bars of √(observed frequency) hung from the curve of √(expected). They end near 0 for a right model.

    Parameters
    ----------
    series, ax, fig
        As in `plot_diagnostics`.

    Returns
    -------
    Figure
    """
    return _draw(results, _rootogram(results), series, ax, fig)


def plot_marginal_calibration(results: Results, *, series: Any = None, ax: Any = None, fig: Any = None) -> Any:
    """The mean one-step cdf less the sample's cdf, which is near 0 for a right model.

    Parameters
    ----------
    series, ax, fig
        As in `plot_diagnostics`.

    Returns
    -------
    Figure
    """
    tables = by_series(results.model.sample, results.marginal_calibration())
    return _draw(results, {"marginal": tables}, series, ax, fig)


def shown(sample: Sample, series: Any) -> list[str]:
    """The names of the series that a plot draws."""
    names = sample.series
    if series is None:
        totals = np.nansum(sample.y.reshape(-1, len(names)), axis=0)
        return [names[place] for place in np.sort(np.argsort(-totals, kind="stable")[:_MOST_SERIES])]
    chosen = series if pd.api.types.is_list_like(series) else [series]
    if not len(chosen):
        raise ValueError("series is empty. Name one or more, or leave it out.")
    return list(dict.fromkeys(read_choice("series", str(name), names) for name in chosen))


def by_series(sample: Sample, table: Any) -> dict[str, Any]:
    """A table with a column a series, or with (series, …) rows, taken apart."""
    if not sample.rules.several:
        return {sample.series[0]: table}
    return {name: table.loc[name] if isinstance(table.index, pd.MultiIndex) else table[name] for name in sample.series}


def _draw(results: Results, panels: Panels, series: Any, ax: Any, fig: Any, size: Any = None) -> Any:
    from inarx.plotting.diagnostics import plot_panels

    sample = results.model.sample
    return plot_panels(panels, shown(sample, series), ax, fig, size, titled=sample.rules.several)


def _fit(results: Results) -> Panels:
    arrays = results.in_sample
    sample = results.model.sample
    arrays.require_terms()
    limits = np.concatenate([piece.quantile(_BAND) for _, piece in arrays.one_step.pieces()])
    columns = np.array([sample.y, *map(arrays.on_calendar, (arrays.one_step.mean, *limits.T))])
    each = zip(sample.series, np.atleast_3d(columns).T)
    names = ["observed", "mean", "lower", "upper"]
    return {"fit": {name: pd.DataFrame(values, sample.calendar.index, names) for name, values in each}}


def _acf(results: Results, lags: int | None) -> Panels:
    terms = results.in_sample.require_terms(3)
    largest = min(24, max(terms // 4, 1)) if lags is None else read_whole("lags", lags, 1, terms - 1)
    wanted = np.arange(largest + 1)
    frames = {}
    for name, values in zip(results.model.sample.series, results.in_sample.pearson_in_time()):
        covariances = autocovariances(values, wanted)
        limit = 1.96 / np.sqrt(count_pairs(~np.isnan(values), wanted).clip(1))
        frames[name] = pd.DataFrame({"acf": covariances / (covariances[0] or np.nan), "limit": limit}).iloc[1:]
    return {"acf": frames}


def _pit(results: Results, bins: int) -> Panels:
    return {"pit": by_series(results.model.sample, results.pit(bins))}


def _rootogram(results: Results) -> Panels:
    shares = by_series(results.model.sample, results.marginal_calibration())
    return {"rootogram": {name: shares[name] * len(own) for name, own in zip(shares, results.in_sample.of_series)}}
