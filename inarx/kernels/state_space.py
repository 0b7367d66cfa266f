"""Kalman filters for counts whose linear predictor is an offset plus loading′state.

The state moves as state ← state + drift·state + noise, where the noise has independent entries. A missing count is NaN,
and a count without a bound has infinite `trials`.
"""

import math
from typing import TypeAlias

import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import inline_kernel, kernel
from inarx.kernels.negbin import rising_sum
from inarx.kernels.signatures import IntMatrix, Matrix, Vector

# The places (row, column) of the drift's entries that are not zero, those entries, the variances of the noise, and the
# loading. All must be contiguous.
System: TypeAlias = tuple[IntMatrix, Vector, Vector, Vector]

# Each count holds its predictor with this slight precision, so that zeros alone have a finite mode, near −11.
_ANCHOR = 1e-6
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(16)
_LOG_WEIGHTS = np.log(_WEIGHTS) + _NODES**2 / 2


@kernel
def _outcome(count: float, logit: float, odds: float) -> tuple[float, float, float]:
    """The successes' part of a beta-binomial log-probability, with its slope and minus its curvature in the logit."""
    chance = 1.0 / (1.0 + math.exp(min(-logit, 100.0)))
    other = 1.0 / (1.0 + math.exp(min(logit, 100.0)))
    ratio = odds / chance
    rise, slope, curve = rising_sum(ratio, count) if odds > 0 else (0.0, 0.0, 0.0)
    effective = count - ratio * slope
    weight = other * (chance * effective - other * ratio * (slope + ratio * curve))
    return count * math.log(chance) + rise, other * effective, weight


@kernel
def _log_density(count: float, predictor: float, trials: float, dispersion: float) -> float:
    """The log-probability of a count, less the terms without the predictor."""
    if trials < math.inf:
        odds = dispersion / (1.0 - dispersion)
        return _outcome(count, predictor, odds)[0] + _outcome(trials - count, -predictor, odds)[0]
    mean = math.exp(predictor)
    return count * predictor - ((count + 1.0 / dispersion) * math.log1p(dispersion * mean) if dispersion > 0 else mean)


@inline_kernel
def _score_and_weight(count: float, predictor: float, trials: float, dispersion: float) -> tuple[float, float]:
    """The slope of `_log_density`, and minus its curvature."""
    if trials < math.inf:
        odds = dispersion / (1.0 - dispersion)
        _, up, weight = _outcome(count, predictor, odds)
        _, down, other_weight = _outcome(trials - count, -predictor, odds)
        return up - down, max(weight + other_weight, 0.0)
    mean = math.exp(predictor)
    shrink = 1.0 / (1.0 + dispersion * mean)
    return (count - mean) * shrink, mean * shrink * (1.0 + dispersion * count) * shrink


@inline_kernel
def _damped(step: float) -> float:
    """A weight changes by at most a factor of e over a step of 1, so Newton's method is trusted only that far."""
    return step if abs(step) <= 1.0 else math.copysign(1.0 + math.log(abs(step)), step)


@kernel
def linearize(
    counts: Vector,
    trials: Vector,
    offset: Vector,
    anchor: Vector,
    predictor: Vector,
    dispersion: float,
    weights: Vector,
    columns: Matrix,
) -> None:
    """Fill in the weights, and as the last column the working counts, of one step of Newton's method."""
    for t in range(len(counts)):
        if not math.isnan(counts[t]):
            score, weight = _score_and_weight(counts[t], predictor[t], trials[t], dispersion)
            weights[t] = weight + _ANCHOR
            columns[t, -1] = predictor[t] - offset[t] + (score + _ANCHOR * (anchor[t] - predictor[t])) / weights[t]


@inline_kernel
def _advance(system: System, moments: Array, spare: Array) -> None:
    """Move the moments, which are the state's covariance beside one or more means, a period on.

    `spare` has a row for each entry of the drift.
    """
    places, entries, noise, _ = system
    for e in range(len(entries)):
        for j in range(moments.shape[1]):
            spare[e, j] = entries[e] * moments[places[e, 1], j]
    for e in range(len(entries)):
        for j in range(moments.shape[1]):
            moments[places[e, 0], j] += spare[e, j]
    for i in range(len(noise)):
        for e in range(len(entries)):
            spare[e, 0] = entries[e] * moments[i, places[e, 1]]
        for e in range(len(entries)):
            moments[i, places[e, 0]] += spare[e, 0]
        moments[i, i] += noise[i]


@inline_kernel
def _read(loading: Array, moments: Array, out: Array, t: int) -> float:
    """out[t] = loading′moments. Returns the variance of loading′state."""
    for j in range(moments.shape[1]):
        out[t, j] = 0.0
    variance = 0.0
    for i in range(len(loading)):
        if loading[i] != 0:
            for j in range(moments.shape[1]):
                out[t, j] += loading[i] * moments[i, j]
            for j in range(len(loading)):
                variance += loading[i] * moments[i, j] * loading[j]
    return variance


@kernel
def filter_columns(
    system: System,
    moments: Matrix,
    weights: Vector,
    columns: Matrix,
    errors: Matrix,
    precisions: Vector,
    other: Vector,
    readings: Matrix,
) -> None:
    """Filter each column as if it were the observations.

    A row of `errors` gets the state's covariance with the predictor, and then the columns' predictions less their
    values, whose precision is in `precisions`. A row of `readings`, if there are any, gets other′moments.
    """
    _, entries, _, loading = system
    size = len(loading)
    spare = np.empty((len(entries), moments.shape[1]))
    for t in range(len(weights)):
        if len(readings):
            _read(other, moments, readings, t)
        precisions[t] = weights[t] / (1.0 + weights[t] * _read(loading, moments, errors, t))
        for j in range(columns.shape[1]):
            errors[t, size + j] -= columns[t, j]
        for i in range(size):
            gain = errors[t, i] * precisions[t]
            for j in range(moments.shape[1]):
                moments[i, j] -= gain * errors[t, j]
        _advance(system, moments, spare)


