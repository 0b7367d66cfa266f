"""Summaries of many series of counts, and the plain smoother by which their seasonal profiles are compared.

The series lie end to end in `y`, from starts[i] to starts[i + 1], with NaN where there is no count. A count's mean
is its `scale` times the series' level.
"""

import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import kernel
from inarx.kernels.signatures import IntVector, Vector

_GAIN, _PULL, _LEAST_MEAN = 0.15, 0.2, 1e-6


@kernel
def describe(y: Vector, scale: Vector, starts: IntVector) -> Array:
    """For each series: the number of counts, their sum, the sum of their scales, and a first dispersion index.

    The index comes from successive differences, which a moving level hardly touches.
    """
    result = np.zeros((4, len(starts) - 1))
    for i in range(len(starts) - 1):
        seen, total, size, squares, last = 0, 0.0, 0.0, 0.0, -1
        for t in range(starts[i], starts[i + 1]):
            if not np.isnan(y[t]):
                seen, total, size = seen + 1, total + y[t], size + scale[t]
                if last >= 0:
                    squares += (y[t] * scale[last] - y[last] * scale[t]) ** 2 / (scale[t] * scale[last])
                last = t
        result[0, i], result[1, i], result[2, i] = seen, total, size
        result[3, i] = max(squares / (2 * (seen - 1)) * seen / total, 1.0) if seen > 1 and total > 0 else 1.0
    return result


@kernel
def quasi_likelihoods(y: Vector, scale: Vector, starts: IntVector, shapes: Vector, rates: Vector) -> Array:
    """Σ (y log μ − μ) after each series' first count, where μ is one step ahead under the series' gamma prior."""
    result = np.zeros(len(starts) - 1)
    for i in range(len(result)):
        counts = sizes = 0.0
        for t in range(starts[i], starts[i + 1]):
            if not np.isnan(y[t]):
                if sizes > 0:
                    mean = scale[t] * (counts + _PULL * shapes[i]) / (sizes + _PULL * rates[i]) + _LEAST_MEAN
                    result[i] += (y[t] * np.log(mean) if y[t] > 0 else 0.0) - mean
                counts, sizes = (1 - _GAIN) * counts + y[t], (1 - _GAIN) * sizes + scale[t]
    return result


@kernel
def ceilings(y: Vector, scale: Vector, starts: IntVector, share: float) -> Array:
    """For each series, the highest rate y/scale that is left without the top one and a further `share` of them.

    The second row has the mean of the rates up to that, and the third the number of positive counts.
    """
    result = np.zeros((3, len(starts) - 1))
    for i in range(len(starts) - 1):
        top = np.zeros(2 + int(share * (starts[i + 1] - starts[i])))
        seen, positive = 0, 0
        for t in range(starts[i], starts[i + 1]):
            if not np.isnan(y[t]):
                seen, positive = seen + 1, positive + (y[t] > 0)
                place, rate = len(top) - 1, y[t] / scale[t]
                if rate > top[place]:
                    while place > 0 and rate > top[place - 1]:
                        top[place] = top[place - 1]
                        place -= 1
                    top[place] = rate
        result[0, i], result[2, i] = top[1 + int(share * positive)], positive
        for t in range(starts[i], starts[i + 1]):
            if not np.isnan(y[t]):
                result[1, i] += min(y[t] / scale[t], result[0, i]) / seen
    return result
