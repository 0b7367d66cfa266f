"""The law of one count, as the window of probabilities that matter."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.signal import fftconvolve

from inarx._typing import Array
from inarx.kernels import brcinar
from inarx.laws.negbin1 import NegativeBinomial1
from inarx.predictive.laws import Table

_NEGLIGIBLE = 1e-20
# Beyond this many products a convolution goes through the FFT, whose error is 1e-16 of the peak.
_MOST_PRODUCTS = 3e7
_INNOVATION = NegativeBinomial1()


class Pmf(NamedTuple):
    """The probabilities of the counts from `lowest` up."""

    lowest: int
    values: Array

    @classmethod
    def of_innovation(cls, mean: float, variance: float) -> "Pmf":
        """The negative binomial law, which is Poisson's if the variance is no more than the mean."""
        return cls(*_INNOVATION.window(mean, max(variance / mean - 1, 0.0) if mean > 0 else 0.0))

    @classmethod
    def of_counts(cls, counts: Array, weights: Array) -> "Pmf":
        return cls(int(counts.min()), np.bincount(counts - counts.min(), weights))

    @property
    def counts(self) -> Array:
        return self.lowest + np.arange(len(self.values))

    def thinned(self, alpha: float, rho: float) -> "Pmf":
        """The law of the survivors of this many units, under beta-binomial thinning."""
        products = brcinar.survival_products(np.array([alpha]), np.array([rho]), self.lowest, 0.0)
        values = np.exp(brcinar.survivors(products[0], self.lowest, self.lowest)[0])
        if len(self.values) > 1:
            values = brcinar.thin_mixture(values, self.values, alpha, rho)
        return _trimmed(0, values)

    def plus(self, other: "Pmf") -> "Pmf":
        """The law of the sum of two independent counts."""
        if len(self.values) * len(other.values) <= _MOST_PRODUCTS:
            return _trimmed(self.lowest + other.lowest, np.convolve(self.values, other.values))
        values = fftconvolve(self.values, other.values)
        return _trimmed(self.lowest + other.lowest, np.where(values > 1e-15 * values.max(), values, 0.0))


def _trimmed(lowest: int, values: Array) -> Pmf:
    first, last = np.flatnonzero(values > _NEGLIGIBLE)[[0, -1]]
    values = values[first : last + 1]
    return Pmf(lowest + int(first), values / values.sum())


def mix(laws: Sequence[Pmf], weights: Array) -> Pmf:
    counts = np.concatenate([law.counts for law in laws])
    return Pmf.of_counts(counts, np.concatenate([weight * law.values for law, weight in zip(laws, weights)]))


def as_table(laws: Sequence[Pmf]) -> Table:
    return Table.from_rows([law.values for law in laws], np.array([law.lowest for law in laws], np.int64))