@kernel
def step_to_mode(
    system: System,
    errors: Matrix,
    precisions: Vector,
    coefficients: Vector,
    weights: Vector,
    columns: Matrix,
    offset: Vector,
    predictor: Vector,
) -> tuple[float, float, Array]:
    """Smooth the working counts less their regression, and move the predictor there in the rows with a count.

    Returns the longest move, the sum of the squared standardised noises, and the slope of the log-likelihood in the
    first state.
    """
    places, entries, noise, loading = system
    size = len(noise)
    longest = 0.0
    squares = 0.0
    pull = np.zeros(size)
    later = np.zeros(size)
    for t in range(len(weights) - 1, -1, -1):
        for i in range(size):
            squares += noise[i] * pull[i] ** 2
            later[i] = pull[i]
        for e in range(len(entries)):
            later[places[e, 1]] += entries[e] * pull[places[e, 0]]
        surprise = -errors[t, -1]
        for j in range(len(coefficients)):
            surprise += errors[t, size + j] * coefficients[j]
        for i in range(size):
            surprise -= errors[t, i] * later[i]
        surprise *= precisions[t]
        for i in range(size):
            pull[i] = later[i] + loading[i] * surprise
        if weights[t] > 0:
            step = offset[t] + columns[t, -1] - surprise / weights[t] - predictor[t]
            predictor[t] += _damped(step)
            longest = max(longest, abs(step))
    return longest, squares, pull


@kernel
def smooth_columns(backward: System, other: Vector, errors: Matrix, precisions: Vector, readings: Matrix) -> Array:
    """Turn the columns' `readings` from predicted to smoothed values, and return the variances of other′state.

    `backward` has the drift transposed, and no noise.
    """
    _, entries, _, loading = backward
    size = len(loading)
    width = readings.shape[1]
    # The smoother's N beside each column's −r.
    pulls = np.zeros((size, width))
    spare = np.empty((len(entries), width))
    work = np.empty((2, width))
    variances = np.empty(len(precisions))
    for t in range(len(precisions) - 1, -1, -1):
        _advance(backward, pulls, spare)
        precision = precisions[t]
        through_gain = _read(errors[t, :size], pulls, work, 0)
        for i in range(size):
            for j in range(size):
                crossed = loading[i] * work[0, j] + work[0, i] * loading[j]
                pulls[i, j] += precision * (loading[i] * loading[j] * (1.0 + precision * through_gain) - crossed)
            for j in range(size, width):
                pulls[i, j] += precision * loading[i] * (errors[t, j] - work[0, j])
        variances[t] = -_read(readings[t, :size], pulls, work, 1)
        for i in range(size):
            variances[t] += other[i] * readings[t, i]
        for j in range(size, width):
            readings[t, j] -= work[1, j]
    return variances


@kernel
def _update(count: float, mean: float, variance: float, trials: float, dispersion: float) -> tuple[float, float]:
    """The normal law that stands in for the predictor's, once a count is seen, by quadrature about the mode."""
    mode = mean
    precision = 1.0 / variance
    for _ in range(200):
        score, weight = _score_and_weight(count, mode, trials, dispersion)
        precision = weight + 1.0 / variance
        step = (score - (mode - mean) / variance) / precision
        mode += _damped(step)
        if abs(step) < 1e-6:
            break
    peak = _log_density(count, mode, trials, dispersion) - (mode - mean) ** 2 / (2.0 * variance)
    total = first = second = 0.0
    for i in range(len(_NODES)):
        shift = _NODES[i] / math.sqrt(precision)
        height = _log_density(count, mode + shift, trials, dispersion) - (mode + shift - mean) ** 2 / (2.0 * variance)
        mass = math.exp(height - peak + _LOG_WEIGHTS[i])
        total += mass
        first += mass * shift
        second += mass * (shift * shift if trials < math.inf else math.expm1(shift))
    first /= total
    second /= total
    # Zeros skew the law to the left, and a normal law with its variance would have too high a rate. So under the log
    # link the variance is the one that keeps the rate's mean.
    spread = second - first * first if trials < math.inf else 2.0 * (math.log1p(second) - first)
    return mode + first, min(spread, variance)


@kernel
def filter_counts(
    system: System,
    loadings: Matrix,
    moments: Matrix,
    counts: Vector,
    trials: Vector,
    offset: Vector,
    dispersion: float,
    means: Matrix,
    variances: Matrix,
) -> None:
    """Keep a normal law of the state. loadings[0] is read before each count, and the other loadings after it."""
    size = len(moments)
    spare = np.empty((len(system[1]), size + 1))
    work = np.empty((1, size + 1))
    for t in range(len(counts)):
        variance = variances[0, t] = _read(loadings[0], moments, work, 0)
        means[0, t] = work[0, size]
        if variance > 1e-14 and not math.isnan(counts[t]):
            mean = offset[t] + means[0, t]
            new_mean, new_variance = _update(counts[t], mean, variance, trials[t], dispersion)
            for i in range(size):
                gain = work[0, i] / variance
                moments[i, size] += gain * (new_mean - mean)
                for j in range(size):
                    moments[i, j] -= gain * work[0, j] * (1.0 - new_variance / variance)
        for row in range(1, len(loadings)):
            variances[row, t] = _read(loadings[row], moments, work, 0)
            means[row, t] = work[0, size]
        _advance(system, moments, spare)
