"""Summaries, seasonal profiles and regression effects of many series of counts.

The series lie end to end in `y`, from starts[i] to starts[i + 1], with NaN where there is no count. A count's mean
is its `scale` times the series' level.
"""

import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import inline_kernel, kernel
from inarx.kernels.signatures import IntVector, Matrix, Vector

# A series' own profile may keep these shares of each cycle for the next, and have these prior deviations.
FADES = np.array([1.0, 0.75])
_DEVIATIONS = np.array([0.04, 0.15, 1.0])
# The first two candidates are no profile and the shared one.
CANDIDATES = 2 + len(FADES) * len(_DEVIATIONS)
# Candidates are judged by a smoother with this gain, and their quasi-likelihood counts for this much.
_GAIN, _TRUST = 0.15, 0.5


@inline_kernel
def log_ratio(above: float, below: float) -> float:
    """Within 3% of log(above/below) for ratios up to 3, and never beyond ±4. It runs on vector registers."""
    return 4 * (np.sqrt(above) - np.sqrt(below)) / (np.sqrt(above) + np.sqrt(below) + 1e-100)


@kernel
def describe(y: Vector, scale: Vector, starts: IntVector) -> Array:
    """For each series: the number of counts, their sum, that of their scales, a dispersion index and a typical error.

    The last two come from successive differences, which a moving level hardly touches. The error is on the scale of
    square roots, between counts that are not both 0.
    """
    result = np.zeros((5, len(starts) - 1))
    for i in range(len(starts) - 1):
        seen = total = size = squares = errors = pairs = 0.0
        last = -1
        for t in range(starts[i], starts[i + 1]):
            if not np.isnan(y[t]):
                seen += 1
                total += y[t]
                size += scale[t]
                if last >= 0:
                    squares += (y[t] * scale[last] - y[last] * scale[t]) ** 2 / (scale[t] * scale[last])
                    errors += 2 * abs(np.sqrt(y[t]) - np.sqrt(y[last] * scale[t] / scale[last]))
                    pairs += y[t] + y[last] > 0
                last = t
        index = max(squares / (2 * (seen - 1)) * seen / total, 1.0) if seen > 1 and total > 0 else 1.0
        for row, value in enumerate((seen, total, size, index, errors / max(pairs, 1.0))):
            result[row, i] = value
    return result


@kernel
def ceilings(y: Vector, scale: Vector, starts: IntVector, share: float) -> Array:
    """For each series, the highest rate y/scale that is left without the top one and a further `share` of them.

    The second row has the mean of the rates up to that, and the third the number of positive counts.
    """
    result = np.zeros((3, len(starts) - 1))
    for i in range(len(starts) - 1):
        top = np.zeros(2 + int(share * (starts[i + 1] - starts[i])))
        seen = positive = 0
        for t in range(starts[i], starts[i + 1]):
            if not np.isnan(y[t]):
                seen += 1
                positive += y[t] > 0
                place = len(top) - 1
                rate = y[t] / scale[t]
                if rate > top[place]:
                    while place > 0 and rate > top[place - 1]:
                        top[place] = top[place - 1]
                        place -= 1
                    top[place] = rate
        result[0, i] = top[1 + int(share * positive)]
        result[2, i] = positive
        for t in range(starts[i], starts[i + 1]):
            if not np.isnan(y[t]):
                result[1, i] += min(y[t] / scale[t], result[0, i]) / seen
    return result


@kernel
def _running(values: Array, y: Array) -> Array:
    """The sums of the values before each period, over those periods that have a count."""
    sums = np.zeros(len(y) + 1)
    for t in range(len(y)):
        sums[t + 1] = sums[t] + (values[t] if not np.isnan(y[t]) else 0.0)
    return sums


