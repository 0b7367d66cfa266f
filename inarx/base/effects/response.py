"""How the mean of a model responds to its regressors. Every kind of effect is worked out from a `Response`."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import signal

from inarx._typing import Array
from inarx.base.effects.delta import Estimates, Uncertain
from inarx.base.effects.regressors import Regressor, Shifts, each_scenario, raising, regressors_of
from inarx.dynamics.autoregression import Autoregression
from inarx.estimation.predictor import Predictor

if TYPE_CHECKING:
    from inarx.base.family import Family
    from inarx.base.model import Model

NOT_STATIONARY = "The model is not stationary, so it has no long run."


class NoLongRunError(ValueError):
    """The expected counts never forget their start."""


class Response:
    """The response of a model in which no period's regressors reach a later period.

    Means come by scenario, row of the fit and series. In shifts that are the same in all rows, the first scenario
    is the sample as it is.

    Attributes
    ----------
    meaning : str
        The summary's sentence on what a coefficient means.
    log_scale : bool
        Whether exp(coefficient) is a ratio of rates or of odds.
    by_series : bool
        Whether each series has coefficients of its own.
    lasting : collection of str
        The regressors that have one value for each series, and are not in the model's table.
    """

    meaning = "The regressors' coefficients are not rate ratios."
    log_scale = False
    by_series = False
    lasting: Collection[str] = ()

    def __init__(self, family: Family, *, meaning: str | None = None, log_scale: bool = False) -> None:
        self.family = family
        self.sample = family.sample
        self.meaning = meaning or self.meaning
        self.log_scale = log_scale or self.log_scale
        # The cells that have a term in the fit, by row and series.
        self.used: Array = self.sample.in_rows(self.sample.used).reshape(self.sample.nobs, -1)

    def regressors(self, *, join_lags: bool = True) -> list[Regressor]:
        return [] if self.sample.rules.labels else regressors_of(self.sample.source, join_lags=join_lags)

    @cached_property
    def matrices(self) -> dict[str, Array]:
        """By role, the regressors in the rows of the fit. A middle axis, if any, runs over the series."""
        return {role: self.sample.in_rows(matrix) for role, matrix in self.sample.source.matrices.items()}

    def model_before(self, model: Model, start: int, lasting: Mapping[str, Any]) -> Model:
        """The model on the rows before `start`, with new values for some of its `lasting` regressors."""
        return model.on(model.source.head(start))

    def immediate(self, params: Array, shifts: Shifts) -> Array:
        """Each period's mean given the observed past, when the regressors are shifted in that period alone."""
        if self.family.counts_feed_back:
            raise NotImplementedError(f"{self.family.title} does not say how its mean responds to a regressor.")
        means = []
        for scenario in each_scenario(shifts):
            matrices = {role: matrix.copy() for role, matrix in self.sample.matrices.items()}
            for role, shift in scenario.items():
                matrices[role][self.sample.rows] += shift
            means.append(self._family_with(matrices).moments(params)[0].reshape(self.used.shape))
        return np.array(means)

    def regressor_filter(self, params: Array) -> tuple[Array, Array]:
        """The polynomials b and a such that a regressor x moves the conditional mean by b(L)/a(L)·x."""
        return np.ones(1), np.ones(1)

    def settled(self, params: Array, shifts: Shifts) -> Array:
        """The expected counts, when the regressors have been shifted for so long that the start is forgotten."""
        return self.immediate(params, shifts)

    def immediate_totals(self, estimates: Estimates, shifts: Shifts) -> Uncertain:
        return estimates.propagate(lambda params: self.total(self.immediate(params, shifts)))

    def long_run_totals(self, estimates: Estimates, shifts: Shifts) -> Uncertain:
        return estimates.propagate(lambda params: self.total(self.settled(params, shifts)))

    def shifts_to(self, matrices: Mapping[str, Array]) -> Shifts:
        """The one scenario in which the sample has these matrices."""
        return {
            role: (self.sample.in_rows(matrices[role]) - own if own.ndim == 2 else np.zeros((1, own.shape[-1])))[None]
            for role, own in self.matrices.items()
        }

    def lasting_totals(self, estimates: Estimates, matrices: Mapping[str, Array]) -> Uncertain:
        """The long-run totals of that scenario."""
        return self._family_with(matrices).response().long_run_totals(estimates, raising(self.matrices, [[]]))

    def _family_with(self, matrices: Mapping[str, Array]) -> Family:
        return self.family.on(replace(self.sample, source=replace(self.sample.source, matrices=dict(matrices))))

    def after_surprise(self, params: Array, steps: int, series: int) -> Array:
        """What one count more than was expected in a series adds to the means, by step from 0 and by series."""
        direct = np.zeros((steps + 1, self.used.shape[1]))
        direct[0, series] = 1.0
        return self._carry(params, direct)

    def after_pulse(self, params: Array, steps: int, shifts: Shifts) -> Array:
        """The same for a regressor that is raised in one period. After the first, the scenarios are its lags from 0."""
        totals = self.total(self.immediate(params, shifts))
        direct = np.zeros((steps + 1, totals.shape[1]))
        direct[: len(totals) - 1] = (totals[1:] - totals[0]) / self.used.sum(axis=0)
        return self._carry(params, direct)

    def total(self, means: Array) -> Array:
        """The sums over the sample, by scenario and series."""
        return means.sum(axis=-2, where=self.used)

    def _fitted(self, params: Array) -> Array:
        return self.family.moments(params)[0].reshape(self.used.shape)

    def _carry(self, params: Array, direct: Array) -> Array:
        """Direct changes of the means, by step and series, together with what they pass on to later steps."""
        return direct


