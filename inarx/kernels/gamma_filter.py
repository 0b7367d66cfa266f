"""The exact filter for Poisson counts whose rate is a gamma Markov chain with mean 1 and variance d = 1/ν.

Given the past, the chain is a mixture over m of gamma laws with the shape ν + m and the scale d·r. A count y
with the exposure e multiplies the weights by negative binomial probabilities, adds y to m, and divides r by
1 + e·d·r. A step in time takes r to r′ = 1 − ρ + ρr, and thins m binomially with the probability ρr/r′.

The weights are log-concave in m, and are held as logarithms on a lattice: lowest, lowest + stride, ….
A sum of smooth terms with the variance v over every stride-th m errs by exp(−v·(1 − cos(2π/stride))), so
the lattice needs a few dozen points however large the counts are.

Each point carries an estimate of its error: the share of its weight that has come through the cut end of a lattice,
or through a sum with too long a stride. An outlier can make that matter long after the fact, and the caller then asks
for deeper and finer lattices in the rows before it.
"""

import math
from typing import Annotated, Any, TypeAlias

import numba
import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import kernel, vector_kernel
from inarx.kernels.log_terms import log_poisson, log_rising
from inarx.kernels.negbin import log_zero
from inarx.kernels.signatures import Cube, Matrix, Vector

# A period of the sample. The caller fills in the first six fields.
ROW = np.dtype(
    [
        ("count", np.int64),  # A missing count comes as a count of 0 at a rate of 0.
        ("expected", float),  # e·r
        ("stay", float),  # The probability q of the thinning after the count, and 1 − q.
        ("leave", float),
        ("depth", float),  # The weights are kept down to exp(−depth).
        ("exponent", float),  # The stride may cause an error of exp(−exponent).
        ("start", np.int64),  # The lattice is points[start:start + size].
        ("size", np.int64),
        ("stride", np.int64),
        ("mean", float),  # The moments of m before the count.
        ("variance", float),
        ("log_total", float),  # The count's log-probability, less y·log(e·r/(1 + e·d·r)) − log y!.
        ("zero_slope", float),  # The derivatives in d of log_zero(e·r, d).
        ("zero_curve", float),
        ("error", float),  # That of log_total.
        ("smoothed_m", float),  # Given all the counts, the means of m and of the derivatives of log_rising.
        ("smoothed_slope", float),
        ("smoothed_curve", float),
    ]
)
# A point of a lattice.
POINT = np.dtype(
    [
        ("m", np.int64),
        ("source", np.int64),  # The points of the row before, from this one on, gave it its weight.
        ("start", np.int64),  # Their parts are shares[start:start + size]·unit, which add up to 1.
        ("size", np.int64),
        ("unit", float),
        ("log_prior", float),  # The weight before the count.
        ("log_weight", float),  # The weight after it.
        ("weight", float),
        ("rising_slope", float),  # The derivatives in d of log_rising(m, y, d).
        ("rising_curve", float),
        ("error", float),
    ]
)
# A factor in the terms of a sum, as its logarithm and as its ratio to that of the term before.
# A factor of m also has the error of its point.
FACTOR = np.dtype([("log", float), ("ratio", float), ("error", float)])

Rows: TypeAlias = Annotated[np.ndarray, numba.from_dtype(ROW)[::1]]
Points: TypeAlias = Annotated[np.ndarray, numba.from_dtype(POINT)[::1]]

# A sum leaves out the terms that are this far below its largest, in logarithms.
_SUM_DEPTH = 36.0
_TURN = 2 * math.pi
# numba tests every signed index for being negative, which an inner loop cannot afford.
unsigned = np.uint64


@kernel
def scales_before(rates: Vector, d: float, rho: float) -> Array:
    """r before each count. It does not depend on the counts."""
    scales = np.empty(len(rates))
    r = 1.0
    for t in range(len(rates)):
        scales[t] = r
        r = 1.0 - rho + rho * r / (1.0 + rates[t] * d * r)
    return scales


