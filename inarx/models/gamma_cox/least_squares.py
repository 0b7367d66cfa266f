"""Least squares on the mean and variance of a count z, given only the count y before it.

With the mean rates e and e′ of z and y, d = 1/ν, c = ρd, D = de′ and w = (y − e′)/(1 + D):

    E(z|y) = e(1 + cw),    Var(z|y) = E(z|y) + e²[d + 2cdw − c²(e′ + (1 + 2D)w)/(1 + D)].

The mean settles the coefficients and the slope a = cē/(1 + dē) at the average rate ē, and the variance then
settles d. Where the rate varies, d has a small part in the mean too, so the two steps are repeated.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from inarx._errors import TooFewValuesError
from inarx._typing import Array
from inarx.estimation.estimate import Equations, Estimate
from inarx.estimation.layout import ParameterLayout
from inarx.estimation.least_squares import complex_step, least_squares, variance_step
from inarx.estimation.search import Search
from inarx.estimation.space import Linear, Parameter, Space
from inarx.models.gamma_cox.moments import hac_lags, largest_rho, underdispersed
from inarx.models.gamma_cox.sample import CoxSample
from inarx.models.gamma_cox.starts import start_coefficients

# The most times that the two steps are repeated in the search for a valid point.
_ROUNDS = 20
# A mean count below this is zero for all purposes.
_NO_RATE = 1e-9


class _Pairs:
    """The counts that follow an observed one. A point is (beta, d, slope), with rho as the slope if rho is held."""

    def __init__(self, sample: CoxSample, holds_rho: bool) -> None:
        self.paired = sample.rows & np.append(False, ~np.isnan(sample.y[:-1]))
        rows = np.flatnonzero(self.paired)
        self.counts, self._previous = sample.y[rows], sample.y[rows - 1]
        self._rate, self._previous_rate = sample.rate.rows(rows), sample.rate.rows(rows - 1)
        self._holds_rho, self._model_layout = holds_rho, sample.layout
        self.layout = ParameterLayout(beta=sample.layout.blocks["beta"], d=Parameter("d"), slope=Parameter("slope"))

    def _parts(self, point: Array) -> tuple[Array, Array, Array, Array, Array]:
        """e, e′, d, c and w."""
        p = self.layout.split(point)
        rates, before = self._rate.values(p.beta), self._previous_rate.values(p.beta)
        c = p.slope * (p.d if self._holds_rho else p.d + 1 / before.mean())
        return rates, before, p.d, c, (self._previous - before) / (1 + p.d * before)

    def mean(self, point: Array) -> Array:
        rates, _, _, c, w = self._parts(point)
        return rates * (1 + c * w)

    def variance(self, point: Array) -> Array:
        rates, before, d, c, w = self._parts(point)
        spread = d + 2 * c * d * w - c * c * (before + (1 + 2 * d * before) * w) / (1 + d * before)
        return rates * (1 + c * w + rates * spread)

    def rules_out_counts(self, beta: Array) -> bool:
        """Whether the rate has all but vanished in some period with a positive count."""
        with np.errstate(over="ignore"):
            return bool((self._rate.values(beta)[self.counts > 0] < _NO_RATE).any())

    def mean_rate(self, beta: Array) -> float:
        """ē."""
        return float(self._previous_rate.values(beta).mean())

    def params(self, point: Array) -> Array:
        """The model's parameters at a point. They are complex if it is."""
        _, _, d, c, _ = self._parts(point)
        params = point.copy()
        params[self._model_layout.places("nu")] = 1 / d
        params[self._model_layout.places("rho")] = c / d
        return params


