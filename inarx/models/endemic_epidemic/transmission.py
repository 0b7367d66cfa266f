"""The links between the series, and how cases arise and pass on along them at given parameters."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackError, eigs

from inarx._typing import Array

# Up to this many series, all the eigenvalues cost less than an iterative search for the largest.
_FEW_SERIES = 100
# Where a larger share of the pairs is linked, a dense product is faster than a sparse one.
_DENSE_SHARE = 0.1


class Links(NamedTuple):
    """For each link: the positions of the series that it leaves and reaches, and its weight or distance.

    `size` is the number of series.
    """

    sources: Array
    targets: Array
    values: Array
    size: int

    def matrix(self, values: Array) -> Any:
        """These values of the links, with a row for each source. It is sparse if the links are few."""
        if len(values) < _DENSE_SHARE * self.size**2:
            return sparse.csr_array((values, (self.sources, self.targets)), shape=(self.size, self.size))
        dense = np.zeros((self.size, self.size))
        dense[self.sources, self.targets] = values
        return dense

    def power_law(self, decay: float) -> tuple[Array, Array, Array]:
        """Weights in proportion to distance^−decay that add up to 1 for each source, and two derivatives in decay."""

        def sum_by_source(values: Array) -> Array:
            return np.bincount(self.sources, values)[self.sources]

        # Distances relative to the nearest cannot all underflow.
        nearest = np.full(self.size, np.inf)
        np.minimum.at(nearest, self.sources, self.values)
        logs = np.log(self.values / nearest[self.sources])
        weights = np.exp(-decay * logs)
        weights /= sum_by_source(weights)
        centred = logs - sum_by_source(weights * logs)
        squares = weights * centred**2
        return weights, -weights * centred, squares - weights * sum_by_source(squares)


def times(values: Array, matrix: Any) -> Array:
    """values @ matrix along the last axis, for a dense or a sparse matrix."""
    return np.ascontiguousarray(values.reshape(-1, values.shape[-1]) @ matrix).reshape(values.shape)


@dataclass(frozen=True)
class Transmission:
    """m_t = endemic_t + own_t·ȳ_t + spread_t·(ȳ_t W), where ȳ_t = Σ_k lag_weights_k·y_{t−lags_k}.

    The rates have a row a period, and either a column a series or one for all. A part that is off has zeros.
    """

    endemic: Array
    own: Array
    spread: Array
    weights: Any
    lags: Array
    lag_weights: Array

    def weighted_past(self, counts: Sequence[Any] | Array, row: int) -> Array:
        """ȳ for this row of the counts. The first row stands for those before it."""
        return weighted_sum(self.lag_weights, [counts[max(row - lag, 0)] for lag in self.lags])

    def passed_on(self, row: Any, cases: Array) -> Array:
        """The expected cases that these give rise to in a period. The last axis runs over the series."""
        expected = self.own[row] * cases
        return expected if self.weights is None else expected + self.spread[row] * times(cases, self.weights)

    def worth_by_lag(self, row: int, values: Array) -> Array:
        """The transpose of `passed_on`: what a case at each lag is worth, if each that it gives rise to has a value."""
        worth = self.own[row] * values
        if self.weights is not None:
            worth = worth + times(self.spread[row] * values, self.weights.T)
        return np.multiply.outer(self.lag_weights, worth)

    def simulate(self, past: Iterable[Array], draw: Callable[[int, Array], Array] = lambda row, means: means) -> Array:
        """The counts that follow `past`. `draw(row, means)` gives one row of them, and by default their means."""
        counts = list(past)
        for row, endemic in enumerate(self.endemic):
            counts.append(draw(row, endemic + self.passed_on(row, self.weighted_past(counts, len(counts)))))
        return np.array(counts[-len(self.endemic) :])

    def spectral_radii(self) -> Array:
        """For each period, the largest eigenvalue of the matrix of own and spread rates."""
        if self.weights is None:
            return self.own.max(axis=1)
        if self.own.shape[1] == self.spread.shape[1] == 1:
            return self.own[:, 0] + self.spread[:, 0] * _largest_eigenvalue(self.weights)
        shape = (len(self.own), self.weights.shape[0])
        rates = np.hstack([np.broadcast_to(rate, shape) for rate in (self.own, self.spread)])
        distinct, which = np.unique(rates, axis=0, return_inverse=True)
        return np.array([self._radius(*np.split(row, 2)) for row in distinct])[which.ravel()]

    def average_reaches_one(self) -> bool:
        """Whether the spectral radius of the average rates is 1 or more."""
        average = replace(self, own=self.own.mean(axis=0)[None], spread=self.spread.mean(axis=0)[None])
        return bool(average.spectral_radii()[0] >= 1)

    def _radius(self, own: Array, spread: Array) -> float:
        return _largest_eigenvalue(sparse.diags(own) + sparse.csr_matrix(self.weights) @ sparse.diags(spread))


def weighted_sum(weights: Array, tables: Sequence[Array] | Array) -> Array:
    """The weights add up to 1."""
    return tables[0] if len(weights) == 1 else reduce(np.add, map(np.multiply, weights, tables))


def _largest_eigenvalue(matrix: Any) -> float:
    """Of a matrix without negative entries, which makes that eigenvalue real."""
    if matrix.shape[0] > _FEW_SERIES:
        with suppress(ArpackError):
            return eigs(matrix, 1, which="LR", v0=np.ones(matrix.shape[0]), maxiter=500, tol=1e-10)[0][0].real
    return np.abs(np.linalg.eigvals(matrix.toarray() if sparse.issparse(matrix) else matrix)).max()
