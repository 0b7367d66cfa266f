"""How the mean of a conditional model responds to its regressors.

Expected counts start from the skeleton, which is the recursion fed with its own means. That is exact where the mean
is linear in past counts. Elsewhere the noise of the counts moves the mean too, and a correction allows for it.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from copy import deepcopy
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from scipy import special

from inarx._typing import Array
from inarx.base.conditional.noise import Feedback, NoiseCorrection
from inarx.base.conditional.rows import Rows
from inarx.base.conditional.stepping import run_hooks, simulate_hooks
from inarx.base.effects.delta import Estimates, Uncertain
from inarx.base.effects.regressors import Shifts, each_scenario
from inarx.base.effects.response import NoLongRunError, Response

BURN_INS = (64, 256, 1024, 4096, 16_384, 65_536)
# The longest for a recursion that is not compiled.
LONGEST_SLOW_BURN_IN = 4096
NO_LONG_RUN = "The model is not stationary, or all but so: it never forgets its start, and has no long run."
# A simulation has about so many counts, and is run with a shift that moves the logarithm of the skeleton about so far.
_SIMULATED_COUNTS, _SIMULATED_MOVE = 40_000, 0.5


class ConditionalResponse(Response):
    """The response that follows from the four hooks. `linear` says that the mean is linear in past counts."""

    meaning = "What a coefficient does to the count depends on the recursion that it enters."

    def __init__(
        self, model: Any, *, linear: bool = False, meaning: str | None = None, log_scale: bool = False
    ) -> None:
        super().__init__(model.family, meaning=meaning, log_scale=log_scale)
        self.model = model
        self._linear, self._burn_in = linear, BURN_INS[0]
        rows = model._periods[: model._end]
        # A period without trials has no term, and the recursion needs at least one.
        self._sample: Rows = replace(rows, sizes=np.maximum(rows.sizes, 1.0)) if rows.bounded else rows
        self._has_term = np.flatnonzero(model._rows)
        # The base's filter only runs the hooks, and comes last among the classes that define one.
        self._has_own_filter = sum("filter" in vars(family) for family in type(model).__mro__) > 1

    # Within a period.

    def immediate(self, params: Array, shifts: Shifts) -> Array:
        model, p, fitted = self.model, self.model._blocks(params), self._sample[self._has_term]
        scenarios = [iter(shifted(fitted, shift)) for shift in each_scenario(shifts)]
        state, means = model.initial_state(p), []
        with np.errstate(all="ignore"):
            for row, y, has_term in zip(model._hook_rows, model._y, model._rows):
                if has_term:
                    means.append([_mean_or_inf(model, p, state, next(rows)) for rows in scenarios])
                if np.isnan(y).any():
                    y = np.where(np.isnan(y), model.mean(p, state, row), y)[()]
                state = model.update(p, state, y, row)
        return np.array(means, float).swapaxes(0, 1).reshape(len(scenarios), *self.used.shape)

    # In the long run.

    def long_run_totals(self, estimates: Estimates, shifts: Shifts) -> Uncertain:
        scenarios = each_scenario(shifts)
        totals = self._skeleton_totals(estimates, scenarios, lambda means: means)
        if self._linear or self._is_linear(estimates.params):
            return totals
        values, slopes = totals
        base = self._simulated_total(estimates.params, scenarios[0])
        for place, shift in enumerate(scenarios[1:], 1):
            # The noise scales the logarithm of the skeleton's ratio by a factor.
            ratio = values[place] / values[0]
            factor = self._noise_factor(estimates.params, shift, values[0].sum(), values[place].sum(), base)
            log_slopes = factor * slopes[place] / values[place][:, None] + (1 - factor) * slopes[0] / values[0][:, None]
            values[place] = values[0] * ratio**factor
            slopes[place] = values[place][:, None] * log_slopes
        return Uncertain(values, slopes)

    def _skeleton_totals(
        self, estimates: Estimates, scenarios: list[dict[str, Array]], correct: Callable[[Uncertain], Uncertain]
    ) -> Uncertain:
        values, slopes = [], []
        for shift in scenarios:
            means = correct(self._settled_skeleton(estimates, shift))
            values.append(self.total(means.values))
            slopes.append(self.total(np.moveaxis(means.slopes, -1, 0)).T)
        return Uncertain(np.array(values), np.array(slopes))

    def _settled_skeleton(self, estimates: Estimates, shift: Mapping[str, Array]) -> Uncertain:
        """The skeleton in the rows of the fit, after a burn-in that is lengthened until it has come to rest."""
        longest = BURN_INS[-1] if self._has_own_filter else LONGEST_SLOW_BURN_IN
        for burn_in in (length for length in BURN_INS if self._burn_in <= length <= longest):
            means, slopes = self._skeleton(estimates, shifted(after_burn_in(self._sample, burn_in), shift))
            if is_at_rest(means[:burn_in]):
                self._burn_in, rows = burn_in, burn_in + self._has_term
                return Uncertain(means[rows].reshape(self.used.shape), slopes[rows].reshape(*self.used.shape, -1))
            if not np.isfinite(means[:burn_in]).all():
                break
        if not any(values.any() for values in shift.values()):
            raise NoLongRunError(NO_LONG_RUN)
        # The sample has a long run, and only this shift takes it away.
        return Uncertain(np.full(self.used.shape, np.nan), np.zeros((*self.used.shape, estimates.directions.shape[1])))

    def _skeleton(self, estimates: Estimates, rows: Rows) -> Uncertain:
        """The means when no count is observed, since the recursion then takes each count's mean in its place."""
        model = self.model
        if not self._has_own_filter:
            y, each = np.full((len(rows), *model._y.shape[1:]), np.nan), list(rows)
            return estimates.propagate(lambda params: run_hooks(model, model._blocks(params), y, each).means)
        filtered = model._without_counts(rows).filter(estimates.params, True)
        return Uncertain(filtered.means, filtered.jacobian @ estimates.directions)

    def _is_linear(self, params: Array) -> bool:
        """Whether the means halfway between two samples lie halfway between the means of the two."""
        model, p = self.model, self.model._blocks(params)
        first = np.nan_to_num(model._y[: model._end])
        second = 2 * first[::-1] + 1 if self._sample.trials is None else self._sample.trials - first
        ends = [run_hooks(model, p, y, model._hook_rows).means for y in (first, second, (first + second) / 2)]
        return np.allclose((ends[0] + ends[1]) / 2, ends[2], rtol=1e-9, atol=0)

    def _noise_factor(
        self, params: Array, shift: Mapping[str, Array], base: float, raised: float, simulated: float
    ) -> float:
        """The log ratio by simulation, over the skeleton's. A small shift is enlarged, to stand out from the noise."""
        move = np.log(raised / base)
        if not abs(move) > 1e-12:
            return 1.0
        scale = max(_SIMULATED_MOVE / abs(move), 1.0)
        while scale >= 1:
            enlarged = {role: scale * values for role, values in shift.items()}
            rows = shifted(after_burn_in(self._sample, self._burn_in), enlarged)
            unseen = np.full((len(rows), *self.model._y.shape[1:]), np.nan)
            skeleton = self._total_after_burn_in(run_hooks(self.model, self.model._blocks(params), unseen, rows).means)
            with suppress(NoLongRunError):
                if abs(np.log(skeleton / base)) < 2 * max(_SIMULATED_MOVE, abs(move)):
                    return np.log(self._simulated_total(params, enlarged) / simulated) / np.log(skeleton / base)
            scale = max(scale / 2, 1.0) if scale > 1 else 0.0
        return np.nan

    def _simulated_total(self, params: Array, shift: Mapping[str, Array]) -> float:
        model, p, rows = (
            self.model,
            self.model._blocks(params),
            shifted(after_burn_in(self._sample, self._burn_in), shift),
        )
        paths = -(-_SIMULATED_COUNTS * (10 if model.vectorized else 1) // (len(rows) * self.used.shape[1]))
        label = model._source.table.calendar.label
        try:
            means = simulate_hooks(model, p, model.initial_state(p), rows, paths, np.random.default_rng(0), label)[1]
        except ValueError as error:
            raise NoLongRunError(f"The long run cannot be simulated. {error}") from None
        return self._total_after_burn_in(means)

    def _total_after_burn_in(self, means: Array) -> float:
        return self.total(means[len(means) - len(self._sample) + self._has_term].reshape(self.used.shape)).sum()

    # Step by step.

    def after_surprise(self, params: Array, steps: int, series: int) -> Array:
        surprise = 1.0 * (np.arange(self.used.shape[1]) == series)
        return self._departure(params, steps, surprise.reshape(self.model._y.shape[1:]), {})

    def after_pulse(self, params: Array, steps: int, shifts: Shifts) -> Array:
        pulse = {role: np.pad(lags[1:, 0], ((0, steps + 2 - len(lags)), (0, 0))) for role, lags in shifts.items()}
        return self._departure(params, steps, 0.0, pulse)

    def _departure(self, params: Array, steps: int, surprise: Any, pulse: Mapping[str, Array]) -> Array:
        """The skeleton after a shock less that without one, from the state that the average regressors lead to."""
        model, p, shape = self.model, self.model._blocks(params), self.model._y.shape[1:]
        for burn_in in (length for length in BURN_INS if length <= LONGEST_SLOW_BURN_IN):
            rest = run_hooks(model, p, np.full((burn_in, *shape), np.nan), self._sample.average(burn_in))
            if is_at_rest(rest.means):
                state = rest.state
                break
        else:
            # A model that never comes to rest starts from the end of its sample.
            state = model._last_state(params)

        def path(state: Any, rows: Rows, extra: Any) -> Array:
            counts: list[Any] = []
            for row in rows:
                counts.append(model.mean(p, state, row) + (0.0 if counts else extra))
                state = model.update(p, state, np.array(counts[-1], float)[()], row)
            return np.array(counts, float).reshape(steps + 1, -1)

        rows = self._sample.average(steps + 1)
        with np.errstate(all="ignore"):
            return path(deepcopy(state), shifted(rows, pulse), surprise) - path(state, rows, 0.0)


class IndexResponse(ConditionalResponse):
    """The regressors add x′β to the link of one series' mean per unit of exposure, or per trial.

    `block` is the layout's name for β. Unless the link is the identity, `feedback` describes the recursion at given
    parameters, so that the noise of the counts is allowed for without simulation.
    """

    def __init__(
        self,
        model: Any,
        link: Literal["identity", "log", "logit"],
        block: str,
        meaning: str,
        feedback: Callable[[Any], Feedback] | None = None,
    ) -> None:
        super().__init__(model, linear=link == "identity", meaning=meaning, log_scale=link != "identity")
        self._link, self._places, self._feedback = link, model._layout.places(block), feedback
        self._sizes = 1.0 if self._sample.sizes is None else self._sample.sizes[self._has_term]

    def is_stable(self, params: Array) -> bool:
        try:
            return self._feedback is None or self._linear or self._feedback(self.model._blocks(params)).is_stable
        except NoLongRunError:
            return False

    def immediate(self, params: Array, shifts: Shifts) -> Array:
        means, change = self.model._means(params), shifts["exog"] @ params[self._places]
        if self._link == "logit":
            return (self._sizes * special.expit(special.logit(means / self._sizes) + change))[..., None]
        return (means * np.exp(change) if self._link == "log" else means + self._sizes * change)[..., None]

    def long_run_totals(self, estimates: Estimates, shifts: Shifts) -> Uncertain:
        if self._feedback is None or self._linear:
            return super().long_run_totals(estimates, shifts)
        model, scenarios = self.model, each_scenario(shifts)
        p, trials = model._blocks(estimates.params), self._sizes if self._link == "logit" else None
        feedback = self._feedback(p)
        if not feedback.of_inputs.any():
            return self._skeleton_totals(estimates, scenarios, lambda means: means)
        correction = NoiseCorrection(feedback, model.law, p.shape, trials)
        return self._skeleton_totals(estimates, scenarios, correction.apply)


def after_burn_in(rows: Rows, length: int) -> Rows:
    """The rows, after so many periods at their average regressors."""
    longer = rows.average(length).followed_by(rows.matrices, rows.sizes)
    return replace(longer, positions=(longer.positions - length).clip(0))


def shifted(rows: Rows, shift: Mapping[str, Array]) -> Rows:
    return replace(rows, matrices={role: matrix + shift.get(role, 0.0) for role, matrix in rows.matrices.items()})


def is_at_rest(means: Array) -> bool:
    """Whether means have all but stopped moving in their second half. What is left is about the square of that."""
    later = means[len(means) // 2 :]
    return bool((np.ptp(later, axis=0) <= 1e-4 * np.abs(later[-1]) + 1e-12).all() and np.isfinite(later[-1]).all())


def _mean_or_inf(model: Any, p: Any, state: Any, row: Any) -> Any:
    try:
        return model.mean(p, state, row)
    except OverflowError:
        return np.full(model._y.shape[1:], np.inf)
