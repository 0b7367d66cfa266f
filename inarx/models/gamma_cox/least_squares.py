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
from inarx._limits import check_cells
from inarx._typing import Array
from inarx.estimation.estimate import Equations, Estimate
from inarx.estimation.least_squares import complex_step, least_squares, variance_step
from inarx.estimation.search import Search
from inarx.estimation.space import Linear, Space
from inarx.models.gamma_cox.family import GammaCoxFamily, invert_nu, space_in_d
from inarx.models.gamma_cox.moments import hac_lags, largest_rho, underdispersed
from inarx.models.gamma_cox.starts import NU, RHO, poisson_coefficients

# The most times that the two steps are repeated in the search for a valid point.
_ROUNDS = 20
# A mean count below this is zero for all purposes.
_NO_RATE = 1e-9


class _Pairs:
    """The counts that follow an observed one. A point is (beta, d, slope), and with `in_rho` the slope is rho."""

    def __init__(self, family: GammaCoxFamily, in_rho: bool) -> None:
        check_cells(8 * len(family.y) * len(family.layout), "Least squares", "Use fewer rows or regressors.")
        self.paired = family.sample.rows & np.append(False, ~np.isnan(family.y[:-1]))
        rows = np.flatnonzero(self.paired)
        self.counts = family.y[rows]
        self.rate = family.rate.rows(rows)
        self._previous = family.y[rows - 1]
        self._previous_rate = family.rate.rows(rows - 1)
        self._in_rho = in_rho
        self._is_d = family.layout.mask("nu")

    def _parts(self, point: Array) -> tuple[Array, Array, Array, Array, Array]:
        """e, e′, d, c and w."""
        d = point[NU]
        before = self._previous_rate.values(point[:NU])
        c = point[RHO] * (d if self._in_rho else d + 1 / before.mean())
        return self.rate.values(point[:NU]), before, d, c, (self._previous - before) / (1 + d * before)

    def mean(self, point: Array) -> Array:
        rates, _, _, c, w = self._parts(point)
        return rates * (1 + c * w)

    def variance(self, point: Array) -> Array:
        rates, before, d, c, w = self._parts(point)
        spread = d + 2 * c * d * w - c * c * (before + (1 + 2 * d * before) * w) / (1 + d * before)
        return rates * (1 + c * w + rates * spread)

    def params(self, point: Array) -> Array:
        """The model's parameters at a point. They are complex if it is."""
        _, _, d, c, _ = self._parts(point)
        return np.append(point[:NU], [1 / d, c / d])

    def solve(self, point: Array, region: Space, rounds: int, maxiter: int, most_rho: float = np.inf) -> Estimate:
        """Repeat the two steps until the second no longer moves the mean."""
        mean = partial(complex_step, self.mean)
        variance = partial(complex_step, self.variance)
        for _ in range(rounds):
            first = least_squares(self.counts, mean, point, region.holding(self._is_d, point), maxiter=maxiter)
            lower = region.lower.copy()
            if not self._in_rho:
                # The slope is a = rho·dē/(1 + dē), so a smaller d than this would need too large a rho.
                slope = first.params[RHO]
                level = self._previous_rate.values(first.params[:NU]).mean()
                lower[NU] = np.fmax(lower[NU], slope / (level * (most_rho - slope)))
            found = variance_step(
                first, self.counts, mean, variance, self._is_d, replace(region, lower=lower), maxiter=maxiter
            )
            point = found.params
            if not found.converged or np.allclose(self.mean(point), self.mean(first.params), rtol=1e-9, atol=1e-12):
                return found
        return replace(found, converged=False)


def fit_cls(family: GammaCoxFamily, search: Search) -> Estimate:
    sample = family.sample
    held = search.space.fixed
    pairs = _Pairs(family, held[RHO])
    if len(pairs.counts) <= search.space.dimension:
        raise TooFewValuesError(
            f'Too few values: only {len(pairs.counts)} counts follow an observed one. Use method="mle".'
        )
    if not pairs.counts.any():
        raise underdispersed("least squares")
    if search.start is None:
        beta = poisson_coefficients(sample.counts, family.rate.rows(sample.rows), search.space)
    else:
        beta = search.start[:NU]
    rates = pairs.rate.values(beta)
    d = max(((pairs.counts - rates) ** 2 - rates).sum() / (rates @ rates), 0.0)
    start = np.where(held, invert_nu(search.space.lower), np.append(beta, [d, 0.0]))
    region = Space(search.space.names, np.where(family.layout.mask("nu"), 0.0, -np.inf), np.full(len(start), np.inf))
    found = pairs.solve(start, region.holding(held, start), search.maxiter, search.maxiter)

    has_variance = found.params[NU] > 0
    rules_out_counts = (pairs.rate.values(found.params[:NU])[pairs.counts > 0] < _NO_RATE).any()
    if rules_out_counts and not (found.converged and has_variance):
        raise ValueError(
            "Least squares drives the mean to zero in periods that have counts, in order to fit a few very large "
            'ones. Use method="mle", or give those periods a regressor of their own, such as pulse().'
        )
    if not has_variance:
        if pairs.counts.var() <= pairs.counts.mean():
            raise underdispersed("least squares")
        raise ValueError(
            "Least squares finds no variance in the rate, so it cannot estimate nu and rho: given the count before, "
            'the counts vary too little for this model. Use method="mle", or a model such as INAR.'
        )

    params, slopes = complex_step(pairs.params, found.params)
    psi = np.zeros((sample.nobs, len(params)))
    psi[pairs.paired[sample.rows]] = found.equations.psi
    V = np.linalg.solve(slopes.T, found.equations.V.T).T * (len(pairs.counts) / len(psi))
    lags = hac_lags(pairs.counts.mean(), params[NU], params[RHO], len(psi))
    return replace(
        found,
        params=np.where(held, search.space.lower, params),
        equations=Equations(psi, V, serial=True, lags=lags),
        space=search.space.unbounded(),
    )


@np.errstate(all="ignore")
def best_valid(family: GammaCoxFamily, search: Search) -> Array:
    """Both steps within the valid region.

    The slope stops 1/n short of 1, where the level would have no bound, and the level stays above 1/n of the mean.
    """
    held = search.space.fixed
    # With nu or rho held, the slope is rho itself, so that its range is a plain bound.
    in_rho = bool(held[NU:].any())
    pairs = _Pairs(family, in_rho)
    terms = len(pairs.counts)
    region = space_in_d(search.space)
    beta = poisson_coefficients(family.sample.counts, family.rate.rows(family.sample.rows), search.space)
    start = region.clip(np.append(beta, [1 / pairs.counts.mean(), 0.0]))
    if not held[RHO]:
        region.upper[RHO] = largest_rho(terms) if in_rho else 1 - 1 / terms
    if pairs.rate.x.shape[1]:
        centre = family.layout.join(beta=pairs.rate.x.mean(axis=0))
        region = replace(region, constraints=(Linear("", centre[None], np.log(terms) - centre @ start),))
    elif not held[0]:
        region.lower[0] = start[0] / terms
    return pairs.params(pairs.solve(start, region, _ROUNDS, search.maxiter, largest_rho(terms)).params)
