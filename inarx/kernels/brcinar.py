"""Beta-binomial thinning, and its convolution with a negative binomial innovation.

Each part of a count has a mean parameter m and a shape s. Survivors have m = α and s = ρ, the correlation
between two units' fates. Arrivals have m = λ and s = c, their variance being λ(1 + c). With κ = 1 − ρ,

    P(k survive of x) = C(x, k) Π_{i<k}(ακ + iρ) Π_{i<x−k}((1 − α)κ + iρ) / Π_{i<x}(κ + iρ)
    P(k arrive)       = Π_{i<k}(λ + ic) / (k! (1 + c)^(k + λ/c))

A jet holds a probability with its derivatives: (log P, P_m/P, P_mm/P, P_s/P, P_ms/P, P_ss/P). The products are summed
as logarithms. Only their first factors, which vanish on the bounds of the parameters, go through the product rule.

k need not be a whole number, if it is at least 16 from either end of its range.
"""

import math
from typing import TypeAlias

import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import inline_kernel, kernel, vector_kernel
from inarx.kernels.draws import binomial
from inarx.kernels.negbin import log_zero, rising_sum
from inarx.kernels.signatures import Hypercube, IntMatrix, IntVector, Matrix, Vector

Jet: TypeAlias = tuple[float, float, float, float, float, float]

# A part's probabilities are scaled to a peak of 1. Dropping those below e^-340 keeps products from underflowing.
_LOG_NEGLIGIBLE = -340.0
# A sum of scaled products below this may have lost terms that matter.
_TRUSTED = 1e-100
_NEGLIGIBLE = 1e-24
_NO_FACTORS = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0)


@kernel
def _times(a: Jet, b: Jet) -> Jet:
    return (
        a[0] + b[0],
        a[1] + b[1],
        a[2] + b[2] + 2 * a[1] * b[1],
        a[3] + b[3],
        a[4] + b[4] + a[1] * b[3] + a[3] * b[1],
        a[5] + b[5] + 2 * a[3] * b[3],
    )


@kernel
def _exponential(log: float, m: float, mm: float, s: float, ms: float, ss: float) -> Jet:
    """The jet of a probability, from the derivatives of its logarithm."""
    return log, m, mm + m * m, s, ms + m * s, ss + s * s


@kernel
def _get(jets: Array, k: int) -> Jet:
    return jets[0, k], jets[1, k], jets[2, k], jets[3, k], jets[4, k], jets[5, k]


@kernel
def _put(jets: Array, k: int, jet: Jet) -> None:
    jets[0, k], jets[1, k], jets[2, k], jets[3, k], jets[4, k], jets[5, k] = jet


@kernel
def _later_factors(count: float, first: float, step: float, last: float, known: Jet) -> Jet:
    """Over 0 < i < count, with f = first + i·step: log(Πf/count!), Σ1/f, Σ1/f², Σi/f, Σi/f² and Σi²/f².

    `known` has those of the count `last`, from which the next one's follow. Every 128th count takes the closed form
    all the same, so that rounding errors do not pile up.
    """
    base = first + step
    if count <= 1.0:
        return _NO_FACTORS
    if count == last:
        return known
    if base == 0.0:
        return -math.inf, 0.0, 0.0, 0.0, 0.0, 0.0
    if count == last + 1.0 and int(count) % 128:
        factor = first + last * step
        share = last / factor
        log, inverses, squares, weighted, mixed, weighted_squares = known
        return (
            log + math.log(factor / count),
            inverses + 1.0 / factor,
            squares + 1.0 / factor**2,
            weighted + share,
            mixed + share / factor,
            weighted_squares + share**2,
        )
    n = count - 1.0
    ratio = step / base
    log, slope, curve = rising_sum(ratio, n)
    inverses = n - ratio * slope
    squares = n - ratio * (2.0 * slope + ratio * curve)
    mixed = slope + ratio * curve
    return (
        n * math.log(base) + log - math.lgamma(count + 1.0),
        inverses / base,
        squares / base**2,
        (slope + inverses) / base,
        (mixed + squares) / base**2,
        (2.0 * mixed + squares - curve) / base**2,
    )