@kernel
def rough_loglike(counts: Vector, rates: Vector, first: int, d: float, rho: float) -> float:
    """The log-likelihood from the row `first` on, but for constants, if one gamma law replaces each mixture.

    That law has the mean and variance that follow from the last one. A missing count is NaN.
    """
    mean = 1.0
    variance = d
    total = 0.0
    for t, count in enumerate(counts):
        scale = variance / mean
        shape = mean / scale
        if not math.isnan(count):
            odds = rates[t] * scale
            if t >= first:
                total -= (shape + count) * math.log1p(odds)
                if count:
                    total += math.lgamma(shape + count) - math.lgamma(shape) + count * math.log(odds)
            shape += count
            scale /= 1.0 + odds
        carried = rho * shape * scale
        mean = 1.0 - rho + carried
        variance = rho * carried * scale + (1.0 - rho) * (mean + carried) * d
    return total


@kernel
def run_filter(
    d: float,
    risings: Matrix,
    first: int,
    last: int,
    rows: Rows,
    points: Points,
    shares: Vector,
) -> int:
    """Filter from the row `first`, whose lattice is given, to the row `last` or until an array is full.

    Returns the row that was reached. `risings` is the table for `log_rising`.
    """
    sources = np.empty(len(points), FACTOR)
    leavers = np.empty(len(points), FACTOR)
    for t in range(first, last + 1):
        row = rows[t]
        mean, variance = _weigh(row, points, d, risings)
        if t == last or not math.isfinite(row.log_total):
            return t
        following = rows[t + 1]
        kept = row.stay * mean
        following.mean = kept
        following.variance = row.stay * row.stay * variance + row.leave * kept
        # The curvature in m of the weights, of the next count's probability and of the next thinning.
        curvature = 1.0 / following.variance + d / (1.0 + d * kept)
        curvature += following.stay / following.leave / (kept + following.count)
        # Take the longest stride of 1, 2, 3, 4, 6, 8, 12, … that is exact enough. Any two have a large divisor.
        following.stride = 1
        longer = 2
        while 1.0 - math.cos(_TURN / longer) > curvature * following.exponent:
            following.stride, longer = longer, 3 if longer == 2 else 2 * following.stride
        if not _thin(row, following, mean if mean > 1.0 else 1.0, points, shares, sources, leavers):
            return t
    return last


@kernel
def _weigh(row: Any, points: Points, d: float, risings: Matrix) -> tuple[float, float]:
    """Multiply the weights by P(y | m). Returns the new mean and variance of m + y."""
    log_growth = math.log1p(row.expected * d)
    own = range(row.start, row.start + row.size)
    top = -np.inf
    mode = 0
    for i in own:
        point = points[i]
        rising, point.rising_slope, point.rising_curve = log_rising(point.m, row.count, d, risings)
        point.log_weight = point.log_prior + rising - point.m * log_growth
        if point.log_weight > top:
            top = point.log_weight
            mode = point.m
    total = first = second = error = 0.0
    for i in own:
        point = points[i]
        point.weight = weight = math.exp(point.log_weight - top)
        distance = point.m - mode
        total += weight
        first += weight * distance
        second += weight * distance * distance
        error += weight * point.error
    log_total = top + math.log(total)
    unit = 1.0 / total
    for i in own:
        point = points[i]
        point.log_weight -= log_total
        point.weight *= unit
    zero, row.zero_slope, row.zero_curve = log_zero(row.expected, d)
    row.log_total = log_total + zero
    row.error = error * unit
    return row.count + mode + first * unit, abs(second - first * first * unit) * unit


