"""The search for the maximum of the likelihood, which may have several peaks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.linalg import lapack

from inarx._typing import Array
from inarx.dynamics.faint_memory import LONG, faint_peaks, may_be_white
from inarx.estimation.newton import Optimum
from inarx.estimation.search import Search, highest
from inarx.estimation.space import Curved, Space
from inarx.models.arma.likelihood import Peak, Profile
from inarx.models.arma.polynomial import Polynomial, RootRegion
from inarx.models.arma.product import Product
from inarx.models.arma.starts import first_start, rival_starts

# A longer step in the coefficients would leap from one peak's slope to another's.
_LONGEST_STEP = 0.4
# A peak at which every combination of the coefficients has a smaller standard error is taken to have no rival.
_SHARP = 0.1


@dataclass(frozen=True)
class _MirroredRegion(RootRegion):
    """A region whose MA boundary is a mirror.

    Replacing an MA root by its reciprocal changes only σ². So a step may cross the unit circle and be reflected
    back. Were it cut short, it would end on the circle, where the slope is zero even at the bottom of a valley.
    """

    mirrors: tuple[Polynomial, ...] = ()

    def nearest(self, params: Array) -> Array:
        for mirror in self.mirrors:
            if not mirror.within(params, 1.0):
                roots = mirror.inverse_roots(params)
                params = mirror.with_inverse_roots(params, roots / np.maximum(np.abs(roots), 1.0) ** 2)
        return super().nearest(params)


def _mirrored(region: Space, walls: list[Polynomial], mirrors: tuple[Polynomial, ...]) -> RootRegion:
    mirrored = _MirroredRegion(region.names, region.lower, region.upper, mirrors=mirrors).bounding(*walls)
    # The constraint has no gradient, so it holds no step back. It only sends those that cross to `nearest`.
    crossing = Curved(
        "", lambda x: np.ones(1) * all(mirror.within(x, 1.0) for mirror in mirrors), lambda x: np.zeros((1, len(x)))
    )
    return replace(mirrored, constraints=(*mirrored.constraints, crossing))


def highest_peak(
    profile: Profile, ar: Product, ma: Product, series: Array, search: Search, check_rivals: Callable[[int], None]
) -> Optimum[Peak] | None:
    """The best of the climbs from several starts, or the climb from the user's. None if no likelihood is finite.

    `search` is over the ARMA coefficients alone, and `series` is what they have to explain, with NaN in its gaps.
    `check_rivals` is told how many more climbs a flat likelihood needs, and raises if they would take too long.
    """
    region, free = search.space, ~search.space.fixed
    if profile.is_exact or not free.any():
        point = region.nearest(np.zeros(len(region.names))) if region.names else np.empty(0)
        return Optimum(point, profile(point), True, 0)
    mirrors = tuple(
        factor for factor in ma.factors if profile.estimates_sigma2 and factor.is_full and free[factor.places].all()
    )
    if mirrors:
        walls = [factor for factor in (*ar.factors, *ma.factors) if factor not in mirrors]
        search = search.within(_mirrored(region, walls, mirrors))

    def climb(start: Array) -> Optimum[Peak]:
        optimum = search.climb(partial(_damped, profile, free), start)
        for mirror in mirrors:
            optimum = _settle_on_circle(optimum, profile, mirror)
        return optimum

    def climbs() -> Iterator[Optimum[Peak]]:
        is_plain = ar.lags == ma.lags == (1,) and free.all()
        if is_plain and may_be_white(series) and (peaks := faint_peaks(series, series)):
            yield from (climb(np.array([alpha + beta, -beta])) for alpha, beta in peaks)
            return
        start = first_start(series, ar, ma)
        if set(ar.lags) & set(ma.lags) and may_be_white(series):
            # On white noise the AR and MA parts cancel along a ridge, so the rivals can be foreseen.
            check_rivals(len(list(rival_starts(series, ar, ma, start))))
        first = climb(start)
        yield first
        if not _is_sharp(first, free, ma, _is_overwhelming(first, profile) and len(ma.lags) == 1):
            rivals = list(rival_starts(series, ar, ma, first.params))
            check_rivals(len(rivals))
            yield from map(climb, rivals)

    if search.start is not None:
        return climb(search.start)
    # Along a flat ridge a climb may creep a little higher without end, so one that converged gets a wide allowance.
    return highest(climbs(), bonus=1e-3, margin=1e-7)


def _damped(profile: Profile, free: Array, coefficients: Array) -> Peak:
    """The profile, with a Hessian made concave and steep enough that Newton's step is short and uphill."""
    peak = profile(coefficients)
    if not (np.isfinite(peak.value) and np.isfinite(peak.hessian).all()):
        return peak._replace(value=-np.inf)
    gradient, curvature = peak.gradient[free], -peak.hessian[free][:, free]
    _, step, failed = lapack.dposv(curvature, gradient)
    if not failed and step @ step < _LONGEST_STEP**2:
        return peak
    values, vectors, _ = lapack.dsyev(curvature)
    values = np.maximum(np.maximum(np.abs(values), np.abs(gradient @ vectors) / _LONGEST_STEP), 1e-8)
    hessian = -np.eye(len(free))
    hessian[np.ix_(free, free)] = -(vectors * values) @ vectors.T
    return peak._replace(hessian=hessian)


def _settle_on_circle(optimum: Optimum[Peak], profile: Profile, ma: Polynomial) -> Optimum[Peak]:
    """Put on the boundary the MA roots that the climb has brought to the unit circle."""
    if ma.within(optimum.params, 1 - 1e-5):
        return optimum
    roots = ma.inverse_roots(optimum.params)
    sizes = np.abs(roots).clip(1e-300)
    for reach in (1 - 1e-5, ma.radius):
        params = ma.with_inverse_roots(optimum.params, np.where(sizes > reach, roots / sizes * ma.radius, roots))
        params = ma.nearest(params, np.ones(len(params), bool))
        peak = profile(params)
        if peak.value > optimum.expansion.value - 1e-6:
            break
    return optimum._replace(params=params, expansion=peak)


def _is_overwhelming(optimum: Optimum[Peak], profile: Profile) -> bool:
    """Whether a long sample is far from white noise, so that an MA unit root is no chance peak with an AR twin."""
    residual = profile.residual
    return len(residual) >= LONG and optimum.expansion.sigma2 < 0.9 * (residual @ residual) / len(residual)


def _is_sharp(optimum: Optimum[Peak], free: Array, ma: Product, trusts_unit_root: bool) -> bool:
    """Whether a peak is so well determined, and so far from an MA unit root, that no rival need be sought."""
    if not optimum.converged or not ma.lags:
        return optimum.converged
    curvature = -optimum.expansion.hessian[free][:, free]
    steep = not lapack.dpotrf(curvature - np.eye(len(curvature)) / _SHARP**2)[1]
    if not steep or trusts_unit_root:
        return steep
    return all(factor.within(optimum.params, 0.99 ** (1 / len(factor.lags))) for factor in ma.factors)
