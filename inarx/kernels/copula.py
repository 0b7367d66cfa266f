"""The covariance of two counts under a Gaussian copula.

A count is the number of its thresholds that a standard normal variable exceeds. By Mehler's formula, two
counts whose normals have the correlation r have the covariance Σ_{k≥1} a_k b_k r^k, where a_k and b_k are
their coefficients on the normalised Hermite polynomials.
"""

import math

import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import kernel, vector_kernel
from inarx.kernels.signatures import Vector

_NEGLIGIBLE = 1e-19
# The series is cut where r^k falls below this, or else at so many terms or so much work.
_SERIES_ERROR = 1e-10
_MOST_TERMS = 8192
_MOST_WORK = 1e8


@kernel
def negbin_window(mean: float, excess: float, reach: int) -> tuple[int, Array]:
    """The lowest count that matters and the probabilities from there, for the variance mean·(1 + excess).

    The window ends no more than `reach` above the mode.
    """
    mode = max(int(mean - excess), 0)
    spread = 1 + excess
    low = mode
    first = 1.0
    while low > 0 and first > _NEGLIGIBLE:
        first *= low * spread / (mean + (low - 1) * excess)
        low -= 1
    high = mode
    last = 1.0
    while high < mode + reach and last > _NEGLIGIBLE:
        last *= (mean + high * excess) / ((high + 1) * spread)
        high += 1
    values = np.empty(high - low + 1)
    for k in range(low, high + 1):
        values[k - low] = first
        first *= (mean + k * excess) / ((k + 1) * spread)
    return low, values / values.sum()


@kernel
def extreme_covariance(p: Vector, q: Vector, sign: int) -> float:
    """Fréchet's bound for two pmfs: their covariance when they rise together (1), or one falls (−1)."""
    p_mean = (np.arange(len(p)) * p).sum()
    q_mean = (np.arange(len(q)) * q).sum()
    i = len(p) - 1
    j = len(q) - 1 if sign > 0 else 0
    p_left = p[i]
    q_left = q[j]
    total = 0.0
    while True:
        mass = min(p_left, q_left)
        total += mass * (i - p_mean) * (j - q_mean)
        p_left = p_left - mass
        q_left = q_left - mass
        if p_left <= 0:
            i -= 1
            if i < 0:
                return total
            p_left = p[i]
        else:
            j -= sign
            if not 0 <= j < len(q):
                return total
            q_left = q[j]


@vector_kernel
def _hermite_coefficients(thresholds: Array, terms: int) -> Array:
    """a_k = Σ_t φ(t) He_{k−1}(t)/√k!, for k = 1..terms."""
    now = np.empty(len(thresholds))
    before = np.zeros(len(thresholds))
    coefficients = np.empty(terms)
    for i in range(len(now)):
        now[i] = math.exp(-0.5 * thresholds[i] ** 2) / math.sqrt(2 * math.pi)
    for k in range(terms):
        total = 0.0
        back = math.sqrt(k)
        scale = 1 / math.sqrt(k + 1)
        for i in range(len(now)):
            total += now[i]
            before[i] = (thresholds[i] * now[i] - back * before[i]) * scale
        coefficients[k] = total * scale
        now, before = before, now
    return coefficients


@kernel
def _sum_series(a: Array, b: Array, r: float, limit: float) -> float:
    """Σ a_k b_k r^k. One more term stands for the rest, such that the sum is `limit` at r = ±1."""
    total = 0.0
    at_end = 0.0
    power = 1.0
    sign = 1.0
    for k in range(len(a)):
        power = power * r if abs(power) > 1e-30 else 0.0
        sign = sign if r >= 0 else -sign
        total += a[k] * b[k] * power
        at_end += a[k] * b[k] * sign
    return total + (limit - at_end) * abs(power * r)


@kernel
def _needs_more(r: float, terms: int, thresholds: int) -> bool:
    return terms < _MOST_TERMS and 4 * terms * thresholds <= _MOST_WORK and abs(r) ** terms > _SERIES_ERROR


@kernel
def covariance_at(first: Vector, second: Vector, r: float, limit: float) -> float:
    """The covariance of counts with these thresholds. `limit` is their Fréchet bound on the side of r."""
    terms = 32
    while _needs_more(r, terms, len(first) + len(second)):
        terms *= 4
    return _sum_series(_hermite_coefficients(first, terms), _hermite_coefficients(second, terms), r, limit)


@kernel
def correlation_for(first: Vector, second: Vector, covariance: float, limit: float) -> float:
    """The inverse of `covariance_at`, for a covariance strictly between 0 and `limit`."""
    terms = 32
    sign = 1.0 if covariance > 0 else -1.0
    while True:
        a = _hermite_coefficients(first, terms)
        b = _hermite_coefficients(second, terms)
        low = 0.0
        high = 1.0
        for _ in range(45):
            middle = (low + high) / 2
            short = sign * _sum_series(a, b, sign * middle, limit) < sign * covariance
            low, high = (middle, high) if short else (low, middle)
        if not _needs_more(high, terms, len(first) + len(second)):
            return sign * high
        terms *= 4
