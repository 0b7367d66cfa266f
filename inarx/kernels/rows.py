"""Finding the distinct (count, lags) rows of a series."""

import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import kernel


@kernel
def group_rows(y: Array, used: Array, offsets: Array, capacity: int) -> tuple[Array, Array, Array]:
    """Group the used periods t by the whole numbers y[t − offsets].

    Returns each used period's group, each group's first period, and each group's size. If there are
    more than `capacity` groups (a power of two), all three are empty.
    """
    mask = 2 * capacity - 1
    slots = np.zeros(2 * capacity, np.int32)
    group = np.empty(len(y), np.int32)
    first = np.empty(capacity, np.int64)
    size = np.zeros(capacity)
    terms = groups = 0
    for t in range(len(y)):
        if not used[t]:
            continue
        code = 0
        for offset in offsets:
            code = (code + int(y[t - offset])) * 0x2545F4914F6CDD1D
        slot = (code >> 32) & mask
        while slots[slot]:
            other = first[slots[slot] - 1]
            same = True
            for offset in offsets:
                same &= y[t - offset] == y[other - offset]
            if same:
                break
            slot = (slot + 1) & mask
        if not slots[slot]:
            if groups == capacity:
                return group[:0], first[:0], size[:0]
            first[groups] = t
            groups += 1
            slots[slot] = groups
        group[terms] = slots[slot] - 1
        size[slots[slot] - 1] += 1.0
        terms += 1
    return group[:terms], first[:groups], size[:groups]
