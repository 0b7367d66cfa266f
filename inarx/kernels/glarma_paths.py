"""Simulated futures of a GLARMA process."""

import math

import numpy as np

from inarx.kernels.compile import kernel
from inarx.kernels.draws import Mixing, draw
from inarx.kernels.glarma import LARGEST_PROBABILITY, SMALLEST_RATE
from inarx.kernels.signatures import IntMatrix, IntVector, Matrix, Vector

_LARGEST_MEAN = 1e15


@kernel
def simulate_paths(
    counts: IntMatrix,
    means: Vector,
    known: Vector,
    sizes: Vector,
    bounded: bool,
    variance: Matrix,
    power: float,
    ar_lags: IntVector,
    ar: Vector,
    ma_lags: IntVector,
    ma: Vector,
    states: Vector,
    residuals: Vector,
    mixing: Mixing,
    correlation: float | None,
    rng: np.random.Generator,
) -> int:
    """Fill `counts` (steps by repetitions), and add each step's conditional means to `means`.

    `states` and `residuals` begin with the last values of Z and of e, and have room for the steps. The other arguments
    are as for `glarma.run_filter`. The result is the step at which a mean overflows, or else −1.
    """
    steps, repetitions = counts.shape
    memory = len(states) - steps
    for r in range(repetitions):
        for t in range(steps):
            now, state = memory + t, 0.0
            for i in range(len(ar)):
                state += ar[i] * (states[now - ar_lags[i]] + residuals[now - ar_lags[i]])
            for j in range(len(ma)):
                state += ma[j] * residuals[now - ma_lags[j]]
            rate = 1.0 / (1.0 + math.exp(-known[t] - state)) if bounded else math.exp(known[t] + state)
            if not sizes[t] * rate < _LARGEST_MEAN:
                return t
            rate = max(min(rate, LARGEST_PROBABILITY) if bounded else rate, SMALLEST_RATE)
            mean = sizes[t] * rate
            v = mean * max(variance[t, 0] + variance[t, 1] * mean, variance[t, 2])
            counts[t, r] = draw(mixing, correlation, rate, sizes[t], rng)
            means[t] += mean
            states[now], residuals[now] = state, (counts[t, r] - mean) / (v if power == 1 else math.sqrt(v))
    return -1
