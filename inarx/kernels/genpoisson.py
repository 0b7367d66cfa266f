"""The generalised Poisson law with mean λ: P(k) = a·b^(k−1)·e^(−b)/k!, where a = λ(1 − η) and b = a + ηk."""

import math

import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import kernel


@kernel
def tilted_moments(mean: float, eta: float, tilt: float) -> tuple[float, float]:
    """The mean and variance of the law tilted by e^(tilt·k), which has a·t and η·t for t = e^(tilt + η(t − 1))."""
    log_t = tilt - eta
    # The equation is concave in log t, so Newton's method climbs to its lower root.
    for _ in range(60):
        w = eta * math.exp(log_t)
        step = (tilt - eta + w - log_t) / (1.0 - w)
        if not step > 1e-12:
            break
        log_t += step
    t = math.exp(log_t)
    spread = 1.0 / max(1.0 - eta * t, 1e-12)
    return mean * (1.0 - eta) * t * spread, mean * (1.0 - eta) * t * spread * spread * spread


@kernel
def fill_terms(out: Array, first: int, last: int, mean: float, eta: float, tilt: float) -> float:
    """Set out[:, k] to the tilted P(k) and its derivatives in λ, λλ, η, λη and ηη. Returns their log scale."""
    kept = 1.0 - eta
    a, largest = mean * kept, -np.inf
    for k in range(first, last + 1):
        b = a + eta * k
        out[0, k] = math.log(a / b) + k * (math.log(b) + tilt) - b - math.lgamma(k + 1.0)
        largest = max(largest, out[0, k])
    for k in range(first, last + 1):
        out[0, k] = term = math.exp(out[0, k] - largest)
        # P(0) = e^(−b) has no factor a, and otherwise `slope` and `curve` are those of b^(k−1)·e^(−b).
        over_mean = over_kept = up = down = 0.0
        if k > 0:
            over_mean, over_kept = 1.0 / mean, 1.0 / kept
            up, down = (k - 1) / (a + eta * k), (k - 2) / (a + eta * k)
        slope, curve, excess = up - 1.0, up * (down - 2.0) + 1.0, k - mean
        in_eta = excess * slope - over_kept
        out[1, k] = term * (over_mean + kept * slope)
        out[2, k] = term * kept * (2.0 * over_mean * slope + kept * curve)
        out[3, k] = term * in_eta
        out[4, k] = term * (over_mean * in_eta - slope * (2.0 if k > 0 else 1.0) + kept * excess * curve)
        out[5, k] = term * excess * (excess * curve - 2.0 * over_kept * slope)
    return largest
