"""Laws with a negative binomial body and a wider negative binomial part for surprises."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from inarx._limits import check_cells
from inarx._typing import Array
from inarx.kernels import negbin_mixtures
from inarx.predictive.laws import ROUNDING, CountLaws, Table, bisect_quantiles
from inarx.predictive.negbin import NegativeBinomialLaws

# A mean of 0, as in a closed period, is computed as this.
_LEAST_MEAN = 1e-200
_LEAST_EXTRA = 1e-6
_LONGEST_WALK = 400


def components(mean: Array, extra: Array, shape: Array) -> tuple[Array, Array, Array]:
    """The weights, means and extras of the body and the wide part, for a law with the variance mean·(1 + extra).

    Any three numbers in a row of `shape` give a law with that mean and variance. The first sets the wide part's weight,
    the second how far its mean lies above or below the body's, and the third its share of the remaining variance.
    """
    mean = np.maximum(mean, _LEAST_MEAN)
    wide = 0.005 + 0.495 * special.expit(shape[:, 0])
    body = 1 - wide
    # The means are (1 − wide·gap) and (1 + body·gap) times the law's. The gap is squeezed so that both are positive.
    gap = 0.9 * np.tanh(shape[:, 1]) * np.sqrt(extra / mean / (wide * body))
    gap /= np.sqrt(1 + (np.where(gap > 0, wide, body) * gap / 0.99) ** 2)
    within = extra - wide * body * gap**2 * mean
    share = wide + 0.99 * body * special.expit(shape[:, 2])
    weights, ratios = np.column_stack([body, wide]), np.column_stack([1 - wide * gap, 1 + body * gap])
    extras = np.column_stack([(1 - share) * within, share * within]) / (weights * ratios)
    return weights, mean[:, None] * ratios, np.maximum(extras, _LEAST_EXTRA)


class NegativeBinomialMixtures(CountLaws):
    """They answer and are scored without a table, however large the counts. See `components` for the arguments."""

    def __init__(self, mean: Array, extra: Array, shape: Array) -> None:
        self.mean, self.variance, self.extra, self.shape = mean, mean * (1 + extra), extra, shape

    def take(self, rows: Array | slice) -> "NegativeBinomialMixtures":
        """The laws of some rows."""
        return NegativeBinomialMixtures(self.mean[rows], self.extra[rows], self.shape[rows])

    def _components(self) -> tuple[Array, Array, Array]:
        return components(self.mean, self.extra, self.shape)

    def _parts(self) -> list[tuple[Array, NegativeBinomialLaws]]:
        weights, means, extras = (one.T for one in self._components())
        return [(weights[j, :, None], NegativeBinomialLaws(means[j], means[j] * (1 + extras[j]))) for j in range(2)]

    def pmf(self, k: Array) -> Array:
        return np.sum([weight * part.pmf(k) for weight, part in self._parts()], axis=0)

    def logpmf(self, k: Array) -> Array:
        logs = np.logaddexp(*(np.log(weight[:, 0]) + part.logpmf(k) for weight, part in self._parts()))
        return np.where(self.mean > 0, logs, np.where(k == 0, 0.0, -np.inf))

    def cdf(self, k: Array) -> Array:
        return np.sum([weight * part.cdf(k) for weight, part in self._parts()], axis=0)

    def sf(self, k: Array) -> Array:
        return np.sum([weight * part.sf(k) for weight, part in self._parts()], axis=0)

    def quantile(self, q: Array) -> Array:
        parts = self._components()
        return np.column_stack([self._quantile(level * (1 - ROUNDING), *parts) for level in q])

    def _quantile(self, level: float, weights: Array, means: Array, extras: Array) -> Array:
        result = negbin_mixtures.walk_to_quantiles(level, weights, means, extras, _LONGEST_WALK)
        far = np.flatnonzero(result < 0)
        weights, sizes, p = weights[far], means[far] / extras[far], 1 / (1 + extras[far])

        def has_reached(rows: Array, counts: Array) -> Array:
            return (weights[rows] * special.betainc(sizes[rows], counts[:, None] + 1, p[rows])).sum(axis=1) >= level

        result[far] = bisect_quantiles(has_reached, self.mean[far], self.variance[far], level / (1 - level))
        return result

    def distances(self, y: Array) -> tuple[Array, Array]:
        """The ranked probability score is E|X − y| − E|X − X′|/2, and E|X − y| = μ − y + 2·E(y − X)⁺."""
        weights, means, extras = self._components()
        equal, apart = negbin_mixtures.pairs(weights, means, extras)
        sizes, p, counts = means / extras, 1 / (1 + extras), y[:, None]
        # E[X; X < y] is μ times P(X < y − 1) under the law whose size is one more.
        below = special.betainc(sizes, np.maximum(counts, 1), p)
        biased = np.where(counts > 1, special.betainc(sizes + 1, np.maximum(counts - 1, 1), p), 0.0)
        shortfall = (weights * (counts * below - means * biased)).sum(axis=1)
        return equal, np.maximum(self.mean - y + 2 * shortfall - apart / 2, 0.0)

    def pieces(self) -> Iterator[tuple[slice | Array, CountLaws]]:
        for first in range(0, len(self.mean), 100_000):
            rows = slice(first, first + 100_000)
            yield rows, self.take(rows)

    def _tabulate(self) -> Table:
        lowest, highest = self.quantile(np.array([1e-12, 1 - 1e-10])).T
        widths = highest - lowest + 1
        check_cells(widths.sum(dtype=float), "The table of probabilities", "Use pmf, cdf or quantile, which need none.")
        layout = Table(lowest, np.cumsum([0, *widths]), np.empty(widths.sum()))
        cells = self.take(np.arange(len(widths)).repeat(widths))
        return Table(lowest, layout.starts, cells.pmf(layout.counts[:, None])[:, 0])
