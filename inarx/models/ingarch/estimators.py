"""Maximum likelihood and least squares for INGARCH, which share one search."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import lapack

from inarx._typing import Array
from inarx.base.conditional.least_squares import require_one_free_shape, variance_curve
from inarx.base.conditional.stepping import are_valid
from inarx.dynamics.faint_memory import LONG, faint_peaks, may_be_white, working_residuals
from inarx.estimation.estimate import Estimate
from inarx.estimation.layout import ParameterLayout
from inarx.estimation.least_squares import least_squares, mean_equations, variance_step
from inarx.estimation.newton import Optimum
from inarx.estimation.search import Search
from inarx.estimation.space import Curved, Linear, Space
from inarx.models.ingarch.coordinates import Coordinates
from inarx.models.ingarch.link import Link
from inarx.models.ingarch.recursion import Criterion, Expansion, Recursion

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
# Under the identity link, the probability of a bounded count is kept this far below 1.
_CERTAINTY_GAP = 1e-9
_BELOW_ONE = "omega plus the sum of the alphas and betas < 1"


def probability_below_one(layout: ParameterLayout) -> Linear:
    """The condition under which no run of successes can take the probability of a bounded count past 1."""
    return Linear(_BELOW_ONE, -1.0 * layout.mask("omega", "alpha", "beta")[None], 1 - _CERTAINTY_GAP)


@dataclass(frozen=True)
class Estimator:
    recursion: Recursion
    coordinates: Coordinates
    layout: ParameterLayout
    integrated: bool

    def maximum_likelihood(self, search: Search) -> Estimate:
        (params, there, converged, iterations), condition = self._search(self.recursion.log_probabilities, search)
        space = _with(search.space, condition, self._pin_of_betas(params))
        with np.errstate(all="ignore"):
            likelihood = self.recursion.likelihood(there, self.coordinates, params)
        return Estimate(params, likelihood.equations(), space, converged, iterations, likelihood.value)

    def least_squares(self, search: Search) -> Estimate:
        space, counts = search.space, self.recursion.counts
        law, is_shape = self.recursion.law, self._is_shape
        require_one_free_shape(law, space, is_shape)
        if not self.integrated and self.recursion.trials is None:
            # The signs are free. Beyond the other conditions the recursion has no start, or does not forget it.
            lower = np.where(self._is_beta, -1.0, -np.inf)
            if law.quadratic_variance(self._plain_shape[is_shape]) is None:
                # Only a quadratic variance has a value beyond the bounds of the shape.
                lower = np.where(is_shape, space.lower, lower)
            space = replace(space, lower=np.where(space.fixed, space.lower, lower))
        held = space.holding(is_shape & ~space.fixed, self._plain_shape)
        (params, _, converged, iterations), condition = self._search(
            self.recursion.squares, search._replace(space=held)
        )
        space = _with(space, condition, self._pin_of_betas(params))
        mean = partial(self.recursion.curve, self.coordinates)
        if self.recursion.link.is_curved and (mean(params)[0][counts > 0] == 0).any():
            raise ValueError(
                "Least squares drives the mean to zero where the count is positive, so its fit rules out the sample. "
                'Use method="mle", or a smaller order.'
            )
        first = Estimate(params, mean_equations(counts, mean, params), space, converged, iterations)
        if not is_shape.any():
            return first
        means, slopes = mean(params)
        if self._shape_is_a_slope:
            space = replace(space, lower=np.where(is_shape & ~space.fixed, -np.inf, space.lower))
        elif law.quadratic_variance(params[is_shape]) is None:
            # A quadratic variance has a value even at the negative means that least squares may give.
            self._require_valid_means(means)
        # The means' own conditions were met in the first step, and the second does not move them.
        region = replace(
            space.unbounded(),
            lower=np.where(is_shape, space.lower, -np.inf),
            upper=np.where(is_shape, space.upper, np.inf),
        )
        variance = variance_curve(law, means, slopes, self.recursion.trials, is_shape)
        second = variance_step(
            first, counts, lambda _: (means, slopes), variance, is_shape, region, maxiter=search.maxiter
        )
        return replace(second, space=space)

    def best_valid(self, params: Array, search: Search) -> Array:
        """The valid point with the least sum of squares, and then the best shape within its bounds."""
        space, recursion = search.space, self.recursion
        is_free_shape = self._is_shape & ~space.fixed
        params = np.where(is_free_shape, self._plain_shape, params)
        if not space.contains(params):
            held = space.holding(is_free_shape, params)
            params = self._search(recursion.squares, search._replace(space=held, start=None))[0].params
        if not is_free_shape.any():
            return params
        means, slopes = recursion.curve(self.coordinates, params)
        variance = variance_curve(recursion.law, means, slopes, recursion.trials, self._is_shape)
        region = replace(space, constraints=()).holding(~is_free_shape, params)
        return least_squares((recursion.counts - means) ** 2, variance, params, region).params

    @cached_property
    def _shape_is_a_slope(self) -> bool:
        """Whether the variance is linear in the shape, so that least squares may take it below its bound."""
        first_guess = np.array([one.first_guess() for one in self.layout.blocks["shape"]])
        return self.recursion.law.gamma_scale(first_guess) is not None

    @cached_property
    def _plain_shape(self) -> Array:
        """Parameters with the shape at which it is held while least squares fits the mean."""
        recursion = self.recursion
        if self._shape_is_a_slope:
            return self.layout.join(shape=[min(max(0.0, one.lower), one.upper) for one in self.layout.blocks["shape"]])
        means = np.full(len(recursion.counts), recursion.mean_count)
        return self.layout.join(shape=recursion.law.start_from_fit(recursion.counts, means, recursion.trials))

    def _require_valid_means(self, means: Array) -> None:
        if not are_valid(means, self.recursion.trials).all():
            raise ValueError(
                f"Least squares gives some means that the {self.recursion.law.label} law cannot have, so it cannot "
                'fit the shape. Use method="mle".'
            )

    def _search(self, criterion: Criterion, search: Search) -> tuple[Optimum[Expansion], Linear | Curved | None]:
        """The optimum, and the further condition that was needed to keep the means above zero, if any.

        Few samples need one, and the floor has a row for each period, so the search is tried without first.
        """
        optimum = self._best_of_starts(criterion, search, floored=False)
        recursion, again = self.recursion, search._replace(start=None)
        if (
            not recursion.link.is_curved
            and recursion.x.shape[1]
            and recursion.run(optimum.expansion.theta)[0].min() < 0
        ):
            return self._best_of_starts(criterion, again, floored=True), self._floor(self.coordinates)
        if (limit := self._limit_on_alphas(optimum.params, search.space)) is not None:
            return self._best_of_starts(
                criterion, again._replace(space=_with(search.space, limit)), floored=False
            ), limit
        return optimum, None

    def _limit_on_alphas(self, params: Array, space: Space) -> Linear | None:
        """The lower limits of a stationary log-linear model, if these alphas pass them and put some means at zero.

        A sparse series in which zeros follow every positive count would otherwise send α to minus infinity.
        """
        recursion, is_lag = self.recursion, self.coordinates.is_lag
        if not recursion.link.is_curved or (params[self._is_alpha] >= -1).all() or space.fixed[is_lag > 0].any():
            return None
        with np.errstate(all="ignore"):
            if recursion.curve(self.coordinates, params)[0].min() >= _VANISHING * recursion.mean_count:
                return None
        rows = np.vstack([np.eye(len(params))[self._is_alpha], is_lag])
        return Linear("each alpha, and the sum of the alphas and betas, >= -1", rows, 1.0)

    def _floor(self, coordinates: Coordinates) -> Curved:
        """Under the identity link, regressors must not drive a mean below zero."""
        recursion, unit = self.recursion, self._level / max(self.recursion.mean_count, 1.0)

        def slack(params: Array) -> Array:
            return recursion.run(coordinates.theta(params))[0] / unit - _LEAST_MEAN

        def jacobian(params: Array) -> Array:
            return recursion.state_jacobian(coordinates, params, recursion.run(coordinates.theta(params))[2]) / unit

        return Curved("the mean >= 0 in every row", slack, jacobian)

    def _best_of_starts(self, criterion: Criterion, search: Search, *, floored: bool) -> Optimum[Expansion]:
        space, recursion = search.space, self.recursion
        centred = self.coordinates.derived == "start" and not space.fixed[0]
        coordinates = replace(self.coordinates, derived="omega") if centred else self.coordinates
        moves = self.layout.mask("alpha", "beta", "gamma")
        if self._is_flat and not space.fixed[moves].any() and (self.integrated or not space.fixed[0]):
            # Every recursion with the right level fits a constant series, so take the simplest.
            space = space.holding(moves, np.zeros(len(moves)))
        if not recursion.mean_count and recursion.law.quadratic_variance(self._plain_shape[self._is_shape]):
            # Zeros alone would send the shape to its far end. These laws are Poisson at their lower bounds.
            space = space.holding(self._is_shape, space.lower)
        expand = partial(recursion.expand, criterion, coordinates)
        region = _with(_in_start(space) if centred else space, self._floor(coordinates) if floored else None)

        def moved(start: Array) -> Array:
            start = start.copy()
            if centred:
                start[0] /= max(1 - coordinates.is_lag @ start, 1e-6)
            return start

        starts = map(moved, self.starts(space, criterion) if search.start is None else [search.start])
        optimum = search._replace(space=region, start=None).best(
            expand, starts, is_clear=partial(self._is_clear, space=region, criterion=criterion)
        )
        if optimum is None:
            raise ValueError(
                "The data are impossible at the starting values: a positive count has a mean of zero or less. "
                'Check `fixed` and `start_params`, or use link="log".'
            )
        if not centred:
            return optimum
        params = optimum.params
        if self.start_has_run_off(optimum.expansion.theta):
            return self._finish_in_omega(criterion, optimum, space, search)
        if not params[self._is_alpha].any() and not recursion.x.shape[1]:
            # With no alpha the mean is constant whatever the betas are.
            params = np.where(self._is_beta & ~space.fixed, 0.0, params)
            optimum = optimum._replace(expansion=expand(params))
        return optimum._replace(params=np.concatenate([optimum.expansion.theta[:1], params[1:]]))

    def start_has_run_off(self, theta: Array) -> bool:
        """Whether the log link's marginal start, ω/(1 − Σα − Σβ), is far from any log rate in the sample."""
        if not self.recursion.link.is_curved or self.coordinates.derived is None or not self.recursion.mean_count:
            return False
        return bool(abs(theta[self.coordinates.start] - self._level) > _FAR_START)

    def _pin_of_betas(self, params: Array) -> Linear | None:
        """A start that has run off acts as a bound at zero on a beta, which would otherwise carry it into the sample.

        The curvature in such a beta comes from the start alone, and would give it a standard error like 1e-9.
        """
        if not self.recursion.link.is_curved or not self.start_has_run_off(theta := self.coordinates.theta(params)):
            return None
        pinned = self._is_beta & (np.abs(params * theta[self.coordinates.start]) < _FAR_START) & (np.abs(params) < 1e-3)
        if not pinned.any():
            return None
        return Linear("a beta that the start holds at 0", np.eye(len(params))[pinned], -params[pinned])

    def _finish_in_omega(
        self, criterion: Criterion, centred: Optimum[Expansion], space: Space, search: Search
    ) -> Optimum[Expansion]:
        """Go on from a search in s_0 with one in ω.

        When a sample begins with zeros, s_0 = ω/(1 − Σα − Σβ) may fall without limit as the sum nears 1 at a steady ω.
        That valley is a hyperbola in s_0, along which Newton's method creeps, and a straight line in ω.
        """
        start = np.concatenate([centred.expansion.theta[:1], centred.params[1:]])
        expand = partial(self.recursion.expand, criterion, self.coordinates)
        optimum = search.within(space).climb(expand, start)
        if centred.converged and not optimum.converged:
            return centred._replace(params=start)
        return optimum._replace(iterations=centred.iterations + optimum.iterations)

    @cached_property
    def _level(self) -> float:
        """The state that gives the sample's mean rate."""
        recursion = self.recursion
        rate = max(recursion.mean_count, 0.1 / len(recursion.counts))
        rate /= recursion.exposure[recursion.rows].mean() if len(recursion.exposure) else 1.0
        if recursion.link is Link.LOGIT:
            rate = min(rate, 1 - 0.1 / recursion.exposure[recursion.rows].sum())
        return float(recursion.link.state(rate))

    def _is_clear(self, optimum: Optimum[Expansion], space: Space, criterion: Criterion) -> bool:
        recursion, params, curvature = self.recursion, optimum.params, -optimum.expansion.hessian
        if not optimum.converged or len(recursion.mean_lags) > 1:
            return False
        if not len(recursion.mean_lags) and self.coordinates.derived is None:
            return True
        if criterion == recursion.squares and (is_shape := self._is_shape).any():
            # The sum of squares does not depend on the shape, so holding that casts no doubt on the peak.
            lower, upper = np.where(is_shape, -np.inf, space.lower), np.where(is_shape, np.inf, space.upper)
            space, curvature = replace(space, lower=lower, upper=upper), curvature + np.diag(is_shape)
        if len(recursion.counts) < _MANY_TERMS or not space.contains(params, margin=1e-3):
            return False
        _, covariance, failed = lapack.dposv(curvature, np.eye(len(params)))
        return not failed and bool((params**2 > _CLEAR**2 * covariance.diagonal())[self._is_alpha].any())

    @property
    def _is_flat(self) -> bool:
        recursion = self.recursion
        constant = recursion.counts.max() == recursion.mean_count
        return constant and not (recursion.mean_count and len(recursion.exposure))

    @cached_property
    def _is_alpha(self) -> Array:
        return self.layout.mask("alpha")

    @cached_property
    def _is_beta(self) -> Array:
        return self.layout.mask("beta")

    @cached_property
    def _is_shape(self) -> Array:
        return self.layout.mask("shape")

    def _faint_peaks(self, space: Space, criterion: Criterion) -> list[tuple[float, float]]:
        """The α and β of the highest peaks of a plain INGARCH(1, 1), if the sample is long and all but white noise."""
        recursion = self.recursion
        if len(recursion.y) < LONG or recursion.x.shape[1] or len(recursion.exposure) or self.integrated:
            return []
        lags = recursion.count_lags.tolist(), recursion.mean_lags.tolist()
        if lags != ([1], [1]) or space.fixed[~self._is_shape].any() or not may_be_white(recursion.y):
            return []
        means = np.full(len(recursion.counts), recursion.mean_count)
        shape = np.array(recursion.law.start_from_fit(recursion.counts, means, None), float)
        residuals = working_residuals(criterion(means, shape))
        if recursion.link.is_curved:
            residuals /= recursion.mean_count
        return faint_peaks(residuals, recursion.inputs[recursion.rows], positive=not recursion.link.is_curved)

    def starts(self, space: Space, criterion: Criterion | None = None) -> Iterator[Array]:
        recursion = self.recursion
        p, q = len(recursion.count_lags), len(recursion.mean_lags)
        seen = recursion.inputs[recursion.rows]
        level, is_regressor = self._level, self.layout.mask("gamma")
        average = seen.sum() / len(seen) if recursion.link.is_curved else level
        fits_shape = (self._is_shape & ~space.fixed).any()

        def point(alpha: float, beta: float, shares: Array | float) -> Array:
            betas = shares * (1 - alpha if self.integrated else beta)
            theta = self.coordinates.blocks.join(alpha=alpha / max(p, 1), beta=betas)
            params = space.nearest(theta @ (self.coordinates.matrix > 0))
            if not self.integrated and not space.fixed[0]:
                params[0] = level * (1 - self._is_beta @ params) - average * (self._is_alpha @ params)
                if not recursion.link.is_curved:
                    params[0] = max(params[0], 1e-6 * level)
            if not recursion.link.is_curved and space.fixed[0] and not self.integrated and space.lower[0] == 0:
                # With omega held at zero, the regressors must carry the level, or the first mean is zero.
                free = is_regressor & ~space.fixed
                if free.any():
                    columns, wanted = recursion.x[:, free[is_regressor]], level * (1 - self.coordinates.is_lag @ params)
                    params[free] = np.linalg.lstsq(columns, np.full(len(columns), wanted), rcond=None)[0]
            if fits_shape:
                with np.errstate(all="ignore"):
                    means = recursion.means(recursion.run(self.coordinates.theta(params))[0])
                    params[self._is_shape] = recursion.law.start_from_fit(recursion.counts, means, recursion.trials)
                params = space.clip(params)
            return params

        if criterion is not None and (peaks := self._faint_peaks(space, criterion)):
            yield from (point(alpha, beta, 1.0) for alpha, beta in peaks)
            return
        yield point(*_match_autocorrelations(seen), 1 / max(q, 1))
        rivals = _RIVALS + _LOG_LINK_RIVALS * recursion.link.is_curved if q else ((0.05, 0.0), (0.9, 0.0))
        for shares in np.eye(q) if q > 1 else [1.0]:
            for alpha, beta in rivals:
                yield point(alpha, beta, shares)


