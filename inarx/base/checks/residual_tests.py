"""The tests of statsmodels' state space models, on the Pearson residuals. Each gives an array with a row a series."""

from typing import Any

import numpy as np
from scipy import stats
from statsmodels.stats.stattools import jarque_bera

from inarx._typing import Array
from inarx.estimation.moments import autocovariances, count_pairs, ljung_box
from inarx.inputs.options import read_choice, read_flag, read_lag_index

PORTMANTEAU = ("ljungbox", "boxpierce")


def portmanteau(series: list[Array], method: str, lags: Any, fitted: int) -> Array:
    """By series, the statistics and then the p-values, at each lag. A missing residual is NaN, in its place."""
    length = min(map(len, series))
    wanted = read_lag_index(min(10, max(length // 5, 1)) if lags is None else lags, 1, length - 1).to_numpy()
    if not len(wanted):
        raise ValueError("lags must hold one or more lags.")
    test = ljung_box if method == "ljungbox" else _box_pierce
    return np.array([test(resid, int(wanted.max()), fitted) for resid in series])[:, :, wanted - 1]


def _box_pierce(values: Array, largest_lag: int, fitted: int) -> tuple[Array, Array]:
    n, lags = len(values), np.arange(1, largest_lag + 1)
    covariances, pairs = autocovariances(values, np.arange(largest_lag + 1)), count_pairs(~np.isnan(values), lags)
    with np.errstate(all="ignore"):
        terms = n * pairs / (n - lags) * (covariances[1:] / covariances[0]) ** 2
    statistic = np.where(pairs > 0, terms, 0.0).cumsum()
    return statistic, stats.chi2.sf(statistic, (pairs > 0).cumsum() - fitted)


def variance_break(series: list[Array], alternative: str, use_f: bool, *, normal: bool) -> Array:
    """The last third's sum of squares over the first third's, and its p-value.

    The F law takes a squared residual to have the variance 2, as a `normal` one has. Otherwise the degrees of freedom
    are scaled by 2 over that variance in the sample (Box 1953), or small counts would reject far too often.
    """
    alternative = read_choice("alternative", alternative, ("two-sided", "increasing", "decreasing"))
    use_f, rows = read_flag("use_f", use_f), []
    for resid in series:
        squares = resid[~np.isnan(resid)] ** 2
        third = round(len(squares) / 3)
        with np.errstate(all="ignore"):
            ratio = squares[-third:].sum() / squares[:third].sum()
            ratio = 1 / ratio if alternative == "decreasing" else ratio
            df = third if normal else third * 2 * squares.mean() ** 2 / squares.var()
            law = stats.f(df, df) if use_f else stats.chi2(df, scale=1 / df)
            upper = law.sf(ratio)
            rows.append([ratio, 2 * min(upper, law.cdf(ratio)) if alternative == "two-sided" else upper])
    return np.array(rows)


def normality(series: list[Array]) -> Array:
    """Jarque and Bera's statistic, its p-value, the skewness and the kurtosis."""
    return np.array([jarque_bera(resid[~np.isnan(resid)]) for resid in series])
