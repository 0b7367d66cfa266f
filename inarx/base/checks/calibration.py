"""Calibration of predictive laws, with labels and series by series."""

from typing import Any

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.inputs.options import read_whole
from inarx.predictive.calibration import laws_for, marginal, pit_density, tails
from inarx.predictive.laws import Laws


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
