"""Conditional least squares, in one step or two."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import lapack

from inarx._typing import Array
from inarx.estimation.differences import jacobian_by_differences
from inarx.estimation.estimable import Curve as Curve
from inarx.estimation.estimate import Equations, Estimate
from inarx.estimation.newton import maximize
from inarx.estimation.quadratic import minimize_quadratic
from inarx.estimation.space import Curved, Space

# Gauss and Newton's method needs far fewer steps than this, unless large residuals make it zigzag or creep.
_PATIENCE = 30
# The search stops at this squared distance from the minimum, in standard errors.
_LEAST_GAIN = 1e-18


class _Squares:
    """−Σ(target − curve)²/(2·scale) at a point, with Gauss and Newton's stand-in for its Hessian."""

    def __init__(self, target: Array, curve: Curve, scale: float, params: Array) -> None:
        fitted, jacobian = curve(params)
        self.params, self.resid = params, target - fitted
        self.value = -0.5 * (self.resid @ self.resid) / scale
        self.gradient, self.hessian = self.resid @ jacobian / scale, jacobian.T @ jacobian / -scale

    def has_stalled(self, space: Space) -> bool:
        """Whether the criterion still slopes here, although no edge of the space is in the way."""
        slopes = self.gradient**2 > -_LEAST_GAIN * self.hessian.diagonal()
        return bool(slopes[~space.fixed].any()) and not space.active(self.params)[1]


class _CurvedSquares:
    """The same criterion with its whole Hessian, which is made only at the points that the search accepts."""

    def __init__(self, target: Array, curve: Curve, scale: float, space: Space, params: Array) -> None:
        self._plain, self._curve, self._scale, self._space = _Squares(target, curve, scale, params), curve, scale, space
        self.value, self.gradient = self._plain.value, self._plain.gradient

    @cached_property
    def hessian(self) -> Array:
        """Adds Σ u_t ∂²g_t/∂θ∂θ′, by differences that are short beside each parameter's effect on the curve."""
        plain, free = self._plain, ~self._space.fixed
        reach = np.maximum(-plain.hessian.diagonal(), 1e-300) ** -0.5
        reach = np.minimum(reach, 1e3 * np.maximum(np.abs(plain.params), 1e-3))
        bending = jacobian_by_differences(lambda at: plain.resid @ self._curve(at)[1], plain.params, self._space, reach)
        bending = np.where(np.outer(free, free), bending + bending.T, 0.0) / (2 * self._scale)
        return plain.hessian + bending if np.isfinite(bending).all() else plain.hessian


def least_squares(target: Array, curve: Curve, start: Array, space: Space, *, maxiter: int = 200) -> Estimate:
    """Minimise Σ(target − curve)² by Gauss and Newton's method, and by Newton's own where that is slow."""
    # Dividing by the target's variance puts the criterion on the scale of a log-likelihood.
    scale = float(target.var()) or 1.0
    plain, curved = partial(_Squares, target, curve, scale), partial(_CurvedSquares, target, curve, scale, space)
    params, end, converged, iterations = maximize(
        plain, start, space, maxiter=min(maxiter, _PATIENCE), tolerance=_LEAST_GAIN
    )
    if iterations < maxiter and (iterations == _PATIENCE or end.has_stalled(space)):
        params, _, converged, more = maximize(
            curved, params, space, maxiter=maxiter - iterations, tolerance=_LEAST_GAIN
        )
        iterations += more
    return Estimate(params, mean_equations(target, curve, params), space, converged, iterations)


