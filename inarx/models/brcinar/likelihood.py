"""One series' exact likelihood, and the search for its maximum."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from inarx._typing import Array
from inarx.estimation.estimate import Estimate
from inarx.estimation.likelihood import Likelihood, maximum_likelihood
from inarx.estimation.space import Space
from inarx.models.brcinar.layout import sum_of_alphas
from inarx.models.brcinar.terms import Terms
from inarx.models.brcinar.transition import FLOOR, Parts, derivatives

# The kernel gives a matrix for each row, so long series go through it in pieces of this many numbers.
_CELLS_AT_ONCE = 1 << 20
# The likelihood has a kink wherever a period's rate crosses sigma2. The search rounds it off ever less.
_ROUNDINGS = (1e-2, 1e-4, 1e-6, 1e-8)
# Far enough from zero for the shape of the coefficient to have some effect.
_SMALL_ALPHA = 1e-3


@dataclass(frozen=True)
class Chart:
    """Coordinates for one series' parameters: the alphas, the rate's coefficients, and p + 1 spreads.

    A spread is var_alpha or sigma2 where `natural`, and otherwise the shape ρ = v/(α(1 − α)) or
    c = σ²/λ − 1. In shapes the valid region is a box, on which the likelihood is smooth.
    """

    terms: Terms
    natural: Array
    rounding: float = 0.0

    def likelihood(self, point: Array) -> Likelihood:
        size = len(point)
        step = max(_CELLS_AT_ONCE // size**2, 1)
        pieces = [self._piece(point, slice(first, first + step)) for first in range(0, len(self.terms.counts), step)]
        terms, scores, hessians = zip(*pieces)
        return Likelihood(np.concatenate(terms), np.concatenate(scores), np.sum(hessians, axis=0), self.terms.groups)

    def _piece(self, point: Array, rows: slice) -> tuple[Array, Array, Array]:
        n = len(self.natural)
        rate, weights = self.terms.rate.rows(rows), self.terms.weights[rows]
        rates = rate.values(point[n - 1 : -n])
        shapes = self._shapes(point[: n - 1], np.maximum(rates, FLOOR), point[-n:])
        parts = Parts(point[: n - 1], shapes[0, 0, :-1].copy(), rates, shapes[0, :, -1].copy())
        logp, slopes, curves = derivatives(*self.terms.whole(rows), parts)
        _from_shapes_to_spreads(slopes, curves, shapes)

        # The chain rule, from each row's rate to its coefficients.
        source = np.concatenate([np.arange(n - 1), np.full(rate.size, n - 1), np.arange(n, 2 * n)])
        factors = np.ones((len(rates), len(point)))
        factors[:, n - 1 : -n] = rate.jacobian(rates)
        scores = slopes[:, source] * factors
        hessian = np.einsum("ti,tij,tj->ij", factors * weights[:, None], curves[:, source[:, None], source], factors)
        hessian[n - 1 : -n, n - 1 : -n] += rate.curvature(rates, weights * slopes[:, n - 1])
        return logp, scores, hessian - (scores.T * weights) @ scores

    def _shapes(self, alpha: Array, rates: Array, spreads: Array) -> Array:
        """Each row's shapes s, and their derivatives in the mean m and the spread w: s, s_m, s_w, s_mm, s_mw, s_ww."""
        shapes = np.zeros((6, len(rates), len(spreads)))
        shapes[0], shapes[2] = spreads, 1.0
        for j in np.flatnonzero(self.natural[:-1]):
            room = max(alpha[j] * (1 - alpha[j]), FLOOR)
            rho, growth = min(spreads[j] / room, 1.0), (1 - 2 * alpha[j]) / room
            shapes[:5, :, j].T[:] = rho, -rho * growth, 1 / room, 2 * rho * (growth**2 + 1 / room), -growth / room
        if self.natural[-1]:
            ratio = spreads[-1] / rates
            excess, slope, curve = _positive_part(ratio - 1, self.rounding)
            by_both = (slope + curve * ratio) / rates**2
            by_rate = ratio * (by_both + slope / rates**2)
            shapes[..., -1] = excess, -slope * ratio / rates, slope / rates, by_rate, -by_both, curve / rates**2
        return shapes

    def to_chart(self, own: Array) -> Array:
        n, (units, offsets) = len(self.natural), self._units(own)
        return np.append(own[:-n], own[-n:] / np.maximum(units, FLOOR) - offsets)

    def to_natural(self, point: Array) -> Array:
        n, (units, offsets) = len(self.natural), self._units(point)
        return np.append(point[:-n], (point[-n:] + offsets) * units)

    def _units(self, point: Array) -> tuple[Array, Array]:
        """Each variance is unit · (spread + offset)."""
        p = len(self.natural) - 1
        units = np.append(point[:p] * (1 - point[:p]), point[p])
        return np.where(self.natural, 1.0, units), ~self.natural & (np.arange(p + 1) == p)

    def region(self, space: Space) -> Space:
        """The valid region in these coordinates. A var_alpha that is held fixed bounds its alpha."""
        p, lower, upper = len(self.natural) - 1, space.lower.copy(), space.upper.copy()
        spreads = slice(-p - 1, -1)
        upper[spreads] = np.minimum(upper[spreads], 1.0)
        half_width = np.sqrt(np.maximum(0.25 - lower[spreads], 0.0))
        free = ~space.fixed[:p]
        lower[:p][free], upper[:p][free] = (0.5 - half_width)[free], (0.5 + half_width)[free]
        return Space(
            space.names, lower, upper, (sum_of_alphas("", np.arange(p), len(lower)),) if p > 1 else (), space.units
        )


