"""Maximum likelihood, with a penalty on the levels that are shrunk."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from inarx._typing import Array
from inarx.estimation.estimate import Equations, Estimate
from inarx.estimation.likelihood import IMPOSSIBLE_START, Likelihood, estimate_at
from inarx.estimation.newton import Optimum
from inarx.estimation.search import Search, highest
from inarx.models.endemic_epidemic.parts import SMALLEST_SD

# A parameter with less information than this has a rate that is all but zero.
_NO_INFORMATION = 1e-8
# The standard deviations of the levels have settled when their logs change by less than this.
_SETTLED = 1e-6

LikelihoodAt = Callable[[Array], Likelihood]


def best_peak(likelihood: LikelihoodAt, starts: Iterable[Array], search: Search) -> Optimum[Likelihood]:
    """The first peak if every rate has a part in it, and otherwise the highest."""

    def is_clear(peak: Optimum[Likelihood]) -> bool:
        information = -peak.expansion.hessian.diagonal()[~search.space.fixed]
        return peak.converged and bool((information > _NO_INFORMATION).all())

    chosen = starts if search.start is None else [search.start]
    best = highest((_climb(likelihood, start, search) for start in chosen), is_clear=is_clear, agreement=2)
    if best is None:
        raise ValueError(IMPOSSIBLE_START)
    return best


def _climb(likelihood: LikelihoodAt, start: Array, search: Search) -> Optimum[Likelihood]:
    """A long step can leave a log rate on the plateau far below its peak. Such a one is put back at its start."""
    peak = search.climb(likelihood, start)
    for _ in range(3):
        gradient, bend = peak.expansion.gradient, peak.expansion.hessian.diagonal()
        stranded = (np.abs(bend) < _NO_INFORMATION) & (gradient >= 0) & (peak.params < start - 10)
        if not stranded.any():
            break
        again = search.climb(likelihood, np.where(stranded, start, peak.params))
        if not again.expansion.value > peak.expansion.value + 1e-9:
            break
        peak = again
    return peak


def fit_free(likelihood: LikelihoodAt, starts: Iterable[Array], search: Search) -> Estimate:
    return estimate_at(best_peak(likelihood, starts, search), search.space)


def fit_shrunk(likelihood: LikelihoodAt, starts: Iterable[Array], search: Search, levels: dict[int, slice]) -> Estimate:
    """`levels` has the places of each set of shrunk levels, by the place of their standard deviation σ.

    The levels b have the penalty Σb²/2σ². With C their block of the inverse of the penalised information, Laplace's
    approximation to the marginal likelihood is highest at σ² = Σb²/tr(I − C/σ²). The two are solved in turn.
    """
    space, sd_places = search.space, np.array(list(levels))
    is_sd, is_free = np.isin(np.arange(len(space.names)), sd_places), ~space.fixed[sd_places]
    penalised = partial(_penalised, likelihood, levels)
    starts = list(starts) if search.start is None else [search.start]
    peak = best_peak(penalised, starts, search.within(space.holding(is_sd, space.nearest(starts[0]))))
    iterations, last_change, has_settled = peak.iterations, np.zeros(len(levels)), False
    for _ in range(search.maxiter):
        params, sds = peak.params.copy(), peak.params[sd_places]
        shares = _shares_from_data(peak.expansion.hessian, params, levels, ~space.fixed & ~is_sd)
        squares = np.array([params[places] @ params[places] for places in levels.values()])
        targets = np.sqrt(squares / np.array([share.trace() for share in shares]).clip(1e-300)).clip(SMALLEST_SD)
        change = np.log(targets / sds) * is_free
        if has_settled := bool(np.abs(change).max() < _SETTLED):
            break
        # Successive changes shrink by a steady ratio, so Aitken's extrapolation leaps to their sum.
        ratio = np.divide(change, last_change, out=np.zeros(len(levels)), where=last_change != 0).clip(0.0, 0.99)
        leap = (change / (1 - ratio) - change).clip(-1, 1)
        params[sd_places] = (sds * np.exp(change + leap)).clip(SMALLEST_SD)
        last_change = np.zeros(len(levels)) if last_change.any() else change
        peak = search.within(space.holding(is_sd, params)).climb(penalised, params)
        iterations += peak.iterations
    params, there = peak.params, peak.expansion
    # The levels are random, so the information that the penalty adds is also the variance that it adds.
    prior, information = _precisions(params, levels), -there.hessian
    prior[sd_places] = [2 * (share**2).sum() / params[place] ** 2 for place, share in zip(levels, shares)]
    information[sd_places, sd_places] = prior[sd_places]
    nobs = len(there.terms)
    equations = Equations(there.scores, information / nobs, prior=np.diag(prior) / nobs)
    estimate = Estimate(params, equations, space, peak.converged and has_settled, iterations)
    return replace(estimate, llf=float(there.terms.sum()))


def _precisions(params: Array, levels: dict[int, slice]) -> Array:
    precisions = np.zeros(len(params))
    for sd_place, places in levels.items():
        precisions[places] = params[sd_place] ** -2
    return precisions


def _penalised(likelihood: LikelihoodAt, levels: dict[int, slice], params: Array) -> Likelihood:
    """The value, gradient and Hessian have the penalty. The terms and their scores do not."""
    there, precisions = likelihood(params), _precisions(params, levels)
    there.value -= 0.5 * float(precisions @ params**2)
    there.gradient = there.gradient - precisions * params
    there.hessian = there.hessian - np.diag(precisions)
    return there


def _shares_from_data(hessian: Array, params: Array, levels: dict[int, slice], free: Array) -> list[Array]:
    """I − C/σ² for each set of levels. Its trace is the number of them that the data determine."""
    information = -hessian[np.ix_(free, free)]
    scale = np.abs(information.diagonal()).clip(1e-300) ** -0.5
    covariance = np.zeros(hessian.shape)
    covariance[np.ix_(free, free)] = (
        np.linalg.pinv(information * scale * scale[:, None], hermitian=True) * scale * scale[:, None]
    )
    blocks = [covariance[places, places] / params[sd_place] ** 2 for sd_place, places in levels.items()]
    return [np.eye(len(block)) - block for block in blocks]
