"""Look-ups in ragged tables of probabilities: row i is values[starts[i]:starts[i + 1]]."""

import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import kernel


@kernel
def running_sums(values: Array, starts: Array) -> tuple[Array, Array]:
    """Each row's P(X ≤ k) and P(X > k). Each is summed from its own small end, so both tails keep digits."""
    below, above = np.empty(len(values)), np.empty(len(values))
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
def first_reaching(rising: Array, starts: Array, levels: Array) -> Array:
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
