"""The exact filter for Poisson counts whose rate is a gamma Markov chain with mean 1 and variance d = 1/ν.

Given the past, the chain is a mixture over m of gamma laws with the shape ν + m and the scale d·r. A count y
with the exposure e multiplies the weights by negative binomial probabilities, adds y to m, and divides r by
1 + e·d·r. A step in time takes r to r′ = 1 − ρ + ρr, and thins m binomially with the probability ρr/r′.

The weights are log-concave in m, and are held as logarithms on a lattice: lowest, lowest + stride, ….
A sum of smooth terms with the variance v over every stride-th m errs by exp(−v·(1 − cos(2π/stride))), so
the lattice needs a few dozen points however large the counts are.

Each point carries a row of `ratios`: the jet of its weight over the weight's value, in the parameters
(coefficients, d, ρ), followed by two estimates of its error: the shares of the weight that have come through the
cut end of a lattice, and through a sum with too long a stride. An outlier can make either matter long
after the fact, and the caller then asks for a deeper or finer lattice in the rows before it.
"""

import math

import numpy as np

from inarx._typing import Array
from inarx.kernels import jets
from inarx.kernels.compile import integer, kernel, vector_kernel
from inarx.kernels.log_terms import log_poisson, log_rising
from inarx.kernels.negbin import log_zero

# A sum stops at terms this far below its largest, in logarithms.
_SUM_DEPTH = 42.0
WIDEST = 1 << 16


