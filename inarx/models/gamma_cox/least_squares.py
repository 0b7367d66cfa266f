"""Least squares on the mean and variance of a count z, given only the count y before it.

With the mean rates e and e′ of z and y, d = 1/ν, c = ρd, D = de′ and w = (y − e′)/(1 + D):

    E(z|y) = e(1 + cw),    Var(z|y) = E(z|y) + e²[d + 2cdw − c²(e′ + (1 + 2D)w)/(1 + D)].

The mean settles the coefficients and the slope a = cē/(1 + dē) at the average rate ē, and the variance then
settles d. Where the rate varies, d has a small part in the mean too, so the two steps are repeated.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from inarx._typing import Array
from inarx.base.specification import Search
from inarx.estimation.estimate import Equations, Estimate
from inarx.estimation.least_squares import complex_step, least_squares, variance_step
from inarx.estimation.space import Linear, Space
from inarx.models.gamma_cox.moments import hac_lags, largest_rho, underdispersed
from inarx.models.gamma_cox.sample import CoxSample, invert_nu
from inarx.models.gamma_cox.search import space_in_d, start_coefficients

# The most times that the two steps are repeated in the search for a valid point.
_ROUNDS = 20
# A mean count below this is zero for all purposes.
_NO_RATE = 1e-9


class _Pairs:
    """The counts that follow an observed one. A point is (coefficients, d, a), with rho for a if rho is held."""

    def __init__(self, sample: CoxSample, holds_rho: bool) -> None:
        self.paired = sample.rows & np.append(False, ~np.isnan(sample.y[:-1]))
        rows = np.flatnonzero(self.paired)
        self.counts, self._previous = sample.y[rows], sample.y[rows - 1]
        self._rate, self._previous_rate = sample.rate.rows(rows), sample.rate.rows(rows - 1)
        self._holds_rho = holds_rho

    def _parts(self, point: Array) -> tuple[Array, Array, Array, Array]:
        """e, e′, c and w."""
        rates, before, d = self._rate.values(point[:-2]), self._previous_rate.values(point[:-2]), point[-2]
        c = point[-1] * (d if self._holds_rho else d + 1 / before.mean())
        return rates, before, c, (self._previous - before) / (1 + d * before)

    def mean(self, point: Array) -> Array:
        rates, _, c, w = self._parts(point)
        return rates * (1 + c * w)

    def variance(self, point: Array) -> Array:
        (rates, before, c, w), d = self._parts(point), point[-2]
        spread = d + 2 * c * d * w - c * c * (before + (1 + 2 * d * before) * w) / (1 + d * before)
        return rates * (1 + c * w + rates * spread)

    def rules_out_counts(self, point: Array) -> bool:
        """Whether the rate has all but vanished in some period with a positive count."""
        with np.errstate(over="ignore"):
            return bool((self._rate.values(point[:-2])[self.counts > 0] < _NO_RATE).any())

    def mean_rate(self, point: Array) -> float:
        """ē."""
        return float(self._previous_rate.values(point[:-2]).mean())

    def params(self, point: Array) -> Array:
        return np.array([*point[:-2], 1 / point[-2], self._parts(point)[2] / point[-2]])


def fit_cls(sample: CoxSample, search: Search) -> Estimate:
    held, pairs = search.space.fixed, _Pairs(sample, search.space.fixed[-1])
    if len(pairs.counts) <= np.count_nonzero(~held):
        raise ValueError(f'Too few values: only {len(pairs.counts)} counts follow an observed one. Use method="mle".')
    if not pairs.counts.any():
        raise underdispersed("least squares")
    coefficients = start_coefficients(sample, search.space) if search.start is None else search.start[:-2]
    rates = sample.rate.rows(pairs.paired).values(coefficients)
    d = max(((pairs.counts - rates) ** 2 - rates).sum() / (rates @ rates), 0.0)
    point = np.where(held, invert_nu(search.space.lower), [*coefficients, d, 0.0])
    is_d = np.arange(len(point)) == len(point) - 2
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
    if not (found.converged and settled and point[-2] > 0) and pairs.rules_out_counts(point):
        raise ValueError(
            "Least squares drives the mean to zero in periods that have counts, in order to fit a few very large "
            'ones. Use method="mle", or give those periods a regressor of their own, such as pulse().'
        )
    if not point[-2] > 0:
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
    lags = hac_lags(pairs.counts.mean(), params[-2], params[-1], len(psi))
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
    space, held = search.space, search.space.fixed
    # With nu or rho held, the last coordinate is rho itself, so that its range is a plain bound.
    in_rho = bool(held[-2:].any())
    pairs = _Pairs(sample, in_rho)
    terms, region = len(pairs.counts), space_in_d(space)
    point = region.clip(np.array([*start_coefficients(sample, space), 1 / pairs.counts.mean(), 0.0]))
    lower, upper, is_d = region.lower.copy(), region.upper.copy(), np.arange(len(point)) == len(point) - 2
    if not (sample.rate.x.shape[1] or held[0]):
        lower[0] = point[0] / terms
    if not held[-1]:
        upper[-1] = largest_rho(terms) if in_rho else 1 - 1 / terms
    bounds = replace(space, lower=lower, upper=upper)
    if sample.rate.x.shape[1]:
        centre = np.append(sample.rate.x[pairs.paired].mean(axis=0), [0.0, 0.0])
        bounds = replace(bounds, constraints=(Linear("", centre[None], np.log(terms) - centre @ point),))
    mean, variance = partial(complex_step, pairs.mean), partial(complex_step, pairs.variance)
    for _ in range(_ROUNDS):
        point = least_squares(pairs.counts, mean, point, bounds.holding(is_d, point), maxiter=search.maxiter).params
        fitted, left = pairs.mean(point), bounds.holding(~is_d, point)
        if not held[-2]:
            # The slope is a = rho·dē/(1 + dē), so a smaller d than this would need too large a rho.
            least = 0.0 if in_rho else point[-1] / (pairs.mean_rate(point) * (largest_rho(terms) - point[-1]))
            left = replace(left, lower=np.where(is_d, max(least, 1 / space.upper[-2]), left.lower))
        point = least_squares((pairs.counts - fitted) ** 2, variance, point, left, maxiter=search.maxiter).params
        if np.allclose(pairs.mean(point), fitted, rtol=1e-9, atol=1e-12):
            break
    return pairs.params(point)
