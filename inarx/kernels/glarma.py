"""The GLARMA recursion, and derivatives through it.

    W_t = known_t + Z_t,    Z_t = Σ_i φ_i (Z_{t−i} + e_{t−i}) + Σ_j θ_j e_{t−j},    e_t = (y_t − m_t)/V_t^power

The mean m is size·exp(W), or size·logistic(W) for bounded counts. The law enters only through its variance V.
"""

import math

import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import kernel, lean_kernel
from inarx.kernels.draws import Mixing, draw
from inarx.kernels.signatures import IntVector, Matrix, Vector

# A rate or a probability is kept within these, so that no variance is zero.
SMALLEST_RATE, LARGEST_PROBABILITY = 1e-60, 1 - 1e-14
_LARGEST_MEAN = 1e15


@kernel
def run_filter(
    y: Vector,
    known: Vector,
    sizes: Vector,
    bounded: bool,
    variance: Matrix,
    power: float,
    ar_lags: IntVector,
    ar: Vector,
    ma_lags: IntVector,
    ma: Vector,
    mixing: Mixing,
    correlation: float | None,
    rng: np.random.Generator | None,
    means: Vector,
    states: Vector,
    residuals: Vector,
) -> None:
    """Fill in the means, Z and e, up to the row at which the recursion explodes.

    Row t of `variance` is (a, b, floor), and V_t = m·max(a + b·m, floor). Given an `rng`, each count is first
    drawn, as `draws.draw` does, and written to `y`.
    """
    for t in range(len(y)):
        state = 0.0
        for i in range(len(ar)):
            if t >= ar_lags[i]:
                state += ar[i] * (states[t - ar_lags[i]] + residuals[t - ar_lags[i]])
        for j in range(len(ma)):
            if t >= ma_lags[j]:
                state += ma[j] * residuals[t - ma_lags[j]]
        rate = 1.0 / (1.0 + math.exp(-known[t] - state)) if bounded else math.exp(known[t] + state)
        # Holding the rate within its limits must not make a count possible that the recursion rules out.
        too_low = rate < SMALLEST_RATE and y[t] > 0
        too_high = bounded and rate > LARGEST_PROBABILITY and y[t] < sizes[t]
        if too_low or too_high or not (sizes[t] * rate < _LARGEST_MEAN and math.isfinite(state)):
            break
        mean = sizes[t] * max(min(rate, LARGEST_PROBABILITY) if bounded else rate, SMALLEST_RATE)
        v = mean * max(variance[t, 0] + variance[t, 1] * mean, variance[t, 2])
        if rng is not None:
            y[t] = draw(mixing, correlation, rate if bounded else max(rate, SMALLEST_RATE), sizes[t], rng)
        means[t], states[t] = mean, state
        residuals[t] = 0.0 if math.isnan(y[t]) else (y[t] - mean) / (v if power == 1 else math.sqrt(v))


def forward(
    x: Array, states: Array, residuals: Array, slopes: Array, ar_lags: Array, ar: Array, ma_lags: Array, ma: Array
) -> tuple[Array, Array, Array]:
    """The derivatives of W, Z + e and e in (β, φ, θ, shape). `slopes` has those of e_t in (W_t, shape)."""
    shape = len(x), x.shape[1] + len(ar) + len(ma) + slopes.shape[1] - 1
    derivatives = np.zeros(shape), np.empty(shape), np.empty(shape)
    _carry_forward(x, states, residuals, slopes, ar_lags, ar, ma_lags, ma, *derivatives)
    return derivatives


@lean_kernel
def _carry_forward(
    x: Matrix,
    states: Vector,
    residuals: Vector,
    slopes: Matrix,
    ar_lags: IntVector,
    ar: Vector,
    ma_lags: IntVector,
    ma: Vector,
    of_predictor: Matrix,
    of_sum: Matrix,
    of_residual: Matrix,
) -> None:
    (n, size), k, p, q = of_sum.shape, x.shape[1], len(ar), len(ma)
    for t in range(n):
        for i in range(p):
            past = t - ar_lags[i]
            if past >= 0:
                for c in range(size):
                    of_predictor[t, c] += ar[i] * of_sum[past, c]
                of_predictor[t, k + i] += states[past] + residuals[past]
        for j in range(q):
            past = t - ma_lags[j]
            if past >= 0:
                for c in range(size):
                    of_predictor[t, c] += ma[j] * of_residual[past, c]
                of_predictor[t, k + p + j] += residuals[past]
        for c in range(size):
            # So far the row holds the derivative of Z_t. A regressor's would decay into slow subnormal numbers.
            of_state = of_predictor[t, c] if not abs(of_predictor[t, c]) < 1e-200 else 0.0
            of_predictor[t, c] = of_state + (x[t, c] if c < k else 0.0)
            direct = slopes[t, c - (k + p + q) + 1] if c >= k + p + q else 0.0
            of_residual[t, c] = slopes[t, 0] * of_predictor[t, c] + direct
            of_sum[t, c] = of_state + of_residual[t, c]


def backward(
    weights: Array, slopes: Array, ar_lags: Array, ar: Array, ma_lags: Array, ma: Array
) -> tuple[Array, Array]:
    """The whole effect of each Z_t, and of each e_t, on Σ weights·W. `slopes` is as in `forward`."""
    effects = np.empty(len(weights)), np.empty(len(weights))
    _carry_back(weights, slopes, ar_lags, ar, ma_lags, ma, *effects)
    return effects


@lean_kernel
def _carry_back(
    weights: Vector,
    slopes: Matrix,
    ar_lags: IntVector,
    ar: Vector,
    ma_lags: IntVector,
    ma: Vector,
    of_state: Vector,
    of_residual: Vector,
) -> None:
    n = len(weights)
    for t in range(n - 1, -1, -1):
        through_ar = through_ma = 0.0
        for i in range(len(ar)):
            if t + ar_lags[i] < n:
                through_ar += ar[i] * of_state[t + ar_lags[i]]
        for j in range(len(ma)):
            if t + ma_lags[j] < n:
                through_ma += ma[j] * of_state[t + ma_lags[j]]
        of_residual[t] = through_ar + through_ma
        of_state[t] = weights[t] + through_ar + slopes[t, 0] * of_residual[t]
