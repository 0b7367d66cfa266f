"""The INGARCH recursion, the derivatives of a criterion through it, and its sampler.

The state s_t is the rate, its logarithm or its logit. The input z_t is the observed rate r_t, log(r_t + pad_t), or
log((r_t + pad_t)/(1 − r_t + pad_t)):

    s_t = ω + Σ α_j z_{t−j} + Σ β_j s_{t−j} + x_t′γ

θ = (ω, α, β, γ, s_0) holds the state before the sample as a parameter of its own. The law of the counts enters
only through its derivatives. The pad is the rate of a single count, 1/exposure, so that the log link's input
is log((y + 1)/exposure). Under the logit link the exposure is the trials, and the pad is half as large. An empty
`exposure` or `pads` stands for ones.
"""

import math

import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import inline_kernel, kernel, lean_kernel
from inarx.kernels.draws import Mixing, draw
from inarx.kernels.signatures import Cube, IntMatrix, IntVector, Mask, Matrix, Vector

LARGEST_MEAN = 1e15
IDENTITY, LOG, LOGIT = 0, 1, 2


@inline_kernel
def _rate(state: float, link: int) -> float:
    return state if link == IDENTITY else math.exp(state) if link == LOG else 1.0 / (1.0 + math.exp(-state))


@inline_kernel
def _input(rate: float, pads: Array, t: int, link: int) -> float:
    if link == LOGIT:
        return math.log((rate + pads[t]) / (1.0 - rate + pads[t]))
    if link == LOG:
        return math.log(rate + pads[t]) if len(pads) else math.log1p(rate)
    return rate


@lean_kernel
def _input_derivatives(state: float, pad: float, link: int) -> tuple[float, float]:
    """The two derivatives in the state of the input that stands in for a missing count, under a curved link."""
    if link == LOG:
        slope = 1.0 / (1.0 + pad * math.exp(-state))
        return slope, slope * (1.0 - slope)
    p = _rate(state, link)
    of_successes, of_failures = p * (1.0 - p) / (p + pad), p * (1.0 - p) / (1.0 - p + pad)
    slope = of_successes + of_failures
    return slope, slope * (1.0 - 2.0 * p + of_failures - of_successes)


def run_filter(
    observed: Array, pads: Array, x: Array, count_lags: Array, mean_lags: Array, theta: Array, shift: float, link: int
) -> tuple[Array, Array, Array]:
    """The states, the inputs with their gaps filled, and the states' derivatives, a row for each of θ.

    The input before the sample is s_0 + shift.
    """
    results = np.empty(len(observed)), np.empty(len(observed)), np.empty((len(theta), len(observed)))
    _run_forward(observed, pads, x, count_lags, mean_lags, theta, shift, link, *results)
    return results


@lean_kernel
def _run_forward(
    observed: Vector,
    pads: Vector,
    x: Matrix,
    count_lags: IntVector,
    mean_lags: IntVector,
    theta: Vector,
    shift: float,
    link: int,
    states: Vector,
    inputs: Vector,
    slopes: Matrix,
) -> None:
    n, p, q, size = len(observed), len(count_lags), len(mean_lags), len(theta)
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
                if j < p and link != IDENTITY:
                    weight *= _input_derivatives(states[past], pads[past] if len(pads) else 1.0, link)[0]
                for i in range(size):
                    slopes[i, t] += weight * slopes[i, np.uint64(past)]
        states[t], inputs[t] = state, observed[t]
        if math.isnan(observed[t]):
            inputs[t] = _input(_rate(state, link), pads, t, link)
        # What the start leaves decays for ever, and subnormal numbers are slow to work with.
        if abs(slopes[start, t]) < 1e-100:
            slopes[start, t] = 0.0


def means_of(states: Array, used: Array, exposure: Array, link: int) -> Array:
    """The means of the used counts."""
    means = np.empty(len(states))
    return means[: _fill_means(states, used, exposure, link, means)]


@lean_kernel
def _fill_means(states: Vector, used: Mask, exposure: Vector, link: int, means: Vector) -> int:
    term = 0
    for t in range(len(states)):
        if used[t]:
            means[term] = (exposure[t] if len(exposure) else 1.0) * _rate(states[t], link)
            term += 1
    return term


def add_up(
    means: Array,
    first: Array,
    second: Array,
    used: Array,
    exposure: Array,
    states: Array,
    slopes: Array,
    observed: Array,
    pads: Array,
    count_lags: Array,
    mean_lags: Array,
    theta: Array,
    link: int,
) -> tuple[Array, Array]:
    """The gradient and Hessian of a criterion in (θ, shape).

    `first` and `second` are its terms' derivatives in (mean, shape), with a row for each used count.

    The states' second derivatives are never formed. A backward pass finds the whole effect of each state on
    the sum, which then weights the second derivatives of that one step of the recursion.
    """
    lags, (size, n) = np.concatenate([count_lags, mean_lags]), slopes.shape
    total = size + first.shape[1] - 1
    sums = np.zeros(total), np.zeros((total, total))
    terms, run = (means, first, second, used, exposure), (states, slopes, observed, pads)
    _run_backward(*terms, *run, lags, len(count_lags), theta, link, np.empty(n), np.zeros((len(lags), size)), *sums)
    return sums