@kernel
def run_filter(
    counts: Array,
    rates: Array,
    slopes: Array,
    x: Array,
    d: float,
    rho: float,
    first_term: int,
    precision: Array,
    keep_from: int,
    keep_updated: bool,
) -> tuple[Array, Array, Array, Array, Array, Array, Array]:
    """Filter the counts. A missing count comes as a count of 0 at a rate of 0.

    `slopes` has the rates' derivatives in the coefficients, or no columns for a run without derivatives.
    Their second derivatives are slopes ⊗ x. A row of `precision` has the depth, in logarithms, to which
    that row's weights are kept, and the exponent of the error that its stride may cause.

    Returns each row's log-probability and score; the lower triangle of the Hessian of the rows from
    `first_term` on; each row's two error estimates, which are infinite where the lattice grew too wide; r and
    the mean and variance of m before each count; and, from `keep_from` on, each row's (lowest, stride,
    size) and the log-weights, before the count or after it.
    """
    n, p = slopes.shape
    k = p + 2 if p else 0
    one = jets.constant(1.0, k)
    size = len(one)
    dispersion, persistence = jets.variable(d, p, k), jets.variable(rho, p + 1, k)
    renewal = jets.combine(1.0, one, -1.0, persistence)
    log_persistence, log_renewal = jets.log(persistence, k), jets.log(renewal, k)

    terms, hessian = np.zeros((n, 1 + k)), np.zeros(size - 1 - k)
    errors, states = np.zeros((n, 2)), np.zeros((n, 3))
    lattices, kept, used = np.zeros((n - keep_from, 3), np.int64), np.zeros(256), integer(0)

    r, mean, variance = one, 0.0, 0.0
    lowest, stride, centre = integer(0), integer(1), integer(0)
    log_weights, ratios = np.zeros(1), np.zeros((1, size + 2))
    ratios[0, 0] = 1.0
    # The last thinning's log-probability has the part offset + (m − centre)·log_odds still to be applied.
    offset = log_odds = jets.constant(0.0, k)
    for t in range(n):
        y = counts[t]
        states[t, 0], states[t, 1], states[t, 2] = r[0], mean, variance
        if t >= keep_from and not keep_updated:
            kept, used = _keep(lattices, t - keep_from, kept, used, lowest, stride, log_weights)

        shared, log_growth = _count_terms(y, jets.product(_rate_jet(rates, slopes, x, t, k), r, k), dispersion, k)
        level = jets.combine(1.0, jets.combine(1.0, shared, 1.0, offset), -float(centre), log_growth)
        slope = jets.combine(1.0, log_odds, -1.0, log_growth)
        _weigh(log_weights, ratios, lowest, stride, centre, y, d, log_growth[0], level, slope, k)
        log_total, average, place, spread, peak = _normalise(log_weights, ratios)
        term = jets.log(average[:size], k)
        terms[t, 0] = log_total + shared[0] - centre * log_growth[0]
        for i in range(1, size):
            if i <= k:
                terms[t, i] = term[i]
            elif t >= first_term:
                hessian[i - 1 - k] += term[i]
        errors[t, 0], errors[t, 1] = abs(average[size]), abs(average[size + 1])
        lowest += y
        if t >= keep_from and keep_updated:
            kept, used = _keep(lattices, t - keep_from, kept, used, lowest, stride, log_weights)
        if t == n - 1:
            break

        log_carried = jets.combine(1.0, jets.combine(1.0, log_persistence, -1.0, log_growth), 1.0, jets.log(r, k))
        carried = math.exp(log_carried[0])
        r = jets.combine(1.0, renewal, 1.0, jets.chain(log_carried, carried, carried, carried, k))
        log_r = jets.log(r, k)
        log_stay, log_leave = jets.combine(1.0, log_carried, -1.0, log_r), jets.combine(1.0, log_renewal, -1.0, log_r)
        _recentre(ratios, stride, peak, term, log_leave, average, k)

        before, stay, mode = lowest + stride * place, carried / r[0], lowest + stride * peak
        mean, variance = stay * before, stay * (stay * spread * stride**2 + renewal[0] / r[0] * before)
        # The curvature in m of the weights, of the next count's probability and of the next thinning.
        next_odds = rho * r[0] / (1.0 + rates[t + 1] * d * r[0]) / renewal[0]
        curvature = 1.0 / variance + d / (1.0 + d * mean) + next_odds / (mean + counts[t + 1])
        new_stride = _longest_stride(1.0 / curvature, precision[t + 1, 1])
        highest = lowest + stride * (len(log_weights) - 1)
        centre = min(int(mean / new_stride + 0.5), highest // new_stride) * new_stride
        lowest, log_weights, ratios = _thin(
            log_weights,
            ratios,
            lowest,
            stride,
            before,
            log_stay[0],
            log_leave[0],
            centre,
            new_stride,
            precision[t + 1, 0],
        )
        if not len(log_weights):
            errors[t, 0] = errors[t, 1] = np.inf
            break
        stride = new_stride
        offset = jets.combine(float(centre), log_stay, float(mode - centre), log_leave)
        log_odds = jets.combine(1.0, log_stay, -1.0, log_leave)
    return terms[:, 0], terms[:, 1:], hessian, errors, states, lattices, kept[:used]


@kernel
def _rate_jet(rates: Array, slopes: Array, x: Array, t: int, k: int) -> Array:
    jet, place = jets.constant(rates[t], k), k + 1
    for i in range(slopes.shape[1]):
        jet[1 + i] = slopes[t, i]
        for j in range(i + 1 if x.shape[1] else 0):
            jet[place] = slopes[t, i] * x[t, j]
            place += 1
    return jet


@kernel
def _count_terms(y: int, mean: Array, dispersion: Array, k: int) -> tuple[Array, Array]:
    """The jets A and B in log P(y | m) = A − m·B + log_rising(m, y, d), given the mean e·r at m = 0."""
    z = jets.product(mean, dispersion, k)
    fall = 1.0 / (1.0 + z[0])
    log_growth = jets.chain(z, math.log1p(z[0]), fall, -fall * fall, k)
    value, slope, curve = log_zero(1.0, z[0])
    shared = jets.product(mean, jets.chain(z, value, slope, curve, k), k)
    if y:
        shared = jets.combine(1.0, shared, float(y), jets.combine(1.0, jets.log(mean, k), -1.0, log_growth))
        shared[0] -= math.lgamma(y + 1.0)
    return shared, log_growth


@kernel
def _weigh(
    log_weights: Array,
    ratios: Array,
    lowest: int,
    stride: int,
    centre: int,
    y: int,
    d: float,
    log_growth: float,
    level: Array,
    slope: Array,
    k: int,
) -> None:
    """Multiply each weight by P(y | m), whose derivatives are those of level + (m − centre)·slope + log_rising."""
    exponent = np.empty(len(level))
    for i in range(len(log_weights)):
        m = lowest + stride * i
        rising = log_rising(m, y, d)
        log_weights[i] += rising[0] - (m - centre) * log_growth
        if k:
            for j in range(len(level)):
                exponent[j] = level[j] + (m - centre) * slope[j]
            exponent[k - 1] += rising[1]
            exponent[len(level) - 1 - k] += rising[2]
            jets.tilt(ratios, i, exponent, k)


@vector_kernel
def _normalise(log_weights: Array, ratios: Array) -> tuple[float, Array, float, float, int]:
    """Scale the weights to a sum of 1. Returns the sum's log, the mean ratios, and the index's mean, variance, mode."""
    peak = 0
    for i in range(len(log_weights)):
        if log_weights[i] > log_weights[peak]:
            peak = i
    average, total, first, second = np.zeros(ratios.shape[1]), 0.0, 0.0, 0.0
    for i in range(len(log_weights)):
        weight = math.exp(log_weights[i] - log_weights[peak])
        total += weight
        first += weight * (i - peak)
        second += weight * (i - peak) ** 2
        for j in range(len(average)):
            average[j] += weight * ratios[i, j]
    for j in range(len(average)):
        average[j] /= total
    log_total = log_weights[peak] + math.log(total)
    for i in range(len(log_weights)):
        log_weights[i] -= log_total
    return log_total, average, peak + first / total, max(second / total - (first / total) ** 2, 0.0), peak


@kernel
def _recentre(ratios: Array, stride: int, peak: int, term: Array, log_leave: Array, average: Array, k: int) -> None:
    """Take this row's term and errors out of the ratios, and put in the thinning's factor (1 − q)^(m − mode)."""
    size = len(term)
    exponent = np.empty(size)
    for i in range(len(ratios)):
        ratios[i, size] -= average[size]
        ratios[i, size + 1] -= average[size + 1]
        if k:
            for j in range(size):
                exponent[j] = stride * (i - peak) * log_leave[j] - term[j]
            jets.tilt(ratios, i, exponent, k)


@kernel
def _longest_stride(variance: float, exponent: float) -> int:
    """The longest of 1, 2, 3, 4, 6, 8, 12, … whose error is below exp(−exponent). Any two have a large divisor."""
    stride, longer = 1, 2
    while variance * (1.0 - math.cos(2 * math.pi / longer)) > exponent:
        stride, longer = longer, 3 if longer == 2 else 2 * stride
    return stride


@kernel
def _largest_term(
    sources: Array, gap: int, stride: int, i: int, leaving: float, log_leaving: float
) -> tuple[int, float]:
    """Climb from i to the largest of sources[i] + log Poisson(gap + stride·i; leaving)."""
    first = max(-(gap // stride), 0)
    i = max(i, first)
    best = sources[i] + log_poisson(gap + stride * i, leaving, log_leaving)
    for step in (1, -1):
        while first <= i + step < len(sources):
            value = sources[i + step] + log_poisson(gap + stride * (i + step), leaving, log_leaving)
            if not value > best:
                break
            i, best = i + step, value
    return i, best


@vector_kernel
def _thin(
    log_weights: Array,
    ratios: Array,
    lowest: int,
    stride: int,
    mean: float,
    log_stay: float,
    log_leave: float,
    centre: int,
    new_stride: int,
    depth: float,
) -> tuple[int, Array, Array]:
    """The lowest point, log-weights and ratios after a binomial thinning. They are empty if too wide.

    Binomial(m′; m, q) = Poisson(m′; qμ)·Poisson(m − m′; (1 − q)μ)/Poisson(m; μ) for any μ. With μ the
    mean of m, none of the three is a difference of large numbers.
    """
    mean = max(mean, 1.0)
    log_mean = math.log(mean)
    staying, log_staying = mean * math.exp(log_stay), log_mean + log_stay
    leaving, log_leaving = mean * math.exp(log_leave), log_mean + log_leave
    sources = np.empty(len(log_weights))
    for i in range(len(sources)):
        sources[i] = log_weights[i] - log_poisson(lowest + stride * i, mean, log_mean)
    highest = lowest + stride * (len(sources) - 1)

    # Follow the ridge of the largest terms to both sides, until it has sunk by `depth`.
    middle, top = _largest_term(sources, lowest - centre, stride, len(sources) // 2, leaving, log_leaving)
    floor = top + log_poisson(centre, staying, log_staying) - depth
    low = high = centre
    peak, cut_above, cut_below = middle, False, False
    while not cut_above and high + new_stride <= highest and high - low <= WIDEST * new_stride:
        high += new_stride
        peak, top = _largest_term(sources, lowest - high, stride, peak, leaving, log_leaving)
        cut_above = not top + log_poisson(high, staying, log_staying) > floor
    peak = middle
    while not cut_below and low > 0 and high - low <= WIDEST * new_stride:
        low -= new_stride
        peak, top = _largest_term(sources, lowest - low, stride, peak, leaving, log_leaving)
        cut_below = low > 0 and not top + log_poisson(low, staying, log_staying) > floor
    points, columns = (high - low) // new_stride + 1, ratios.shape[1]
    if points > WIDEST:
        return low, np.zeros(0), np.zeros((0, columns))

    thinned, mixed = np.empty(points), np.zeros((points, columns))
    resolution = stride**2 * (1.0 - math.cos(2 * math.pi / stride))
    for point in range(points):
        m = low + new_stride * point
        peak, top = _largest_term(sources, lowest - m, stride, peak, leaving, log_leaving)
        total = bend = 0.0
        for step in (1, -1):
            i = peak if step == 1 else peak - 1
            while 0 <= i < len(sources):
                gone = lowest + stride * i - m
                value = sources[i] + log_poisson(gone, leaving, log_leaving) - top if gone >= 0 else -np.inf
                if i == peak + step:
                    bend -= value
                if not value > -_SUM_DEPTH:
                    break
                weight = math.exp(value)
                total += weight
                for j in range(columns):
                    mixed[point, j] += weight * ratios[i, j]
                i += step
        for j in range(columns):
            mixed[point, j] /= total
        thinned[point] = top + math.log(total * new_stride) + log_poisson(m, staying, log_staying)
        if stride > 1:
            # The second difference at the peak is stride²/variance.
            mixed[point, columns - 1] += math.exp(-resolution / bend)
    for point, cut in ((integer(0), cut_below), (points - 1, cut_above)):
        if cut or new_stride > 1:
            mixed[point, columns - 2 if cut else columns - 1] += 1.0
    return low, thinned, mixed


@kernel
def _keep(
    lattices: Array, row: int, kept: Array, used: int, lowest: int, stride: int, log_weights: Array
) -> tuple[Array, int]:
    """Append a row's weights to `kept`, which grows as it must."""
    lattices[row, 0], lattices[row, 1], lattices[row, 2] = lowest, stride, len(log_weights)
    if used + len(log_weights) > len(kept):
        larger = np.empty(2 * (used + len(log_weights)))
        for i in range(used):
            larger[i] = kept[i]
        kept = larger
    for i in range(len(log_weights)):
        kept[used + i] = log_weights[i]
    return kept, used + len(log_weights)
