"""Newton's method inside a valid region, from one start or from several."""

import math
from collections.abc import Callable, Iterable, Sequence
from types import SimpleNamespace
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from scipy.linalg import lapack

from inarx._typing import Array
from inarx.estimation.quadratic import minimize_quadratic
from inarx.estimation.space import TOLERANCE, Space

# The gain that a step promises is its squared length in standard errors.
CONVERGED = 1e-13
# Below this gain the criterion's own rounding can hide the improvement, so the gradient alone guides.
_NEARLY_CONVERGED = 1e-6
# A sum of millions of terms has more rounding than that: this share of its value.
_RELATIVE_ROUNDING = 1e-11
# A step with less gain than this, which is two standard errors, is short enough for its aim to be trusted.
_NEAR_A_PEAK = 4.0
# A parameter with less curvature than this has no scale of its own.
_FLAT = 1e-100
# Beyond this many active conditions, the curvature across them is replaced and not merely stiffened.
_FEW_CONDITIONS = 4


class Expansion(Protocol):
    """A criterion's value and derivatives at a point. They are read only where the value is finite."""

    @property
    def value(self) -> float: ...
    @property
    def gradient(self) -> Array: ...
    @property
    def hessian(self) -> Array: ...


Point = TypeVar("Point", bound=Expansion)


class Optimum(NamedTuple, Generic[Point]):
    params: Array
    expansion: Point
    converged: bool
    iterations: int


def maximize(
    expand: Callable[[Array], Point],
    start: Array,
    space: Space,
    *,
    maxiter: int = 200,
    tolerance: float = CONVERGED,
    peaks: Sequence[Optimum[Point]] = (),
) -> Optimum[Point]:
    """Maximise a criterion on the scale of a log-likelihood. It is evaluated at valid points only.

    A climb that is plainly closing in on one of the known `peaks` returns that one.
    """
    with np.errstate(all="ignore"):
        params = space.nearest(start)
        current = expand(params)
        if not math.isfinite(current.value) or space.fixed.all():
            return Optimum(params, current, math.isfinite(current.value), 0)
        last_gain = np.inf
        for iteration in range(maxiter):
            step, end = _newton_step(params, current.gradient, current.hessian, space)
            gain = float(current.gradient.dot(step))
            if not math.isfinite(gain):
                return Optimum(params, current, False, iteration)
            rounding = max(_NEARLY_CONVERGED, _RELATIVE_ROUNDING * abs(current.value))
            nearly = gain < rounding
            if gain < tolerance or (nearly and gain >= last_gain):
                return Optimum(params, current, gain > -rounding, iteration)
            for peak in peaks if gain < _NEAR_A_PEAK else ():
                if current.value < peak.expansion.value and _lands_on(peak.params, params, step):
                    return peak
            noise = rounding if nearly else 0.0
            length = 1.0
            for _ in range(60):
                if end is not None and length == 1.0:
                    trial = end
                else:
                    trial = space.restore(space.snap(params + length * step))
                    if space.is_curved and not space.contains(trial):
                        length *= 0.25
                        continue
                reached = expand(trial)
                if reached.value - current.value >= 1e-4 * length * gain - noise:
                    break
                length *= 0.4 if math.isfinite(reached.value) else 0.25
            else:
                return Optimum(params, current, nearly, iteration)
            params = trial
            current = reached
            last_gain = gain
    return Optimum(params, current, last_gain < _NEARLY_CONVERGED, maxiter)


def _lands_on(peak: Array, params: Array, step: Array) -> bool:
    """Whether in every parameter the step misses the peak by at most a tenth of its own length."""
    return all(abs(miss - move) <= 0.1 * abs(move) for miss, move in zip((peak - params).tolist(), step.tolist()))


