"""The moment estimator: from the mean, the variance and the mean product of counts some periods apart.

It is that of the paper which the manual's page on Poisson processes cites.
"""

import numpy as np

from inarx._typing import Array
from inarx.estimation.estimate import Equations, Estimate
from inarx.estimation.search import Search
from inarx.models.gamma_cox.family import GammaCoxFamily


def underdispersed(method: str) -> ValueError:
    return ValueError(
        f"The counts are underdispersed: their variance is no more than a Poisson count's, so {method} cannot estimate "
        'nu and rho. Use method="mle", which gives the Poisson limit, or a model such as INAR.'
    )


def largest_rho(nobs: int) -> float:
    """The most that a valid point takes for rho. Nearer to 1, the rate could not move in the time of the sample."""
    return 1 - 0.5 / nobs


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
