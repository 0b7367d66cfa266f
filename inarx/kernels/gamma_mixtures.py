"""Sums over mixtures of gamma laws with the shapes 1/d + m, and the sampler of the gamma chain.

Row i has m = lowest[i], lowest[i] + stride[i], … with the log-weights log_weights[starts[i]:starts[i + 1]].
"""

import math

import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import kernel, lean_kernel
from inarx.kernels.log_terms import Risings, log_rising
from inarx.kernels.signatures import Cube, IntMatrix, IntVector, Matrix, Vector

_NEGLIGIBLE_SQUARE = 1e-36


@lean_kernel
def power_sums(
    log_weights: Vector,
    ratios: Matrix,
    starts: IntVector,
    rows: IntVector,
    log_sizes: Matrix,
    factors: Cube,
    peaks: IntMatrix,
    sums: Matrix,
) -> None:
    """Σ_j weight_j·base^j over its largest term, for each complex base of each row rows[i].

    The sum runs outward from that term, whose j goes to `peaks`: on side 0 upward, and on side 1 downward.
    ratios[side] has each weight over its inner neighbour, factors[side] has base or 1/base, and `log_sizes` has
    log|base|. A complex number takes two columns, which compiles in half the time.
    """
    for i in range(len(rows)):
        peak = start = starts[rows[i]]
        stop = starts[rows[i] + 1]
        for point in range(log_sizes.shape[1]):
            log_size = log_sizes[i, point]
            while peak + 1 < stop and log_weights[peak + 1] + log_size > log_weights[peak]:
                peak += 1
            while peak > start and log_weights[peak - 1] - log_size > log_weights[peak]:
                peak -= 1
            real_sum, imaginary_sum = 1.0, 0.0
            for side in range(2):
                a, b, step = factors[side, i, 2 * point], factors[side, i, 2 * point + 1], 1 - 2 * side
                real, imaginary, j = 1.0, 0.0, peak + step
                while start <= j < stop and real * real + imaginary * imaginary > _NEGLIGIBLE_SQUARE:
                    ratio = ratios[side, j]
                    real, imaginary = (real * a - imaginary * b) * ratio, (real * b + imaginary * a) * ratio
                    real_sum += real
                    imaginary_sum += imaginary
                    j += step
            peaks[i, point], sums[i, 2 * point], sums[i, 2 * point + 1] = peak - start, real_sum, imaginary_sum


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
