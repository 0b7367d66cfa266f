"""The INAR(p) model."""

import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any, Self, Unpack

import numpy as np
from statsmodels.tsa.arima_process import arma_acf

from inarx._typing import Array
from inarx._warnings import ForecastWarning, Note
from inarx.base.model import Model
from inarx.base.specification import Search, Simulation
from inarx.estimation.estimate import Estimate
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.rate import Rate, rate_unit
from inarx.estimation.space import Parameter, Space
from inarx.inputs.future import Horizon
from inarx.inputs.options import read_choice, read_lags, read_real, show_lags
from inarx.inputs.source import Source
from inarx.inputs.table_options import TableOptions
from inarx.laws.free_law import FreeLaw
from inarx.laws.innovations import INNOVATIONS
from inarx.laws.thinning import THINNINGS
from inarx.models.inar import least_squares
from inarx.models.inar.conditioning import condition, end_of_last_complete_run
from inarx.models.inar.future import Future
from inarx.models.inar.nonparametric import LARGEST_COUNT, Nonparametric, PmfSpace, whole_pmf
from inarx.models.inar.process import Process, sum_of_alphas
from inarx.models.inar.results import INARResults
from inarx.models.inar.survival import Survival
from inarx.models.inar.terms import Terms
from inarx.predictive.laws import Laws, Prediction

_INNOVATIONS = {**INNOVATIONS, "nonparametric": FreeLaw()}
_VALIDATION = ("validation", "validate", "cv", "auto")


