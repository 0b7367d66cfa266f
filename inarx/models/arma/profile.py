"""The likelihood as the search climbs it: in the ARMA coefficients alone, with a mirror at the MA boundary."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy import linalg

from inarx._typing import Array
from inarx.estimation.estimable import Coordinates
from inarx.estimation.search import Expansion, Optimum
from inarx.estimation.space import Space
from inarx.models.arma.filtering import KalmanFilter
from inarx.models.arma.polynomial import Polynomial, RootRegion
from inarx.models.arma.starts import further_starts, hannan_rissanen

# A longer step in the coefficients would leap from one peak's slope to another's.
_LONGEST_STEP = 0.4
# A peak at which every combination of the coefficients has a smaller standard error is taken to be the only one.
_SHARP = 0.1
# A climb that ends with a larger inverse MA root was heading for the unit circle.
_ON_CIRCLE = 1 - 1e-5


class Profile:
    """The likelihood within a space of (β, φ, θ, σ²), with β and σ² at their closed forms given the rest.

    `data` has y and then x, as the filter takes them. The profile works on the least squares residual and an
    orthonormal basis of x, so that neither the level of the series nor the scale of a regressor costs digits.

    Replacing an MA root by its reciprocal changes only σ². So a climb may cross the unit circle, and is reflected back
    at its end. Were it cut short, it would end on the circle, where the slope is zero even at the bottom of a valley.
    """

    def __init__(
        self, kalman: KalmanFilter, data: Array, factors: Sequence[Polynomial], space: Space, least_sigma2: float
    ) -> None:
        self.kalman = kalman
        self.space = space
        regressors = data.shape[1] - 1
        self._places = np.arange(regressors, len(space.names) - 1)
        self._factors = [replace(factor, first=factor.first - regressors) for factor in factors]
        self._pairs = list(zip(self._factors[::2], self._factors[1::2]))
        self.free = ~space.fixed[self._places]
        self.sigma2_range = (space.lower[-1],) * 2 if space.fixed[-1] else (least_sigma2, np.inf)

        self._is_free_beta = ~space.fixed[:regressors]
        self._beta = np.where(self._is_free_beta, 0.0, space.lower[:regressors])
        x = data[:, 1:][:, self._is_free_beta]
        white = kalman.whiten(np.column_stack([x, data[:, 0] - data[:, 1:] @ self._beta]))
        triangle = linalg.qr(white, mode="raw", check_finite=False)[1][: x.shape[1]]
        self._to_beta = np.linalg.inv(triangle[:, :-1])
        least_squares = self._to_beta @ triangle[:, -1]
        self._beta[self._is_free_beta] = least_squares
        self.data = np.column_stack([data[:, 0] - data[:, 1:] @ self._beta, x @ -self._to_beta])

        residual = white[:, -1] - white[:, :-1] @ least_squares
        self._variance = np.mean(residual**2)
        series = np.full(len(kalman.used), np.nan)
        series[kalman.used] = residual
        self._series = series[kalman.used.argmax() :]
        # A regression that leaves nothing but rounding error to explain has no ARMA part.
        bounds = space.part(self._places)
        if self._variance <= least_sigma2:
            bounds = bounds.holding(self.free, np.zeros(len(self.free)))
            self.free = ~bounds.fixed
        self._mirrors = [
            ma for _, ma in self._pairs if not space.fixed[-1] and ma.is_full and self.free[ma.places].all()
        ]
        self._region = RootRegion.around(bounds, *(each for each in self._factors if each not in self._mirrors))

    def _params(self, coefficients: Array, shift: Array, sigma2: float) -> Array:
        """All the parameters, with β moved by `shift` in the orthonormal basis."""
        beta = self._beta.copy()
        beta[self._is_free_beta] += self._to_beta @ shift
        return self.space.clip(np.r_[beta, coefficients, sigma2])

    def coordinates(self) -> Coordinates:
        return Coordinates(
            self._region, partial(ProfilePoint, self), lambda params: params[self._places], self._outward
        )

    def _outward(self, coefficients: Array) -> Array:
        """Reflect the MA roots that have crossed the unit circle, and put those near it on the boundary."""
        for ma in self._mirrors:
            if ma.within(coefficients, _ON_CIRCLE):
                continue
            roots = ma.inverse_roots(coefficients)
            roots = roots / np.maximum(np.abs(roots), 1.0) ** 2
            sizes = np.abs(roots).clip(1e-300)
            moved = ma.with_inverse_roots(coefficients, np.where(sizes > _ON_CIRCLE, roots / sizes * ma.radius, roots))
            coefficients = RootRegion.around(self._region, ma).nearest(moved)
        point = ProfilePoint(self, coefficients)
        return self._params(coefficients, point.shift, point.sigma2)

    def starts(self) -> Iterator[Array]:
        start = np.zeros(len(self.free))
        for pair in self._pairs:
            start = hannan_rissanen(self._series, *pair, start)
        yield self._params(self._region.clip(start), np.zeros(len(self._to_beta)), self._variance)

    def further_starts(self, peak: Optimum[Expansion]) -> Iterator[Array]:
        """Other ARMA coefficients, unless the peak is sharp."""
        if not self.free.any() or self._is_sharp(peak):
            return
        for pair in self._pairs:
            for coefficients in further_starts(self._series, *pair, peak.params[self._places]):
                start = peak.params.copy()
                start[self._places] = coefficients
                yield start

    def _is_sharp(self, peak: Optimum[Expansion]) -> bool:
        """Whether a peak is so well determined, and so far from an MA unit root, that no other need be sought."""
        factors = [ma for _, ma in self._pairs if ma.lags]
        if not peak.converged or not factors:
            return peak.converged
        if not np.linalg.eigvalsh(-peak.expansion.hessian[self.free][:, self.free])[0] > _SHARP**-2:
            return False
        return all(ma.within(peak.params[self._places], 0.99 ** (1 / len(ma.lags))) for ma in factors)


class ProfilePoint:
    """The profile at some coefficients, where β is moved by `shift`. The derivatives are made when first read."""

    def __init__(self, profile: Profile, coefficients: Array) -> None:
        self._profile = profile
        self.coefficients = coefficients
        errors, logs, *_ = profile.kalman.run(profile.data, coefficients)
        products = errors.T @ errors
        self.shift = -np.linalg.solve(products[1:, 1:], products[1:, 0])
        residuals = errors @ np.append(1.0, self.shift)
        variance = residuals @ residuals / len(errors)
        self.sigma2 = float(np.clip(variance, *profile.sigma2_range))
        self._is_sigma2_free = self.sigma2 == variance
        per_term = np.log(2 * np.pi * self.sigma2) + variance / self.sigma2
        self.value = float(np.fmax(-0.5 * (len(errors) * per_term + logs.sum()), -np.inf))

    @cached_property
    def _derivatives(self) -> tuple[Array, Array]:
        """The Hessian is the Schur complement of that in β and σ²."""
        data = self._profile.data.copy()
        data[:, 0] = data @ np.append(1.0, self.shift)
        innovations = self._profile.kalman.run(data, self.coefficients, derivatives=True)
        gradient, hessian = innovations.derivatives(self.sigma2)
        beta = slice(len(self.shift))
        arma = slice(len(self.shift), -1)
        curvature = hessian[arma, arma]
        curvature -= hessian[arma, beta] @ np.linalg.solve(hessian[beta, beta], hessian[beta, arma])
        if self._is_sigma2_free:
            curvature -= np.outer(hessian[-1, arma], hessian[-1, arma] / hessian[-1, -1])
        return gradient, curvature

    @property
    def gradient(self) -> Array:
        return self._derivatives[0]

    @cached_property
    def hessian(self) -> Array:
        """It is made concave, and steep enough that Newton's step is short and uphill."""
        gradient, hessian = self._derivatives
        free = self._profile.free
        values, vectors = np.linalg.eigh(np.nan_to_num(hessian[free][:, free]))
        values = np.maximum(np.abs(values), np.abs(gradient[free] @ vectors) / _LONGEST_STEP).clip(1e-8)
        damped = -np.eye(len(free))
        damped[np.ix_(free, free)] = -(vectors * values) @ vectors.T
        return damped
