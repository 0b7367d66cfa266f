"""Maximum likelihood, with a penalty on the levels that are shrunk."""

import numpy as np

from inarx.estimation.covariance import pseudo_inverse
from inarx.estimation.estimate import Equations, Estimate
from inarx.estimation.mle import mle
from inarx.estimation.search import Search
from inarx.models.endemic_epidemic.family import RegionFamily
from inarx.models.endemic_epidemic.structure import SMALLEST_SD

# The standard deviations of the levels have settled when their logs change by less than this.
_SETTLED = 1e-6
_FEWEST_PERIODS = 20


def region_mle(family: RegionFamily, search: Search) -> Estimate:
    _refuse_short_panel(family, search)
    return _with_shrunk_levels(family, search) if family.structure.shrunk else mle(family, search)


def _refuse_short_panel(family: RegionFamily, search: Search) -> None:
    """A series' own level takes up part of each surprise, which biases an own rate ρ by about −(1 + ρ)/periods.

    More series do not shrink that. From half as many series as periods on, it is above the standard error.
    """
    parts = family.structure.parts
    has_own_rate = "own" in parts and not search.space.fixed[family.layout.places("own")].all()
    if not (has_own_rate and parts["endemic"].has_series_levels):
        return
    series = len(family.sample.series)
    periods = len(family.sample.counts) / series
    if periods < min(_FEWEST_PERIODS, 2 * series):
        raise ValueError(
            f"With a level for each series, {periods:.0f} periods are too few to estimate the own rate: it would "
            f"come out about {1.5 / periods:.2f} too low, however many series there are. Use at least "
            f"{_FEWEST_PERIODS} periods, leave that part out with own=None, or hold it with fit(fixed=...)."
        )


def _with_shrunk_levels(family: RegionFamily, search: Search) -> Estimate:
    """The levels b and their standard deviation σ, which are solved for in turn.

    With C the levels' block of the inverse of the penalised information, Laplace's approximation to the marginal
    likelihood is highest at σ² = Σb²/tr(I − C/σ²).
    """
    space = search.space
    levels = family.shrunk_levels
    is_sd = family.layout.mask("level_sd")
    is_free = ~space.fixed & ~is_sd
    start = next(family.starts(space)) if search.start is None else search.start
    first = mle(family, search.within(space.holding(is_sd, start)))
    params = first.params.copy()
    iterations = first.iterations
    last_change = np.zeros(len(levels))
    for _ in range(search.maxiter):
        peak = search.within(space.holding(is_sd, params)).climb(family.penalised, params)
        iterations += peak.iterations
        params = peak.params.copy()
        covariance = pseudo_inverse(-peak.expansion.hessian * np.outer(is_free, is_free))
        # The trace of I − C/σ² is the number of the levels that the data determine.
        blocks = (covariance[places, places] / params[sd_place] ** 2 for sd_place, places in levels.items())
        shares = [np.eye(len(block)) - block for block in blocks]
        squares = np.array([params[places] @ params[places] for places in levels.values()])
        squared_shares = np.array([(share**2).sum() for share in shares])
        # The trace is the larger, unless the likelihood is convex in some levels, which would drive σ to infinity.
        determined = np.maximum([share.trace() for share in shares], squared_shares)
        targets = np.sqrt(squares / determined.clip(1e-300)).clip(SMALLEST_SD)
        change = np.log(targets / params[is_sd]) * ~space.fixed[is_sd]
        if has_settled := bool(np.abs(change).max() < _SETTLED):
            break
        # Successive changes shrink by a steady ratio, so Aitken's extrapolation leaps to their sum.
        ratio = np.divide(change, last_change, out=np.zeros(len(levels)), where=last_change != 0).clip(0.0, 0.99)
        leap = (change / (1 - ratio) - change).clip(-1, 1)
        params[is_sd] = (params[is_sd] * np.exp(change + leap)).clip(SMALLEST_SD)
        last_change = np.zeros(len(levels)) if last_change.any() else change
    likelihood = peak.expansion
    # The levels are random, so the information that the penalty adds is also the variance that it adds.
    prior = family.precisions(peak.params)
    prior[is_sd] = 2 * squared_shares / peak.params[is_sd] ** 2
    information = -likelihood.hessian
    information[is_sd, is_sd] = prior[is_sd]
    nobs = len(likelihood.terms)
    equations = Equations(likelihood.scores, information / nobs, prior=np.diag(prior) / nobs)
    return Estimate(
        peak.params, equations, space, peak.converged and has_settled, iterations, float(likelihood.terms.sum())
    )
