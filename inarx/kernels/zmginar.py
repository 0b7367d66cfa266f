"""ZMGINAR's transition probabilities, with their derivatives in (α, π, μ), and its sampler.

With a = α(1+μ), b = πμ, c = α(1+b), g = c/(1+c) and m = μ/(1+μ), the innovation's generating function is

    W₀ + W₁·s/(1 − gs) + W₂·s²/((1 − gs)(1 − ms)).

No W is negative in the admissible region, so nothing cancels, as it does in partial fractions. Each of
the three parts is log-concave, and so is the thinned count. Their convolutions are summed outward from
the largest term, which takes about √count terms.
"""

import math

import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import integer, kernel
from inarx.kernels.jets import combine, constant, product, quotient, unfold, variable

# Derivatives are posterior moments over powers of α, so α = 0 is evaluated here, which changes no digit.
_LEAST_ALPHA = 1e-40
_NEGLIGIBLE = 1e-17
# The number of parameters, and the length of their jets.
_K, _SIZE = integer(3), 10


@kernel
def transitions(counts: Array, previous: Array, alpha: float, pi: float, mu: float) -> tuple[Array, Array]:
    """P(count | previous) for each row, as a log scale and an unfolded jet: the probability is exp(scale)·jet[0].

    The two are kept apart because a probability can be zero on the region's edge while its slope is not.
    """
    alpha = max(alpha, _LEAST_ALPHA)
    basis, q, g, m = _expand(alpha, pi, mu)
    largest = 0
    for count in counts:
        largest = max(largest, count)
    plain, series = _geometric_sums(0.0, largest), _geometric_sums(g / m, largest)
    scales, jets = np.zeros(len(counts)), np.zeros((len(counts), _SIZE))
    logs, slopes = np.zeros(3), np.zeros((3, 10))
    for row in range(len(counts)):
        n, x, jet = counts[row], previous[row], jets[row]
        logs[0] = _convolve(x, n, n, q, 1.0, plain, slopes[0])
        logs[1] = _convolve(x, n - 1, 0, q, g, plain, slopes[1])
        logs[2] = _convolve(x, n - 2, 0, q, m, series, slopes[2])
        top = max(logs[0], logs[1], logs[2])
        for part in range(3):
            share = math.exp(logs[part] - top)
            for term in range(10):
                weight = share * slopes[part, term]
                if weight != 0.0:
                    for i in range(_SIZE):
                        jet[i] += weight * basis[part, term, i]
        scales[row] = top - x * math.log1p(alpha)
        _include_power(jet, x, alpha)
    return scales, unfold(jets, _K)


@kernel
def _expand(alpha_value: float, pi_value: float, mu_value: float) -> tuple[Array, float, float, float]:
    """For each part, the jets that multiply the ten derivatives from `_convolve`; and q = α/(1+α), g and m."""
    alpha, pi = variable(alpha_value, integer(0), _K), variable(pi_value, integer(1), _K)
    mu, one = variable(mu_value, integer(2), _K), constant(1.0, _K)
    one_mu, one_b = combine(1.0, one, 1.0, mu), combine(1.0, one, 1.0, product(pi, mu, _K))
    a, c = product(alpha, one_mu, _K), product(alpha, one_b, _K)
    one_a, one_c = combine(1.0, one, 1.0, a), combine(1.0, one, 1.0, c)
    below = product(one_mu, one_c, _K)
    mean = quotient(product(mu, combine(1.0, one, -1.0, pi), _K), product(one_mu, below, _K), _K)
    # The slacks of the region's two edges are factors of W₁ and W₂. Rounding may not take them below zero.
    to_line = combine(1.0, mu, -1.0, a)
    to_curve = combine(1.0, one_a, -1.0, product(c, to_line, _K))
    to_line[0], to_curve[0] = max(to_line[0], 0.0), max(to_curve[0], 0.0)
    q, g, m = quotient(alpha, combine(1.0, one, 1.0, alpha), _K), quotient(c, one_c, _K), quotient(mu, one_mu, _K)
    basis = np.zeros((3, 10, _SIZE))
    _fill_taylor(basis[0], quotient(product(one_a, one_b, _K), below, _K), q, one, one)
    _fill_taylor(basis[1], quotient(product(mean, to_curve, _K), one_c, _K), q, g, one)
    _fill_taylor(basis[2], quotient(product(mean, to_line, _K), one_mu, _K), q, m, quotient(g, m, _K))
    return basis, q[0], g[0], m[0]