def least_squares_along(
    target: Array, curve: Curve, point: Array, directions: Array, space: Space, *, maxiter: int = 200
) -> Array:
    """The least squares point among those of the space that a valid point reaches along the columns of `directions`."""

    def inequalities(move: Array) -> tuple[Array, Array]:
        rows, slack = space.inequalities(point + directions @ move)
        return rows[np.isfinite(slack)] @ directions, slack[np.isfinite(slack)]

    def moved(move: Array) -> tuple[Array, Array]:
        fitted, jacobian = curve(point + directions @ move)
        return fitted, jacobian @ directions

    size = directions.shape[1]
    inside = Curved("", lambda move: inequalities(move)[1], lambda move: inequalities(move)[0])
    moves = Space(("",) * size, np.full(size, -np.inf), np.full(size, np.inf), (inside,))
    return point + directions @ least_squares(target, moved, np.zeros(size), moves, maxiter=maxiter).params


def linear_least_squares(gram: Array, moments: Array, lower: Array, upper: Array) -> Array | None:
    """The θ within the bounds that minimises |y − Xθ|², from X′X and X′y, or None if X′X is singular."""
    factor, solution, failed = lapack.dposv(gram, moments)
    # A squared pivot is what is left of a column's sum of squares beside the columns before it.
    if failed or (factor.diagonal() ** 2 / gram.diagonal()).min() < 1e-13:
        return None
    bounded = np.minimum(np.maximum(solution, lower), upper)
    if (bounded == solution).all():
        return solution
    # Most often the bounds that this solution breaks are the ones that bind.
    free = bounded == solution
    point = bounded.copy()
    if free.any():
        point[free] += lapack.dposv(gram[free][:, free], (moments - gram @ bounded)[free])[1]
    presses_outward = (moments - gram @ point) * (solution - bounded) >= 0
    if (presses_outward & (lower <= point) & (point <= upper)).all():
        return point
    scale, size = gram.diagonal() ** -0.5, len(gram)
    rows, slack = np.concatenate([np.eye(size), -np.eye(size)]), np.concatenate([bounded - lower, upper - bounded])
    step = minimize_quadratic(
        gram * scale * scale[:, None], (moments - gram @ bounded) * scale, rows, slack / np.tile(scale, 2)
    )
    solution, rounding = bounded + step * scale, 1e-12 * np.abs(step).max() * scale
    return np.where(solution - lower <= rounding, lower, np.where(upper - solution <= rounding, upper, solution))


def mean_equations(target: Array, curve: Curve, params: Array) -> Equations:
    """ψ_t = u_t ∂g_t/∂θ and V = mean(∂g ∂g′)."""
    fitted, jacobian = curve(params)
    return Equations((target - fitted)[:, None] * jacobian, jacobian.T @ jacobian / len(target))


def variance_step(
    first: Estimate,
    target: Array,
    mean: Curve,
    variance: Curve,
    chosen: Array,
    space: Space,
    *,
    maxiter: int = 200,
) -> Estimate:
    """Fit the squared residuals to the conditional variance in the chosen parameters (a mask).

    The two steps' equations are stacked. Step two depends on step one through both the residuals and
    the variance, which makes V block triangular.
    """
    fitted, mean_slopes = mean(first.params)
    resid = target - fitted
    second = least_squares(resid**2, variance, first.params, space.holding(~chosen, first.params), maxiter=maxiter)
    slopes = variance(second.params)[1]
    V = np.where(
        chosen[:, None],
        slopes.T @ (slopes + 2 * resid[:, None] * mean_slopes) / len(resid),
        first.equations.V,
    )
    psi = np.where(chosen, second.equations.psi, first.equations.psi)
    return replace(
        first,
        params=second.params,
        equations=first.equations._replace(psi=psi, V=V),
        space=space,
        converged=first.converged and second.converged,
        iterations=first.iterations + second.iterations,
    )


def complex_step(function: Callable[[Array], Array], params: Array) -> tuple[Array, Array]:
    """An analytic function's value and Jacobian, to full precision: f′(x) = Im f(x + ih)/h."""
    tiny = 1e-100
    columns = [function(params + 1j * tiny * unit).imag / tiny for unit in np.eye(len(params))]
    return function(params), np.stack(columns, axis=-1)
