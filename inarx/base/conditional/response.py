"""How the mean of a conditional model responds to its regressors.

Expected counts start from the skeleton, which is the recursion fed with its own means. That is exact where the mean
is linear in past counts. Elsewhere the noise of the counts moves the mean too, and a correction allows for it.
"""

from collections.abc import Mapping

import numpy as np

from inarx._typing import Array
from inarx.base.conditional.family import ConditionalFamily
from inarx.base.conditional.noise import NoiseCorrection
from inarx.base.conditional.recursion import FeedbackFamily, Link
from inarx.base.effects.delta import Estimates, Uncertain
from inarx.base.effects.regressors import Shifts, each_scenario
from inarx.base.effects.response import NOT_STATIONARY, NoLongRunError, Response
from inarx.dynamics.autoregression import is_stable

# The lengths of burn-in that are tried in turn. A compiled recursion can afford longer ones.
BURN_INS: tuple[int, ...] = (64, 256, 1024, 4096)
NO_LONG_RUN = "The model is not stationary, or all but so: it never forgets its start, and has no long run."


class SkeletonResponse(Response):
    """The response of the skeleton."""

    family: ConditionalFamily
    burn_ins = BURN_INS
    # The length that the skeleton has needed so far.
    burn_in = 0

    def correction(self, params: Array) -> NoiseCorrection | None:
        """What turns the skeleton into expected counts, if it is not those already."""
        return None

    def long_run_totals(self, estimates: Estimates, shifts: Shifts) -> Uncertain:
        correction = self.correction(estimates.params)
        values = []
        slopes = []
        for shift in each_scenario(shifts):
            means = self._settled_skeleton(estimates, shift)
            means = means if correction is None else correction.apply(means)
            values.append(self.total(means.values))
            slopes.append(self.total(np.moveaxis(means.slopes, -1, 0)).T)
        return Uncertain(np.array(values), np.array(slopes))

    def in_fit(self, values: Array) -> Array:
        """Of values in a burn-in and the family's rows, those in the rows of the fit, by row and series."""
        chosen = values[self.burn_in + np.flatnonzero(self.sample.rows)]
        return chosen.reshape(*self.used.shape, *chosen.shape[self.sample.y.ndim :])

    def _settled_skeleton(self, estimates: Estimates, shift: Mapping[str, Array]) -> Uncertain:
        """The skeleton in the rows of the fit, after a burn-in that is lengthened until it has come to rest."""
        for burn_in in (length for length in self.burn_ins if length >= self.burn_in):
            rows = self.family.rows.after_burn_in(burn_in).shifted(shift)
            means, jacobian, _, _ = self.family.skeleton(estimates.params, rows, derivatives=True)
            if jacobian is None or not np.isfinite(means[:burn_in]).all():
                break
            if is_at_rest(means[:burn_in]):
                self.burn_in = burn_in
                return Uncertain(self.in_fit(means), self.in_fit(jacobian @ estimates.directions))
        if not any(values.any() for values in shift.values()):
            raise NoLongRunError(NO_LONG_RUN)
        # The sample has a long run, and only this shift takes it away.
        return Uncertain(np.full(self.used.shape, np.nan), np.zeros((*self.used.shape, estimates.directions.shape[1])))

    def after_surprise(self, params: Array, steps: int, series: int) -> Array:
        state = self._resting_state(params)
        rows = self.family.rows.average(steps + 1)
        expected = self.family.skeleton(params, rows, state).means
        surprise = (np.arange(self.used.shape[1]) == series).reshape(expected.shape[1:])
        y = np.full(expected.shape, np.nan)
        y[0] = expected[0] + surprise
        departure = self.family.run(params, y, rows, state).means - expected
        departure[0] = surprise
        return departure.reshape(steps + 1, -1)

    def after_pulse(self, params: Array, steps: int, shifts: Shifts) -> Array:
        pulse = {role: np.pad(lags[1:, 0], ((0, steps + 2 - len(lags)), (0, 0))) for role, lags in shifts.items()}
        state = self._resting_state(params)
        rows = self.family.rows.average(steps + 1)
        raised = self.family.skeleton(params, rows.shifted(pulse), state).means
        return (raised - self.family.skeleton(params, rows, state).means).reshape(steps + 1, -1)

    def _resting_state(self, params: Array) -> object:
        """The state that the average regressors lead to, or the sample's last if the model never comes to rest."""
        for burn_in in BURN_INS:
            rest = self.family.skeleton(params, self.family.rows.average(burn_in))
            if is_at_rest(rest.means):
                return rest.state
        return self.family.last_state(params)


class FeedbackResponse(SkeletonResponse):
    """The regressors add x′β to the level, where β is the layout's `block`."""

    family: FeedbackFamily
    burn_ins = (*BURN_INS, 16_384, 65_536)

    def __init__(self, family: FeedbackFamily, block: str, meaning: str) -> None:
        super().__init__(family, meaning=meaning, log_scale=family.link is not Link.identity)
        self._places = family.layout.places(block)

    def is_stable(self, params: Array) -> bool:
        recursion = self.family.recursion(params)
        return not self.log_scale or (recursion.is_stationary and is_stable(recursion.moving_average))

    def immediate(self, params: Array, shifts: Shifts) -> Array:
        family = self.family
        means = family.means(params)
        sizes = family.in_terms(family.rows.units)
        with np.errstate(divide="ignore"):
            levels = family.link.level(means / sizes) + shifts["exog"] @ params[self._places]
        return (sizes * family.link.rate(levels))[..., None]

    def correction(self, params: Array) -> NoiseCorrection | None:
        if not self.is_stable(params):
            raise NoLongRunError(NOT_STATIONARY)
        recursion = self.family.recursion(params)
        return NoiseCorrection(recursion, self.family.trials) if self.log_scale and recursion.a.any() else None


def is_at_rest(means: Array) -> bool:
    """Whether means have all but stopped moving in their second half. What is left is about the square of that."""
    later = means[len(means) // 2 :]
    return bool((np.ptp(later, axis=0) <= 1e-4 * np.abs(later[-1]) + 1e-12).all() and np.isfinite(later[-1]).all())
