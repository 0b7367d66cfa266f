"""The law of each count if there is no outbreak, from the counts before it."""

from typing import NamedTuple

import numpy as np
from scipy import special

from inarx._typing import Array
from inarx.kernels.outbreaks import LEAST_EXTRA, follow
from inarx.monitoring.fitting import BaselineFit
from inarx.monitoring.rhythm import Rhythm
from inarx.monitoring.terms import build_terms

# Gauss and Hermite's rule with three points, which averages over the uncertainty of the dispersion.
_NODES, _WEIGHTS = np.sqrt(3) * np.array([-1.0, 0.0, 1.0]), np.array([1, 4, 1]) / 6


class Baseline(NamedTuple):
    """For each period, an average of three negative binomial laws with the variances mean · (1 + extras).

    `correlation` is that of neighbouring residuals. All are NaN where the history is too short.
    """

    mean: Array
    extras: Array
    correlation: Array

    @classmethod
    def unknown(cls, periods: int) -> "Baseline":
        return cls(np.full(periods, np.nan), np.full((periods, len(_NODES)), np.nan), np.full(periods, np.nan))

    def take(self, rows: Array | slice) -> "Baseline":
        return Baseline(self.mean[rows], self.extras[rows], self.correlation[rows])

    def put(self, row: int, part: "Baseline") -> None:
        """Overwrite the periods from this row on."""
        for whole, values in zip(self, part):
            whole[row : row + len(values)] = values

    def at_least(self, counts: Array) -> Array:
        """P(Y ≥ count), for one count a period."""
        sizes, odds = self.mean[:, None] / self.extras, self.extras / (1 + self.extras)
        tails = special.betainc(np.maximum(counts, 1)[:, None], sizes, odds)
        return np.where(counts <= 0, 1.0 + 0 * self.mean, (tails * _WEIGHTS).sum(axis=1))

    def limit(self, alpha: Array) -> Array:
        """The least count that is exceeded with a probability of at most alpha, which has one value a period."""
        # Cantelli's inequality gives the first bracket.
        deviation, odds = np.sqrt(self.mean * (1 + self.extras @ _WEIGHTS)), np.sqrt((1 - alpha) / alpha)
        below = np.maximum(np.floor(self.mean - deviation / odds) - 1, -1)
        limit = np.minimum(np.ceil(self.mean + deviation * odds), 2.0**52)
        while len(rows := np.flatnonzero(limit - below > 1)):
            middle = (below[rows] + limit[rows]) // 2
            is_enough = self.take(rows).at_least(middle + 1) <= alpha[rows]
            limit[rows[is_enough]], below[rows[~is_enough]] = middle[is_enough], middle[~is_enough]
        return limit


def learn_baseline(y: Array, exposure: Array | None, first: int, start: int, rhythm: Rhythm) -> Baseline:
    """The baseline of a series that begins at the calendar's position `first`, from its row `start` on.

    The regression is fitted afresh at rows that depend only on the series' beginning, and filtered in between. So a
    period has the same baseline whatever `start` is, and whatever comes after it.
    """
    baseline, seen = Baseline.unknown(len(y)), np.flatnonzero(~np.isnan(y))
    offset = np.zeros(len(y)) if exposure is None else np.log(np.where(exposure > 0, exposure, 1.0))
    now = int(seen[rhythm.fewest - 1]) + 1 if len(seen) >= rhythm.fewest else len(y)
    while now < len(y):
        stop = min(now + rhythm.periods_between_fits(now - seen[0]), len(y))
        if stop > start:
            # After a long gap the window reaches further back, to hold enough counts.
            oldest = min(max(now - rhythm.window, seen[0]), seen[seen.searchsorted(now) - rhythm.fewest])
            terms = build_terms(rhythm, first + oldest, first + now, first + stop)
            fit = BaselineFit(y[oldest:now], offset[oldest:now], terms, rhythm.longest_outbreak)
            baseline.put(now, _follow(fit, y[now:stop], terms.design[now - oldest :], offset[now:stop]))
        now = stop
    if exposure is not None:
        baseline.mean[~(exposure > 0)] = np.nan
    return baseline.take(slice(start, None))


def _follow(fit: BaselineFit, y: Array, design: Array, offset: Array) -> Baseline:
    """The baseline of the periods after a fit."""
    level, power = fit.dispersion.tolist()
    dispersion, chain = (level - power * fit.centre, power), (fit.onset, fit.risk)
    log_means, variances = follow(
        y, design, offset, fit.coefficients.copy(), fit.covariance.copy(), dispersion, chain, fit.drift, fit.share
    )
    means, centred, covariance = np.exp(log_means), log_means - fit.centre, fit.dispersion_covariance
    extras = np.exp(level + power * centred)
    # The error of log(1 + extra) is nearer to normal than that of log(extra), from which it is carried over.
    errors = np.sqrt(covariance[0, 0] + 2 * covariance[0, 1] * centred + covariance[1, 1] * centred**2)
    nodes = np.expm1(np.log1p(extras)[:, None] + (errors * extras / (1 + extras))[:, None] * _NODES)
    # A mean whose logarithm has the variance v adds about v · mean² to the variance of the count.
    extras = np.maximum(nodes, LEAST_EXTRA) + (means * variances)[:, None]
    return Baseline(means, extras, np.full(len(y), fit.correlation))