def _with(space: Space, *conditions: Linear | Curved | None) -> Space:
    added = [condition for condition in conditions if condition is not None]
    return replace(space, constraints=(*space.constraints, *added)) if added else space


def _in_start(space: Space) -> Space:
    """The space with s_0 in the place of ω. As ω = s_0·(1 − Σα − Σβ), ω + Σα + Σβ < 1 becomes s_0 < 1."""
    others = tuple(condition for condition in space.constraints if condition.label is not _BELOW_ONE)
    if len(others) == len(space.constraints):
        return space
    return replace(space, upper=np.append(1 - _CERTAINTY_GAP, space.upper[1:]), constraints=others)


def _match_autocorrelations(values: Array) -> tuple[float, float]:
    """The α and β of the INGARCH(1, 1) process with the first two autocorrelations, kept well inside the region."""
    centred = values - values.sum() / len(values)
    squares = float(centred @ centred) or 1.0
    first = min(max(float(centred[1:] @ centred[:-1]) / squares, 0.05), 0.9)
    persistence = min(max(float(centred[2:] @ centred[:-2]) / squares / first, first + 0.05), 0.95)
    gap = 1 - persistence**2
    alpha = 2 * first * gap / (gap + math.sqrt(gap**2 + 4 * (persistence - first) * first * gap))
    return alpha, persistence - alpha
