"""The INAR(p) model."""

import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any, Self, Unpack

import numpy as np

from inarx._typing import Array
from inarx._warnings import Note
from inarx.base.effects.response import ThinningResponse
from inarx.base.specification import HookedModel, Simulation
from inarx.dynamics.conditioning import end_of_last_complete_run, find_origin
from inarx.estimation.estimate import Estimate
from inarx.estimation.layout import ParameterLayout, lags_in
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.predictor import Predictor
from inarx.estimation.search import Search
from inarx.estimation.space import Space
from inarx.inputs.law import read_law
from inarx.inputs.options import read_choice, read_lags, read_real, show_lags
from inarx.inputs.tables.future import Horizon
from inarx.inputs.tables.source import Source
from inarx.inputs.tables.table_options import TableOptions
from inarx.laws.catalogue import LAWS
from inarx.laws.count_law import CountLaw
from inarx.laws.thinning import THINNINGS, Thinning
from inarx.models.inar.form import InarForm
from inarx.models.inar.future import ThinningFuture
from inarx.models.inar.nonparametric import NonparametricForm
from inarx.models.inar.parametric import ParametricForm
from inarx.models.inar.process import ThinningProcess
from inarx.models.inar.response import VaryingThinningResponse
from inarx.models.inar.results import INARResults
from inarx.models.inar.sample import InarData
from inarx.models.inar.size import check_fit_size
from inarx.models.inar.survival import ConstantSurvival, LogitSurvival, Survival
from inarx.predictive.laws import Laws, Prediction

_VALIDATION = ("validation", "validate", "cv", "auto")


