"""Conditional least squares and Yule-Walker, on the differenced series."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from inarx._errors import TooFewValuesError
from inarx._typing import Array
from inarx._warnings import Note
from inarx.estimation.estimate import Equations, Estimate
from inarx.estimation.layout import ParameterLayout
from inarx.estimation.least_squares import least_squares
from inarx.estimation.moments import autocovariances, yule_walker
from inarx.estimation.search import Search
from inarx.estimation.space import Space
from inarx.kernels.arma import undo_moving_average
from inarx.models.arma.product import Product


def _lagged(values: Array, lag: int) -> Array:
    shifted = np.zeros_like(values)
    shifted[lag:] = values[:-lag]
    return shifted


@dataclass(frozen=True)
class ShockRecursion:
    """ε_t = θ(L)⁻¹φ(L)(y_t − x_t′β), in the used rows whose AR lags are all there. In other rows ε is taken as 0.

    `y` and `x` are differenced, with a row a period, and `constant` is the place of `const` if there is one.
    """

    y: Array
    x: Array
    used: Array
    layout: ParameterLayout
    ar: Product
    ma: Product
    constant: int | None
    least_sigma2: float

    @cached_property
    def _complete(self) -> Array:
        seen = ~np.isnan(self.y)
        return np.logical_and.reduce([seen, *(_lagged(seen, lag) for lag in self.ar.lags)])

    @cached_property
    def rows(self) -> Array:
        """The rows that have a term."""
        return self._complete & self.used

    def residuals(self, params: Array, *, intercept: bool = False) -> tuple[Array, Array]:
        """ε, and the Jacobian of the conditional mean. With `intercept`, φ(1)·const stands in the place of const."""
        beta, theta = self.layout.split(params).beta.copy(), self.ma.coefficients(params)
        if intercept:
            beta[self.constant] = 0.0
        levels = np.column_stack([self.y - self.x @ beta, self.x])
        weights = zip(self.ar.lags, self.ar.coefficients(params))
        filtered = levels - sum(phi * _lagged(levels, lag) for lag, phi in weights)
        if intercept:
            filtered[:, 0] -= params[self.constant]
            filtered[:, 1:][:, self.constant] = 1.0
        columns = np.column_stack([filtered, *(_lagged(levels[:, 0], lag) for lag in self.ar.lags)])
        columns = undo_moving_average(columns, self._complete, self.ma.lag_array, theta)
        shocks = np.empty((len(self.y), len(theta)))
        for place, lag in enumerate(self.ma.lags):
            shocks[:, place] = _lagged(columns[:, 0], lag)
        shocks = undo_moving_average(shocks, self._complete, self.ma.lag_array, theta)
        columns, first_lag = columns[self.rows], 1 + len(beta)
        jacobian = columns[:, first_lag:] @ self.ar.jacobian(params) + shocks[self.rows] @ self.ma.jacobian(params)
        jacobian[:, self.layout.places("beta")] = columns[:, 1:first_lag]
        return columns[:, 0], jacobian

    def require_terms(self, space: Space) -> None:
        if (terms := np.count_nonzero(self.rows)) <= (free := np.count_nonzero(~space.fixed)):
            raise TooFewValuesError(
                f"Too few values: there are {free} parameters to estimate, but only {terms} values have all their "
                'lags. Use more data, a smaller model or method="mle".'
            )

    def estimate(self, params: Array, space: Space) -> Estimate:
        """The parameters with their equations: ε·∂g/∂θ for the mean, and ε² − σ² for the variance.

        A row of the likelihood that has no term here gets ψ = 0, which leaves V⁻¹WV⁻ᵀ/n as it is.
        """
        variance = self.layout.places("sigma2").start
        params = params.copy()
        if not space.fixed[variance] and params[variance] <= self.least_sigma2:
            params[variance] = self.least_sigma2
            space = replace(space, lower=np.where(self.layout.mask("sigma2"), self.least_sigma2, space.lower))
        resid, jacobian = self.residuals(params)
        by_term = resid[:, None] * jacobian
        by_term[:, variance] = resid**2 - params[variance]
        nobs = int(np.count_nonzero(self.used))
        psi = np.zeros((nobs, len(params)))
        psi[self.rows[self.used]] = by_term
        V = jacobian.T @ jacobian
        V[variance] = 2 * resid @ jacobian
        V[variance, variance] = len(resid)
        estimate = Estimate(params, Equations(psi, V / nobs), space)
        if len(resid) == nobs:
            return estimate
        text = f"The sum of squares has {len(resid)} terms, those with all their lags. The likelihood has all {nobs}."
        return replace(estimate, notes=(Note(text),))


def fit_cls(recursion: ShockRecursion, start: Array, space: Space, maxiter: int) -> Estimate:
    """Minimise Σε². A free mean is sought as the intercept, which unlike the mean stays finite where φ(1) is 0."""
    layout, place = recursion.layout, recursion.constant
    recursion.require_terms(space)
    as_intercept = place is not None and not space.fixed[place]
    # The search runs about the start's regression, so that a high level costs no digits.
    beta = layout.split(start).beta
    offset = layout.join(beta=beta)
    centred = replace(recursion, y=recursion.y - recursion.x @ beta)
    start = start - offset
    target = centred.residuals(start)[0]

    def mean(params: Array) -> tuple[Array, Array]:
        resid, jacobian = centred.residuals(params, intercept=as_intercept)
        return target - resid, jacobian

    is_perfect = np.mean(target**2) <= recursion.least_sigma2
    held = space.fixed | layout.mask("sigma2") | is_perfect
    found = least_squares(target, mean, start, space.holding(held, start), maxiter=maxiter)
    params = found.params.copy()
    params[layout.places("sigma2")] = np.mean((target - mean(params)[0]) ** 2)
    if as_intercept:
        params[place] /= recursion.ar.dense(params).sum() or np.finfo(float).eps
    estimate = recursion.estimate(space.clip(params + offset), space)
    return replace(estimate, converged=found.converged, iterations=found.iterations)


def fit_yule_walker(recursion: ShockRecursion, search: Search) -> Estimate:
    """Match the sample's mean and autocovariances, from the first row that the terms need."""
    space, ar = search.space.unbounded(), recursion.ar.ordinary
    recursion.require_terms(space)
    y = recursion.y[max(int(recursion.used.argmax()) - ar.degree, 0) :]
    y = y[np.isnan(y).argmin() : len(y) - np.isnan(y[::-1]).argmin()]
    params = np.where(space.fixed, space.lower, np.nan)
    mean = 0.0
    if (constant := recursion.constant) is not None:
        if not space.fixed[constant]:
            params[constant] = np.nanmean(y)
        mean = params[constant]
    params[ar.places] = yule_walker(y, ar.lag_array, params[ar.places], mean=mean)
    # The variance of φ(L)y, which is γ_0 − Σφ_jγ_j where no coefficient is held.
    lags, weights = np.append(0, ar.lag_array), np.append(1.0, -params[ar.places])
    distances, places = np.unique(np.abs(lags[:, None] - lags), return_inverse=True)
    covariances = autocovariances(y, distances, mean=mean)[places].reshape(len(lags), -1)
    sigma2 = params[recursion.layout.places("sigma2")] = weights @ covariances @ weights
    if sigma2 < 0:
        raise ValueError('The gaps leave autocovariances that no process has, so Yule-Walker fails. Use method="mle".')
    return recursion.estimate(space.clip(params), space)
