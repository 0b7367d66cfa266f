"""The INAR transition probability P(y | lags), with its first and second derivatives.

P is the convolution of one thinning for each lag with the innovation. Each factor is held on a window
of counts, built by term ratios from an anchor, together with its derivatives in its own parameters.
The product rule carries those through the convolution.

For large counts every factor is first tilted by θ^k, with θ such that the tilted means add up to y.
The terms that matter then lie around each factor's mode, however far y is in the tail, so windows
of about 20 standard deviations are enough and nothing underflows.

Both thinnings are one family. With sign = −1 (binomial) or +1 (negative binomial),
P(k + 1)/P(k) = (x + sign·k)/(k + 1) · α/(1 + sign·α).
"""

import math

import numpy as np

from inarx._typing import Array
from inarx.kernels import genpoisson
from inarx.kernels.compile import inline_kernel, kernel, vector_kernel
from inarx.kernels.draws import binomial
from inarx.kernels.negbin import log_zero, rising_sums
from inarx.kernels.signatures import IntMatrix, IntVector, Matrix, Vector

# Innovations: none at all (the extra zero of an inflated law), and those that follow, the last two with a dispersion.
NO_INNOVATION, POISSON, NEGBIN, GENPOISSON = 0, 1, 2, 3

# A parameter on its boundary is moved in by this much, which turns 0/0 in a derivative into its limit.
FLOOR = 1e-60
# A window ends where its terms fall below this share of the largest. The margin under 1e-17 covers
# innovations that are not log-concave, whose tilted probabilities vary by a power of the count.
_CUTOFF = 1e-22
_SMALL_COUNT = 24


@kernel
def saddle_point(y: int, x: Array, odds: Array, sign: float, kind: int, rate: float, dispersion: float) -> float:
    """log θ at which the tilted means add up to y, by Newton's method inside a bracket."""
    rate_odds = rate / (1.0 + dispersion * rate)
    pole = dispersion * (math.exp(1.0 - dispersion) if kind == GENPOISSON else rate_odds)
    for j in range(len(x)):
        if sign > 0 and x[j] > 0:
            pole = max(pole, odds[j])
    low, high = -300.0, min(300.0, -math.log(pole))
    tilt = 0.0
    for _ in range(200):
        theta = math.exp(tilt)
        if kind == GENPOISSON:
            mean, variance = genpoisson.tilted_moments(rate, dispersion, tilt)
        else:
            spread = 1.0 / (1.0 - dispersion * rate_odds * theta)
            mean = rate_odds * theta * spread
            variance = mean * spread
        for j in range(len(x)):
            if x[j] > 0:
                spread = 1.0 / (1.0 - sign * odds[j] * theta)
                mean += x[j] * odds[j] * theta * spread
                variance += x[j] * odds[j] * theta * spread * spread
        if abs(mean - y) < 0.25:
            break
        if 0 <= mean < y:
            low = tilt
        else:
            high = tilt
        tilt += math.log(y / mean) * mean / variance
        if not low < tilt < high:
            tilt = 0.5 * (low + high)
    return tilt


@inline_kernel
def fill_window(
    row: Array, anchor: int, first: int, last: int, odds: float, base: float, slope: float, cutoff: float
) -> tuple[int, int]:
    """Set row[k] outward from row[anchor] = 1, where row[k + 1]/row[k] = odds·(base + slope·k)/(k + 1).

    Two terms on each side are always kept: on a boundary they carry the derivatives.
    """
    low = high = anchor
    row[anchor] = term = 1.0
    while high < last and (term >= cutoff or high < anchor + 2):
        term *= odds * (base + slope * high) / (high + 1)
        high += 1
        row[high] = term
    term = 1.0
    while low > first and (term >= cutoff or low > anchor - 2):
        low -= 1
        term *= (low + 1) / (odds * (base + slope * low))
        row[low] = term
    return low, high


@inline_kernel
def odds_and_log_b(alpha: float, sign: float) -> tuple[float, float]:
    """α/b and log b, for b = 1 + sign·α."""
    b = max(1.0 + sign * alpha, FLOOR)
    return alpha / b, math.log1p(sign * alpha) if b > 0.5 else math.log(b)


