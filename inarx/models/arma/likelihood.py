"""The exact Gaussian likelihood, from the filter's standardised errors e and relative variances f:

ℓ_t = −(log 2πσ² + log f_t + e_t²/σ²)/2
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from inarx._typing import Array
from inarx.estimation.likelihood import Likelihood
from inarx.models.arma.filtering import Filtered, KalmanFilter, jet_pairs


def log_densities(filtered: Filtered, sigma2: float) -> Array:
    return -0.5 * (np.log(2 * np.pi * sigma2) + filtered.logs[:, 0] + filtered.errors[:, 0] ** 2 / sigma2)


def likelihood(kalman: KalmanFilter, y: Array, x: Array, params: Array) -> Likelihood:
    """The terms and their derivatives in (β, φ, θ, σ²), for prepared data."""
    m, sigma2 = x.shape[1], params[-1]
    filtered = _filter_residual(kalman, y, x, params[:m], params[m:-1])
    e = filtered.errors[:, 0]
    scores = np.empty((len(e), len(params)))
    scores[:, :-1] = filtered.errors[:, 1:] * (e / -sigma2)[:, None]
    scores[:, m:-1] -= 0.5 * filtered.logs[:, 1:]
    scores[:, -1] = (e * e / sigma2 - 1) / (2 * sigma2)
    return Likelihood(log_densities(filtered, sigma2), scores, _derivatives(filtered, sigma2)[1])


def _filter_residual(kalman: KalmanFilter, y: Array, x: Array, beta: Array, coefficients: Array) -> Filtered:
    # The filter is linear, so the errors of the columns −x are the derivatives of e in β.
    data = np.empty((len(y), 1 + len(beta)))
    data[:, 0], data[:, 1:] = y - x @ beta, -x
    return kalman.run(data, coefficients, derivatives=True)


def _derivatives(filtered: Filtered, sigma2: float) -> tuple[Array, Array]:
    """The gradient and Hessian of Σℓ_t in (β, φ, θ, σ²)."""
    errors, sums = filtered.errors, filtered.sums
    (n, size), m, k = errors.shape, len(sums) - 2, filtered.logs.shape[1] - 1
    products = errors.T @ errors / sigma2
    gradient, hessian = np.empty(size), np.zeros((size, size))
    gradient[:-1], gradient[-1] = -products[0, 1:], (products[0, 0] - n) / (2 * sigma2)
    gradient[m:-1] -= 0.5 * sums[-1, 1 : k + 1]

    rows, columns = jet_pairs(k).T + np.uint64(m) - np.uint64(1)
    hessian[rows, columns] = hessian[columns, rows] = -sums[0, k + 1 :] / sigma2 - 0.5 * sums[-1, k + 1 :]
    hessian[:m, m:-1] = sums[1:-1, 1 : k + 1] / -sigma2
    hessian[m:-1, :m] = hessian[:m, m:-1].T
    hessian[:-1, :-1] -= products[1:, 1:]
    hessian[-1, :-1] = hessian[:-1, -1] = products[0, 1:] / sigma2
    hessian[-1, -1] = (n / 2 - products[0, 0]) / sigma2 / sigma2
    return gradient, hessian


class Peak(NamedTuple):
    """The likelihood at given ARMA coefficients and the best β and σ² for them, with derivatives in the former."""

    value: float
    gradient: Array
    hessian: Array
    beta: Array
    sigma2: float


class Profile:
    """The likelihood as a function of the ARMA coefficients alone, since β and σ² have closed forms given them.

    It works on the least squares residual and an orthonormal basis of the regressors, so that neither the
    level of the series nor the scale of a regressor costs digits.
    """

    def __init__(self, kalman: KalmanFilter, y: Array, x: Array, sigma2: float | None, least_sigma2: float) -> None:
        self._kalman, self._sigma2, self._least_sigma2 = kalman, sigma2, least_sigma2
        white = kalman.whiten(np.column_stack([x, y]))
        triangle = np.triu(lapack.dgeqrf(white)[0][: x.shape[1]])
        self._to_beta = lapack.dtrtri(triangle[:, :-1])[0] if x.shape[1] else np.empty((0, 0))
        self.least_squares = self._to_beta @ triangle[:, -1]
        self._data = np.column_stack([y - x @ self.least_squares, x @ self._to_beta])
        self.residual = white[:, -1] - white[:, :-1] @ self.least_squares

    @property
    def is_exact(self) -> bool:
        """Whether the regression leaves nothing but rounding error to explain."""
        return bool(self.residual @ self.residual <= len(self.residual) * self._least_sigma2)

    def __call__(self, coefficients: Array) -> Peak:
        shift = self._generalized_least_squares(coefficients)
        filtered = _filter_residual(self._kalman, self._data[:, 0], self._data[:, 1:], shift, coefficients)
        n, squares, m = self._kalman.terms, filtered.sums[0, 0], len(shift)
        sigma2 = self._sigma2 or max(squares / n, self._least_sigma2)
        value = -0.5 * (n * np.log(2 * np.pi * sigma2) + filtered.sums[-1, 0] + squares / sigma2)
        gradient, hessian = _derivatives(filtered, sigma2)
        # The Hessian of the profile is the Schur complement. At their best, β and σ² have no cross derivative.
        curvature = hessian[m:-1, m:-1]
        if m and len(coefficients):
            curvature += hessian[m:-1, :m] @ lapack.dposv(-hessian[:m, :m], hessian[:m, m:-1])[1]
        if self._sigma2 is None and sigma2 > self._least_sigma2:
            curvature -= hessian[m:-1, -1:] * (hessian[-1, m:-1] / hessian[-1, -1])
        return Peak(float(value), gradient[m:-1], curvature, self.least_squares + self._to_beta @ shift, sigma2)

    def _generalized_least_squares(self, coefficients: Array) -> Array:
        if self._data.shape[1] == 1:
            return np.empty(0)
        errors = self._kalman.run(self._data, coefficients).errors
        products = errors.T @ errors
        return lapack.dposv(products[1:, 1:], products[1:, 0])[1]