def fit_cls(sample: CoxSample, search: Search) -> Estimate:
    held, pairs = search.space.fixed, _Pairs(sample, sample.layout.split(search.space.fixed).rho)
    if len(pairs.counts) <= np.count_nonzero(~held):
        raise TooFewValuesError(
            f'Too few values: only {len(pairs.counts)} counts follow an observed one. Use method="mle".'
        )
    if not pairs.counts.any():
        raise underdispersed("least squares")
    beta = start_coefficients(sample, search.space) if search.start is None else sample.layout.split(search.start).beta
    rates = sample.rate.rows(pairs.paired).values(beta)
    d = max(((pairs.counts - rates) ** 2 - rates).sum() / (rates @ rates), 0.0)
    point = np.where(held, sample.invert_nu(search.space.lower), pairs.layout.join(beta=beta, d=d))
    is_d = pairs.layout.mask("d")
    space = Space(search.space.names, np.where(is_d, 0.0, -np.inf), np.full(len(point), np.inf)).holding(held, point)
    mean, variance = partial(complex_step, pairs.mean), partial(complex_step, pairs.variance)
    rounds, settled = 0, False
    with np.errstate(all="ignore"):
        while not settled and rounds < search.maxiter:
            first = least_squares(pairs.counts, mean, point, space.holding(is_d, point), maxiter=search.maxiter)
            found = variance_step(first, pairs.counts, mean, variance, is_d, space, maxiter=search.maxiter)
            settled = np.allclose(pairs.mean(found.params), pairs.mean(first.params), rtol=1e-9, atol=1e-12)
            point, rounds = found.params, rounds + 1
            if not found.converged:
                break
    p = pairs.layout.split(point)
    if not (found.converged and settled and p.d > 0) and pairs.rules_out_counts(p.beta):
        raise ValueError(
            "Least squares drives the mean to zero in periods that have counts, in order to fit a few very large "
            'ones. Use method="mle", or give those periods a regressor of their own, such as pulse().'
        )
    if not p.d > 0:
        if pairs.counts.var() <= pairs.counts.mean():
            raise underdispersed("least squares")
        raise ValueError(
            "Least squares finds no variance in the rate, so it cannot estimate nu and rho: given the count before, "
            'the counts vary too little for this model. Use method="mle", or a model such as INAR.'
        )

    params, slopes = complex_step(pairs.params, point)
    psi = np.zeros((np.count_nonzero(sample.rows), len(point)))
    psi[pairs.paired[sample.rows]] = found.equations.psi
    V = np.linalg.solve(slopes.T, found.equations.V.T).T * (len(pairs.counts) / len(psi))
    estimates = sample.layout.split(params)
    lags = hac_lags(pairs.counts.mean(), estimates.nu, estimates.rho, len(psi))
    return replace(
        found,
        params=np.where(held, search.space.lower, params),
        equations=Equations(psi, V, serial=True, lags=lags),
        space=search.space.unbounded(),
        converged=found.converged and settled,
    )


def best_valid(sample: CoxSample, search: Search) -> Array:
    """Both steps within the valid region.

    The slope stops 1/n short of 1, where the level would have no bound, and the level stays above 1/n of the mean.
    """
    space, held = search.space, sample.layout.split(search.space.fixed)
    # With nu or rho held, the slope is rho itself, so that its range is a plain bound.
    in_rho = bool(held.nu or held.rho)
    pairs, region = _Pairs(sample, in_rho), sample.space_in_d(space)
    layout, terms, is_d = pairs.layout, len(pairs.counts), pairs.layout.mask("d")
    point = region.clip(layout.join(beta=start_coefficients(sample, space), d=1 / pairs.counts.mean()))
    lower, upper, constraints = region.lower.copy(), region.upper.copy(), []
    if not held.rho:
        upper[layout.places("slope")] = largest_rho(terms) if in_rho else 1 - 1 / terms
    if sample.rate.x.shape[1]:
        centre = layout.join(beta=sample.rate.x[pairs.paired].mean(axis=0))
        constraints.append(Linear("", centre[None], np.log(terms) - centre @ point))
    elif not held.beta.any():
        lower[layout.places("beta")] = layout.split(point).beta / terms
    bounds = replace(space, lower=lower, upper=upper, constraints=tuple(constraints))
    mean, variance = partial(complex_step, pairs.mean), partial(complex_step, pairs.variance)
    for _ in range(_ROUNDS):
        point = least_squares(pairs.counts, mean, point, bounds.holding(is_d, point), maxiter=search.maxiter).params
        fitted, only_d = pairs.mean(point), bounds.holding(~is_d, point)
        if not in_rho:
            # The slope is a = rho·dē/(1 + dē), so a smaller d than this would need too large a rho.
            p = layout.split(point)
            least = p.slope / (pairs.mean_rate(p.beta) * (largest_rho(terms) - p.slope))
            only_d = replace(only_d, lower=np.where(is_d, np.maximum(least, only_d.lower), only_d.lower))
        point = least_squares((pairs.counts - fitted) ** 2, variance, point, only_d, maxiter=search.maxiter).params
        if np.allclose(pairs.mean(point), fitted, rtol=1e-9, atol=1e-12):
            break
    return pairs.params(point)
