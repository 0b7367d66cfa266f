"""INAR estimators that need only the conditional moments, and the starts that they give the likelihood."""

import math
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from inarx._typing import Array
from inarx.dynamics.lagged import LaggedSample
from inarx.estimation.estimate import Estimate
from inarx.estimation.layout import ParameterLayout
from inarx.estimation.least_squares import least_squares, mean_equations, variance_step
from inarx.estimation.moments import yule_walker
from inarx.estimation.search import Search
from inarx.estimation.space import Space
from inarx.kernels.newton import plain_step
from inarx.laws.count_law import CountLaw
from inarx.models.inar.innovation import ParametricInnovation
from inarx.models.inar.sample import InarData

# An estimate that comes down this far has no limit: no value makes the variance as small as the data's.
_RUNAWAY = -1e6


@dataclass(frozen=True)
class MomentEstimators:
    """The first step fits the mean in the blocks `survival` and `rate`, and the second the variance in `shape`."""

    data: InarData
    law: CountLaw
    layout: ParameterLayout

    def starts(self, space: Space) -> Iterator[Array]:
        """The least squares point, moved inside the region, and rivals where the likelihood may have other peaks."""
        sample, rate, survival = self.data.distinct
        p = len(sample.lags)
        means, covariance = _moments(sample)
        (*lag_means, mean), (*with_count, variance) = means, covariance[p]

        def start_with(alpha: list[float]) -> Array:
            alpha = survival.held(alpha, space)
            arrivals = max(mean - _dot(alpha, lag_means), 0.02 * mean, 1e-3)
            shape: Sequence[float] = ()
            if self.law.shape_parameters:
                explained = 2 * _dot(alpha, with_count) - _dot(alpha, [_dot(alpha, row) for row in covariance])
                from_thinning = _dot(survival.thinning.variance(np.array(alpha)).tolist(), lag_means)
                shape = self.law.start(arrivals, variance - explained - from_thinning)
            coefficients = arrivals if rate.is_constant else rate.start(sample.counts, arrivals / max(mean, 1e-3))
            return self.layout.join(survival=survival.start(alpha), rate=coefficients, shape=shape)

        if not any(lag_means):
            yield start_with([0.0] * p)
            return
        curvature = np.array([[-value for value in row[:p]] for row in covariance[:p]])
        slopes = plain_step(np.array(with_count), curvature).tolist()
        alpha = [0.5 / p if math.isnan(slope) else max(slope, 0.02 / p) for slope in slopes]
        alpha = [value * min(1.0, 0.95 / sum(alpha)) for value in alpha]
        yield start_with(alpha)
        # Survival also explains a small variance, whatever the autocorrelation says. And with a long-tailed
        # innovation, a few outbreaks set the least squares slope but not the likelihood's.
        is_uncertain = sample.terms < 100 or not survival.is_constant
        for total, is_likely in ((0.9, variance < 0.75 * mean), (0.05, variance > 10 * mean)):
            # A rival next to the first start would only repeat its climb.
            if (is_likely or is_uncertain) and sum(abs(value - total / p) for value in alpha) > 0.04:
                yield start_with([total / p] * p)

    def fit_cls(self, search: Search) -> Estimate:
        space, (sample, rate, survival) = search.space.unbounded(), self.data.by_period
        start = search.start
        if start is None and survival.is_constant:
            start = self.layout.join(rate=rate.start(sample.response))
        elif start is None:
            start = next(self.starts(space))
        held = space.holding(self._is_shape & ~space.fixed, self.layout.join(shape=self._first_shape(search.space)))
        first = least_squares(sample.response, self._mean, start, held, maxiter=search.maxiter)
        return self._add_variance_step(first, search)

    def fit_yule_walker(self, search: Search) -> Estimate:
        space, lags = search.space.unbounded(), self.data.survival.lags
        y = self.data.y[self.data.hold_back - lags.max(initial=0) :]
        alpha = yule_walker(y, lags, np.array(self.data.survival.held([np.nan] * len(lags), space)))
        rate = np.nanmean(y) * (1 - alpha.sum())
        params = space.clip(self.layout.join(survival=alpha, rate=rate, shape=self._first_shape(search.space)))
        first = Estimate(params, mean_equations(self.data.by_period.rows.response, self._mean, params), space)
        return self._add_variance_step(first, search)

    def best_valid(self, params: Array, search: Search) -> Array:
        """Both steps of least squares within the valid region. A mean that is valid already stays as it is."""
        space, is_shape, counts = search.space, self._is_shape, self.data.by_period.rows.response
        point = np.where(is_shape, space.clip(self.layout.join(shape=self._first_shape(space))), params)
        if not space.contains(point):
            start, region = next(self.starts(space)), space.holding(is_shape, point)
            point = least_squares(counts, self._mean, start, region, maxiter=search.maxiter).params
        if not (is_shape & ~space.fixed).any():
            return point
        squares, region = (counts - self._mean(point)[0]) ** 2, space.holding(~is_shape, point)
        return least_squares(squares, self._variance, point, region, maxiter=search.maxiter).params

    @cached_property
    def _is_shape(self) -> Array:
        return self.layout.mask("shape")

    @cached_property
    def _has_variance_formula(self) -> bool:
        """Whether the variance is a formula that goes on below zero, where the bounds of the shape end."""
        parameters = self.law.shape_parameters
        guess = np.array([parameter.first_guess() for parameter in parameters])
        return self.law.quadratic_variance(guess) is not None and all(one.lower == 0 for one in parameters)

    def _first_shape(self, space: Space) -> Array | float:
        """Where the second step starts."""
        if not self._is_shape.any() or self._has_variance_formula:
            return 0.0
        return self.layout.split(space.clip(next(self.starts(space)))).shape

    def _mean(self, params: Array) -> tuple[Array, Array]:
        """The conditional means and their Jacobian."""
        (sample, rate, survival), blocks = self.data.by_period, self.layout.split(params)
        process = survival.process(blocks.survival, ParametricInnovation(self.law, blocks.shape))
        rates = rate.values(blocks.rate)
        in_survival = survival.slopes(blocks.survival, process, sample.design)
        jacobian = np.hstack(
            [in_survival, rate.jacobian(blocks.rate, rates), np.zeros((len(rates), blocks.shape.size))]
        )
        return process.survivors(sample.design) + rates, jacobian

    def _variance(self, params: Array) -> tuple[Array, Array]:
        """The conditional variances and their Jacobian."""
        (sample, rate, survival), blocks = self.data.by_period, self.layout.split(params)
        innovation = ParametricInnovation(self.law, blocks.shape)
        process, rates = survival.process(blocks.survival, innovation), rate.values(blocks.rate)
        variance, slopes = innovation.variance_with_slopes(rates)
        in_alpha = sample.design * survival.thinning.variance_slope(process.alpha)
        in_survival = survival.slopes(blocks.survival, process, in_alpha)
        jacobian = np.hstack([in_survival, rate.jacobian(blocks.rate, rates) * slopes[:, :1], slopes[:, 1:]])
        return process.variance_of_survivors(sample.design) + variance, jacobian

    def _add_variance_step(self, first: Estimate, search: Search) -> Estimate:
        space, is_shape, counts = search.space.unbounded(), self._is_shape, self.data.by_period.rows.response
        if not is_shape.any():
            return first
        if np.count_nonzero(is_shape & ~space.fixed) > 1:
            names = " from ".join(parameter.name for parameter in self.law.shape_parameters)
            raise ValueError(f'The variance alone cannot tell {names}. Fix one of them, or use method="mle".')

        def solve(least: Array | float) -> Estimate:
            lower = np.where(is_shape & ~space.fixed, least, space.lower)
            bounds = Space(space.names, lower, np.where(is_shape, search.space.upper, space.upper), units=space.units)
            return variance_step(first, counts, self._mean, self._variance, is_shape, bounds, maxiter=search.maxiter)

        if self._has_variance_formula:
            # The shape may go below its lower bound, but not through the pole that its upper bound guards.
            second = solve(_RUNAWAY)
            if second.converged and second.params[is_shape].min() > _RUNAWAY / 100:
                return second
        return solve(search.space.lower)


def _moments(sample: LaggedSample) -> tuple[list[float], list[list[float]]]:
    """The means and covariances of the lagged counts and, in the last place, the counts.

    They come as lists, since numpy's cost for each call would outweigh the arithmetic on so few numbers.
    """
    rows = np.empty((len(sample.lags) + 2, len(sample)))
    rows[0], rows[1:-1], rows[-1] = 1.0, sample.lagged.T, sample.counts
    weighted = rows if sample.groups is None else rows * sample.groups.sizes
    (total, *sums), *products = weighted.dot(rows.T).tolist()
    covariance = [[(total * both - own * other) / total**2 for other, both in zip(sums, row)] for own, *row in products]
    return [own / total for own in sums], covariance


def _dot(first: list[float], second: list[float]) -> float:
    """Over the length of the shorter list."""
    return sum(map(operator.mul, first, second))
