"""Maximum likelihood and least squares for INGARCH, which share one search."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import lapack

from inarx._typing import Array
from inarx.base.specification import Search
from inarx.estimation.estimate import Estimate
from inarx.estimation.least_squares import mean_equations, variance_step
from inarx.estimation.newton import Optimum, maximize
from inarx.estimation.space import Curved, Linear, Space
from inarx.kernels.ingarch import SQUARES
from inarx.models.ingarch.process import Distribution
from inarx.models.ingarch.recursion import Expansion, Layout, Recursion

# The sums of the alphas and of the betas at the further starts, from a short memory to a very long one.
_RIVALS = ((0.3, 0.02), (0.15, 0.6), (0.05, 0.92), (0.01, 0.985))
_LOG_LINK_RIVALS = ((0.3, -0.6), (-0.1, 0.6))
# A peak is taken to be the only one if it rests on this many terms, and an alpha is this many errors from zero.
_MANY_TERMS, _CLEAR = 400, 6.0
# A log rate before the sample that is this far from the sample's is no longer a level, and is a poor coordinate.
_FAR_START = 30.0
# A mean on its floor is held this far above zero, so that rounding cannot make it negative.
_LEAST_MEAN = 1e-8
# A mean below this share of the sample's is zero for all purposes.
_VANISHING = 1e-6


@dataclass(frozen=True)
class Estimator:
    recursion: Recursion
    layout: Layout
    distribution: Distribution
    integrated: bool

    def maximum_likelihood(self, search: Search) -> Estimate:
        (params, there, converged, iterations), condition = self._search(self.distribution.kind, search)
        space = _with(search.space, condition, self._pin_of_betas(params))
        with np.errstate(all="ignore"):
            likelihood = self.recursion.likelihood(there, self.layout, params)
        return Estimate(params, likelihood.equations(), space, converged, iterations, likelihood.value)

    def least_squares(self, search: Search) -> Estimate:
        space, counts = search.space, self.recursion.counts
        is_dispersion = self.layout.matrix[-1] > 0
        if not self.integrated:
            # The signs are free. Beyond the other conditions the recursion has no start, or does not forget it.
            lower = np.where(self._is_beta, -1.0, -np.inf)
            space = replace(space, lower=np.where(space.fixed, space.lower, lower))
        held = space.holding(is_dispersion & ~space.fixed, np.zeros(len(is_dispersion)))
        (params, _, converged, iterations), condition = self._search(SQUARES, search._replace(space=held))
        space = _with(space, condition, self._pin_of_betas(params))
        mean = partial(self.recursion.curve, self.layout)
        if self.recursion.log and (mean(params)[0][counts > 0] == 0).any():
            raise ValueError(
                "Least squares drives the mean to zero where the count is positive, so its fit rules out the sample. "
                'Use method="mle", or a smaller order.'
            )
        first = Estimate(params, mean_equations(counts, mean, params), space, converged, iterations)
        if not is_dispersion.any():
            return first
        variance = partial(self._variance, *mean(params))
        second = variance_step(first, counts, mean, variance, is_dispersion, space.unbounded(), maxiter=search.maxiter)
        lower = np.where(is_dispersion & ~space.fixed, -np.inf, space.lower)
        return replace(second, space=replace(space, lower=lower))

    def best_valid(self, params: Array, search: Search) -> Array:
        """The valid point with the least sum of squares, and then the best dispersion of zero or more."""
        space, is_dispersion = search.space, self.layout.matrix[-1] > 0
        is_free_dispersion = is_dispersion & ~space.fixed
        params = np.where(is_free_dispersion, 0.0, params)
        if not space.contains(params):
            held = space.holding(is_free_dispersion, params)
            params = self._search(SQUARES, search._replace(space=held, start=None))[0].params
        if is_free_dispersion.any():
            means = self.recursion.curve(self.layout, params)[0]
            excess, slope = (self.recursion.counts - means) ** 2 - means, means**self.distribution.power
            params[-1] = max(excess @ slope, 0.0) / (slope @ slope or 1.0)
        return params

    def _variance(self, means: Array, slopes: Array, params: Array) -> tuple[Array, Array]:
        """The conditional variances and their Jacobian, given the means and theirs."""
        power = self.distribution.power
        jacobian = slopes * (1 + params[-1] * power * means ** (power - 1))[:, None]
        jacobian[:, -1] = means**power
        return means + params[-1] * means**power, jacobian

    def _search(self, kind: int, search: Search) -> tuple[Optimum[Expansion], Linear | Curved | None]:
        """The optimum, and the further condition that was needed to keep the means above zero, if any.

        Few samples need one, and the floor has a row for each period, so the search is tried without first.
        """
        optimum = self._best_of_starts(kind, search, floored=False)
        recursion, again = self.recursion, search._replace(start=None)
        if not recursion.log and recursion.x.shape[1] and recursion.run(optimum.expansion.theta)[0].min() < 0:
            return self._best_of_starts(kind, again, floored=True), self._floor(self.layout)
        if (limit := self._limit_on_alphas(optimum.params, search.space)) is not None:
            return self._best_of_starts(kind, again._replace(space=_with(search.space, limit)), floored=False), limit
        return optimum, None

    def _limit_on_alphas(self, params: Array, space: Space) -> Linear | None:
        """The lower limits of a stationary log-linear model, if these alphas pass them and put some means at zero.

        A sparse series in which zeros follow every positive count would otherwise send α to minus infinity.
        """
        recursion, is_lag = self.recursion, self.layout.is_lag
        if not recursion.log or (params[self._is_alpha] >= -1).all() or space.fixed[is_lag > 0].any():
            return None
        with np.errstate(all="ignore"):
            if recursion.curve(self.layout, params)[0].min() >= _VANISHING * recursion.mean_count:
                return None
        rows = np.vstack([np.eye(len(params))[self._is_alpha], is_lag])
        return Linear("each alpha, and the sum of the alphas and betas, >= -1", rows, 1.0)

    def _floor(self, layout: Layout) -> Curved:
        """Under the identity link, regressors must not drive a mean below zero."""
        recursion, unit = self.recursion, self._level / max(self.recursion.mean_count, 1.0)

        def slack(params: Array) -> Array:
            return recursion.run(layout.theta(params))[0] / unit - _LEAST_MEAN

        def jacobian(params: Array) -> Array:
            return recursion.run(layout.theta(params))[2].T @ layout.jacobian(params)[:-1] / unit

        return Curved("the mean >= 0 in every row", slack, jacobian)

    def _best_of_starts(self, kind: int, search: Search, *, floored: bool) -> Optimum[Expansion]:
        space, recursion = search.space, self.recursion
        centred = self.layout.derived == "start" and not space.fixed[0]
        layout = replace(self.layout, derived="omega") if centred else self.layout
        moves = self.layout.sets(slice(1, -2))
        if self._is_flat and not space.fixed[moves].any() and (self.integrated or not space.fixed[0]):
            # Every recursion with the right level fits a constant series, so take the simplest.
            space = space.holding(moves, np.zeros(len(moves)))
        expand = partial(recursion.expand, kind, layout)
        region = _with(space, self._floor(layout) if floored else None)

        best = None
        for start in self.starts(space) if search.start is None else [search.start.copy()]:
            if centred:
                start[0] /= max(1 - layout.is_lag @ start, 1e-6)
            optimum = maximize(expand, start, region, maxiter=search.maxiter, tolerance=search.tolerance)
            # A run that converged is preferred to one that stopped at the same height.
            height = optimum.expansion.value + 1e-7 * optimum.converged
            if math.isfinite(height) and (best is None or height > best[0] + 1e-9):
                if best is None and self._is_clear(optimum, region):
                    best = height, optimum
                    break
                best = height, optimum
        if best is None:
            raise ValueError(
                "The data are impossible at the starting values: a positive count has a mean of zero or less. "
                'Check `fixed` and `start_params`, or use link="log".'
            )
        optimum = best[1]
        if not centred:
            return optimum
        params = optimum.params
        if self.start_has_run_off(optimum.expansion.theta):
            return self._finish_in_omega(kind, optimum, space, search)
        if not params[self._is_alpha].any() and not recursion.x.shape[1]:
            # With no alpha the mean is constant whatever the betas are.
            params = np.where(self._is_beta & ~space.fixed, 0.0, params)
            optimum = optimum._replace(expansion=expand(params))
        return optimum._replace(params=np.concatenate([optimum.expansion.theta[:1], params[1:]]))

    def start_has_run_off(self, theta: Array) -> bool:
        """Whether the log link's marginal start, ω/(1 − Σα − Σβ), is far from any log rate in the sample."""
        if not self.recursion.log or self.layout.derived is None or not self.recursion.mean_count:
            return False
        return bool(abs(theta[-2] - self._level) > _FAR_START)

    def _pin_of_betas(self, params: Array) -> Linear | None:
        """A start that has run off acts as a bound at zero on a beta, which would otherwise carry it into the sample.

        The curvature in such a beta comes from the start alone, and would give it a standard error like 1e-9.
        """
        if not self.recursion.log or not self.start_has_run_off(theta := self.layout.theta(params)):
            return None
        pinned = self._is_beta & (np.abs(params * theta[-2]) < _FAR_START) & (np.abs(params) < 1e-3)
        if not pinned.any():
            return None
        return Linear("a beta that the start holds at 0", np.eye(len(params))[pinned], -params[pinned])

    def _finish_in_omega(
        self, kind: int, centred: Optimum[Expansion], space: Space, search: Search
    ) -> Optimum[Expansion]:
        """Go on from a search in s_0 with one in ω.

        When a sample begins with zeros, s_0 = ω/(1 − Σα − Σβ) may fall without limit as the sum nears 1 at a steady ω.
        That valley is a hyperbola in s_0, along which Newton's method creeps, and a straight line in ω.
        """
        start = np.concatenate([centred.expansion.theta[:1], centred.params[1:]])
        expand = partial(self.recursion.expand, kind, self.layout)
        optimum = maximize(expand, start, space, maxiter=search.maxiter, tolerance=search.tolerance)
        if centred.converged and not optimum.converged:
            return centred._replace(params=start)
        return optimum._replace(iterations=centred.iterations + optimum.iterations)

    @cached_property
    def _level(self) -> float:
        """The state that gives the sample's mean rate."""
        recursion = self.recursion
        rate = max(recursion.mean_count, 0.1 / len(recursion.counts))
        rate /= recursion.exposure[recursion.rows].mean() if len(recursion.exposure) else 1.0
        return math.log(rate) if recursion.log else rate

    def _is_clear(self, optimum: Optimum[Expansion], space: Space) -> bool:
        recursion, params = self.recursion, optimum.params
        if not optimum.converged or len(recursion.mean_lags) > 1:
            return False
        if not len(recursion.mean_lags) and self.layout.derived is None:
            return True
        if len(recursion.counts) < _MANY_TERMS or not space.contains(params, margin=1e-3):
            return False
        _, covariance, failed = lapack.dposv(-optimum.expansion.hessian, np.eye(len(params)))
        return not failed and bool((params**2 > _CLEAR**2 * covariance.diagonal())[self._is_alpha].any())

    @property
    def _is_flat(self) -> bool:
        recursion = self.recursion
        constant = recursion.counts.max() == recursion.mean_count
        return constant and not (recursion.mean_count and len(recursion.exposure))

    @cached_property
    def _is_alpha(self) -> Array:
        return self.layout.sets(slice(1, 1 + len(self.recursion.count_lags)))

    @cached_property
    def _is_beta(self) -> Array:
        return (self.layout.is_lag > 0) & ~self._is_alpha

    def starts(self, space: Space) -> Iterator[Array]:
        recursion = self.recursion
        p, q = len(recursion.count_lags), len(recursion.mean_lags)
        seen = recursion.inputs[recursion.rows]
        level, is_regressor = self._level, self.layout.sets(slice(1 + p + q, -2))
        average = seen.sum() / len(seen) if recursion.log else level

        def point(alpha: float, beta: float, shares: Array | float) -> Array:
            theta = np.zeros(len(self.layout.matrix))
            theta[1 : 1 + p], theta[1 + p : 1 + p + q] = (
                alpha / max(p, 1),
                shares * (1 - alpha if self.integrated else beta),
            )
            params = space.nearest(theta @ (self.layout.matrix > 0))
            if not self.integrated and not space.fixed[0]:
                params[0] = level * (1 - self._is_beta @ params) - average * (self._is_alpha @ params)
                if not recursion.log:
                    params[0] = max(params[0], 1e-6 * level)
            if not recursion.log and space.fixed[0] and not self.integrated and space.lower[0] == 0:
                # With omega held at zero, the regressors must carry the level, or the first mean is zero.
                free = is_regressor & ~space.fixed
                if free.any():
                    columns, wanted = recursion.x[:, free[is_regressor]], level * (1 - self.layout.is_lag @ params)
                    params[free] = np.linalg.lstsq(columns, np.full(len(columns), wanted), rcond=None)[0]
            if self.distribution.power and not space.fixed[-1]:
                params[-1] = self._dispersion(params)
            return params

        yield point(*_match_autocorrelations(seen), 1 / max(q, 1))
        rivals = _RIVALS + _LOG_LINK_RIVALS * recursion.log if q else ((0.05, 0.0), (0.9, 0.0))
        for shares in np.eye(q) if q > 1 else [1.0]:
            for alpha, beta in rivals:
                yield point(alpha, beta, shares)

    def _dispersion(self, params: Array) -> float:
        """A moment estimate that errs low, since the likelihood is concave on that side."""
        with np.errstate(all="ignore"):
            means = self.recursion.means(self.recursion.run(self.layout.theta(params))[0])
            excess = ((self.recursion.counts - means) ** 2 - means).sum() / (means**self.distribution.power).sum()
        most = 2.0 * (1 + self.recursion.mean_count) ** (2 - self.distribution.power)
        return min(0.7 * excess, most) if excess > 0 else 0.0


def _with(space: Space, *conditions: Linear | Curved | None) -> Space:
    added = [condition for condition in conditions if condition is not None]
    return replace(space, constraints=(*space.constraints, *added)) if added else space


def _match_autocorrelations(values: Array) -> tuple[float, float]:
    """The α and β of the INGARCH(1, 1) process with the first two autocorrelations, kept well inside the region."""
    centred = values - values.sum() / len(values)
    squares = float(centred @ centred) or 1.0
    first = min(max(float(centred[1:] @ centred[:-1]) / squares, 0.05), 0.9)
    persistence = min(max(float(centred[2:] @ centred[:-2]) / squares / first, first + 0.05), 0.95)
    gap = 1 - persistence**2
    alpha = 2 * first * gap / (gap + math.sqrt(gap**2 + 4 * (persistence - first) * first * gap))
    return alpha, persistence - alpha
