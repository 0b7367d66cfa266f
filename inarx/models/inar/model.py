"""The INAR(p) model."""

import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from statsmodels.tsa.arima_process import arma_acf

from inarx._typing import Array
from inarx._warnings import Note
from inarx.base.model import Model
from inarx.base.specification import Search, Simulation
from inarx.distributions.innovations import INNOVATIONS
from inarx.distributions.laws import Laws, Prediction
from inarx.distributions.thinning import THINNINGS
from inarx.estimation.estimate import Estimate
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.rate import Rate
from inarx.estimation.space import Linear, Parameter, Space
from inarx.inputs.future import Horizon
from inarx.inputs.options import read_choice, read_lags
from inarx.models.inar import least_squares
from inarx.models.inar.conditioning import condition
from inarx.models.inar.future import Future
from inarx.models.inar.process import Process
from inarx.models.inar.terms import Terms


class INAR(Model):
    """Integer-valued autoregression with regressors.

    Each count is what survives from earlier counts, plus new arrivals::

        y_t = Σ_j α_j ∘ y_{t−j} + ε_t

    The thinnings α_j ∘ are independent, with α_j ≥ 0 and Σα_j ≤ 1. The innovation ε_t has the mean
    ``lambda``, or exposure_t · exp(x_t′β) with regressors. The methods of `fit` are "mle", "cls" and
    "yule_walker".

    Parameters
    ----------
    endog, exog, exposure, hold_back, gaps, constant
        As for every `Model`.
    order : int or list of int
        The number of lags, or the lags themselves. Order 0 is count regression.
    thinning : {"binomial", "negbin"}
        Whether a unit survives or not, or leaves a geometric number of successors.
    innovation : {"poisson", "negbin", "geometric", "zip", "zinb"}
        "negbin" has the variance λ + ``dispersion``·λ². "zip" and "zinb" are zero with probability
        ``inflation``. The mean is λ in every case.
    """

    _methods = ("mle", "cls", "yule_walker")

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        order: Any = 1,
        thinning: str = "binomial",
        innovation: str = "poisson",
        exposure: Any = None,
        hold_back: int | None = None,
        gaps: str = "error",
        constant: bool = True,
    ) -> None:
        lags = read_lags("order", order)
        self._lags = np.array(lags, np.int64)
        self._thinning = THINNINGS[read_choice("thinning", thinning, THINNINGS)]
        self._innovation = INNOVATIONS[read_choice("innovation", innovation, INNOVATIONS)]
        options = {"order": lags, "thinning": thinning, "innovation": innovation}
        super().__init__(
            endog,
            exog,
            exposure=exposure,
            hold_back=hold_back,
            gaps=gaps,
            constant=constant,
            _options=options,
        )
        self._rate = Rate(self._x, self._exposure)

    @property
    def _title(self) -> str:
        lags = self._lags.tolist()
        return f"INAR({len(lags) if lags == list(range(1, len(lags) + 1)) else lags})"

    def _details(self) -> list[tuple[str, str]]:
        return [("Thinning", self._thinning.name)] * bool(len(self._lags)) + [("Innovation", self._innovation.label)]

    def _build_space(self) -> Space:
        parameters = [
            *(Parameter(f"alpha.L{lag}", 0.0, 1.0) for lag in self._lags),
            *Rate.parameters(self._source.designs["exog"].names),
            *(Parameter(name, 0.0, upper) for name, upper in zip(self._innovation.names, self._innovation.upper)),
        ]
        if len(self._lags) < 2:
            return Space.of(parameters)
        is_alpha = np.arange(len(parameters)) < len(self._lags)
        return Space.of(parameters, Linear("the sum of the alphas <= 1", -1.0 * is_alpha[None], 1.0))

    @classmethod
    def _blank_sample(cls, names: list[str], nobs: int, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        lags = [int(match[1]) for name in names if (match := re.fullmatch(r"alpha\.L(\d+)", name))]
        return np.zeros(nobs), ({"order": lags} if names else {}) | options

    def _process(self, params: Array) -> tuple[Process, Array]:
        """The dynamics, and the coefficients of the rate."""
        p, q = len(self._lags), len(self._lags) + self._rate.size
        return Process(self._lags, params[:p], self._thinning, self._innovation, params[q:]), params[p:q]

    @cached_property
    def _distinct_terms(self) -> Terms:
        return Terms.select(self._y, self._used, self._lags, self._rate, grouped=self._rate.is_constant)

    @cached_property
    def _terms(self) -> Terms:
        if not self._rate.is_constant:
            return self._distinct_terms
        return Terms.select(self._y, self._used, self._lags, self._rate, grouped=False)

    def _likelihood(self, params: Array) -> Likelihood:
        return self._distinct_terms.likelihood(*self._process(params))

    def _starts(self, space: Space) -> Iterator[Array]:
        return least_squares.starts(self._distinct_terms, self._thinning, self._innovation, space)

    def _fit_cls(self, search: Search) -> Estimate:
        return least_squares.fit_cls(self._terms, self._process, self._innovation, search)

    def _fit_yule_walker(self, search: Search) -> Estimate:
        self._refuse_regressors("yule_walker")
        y = self._y[self.hold_back - self._lags.max(initial=0) :]
        return least_squares.fit_yule_walker(y, self._lags, self._terms, self._process, self._innovation, search)

    def _moments(self, params: Array) -> tuple[Array, Array]:
        process, coefficients = self._process(params)
        return process.moments(self._terms.lagged, self._terms.rate.values(coefficients))

    def _one_step(self, params: Array) -> Laws:
        process, coefficients = self._process(params)
        return process.one_step(self._terms.lagged, self._terms.rate.values(coefficients))

    def _predict(self, params: Array, horizon: Horizon, simulation: Simulation) -> Prediction:
        return self._future(params, horizon, simulation).predict()

    def _paths(self, params: Array, horizon: Horizon, simulation: Simulation) -> Array:
        return self._future(params, horizon, simulation).simulate(*simulation)

    def _future(self, params: Array, horizon: Horizon, simulation: Simulation) -> Future:
        process, coefficients = self._process(params)

        def sample_rates(first: int) -> Array:
            if first < len(self._y):
                self._source.require_regressors(np.arange(len(self._y)) >= first, forecasting=True)
            return self._rate.rows(slice(first, None)).values(coefficients)

        with np.errstate(over="ignore"):
            rates = Rate(horizon.x, horizon.exposure).values(coefficients)
        return condition(process, self._y, sample_rates, rates, simulation)

    def _draw(self, params: Array, rng: np.random.Generator) -> Array:
        process, coefficients = self._process(params)
        return process.draw_stationary(self._rate.values(coefficients), rng)

    def _acf(self, params: Array, largest_lag: int) -> Array:
        process = self._process(params)[0]
        process.require_stationary("autocorrelations")
        return arma_acf(process.polynomial, [1.0], largest_lag + 1)

    def _notes(self, params: Array) -> list[Note]:
        process, coefficients = self._process(params)
        notes = self._distinct_terms.rate.notes(coefficients) if self._x.shape[1] else []
        if not process.is_stationary:
            notes.append(Note("The alphas add up to 1, so the model is not stationary."))
        return notes
