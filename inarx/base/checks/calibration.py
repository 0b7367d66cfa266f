"""Whether values look as if they came from their predictive laws (Czado, Gneiting and Held 2009)."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from inarx._limits import check_cells
from inarx._typing import Array, Seed
from inarx.inputs.options import read_rng, read_whole
from inarx.predictive.laws import Laws
from inarx.predictive.scores import laws_for, log_probabilities

if TYPE_CHECKING:
    from inarx.base.results import Results

# A table gives a smaller tail than this to few digits, or not at all.
_FAR = 1e-10
_REAL_BINS = 20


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
    return _one_step(results).pit(bins)


def marginal_calibration(results: Results) -> pd.DataFrame:
    """The share of each count in the sample, beside the mean of its one-step probabilities.

    Returns
    -------
    DataFrame
        By count: ``observed`` and ``expected``, and the shares up to that count, ``observed_cdf`` and
        ``expected_cdf``. Real values go into 20 bins, labelled by their upper ends.
    """
    return _one_step(results).marginal()


def _one_step(results: Results) -> Calibration:
    arrays = results.in_sample
    return Calibration(arrays.one_step, arrays.observed, results.get_prediction().index, results.model.endog_names)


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
    values = _draw_residuals(laws, arrays.observed, read_rng(0 if rng is None else rng))
    return arrays.label(values)


def _draw_residuals(laws: Laws, y: Array, rng: np.random.Generator) -> Array:
    """Φ⁻¹(u), for u drawn evenly from P(Y < y) to P(Y ≤ y) (Dunn and Smyth 1996)."""
    if not laws.discrete:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(y == laws.mean, 0.0, (y - laws.mean) / np.sqrt(laws.variance))
    below, above = _tails(laws, y)
    share = rng.random(len(y))
    upper = above < below
    log_mass = log_probabilities(laws, y)
    with np.errstate(divide="ignore", invalid="ignore"):
        # The work is done in logarithms and in the smaller tail, so that an outlier's residual stays finite.
        log_tail = np.log(np.minimum(below, above))
        if (far := log_tail < np.log(_FAR)).any():
            log_next = log_probabilities(laws, np.where(far, y + np.where(upper, 1, -1), y))
            geometric = log_next - np.log(-np.expm1(log_next - log_mass))
            log_tail = np.where(far & np.isfinite(geometric), geometric, log_tail)
        log_level = np.logaddexp(log_tail, np.log(np.where(upper, 1 - share, share)) + log_mass)
    return np.where(upper, -1, 1) * special.ndtri_exp(np.minimum(log_level, 0.0))


def _tails(laws: Laws, y: Array) -> tuple[Array, Array]:
    """P(Y < y) and P(Y > y)."""
    below, above = np.empty((2, len(y)))
    for rows, piece in laws.pieces():
        below[rows] = piece.cdf(y[rows, None] - laws.discrete)[:, 0]
        above[rows] = piece.sf(y[rows, None])[:, 0]
    return below, above


class Calibration:
    """Values beside their laws. If the rows are labelled by series, each series gets its own table."""

    def __init__(self, laws: Laws, actual: Array, index: pd.Index, name: str | None) -> None:
        known = ~np.isnan(actual)
        if not known.any():
            raise ValueError("There is no observed value to set against the predictions.")
        self.laws = laws_for(laws, actual)
        self.y = np.nan_to_num(actual)
        self.several = isinstance(index, pd.MultiIndex)
        # A mask of each series' known values.
        self.series = {name: known}
        if self.several:
            self.series = {key: known & (index.get_level_values(0) == key) for key in index[known].unique(0)}

    def pit(self, bins: int) -> Any:
        edges = np.arange(read_whole("bins", bins, 2, 10_000) + 1) / bins
        below, above = _tails(self.laws, self.y)
        jumps = np.maximum(1 - above - below, 1e-300)
        index = pd.IntervalIndex.from_breaks(edges, name="pit")
        densities = []
        for name, rows in self.series.items():
            shares = [np.mean(np.clip(edge - below[rows], 0, jumps[rows]) / jumps[rows]) for edge in edges[1:-1]]
            densities.append(pd.Series(bins * np.diff([0.0, *shares, 1.0]), index, name=name))
        return pd.concat(densities, axis=1) if self.several else densities[0]

    def marginal(self) -> pd.DataFrame:
        frames = [_marginal(self.laws, self.y, rows) for rows in self.series.values()]
        return pd.concat(frames, keys=self.series, names=["series"]) if self.several else frames[0]


def _marginal(laws: Laws, y: Array, chosen: Array) -> pd.DataFrame:
    """For the chosen rows (a mask). Counts run from the first that is seen or at all likely, to the last seen."""
    seen = np.sort(y[chosen])
    if laws.discrete:
        last = int(seen[-1])
        check_cells(last, "The marginal calibration", "Leave out the largest actual values.")
        totals = sum(piece.summed_pmf(chosen[rows], last) for rows, piece in laws.pieces())
        cdf = np.append(0.0, np.cumsum(totals) / len(seen))
        first = min(int(seen[0]), int(np.searchsorted(cdf[1:], 1e-6)))
        points = np.arange(first - 1, last + 1)
        expected = cdf[first:]
    else:
        width = (seen[-1] - seen[0]) / (_REAL_BINS - 1) or 1.0
        points = seen[0] + width * (np.arange(_REAL_BINS + 1) - 0.5)
        expected = laws.cdf(points[None])[chosen].mean(axis=0)
    observed = np.searchsorted(seen, points, side="right") / len(seen)
    columns = {
        "observed": np.diff(observed),
        "expected": np.diff(expected),
        "observed_cdf": observed[1:],
        "expected_cdf": expected[1:],
    }
    return pd.DataFrame(columns, pd.Index(points[1:], name="count" if laws.discrete else "value"))
