"""The recursion s = drive + a(L)·z + b(L)·s of `kernels.feedback`, which INGARCH and GLARMA share."""

import math
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from inarx._typing import Array
from inarx.base.conditional.family import ConditionalFamily, Filtered, are_valid
from inarx.base.conditional.rows import Rows
from inarx.base.family import Options
from inarx.base.futures import Simulation
from inarx.dynamics.autoregression import Lagged, is_stable
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.space import Space
from inarx.kernels import feedback
from inarx.kernels.draws import ingredients
from inarx.laws.count_law import CountLaw, Recipe

# A run has settled when the kernel's variances are the law's to this share, which usually takes four passes.
_AGREEMENT = 1e-12
_MOST_PASSES = 60
# With an infinite variance, every residual is zero.
_NO_RESIDUALS = np.array([[0.0, 0.0, np.inf]])
_NO_DRAWS = (*ingredients(Recipe(), False), None)


class Link(Enum):
    """The scale of the levels. A rate is a mean over its size, which is the exposure or the trials."""

    identity = feedback.IDENTITY
    log = feedback.LOG
    logit = feedback.LOGIT

    def level(self, rate: Any) -> Any:
        return np.log(rate) if self is Link.log else special.logit(rate) if self is Link.logit else rate

    def rate(self, level: Any) -> Any:
        return np.exp(level) if self is Link.log else special.expit(level) if self is Link.logit else level

    def padded(self, count: Any, size: Any) -> Any:
        """The link of a count. The padding keeps it finite at 0, and at the number of trials."""
        if self is Link.logit:
            return np.log((count + 0.5) / (size - count + 0.5))
        return np.log((count + 1) / size) if self is Link.log else count / size

    def derivatives(self, means: Array, sizes: Array) -> tuple[Array, Array | float]:
        """The first two derivatives of the means in their levels."""
        if self is Link.logit:
            rise = means * (1 - means / sizes)
            return rise, rise * (1 - 2 * means / sizes)
        return (means, means) if self is Link.log else (sizes, 0.0)


class History(NamedTuple):
    """Levels s and inputs z, with the oldest first."""

    levels: Array
    inputs: Array

    def last(self, number: int) -> "History":
        return History(*(values[len(values) - number :].copy() for values in self))


