"""The estimators that need only the conditional moments, for one series."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from inarx._typing import Array
from inarx.dynamics.autoregression import sum_of_alphas
from inarx.estimation.estimate import Equations, Estimate
from inarx.estimation.least_squares import least_squares, linear_least_squares
from inarx.estimation.moments import yule_walker
from inarx.estimation.space import Space
from inarx.models.brcinar.layout import SeriesLayout, SeriesSample


class FirstStep(NamedTuple):
    """The alphas and the rate's coefficients, and how the search for them went."""

    params: Array
    converged: bool = True
    iterations: int = 0


def mean_by_least_squares(
    sample: SeriesSample, space: Space, start: Array | None = None, maxiter: int = 200
) -> FirstStep:
    """Without regressors, the estimates are Yu and Choe's D⁻¹F."""
    in_mean = sample.layout.in_mean
    counts = sample.rows.response
    space = space.part(np.arange(in_mean.stop)).unbounded()
    if (solution := _in_closed_form(sample, space)) is not None:
        return FirstStep(solution)
    start = sample.mean_start() if start is None else start[in_mean]
    estimate = least_squares(counts, sample.mean, start, space, maxiter=maxiter)
    return FirstStep(estimate.params, estimate.converged, estimate.iterations)


def _in_closed_form(sample: SeriesSample, space: Space) -> Array | None:
    """The least squares within the bounds of a mean that is linear, which it is without regressors."""
    if sample.rate.x.shape[1]:
        return None
    design = sample.mean(np.zeros(len(space.names)))[1]
    return linear_least_squares(design.T @ design, sample.rows.response @ design, space.lower, space.upper)


def mean_by_yule_walker(y: Array, layout: SeriesLayout, space: Space) -> FirstStep:
    held = layout.split(np.where(space.fixed, space.lower, np.nan))
    alpha = yule_walker(y, layout.lags, held.alpha)
    rate = np.nanmean(y) * (1 - alpha.sum()) if np.isnan(held.rate[0]) else held.rate[0]
    return FirstStep(np.append(alpha, rate))


def alpha_bounds(layout: SeriesLayout, space: Space) -> tuple[Array, Array]:
    """The range in which α(1 − α) is at least a var_alpha that is held above zero."""
    half_width = np.sqrt(np.maximum(0.25 - space.lower[layout.var_alpha], 0.0))
    return 0.5 - half_width, 0.5 + half_width


def valid_mean(sample: SeriesSample, space: Space, own: Array, maxiter: int) -> FirstStep:
    """The alphas and the rate's coefficients in `own` if they are valid, and otherwise the best that are."""
    layout = sample.layout
    places = np.arange(len(layout))[layout.in_mean]
    lower = space.lower[places]
    upper = space.upper[places]
    lowest, highest = alpha_bounds(layout, space)
    lower[layout.alpha] = np.maximum(lower[layout.alpha], lowest)
    upper[layout.alpha] = np.minimum(upper[layout.alpha], highest)
    stationary = tuple(sum_of_alphas(places[layout.alpha], len(places)))
    region = replace(space.part(places), lower=lower, upper=upper, constraints=stationary)
    if region.contains(own[places]):
        return FirstStep(own[places])
    if (solution := _in_closed_form(sample, region)) is not None and region.contains(solution):
        return FirstStep(solution)
    best = least_squares(sample.rows.response, sample.mean, sample.mean_start(), region, maxiter=maxiter)
    return FirstStep(best.params)


def add_variance_step(sample: SeriesSample, space: Space, first: FirstStep) -> Estimate:
    """Fit u² = Σ[v_j y_j(y_j − 1) + α_j(1 − α_j) y_j] + σ² in v and σ², and stack both steps' equations.

    The estimate's space has the bounds that step one's alphas put on v.
    """
    layout = sample.layout
    lagged = sample.rows.design.T
    in_mean = layout.in_mean
    in_variance = layout.in_variance
    fitted, slopes = sample.mean(first.params)
    resid = sample.rows.response - fitted
    alpha = first.params[layout.alpha].clip(0, 1)
    largest_v = alpha * (1 - alpha)
    lower = np.full(len(layout), -np.inf)
    upper = np.full(len(layout), np.inf)
    lower[in_variance] = 0.0
    upper[layout.var_alpha] = largest_v
    lower = np.where(space.fixed, space.lower, lower)
    upper = np.where(space.fixed, space.upper, upper)

    # Step two regresses u² − Σ α_j(1 − α_j) y_j on the y_j(y_j − 1) and a constant. `design` has a row a parameter.
    design = np.concatenate([slopes.T, lagged * (lagged - 1), np.ones((1, len(resid)))])
    target = resid * resid - largest_v @ lagged
    V = design @ design.T
    regressors = design[in_variance]
    second = _fit_variance(regressors, target, V[in_variance, in_variance], lower[in_variance], upper[in_variance])
    params = np.append(first.params, second)
    psi = np.concatenate([design[in_mean] * resid, regressors * (target - second @ regressors)])

    # V = −Σ ∂ψ/∂θ′, from the cross products of the design. Step one does not depend on step two.
    V[in_mean, in_variance] = 0.0
    # Step two depends on α through α(1 − α), which is in the target and is the value of any v at its upper bound.
    at_upper_bound = (params[layout.var_alpha] >= largest_v) & ~space.fixed[layout.var_alpha]
    through_largest_v = V[in_variance, layout.alpha] + V[in_variance, layout.var_alpha] * at_upper_bound
    largest_v_slope = (1 - 2 * alpha) * (alpha == first.params[layout.alpha])
    V[in_variance, layout.alpha] = through_largest_v * largest_v_slope
    V[in_variance, layout.rate] = 0.0
    # It depends on all of step one through u², whose derivative is −2u·∂mean/∂θ.
    V[in_variance, in_mean] += 2 * regressors @ psi[in_mean].T
    equations = Equations(psi.T, V / len(resid))
    bounds = Space(space.names, lower, upper)
    return Estimate(params, equations, bounds, first.converged, first.iterations)


def _fit_variance(design: Array, target: Array, gram: Array, lower: Array, upper: Array) -> Array:
    solution = linear_least_squares(gram, design @ target, lower, upper)
    if solution is not None:
        return solution
    # The lags don't tell v from σ², as in a series of zeros and ones. The search then leaves v at zero.
    start = np.append(lower[:-1], target.mean())
    space = Space(("",) * len(lower), lower, upper)
    return least_squares(target, lambda second: (second @ design, design.T), start, space).params