@inline_kernel
def fill_survivors(
    out: Array, units: float, alpha: float, log_b: float, sign: float, tilt: float, most: int, cutoff: float
) -> tuple[int, int, float, float]:
    """Set three rows to the tilted P(α ∘ units = k) for k up to `most`, and to its two derivatives in α.

    `log_b` is log(1 + sign·α). It returns the first and the last k, the rows' log scale, and the tilted variance.
    """
    over_alpha = 1.0 / alpha
    over_b = 1.0 / max(1.0 + sign * alpha, FLOOR)
    odds = alpha * over_b * (math.exp(tilt) if tilt else 1.0)
    if sign < 0 or units == 0:
        most = min(most, int(units))
    mode = int(min(max(odds * (units - sign) / (1.0 - sign * odds), 0.0), most)) if cutoff else 0
    log_scale = -(sign * units + mode) * log_b
    if mode:
        if sign < 0:
            log_scale += math.lgamma(units + 1.0) - math.lgamma(units - mode + 1.0)
        else:
            log_scale += math.lgamma(units + mode) - math.lgamma(units)
        log_scale += mode * (math.log(alpha) + tilt) - math.lgamma(mode + 1.0)
    first, last = fill_window(out[0], mode, 0, most, odds, units, sign, cutoff)
    for count in range(first, last + 1):
        k = np.uint64(count)
        rest = units + sign * count
        up = count * over_alpha
        down = rest * over_b
        out[1, k] = out[0, k] * (up - down)
        out[2, k] = out[0, k] * (up * ((count - 1) * over_alpha) - 2.0 * up * down + down * ((rest + sign) * over_b))
    return first, last, log_scale, units * odds / (1.0 - sign * odds) ** 2 if cutoff and units else 0.0


@vector_kernel
def convolve_lag(
    held: Array, low: int, high: int, new: Array, first: int, last: int, j: int, y: int, step: int, out: Array
) -> None:
    """Multiply the survivors of the lags before j by lag j's factor, derivatives included.

    Row 0 is the probability. Lag i adds the rows from first_row(i): ∂/∂α_i, then ∂²/∂α_i∂α_l for l ≤ i.
    """
    rows = first_row(j)
    for row in range(first_row(j + 1)):
        if row < rows:
            source, order = row, 0
        elif row == rows:
            source, order = 0, 1
        elif row <= rows + j:
            source, order = first_row(row - rows - 1), 1
        else:
            source, order = 0, 2
        for s in range(low + first, min(high + last, y) + 1):
            out[row, s] = 0.0
        for k in range(first, last + 1, step):
            weight = step * new[order, k]
            terms, sums = held[source, low:], out[row, low + k :]
            for s in range(min(high, y - k) + 1 - low):
                sums[s] += weight * terms[s]


@inline_kernel
def first_row(lag: int) -> int:
    """Where the derivatives in this lag's α begin, among the rows of a table of survivors."""
    return (lag + 1) * (lag + 2) // 2


@inline_kernel
def _dot(survivors: Array, row: int, innovation: Array, order: int, low: int, high: int, step: int, y: int) -> float:
    total = 0.0
    for s in range(low, high + 1, step):
        total += survivors[row, np.uint64(s)] * innovation[order, np.uint64(y - s)]
    return step * total


@inline_kernel
def _coarse_step(variance: float, other: float) -> int:
    """Two wide bell curves can be convolved on a coarse grid.

    At a step of a third of their product's standard deviation, the aliasing error is below e^-70.
    """
    return int(math.sqrt(variance * other / (variance + other)) / 3.0) if min(variance, other) > 72.0 else 1