@kernel
def survival_products(counts: Matrix, alpha: float, rho: float, floor: float) -> Array:
    """The three products of the survivors' law over count!, each at the counts in its row, as logs with derivatives.

    Their first factors are left out, and stand as the first three jets of a fourth row: α, 1 − α and κ. Parameters are
    moved `floor` inside their bounds.
    """
    products = np.zeros((4, 6, max(counts.shape[1], 3)))
    kappa = max(1.0 - rho, floor)
    _put(products[3], 2, (math.log(kappa), 0.0, 0.0, -1.0 / kappa, 0.0, 0.0))
    for which, (share, sign) in enumerate(((max(alpha, floor), 1.0), (max(1.0 - alpha, floor), -1.0), (1.0, 0.0))):
        if sign:
            _put(products[3], which, (math.log(share), sign / share, 0.0, 0.0, 0.0, 0.0))
        slope = sign * kappa
        sums = _NO_FACTORS
        last = 0.0
        for i, count in enumerate(counts[which]):
            sums = _later_factors(count, share * kappa, rho, last, sums)
            last = count
            log, inverses, squares, weighted, mixed, weighted_squares = sums
            by_rho = weighted - share * inverses
            by_both = -sign * (inverses + kappa * (mixed - share * squares))
            by_rho_twice = share * (2.0 * mixed - share * squares) - weighted_squares
            _put(products[which], i, (log, slope * inverses, -(slope**2) * squares, by_rho, by_both, by_rho_twice))
    return products


@inline_kernel
def _survivor_jet(products: Array, places: tuple[int, int, int], some_stay: bool, some_leave: bool) -> Jet:
    """The jet that the three products make, each from its place in their table."""
    a = _get(products[0], places[0])
    b = _get(products[1], places[1])
    c = _get(products[2], places[2])
    jet = _exponential(
        a[0] + b[0] - c[0], a[1] + b[1], a[2] + b[2], a[3] + b[3] - c[3], a[4] + b[4], a[5] + b[5] - c[5]
    )
    if some_stay:
        jet = _times(jet, _get(products[3], 0))
    if some_leave:
        jet = _times(jet, _get(products[3], 1))
    return _times(jet, _get(products[3], 2)) if some_stay and some_leave else jet


@kernel
def survivor_jets(counts: Matrix, alpha: float, rho: float, floor: float) -> Array:
    """The jets of each column of counts: the units that stay, those that leave, and all of them."""
    products = survival_products(counts, alpha, rho, floor)
    jets = np.empty((6, counts.shape[1]))
    for i in range(counts.shape[1]):
        _put(jets, i, _survivor_jet(products, (i, i, i), counts[0, i] > 0, counts[1, i] > 0))
    return jets


@kernel
def arrival_jets(counts: Vector, rates: Vector, excess: Vector) -> Array:
    """The jets of so many arrivals."""
    jets = np.empty((6, len(counts)))
    k = z = slope = curve = log_spread = 0.0
    sums = first_arrives = _NO_FACTORS
    for i in range(len(counts)):
        rate = rates[i]
        if i == 0 or rate != rates[i - 1] or excess[i] != excess[i - 1]:
            z, slope, curve = log_zero(1.0, excess[i])
            log_spread = math.log1p(excess[i])
            first_arrives = math.log(rate), 1.0 / rate, 0.0, 0.0, 0.0, 0.0
            k = 0.0
        sums = _later_factors(counts[i], rate, excess[i], k, sums)
        k = counts[i]
        log, inverses, squares, weighted, mixed, weighted_squares = sums
        by_spread = 1.0 / (1.0 + excess[i])
        jet = _exponential(
            log + rate * z - k * log_spread,
            inverses + z,
            -squares,
            weighted + rate * slope - k * by_spread,
            slope - mixed,
            rate * curve + k * by_spread * by_spread - weighted_squares,
        )
        _put(jets, i, _times(jet, first_arrives) if k > 0.0 else jet)
    return jets


@kernel
def arrivals(rate: float, excess: float, most: int) -> Array:
    """The jets of 0..most arrivals."""
    return arrival_jets(np.arange(most + 1.0), np.full(most + 1, rate), np.full(most + 1, excess))


@kernel
def _peak(logs: Array, tilt: float) -> int:
    """The k at which logs[k] + tilt·k is highest."""
    place = 0
    height = -np.inf
    for k in range(len(logs)):
        if logs[k] + tilt * k > height:
            place = k
            height = logs[k] + tilt * k
    return place


@kernel
def _saddle_point(parts: Array, count: int) -> float:
    """The t at which the peaks of the parts' jets, tilted by e^{tk}, add up to the count."""
    tilt = 0.0
    step = 128.0
    for _ in range(40):
        total = 0
        for part in parts:
            total += _peak(part[0], tilt)
        if total == count:
            break
        tilt += step if total < count else -step
        step /= 2
    return tilt


