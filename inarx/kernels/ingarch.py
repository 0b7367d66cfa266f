"""The INGARCH recursion, the derivatives of a criterion through it, and its sampler.

The state s_t is the rate, or its logarithm. The input z_t is the observed rate r_t, or log(r_t + pad_t):

    s_t = ω + Σ α_j z_{t−j} + Σ β_j s_{t−j} + x_t′γ

θ = (ω, α, β, γ, s_0, d) holds the state before the sample and the dispersion as well, each as a
parameter of its own. The pad is the rate of a single count, 1/exposure, so that the log link's input is
log((y + 1)/exposure). An empty `exposure` or `pads` stands for ones.
"""

import math

import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import inline_kernel, kernel
from inarx.kernels.negbin import log_zero, rising_sum

POISSON, NEGBIN, NEGBIN1, SQUARES = 0, 1, 2, 3
LARGEST_MEAN = 1e15


@inline_kernel
def _log_input(rate: float, pads: Array, t: int) -> float:
    return math.log(rate + pads[t]) if len(pads) else math.log1p(rate)


@inline_kernel
def _log_input_slope(state: float, pads: Array, t: int) -> float:
    """The derivative in the state of the input that stands in for a missing count."""
    return 1.0 / (1.0 + (pads[t] if len(pads) else 1.0) * math.exp(-state))


@kernel
def run_filter(
    observed: Array, pads: Array, x: Array, count_lags: Array, mean_lags: Array, theta: Array, shift: float, log: bool
) -> tuple[Array, Array, Array]:
    """The states, the inputs with their gaps filled, and the states' derivatives, a row for each of θ but d.

    The input before the sample is s_0 + shift.
    """
    n, p, q, size = len(observed), len(count_lags), len(mean_lags), len(theta) - 1
    states, inputs, slopes = np.empty(n), np.empty(n), np.empty((size, n))
    start = size - 1
    for t in range(n):
        state = theta[0]
        slopes[0, t], slopes[start, t] = 1.0, 0.0
        for j in range(p):
            past = t - count_lags[j]
            slopes[1 + j, t] = inputs[past] if past >= 0 else theta[start] + shift
        for j in range(q):
            past = t - mean_lags[j]
            slopes[1 + p + j, t] = states[past] if past >= 0 else theta[start]
        for j in range(x.shape[1]):
            slopes[1 + p + q + j, t] = x[t, j]
        for i in range(1, start):
            state += theta[i] * slopes[i, t]
        for j in range(p + q):
            past, weight = t - (count_lags[j] if j < p else mean_lags[j - p]), theta[1 + j]
            if past < 0:
                slopes[start, t] += weight
            elif j >= p or math.isnan(observed[past]):
                if j < p and log:
                    weight *= _log_input_slope(states[past], pads, past)
                for i in range(size):
                    slopes[i, t] += weight * slopes[i, np.uint64(past)]
        states[t], inputs[t] = state, observed[t]
        if math.isnan(observed[t]):
            inputs[t] = _log_input(math.exp(state), pads, t) if log else state
        # What the start leaves decays for ever, and subnormal numbers are slow to work with.
        if abs(slopes[start, t]) < 1e-100:
            slopes[start, t] = 0.0
    return states, inputs, slopes


@inline_kernel
def _term(kind: int, y: float, m: float, d: float) -> tuple[float, float, float, float, float, float]:
    """log(y!·P(y)) at the mean m, and its derivatives in m, d, mm, md and dd. SQUARES has the variance d."""
    if kind == SQUARES:
        return -0.5 * (y - m) ** 2 / d, (y - m) / d, 0.0, -1.0 / d, 0.0, 0.0
    value = slope = curve = over = 0.0
    if y > 0:
        over = 1.0 / m
        value, slope, curve = y * math.log(m), y * over, -y * over * over
    if kind == POISSON:
        return value - m, slope - 1.0, 0.0, curve, 0.0, 0.0
    # Type 1 is type 2 with the dispersion d/m.
    ratio, scale = (d, m) if kind == NEGBIN else (d * over, 1.0)
    rise, rise_slope, rise_curve = rising_sum(ratio, y)
    zero, zero_slope, zero_curve = log_zero(scale, d)
    shrink = 1.0 / (1.0 + d * scale)
    value += rise - y * math.log1p(d * scale)
    if kind == NEGBIN:
        return (
            value + zero,
            slope - (1.0 + d * y) * shrink,
            rise_slope - y * m * shrink + zero_slope,
            curve + d * (1.0 + d * y) * shrink**2,
            (m - y) * shrink**2,
            rise_curve + y * (m * shrink) ** 2 + zero_curve,
        )
    return (
        value + m * zero,
        slope - rise_slope * ratio * over + zero,
        rise_slope * over - y * shrink + m * zero_slope,
        curve + (rise_curve * ratio + 2.0 * rise_slope) * ratio * over * over,
        zero_slope - (rise_curve * ratio + rise_slope) * over * over,
        rise_curve * over * over + y * shrink**2 + m * zero_curve,
    )