@kernel
def _thin(
    row: Any, following: Any, mean: float, points: Points, shares: Vector, sources: Array, leavers: Array
) -> bool:
    """Lay the lattice of the following row, by a binomial thinning of m + y. Returns False if an array is full.

    Binomial(m′; m, q) = Poisson(m′; qμ)·Poisson(m − m′; (1 − q)μ)/Poisson(m; μ) for any μ. With μ near the `mean` of
    m, none of the three is a difference of large numbers. So a term of the sum for m′ is a factor of m, from
    `sources`, times a factor of m − m′, from `leavers`, and it follows from the term before without an exponential.
    """
    stride = row.stride
    new_stride = following.stride
    depth = following.depth
    final = row.size - 1
    highest = points[row.start + final].m + row.count
    # m′ is a sum of independent Bernoulli variables, so Bernstein's inequality bounds how far its weights reach.
    reach = depth / 3 + math.sqrt(depth * (depth / 9 + 2 * following.variance))
    low = math.floor((following.mean - reach) / new_stride) * new_stride if following.mean > reach else 0
    high = math.floor(following.mean + reach)
    jumps = ((high if high < highest else highest) - low) // new_stride
    spacing = math.gcd(stride, new_stride)
    # The numbers that can leave are `spacing` apart. From point i to point j it is leavers[gap + step·i], where the
    # gap falls by new_step with each j, down to 0.
    step = stride // spacing
    new_step = new_stride // spacing
    gap = new_step * jumps
    place = row.start + row.size
    gaps = gap + step * final + 1
    used = points[place - 1].start + points[place - 1].size
    if place + jumps >= len(points) or gaps > len(leavers):
        return False

    log_mean = math.log(mean)
    log_before = 0.0
    for i in range(row.size):
        point = points[row.start + i]
        source = sources[i]
        source.log = point.log_weight - log_poisson(point.m + row.count, mean, log_mean)
        source.ratio = math.exp(source.log - log_before)
        log_before = source.log
        source.error = point.error - row.error
    staying = mean * row.stay
    leaving = mean * row.leave
    gone = highest - low - spacing * (gaps - 1)
    log_staying = math.log(staying)
    log_leaving = math.log(leaving)
    for i in range(gaps):
        leaver = leavers[i]
        leaver.log = log_poisson(gone, leaving, log_leaving) if gone >= 0 else -np.inf
        if i >= step and gone >= stride:
            leaver.ratio = math.exp(leaver.log - leavers[i - step].log)
        gone += spacing

    following.start = place
    first = 0
    peak = 0
    last = 0
    resolution = stride * stride * (1.0 - math.cos(_TURN / stride))
    for j in range(jumps + 1):
        m = low + new_stride * j
        gap = new_step * (jumps - j)
        # The largest term, and the first and last that count, move up with m′.
        top = sources[peak].log + leavers[gap + step * peak].log
        above = -np.inf
        while peak < final:
            higher = peak + 1
            above = sources[higher].log + leavers[gap + step * higher].log
            if above < top:
                break
            peak = higher
            top = above
        log_factor = log_poisson(m, staying, log_staying)
        least = top - _SUM_DEPTH
        is_negligible = top + log_factor < -depth
        if is_negligible and m + new_stride < following.mean:
            continue
        while True:
            log_first = sources[first].log + leavers[gap + step * first].log
            if not log_first < least:
                break
            first += 1
        # The first negligible term stays, because near ρ = 0 its second derivative is not negligible.
        while last < final and (last < peak or sources[last].log + leavers[gap + step * last].log > least):
            last += 1
        point = points[place]
        point.m = m
        point.source = first
        point.start = used
        point.size = last + 1 - first
        if used + point.size > len(shares):
            return False

        shares[used] = term = total = 1.0
        error = sources[first].error
        for i in range(first + 1, last + 1):
            source = sources[unsigned(i)]
            term *= source.ratio * leavers[unsigned(gap + step * i)].ratio
            shares[unsigned(used + i - first)] = term
            total += term
            error += term * source.error
        used += point.size
        point.unit = 1.0 / total
        point.log_prior = log_first + log_factor + math.log(total * new_stride)
        point.error = error * point.unit
        if stride > 1 and 0 < peak < final:
            # The second difference at the peak is stride²/variance.
            bend = 2 * top - above - sources[peak - 1].log - leavers[gap + step * (peak - 1)].log
            point.error += math.exp(-resolution / bend)
        place += 1
        if is_negligible and m > following.mean + 1:
            break
    following.size = place - following.start

    # An end is either cut, or it is the true end of the weights, which a stride above 1 treats wrongly.
    bottom = points[following.start]
    end = points[place - 1]
    for point, is_cut in ((bottom, bottom.m > 0), (end, end.m + new_stride <= highest)):
        if is_cut or new_stride > 1:
            point.error += 1.0
    return True


