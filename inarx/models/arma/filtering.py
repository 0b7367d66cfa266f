"""The Kalman filter on one sample, and the exact Gaussian likelihood that it gives.

A prediction error v_t has the variance σ²f_t. With e_t = v_t/√f_t, a term is ℓ_t = −(log 2πσ² + log f_t + e_t²/σ²)/2.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import signal
from scipy.linalg import lapack

from inarx._limits import check_cells
from inarx._typing import Array
from inarx.estimation.likelihood import Likelihood
from inarx.kernels import arma as kernels

# Chandrasekhar's recursion never forgets a rounding error, so it is kept for states too long for Riccati's.
_LONG_STATE = 16


@dataclass(frozen=True)
class Differencing:
    """Δ(L) = Π(1 − L^lag)."""

    lags: tuple[int, ...]

    @property
    def degree(self) -> int:
        return sum(self.lags)

    @cached_property
    def polynomial(self) -> Array:
        polynomial = np.ones(1)
        for lag in self.lags:
            polynomial = np.pad(polynomial, (0, lag)) - np.pad(polynomial, (lag, 0))
        return polynomial

    def apply(self, values: Array) -> Array:
        """The differences down the rows, of which there are `degree` fewer."""
        for lag in self.lags:
            values = values[lag:] - values[:-lag]
        return values

    def ramp(self, length: int) -> Array:
        """A series whose differences are all 1. The drift is its coefficient."""
        return signal.lfilter([1.0], self.polynomial, np.ones(length))

    def state(self, values: Array) -> Array:
        """What the last values add to each of the next `degree` ones."""
        return -np.convolve(self.polynomial, values[-self.degree :])[self.degree :]

    def reveal(self, seen: Array) -> tuple[Array, Array]:
        """The rows that each reveal one of the `degree` unknown starting values, and each one's gain.

        Without gaps they are the first rows. `unknown` spans the states that the values so far cannot tell
        apart, and a row whose value depends on one of them eliminates it.
        """
        unknown = np.eye(self.degree)
        rows = []
        gains = []
        for row, is_seen in enumerate(seen):
            if not unknown.size:
                break
            now = unknown[0]
            unknown = np.vstack([unknown[1:], np.zeros(len(now))]) - np.outer(self.polynomial[1:], now)
            pivot = np.abs(now).argmax()
            if is_seen and abs(now[pivot]) > 1e-12 * np.abs(unknown).max():
                rows.append(row)
                gains.append(unknown[:, pivot] / now[pivot])
                unknown = np.delete(unknown - np.outer(gains[-1], now), pivot, axis=1)
        return np.array(rows, np.int64), np.reshape(gains, (len(rows), self.degree))


class Innovations(NamedTuple):
    """What the filter gives for the columns y − xβ and −x, with k derivatives in the ARMA coefficients, or none.

    A term's row of `errors` has e for each column, and then the first column's gradient. Since the filter is linear,
    that is e followed by its derivatives in (β, φ, θ). `logs` has log f and its gradient. `sums` has the jets of
    Σ e_first·e_column, with e_first taken as a constant, and last the jet of Σ log f. `state` and `covariance` are
    those after the last row.
    """

    errors: Array
    logs: Array
    sums: Array
    state: Array
    covariance: Array

    def log_densities(self, sigma2: float) -> Array:
        return -0.5 * (np.log(2 * np.pi * sigma2) + self.logs[:, 0] + self.errors[:, 0] ** 2 / sigma2)

    def slopes(self) -> tuple[Array, Array]:
        """The derivatives of e and of log f in (β, φ, θ, σ²)."""
        of_errors = np.zeros(self.errors.shape)
        of_logs = np.zeros(self.errors.shape)
        of_errors[:, :-1] = self.errors[:, 1:]
        of_logs[:, -self.logs.shape[1] : -1] = self.logs[:, 1:]
        return of_errors, of_logs

    def derivatives(self, sigma2: float) -> tuple[Array, Array]:
        """The gradient of Σℓ_t in (φ, θ), and its Hessian in (β, φ, θ, σ²)."""
        k = self.logs.shape[1] - 1
        beta = slice(-k - 1)
        arma = slice(-k - 1, -1)
        # A jet has a value, then its first derivatives, and then its second ones.
        jet = -self.sums[0] / sigma2 - self.sums[-1] / 2
        products = self.errors.T @ self.errors / sigma2
        hessian = np.zeros(products.shape)
        rows, columns = jet_pairs(k).T - 1
        hessian[arma, arma][rows, columns] = hessian[arma, arma][columns, rows] = jet[k + 1 :]
        hessian[beta, arma] = self.sums[1:-1, 1 : k + 1] / -sigma2
        hessian[arma, beta] = hessian[beta, arma].T
        hessian[:-1, :-1] -= products[1:, 1:]
        hessian[-1, :-1] = hessian[:-1, -1] = products[0, 1:] / sigma2
        hessian[-1, -1] = (len(self.errors) / 2 - products[0, 0]) / sigma2 / sigma2
        return jet[1 : k + 1], hessian

    def likelihood(self, sigma2: float) -> Likelihood:
        errors = self.errors[:, 0]
        scores, of_logs = self.slopes()
        scores *= errors[:, None] / -sigma2
        scores -= of_logs / 2
        scores[:, -1] = (errors**2 / sigma2 - 1) / (2 * sigma2)
        return Likelihood(self.log_densities(sigma2), scores, self.derivatives(sigma2)[1])


class KalmanFilter:
    """The exact filter for the values that are `seen`, from the first of them to the last.

    `lags` has those of the AR, the MA, the seasonal AR and the seasonal MA polynomial, which is the order of the
    coefficients. A series with no gaps is differenced beforehand. One with gaps is filtered in levels, so that a
    change across a gap still counts, and its unknown starting values are exactly diffuse.
    """

    def __init__(self, lags: Sequence[Sequence[int]], differencing: Differencing, seen: Array, hold_back: int) -> None:
        self._differencing = differencing
        degree = differencing.degree
        first = int(seen.argmax())
        self.span = slice(first, len(seen) - int(seen[::-1].argmax()) if seen[first] else first)
        inside = seen[self.span]
        self.in_levels = degree > 0 and (not inside.all() or len(inside) <= degree)
        self._lags = np.array([(factor, lag) for factor, own in enumerate(lags) for lag in own], int).reshape(-1, 2)
        ar, ma, seasonal_ar, seasonal_ma = (max(own, default=0) for own in lags)
        self._size = max(ar + seasonal_ar + self.in_levels * degree, ma + seasonal_ma, 1)
        self._is_rank_one = self._size > _LONG_STATE and bool(inside.all()) and not self.in_levels
        revealing = np.arange(degree)
        if self.in_levels:
            revealing, gains = differencing.reveal(inside)
            # Δ(L) and then the gain of each diffuse row, as polynomials that φ(L) will multiply.
            self._integration = np.pad(gains, ((1, 0), (0, self._size + 1 - degree)))
            self._integration[0, : degree + 1] = differencing.polynomial
        kinds = np.where(seen, np.int8(kernels.TERM), np.int8(kernels.MISSING))
        kinds[:hold_back][seen[:hold_back]] = kernels.HELD
        kinds[first + revealing] = kernels.DIFFUSE
        self._kinds = kinds[self.span][0 if self.in_levels else degree :]
        self.unknown_starts = degree - len(revealing)
        self.used = kinds == kernels.TERM
        self.terms = int(np.count_nonzero(self.used))

    def prepare(self, levels: Array) -> Array:
        """Columns with a row a period, as the other methods take them."""
        return levels[self.span] if self.in_levels else self._differencing.apply(levels[self.span])

    def run(self, data: Array, coefficients: Array, *, derivatives: bool = False, whole: bool = False) -> Innovations:
        """Filter prepared columns. The last covariance is right only with `whole`."""
        k = len(coefficients) * derivatives
        columns = data.shape[1]
        size = self._size
        pairs = jet_pairs(k)
        width = 1 + k + len(pairs)
        check_cells((size + 1) * (size + columns) * width, "The filter's state", "Use fewer or shorter lags.")
        factor, lag = self._lags.T
        signs = np.where(factor % 2, 1.0, -1.0)
        factors = np.zeros((4, size + 1, width))
        factors[:, 0, 0] = 1.0
        factors[factor, lag, : k + 1] = signs[:, None] * np.column_stack([coefficients, np.eye(len(lag), k)])
        polynomial = kernels.multiply(factors[0], factors[2:3], pairs)
        ar = -polynomial[0, 1:]
        ma = kernels.multiply(factors[1], factors[3:], pairs)[0, 1:]
        inverse = lapack.dgesv(kernels.stationary_equations(ar[:, 0].copy()), np.eye(size))[2]
        covariance = kernels.stationary_covariance(ar, ma, pairs, inverse.copy())
        if self.in_levels:
            polynomial = kernels.multiply(polynomial[0], self._integration[..., None] * np.eye(1, width), pairs)
            ar = -polynomial[0, 1:]
        errors = np.empty((self.terms, columns + k))
        logs = np.zeros((self.terms, 1 + k))
        sums, state = kernels.kalman_filter(
            data, self._kinds, ar, ma, pairs, covariance, polynomial[1:], self._is_rank_one, whole, errors, logs
        )
        return Innovations(errors, logs, sums, state[0, :-1, 0], covariance[:-1, :-1, 0])

    def whiten(self, data: Array) -> Array:
        """The prepared columns' errors under white noise, a row a term: their differences, carried over gaps."""
        if self.in_levels:
            return self.run(data, np.zeros(len(self._lags))).errors
        return data.compress(self._kinds == kernels.TERM, axis=0)


@cache
def jet_pairs(k: int) -> Array:
    """For each second derivative in a jet, the places of its two first derivatives."""
    return (1 + np.column_stack(np.triu_indices(k))).astype(np.uint64)
