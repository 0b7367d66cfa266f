"""The estimators that run no filter: the moments of the paper, and least squares on pairs of counts.

Least squares fits the mean and variance of a count z, given only the count y before it. With the mean rates e and e′ of
z and y, d = 1/ν, c = ρd, D = de′ and w = (y − e′)/(1 + D):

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
from inarx.estimation.least_squares import least_squares, variance_step
from inarx.estimation.search import Search
from inarx.estimation.space import Linear, Space
from inarx.laws.derivatives import complex_step
from inarx.models.gamma_cox.derivatives import NU, RHO
from inarx.models.gamma_cox.family import GammaCoxFamily, invert_nu, space_in_d

# The most times that the two steps are repeated.
_ROUNDS = 50
# A mean count below this is zero for all purposes.
_NO_RATE = 1e-9


def underdispersed(method: str) -> ValueError:
    return ValueError(
        f"The counts are underdispersed: their variance is no more than a Poisson count's, so {method} cannot estimate "
        'nu and rho. Use method="mle", which gives the Poisson limit, or a model such as INAR.'
    )


def mean_products(y: Array, lags: Array) -> Array:
    """The mean of y_t·y_{t+T} over the observed pairs, at each lag T."""
    means = np.empty(len(lags))
    for place, lag in enumerate(lags):
        products = y[lag:] * y[: max(len(y) - lag, 0)]
        if np.isnan(products).all():
            raise ValueError(f'No two observed counts are {lag} apart. Use more data, fewer lags or method="mle".')
        means[place] = np.nanmean(products)
    return means


def powers_of_rho(y: Array, lags: Array) -> Array:
    """(r_T − ȳ²)/(s² − ȳ), which estimates rho^T."""
    mean = np.nanmean(y)
    if not (excess := np.nanvar(y) - mean) > 0:
        raise underdispersed("the moments")
    return (mean_products(y, lags) - mean**2) / excess


def hac_lags(mean: float, nu: float, rho: float, nobs: int) -> int:
    """Andrews' (1991) lag for the counts' autocorrelations rho^T/(1 + b), doubled to cut the bias of intervals."""
    rho = min(max(rho, 0.0), 0.98)
    total = 2 * mean / (mean + nu) * rho / (1 - rho)
    lags = 2.3 * (nobs * (total / (1 + total) / (1 - rho)) ** 2) ** (1 / 3)
    return int(max(min(lags, nobs / 8), 4 * (nobs / 100) ** (2 / 9)))


def fit_moments(family: GammaCoxFamily, search: Search) -> Estimate:
    """With u = y − λ: Eu = 0, Eu² = λ + λ²/ν and Eu_t·u_{t−1} = ρλ²/ν."""
    family.sample.refuse_regressors("moments")
    y = family.y[family.sample.hold_back :]
    seen = ~np.isnan(y)
    space = search.space
    holds_mean, holds_nu, holds_rho = space.fixed
    mean, nu, rho = space.lower
    if not holds_mean:
        mean = y[seen].mean()
    resid = y - mean
    excess = mean**2 / nu if holds_nu else np.nanmean(resid**2) - mean
    if not (excess > 0 and mean > 0):
        raise underdispersed("the moments")
    # The paper's r_1 − ȳ² exceeds the mean of u_t·u_{t−1} by λ times that of u_t + u_{t−1}.
    shift = 0.0 if holds_mean else mean
    nu = nu if holds_nu else mean**2 / excess
    rho = rho if holds_rho else (mean_products(resid + shift, np.array([1]))[0] - shift**2) / excess

    resid = np.where(seen, resid, 0.0)
    paired = np.append(False, seen[1:] & seen[:-1])
    # Each u_t stays in its own row, once for each pair that it is in. Differences u_t − u_{t−1} would swell a HAC sum.
    lagged = paired * (resid * np.roll(resid, 1) - rho * excess) + shift * resid * (1.0 * paired + np.roll(paired, -1))
    psi = np.column_stack([resid, resid**2 - mean - excess, lagged])[seen]
    slopes = np.array([2 * mean / nu, -excess / nu, 0.0])
    V = np.array(
        [[1.0, 0, 0], slopes + np.eye(3)[0], (rho * slopes + np.array([2 * shift, 0, excess])) * paired[seen].mean()]
    )
    equations = Equations(psi, V, serial=True, lags=hac_lags(mean, nu, rho, len(psi)))
    return Estimate(np.array([mean, nu, rho]), equations, space.unbounded())


def largest_rho(nobs: int) -> float:
    """The most that a valid point takes for rho. Nearer to 1, the rate could not move in the time of the sample."""
    return 1 - 0.5 / nobs


class _Pairs:
    """The counts that follow an observed one. A point is (beta, d, slope).

    With nu or rho held, the slope is rho itself, so that its range is a plain bound.
    """

    def __init__(self, family: GammaCoxFamily, space: Space) -> None:
        self.paired = family.sample.rows & np.append(False, ~np.isnan(family.y[:-1]))
        rows = np.flatnonzero(self.paired)
        self.counts = family.y[rows]
        self.rate = family.rate.rows(rows)
        self._previous = family.y[rows - 1]
        self._previous_rate = family.rate.rows(rows - 1)
        self.in_rho = space.fixed[NU:].any()
        self._is_d = family.layout.mask("nu")

    def _parts(self, point: Array) -> tuple[Array, Array, Array, Array, Array]:
        """e, e′, d, c and w."""
        d = point[NU]
        before = self._previous_rate.values(point[:NU])
        c = point[RHO] * (d if self.in_rho else d + 1 / before.mean())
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

    def floor(self, beta: Array, weights: Array) -> Linear:
        """The condition that the rate at the regressors' weighted mean stays above 1/n of that at `beta`."""
        centre = np.average(self.rate.x, axis=0, weights=weights)
        offset = np.log(len(self.counts)) - centre @ beta
        return Linear("the level >= that of the counts over nobs", np.append(centre, [0, 0])[None], offset)

    def solve(self, point: Array, region: Space, maxiter: int, most_rho: float = np.inf) -> Estimate:
        """Repeat the two steps until the second no longer moves the mean."""
        mean = partial(complex_step, self.mean)
        variance = partial(complex_step, self.variance)
        for _ in range(_ROUNDS):
            first = least_squares(self.counts, mean, point, region.holding(self._is_d, point), maxiter=maxiter)
            lower = region.lower.copy()
            if not self.in_rho:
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
    pairs = _Pairs(family, search.space)
    if len(pairs.counts) <= search.space.dimension:
        raise TooFewValuesError(
            f'Too few values: only {len(pairs.counts)} counts follow an observed one. Use method="mle".'
        )
    if not pairs.counts.any():
        raise underdispersed("least squares")
    beta = family.poisson_coefficients(search.space) if search.start is None else search.start[:NU]
    rates = pairs.rate.values(beta)
    d = max(((pairs.counts - rates) ** 2 - rates).sum() / (rates @ rates), 0.0)
    start = np.where(held, invert_nu(search.space.lower), np.append(beta, [d, 0.0]))
    space = search.space.unbounded()
    if sample.x.shape[1]:
        # With d held, step one also uses the level to change D, which step two undoes. On a series that dies out,
        # each round would so lower the level and raise d, without end. The weights are those of least squares.
        space = replace(space, constraints=(pairs.floor(beta, pairs.counts**2),))
    region = space.holding(held, start)
    region.lower[NU] = max(region.lower[NU], 0.0)
    found = pairs.solve(start, region, search.maxiter)
    point = found.params

    has_variance = point[NU] > 0
    rules_out_counts = (pairs.rate.values(point[:NU])[pairs.counts > 0] < _NO_RATE).any()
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

    params, slopes = complex_step(pairs.params, point)
    psi = np.zeros((sample.nobs, len(params)))
    psi[pairs.paired[sample.rows]] = found.equations.psi
    V = np.linalg.solve(slopes.T, found.equations.V.T).T * (len(pairs.counts) / len(psi))
    lags = hac_lags(pairs.counts.mean(), params[NU], params[RHO], len(psi))
    return replace(
        found,
        params=np.where(held, search.space.lower, params),
        equations=Equations(psi, V, serial=True, lags=lags),
        space=space,
    )


@np.errstate(all="ignore")
def valid_least_squares(family: GammaCoxFamily, search: Search) -> Array:
    """Both steps within the valid region. The second keeps the slope, where `best_valid` would keep rho.

    The slope stops 1/n short of 1, where the level would have no bound, and the level stays above 1/n of the mean.
    """
    held = search.space.fixed
    pairs = _Pairs(family, search.space)
    terms = len(pairs.counts)
    region = space_in_d(search.space)
    beta = family.poisson_coefficients(search.space)
    start = region.clip(np.append(beta, [1 / pairs.counts.mean(), 0.0]))
    if not held[RHO]:
        region.upper[RHO] = largest_rho(terms) if pairs.in_rho else 1 - 1 / terms
    if pairs.rate.x.shape[1]:
        region = replace(region, constraints=(pairs.floor(start[:NU], np.ones(terms)),))
    elif not held[0]:
        region.lower[0] = start[0] / terms
    return pairs.params(pairs.solve(start, region, search.maxiter, largest_rho(terms)).params)
