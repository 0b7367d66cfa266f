"""Mixtures of two negative binomial laws.

Each array has a row a law and a column a component. A component has a weight, a mean μ, and the variance μ(1 + e),
where e is its `extra`. Its size is μ/e.
"""

import math

import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import kernel
from inarx.kernels.signatures import Matrix, Vector

_NODE_SPACING = 0.125


@kernel
def log_probabilities(y: Vector, weights: Matrix, means: Matrix, extras: Matrix) -> Array:
    """log P(y) + log y!, which is all that a fit needs."""
    result, logs = np.empty(len(y)), np.empty(2)
    for i in range(len(y)):
        for j in range(2):
            size, spread = means[i, j] / extras[i, j], math.log1p(extras[i, j])
            logs[j] = -size * spread
            if y[i] > 0:
                logs[j] += math.lgamma(size + y[i]) - math.lgamma(size) + y[i] * (np.log(extras[i, j]) - spread)
        top = max(logs[0], logs[1])
        result[i] = top + np.log(weights[i, 0] * np.exp(logs[0] - top) + weights[i, 1] * np.exp(logs[1] - top))
    return result


@kernel
def walk_to_quantiles(level: float, weights: Matrix, means: Matrix, extras: Matrix, longest: int) -> Array:
    """The smallest counts whose cdf reaches the level, or −1 where that takes more than `longest` steps."""
    result = np.full(len(means), -1)
    for i in range(len(means)):
        if max(means[i, 0], means[i, 1]) > longest:
            continue
        first = weights[i, 0] * np.exp(-means[i, 0] * math.log1p(extras[i, 0]) / extras[i, 0])
        second = weights[i, 1] * np.exp(-means[i, 1] * math.log1p(extras[i, 1]) / extras[i, 1])
        below = 0.0
        for k in range(longest):
            below += first + second
            if below >= level:
                result[i] = k
                break
            first *= (means[i, 0] + extras[i, 0] * k) / ((1 + extras[i, 0]) * (k + 1))
            second *= (means[i, 1] + extras[i, 1] * k) / ((1 + extras[i, 1]) * (k + 1))
    return result


@kernel
def _pairs_by_sums(weights: Array, means: Array, extras: Array, length: int) -> tuple[float, float]:
    first = weights[0] * np.exp(-means[0] * math.log1p(extras[0]) / extras[0])
    second = weights[1] * np.exp(-means[1] * math.log1p(extras[1]) / extras[1])
    below = equal = apart = 0.0
    for k in range(length):
        below, equal = below + first + second, equal + (first + second) ** 2
        apart += 2 * below * (1 - below)
        first *= (means[0] + extras[0] * k) / ((1 + extras[0]) * (k + 1))
        second *= (means[1] + extras[1] * k) / ((1 + extras[1]) * (k + 1))
    return equal, apart


@kernel
def _pairs_by_integrals(weights: Array, means: Array, extras: Array, reach: float) -> tuple[float, float]:
    """With the characteristic function φ(t) and x = tan(t/2), these are integrals over log x, by the trapezoid rule:

        P(X = X′) = (1/π) ∫ |φ|² 2x/(1 + x²),    E|X − X′| = (1/π) ∫ (1 − |φ|²)/x.

    Beyond the last node at either end the terms are geometric, and are summed as such.
    """
    lowest, ratio = np.log(1e-3 / reach), np.exp(_NODE_SPACING)
    nodes = int((7 - lowest) / _NODE_SPACING)
    x, equal, apart, logs, angles = np.exp(lowest), 0.0, 0.0, np.empty(2), np.empty(2)
    for node in range(nodes):
        versine, sine = 2 * x * x / (1 + x * x), 2 * x / (1 + x * x)
        for j in range(2):
            size, extra = means[j] / extras[j], extras[j]
            logs[j] = -size * math.log1p(2 * extra * (1 + extra) * versine) / 2
            angles[j] = size * math.atan(extra * sine / (1 + extra * versine))
        first, second = -math.expm1(logs[0]), -math.expm1(logs[1])
        # 1 − |φ|², in terms that are all positive.
        loss = weights[0] * first + weights[1] * second
        turn = 4 * weights[0] * weights[1] * (1 - first) * (1 - second) * np.sin((angles[0] - angles[1]) / 2) ** 2
        rest = loss * (2 - loss) + turn
        # If φ has died away, the remaining terms are geometric already.
        is_last = node == nodes - 1 or max(logs[0], logs[1]) < -18
        share = ratio / (ratio - 1) if node == 0 or is_last else 1.0
        equal, apart = equal + share * (1 - rest) * sine, apart + share * rest / x
        if is_last:
            break
        x *= ratio
    return equal * _NODE_SPACING / np.pi, apart * _NODE_SPACING / np.pi


@kernel
def pairs(weights: Matrix, means: Matrix, extras: Matrix) -> Array:
    """P(X = X′) and E|X − X′| for two independent draws from each law, at a cost that hardly grows with the counts."""
    result = np.empty((2, len(means)))
    for i in range(len(means)):
        reach = 0.0
        for j in range(2):
            reach = max(reach, means[i, j] + 7 * np.sqrt(means[i, j] * (1 + extras[i, j])) + 25 * (1 + extras[i, j]))
        if reach < 2_000 and max(means[i, 0], means[i, 1]) < 600:
            result[0, i], result[1, i] = _pairs_by_sums(weights[i], means[i], extras[i], int(reach))
        else:
            result[0, i], result[1, i] = _pairs_by_integrals(weights[i], means[i], extras[i], reach)
    return result
