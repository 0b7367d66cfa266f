"""The small-matrix steps of a fit, where numpy's cost for each call would outweigh the arithmetic."""

import math

import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import kernel, lean_kernel
from inarx.kernels.signatures import Cube, Matrix, Vector


@lean_kernel
def within_bounds(params: Vector, lower: Vector, upper: Vector, margin: float) -> bool:
    """Whether every parameter is at least `margin` inside its bounds. NaN is not."""
    inside = True
    for i in range(len(params)):
        inside &= params[i] - lower[i] >= margin and upper[i] - params[i] >= margin
    return inside


def plain_step(gradient: Array, hessian: Array) -> Array:
    """The solution of −hessian @ step = gradient by Cholesky's method, or NaN if −hessian is not positive definite."""
    step = np.empty(len(gradient))
    _solve(gradient, hessian, np.empty(hessian.shape), step)
    return step


@lean_kernel
def _solve(gradient: Vector, hessian: Matrix, root: Matrix, step: Vector) -> None:
    size = len(gradient)
    for i in range(size):
        forward = gradient[i]
        for j in range(i + 1):
            rest = -hessian[j, i]
            for k in range(j):
                rest -= root[i, k] * root[j, k]
            if j < i:
                root[i, j] = rest / root[j, j]
                forward -= root[i, j] * step[j]
            else:
                root[i, i] = math.sqrt(rest) if 0.0 < rest < np.inf else np.nan
        step[i] = forward / root[i, i]
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            step[i] -= root[j, i] * step[j]
        step[i] /= root[i, i]


@kernel
def pooled_hessian(sizes: Vector, slopes: Matrix, curves: Cube) -> Array:
    """Σ sizes·(P″/P − (P′/P)(P′/P)′) over the rows, which is the Hessian of Σ sizes·log P."""
    rows, size = slopes.shape
    hessian = np.zeros((size, size))
    for row in range(rows):
        for i in range(size):
            for j in range(size):
                hessian[i, j] += sizes[row] * (curves[row, i, j] - slopes[row, i] * slopes[row, j])
    return hessian
