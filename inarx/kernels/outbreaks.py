"""The filter behind the baseline of `monitor`, which learns from each count in so far as its period seems quiet.

A quiet count is negative binomial, with the mean m and the variance m(1 + extra). log m is an offset plus
design′state, and the state begins with a level, its slope and an autoregression. A hidden Markov chain has two other
regimes: a brief outbreak, and a departure, in which the counts keep to a level of their own, above or below.
"""

import math
from typing import NamedTuple

from inarx._typing import Array
from inarx.kernels.compile import kernel, vector_kernel
from inarx.kernels.signatures import IntVector, Matrix, Vector

LEVEL, SLOPE, SWING = range(3)
# A brief outbreak goes on with this chance, and adds so many standard deviations on average.
_PERSISTENCE, _OUTBREAK_SIZE = 0.7, 2.5
# The prior of the chance that one begins is a single onset in so many periods.
_PRIOR_PERIODS = 120
# The chance that a departure begins, and the odds at its start that it is lasting, for a fall and for a rise.
_DEPARTURE, _LASTING_FALL, _LASTING_RISE = 0.002, 0.33, 4e-4
# The former level is an average of past averages, so that it holds for a while and then fades. Each of the two has a
# memory of so many cycles.
_MEMORY = 3.0
# One year cannot prove that a date is special: it adds at most this to the log odds.
_MOST_EVIDENCE = 3.0
# The variance of the dispersion's change in a period.
_DISPERSION_DRIFT = 2e-5
# These bounds keep the laws computable. A variance this close to the mean is Poisson's for any purpose.
LEAST_EXTRA, _LARGEST_LOG = 1e-3, 40.0


class Factor(NamedTuple):
    """What is known of a factor of the mean: its logarithm, and the variance of that."""

    log: float
    variance: float


@kernel
def _probability(count: float, mean: float, extra: float) -> float:
    size = mean / extra
    ways = math.lgamma(count + size) - math.lgamma(size) - math.lgamma(count + 1) if count > 0 else 0.0
    return math.exp(min(ways + count * math.log(extra) - (count + size) * math.log1p(extra), 0.0))


@kernel
def _outbreak_probability(count: float, mean: float, extra: float) -> float:
    # The half keeps an outbreak at a few cases where hardly any are expected.
    added = _OUTBREAK_SIZE * math.sqrt(mean * (1 + extra) + 0.5)
    return _probability(count, mean + added, (mean * extra + added * added / 2) / (mean + added))


@kernel
def _updated(factor: Factor, count: float, mean: float, weight: float) -> Factor:
    """The gamma law's conjugate update, which stays moderate where a count is many times its mean."""
    ratio = (1 + factor.variance * weight * count) / (1 + factor.variance * weight * mean)
    return Factor(factor.log + math.log(ratio), factor.variance / (1 + factor.variance * weight * mean * ratio))


@kernel
def _learn_dispersion(dispersion: Array, place: float, score: float, information: float) -> None:
    """A step of Fisher scoring for (a, b) in log extra = a + b·place. Each row has an estimate and its covariances."""
    of_a = dispersion[0, 1] + dispersion[0, 2] * place
    of_b = dispersion[1, 1] + dispersion[1, 2] * place
    variance = of_a + of_b * place
    shrinkage = 1 / (1 + information * variance)
    step = score * shrinkage / max(abs(score * shrinkage * variance), 1.0)
    for row, gain in enumerate((of_a, of_b)):
        dispersion[row, 0] += gain * step
        dispersion[row, 1] -= gain * of_a * information * shrinkage
        dispersion[row, 2] -= gain * of_b * information * shrinkage
    dispersion[0, 1] += _DISPERSION_DRIFT
    # b stays between 0 and 1, and a takes up what it cannot.
    beyond = dispersion[1, 0] - min(max(dispersion[1, 0], 0.0), 1.0)
    dispersion[0, 0] -= beyond * dispersion[0, 2] / dispersion[1, 2]
    dispersion[1, 0] -= beyond


@kernel
def _extra(dispersion: Array, place: float) -> float:
    return max(math.exp(dispersion[0, 0] + dispersion[1, 0] * place), LEAST_EXTRA)