@kernel
def transition(
    counts: IntVector, lagged: IntMatrix, alpha: Matrix, sign: float, kind: int, rate: Vector, dispersion: float
) -> tuple[Array, Array, Array]:
    """log P(counts[i] | lagged[i]), and P′/P and P″/P in (α_1..α_p, rate, dispersion).

    `alpha` and `rate` have one row, or one for each count. Only NEGBIN and GENPOISSON have the dispersion among their
    derivatives.
    """
    n, p = lagged.shape
    size = p + (2 if kind >= NEGBIN else 1)
    largest = counts.max() if n else 0
    sums = rising_sums(dispersion, largest if kind == NEGBIN else 0)
    logp, gradient, second = np.empty(n), np.zeros((n, size)), np.zeros((n, size, size))
    windows = np.empty((9 + 2 * first_row(p), largest + 1))
    factor, innovation, held, spare = windows, windows[3:], windows[9:], windows[9 + first_row(p) :]
    x, a, odds, log_b = np.empty(p), np.empty(p), np.empty(p), np.empty(p)
    mean = rate_odds = log_p0 = slope_p0 = curve_p0 = 0.0

    for i in range(n):
        y = counts[i]
        most = 0.0
        for j in range(p):
            x[j] = lagged[i, j]
            most += x[j]
            if i < len(alpha):
                a[j] = max(alpha[i, j], FLOOR)
                odds[j], log_b[j] = odds_and_log_b(a[j], sign)
        if kind != NO_INNOVATION and i < len(rate):
            mean = max(rate[i], FLOOR)
            rate_odds, log_p0 = mean / (1.0 + dispersion * mean), -mean
            if kind == NEGBIN:
                log_p0, slope_p0, curve_p0 = log_zero(mean, dispersion)
        logp[i] = -np.inf
        if not mean < 1e30 or (kind == NO_INNOVATION and y > most and (sign < 0 or most == 0)):
            continue

        tilted = y > _SMALL_COUNT
        while True:
            tilt, theta, cutoff = 0.0, 1.0, 0.0
            if tilted:
                tilt = saddle_point(y, x, odds, sign, kind, mean, dispersion)
                theta, cutoff = math.exp(tilt), _CUTOFF
            log_scale, low, high, held_variance = -y * tilt, 0, 0, 0.0
            held[0, 0] = 1.0
            for j in range(p):
                out = factor if j else held
                first, last, own_scale, variance = fill_survivors(
                    out, x[j], a[j], log_b[j], sign, tilt, y - low, cutoff
                )
                log_scale += own_scale
                if j > 0:
                    whole = min(low, first) > 0 and last < y - low
                    step = _coarse_step(held_variance, variance) if whole else 1
                    convolve_lag(held, low, high, factor, first, last, j, y, step, spare)
                    held, spare = spare, held
                low, high, held_variance = low + first, min(high + last, y), held_variance + variance

            step = 1
            if kind == NO_INNOVATION:
                innovation[0, 0], low = 1.0, y
            elif kind == GENPOISSON:
                log_scale += genpoisson.fill_terms(innovation, y - high, y - low, mean, dispersion, tilt)
            else:
                o = rate_odds * theta
                mode = o * (1.0 - dispersion) / (1.0 - dispersion * o) if tilted else 0.0
                anchor = int(min(max(mode, y - high), y - low)) if tilted else 0
                log_scale += log_p0
                if anchor:
                    log_scale += anchor * (math.log(rate_odds) + tilt) - math.lgamma(anchor + 1.0)
                    log_scale += sums[0, anchor] if kind == NEGBIN else 0.0
                first, last = fill_window(innovation[0], anchor, y - high, y - low, o, 1.0, dispersion, cutoff)
                low, high = y - last, min(high, y - first)
                if first > 0 and low > 0 and mode > 200.0 and dispersion < 0.01:
                    step = _coarse_step(held_variance, mode)
            total = _dot(held, 0, innovation, 0, low, high, step, y)
            if tilted or 1e-150 < total < 1e150:
                break
            tilted = True
        if not total > 0.0:
            continue

        if kind in (POISSON, NEGBIN):
            over_mean, shrink = 1.0 / mean, rate_odds / mean
            for count in range(y - low, y - high - 1, -step):
                k = np.uint64(count)
                up, down = count * over_mean, (1.0 + dispersion * count) * shrink
                curve = up * ((count - 1) * over_mean) - 2.0 * up * down + down * (down + dispersion * shrink)
                innovation[1, k], innovation[2, k] = innovation[0, k] * (up - down), innovation[0, k] * curve
            if kind == NEGBIN:
                for count in range(y - low, y - high - 1, -step):
                    k = np.uint64(count)
                    slope = sums[1, k] - k * rate_odds + slope_p0
                    innovation[3, k] = innovation[0, k] * slope
                    innovation[4, k] = innovation[1, k] * slope - innovation[0, k] * (k - mean) * shrink**2
                    innovation[5, k] = innovation[0, k] * (slope**2 + sums[2, k] + k * rate_odds**2 + curve_p0)

        # The innovation's rows are laid out as the survivors' are, so first_row serves both.
        over_total = 1.0 / total
        for j in range(p if kind == NO_INNOVATION else size):
            row, order = (first_row(j), 0) if j < p else (0, first_row(j - p))
            gradient[i, j] = _dot(held, row, innovation, order, low, high, step, y) * over_total
            for other in range(j + 1):
                if j < p:
                    row = first_row(j) + 1 + other
                else:
                    row, order = (
                        (first_row(other), first_row(j - p)) if other < p else (0, first_row(j - p) + 1 + other - p)
                    )
                curve = _dot(held, row, innovation, order, low, high, step, y) * over_total
                second[i, j, other] = second[i, other, j] = curve
        logp[i] = log_scale + math.log(total)
    return logp, gradient, second


@kernel
def rule_out(logp: Vector, gradient: Matrix) -> None:
    """A slope of the order of 1/FLOOR means that only the move off a boundary made a count possible."""
    for i in range(len(logp)):
        for j in range(gradient.shape[1]):
            if abs(gradient[i, j]) >= 1e-3 / FLOOR:
                logp[i] = -np.inf


@kernel
def simulate_paths(
    paths: IntMatrix, lags: IntVector, alpha: Matrix, sign: float, innovations: IntMatrix, rng: np.random.Generator
) -> None:
    """Run the recursion in the last rows of `paths` (periods by repetitions), one for each innovation."""
    steps, repetitions = innovations.shape
    start = len(paths) - steps
    for t in range(steps):
        for r in range(repetitions):
            count = innovations[t, r]
            for j in range(len(lags)):
                units, chance = paths[start + t - lags[j], r], alpha[min(t, len(alpha) - 1), j]
                if units > 0 and sign < 0:
                    count += binomial(rng, units, chance)
                elif units > 0:
                    count += rng.poisson(rng.gamma(units, chance))
            paths[start + t, r] = count
