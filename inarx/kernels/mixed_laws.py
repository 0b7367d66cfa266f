"""Tables of mixtures of negative binomial laws, or of beta-binomial ones where `trials` is finite."""

import math

from inarx._typing import Array
from inarx.kernels.compile import kernel
from inarx.kernels.signatures import IntVector, Matrix, Vector


@kernel
def _ratio(count: int, mean: float, dispersion: float, trials: float) -> float:
    """P(count + 1)/P(count)."""
    if trials == math.inf:
        return mean * (1.0 + dispersion * count) / ((count + 1.0) * (1.0 + dispersion * mean))
    odds = trials * dispersion / (1.0 - dispersion)
    return (trials - count) * (mean + odds * count) / ((count + 1.0) * (trials - mean + odds * (trials - count - 1.0)))


@kernel
def _walk(
    mean: float, dispersion: float, trials: float, least: float, scale: float, values: Array, shift: int
) -> tuple[int, int, float]:
    """The counts with `least` times the probability at the mean or more, and the sum of those ratios.

    Unless `scale` is 0, it times each ratio is added to values[shift + count].
    """
    low = high = int(mean)
    total = 0.0
    term = 1.0
    while term > least:
        total += term
        if scale > 0:
            values[shift + high] += scale * term
        term = term * _ratio(high, mean, dispersion, trials) if high < trials else 0.0
        high += 1
    term = 1.0
    while low > 0 and term > least:
        low -= 1
        term /= _ratio(low, mean, dispersion, trials)
        total += term
        if scale > 0:
            values[shift + low] += scale * term
    return low, high, total


@kernel
def tabulate(
    weights: Vector,
    means: Matrix,
    dispersions: Vector,
    trials: Vector,
    lowest: IntVector,
    stops: IntVector,
    totals: Matrix,
    shifts: IntVector,
    values: Vector,
) -> None:
    """Without `values`, find each row's window and each component's total. With them, add up the probabilities."""
    for row in range(len(means)):
        for j in range(len(weights)):
            scale = weights[j] / totals[row, j] if len(values) else 0.0
            low, stop, totals[row, j] = _walk(
                means[row, j], dispersions[row], trials[row], 1e-17 / weights[j], scale, values, shifts[row]
            )
            lowest[row] = min(lowest[row], low)
            stops[row] = max(stops[row], stop)
