"""The recursion of INGARCH and GLARMA, and the derivatives through it.

    s_t = drive_t + Σ_j a_j z_{t−lag_j} + Σ_j b_j s_{t−lag_j}

The level s is the link of the mean per unit of size, which is the exposure or the trials. The input z is what a count
feeds back. Arrays of levels and inputs begin with those that come before the first row.
"""

import math

import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import inline_kernel, kernel, vector_kernel
from inarx.kernels.draws import Mixing, draw
from inarx.kernels.signatures import Cube, IntMatrix, IntVector, Matrix, Vector

IDENTITY, LOG, LOGIT = 0, 1, 2
LARGEST_MEAN = 1e15
# Where residuals are fed back, a rate or a probability is kept within these, so that no variance is zero.
SMALLEST_RATE = 1e-60
LARGEST_PROBABILITY = 1 - 1e-14


@inline_kernel
def _padded_link(count: float, size: float, link: int) -> float:
    if link == LOGIT:
        return math.log((count + 0.5) / (size - count + 0.5))
    return math.log((count + 1.0) / size) if link == LOG else count / size


@kernel
def run(
    y: Vector,
    drive: Vector,
    sizes: Vector,
    variance: Matrix,
    lags: IntVector,
    a: Vector,
    b: Vector,
    link: int,
    power: float,
    mixing: Mixing,
    correlation: float | None,
    rng: np.random.Generator | None,
    draws: IntMatrix,
    means: Vector,
    levels: Matrix,
    inputs: Matrix,
) -> int:
    """Run once for each column of `draws`, and add each row's means to `means`.

    With an `rng` the counts are drawn into `draws`. Otherwise they are `y`, with the mean in the place of a NaN.
    `levels` and `inputs` have a row for each path, or one that all the paths use in turn.

    At `power` 0 the input is the link of the count, and `y` has those links. Otherwise it is the residual
    (y − m)/V^power, where V = m·max(c + d·m, floor), and `variance` has (c, d, floor) for each row or for all.

    The result is −1, or else the row at which the recursion fails, whose mean is then left in `means`.
    """
    memory = levels.shape[1] - len(drive)
    for path in range(draws.shape[1]):
        own = np.uint64(min(path, len(levels) - 1))
        for t in range(len(drive)):
            level = drive[t]
            for j in range(len(lags)):
                past = np.uint64(memory + t - lags[j])
                level += a[j] * inputs[own, past] + b[j] * levels[own, past]
            rate = level if link == IDENTITY else math.exp(level) if link == LOG else 1.0 / (1.0 + math.exp(-level))
            fails = not (sizes[t] * rate < LARGEST_MEAN and math.isfinite(level))
            if power > 0:
                # Holding the rate within its limits must not make a count possible that the recursion rules out.
                if rate < SMALLEST_RATE:
                    fails |= y[t] > 0
                    rate = SMALLEST_RATE
                elif link == LOGIT and rate > LARGEST_PROBABILITY:
                    fails |= y[t] < sizes[t]
                    rate = LARGEST_PROBABILITY
            mean = sizes[t] * rate
            if fails:
                means[t] = np.inf
                return t
            count = mean if math.isnan(y[t]) else y[t]
            if rng is not None:
                # Under the identity link, regressors can take a rare path's rate out of its range.
                rate = max(rate if correlation is None else min(rate, 1.0), 0.0)
                count = draws[t, path] = draw(mixing, correlation, rate, sizes[t], rng)
            means[t] += mean
            now = np.uint64(memory + t)
            levels[own, now] = level
            if power > 0:
                row = min(t, len(variance) - 1)
                spread = mean * max(variance[row, 0] + variance[row, 1] * mean, variance[row, 2])
                inputs[own, now] = (count - mean) / (spread if power == 1 else math.sqrt(spread))
            elif not math.isnan(y[t]):
                inputs[own, now] = y[t]
            else:
                inputs[own, now] = _padded_link(count, sizes[t], link)
    return -1


