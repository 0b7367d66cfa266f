"""Sample autocovariances and the Yule-Walker equations, right with missing values."""

import numpy as np
from scipy import stats

from inarx._typing import Array


def autocovariances(values: Array, lags: Array) -> Array:
    """Sample autocovariances at the given lags.

    A complete series is divided by n, as usual. With missing values each lag's sum is scaled up to the
    n − lag pairs of a complete series, so that gaps do not pull it toward zero. A lag with no pair is NaN.
    """
    n, seen = len(values), ~np.isnan(values)
    centred = np.where(seen, values - values[seen].sum() / max(seen.sum(), 1), 0.0)
    sums = np.array([centred[lag:] @ centred[: max(n - lag, 0)] for lag in lags])
    if seen.all():
        return sums / n
    pairs = count_pairs(seen, lags)
    return np.divide(sums * (n - lags), pairs * n, out=np.full(len(sums), np.nan), where=pairs > 0)


def count_pairs(seen: Array, lags: Array) -> Array:
    """The number of pairs of observed values at each lag."""
    return np.array([np.count_nonzero(seen[lag:] & seen[: max(len(seen) - lag, 0)]) for lag in lags])


def ljung_box(values: Array, largest_lag: int, fitted: int = 0) -> tuple[Array, Array]:
    """Ljung and Box's Q at lags 1, 2, …, and its p-values on `fitted` fewer degrees of freedom."""
    n, lags, seen = len(values), np.arange(1, largest_lag + 1), ~np.isnan(values)
    covariances = autocovariances(values, np.arange(largest_lag + 1))
    pairs = count_pairs(seen, lags)
    with np.errstate(all="ignore"):
        # An autocorrelation of white noise has the variance (n − lag)²/(n(n + 2)·pairs).
        terms = n * (n + 2) * pairs * (covariances[1:] / covariances[0] / (n - lags)) ** 2
    statistic = np.where(pairs > 0, terms, 0.0).cumsum()
    return statistic, stats.chi2.sf(statistic, (pairs > 0).cumsum() - fitted)


def yule_walker(values: Array, lags: Array, known: Array | None = None) -> Array:
    """The autoregressive coefficients at the given lags. Entries of `known` that are not NaN are held."""
    distances = np.abs(lags[:, None] - lags)
    needed = np.unique(np.concatenate([[0], lags, distances.ravel()]))
    covariances = np.zeros(needed[-1] + 1)
    covariances[needed] = autocovariances(values, needed)
    coefficients = np.full(len(lags), np.nan) if known is None else known.copy()
    free = np.isnan(coefficients)
    coefficients[free] = 0.0
    matrix = covariances[distances]
    remainder = covariances[lags] - matrix @ coefficients
    coefficients[free] = np.linalg.lstsq(matrix[free][:, free], remainder[free], rcond=None)[0]
    return coefficients