class INAR(Model):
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
    innovation : {"poisson", "negbin", "geometric", "zip", "zinb", "genpoisson", "nonparametric"}
        "negbin" has the variance λ + ``dispersion``·λ². "zip" and "zinb" are zero with probability
        ``inflation``. "genpoisson" has the variance λ/(1 − ``dispersion``)². The mean is λ in each of these.
        "nonparametric" estimates every probability up to the largest count, as ``pmf[1]``, ``pmf[2]``, …, with
        P(0) as the rest. It takes no regressors, and is fitted by "mle".
    penalty : float or "validation"
        For "nonparametric": the fit maximises llf − nobs·penalty·Σ_k (pmf[k + 1] − pmf[k])².
    thinning_exog : array_like, optional
        Regressors w_t for order 1, with α_t = 1/(1 + exp(−w_t′δ)). In `from_formula` they come as
        ``thinning_formula="~ law"``. Their coefficients are named ``thinning.<column>``, and their future values
        go in the forecast's `exog`, beside the others.
    """

    _methods = ("mle", "cls", "yule_walker")
    _roles = ("thinning",)
    _results_class = INARResults

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        order: Any = 1,
        thinning: str = "binomial",
        innovation: str = "poisson",
        penalty: float | str = 0.0,
        thinning_exog: Any = None,
        exposure: Any = None,
        hold_back: int | None = None,
        constant: bool = True,
        **table_options: Unpack[TableOptions],
    ) -> None:
        lags = read_lags("order", order)
        self._lags = np.array(lags, np.int64)
        self._thinning = THINNINGS[read_choice("thinning", thinning, THINNINGS)]
        self._innovation = _INNOVATIONS[read_choice("innovation", innovation, _INNOVATIONS)]
        self._is_free = innovation == "nonparametric"
        options: dict[str, Any] = {"order": lags, "thinning": thinning, "innovation": innovation}
        if penalty := _read_penalty(penalty):
            options["penalty"] = penalty
        if penalty and not self._is_free:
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
        self._rate = Rate(self._x, self._exposure)
        w = self._source.matrices.get("thinning")
        self._survival = Survival(w) if w is not None and w.shape[1] else None
        if self._survival is not None and lags != (1,):
            raise ValueError(f"Regressors on the thinning need order=1, but the model is {self._title}.")
        if self._is_free and (self._survival is not None or not self._rate.is_constant):
            raise ValueError('innovation="nonparametric" takes no regressors and no exposure. Use "negbin" with those.')
        if self._is_free and self._largest > LARGEST_COUNT:
            raise ValueError(
                f"A nonparametric innovation has a parameter for each count up to the largest, {self._largest:,}, "
                f'which is beyond the limit of {LARGEST_COUNT}. Use a parametric one, such as "negbin".'
            )

    def _on(self, source: Source, hold_back: int | None = None) -> Self:
        model = super()._on(source, hold_back)
        if source.training is self._source.training and "_penalty" in vars(self):
            model._penalty = self._penalty
        return model

    @property
    def _title(self) -> str:
        return f"INAR({show_lags(self._lags)})"

    def _details(self) -> list[tuple[str, str]]:
        details = [("Thinning", self._thinning.name)] * bool(len(self._lags)) + [("Innovation", self._innovation.label)]
        if "penalty" in self._options:
            details.append(
                ("Penalty", f"{self._penalty:.3g}{', validated' * (self._options['penalty'] in _VALIDATION)}")
            )
        return details

    def _build_space(self) -> Space:
        thinning = [Parameter(f"alpha.L{lag}", 0.0, 1.0) for lag in self._lags]
        if self._is_free:
            return PmfSpace.after(thinning, self._largest)
        if self._survival is not None:
            thinning = [Parameter(f"thinning.{name}") for name in self._source.designs["thinning"].names]
        parameters = [
            *thinning,
            *Rate.parameters(self._source.designs["exog"].names, rate_unit(self._exposure)),
            *(Parameter(name, 0.0, upper) for name, upper in zip(self._innovation.names, self._innovation.upper)),
        ]
        return Space.of(parameters, *sum_of_alphas(len(self._lags), len(parameters)))

    @classmethod
    def _blank_sample(cls, names: list[str], nobs: int, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        lags, support = (
            [int(match[1]) for name in names if (match := re.fullmatch(pattern, name))]
            for pattern in (r"alpha\.L(\d+)", r"pmf\[(\d+)\]")
        )
        if options.get("innovation") == "nonparametric" and not names:
            raise ValueError('Give nonparametric parameters by name, as in {"alpha.L1": 0.5, "pmf[1]": 0.3}.')
        by_name = names and options.get("thinning_exog") is None
        return np.full(nobs, max(support, default=0)), ({"order": lags} if by_name else {}) | options

    def _process(self, params: Array, survival: Survival | None = None) -> tuple[Process, Array]:
        """The dynamics, and the coefficients of the rate. A varying α is in the rows of `survival`, or of the terms."""
        p = len(self._lags) if self._survival is None else self._survival.x.shape[1]
        alpha, coefficients, extra = params[:p], params[p : p + self._rate.size], params[p + self._rate.size :]
        if self._is_free:
            extra = whole_pmf(params[p:])
            coefficients = np.array([extra @ np.arange(len(extra))])
        elif self._survival is not None:
            alpha = (survival or self._terms.survival or self._survival).values(alpha)[:, None]
        return Process(self._lags, alpha, self._thinning, self._innovation, extra), coefficients

    # The sample.

    @cached_property
    def _distinct_terms(self) -> Terms:
        if not self._rate.is_constant or self._survival is not None:
            return self._terms
        return Terms.select(self._y, self._used, self._lags, self._rate, None, grouped=True)

    @cached_property
    def _terms(self) -> Terms:
        return Terms.select(self._y, self._used, self._lags, self._rate, self._survival, grouped=False)

    @cached_property
    def _largest(self) -> int:
        """The end of a nonparametric innovation's support. It moves only with a refit."""
        return int(np.fmax.reduce(self._source.training.y, initial=1))

    @cached_property
    def _nonparametric(self) -> Nonparametric:
        return Nonparametric(self._distinct_terms, self._lags, self._thinning, self._largest)

    @cached_property
    def _penalty(self) -> float:
        if (penalty := self._options.get("penalty", 0.0)) not in _VALIDATION:
            return penalty
        return self._on(self._source.with_table(self._source.training))._nonparametric.validate(self._space)

    def _likelihood(self, params: Array) -> Likelihood:
        if self._is_free:
            return self._nonparametric.likelihood(params)
        return self._distinct_terms.likelihood(*self._process(params))

    def _starts(self, space: Space) -> Iterator[Array]:
        return least_squares.starts(self._distinct_terms, self._thinning, self._innovation, space)

    def _estimate(self, method: str, search: Search) -> Estimate:
        if self._is_free and method != "mle":
            raise ValueError(f'Moments do not determine a nonparametric innovation. Use method="mle", not "{method}".')
        return super()._estimate(method, search)

    def _fit_mle(self, search: Search) -> Estimate:
        return self._nonparametric.fit(search, self._penalty) if self._is_free else super()._fit_mle(search)

    def _fit_cls(self, search: Search) -> Estimate:
        return least_squares.fit_cls(self._terms, self._process, self._thinning, self._innovation, search)

    def _fit_yule_walker(self, search: Search) -> Estimate:
        self._refuse_regressors("yule_walker")
        y = self._y[self.hold_back - self._lags.max(initial=0) :]
        return least_squares.fit_yule_walker(y, self._lags, self._terms, self._process, self._innovation, search)

    def _best_valid(self, method: str, params: Array, search: Search) -> Array:
        return least_squares.best_valid(params, self._terms, self._process, self._thinning, self._innovation, search)

    def _moments(self, params: Array) -> tuple[Array, Array]:
        process, coefficients = self._process(params)
        return process.moments(self._terms.lagged, self._terms.rate.values(coefficients))

    def _one_step(self, params: Array) -> Laws:
        process, coefficients = self._process(params)
        return process.one_step(self._terms.lagged, self._terms.rate.values(coefficients))

    def _notes(self, params: Array) -> list[Note]:
        process, coefficients = self._process(params)
        notes = self._distinct_terms.rate.notes(coefficients) if self._x.shape[1] else []
        if process.varies:
            notes += Survival.notes(process.alpha)
        elif not process.is_stationary:
            notes.append(Note("The alphas add up to 1, so the model is not stationary."))
        if self._is_free:
            text = f"pmf[0] = {process.extra[0]:.4f} is 1 less the others. One that is zero has no standard error."
            notes += [Note(text), *self._support_notes(params)]
        return notes

    def _support_notes(self, params: Array) -> list[Note]:
        """For counts that came after the fit, which a free pmf may rule out."""
        if not self._is_free or not self.nobs or self._source.table is self._source.training:
            return []
        impossible = np.flatnonzero(self._rows)[self.loglikeobs(params) == -np.inf]
        if not len(impossible):
            return []
        text = (
            f"The count at {self._source.table.calendar.label(impossible[0])} lies beyond the fitted support of the "
            "nonparametric innovation, so the log-likelihood is -inf. Pass refit=True to take it in."
        )
        return [Note(text, ForecastWarning)]

    # After the sample.

    def _predict(self, params: Array, horizon: Horizon, simulation: Simulation) -> Prediction:
        return self._future(params, horizon, simulation).predict()

    def _paths(self, params: Array, horizon: Horizon, simulation: Simulation) -> Array:
        return self._future(params, horizon, simulation).simulate(*simulation)

    def _future(self, params: Array, horizon: Horizon, simulation: Simulation) -> Future:
        start = end_of_last_complete_run(self._y, int(self._lags.max(initial=0)))
        if start < len(self._y):
            self._source.require_regressors(np.arange(len(self._y)) >= start, forecasting=True)
        survival = self._survival and Survival(np.concatenate([self._survival.x[start:], horizon.matrices["thinning"]]))
        process, coefficients = self._process(params, survival)
        with np.errstate(over="ignore"):
            stretches = self._rate.rows(slice(start, None)), Rate(horizon.x, horizon.exposure)
            rates = np.concatenate([rate.values(coefficients) for rate in stretches])
        return condition(process, self._y, start, rates, simulation)

    def _draw(self, params: Array, rng: np.random.Generator) -> Array:
        process, coefficients = self._process(params, self._survival)
        return process.draw_stationary(self._rate.values(coefficients), rng)

    def _acf(self, params: Array, largest_lag: int) -> Array:
        process = self._process(params)[0].average
        process.require_stationary("autocorrelations")
        return arma_acf(process.polynomial, [1.0], largest_lag + 1)


def _read_penalty(penalty: Any) -> float | str:
    if isinstance(penalty, str):
        return "validation" if penalty in _VALIDATION else read_choice("penalty", penalty, _VALIDATION[:1])
    if (number := 0.0 if penalty is None else read_real("penalty", penalty)) < 0:
        raise ValueError(f'penalty must be 0 or more, or "validation", not {penalty}.')
    return number
