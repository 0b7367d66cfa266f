"""Logarithms of Poisson and gamma terms that keep their digits when the arguments are huge."""

import math

import numpy as np
from scipy import special

from inarx._typing import Array
from inarx.kernels.compile import kernel
from inarx.kernels.negbin import rising_sum, rising_sums
from inarx.kernels.signatures import Matrix

# Beyond the tables, the first term of Stirling's series errs by less than their rounding does.
_TABULATED = 2048
_LOG_FACTORIALS = special.gammaln(np.arange(_TABULATED) + 1.0)


@kernel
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
    return rising_sums(d, min(largest, _TABULATED))


@kernel
def log_rising(first: int, count: int, d: float, table: Matrix) -> tuple[float, float, float]:
    """Σ log(1 + d·i) over `count` values of i from `first` up, and its first two derivatives in d.

    With ν = 1/d that is log Γ(ν + first + count) − log Γ(ν + first) − count·log ν.
    """
    stop = first + count
    if stop < table.shape[1]:
        return table[0, stop] - table[0, first], table[1, stop] - table[1, first], table[2, stop] - table[2, first]
    # It is count·log(1 + d·first) plus the sum from 0 at x = d/(1 + d·first).
    shrink = 1.0 / (1.0 + d * first)
    pull = first * shrink
    value, slope, curve = rising_sum(d * shrink, 1.0 * count)
    return (
        value + count * math.log1p(d * first),
        count * pull + slope * shrink**2,
        (curve * shrink**2 - 2 * slope * pull) * shrink**2 - count * pull**2,
    )
