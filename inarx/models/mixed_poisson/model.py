"""The finite mixture of Poisson laws, with weights that change."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, Unpack

import numpy as np

from inarx._limits import check_cells, check_size
from inarx._typing import Array
from inarx._warnings import BoundaryWarning, ForecastWarning, Note, warn
from inarx.base.effects.response import Response
from inarx.base.specification import HookedModel, Simulation
from inarx.estimation.estimate import Estimate
from inarx.estimation.layout import Coefficients, ParameterLayout
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.predictor import extreme_notes, rate_unit
from inarx.estimation.search import Search
from inarx.estimation.space import Linear, Parameter, Space
from inarx.inputs.dates.times import first_row
from inarx.inputs.options import read_choice, read_whole
from inarx.inputs.tables.future import Horizon
from inarx.inputs.tables.table_options import TableOptions
from inarx.models.mixed_poisson.least_squares import FactorialMoments, best_valid
from inarx.models.mixed_poisson.results import MixedPoissonResults
from inarx.models.mixed_poisson.sample import MixtureSample, rates_and_thetas, weight_block
from inarx.models.mixed_poisson.starts import SHORT, starts
from inarx.models.mixed_poisson.weights import Logit, Straight, Weights, held
from inarx.predictive.laws import Laws, Prediction
from inarx.predictive.poisson_mixture import PoissonMixtures

_MOST_COMPONENTS = 50
_WEIGHTS = ("constant", "linear", "logit")
# Rates this many standard deviations apart are one, and so small a weight is none.
_SAME_RATE, _NO_WEIGHT = 1e-4, 1e-9
# A component with less weight than this in some period may be fitting the noise in the others.
_FAINT_WEIGHT = 1e-3


class MixedPoisson(HookedModel):
    """Independent counts, each from one of several Poisson components whose weights may change.

    With S = 0, 1, … for the period::

        P(y_S = n) = Σ_i a_i(S)·Poisson(n; exposure_S·lambda[i])

    The components count from 1 in rising order of their rates, and the last one has the weight that is left. The
    methods of `fit` are "mle", from several fixed starts, and "cls", least squares on the first 2·k_components − 1
    factorial moments. The results also have ``weights``, ``membership`` and ``conditional_rate``.

    Parameters
    ----------
    endog, exog, exposure, hold_back, constant, **table_options
        As for every `Model`. Regressors make the weights a multinomial logit, log(a_i/a_last) = x′β_i, whatever
        `weights` says. Their coefficients are named as in ``const[1]``.
    k_components : int
        The number of components.
    weights : {"linear", "constant", "logit"}
        a_i(S) = weight[i] + slope[i]·S, kept between 0 and 1 over the sample; weight[i] alone; or the logit.
    """

    results_class = MixedPoissonResults

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        k_components: int = 2,
        weights: str = "linear",
        exposure: Any = None,
        hold_back: int | None = None,
        constant: bool = True,
        **table_options: Unpack[TableOptions],
    ) -> None:
        self._count = read_whole("k_components", k_components, 1, _MOST_COMPONENTS)
        options = {"k_components": self._count, "weights": read_choice("weights", weights, _WEIGHTS)}
        super().__init__(
            endog, exog, exposure=exposure, hold_back=hold_back, constant=constant, _options=options, **table_options
        )
        if self._x.shape[1] and self._count == 1:
            raise ValueError("One component has no weights for regressors to move. Use TimeVaryingPoisson.")
        if weights == "logit" and not self._x.shape[1]:
            raise ValueError('weights="logit" needs regressors. Pass exog, or a formula such as "y ~ trend()".')
        self._kind = "logit" if self._x.shape[1] else weights if self._count > 1 else "constant"
        calendars = self._source.training.calendar, self._source.table.calendar
        self._first_row = first_row(*calendars) if self._kind == "linear" else 0

    @property
    def _title(self) -> str:
        return "Mixed Poisson"

    def _details(self) -> list[tuple[str, str]]:
        return [("Components", str(self._count)), ("Weights", self._kind)]

    @classmethod
    def _options_from_names(cls, names: list[str]) -> dict[str, Any]:
        count = sum(bool(re.fullmatch(r"lambda\[\d+\]", name)) for name in names)
        return {"k_components": count, "weights": "linear" if "slope[1]" in names else "constant"} if count else {}

    # The parameters.

    def _counts_feed_back(self) -> bool:
        return False

    @cached_property
    def _layout(self) -> ParameterLayout:
        unit, components = rate_unit(self._exposure), range(1, self._count + 1)
        return ParameterLayout(
            rates=[Parameter(f"lambda[{i}]", 0.0, unit=unit) for i in components],
            **{weight_block(i): self._weight_coefficients(i) for i in components[:-1]},
        )

    def _weight_coefficients(self, component: int) -> Coefficients | list[Parameter]:
        if self._kind == "logit":
            return Coefficients(self._source.designs["exog"], suffix=f"[{component}]")
        weight = Parameter(f"weight[{component}]", 0.0, 1.0)
        return [weight, Parameter(f"slope[{component}]")] if self._kind == "linear" else [weight]

    def _build_space(self) -> Space:
        """Linear weights are bounded over the rows on which the model was first built, and held beyond them."""
        return self._layout.space(*self._constraints(0, self._source.training.calendar.length - 1))

    def _constraints(self, first: int, last: int) -> list[Linear]:
        """The order of the rates, and then no negative weight from the row `first` to the row `last`."""
        if self._count == 1:
            return []
        rises = np.diff(np.eye(len(self._layout))[self._layout.places("rates")], axis=0) / rate_unit(self._exposure)
        constraints = [Linear("the lambdas in rising order", rises)]
        if self._kind == "constant":
            constraints += self._no_negative_weight([1], "")
        elif self._kind == "linear":
            constraints += self._no_negative_weight([1, first], " at the start")
            constraints += self._no_negative_weight([1, last], " at the end")
        return constraints

    def _no_negative_weight(self, design: list[int], when: str) -> list[Linear]:
        """The conditions on the weights in a period whose design is 1, and its row number if the weights move."""
        rows = np.array([self._layout.join(**{weight_block(i): design}) for i in range(1, self._count)])
        leading = [Linear(f"component {i}'s weight >= 0{when}", row[None]) for i, row in enumerate(rows, 1)]
        last = Linear(f"component {self._count}'s weight >= 0{when}", -rows.sum(axis=0)[None], 1.0)
        if any(design[1:]):
            return [*leading, last]
        # In row 0 the bounds on weight[i] already cover the leading weights, and the last one too if there are two.
        return [last] if self._count > 2 else []

    def _form(self, x: Array, rows: Array) -> Weights:
        """The weights of the periods with these regressors and these row numbers."""
        if self._kind == "logit":
            return Logit(np.ascontiguousarray(x.T))
        ones = np.ones(len(rows))
        return Straight(np.array([ones, self._first_row + rows] if self._kind == "linear" else [ones]))

    def _laws_in(self, params: Array, form: Weights, exposure: Array | None) -> tuple[PoissonMixtures, Array]:
        """The counts' laws, and a mask of the weights that are held at zero."""
        rates, thetas = rates_and_thetas(self._layout, params)
        weights, negative = held(form.values(thetas))
        sizes = np.ones(weights.shape[1]) if exposure is None else exposure
        return PoissonMixtures(weights, rates[:, None] * sizes), negative

    # The sample.

    @cached_property
    def _sample(self) -> MixtureSample:
        check_cells(self.nobs * len(self._space.names), "The scores", "Use fewer components or regressors.")
        exposure = np.ones(self.nobs) if self._exposure is None else self._in_rows(self._exposure)
        form = self._form(self._in_rows(self._x), np.flatnonzero(self._rows))
        return MixtureSample(self._in_rows(self._y), exposure, form, self._layout)

    def _mixtures(self, params: Array) -> PoissonMixtures:
        return self._laws_in(params, self._sample.form, self._sample.exposure)[0]

    def _likelihood(self, params: Array) -> Likelihood:
        return self._sample.likelihood(params)

    def _loglikeobs(self, params: Array) -> Array:
        return self._mixtures(params).logpmf(self._sample.counts)

    def _starts(self, space: Space) -> Iterator[Array]:
        return starts(self._sample, space)

    def _check_size(self, method: str) -> None:
        size, measure = (
            self.nobs * len(self._layout) * self._count,
            "the rows times the parameters times the components",
        )
        if method == "cls":
            size, measure, most = size * self._count, measure + " squared", 120_000_000
        else:
            # The search can pool the periods only if they differ in nothing but their counts and times.
            most = 160_000_000 if self._kind != "logit" and self._exposure is None else 60_000_000
        cure = "Use fewer rows, components or regressors."
        check_size(f"The fit of {self._title}", self.nobs, "the rows", 20_000_000, "Use fewer rows.")
        check_size(f'The fit of {self._title} by "{method}"', size, measure, most, cure)

    def _estimate(self, method: str, search: Search) -> Estimate:
        if self._kind == "linear" and self._source.table is not self._source.training:
            last = max(self._source.training.calendar.length, self._first_row + len(self._y)) - 1
            constraints = self._constraints(min(self._first_row, 0), last)
            search = search.within(replace(search.space, constraints=tuple(constraints)))
        return super()._estimate(method, search)

    def _fit_mle(self, search: Search) -> Estimate:
        """The maximum, with rates that have all but met made equal, so that the covariance sees what that loses."""
        if search.start is None and (pooled := self._sample.pooled()) is not None:
            # The many climbs run on the pooled sample, and only the last few steps on the whole.
            best = search.best(pooled.likelihood, self._starts(search.space))
            search = search if best is None else search._replace(start=best.params)
        estimate = super()._fit_mle(search)
        if search.start is None and (start := self._rival_start(estimate.params, search)) is not None:
            rival = super()._fit_mle(search._replace(start=start))
            if rival.converged and self.loglike(rival.params) > self.loglike(estimate.params) + 1e-7:
                estimate = rival
        # The rate of a component without weight can drift to any height, and would then swell a forecast's table.
        params = np.minimum(estimate.params, self._sample.ceilings(search.space))
        merged = self._merged(params)
        for i in merged:
            kept, moved = (i + 1, i) if search.space.fixed[i + 1] else (i, i + 1)
            if not search.space.fixed[moved]:
                params[moved] = params[kept]
        if np.array_equal(params, estimate.params):
            return estimate
        with np.errstate(all="ignore"):
            peak = self._likelihood(params)
        return replace(estimate, params=params, equations=peak.equations(), llf=peak.value)

    def _rival_start(self, params: Array, search: Search) -> Array | None:
        """The least squares point, if the weights are logits and the likelihood may have many peaks.

        It may in a short sample, and where a weight all but vanishes.
        """
        if self._kind != "logit" or (self.nobs >= SHORT and self._mixtures(params).weights.min() > _FAINT_WEIGHT):
            return None
        try:
            return self._valid_point("cls", self._fit_cls(search).params, search)
        except ValueError:  # the moments fit no mixture
            return None

    def _merged(self, params: Array) -> Array:
        """The places of the components whose rate is that of the next."""
        means = params[self._layout.places("rates")] * self._sample.exposure.mean()
        return np.flatnonzero(np.diff(means) <= _SAME_RATE * np.sqrt(np.abs(means[1:])))

    def _fit_cls(self, search: Search) -> Estimate:
        return FactorialMoments(self._sample).fit(self._starts(search.space), search)

    def _best_valid(self, method: str, params: Array, search: Search) -> Array:
        return best_valid(self._sample, self._starts(search.space), search)

    def _moments(self, params: Array) -> tuple[Array, Array]:
        if self._space.contains(params):
            return self._mixtures(params).moments()
        # Least squares reports its own curve, even where a weight is negative.
        rates, mixture = self._sample.at(params)
        return PoissonMixtures(mixture.weights, rates[:, None] * self._sample.exposure).moments()

    def _mean_response(self) -> Response:
        meaning = "exp(coef) is the ratio by which a regressor moves the odds of a component against the last one."
        return Response(self.family, meaning=meaning, log_scale=True)

    def _one_step(self, params: Array) -> Laws:
        return self._mixtures(params).laws()

    def _notes(self, params: Array) -> list[Note]:
        if not self.nobs:
            return []
        mixtures, negative = self._laws_in(params, self._sample.form, self._sample.exposure)
        empty = mixtures.weights.max(axis=1) < _NO_WEIGHT
        causes = [f"components {i + 1} and {i + 2} have the same rate" for i in self._merged(params)]
        causes += [f"component {i + 1} has no weight" for i in np.flatnonzero(empty)]
        notes = []
        if causes:
            text = f"The data do not support {self._count} components: {'; '.join(causes)}. That is a boundary of the "
            notes.append(Note(text + "model. Use a smaller k_components.", BoundaryWarning))
        elif self._kind == "logit":
            notes += extreme_notes("weight of a component", mixtures.weights.min(axis=0))
        if negative.any():
            notes.append(Note("A weight is negative in some of the new rows, and is held at zero there."))
        return notes

    # After the sample.

    def _future(self, params: Array, horizon: Horizon) -> tuple[PoissonMixtures, tuple[str, ...]]:
        form = self._form(horizon.x, len(self._y) + np.arange(horizon.steps))
        mixtures, negative = self._laws_in(params, form, horizon.exposure)
        if not negative.any():
            return mixtures, ()
        step = int(negative.any(axis=0).argmax())
        text = (
            f"The weight of component {negative[:, step].argmax() + 1} falls below zero at step {step + 1} "
            f"({horizon.calendar.label(step)}). It is held at zero wherever it is negative, and the others add up to "
            '1. A logit in time, as in "y ~ trend()", stays in range.'
        )
        warn([Note(text, ForecastWarning)])
        return mixtures, (text,)

    def _predict(self, params: Array, horizon: Horizon, simulation: Simulation) -> Prediction:
        mixtures, notes = self._future(params, horizon)
        return Prediction(mixtures.laws(), mixtures.total(), notes)

    def _paths(self, params: Array, horizon: Horizon, simulation: Simulation) -> Array:
        return self._future(params, horizon)[0].draw(simulation.rng, simulation.repetitions)

    def _draw(self, params: Array, rng: np.random.Generator) -> Array:
        # A row without regressors has no count either, so what is drawn there is never used.
        form = self._form(np.nan_to_num(self._x), np.arange(len(self._y)))
        exposure = None if self._exposure is None else np.nan_to_num(self._exposure)
        return self._laws_in(params, form, exposure)[0].draw(rng)[:, 0]

    def _acf(self, params: Array, largest_lag: int) -> Array:
        """Given the weights, the counts are independent."""
        return (np.arange(largest_lag + 1) == 0).astype(float)
