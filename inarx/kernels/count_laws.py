"""The log-probabilities of the common count laws, with their derivatives in (mean, *shape).

Each kernel fills the values (n), the gradients (n, k) and the Hessians (n, k, k).
"""

import math

import numpy as np

from inarx.kernels.compile import inline_kernel, kernel
from inarx.kernels.negbin import log_zero, rising_sum, rising_sums
from inarx.kernels.signatures import Cube, Matrix, Vector

_LOG_FACTORIALS = np.array([math.lgamma(k + 1.0) for k in range(256)])


@inline_kernel
def log_factorial(y: float) -> float:
    if 0 <= y < 256:
        return _LOG_FACTORIALS[int(y)]
    # Stirling's series, whose next term is below 1e-15 here.
    return (y + 0.5) * math.log(y) - y + 0.9189385332046727 + (1 / 12 - 1 / (360 * y * y)) / y


@inline_kernel
def _power_term(y: float, mean: float) -> tuple[float, float, float]:
    """log(mean^y/y!) and its two derivatives. A count of zero has zeros, even at a mean of zero."""
    if y == 0:
        return 0.0, 0.0, 0.0
    inverse = 1.0 / mean
    return y * math.log(mean) - log_factorial(y), y * inverse, -y * inverse * inverse


@kernel
def poisson(counts: Vector, means: Vector, value: Vector, gradient: Matrix, hessian: Cube) -> None:
    """log P = y log m − m − log y!."""
    n = len(counts)
    for t in range(n):
        power, slope, hessian[t, 0, 0] = _power_term(counts[t], means[t])
        value[t], gradient[t, 0] = power - means[t], slope - 1.0


@kernel
def negbin(counts: Vector, means: Vector, d: float, value: Vector, gradient: Matrix, hessian: Cube) -> None:
    """log P = Σ_{i<y} log(1 + d·i) + log(m^y/y!) + (1 + d·y)·log P(0), where P(0) = (1 + d·m)^(−1/d)."""
    # The sum depends on the count alone, so it is looked up for the small counts.
    rises = rising_sums(d, 63)
    for t in range(len(counts)):
        y, m = counts[t], means[t]
        if 0 <= y < rises.shape[1]:
            k = int(y)
            rise, rise_slope, rise_curve = rises[0, k], rises[1, k], rises[2, k]
        else:
            rise, rise_slope, rise_curve = rising_sum(d, y)
        power, slope, curve = _power_term(y, m)
        zero, zero_slope, zero_curve = log_zero(m, d)
        shrink = 1.0 / (1.0 + d * m)
        value[t] = power + (rise + y * d * zero) + zero
        gradient[t, 0] = slope - (1.0 + d * y) * shrink
        gradient[t, 1] = rise_slope - y * m * shrink + zero_slope
        hessian[t, 0, 0] = curve + d * (1.0 + d * y) * shrink**2
        hessian[t, 0, 1] = hessian[t, 1, 0] = (m - y) * shrink**2
        hessian[t, 1, 1] = rise_curve + y * (m * shrink) ** 2 + zero_curve


@kernel
def negbin1(counts: Vector, means: Vector, d: float, value: Vector, gradient: Matrix, hessian: Cube) -> None:
    """`negbin` with the dispersion d/m."""
    n = len(counts)
    zero, zero_slope, zero_curve = log_zero(1.0, d)
    shrink, log_growth = 1.0 / (1.0 + d), math.log1p(d)
    for t in range(n):
        y, m = counts[t], means[t]
        inverse = 1.0 / m if y > 0 else 0.0
        ratio = d * inverse
        power, slope, curve = _power_term(y, m)
        rise, rise_slope, rise_curve = rising_sum(ratio, y)
        # A mean so small that d/m overflows counts as zero.
        value[t] = power + (rise - y * log_growth) + m * zero if rise < np.inf else -np.inf
        gradient[t, 0] = slope - rise_slope * ratio * inverse + zero
        gradient[t, 1] = rise_slope * inverse - y * shrink + m * zero_slope
        hessian[t, 0, 0] = curve + (rise_curve * ratio + 2.0 * rise_slope) * ratio * inverse * inverse
        hessian[t, 0, 1] = hessian[t, 1, 0] = zero_slope - (rise_curve * ratio + rise_slope) * inverse * inverse
        hessian[t, 1, 1] = rise_curve * inverse * inverse + y * shrink**2 + m * zero_curve


@kernel
def genpoisson(counts: Vector, means: Vector, eta: float, value: Vector, gradient: Matrix, hessian: Cube) -> None:
    """log P = log a + (y − 1) log b − b − log y!, where a = m(1 − η) and b = a + ηy."""
    n, kept = len(counts), 1.0 - eta
    for t in range(n):
        y, m = counts[t], means[t]
        b = m * kept + eta * y
        # `slope` and `curve` are the derivatives in b. At y = 0 the two logarithms cancel.
        value[t], slope, curve, over_mean, over_kept = -b, -1.0, 0.0, 0.0, 0.0
        if y > 0:
            value[t] += math.log(m * kept) + (y - 1) * math.log(b) - log_factorial(y) if m > 0 else -np.inf
            slope, curve, over_mean, over_kept = (y - 1) / b - 1.0, (1 - y) / (b * b), 1.0 / m, 1.0 / kept
        gradient[t, 0] = over_mean + kept * slope
        gradient[t, 1] = (y - m) * slope - over_kept
        hessian[t, 0, 0] = kept * kept * curve - over_mean**2
        hessian[t, 0, 1] = hessian[t, 1, 0] = kept * (y - m) * curve - slope
        hessian[t, 1, 1] = (y - m) ** 2 * curve - over_kept**2
