"""INAR estimators that need only the conditional moments, and the starts that they give the likelihood."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy.linalg import lapack

from inarx._typing import Array
from inarx.base.specification import Search
from inarx.estimation.estimate import Estimate
from inarx.estimation.least_squares import Curve, complex_step, least_squares, mean_equations, variance_step
from inarx.estimation.moments import yule_walker
from inarx.estimation.space import Space
from inarx.kernels.newton import weighted_moments
from inarx.laws.innovations import Innovation
from inarx.laws.thinning import Thinning
from inarx.models.inar.process import Process
from inarx.models.inar.terms import Terms

Unpack: TypeAlias = Callable[[Array], tuple[Process, Array]]
# An estimate that comes down this far has no limit: no value makes the variance as small as the data's.
_RUNAWAY = -1e6


def starts(terms: Terms, thinning: Thinning, innovation: Innovation, space: Space) -> Iterator[Array]:
    """The least squares point, moved inside the region, and rivals where the likelihood may have other peaks."""
    p = terms.lagged.shape[1]
    means, covariance = weighted_moments(terms.lagged, terms.counts, terms.weights)

    def point(alpha: Array) -> Array:
        if terms.survival is None:
            alpha = np.where(space.fixed[:p], space.lower[:p], alpha)
        rate = max(means[p] - alpha @ means[:p], 0.02 * means[p], 1e-3)
        extra: Sequence[float] = ()
        if innovation.names:
            spread = covariance[p, p] - alpha @ (2 * covariance[:p, p] - covariance[:p, :p] @ alpha)
            extra = innovation.start(rate, spread - thinning.variance(alpha) @ means[:p])
        if terms.survival is not None:
            alpha = terms.survival.start(alpha[0])
        if terms.rate.is_constant:
            return np.concatenate([alpha, [rate], extra])
        return np.concatenate([alpha, terms.rate.start(terms.counts, rate / max(means[p], 1e-3)), extra])

    if not means[:p].any():
        yield point(np.zeros(p))
        return
    _, alpha, singular = lapack.dposv(covariance[:p, :p], covariance[:p, p])
    alpha = np.full(p, 0.5 / p) if singular else np.maximum(alpha, 0.02 / p)
    alpha *= min(1.0, 0.95 / alpha.sum())
    yield point(alpha)
    # Survival also explains a small variance, whatever the autocorrelation says. And with a long-tailed
    # innovation, a few outbreaks set the least squares slope but not the likelihood's.
    doubtful = terms.weights.sum() < 100 or terms.survival is not None
    if covariance[p, p] < 0.75 * means[p] or doubtful:
        yield point(np.full(p, 0.9 / p))
    if covariance[p, p] > 10 * means[p] or doubtful:
        yield point(np.full(p, 0.05 / p))


def fit_cls(terms: Terms, unpack: Unpack, thinning: Thinning, innovation: Innovation, search: Search) -> Estimate:
    space, p = search.space.unbounded(), terms.thinning_size
    start = search.start
    if start is None and terms.survival is not None:
        start = next(starts(terms, thinning, innovation, space))
    elif start is None:
        start = np.concatenate([np.zeros(p), terms.rate.start(terms.counts), np.zeros(len(innovation.names))])
    held = space.holding(_is_extra(terms, innovation) & ~space.fixed, np.zeros(len(start)))
    first = least_squares(terms.counts, _mean_curve(terms, unpack), start, held, maxiter=search.maxiter)
    return _add_variance_step(first, terms, unpack, innovation, search)


def fit_yule_walker(
    y: Array, lags: Array, terms: Terms, unpack: Unpack, innovation: Innovation, search: Search
) -> Estimate:
    space, p = search.space.unbounded(), len(lags)
    alpha = yule_walker(y, lags, np.where(space.fixed, space.lower, np.nan)[:p])
    params = space.clip(np.concatenate([alpha, [np.nanmean(y) * (1 - alpha.sum())], np.zeros(len(innovation.names))]))
    first = Estimate(params, mean_equations(terms.counts, _mean_curve(terms, unpack), params), space)
    return _add_variance_step(first, terms, unpack, innovation, search)


def best_valid(
    params: Array, terms: Terms, unpack: Unpack, thinning: Thinning, innovation: Innovation, search: Search
) -> Array:
    """Both steps of least squares within the valid region. A mean that is valid already stays as it is."""
    space, is_extra, mean = search.space, _is_extra(terms, innovation), _mean_curve(terms, unpack)
    point = np.where(is_extra, space.clip(np.zeros(len(params))), params)
    if not space.contains(point):
        start = next(starts(terms, thinning, innovation, space))
        point = least_squares(terms.counts, mean, start, space.holding(is_extra, point), maxiter=search.maxiter).params
    if not (is_extra & ~space.fixed).any():
        return point
    squares, variance = (terms.counts - mean(point)[0]) ** 2, _variance_curve(terms, unpack)
    return least_squares(squares, variance, point, space.holding(~is_extra, point), maxiter=search.maxiter).params


def _is_extra(terms: Terms, innovation: Innovation) -> Array:
    in_mean = terms.thinning_size + terms.rate.size
    return np.arange(in_mean + len(innovation.names)) >= in_mean


def _mean_curve(terms: Terms, unpack: Unpack) -> Curve:
    def mean(params: Array) -> tuple[Array, Array]:
        process, coefficients = unpack(params)
        rates = terms.rate.values(coefficients)
        slopes = terms.lagged if terms.survival is None else terms.lagged * terms.survival.jacobian(process.alpha[:, 0])
        jacobian = np.hstack([slopes, terms.rate.jacobian(rates), np.zeros((len(rates), len(process.extra)))])
        return process.survivors(terms.lagged) + rates, jacobian

    return mean


def _variance_curve(terms: Terms, unpack: Unpack) -> Curve:
    def variance(params: Array) -> Array:
        process, coefficients = unpack(params)
        return process.moments(terms.lagged, terms.rate.values(coefficients))[1]

    return partial(complex_step, variance)


def _add_variance_step(
    first: Estimate, terms: Terms, unpack: Unpack, innovation: Innovation, search: Search
) -> Estimate:
    space, is_extra = search.space.unbounded(), _is_extra(terms, innovation)
    if not is_extra.any():
        return first
    if np.count_nonzero(is_extra & ~space.fixed) > 1:
        raise ValueError(
            f'The variance alone cannot tell {" from ".join(innovation.names)}. Fix one of them, or use method="mle".'
        )

    def solve(least: float) -> Estimate:
        # A parameter may go below zero, but not through the pole that its upper bound guards.
        lower = np.where(is_extra & ~space.fixed, least, space.lower)
        bounds = Space(space.names, lower, np.where(is_extra, search.space.upper, space.upper), units=space.units)
        mean, curve = _mean_curve(terms, unpack), _variance_curve(terms, unpack)
        return variance_step(first, terms.counts, mean, curve, is_extra, bounds, maxiter=search.maxiter)

    second = solve(_RUNAWAY)
    return second if second.converged and second.params[is_extra].min() > _RUNAWAY / 100 else solve(0.0)
