"""The likelihood as the search climbs it: in the ARMA coefficients alone, with a mirror at the MA boundary."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from inarx._typing import Array
from inarx.dynamics.faint_memory import LONG
from inarx.estimation.newton import Expansion, Optimum
from inarx.estimation.space import Space
from inarx.models.arma.likelihood import Peak, Profile
from inarx.models.arma.polynomial import Polynomial, RootRegion
from inarx.models.arma.product import Product

# A longer step in the coefficients would leap from one peak's slope to another's.
_LONGEST_STEP = 0.4
# A peak at which every combination of the coefficients has a smaller standard error is taken to have no rival.
_SHARP = 0.1


@dataclass(frozen=True)
class Surface:
    """The profile likelihood over a `region`, whose MA edges are `mirrors` where they can be.

    Replacing an MA root by its reciprocal changes only σ². So a climb may cross the unit circle, and is reflected back
    at its end. Were it cut short, it would end on the circle, where the slope is zero even at the bottom of a valley.
    """

    profile: Profile
    region: Space
    mirrors: tuple[Polynomial, ...]

    @classmethod
    def of(cls, profile: Profile, ar: Product, ma: Product, bounds: Space) -> "Surface":
        if profile.is_exact:
            bounds = bounds.holding(~bounds.fixed, np.zeros(len(bounds.names)))
        free = ~bounds.fixed
        mirrors = tuple(
            factor for factor in ma.factors if profile.estimates_sigma2 and factor.is_full and free[factor.places].all()
        )
        walls = [factor for factor in (*ar.factors, *ma.factors) if factor not in mirrors]
        return cls(profile, RootRegion.around(bounds, *walls), mirrors)

    def damped(self, coefficients: Array) -> Peak:
        """The profile, with a Hessian made concave and steep enough that Newton's step is short and uphill."""
        peak = self.profile(coefficients)
        free = ~self.region.fixed
        if not (np.isfinite(peak.value) and np.isfinite(peak.hessian).all()):
            return peak._replace(value=-np.inf)
        if not free.any():
            return peak
        gradient, curvature = peak.gradient[free], -peak.hessian[free][:, free]
        _, step, failed = lapack.dposv(curvature, gradient)
        if not failed and step @ step < _LONGEST_STEP**2:
            return peak
        values, vectors, _ = lapack.dsyev(curvature)
        values = np.maximum(np.maximum(np.abs(values), np.abs(gradient @ vectors) / _LONGEST_STEP), 1e-8)
        hessian = -np.eye(len(free))
        hessian[np.ix_(free, free)] = -(vectors * values) @ vectors.T
        return peak._replace(hessian=hessian)

    def settle_on_circle(self, coefficients: Array) -> tuple[Array, Peak]:
        """Reflect the MA roots that have crossed the unit circle, and put those near it on the boundary."""
        for ma in self.mirrors:
            if not ma.within(coefficients, 1.0):
                roots = ma.inverse_roots(coefficients)
                coefficients = ma.with_inverse_roots(coefficients, roots / np.maximum(np.abs(roots), 1.0) ** 2)
        peak = self.profile(coefficients)
        for ma in self.mirrors:
            if ma.within(coefficients, 1 - 1e-5):
                continue
            found, height = coefficients, peak.value
            roots = ma.inverse_roots(found)
            sizes = np.abs(roots).clip(1e-300)
            for reach in (1 - 1e-5, ma.radius):
                moved = ma.with_inverse_roots(found, np.where(sizes > reach, roots / sizes * ma.radius, roots))
                coefficients = ma.nearest(moved, np.ones(len(moved), bool))
                peak = self.profile(coefficients)
                if peak.value > height - 1e-6:
                    break
        return coefficients, peak


def is_sharp(optimum: Optimum[Expansion], profile: Profile, free: Array, ma: Product) -> bool:
    """Whether a peak is so well determined, and so far from an MA unit root, that no rival need be sought."""
    if not optimum.converged or not ma.lags:
        return optimum.converged
    curvature = -optimum.expansion.hessian[free][:, free]
    if lapack.dpotrf(curvature - np.eye(len(curvature)) / _SHARP**2)[1]:
        return False
    # In a long sample that is far from white noise, an MA unit root is no chance peak with an AR twin.
    residual = profile.residual
    if len(residual) >= LONG and len(ma.lags) == 1 and profile(optimum.params).sigma2 < 0.9 * np.mean(residual**2):
        return True
    return all(factor.within(optimum.params, 0.99 ** (1 / len(factor.lags))) for factor in ma.factors)
