"""Sums over mixtures of gamma laws with the shapes 1/d + m, and the sampler of the gamma chain.

Row i has m = lowest[i], lowest[i] + stride[i], … with the log-weights log_weights[starts[i]:starts[i + 1]].
"""

import cmath
import math

import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import kernel
from inarx.kernels.log_terms import log_rising


@kernel
def log_power_sums(log_weights: Array, starts: Array, rows: Array, log_bases: Array) -> Array:
    """log Σ_j weight_j·base^j, for the complex log_bases[i] of each row rows[i], outward from the largest term."""
    sums = np.empty_like(log_bases)
    for i in range(len(rows)):
        own = log_weights[starts[rows[i]] : starts[rows[i] + 1]]
        rises, falls, peak = np.empty(len(own)), np.empty(len(own)), 0
        for j in range(1, len(own)):
            rises[j], falls[j] = math.exp(own[j] - own[j - 1]), math.exp(own[j - 1] - own[j])
        for point in range(log_bases.shape[1]):
            log_base = log_bases[i, point]
            while peak + 1 < len(own) and own[peak + 1] + log_base.real > own[peak]:
                peak += 1
            while peak > 0 and own[peak - 1] - log_base.real > own[peak]:
                peak -= 1
            total = term = 1.0 + 0.0j
            base = cmath.exp(log_base)
            for j in range(peak + 1, len(own)):
                term *= base * rises[j]
                total += term
                if abs(term.real) + abs(term.imag) < 1e-18:
                    break
            term, base = 1.0 + 0.0j, cmath.exp(-log_base)
            for j in range(peak, 0, -1):
                term *= base * falls[j]
                total += term
                if abs(term.real) + abs(term.imag) < 1e-18:
                    break
            sums[i, point] = own[peak] + peak * log_base + cmath.log(total)
    return sums


@kernel
def log_risings(first: Array, count: Array, d: float) -> Array:
    """`log_rising` for each entry."""
    values = np.empty(len(first))
    for i in range(len(first)):
        values[i] = log_rising(first[i], count[i], d)[0]
    return values


@kernel
def log_convolve(
    left: Array,
    left_starts: Array,
    left_steps: Array,
    right: Array,
    right_starts: Array,
    right_steps: Array,
    factors: Array,
    starts: Array,
) -> Array:
    """Row by row, the sums of exp(left[i] + right[j] + factors[place]) at place = i·left_step + j·right_step.

    Each row is scaled by its largest term.
    """
    sums = np.zeros(len(factors))
    for row in range(len(starts) - 1):
        top = -np.inf
        for adding in (False, True):
            for i in range(left_starts[row], left_starts[row + 1]):
                place = starts[row] + (i - left_starts[row]) * left_steps[row]
                for j in range(right_starts[row], right_starts[row + 1]):
                    value = left[i] + right[j] + factors[place]
                    if not adding:
                        top = max(top, value)
                    elif value > top - 40.0:
                        sums[place] += math.exp(value - top)
                    place += right_steps[row]
    return sums


@kernel
def simulate_chain(first: Array, steps: int, nu: float, rho: float, rng: np.random.Generator) -> Array:
    """Paths of the chain with mean 1, steps by repetitions, that begin with the values `first`."""
    paths, scale = np.empty((steps, len(first))), (1.0 - rho) / nu
    for t in range(steps):
        for i in range(len(first)):
            if t == 0:
                paths[t, i] = first[i]
                continue
            carried = rho * paths[t - 1, i] / scale
            if nu > 0.5:
                # The same law as below, a noncentral chi-square, without a Poisson mean that could overflow.
                shifted = rng.standard_normal() + math.sqrt(2.0 * carried)
                paths[t, i] = scale * (rng.standard_gamma(nu - 0.5) + 0.5 * shifted**2)
            else:
                paths[t, i] = scale * rng.standard_gamma(nu + rng.poisson(carried))
    return paths