@vector_kernel
def carry_forward(
    slopes: Matrix,
    gains: Vector,
    levels: Vector,
    inputs: Vector,
    lags: IntVector,
    a: Vector,
    b: Vector,
    a_slopes: Matrix,
    b_slopes: Matrix,
) -> None:
    """Turn the derivatives of the start and the drive, a row for each parameter, into those of the levels.

    `gains` has the derivative of each input in its own level. `a_slopes` and `b_slopes` have those of a and b.
    """
    for t in range(lags[-1] if len(lags) else 0, slopes.shape[1]):
        now = np.uint64(t)
        for i in range(len(slopes)):
            total = slopes[i, now]
            for j in range(len(lags)):
                past = np.uint64(t - lags[j])
                total += a_slopes[j, i] * inputs[past] + b_slopes[j, i] * levels[past]
                total += (a[j] * gains[past] + b[j]) * slopes[i, past]
            # What a pulse leaves decays for ever, and subnormal numbers are slow to work with.
            slopes[i, now] = 0.0 if abs(total) < 1e-200 else total


@vector_kernel
def _sum_of_products(first: Array, second: Array, third: Array) -> tuple[float, float]:
    """Σ first·second·third and Σ first·second, over the length of the first."""
    triples = pairs = 0.0
    for t in range(len(first)):
        triples += first[t] * second[t] * third[t]
        pairs += first[t] * second[t]
    return triples, pairs


@kernel
def add_up(
    first: Matrix,
    second: Cube,
    means: Vector,
    sizes: Vector,
    link: int,
    slopes: Matrix,
    gains: Vector,
    bends: Vector,
    lags: IntVector,
    a: Vector,
    b: Vector,
    a_slopes: Matrix,
    b_slopes: Matrix,
    on_level: Vector,
    on_input: Vector,
    curves: Vector,
) -> tuple[Array, Array]:
    """The gradient and Hessian of a sum of terms, from their derivatives in (mean, *shape).

    The Hessian is the matrix that is returned plus its transpose, and the shape comes last.
    `bends` has the second derivative of each input in its level, and `curves` gets that of the sum in each level.

    The levels' second derivatives are never formed. Going backward, `on_level` and `on_input` get the whole effect of
    each level and input on the sum, which then weights the second derivatives of that one step. Those of the start and
    the drive are left to the caller.
    """
    size = len(slopes)
    memory = slopes.shape[1] - len(means)
    before_shape = size - first.shape[1]
    gradient = np.zeros(size)
    half = np.zeros((size, size))
    for step in range(len(means)):
        t = np.uint64(len(means) - 1 - step)
        now = t + np.uint64(memory)
        chance = means[t] / sizes[t] if link == LOGIT else 0.0
        rise = sizes[t] if link == IDENTITY else means[t] * (1.0 - chance)
        slope = first[t, 0] * rise
        curves[t] = second[t, 0, 0] * rise * rise
        if link != IDENTITY:
            curves[t] += slope * (1.0 - 2.0 * chance) + on_input[now] * bends[now]
        for i in range(size):
            gradient[i] += slope * slopes[i, now]
        for k in range(1, first.shape[1]):
            place = np.uint64(before_shape + k)
            gradient[place] += first[t, k]
            for i in range(size):
                half[place, i] += second[t, k, 0] * rise * slopes[i, now]
            for other in range(1, first.shape[1]):
                half[place, before_shape + other] += second[t, k, other] / 2
        on_level[now] = effect = slope + on_level[now] + gains[now] * on_input[now]
        for j in range(len(lags)):
            past = now - np.uint64(lags[j])
            on_input[past] += a[j] * effect
            on_level[past] += b[j] * effect
    for i in range(size):
        for j in range(len(lags)):
            begin = memory - lags[j]
            in_a, in_b = _sum_of_products(on_level[memory:], slopes[i, begin:], gains[begin:])
            for other in range(size):
                half[i, other] += in_a * a_slopes[j, other] + in_b * b_slopes[j, other]
        for other in range(i + 1):
            product = _sum_of_products(curves, slopes[i, memory:], slopes[other, memory:])[0]
            half[i, other] += product / 2 if other == i else product
    return gradient, half