class INAR(HookedModel):
    """Integer-valued autoregression with regressors.

    Each count is what survives from earlier counts, plus new arrivals::

        y_t = Σ_j α_j ∘ y_{t−j} + ε_t

    The thinnings α_j ∘ are independent, with α_j ≥ 0 and Σα_j ≤ 1. The innovation ε_t has the mean
    ``lambda``, or exposure_t · exp(x_t′β) with regressors. The methods of `fit` are "mle", "cls" and
    "yule_walker".

    Parameters
    ----------
    endog, exog, exposure, hold_back, constant, **table_options
        As for every `Model`.
    order : int or list of int
        The number of lags, or the lags themselves. Order 0 is count regression.
    thinning : {"binomial", "negbin"}
        Whether a unit survives or not, or leaves a geometric number of successors.
    innovation : str or CountLaw
        A law without trials: "poisson", "negbin", "negbin1", "geometric", "zip", "zinb", "genpoisson",
        "compoisson", or an instance of a `CountLaw`. The mean is λ in each of these. Or "nonparametric", which
        estimates every probability up to the largest count, as ``pmf[1]``, ``pmf[2]``, …, with P(0) as the rest.
        That takes no regressors, and is fitted by "mle".
    penalty : float or "validation"
        For "nonparametric": the fit maximises llf − nobs·penalty·Σ_k (pmf[k + 1] − pmf[k])².
    thinning_exog : array_like, optional
        Regressors w_t for order 1, with α_t = 1/(1 + exp(−w_t′δ)). In `from_formula` they come as
        ``thinning_formula="~ law"``. Their coefficients are named ``thinning.<column>``, and their future values
        go in the forecast's `exog`, beside the others.
    """

    _methods = ("mle", "cls", "yule_walker")
    roles = ("thinning",)
    results_class = INARResults

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        order: Any = 1,
        thinning: str = "binomial",
        innovation: str | CountLaw = "poisson",
        penalty: float | str = 0.0,
        thinning_exog: Any = None,
        exposure: Any = None,
        hold_back: int | None = None,
        constant: bool = True,
        **table_options: Unpack[TableOptions],
    ) -> None:
        lags = read_lags("order", order)
        self._lags = np.array(lags, np.int64)
        operator = THINNINGS[read_choice("thinning", thinning, THINNINGS)]
        law = _read_innovation(innovation)
        options: dict[str, Any] = {"order": lags, "thinning": thinning, "innovation": innovation}
        if penalty := _read_penalty(penalty):
            options["penalty"] = penalty
        if penalty and law is not None:
            raise ValueError('A penalty smooths a free pmf, so it needs innovation="nonparametric".')
        super().__init__(
            endog,
            exog,
            exposure=exposure,
            hold_back=hold_back,
            constant=constant,
            _options=options,
            _other_exog={"thinning": thinning_exog},
            **table_options,
        )
        self._rate, self._survival = Predictor(self._x, self._exposure), self._choose_survival(operator)
        self._data = InarData(self._y, self._used, self.hold_back, self._rate, self._survival)
        self._form: InarForm
        if law is None:
            # The support is that of the sample that was fitted, so it moves only with a refit.
            largest = int(np.fmax.reduce(self._source.training.y, initial=1))
            self._form = NonparametricForm(self._data, largest, lambda: self._penalty)
        else:
            self._form = ParametricForm(self._data, law, self._source.designs["exog"])

    def _choose_survival(self, thinning: Thinning) -> Survival:
        x = self._source.matrices.get("thinning")
        if x is None or not x.shape[1]:
            return ConstantSurvival(self._lags, thinning)
        if self._lags.tolist() != [1]:
            raise ValueError(f"Regressors on the thinning need order=1, but the model is {self._title}.")
        return LogitSurvival(self._lags, thinning, self._source.designs["thinning"], Predictor(x, link="logit"))

    def _family_law(self) -> CountLaw | None:
        return _read_innovation(self.options["innovation"])

    def _shape_given_mean(self, params: Array) -> Array | None:
        is_plain = not len(self._lags) and self._family_law() is not None
        return params[self._layout.places("shape")] if is_plain else None

    def on(self, source: Source, hold_back: int | None = None) -> Self:
        model = super().on(source, hold_back)
        if source.training is self._source.training and "_penalty" in vars(self):
            model._penalty = self._penalty
        return model

    @property
    def _title(self) -> str:
        return f"INAR({show_lags(self._lags)})"

    def _details(self) -> list[tuple[str, str]]:
        details = [("Thinning", self._survival.thinning.name)] if len(self._lags) else []
        details.append(("Innovation", self._form.label))
        if "penalty" in self.options:
            how = ", validated" if self.options["penalty"] in _VALIDATION else ""
            details.append(("Penalty", f"{self._penalty:.3g}{how}"))
        return details

    @property
    def _layout(self) -> ParameterLayout:
        return self._form.layout

    def _counts_feed_back(self) -> bool:
        return len(self._lags) > 0

    def _build_space(self) -> Space:
        return self._form.space()

    @classmethod
    def _blank_sample(cls, names: list[str], nobs: int, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        if options.get("innovation") == "nonparametric" and not names:
            raise ValueError('Give nonparametric parameters by name, as in {"alpha.L1": 0.5, "pmf[1]": 0.3}.')
        if names and options.get("thinning_exog") is None:
            options = {"order": lags_in(names, "alpha")} | options
        # A nonparametric innovation takes its support from the largest count of the sample.
        support = [int(match[1]) for name in names if (match := re.fullmatch(r"pmf\[(\d+)\]", name))]
        return np.full(nobs, max(support, default=0)), options

    # Estimation.

    @property
    def _can_be_profiled(self) -> bool:
        return "penalty" not in self.options

    @cached_property
    def _penalty(self) -> float:
        """The roughness penalty, as given or as validation chooses it on the sample that was fitted."""
        if (penalty := self.options.get("penalty", 0.0)) not in _VALIDATION:
            return penalty
        form = self.on(self._source.with_table(self._source.training))._form
        assert isinstance(form, NonparametricForm)
        return form.validate()

    def _likelihood(self, params: Array) -> Likelihood:
        return self._form.likelihood(params)

    def _starts(self, space: Space) -> Iterator[Array]:
        if self._family_law() is None:
            # Moments give no start for a nonparametric innovation, whose own search finds one.
            return iter(())
        return self._form.moment_estimators("cls").starts(space)

    def _check_size(self, method: str) -> None:
        rows, p = len(self._y), len(self._lags)
        # No counts can bring so small a fit to its limit.
        if rows * (1 + p**3 + self._x.shape[1]) > 10_000:
            is_plain = self._exposure is None and not any(matrix.shape[1] for matrix in self._source.matrices.values())
            law, size = self._family_law(), len(self._space.names)
            check_fit_size(self._title, self._y, p, law, size, method, is_plain=is_plain)

    def _fit_mle(self, search: Search) -> Estimate:
        return self._form.fit_mle(search)

    def _fit_cls(self, search: Search) -> Estimate:
        return self._form.moment_estimators("cls").fit_cls(search)

    def _fit_yule_walker(self, search: Search) -> Estimate:
        self._refuse_regressors("yule_walker")
        return self._form.moment_estimators("yule_walker").fit_yule_walker(search)

    def _best_valid(self, method: str, params: Array, search: Search) -> Array:
        return self._form.moment_estimators(method).best_valid(params, search)

    def _nears_open_edge(self, params: Array) -> bool:
        return bool(self._x.shape[1] and self._data.by_period.rate.notes(self._layout.split(params).rate))

    # In the sample.

    def _in_sample(self, params: Array) -> tuple[ThinningProcess, Array]:
        """The process and its rates in the periods of the criterion."""
        process, coefficients = self._form.unpack(params, self._data.by_period.survival)
        return process, self._data.by_period.rate.values(coefficients)

    def _moments(self, params: Array) -> tuple[Array, Array]:
        process, rates = self._in_sample(params)
        return process.moments(self._data.by_period.rows.design, rates)

    def _one_step(self, params: Array) -> Laws:
        process, rates = self._in_sample(params)
        return process.one_step(self._data.by_period.rows.lagged, rates)

    def _mean_response(self) -> ThinningResponse:
        if not self._survival.is_constant:
            return VaryingThinningResponse(self)
        return ThinningResponse(self.family, [self._rate], lambda params: [self._form.unpack(params, self._survival)])

    def _notes(self, params: Array) -> list[Note]:
        if self._data.has_regressors:
            _, rate, survival = self._data.by_period
            process, coefficients = self._form.unpack(params, survival)
            notes = [*rate.notes(coefficients), *survival.notes(process.alpha)]
        else:
            notes = self._survival.notes(params[: len(self._lags)])
        return [*notes, *self._form.notes(params), *self._notes_on_later_counts(params)]

    def _notes_on_later_counts(self, params: Array) -> list[Note]:
        if not self.nobs or self._source.table is self._source.training:
            return []
        return self._form.notes_on_later_counts(params, self._source.table.calendar)

    # After the sample.

    def _predict(self, params: Array, horizon: Horizon, simulation: Simulation) -> Prediction:
        return self._future(params, horizon, simulation).predict()

    def _paths(self, params: Array, horizon: Horizon, simulation: Simulation) -> Array:
        return self._future(params, horizon, simulation).simulate(*simulation)

    def _future(self, params: Array, horizon: Horizon, simulation: Simulation) -> ThinningFuture:
        start = end_of_last_complete_run(self._y, int(self._lags[-1]) if len(self._lags) else 0)
        self._require_rows_from(start)
        survival = self._survival.through(start, horizon)
        process, coefficients = self._form.unpack(params, survival)
        in_sample = self._rate.rows(slice(start, None)).values(coefficients)
        ahead = Predictor(horizon.x, horizon.exposure).future_values(coefficients)
        origin = find_origin(process, self._y, start, in_sample, simulation.rng)
        return survival.future(process, origin, np.concatenate([in_sample[len(in_sample) - origin.skipped :], ahead]))

    def _draw(self, params: Array, rng: np.random.Generator) -> Array:
        process, coefficients = self._form.unpack(params, self._survival)
        return process.draw_stationary(self._rate.values(coefficients), rng)

    def _acf(self, params: Array, largest_lag: int) -> Array:
        process = self._in_sample(params)[0].average
        process.require_stationary("autocorrelations")
        return process.acf(largest_lag)


def _read_innovation(innovation: Any) -> CountLaw | None:
    """The law, or None for a nonparametric innovation."""
    if isinstance(innovation, str) and innovation not in LAWS:
        # An unknown name gets an error that lists "nonparametric" too.
        read_choice("innovation", innovation, [*(name for name in LAWS if not LAWS[name].bounded), "nonparametric"])
        return None
    return read_law("innovation", innovation)


def _read_penalty(penalty: Any) -> float | str:
    if isinstance(penalty, float) and penalty == 0:
        return 0.0
    if isinstance(penalty, str):
        return "validation" if penalty in _VALIDATION else read_choice("penalty", penalty, _VALIDATION[:1])
    if (number := 0.0 if penalty is None else read_real("penalty", penalty)) < 0:
        raise ValueError(f'penalty must be 0 or more, or "validation", not {penalty}.')
    return number
