"""BRCINAR's methods of fitting. Each fits the series one at a time, and takes φ from their residuals."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import stats

from inarx._errors import TooFewValuesError
from inarx._typing import Array
from inarx.estimation.estimate import Equations, Estimate
from inarx.estimation.mle import TIES_NEED_LIKELIHOOD
from inarx.estimation.search import Search
from inarx.estimation.space import Linear, Space
from inarx.models.brcinar import likelihood
from inarx.models.brcinar.family import BRCINARFamily
from inarx.models.brcinar.least_squares import (
    FirstStep,
    add_variance_step,
    mean_by_least_squares,
    mean_by_yule_walker,
    valid_mean,
)

# The likelihood's cost follows the sum of its distinct counts. Below this, rival starts are cheap enough to try.
_CHEAP = 1e6
# Under the model, a count lies beyond the kth most extreme of 39 draws, on either side, with a chance of at most k/20.
# These are the k of the central 95%, 80% and 50% intervals.
_DRAWS = 39
_RANKS = np.array([1, 4, 10])
# So many rows are enough to show a shortfall that matters, and too few to show one that does not.
_ROWS_CHECKED = 400
_SIGNIFICANCE = 0.001


def fit_cls(family: BRCINARFamily, search: Search) -> Estimate:
    firsts = []
    for series, own in zip(family.by_series, family.layout.own):
        start = None if search.start is None else search.start[own]
        firsts.append(mean_by_least_squares(series, search.space.part(own), start, search.maxiter))
    return _with_variances(family, firsts, search.space)


def fit_yule_walker(family: BRCINARFamily, search: Search) -> Estimate:
    sample = family.sample
    sample.refuse_regressors("yule_walker")
    columns = sample.y[sample.hold_back - sample.lags.max(initial=0) :].T
    layout = family.layout
    firsts = [mean_by_yule_walker(y, layout.of_series, search.space.part(own)) for y, own in zip(columns, layout.own)]
    return _with_variances(family, firsts, search.space)


def best_valid(family: BRCINARFamily, params: Array, search: Search) -> Array:
    """Both steps within the valid region, for the series whose mean lies outside it."""
    firsts = [
        valid_mean(series, search.space.part(own), params[own], search.maxiter)
        for series, own in zip(family.by_series, family.layout.own)
    ]
    return _with_variances(family, firsts, search.space).params


def _with_variances(family: BRCINARFamily, firsts: list[FirstStep], space: Space) -> Estimate:
    """Step two for each series. The estimate's space has the bounds that step one puts on it."""
    layout = family.layout
    estimates = [
        add_variance_step(series, space.part(own), first)
        for series, own, first in zip(family.by_series, layout.own, firsts)
    ]
    region = space.unbounded()
    region.lower[layout.own] = [estimate.space.lower for estimate in estimates]
    region.upper[layout.own] = [estimate.space.upper for estimate in estimates]
    return _stack(family, estimates, region)


def fit_mle(family: BRCINARFamily, search: Search) -> Estimate:
    layout = family.layout
    space = search.space
    if space.ties is not None:
        raise ValueError(TIES_NEED_LIKELIHOOD.format(method="mle", title=family.title))
    is_cheap = sum(series.rows.response.sum() for series in family.distinct) < _CHEAP
    estimates = []
    for name, own, series, distinct in zip(family.sample.series, layout.own, family.by_series, family.distinct):
        own_space = space.part(own)
        starts = list(likelihood.starts(series, own_space)) if search.start is None else [search.start[own]]
        estimates.append(likelihood.fit_mle(distinct, search.within(own_space), starts if is_cheap else starts[:1]))
        if family.has_constant_rates and not own_space.fixed[series.layout.sigma2]:
            picks = np.eye(len(layout))[own]
            excess = picks[series.layout.sigma2] - picks[series.layout.rate]
            floor = Linear(f"sigma2[{name}] >= lambda[{name}]", excess)
            space = replace(space, constraints=(*space.constraints, floor))
    estimate = _stack(family, estimates, space)
    # Scaled so that V = W, φ's equation gets its right variance from cov_type="oim" too.
    psi, V, *_ = estimate.equations
    squares = (psi[:, layout.phi] ** 2).mean(axis=0)
    scale = np.divide(V[layout.phi, layout.phi], squares, out=np.ones(len(squares)), where=squares > 0)
    psi[:, layout.phi] *= scale
    V[layout.phi, layout.phi] *= scale
    return estimate


def _stack(family: BRCINARFamily, estimates: Sequence[Estimate], space: Space) -> Estimate:
    """Join the series' estimates, and add φ = mean(u_i u_j) for each pair, unless the space holds it fixed.

    A term that a series lacks has ψ = 0. The derivatives of φ's equation in the mean parameters vanish under
    the model, and are left at zero.
    """
    layout = family.layout
    nobs = family.sample.nobs
    params = np.empty(len(layout))
    psi = np.zeros((nobs, len(layout)), order="F")
    V = np.zeros((len(layout), len(layout)))
    resids = np.zeros((len(estimates), nobs))
    for own, series, estimate, resid in zip(layout.own, family.by_series, estimates, resids):
        params[own] = estimate.params
        resid[series.places] = series.rows.response - series.mean(estimate.params)[0]
        psi[series.cells(own)] = estimate.equations.psi
        V[np.ix_(own, own)] = estimate.equations.V * (len(series.rows) / nobs)
    used = family.sample.in_rows(family.sample.used)
    for place, (i, j) in zip(layout.phi, layout.pairs):
        both = used[:, i] & used[:, j]
        if not both.any() and not space.fixed[place]:
            raise TooFewValuesError(
                f"Too few values: no period has a term of both series of {space.names[place]!r}, so their "
                f"covariance cannot be estimated. Use more data, or fixed={{{space.names[place]!r}: 0}}."
            )
        products = resids[i] * resids[j]
        params[place] = space.lower[place] if space.fixed[place] else products.sum() / both.sum()
        psi[:, place] = products - params[place] * both
        V[place, place] = both.mean()
    converged = all(estimate.converged for estimate in estimates)
    return Estimate(params, Equations(psi, V), space, converged, max(estimate.iterations for estimate in estimates))


def uncovered_series(family: BRCINARFamily, params: Array) -> list[str]:
    """The series whose one-step intervals hold clearly too little of their own sample, at valid parameters.

    Each count is ranked among draws from its law, which cost the same at any size of count.
    """
    rng = np.random.default_rng(0)
    names = []
    for name, series, (process, coefficients) in zip(
        family.sample.series, family.by_series, family.layout.unpack(params)
    ):
        rows = rng.choice(len(series.rows), min(len(series.rows), _ROWS_CHECKED), replace=False)
        lagged = series.rows.design[rows].repeat(_DRAWS, axis=0)
        rates = series.rate.rows(rows).values(coefficients).repeat(_DRAWS)
        errors = process.draw_after(lagged, rates, rng).reshape(-1, _DRAWS) - series.rows.response[rows, None]
        on_one_side = np.maximum((errors < 0).sum(axis=1), (errors > 0).sum(axis=1))
        misses = (on_one_side[:, None] > _DRAWS - _RANKS).sum(axis=0)
        if stats.binom.sf(misses - 1, len(rows), 2 * _RANKS / (_DRAWS + 1)).min() < _SIGNIFICANCE:
            names.append(name)
    return names
