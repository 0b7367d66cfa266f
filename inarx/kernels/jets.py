"""Jets: a function of three parameters as 13 numbers, its value, its gradient and its Hessian row by row.

Jets add and scale as arrays do.
"""

import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import kernel

JET = 13


@kernel
def variable(value: float, place: int) -> Array:
    """The parameter at the given place, or a constant if the place is −1."""
    jet = np.zeros(JET)
    jet[1 + place] = 1.0
    jet[0] = value
    return jet


@kernel
def combine(a: Array, weight: float, b: Array) -> Array:
    """a + weight·b. As a call, it compiles in a fraction of the time of an array expression."""
    jet = np.zeros(JET)
    for i in range(JET):
        jet[i] = a[i] + weight * b[i]
    return jet


@kernel
def times(a: Array, b: Array) -> Array:
    jet = np.zeros(JET)
    jet[0] = a[0] * b[0]
    for i in range(1, 4):
        jet[i] = a[0] * b[i] + a[i] * b[0]
        for j in range(1, 4):
            jet[3 * i + j] = a[0] * b[3 * i + j] + a[3 * i + j] * b[0] + a[i] * b[j] + a[j] * b[i]
    return jet


@kernel
def over(a: Array, b: Array) -> Array:
    jet = np.zeros(JET)
    jet[0] = a[0] / b[0]
    for i in range(1, 4):
        jet[i] = (a[i] - jet[0] * b[i]) / b[0]
    for i in range(1, 4):
        for j in range(1, 4):
            jet[3 * i + j] = (a[3 * i + j] - jet[0] * b[3 * i + j] - jet[i] * b[j] - jet[j] * b[i]) / b[0]
    return jet
