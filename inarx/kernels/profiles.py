"""Seasonal profiles and regression effects for many series of counts, laid out as in `smoothing`."""

import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import kernel
from inarx.kernels.signatures import IntVector, Matrix, Vector


@kernel
def _running(values: Array, y: Array) -> Array:
    """The sums of the values before each period, over those periods that have a count."""
    sums = np.zeros(len(y) + 1)
    for t in range(len(y)):
        sums[t + 1] = sums[t] + (values[t] if not np.isnan(y[t]) else 0.0)
    return sums


@kernel
def baselines(y: Vector, scale: Vector, starts: IntVector, length: int) -> Array:
    """Each count's expectation from the `length` periods around it, which hold one whole cycle. 0 without a count."""
    result = np.zeros(len(y))
    for i in range(len(starts) - 1):
        first, last = starts[i], starts[i + 1]
        while first < last and np.isnan(y[first]):
            first += 1
        while first < last and np.isnan(y[last - 1]):
            last -= 1
        own = y[first:last]
        counts, sizes = _running(own, own), _running(scale[first:last], own)
        for t in range(len(own)):
            if not np.isnan(own[t]):
                low = max(min(t - length // 2, len(own) - length), 0)
                high = min(low + length, len(own))
                result[first + t] = scale[first + t] * (counts[high] - counts[low]) / (sizes[high] - sizes[low])
    return result


@kernel
def sums_by_slot(values: Vector, slots: IntVector, starts: IntVector, count: int, width: int) -> tuple[Array, Array]:
    """Each series' sums within `width` slots of each slot, and for each period that sum in the other cycles alone.

    A profile made of the second sums has not seen the count that it is judged on.
    """
    table, others = np.zeros((len(starts) - 1, count)), np.empty(len(values))
    for i in range(len(starts) - 1):
        first, last, totals = starts[i], starts[i + 1], np.zeros(count)
        for t in range(first, last):
            totals[slots[t]] += values[t]
        for slot in range(count):
            for near in range(slot - width, slot + width + 1):
                table[i, slot] += totals[near % count]
        for t in range(first, last):
            rest = table[i, slots[t]]
            for near in range(max(t - width, first), min(t + width + 1, last)):
                rest -= values[near]
            others[t] = max(rest, 0.0)
    return table, others


@kernel
def regression_terms(
    y: Vector, offset: Vector, x: Matrix, slots: IntVector, starts: IntVector, count: int, coefficients: Matrix
) -> tuple[Array, Array, Array, Array]:
    """Each series' Poisson regression on x, given its total in each slot, at its own row of `coefficients`.

    Returns the log-likelihoods, their gradients, the information matrices and Pearson's dispersion indices.
    """
    n, size = len(starts) - 1, x.shape[1]
    values, gradients, information, indices = np.zeros(n), np.zeros((n, size)), np.zeros((n, size, size)), np.ones(n)
    for i in range(n):
        first, last = starts[i], starts[i + 1]
        linear, top = np.zeros(last - first), np.full(count, -np.inf)
        totals, sizes, centres = np.zeros(count), np.zeros(count), np.zeros((count, size))
        for t in range(first, last):
            if not np.isnan(y[t]):
                linear[t - first] = offset[t]
                for j in range(size):
                    linear[t - first] += x[t, j] * coefficients[i, j]
                top[slots[t]] = max(top[slots[t]], linear[t - first])
        for t in range(first, last):
            if not np.isnan(y[t]):
                linear[t - first] -= top[slots[t]]
                weight = np.exp(linear[t - first])
                totals[slots[t]] += y[t]
                sizes[slots[t]] += weight
                for j in range(size):
                    centres[slots[t], j] += weight * x[t, j]
        squares, expected = 1.0, 1.0
        for t in range(first, last):
            slot = slots[t]
            if not np.isnan(y[t]) and totals[slot] > 0:
                log_share = linear[t - first] - np.log(sizes[slot])
                mean = totals[slot] * np.exp(log_share)
                values[i] += y[t] * log_share
                squares += (y[t] - mean) ** 2
                expected += mean * (1 - mean / totals[slot])
                for j in range(size):
                    centred = x[t, j] - centres[slot, j] / sizes[slot]
                    gradients[i, j] += y[t] * centred
                    for k in range(size):
                        information[i, j, k] += mean * centred * (x[t, k] - centres[slot, k] / sizes[slot])
        indices[i] = max(squares / expected, 1.0)
    return values, gradients, information, indices
