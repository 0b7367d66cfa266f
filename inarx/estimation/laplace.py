"""Maximum likelihood where Laplace's method integrates over the states and the regression coefficients.

The parameters are those coefficients, followed by the rest, such as variances. Only the rest are searched for.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg, special

from inarx._typing import Array
from inarx.estimation.estimate import Equations, Estimate
from inarx.estimation.likelihood import IMPOSSIBLE_START
from inarx.estimation.search import Search
from inarx.estimation.space import Space

# The mode is found by iteration, so differences need a long step, and the search cannot end very close to the peak.
_STEP = 0.01
_CONVERGED = 1e-7
# The tolerances of the mode: for differences, and for values that only rank or weigh points.
_FINE = 1e-6
_COARSE = 1e-2
# The average over a parameter takes steps of a standard error, or at most this, until the likelihood has fallen so far.
_LONGEST_STRIDE = 1.5
_DEPTH = 3.5
_MOST_STRIDES = 12


class Mode(NamedTuple):
    """The integrated log-likelihood, and the normal law of the coefficients over which it integrates."""

    value: float
    coefficients: Array
    covariance: Array

    def given(self, rows: Array, targets: Array) -> "Mode":
        """Under the equations rows·coefficients = targets, where the value falls as the normal density does."""
        if not len(rows) or not np.isfinite(self.value):
            return self
        misses = targets - rows @ self.coefficients
        crossed = rows @ self.covariance
        precision = np.linalg.inv(crossed @ rows.T)
        gain = crossed.T @ precision
        value = self.value - misses @ precision @ misses / 2
        return Mode(value, self.coefficients + gain @ misses, self.covariance - gain @ crossed)


class Integrable(Protocol):
    """What `laplace` asks of a family. The `unit` of a variance in `space` is the size at which it starts to matter."""

    @property
    def space(self) -> Space: ...
    @property
    def nobs(self) -> int: ...
    @property
    def regressors(self) -> int: ...
    def check_identified(self) -> None: ...
    def starts(self, space: Space) -> Iterable[Array]: ...
    def integrator(self) -> Callable[[Array, float], Mode]:
        """A function of the rest of the parameters and a tolerance."""


@dataclass
class _Point:
    """The criterion at z, with derivatives by differences that stay inside the bounds."""

    criterion: Callable[[Array], Mode]
    z: Array
    space: Space

    def __post_init__(self) -> None:
        self.mode = self.criterion(self.z)
        self.value = self.mode.value

    @cached_property
    def _derivatives(self) -> tuple[Array, Array]:
        z, space = self.z, self.space
        free = np.flatnonzero(~space.fixed).tolist()
        steps = np.diag(np.where(z + 2 * _STEP > space.upper, -_STEP, _STEP))
        gradient = np.zeros(len(z))
        hessian = np.zeros((len(z), len(z)))
        rises = {}
        for i in free:
            rises[i] = self._rise(steps[i])
            if space.lower[i] <= z[i] - steps[i, i] <= space.upper[i]:
                bend = rises[i] + self._rise(-steps[i])
            else:
                bend = self._rise(2 * steps[i]) - 2 * rises[i]
            gradient[i] = (rises[i] - bend / 2) / steps[i, i]
            hessian[i, i] = bend / _STEP**2
        for i, j in combinations(free, 2):
            crossed = self._rise(steps[i] + steps[j]) - rises[i] - rises[j]
            hessian[i, j] = hessian[j, i] = crossed / (steps[i, i] * steps[j, j])
        return gradient, hessian

    def _rise(self, step: Array) -> float:
        return self.criterion(self.z + step).value - self.value

    @property
    def gradient(self) -> Array:
        return self._derivatives[0]

    @property
    def hessian(self) -> Array:
        return self._derivatives[1]


class _Criterion:
    """The likelihood in the coordinates z: log(1 + variance/unit) for a variance, and other parameters over `unit`."""

    def __init__(self, family: Integrable, space: Space) -> None:
        self.count = count = family.regressors
        self.integrate = family.integrator()
        self.is_variance = family.space.lower[count:] == 0
        self.units = (np.ones(len(space.names)) if space.units is None else space.units)[count:]
        self.space = Space(space.names[count:], self.inward(space.lower), self.inward(space.upper))
        held = np.flatnonzero(space.fixed[:count])
        self.rows = np.eye(count)[held]
        self.targets = space.lower[held]
        if space.ties is not None:
            if space.ties[:, count:-1].any():
                raise ValueError("Constraints can tie only the regression coefficients. Hold the others with fixed=.")
            self.rows = np.vstack([self.rows, space.ties[:, :count]])
            self.targets = np.append(self.targets, space.ties[:, -1])

    def inward(self, params: Array) -> Array:
        scaled = params[self.count :] / self.units
        return np.where(self.is_variance, np.log1p(np.abs(scaled)), scaled)

    def outward(self, z: Array) -> Array:
        return self.units * np.where(self.is_variance, np.expm1(z), z)

    def __call__(self, z: Array, tolerance: float = _FINE) -> Mode:
        return self.integrate(self.outward(z), tolerance).given(self.rows, self.targets)


def laplace(family: Integrable, search: Search) -> Estimate:
    """The peak that Newton's method reaches from the best of the starts, and the coefficients' mode there.

    The inverse of V takes the rest of the parameters as known. The sandwich of V and W allows for their uncertainty.
    """
    family.check_identified()
    space = search.space
    criterion = _Criterion(family, space)
    starts = [criterion.inward(space.clip(start)) for start in family.starts(space)]
    climber = Search(criterion.space, None, search.maxiter, max(search.tolerance, _CONVERGED))
    with np.errstate(all="ignore"):
        if search.start is None:
            start = max(starts, key=lambda z: criterion(z, _COARSE).value)
        else:
            start = criterion.inward(search.start)
        peak = climber.climb(lambda z: _Point(criterion, z, criterion.space), start)
        mode = peak.expansion.mode
        if not np.isfinite(mode.value):
            raise ValueError(IMPOSSIBLE_START)
        params = space.snap(np.append(mode.coefficients, criterion.outward(peak.params)))
        covariance = _second_moments(criterion, peak.expansion)
    count = family.regressors
    rest = covariance[count:, count:]
    known = mode.covariance if not len(criterion.rows) else criterion.integrate(params[count:], _FINE).covariance
    V = linalg.block_diag(_inverse(known), _inverse(rest + np.diag(rest.diagonal() == 0))) / family.nobs
    equations = Equations(np.empty((0, len(params))), V, W=family.nobs * V @ covariance @ V)
    # A variance of zero is an ordinary outcome, with an uncertainty like any other, so no bound counts as active.
    unbounded = Space(space.names, *np.where(space.fixed, params, [[-np.inf], [np.inf]]), ties=space.ties)
    return Estimate(params, equations, unbounded, peak.converged, peak.iterations, mode.value)


def _inverse(covariance: Array) -> Array:
    """Variances can differ by thirty powers of ten, so it is the correlations that are inverted."""
    scale = np.sqrt(np.outer(covariance.diagonal(), covariance.diagonal()))
    return np.linalg.inv(covariance / scale + 1e-12 * np.eye(len(scale))) / scale


def _second_moments(criterion: _Criterion, peak: _Point) -> Array:
    """The mean squared distance of all the parameters from their estimates, with the likelihood as the weight.

    The curvature at the peak would not do: a likelihood that peaks at or near a variance of zero often allows one that
    doubles a coefficient's error. The prior is flat in each standard deviation. The peak's normal law gives a line for
    each parameter, and what the averages along those lines add to the peak's own covariance is added up.
    """
    space, count = criterion.space, criterion.count
    free = np.flatnonzero(~space.fixed)
    centre = np.append(peak.mode.coefficients, criterion.outward(peak.z))
    total = np.zeros((len(centre), len(centre)))
    total[:count, :count] = peak.mode.covariance
    for place, stride in zip(free, _strides(peak, free)):
        is_variance = criterion.is_variance[place]
        below, above = (
            _walk(criterion, peak, place, way, _MOST_STRIDES if is_variance else 1) for way in (-stride, stride)
        )
        nodes = [*reversed(below), (peak.z, peak.mode), *above]
        points = np.array([np.append(mode.coefficients, criterion.outward(z)) for z, mode in nodes]) - centre
        if not is_variance:
            # An average would be ruled by unit roots, at which a constant has an infinite variance.
            total += points.T @ points / max(len(nodes) - 1, 1)
            continue
        deviations = np.sqrt([criterion.outward(z)[place] for z, _ in nodes])
        widths = np.diff(deviations, prepend=deviations[0]) + np.diff(deviations, append=deviations[-1])
        weights = special.softmax(np.log(widths + 1e-300) + [mode.value for _, mode in nodes])
        total += points.T * weights @ points
        total[:count, :count] += sum(w * mode.covariance for w, (_, mode) in zip(weights, nodes)) - peak.mode.covariance
    return total


def _walk(criterion: _Criterion, peak: _Point, place: int, stride: Array, most: int) -> list[tuple[Array, Mode]]:
    """Points a stride apart, until the parameter in this place meets its bound or the likelihood has fallen far."""
    nodes = [(peak.z, peak.mode)]
    while len(nodes) <= most and nodes[-1][1].value > peak.value - _DEPTH:
        z = criterion.space.clip(peak.z + len(nodes) * stride)
        if z[place] == nodes[-1][0][place] or not np.isfinite((mode := criterion(z, _COARSE)).value):
            break
        nodes.append((z, mode))
    return nodes[1:]


def _strides(peak: _Point, free: Array) -> Array:
    """A row for each free parameter: a standard error of it, with the later parameters moving to their best."""
    z = peak.z[free]
    inside = (peak.space.lower[free] < z) & (z < peak.space.upper[free])
    curvature = np.nan_to_num(-peak.hessian[free][:, free], posinf=0, neginf=0)
    curvature *= np.outer(inside, inside) | np.eye(len(free), dtype=bool)
    values, vectors = np.linalg.eigh(curvature + np.diag(np.nan_to_num(peak.gradient[free] ** 2, posinf=0)))
    strides = np.zeros((len(free), len(peak.z)))
    strides[:, free] = np.linalg.cholesky(vectors / (np.abs(values) + _LONGEST_STRIDE**-2) @ vectors.T).T
    return strides
