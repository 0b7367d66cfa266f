"""Sums over mixtures of gamma laws with the shapes 1/d + m, and the sampler of the gamma chain.

Row i has m = lowest[i], lowest[i] + stride[i], … with the log-weights log_weights[starts[i]:starts[i + 1]].
"""

import math

import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import kernel, lean_kernel
from inarx.kernels.log_terms import Risings, log_rising
from inarx.kernels.signatures import ComplexMatrix, IntMatrix, IntVector, Matrix, Vector

_NEGLIGIBLE = 1e-18


@lean_kernel
def power_sums(
    log_weights: Vector,
    rises: Vector,
    falls: Vector,
    starts: IntVector,
    rows: IntVector,
    log_sizes: Matrix,
    bases: ComplexMatrix,
    inverses: ComplexMatrix,
    peaks: IntMatrix,
    sums: ComplexMatrix,
) -> None:
    """Σ_j weight_j·base^j over its largest term, whose j goes to `peaks`, for the complex bases[i] of each row rows[i].

    `rises` and `falls` have each weight over the one before it and over the one after it. `log_sizes` has log|base|,
    and `inverses` has 1/base.
    """
    for i in range(len(rows)):
        peak = start = starts[rows[i]]
        stop = starts[rows[i] + 1]
        for point in range(bases.shape[1]):
            while peak + 1 < stop and log_weights[peak + 1] + log_sizes[i, point] > log_weights[peak]:
                peak += 1
            while peak > start and log_weights[peak - 1] - log_sizes[i, point] > log_weights[peak]:
                peak -= 1
            total = term = 1.0 + 0.0j
            j = peak + 1
            while j < stop and abs(term.real) + abs(term.imag) > _NEGLIGIBLE:
                term *= bases[i, point] * rises[j]
                total += term
                j += 1
            term, j = 1.0 + 0.0j, peak - 1
            while j >= start and abs(term.real) + abs(term.imag) > _NEGLIGIBLE:
                term *= inverses[i, point] * falls[j]
                total += term
                j -= 1
            peaks[i, point], sums[i, point] = peak - start, total


@lean_kernel
def fill_log_risings(first: IntVector, count: IntVector, d: float, table: Risings, values: Vector) -> None:
    """`log_rising` for each entry."""
    for i in range(len(first)):
        values[i] = log_rising(first[i], count[i], d, table)[0]


@kernel
def log_convolve(
    left: Vector,
    left_starts: IntVector,
    left_steps: IntVector,
    right: Vector,
    right_starts: IntVector,
    right_steps: IntVector,
    factors: Vector,
    starts: IntVector,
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
def simulate_chain(first: Vector, steps: int, nu: float, rho: float, rng: np.random.Generator) -> Array:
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
