"""Telling quiet periods from outbreaks, for the baseline of `monitor`.

A quiet count is negative binomial, with mean m and variance m(1 + extra). A hidden Markov chain switches between
quiet periods and outbreaks, in which the count has a higher mean and a much wider law.
"""

import math

import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import kernel
from inarx.kernels.signatures import Matrix, Vector

# An outbreak adds so many standard deviations on average, and goes on into the next period with this probability.
OUTBREAK_SIZE, PERSISTENCE = 2.5, 0.7
# The share of periods whose report is incomplete, so that any count below the mean is as likely as another.
DROPOUTS = 0.001
# More of them in a row are a true fall in the counts.
LONGEST_DROPOUT = 3
# These bounds keep the laws computable. A variance this close to the mean is Poisson's for any purpose.
LEAST_EXTRA, LARGEST_LOG = 1e-4, 40.0


@kernel
def _log_weight(count: float, mean: float, extra: float) -> float:
    """log P(count) + log count! for the negative binomial law."""
    size = mean / extra
    if count == 0:
        return -size * math.log1p(extra)
    return math.lgamma(count + size) - math.lgamma(size) + count * math.log(extra) - (count + size) * math.log1p(extra)


@kernel
def _digamma(x: float) -> float:
    shift = 0.0
    while x < 6:
        shift -= 1 / x
        x += 1
    square = 1 / (x * x)
    return shift + math.log(x) - 0.5 / x - square * (1 / 12 - square * (1 / 120 - square / 252))


@kernel
def evidence(count: float, mean: float, extra: float) -> tuple[float, float]:
    """The likelihood ratio of an outbreak to a quiet period, and the probability that the report is complete."""
    quiet, variance = _log_weight(count, mean, extra), mean * (1 + extra)
    if count < mean:
        log_dropout = math.log(DROPOUTS / (mean + 1)) + math.lgamma(count + 1)
        complete = 1 / (1 + math.exp(min(log_dropout - quiet, LARGEST_LOG)))
    else:
        complete = 1.0
    # The half keeps an outbreak at a few cases where hardly any are expected.
    added = OUTBREAK_SIZE * math.sqrt(variance + 0.5)
    log_ratio = _log_weight(count, mean + added, (mean * extra + added * added / 2) / (mean + added)) - quiet
    # The wider law would also explain very low counts, which are no sign of an outbreak.
    return math.exp(min(log_ratio, -1.5 if count <= mean else LARGEST_LOG)), complete


@kernel
def _next_risk(risk: float, onset: float) -> float:
    return risk * PERSISTENCE + (1 - risk) * onset


@kernel
def _updated_risk(risk: float, ratio: float) -> float:
    return risk * ratio / (risk * ratio + 1 - risk)


@kernel
def quiet_weights(y: Vector, means: Vector, extras: Vector, onset: float, longest: int) -> tuple[Array, float, float]:
    """The probability that each period was quiet and fully reported, by the forward and backward passes.

    `onset` is the chance that an outbreak begins after a quiet period. Also returns the expected number of onsets,
    and the probability of an outbreak in the last period. Missing counts have no weight. More than `longest` suspect
    periods in a row are a new level, and keep their whole weight.
    """
    n = len(y)
    risks, weights, risk, dropouts = np.empty(n), np.zeros(n), 0.0, 0
    for t in range(n):
        risk = _next_risk(risk, onset)
        if not np.isnan(y[t]):
            ratio, complete = evidence(y[t], means[t], extras[t])
            dropouts = dropouts + 1 if complete < 0.5 else 0
            weights[t] = 1.0 if dropouts > LONGEST_DROPOUT else complete
            risk = _updated_risk(risk, ratio)
        risks[t] = risk
    onsets, later = 0.0, risks[-1]
    weights[-1] *= 1 - later
    for t in range(n - 2, -1, -1):
        ahead = _next_risk(risks[t], onset)
        onsets += later * (1 - risks[t]) * onset / ahead
        later = risks[t] * (PERSISTENCE * later / ahead + (1 - PERSISTENCE) * (1 - later) / (1 - ahead))
        weights[t] *= max(1 - later, 0.0)
    first = 0
    for t in range(n + 1):
        if t == n or weights[t] > 0.5:
            if t - first > longest:
                for inside in range(first, t):
                    weights[inside] = 0.0 if np.isnan(y[inside]) else 1.0
            first = t + 1
    return weights, onsets, risks[-1]


@kernel
def dispersion_scores(y: Vector, means: Vector, extras: Vector) -> Array:
    """The derivative of each log-probability in log(extra), and 0 for a missing count."""
    scores = np.zeros(len(y))
    for t in range(len(y)):
        if not np.isnan(y[t]):
            size = means[t] / extras[t]
            rise = _digamma(y[t] + size) - _digamma(size) if y[t] > 0 else 0.0
            scores[t] = (y[t] - means[t]) / (1 + extras[t]) - size * (rise - math.log1p(extras[t]))
    return scores


@kernel
def follow(
    y: Vector,
    design: Matrix,
    offset: Vector,
    coefficients: Vector,
    covariance: Matrix,
    dispersion: tuple[float, float],
    chain: tuple[float, float],
    drift: float,
    share: float,
) -> tuple[Array, Array]:
    """Each period's log mean and that estimate's variance, from the counts before it, by Kalman's filter.

    The coefficients and their covariance are updated in place, by each count in so far as it seems quiet.
    `dispersion` is (a, b) in log extra = a + b log mean. `chain` has the chance of an onset, and that of an outbreak
    in the period before the first. The first coefficient is a level, whose variance grows by `drift` a period.
    `share` is the part of a count's information that its neighbours do not repeat.
    """
    n, size = design.shape
    log_means, variances, spread = np.empty(n), np.empty(n), np.empty(size)
    (onset, risk), dropouts = chain, 0
    for t in range(n):
        covariance[0, 0] += drift
        log_mean, variance = offset[t], 0.0
        for i in range(size):
            spread[i] = 0.0
            for j in range(size):
                spread[i] += covariance[i, j] * design[t, j]
            log_mean += design[t, i] * coefficients[i]
            variance += design[t, i] * spread[i]
        log_mean = min(max(log_mean, -LARGEST_LOG), LARGEST_LOG)
        log_means[t], variances[t] = log_mean, variance
        risk = _next_risk(risk, onset)
        if np.isnan(y[t]):
            continue
        mean = math.exp(log_mean)
        extra = max(math.exp(dispersion[0] + dispersion[1] * log_mean), LEAST_EXTRA)
        ratio, complete = evidence(y[t], mean, extra + mean * variance)
        risk = _updated_risk(risk, ratio)
        dropouts = dropouts + 1 if complete < 0.5 else 0
        weight = share * (1 - risk) * (1.0 if dropouts > LONGEST_DROPOUT else complete) / (1 + extra)
        # The gamma law's conjugate update, which stays moderate where a count is many times its mean.
        step = math.log((1 + variance * weight * y[t]) / (1 + variance * weight * mean)) / variance
        shrinkage = weight * mean / (1 + variance * weight * mean)
        for i in range(size):
            coefficients[i] += spread[i] * step
            for j in range(size):
                covariance[i, j] -= shrinkage * spread[i] * spread[j]
    return log_means, variances