class _InstantResponse(Response):
    """The regressors act in their own period, beside a process that they do not move."""

    def lasting_totals(self, estimates: Estimates, matrices: Mapping[str, Array]) -> Uncertain:
        return self.immediate_totals(estimates, self.shifts_to(matrices))


class MultiplicativeResponse(_InstantResponse):
    """The mean is proportional to exp(x′β), and counts do not move it. β is the layout's block `beta`."""

    meaning = "exp(coef) is a rate ratio: raising a regressor by 1 multiplies the expected count by it at once."
    log_scale = True

    def immediate(self, params: Array, shifts: Shifts) -> Array:
        return self._fitted(params) * self._factors(params, shifts)

    def immediate_totals(self, estimates: Estimates, shifts: Shifts) -> Uncertain:
        """If all rows move alike, in units of the sample's total, which cancels from a ratio and can be slow."""
        if shifts["exog"].shape[1] > 1:
            return super().immediate_totals(estimates, shifts)
        return estimates.propagate(lambda params: self._factors(params, shifts)[:, 0])

    long_run_totals = immediate_totals

    def _factors(self, params: Array, shifts: Shifts) -> Array:
        return np.exp(shifts["exog"] @ self.family.layout.split(params).beta)[..., None]


class AdditiveResponse(_InstantResponse):
    """x′β, with β the layout's block `beta`, is added to an ARMA process."""

    meaning = "A regressor's coefficient is the change in the level of the series when it rises by 1."

    def __init__(self, family: Family, polynomials: Callable[[Array], tuple[Array, Array]]) -> None:
        super().__init__(family)
        self._polynomials = polynomials

    def regressor_filter(self, params: Array) -> tuple[Array, Array]:
        return self._polynomials(params)

    def immediate(self, params: Array, shifts: Shifts) -> Array:
        return self._fitted(params) + (shifts["exog"] @ self.family.layout.split(params).beta)[..., None]

    def after_surprise(self, params: Array, steps: int, series: int) -> Array:
        autoregression, moving_average = self.regressor_filter(params)
        return signal.lfilter(moving_average, autoregression, signal.unit_impulse(steps + 1))[:, None]


class ThinningResponse(Response):
    """A count is the survivors of earlier counts, and arrivals whose mean is proportional to exp(x′β).

    `predictors` has each series' rate of arrivals, and `parts` gives each series' autoregression and β.
    """

    meaning = (
        "exp(coef) is the ratio by which a regressor moves the rate of arrivals, and in the long run the count. At "
        "first the count moves less, since the survivors of earlier counts do not respond."
    )
    log_scale = True

    def __init__(
        self,
        family: Family,
        predictors: Sequence[Predictor],
        parts: Callable[[Array], Sequence[tuple[Autoregression, Array]]],
    ) -> None:
        super().__init__(family, meaning=None if family.counts_feed_back else MultiplicativeResponse.meaning)
        self.parts = parts
        self.by_series = self.sample.rules.several
        self._predictors = [predictor.rows(self.sample.rows) for predictor in predictors]

    def immediate(self, params: Array, shifts: Shifts) -> Array:
        rates, factors = self._arrivals(params, shifts)
        return self._fitted(params) + rates * (factors - 1)

    def settled(self, params: Array, shifts: Shifts) -> Array:
        """Each period has the counts that its arrivals will give in all. Even with no stationary mean, ratios hold."""
        rates, factors = self._arrivals(params, shifts)
        return rates / [max(1 - process.alpha.sum(), 1e-10) for process, _ in self.parts(params)] * factors

    def _arrivals(self, params: Array, shifts: Shifts) -> tuple[Array, Array]:
        """The rates in the sample, and the factors by which the shifts multiply them."""
        coefficients = np.array([own for _, own in self.parts(params)])
        rates = np.column_stack([predictor.values(own) for predictor, own in zip(self._predictors, coefficients)])
        # A rate without regressors has one coefficient, which no shift touches.
        return rates, np.exp(shifts["exog"] @ coefficients.T[: shifts["exog"].shape[-1]])

    def _carry(self, params: Array, direct: Array) -> Array:
        return np.column_stack([process.propagate(own) for (process, _), own in zip(self.parts(params), direct.T)])
