"""Finding the distinct (count, lags) rows of a series."""

import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import kernel
from inarx.kernels.signatures import Int32Vector, IntVector, Mask, Vector


def group_rows(y: Array, used: Array, lags: Array) -> tuple[Array, Array, Array]:
    """Group the used periods t by the whole numbers y[t] and y[t − lags].

    Returns each used period's group, each group's first period, and each group's size.
    """
    # There is space for every period to differ, but only the pages that are written to take memory.
    slots = np.zeros(2 << len(y).bit_length(), np.int32)
    group = np.empty(len(y), np.int32)
    first = np.empty(len(y), np.int64)
    size = np.zeros(len(y))
    terms, groups = _hash_rows(y, used, np.append(0, lags), slots, group, first, size)
    return group[:terms], first[:groups].copy(), size[:groups].copy()


@kernel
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
            first[groups] = t
            groups += 1
            slots[slot] = groups
        group[terms] = slots[slot] - 1
        size[slots[slot] - 1] += 1.0
        terms += 1
    return terms, groups
