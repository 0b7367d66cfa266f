"""Sums over mixtures of gamma laws with the shapes 1/d + m, and the sampler of the gamma chain.

Row i has m = lowest[i], lowest[i] + stride[i], … with the log-weights log_weights[starts[i]:starts[i + 1]].
"""

import cmath
import math
from typing import Annotated, TypeAlias

import numba
import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import kernel
from inarx.kernels.signatures import IntVector, Matrix, Vector

ComplexMatrix: TypeAlias = Annotated[np.ndarray, numba.complex128[:, ::1]]

_NEGLIGIBLE = 1e-18


@kernel
def log_power_sums(
    log_weights: Vector, ratios: Matrix, starts: IntVector, rows: IntVector, steps: ComplexMatrix
) -> Array:
    """log Σ_j weight_j·exp(j·step), for each of the steps of each row rows[i].

    The sum runs outward from its largest term: on side 0 upward, and on side 1 downward. ratios[side] has each weight
    over its inner neighbour.
    """
    logs = np.empty(steps.shape, np.complex128)
    for i, row in enumerate(rows):
        peak = start = starts[row]
        stop = starts[row + 1]
        for place, step in enumerate(steps[i]):
            while peak + 1 < stop and log_weights[peak + 1] + step.real > log_weights[peak]:
                peak += 1
            while peak > start and log_weights[peak - 1] - step.real > log_weights[peak]:
                peak -= 1
            total = 1 + 0j
            for side, way in enumerate((1, -1)):
                base = cmath.exp(way * step)
                term = 1 + 0j
                j = peak + way
                while start <= j < stop and abs(term.real) + abs(term.imag) > _NEGLIGIBLE:
                    term *= base * ratios[side, j]
                    total += term
                    j += way
            logs[i, place] = log_weights[peak] + (peak - start) * step + cmath.log(total)
    return logs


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
    paths = np.empty((steps, len(first)))
    scale = (1.0 - rho) / nu
    for i in range(len(first)):
        paths[0, i] = first[i]
    for t in range(steps - 1):
        for i in range(len(first)):
            carried = rho * paths[t, i] / scale
            if nu > 0.5:
                # The same law as below, a noncentral chi-square, without a Poisson mean that could overflow.
                shifted = rng.standard_normal() + math.sqrt(2.0 * carried)
                paths[t + 1, i] = scale * (rng.standard_gamma(nu - 0.5) + 0.5 * shifted**2)
            else:
                paths[t + 1, i] = scale * rng.standard_gamma(nu + rng.poisson(carried))
    return paths
