"""The law of each count if there is no outbreak, from the counts before it."""

from typing import NamedTuple

import numpy as np
from scipy import special

from inarx._typing import Array
from inarx.kernels.outbreaks import LEAST_EXTRA, follow
from inarx.predictive.alarms import normal_scores, shares_of_alpha
from inarx.predictive.laws import bisect_quantiles
from inarx.surveillance.fitting import BaselineFit
from inarx.surveillance.rhythm import Rhythm
from inarx.surveillance.terms import build_terms

# Gauss and Hermite's rule with three points, which averages over the uncertainty of the dispersion.
_NODES, _WEIGHTS = np.sqrt(3) * np.array([-1.0, 0.0, 1.0]), np.array([1, 4, 1]) / 6


class Baseline(NamedTuple):
    """For each period, an average of three negative binomial laws with the variances mean · (1 + extras).

    `correlation` is that of neighbouring residuals. `share` is the factor by which the period's chance of a false
    alarm differs from alpha. All are NaN where the history is too short.
    """

    mean: Array
    extras: Array
    correlation: Array
    share: Array

    @classmethod
    def unknown(cls, periods: int) -> "Baseline":
        mean, correlation, share = np.full((3, periods), np.nan)
        return cls(mean, np.full((periods, len(_NODES)), np.nan), correlation, share)

    def take(self, rows: Array | slice) -> "Baseline":
        return Baseline(*(values[rows] for values in self))

    def put(self, row: int, part: "Baseline") -> None:
        """Overwrite the periods from this row on."""
        for whole, values in zip(self, part):
            whole[row : row + len(values)] = values

    def at_least(self, counts: Array) -> Array:
        """P(Y ≥ count), for one count a period."""
        sizes, ratios = self.mean[:, None] / self.extras, self.extras / (1 + self.extras)
        tails = special.betainc(np.maximum(counts, 1)[:, None], sizes, ratios)
        return np.where((counts <= 0) & ~np.isnan(self.mean), 1.0, (tails * _WEIGHTS).sum(axis=1))

    def pvalue(self, counts: Array) -> Array:
        """The weighted p-value 1 − (1 − P(Y ≥ count))^(1/share), which for a small one is P(Y ≥ count) / share."""
        with np.errstate(divide="ignore"):
            return -np.expm1(np.log1p(-np.minimum(self.at_least(counts), 1.0)) / self.share)

    def limit(self, alpha: Array) -> Array:
        """The largest count whose p-value is above alpha, which has one value a period."""
        tail = np.minimum(-np.expm1(np.log1p(-alpha) * self.share), 1 - 1e-12)

        def has_reached(rows: Array, counts: Array) -> Array:
            return self.take(rows).pvalue(counts + 1) <= alpha[rows]

        return bisect_quantiles(has_reached, self.mean, self.mean * (1 + self.extras @ _WEIGHTS), (1 - tail) / tail)


def learn_baseline(y: Array, exposure: Array | None, first: int, start: int, rhythm: Rhythm, memory: bool) -> Baseline:
    """The baseline of a series that begins at the calendar's position `first`, from its row `start` on.

    The regression is fitted afresh at rows that depend only on the series' beginning, and filtered in between. So a
    period has the same baseline whatever `start` is, and whatever comes after it. With `memory`, its weight
    depends on the count before it.
    """
    baseline, seen = Baseline.unknown(len(y)), np.flatnonzero(~np.isnan(y))
    offset = np.zeros(len(y)) if exposure is None else np.log(np.where(exposure > 0, exposure, 1.0))
    earliest = max(start - 1, 0) if memory else start
    now = int(seen[rhythm.fewest - 1]) + 1 if len(seen) >= rhythm.fewest else len(y)
    while now < len(y):
        stop = min(now + rhythm.periods_between_fits(now - seen[0]), len(y))
        if stop > earliest:
            # After a long gap the window reaches further back, to hold enough counts.
            oldest = min(max(now - rhythm.window, seen[0]), seen[seen.searchsorted(now) - rhythm.fewest])
            terms = build_terms(rhythm, first + oldest, first + now, first + stop)
            fit = BaselineFit(y[oldest:now], offset[oldest:now], terms, rhythm.longest_outbreak)
            baseline.put(now, _follow(fit, y[now:stop], terms.design[now - oldest :], offset[now:stop]))
        now = stop
    if exposure is not None:
        baseline.mean[~(exposure > 0)] = np.nan
    baseline, y = baseline.take(slice(earliest, None)), y[earliest:]
    if memory:
        scores = normal_scores(baseline.at_least(y), baseline.at_least(y + 1))
        baseline = baseline._replace(share=shares_of_alpha(scores, baseline.correlation))
    return baseline.take(slice(start - earliest, None))


def _follow(fit: BaselineFit, y: Array, design: Array, offset: Array) -> Baseline:
    """The baseline of the periods after a fit."""
    level, power = fit.dispersion.tolist()
    dispersion, chain = (level - power * fit.centre, power), (fit.onset, fit.risk)
    coefficients, uncertainty = fit.coefficients.copy(), fit.covariance.copy()
    log_means, variances = follow(
        y, design, offset, coefficients, uncertainty, dispersion, chain, fit.drift, fit.independent_share
    )
    means, centred, covariance = np.exp(log_means), log_means - fit.centre, fit.dispersion_covariance
    extras = np.exp(level + power * centred)
    # The error of log(1 + extra) is nearer to normal than that of log(extra), from which it is carried over.
    errors = np.sqrt(covariance[0, 0] + 2 * covariance[0, 1] * centred + covariance[1, 1] * centred**2)
    nodes = np.expm1(np.log1p(extras)[:, None] + (errors * extras / (1 + extras))[:, None] * _NODES)
    # A mean whose logarithm has the variance v adds about v · mean² to the variance of the count.
    extras = np.maximum(nodes, LEAST_EXTRA) + (means * variances)[:, None]
    return Baseline(means, extras, np.full(len(y), fit.correlation), np.ones(len(y)))
