"""Arithmetic on jets: a value, its gradient in k parameters, and its Hessian's lower triangle, in one vector.

With k = 0 a jet is just its value, so one routine serves with derivatives and without.
"""

import math

import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import kernel


@kernel
def constant(value: float, k: int) -> Array:
    jet = np.zeros((k + 1) * (k + 2) // 2)
    jet[0] = value
    return jet


@kernel
def variable(value: float, place: int, k: int) -> Array:
    """The parameter at the given place, counted from 0."""
    jet = constant(value, k)
    if k:
        jet[1 + place] = 1.0
    return jet


@kernel
def combine(a: float, x: Array, b: float, y: Array) -> Array:
    """a·x + b·y. As a call, it compiles in a fraction of the time of an array expression."""
    jet = np.empty(len(x))
    for i in range(len(x)):
        jet[i] = a * x[i] + b * y[i]
    return jet


@kernel
def product(x: Array, y: Array, k: int) -> Array:
    jet = combine(y[0], x, x[0], y)
    jet[0] = x[0] * y[0]
    place = k + 1
    for i in range(1, k + 1):
        for j in range(1, i + 1):
            jet[place] += x[i] * y[j] + x[j] * y[i]
            place += 1
    return jet


@kernel
def chain(x: Array, value: float, slope: float, curve: float, k: int) -> Array:
    """f(x), given f, f′ and f″ at the value of x."""
    jet = combine(slope, x, 0.0, x)
    jet[0] = value
    place = k + 1
    for i in range(1, k + 1):
        for j in range(1, i + 1):
            jet[place] += curve * x[i] * x[j]
            place += 1
    return jet


@kernel
def log(x: Array, k: int) -> Array:
    return chain(x, math.log(x[0]), 1.0 / x[0], -1.0 / (x[0] * x[0]), k)


@kernel
def tilt(ratios: Array, row: int, exponent: Array, k: int) -> None:
    """Multiply a row of `ratios`, a jet whose value is 1, by exp(exponent) scaled to a value of 1."""
    place = k + 1
    for i in range(1, k + 1):
        step = exponent[i]
        after = ratios[row, i] + step
        for j in range(1, i + 1):
            ratios[row, place] += exponent[place] + after * exponent[j] + step * ratios[row, j]
            place += 1
    for i in range(1, k + 1):
        ratios[row, i] += exponent[i]
