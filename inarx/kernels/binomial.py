"""The binomial and beta-binomial log-probabilities, with their derivatives in (mean, *shape).

Each kernel returns the values (n), the gradients (n, k) and the Hessians (n, k, k).
"""

import math

import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import kernel
from inarx.kernels.log_terms import log_poisson
from inarx.kernels.negbin import rising_sum
from inarx.kernels.signatures import Vector


@kernel
def _log_poisson(count: float, mean: float) -> float:
    if count == 0:
        return -mean
    return log_poisson(int(count), mean, math.log(mean)) if mean > 0 else -np.inf


@kernel
def binomial(counts: Vector, means: Vector, trials: Vector) -> tuple[Array, Array, Array]:
    """Successes and failures are independent Poisson counts, given their sum. That form suits any number of trials."""
    size = len(counts)
    value, gradient, hessian = np.empty(size), np.empty((size, 1)), np.empty((size, 1, 1))
    for t in range(size):
        y, m, n = counts[t], means[t], trials[t]
        value[t] = _log_poisson(y, m) + (_log_poisson(n - y, n - m) - _log_poisson(n, n))
        over_successes = 1.0 / m if y > 0 else 0.0
        over_failures = 1.0 / (n - m) if y < n else 0.0
        gradient[t, 0] = y * over_successes - (n - y) * over_failures
        hessian[t, 0, 0] = -y * over_successes**2 - (n - y) * over_failures**2
    return value, gradient, hessian


@kernel
def betabinomial(counts: Vector, means: Vector, trials: Vector, dispersion: float) -> tuple[Array, Array, Array]:
    """log P = log Binomial + S(c/p, y) + S(c/(1 − p), n − y) − S(c, n).

    Here S(r, k) = Σ_{i<k} log(1 + r·i), and c = d/(1 − d) is the odds of the dispersion d.
    """
    size, odds = len(counts), dispersion / (1.0 - dispersion)
    odds_slope, odds_curve = (1.0 - dispersion) ** -2, 2.0 * (1.0 - dispersion) ** -3
    value, binomial_slope, binomial_curve = binomial(counts, means, trials)
    gradient, hessian = np.empty((size, 2)), np.empty((size, 2, 2))
    for t in range(size):
        y, m, n = counts[t], means[t], trials[t]
        total, in_odds, twice_in_odds = rising_sum(odds, n)
        total, in_odds, twice_in_odds = -total, -in_odds, -twice_in_odds
        in_mean, twice_in_mean, in_both = binomial_slope[t, 0], binomial_curve[t, 0, 0], 0.0
        for count, expected, sign in ((y, m, 1.0), (n - y, n - m, -1.0)):
            if count > 1 and expected > 0:
                over_share = n / expected
                ratio = odds * over_share
                rise, slope, curve = rising_sum(ratio, count)
                total += rise
                in_odds += slope * over_share
                twice_in_odds += curve * over_share**2
                in_mean -= sign * slope * ratio / expected
                twice_in_mean += (curve * ratio + 2.0 * slope) * ratio / expected**2
                in_both -= sign * (curve * ratio + slope) * over_share / expected
        value[t] += total
        gradient[t, 0], gradient[t, 1] = in_mean, in_odds * odds_slope
        hessian[t, 0, 0] = twice_in_mean
        hessian[t, 0, 1] = hessian[t, 1, 0] = in_both * odds_slope
        hessian[t, 1, 1] = twice_in_odds * odds_slope**2 + in_odds * odds_curve
    return value, gradient, hessian
