"""Quantiles of laws on the whole numbers that have a formula for their tails, and so need no table."""

from collections.abc import Callable

import numpy as np

from inarx._typing import Array

# The sum of two counts up to this is exact as a float.
_LARGEST = 2.0**52


def bisect_quantiles(
    has_reached: Callable[[Array, Array], Array], mean: Array | float, variance: Array | float, odds: Array | float
) -> Array:
    """Each law's least count whose cdf reaches a level, as a float. It is NaN for a law whose mean is.

    `odds` is level/(1 − level), and `has_reached(rows, counts)` says for some of the laws whether a count does.
    """
    # By Cantelli's inequality, the quantile lies between mean − deviation/√odds and mean + deviation·√odds.
    deviation, root = np.sqrt(variance), np.sqrt(odds)
    below = np.maximum(np.floor(mean - deviation / root) - 1, -1)
    reached = np.minimum(np.ceil(mean + deviation * root), _LARGEST)
    while len(rows := np.flatnonzero(reached - below > 1)):
        middle = (below[rows] + reached[rows]) // 2
        enough = has_reached(rows, middle)
        reached[rows[enough]], below[rows[~enough]] = middle[enough], middle[~enough]
    return reached