@dataclass(frozen=True)
class Recursion(Lagged):
    """The recursion at given parameters. `a` and `b` have a coefficient for each of the ascending `lags`.

    At `power` 0 the input is the count's padded link, and otherwise it is (count − mean)/variance^power.
    """

    a: Array
    b: Array
    link: Link
    power: float
    law: CountLaw
    shape: Array

    @cached_property
    def moving_average(self) -> Array:
        """1 − b(L). Counts that are fed back under the identity link are an ARMA process with these polynomials."""
        return self.by_lag(-self.b, 1.0)

    @cached_property
    def autoregression(self) -> Array:
        """1 − a(L) − b(L)."""
        return self.by_lag(-self.a - self.b, 1.0)

    @property
    def is_stationary(self) -> bool:
        """A count's padded link follows its level where counts are large, and a residual does not."""
        coefficients = self.b if self.power else self.a + self.b
        if (coefficients >= 0).all():
            return bool(coefficients.sum() < 1 - 1e-10)
        return is_stable(self.by_lag(-coefficients, 1.0))

    def input(self, y: Array, means: Array, size: float) -> Array:
        if not self.power:
            return self.link.padded(y, size)
        trials = np.full(means.shape, size) if self.link is Link.logit else None
        return (y - means) / self.law.variance(means, self.shape, trials) ** self.power

    def run(self, drive: Array, y: Array, rows: Rows, start: History) -> tuple[Array, History]:
        """The means, which are NaN from where the recursion fails, and the history with these rows added.

        `y` has the counts, or their inputs at `power` 0.

        The kernel takes a variance c·m + d·m² in each row, which is exact for most laws. For any other, that curve
        touches the law's variance at the last pass's mean, and the passes go on until the two agree. This is Newton's
        method on the whole series, and each pass settles at least one more row.
        """
        if (curves := self._exact_curves(rows)) is not None:
            return self._pass(drive, y, rows, start, curves)
        curves = np.repeat(_NO_RESIDUALS, len(y), axis=0)
        for _ in range(_MOST_PASSES):
            all_means, history = self._pass(drive, y, rows, start, curves)
            means = all_means[~np.isnan(all_means)]
            linear, quadratic, floor = curves[: len(means)].T
            touching = self._touching_curves(means, rows[: len(means)].trials, 1e-3)
            taken = np.maximum(linear + quadratic * means, floor)
            right = touching[:, 0] + touching[:, 1] * means
            # Near certainty, c + d·m is a small difference of large terms, so the error is judged by those.
            unsettled = ~(np.abs(taken - right) <= _AGREEMENT * (right + np.abs(touching[:, 0])))
            if not unsettled.any():
                return all_means, history
            curves[: len(means)] = touching
        # The recursion magnifies the smallest error without end, which counts as an explosion.
        all_means[unsettled.argmax() :] = np.nan
        return all_means, history

    def _exact_curves(self, rows: Rows) -> Array | None:
        """The curves of a law whose variance is known to be quadratic in its mean, as that of every recipe is."""
        if not self.power:
            return _NO_RESIDUALS
        if (quadratic := self.law.quadratic_variance(self.shape)) is not None:
            return np.array([[*quadratic, 0.0]])
        return None if self.law.recipe(self.shape) is None else self._touching_curves(rows.units / 2, rows.trials, 0.0)

    def _touching_curves(self, means: Array, trials: Array | None, least_share: float) -> Array:
        variance, gradient, _ = self.law.variance_derivatives(means, self.shape, trials)
        ratio = variance / means
        slope = (gradient[:, 0] - ratio) / means
        return np.column_stack([ratio - slope * means, slope, least_share * ratio])

    def _pass(self, drive: Array, y: Array, rows: Rows, start: History, curves: Array) -> tuple[Array, History]:
        levels, inputs = self._histories(start, 1, len(y))
        means = np.zeros(len(y))
        no_draws = np.empty((0, 1), np.int64)
        failed = feedback.run(y, drive, rows.units, curves, *self._terms, *_NO_DRAWS, no_draws, means, levels, inputs)
        if failed >= 0:
            means[failed:] = np.nan
        return means, History(levels[0], inputs[0])

    @cached_property
    def _terms(self) -> tuple[Array, Array, Array, int, float]:
        return self.lags, self.a, self.b, self.link.value, self.power

    def _histories(self, start: History, paths: int, steps: int) -> Array:
        """The levels and the inputs of so many paths, with the start filled in."""
        histories = np.empty((2, paths, self.memory + steps))
        histories[0, :, : self.memory] = start.levels
        histories[1, :, : self.memory] = start.inputs
        return histories

    def carry(self, direct: Array, gains: Array) -> Array:
        """What small changes of the drive add up to in the levels, given each input's derivative in its level."""
        before = np.zeros(self.memory)
        changes = np.append(before, direct)[None]
        gains = np.append(before, gains)
        fixed = np.zeros((len(self.lags), 1))
        feedback.carry_forward(changes, gains, gains, gains, self.lags, self.a, self.b, fixed, fixed)
        return changes[0, self.memory :]

    def simulate(self, drive: Array, rows: Rows, start: History, simulation: Simulation) -> tuple[Array, Array, int]:
        """Counts by step and repetition, each step's sum of means, and the step that fails or else −1."""
        repetitions, rng = simulation
        counts = np.empty((len(rows), repetitions), np.int64)
        means = np.zeros(len(rows))
        unseen = np.full(len(rows), np.nan)
        recipe = self.law.recipe(self.shape)
        if recipe is not None and (curves := self._exact_curves(rows)) is not None:
            law = *ingredients(recipe, rows.bounded), rng
            levels, inputs = self._histories(start, 1, len(rows))
            failed = feedback.run(unseen, drive, rows.units, curves, *self._terms, *law, counts, means, levels, inputs)
            return counts, means, failed
        # The kernel cannot draw this law, so it takes all the paths one step at a time.
        levels, inputs = histories = self._histories(start, repetitions, 1)
        least = feedback.SMALLEST_RATE if self.power else 0.0
        most = feedback.LARGEST_PROBABILITY if self.power else 1.0
        for step, size in enumerate(rows.units):
            now = slice(step, step + 1)
            row = unseen[now], drive[now], rows.units[now], _NO_RESIDUALS, *self._terms
            if feedback.run(*row, *_NO_DRAWS, counts, means[now], levels, inputs) >= 0:
                return counts, means, step
            each = size * self.link.rate(levels[:, -1]).clip(least, most if rows.bounded else None)
            trials = np.full(repetitions, size) if rows.bounded else None
            counts[step] = self.law.sample(each, self.shape, rng, trials)
            inputs[:, -1] = self.input(counts[step], each, size)
            histories[..., :-1] = histories[..., 1:]
        return counts, means, -1


