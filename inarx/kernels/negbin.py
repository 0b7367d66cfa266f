"""The parts of a negative binomial log-probability that lose digits as the dispersion d goes to zero.

With mean m,  log P(k) = Σ_{i<k} log(1 + d·i) − log k! + k log m − (k + 1/d) log(1 + d·m),
which is the Poisson law at d = 0.
"""

import math

import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import kernel


@kernel
def rising_sums(dispersion: float, largest: int) -> Array:
    """Σ_{i<k} log(1 + d·i) and its first two derivatives in d, as three rows, for k = 0..largest."""
    sums = np.zeros((3, largest + 1))
    lost = 0.0
    for i in range(largest):
        # Kahan's compensation: the sum reaches 1e6 and more, and is wanted to 1e-10.
        term = math.log1p(dispersion * i) - lost
        sums[0, i + 1] = sums[0, i] + term
        lost = (sums[0, i + 1] - sums[0, i]) - term
        slope = i / (1.0 + dispersion * i)
        sums[1, i + 1] = sums[1, i] + slope
        sums[2, i + 1] = sums[2, i] - slope * slope
    return sums


@kernel
def log_zero(mean: float, dispersion: float) -> tuple[float, float, float]:
    """log P(0) = −log(1 + d·m)/d and its first two derivatives in d."""
    z = dispersion * mean
    if z > 0.02:
        ratio = math.log1p(z) / z
        slope = (ratio - 1.0 / (1.0 + z)) / z
        curve = (1.0 / (1.0 + z) ** 2 - 2.0 * slope) / z
    else:
        ratio = slope = curve = 0.0
        for n in range(11, -1, -1):
            ratio = 1.0 / (n + 1) - z * ratio
            slope = (n + 1) / (n + 2) - z * slope
            curve = -(n + 1) * (n + 2) / (n + 3) - z * curve
    return -mean * ratio, mean * mean * slope, mean * mean * mean * curve
