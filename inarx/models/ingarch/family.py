"""The mathematics of INGARCH."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from inarx._typing import Array
from inarx._warnings import EstimationWarning, Note
from inarx.base.conditional.family import are_valid
from inarx.base.conditional.recursion import Direct, FeedbackFamily, History, Link, Run
from inarx.base.conditional.response import FeedbackResponse
from inarx.base.conditional.rows import Rows
from inarx.base.futures import Simulation
from inarx.base.sample import Sample
from inarx.dynamics.autoregression import faint_memories
from inarx.estimation.estimable import Coordinates, Squares, Substitution
from inarx.estimation.estimate import Estimate
from inarx.estimation.layout import Coefficients, ParameterLayout, lag_parameters
from inarx.estimation.mle import moved_to
from inarx.estimation.predictor import extreme_notes, rate_unit, vanishing_notes
from inarx.estimation.search import Expansion, Optimum
from inarx.estimation.space import Curved, Linear, Parameter, Space
from inarx.inputs.options import show_lags
from inarx.inputs.tables.future import Horizon
from inarx.laws.count_law import CountLaw
from inarx.models.ingarch import future
from inarx.predictive.laws import Prediction

_FIRST_COUNTS = 12
STARTS = {"marginal": "marginal mean", "mean": "sample mean", "first": f"first {_FIRST_COUNTS} counts"}
# The marginal mean is ω/(1 − Σα − Σβ), so a recursion that starts from it keeps the sum this far below 1.
_UNIT_ROOT_GAP = 1e-6
# Under the identity link, a mean is held this far above zero, and a probability this far below 1.
_LEAST_MEAN = 1e-8
_CERTAINTY_GAP = 1e-9
# A run of leading zeros that is less likely than this is taken to come before the series began.
_UNLIKELY = 0.01
# A start is forgotten once this share of it is left.
_FORGOTTEN = 0.05
# The sums of the alphas and of the betas at the further starts, from a short memory to a very long one.
_FURTHER = ((0.3, 0.02), (0.15, 0.6), (0.05, 0.92), (0.01, 0.985))
_FURTHER_WITH_SIGNS = ((0.3, -0.6), (-0.1, 0.6))
_FURTHER_WITHOUT_BETA = ((0.05, 0.0), (0.9, 0.0))
# With a free sign for alpha, the least sum of squares may lie where beta is 1 or −1.
_FURTHER_AT_EDGES = ((-0.03, 1.0), (1.0, -1.0))
# A peak is taken to be the only one if it rests on this many terms, and an alpha is this many errors from zero.
_MANY_TERMS = 400
_CLEAR = 6.0
_AT_ONCE = {
    Link.identity: "A regressor's coefficient is what a rise by 1 adds to the rate in the same period",
    Link.log: "exp(coef) is the ratio by which a regressor moves the mean in the same period",
    Link.logit: "exp(coef) is the ratio by which a regressor moves the odds in the same period",
}


@dataclass(frozen=True)
class INGARCHOptions:
    count_lags: tuple[int, ...]
    mean_lags: tuple[int, ...]
    link: Link
    law: CountLaw
    init: str
    integrated: bool
    skips_leading_zeros: bool


class _FirstCounts(NamedTuple):
    """The counts that stand in for those before the sample: how many, and the level and the input that they give."""

    number: int
    level: float
    input: float


class INGARCHFamily(FeedbackFamily[INGARCHOptions]):
    """s_t = ω + x_t′γ + Σ α_j z_{t−j} + Σ β_j s_{t−j}, where the input z is the link of a count."""

    def __init__(self, sample: Sample, options: INGARCHOptions) -> None:
        self._skipped = _zeros_before_the_start(sample) if options.skips_leading_zeros else 0
        if self._skipped:
            sample = sample.using(sample.used & (np.arange(len(sample.y)) >= self._skipped))
        super().__init__(sample, options)
        self.law = options.law
        self.link = options.link
        integrated = options.integrated
        self.title = (
            f"{'Integrated ' * integrated}INGARCH({show_lags(options.count_lags)}, {show_lags(options.mean_lags)})"
        )
        self._is_linear = self.link is Link.identity
        least = 0.0 if self._is_linear else -np.inf
        unit = rate_unit(sample.exposure) if self._is_linear else 1.0
        mean_lags = options.mean_lags[:-1] if integrated else options.mean_lags
        self.layout = ParameterLayout(
            omega=[] if integrated else [Parameter("omega", least, unit=unit)],
            alpha=lag_parameters("alpha", options.count_lags, least, 1.0 if integrated else np.inf),
            beta=lag_parameters("beta", mean_lags, max(least, -1.0), 1.0),
            gamma=Coefficients(sample.designs["exog"], unit=unit),
            shape=self.law.shape_parameters,
        )
        self._is_lag = self.layout.join(alpha=1.0, beta=1.0)
        self.lags = np.array(sorted({*options.count_lags, *options.mean_lags}), np.int64)
        self.a_slopes = self.lag_slopes("alpha", options.count_lags)
        self.b_slopes = self.lag_slopes("beta", mean_lags)
        if integrated:
            # The last beta is 1 less the others and the alphas.
            self.b_offset = 1.0 * (self.lags == options.mean_lags[-1])
            self.b_slopes -= np.outer(self.b_offset, self._is_lag)

    @cached_property
    def space(self) -> Space:
        options = self.options
        below_one = -self._is_lag[None]
        conditions = []
        if options.integrated:
            if self._is_lag.sum() > 1:
                conditions.append(Linear(f"the implied beta.L{options.mean_lags[-1]} >= 0", below_one, 1.0))
            return self.layout.space(*conditions)
        if options.init == "marginal" and len(self.lags):
            conditions.append(Linear("the sum of the alphas and betas < 1", below_one, 1 - _UNIT_ROOT_GAP))
        if len(options.mean_lags) > 1:
            is_beta = self.layout.join(beta=1.0)
            conditions.append(Linear("the sum of the betas within -1 and 1", np.stack([is_beta, -is_beta]), 1.0))
        if self.sample.rules.bounded and self._is_linear and not self.sample.x.shape[1]:
            # No run of successes can then take the probability past 1.
            row = below_one - self.layout.join(omega=1.0)
            conditions.append(Linear("omega plus the sum of the alphas and betas < 1", row, 1 - _CERTAINTY_GAP))
        return self.layout.space(*conditions)

    def persistence(self, params: Array) -> float:
        """Σα + Σβ."""
        return 1.0 if self.options.integrated else float(self._is_lag @ params)

    # The recursion.

    @cached_property
    def y(self) -> Array:
        y = self.sample.y[: self.sample.end]
        return np.where(np.arange(len(y)) < self._skipped, np.nan, y) if self._skipped else y

    def drive(self, params: Array, x: Array) -> Array:
        omega = 0.0 if self.options.integrated else params[0]
        return x @ params[self.layout.places("gamma")] + omega if x.shape[1] else np.full(len(x), omega)

    @cached_property
    def _first_counts(self) -> _FirstCounts:
        seen = np.flatnonzero(~np.isnan(self.y))
        if self.options.init == "first":
            # From a start of zero these forms would rule out every positive count.
            needs_positive = self.options.integrated or not self._is_linear
            positive = int((self.y[seen] > 0).argmax()) + 1 if needs_positive and len(seen) else 0
            seen = seen[: max(_FIRST_COUNTS, positive)]
        number = len(seen) or 1
        size = self.rows.units[seen].sum() or 1.0
        total = max(self.y[seen].sum(), 1e-10 * (self.link is Link.log))
        if self.link is Link.logit:
            # Half a count keeps the logit finite when all these trials had one outcome.
            total = min(max(total, 0.5), size - 0.5)
        return _FirstCounts(len(seen), self.link.level(total / size), self.link.padded(total / number, size / number))

    def initial_state(self, params: Array) -> History:
        memory = self.lags[-1] if len(self.lags) else 0
        if self.options.init == "marginal":
            before = np.full(memory, params[0] / (1 - self._is_lag @ params))
            return History(before, before)
        return History(np.full(memory, self._first_counts.level), np.full(memory, self._first_counts.input))

    def direct(self, run: Run) -> Direct:
        params = run.params
        memory = run.recursion.memory
        length = len(run.history.levels)
        slopes = np.zeros((len(params), length))
        slopes[self.layout.places("omega"), memory:] = 1.0
        slopes[self.layout.places("gamma"), memory:] = run.rows.x.T
        # An observed count's input is fixed. That of a missing one moves with its level, as the start's does.
        gains, bends = np.zeros((2, length))
        gains[:memory] = 1.0
        if (missing := np.isnan(run.y)).any():
            derivatives = self._input_derivatives(run.means[missing], run.rows.units[missing])
            gains[memory:][missing], bends[memory:][missing] = derivatives
        if self.options.init != "marginal":
            return Direct(slopes, gains, bends, lambda _: 0.0)
        # The start is ω/gap.
        gap = 1 - self._is_lag @ params
        of_start = self._is_lag * (params[0] / gap**2)
        of_start[0] = 1 / gap
        slopes[:, :memory] = of_start[:, None]

        def curvature(effects: History) -> Array:
            on_start = (effects.levels[:memory] + effects.inputs[:memory]).sum()
            return of_start[:, None] * (self._is_lag * (on_start / gap))

        return Direct(slopes, gains, bends, curvature)

    def _input_derivatives(self, means: Array, sizes: Array) -> tuple[Array | float, Array | float]:
        """The two derivatives in its level of the input that a mean gives."""
        if self._is_linear:
            return 1.0, 0.0
        rise, bend = self.link.derivatives(means, sizes)
        above = 1 / (means + (1.0 if self.link is Link.log else 0.5))
        below = 0.0 if self.link is Link.log else 1 / (sizes - means + 0.5)
        return (above + below) * rise, (above + below) * bend + (below**2 - above**2) * rise**2

    def invalid_mean(self, mean: float, where: str) -> ValueError:
        if self._is_linear and self.sample.rules.bounded:
            cure = 'Use link="logit", under which it stays inside.'
            return ValueError(f"The probability leaves the range 0 to 1 at {where}. {cure}")
        if mean < 0:
            cure = 'Use link="log", under which it stays positive.'
            return ValueError(f"The regressors drive the mean negative at {where}. {cure}")
        return super().invalid_mean(mean, where)

    # Estimation.

    def _region(self, space: Space, unguarded: Array) -> Space:
        """Where estimates are sought. `unguarded` marks the rows whose means the criterion would let fall below 0."""
        condition: Linear | Curved
        is_alpha = self.layout.mask("alpha")
        if self._is_linear and self.sample.x.shape[1] and unguarded.any():
            unit = self.rows.units[unguarded] * self._level / max(self.sample.counts.mean(), 1.0)

            def slack(params: Array) -> Array:
                return np.nan_to_num(self.filter(params).means[unguarded] / unit - _LEAST_MEAN, nan=1.0)

            def jacobian(params: Array) -> Array:
                slopes = self.filter(params, True).jacobian
                return np.zeros((len(unit), len(params))) if slopes is None else slopes[unguarded] / unit[:, None]

            condition = Curved("the mean >= 0 in every row", slack, jacobian)
        elif not self._is_linear and self._is_sparse and not space.fixed[self._is_lag > 0].any():
            rows = np.vstack([np.eye(len(is_alpha))[is_alpha], self._is_lag])
            condition = Linear("each alpha, and the sum of the alphas and betas, >= -1", rows, 1.0)
        else:
            return space
        return replace(space, constraints=(*space.constraints, condition))

    @cached_property
    def _is_sparse(self) -> bool:
        """Whether at some lag no positive count follows another, which would send that α to minus infinity."""
        positive = self.y > 0
        return any(not (positive[lag:] & positive[:-lag]).any() for lag in self.options.count_lags)

    def _likelihood_region(self, space: Space) -> Space:
        return self._region(space, ~(self.sample.used[: len(self.y)] & (self.y > 0)))

    def without_idle(self, space: Space) -> Space:
        """The betas are idle too where every alpha is held at zero, and a free ω can take their place."""
        if self._is_constant(1.0 * ((space.lower != 0) | ~space.fixed)) and not space.fixed[0]:
            space = space.holding(self.layout.mask("beta") & ~space.fixed, np.zeros(len(space.names)))
        return super().without_idle(space)

    def coordinates(self, space: Space) -> Coordinates:
        region = self._likelihood_region(self.without_idle(space))
        if self.link is not Link.log or self.rows.sizes is None or space.fixed[0]:
            return Coordinates(region, self.likelihood, np.asarray, np.asarray)
        # A search in ω + (1 − Σα − Σβ)·log(mean exposure) does not depend on the exposure's unit.
        shift = self.layout.join(omega=math.log(self.rows.sizes.mean()))
        basis = np.eye(len(shift)) + np.outer(shift, self._is_lag)

        def outward(point: Array) -> Array:
            return basis @ point - shift

        def inward(params: Array) -> Array:
            return params + shift * (1 - self._is_lag @ params)

        return Coordinates(region, lambda point: self.likelihood(outward(point)).along(basis), inward, outward)

    def squares(self, space: Space, *, valid: bool) -> Squares:
        squares = super().squares(space, valid=valid)
        if not (valid or self.options.integrated or self.sample.rules.bounded):
            # The signs are free. Beyond the other conditions the recursion has no start, or does not forget it.
            lower = np.where(self.layout.mask("beta"), -1.0, -np.inf)
            # Only a quadratic variance has a value beyond the bounds of the shape.
            if self.law.quadratic_variance(self.shape(space.lower.clip(0.0))) is None:
                lower = np.where(squares.in_variance, space.lower, lower)
            space = replace(space, lower=np.where(space.fixed, space.lower, lower))

        def further_starts(params: Array, information: Array) -> Iterator[Array]:
            starts = list(self._further_starts(params, information, space))
            yield from starts
            if starts and len(self.options.mean_lags) == 1 and (space.lower[self.layout.mask("alpha")] < 0).any():
                yield from (self._start(alpha, beta, 1.0, space) for alpha, beta in _FURTHER_AT_EDGES)
            if starts and self._is_linear and self.options.init == "marginal" and len(self.options.mean_lags) == 1:
                # Near a unit root the start is all but free to follow the first count, which can make a minimum.
                alpha = float(np.clip(params[self.layout.places("alpha")].sum(), 0.0, 0.9))
                start = self._start(alpha, 0.99 - alpha, 1.0, space)
                start[0] = (1 - self._is_lag @ start) * self._inputs[0]
                yield space.nearest(start)

        region = self._region(space, np.ones(len(self.y), bool))
        has_free_start = self.options.init == "marginal" and len(self.lags) and not space.fixed[0]
        substitution = _start_for_omega(region, self._is_lag) if has_free_start else None
        return replace(squares, region=region, further_starts=further_starts, substitution=substitution)

    def settle(self, estimate: Estimate, method: str) -> Estimate:
        params = estimate.params
        if method == "cls":
            means = self.means(params)
            # Only a quadratic variance has a value at the negative means that least squares may give.
            needs_valid_means = len(self.shape(params)) and self.law.quadratic_variance(self.shape(params)) is None
            if needs_valid_means and not are_valid(means, self.trials).all():
                raise ValueError(
                    f"Least squares gives some means that the {self.law.label} law cannot have, so it cannot fit the "
                    'shape. Use method="mle".'
                )
            if not self._is_linear and (means[self.sample.counts > 0] == 0).any():
                raise ValueError(
                    "Least squares drives the mean to zero where the count is positive, so its fit rules out the "
                    'sample. Use method="mle", or a smaller order.'
                )
            return estimate
        if (simpler := self.without_idle_betas(params, estimate.space)) is not params:
            estimate = moved_to(estimate, self, simpler)
        return replace(estimate, space=self._likelihood_region(estimate.space))

    def without_idle_betas(self, params: Array, space: Space) -> Array:
        """Where the mean is constant, any betas fit alike. This is the point with the same mean and none of them."""
        betas = params * (self.layout.mask("beta") & ~space.fixed)
        if space.fixed[0] or not (betas.any() and self._is_constant(params)):
            return params
        simpler = params - betas
        simpler[0] *= (1 - self._is_lag @ simpler) / (1 - self._is_lag @ params)
        return simpler

    @cached_property
    def _level(self) -> float:
        """The level that gives the sample's mean rate."""
        size = self.in_terms(self.rows.units).sum()
        rate = max(self.sample.counts.sum(), 0.1) / size
        return float(self.link.level(min(rate, 1 - 0.1 / size) if self.link is Link.logit else rate))

    @cached_property
    def _inputs(self) -> Array:
        return self.in_terms(self.observed_inputs)

    def _start(self, alpha: float, beta: float, shares: Array | float, space: Space) -> Array:
        """The point with these sums of the alphas and the betas that has the sample's level."""
        layout = self.layout
        options = self.options
        betas = np.ones(len(options.mean_lags)) * shares * (1 - alpha if options.integrated else beta)
        params = layout.join(alpha=alpha / max(len(options.count_lags), 1), beta=betas[: len(layout.blocks["beta"])])
        params = space.nearest(params)
        if options.integrated:
            return self.with_shape(params, space)
        p = layout.split(params)
        average_input = self._level if self._is_linear else self._inputs.mean()
        drive = self._level * (1 - p.beta.sum()) - average_input * p.alpha.sum()
        if options.init == "marginal" and not self._is_linear:
            # The level before the sample must not be far from the sample's either.
            drive = np.clip(drive, *((1 - self._is_lag @ params) * (self._level + np.array([-5, 5]))))
        is_free = layout.mask("gamma") & ~space.fixed
        if not space.fixed[0]:
            params[0] = max(drive, 1e-6 * self._level) if self._is_linear else drive
        elif self._is_linear and params[0] == 0 and is_free.any():
            # With omega held at zero, the regressors must carry the level, or the first mean is zero.
            columns = self.rows.x[:, is_free[layout.places("gamma")]]
            params[is_free] = np.linalg.lstsq(columns, np.full(len(columns), drive), rcond=None)[0]
        return self.with_shape(params, space)

    def starts(self, space: Space) -> Iterator[Array]:
        alpha, beta = _match_autocorrelations(self._inputs)
        yield self._start(alpha, beta, 1 / max(len(self.options.mean_lags), 1), self.without_idle(space))

    def further_starts(self, peak: Optimum[Expansion], space: Space) -> Iterator[Array]:
        return self._further_starts(peak.params, -peak.expansion.hessian if peak.converged else None, space)

    def _further_starts(self, params: Array, information: Array | None, space: Space) -> Iterator[Array]:
        mean_lags = len(self.options.mean_lags)
        if information is not None and self._is_clear(params, information, space):
            return
        sums = _FURTHER + _FURTHER_WITH_SIGNS * (not self._is_linear) if mean_lags else _FURTHER_WITHOUT_BETA
        sums += tuple((0.0, beta) for beta in faint_memories(self._inputs) if mean_lags)
        for shares in np.eye(mean_lags) if mean_lags else [0.0]:
            for alpha, beta in sums:
                yield self._start(alpha, beta, shares, space)

    def _is_clear(self, params: Array, information: Array, space: Space) -> bool:
        """Whether a peak can be taken for the only one."""
        mean_lags = len(self.options.mean_lags)
        is_marginal = self.options.init == "marginal"
        if not mean_lags and not is_marginal:
            return True
        free = np.flatnonzero(~(self.layout.mask("shape") | space.fixed))
        is_alpha = self.layout.mask("alpha")[free]
        if not is_alpha.any() and (not len(self.lags) or self._is_constant(params)):
            return True
        is_inside = space.part(free).contains(params[free], margin=1e-3)
        is_inside &= not is_marginal or self.persistence(params) < 1 - 1e-3
        if mean_lags > 1 or self.sample.nobs < _MANY_TERMS or not is_inside or not len(free):
            return False
        _, covariance, failed = lapack.dposv(information[free][:, free], np.eye(len(free)))
        return not failed and bool((params[free] ** 2 > _CLEAR**2 * covariance.diagonal())[is_alpha].any())

    def _is_constant(self, params: Array) -> bool:
        """With no alpha and no regressor, the rate stays at its marginal start whatever the betas are."""
        return self.options.init == "marginal" and not (self.a_slopes @ params).any() and not self.rows.x.size

    # What a user should know.

    def details(self) -> list[tuple[str, str]]:
        return [*super().details(), ("Starts from", STARTS[self.options.init])]

    def response(self) -> FeedbackResponse:
        later = ", which the lags then carry on." if len(self.lags) else "."
        return FeedbackResponse(self, "gamma", _AT_ONCE[self.link] + later)

    def notes(self, params: Array) -> list[Note]:
        options = self.options
        notes = [] if self._is_linear or not options.count_lags else super().notes(params)
        if self._skipped:
            text = (
                f"The first {self._skipped} periods have no count above zero, which the later ones make unlikely, so "
                'the series is taken to begin after them. Pass init="marginal" to fit them too.'
            )
            notes.append(Note(text))
        if options.init == "first" and (counts := self._first_counts.number) > _FIRST_COUNTS:
            text = f"The first {_FIRST_COUNTS} counts are zero, so the start is the mean of the first {counts}."
            notes.append(Note(text))
        if options.integrated:
            last = 1 - self._is_lag @ params
            return [*notes, Note(f"The model is integrated: omega = 0 and beta.L{options.mean_lags[-1]} = {last:.4f}.")]
        if not self._settles(params):
            persistence = self.persistence(params)
            cure = "integrated=True" if self._is_linear else 'link="identity"'
            if options.init == "marginal":
                cure = 'init="mean" or "first", which let the sum pass 1'
            text = (
                f"The fit is explosive or has a unit root (the alphas and betas add up to {persistence:.4f}), so it is "
                f"not stationary and its forecasts do not settle. Consider a trend, or {cure}."
            )
            notes.append(Note(text, EstimationWarning))
        if self.trials is not None and self.link is Link.logit:
            return notes + extreme_notes("probability", self.means(params) / self.trials)
        return notes if self._is_linear else notes + vanishing_notes("mean", self.means(params))

    def _settles(self, params: Array) -> bool:
        return self.persistence(params) < 1 - 2 * _UNIT_ROOT_GAP and self.recursion(params).is_stationary

    # After the sample.

    def predict(self, params: Array, horizon: Horizon, simulation: Simulation) -> Prediction:
        return future.predict(self, params, horizon, simulation)

    def future_paths(self, params: Array, horizon: Horizon, simulation: Simulation) -> tuple[Array, Array]:
        self._check_expected_counts(params, self.future_rows(horizon), self.last_state(params))
        return super().future_paths(params, horizon, simulation)

    def _check_expected_counts(self, params: Array, rows: Rows, state: History) -> None:
        """A single path's mean is held within its range, which must not hide an expected count outside it."""
        if self._is_linear and rows.x.size:
            self.check_means(self.skeleton(params, rows, state).means, rows)

    def draw(self, params: Array, rng: np.random.Generator) -> Array:
        if not self.sample.counts.any():
            self._check_expected_counts(params, self.rows, self.initial_state(params))
        elif not self._settles(params) or max(self.persistence(params), 0.0) ** len(self.rows) > _FORGOTTEN:
            # This sample never reaches a stationary law, so one like it starts where it did.
            return super().draw(params, rng)
        counts = np.zeros(len(self.sample.y), np.int64)
        counts[: len(self.rows)] = future.stationary_paths(self, params, self.rows, Simulation(1, rng))[:, 0]
        return counts

    def acf(self, params: Array, largest_lag: int) -> Array:
        _, variance, acf = future.stationary_moments(self, params, largest_lag)
        if variance == np.inf:
            raise ValueError(
                "The dispersion is so large that the variance is infinite, so there are no autocorrelations."
            )
        return acf


