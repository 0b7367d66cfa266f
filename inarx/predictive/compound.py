"""Compounds and mixtures of Poisson laws.

A compound count is Σ_k k·N_k, where N_k is Poisson with the mean H_k. Size 1 alone is the Poisson law.
`batches` holds the H_k, with a row for each of the rising `sizes` and a column for each count.
"""

from functools import partial
from math import comb
from typing import NamedTuple

import numpy as np
from scipy import special

from inarx._typing import Array
from inarx.kernels.panjer import panjer
from inarx.laws.mixtures import log_mixture
from inarx.laws.quadratic import Poisson
from inarx.predictive.inversion import PgfLaws


def log_probabilities(counts: Array, batches: Array, sizes: Array) -> tuple[Array, Array, Array]:
    """log P(count), and its first and second derivatives in the batches."""
    if sizes[-1] > 1:
        return panjer(counts, batches, sizes)
    log, first, second = Poisson().derivatives(counts, batches[0], np.empty(0))
    return log, first.T, second.T


def log_poisson(counts: Array, means: Array) -> Array:
    """The Poisson log-probabilities, for counts and means that broadcast."""
    return Poisson().logpmf(counts, means, np.empty(0))


def compound_laws(batches: Array, sizes: Array) -> PgfLaws:
    """The law of each column."""
    mean, variance = cumulants(batches, sizes, 2)
    return PgfLaws(partial(_log_pgf, batches, sizes), mean, variance, direct_logpmf=partial(_logpmf, batches, sizes))


def _log_pgf(batches: Array, sizes: Array, u: Array, rows: Array) -> Array:
    total = np.zeros_like(u)
    for size, means in zip(sizes, batches[:, rows, None]):
        total += np.where(means > 0, means * (u if size == 1 else special.expm1(special.xlog1py(size, u))), 0.0)
    return total


def _logpmf(batches: Array, sizes: Array, counts: Array, rows: Array) -> Array:
    return log_probabilities(counts, batches[:, rows], sizes)[0]


def draw(batches: Array, sizes: Array, rng: np.random.Generator, repetitions: int = 1) -> Array:
    """Counts by repetitions."""
    counts = np.zeros((batches.shape[1], repetitions), np.int64)
    for size, means in zip(sizes, batches):
        counts += size * rng.poisson(means[:, None], counts.shape)
    return counts


def powers(sizes: Array, order: int) -> Array:
    """k^r, with a row for each r = 1..order."""
    return sizes.astype(float) ** np.arange(1, order + 1)[:, None]


def cumulants(batches: Array, sizes: Array, order: int) -> Array:
    """κ_r = Σ_k k^r H_k, with a row for each r = 1..order."""
    return powers(sizes, order) @ batches


def moments(cumulants: Array, *, central: bool = False) -> Array:
    """μ_r = Σ_j C(r−1, j−1) κ_j μ_{r−j}, with a row for each order from 0. Central moments leave out κ_1."""
    values = np.zeros((len(cumulants) + 1, cumulants.shape[1]), cumulants.dtype)
    values[0] = 1.0
    for r in range(1, len(values)):
        for j in range(1 + central, r + 1):
            values[r] += float(comb(r - 1, j - 1)) * cumulants[j - 1] * values[r - j]
    return values


def can_make(counts: Array, sizes: Array) -> Array:
    """Whether each count is a sum of the sizes."""
    # From the product of the extreme sizes on, every multiple of the common divisor is such a sum (Schur).
    bound = int(min(counts.max(initial=0), sizes[0] * sizes[-1]))
    made = np.arange(bound + 1) == 0
    for size in sizes:
        shift = size
        while shift <= bound:
            made[shift:] |= made[:-shift].copy()
            shift *= 2
    return np.where(counts > bound, counts % np.gcd.reduce(sizes) == 0, made[np.minimum(counts, bound).astype(int)])


class PoissonMixtures(NamedTuple):
    """Independent counts, each Poisson with one of several means.

    The weights and the means each have a row for each component and a column for each count.
    """

    weights: Array
    means: Array

    def moments(self) -> tuple[Array, Array]:
        mean = (self.weights * self.means).sum(axis=0)
        return mean, mean + (self.weights * (self.means - mean) ** 2).sum(axis=0)

    def log_joint(self, counts: Array, rows: Array | slice = slice(None)) -> Array:
        """log P(component, count)."""
        with np.errstate(divide="ignore"):
            return np.log(self.weights[:, rows]) + log_poisson(counts, self.means[:, rows])

    def logpmf(self, counts: Array, rows: Array | slice = slice(None)) -> Array:
        with np.errstate(divide="ignore"):
            return special.logsumexp(self.log_joint(counts, rows), axis=0)

    def laws(self) -> PgfLaws:
        return PgfLaws(self.log_pgf, *self.moments(), direct_logpmf=self.logpmf)

    def total(self) -> PgfLaws:
        mean, variance = self.moments()
        return PgfLaws(self._total_log_pgf, mean.sum(keepdims=True), variance.sum(keepdims=True))

    def draw(self, rng: np.random.Generator, repetitions: int = 1) -> Array:
        """Counts by repetitions."""
        uniforms = rng.random((self.weights.shape[1], repetitions))
        means = np.broadcast_to(self.means[0, :, None], uniforms.shape)
        for below, later in zip(self.weights.cumsum(axis=0), self.means[1:]):
            means = np.where(uniforms >= below[:, None], later[:, None], means)
        return rng.poisson(means)

    def log_pgf(self, u: Array, rows: Array) -> Array:
        return log_mixture(self.means.T[rows, None] * u[..., None], self.weights.T[rows, None])

    def _total_log_pgf(self, u: Array, rows: Array) -> Array:
        return sum((self.log_pgf(u, period) for period in np.arange(self.means.shape[1])[:, None]), np.zeros_like(u))
