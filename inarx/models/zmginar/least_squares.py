"""Two-step least squares and Yule-Walker, for an environment that is observed or absent.

No parameter of the model is in the variance alone. So both work on a `point` (α, mean, μ), which has the marginal mean
μ(1−π) in the place of π. The conditional mean holds all but μ, and the conditional variance is linear in μ.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import solve_banded

from inarx._typing import Array
from inarx.estimation.estimable import Squares
from inarx.estimation.estimate import Equations, Estimate
from inarx.estimation.least_squares import best_valid, solve
from inarx.estimation.search import Search
from inarx.estimation.space import Space
from inarx.laws.derivatives import complex_step
from inarx.models.zmginar.family import ZMGINARFamily
from inarx.models.zmginar.process import Transitions, conditional_variance
from inarx.models.zmginar.region import MARGIN, build_space, range_of_mu


def _mean(sample: Transitions, point: Array) -> tuple[Array, Array]:
    alpha = point[sample.states]
    distance = sample.previous - point[-2]
    jacobian = np.zeros((len(alpha), len(point)))
    jacobian[np.arange(len(alpha)), sample.states] = distance
    jacobian[:, -2] = 1 - alpha
    return point[-2] + alpha * distance, jacobian


def _variance(sample: Transitions, point: Array) -> Array:
    alpha = point[sample.states]
    return conditional_variance(alpha, alpha**2, point[-2], point[-1], sample.previous)


def _squares(sample: Transitions, region: Space) -> Squares:
    """The problem in a region of points. It starts where no unit survives."""
    is_mu = np.arange(len(region.names)) == len(region.names) - 1
    start = np.append(np.zeros(len(is_mu) - 2), [sample.counts.mean()] * 2)
    variance = partial(complex_step, partial(_variance, sample))
    return Squares(sample.counts, partial(_mean, sample), variance, is_mu & ~region.fixed, region, [start])


def _points(space: Space) -> Space:
    """The points that held parameters allow. If pi or mu is held the mean gives the other, so there is no step two."""
    held = np.append(space.fixed[:-2], [space.fixed[-2:].all(), space.fixed[-2:].any()])
    *alpha, pi, mu = space.lower
    return Space(space.names, *np.where(held, [*alpha, mu * (1 - pi), mu], [[-np.inf], [np.inf]]))


def fit_cls(family: ZMGINARFamily, search: Search) -> Estimate:
    squares = _squares(family.transitions, _points(search.space))
    return family.settle(_in_parameters(solve(squares, search.maxiter), search.space), "cls")


def fit_yule_walker(family: ZMGINARFamily, search: Search) -> Estimate:
    """The sample mean, and each state's autocorrelation at lag 1."""
    states, previous, counts = family.transitions
    y = family.sample.y[family.sample.hold_back - 1 :]
    region = _points(search.space)
    level = np.clip(np.nanmean(y), region.lower[-2], region.upper[-2])
    lagged = previous - level
    products = np.bincount(states, lagged * (counts - level), len(family.states))
    sizes = np.bincount(states, lagged**2, len(family.states))
    # With one state, this makes the ratio the usual sample autocorrelation.
    if sizes.any():
        sizes *= np.nanmean((y - level) ** 2) / np.mean(lagged**2) * len(y) / (len(y) - 1)
    point = np.append(products / np.where(sizes > 0, sizes, np.inf), [level, level])
    squares = replace(_squares(family.transitions, region), starts=[point], solved=True)
    estimate = solve(squares, search.maxiter)
    if len(family.states) > 1:
        # A residual enters the sample mean through all later counts, with the weight w_t = 1 + α_{t+1}·w_{t+1}.
        fitted, jacobian = squares.mean(estimate.params)
        ones = np.ones(len(counts))
        weights = solve_banded((0, 1), np.array([-estimate.params[states].clip(-1, 1), ones]), ones)
        estimate.equations.psi[:, -2] = weights * (counts - fitted)
        estimate.equations.V[-2] = weights @ jacobian / len(counts)
    return family.settle(_in_parameters(estimate, search.space), "yule_walker")


def _in_parameters(estimate: Estimate, space: Space) -> Estimate:
    """From a point's estimate to that of (α, π, μ)."""
    *alpha, mean, mu = estimate.params
    psi, V, *_ = estimate.equations
    if space.fixed[-2]:
        pi = space.lower[-2]
        mu = mu if space.fixed[-1] else mean / (1 - pi)
        psi[:, -1] = psi[:, -2]
        V[-1] = V[-2]
    else:
        # A series of zeros and ones can give μ = 0 exactly, where π is infinite.
        mu = mu or MARGIN
        pi = 1 - mean / mu if mean or space.fixed[-1] else 0.0
    V[:, -2:] = V[:, -2:] @ [[-mu, 1 - pi], [0, 1]]
    return replace(estimate, params=np.r_[alpha, pi, mu], equations=Equations(psi, V), space=space.unbounded())


def valid_point(family: ZMGINARFamily, params: Array, search: Search) -> Array:
    """The valid alphas and level with the best conditional mean, and then the admissible μ with the best variance.

    A held pi or mu, or alphas that no one μ admits, tie the mean to the region's curved edges. `best_valid` follows
    those. A free alpha stops 1/n short of 1, where the level would have no bound, and the level stays above 1/n of the
    sample's. The point also stops 1/n short of the edge on which no innovation is 1, if a count goes from 0 to 1.
    """
    space = search.space
    if space.contains(params):
        return best_valid(family, params, search)
    sample = family.transitions
    counts = sample.counts
    nearly_one = 1 - 1 / len(counts)
    largest = np.where(space.fixed, space.upper, nearly_one)[:-2]
    if not space.fixed[-2:].any():
        least_level = max(counts.mean(), MARGIN) / len(counts)
        bounds = Space(space.names, np.r_[space.lower[:-2], least_level, -np.inf], np.r_[largest, np.inf, np.inf])
        squares = _squares(sample, bounds)
        if bounds.contains(point := np.r_[params[:-2], family.process(params).mean, 0]):
            squares = replace(squares, starts=[point], solved=True)
        *alpha, mean, mu = solve(squares, search.maxiter).params
        # Where step two would rule out the sample's zeros, their share sets μ.
        if mu <= mean - 1 and 0 < (zeros := np.mean(counts == 0)) < 1:
            mu = mean / (1 - zeros) - 1
        lowest, highest = range_of_mu(np.array(alpha), mean)
        if lowest <= highest:
            mu = np.clip(mu, lowest, highest - (highest - lowest) / len(counts))
            return best_valid(family, space.nearest(np.r_[alpha, 1 - mean / mu, mu]), search)
    most_load = nearly_one if (counts[sample.previous == 0] == 1).any() else 1.0
    inner = replace(build_space(family.layout, most_load), lower=space.lower, upper=np.r_[largest, space.upper[-2:]])
    return best_valid(family, params, search.within(inner))
