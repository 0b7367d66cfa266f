"""The small-matrix steps of a fit, where numpy's cost for each call would outweigh the arithmetic."""

import math

import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import lean_kernel
from inarx.kernels.signatures import Cube, Matrix, Vector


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


def pooled_sums(sizes: Array, terms: Array, slopes: Array, curves: Array) -> tuple[float, Array, Array]:
    """Σ sizes·log P over the rows, with its gradient and Hessian, from each row's log P, P′/P and P″/P."""
    gradient, hessian = np.zeros(slopes.shape[1]), np.zeros(curves.shape[1:])
    return _add_up(sizes, terms, slopes, curves, gradient, hessian), gradient, hessian


@lean_kernel
def _add_up(sizes: Vector, terms: Vector, slopes: Matrix, curves: Cube, gradient: Vector, hessian: Matrix) -> float:
    value = 0.0
    for row in range(len(sizes)):
        value += sizes[row] * terms[row]
        for i in range(len(gradient)):
            gradient[i] += sizes[row] * slopes[row, i]
            for j in range(len(gradient)):
                hessian[i, j] += sizes[row] * (curves[row, i, j] - slopes[row, i] * slopes[row, j])
    return value


@lean_kernel
def invert_plainly(matrix: Matrix, inverse: Matrix) -> bool:
    """Turn `inverse`, a copy of the matrix, into its inverse by Gauss-Jordan elimination, which needs no scaling.

    It gives up, with False, when a pivot is far from its diagonal entry, as in a matrix that is nearly singular.
    """
    for k in range(len(matrix)):
        pivot = inverse[k, k]
        if not (1e-6 < pivot / matrix[k, k] < 10.0 and abs(pivot) > 1e-200):
            return False
        inverse[k, k] = 1.0
        for j in range(len(matrix)):
            inverse[k, j] /= pivot
        for i in range(len(matrix)):
            if i != k:
                share, inverse[i, k] = inverse[i, k], 0.0
                for j in range(len(matrix)):
                    inverse[i, j] -= share * inverse[k, j]
    return True
