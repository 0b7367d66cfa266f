"""Derivatives by finite differences that never step outside the valid region."""

from collections.abc import Callable

import numpy as np

from inarx._typing import Array
from inarx.estimation.space import Space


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
        forward, backward = space.contains(params + 2 * step), space.contains(params - 2 * step)
        if forward == backward:
            columns.append((function(params + step) - function(params - step)) / (2 * size))
        else:
            sign = 1 if forward else -1
            centre = function(params) if centre is None else centre
            near, far = function(params + sign * step), function(params + 2 * sign * step)
            columns.append(sign * (4 * near - far - 3 * centre) / (2 * size))
    return np.stack(columns, axis=-1)
