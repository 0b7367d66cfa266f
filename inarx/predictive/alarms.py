"""Alarms from predictive laws: the false discovery rate across series, and the cumulative sum along one."""

from functools import lru_cache

import numpy as np
from scipy import optimize, special

from inarx._typing import Array

# The cumulative sum takes this off each score, which suits it to a rise of one standard deviation.
ALLOWANCE = 0.5
# A period's share of alpha grows as exp(slope · score of the period before), for scores from 0 up to the cap.
_SLOPE, _CAP = 1.1, 2.3


def discovery_thresholds(pvalues: Array, periods: Array, rate: float) -> tuple[Array, Array]:
    """Benjamini and Hochberg's rule within each period: each row's q-value, and the p-value up to which it alarms.

    Rows whose p-value is NaN are not tests, and do not count.
    """
    qvalues, thresholds = np.full(len(pvalues), np.nan), np.full(len(pvalues), rate)
    order = np.lexsort((pvalues, periods))
    for rows in np.split(order, 1 + np.flatnonzero(np.diff(periods[order]))):
        if len(tests := rows[~np.isnan(pvalues[rows])]):
            steps = rate * np.arange(1, len(tests) + 1) / len(tests)
            passed = np.flatnonzero(pvalues[tests] <= steps)
            thresholds[rows] = steps[passed[-1] if len(passed) else 0]
            qvalues[tests] = np.minimum.accumulate((rate * pvalues[tests] / steps)[::-1])[::-1]
    return qvalues, thresholds


def normal_scores(at_least: Array, above: Array) -> Array:
    """The mean of each count's randomised quantile residual, from P(Y ≥ y) and P(Y > y).

    It has mean 0 and varies less than a standard normal, so a limit made for normal scores errs on the safe side.
    """
    low, high = (-special.ndtri(np.clip(tail, 1e-12, 1 - 1e-12)) for tail in (at_least, above))
    mass = special.ndtr(-low) - special.ndtr(-high)
    is_wide = (high - low > 1e-3) & (mass > 1e-9)
    return np.where(is_wide, (_density(low) - _density(high)) / np.where(is_wide, mass, 1.0), (low + high) / 2)


def shares_of_alpha(scores: Array) -> Array:
    """Weights that move the false alarms allowed to the periods after a high count, where an outbreak is likelier.

    They average 1 over quiet periods, so the rate of false alarms stays. A period after a missing score has 1.
    """
    before = np.append(np.nan, scores[:-1])
    between = np.exp(_SLOPE**2 / 2) * (special.ndtr(_CAP - _SLOPE) - special.ndtr(-_SLOPE))
    average = 0.5 + between + np.exp(_SLOPE * _CAP) * special.ndtr(-_CAP)
    return np.nan_to_num(np.exp(_SLOPE * np.clip(before, 0, _CAP)) / average, nan=1.0)


def _density(z: Array) -> Array:
    return np.exp(-z * z / 2) / np.sqrt(2 * np.pi)


def _run_length(limit: float) -> float:
    """The mean time to a false alarm on normal scores, from Page's integral equation by Gauss's quadrature."""
    nodes, weights = np.polynomial.legendre.leggauss(60)
    sums, weights = limit * (nodes + 1) / 2, limit * weights / 2
    origins = np.append(0.0, sums)
    moves = np.column_stack(
        [special.ndtr(ALLOWANCE - origins), weights * _density(sums - origins[:, None] + ALLOWANCE)]
    )
    return float(np.linalg.solve(np.eye(len(origins)) - moves, np.ones(len(origins)))[0])


@lru_cache(maxsize=32)
def cusum_limit(periods_between_alarms: float) -> float:
    """The limit at which false alarms are so many periods apart on average, from 4 up to a million."""
    return float(optimize.brentq(lambda limit: np.log(_run_length(limit) / periods_between_alarms), 1e-3, 13))


def cumulative_sums(scores: Array, limit: float) -> Array:
    """Page's sum of one series' scores, which starts again from 0 after it passes the limit, and skips missing ones."""
    sums = np.full(len(scores), np.nan)
    total = 0.0
    for t in np.flatnonzero(~np.isnan(scores)).tolist():
        sums[t] = total = max((0.0 if total > limit else total) + scores[t] - ALLOWANCE, 0.0)
    return sums
