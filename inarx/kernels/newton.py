"""The small-matrix steps of a fit, where numpy's cost for each call would outweigh the arithmetic."""

import math

import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import kernel


@kernel
def within_bounds(params: Array, lower: Array, upper: Array, margin: float) -> bool:
    """Whether every parameter is at least `margin` inside its bounds. NaN is not."""
    inside = True
    for i in range(len(params)):
        inside &= params[i] - lower[i] >= margin and upper[i] - params[i] >= margin
    return inside


@kernel
def plain_step(gradient: Array, hessian: Array) -> Array:
    """The solution of −hessian @ step = gradient by Cholesky's method, or NaN if −hessian is not positive definite."""
    size = len(gradient)
    root, step = np.empty((size, size)), np.empty(size)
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
    return step


@kernel
def pooled_hessian(sizes: Array, slopes: Array, curves: Array) -> Array:
    """Σ sizes·(P″/P − (P′/P)(P′/P)′) over the rows, which is the Hessian of Σ sizes·log P."""
    rows, size = slopes.shape
    hessian = np.zeros((size, size))
    for row in range(rows):
        for i in range(size):
            for j in range(size):
                hessian[i, j] += sizes[row] * (curves[row, i, j] - slopes[row, i] * slopes[row, j])
    return hessian


@kernel
def plain_sandwich(V: Array, W: Array, nobs: int) -> Array:
    """V⁻¹WV⁻ᵀ/n, or an empty matrix if V is nearly singular once its diagonal is scaled to 1."""
    size = len(V)
    scale, both = np.ones(size), np.zeros((size, 2 * size))
    for i in range(size):
        if 1e-200 < abs(V[i, i]) < np.inf:
            scale[i] = 1 / math.sqrt(abs(V[i, i]))
    for i in range(size):
        both[i, size + i] = 1.0
        for j in range(size):
            both[i, j] = V[i, j] * scale[i] * scale[j]
    # Gauss-Jordan elimination with pivoting leaves the inverse in the right half.
    for k in range(size):
        pivot = k
        for i in range(k + 1, size):
            pivot = i if abs(both[i, k]) > abs(both[pivot, k]) else pivot
        head = both[pivot, k]
        for j in range(2 * size):
            both[pivot, j], both[k, j] = both[k, j], both[pivot, j] / head
        for i in range(size):
            share = 0.0 if i == k else both[i, k]
            for j in range(2 * size):
                both[i, j] -= share * both[k, j]
    bread, half, result = np.empty((size, size)), np.zeros((size, size)), np.zeros((size, size))
    for i in range(size):
        for j in range(size):
            if not abs(both[i, size + j]) < 1e12:
                return np.empty((0, 0))
            bread[i, j] = both[i, size + j] * scale[i] * scale[j]
            for k in range(size):
                half[i, k] += bread[i, j] * W[j, k]
    for i in range(size):
        for j in range(i + 1):
            for k in range(size):
                result[i, j] += (half[i, k] * bread[j, k] + half[j, k] * bread[i, k]) / (2 * nobs)
            result[j, i] = result[i, j]
    return result


@kernel
def weighted_moments(lagged: Array, counts: Array, weights: Array) -> tuple[Array, Array]:
    """The means and covariances of the lagged counts and, in the last place, the counts."""
    rows, p = lagged.shape
    means, covariance, centred, total = np.zeros(p + 1), np.zeros((p + 1, p + 1)), np.empty(p + 1), 0.0
    for row in range(rows):
        total += weights[row]
        for i in range(p + 1):
            means[i] += weights[row] * (lagged[row, i] if i < p else counts[row])
    for i in range(p + 1):
        means[i] /= total
    for row in range(rows):
        for i in range(p + 1):
            centred[i] = (lagged[row, i] if i < p else counts[row]) - means[i]
        for i in range(p + 1):
            for j in range(p + 1):
                covariance[i, j] += weights[row] / total * centred[i] * centred[j]
    return means, covariance
