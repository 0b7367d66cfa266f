"""The INGARCH(p, q) model."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property, wraps
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx._warnings import BoundaryWarning, EstimationWarning, Note
from inarx.base.model import Model
from inarx.base.results import Results
from inarx.base.specification import Search, Simulation
from inarx.estimation.estimate import Estimate
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.rate import rate_unit
from inarx.estimation.space import Linear, Parameter, Space
from inarx.inputs.future import Horizon
from inarx.inputs.options import read_choice, read_flag, read_lags, show_lags
from inarx.inputs.source import Rules, Source, require_values
from inarx.inputs.table_options import TableOptions
from inarx.models.ingarch.estimators import Estimator
from inarx.models.ingarch.future import Future
from inarx.models.ingarch.process import DISTRIBUTIONS, NO_EXPOSURE, Process, bad_mean
from inarx.models.ingarch.recursion import Layout, Recursion
from inarx.models.ingarch.results import INGARCHResults
from inarx.predictive.laws import Laws, Prediction

_FIRST_COUNTS = 12
# The marginal mean is ω/(1 − Σα − Σβ), so a recursion that starts from it keeps the sum this far below 1.
_UNIT_ROOT_GAP = 1e-6
_STARTS = {"marginal": "marginal mean", "mean": "sample mean", "first": f"first {_FIRST_COUNTS} counts"}
_OLD_RECURSION = (
    "This fit was saved by inarx 0.1.0, whose log link was fed log(y/exposure + 1), so it depends on the unit of the "
    "exposure. Its numbers are as they were then. Refit it with results.model.fit(), which uses log((y + 1)/exposure)."
)


class _FirstCounts(NamedTuple):
    """The counts that stand in for those before the sample: how many, their mean, and their mean per unit."""

    number: int
    mean: float
    rate: float


class INGARCH(Model):
    """Counts whose conditional mean follows past counts and past means.

    Given the past, y_t has the mean m_t, where::

        m_t     = ω + Σ_j α_j y_{t−j}          + Σ_j β_j m_{t−j}     + x_t′γ     (identity link)
        log m_t = ω + Σ_j α_j log(y_{t−j} + 1) + Σ_j β_j log m_{t−j} + x_t′γ     (log link)

    With an exposure e, the recursion is for the rate m/e. It is fed y/e under the identity link and
    log((y + 1)/e) under the log link, so the unit of e changes neither the dynamics nor the likelihood. A missing
    count is replaced by its conditional mean, and has no term in the likelihood. The methods of `fit` are
    "mle" and "cls". A Poisson fit with the default sandwich covariance is the quasi-likelihood fit.

    Parameters
    ----------
    endog, exog, exposure, hold_back, constant, **table_options
        As for every `Model`. The constant is ``omega``, so none is added to the regressors.
    order : (p, q)
        The lags of the count and of the mean, each a number of lags or a list of them.
    link : {"identity", "log"}
        The identity link needs ω, α and β to be 0 or more.
    distribution : {"poisson", "negbin", "negbin1"}
        The variance is m, m + ``dispersion``·m² or m·(1 + ``dispersion``).
    init : {"marginal", "mean", "first"}, optional
        The counts and means before the sample: ω/(1 − Σα − Σβ), the sample's mean, or the mean of its first
        12 counts. The default is "marginal", or "first" when integrated.
    integrated : bool
        Set ω = 0 and Σα + Σβ = 1, which is exponential smoothing with a count distribution. Neither ``omega``
        nor the last beta is then a parameter.
    """

    _rules = Rules(constant="never")
    _results_class = INGARCHResults

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        order: Any = (1, 1),
        link: str = "identity",
        distribution: str = "poisson",
        init: str | None = None,
        integrated: bool = False,
        exposure: Any = None,
        hold_back: int | None = None,
        constant: bool = True,
        _old_recursion: bool = False,
        **table_options: Unpack[TableOptions],
    ) -> None:
        order = _read_order(order)
        self._count_lags, self._mean_lags = (np.array(lags, np.int64) for lags in order)
        self._log = read_choice("link", link, ("identity", "log")) == "log"
        self._distribution = DISTRIBUTIONS[read_choice("distribution", distribution, DISTRIBUTIONS)]
        self._integrated = integrated = read_flag("integrated", integrated)
        self._init = ("first" if integrated else "marginal") if init is None else read_choice("init", init, _STARTS)
        if integrated and self._init == "marginal":
            raise ValueError('An integrated model has no marginal mean to start from. Use init="first" or "mean".')
        if integrated and self._log:
            raise ValueError(
                'Smoothing log(y + 1) would keep the mean above 1, so integrated=True needs link="identity".'
            )
        if integrated and not all(order):
            raise ValueError("An integrated model needs a lag of the count and a lag of the mean, as in order=(1, 1).")
        options = {
            "order": order,
            "link": link,
            "distribution": distribution,
            "init": self._init,
            "integrated": integrated,
        }
        self._old_recursion = read_flag("_old_recursion", _old_recursion)
        if self._old_recursion:
            options["_old_recursion"] = True
        super().__init__(
            endog, exog, exposure=exposure, hold_back=hold_back, constant=constant, _options=options, **table_options
        )
        if self._x.shape[1] or self._exposure is not None:
            source = self._source
            require_values(source.table, source.designs, {}, self._y == self._y, "Fill it in: that count needs it.")
            self._require_regressors(np.arange(len(self._y)) < self._end)

    @classmethod
    def _upgrade_options(cls, options: dict[str, Any], source: Source, version: int) -> dict[str, Any]:
        """Format 1 fed the log link log(y/exposure + 1), and its estimates hold for that recursion alone."""
        if version == 1 and options.get("link") == "log" and source.table.exposure is not None:
            return options | {"_old_recursion": True}
        return options

    @wraps(Model.fit)
    def fit(self, *args: Any, **options: Any) -> Results:
        if not self._old_recursion:
            return super().fit(*args, **options)
        corrected = {name: value for name, value in self._options.items() if name != "_old_recursion"}
        return type(self)(self._source, hold_back=self.hold_back, **corrected).fit(*args, **options)

    def _require_regressors(self, rows: Array) -> None:
        """Unlike the exposure, they are needed where the count is missing."""
        source, cure = self._source, "Fill it in: the recursion runs through that row, whether or not it has a count."
        if (bad := rows & ~np.isfinite(self._x).all(axis=1)).any():
            require_values(replace(source.table, exposure=None), source.designs, source.matrices, bad, cure)

    def _rows_with_regressors(self) -> Array:
        return np.zeros(len(self._y), bool)

    @property
    def _title(self) -> str:
        p, q = map(show_lags, self._options["order"])
        return f"{'Integrated ' * self._integrated}INGARCH({p}, {q})"

    def _details(self) -> list[tuple[str, str]]:
        link = self._options["link"]
        return [("Link", link), ("Distribution", self._distribution.label), ("Starts from", _STARTS[self._init])]

    @classmethod
    def _blank_sample(cls, names: list[str], nobs: int, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        if options.get("integrated") is True:
            raise ValueError(
                "An integrated model has no stationary sample. Give it counts to start from, as in "
                "INGARCH(counts, integrated=True).fix(params).simulate(steps)."
            )
        order = [
            [int(match[1]) for name in names if (match := re.fullmatch(rf"{letter}\.L(\d+)", name))]
            for letter in ("alpha", "beta")
        ]
        return np.zeros(nobs), ({"order": order} if names else {}) | options

    # The parameters.

    def _build_space(self) -> Space:
        least, integrated, is_lag = -np.inf if self._log else 0.0, self._integrated, self._layout.is_lag
        unit = 1.0 if self._log else rate_unit(self._exposure)
        parameters = [
            *[Parameter("omega", least, unit=unit)] * (not integrated),
            *(Parameter(f"alpha.L{lag}", least, 1.0 if integrated else np.inf) for lag in self._count_lags),
            *(
                Parameter(f"beta.L{lag}", max(least, -1.0), 1.0)
                for lag in self._mean_lags[: -1 if integrated else None]
            ),
            *(Parameter(name, unit=unit) for name in self._source.designs["exog"].names),
            *[Parameter("dispersion", 0.0)] * bool(self._distribution.power),
        ]
        p, q, constraints = len(self._count_lags), len(self._mean_lags), []
        if integrated and p + q > 2:
            constraints.append(Linear(f"the implied beta.L{self._mean_lags[-1]} >= 0", -is_lag[None], 1.0))
        if self._init == "marginal" and p + q:
            constraints.append(Linear("the sum of the alphas and betas < 1", -is_lag[None], 1 - _UNIT_ROOT_GAP))
        if q > 1 and not integrated:
            is_beta = self._layout.matrix[1 + p : 1 + p + q].sum(axis=0)
            constraints.append(Linear("the sum of the betas within -1 and 1", np.stack([is_beta, -is_beta]), 1.0))
        return Space.of(parameters, *constraints)

    @cached_property
    def _layout(self) -> Layout:
        lags = len(self._count_lags) + len(self._mean_lags)
        size = lags + self._x.shape[1] + 3
        first, implied = (1, lags) if self._integrated else (0, None)
        places = [i for i in range(first, size - 2) if i != implied] + [size - 1] * bool(self._distribution.power)
        matrix, offset = np.eye(size).take(places, axis=1), np.zeros(size)
        is_lag = matrix[1 : 1 + lags].sum(axis=0)
        if self._integrated:
            matrix[lags], offset[lags] = -is_lag, 1.0
        if self._init == "marginal":
            return Layout(matrix, offset, is_lag, "start")
        offset[-2] = np.log(self._first_counts.rate) if self._log else self._first_counts.rate
        return Layout(matrix, offset, is_lag, None)

    def _process(self, theta: Array) -> Process:
        p, q = len(self._count_lags), len(self._mean_lags)
        alpha, beta = theta[1 : 1 + p], theta[1 + p : 1 + p + q]
        return Process(
            self._count_lags,
            self._mean_lags,
            alpha,
            beta,
            self._distribution,
            float(theta[-1]),
            self._log,
            self._old_recursion,
        )

    def _drive(self, theta: Array, x: Array) -> Array:
        """ω + x′γ."""
        return theta[0] + x @ theta[len(theta) - 2 - x.shape[1] : -2]

    # The sample.

    @cached_property
    def _end(self) -> int:
        """The row after the last observed count."""
        seen = self._y == self._y
        return len(seen) - int(seen[::-1].argmax()) if seen.any() else 0

    @cached_property
    def _first_counts(self) -> _FirstCounts:
        seen = np.flatnonzero(self._y == self._y)
        needs_positive = self._integrated or self._log
        if self._init == "first":
            # From a start of zero these forms would rule out every positive count.
            positive = int((self._y[seen] > 0).argmax()) + 1 if needs_positive else 0
            seen = seen[: max(_FIRST_COUNTS, positive)]
        size = len(seen) if self._exposure is None else self._exposure[seen].sum()
        total = float(max(self._y[seen].sum(), 1e-10 * self._log))
        return _FirstCounts(len(seen), total / (len(seen) or 1), total / (size or 1.0))

    @cached_property
    def _recursion(self) -> Recursion:
        # Copies, so that the kernels see one kind of array and are compiled once.
        y, used, x = (np.array(values[: self._end], order="C") for values in (self._y, self._used, self._x))
        exposure = NO_EXPOSURE if self._exposure is None else np.array(self._exposure[: self._end])
        pads = NO_EXPOSURE
        if self._log and len(exposure) and not self._old_recursion:
            pads = 1 / (pd.Series(exposure).ffill().bfill().to_numpy() if np.isnan(exposure).any() else exposure)
        shift = 0.0
        if self._log and self._init != "marginal":
            # The counts before the sample are the first counts' mean, and 1 is added to them as to any count.
            first = self._first_counts
            shift = float(np.log1p(1 / (first.rate if self._old_recursion else first.mean)))
        return Recursion(y, used, x, exposure, pads, self._count_lags, self._mean_lags, self._log, shift)

    @cached_property
    def _estimator(self) -> Estimator:
        return Estimator(self._recursion, self._layout, self._distribution, self._integrated)

    def _negative_row(self, params: Array) -> int | None:
        if self._log or not self._x.shape[1]:
            return None
        negative = self._recursion.run(self._layout.theta(params))[0] < 0
        return int(negative.argmax()) if negative.any() else None

    def _require_positive_means(self, params: Array) -> None:
        if (row := self._negative_row(params)) is not None:
            raise bad_mean(-1.0, self._source.table.calendar.label(row))

    def _likelihood(self, params: Array) -> Likelihood:
        self._require_positive_means(params)
        expansion = self._recursion.expand(self._distribution.kind, self._layout, params)
        return self._recursion.likelihood(expansion, self._layout, params)

    def _loglikeobs(self, params: Array) -> Array:
        return super()._loglikeobs(params) if self._negative_row(params) is None else np.full(self.nobs, -np.inf)

    def _starts(self, space: Space) -> Iterator[Array]:
        return self._estimator.starts(space)

    def _fit_mle(self, search: Search) -> Estimate:
        estimate = self._estimator.maximum_likelihood(search)
        self._require_positive_means(estimate.params)
        return estimate

    def _fit_cls(self, search: Search) -> Estimate:
        return self._estimator.least_squares(search)

    def _best_valid(self, method: str, params: Array, search: Search) -> Array:
        return self._estimator.best_valid(params, search)

    def _moments(self, params: Array) -> tuple[Array, Array]:
        theta = self._layout.theta(params)
        means = self._recursion.means(self._recursion.run(theta)[0])
        return means, self._process(theta).variance(means)

    def _one_step(self, params: Array) -> Laws:
        return self._process(self._layout.theta(params)).laws(self._moments(params)[0])

    def _notes(self, params: Array) -> list[Note]:
        notes = [Note(_OLD_RECURSION)] if self._old_recursion else []
        exposure = self._recursion.exposure
        if len(self._recursion.pads) and (unknown := int(np.isnan(exposure).sum())) and len(self._count_lags):
            text = (
                f"The count and the exposure are both missing in {unknown} of the rows. The recursion takes the last "
                "known exposure there, or the first at the start of the sample."
            )
            notes.append(Note(text))
        if self._init == "first" and (counts := self._first_counts.number) > _FIRST_COUNTS:
            text = f"The first {_FIRST_COUNTS} counts are zero, so the start is the mean of the first {counts}."
            notes.append(Note(text))
        if self._integrated:
            last = self._process(self._layout.theta(params)).beta[-1]
            return [*notes, Note(f"The model is integrated: omega = 0 and beta.L{self._mean_lags[-1]} = {last:.4f}.")]
        persistence = self._layout.is_lag @ params
        if self._log and self._estimator.start_has_run_off(theta := self._layout.theta(params)):
            text = (
                f"The alphas and betas add up to {persistence:.4f}, and the log mean before the sample, omega/(1 - "
                f"that sum), has run off to {theta[-2]:.3g}. That distorts the estimates. "
                'Compare init="mean", which starts from the sample and lets the sum pass 1.'
            )
            notes.append(Note(text, EstimationWarning))
        elif persistence > 1 - 2 * _UNIT_ROOT_GAP or (
            self._log and not self._process(self._layout.theta(params)).is_stationary
        ):
            if self._init == "marginal":
                cure = 'init="mean" or "first", which let the sum pass 1'
            else:
                cure = 'link="identity"' if self._log else "integrated=True"
            text = (
                f"The fit is explosive or has a unit root (the alphas and betas add up to {persistence:.4f}), so it is "
                f"not stationary and its forecasts do not settle. Consider a trend, or {cure}."
            )
            notes.append(Note(text, EstimationWarning))
        if self._log and (vanishing := int(np.count_nonzero(self._moments(params)[0] < 1e-9))):
            text = (
                f"The mean is all but zero in {vanishing} of the rows, which is a boundary of the model: some "
                "coefficients may be heading for minus infinity, and their standard errors then mean little."
            )
            notes.append(Note(text, BoundaryWarning))
        return notes

    # After the sample.

    @cached_property
    def _highest_rate(self) -> float:
        """The largest (count + 1)/exposure in the sample."""
        rates = (self._y + 1) / (1.0 if self._exposure is None else self._exposure)
        return float(np.nanmax(rates)) if self._end else np.inf

    def _future(self, params: Array, horizon: Horizon) -> Future:
        theta, end = self._layout.theta(params), self._end
        process = self._process(theta)
        if end < len(self._y):
            self._source.require_regressors(np.arange(len(self._y)) >= end, forecasting=True)
        states, inputs, _ = self._recursion.run(theta)
        before, recent = np.full(process.memory, theta[-2]), slice(max(end - process.memory, 0), None)
        known = process.add_history(
            self._drive(theta, np.concatenate([self._x[end:], horizon.x])),
            np.concatenate([before + self._recursion.shift, inputs[recent]]),
            np.concatenate([before, states[recent]]),
        )
        exposure = np.ones(len(known))
        if self._exposure is not None and horizon.exposure is not None:
            exposure = np.concatenate([self._exposure[end:], horizon.exposure])
        return Future(process, known, exposure, len(self._y) - end, horizon.calendar, self._highest_rate)

    def _predict(self, params: Array, horizon: Horizon, simulation: Simulation) -> Prediction:
        return self._future(params, horizon).predict(simulation)

    def _paths(self, params: Array, horizon: Horizon, simulation: Simulation) -> Array:
        return self._future(params, horizon).simulate(simulation)[0]

    def _draw(self, params: Array, rng: np.random.Generator) -> Array:
        theta, label = self._layout.theta(params), self._source.table.calendar.label
        process, drive = self._process(theta), self._drive(theta, self._x)
        exposure = np.ones(len(drive)) if self._exposure is None else self._exposure
        drive, exposure = (np.where(np.isnan(values), np.nanmean(values), values) for values in (drive, exposure))
        settles = process.is_stationary and process.persistence < 1 - 2 * _UNIT_ROOT_GAP
        if settles or not self._recursion.mean_count:
            return process.draw_stationary(drive, exposure, rng, label)
        # With no stationary law to draw from, a sample like this one starts where this one did.
        before = np.full(process.memory, theta[-2])
        known = process.add_history(drive, before + self._recursion.shift, before)
        return process.simulate(known, exposure, 1, rng, label)[0][:, 0]

    def _stationary_moments(self, params: Array, largest_lag: int) -> tuple[float, float, Array]:
        theta = self._layout.theta(params)
        exposure = 1.0 if self._exposure is None else float(np.nanmean(self._exposure))
        drive = float(np.nanmean(self._drive(theta, self._x)))
        return self._process(theta).stationary_moments(drive, exposure, largest_lag)

    def _acf(self, params: Array, largest_lag: int) -> Array:
        _, variance, acf = self._stationary_moments(params, largest_lag)
        if variance == np.inf:
            raise ValueError(
                "The dispersion is so large that the variance is infinite, so there are no autocorrelations."
            )
        return acf


def _read_order(order: Any) -> tuple[tuple[int, ...], tuple[int, ...]]:
    if isinstance(order, str) or not isinstance(order, Sequence | np.ndarray) or len(order) != 2:
        raise ValueError(
            f"order must be a pair, the lags of the count and of the mean, such as (1, 1) or (1, [13]); got {order!r}."
        )
    return read_lags("order[0]", order[0]), read_lags("order[1]", order[1])