@kernel
def criterion_terms(
    y: Array, used: Array, states: Array, exposure: Array, kind: int, d: float, log: bool, stiffness: float
) -> Array:
    """Six rows: each period's term, and its derivatives in s, d, ss, sd and dd. Unused periods have zeros.

    A zero count's term goes on below a mean of zero as a parabola of the given stiffness, so that a search
    can converge there and show which row is at fault.
    """
    out = np.zeros((6, len(y)))
    for t in range(len(y)):
        if not used[t]:
            continue
        size = exposure[t] if len(exposure) else 1.0
        mean = size * (math.exp(states[t]) if log else states[t])
        deficit = min(mean, 0.0) if kind != SQUARES else 0.0
        value, slope, out[2, t], curve, cross, out[5, t] = _term(kind, y[t], mean - deficit, d)
        if deficit < 0:
            value += deficit * (slope - 0.5 * stiffness * deficit)
            slope, curve = slope - stiffness * deficit, -stiffness
        stretch = mean if log else size
        out[0, t] = -np.inf if math.isnan(value) else value
        out[1, t], out[4, t] = slope * stretch, cross * stretch
        out[3, t] = curve * stretch * stretch + (slope * mean if log else 0.0)
    return out


@kernel
def add_up(
    terms: Array,
    states: Array,
    slopes: Array,
    observed: Array,
    pads: Array,
    count_lags: Array,
    mean_lags: Array,
    theta: Array,
    log: bool,
) -> tuple[float, Array, Array]:
    """The sum of `criterion_terms`, and its gradient and Hessian in θ.

    The states' second derivatives are never formed. A backward pass finds the whole effect of each state on
    the sum, which then weights the second derivatives of that one step of the recursion.
    """
    (size, n), p, q = slopes.shape, len(count_lags), len(mean_lags)
    gradient, hessian = np.zeros(size + 1), np.zeros((size + 1, size + 1))
    effects, products = np.empty(n), np.zeros((p + q, size))
    value = 0.0
    for t in range(n - 1, -1, -1):
        effect, curve, missing = terms[1, t], terms[3, t], math.isnan(observed[t])
        passed = _log_input_slope(states[t], pads, t) if missing and log else 1.0
        for j in range(0 if missing else p, p + q):
            later = t + (count_lags[j] if j < p else mean_lags[j - p])
            if later < n:
                weight = effects[later] * (passed if j < p else 1.0)
                effect += theta[1 + j] * weight
                if j < p:
                    curve += theta[1 + j] * weight * (1.0 - passed)
                for i in range(size):
                    products[j, i] += weight * slopes[i, t]
        effects[t] = effect
        value += terms[0, t]
        gradient[size] += terms[2, t]
        hessian[size, size] += terms[5, t]
        for i in range(size):
            gradient[i] += terms[1, t] * slopes[i, t]
            hessian[size, i] += terms[4, t] * slopes[i, t]
            weight = curve * slopes[i, t]
            for other in range(i + 1):
                hessian[i, other] += weight * slopes[other, t]
    for i in range(size + 1):
        for other in range(i):
            hessian[other, i] = hessian[i, other]
    for j in range(p + q):
        for t in range(min(count_lags[j] if j < p else mean_lags[j - p], n)):
            products[j, size - 1] += effects[t]
        for i in range(size):
            hessian[1 + j, i] += products[j, i]
            hessian[i, 1 + j] += products[j, i]
    return value, gradient, hessian


@kernel
def simulate_paths(
    counts: Array,
    means: Array,
    known: Array,
    exposure: Array,
    pads: Array,
    count_lags: Array,
    alpha: Array,
    mean_lags: Array,
    beta: Array,
    kind: int,
    d: float,
    log: bool,
    rng: np.random.Generator,
) -> int:
    """Fill `counts` (steps by repetitions), and add each step's conditional means to `means`.

    `known` is the part of each state that the new counts and states leave out. At a mean that is negative or
    too large, it is written to `means` and its step returned. Otherwise the result is −1.
    """
    steps, repetitions = counts.shape
    states, inputs = np.empty(steps), np.empty(steps)
    for r in range(repetitions):
        for t in range(steps):
            state = known[t]
            for j in range(len(alpha)):
                if t >= count_lags[j]:
                    state += alpha[j] * inputs[t - count_lags[j]]
            for j in range(len(beta)):
                if t >= mean_lags[j]:
                    state += beta[j] * states[t - mean_lags[j]]
            mean = exposure[t] * (math.exp(state) if log else state)
            if not 0.0 <= mean < LARGEST_MEAN:
                means[t] = mean
                return t
            means[t] += mean
            if d > 0 and mean > 0:
                scale = d * mean if kind == NEGBIN else d
                mean = rng.gamma(mean / scale, scale) if scale > 0 else 0.0
            counts[t, r] = rng.poisson(mean)
            rate = counts[t, r] / exposure[t]
            states[t], inputs[t] = state, _log_input(rate, pads, t) if log else rate
    return -1
