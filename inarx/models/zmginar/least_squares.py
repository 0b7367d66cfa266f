"""Two-step least squares and Yule-Walker, for an environment that is observed or absent.

Both work in (α, mean, excess), where the marginal mean is μ(1−π) and the excess is μ(1+π). The conditional
mean holds the first two, and the conditional variance is linear in the third.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_banded

from inarx._limits import check_cells
from inarx._typing import Array
from inarx.base.specification import Search
from inarx.estimation.estimate import Equations, Estimate
from inarx.estimation.least_squares import complex_step, least_squares, mean_equations, variance_step
from inarx.estimation.space import Space
from inarx.models.zmginar.process import conditional_variance
from inarx.models.zmginar.region import MARGIN, range_of_mu


class Transitions(NamedTuple):
    """The state, the previous count and the count of each term, in time order."""

    states: Array
    previous: Array
    counts: Array

    def mean(self, point: Array) -> tuple[Array, Array]:
        """The conditional means at (α, mean, excess), and their Jacobian."""
        check_cells(len(self.counts) * len(point), "Least squares", 'Use method="mle".')
        alpha, distance = point[self.states], self.previous - point[-2]
        jacobian = np.zeros((len(alpha), len(point)))
        jacobian[np.arange(len(alpha)), self.states], jacobian[:, -2] = distance, 1 - alpha
        return point[-2] + alpha * distance, jacobian

    def variance(self, point: Array) -> tuple[Array, Array]:
        return complex_step(lambda at: conditional_variance(at[self.states], at[-2], at[-1], self.previous), point)

    def sums(self, values: Array, states: int) -> Array:
        return np.bincount(self.states, values, states)


def fit_cls(sample: Transitions, search: Search) -> Estimate:
    def first_step(space: Space) -> Estimate:
        level = sample.counts.mean()
        start = np.append(np.zeros(len(space.names) - 2), [level, level])
        if search.start is not None:
            start = _to_moments(search.start)[0]
        held = space.holding(_is_excess(space), start)
        return least_squares(sample.counts, sample.mean, start, held, maxiter=search.maxiter)

    return _finish(first_step, sample, search)


def fit_yule_walker(sample: Transitions, y: Array, search: Search) -> Estimate:
    """The sample mean of y, and each state's autocorrelation at lag 1."""

    def first_step(space: Space) -> Estimate:
        states = len(space.names) - 2
        level = space.lower[-2] if space.fixed[-2] else np.nanmean(y)
        lagged = sample.previous - level
        products, squares = sample.sums(lagged * (sample.counts - level), states), sample.sums(lagged**2, states)
        # With one state, this makes the ratio the usual sample autocorrelation.
        if squares.any():
            squares *= np.nanmean((y - level) ** 2) / np.mean(lagged**2) * len(y) / (len(y) - 1)
        alpha = np.divide(products, squares, out=np.zeros(states), where=squares > 0)
        point = space.clip(np.append(alpha, [level, level]))
        return Estimate(point, _yule_walker_equations(sample, point), space)

    return _finish(first_step, sample, search)


