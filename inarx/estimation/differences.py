"""Derivatives by finite differences that never step outside the valid region."""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from inarx._typing import Array
from inarx.estimation.space import Space

# A step that changes the values by this share leaves ten digits in a first difference and five in a second.
_RELATIVE_CHANGE = 2e-5


def jacobian_by_differences(
    function: Callable[[Array], Array], params: Array, space: Space, scale: Array | None = None
) -> Array:
    """The Jacobian, with the parameters along the last axis, to second order in the step.

    `scale` is the distance over which the function changes much in each parameter.
    """
    steps = 6e-6 * (np.maximum(np.abs(params), 0.1) if scale is None else scale)
    centre = None
    columns = []
    for size, step in zip(steps, np.diag(steps)):
        forward = space.contains(params + 2 * step)
        backward = space.contains(params - 2 * step)
        if forward == backward:
            columns.append((function(params + step) - function(params - step)) / (2 * size))
        else:
            sign = 1 if forward else -1
            centre = function(params) if centre is None else centre
            near = function(params + sign * step)
            far = function(params + 2 * sign * step)
            columns.append(sign * (4 * near - far - 3 * centre) / (2 * size))
    return np.stack(columns, axis=-1)


def two_derivatives_by_differences(
    function: Callable[[Array], Array], params: Array, space: Space, lengths: Array | None = None
) -> tuple[Array, Callable[[Array], Array]]:
    """The Jacobian, and a function that gives the weighted sum of the values' second derivatives.

    Unless the steps' signed `lengths` are given, each is sized to change the values by about the same small share,
    whatever the parameter's unit.
    """
    centre = function(params)
    size = len(params)
    if lengths is None:
        lengths = np.array([_sized_step(function, params, centre, place, space) for place in range(size)])
    steps = np.diag(lengths)
    jacobian = np.empty((*centre.shape, size))
    rises = []
    bends = []
    for place, step in enumerate(steps):
        length = step[place]
        rise = function(params + step) - centre
        if space.contains(params - step):
            bend = rise + function(params - step) - centre
        else:
            bend = function(params + 2 * step) - centre - 2 * rise
        jacobian[..., place] = (rise - bend / 2) / length
        rises.append(rise)
        bends.append(bend)

    def curvature(weights: Array) -> Array:
        total = np.diag([np.vdot(weights, bend) for bend in bends])
        for i, j in combinations(range(size), 2):
            cross = function(params + steps[i] + steps[j]) - centre - rises[i] - rises[j]
            total[i, j] = total[j, i] = np.vdot(weights, cross)
        return total / np.outer(steps.diagonal(), steps.diagonal())

    return jacobian, curvature


def _sized_step(function: Callable[[Array], Array], params: Array, centre: Array, place: int, space: Space) -> float:
    """A step in one parameter, with the sign that leads into the valid region."""
    unit = np.eye(len(params))[place]
    length = _RELATIVE_CHANGE * max(abs(params[place]), 0.1 * (1.0 if space.units is None else space.units[place]))
    longest = (space.upper[place] - space.lower[place]) * 1e-4 or np.inf
    for _ in range(4):
        step = length if space.contains(params + 2 * length * unit) else -length
        change = np.abs(function(params + step * unit) - centre).max() / (np.abs(centre).max() or 1.0)
        if change == 0 or 0.03 < change / _RELATIVE_CHANGE < 10:
            break
        length = min(length * (np.clip(_RELATIVE_CHANGE / change, 1e-3, 100) if np.isfinite(change) else 1e-3), longest)
    return step
