"""The estimators that need only the conditional moments, for one series."""

from dataclasses import replace

import numpy as np

from inarx._typing import Array
from inarx.estimation.estimate import Equations, Estimate
from inarx.estimation.least_squares import least_squares, linear_least_squares
from inarx.estimation.moments import yule_walker
from inarx.estimation.space import Space
from inarx.models.brcinar.layout import sum_of_alphas
from inarx.models.brcinar.terms import Terms


def mean_by_least_squares(terms: Terms, space: Space, start: Array | None, maxiter: int) -> tuple[Array, bool, int]:
    """The alphas and the rate's coefficients, whether the search converged, and its length.

    Without regressors they are the paper's D⁻¹F.
    """
    p = terms.lagged.shape[1]
    size = p + terms.rate.size
    space = Space(space.names[:size], space.lower[:size], space.upper[:size]).unbounded()
    if not terms.rate.x.shape[1]:
        design = terms.mean(np.zeros(size))[1]
        solution = linear_least_squares(design.T @ design, terms.counts @ design, space.lower, space.upper)
        if solution is not None:
            return solution, True, 0
    start = np.append(np.zeros(p), terms.rate.start(terms.counts)) if start is None else start[:size]
    estimate = least_squares(terms.counts, terms.mean, start, space, maxiter=maxiter)
    return estimate.params, estimate.converged, estimate.iterations


def mean_by_yule_walker(y: Array, lags: Array, space: Space) -> Array:
    held = np.where(space.fixed, space.lower, np.nan)
    alpha = yule_walker(y, lags, held[: len(lags)])
    return np.append(alpha, held[len(lags)] if space.fixed[len(lags)] else np.nanmean(y) * (1 - alpha.sum()))


def valid_mean(terms: Terms, space: Space, own: Array, maxiter: int) -> Array:
    """The alphas and the rate's coefficients in `own` if they are valid, and otherwise the best that are."""
    p = terms.lagged.shape[1]
    size = p + terms.rate.size
    lower, upper = space.lower[:size].copy(), space.upper[:size].copy()
    # A var_alpha that is held above zero needs α(1 − α) to be at least as large.
    reach = np.sqrt(np.maximum(0.25 - space.lower[size:-1], 0.0))
    lower[:p], upper[:p] = np.maximum(lower[:p], 0.5 - reach), np.minimum(upper[:p], 0.5 + reach)
    stationary = sum_of_alphas("the series", np.arange(p), size)
    region = replace(space.part(np.arange(size)), lower=lower, upper=upper, constraints=(stationary,))
    if region.contains(own[:size]):
        return own[:size]
    start = np.append(np.zeros(p), terms.rate.start(terms.counts))
    return least_squares(terms.counts, terms.mean, start, region, maxiter=maxiter).params


def add_variance_step(
    terms: Terms, space: Space, first: Array, converged: bool = True, iterations: int = 0
) -> tuple[Estimate, Array]:
    """Fit u² = Σ[v_j y_j(y_j − 1) + α_j(1 − α_j) y_j] + σ² in v and σ², and stack both steps' equations.

    Returns the residuals too. The estimate's space has the bounds that step one's alphas put on v.
    """
    size, p, lagged = len(first), terms.lagged.shape[1], terms.lagged.T
    fitted, slopes = terms.mean(first)
    resid, alpha = terms.counts - fitted, first[:p].clip(0, 1)
    room, room_slope = alpha * (1 - alpha), (1 - 2 * alpha) * (alpha == first[:p])
    lower = np.where(space.fixed, space.lower, np.append(np.full(size, -np.inf), np.zeros(p + 1)))
    upper = np.where(space.fixed, space.upper, np.concatenate([np.full(size, np.inf), room, [np.inf]]))

    design = np.concatenate([slopes.T, lagged * (lagged - 1), np.ones((1, len(resid)))])
    target, V = resid * resid - room @ lagged, design @ design.T
    second = _fit_variance(design[size:], target, V[size:, size:], lower[size:], upper[size:])
    psi = np.concatenate([design[:size] * resid, design[size:] * (target - second @ design[size:])])

    # Step two depends on step one through the residuals, through α(1 − α), and through a v that is held at α(1 − α).
    at_top = (second[:p] >= room) & ~space.fixed[size:-1]
    V[size:, :p] = (V[size:, :p] + V[size:, size:-1] * at_top) * room_slope
    V[size:, p:size] = V[:size, size:] = 0.0
    V[size:, :size] += 2 * design[size:] @ psi[:size].T
    equations = Equations(psi.T, V / len(resid))
    return Estimate(np.append(first, second), equations, Space(space.names, lower, upper), converged, iterations), resid


def _fit_variance(design: Array, target: Array, gram: Array, lower: Array, upper: Array) -> Array:
    solution = linear_least_squares(gram, design @ target, lower, upper)
    if solution is not None:
        return solution
    # The lags don't tell v from σ², as in a series of zeros and ones. The search then leaves v at zero.
    start, space = np.append(lower[:-1], target.mean()), Space(("",) * len(lower), lower, upper)
    return least_squares(target, lambda second: (second @ design, design.T), start, space).params