def _start_for_omega(region: Space, is_lag: Array) -> Substitution:
    """The marginal start s_0 = ω/(1 − Σα − Σβ), which has the sign of ω and so its bounds.

    Near a unit root the valley of the sum of squares is narrow and bent in ω, and straight in s_0.
    """

    def inward(params: Array) -> Array:
        return np.append(params[0] / (1 - is_lag @ params), params[1:])

    def outward(point: Array) -> Array:
        return np.append(point[0] * (1 - is_lag @ point), point[1:])

    def jacobian(point: Array) -> Array:
        matrix = np.eye(len(point))
        matrix[0] = -point[0] * is_lag
        matrix[0, 0] = 1 - is_lag @ point
        return matrix

    def in_start(condition: Linear | Curved) -> Linear | Curved:
        if isinstance(condition, Linear) and not condition.matrix[:, 0].any():
            return condition
        return Curved(
            condition.label,
            lambda point: condition.slack(outward(point)),
            lambda point: condition.jacobian(outward(point)) @ jacobian(point),
        )

    space = replace(region, constraints=tuple(map(in_start, region.constraints)))
    return Substitution(space, inward, outward, jacobian)


def _zeros_before_the_start(sample: Sample) -> int:
    """The number of rows before the first positive count, if a stationary series would hardly begin with their zeros.

    A log link can give such a run its low means only through a start far below the sample. The marginal start is the
    long-run level too, so the fit would go to a unit root to part the two. Regressors may explain the run instead.
    """
    first = int((sample.y > 0).argmax())
    later = sample.y[first:][sample.used[first:]]
    share_of_zeros = (np.count_nonzero(later == 0) + 1) / (len(later) + 2)
    if len(later) < _FIRST_COUNTS or share_of_zeros ** sample.used[:first].sum() >= _UNLIKELY:
        return 0
    is_explained = (np.ptp(sample.x[first : sample.end], axis=0) == 0) & (np.ptp(sample.x[: sample.end], axis=0) > 0)
    return 0 if is_explained.any() else first


def _match_autocorrelations(values: Array) -> tuple[float, float]:
    """The α and β of the INGARCH(1, 1) process with the first two autocorrelations, kept well inside the region."""
    if values.min() == values.max():
        return 0.0, 0.0
    centred = values - values.sum() / len(values)
    squares = float(centred @ centred)
    first = min(max(float(centred[1:] @ centred[:-1]) / squares, 0.05), 0.9)
    persistence = min(max(float(centred[2:] @ centred[:-2]) / squares / first, first + 0.05), 0.95)
    gap = 1 - persistence**2
    alpha = 2 * first * gap / (gap + math.sqrt(gap**2 + 4 * (persistence - first) * first * gap))
    return alpha, persistence - alpha
