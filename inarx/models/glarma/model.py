"""The GLARMA(p, q) model."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, Unpack

import numpy as np
from scipy import special

from inarx._limits import FLAT_LIKELIHOOD, SMALLER_MODEL, check_cells, check_rows
from inarx._typing import Array
from inarx._warnings import EstimationWarning, Note
from inarx.base.conditional import ConditionalModel, Filtered, Row
from inarx.base.conditional.noise import Feedback
from inarx.base.conditional.response import IndexResponse
from inarx.base.specification import Simulation
from inarx.dynamics.autoregression import is_stable
from inarx.dynamics.faint_memory import faint_peaks, may_be_white, working_residuals
from inarx.estimation.estimate import Estimate
from inarx.estimation.layout import Blocks, ParameterLayout, lag_parameters, lags_in
from inarx.estimation.predictor import Predictor
from inarx.estimation.search import Search
from inarx.inputs.options import read_choice, read_pair_of_lags, show_lags
from inarx.inputs.tables.future import Horizon
from inarx.inputs.tables.source import Rules
from inarx.inputs.tables.table_options import TableOptions
from inarx.kernels.glarma import LARGEST_PROBABILITY, SMALLEST_RATE
from inarx.laws.count_law import CountLaw
from inarx.models.glarma.invertibility import fit_invertible
from inarx.models.glarma.recursion import Recursion
from inarx.models.glarma.results import GLARMAResults

# The power of the variance by which each kind of residual is divided.
_POWERS = {"pearson": 0.5, "score": 1.0}


class GLARMA(ConditionalModel):
    """A generalised linear model whose predictor has an ARMA process of past residuals added to it.

    Given the past, y_t has the mean m_t, where::

        log m_t = x_t′β + log exposure_t + Z_t
        Z_t     = Σ_i φ_i (Z_{t−i} + e_{t−i}) + Σ_j θ_j e_{t−j}

    With `trials`, logit(m_t/trials_t) takes the place of log m_t. Z has a mean of zero, so β reads as a GLM's does.
    Z and e are zero before the sample, and a missing count has e = 0. The only method of `fit` is "mle".

    Parameters
    ----------
    endog, exog, exposure, hold_back, constant, **table_options
        As for every `Model`.
    order : (p, q)
        The lags of φ and of θ, each a number of lags or a list of them.
    distribution : str or CountLaw, optional
        The law of a count given its mean: "poisson", "negbin", "negbin1", "geometric", "genpoisson", "compoisson",
        "zip" or "zinb"; with `trials`, "binomial" or "betabinomial"; or one of your own. By default `fit` takes
        the first or the second of either list, whichever has the lower AIC.
    residuals : {"pearson", "score"}
        Whether e is y − m over the law's standard deviation, or over its variance.
    trials : array_like or str, optional
        For bounded counts, the number of trials in each period, or the name of its column.
    """

    rules = Rules(constant="as_glm", trials=True)
    _methods = ("mle",)
    results_class = GLARMAResults
    law_option = "distribution"
    vectorized = True
    burn_in = 0

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        order: Any = (0, 1),
        distribution: str | CountLaw | None = None,
        residuals: str = "pearson",
        trials: Any = None,
        exposure: Any = None,
        hold_back: int | None = None,
        constant: bool = True,
        **table_options: Unpack[TableOptions],
    ) -> None:
        order = read_pair_of_lags(order, "the autoregressive and the moving-average lags")
        self._ar_lags, self._ma_lags = (np.array(lags, np.int64) for lags in order)
        self._power = _POWERS[read_choice("residuals", residuals, _POWERS)]
        super().__init__(
            endog,
            exog,
            distribution=distribution,
            trials=trials,
            exposure=exposure,
            hold_back=hold_back,
            constant=constant,
            _options={"order": order, "distribution": distribution, "residuals": residuals},
            **table_options,
        )

    # The recursion. Its state is the recent values of Z and of e.

    def layout(self) -> ParameterLayout:
        ar, ma = lag_parameters("ar", self._ar_lags), lag_parameters("ma", self._ma_lags)
        return ParameterLayout(beta=self.coefficients(), ar=ar, ma=ma)

    def initial_state(self, p: Blocks) -> Any:
        zeros = (0.0,) * max([0, *self._ar_lags, *self._ma_lags])
        return zeros, zeros

    def mean(self, p: Blocks, state: Any, row: Row) -> Any:
        predictor = row.x @ p.beta + self._arma(p, state)
        if row.trials is None:
            return row.exposure * np.maximum(np.exp(predictor), SMALLEST_RATE)
        return row.trials * np.clip(special.expit(predictor), SMALLEST_RATE, LARGEST_PROBABILITY)

    def update(self, p: Blocks, state: Any, y: Any, row: Row) -> Any:
        (arma, residuals), mean = state, np.broadcast_to(self.mean(p, state, row), np.shape(y))
        variance = self.law.variance(mean, p.shape, None if row.trials is None else np.full(mean.shape, row.trials))
        return (*arma, self._arma(p, state))[1:], (*residuals, (y - mean) / variance**self._power)[1:]

    def _arma(self, p: Blocks, state: Any) -> Any:
        arma, residuals = state
        autoregression = sum(phi * (arma[-lag] + residuals[-lag]) for phi, lag in zip(p.ar, self._ar_lags))
        return autoregression + sum(theta * residuals[-lag] for theta, lag in zip(p.ma, self._ma_lags))

    def settled_steps(self, p: Blocks) -> float:
        return min([np.inf, *self._ar_lags[p.ar != 0], *self._ma_lags[p.ma != 0]])

    def filter(self, params: Array, derivatives: bool) -> Filtered:
        return self._recursion.filtered(self._blocks(params), derivatives)

    @cached_property
    def _recursion(self) -> Recursion:
        rows, bounded = self._periods[: self._end], self._trials is not None
        sizes = np.ones(len(rows)) if rows.sizes is None else np.array(rows.sizes)
        # Copies, so that the kernels see one kind of array and are compiled once.
        y, x = (np.array(values[: self._end], float, order="C") for values in (self._y, self._x))
        return Recursion(y, x, sizes, bounded, self.law, self._power, self._ar_lags, self._ma_lags)

    def _draw(self, params: Array, rng: np.random.Generator) -> Array:
        p = self._blocks(params)
        if (recipe := self.law.recipe(p.shape)) is None:
            return super()._draw(params, rng)
        counts = self._recursion.draw(p, recipe, rng)
        self._refuse_explosion(counts, " in a simulated sample", "Smaller ar and ma coefficients keep it stable.")
        return np.pad(counts.astype(np.int64), (0, len(self._y) - self._end))

    def _simulate_future(self, params: Array, horizon: Horizon, simulation: Simulation) -> tuple[Array, Array]:
        p, rows, calendar = self._blocks(params), self._future_rows(horizon), self._source.table.calendar
        sizes = np.ones(len(rows)) if rows.sizes is None else np.array(rows.sizes, float)
        if (recipe := self.law.recipe(p.shape)) is None or not sizes.all():
            return super()._simulate_future(params, horizon, simulation)
        check_cells(len(rows) * simulation.repetitions, "The simulation", "Use fewer steps or repetitions.")
        ahead = replace(self._recursion, y=np.full(len(rows), np.nan), x=rows.matrices["exog"], sizes=sizes)
        counts, means = ahead.simulate(
            p, self._last_state(params), recipe, *simulation, lambda step: calendar.label(self._end + step)
        )
        return counts[None, -horizon.steps :], means[None, -horizon.steps :]

    def _check_given(self, params: Array) -> None:
        self._refuse_explosion(self.filter(params, False).means, "", "Check the counts up to there, or fit anew.")

    def _refuse_explosion(self, values: Array, place: str, cure: str) -> None:
        if (exploded := np.isnan(values)).any():
            when = self._source.table.calendar.label(int(exploded.argmax()))
            raise ValueError(
                f"The recursion explodes at {when}{place}: the mean overflows or rules out the count. {cure}"
            )

    # The fit.

    @cached_property
    def _regression(self) -> Predictor:
        sizes = None if self._exposure is None else self._in_terms(self._exposure)
        return Predictor(self._in_terms(self._x), sizes, "log" if self._trials is None else "logit", "mean")

    def starts(self, layout: ParameterLayout) -> Iterator[Array]:
        """Each start has Z = 0, so none can explode. Where both parts have a lag, θ = −φ gives that for any φ."""
        beta = self._regression.start(self._counts) if self._x.shape[1] else np.empty(0)
        shared = np.intersect1d(self._ar_lags, self._ma_lags)[:1]
        for phi in (0.5, 0.9, -0.5) if len(shared) else (0.0,):
            ar, ma = phi * np.isin(self._ar_lags, shared), -phi * np.isin(self._ma_lags, shared)
            yield layout.join(beta=beta, ar=ar, ma=ma)

    def _check_size(self, method: str) -> None:
        size = len(self._layout)
        # Where both parts have a lag, the search has three starts.
        starts = 3 if len(self._ar_lags) and len(self._ma_lags) else 1
        row_microseconds = starts * size * (0.8 + 0.02 * (size + (len(self._ar_lags) + len(self._ma_lags)) ** 2))
        row_bytes, cure = 130 + 75 * size + 2 * self._law_bytes, SMALLER_MODEL
        if starts > 1 and size - len(self.law.shape_parameters) > 3 and may_be_white(self._y):
            # Every start then creeps along a ridge. The plain order (1, 1) is spared that by its scan.
            row_microseconds, cure = 3 * row_microseconds, FLAT_LIKELIHOOD
        check_rows(f"The fit of {self._title}", len(self._y), row_bytes, row_microseconds, cure)

    def _faint_starts(self, search: Search) -> list[Array]:
        """The highest peaks of a plain GLARMA(1, 1), if the sample is long and all but white noise."""
        is_plain = self._x.shape[1] == 1 and self._exposure is None and not search.space.fixed.any()
        if not (is_plain and self.options["order"] == ((1,), (1,)) and may_be_white(self._y)) or np.ptp(self._x):
            return []
        mean = self._counts.mean()
        means = np.full(self.nobs, mean)
        shape = np.array(self.law.start_from_fit(self._counts, means, None), float)
        residuals = working_residuals(self.law.derivatives(self._counts, means, shape)) / mean
        # In the units of y/mean, e is so many times as large. Z lowers the next e, so φ must exceed β by α.
        size = mean / self.law.variance(means[:1], shape)[0] ** self._power
        level = np.log(mean) / self._x[0]
        return [
            self._layout.join(beta=level, ar=beta + alpha, ma=alpha / size - beta - alpha, shape=shape)
            for alpha, beta in faint_peaks(residuals, self._counts / mean)
        ]

    def _fit_mle(self, search: Search) -> Estimate:
        margin = self._recursion.invertibility_margin
        starts = (
            [search.start] if search.start is not None else self._faint_starts(search) or self._starts(search.space)
        )
        estimate = fit_invertible(
            super()._fit_mle, search, starts, lambda params: margin(self._blocks(params)), self._end
        )
        self._refuse_overshoot(self._moments(estimate.params)[0])
        return estimate

    def _refuse_overshoot(self, means: Array) -> None:
        """An outbreak's first residual enters the log mean, and a long-tailed law forgives the huge mean after it."""
        counts = self._in_rows(self._y)
        if means.mean() > 2 * counts.mean() and means.max() > 3 * max(counts.max(), 1):
            raise ValueError(
                f"The recursion overshoots after sudden rises: its means reach {means.max():,.0f}, where the counts "
                f'reach {counts.max():,.0f}. GLARMA does not suit this series. Use INGARCH(distribution="negbin").'
            )

    def _mean_response(self) -> IndexResponse:
        subject = "mean" if self._trials is None else "odds"
        meaning = f"exp(coef) is the ratio by which a regressor moves the {subject} at once, as in a GLM."
        return IndexResponse(self, self._regression.link, "beta", meaning, self._feedback)

    def _feedback(self, p: Blocks) -> Feedback:
        """Z = (φ + θ)(L)·e + φ(L)·Z."""
        ar, ma = np.zeros((2, 1 + max([0, *self._ar_lags, *self._ma_lags])))
        ar[self._ar_lags], ma[self._ma_lags] = p.ar, p.ma
        return Feedback(ar + ma, ar, lambda y, mean, n: (y - mean) / self.law.variance(mean, p.shape, n) ** self._power)

    def _notes(self, params: Array) -> list[Note]:
        p = self._blocks(params)
        notes = super()._notes(params) + self._regression.notes(p.beta)
        polynomial = np.zeros(self._ar_lags.max(initial=0) + 1)
        polynomial[0], polynomial[self._ar_lags] = 1.0, -p.ar
        if not is_stable(polynomial):
            text = (
                "The autoregression is explosive or has a unit root, so Z is not stationary and forecasts do not "
                "settle. Consider a trend, or a smaller order."
            )
            notes.append(Note(text, EstimationWarning))
        return notes

    @classmethod
    def _options_from_names(cls, names: list[str]) -> dict[str, Any]:
        return {"order": [lags_in(names, "ar"), lags_in(names, "ma")]}

    @property
    def _title(self) -> str:
        return "GLARMA({}, {})".format(*map(show_lags, self.options["order"]))

    def _details(self) -> list[tuple[str, str]]:
        return [("Link", self._regression.link), *super()._details(), ("Residuals", self.options["residuals"])]
