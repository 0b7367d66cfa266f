"""Negative binomial laws with given means and variances."""

import numpy as np
from scipy import special, stats

from inarx._limits import check_cells
from inarx._typing import Array
from inarx.kernels.tables import tabulate
from inarx.predictive.laws import ROUNDING, CountLaws, Table, bisect_quantiles

# A law with no more variance than this over its mean, relatively, is Poisson to seven digits.
_LEAST_EXCESS = 1e-7


class NegativeBinomialLaws(CountLaws):
    """They answer from closed forms, so that millions of them need no table."""

    def __init__(self, mean: Array, variance: Array) -> None:
        self.mean = mean
        self.variance = np.maximum(variance, mean * (1 + _LEAST_EXCESS))
        self._p = mean / self.variance
        self._size = mean * self._p / (1 - self._p)

    def pmf(self, k: Array) -> Array:
        return stats.nbinom.pmf(np.where(np.isfinite(k), k, -1), self._size[:, None], self._p[:, None])

    def logpmf(self, k: Array) -> Array:
        k, size, p = np.broadcast_arrays(k, self._size, self._p)
        probabilities = stats.nbinom.pmf(k, size, p)
        with np.errstate(divide="ignore"):
            logs = np.log(probabilities)
        if (far := (probabilities < 1e-290) & (k >= 0) & (k == np.floor(k)) & (k < np.inf)).any():
            logs[far] = _log_of_tiny_probability(k[far], size[far], p[far])
        return logs

    def cdf(self, k: Array) -> Array:
        return np.where(k < 0, 0.0, special.betainc(self._size[:, None], _following(k), self._p[:, None]))

    def sf(self, k: Array) -> Array:
        return np.where(k < 0, 1.0, special.betainc(_following(k), self._size[:, None], 1 - self._p[:, None]))

    def quantile(self, q: Array) -> Array:
        return np.column_stack([self._bisect(level) for level in q])

    def _bisect(self, level: float) -> Array:
        def has_reached(rows: Array, counts: Array) -> Array:
            return special.betainc(self._size[rows], counts + 1, self._p[rows]) >= level * (1 - ROUNDING)

        return bisect_quantiles(has_reached, self.mean, self.variance, level / (1 - level)).astype(np.int64)

    def take(self, rows: Array) -> CountLaws:
        return NegativeBinomialLaws(self.mean[rows], self.variance[rows])

    def widths(self) -> Array:
        """The far tail is geometric, with the ratio 1 − p."""
        return 18 * np.sqrt(self.variance) + 30 / self._p

    def _tabulate(self) -> Table:
        check_cells(self.cells(), "The table of probabilities", "Ask for fewer periods or counts.")
        return tabulate_mixtures(np.ones(1), self.mean[:, None], 1 / self._size, np.full(len(self.mean), np.inf))


def tabulate_mixtures(weights: Array, means: Array, dispersions: Array, trials: Array) -> Table:
    """Mixtures of beta-binomial laws, which are negative binomial where `trials` is infinite. A part has a column."""
    lowest = (means @ weights).astype(np.int64)
    stops = lowest + 1
    arguments = weights, means, dispersions, trials, lowest, stops, np.empty_like(means)
    tabulate(*arguments, lowest, np.empty(0))
    table = Table.empty(lowest, stops - lowest)
    tabulate(*arguments, table.starts[:-1] - lowest, table.values)
    return table


def _log_of_tiny_probability(k: Array, size: Array, p: Array) -> Array:
    """log P(k) where P(k) underflows. scipy's own logpmf loses its digits when the size is large.

    Under the law with the same size and a mean of k, which has `centred` in the place of p, the count is likely.
    The ratio of its two probabilities is (p/centred)^size·((1 − p)/(1 − centred))^k.
    """
    centred = np.minimum(size / (size + np.maximum(k, 1)), np.nextafter(1.0, 0.0))
    log_ratio = size * (np.log(p) - np.log(centred)) + k * (np.log1p(-p) - np.log1p(-centred))
    return np.log(stats.nbinom.pmf(k, size, centred)) + log_ratio


def _following(k: Array) -> Array:
    return np.floor(np.clip(k, 0, 1e18)) + 1
