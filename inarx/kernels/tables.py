"""Ragged tables of probabilities, where row i is values[starts[i]:starts[i + 1]]: look-ups, and those of mixtures."""

import math

import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import kernel
from inarx.kernels.signatures import IntVector, Matrix, Vector


@kernel
def running_sums(values: Vector, starts: IntVector) -> tuple[Array, Array]:
    """Each row's P(X ≤ k) and P(X > k). Each is summed from its own small end, so both tails keep digits."""
    below = np.empty(len(values))
    above = np.empty(len(values))
    for row in range(len(starts) - 1):
        total = 0.0
        for i in range(starts[row], starts[row + 1]):
            total += values[i]
            below[i] = min(total, 1.0)
        total = 0.0
        for i in range(starts[row + 1] - 1, starts[row] - 1, -1):
            above[i] = min(total, 1.0)
            total += values[i]
    return below, above


@kernel
def add_rows(values: Vector, starts: IntVector, weights: Vector, sums: Vector, places: IntVector) -> None:
    """Add each row that has any weight, times that weight, to the sums from its place on."""
    for row in range(len(places)):
        if weights[row] > 0:
            for i in range(starts[row], starts[row + 1]):
                sums[places[row] + i - starts[row]] += weights[row] * values[i]


@kernel
def first_reaching(rising: Vector, starts: IntVector, levels: Vector) -> Array:
    """For each row and level, the place in the row of the first value at or above the level."""
    places = np.empty((len(starts) - 1, len(levels)), np.int64)
    for row in range(len(starts) - 1):
        for j in range(len(levels)):
            low, high = starts[row], starts[row + 1] - 1
            while low < high:
                middle = (low + high) // 2
                if rising[middle] >= levels[j]:
                    high = middle
                else:
                    low = middle + 1
            places[row, j] = low - starts[row]
    return places


@kernel
def distances(values: Vector, starts: IntVector, places: IntVector) -> tuple[Array, Array]:
    """Each row's Σ P(k)² and Σ (P(X ≤ k) − [k ≥ y])², for the count y at `places`, in the row or beyond it."""
    squares, ranked = np.zeros(len(places)), np.zeros(len(places))
    for row in range(len(places)):
        first, stop = starts[row], starts[row + 1]
        split = min(max(first + places[row], first), stop)
        # Between the row's window and a count outside it, each term is 1.
        distance = float(abs(first + places[row] - split))
        below = above = square = 0.0
        for i in range(first, split):
            below += values[i]
            distance += below * below
            square += values[i] * values[i]
        for i in range(stop - 1, split - 1, -1):
            distance += above * above
            above += values[i]
            square += values[i] * values[i]
        squares[row], ranked[row] = square, distance
    return squares, ranked


@kernel
def _ratio(count: int, mean: float, dispersion: float, trials: float) -> float:
    """P(count + 1)/P(count) under a negative binomial law, or a beta-binomial one where `trials` is finite."""
    if trials == math.inf:
        return mean * (1.0 + dispersion * count) / ((count + 1.0) * (1.0 + dispersion * mean))
    odds = trials * dispersion / (1.0 - dispersion)
    return (trials - count) * (mean + odds * count) / ((count + 1.0) * (trials - mean + odds * (trials - count - 1.0)))


@kernel
def _walk(
    mean: float, dispersion: float, trials: float, least: float, scale: float, values: Array, shift: int
) -> tuple[int, int, float]:
    """The counts with `least` times the probability at the mean or more, and the sum of those ratios.

    Unless `scale` is 0, it times each ratio is added to values[shift + count].
    """
    low = high = int(mean)
    total = 0.0
    term = 1.0
    while term > least:
        total += term
        if scale > 0:
            values[shift + high] += scale * term
        term = term * _ratio(high, mean, dispersion, trials) if high < trials else 0.0
        high += 1
    term = 1.0
    while low > 0 and term > least:
        low -= 1
        term /= _ratio(low, mean, dispersion, trials)
        total += term
        if scale > 0:
            values[shift + low] += scale * term
    return low, high, total


@kernel
def tabulate(
    weights: Vector,
    means: Matrix,
    dispersions: Vector,
    trials: Vector,
    lowest: IntVector,
    stops: IntVector,
    totals: Matrix,
    shifts: IntVector,
    values: Vector,
) -> None:
    """Without `values`, find each row's window and each component's total. With them, add up the probabilities."""
    for row in range(len(means)):
        for j in range(len(weights)):
            scale = weights[j] / totals[row, j] if len(values) else 0.0
            low, stop, totals[row, j] = _walk(
                means[row, j], dispersions[row], trials[row], 1e-17 / weights[j], scale, values, shifts[row]
            )
            lowest[row] = min(lowest[row], low)
            stops[row] = max(stops[row], stop)