def best_valid(sample: Transitions, params: Array, search: Search) -> Array:
    """The valid alphas and level with the best conditional mean, and then the admissible μ with the best variance.

    An alpha stops 1/n short of 1, where the level would have no bound, and the level stays above 1/n of the mean.
    """
    space, terms, level = search.space, len(sample.counts), max(sample.counts.mean(), MARGIN)
    most = np.where(space.fixed, space.upper, 1 - 1 / terms)[:-2]
    if not space.fixed[-2:].any():
        point = _to_moments(params)[0]
        bounds = Space(space.names, np.append(space.lower[:-2], [level / terms, 0.0]), np.append(most, [np.inf, 0.0]))
        point[-1] = 0.0
        if not bounds.contains(point):
            start = np.append(space.lower[:-2], [level, 0.0])
            point = least_squares(sample.counts, sample.mean, start, bounds, maxiter=search.maxiter).params
        lowest, highest = range_of_mu(point[:-2], point[-2])
        if lowest <= highest:
            # The variance is linear in the excess, which is 2μ less the level.
            variance, slopes = sample.variance(point)
            excess = slopes[:, -1] @ ((sample.counts - sample.mean(point)[0]) ** 2 - variance) / sum(slopes[:, -1] ** 2)
            mu, zeros = (point[-2] + excess) / 2, np.mean(sample.counts == 0)
            if mu <= point[-2] - 1 and 0 < zeros < 1:
                # That variance leaves no room for the sample's zeros, so their share, 1 − mean/(1 + μ), sets μ.
                mu = point[-2] / (1 - zeros) - 1
            # At the greatest μ no innovation is 1, which would rule out a step from 0 to 1.
            mu = min(max(mu, lowest), highest - (highest - lowest) / terms)
            return np.append(point[:-2], [1 - point[-2] / mu, mu])

    # A held pi or mu, or alphas that no one μ admits, tie the mean to the region's curved edges.
    def mean(params: Array) -> tuple[Array, Array]:
        point, chain = _to_moments(params)
        fitted, jacobian = sample.mean(point)
        return fitted, jacobian @ chain

    pi, mu = space.lower[-2:]
    pi = pi if space.fixed[-2] else 1 - level / mu if space.fixed[-1] else 0.0
    start = np.append(space.lower[:-2], [pi, level / (1 - pi)])
    region = replace(space, upper=np.append(most, space.upper[-2:]))
    return least_squares(sample.counts, mean, start, region, maxiter=search.maxiter).params


def _yule_walker_equations(sample: Transitions, point: Array) -> Equations:
    """Those of least squares, but for the mean's, since the sample mean weights the residuals otherwise.

    A residual enters it through all later counts, with the weight w_t = 1 + α_{t+1}·w_{t+1}. With one
    state that is a constant, and nothing changes.
    """
    psi, V, *_ = mean_equations(sample.counts, sample.mean, point)
    if len(point) > 3:
        fitted, jacobian = sample.mean(point)
        ones = np.ones(len(fitted))
        weights = solve_banded((0, 1), np.array([-point[sample.states].clip(-1, 1), ones]), ones)
        psi[:, -2], V[-2] = weights * (sample.counts - fitted), weights @ jacobian / len(weights)
    return Equations(psi, V)


def _finish(first_step: Callable[[Space], Estimate], sample: Transitions, search: Search) -> Estimate:
    """Take the first step, settle the excess, and return to (α, π, μ)."""
    space = search.space.unbounded()
    (pi, mu), (pi_fixed, mu_fixed) = space.lower[-2:], space.fixed[-2:]
    lower, upper = np.append(space.lower[:-2], [-np.inf] * 2), np.append(space.upper[:-2], [np.inf] * 2)
    if pi_fixed and mu_fixed:
        lower[-2] = upper[-2] = mu * (1 - pi)
    inner = Space(space.names, lower, upper)
    estimate = first_step(inner)
    mean, (psi, V, *_) = estimate.params[-2], estimate.equations
    if pi_fixed or mu_fixed:
        # The mean alone gives the parameter that is free, so its equation stands for both.
        pi, mu = (pi, mu if mu_fixed else mean / (1 - pi)) if pi_fixed else (1 - mean / mu, mu)
        psi[:, -1], V[-1] = psi[:, -2], V[-2]
    else:
        chosen = _is_excess(space)
        estimate = variance_step(
            estimate, sample.counts, sample.mean, sample.variance, chosen, inner, maxiter=search.maxiter
        )
        mu, (psi, V, *_) = estimate.params[-2:].mean(), estimate.equations
        # A series of zeros and ones can give μ = 0 exactly, where π is infinite.
        mu = mu or search.space.lower[-1]
        pi = 1 - mean / mu if mean else 0.0
    params = np.append(estimate.params[:-2], [pi, mu])
    return replace(estimate, params=params, equations=Equations(psi, V @ _to_moments(params)[1]), space=space)


def _is_excess(space: Space) -> Array:
    return np.arange(len(space.names)) == len(space.names) - 1


def _to_moments(params: Array) -> tuple[Array, Array]:
    """(α, mean, excess) at (α, π, μ), and the Jacobian."""
    pi, mu = params[-2:]
    jacobian = np.eye(len(params))
    jacobian[-2:, -2:] = [[-mu, 1 - pi], [mu, 1 + pi]]
    return np.append(params[:-2], [mu * (1 - pi), mu * (1 + pi)]), jacobian
