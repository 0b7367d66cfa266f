"""Exponential smoothers for many series of counts, and the moments of their weighted mixture.

The series lie end to end in `y`, from starts[i] to starts[i + 1], each followed by NaN for the periods to forecast.
A count's mean is its `scale` s times the rate m. A smoother is a row (a, g, φ, k, δ):

    A ← δ((1 − a)A + y),  B ← (1 − a)B + s,  level = (A + k·A₀)/(B + k·B₀)
    m ← (1 − φ)·level + φ((1 − g)m + g·y)/(1 − g + g·s)

The level is the discounted gamma filter of Harvey and Fernandes (1989), with the panel's prior (A₀, B₀).
The rate follows the last counts with the gain g, and falls back to the level at the pace φ.
"""

import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import inline_kernel, kernel

# Where there are no counts, a decline loses this factor of its pace each period.
_DAMPING = 0.9
_LEAST_MEAN = 1e-6
_LEAST_WEIGHT = 1e-6
# Errors are weighed by 1/(mean + this share of the series' mean), so that tiny means don't rule the dispersion.
_CUSHION = 0.3


@kernel
def describe(y: Array, scale: Array, starts: Array) -> Array:
    """For each series: the number of counts, their sum, the sum of their scales, and a first dispersion index.

    The index comes from successive differences, which a moving level hardly touches.
    """
    result = np.zeros((4, len(starts) - 1))
    for i in range(len(starts) - 1):
        seen, total, size, squares, last = 0, 0.0, 0.0, 0.0, -1
        for t in range(starts[i], starts[i + 1]):
            if y[t] == y[t]:
                seen, total, size = seen + 1, total + y[t], size + scale[t]
                if last >= 0:
                    squares += (y[t] * scale[last] - y[last] * scale[t]) ** 2 / (scale[t] * scale[last])
                last = t
        result[0, i], result[1, i], result[2, i] = seen, total, size
        result[3, i] = max(squares / (2 * (seen - 1)) * seen / total, 1.0) if seen > 1 and total > 0 else 1.0
    return result


@kernel
def smooth(y: Array, scale: Array, smoother: Array, shape: float, rate: float, means: Array) -> float:
    """Fill in the mean of each period, given the counts before it. Returns B."""
    a, g, phi, k, decline = smoother[0], smoother[1], smoother[2], smoother[3], smoother[4]
    counts, sizes, level, m, pace = 0.0, 0.0, shape / rate, shape / rate, 1 - decline
    for t in range(len(y)):
        means[t] = m * scale[t]
        if y[t] == y[t]:
            counts, sizes, pace = decline * ((1 - a) * counts + y[t]), (1 - a) * sizes + scale[t], 1 - decline
            level = (counts + k * shape) / (sizes + k * rate)
            m = (1 - phi) * level + phi * ((1 - g) * m + g * y[t]) / (1 - g + g * scale[t])
        else:
            level, pace = level * (1 - pace), pace * _DAMPING
            m = (1 - phi) * level + phi * m
    return sizes


@kernel
def quasi_likelihood(y: Array, means: Array, memory: float) -> float:
    """Σ (y log μ − μ) after the first count, with older terms discounted by `memory`."""
    total, started = 0.0, False
    for t in range(len(y)):
        if y[t] == y[t]:
            if started:
                mean = means[t] + _LEAST_MEAN
                total = memory * total - mean + (y[t] * np.log(mean) if y[t] > 0 else 0.0)
            started = True
    return total


@kernel
def merits(y: Array, scale: Array, starts: Array, smoothers: Array, priors: Array, memory: float) -> Array:
    """The quasi-likelihood of each series under each smoother. `priors` has (A₀, B₀) for each series."""
    result = np.empty((len(starts) - 1, len(smoothers)))
    for i in range(len(result)):
        own, sizes = y[starts[i] : starts[i + 1]], scale[starts[i] : starts[i + 1]]
        means = np.empty(len(own))
        for j in range(len(smoothers)):
            smooth(own, sizes, smoothers[j], priors[i, 0], priors[i, 1], means)
            result[i, j] = quasi_likelihood(own, means, memory)
    return result


