"""BRCINAR's methods of fitting. Each fits the series one at a time, and takes φ from their residuals."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import stats

from inarx._errors import TooFewValuesError
from inarx._typing import Array
from inarx.estimation.covariance import by_term
from inarx.estimation.estimate import Equations, Estimate
from inarx.estimation.mle import TIES_NEED_LIKELIHOOD
from inarx.estimation.search import Search
from inarx.estimation.space import Linear
from inarx.models.brcinar.family import BRCINARFamily
from inarx.models.brcinar.likelihood import SeriesLikelihood
from inarx.models.brcinar.series import Series

# Under the model, a count lies beyond the kth most extreme of 39 draws, on either side, with a chance of at most k/20.
# These are the k of the central 95%, 80% and 50% intervals.
_DRAWS = 39
_RANKS = np.array([1, 4, 10])
# So many rows are enough to show a shortfall that matters, and too few to show one that does not.
_ROWS_CHECKED = 400
_SIGNIFICANCE = 0.001


def fit_cls(family: BRCINARFamily, search: Search) -> Estimate:
    return fit_each(family, Series.least_squares, search)


def fit_yule_walker(family: BRCINARFamily, search: Search) -> Estimate:
    family.sample.refuse_regressors("yule_walker")
    return fit_each(family, Series.yule_walker, search)


def fit_mle(family: BRCINARFamily, search: Search) -> Estimate:
    space = search.space
    if space.ties is not None:
        raise ValueError(TIES_NEED_LIKELIHOOD.format(method="mle", title=family.title))
    estimate = fit_each(family, lambda series, own: SeriesLikelihood(series).maximize(own), search)
    # Scaled so that V = W, φ's equation gets its right variance from cov_type="oim" too.
    psi, V, *_ = estimate.equations
    for place in family.phi:
        if square := np.mean(psi[:, place] ** 2):
            psi[:, place] *= V[place, place] / square
            V[place, place] *= V[place, place] / square
    for series in family.series:
        if family.has_constant_rates and not space.fixed[series.places[-1]]:
            picks = np.eye(len(V))[series.places]
            floor = Linear(f"sigma2[{series.name}] >= lambda[{series.name}]", picks[-1] - picks[series.coefficients])
            space = replace(space, constraints=(*space.constraints, floor))
    return replace(estimate, space=space)


def fit_each(family: BRCINARFamily, estimator: Callable[[Series, Search], Estimate], search: Search) -> Estimate:
    """Join the series' own estimates, and add φ = mean(u_i u_j) for each pair, unless that is held.

    A term that a series lacks has ψ = 0. The derivatives of φ's equation in the mean parameters vanish under
    the model, and are left at zero.
    """
    space = search.space.unbounded()
    nobs = family.sample.nobs
    params = np.empty(len(space.names))
    psi = np.zeros((nobs, len(params)), order="F")
    V = np.zeros((len(params), len(params)))
    converged = True
    iterations = 0
    resids = []
    for series in family.series:
        own = series.places
        start = None if search.start is None else search.start[own]
        estimate = estimator(series, Search(search.space.part(own), start, search.maxiter))
        params[own] = estimate.params
        space.lower[own] = estimate.space.lower
        space.upper[own] = estimate.space.upper
        converged &= estimate.converged
        iterations = max(iterations, estimate.iterations)
        resids.append(series.spread(series.terms.response - series.mean(estimate.params)[0]))
        psi[:, own] = series.spread(by_term(estimate.equations))
        V[np.ix_(own, own)] = estimate.equations.V * series.has_term.mean()
    for place, (i, j) in zip(family.phi, family.pairs):
        both = family.series[i].has_term & family.series[j].has_term
        if not both.any() and not space.fixed[place]:
            raise TooFewValuesError(
                f"Too few values: no period has a term of both series of {space.names[place]!r}, so their "
                f"covariance cannot be estimated. Use more data, or fixed={{{space.names[place]!r}: 0}}."
            )
        products = resids[i] * resids[j]
        params[place] = space.lower[place] if space.fixed[place] else products.sum() / both.sum()
        psi[:, place] = products - params[place] * both
        V[place, place] = both.mean()
    return Estimate(params, Equations(psi, V), space, converged, iterations)


def uncovered_series(family: BRCINARFamily, params: Array) -> list[str]:
    """The series whose one-step intervals hold clearly too little of their own sample, at valid parameters.

    Each count is ranked among draws from its law, which cost the same at any size of count.
    """
    rng = np.random.default_rng(0)
    names = []
    for series in family.series:
        process, coefficients = series.unpack(params)
        rows = rng.choice(len(series.terms), min(len(series.terms), _ROWS_CHECKED), replace=False)
        lagged = series.terms.design[rows].repeat(_DRAWS, axis=0)
        rates = series.rate.rows(rows).values(coefficients).repeat(_DRAWS)
        errors = process.draw_after(lagged, rates, rng).reshape(-1, _DRAWS) - series.terms.response[rows, None]
        on_one_side = np.maximum((errors < 0).sum(axis=1), (errors > 0).sum(axis=1))
        misses = (on_one_side[:, None] > _DRAWS - _RANKS).sum(axis=0)
        if stats.binom.sf(misses - 1, len(rows), 2 * _RANKS / (_DRAWS + 1)).min() < _SIGNIFICANCE:
            names.append(series.name)
    return names
