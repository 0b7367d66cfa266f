"""Maximum likelihood where Laplace's method integrates over the states and the regression coefficients.

The parameters are those coefficients, followed by the rest, such as variances. Only the rest are searched for.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy import linalg, special

from inarx._typing import Array
from inarx.estimation.covariance import pseudo_inverse
from inarx.estimation.differences import two_derivatives_by_differences
from inarx.estimation.estimate import Equations, Estimate
from inarx.estimation.likelihood import IMPOSSIBLE_START
from inarx.estimation.search import Search
from inarx.estimation.space import Space

# The mode is found by iteration, so differences need a long step, and the search cannot end very close to the peak.
_STEP = 0.01
_CONVERGED = 1e-7
# The tolerances of the mode: for the search, whose second differences magnify its error, and to rank or weigh points.
_FINE = 1e-7
_COARSE = 3e-2
# The average over a variance takes strides of so many standard errors, until the likelihood has fallen so far.
_STRIDE = 1.5
_DEPTH = 3.0
_MOST_STRIDES = 12


class Mode(NamedTuple):
    """The integrated log-likelihood, and the normal law of the coefficients over which it integrates.

    `latent` is the mode of what else it integrates over, from which the search for a nearby mode can start.
    `height` is the log of the joint density at the mode.
    """

    value: float
    coefficients: Array
    covariance: Array
    latent: Array
    height: float


# A function of the parameters, a tolerance, and a `latent` to start from if not the last one.
Integrator: TypeAlias = Callable[[Array, float, Array | None], Mode]


class Integrable(Protocol):
    """What `laplace` asks of a family. The `unit` of a variance in `space` is the size at which it starts to matter."""

    @property
    def space(self) -> Space: ...
    @property
    def nobs(self) -> int: ...
    @property
    def regressors(self) -> int: ...
    @property
    def limits(self) -> Array:
        """The largest value of each parameter that the search may reach."""

    def starts(self, space: Space) -> Iterable[Array]: ...
    def integrator(self, origin: Array, directions: Array) -> Integrator:
        """Over the coefficients origin + directions·c, for every c. The mode is that of c."""


def restricted(family: Integrable, rows: Array, targets: Array) -> Integrator:
    """The integrator under the equations rows·coefficients = targets.

    The integral is over all the coefficients in any case, so that it compares with the unrestricted one. It is
    lowered by as much as the equations lower the joint density.
    """
    whole = family.integrator(np.zeros(family.regressors), np.eye(family.regressors))
    if not len(rows):
        return whole
    origin = np.linalg.lstsq(rows, targets, rcond=None)[0]
    directions = linalg.null_space(rows)
    within = family.integrator(origin, directions)

    def integrate(params: Array, tolerance: float, start: Array | None) -> Mode:
        free = whole(params, tolerance, None if start is None else start[0])
        held = within(params, tolerance, None if start is None else start[1])
        value = free.value + (held.height - free.height) if np.isfinite(free.value + held.value) else -np.inf
        coefficients = origin + directions @ held.coefficients
        covariance = directions @ held.covariance @ directions.T
        return Mode(value, coefficients, covariance, np.array([free.latent, held.latent]), held.height)

    return integrate


class _Point:
    """The criterion at z, with derivatives by differences that stay inside the bounds.

    Differences cannot resolve less than their step. So close to where they were last taken, their parabola stands in.
    """

    def __init__(self, criterion: "_Criterion", z: Array) -> None:
        self.criterion = criterion
        self.z = z
        self.mode = criterion(z, _FINE)
        self.value = self.mode.value
        last = criterion.expanded
        if last is not None and np.abs(move := z - last.z).max() < _STEP / 2:
            self._derivatives = last.gradient + last.hessian @ move, last.hessian
            self.value = last.value + (last.gradient + self.gradient) @ move / 2

    @cached_property
    def _derivatives(self) -> tuple[Array, Array]:
        criterion = self.criterion
        criterion.expanded = self
        latent = self.mode.latent
        # A step in one parameter shows how the latent mode moves with it, which gives the later steps a close start.
        slopes = np.zeros((*latent.shape, len(self.z)))

        def value(z: Array) -> Array:
            step = z - self.z
            mode = criterion(z, _FINE, latent + slopes @ step) if step.any() else self.mode
            if np.count_nonzero(step) == 1:
                slopes[..., step != 0] = (mode.latent - latent)[..., None] / step.sum()
            return np.array(mode.value)

        steps = np.where(self.z + 2 * _STEP > criterion.space.upper, -_STEP, _STEP)
        gradient, curvature = two_derivatives_by_differences(value, self.z, criterion.space, steps)
        return gradient, curvature(np.ones(1))

    @property
    def gradient(self) -> Array:
        return self._derivatives[0]

    @property
    def hessian(self) -> Array:
        return self._derivatives[1]


class _Criterion:
    """The likelihood in coordinates z for the `free` parameters after the coefficients.

    They are log(1 + variance/unit) for a variance, and any other parameter over its `unit`.
    """

    def __init__(self, family: Integrable, space: Space) -> None:
        self.count = count = family.regressors
        self.free = free = count + np.flatnonzero(~space.fixed[count:])
        self.is_variance = family.space.lower[free] == 0
        units = np.array([unit for *_, unit in space.bounds])[free]
        self.units = np.where(self.is_variance, np.minimum(units, family.limits[free]), units)
        self.space = Space(("",) * len(free), self.inward(space.lower), self.inward(space.clip(family.limits)))
        self._held = space.lower
        self.expanded: _Point | None = None
        held = np.flatnonzero(space.fixed[:count])
        rows = np.eye(count)[held]
        targets = space.lower[held]
        if space.ties is not None:
            if space.ties[:, count:-1].any():
                raise ValueError("Constraints can tie only the regression coefficients. Hold the others with fixed=.")
            rows = np.vstack([rows, space.ties[:, :count]])
            targets = np.append(targets, space.ties[:, -1])
        self.integrate = restricted(family, rows, targets)

    def inward(self, params: Array) -> Array:
        scaled = params[self.free] / self.units
        return np.where(self.is_variance, np.log1p(np.abs(scaled)), scaled)

    def outward(self, z: Array, coefficients: Array | float = 0.0) -> Array:
        params = self._held.copy()
        params[: self.count] = coefficients
        params[self.free] = self.units * np.where(self.is_variance, np.expm1(z), z)
        return params

    def __call__(self, z: Array, tolerance: float, start: Array | None = None) -> Mode:
        return self.integrate(self.outward(z), tolerance, start)


def laplace(family: Integrable, search: Search) -> Estimate:
    """The peak that Newton's method reaches from the best of the starts, and the coefficients' mode there.

    The sandwich of V and W is an average over the rest of the parameters. V alone has the curvature at the peak, and so
    do forecasts: where a larger variance would unsettle a coefficient, the states would also make up for its error.
    """
    space = search.space
    criterion = _Criterion(family, space)
    starts = [criterion.space.clip(criterion.inward(start)) for start in family.starts(space)]
    climber = Search(criterion.space, None, search.maxiter, max(search.tolerance, _CONVERGED))
    with np.errstate(all="ignore"):
        if search.start is None:
            start = max(starts, key=lambda z: criterion(z, _COARSE).value)
        else:
            start = criterion.inward(search.start)
        peak = climber.climb(lambda z: _Point(criterion, z), start)
        mode = peak.expansion.mode
        if not np.isfinite(mode.value):
            raise ValueError(IMPOSSIBLE_START)
        params = space.snap(criterion.outward(peak.params, mode.coefficients))
        strides = _strides(peak.expansion)
        covariance = _second_moments(criterion, peak.expansion, strides)
    errors = strides * criterion.units * np.exp(criterion.is_variance * peak.params)
    at_peak = np.pad(mode.covariance, (0, len(params) - criterion.count))
    at_peak[np.ix_(criterion.free, criterion.free)] = errors.T @ errors
    V = pseudo_inverse(at_peak) / family.nobs
    equations = Equations(np.empty((0, len(params))), V, W=family.nobs * V @ covariance @ V)
    # A variance of zero is an ordinary outcome, with an uncertainty like any other, so no bound counts as active.
    unbounded = replace(space.unbounded(), ties=space.ties)
    return Estimate(params, equations, unbounded, peak.converged, peak.iterations, mode.value, forecast_cov=at_peak)


def _second_moments(criterion: _Criterion, peak: _Point, strides: Array) -> Array:
    """The mean squared distance of all the parameters from their estimates, with the likelihood as the weight.

    The curvature at the peak would not do: a likelihood that peaks at or near a variance of zero often allows one that
    doubles a coefficient's error. The prior is exp(z/4), which is Jeffreys' for the variance of a random walk seen
    through noise. The peak's normal law gives a line for each parameter, and what the lines' averages add is summed.
    """
    count = criterion.count
    centre = criterion.outward(peak.z, peak.mode.coefficients)
    total = np.zeros((len(centre), len(centre)))
    total[:count, :count] = peak.mode.covariance
    for place, stride in enumerate(strides):
        is_variance = criterion.is_variance[place]
        below, above = (
            _walk(criterion, peak, place, way, _MOST_STRIDES if is_variance else 1)
            for way in (-_STRIDE * stride, _STRIDE * stride)
        )
        nodes = [*reversed(below), (peak.z, peak.mode), *above]
        points = np.array([criterion.outward(z, mode.coefficients) for z, mode in nodes]) - centre
        if not is_variance:
            # An average would be ruled by unit roots, at which a constant has an infinite variance.
            total += points.T @ points / _STRIDE**2 / max(len(nodes) - 1, 1)
            continue
        along = np.array([z[place] for z, _ in nodes])
        widths = np.diff(along, prepend=along[0]) + np.diff(along, append=along[-1])
        weights = special.softmax(np.log(widths + 1e-300) + along / 4 + [mode.value for _, mode in nodes])
        total += points.T * weights @ points
        averaged = np.average([mode.covariance for _, mode in nodes], axis=0, weights=weights) if count else 0.0
        total[:count, :count] += averaged - peak.mode.covariance
    return total


def _walk(criterion: _Criterion, peak: _Point, place: int, stride: Array, most: int) -> list[tuple[Array, Mode]]:
    """Points a stride apart, until the parameter in this place meets its bound or the likelihood has fallen far."""
    nodes = [(peak.z, peak.mode)]
    while len(nodes) <= most and nodes[-1][1].value > peak.value - _DEPTH:
        z = criterion.space.clip(peak.z + len(nodes) * stride)
        before, start = nodes[-1]
        if z[place] == before[place] or not np.isfinite((mode := criterion(z, _COARSE, start.latent)).value):
            break
        nodes.append((z, mode))
    return nodes[1:]


def _strides(peak: _Point) -> Array:
    """A row for each free parameter: its standard error, at most 1, with the later ones moving to their best."""
    space = peak.criterion.space
    inside = (space.lower < peak.z) & (peak.z < space.upper)
    curvature = np.nan_to_num(-peak.hessian, posinf=0, neginf=0)
    curvature *= np.outer(inside, inside) | np.eye(len(inside), dtype=bool)
    values, vectors = np.linalg.eigh(curvature + np.diag(np.nan_to_num(peak.gradient**2, posinf=0)))
    return np.linalg.cholesky(vectors / (np.abs(values) + 1.0) @ vectors.T).T
