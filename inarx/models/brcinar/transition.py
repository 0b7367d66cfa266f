"""The probability of a count given its lags, with its derivatives in each part's mean and shape."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.linalg import eigh_tridiagonal

from inarx._limits import check_cells
from inarx._typing import Array
from inarx.kernels.brcinar import arrival_jets, arrivals, scaled_parts, survival_products, survivor_jets, transitions

# Derivatives on a bound are taken this far inside it.
FLOOR = 1e-40
# With two lags or more a direct sum costs the square of the count, and from here the FFT is quicker.
LARGE_COUNT = 900
# With fewer lags it costs the count itself, and from here a rule that picks a few hundred terms is quicker.
LONG_SUM = 2000
_ROWS_AT_ONCE = 256
# The FFT's error is absolute, so a smaller sum of scaled products has fewer than nine good digits.
RELIABLE = 1e-5
# From this count on a direct sum takes seconds. So at worst five digits must do.
_HUGE_COUNT = 50_000
_RELIABLE_ENOUGH = 1e-11
# Gauss's rule sums a smooth run of any length from so many terms.
_NODES = 16
# Over a run of terms that the rule sums to 1e-15, the logarithm may rise by this much, or bend by this much.
_MOST_RISE = 16.0
_MOST_BEND = 3.0
_LOG_NEGLIGIBLE = -42.0


class TransitionParts(NamedTuple):
    """The mean and shape of each lag's survivors, and of each row's arrivals. See `kernels.brcinar`."""

    alpha: Array
    rho: Array
    rates: Array
    excess: Array

    def rows(self, chosen: Array) -> "TransitionParts":
        return self._replace(rates=self.rates[chosen], excess=self.excess[chosen])


def log_probabilities(counts: Array, lagged: Array, parts: TransitionParts) -> Array:
    """Each row's log P(count | lagged)."""
    value_alone = np.zeros((1, len(parts.alpha) + 1), np.int64)
    return _evaluate(counts, lagged, parts, value_alone, 0.0)[:, 0]


def derivatives(counts: Array, lagged: Array, parts: TransitionParts) -> tuple[Array, Array, Array]:
    """Each row's log P, and P′/P and P″/P in (α, rate, ρ, excess)."""
    choices, places = _choices(len(parts.alpha))
    results = _evaluate(counts, lagged, parts, choices, FLOOR)
    logp = results[:, 0]
    slopes = results[:, places[0, 1:]]
    # A slope of the order of 1/FLOOR means that only the move off a bound made the count possible.
    logp[~(np.abs(slopes).max(axis=1) < 1e-10 / FLOOR)] = -np.inf
    return logp, slopes, results[:, places[1:, 1:]]


@cache
def _choices(lags: int) -> tuple[Array, Array]:
    """Which entry of each part's jet goes into each derivative, and the derivative's row for two parameters.

    Parameter 0 stands for none.
    """
    part = np.roll(np.eye(lags + 1, dtype=np.int64), 1, axis=1)
    by_mean = np.concatenate([0 * part[:1], part, 0 * part])
    by_shape = np.concatenate([0 * part[:1], 0 * part, part])
    entry = np.array([[0, 3, 5], [1, 4, 0], [2, 0, 0]])[by_mean[:, None] + by_mean, by_shape[:, None] + by_shape]
    choices, places = np.unique(entry.reshape(-1, lags + 1), axis=0, return_inverse=True)
    return choices, places.reshape(entry.shape[:2])


def _evaluate(counts: Array, lagged: Array, parts: TransitionParts, choices: Array, floor: float) -> Array:
    """Each row's log P, and then the derivatives that the other `choices` name, over P."""
    lags = len(parts.alpha)
    parts = parts._replace(rates=np.maximum(parts.rates, floor))
    results = np.empty((len(counts), len(choices)))
    is_direct = (np.maximum(counts, lagged.sum(axis=1)) < LONG_SUM) | (lags > 1)
    long = np.flatnonzero(~is_direct)
    for first in range(0, len(long), _ROWS_AT_ONCE):
        rows = long[first : first + _ROWS_AT_ONCE]
        results[rows] = _by_rule(counts[rows], lagged[rows].sum(axis=1), parts.rows(rows), choices, floor)

    size = max(int(lagged[is_direct].max(initial=0)) + 1, 3)
    check_cells(18 * size * (lags - 1), "The likelihood of so many lags of such counts", "Use fewer.")
    products = np.empty((lags, 4, 6, size))
    for j in range(lags):
        products[j] = survival_products(np.tile(np.arange(size), (3, 1)), parts.alpha[j], parts.rho[j], floor)
    for t in np.flatnonzero((counts >= LARGE_COUNT) & (lags > 1)):
        arriving = arrivals(parts.rates[t], parts.excess[t], counts[t])
        results[t] = _by_transform(counts[t], lagged[t], arriving, products, choices)
        is_direct[t] = np.isnan(results[t, 0])
    *_, rates, excess = parts.rows(is_direct)
    results[is_direct] = transitions(counts[is_direct], lagged[is_direct], rates, excess, products, choices)
    return results


