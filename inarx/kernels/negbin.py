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
        curve = (1.0 / ((1.0 + z) * (1.0 + z)) - 2.0 * slope) / z
    else:
        ratio = slope = curve = 0.0
        for n in range(11, -1, -1):
            ratio = 1.0 / (n + 1) - z * ratio
            slope = (n + 1) / (n + 2) - z * slope
            curve = -(n + 1) * (n + 2) / (n + 3) - z * curve
    return -mean * ratio, mean * mean * slope, mean * mean * mean * curve


@kernel
def _rising_antiderivative(dispersion: float, x: float) -> tuple[float, float, float]:
    """Euler and Maclaurin's antidifference of log(1 + d·x), and its first two derivatives in d."""
    zero, zero_slope, zero_curve = log_zero(x, dispersion)
    shrink = 1.0 / (1.0 + dispersion * x)
    w = dispersion * shrink
    v = w * w
    series = w * (1 / 12 - v * (1 / 360 - v * (1 / 1260 - v * (1 / 1680 - v / 1188))))
    slope = 1 / 12 - v * (1 / 120 - v * (1 / 252 - v * (1 / 240 - v / 132)))
    curve = -w * (1 / 60 - v * (1 / 63 - v * (1 / 40 - v * 2 / 33)))
    return (
        (x - 0.5) * math.log1p(dispersion * x) - zero - x + series,
        (x - 0.5) * x * shrink - zero_slope + slope * shrink**2,
        -(x - 0.5) * (x * shrink) ** 2 - zero_curve + (curve * shrink - 2.0 * x * slope) * shrink**3,
    )


@kernel
def rising_sum(dispersion: float, count: float) -> tuple[float, float, float]:
    """One column of `rising_sums`, in a time that does not grow with the count."""
    # The series is good to 1e-16 from where d/(1 + d·i) is 1/16 or less.
    direct = int(min(count, 16.0)) if dispersion > 1 / 16 or count < 8 else 0
    total = slope = curve = 0.0
    for i in range(1, direct):
        share = i / (1.0 + dispersion * i)
        total += math.log1p(dispersion * i)
        slope += share
        curve -= share * share
    if direct == count:
        return total, slope, curve
    high, low = _rising_antiderivative(dispersion, count), _rising_antiderivative(dispersion, float(direct))
    return total + (high[0] - low[0]), slope + (high[1] - low[1]), curve + (high[2] - low[2])
