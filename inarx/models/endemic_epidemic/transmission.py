"""How cases arise and pass on in a run of periods, at given parameters."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackError, eigs

from inarx._typing import Array
from inarx.models.endemic_epidemic.neighbours import times

# Up to this many series, all the eigenvalues cost less than an iterative search for the largest.
_FEW_SERIES = 100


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
        if len(self.lags) == 1:
            return counts[max(row - self.lags[0], 0)]
        return weighted_sum(self.lag_weights, [counts[max(row - lag, 0)] for lag in self.lags])

    def passed_on(self, row: Any, cases: Array) -> Array:
        """The expected cases that these give rise to in a period. The last axis runs over the series."""
        expected = self.own[row] * cases
        return expected if self.weights is None else expected + self.spread[row] * times(cases, self.weights)

    def pulled_back(self, row: int, values: Array) -> Array:
        """The transpose of `passed_on`: what an earlier case is worth, if each that it gives rise to has a value."""
        worth = self.own[row] * values
        return worth if self.weights is None else worth + times(self.spread[row] * values, self.weights.T)

    def simulate(self, past: Sequence[Array], periods: Array, draw: Callable[[int, Array], Array]) -> Array:
        """The counts that follow `past`, at the rates of these periods. `draw(period, means)` gives one row of them."""
        counts = list(past)
        for row in periods.tolist():
            counts.append(draw(row, self.endemic[row] + self.passed_on(row, self.weighted_past(counts, len(counts)))))
        return np.array(counts[len(past) :])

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
        own, spread = self.own.mean(axis=0), self.spread.mean(axis=0)
        if self.weights is None:
            return bool(own.max() >= 1)
        ones = np.ones(self.weights.shape[0])
        # No eigenvalue is above the largest sum of a row, or of a column.
        if min((own + spread * (ones @ self.weights)).max(), (own + self.weights @ (spread * ones)).max()) < 1:
            return False
        return self._radius(own * ones, spread * ones) >= 1

    def _radius(self, own: Array, spread: Array) -> float:
        return _largest_eigenvalue(sparse.diags(own) + sparse.csr_matrix(self.weights) @ sparse.diags(spread))


def weighted_sum(weights: Array, tables: Sequence[Array]) -> Array:
    return np.asarray(sum(weight * table for weight, table in zip(weights, tables)))


def _largest_eigenvalue(matrix: Any) -> float:
    """Of a matrix without negative entries, which makes that eigenvalue real."""
    if matrix.shape[0] > _FEW_SERIES:
        try:
            return float(eigs(matrix, 1, which="LR", v0=np.ones(matrix.shape[0]), maxiter=500, tol=1e-10)[0][0].real)
        except ArpackError:
            pass
    return float(np.abs(np.linalg.eigvals(matrix.toarray() if sparse.issparse(matrix) else matrix)).max())
