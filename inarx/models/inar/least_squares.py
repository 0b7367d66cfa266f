"""INAR estimators that need only the conditional moments, and the starts that they give the likelihood."""

from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np
from scipy.linalg import lapack

from inarx._typing import Array
from inarx.base.specification import Search
from inarx.distributions.innovations import Innovation
from inarx.distributions.thinning import Thinning
from inarx.estimation.estimate import Estimate
from inarx.estimation.least_squares import Curve, complex_step, least_squares, mean_equations, variance_step
from inarx.estimation.moments import yule_walker
from inarx.estimation.space import Space
from inarx.models.inar.process import Process
from inarx.models.inar.terms import Terms

Unpack: TypeAlias = Callable[[Array], tuple[Process, Array]]


def starts(terms: Terms, thinning: Thinning, innovation: Innovation, space: Space) -> Iterator[Array]:
    """The least squares point, moved inside the region, and rivals where the likelihood may have other peaks."""
    weights = terms.weights / terms.weights.sum()
    p = terms.lagged.shape[1]
    columns = np.column_stack([terms.lagged, terms.counts])
    means = weights @ columns
    centred = columns - means
    covariance = (centred.T * weights) @ centred

    def point(alpha: Array) -> Array:
        alpha = np.where(space.fixed[:p], space.lower[:p], alpha)
        rate = max(means[p] - alpha @ means[:p], 0.02 * means[p], 1e-3)
        spread = covariance[p, p] - alpha @ (2 * covariance[:p, p] - covariance[:p, :p] @ alpha)
        extra = innovation.start(rate, spread - thinning.variance(alpha) @ means[:p])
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
    if covariance[p, p] < 0.75 * means[p] or terms.weights.sum() < 100:
        yield point(np.full(p, 0.9 / p))
    if covariance[p, p] > 10 * means[p] or terms.weights.sum() < 100:
        yield point(np.full(p, 0.05 / p))


def fit_cls(terms: Terms, unpack: Unpack, innovation: Innovation, search: Search) -> Estimate:
    space, p = search.space.unbounded(), terms.lagged.shape[1]
    start = search.start
    if start is None:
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


def _is_extra(terms: Terms, innovation: Innovation) -> Array:
    in_mean = terms.lagged.shape[1] + terms.rate.size
    return np.arange(in_mean + len(innovation.names)) >= in_mean


def _mean_curve(terms: Terms, unpack: Unpack) -> Curve:
    def mean(params: Array) -> tuple[Array, Array]:
        process, coefficients = unpack(params)
        rates = terms.rate.values(coefficients)
        jacobian = np.hstack([terms.lagged, terms.rate.jacobian(rates), np.zeros((len(rates), len(process.extra)))])
        return terms.lagged @ process.alpha + rates, jacobian

    return mean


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

    def variance(params: Array) -> Array:
        process, coefficients = unpack(params)
        return process.moments(terms.lagged, terms.rate.values(coefficients))[1]

    # A parameter may go below zero, but not through the pole that its upper bound guards.
    space = Space(space.names, space.lower, np.where(is_extra, search.space.upper, space.upper))
    mean = _mean_curve(terms, unpack)
    return variance_step(
        first,
        terms.counts,
        mean,
        lambda params: complex_step(variance, params),
        is_extra,
        space,
        maxiter=search.maxiter,
    )