@kernel
def pearson(y: Array, means: Array, starts: Array, memory: float) -> Array:
    """For each series, two sums whose ratio is its dispersion index. The first two counts only start the filter."""
    result = np.zeros((2, len(starts) - 1))
    for i in range(len(starts) - 1):
        seen, total = 0, 0.0
        for t in range(starts[i], starts[i + 1]):
            if y[t] == y[t]:
                seen, total = seen + 1, total + y[t]
        cushion, seen = _CUSHION * (total / max(seen, 1) + 1e-3), 0
        for t in range(starts[i], starts[i + 1]):
            if y[t] == y[t]:
                seen += 1
                if seen > 2:
                    result[0, i] = memory * result[0, i] + (y[t] - means[t]) ** 2 / (means[t] + cushion)
                    result[1, i] = memory * result[1, i] + means[t] / (means[t] + cushion)
    return result


@inline_kernel
def _add_variances(
    means: Array, scale: Array, smoother: Array, sizes: float, rate: float, known: float, weight: float, out: Array
) -> None:
    """Add the variances of the last periods and, at the end of `out`, of their total, for a dispersion index of 1.

    `means` and `scale` start after the last count. Each period's surprise moves the level (l) and the rate (m),
    and so all later counts and their running total (t). The variables are the covariances of these three.
    """
    a, g, phi, k = smoother[0], smoother[1], smoother[2], smoother[3]
    ll = lm = mm = tl = tm = tt = 0.0
    gap = len(means) - (len(out) - 1)
    for t in range(len(means)):
        s = scale[t]
        # The second factor is what a short history leaves unknown about the level.
        surprise = means[t] * (1 + s / known)
        sizes, known = (1 - a) * sizes + s, known + s
        to_level = 1 / (sizes + k * rate)
        to_rate = (1 - phi) * to_level + phi * g / (1 - g + g * s)
        counted = 0.0
        if t >= gap:
            variance, counted = surprise + s * s * mm, surprise
            out[t - gap] += weight * variance
            tl, tm, tt = tl + s * lm, tm + s * mm, tt + 2 * s * tm + variance
        tl, tm = tl + to_level * counted, (1 - phi) * tl + phi * tm + to_rate * counted
        mm = (1 - phi) ** 2 * ll + 2 * phi * (1 - phi) * lm + phi**2 * mm + to_rate**2 * surprise
        lm = (1 - phi) * ll + phi * lm + to_level * to_rate * surprise
        ll += to_level**2 * surprise
    out[-1] += weight * tt


@kernel
def mixture(
    y: Array, scale: Array, starts: Array, steps: int, smoothers: Array, priors: Array, weights: Array
) -> tuple[Array, Array, Array]:
    """The weighted mean of every period, and the variance of each series' last `steps` periods and of their total.

    The variance has two parts: within the smoothers, which is to be scaled by the dispersion index, and between them.
    """
    blend = np.zeros(len(y))
    within, between = np.zeros((len(weights), steps + 1)), np.zeros((len(weights), steps + 1))
    for i in range(len(weights)):
        own, sizes = y[starts[i] : starts[i + 1]], scale[starts[i] : starts[i + 1]]
        n, means, ahead = len(own), np.empty(len(own)), np.zeros((len(smoothers), steps + 1))
        after, known, mass = 0, priors[i, 1], 0.0
        for t in range(n):
            if own[t] == own[t]:
                after, known = t + 1, known + sizes[t]
        for j in range(len(smoothers)):
            mass += weights[i, j] if weights[i, j] >= _LEAST_WEIGHT else 0.0
        for j in range(len(smoothers)):
            if weights[i, j] >= _LEAST_WEIGHT:
                weight = weights[i, j] / mass
                size = smooth(own, sizes, smoothers[j], priors[i, 0], priors[i, 1], means)
                _add_variances(means[after:], sizes[after:], smoothers[j], size, priors[i, 1], known, weight, within[i])
                for t in range(n):
                    blend[starts[i] + t] += weight * means[t]
                for h in range(steps):
                    ahead[j, h] = means[n - steps + h]
        for j in range(len(smoothers)):
            if weights[i, j] >= _LEAST_WEIGHT:
                apart = 0.0
                for h in range(steps):
                    difference = ahead[j, h] - blend[starts[i + 1] - steps + h]
                    between[i, h] += weights[i, j] / mass * difference**2
                    apart += difference
                between[i, steps] += weights[i, j] / mass * apart**2
    return blend, within, between
