"""Logarithms of Poisson and gamma terms that keep their digits when the arguments are huge."""

import math

import numpy as np
from scipy import special

from inarx.kernels.compile import lean_kernel
from inarx.kernels.negbin import log_zero

_LOG_FACTORIALS = special.gammaln(np.arange(2048) + 1.0)
# From this argument on, five terms of Stirling's series are exact to 1e-16.
_STIRLING_FROM = 16


@lean_kernel
def log_poisson(count: int, mean: float, log_mean: float) -> float:
    if count < len(_LOG_FACTORIALS):
        return count * log_mean - mean - _LOG_FACTORIALS[count]
    excess = count - mean
    log_ratio = math.log1p(excess / mean) if abs(excess) < 0.5 * mean else math.log(count) - log_mean
    return excess - count * log_ratio - 0.5 * math.log(2 * math.pi * count) - _stirling(1.0 / count)[0]


@lean_kernel
def _stirling(x: float) -> tuple[float, float, float]:
    """The error of Stirling's formula for log Γ(1/x), and its first two derivatives in x."""
    s = x * x
    return (
        x * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s / 1188)))),
        1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132))),
        -x * (1 / 60 - s * (1 / 63 - s * (1 / 40 - s * 2 / 33))),
    )


@lean_kernel
def log_rising(first: int, count: int, d: float) -> tuple[float, float, float]:
    """Σ log(1 + d·i) over `count` values of i from `first` up, and its first two derivatives in d.

    With ν = 1/d that is log Γ(ν + first + count) − log Γ(ν + first) − count·log ν.
    """
    stop, factors, slope, curve = first + count, 1.0, 0.0, 0.0
    while first < stop and (count <= _STIRLING_FROM or 1.0 + d * first < d * _STIRLING_FROM):
        factor = 1.0 + d * first
        factors *= factor
        slope += first / factor
        curve -= (first / factor) ** 2
        first += 1
    if first == stop:
        return math.log(factors), slope, curve

    # The rest is n·log(1 + d·first) + F(x), where F(x) = Σ_{i<n} log(1 + x·i) comes from Stirling's series.
    n, shrink = float(stop - first), 1.0 / (1.0 + d * first)
    x, pull = d * shrink, first * shrink
    fall = 1.0 / (1.0 + n * x)
    zero, near, far = log_zero(n, x), _stirling(x), _stirling(x * fall)
    value = (n - 0.5) * math.log1p(n * x) - zero[0] - n + far[0] - near[0]
    f1 = (n - 0.5) * n * fall - zero[1] + far[1] * fall**2 - near[1]
    f2 = -(n - 0.5) * (n * fall) ** 2 - zero[2] + (far[2] * fall - 2 * n * far[1]) * fall**3 - near[2]
    return (
        math.log(factors) + n * math.log1p(d * first) + value,
        slope + n * pull + f1 * shrink**2,
        curve - n * pull**2 + (f2 * shrink**2 - 2 * f1 * pull) * shrink**2,
    )
