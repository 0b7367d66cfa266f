"""A law's derivatives in its mean and shape, and finite differences for a law that has no formulas for them."""

from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from inarx._typing import Array
from inarx.laws.parameter import Parameter

# With five points, this relative step balances the rounding of a second difference against its truncation.
_STEP = 2e-3
# The weights that give a first and a second derivative from the values at 0, 1, ..., 4 steps: a row for each of the
# five points at which the derivative may be wanted.
_FIRST = (
    np.array(
        [[-25, 48, -36, 16, -3], [-3, -10, 18, -6, 1], [1, -8, 0, 8, -1], [-1, 6, -18, 10, 3], [3, -16, 36, -48, 25]]
    )
    / 12
)
_SECOND = (
    np.array(
        [
            [35, -104, 114, -56, 11],
            [11, -20, 6, 4, -1],
            [-1, 16, -30, 16, -1],
            [-1, 4, 6, -20, 11],
            [11, -56, 114, -104, 35],
        ]
    )
    / 12
)


class Derivatives(NamedTuple):
    """Values (n), with their first (n, k) and second (n, k, k) derivatives in k arguments, such as (mean, *shape)."""

    value: Array
    gradient: Array
    hessian: Array


def by_differences(
    function: Callable[[Array, Array], Array],
    mean: Array,
    shape: Array,
    parameters: Sequence[Parameter],
    trials: Array | None = None,
    y: Array | None = None,
) -> Derivatives:
    """The derivatives of function(mean, shape), from points that all lie within the bounds.

    `y` has the counts, if the function is their log-probability.
    """
    mean, shape = np.asarray(mean, float), np.asarray(shape, float)
    axes: list[tuple[Any, int]] = [_axis_of_mean(mean, trials, y), *map(_axis_of_shape, shape, parameters)]

    def moved(moves: dict[int, int]) -> Array:
        """The function's value so many steps along each of some axes."""
        shift = [moves.get(i, 0) * step for i, (step, _) in enumerate(axes)]
        return np.asarray(function(mean + shift[0], shape + shift[1:]), float)

    with np.errstate(all="ignore"):
        value = moved({})
        gradient, hessian = np.empty((len(mean), len(axes))), np.empty((len(mean), len(axes), len(axes)))
        for i, (step, place) in enumerate(axes):
            rises = np.array([moved({i: k - place}) - value if k != place else 0 * value for k in range(5)])
            gradient[:, i] = _FIRST[place] @ rises / step
            hessian[:, i, i] = _SECOND[place] @ rises / step**2
        for (i, (step, place)), (j, (other_step, other_place)) in combinations(enumerate(axes), 2):
            cross = sum(
                weight * other_weight * (moved({i: k, j: other_k}) - value)
                for k, weight in _three_points(place)
                for other_k, other_weight in _three_points(other_place)
            )
            hessian[:, i, j] = hessian[:, j, i] = cross / (step * other_step)
    return Derivatives(value, gradient, hessian)


def _three_points(place: int) -> tuple[tuple[int, float], ...]:
    """The steps and weights of a first derivative: central, or one-sided."""
    return ((-1, -0.5), (1, 0.5)) if place else ((0, -1.5), (1, 2.0), (2, -0.5))


def _axis_of_mean(mean: Array, trials: Array | None, y: Array | None) -> tuple[Array, int]:
    """Each row's step, and the place of the mean among the five points: 2 in the middle, or 0 at one end."""
    to_edge = mean if trials is None else np.minimum(mean, trials - mean)
    if y is not None:
        # The log-probability of a count at the edge is smooth there, and steps that small would give only noise.
        to_edge = np.where((to_edge < 1e-3) & (y == np.round(mean)), 0.0, to_edge)
    if (to_edge > 0).all():
        return _STEP * to_edge, 2
    inward = 1.0 if trials is None else np.where(mean > trials / 2, -1.0, 1.0)
    return inward * np.where(to_edge > 0, _STEP * to_edge / 2, 1e-5), 0


def _axis_of_shape(value: float, parameter: Parameter) -> tuple[float, int]:
    below, above = value - parameter.lower, parameter.upper - value
    # A law often changes fast near a bound, so the step shrinks there, down to a floor.
    reach = max(min(max(abs(value), 0.1 * parameter.unit), below, above), 0.005 * parameter.unit)
    step = _STEP * reach
    if min(below, above) > 2 * step:
        return step, 2
    return (step if below < above else -step), 0