@kernel
def baselines(y: Vector, scale: Vector, starts: IntVector, length: int) -> tuple[Array, Array, Array]:
    """Each count's expectation from the `length` periods around it, which hold one whole cycle. 0 without a count.

    With them come each series' dispersion index about those, and the length of its active life: the number of periods
    of equal level that would tell as much.
    """
    result = np.zeros(len(y))
    indices = np.ones(len(starts) - 1)
    lives = np.zeros(len(starts) - 1)
    for i in range(len(starts) - 1):
        first, last = starts[i : i + 2]
        while first < last and np.isnan(y[first]):
            first += 1
        while first < last and np.isnan(y[last - 1]):
            last -= 1
        own = y[first:last]
        counts = _running(own, own)
        sizes = _running(scale[first:last], own)
        squares = total = roots = levels = 1e-100
        for t in range(len(own)):
            if not np.isnan(own[t]):
                low = max(min(t - length // 2, len(own) - length), 0)
                high = min(low + length, len(own))
                level = (counts[high] - counts[low]) / (sizes[high] - sizes[low])
                result[first + t] = scale[first + t] * level
                squares += (own[t] - result[first + t]) ** 2
                total += result[first + t]
                roots += np.sqrt(level)
                levels += level
        indices[i] = max(squares / total, 1.0)
        lives[i] = roots**2 / levels
    return result, indices, lives


@kernel
def sums_by_slot(values: Vector, slots: IntVector, count: int, width: int, fade: float) -> tuple[Array, Array]:
    """One series' sums within `width` periods of each slot, and for each period that sum in the other cycles alone.

    Each cycle keeps the share `fade` of those before it. Later cycles only stand in for the earlier ones that a period
    lacks. So a profile made of the second sums has not seen the count that it is judged on.
    """
    running = _running(values, values)
    near = np.empty(len(values))
    others = np.empty(len(values))
    lacking = np.empty(len(values))
    earlier = np.zeros(count)
    later = np.zeros(count)
    kept = np.ones(count)
    for t, slot in enumerate(slots):
        near[t] = running[min(t + width + 1, len(values))] - running[max(t - width, 0)]
        others[t] = earlier[slot]
        lacking[t] = kept[slot]
        earlier[slot] = fade * earlier[slot] + near[t]
        kept[slot] = fade * kept[slot] if kept[slot] > 1e-9 else 0.0
    for t in range(len(values) - 1, -1, -1):
        others[t] += lacking[t] * later[slots[t]]
        later[slots[t]] = fade * later[slots[t]] + near[t] + 1e-100
    return earlier, others


@kernel
def _judge(y: Array, scale: Array, factors: Array, index: float, memory: float) -> Array:
    """The discounted quasi-likelihood of a smoother's one-step forecasts, with each column of `factors`."""
    merits = np.zeros(CANDIDATES)
    sizes = np.zeros(CANDIDATES)
    means = np.empty(CANDIDATES)
    counts = 0.0
    for t in range(len(y)):
        if not np.isnan(y[t]):
            average = 0.0
            for k in range(CANDIDATES):
                means[k] = scale[t] * factors[t, k] * counts / (sizes[k] + 1e-100)
                average += means[k] / CANDIDATES
                sizes[k] = (1 - _GAIN) * sizes[k] + scale[t] * factors[t, k]
            trust = _TRUST / (index + 0.3 * (y[t] - average) ** 2 / (y[t] + average + 1e-9))
            for k in range(CANDIDATES):
                merits[k] = memory * merits[k] + trust * (y[t] * log_ratio(means[k], average) - means[k])
            counts = (1 - _GAIN) * counts + y[t] + 1e-100
    return merits


@kernel
def average_profiles(
    y: Vector,
    scale: Vector,
    expected: Vector,
    importance: Vector,
    shared: Vector,
    slots: IntVector,
    starts: IntVector,
    indices: Vector,
    profiles: Matrix,
    width: int,
    prior: Vector,
) -> tuple[Array, Array, Array]:
    """Each series' average of the candidates: by slot, and by cell from the other cycles. The candidates' merits too.

    `profiles` has each series' shared profile by slot, and `shared` by cell. `expected` is what that leads one to
    expect, and `importance` the weight of each count in the series' own profile.
    """
    count = profiles.shape[1]
    averages = np.zeros(profiles.shape)
    held_out = np.zeros(len(y))
    merits = np.empty((len(indices), CANDIDATES))
    for i, index in enumerate(indices):
        own = slice(starts[i], starts[i + 1])
        counts = np.where(importance[own] > 0, importance[own] * y[own], 0.0)
        factors = np.ones((len(counts), CANDIDATES))
        by_slot = np.ones((count, CANDIDATES))
        for j, fade in enumerate(FADES):
            observed, observed_elsewhere = sums_by_slot(counts, slots[own], count, width, fade)
            usual, usual_elsewhere = sums_by_slot(importance[own] * expected[own], slots[own], count, width, fade)
            for k, deviation in enumerate(_DEVIATIONS):
                # The posterior mean of a gamma factor with mean 1 and this deviation.
                events = index / deviation**2
                column = 2 + j * len(_DEVIATIONS) + k
                for slot in range(count):
                    by_slot[slot, column] = (observed[slot] + events) / (usual[slot] + events)
                for t in range(len(counts)):
                    factors[t, column] = (observed_elsewhere[t] + events) / (usual_elsewhere[t] + events)
        for table, common in ((factors, shared[own]), (by_slot, profiles[i])):
            for row in range(len(table)):
                for k in range(1, CANDIDATES):
                    table[row, k] *= common[row]
        merit = _judge(y[own], scale[own], factors, index, 1 - 1 / max(8 * count, 500))
        weights = prior * np.exp(merit - merit.max())
        weights /= weights.sum()
        for k in range(CANDIDATES):
            merits[i, k] = merit[k]
        for table, average in ((factors, held_out[own]), (by_slot, averages[i])):
            for row in range(len(table)):
                for k in range(CANDIDATES):
                    average[row] += weights[k] * table[row, k]
    return averages, held_out, merits


@kernel
def regression_terms(
    y: Vector, scale: Vector, x: Matrix, slots: IntVector, starts: IntVector, coefficients: Matrix, gains: Vector
) -> tuple[Array, Array, Array, Array]:
    """Each series' Poisson regression on x at its own row of `coefficients`, with a factor for each slot.

    The level is a discounted sum of the earlier counts, with the series' gain. So a change of a regressor is credited
    with what the counts do before the level follows them, and not with all that they do afterwards.

    Returns the log-likelihoods, their gradients, the information matrices and Pearson's dispersion indices.
    """
    size = x.shape[1]
    values = np.zeros(len(gains))
    gradients = np.zeros((len(gains), size))
    information = np.zeros((len(gains), size, size))
    indices = np.ones(len(gains))
    count = slots.max() + 1 if len(slots) else 0
    for i, gain in enumerate(gains):
        cells = starts[i] + np.flatnonzero(~np.isnan(y[starts[i] : starts[i + 1]]))
        weights = np.empty(len(cells))
        totals = np.zeros(count)
        sizes = np.zeros(count)
        centres = np.zeros((count, size))
        for place, t in enumerate(cells):
            linear = 0.0
            for j in range(size):
                linear += x[t, j] * coefficients[i, j]
            weights[place] = scale[t] * np.exp(max(min(linear, 100.0), -100.0))
            totals[slots[t]] += y[t]
            sizes[slots[t]] += weights[place]
            for j in range(size):
                centres[slots[t], j] += weights[place] * x[t, j]
        counts = exposure = 0.0
        moments = np.zeros(size)
        slopes = np.empty(size)
        squares = expected = 1.0
        for place, t in enumerate(cells):
            weight = weights[place] * totals[slots[t]] / sizes[slots[t]]
            for j in range(size):
                centred = x[t, j] - centres[slots[t], j] / sizes[slots[t]]
                slopes[j] = centred - moments[j] / (exposure + 1e-100)
                moments[j] = (1 - gain) * (moments[j] + weight * centred)
            if weight > 0 and exposure > 0:
                # Given the sum of this count and the discounted earlier ones, it is binomial with this chance.
                chance = weight / (exposure + weight)
                error = y[t] - (counts + y[t]) * chance
                variance = (counts + y[t]) * chance * (1 - chance)
                values[i] += y[t] * np.log(chance) - counts * np.log1p(weight / exposure)
                squares += error**2
                expected += variance
                for j in range(size):
                    gradients[i, j] += error * slopes[j]
                    for k in range(size):
                        information[i, j, k] += variance * slopes[j] * slopes[k]
            counts = (1 - gain) * (counts + y[t])
            exposure = (1 - gain) * (exposure + weight)
        indices[i] = max(squares / expected, 1.0)
    return values, gradients, information, indices
