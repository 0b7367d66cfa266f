"""The exact Gaussian likelihood, from the filter's standardised errors e and relative variances f:

ℓ_t = −(log 2πσ² + log f_t + e_t²/σ²)/2
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from inarx._typing import Array
from inarx.estimation.layout import Blocks
from inarx.estimation.likelihood import Likelihood
from inarx.models.arma.filtering import Filtered, KalmanFilter, jet_pairs


def log_densities(filtered: Filtered, sigma2: float) -> Array:
    return -0.5 * (np.log(2 * np.pi * sigma2) + filtered.logs[:, 0] + filtered.errors[:, 0] ** 2 / sigma2)


def likelihood(kalman: KalmanFilter, y: Array, x: Array, p: Blocks) -> Likelihood:
    """The terms and their derivatives in (β, φ, θ, σ²), for prepared data."""
    filtered = _filter_residual(kalman, y, x, p.beta, p.arma)
    e, places = filtered.errors[:, 0], _Places.of(filtered)
    scores = np.empty((len(e), places.sigma2 + 1))
    scores[:, places.mean] = filtered.errors[:, 1:] * (e / -p.sigma2)[:, None]
    scores[:, places.arma] -= 0.5 * filtered.logs[:, 1:]
    scores[:, places.sigma2] = (e * e / p.sigma2 - 1) / (2 * p.sigma2)
    return Likelihood(log_densities(filtered, p.sigma2), scores, _derivatives(filtered, p.sigma2)[1])


def error_slopes(kalman: KalmanFilter, y: Array, x: Array, p: Blocks) -> tuple[Array, Array]:
    """The one-step errors e·√f, and their derivatives in (β, φ, θ, σ²)."""
    filtered = _filter_residual(kalman, y, x, p.beta, p.arma)
    e = filtered.errors[:, 0]
    places = _Places.of(filtered)
    slopes = np.zeros((len(e), places.sigma2 + 1))
    slopes[:, places.mean] = filtered.errors[:, 1:]
    slopes[:, places.arma] += 0.5 * e[:, None] * filtered.logs[:, 1:]
    root = np.exp(0.5 * filtered.logs[:, 0])
    return e * root, slopes * root[:, None]


class _Places(NamedTuple):
    """Where each block lies among the derivatives. A profile has only the free β, so the layout cannot say."""

    beta: slice
    arma: slice
    mean: slice
    sigma2: int

    @classmethod
    def of(cls, filtered: Filtered) -> "_Places":
        regressors, sigma2 = len(filtered.sums) - 2, filtered.errors.shape[1] - 1
        return cls(slice(regressors), slice(regressors, sigma2), slice(sigma2), sigma2)


def _filter_residual(kalman: KalmanFilter, y: Array, x: Array, beta: Array, coefficients: Array) -> Filtered:
    # The filter is linear, so the errors of the columns −x are the derivatives of e in β.
    data = np.empty((len(y), 1 + len(beta)))
    data[:, 0], data[:, 1:] = y - x @ beta, -x
    return kalman.run(data, coefficients, derivatives=True)


def _derivatives(filtered: Filtered, sigma2: float) -> tuple[Array, Array]:
    """The gradient and Hessian of Σℓ_t in (β, φ, θ, σ²)."""
    beta, arma, mean, variance = _Places.of(filtered)
    n, size = filtered.errors.shape
    # A jet has a value, k first derivatives in the ARMA coefficients, and then the second derivatives.
    k = arma.stop - arma.start
    first, second = slice(1, k + 1), slice(k + 1, None)
    with_error, with_regressors, log_variances = filtered.sums[0], filtered.sums[1:-1], filtered.sums[-1]
    # Row and column 0 belong to e itself, and the others to its derivatives.
    products = filtered.errors.T @ filtered.errors / sigma2

    gradient = np.empty(size)
    gradient[mean] = -products[0, 1:]
    gradient[arma] -= 0.5 * log_variances[first]
    gradient[variance] = (products[0, 0] - n) / (2 * sigma2)

    hessian = np.zeros((size, size))
    rows, columns = jet_pairs(k).T + np.uint64(arma.start) - np.uint64(1)
    hessian[rows, columns] = hessian[columns, rows] = -with_error[second] / sigma2 - 0.5 * log_variances[second]
    hessian[beta, arma] = with_regressors[:, first] / -sigma2
    hessian[arma, beta] = hessian[beta, arma].T
    hessian[mean, mean] -= products[1:, 1:]
    hessian[variance, mean] = hessian[mean, variance] = products[0, 1:] / sigma2
    hessian[variance, variance] = (n / 2 - products[0, 0]) / sigma2 / sigma2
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
        self._kalman = kalman
        self._sigma2 = sigma2
        self._least_sigma2 = least_sigma2
        self._last: tuple[Array, Peak] | None = None
        white = kalman.whiten(np.column_stack([x, y]))
        triangle = np.triu(lapack.dgeqrf(white)[0][: x.shape[1]])
        self._to_beta = lapack.dtrtri(triangle[:, :-1])[0] if x.shape[1] else np.empty((0, 0))
        self.least_squares = self._to_beta @ triangle[:, -1]
        self._data = np.column_stack([y - x @ self.least_squares, x @ self._to_beta])
        self.residual = white[:, -1] - white[:, :-1] @ self.least_squares

    @property
    def estimates_sigma2(self) -> bool:
        return self._sigma2 is None

    @property
    def is_exact(self) -> bool:
        """Whether the regression leaves nothing but rounding error to explain."""
        return bool(self.residual @ self.residual <= len(self.residual) * self._least_sigma2)

    def __call__(self, coefficients: Array) -> Peak:
        # The end of a climb is asked for again, for its β and σ².
        if self._last is None or not np.array_equal(self._last[0], coefficients):
            self._last = coefficients.copy(), self._expand(coefficients)
        return self._last[1]

    def _expand(self, coefficients: Array) -> Peak:
        shift = self._generalized_least_squares(coefficients)
        filtered = _filter_residual(self._kalman, self._data[:, 0], self._data[:, 1:], shift, coefficients)
        n, squares = self._kalman.terms, filtered.sums[0, 0]
        sigma2 = self._sigma2 or max(squares / n, self._least_sigma2)
        value = -0.5 * (n * np.log(2 * np.pi * sigma2) + filtered.sums[-1, 0] + squares / sigma2)
        gradient, hessian = _derivatives(filtered, sigma2)
        beta, arma, _, variance = _Places.of(filtered)
        # The Hessian of the profile is the Schur complement. At their best, β and σ² have no cross derivative.
        curvature = hessian[arma, arma]
        if len(shift) and len(coefficients):
            curvature += hessian[arma, beta] @ lapack.dposv(-hessian[beta, beta], hessian[beta, arma])[1]
        if self.estimates_sigma2 and sigma2 > self._least_sigma2:
            curvature -= hessian[arma, variance, None] * (hessian[variance, arma] / hessian[variance, variance])
        return Peak(float(value), gradient[arma], curvature, self.least_squares + self._to_beta @ shift, sigma2)

    def _generalized_least_squares(self, coefficients: Array) -> Array:
        if self._data.shape[1] == 1:
            return np.empty(0)
        errors = self._kalman.run(self._data, coefficients).errors
        products = errors.T @ errors
        return lapack.dposv(products[1:, 1:], products[1:, 0])[1]