@kernel
def scaled_parts(
    count: int, units: IntVector, arriving: Matrix, products: Hypercube, tilted: bool
) -> tuple[Array, float]:
    """Each part's (arrivals, then each lag) probabilities of 0..count with their derivatives, and their log scale.

    A tilt leaves the convolution at the count as it is, but moves that count from the tail to the peak.
    """
    parts = np.full((len(units) + 1, 6, count + 1), -np.inf)
    for k in range(count + 1):
        _put(parts[0], k, _get(arriving, k))
    for x, own, part in zip(units, products, parts[1:]):
        for k in range(min(x, count) + 1):
            _put(part, k, _survivor_jet(own, (k, x - k, x), k > 0, k < x))
    tilt = _saddle_point(parts, count) if tilted else 0.0
    log_scale = -tilt * count
    for part in parts:
        peak = _peak(part[0], tilt)
        height = part[0, peak] + tilt * peak
        log_scale += height
        for k in range(count + 1):
            log = part[0, k] + tilt * k - height
            part[0, k] = p = math.exp(log) if log > _LOG_NEGLIGIBLE else 0.0
            for entry in range(1, 6):
                part[entry, k] = p * part[entry, k] if p else 0.0
    return parts, log_scale


@vector_kernel
def _convolve_at_end(parts: Array, choices: Array, sums: Array) -> None:
    """For each row of `choices`, the convolution of the chosen entry of each part, at the last count.

    The rows are sorted, so each shares its leading convolutions with the row before.
    """
    size = parts.shape[2]
    last = len(parts) - 1
    partial = np.zeros((last + 1, size))
    partial[0, 0] = 1.0
    for row in range(len(choices)):
        changed = row == 0
        for j in range(last):
            changed = changed or choices[row, j] != choices[row - 1, j]
            if changed:
                before = partial[j]
                after = partial[j + 1]
                part = parts[j, choices[row, j]]
                for k in range(size):
                    after[k] = part[k] if j == 0 else 0.0
                for k in range(size if j else 0):
                    if part[k] != 0.0:
                        weight = part[k]
                        tail = after[k:]
                        for i in range(size - k):
                            tail[i] += weight * before[i]
        total = 0.0
        before = partial[last]
        part = parts[last, choices[row, last]]
        for k in range(size):
            total += before[k] * part[size - 1 - k]
        sums[row] = total


@kernel
def transitions(
    counts: IntVector, lagged: IntMatrix, rates: Vector, excess: Vector, products: Hypercube, choices: IntMatrix
) -> Array:
    """Each row's log P(count | lagged), and then the derivatives that the other `choices` name, over P."""
    results = np.empty((len(counts), len(choices)))
    arriving = np.empty((6, 0))
    for t in range(len(counts)):
        if counts[t] >= arriving.shape[1] or rates[t] != rates[t - 1] or excess[t] != excess[t - 1]:
            arriving = arrivals(rates[t], excess[t], counts[t])
        sums = results[t]
        log_scale = 0.0
        for tilted in (False, True):
            parts, log_scale = scaled_parts(counts[t], lagged[t], arriving, products, tilted)
            _convolve_at_end(parts, choices, sums)
            if sums[0] > _TRUSTED:
                break
        for entry in range(1, len(choices)):
            sums[entry] /= sums[0]
        sums[0] = np.log(sums[0]) + log_scale
    return results


@kernel
def survivors_window(units: int, stay: float, leave: float, rho: float) -> tuple[int, Array]:
    """The law of the survivors of at least 2 units. `stay` is ακ, and `leave` is (1 − α)κ.

    It comes as the lowest count that matters, and the probabilities from there. The law falls away from its mean,
    but it may rise again toward an end at which the density of the coefficient is infinite.
    """
    values = np.empty(units + 1)
    low = high = min(max(int(units * stay / (stay + leave)), 1), units - 1)
    values[low] = value = 1.0
    while high < units and (value > _NEGLIGIBLE or leave < rho):
        value *= (units - high) * (stay + high * rho) / ((high + 1) * (leave + (units - high - 1) * rho))
        high += 1
        values[high] = value
    value = 1.0
    while low > 0 and (value > _NEGLIGIBLE or stay < rho):
        low -= 1
        value *= (low + 1) * (leave + (units - low - 1) * rho) / ((units - low) * (stay + low * rho))
        values[low] = value
    window = values[low : high + 1]
    return low, window / window.sum()


@kernel
def simulate_paths(
    paths: IntMatrix, start: int, lags: IntVector, alpha: Vector, rho: Vector, rng: np.random.Generator
) -> None:
    """Add the survivors to the innovations that `paths` (periods by repetitions) holds from the row `start` on."""
    for t in range(start, len(paths)):
        for r in range(paths.shape[1]):
            for j in range(len(lags)):
                units = paths[t - lags[j], r]
                chance = alpha[j]
                if units == 0 or chance == 0:
                    continue
                if chance == 1 or rho[j] == 1:
                    paths[t, r] += units * (rng.random() < chance)
                    continue
                if rho[j] > 1e-14:
                    strength = 1 / rho[j] - 1
                    chance = rng.beta(chance * strength, (1 - chance) * strength)
                paths[t, r] += binomial(rng, units, chance)
