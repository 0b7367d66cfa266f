"""The law of a sum across series, from its first three cumulants."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from inarx._typing import Array
from inarx.panel.pooled.spread import Laws
from inarx.predictive.negbin_mixture import components

_LEAST_EXTRA = 1e-3
# Two shapes of `components`: close to a single negative binomial law, and with a rare part that has most variance.
_PLAIN_SHAPE, _WIDEST_SHAPE = np.array([0.0, 0.0, -6.0]), np.array([-4.0, 0.5, 1.0])


def deviations_of(laws: Laws) -> Array:
    return np.sqrt(laws.mean * (1 + laws.extra))


def _third_cumulants(laws: Laws) -> Array:
    weights, means, extras = components(laws.mean.ravel(), laws.extra.ravel(), laws.shape.reshape(-1, 3))
    offsets, variances = means - laws.mean.reshape(-1, 1), means * (1 + extras)
    moments = variances * (1 + 2 * extras) + 3 * variances * offsets + offsets**3
    return (weights * moments).sum(axis=1).reshape(laws.mean.shape)


class Summands(NamedTuple):
    """What the law of a sum needs to know of its series.

    Its variance and third cumulant are given for series that are independent, and for series that move as one. `shape`
    is the mean of the series' shapes, weighted by their variances.
    """

    mean: Array
    variance_apart: Array
    variance_as_one: Array
    third_apart: Array
    third_as_one: Array
    shape: Array

    @classmethod
    def of(cls, laws: Laws, add: Callable[[Array], Array]) -> "Summands":
        """`add` adds up an array over the series of each sum."""
        deviations, thirds = deviations_of(laws), _third_cumulants(laws)
        apart = add(deviations**2)
        shape = [add(deviations**2 * laws.shape[..., k]) / np.maximum(apart, 1e-100) for k in range(3)]
        cumulants = apart, add(deviations) ** 2, add(thirds), add(np.cbrt(thirds)) ** 3
        return cls(add(laws.mean), *cumulants, np.stack(shape, axis=-1))

    def laws(self, between: Array) -> Laws:
        """The laws of the sums, where `between` is the sum of the covariances between their series.

        The shape is the one with the nearest third cumulant, in a range that runs from a single negative binomial law,
        through the series' mean shape, to a rare and very wide second part. So one series alone keeps its own law.
        """
        most = self.variance_as_one - self.variance_apart
        between = np.minimum(between, most)
        extra = np.maximum((self.variance_apart + between) / np.maximum(self.mean, 1e-100) - 1, _LEAST_EXTRA)
        # A third cumulant that three series share grows as the square of their correlation.
        together = np.clip(between / np.maximum(most, 1e-100), 0.0, 1.0) ** 2
        third = (1 - together) * self.third_apart + together * self.third_as_one
        plain = self.shape * [1, 0, 0] + _PLAIN_SHAPE
        best, least = self.shape.copy(), np.full(self.mean.shape, np.inf)
        for end, way in [(plain, 0.0), *itertools.product((plain, _WIDEST_SHAPE), np.arange(1, 7) / 6)]:
            shape = self.shape + way * (end - self.shape)
            miss = np.abs(_third_cumulants(Laws(self.mean, extra, shape)) - third)
            best[miss < least], least = shape[miss < least], np.minimum(miss, least)
        return Laws(self.mean, extra, best)