@lean_kernel
def _run_backward(
    means: Vector,
    first: Matrix,
    second: Cube,
    used: Mask,
    exposure: Vector,
    states: Vector,
    slopes: Matrix,
    observed: Vector,
    pads: Vector,
    lags: IntVector,
    p: int,
    theta: Vector,
    link: int,
    effects: Vector,
    products: Matrix,
    gradient: Vector,
    hessian: Matrix,
) -> None:
    """The first p of `lags` are those of the counts. `effects` and `products` are room to work in."""
    (size, n), term = slopes.shape, len(means)
    for t in range(n - 1, -1, -1):
        # The term's own first and second derivatives in the state.
        slope = curve = 0.0
        if used[t]:
            term -= 1
            row = np.uint64(term)
            # The mean's derivative in the state, and its second derivative as a share of that.
            if link == IDENTITY:
                stretch, bend = exposure[t] if len(exposure) else 1.0, 0.0
            else:
                chance = means[row] / exposure[t] if link == LOGIT else 0.0
                stretch, bend = means[row] * (1.0 - chance), 1.0 - 2.0 * chance
            slope = first[row, 0] * stretch
            curve = second[row, 0, 0] * stretch * stretch + (slope * bend if link != IDENTITY else 0.0)
            for k in range(1, first.shape[1]):
                place, cross = np.uint64(size + k - 1), second[row, k, 0] * stretch
                gradient[place] += first[row, k]
                for i in range(size):
                    hessian[place, i] += cross * slopes[i, t]
                for other in range(1, k + 1):
                    hessian[place, size + other - 1] += second[row, k, other]
        effect, missing = slope, math.isnan(observed[t])
        passed, passed_curve = 1.0, 0.0
        if missing and link != IDENTITY:
            passed, passed_curve = _input_derivatives(states[t], pads[t] if len(pads) else 1.0, link)
        for j in range(0 if missing else p, len(lags)):
            later = t + lags[j]
            if later < n:
                weight = effects[later] * (passed if j < p else 1.0)
                effect += theta[1 + j] * weight
                if j < p:
                    curve += theta[1 + j] * effects[later] * passed_curve
                for i in range(size):
                    products[j, i] += weight * slopes[i, t]
        effects[t] = effect
        for i in range(size):
            gradient[i] += slope * slopes[i, t]
            weight = curve * slopes[i, t]
            for other in range(i + 1):
                hessian[i, other] += weight * slopes[other, t]
    for i in range(len(gradient)):
        for other in range(i):
            hessian[other, i] = hessian[i, other]
    for j in range(len(lags)):
        for t in range(min(lags[j], n)):
            products[j, size - 1] += effects[t]
        for i in range(size):
            hessian[1 + j, i] += products[j, i]
            hessian[i, 1 + j] += products[j, i]


@kernel
def simulate_paths(
    counts: IntMatrix,
    means: Vector,
    known: Vector,
    exposure: Vector,
    pads: Vector,
    count_lags: IntVector,
    alpha: Vector,
    mean_lags: IntVector,
    beta: Vector,
    mixing: Mixing,
    correlation: float | None,
    link: int,
    rng: np.random.Generator,
    states: Vector,
    inputs: Vector,
) -> int:
    """Fill `counts` (steps by repetitions), and add each step's conditional means to `means`.

    `known` is the part of each state that the new counts and states leave out. At a mean that is negative or
    too large, it is written to `means` and its step returned. Otherwise the result is −1. `states` and `inputs` are
    room for one path.
    """
    steps, repetitions = counts.shape
    for r in range(repetitions):
        for t in range(steps):
            state = known[t]
            for j in range(len(alpha)):
                if t >= count_lags[j]:
                    state += alpha[j] * inputs[t - count_lags[j]]
            for j in range(len(beta)):
                if t >= mean_lags[j]:
                    state += beta[j] * states[t - mean_lags[j]]
            rate = _rate(state, link)
            mean = exposure[t] * rate
            if not 0.0 <= mean < LARGEST_MEAN or (correlation is not None and rate > 1):
                means[t] = mean
                return t
            means[t] += mean
            counts[t, r] = draw(mixing, correlation, rate, exposure[t], rng)
            states[t], inputs[t] = state, _input(counts[t, r] / exposure[t], pads, t, link)
    return -1
