"""Finding the distinct (count, lags) rows of a series."""

import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import lean_kernel
from inarx.kernels.signatures import Int32Vector, IntVector, Mask, Vector


def group_rows(y: Array, used: Array, offsets: Array, capacity: int) -> tuple[Array, Array, Array]:
    """Group the used periods t by the whole numbers y[t − offsets].

    Returns each used period's group, each group's first period, and each group's size. If there are
    more than `capacity` groups (a power of two), all three are empty.
    """
    group, first, size = np.empty(len(y), np.int32), np.empty(capacity, np.int64), np.zeros(capacity)
    terms, groups = _hash_rows(y, used, offsets, np.zeros(2 * capacity, np.int32), group, first, size)
    return group[:terms], first[:groups], size[:groups]


@lean_kernel
def _hash_rows(
    y: Vector, used: Mask, offsets: IntVector, slots: Int32Vector, group: Int32Vector, first: IntVector, size: Vector
) -> tuple[int, int]:
    """Fill the last three arrays by way of the hash table `slots`. Returns the numbers of terms and of groups."""
    mask = len(slots) - 1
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
            if groups == len(first):
                return 0, 0
            first[groups] = t
            groups += 1
            slots[slot] = groups
        group[terms] = slots[slot] - 1
        size[slots[slot] - 1] += 1.0
        terms += 1
    return terms, groups
