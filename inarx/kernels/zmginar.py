"""ZMGINAR's transition probabilities, with their derivatives in (α, π, μ), and its sampler.

With a = α(1+μ), b = πμ, c = α(1+b), g = c/(1+c) and m = μ/(1+μ), the innovation's generating function is

    W₀ + W₁·s/(1 − gs) + W₂·s²/((1 − gs)(1 − ms)).

No W is negative in the admissible region, so nothing cancels, as it does in partial fractions. Each of
the three parts is log-concave, and so is the thinned count. Their convolutions are summed outward from
the largest term, which takes about √count terms.
"""

import math
from functools import cache
from itertools import combinations_with_replacement

import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import kernel, lean_kernel
from inarx.kernels.signatures import IntMatrix, IntVector, Matrix, Vector
from inarx.kernels.tape import Tape

# A jet has the value, the three first derivatives in (α, π, μ), and the nine second ones.
JET = 13
# Derivatives are posterior moments over powers of α, so α = 0 is evaluated here, which changes no digit.
_LEAST_ALPHA = 1e-40
_NEGLIGIBLE = 1e-17
_ROWS_AT_ONCE = 1 << 14


def transitions(counts: Array, previous: Array, alpha: float, pi: float, mu: float) -> tuple[Array, Array]:
    """P(count | previous) for each row, as a log scale and a jet: the probability is exp(scale)·jet[0].

    The two are kept apart because a probability can be zero on the region's edge while its slope is not.
    """
    alpha = max(alpha, _LEAST_ALPHA)
    tape, places = _taylor_terms()
    basis = tape.jets((alpha, pi, mu)).take(places, axis=0)
    c = alpha * (1 + pi * mu)
    g, m = c / (1 + c), mu / (1 + mu)
    # The sums of the powers of g/m settle within this many terms.
    settled = 3 + int(50 * m / max(m - g, 1e-16))
    sums = np.zeros((2 + (settled if settled < 500 else min(settled, counts.max(initial=0))), 3))
    _sum_powers(g / m, sums)
    scales, jets = np.empty(len(counts)), np.empty((len(counts), JET))
    for first in range(0, len(counts), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        own = scales[rows]
        slopes = np.zeros((len(own), len(basis)))
        _convolve(counts[rows], previous[rows], alpha, g, m, sums, own, slopes)
        slopes.dot(basis, out=jets[rows])
    return scales, jets


@cache
def _taylor_terms() -> tuple[Tape, Array]:
    """For each part, the quantities that multiply the ten derivatives from `_convolve`, as places on a tape.

    They are the part's weight W times the terms of a Taylor series in the changes δ of its three arguments:
    1, δ₁, δ₂, δ₃, δ₁²/2, δ₁δ₂, …, δ₃²/2.
    """
    tape = Tape(3)
    one, (alpha, pi, mu) = tape.one, tape.variables
    one_mu, one_b = one + mu, one + pi * mu
    a, c = alpha * one_mu, alpha * one_b
    one_a, one_c = one + a, one + c
    below = one_mu * one_c
    shared = mu * (one - pi) / (one_mu * below)
    # The slacks of the region's two edges are factors of W₁ and W₂.
    to_line = mu - a
    to_curve = one_a - c * to_line
    q, g, m = alpha / (one + alpha), c / one_c, mu / one_mu
    parts = (
        (one_a * one_b / below, [q]),
        (shared * to_curve.at_least_zero() / one_c, [q, g]),
        (shared * to_line.at_least_zero() / one_mu, [q, m, g / m]),
    )
    zero, half, terms = one.change(), one / (one + one), []
    for weight, arguments in parts:
        changes = [argument.change() for argument in arguments]
        linear = [weight * change for change in changes]
        terms += [weight, *linear, *[zero] * (3 - len(linear))]
        for i, j in combinations_with_replacement(range(3), 2):
            square = linear[i] * changes[j] if j < len(changes) else zero
            terms.append(square * half if i == j < len(changes) else square)
    return tape, np.array([term.place for term in terms])


@lean_kernel
def _sum_powers(ratio: float, sums: Matrix) -> None:
    """H(k) = Σ_{i≤k} ratio^i and its two derivatives, a row for each k."""
    value, slope, curve = 1.0, 0.0, 0.0
    for k in range(len(sums)):
        sums[k, 0], sums[k, 1], sums[k, 2] = value, slope, curve
        value, slope, curve = 1.0 + ratio * value, value + ratio * slope, 2.0 * slope + ratio * curve


@lean_kernel
def _convolve(
    counts: IntVector,
    previous: IntVector,
    alpha: float,
    g: float,
    m: float,
    sums: Matrix,
    scales: Vector,
    slopes: Matrix,
) -> None:
    """For each row and part, S = Σ_l C(l+x−1, l)·(1 − q)^x·q^l·base^(n−l)·H(n−l), with q = α/(1+α).

    The three parts leave n = count, count − 1 and count − 2 units to share out. The first has l = n alone, the second
    has the base g and H = 1, and the third has the base m and the H of `sums`. A row of `slopes` gets each part's S
    with its derivatives in (q, base, H's ratio), in the order of `_taylor_terms`, over the exponential of its scale.
    """
    q, last = alpha / (1.0 + alpha), len(sums) - 1
    by_q, log_q, log_none = 1.0 / q, math.log(q), -math.log1p(alpha)
    for row in range(len(counts)):
        x, top = previous[row], -np.inf
        for part in range(3):
            n, base = counts[row] - part, m if part == 2 else g
            least, most = 0 if part else n, n if x else 0
            if n < 0 or most < least:
                continue
            z = q / base
            mode = (x - 1) * z / (1.0 - z)
            peak = np.int64(mode) if part and x and z < 1.0 and mode < most else most
            s = s_q = s_b = s_r = s_qq = s_qb = s_qr = s_bb = s_br = s_rr = 0.0
            # Upward from the peak, and then downward from the term below it.
            thinned, term, direction, cutoff = peak, 1.0, 1, 0.0
            while thinned >= least:
                rest = n - thinned
                place = 0 if part < 2 else rest if rest < last else last
                value, slope = term * sums[place, 0], term * sums[place, 1]
                s, s_q, s_b = s + value, s_q + value * thinned, s_b + value * rest
                s_r, s_qr, s_br = s_r + slope, s_qr + slope * thinned, s_br + slope * rest
                s_qq += value * thinned * (thinned - 1)
                s_qb += value * thinned * rest
                s_bb += value * rest * (rest - 1)
                s_rr += term * sums[place, 2]
                # A second derivative may have its first term two steps from the peak, so that one sets the cutoff.
                if thinned - peak == 2 * direction:
                    cutoff = _NEGLIGIBLE * value
                if value <= cutoff and direction < 0:
                    break
                if direction > 0 and (value <= cutoff or thinned == most):
                    thinned, term, direction, cutoff = peak, 1.0, -1, 0.0
                term *= z * (thinned + x) / (thinned + 1) if direction > 0 else thinned / (z * (thinned + x - 1))
                thinned += direction

            log = peak * log_q + (n - peak) * math.log(base)
            if peak:
                log += math.lgamma(peak + x) - math.lgamma(x) - math.lgamma(peak + 1)
            at, share = 10 * part, math.exp(-math.fabs(log - top))
            if log > top:
                for i in range(at):
                    slopes[row, i] *= share
                top, share = log, 1.0
            # The factor (1 − q)^x has the slope e in q, relative to its value.
            e, by_b = -x * (1.0 + alpha), share / base
            s_q, s_qq, s_qb, s_qr = s_q * by_q, s_qq * by_q * by_q, s_qb * by_q, s_qr * by_q
            slopes[row, at], slopes[row, at + 1] = share * s, share * (s_q + e * s)
            slopes[row, at + 2], slopes[row, at + 3] = by_b * s_b, share * s_r
            slopes[row, at + 4] = share * (s_qq + e * (2.0 * s_q + (e + 1.0 + alpha) * s))
            slopes[row, at + 5], slopes[row, at + 6] = by_b * (s_qb + e * s_b), share * (s_qr + e * s_r)
            slopes[row, at + 7], slopes[row, at + 8], slopes[row, at + 9] = (
                by_b * s_bb / base,
                by_b * s_br,
                share * s_rr,
            )
        scales[row] = top + x * log_none


@kernel
def add_survivors(paths: IntMatrix, alpha: Matrix, rng: np.random.Generator) -> None:
    """Turn innovations into counts. Row 0 of `paths` has the starting counts, and row t is thinned by alpha[t − 1]."""
    for t in range(len(alpha)):
        for path in range(paths.shape[1]):
            if paths[t, path]:
                paths[t + 1, path] += rng.poisson(alpha[t, path] * rng.standard_gamma(float(paths[t, path])))
