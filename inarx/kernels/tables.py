"""Look-ups in ragged tables of probabilities: row i is values[starts[i]:starts[i + 1]]."""

import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import kernel
from inarx.kernels.signatures import IntVector, Vector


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