@kernel
def _learn_date(
    date: Array, count: float, mean: float, extra: float, variance: float, quiet: float, unquiet: float, scale: float
) -> None:
    """Update a date's log odds of being special, and the factor that it then has.

    `quiet` is the prior chance of a quiet period, and `unquiet` that of the other regimes together with this count.
    """
    plain = mean * math.exp(-date[1]) if date[0] > 0 else mean
    own = plain * math.exp(date[1])
    if_plain = unquiet + quiet * _probability(count, plain, extra + plain * variance)
    if_special = unquiet + quiet * _probability(count, own, extra + own * (variance + date[2]))
    date[0] = min(max(date[0] + min(math.log(if_special / if_plain), _MOST_EVIDENCE), -7.0), 9.0)
    factor = _updated(Factor(date[1], date[2]), count, own, (1 - unquiet / if_special) / (1 + extra + own * variance))
    date[1] = factor.log
    # The factor varies from year to year.
    date[2] = factor.variance + min(0.15 * abs(factor.log), 0.3) ** 2 + 0.1 * scale


@vector_kernel
def _advance(state: Array, covariance: Array, noise: Array, scale: float, correlation: float) -> None:
    """Move the state a period on."""
    state[LEVEL] += state[SLOPE]
    state[SWING] *= correlation
    for i in range(len(state)):
        covariance[LEVEL, i] += covariance[SLOPE, i]
        covariance[SWING, i] *= correlation
    for i in range(len(state)):
        covariance[i, LEVEL] += covariance[i, SLOPE]
        covariance[i, SWING] *= correlation
        covariance[i, i] += scale * noise[i]


@vector_kernel
def _predict(state: Array, covariance: Array, design: Array, gains: Array) -> Factor:
    """The law of design′state. `gains` gets the state's covariance with it."""
    log = 0.0
    variance = 0.0
    for i in range(len(state)):
        total = 0.0
        for j in range(len(state)):
            total += covariance[i, j] * design[j]
        gains[i] = total
        log += design[i] * state[i]
        variance += design[i] * total
    return Factor(log, max(variance, 1e-14))


@vector_kernel
def _correct(state: Array, covariance: Array, gains: Array, before: Factor, after: Factor) -> None:
    """Kalman's update, for a count that has changed the law of design′state."""
    shrinkage = (before.variance - after.variance) / before.variance**2
    for i in range(len(state)):
        state[i] += gains[i] * (after.log - before.log) / before.variance
        gain = shrinkage * gains[i]
        for j in range(len(state)):
            covariance[i, j] -= gain * gains[j]


