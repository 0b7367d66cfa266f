"""Panjer's recursion n·P(n) = Σ_k k·H_k·P(n − k), for a count made of H_k batches of size k on average."""

import math

import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import kernel
from inarx.kernels.signatures import IntVector, Matrix, Vector

_LARGE = 1e100
_SMALL = 1e-100


def panjer(counts: Array, batches: Array, sizes: Array) -> tuple[Array, Array, Array]:
    """Each count's log-probability, and its first two derivatives in `batches`, which is sizes by counts.

    ∂P(n)/∂H_k = P(n − k) − P(n), so the derivatives are ratios of the last few probabilities. Counts that all have
    the same batches are visited in rising order, and each carries on from the one before.
    """
    order = np.arange(len(counts)) if np.ptp(batches, axis=1).any() else np.argsort(counts)
    return _recur(counts, batches, sizes, order, int(counts.max()))


@kernel
def _recur(
    counts: Vector, batches: Matrix, sizes: IntVector, order: IntVector, highest: int
) -> tuple[Array, Array, Array]:
    kinds = len(sizes)
    reach = 2 * sizes[-1]
    log = np.empty(len(counts))
    first = np.empty((kinds, len(counts)))
    second = np.empty((kinds, kinds, len(counts)))
    # P(n) = p[reach + n]·exp(log_scale), for the last `reach` values of n.
    p = np.zeros(reach + highest + 1)
    weights = np.full(kinds, np.nan)
    ratios = np.empty(reach + 1)
    top = reach
    log_scale = 0.0
    for row in order:
        goal = reach + int(counts[row])
        fresh = False
        total = 0.0
        for k in range(kinds):
            fresh |= weights[k] != sizes[k] * batches[k, row]
            weights[k] = sizes[k] * batches[k, row]
            total += batches[k, row]
        if fresh or goal < top:
            top = reach
            log_scale = 0.0
            p[reach] = 1.0
        while top < goal:
            top += 1
            value = 0.0
            for k in range(kinds - 1, -1, -1):
                value += weights[k] * p[top - sizes[k]]
            p[top] = value = value * (1.0 / (top - reach))
            if value > _LARGE or 0.0 < value < _SMALL:
                log_scale += _rescale(p[top - reach : top + 1])

        largest = 0.0
        for back in range(reach + 1):
            ratios[back] = p[top - back] / p[top]
            largest = max(largest, ratios[back])
        if p[top] > 0.0 and largest < _LARGE:
            log[row] = math.log(p[top]) + log_scale - total
        else:
            log[row] = _in_logs(top - reach, weights, sizes, ratios) - total
        for k in range(kinds):
            first[k, row] = ratios[sizes[k]] - 1.0
            for j in range(kinds):
                second[k, j, row] = ratios[sizes[k] + sizes[j]] - ratios[sizes[k]] * ratios[sizes[j]]
    return log, first, second


@kernel
def _rescale(recent: Array) -> float:
    """Bring the largest value to 1 if it has strayed far, and return the log of the factor taken out."""
    largest = 0.0
    for i in range(len(recent)):
        largest = max(largest, recent[i])
    if _SMALL <= largest <= _LARGE:
        return 0.0
    for i in range(len(recent)):
        recent[i] /= largest
    return math.log(largest)


@kernel
def _in_logs(count: int, weights: Array, sizes: Array, ratios: Array) -> float:
    """log P(count)/P(0), where neighbouring probabilities are too far apart to share a scale. Fills `ratios`."""
    logs = np.zeros(count + 1)
    for n in range(1, count + 1):
        total = -np.inf
        for k in range(len(sizes)):
            if sizes[k] <= n and weights[k] > 0.0:
                total = np.logaddexp(total, math.log(weights[k]) + logs[n - sizes[k]])
        logs[n] = total - math.log(n)
    for back in range(len(ratios)):
        ratios[back] = math.exp(logs[count - back] - logs[count]) if back <= count else 0.0
    return logs[count]
