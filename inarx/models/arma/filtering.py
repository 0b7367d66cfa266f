"""The Kalman filter on one sample: which rows it sees, how it starts, and what it gives."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from inarx._limits import check_cells
from inarx._typing import Array
from inarx.kernels import arma as kernels
from inarx.models.arma.differencing import Differencing
from inarx.models.arma.product import Product

# Chandrasekhar's recursion never forgets a rounding error, so it is kept for states too long for Riccati's.
_LONG_STATE = 16


class Filtered(NamedTuple):
    """The filter's output. With the standardised errors e = v/√f, a row a term:

    `errors` has e for each column of the data, then the first column's gradient in the ARMA coefficients.
    `logs` has log f and its gradient. `sums` has the jets of Σ e_first·e_column, with e_first taken as a
    constant, and last the jet of Σ log f. `state` and `covariance` are those after the last row.
    """

    errors: Array
    logs: Array
    sums: Array
    state: Array
    covariance: Array


class KalmanFilter:
    """The exact filter for the values that are `seen`, from the first of them to the last.

    A series with no gaps is differenced beforehand. One with gaps is filtered in levels, so that a change
    across a gap still counts, and its unknown starting values are exactly diffuse.
    """

    def __init__(self, ar: Product, ma: Product, differencing: Differencing, seen: Array, hold_back: int) -> None:
        self.ar, self.ma, self.differencing = ar, ma, differencing
        first = int(seen.argmax())
        self.span = slice(first, len(seen) - int(seen[::-1].argmax()) if seen[first] else first)
        inside = seen[self.span]
        self.has_gaps = not inside.all()
        self.in_levels = differencing.degree > 0 and (self.has_gaps or len(inside) <= differencing.degree)
        kinds = np.where(seen, np.int8(kernels.TERM), np.int8(kernels.MISSING))
        kinds[:hold_back][seen[:hold_back]] = kernels.HELD
        revealing = np.arange(differencing.degree)
        if self.in_levels:
            revealing, self._diffuse_gains = differencing.reveal(inside)
        kinds[first + revealing] = kernels.DIFFUSE
        self.unknown_starts = differencing.degree - len(revealing)
        self.used = kinds == kernels.TERM
        self.terms = int(np.count_nonzero(self.used))
        self._kinds = kinds[self.span][0 if self.in_levels else differencing.degree :]
        self._size = max(ar.degree + self.in_levels * differencing.degree, ma.degree, 1)

    def prepare(self, levels: Array) -> Array:
        """Columns with a row a period, as `run` takes them."""
        return levels[self.span] if self.in_levels else self.differencing.apply(levels[self.span])

    def run(self, data: Array, coefficients: Array, *, derivatives: bool = False, whole: bool = False) -> Filtered:
        """Filter prepared columns at the AR and MA coefficients. `whole` asks for the last covariance."""
        k, columns, size = len(coefficients) * derivatives, data.shape[1], self._size
        pairs = jet_pairs(k)
        width = 1 + k + len(pairs)
        check_cells((size + 1) * (size + columns) * width, "The filter's state", "Use fewer or shorter lags.")
        ar, ma = (self._jets(side, coefficients, k) for side in (self.ar, self.ma))
        covariance = stationary_covariance(ar, ma, pairs)
        gains = np.empty((0, size, width))
        if self.in_levels:
            ar, gains = self._integrate(ar)
        state, sums = np.zeros((columns, size + 1, width)), np.zeros((columns + 1, width))
        errors, logs = np.empty((self.terms, columns + k)), np.zeros((self.terms, 1 + k))
        rank_one = size > _LONG_STATE and not (self.has_gaps or self.in_levels)
        data, room = np.require(data, float, ["C", "W"]), np.zeros((3 * size + 8, width))
        kernels.kalman_filter(
            data, self._kinds, ar, ma, pairs, covariance, gains, rank_one, whole, state, errors, logs, sums, room
        )
        return Filtered(errors, logs, sums, state[0, :-1, 0], covariance[:-1, :-1, 0])

    def whiten(self, data: Array) -> Array:
        """The prepared columns' errors under white noise, a row a term: their differences, carried over gaps."""
        if self.in_levels:
            return self.run(data, np.zeros(len(self.ar.places) + len(self.ma.places))).errors
        return data if self.terms == len(data) else data[self._kinds == kernels.TERM]

    def _jets(self, side: Product, coefficients: Array, k: int) -> Array:
        """The jets of φ or θ, a row a lag, with derivatives in k coefficients. A k of 0 gives the values alone."""
        jets = np.zeros((self._size, 1 + k + len(jet_pairs(k))))
        rows, sign = side.own_lags - 1, side.ordinary.sign
        jets[rows, 0] = coefficients[side.places]
        if k:
            jets[rows, 1 + side.places] = 1.0
        for lag, i, j in side.cross_terms:
            jets[lag - 1, 0] += sign * coefficients[i] * coefficients[j]
            if k:
                jets[lag - 1, [1 + i, 1 + j]] += sign * coefficients[[j, i]]
                # The second derivatives run along the rows of the upper triangle, and i is less than j.
                jets[lag - 1, 1 + k + i * k - i * (i + 1) // 2 + j] += sign
        return jets

    def _integrate(self, ar: Array) -> tuple[Array, Array]:
        """The jets of the AR coefficients in levels, from φ(L)Δ(L), and of the diffuse gains, which φ(L) spreads."""
        degree, delta = self.differencing.degree, self.differencing.polynomial[1:]
        rows = np.vstack([-delta, self._diffuse_gains])
        spread = np.zeros((len(rows), *ar.shape))
        spread[:, :degree, 0] = rows
        for lag in self.ar.lags:
            spread[:, lag : lag + degree] -= rows[:, :, None] * ar[lag - 1]
        return ar + spread[0], spread[1:]


@lru_cache(maxsize=64)
def jet_pairs(k: int) -> Array:
    """For each second derivative in a jet, the places of its two first derivatives."""
    return (1 + np.column_stack(np.triu_indices(k))).astype(np.uint64)


def stationary_covariance(ar: Array, ma: Array, pairs: Array) -> Array:
    """The jets of the stationary covariance of the state, in the lower triangle, with a last row of zeros."""
    equations = kernels.stationary_equations(ar[:, 0].copy())
    inverse = lapack.dgesv(equations, np.eye(len(ar)))[2]
    return kernels.stationary_covariance(ar, ma, pairs, np.ascontiguousarray(inverse))
