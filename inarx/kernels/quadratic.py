"""The small convex quadratic programme behind a constrained Newton step."""

import math

import numpy as np
from scipy.linalg import lapack

from inarx._typing import Array
from inarx.kernels.compile import kernel


def minimize_quadratic(curvature: Array, gradient: Array, rows: Array, slack: Array) -> Array:
    """The d that minimises d′Cd/2 − g′d subject to rows @ d + slack ≥ 0, for a positive definite C.

    This is Goldfarb and Idnani's dual method: from the free minimum, take in the most violated
    condition, and let go of any whose multiplier reaches zero on the way. It needs no feasible start,
    and its cost hardly grows with the number of conditions. If they contradict one another, the result
    breaks some of them.
    """
    lengths = np.sqrt((rows * rows).sum(axis=1))
    kept = np.isfinite(slack) & (lengths > 0)
    rows, slack = np.ascontiguousarray(rows[kept] / lengths[kept, None]), slack[kept] / lengths[kept]
    # With root @ root.T = C⁻¹, the problem is one of least distance in the coordinates root⁻¹ @ d.
    factor, failed = lapack.dpotrf(curvature)
    root = np.eye(len(gradient)) if failed else np.ascontiguousarray(lapack.dtrtri(factor)[0])
    return _dual_steps(root, root @ (gradient @ root), rows, rows @ root, slack)


@kernel
def _dot(first: Array, second: Array) -> float:
    total = 0.0
    for i in range(len(first)):
        total += first[i] * second[i]
    return total


@kernel
def _orthogonalise(vectors: Array, chosen: Array, basis: Array, triangle: Array) -> None:
    """Gram-Schmidt, done twice for accuracy: vectors[chosen[k]] = Σ_j triangle[k, j]·basis[j], over j ≤ k."""
    for k in range(len(chosen)):
        for i in range(vectors.shape[1]):
            basis[k, i], triangle[k, i] = vectors[chosen[k], i], 0.0
        for _ in range(2):
            for j in range(k):
                share = _dot(basis[k], basis[j])
                triangle[k, j] += share
                for i in range(vectors.shape[1]):
                    basis[k, i] -= share * basis[j, i]
        triangle[k, k] = math.sqrt(_dot(basis[k], basis[k]))
        for i in range(vectors.shape[1]):
            basis[k, i] = basis[k, i] / triangle[k, k] if triangle[k, k] > 0 else 0.0


@kernel
def _dual_steps(root: Array, step: Array, rows: Array, whitened: Array, slack: Array) -> Array:
    """`step` starts at the free minimum. The first `count` entries of `active` bind, and the next is being taken in."""
    size, count, stuck = len(step), np.int64(0), False
    active, multipliers, shift = np.zeros(size + 1, np.int64), np.zeros(size + 1), np.zeros(size + 1)
    basis, triangle = np.zeros((size + 1, size)), np.zeros((size + 1, size + 1))
    for _ in range(20 * size):
        new, worst, largest = -1, 0.0, 0.0
        for i in range(len(rows)):
            excess = _dot(rows[i], step) + slack[i]
            for j in range(count):
                excess = 0.0 if active[j] == i else excess
            if excess < worst:
                new, worst = i, excess
        for i in range(size):
            largest = max(largest, abs(step[i]))
        if stuck or new < 0 or worst >= -1e-15 * (abs(slack[new]) + largest):
            break
        active[count], multipliers[count] = new, 0.0
        while True:
            _orthogonalise(whitened, active[: count + 1], basis, triangle)
            gain = triangle[count, count] ** 2
            independent = count < size and gain > 1e-12 * _dot(whitened[new], whitened[new])
            length, released = -(_dot(rows[new], step) + slack[new]) / gain if independent else np.inf, -1
            for j in range(count - 1, -1, -1):
                shift[j] = triangle[count, j]
                for k in range(j + 1, count):
                    shift[j] -= triangle[k, j] * shift[k]
                shift[j] /= triangle[j, j]
                if shift[j] > 1e-14 and multipliers[j] / shift[j] < length:
                    length, released = multipliers[j] / shift[j], j
            if not math.isfinite(length):
                stuck = True
                break
            for i in range(size if independent else 0):
                step[i] += length * triangle[count, count] * _dot(root[i], basis[count])
            for j in range(count):
                multipliers[j] -= length * shift[j]
            multipliers[count] += length
            if released < 0:
                count += 1
                break
            for j in range(released, count):
                active[j], multipliers[j] = active[j + 1], multipliers[j + 1]
            count -= 1

    # A distant free minimum magnifies the rounding error in the active conditions, which this removes.
    _orthogonalise(rows, active[:count], basis, triangle)
    for j in range(count):
        if triangle[j, j] > 1e-10:
            error = (_dot(rows[active[j]], step) + slack[active[j]]) / triangle[j, j]
            for i in range(size):
                step[i] -= error * basis[j, i]
    return step
