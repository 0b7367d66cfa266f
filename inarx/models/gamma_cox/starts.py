"""Where to start the search: the peaks of a rough likelihood, which costs a fiftieth of the exact one."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import signal

from inarx._typing import Array
from inarx.estimation.likelihood import Likelihood, maximum_likelihood
from inarx.estimation.newton import maximize
from inarx.estimation.space import Space
from inarx.models.gamma_cox.filtering import GammaFilter
from inarx.models.gamma_cox.sample import CoxSample

_RHOS = np.array([0.0, 0.35, 0.6, 0.8, 0.92, 0.98])
# A start that is this much less likely than the best is not followed up.
_RIVAL = 1.5
# The rough likelihood is differentiated with this step in log d and log(1 − rho), and climbed until so little is left.
_STEP, _CLOSE, _MOST_STEPS = 0.01, 1e-3, 8
# Its scores are differences over this relative change in the rates.
_NUDGE = 1e-4


class _Height(NamedTuple):
    value: float
    gradient: Array
    hessian: Array


def start_coefficients(sample: CoxSample, space: Space) -> Array:
    """The Poisson regression, which is consistent whatever the chain does."""
    counts, rate = sample.y[sample.rows], sample.rate.rows(sample.rows)
    own = space.part(np.flatnonzero(sample.layout.mask("beta")))
    if not rate.x.shape[1]:
        return own.clip(rate.start(counts))

    def poisson(coefficients: Array) -> Likelihood:
        means = rate.values(coefficients)
        terms = counts * (rate.x @ coefficients) - means
        return Likelihood(terms, rate.x * (counts - means)[:, None], -np.asarray(rate.curvature(means, np.ones(1))))

    return maximum_likelihood(poisson, [own.clip(rate.start(counts))], own, maxiter=6).params


def starts(sample: CoxSample, space: Space) -> Iterator[Array]:
    """The peaks along a grid of rho, each with the d that suits it, and then climbed. `space` is in d."""
    layout, beta = sample.inner_layout, start_coefficients(sample, space)
    held, lower = layout.split(space.fixed), layout.split(space.lower)
    rates = np.where(sample.rows, sample.rate.values(beta), 0.0)
    counts = np.where(sample.rows, sample.y, 0.0)
    rhos = np.array([lower.rho]) if held.rho else _RHOS
    points = [space.clip(layout.join(beta=beta, d=_variance_given(rho, counts, rates), rho=rho)) for rho in rhos]
    # At d = 0 every rho is as likely as the next, so one such point will do, and only if there is no other.
    overdispersed = [point for point in points if held.d or layout.split(point).d > lower.d]
    if not overdispersed:
        yield points[0]
        return
    with np.errstate(all="ignore"):
        heights = np.array([sample.filter(point).rough_terms(sample.rows).sum() for point in overdispersed])
    around = np.concatenate([[-np.inf], np.nan_to_num(heights, nan=-np.inf), [-np.inf]])
    heights = around[1:-1]
    for place in np.argsort(-heights, kind="stable"):
        if heights[place] >= max(around[place], around[place + 2], heights.max() - _RIVAL):
            d, rho = _climb(sample.filter(overdispersed[place]), sample.rows, space)
            yield _with_better_coefficients(sample, space.clip(layout.join(beta=beta, d=d, rho=rho)), space)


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

    region = Space(space.names[-2:], in_logs(*space.lower[-2:]), in_logs(*space.upper[-2:]))
    return from_logs(
        maximize(expand, in_logs(start.d, start.rho), region, maxiter=_MOST_STEPS, tolerance=_CLOSE).params
    )


def _with_better_coefficients(sample: CoxSample, start: Array, space: Space) -> Array:
    """One scoring step on the rough likelihood, if that gains, since the Poisson regression ignored the chain."""
    free, x = np.flatnonzero(sample.layout.mask("beta") & ~space.fixed), sample.rate.x
    if not (x.shape[1] and len(free)):
        return start

    def terms(point: Array) -> Array:
        return sample.filter(point).rough_terms(sample.rows)

    nudges = np.eye(len(start))[free] * (_NUDGE / np.nanmax(np.abs(x), axis=0)[free, None])
    with np.errstate(all="ignore"):
        here = terms(start)
        scores = np.array([terms(start + nudge) - here for nudge in nudges])
        if not np.isfinite(scores).all():
            return start
        moved = start + np.linalg.lstsq(scores @ scores.T, scores.sum(axis=1), rcond=None)[0] @ nudges
        return moved if terms(moved).sum() > here.sum() else start
