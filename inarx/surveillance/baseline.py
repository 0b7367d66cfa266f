"""The law of each count if there is no outbreak, from the counts before it."""

from typing import NamedTuple

import numpy as np
from scipy import special

from inarx._typing import Array
from inarx.kernels.outbreaks import LEAST_EXTRA, SWING, follow, weigh
from inarx.predictive.alarms import normal_scores
from inarx.predictive.laws import bisect_quantiles
from inarx.surveillance.rhythm import Rhythm


class Kind(NamedTuple):
    """A kind of series, and its prior weight.

    `season` and `trend` are the prior standard deviations of a first harmonic and of the growth in a cycle. `drift` is
    the variance of the level's change in a period and `swing` that of the autoregression, both relative to the noise
    in a count's logarithm. A harmonic's prior variance falls as its order to the power `smoothness`.
    """

    weight: float
    season: float
    trend: float
    drift: float
    swing: float = 0.0
    correlation: float = 0.0
    smoothness: float = 4.0


KINDS = (
    Kind(4, 0.01, 0.01, 0),
    Kind(2, 0.02, 0.1, 1e-5),
    Kind(4, 0.3, 0.01, 0),
    Kind(4, 0.3, 0.1, 1e-5),
    Kind(2, 0.8, 0.1, 1e-4, smoothness=2),
    Kind(1, 0.3, 0.1, 3e-3),
    Kind(0.5, 0.5, 0.2, 0.04),
    Kind(0.5, 0.3, 0.1, 1e-4, 0.8, 0.6),
    Kind(0.3, 0.5, 0.1, 1e-3, 5, 0.65),
    Kind(0.2, 1.0, 0.2, 0.03, 6, 0.9, smoothness=2),
    Kind(0.1, 1.0, 0.2, 2, smoothness=2),
    Kind(0.1, 0.02, 8.0, 6),
)
# The chance in a period that a series changes its kind.
_SWITCH = 1e-6

# Gauss and Hermite's rule with three points, which averages over the uncertainty of the dispersion.
_NODES, _WEIGHTS = np.sqrt(3) * np.array([-1.0, 0.0, 1.0]), np.array([1, 4, 1]) / 6


class Baseline(NamedTuple):
    """For each period, an average of three negative binomial laws with the variances mean · (1 + extras).

    `share` is the factor by which the period's chance of a false alarm differs from alpha. All are NaN where the
    history is too short.
    """

    mean: Array
    extras: Array
    share: Array

    def take(self, rows: Array | slice) -> "Baseline":
        return Baseline(*(values[rows] for values in self))

    def at_least(self, counts: Array) -> Array:
        """P(Y ≥ count), for one count a period."""
        sizes, ratios = self.mean[:, None] / self.extras, self.extras / (1 + self.extras)
        tails = special.betainc(np.maximum(counts, 1)[:, None], sizes, ratios)
        return np.where((counts <= 0) & ~np.isnan(self.mean), 1.0, (tails * _WEIGHTS).sum(axis=1))

    def scores(self, counts: Array) -> Array:
        return normal_scores(self.at_least(counts), self.at_least(counts + 1))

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


def learn_baseline(y: Array, exposure: Array, completeness: Array, first: int, rhythm: Rhythm) -> Baseline:
    """The baseline of a series that begins at the calendar's position `first`, and has enough counts for one.

    There is a filter for each kind of series, and they are averaged by how well each has predicted so far.
    `completeness` has two rows: the share of each count that is reported, and its relative variance.
    """
    seen = np.flatnonzero(~np.isnan(y))
    untested = seen[rhythm.fewest - 1] + 1
    offset = np.log(np.where(exposure > 0, exposure, exposure[seen[0]]))
    offset += np.median(np.log(y[seen[:7]] + 0.5) - offset[seen[:7]])
    rows = slice(first, first + len(y))
    series = offset, completeness, rhythm.design[rows], rhythm.dates[rows]
    paths = np.empty((len(KINDS), 5, len(y)))
    for kind, path in zip(KINDS, paths):
        # The filter starts from a wide law, which two passes over the counts that are never tested bring into range.
        log_extra = max(offset[seen[0]] - 3, -0.5)
        for stop in (untested, untested, len(y)):
            dispersion = np.array([[log_extra, 1.5, 0.0], [0.5, 0.0, 0.16]])
            follow(y[:stop], *series, *_start(kind, rhythm), kind.correlation, rhythm.span, dispersion, path)
            # The cap keeps an early outbreak among zeros from passing for dispersion.
            log_extra = np.clip(dispersion[0, 0], -1.0, max(offset[seen[0]], -0.5))
    means, variances, extras, errors, probabilities = paths.swapaxes(0, 1)
    prior = np.array([kind.weight for kind in KINDS])
    weights = np.empty(means.shape)
    weigh(probabilities, prior / prior.sum(), _SWITCH, weights)

    def average(values: Array) -> Array:
        return (weights * values).sum(axis=0)

    mean = np.exp(average(np.log(means)))
    mean[:untested] = np.nan
    mean[~(exposure > 0)] = np.nan
    variance = average(variances + np.log(means / mean) ** 2)
    extra = average(extras)
    # The error of log(1 + extra) is nearer to normal than that of log(extra), from which it is carried over.
    error = np.sqrt(average(errors)) * extra / (1 + extra)
    nodes = np.expm1(np.log1p(extra)[:, None] + error[:, None] * _NODES)
    # A mean whose logarithm has the variance v adds about v · mean² to the variance of the count.
    return Baseline(mean, np.maximum(nodes, LEAST_EXTRA) + (mean * variance)[:, None], np.ones(len(y)))


def _start(kind: Kind, rhythm: Rhythm) -> tuple[Array, Array, Array]:
    """The special dates and the moments before the first count, and the state's noise, as `follow` takes them."""
    special = np.zeros((len(rhythm.odds), 3))
    special[:, 0] = rhythm.odds
    special[:, 2] = 0.3
    season = kind.season**2 / rhythm.orders**kind.smoothness
    variances = np.append([1.0, min(kind.trend / rhythm.span, 0.2) ** 2, 0.0], season)
    moments = np.eye(len(variances) + 2, len(variances)) * variances
    noise = kind.drift * np.append([1.0, 0.05 / rhythm.span**2, 0.0], 0.2 * season / (1 + 20 * kind.drift))
    noise[SWING] = kind.swing * (1 - kind.correlation**2)
    return special, moments, noise