@kernel
def follow(
    y: Vector,
    offset: Vector,
    completeness: Matrix,
    design: Matrix,
    dates: IntVector,
    special: Matrix,
    moments: Matrix,
    noise: Vector,
    correlation: float,
    span: float,
    dispersion: Matrix,
    out: Matrix,
) -> None:
    """Predict each count from those before it. The offset holds the first level, so that the state starts at 0.

    `completeness` has the share of each count that is reported, and its relative variance. `dates` picks each period's
    row of `special`: the log odds that the date has a factor of its own, and that factor. `moments` has the state's
    covariance, then the state, then a spare row. `noise` is the state's, relative to that of a count's logarithm.
    `span` is the length of the longest cycle. The rows of `out` get the mean, its relative variance, the extra, the
    variance of log extra, and the probability of the count.
    """
    covariance = moments[:-2]
    state = moments[-2]
    gains = moments[-1]
    # Each period that a departure goes on adds this to the log odds that it is lasting.
    pace = 2.5 / math.sqrt(span)
    staying = math.exp(-pace / 3)
    # A rise is likelier to last where the level wanders anyway.
    lasting_rise = min(_LASTING_RISE + 2 * noise[LEVEL], _LASTING_FALL)
    outbreak = onsets = departed = age = unrest = average = former = 0.0
    departure = Factor(0.0, 1.0)
    for t, count in enumerate(y):
        size = offset[t] - offset[0]
        # The variance of a count's logarithm, to which the state's noise is in proportion.
        scale = min((1 + _extra(dispersion, state[LEVEL] + size)) * math.exp(-state[LEVEL] - offset[t]), 0.5)
        _advance(state, covariance, noise, scale, correlation)
        # A level that has just changed is likely to move on.
        unrest *= staying
        covariance[LEVEL, LEVEL] += unrest * scale
        memory = 1 + min(t / 2, _MEMORY * span)
        average += state[SLOPE] + (state[LEVEL] - average) / memory
        former += state[SLOPE] + (average - former) / memory
        usual = _predict(state, covariance, design[t], gains)
        date = special[dates[t]]
        is_special = date[0] > 0
        share = completeness[0, t]
        place = min(max(usual.log + size + is_special * date[1], -_LARGEST_LOG), _LARGEST_LOG)
        mean = out[0, t] = share * math.exp(place + offset[0])
        unexplained = completeness[1, t] + is_special * date[2]
        variance = out[1, t] = usual.variance + unexplained
        extra = out[2, t] = share * _extra(dispersion, place)
        out[3, t] = dispersion[0, 1] + place * (2 * dispersion[0, 2] + place * dispersion[1, 2])
        out[4, t] = 1.0
        departed *= staying
        onset = (1 - outbreak - departed) * (1 + onsets) / (_PRIOR_PERIODS + t)
        outbreak = outbreak * _PERSISTENCE + onset
        share_of_onsets = onset / outbreak
        if math.isnan(count):
            continue

        # The chance of each regime together with this count. A new departure's size is log-logistic.
        error = count - mean
        wide = extra + mean * variance
        quiet_before = 1 - outbreak - departed
        likelihood = _probability(count, mean, wide)
        # An outbreak's wider law would also explain very low counts, which are no sign of one.
        outbreak *= _outbreak_probability(count, mean, wide) if error > 0 else 0.2 * likelihood
        departure = Factor(departure.log, departure.variance + 0.05 * scale + (0.05 * departure.log) ** 2)
        own_mean = mean * math.exp(departure.log)
        own_extra = share * _extra(dispersion, place + departure.log) + own_mean * unexplained
        going_on = departed * _probability(count, own_mean, own_extra + own_mean * departure.variance)
        new = _DEPARTURE * (mean + 0.5) / ((count + mean + 0.5) * (count + mean + 1.5))
        unquiet = outbreak + going_on + new
        total = out[4, t] = quiet_before * likelihood + unquiet
        quiet = 1 - unquiet / total
        outbreak /= total
        onsets += outbreak * share_of_onsets

        # A count that only carries on a departure says nothing of its date.
        if dates[t] and going_on < total / 2:
            _learn_date(date, count, mean, extra, usual.variance + completeness[1, t], quiet_before, unquiet, scale)
        weight = quiet / (1 + extra + mean * unexplained)
        _correct(state, covariance, gains, usual, _updated(usual, count, mean, weight))
        # The squared error, less its mean and its regression on the error, is nearly as good as the likelihood's score.
        excess = error * (error - 1 - 2 * wide) / (mean * (1 + wide)) - 1
        slope = extra / (1 + wide)
        weight = quiet * slope / (2 + 2 * wide / mean)
        _learn_dispersion(dispersion, place, weight * excess, weight * slope)

        # A departure that leaps further the same way keeps its age.
        age = 1 + age * (going_on + new * departed * (error * departure.log > 0) / staying) / (going_on + new)
        departed = (going_on + new) / total
        leap = math.log((count + min(mean, 1.0) / 2) / mean)
        if going_on > new:
            departure = _updated(departure, count, own_mean, 1 / (1 + own_extra))
        else:
            departure = Factor(leap, scale + 1 / (count + 1))
        if departed > 0.8 and math.log(lasting_rise if departure.log > 0 else _LASTING_FALL) + pace * age > 0:
            state[LEVEL] += departure.log
            covariance[LEVEL, LEVEL] += departure.variance + scale
            outbreak = departed = age = 0.0
            unrest = 0.5
        elif error > 0 and former - state[LEVEL] > math.sqrt(scale):
            # Up to where the level was before a clear fall, a rise is a return. The former level has faded a little.
            gap = former - state[LEVEL]
            back = (1 - quiet) * min(leap, 1.25 * gap)
            state[LEVEL] += back
            departure = Factor(departure.log - back, departure.variance)
            if leap < 1.75 * gap:
                covariance[LEVEL, LEVEL] += (back / 2.5) ** 2
                unrest = max(unrest, (1 - quiet) * min(2 * gap, 2.0))


@kernel
def weigh(probabilities: Matrix, prior: Vector, switch: float, weights: Matrix) -> None:
    """Fill in each filter's probability before each count, where a series changes its kind with the chance `switch`."""
    for i in range(len(prior)):
        weights[i, 0] = prior[i]
    for t in range(1, weights.shape[1]):
        total = 0.0
        for i in range(len(prior)):
            total += weights[i, t - 1] * probabilities[i, t - 1]
        for i in range(len(prior)):
            weights[i, t] = (1 - switch) * weights[i, t - 1] * probabilities[i, t - 1] / total + switch * prior[i]
