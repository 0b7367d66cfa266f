"""Mixtures of negative binomial laws.

Each array has a row a law and a column a part. A part has a weight, a mean μ, and the variance μ(1 + e), where e is its
`extra`. Its size is μ/e.
"""

import math

import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import inline_kernel, kernel
from inarx.kernels.signatures import Matrix, Vector

_NODE_SPACING = 0.125


@kernel
def log_probabilities(y: Vector, weights: Matrix, means: Matrix, extras: Matrix) -> Array:
    """log P(y) + log y! under laws of two parts, which is all that a fit needs."""
    result = np.empty(len(y))
    logs = np.empty(2)
    for i in range(len(y)):
        for j in range(2):
            size = means[i, j] / extras[i, j]
            spread = math.log1p(extras[i, j])
            logs[j] = -size * spread
            if y[i] > 0:
                logs[j] += math.lgamma(size + y[i]) - math.lgamma(size) + y[i] * (np.log(extras[i, j]) - spread)
        top = max(logs[0], logs[1])
        result[i] = top + np.log(weights[i, 0] * np.exp(logs[0] - top) + weights[i, 1] * np.exp(logs[1] - top) + 1e-300)
    return result


@inline_kernel
def _probability(k: int, terms: Array, weights: Array, means: Array, extras: Array) -> float:
    """P(k), where `terms` holds each part's share of P(k − 1) and is moved on."""
    total = 0.0
    for j in range(len(terms)):
        if k == 0:
            terms[j] = weights[j] * np.exp(-means[j] * math.log1p(extras[j]) / extras[j])
        else:
            terms[j] *= (means[j] + extras[j] * (k - 1)) / ((1 + extras[j]) * k)
        total += terms[j]
    return total


@kernel
def walk_to_quantiles(level: float, weights: Matrix, means: Matrix, extras: Matrix, longest: int) -> Array:
    """The smallest counts whose cdf reaches the level, or −1 where that takes more than `longest` steps."""
    result = np.full(len(means), -1)
    terms = np.empty(means.shape[1])
    for i in range(len(means)):
        below = 0.0
        for k in range(longest if means[i].max() <= longest else 0):
            below += _probability(k, terms, weights[i], means[i], extras[i])
            if below >= level:
                result[i] = k
                break
    return result


@kernel
def _pairs_by_sums(weights: Array, means: Array, extras: Array, length: int) -> tuple[float, float]:
    terms = np.empty(len(weights))
    below = equal = apart = 0.0
    for k in range(length):
        probability = _probability(k, terms, weights, means, extras)
        below += probability
        equal += probability**2
        apart += 2 * below * (1 - below)
    return equal, apart


@kernel
def _pairs_by_integrals(weights: Array, means: Array, extras: Array, reach: float) -> tuple[float, float]:
    """With the characteristic function φ(t) and x = tan(t/2), these are integrals over log x, by the trapezoid rule:

        P(X = X′) = (1/π) ∫ |φ|² 2x/(1 + x²),    E|X − X′| = (1/π) ∫ (1 − |φ|²)/x.

    Beyond the last node at either end the terms are geometric, and are summed as such. Parts that are sharp beside the
    distance between them make φ turn fast, so the nodes are then closer.
    """
    deviations = np.sqrt(means * (1 + extras))
    turns = 1.0
    for j in range(len(means)):
        for k in range(j):
            if weights[j] * weights[k] > 0:
                turns = max(turns, abs(means[j] - means[k]) / np.hypot(deviations[j], deviations[k]) / 8)
    spacing = _NODE_SPACING / min(turns, 200.0)
    lowest = np.log(1e-3 / reach)
    ratio = np.exp(spacing)
    nodes = int((7 - lowest) / spacing)
    x = np.exp(lowest)
    equal = apart = 0.0
    for node in range(nodes):
        versine = 2 * x * x / (1 + x * x)
        sine = 2 * x / (1 + x * x)
        # φ = 1 − loss + i·turn, so that 1 − |φ|² keeps its digits where φ is near 1.
        loss = turn = alive = 0.0
        for j, extra in enumerate(extras):
            if weights[j] > 0:
                fall = -math.expm1(-means[j] / extra * math.log1p(2 * extra * (1 + extra) * versine) / 2)
                angle = means[j] / extra * math.atan(extra * sine / (1 + extra * versine))
                loss += weights[j] * (fall + 2 * (1 - fall) * np.sin(angle / 2) ** 2)
                turn += weights[j] * (1 - fall) * np.sin(angle)
                alive += 1 - fall
        rest = loss * (2 - loss) - turn**2
        # If φ has died away, the remaining terms are geometric already.
        is_last = node == nodes - 1 or alive < 1e-8
        share = ratio / (ratio - 1) if node == 0 or is_last else 1.0
        equal += share * (1 - rest) * sine
        apart += share * rest / x
        if is_last:
            break
        x *= ratio
    return equal * spacing / np.pi, apart * spacing / np.pi


@kernel
def pairs(weights: Matrix, means: Matrix, extras: Matrix) -> Array:
    """P(X = X′) and E|X − X′| for two independent draws from each law, at a cost that hardly grows with the counts."""
    result = np.empty((2, len(means)))
    for i in range(len(means)):
        reach = 0.0
        for j, extra in enumerate(extras[i]):
            reach = max(reach, means[i, j] + 7 * np.sqrt(means[i, j] * (1 + extra)) + 25 * (1 + extra))
        if reach < 2_000 and means[i].max() < 600:
            result[0, i], result[1, i] = _pairs_by_sums(weights[i], means[i], extras[i], int(reach))
        else:
            result[0, i], result[1, i] = _pairs_by_integrals(weights[i], means[i], extras[i], reach)
    return result