@vector_kernel
def smooth_weights(first: int, last: int, rows: Rows, points: Points, shares: Vector, smoothed: Vector) -> None:
    """Carry the points' weights given all the counts from the row `last` back to `first`, and fill in the rows' means.

    `smoothed` comes with those of the last row, after zeros.
    """
    for t in range(last, first - 1, -1):
        row = rows[t]
        row.smoothed_m = row.smoothed_slope = row.smoothed_curve = 0.0
        for j in range(row.start + row.size - 1, row.start - 1, -1):
            point = points[j]
            weight = smoothed[j]
            row.smoothed_m += weight * point.m
            row.smoothed_slope += weight * point.rising_slope
            row.smoothed_curve += weight * point.rising_curve
            source = rows[t - 1].start + point.source
            passed = weight * point.unit
            for i in range(point.size):
                smoothed[unsigned(source + i)] += passed * shares[unsigned(point.start + i)]


@vector_kernel
def carry_gradients(
    before: Matrix,
    after: Matrix,
    first: int,
    last: int,
    rows: Rows,
    points: Points,
    shares: Vector,
    smoothed: Vector,
    sums: Matrix,
    moments: Cube,
) -> None:
    """From the row `first` to the row `last`, carry in `sums` the mean gradient of the paths that lead to each point.

    Apart from terms that all paths share, a row adds the step m·before + (m + y)·after to that gradient, and in d,
    which is the last parameter but one, the slope of log_rising. The four `moments`, by parameter and row, are:
    how far the count moves the gradient's mean; its covariance with m before the count; and given all the counts,
    the covariances of it plus half the row's step with m and with that slope.
    """
    passed = np.empty(sums.shape[1])
    prior_deviations = np.empty(sums.shape[1])
    for t in range(first, last):
        row = rows[t]
        following = rows[t + 1]
        own = points[row.start :]
        later = points[following.start :]
        for j in range(following.size):
            prior_deviations[j] = math.exp(later[j].log_prior) * (later[j].m - following.mean)
        for c in range(len(sums)):
            is_d = c == len(sums) - 2
            score = predicted = with_m = with_slope = 0.0
            for i in range(row.size):
                gradient = sums[c, i] + own[i].m * before[c, t] + own[i].rising_slope * is_d
                score += own[i].weight * gradient
                passed[i] = gradient + (own[i].m + row.count) * after[c, t]
            of_m = before[c, t + 1] + after[c, t + 1]
            for j in range(following.size):
                point = later[j]
                total = 0.0
                for i in range(point.size):
                    total += shares[unsigned(point.start + i)] * passed[unsigned(point.source + i)]
                sums[c, j] = total * point.unit - score
                # A constant changes no covariance, and taking one off saves digits.
                centred = sums[c, j] - sums[c, 0]
                m = point.m - following.smoothed_m
                slope = point.rising_slope - following.smoothed_slope
                weighted = smoothed[following.start + j] * (centred + (m * of_m + slope * is_d) / 2)
                predicted += prior_deviations[j] * centred
                with_m += weighted * m
                with_slope += weighted * slope
            moments[0, c, t] = score
            moments[1, c, t + 1] = predicted
            moments[2, c, t + 1] = with_m
            moments[3, c, t + 1] = with_slope