def _by_rule(counts: Array, units: Array, parts: TransitionParts, choices: Array, floor: float) -> Array:
    """For at most one lag, the sum over the number of survivors. With no lag, none of no units survive."""
    alpha = float(parts.alpha.sum())
    rho = float(parts.rho.sum())

    def jets(rows: Array, kept: Array) -> Array:
        arriving = arrival_jets(counts[rows] - kept, parts.rates[rows], parts.excess[rows])
        surviving = survivor_jets(np.array([kept, units[rows] - kept, units[rows]]), alpha, rho, floor)
        return np.array([arriving, surviving])

    rows, kept, weights = _summation_rule(lambda *at: jets(*at)[:, 0].sum(axis=0), 1.0 * np.minimum(counts, units))
    terms = jets(rows, kept)
    firsts = rows.searchsorted(np.arange(len(counts)))
    logs = terms[:, 0].sum(axis=0)
    peaks = np.maximum(np.maximum.reduceat(logs, firsts), -1e300)
    terms[:, 0] = 1.0
    terms[0] *= weights * np.exp(logs - peaks[rows])
    entries = choices[:, 1] if len(parts.alpha) else np.zeros(len(choices), int)
    sums = np.array([np.add.reduceat(terms[0, i] * terms[1, j], firsts) for i, j in zip(choices[:, 0], entries)])
    with np.errstate(divide="ignore"):
        return np.column_stack([np.log(sums[0]) + peaks, (sums[1:] / sums[0]).T])


def _by_transform(count: int, units: Array, arriving: Array, products: Array, choices: Array) -> Array | float:
    """One row of `kernels.brcinar.transitions`, or NaN where the FFT cannot resolve it."""
    for tilted in False, True:
        parts, log_scale = scaled_parts(count, units, arriving, products, tilted)
        parts = parts[:, : 1 + choices.max()]
        matter = np.abs(parts).max(axis=1) > 1e-22
        first = matter.argmax(axis=1)
        stop = count + 1 - matter[:, ::-1].argmax(axis=1)
        place = count - first.sum()
        span = (stop - first - 1).sum()
        if not (np.isfinite(log_scale) and 0 <= place <= span):
            continue
        # What wraps round the circle must miss the one place that is read.
        size = fft.next_fast_len(int(max(place + 1, span - place + 1, *(stop - first))), real=True)
        product = 1.0
        for part, low, high, chosen in zip(parts, first, stop, choices.T):
            product *= fft.rfft(part[:, low:high], size)[chosen]
        sums = fft.irfft(product, size)
        reliable = _RELIABLE_ENOUGH if tilted and count >= _HUGE_COUNT else RELIABLE
        if sums[0, place] > reliable * sums[0].max():
            return np.append(np.log(sums[0, place]) + log_scale, sums[1:, place] / sums[0, place])
    return np.nan


def _summation_rule(log_term: Callable[[Array, Array], Array], last: Array) -> tuple[Array, Array, Array]:
    """For each row's sum over k = 0..last, points k and weights that give the same sum, and the row of each point.

    `log_term(rows, k)` must be concave in k, but for powers of the distances to points at or beyond the two ends.
    The range is halved again and again. A run that is clear of the ends is dropped if it is negligible, and summed by
    Gauss's rule once it is smooth. The terms at the ends are always kept, since derivatives may come from them alone.
    """
    rows = np.arange(len(last))
    starts = np.zeros(len(last))
    highest = np.full(len(last), -np.inf)
    width = max(1 << int(last.max()).bit_length(), _NODES)
    found = []
    while width > _NODES:
        is_split = np.ones(len(rows), bool)
        clear = np.flatnonzero((starts > 0) & (starts + 1.5 * width <= last[rows]))
        if len(clear):
            own = rows[clear]
            probes = starts[clear, None] + np.array([0, width // 2, width])
            left, middle, right = log_term(own.repeat(3), probes.ravel()).reshape(-1, 3).T
            np.maximum.at(highest, own, np.maximum(np.maximum(left, right), middle))
            with np.errstate(invalid="ignore"):
                # A concave function lies below the extension of its chords.
                bound = np.maximum(np.maximum(left, right), 2 * middle - np.minimum(left, right))
                matters = bound + np.log(width) > highest[own] + _LOG_NEGLIGIBLE
                is_smooth = np.abs(right - left) / _MOST_RISE + np.abs(middle - (left + right) / 2) / _MOST_BEND <= 1
            found.append(_nodes(own[matters & is_smooth], starts[clear[matters & is_smooth]], width))
            is_split[clear] = matters & ~is_smooth
        width //= 2
        rows = rows[is_split].repeat(2)
        starts = (starts[is_split, None] + np.array([0, width])).ravel()
        inside = starts <= last[rows]
        rows = rows[inside]
        starts = starts[inside]
    rows, points, weights = map(np.concatenate, zip(*found, _nodes(rows, starts, _NODES)))
    order = np.argsort(rows, kind="stable")
    order = order[(points <= last[rows])[order]]
    return rows[order], points[order], weights[order]


def _nodes(rows: Array, starts: Array, width: int) -> tuple[Array, Array, Array]:
    offsets, weights = _gauss_rule(width)
    return rows.repeat(_NODES), (starts[:, None] + offsets).ravel(), np.tile(weights, len(rows))


@cache
def _gauss_rule(width: int) -> tuple[Array, Array]:
    """Points and weights that give the sum over 0..width − 1 of any polynomial of a degree below 2·_NODES.

    They come from the recurrence of the discrete Chebyshev polynomials, by Golub and Welsch's method.
    """
    if width == _NODES:
        return np.arange(float(width)), np.ones(width)
    j = np.arange(1.0, _NODES)
    offsets, vectors = eigh_tridiagonal(np.zeros(_NODES), j / 2 * np.sqrt((width**2 - j**2) / (4 * j**2 - 1)))
    return offsets + (width - 1) / 2, width * vectors[0] ** 2