def _positive_part(z: Array, rounding: float) -> tuple[Array, Array, Array]:
    """max(z, 0) and two derivatives, with a parabola in place of the kink. At the kink itself the slope is 1."""
    if not rounding:
        return np.maximum(z, 0.0), 1.0 * (z > -1e-12), np.zeros(len(z))
    slope = ((z + rounding) / (2 * rounding)).clip(0, 1)
    return np.where(z > rounding, z, rounding * slope**2), slope, (np.abs(z) < rounding) / (2 * rounding)


def _from_shapes_to_spreads(slopes: Array, curves: Array, shapes: Array) -> None:
    """Carry P′/P and P″/P over from (m, s) to (m, w), in place."""
    _, s_m, s_w, s_mm, s_mw, s_ww = shapes
    n = s_m.shape[1]
    for matrix in (curves, curves.transpose(0, 2, 1)):
        matrix[..., :n] += matrix[..., n:] * s_m[:, None]
        matrix[..., n:] *= s_w[:, None]
    m, w = np.arange(n), np.arange(n, 2 * n)
    for first, second, curvature in ((m, m, s_mm), (m, w, s_mw), (w, m, s_mw), (w, w, s_ww)):
        curves[:, first, second] += slopes[:, n:] * curvature
    slopes[:, :n] += slopes[:, n:] * s_m
    slopes[:, n:] *= s_w


def own_likelihood(terms: Terms, own: Array) -> Likelihood:
    """The likelihood in the series' own parameters."""
    return Chart(terms, np.ones(terms.lagged.shape[1] + 1, bool)).likelihood(own)


def fit_mle(terms: Terms, space: Space, starts: Array, maxiter: int) -> Estimate:
    """The maximum, with a score for each term."""
    p = terms.lagged.shape[1]
    has_kinks = space.fixed[-1] or not terms.rate.is_constant
    chart = Chart(terms, np.append(space.lower[-p - 1 : -1] > 0, has_kinks))
    region, points, iterations = chart.region(space), [chart.to_chart(start) for start in starts], 0
    for rounding in _ROUNDINGS if has_kinks else (0.0,):
        likelihood = replace(chart, rounding=rounding).likelihood
        best = maximum_likelihood(likelihood, points, region, maxiter=maxiter)
        if rivals := list(_ways_off_zero(likelihood, best.params, region, p)):
            iterations += best.iterations
            best = maximum_likelihood(likelihood, [best.params, *rivals], region, maxiter=maxiter)
        points, iterations = [best.params], iterations + best.iterations
    own = chart.to_natural(best.params)
    with np.errstate(all="ignore"):
        there = own_likelihood(terms, own)
    equations = there.equations()._replace(psi=there.by_term(there.scores), groups=None)
    return Estimate(own, equations, space, best.converged, iterations)


def _ways_off_zero(likelihood: Callable[[Array], Likelihood], point: Array, region: Space, p: int) -> Iterator[Array]:
    """Starts that lead uphill from a point at which some alphas are zero.

    At α = 0 the shape ρ has no effect on the likelihood, so the search leaves it wherever it was. But ρ sets the slope
    in α, which may be positive at either end of its range.
    """
    shapes = slice(-p - 1, -1)
    idle = (point[:p] == 0) & ~region.fixed[:p] & ~region.fixed[shapes]
    for rho in (0.0, 1.0) if idle.any() else ():
        start = point.copy()
        start[shapes][idle] = rho
        with np.errstate(all="ignore"):
            rising = idle & (likelihood(start).gradient[:p] > 0)
        if rising.any():
            start[:p][rising] = _SMALL_ALPHA
            yield start


def start_at(terms: Terms, space: Space, alpha: Array, rho: Array) -> Array:
    """A start with these alphas and shapes, whose mean and variance come near the sample's."""
    alpha = np.where(space.fixed[: len(alpha)], space.lower[: len(alpha)], alpha)
    level, room = max(terms.counts.mean(), 1e-3), alpha * (1 - alpha)
    arrivals = terms.counts - terms.lagged @ alpha
    rate = max(arrivals.mean(), 0.02 * level)
    thinning = (terms.lagged * (1 + rho * (terms.lagged - 1))).mean(axis=0) @ room
    sigma2 = max(arrivals.var() - thinning, 0.2 * arrivals.var(), 1.2 * rate)
    return space.clip(np.concatenate([alpha, terms.rate.start(terms.counts, rate / level), rho * room, [sigma2]]))


def starts(terms: Terms, space: Space, least_squares: Array, rivals: bool) -> list[Array]:
    """The least squares point, moved inside the region, and rivals where the likelihood may have other peaks."""
    p = terms.lagged.shape[1]
    alpha = np.maximum(least_squares[:p], 0.02 / max(p, 1))
    alpha *= 0.95 / max(alpha.sum(), 0.95)
    slight = 0.1 / (1 + terms.counts.mean())
    rho = (least_squares[-p - 1 : -1] / (alpha * (1 - alpha))).clip(slight, 0.8)
    points = [start_at(terms, space, alpha, rho)]
    if rivals and p:
        for total, shape in ((0.1, 0.6), (0.9, slight)):
            points.append(start_at(terms, space, np.full(p, total / p), np.full(p, shape)))
    return points
