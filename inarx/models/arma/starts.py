"""Where to start the search for the ARMA coefficients. Each start is strictly stationary and invertible."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from inarx._typing import Array
from inarx.estimation.moments import autocovariances
from inarx.models.arma.polynomial import Polynomial
from inarx.models.arma.product import Product

# A start needs no more rows than these.
_ENOUGH = 100_000


def first_start(series: Array, ar: Product, ma: Product) -> Array:
    """The ordinary and the seasonal coefficients are found apart, since each kind shows at its own lags."""
    start = np.zeros(len(ar.places) + len(ma.places))
    for places, pair in _pairs(ar, ma):
        start[places] = _first_of_pair(series, *pair)
    return start


def rival_starts(series: Array, ar: Product, ma: Product, found: Array) -> Iterator[Array]:
    """The peak that was found, with other values for either its ordinary or its seasonal coefficients."""
    for places, pair in _pairs(ar, ma):
        for rival in _rivals_of_pair(series, *pair, found[places]):
            start = found.copy()
            start[places] = rival
            yield start


def _pairs(ar: Product, ma: Product) -> Iterator[tuple[slice, tuple[Polynomial, Polynomial]]]:
    """The places of the ordinary AR and MA factors and those two on a vector of their own, then the seasonal ones."""
    for own_ar, own_ma in ((ar.ordinary, ma.ordinary), (ar.seasonal, ma.seasonal)):
        if own_ar.lags or own_ma.lags:
            pair = replace(own_ar, first=0), replace(own_ma, first=len(own_ar.lags))
            yield slice(own_ar.first, own_ma.places.stop), pair


def _first_of_pair(series: Array, ar: Polynomial, ma: Polynomial) -> Array:
    """Hannan and Rissanen's estimate, from an autoregression long enough to stand in for the MA part."""
    return _hannan_rissanen(series, ar, ma, max(int(2.5 * np.log(len(series))), 2 * max(ar.degree, ma.degree)))


def _rivals_of_pair(series: Array, ar: Polynomial, ma: Polynomial, found: Array) -> Iterator[Array]:
    """Starts toward the other peaks of a flat likelihood.

    Those lie where an MA root is near the unit circle, most often with an AR root that nearly cancels it.
    """
    yield _hannan_rissanen(series, ar, ma, 2 * ma.degree)
    yield np.zeros(len(found))
    if not ma.lags:
        return
    if not ar.lags or ar.lags[0] != ma.lags[0]:
        for sign in (-1, 1):
            yield np.concatenate([found[ar.places], [0.9 * sign], np.zeros(len(ma.lags) - 1)])
        return
    factors = [np.array([0.9]), np.array([-0.9])]
    if ar.is_full and ma.is_full and min(len(ar.lags), len(ma.lags)) > 1:
        factors += [0.9 * np.exp([1j * angle, -1j * angle]) for angle in np.pi * np.array([1, 3, 5]) / 6]
    for roots in factors:
        yield _with_common_factor(series, ar, ma, roots)


def _with_common_factor(series: Array, ar: Polynomial, ma: Polynomial, roots: Array) -> Array:
    """The start of a smaller model, with both polynomials multiplied by the factor that has these inverse roots."""
    start = np.zeros(len(ar.lags) + len(ma.lags))
    if not (ar.is_full and ma.is_full):
        start[ar.first], start[ma.first] = roots[0], -roots[0]
        return start
    small_ar = Polynomial("ar", ar.lags[: -len(roots)], 0, ar.radius)
    small_ma = Polynomial("ma", ma.lags[: -len(roots)], len(small_ar.lags), ma.radius)
    small = _first_of_pair(series, small_ar, small_ma)
    for whole, part in ((ar, small_ar), (ma, small_ma)):
        start = whole.with_inverse_roots(start, np.concatenate([part.inverse_roots(small), roots]))
    return start


def _hannan_rissanen(series: Array, ar: Polynomial, ma: Polynomial, order: int) -> Array:
    """Regress the series on its own lags, and on those of the residuals of an autoregression of the given order."""
    series = series[:_ENOUGH]
    series = np.where(np.isnan(series), 0.0, series)
    series = series / (np.abs(series).max() or 1.0)
    shocks = _autoregression_residuals(series, min(order, len(series) // 3)) if ma.lags else series
    skip = min(max(ar.degree, ma.degree), len(series) // 2)
    columns = np.zeros((len(ar.lags) + len(ma.lags), len(series)))
    for column, lag, values in zip(columns, ar.lags + ma.lags, [series] * len(ar.lags) + [shocks] * len(ma.lags)):
        column[lag:] = values[:-lag]
    columns = columns[:, skip:]
    if not len(columns):
        return np.empty(0)
    _, start, singular = lapack.dposv(columns @ columns.T, columns @ series[skip:])
    if singular or not np.isfinite(start).all():
        return np.zeros(len(columns))
    return ma.shrunk(ar.shrunk(start, 1 - 0.5 / (len(series) + 10)), 0.95 ** (len(ma.lags) / max(ma.degree, 1)))


def _autoregression_residuals(series: Array, order: int) -> Array:
    covariances = autocovariances(series, np.arange(order + 1), mean=0.0)
    if not order or not covariances[0]:
        return series
    weights = linalg.solve_toeplitz(covariances[:-1], covariances[1:], check_finite=False)
    return np.convolve(series, np.concatenate([[1.0], -weights]))[: len(series)]
