"""Random draws for use inside kernels."""

import numpy as np

from inarx.kernels.compile import kernel

# Up to this mean, numba draws a binomial count by inversion. Beyond it, the method of some releases can loop forever.
_INVERSION = 30.0


@kernel
def binomial(rng: np.random.Generator, units: int, chance: float) -> int:
    """The number of `units` uniform variables below `chance`. Drawing their median, a Beta variable, halves the job."""
    count = 0
    while units * min(chance, 1 - chance) > _INVERSION:
        rank = (units + 1) // 2
        median = rng.beta(float(rank), float(units + 1 - rank))
        if median <= chance:
            count, units, chance = count + rank, units - rank, (chance - median) / (1 - median)
        else:
            units, chance = rank - 1, chance / median
    return count + rng.binomial(units, chance)
