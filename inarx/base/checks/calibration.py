"""Calibration of predictive laws, with labels and series by series."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from inarx._typing import Array, Seed
from inarx.inputs.options import read_rng, read_whole
from inarx.predictive.calibration import laws_for, marginal, pit_density, tails
from inarx.predictive.calibration import quantile_residuals as draw_residuals
from inarx.predictive.laws import Laws

if TYPE_CHECKING:
    from inarx.base.results import Results


def pit(results: Results, bins: int = 10) -> Any:
    """The histogram of the non-randomised probability integral transform (Czado, Gneiting and Held 2009).

    Each count y is spread evenly from F(y − 1) to F(y), where F is its one-step cdf. A right model gives a flat
    histogram; a U shape means that its laws are too narrow, and a hump that they are too wide.

    Parameters
    ----------
    bins : int

    Returns
    -------
    Series, or a DataFrame with a column a series
        The density in each bin. The heights average 1.
    """
    return pit_table(*_one_step(results), bins)


def marginal_calibration(results: Results) -> pd.DataFrame:
    """The share of each count in the sample, beside the mean of its one-step probabilities.

    Returns
    -------
    DataFrame
        By count: ``observed`` and ``expected``, and the shares up to that count, ``observed_cdf`` and
        ``expected_cdf``. Real values go into 20 bins, labelled by their upper ends.
    """
    return marginal_table(*_one_step(results))


def _one_step(results: Results) -> tuple[Laws, Array, pd.Index, str]:
    arrays = results.in_sample
    return arrays.one_step, arrays.observed, results.get_prediction().index, results.model.sample.series[0]


def quantile_residuals(results: Results, rng: Seed = None) -> Any:
    """Φ⁻¹(u), with u drawn evenly from F(y − 1) to F(y). Under the model they are independent standard normals.

    Parameters
    ----------
    rng : int or Generator, optional
        By default the seed is fixed, so that the residuals repeat.

    Returns
    -------
    Series, or a DataFrame with a column a series
    """
    arrays = results.in_sample
    arrays.require_terms()
    laws = laws_for(arrays.one_step, arrays.observed)
    values = draw_residuals(laws, arrays.observed, read_rng(0 if rng is None else rng))
    return arrays.label(results.model.sample.in_rows(arrays.on_calendar(values)))


def pit_table(laws: Laws, actual: Array, index: pd.Index, name: str | None, bins: int) -> Any:
    bins = read_whole("bins", bins, 2, 10_000)
    laws, y, series = _prepare(laws, actual, index, name)
    below, above = tails(laws, y)
    densities = {key: pit_density(below[rows], above[rows], bins) for key, rows in series.items()}
    edges = pd.IntervalIndex.from_breaks(np.arange(bins + 1) / bins, name="pit")
    if isinstance(index, pd.MultiIndex):
        return pd.DataFrame(densities, edges)
    return pd.Series(densities[name], edges, name=name)


def marginal_table(laws: Laws, actual: Array, index: pd.Index, name: str | None) -> pd.DataFrame:
    laws, y, series = _prepare(laws, actual, index, name)
    frames = {}
    for key, rows in series.items():
        points, observed, expected = marginal(laws, y, rows)
        columns = {
            "observed": np.diff(observed),
            "expected": np.diff(expected),
            "observed_cdf": observed[1:],
            "expected_cdf": expected[1:],
        }
        frames[key] = pd.DataFrame(columns, pd.Index(points[1:], name="count" if laws.discrete else "value"))
    return pd.concat(frames, names=["series"]) if isinstance(index, pd.MultiIndex) else frames[name]


def _prepare(laws: Laws, actual: Array, index: pd.Index, name: str | None) -> tuple[Laws, Array, dict[Any, Array]]:
    """The laws that suit the values, the values with any gaps filled, and a mask of each series' known ones."""
    known = ~np.isnan(actual)
    if not known.any():
        raise ValueError("There is no observed value to set against the predictions.")
    series = {name: known}
    if isinstance(index, pd.MultiIndex):
        series = {key: known & (index.get_level_values(0) == key) for key in index[known].unique(0)}
    return laws_for(laws, actual), np.where(known, actual, 0.0), series