@kernel
def _fill_taylor(basis: Array, weight: Array, first: Array, second: Array, third: Array) -> None:
    """The weight times each term of a Taylor series in three jets: 1, δ₁, δ₂, δ₃, δ₁²/2, δ₁δ₂, …, δ₃²/2."""
    deltas = np.zeros((3, _SIZE))
    for i in range(1, _SIZE):
        deltas[0, i], deltas[1, i], deltas[2, i] = first[i], second[i], third[i]
    for i in range(_SIZE):
        basis[0, i] = weight[i]
    term = 4
    for one in range(3):
        linear = product(weight, deltas[one], _K)
        for other in range(one, 3):
            square = product(linear, deltas[other], _K)
            for i in range(_SIZE):
                basis[1 + one, i], basis[term, i] = linear[i], square[i] * (0.5 if one == other else 1.0)
            term += 1


@kernel
def _geometric_sums(ratio: float, largest: int) -> Array:
    """H(k) = Σ_{i≤k} ratio^i and its two derivatives, a row for each k up to `largest` or to where they settle."""
    last = int(min(float(largest), 3.0 + 50.0 / abs(math.log(ratio))))
    sums = np.zeros((last + 1, 3))
    sums[0, 0] = 1.0
    for k in range(last):
        sums[k + 1, 0] = 1.0 + ratio * sums[k, 0]
        sums[k + 1, 1] = sums[k, 0] + ratio * sums[k, 1]
        sums[k + 1, 2] = 2.0 * sums[k, 1] + ratio * sums[k, 2]
    return sums


@kernel
def _convolve(x: int, n: int, least: int, q: float, base: float, sums: Array, out: Array) -> float:
    """log S, for S = Σ_{least≤l≤n} C(l+x−1, l)·q^l·base^(n−l)·H(n−l).

    `out` gets S and its derivatives in (q, base, H's ratio) over S, in the order of `_fill_taylor`.
    """
    most, z = n if x else min(n, 0), q / base
    if most < least:
        return -np.inf
    peak = most if z >= 1.0 else int(min(max((x - 1) * z / (1.0 - z), float(least)), float(most)))
    s = s_q = s_b = s_r = s_qq = s_qb = s_qr = s_bb = s_br = s_rr = 0.0
    for direction in (1, -1):
        thinned, term, cutoff = peak, 1.0, 0.0
        while least <= thinned <= most:
            rest = n - thinned
            row = min(rest, len(sums) - 1)
            value, slope = term * sums[row, 0], term * sums[row, 1]
            if direction > 0 or thinned < peak:
                s, s_q, s_b = s + value, s_q + value * thinned, s_b + value * rest
                s_r, s_qr, s_br = s_r + slope, s_qr + slope * thinned, s_br + slope * rest
                s_qq += value * thinned * (thinned - 1)
                s_qb += value * thinned * rest
                s_bb += value * rest * (rest - 1)
                s_rr += term * sums[row, 2]
            # A second derivative may have its first term two steps from the peak, so that one sets the cutoff.
            if abs(thinned - peak) == 2:
                cutoff = _NEGLIGIBLE * value
            if value <= cutoff:
                break
            term *= z * (thinned + x) / (thinned + 1) if direction > 0 else thinned / (z * (thinned + x - 1))
            thinned += direction
    by_s, by_q, by_b = 1.0 / s, 1.0 / q, 1.0 / base
    out[0], out[1], out[2], out[3] = 1.0, s_q * by_s * by_q, s_b * by_s * by_b, s_r * by_s
    out[4], out[5], out[6] = s_qq * by_s * by_q * by_q, s_qb * by_s * by_q * by_b, s_qr * by_s * by_q
    out[7], out[8], out[9] = s_bb * by_s * by_b * by_b, s_br * by_s * by_b, s_rr * by_s
    choices = math.lgamma(peak + x) - math.lgamma(x) - math.lgamma(peak + 1) if peak else 0.0
    return math.log(s) + choices + peak * math.log(q) + (n - peak) * math.log(base)


@kernel
def _include_power(jet: Array, x: int, alpha: float) -> None:
    """Multiply by the jet of (1+α)^−x over its value."""
    slope = -x / (1.0 + alpha)
    jet[4] -= jet[0] * slope * (x + 1) / (1.0 + alpha)
    jet[4] += 2.0 * slope * jet[1]
    jet[5] += slope * jet[2]
    jet[7] += slope * jet[3]
    jet[1] += slope * jet[0]


@kernel
def add_survivors(paths: Array, alpha: Array, rng: np.random.Generator) -> None:
    """Turn innovations into counts. Row 0 of `paths` has the starting counts, and row t is thinned by alpha[t − 1]."""
    for t in range(len(alpha)):
        for path in range(paths.shape[1]):
            if paths[t, path]:
                paths[t + 1, path] += rng.poisson(alpha[t, path] * rng.standard_gamma(float(paths[t, path])))
