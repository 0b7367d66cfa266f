"""Where to start the search for the ARMA coefficients. Each start is strictly stationary and invertible.

The ordinary and the seasonal coefficients are found apart, since each kind shows at its own lags. So each function
takes a pair of polynomials, and gives the `coefficients` with that pair's replaced.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from inarx._typing import Array
from inarx.dynamics.autoregression import faint_memories
from inarx.estimation.moments import yule_walker
from inarx.models.arma.polynomial import Polynomial

# A start needs no more rows than these.
_ENOUGH = 100_000


def hannan_rissanen(series: Array, ar: Polynomial, ma: Polynomial, coefficients: Array, order: int = 0) -> Array:
    """Regress the series on its own lags, and on those of the residuals of an autoregression.

    By default its `order` is long enough for it to stand in for the MA part.
    """
    if not (ar.lags or ma.lags):
        return coefficients
    degree = max(ar.degree, ma.degree)
    order = order or max(int(2.5 * np.log(len(series))), 2 * degree)
    series = np.nan_to_num(series[:_ENOUGH])
    series = series / (np.abs(series).max() or 1.0)
    shocks = series
    if ma.lags:
        weights = yule_walker(series, np.arange(1, 1 + min(order, len(series) // 3)), mean=0.0)
        shocks = np.convolve(series, np.append(1.0, -weights))[: len(series)]
    columns = np.array([lagged(series, lag) for lag in ar.lags] + [lagged(shocks, lag) for lag in ma.lags])
    skip = min(degree, len(series) // 2)
    columns = columns[:, skip:]
    slopes = np.linalg.lstsq(columns @ columns.T, columns @ series[skip:], rcond=None)[0]
    start = coefficients.copy()
    start[np.r_[ar.places, ma.places].astype(int)] = slopes
    return ma.shrunk(ar.shrunk(start, 1 - 0.5 / (len(series) + 10)), 0.95 ** (len(ma.lags) / max(ma.degree, 1)))


def lagged(values: Array, lag: int) -> Array:
    """The rows moved down, with zeros before them."""
    shifted = np.zeros_like(values)
    shifted[lag:] = values[:-lag]
    return shifted


def further_starts(series: Array, ar: Polynomial, ma: Polynomial, coefficients: Array) -> Iterator[Array]:
    """Starts toward the other peaks of a flat likelihood, given the `coefficients` of one peak.

    Those lie where an MA root is near the unit circle, most often with an AR root that nearly cancels it.
    """
    if not (ar.lags or ma.lags):
        return
    yield hannan_rissanen(series, ar, ma, coefficients, 2 * ma.degree)
    blank = coefficients.copy()
    blank[ar.first : ma.places.stop] = 0.0
    yield blank
    if not ma.lags:
        return
    is_full = ar.is_full and ma.is_full
    for root in (0.9, -0.9, *faint_memories(series)):
        start = blank.copy()
        start[ma.first] = -root
        if ar.lags[:1] != ma.lags[:1]:
            start[ar.places] = coefficients[ar.places]
        elif is_full:
            start = _with_common_factor(series, ar, ma, blank, np.array([root]))
        else:
            start[ar.first] = root
        yield start
    if is_full and min(len(ar.lags), len(ma.lags)) > 1 and ar.spacing == ma.spacing:
        for angle in np.pi * np.array([1, 3, 5]) / 6:
            yield _with_common_factor(series, ar, ma, blank, 0.9 * np.exp([1j * angle, -1j * angle]))


def _with_common_factor(series: Array, ar: Polynomial, ma: Polynomial, coefficients: Array, roots: Array) -> Array:
    """The start of a smaller model, with both polynomials multiplied by the factor that has these inverse roots."""
    small_ar, small_ma = (replace(whole, lags=whole.lags[: -len(roots)]) for whole in (ar, ma))
    start = hannan_rissanen(series, small_ar, small_ma, coefficients)
    for whole, small in ((ar, small_ar), (ma, small_ma)):
        start = whole.with_inverse_roots(start, np.append(small.inverse_roots(start), roots))
    return start
