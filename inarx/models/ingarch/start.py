"""Least squares in the marginal start s_0 = ω/(1 − Σα − Σβ), in the place of ω.

Near a unit root the valley of the sum of squares is narrow and bent in ω, and straight in s_0.
"""

from dataclasses import replace

import numpy as np

from inarx._typing import Array
from inarx.estimation.estimable import Substitution
from inarx.estimation.space import Curved, Linear, Space


def start_for_omega(region: Space, is_lag: Array) -> Substitution:
    """ω is the first parameter. It has the sign of s_0, so its bounds stay as they are."""

    def inward(params: Array) -> Array:
        return np.append(params[0] / (1 - is_lag @ params), params[1:])

    def outward(point: Array) -> Array:
        return np.append(point[0] * (1 - is_lag @ point), point[1:])

    def jacobian(point: Array) -> Array:
        matrix = np.eye(len(point))
        matrix[0] = -point[0] * is_lag
        matrix[0, 0] = 1 - is_lag @ point
        return matrix

    def in_start(condition: Linear | Curved) -> Linear | Curved:
        if isinstance(condition, Linear) and not condition.matrix[:, 0].any():
            return condition
        return Curved(
            condition.label,
            lambda point: condition.slack(outward(point)),
            lambda point: condition.jacobian(outward(point)) @ jacobian(point),
        )

    space = replace(region, constraints=tuple(map(in_start, region.constraints)))
    return Substitution(space, inward, outward, jacobian)
