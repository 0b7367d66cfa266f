"""Maximum likelihood. The search runs in d = 1/nu, where the Poisson limit is an ordinary bound."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import signal

from inarx._typing import Array
from inarx._warnings import BoundaryWarning, Note
from inarx.estimation.estimate import Estimate
from inarx.estimation.likelihood import Likelihood, maximum_likelihood
from inarx.estimation.search import Search
from inarx.estimation.space import Space
from inarx.models.gamma_cox.filtering import BeyondReach
from inarx.models.gamma_cox.sample import CoxSample

_RHOS = np.array([0.0, 0.35, 0.6, 0.8, 0.92, 0.98])
# A start that is this much less likely than the best is not followed up.
_RIVAL = 1.5
# A trial that seems this much less likely than the best point so far is not worth a deeper lattice.
_HOPELESS = 10.0
_POISSON = (
    "The counts vary no more than Poisson counts do, so the rate is taken as certain: nu is at its upper boundary, "
    "and rho, which then has no effect, is set to 0."
)


def fit_mle(sample: CoxSample, search: Search) -> Estimate:
    layout, space, inner = sample.layout, search.space, sample.space_in_d(search.space)
    firsts = list(starts(sample, inner)) if search.start is None else [sample.invert_nu(search.start)]
    criterion = _Criterion(sample, firsts[0])
    found = maximum_likelihood(criterion, firsts, inner, maxiter=search.maxiter, tolerance=search.tolerance)
    params, held, notes = space.clip(sample.invert_nu(found.params)), layout.split(space.fixed), []
    d, least_d = (sample.inner_layout.split(vector).d for vector in (found.params, inner.lower))
    is_poisson = d <= least_d * (1 + 1e-6) or not sample.y[sample.rows].any()
    if is_poisson and not held.nu:
        params[layout.places("nu")] = layout.split(space.upper).nu
        if not held.rho:
            params[layout.places("rho")] = 0.0
            notes.append(Note(_POISSON, BoundaryWarning))
            space = space.holding(layout.mask("rho"), params)
    with np.errstate(all="ignore"):
        peak = sample.in_nu(criterion(sample.invert_nu(params)), params)
    return replace(found, params=params, equations=peak.equations(), space=space, llf=peak.value, notes=tuple(notes))


class _Criterion:
    """The likelihood, on lattices that start from those of the best point so far. A wild trial counts as impossible."""

    def __init__(self, sample: CoxSample, start: Array) -> None:
        self._sample, self._precision = sample, sample.filter(start).usual_precision()
        self._best: tuple[Array, Likelihood] | None = None

    def __call__(self, inner: Array) -> Likelihood:
        precision = self._precision.copy()
        if self._best is None:
            likelihood = self._sample.likelihood(inner, precision)
        elif np.allclose(inner, self._best[0], rtol=1e-15, atol=0):
            return self._best[1]
        else:
            try:
                likelihood = self._sample.likelihood(inner, precision, self._best[1].value - _HOPELESS)
            except BeyondReach:
                return Likelihood(np.array([-np.inf]), np.zeros((1, len(inner))), np.zeros((len(inner), len(inner))))
        if self._best is None or likelihood.value > self._best[1].value - 1e-6:
            self._best, self._precision = (inner, likelihood), precision
        return likelihood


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
    """The peaks of the likelihood along a grid of rho, each with the d that suits it. `space` is in d."""
    layout, beta = sample.inner_layout, start_coefficients(sample, space)
    held, lower = layout.split(space.fixed), layout.split(space.lower)
    rates = np.where(sample.rows, sample.rate.values(beta), 0.0)
    counts = np.where(sample.rows, sample.y, 0.0)
    rhos = np.array([lower.rho]) if held.rho else _RHOS
    points = [space.clip(layout.join(beta=beta, d=_variance_given(rho, counts, rates), rho=rho)) for rho in rhos]
    # At d = 0 every rho is as likely as the next, so one such point will do, and only if there is no other.
    points = [point for point in points if held.d or layout.split(point).d > lower.d] or points[:1]
    with np.errstate(all="ignore"):
        heights = np.array([sample.filter(point).rough_terms()[sample.rows].sum() for point in points])
    around = np.concatenate([[-np.inf], np.nan_to_num(heights, nan=-np.inf), [-np.inf]])
    heights = around[1:-1]
    for place in np.argsort(-heights, kind="stable"):
        if heights[place] >= max(around[place], around[place + 2], heights.max() - _RIVAL):
            yield points[place]


def _variance_given(rho: float, counts: Array, rates: Array) -> float:
    """One scoring step from d = 0, where the score is ½(Σ_st rho^|s−t|·u_s·u_t − Σy) and u = y − e."""

    def pairs(values: Array, decay: float) -> float:
        return 2 * values @ signal.lfilter([1.0], [1.0, -decay], values) - values @ values

    return (pairs(counts - rates, rho) - counts.sum()) / max(pairs(rates, rho**2), 1e-300)
