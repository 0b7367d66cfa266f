"""The joint law of the innovations: negative binomial margins, tied by a Gaussian copula."""

from collections.abc import Iterator
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import special

from inarx._typing import Array
from inarx.kernels.copula import correlation_for, covariance_at, extreme_covariance
from inarx.models.brcinar.process import arrivals

# A covariance that was printed and typed back in may pass its limit by this share.
_PRINTING_ERROR = 1e-5


def pairs_of(series: int) -> list[tuple[int, int]]:
    """The pairs of series, in the order of their covariances among the parameters."""
    return list(combinations(range(series), 2))


class Copula:
    """One period's innovations, whose covariances come as near to `phi` (one a pair) as their margins allow."""

    def __init__(self, means: Array, variances: Array, phi: Array) -> None:
        self.margins = [arrivals(mean, variance) for mean, variance in zip(means.tolist(), variances.tolist())]
        self.phi = phi.tolist()
        self.pairs = pairs_of(len(means))

    def limit(self, pair: int, sign: float) -> float:
        """The highest covariance that any joint law gives a pair, or for a negative sign the lowest."""
        i, j = self.pairs[pair]
        return extreme_covariance(self.margins[i].values, self.margins[j].values, 1 if sign >= 0 else -1)

    @cached_property
    def _limits(self) -> list[float]:
        return [self.limit(pair, phi) for pair, phi in enumerate(self.phi)]

    @property
    def out_of_reach(self) -> list[int]:
        """The pairs whose covariance lies beyond its limit."""
        excess = (abs(phi) - abs(limit) * (1 + _PRINTING_ERROR) for phi, limit in zip(self.phi, self._limits))
        return [pair for pair, amount in enumerate(excess) if amount > 1e-12]

    @cached_property
    def is_coherent(self) -> bool:
        """Whether the correlations that the pairs need make a correlation matrix."""
        return len(self.pairs) == 1 or bool(np.linalg.eigvalsh(self._correlations)[0] > -1e-9)

    @cached_property
    def _thresholds(self) -> list[Array]:
        """Φ⁻¹(P(e ≤ k)) on each margin's window, each tail from its own end."""
        thresholds = []
        for _, values in self.margins:
            below = values[:-1].cumsum()
            above = values[:0:-1].cumsum()[::-1]
            thresholds.append(np.copysign(special.ndtri(np.minimum(below, above).clip(1e-300)), below - above))
        return thresholds

    @cached_property
    def _correlations(self) -> Array:
        matrix = np.eye(len(self.margins))
        for (i, j), phi, limit in zip(self.pairs, self.phi, self._limits):
            if phi and limit:
                within = abs(phi) < abs(limit)
                r = correlation_for(self._thresholds[i], self._thresholds[j], phi, limit) if within else np.sign(phi)
                matrix[i, j] = matrix[j, i] = r
        return matrix

    @cached_property
    def _root(self) -> Array:
        """R such that RR′ is the correlation matrix, with any negative eigenvalues set to zero."""
        values, vectors = np.linalg.eigh(self._correlations)
        root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
        return root / np.linalg.norm(root, axis=1, keepdims=True)

    @cached_property
    def covariances(self) -> Array:
        """What each pair attains."""
        if self.is_coherent:
            return np.array([min(phi, limit, key=abs) for phi, limit in zip(self.phi, self._limits)])
        matrix = (self._root @ self._root.T).clip(-1, 1)
        thresholds = self._thresholds
        return np.array(
            [
                covariance_at(thresholds[i], thresholds[j], matrix[i, j], self.limit(pair, matrix[i, j]))
                for pair, (i, j) in enumerate(self.pairs)
            ]
        )

    def sample(self, size: int, rng: np.random.Generator) -> Array:
        """Draws, a row a series."""
        normals = self._root @ rng.standard_normal((len(self.margins), size))
        parts = zip(self.margins, self._thresholds, normals)
        return np.array([margin.lowest + thresholds.searchsorted(z) for margin, thresholds, z in parts])


class JointInnovations(NamedTuple):
    """The innovations of several periods: their means (series by periods), `sigma2` and `phi`."""

    rates: Array
    sigma2: Array
    phi: Array

    def copulas(self) -> Iterator[tuple[Array, Copula]]:
        """Each distinct law, with the periods that have it."""
        rates = self.rates
        order = np.lexsort(rates)
        for periods in np.split(order, 1 + np.flatnonzero(np.diff(rates[:, order]).any(axis=0))):
            yield periods, Copula(rates[:, periods[0]], self.sigma2, self.phi)

    def covariances(self) -> tuple[Array, bool]:
        """What each pair attains (pairs by periods), and whether that is `phi` throughout."""
        attained = np.empty((len(self.phi), self.rates.shape[1]))
        everywhere = True
        for periods, copula in self.copulas():
            attained[:, periods] = copula.covariances[:, None]
            everywhere &= copula.is_coherent and not copula.out_of_reach
        return attained, everywhere

    def sample(self, repetitions: int, rng: np.random.Generator) -> Array:
        """Draws, series by periods by repetitions."""
        draws = np.empty((*self.rates.shape, repetitions), np.int64)
        for periods, copula in self.copulas():
            draws[:, periods] = copula.sample(len(periods) * repetitions, rng).reshape(len(draws), -1, repetitions)
        return draws
