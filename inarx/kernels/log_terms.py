"""Logarithms of Poisson and gamma terms that keep their digits when the arguments are huge."""

import math
from typing import Annotated, TypeAlias

import numba
import numpy as np
from scipy import special

from inarx._typing import Array
from inarx.kernels.compile import lean_kernel
from inarx.kernels.negbin import log_zero

# Beyond the tables, the first term of Stirling's series errs by less than their rounding does.
_TABULATED = 2048
_LOG_FACTORIALS = special.gammaln(np.arange(_TABULATED) + 1.0)
# log_rising from 0, and its first two derivatives in d.
RISING = np.dtype([("log", float), ("slope", float), ("curve", float)])
Risings: TypeAlias = Annotated[np.ndarray, numba.from_dtype(RISING)[::1]]


@lean_kernel
def log_poisson(count: int, mean: float, log_mean: float) -> float:
    if count < _TABULATED:
        return count * log_mean - mean - _LOG_FACTORIALS[count]
    excess = count - mean
    log_ratio = math.log1p(excess / mean) if abs(excess) < 0.5 * mean else math.log(count) - log_mean
    return (
        excess
        - count * log_ratio
        - 0.5 * math.log(2 * math.pi * count)
        - (1 - 1 / (30.0 * count * count)) / (12 * count)
    )


def tabulate_risings(largest: int, d: float) -> Array:
    """The table for `log_rising`, where first + count is at most `largest`."""
    i = np.arange(min(largest, _TABULATED))
    slopes, table = i / (1 + d * i), np.zeros(len(i) + 1, RISING)
    for name, terms in (("log", np.log1p(d * i)), ("slope", slopes), ("curve", -slopes * slopes)):
        table[name][1:] = terms.cumsum(dtype=np.longdouble)
    return table


@lean_kernel
def log_rising(first: int, count: int, d: float, table: Risings) -> tuple[float, float, float]:
    """Σ log(1 + d·i) over `count` values of i from `first` up, and its first two derivatives in d.

    With ν = 1/d that is log Γ(ν + first + count) − log Γ(ν + first) − count·log ν.
    """
    stop, value, slope, curve = first + count, 0.0, 0.0, 0.0
    if first < len(table):
        below, first = table[first], stop if stop < len(table) else len(table) - 1
        above = table[first]
        value, slope, curve = above.log - below.log, above.slope - below.slope, above.curve - below.curve
    if first < stop:
        # The rest is n·log(1 + d·first) + F(x), where F(x) = Σ_{i<n} log(1 + x·i) comes from Stirling's series.
        n, shrink = stop - first, 1.0 / (1.0 + d * first)
        x, pull = d * shrink, first * shrink
        fall = 1.0 / (1.0 + n * x)
        zero, zero_slope, zero_curve = log_zero(1.0 * n, x)
        f0 = -zero * (1.0 + (n - 0.5) * x) - n + x * (fall - 1.0) / 12
        f1 = (n - 0.5) * n * fall - zero_slope + (fall * fall - 1.0) / 12
        f2 = -(n - 0.5 + fall / (6 * n)) * n * n * fall * fall - zero_curve
        value += n * math.log1p(d * first) + f0
        slope += n * pull + f1 * shrink * shrink
        curve += (f2 * shrink * shrink - 2 * f1 * pull) * shrink * shrink - n * pull * pull
    return value, slope, curve
