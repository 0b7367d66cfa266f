"""Where to start the search: the peaks of a rough likelihood, which costs a fiftieth of the exact one."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import signal

from inarx._typing import Array
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.predictor import Predictor
from inarx.estimation.search import Search
from inarx.estimation.space import Space
from inarx.models.gamma_cox.filtering import GammaFilter

# The places of nu, or of d = 1/nu, and of rho. The coefficients of the rate come before them.
NU = -2
RHO = -1
_RHOS = np.array([0.0, 0.35, 0.6, 0.8, 0.92, 0.98])
# A start that is this much less likely than the best is not followed up.
_RIVAL = 1.5
# The rough likelihood is differentiated with this step in log d and log(1 − rho), and climbed until so little is left.
_STEP = 0.01
_CLOSE = 1e-3
_MOST_STEPS = 8


class _Height(NamedTuple):
    value: float
    gradient: Array
    hessian: Array


def poisson_coefficients(counts: Array, rate: Predictor, space: Space) -> Array:
    """The Poisson regression, which is consistent whatever the chain does. `space` is that of all the parameters."""
    own = space.part(np.arange(rate.size))
    if not rate.x.shape[1]:
        return own.clip(rate.start(counts))

    def poisson(coefficients: Array) -> Likelihood:
        means = rate.values(coefficients)
        terms = counts * (rate.x @ coefficients) - means
        return Likelihood(terms, rate.x * (counts - means)[:, None], -np.asarray(rate.curvature(means, np.ones(1))))

    return Search(own, maxiter=6).climb(poisson, own.clip(rate.start(counts))).params


def chain_starts(run: GammaFilter, rows: Array, space: Space) -> Iterator[tuple[float, float]]:
    """d and rho at the peaks along a grid of rho, each with the d that suits it, and then climbed. `space` is in d."""
    counts = run.counts[:-1] * rows
    rates = run.rates[:-1] * rows
    least_d = space.lower[NU]
    grid = [
        replace(run, d=float(np.clip(_variance_given(rho, counts, rates), least_d, space.upper[NU])), rho=rho)
        for rho in np.unique(_RHOS.clip(space.lower[RHO], space.upper[RHO])).tolist()
    ]
    # At d = 0 every rho is as likely as the next, so one such point will do, and only if there is no other.
    overdispersed = [point for point in grid if space.fixed[NU] or point.d > least_d]
    if not overdispersed:
        yield grid[0].d, grid[0].rho
        return
    heights = np.nan_to_num([point.rough_terms(rows).sum() for point in overdispersed], nan=-np.inf)
    around = np.pad(heights, 1, constant_values=-np.inf)
    for place in np.argsort(-heights, kind="stable"):
        if heights[place] >= max(around[place], around[place + 2], heights.max() - _RIVAL):
            yield _climb(overdispersed[place], rows, space)


def _variance_given(rho: float, counts: Array, rates: Array) -> float:
    """One scoring step from d = 0, where the score is ½(Σ_st rho^|s−t|·u_s·u_t − Σy) and u = y − e."""

    def pairs(values: Array, decay: float) -> float:
        return 2 * values @ signal.lfilter([1.0], [1.0, -decay], values) - values @ values

    return (pairs(counts - rates, rho) - counts.sum()) / max(pairs(rates, rho**2), 1e-300)


def _climb(start: GammaFilter, rows: Array, space: Space) -> tuple[float, float]:
    """d and rho nearer the rough likelihood's peak. In log d and −log(1 − rho) that is almost a parabola."""

    def in_logs(d: float, rho: float) -> Array:
        return np.array([np.log(d), -np.log1p(-rho)])

    def from_logs(logs: Array) -> tuple[float, float]:
        return float(np.exp(logs[0])), float(-np.expm1(-logs[1]))

    def height(logs: Array) -> float:
        d, rho = from_logs(logs)
        return float(replace(start, d=d, rho=rho).rough_terms(rows).sum())

    def expand(logs: Array) -> _Height:
        centre = height(logs)
        up, down = (np.array([height(logs + step) - centre for step in sign * _STEP * np.eye(2)]) for sign in (1, -1))
        hessian = np.diag(up + down)
        hessian[0, 1] = hessian[1, 0] = height(logs + _STEP) - centre - up.sum()
        return _Height(centre, (up - down) / (2 * _STEP), hessian / _STEP**2)

    region = Space(space.names[NU:], in_logs(*space.lower[NU:]), in_logs(*space.upper[NU:]))
    search = Search(region, maxiter=_MOST_STEPS, tolerance=_CLOSE)
    return from_logs(search.climb(expand, in_logs(start.d, start.rho)).params)