class Direct(NamedTuple):
    """A family's own part of the derivatives of a run. The arrays cover its whole history.

    `slopes` has those of the start and the drive, a row for each parameter. `gains` and `bends` have the two of each
    input in its level. `curvature(effects)` adds up the second derivatives of the start, the drive and the inputs'
    part in the shape, weighted by these effects, as a matrix to which its transpose is then added. By the time it is
    called, `slopes` holds the derivatives of the levels.
    """

    slopes: Array
    gains: Array
    bends: Array
    curvature: Callable[[History], Array | float]


@dataclass
class Run:
    """A run of the recursion. It gets its derivatives when they are first needed."""

    params: Array
    recursion: Recursion
    y: Array
    rows: Rows
    means: Array
    history: History
    direct: Direct | None = None

    @property
    def has_failed(self) -> bool:
        return bool(np.isnan(self.means[-1:]).any())


class FeedbackFamily(ConditionalFamily[Options]):
    """A family whose means follow a `Recursion`, and whose state is a `History`.

    The coefficients are linear in the parameters: a = `a_slopes` @ params, and b = `b_slopes` @ params + `b_offset`.
    """

    link: Link
    power = 0.0
    lags: Array
    a_slopes: Array
    b_slopes: Array
    b_offset: Array | float = 0.0
    _last_run: Run | None = None

    @abstractmethod
    def drive(self, params: Array, x: Array) -> Array:
        """The part of each level that these regressors give."""

    @abstractmethod
    def direct(self, run: Run) -> Direct: ...

    def new_run(self, params: Array, y: Array, rows: Rows, start: History) -> Run:
        recursion = self.recursion(params)
        fed = y if self.power else self.observed_inputs if y is self.y else self.link.padded(y, rows.units)
        return Run(params.copy(), recursion, y, rows, *recursion.run(self.drive(params, rows.x), fed, rows, start))

    @property
    def cells(self) -> int:
        """A search also holds the derivatives of the levels and the inputs, at several points."""
        return super().cells + 4 * len(self.y) * len(self.layout)

    @cached_property
    def observed_inputs(self) -> Array:
        return self.link.padded(self.y, self.rows.units)

    def in_sample(self, params: Array) -> Run:
        """The last run through the sample is kept, since a fit asks many things about its estimates."""
        run = self._last_run
        if run is None or run.params.tobytes() != params.tobytes():
            run = self._last_run = self.new_run(params, self.y, self.rows, self.initial_state(params))
        return run

    def _differentiate(self, run: Run) -> Direct:
        """The derivatives, with `slopes` carried through the recursion."""
        if run.direct is None:
            direct = self.direct(run)
            feedback.carry_forward(direct.slopes, direct.gains, *run.history, *self._coefficients(run))
            direct.slopes.flags.writeable = False
            run.direct = direct
        return run.direct

    def _coefficients(self, run: Run) -> tuple[Array, Array, Array, Array, Array]:
        return self.lags, run.recursion.a, run.recursion.b, self.a_slopes, self.b_slopes

    def _jacobian(self, run: Run) -> Array:
        slopes = self._differentiate(run).slopes[:, run.recursion.memory :]
        is_plain = self.link is Link.identity and run.rows.sizes is None
        return (slopes if is_plain else slopes * self.link.derivatives(run.means, run.rows.units)[0]).T

    def run(
        self, params: Array, y: Array, rows: Rows, state: History | None = None, *, derivatives: bool = False
    ) -> Filtered:
        with np.errstate(all="ignore"):
            if y is self.y and rows is self.rows and state is None:
                run = self.in_sample(params)
            else:
                run = self.new_run(params, y, rows, state or self.initial_state(params))
            jacobian = self._jacobian(run) if derivatives and not run.has_failed else None
        return Filtered(run.means.copy(), jacobian, state=run.history.last(run.recursion.memory))

    def likelihood(self, params: Array) -> Likelihood:
        run = self.in_sample(params)
        means = self.in_terms(run.means)
        if run.has_failed or (self.link is Link.identity and not are_valid(means, self.trials).all()):
            return Likelihood.impossible(self.sample.nobs, len(params))
        direct = self._differentiate(run)
        terms, first, second = self.law.derivatives(self.sample.counts, means, run.recursion.shape, self.trials)
        effects = History(*np.zeros((2, len(direct.gains))))
        own = self.in_all_rows(first), self.in_all_rows(second), run.means, self.rows.units, self.link.value
        gradient, half = feedback.add_up(*own, *direct[:3], *self._coefficients(run), *effects, np.empty(len(self.y)))
        half += direct.curvature(effects)
        if not math.isfinite(gradient.sum()) and self.power:
            return Likelihood.impossible(self.sample.nobs, len(params))

        def scores() -> Array:
            values = self.in_terms(self._jacobian(run)) * first[:, :1]
            values[:, self.layout.places("shape")] += first[:, 1:]
            return values

        return Likelihood(terms, scores, half + half.T, sums=(terms.sum(), gradient))

    @cached_property
    def in_lags(self) -> Array:
        """Marks the parameters that move the coefficient of some lag."""
        return np.any([self.a_slopes, self.b_slopes], axis=(0, 1))

    def without_idle(self, space: Space) -> Space:
        """Zeros alone would send the lags and the shape off without end, so those are held at their plainest."""
        if self.sample.counts.any():
            return space
        is_idle = self.in_lags.copy()
        plainest = space.clip(np.zeros(len(is_idle)))
        if self.law.quadratic_variance(self.shape(plainest)) is not None:
            is_idle |= self.layout.mask("shape")
        return space.holding(is_idle, plainest)

    def lag_slopes(self, block: str, lags: Any) -> Array:
        """The matrix that takes the parameters of a block to the coefficients of these lags."""
        slopes = np.zeros((len(self.lags), len(self.layout)))
        slopes[:, self.layout.places(block)] = self.lags[:, None] == np.array(lags)
        return slopes

    def recursion(self, params: Array) -> Recursion:
        b = self.b_slopes @ params + self.b_offset
        return Recursion(self.lags, self.a_slopes @ params, b, self.link, self.power, self.law, self.shape(params))

    def settled_steps(self, params: Array) -> float:
        return min(self.lags[self.a_slopes @ params != 0], default=np.inf)

    def check_params(self, params: Array) -> None:
        """The results check the means, since new counts can make them invalid too."""

    def details(self) -> list[tuple[str, str]]:
        return [("Link", self.link.name), *super().details()]

    def paths(self, params: Array, state: History, rows: Rows, simulation: Simulation) -> tuple[Array, Array]:
        counts, means, failed = self.recursion(params).simulate(self.drive(params, rows.x), rows, state, simulation)
        if failed >= 0:
            raise self.failed_path(means[failed], rows.positions[failed])
        return counts, means / simulation.repetitions