def _newton_step(params: Array, gradient: Array, hessian: Array, space: Space) -> tuple[Array, Array | None]:
    """The best valid step for the quadratic model, and its end if that is valid without any mending of rounding."""
    free = ~space.fixed
    curvature = -hessian.compress(free, axis=0).compress(free, axis=1)
    step = np.zeros(len(params))
    _, step[free], indefinite = lapack.dposv(curvature, gradient[free])
    if not indefinite and space.contains(end := params + step, margin=0.0):
        return step, end
    if not np.isfinite(curvature).all():
        return np.full(len(params), np.nan), None
    diagonal = np.abs(curvature.diagonal())
    scale = 1 / np.sqrt(np.where(diagonal > _FLAT, diagonal, 1.0))
    rows, slack = space.inequalities(params)
    rows = rows[:, free] * scale
    slack = np.maximum(slack, 0.0)
    gradient = gradient[free] * scale
    units = scale * scale[:, None]
    model = _make_definite(curvature * units, rows[slack <= TOLERANCE])
    move = minimize_quadratic(model, gradient, rows, slack)
    if space.is_curved and (binding := np.flatnonzero(rows @ move + slack <= TOLERANCE)).size:
        # Along a curved edge, it is the Lagrangian's curvature that makes the convergence quadratic.
        multipliers = np.zeros(len(rows))
        multipliers[binding] = np.linalg.lstsq(rows[binding].T, model @ move - gradient, rcond=None)[0].clip(0.0)
        bending = space.bending(params, multipliers)[free][:, free]
        if bending.any() and np.isfinite(bending).all():
            model = _make_definite((curvature - bending) * units, rows[binding])
            move = minimize_quadratic(model, gradient, rows, slack)
    step[free] = scale * move
    return step, None


def _make_definite(curvature: Array, active: Array) -> Array:
    """A positive definite stand-in that changes as little as it can along the active conditions.

    At an optimum on a boundary the curvature may be negative across the boundary. Stiffening only that
    direction keeps the convergence along the boundary quadratic.
    """
    ridge = 1e-13 * np.eye(len(curvature))
    if not lapack.dpotrf(curvature - ridge)[1]:
        return curvature
    lengths = np.sqrt((active * active).sum(axis=1))
    normals = active[lengths > 0] / lengths[lengths > 0, None]
    if len(normals) > _FEW_CONDITIONS:
        # The stiffness that one of them needs would hold back all the others, and leaving any would take hundreds of
        # steps. So every direction across them gets the curvature 1, which is that of the scaled parameters.
        across = normals.T @ np.linalg.solve(normals @ normals.T + 1e-12 * np.eye(len(normals)), normals)
        along = np.eye(len(curvature)) - across
        curvature = along @ curvature @ along + across
        if not lapack.dpotrf(curvature - 1e-8 * np.eye(len(curvature)))[1]:
            return curvature
    elif len(normals):
        across = normals.T @ normals
        for stiffness in (2.0, 30.0, 1e3):
            if not lapack.dpotrf(curvature + stiffness * across - ridge)[1]:
                return curvature + stiffness * across
    values, vectors = np.linalg.eigh(curvature)
    return (vectors * np.maximum(np.abs(values), 1e-8)) @ vectors.T


class Search(NamedTuple):
    """What a fit asks of an estimator. `space` has the user's fixed parameters held."""

    space: Space
    start: Array | None = None
    maxiter: int = 200
    tolerance: float = CONVERGED

    def within(self, space: Space) -> "Search":
        """The same search in another space."""
        return self._replace(space=space)

    def climb(self, expand: Callable[[Array], Point], start: Array) -> Optimum[Point]:
        """Newton's method from one start."""
        return maximize(expand, start, self.space, maxiter=self.maxiter, tolerance=self.tolerance)

    def highest(
        self, expand: Callable[[Array], Point], starts: Iterable[Array], best: Optimum[Point] | None = None
    ) -> Optimum[Point] | None:
        """The highest of `best` and the climbs from the starts, or None if the criterion is finite at none of them.

        A climb that closes in on an earlier one's peak is spared its last steps.
        """
        peaks = [_bare(best)] if best is not None and best.converged else []
        for start in starts:
            optimum = maximize(expand, start, self.space, maxiter=self.maxiter, tolerance=self.tolerance, peaks=peaks)
            if optimum.converged and not any(optimum is peak for peak in peaks):
                peaks.append(_bare(optimum))
            # A later climb must be higher by more than rounding to displace an earlier one.
            if _height(optimum) > (-math.inf if best is None else _height(best) + 1e-9):
                best = optimum
            # Its arrays must not stay in memory through the next climb.
            del optimum
        return best


def _bare(peak: Optimum[Any]) -> Optimum[Any]:
    """A peak with its value alone, since its derivatives can hold arrays as long as the sample."""
    return peak._replace(expansion=SimpleNamespace(value=peak.expansion.value))


def _height(optimum: Optimum[Point]) -> float:
    """Of two climbs that end at the same height, one that converged is the better."""
    return optimum.expansion.value + 1e-7 * optimum.converged
