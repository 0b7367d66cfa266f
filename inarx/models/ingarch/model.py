"""The INGARCH(p, q) model."""

from collections.abc import Iterator
from functools import cached_property, partial
from typing import Any, NamedTuple, Unpack

import numpy as np

from inarx._limits import FLAT_LIKELIHOOD, SMALLER_MODEL, check_rows
from inarx._typing import Array
from inarx._warnings import EstimationWarning, Note
from inarx.base.conditional import ConditionalModel, Filtered, Row
from inarx.base.conditional.response import IndexResponse
from inarx.base.conditional.rows import carried_forward
from inarx.base.specification import Search, Simulation
from inarx.dynamics.faint_memory import may_be_white
from inarx.estimation.estimate import Estimate
from inarx.estimation.layout import Blocks, Coefficients, ParameterLayout, lag_parameters, lags_in
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.moments import autocovariances
from inarx.estimation.predictor import extreme_notes, rate_unit, vanishing_notes
from inarx.estimation.space import Linear, Parameter, Space
from inarx.inputs.options import read_choice, read_flag, read_pair_of_lags, show_lags
from inarx.inputs.tables.future import Horizon
from inarx.inputs.tables.table_options import TableOptions
from inarx.laws.count_law import CountLaw
from inarx.models.ingarch.coordinates import Coordinates, coordinates_of
from inarx.models.ingarch.estimators import Estimator, probability_below_one
from inarx.models.ingarch.future import Future
from inarx.models.ingarch.link import Link
from inarx.models.ingarch.process import NO_EXPOSURE, Process, bad_mean
from inarx.models.ingarch.recursion import Recursion
from inarx.models.ingarch.response import response_of
from inarx.models.ingarch.results import INGARCHResults
from inarx.predictive.laws import Prediction

_FIRST_COUNTS = 12
# The marginal mean is ω/(1 − Σα − Σβ), so a recursion that starts from it keeps the sum this far below 1.
_UNIT_ROOT_GAP = 1e-6
# Moments with no formula come from so many simulated periods. Without the compiled sampler, those are in many paths.
_LONG_RUN, _PATHS_OF_LONG_RUN = 1_000_000, 200
_STARTS = {"marginal": "marginal mean", "mean": "sample mean", "first": f"first {_FIRST_COUNTS} counts"}


class _FirstCounts(NamedTuple):
    """The counts that stand in for those before the sample: how many, their mean, and their mean per unit."""

    number: int
    mean: float
    rate: float


class INGARCH(ConditionalModel):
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
    link : {"identity", "log", "logit"}
        The identity link needs ω, α and β to be 0 or more. The logit link is for counts out of `trials`.
    distribution : str or CountLaw, optional
        The law of a count given its mean: "poisson", "negbin", "negbin1", "geometric", "genpoisson", "compoisson",
        "zip" or "zinb"; with `trials`, "binomial" or "betabinomial"; or one of your own. By default `fit` takes
        the first or the second of either list, whichever has the lower AIC.
    trials : array_like or str, optional
        For a law of bounded counts, the number of trials n or the name of its column. The recursion is then for the
        probability m/n, and is fed y/n. Under the logit link it is fed logit((y + ½)/(n + 1)).
    init : {"marginal", "mean", "first"}, optional
        The counts and means before the sample: ω/(1 − Σα − Σβ), the sample's mean, or the mean of its first
        12 counts. The default is "marginal", or "first" when integrated.
    integrated : bool
        Set ω = 0 and Σα + Σβ = 1, which is exponential smoothing with a count distribution. Neither ``omega``
        nor the last beta is then a parameter.
    """

    results_class = INGARCHResults
    law_option = "distribution"
    vectorized = True

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        order: Any = (1, 1),
        link: str = "identity",
        distribution: str | CountLaw | None = None,
        init: str | None = None,
        integrated: bool = False,
        trials: Any = None,
        exposure: Any = None,
        hold_back: int | None = None,
        constant: bool = True,
        **table_options: Unpack[TableOptions],
    ) -> None:
        order = read_pair_of_lags(order, "the lags of the count and of the mean")
        self._count_lags, self._mean_lags = (np.array(lags, np.int64) for lags in order)
        self._link = Link[read_choice("link", link, ("identity", "log", "logit")).upper()]
        self._integrated = integrated = read_flag("integrated", integrated)
        self._init = ("first" if integrated else "marginal") if init is None else read_choice("init", init, _STARTS)
        if integrated and self._init == "marginal":
            raise ValueError('An integrated model has no marginal mean to start from. Use init="first" or "mean".')
        if integrated and self._link is Link.LOGIT:
            raise ValueError(
                'Smoothing a padded logit would drift to one half, so integrated=True needs link="identity".'
            )
        if integrated and self._link is Link.LOG:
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
        super().__init__(
            endog,
            exog,
            distribution=distribution,
            trials=trials,
            exposure=exposure,
            hold_back=hold_back,
            constant=constant,
            _options=options,
            **table_options,
        )
        if self._link is Link.LOG and self._trials is not None:
            raise ValueError('The log link would let the mean pass the trials. Use link="logit" or "identity".')
        if self._link is Link.LOGIT and self._trials is None:
            raise ValueError(
                'The logit link is for bounded counts. Pass trials= and a binomial law, or use link="log".'
            )

    # The recursion. Its state is the recent inputs z and the recent values s of the rate, on the link's scale.

    def layout(self) -> ParameterLayout:
        least, unit = (-np.inf, 1.0) if self._link.is_curved else (0.0, rate_unit(self._exposure))
        mean_lags = self._mean_lags[:-1] if self._integrated else self._mean_lags
        return ParameterLayout(
            omega=[] if self._integrated else Parameter("omega", least, unit=unit),
            alpha=lag_parameters("alpha", self._count_lags, least, 1.0 if self._integrated else np.inf),
            beta=lag_parameters("beta", mean_lags, max(least, -1.0), 1.0),
            gamma=Coefficients(self._source.designs["exog"], unit=unit),
        )

    def initial_state(self, p: Blocks) -> Any:
        memory = self._process(p).memory
        return (p.start + self._recursion.shift,) * memory, (p.start,) * memory

    def mean(self, p: Blocks, state: Any, row: Row) -> Any:
        level = self._level(p, state, row)
        return (row.trials or row.exposure) * self._link.rate(level)

    def update(self, p: Blocks, state: Any, y: Any, row: Row) -> Any:
        (inputs, levels), size = state, row.trials or row.exposure
        latest = self._link.input(y, size)
        return (*inputs, latest)[1:], (*levels, self._level(p, state, row))[1:]

    def _level(self, p: Blocks, state: Any, row: Row) -> Any:
        """s_t = ω + Σ α_j z_{t−j} + Σ β_j s_{t−j} + x_t′γ."""
        inputs, levels = state
        from_counts = sum(alpha * inputs[-lag] for alpha, lag in zip(p.alpha, self._count_lags))
        from_means = sum(beta * levels[-lag] for beta, lag in zip(p.beta, self._mean_lags))
        return p.omega + row.x @ p.gamma + from_counts + from_means

    def filter(self, params: Array, derivatives: bool) -> Filtered:
        return self._recursion.filtered(self._coordinates, params, derivatives)

    @property
    def _title(self) -> str:
        p, q = map(show_lags, self.options["order"])
        return f"{'Integrated ' * self._integrated}INGARCH({p}, {q})"

    def _details(self) -> list[tuple[str, str]]:
        link = self.options["link"]
        return [("Link", link), ("Distribution", self.law.label), ("Starts from", _STARTS[self._init])]

    @classmethod
    def _blank_sample(cls, names: list[str], nobs: int, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        if options.get("integrated") is True:
            raise ValueError(
                "An integrated model has no stationary sample. Give it counts to start from, as in "
                "INGARCH(counts, integrated=True).fix(params).simulate(steps)."
            )
        return super()._blank_sample(names, nobs, options)

    @classmethod
    def _options_from_names(cls, names: list[str]) -> dict[str, Any]:
        return {"order": [lags_in(names, "alpha"), lags_in(names, "beta")]}

    # The parameters.

    def constraints(self, layout: ParameterLayout) -> list[Linear]:
        is_lag = layout.join(alpha=1.0, beta=1.0)
        p, q, constraints = len(self._count_lags), len(self._mean_lags), []
        if self._integrated and p + q > 2:
            constraints.append(Linear(f"the implied beta.L{self._mean_lags[-1]} >= 0", -is_lag[None], 1.0))
        if self._init == "marginal" and p + q:
            constraints.append(Linear("the sum of the alphas and betas < 1", -is_lag[None], 1 - _UNIT_ROOT_GAP))
        if q > 1 and not self._integrated:
            is_beta = layout.join(beta=1.0)
            constraints.append(Linear("the sum of the betas within -1 and 1", np.stack([is_beta, -is_beta]), 1.0))
        if self._trials is not None and self._link is Link.IDENTITY and not self._integrated and not self._x.shape[1]:
            constraints.append(probability_below_one(layout))
        return constraints

    @cached_property
    def _coordinates(self) -> Coordinates:
        sizes = len(self._count_lags), len(self._mean_lags), self._x.shape[1], len(self.law.shape_parameters)
        coordinates = coordinates_of(*sizes, integrated=self._integrated)
        if self._init == "marginal":
            return coordinates
        return coordinates.starting_from(self._link.state(self._first_counts.rate))

    def _blocks(self, params: Array) -> Blocks:
        return self._coordinates.blocks.split(self._coordinates.theta(params))

    def _process(self, p: Blocks) -> Process:
        lags = self._count_lags, self._mean_lags
        return Process(*lags, p.alpha, p.beta, self.law, p.shape, self._link, self._trials is not None)

    # The sample.

    @cached_property
    def _first_counts(self) -> _FirstCounts:
        seen = np.flatnonzero(~np.isnan(self._y))
        needs_positive = self._integrated or self._link.is_curved
        if self._init == "first":
            # From a start of zero these forms would rule out every positive count.
            positive = int((self._y[seen] > 0).argmax()) + 1 if needs_positive else 0
            seen = seen[: max(_FIRST_COUNTS, positive)]
        size = len(seen) if self._exposure is None else self._exposure[seen].sum()
        total = float(max(self._y[seen].sum(), 1e-10 * (self._link is Link.LOG)))
        if self._link is Link.LOGIT:
            # Half a count keeps the logit finite when all these trials had one outcome.
            total = min(max(total, 0.5), max(size, 1.0) - 0.5)
        return _FirstCounts(len(seen), total / (len(seen) or 1), total / (size or 1.0))

    @cached_property
    def _recursion(self) -> Recursion:
        # Copies, so that the kernels see one kind of array and are compiled once.
        y, used, x = (np.array(values[: self._end], order="C") for values in (self._y, self._used, self._x))
        exposure = NO_EXPOSURE if self._exposure is None else np.array(self._exposure[: self._end])
        pads = NO_EXPOSURE
        if self._link.is_curved and len(exposure):
            pads = (0.5 if self._link is Link.LOGIT else 1.0) / carried_forward(exposure)
        shift = 0.0
        if self._link is Link.LOGIT and self._init != "marginal":
            first = self._first_counts
            shift = float(self._link.input(first.mean, first.mean / first.rate) - self._link.state(first.rate))
        if self._link is Link.LOG and self._init != "marginal":
            # The counts before the sample are the first counts' mean, and 1 is added to them as to any count.
            first = self._first_counts
            shift = float(np.log1p(1 / first.mean))
        lags = self._count_lags, self._mean_lags
        return Recursion(y, used, x, exposure, pads, *lags, self._link, shift, self.law, self._term_trials)

    @cached_property
    def _estimator(self) -> Estimator:
        return Estimator(self._recursion, self._coordinates, self._layout, self._integrated)

    def _invalid_row(self, params: Array) -> tuple[int, float] | None:
        """The first row in which the regressors take the rate below 0 or a probability above 1, with that value."""
        if self._link.is_curved or not self._x.shape[1]:
            return None
        rates = self._recursion.run(self._coordinates.theta(params))[0]
        invalid = rates < 0 if self._trials is None else (rates < 0) | (rates > 1)
        return (int(invalid.argmax()), float(rates[invalid][0])) if invalid.any() else None

    def _require_valid_means(self, params: Array) -> None:
        if (fault := self._invalid_row(params)) is not None:
            row, rate = fault
            raise bad_mean(rate, self._source.table.calendar.label(row), self._trials is not None)

    def _check_given(self, params: Array) -> None:
        """The results check the means, since new data can make them invalid too."""

    def _means(self, params: Array) -> Array:
        return self._recursion.means(self._recursion.run(self._coordinates.theta(params))[0])

    def _likelihood(self, params: Array) -> Likelihood:
        self._require_valid_means(params)
        return super()._likelihood(params)

    def _loglikeobs(self, params: Array) -> Array:
        return super()._loglikeobs(params) if self._invalid_row(params) is None else np.full(self.nobs, -np.inf)

    def _starts(self, space: Space) -> Iterator[Array]:
        return self._estimator.starts(space)

    def _check_size(self, method: str) -> None:
        size, mean_lags = len(self._layout), len(self._mean_lags)
        # With several lags of the mean, the search tries four starts for each.
        starts = 4 * mean_lags if mean_lags > 1 else 1
        row_bytes = 40 * max(size, 3) + self._law_bytes
        row_microseconds = starts * (0.4 + 0.02 * size**2 + 4 * len(self.law.shape_parameters) ** 2)
        cure = SMALLER_MODEL
        if mean_lags and len(self._count_lags) + mean_lags > 2 and may_be_white(self._y):
            # Every start then creeps along a ridge. The plain order (1, 1) is spared that by its scan.
            row_microseconds += mean_lags * size * (9.0 if self._link.is_curved else 1.2)
            cure = FLAT_LIKELIHOOD
        check_rows(f"The fit of {self._title}", len(self._y), row_bytes, row_microseconds, cure)

    def _fit_mle(self, search: Search) -> Estimate:
        estimate = self._estimator.maximum_likelihood(search)
        self._require_valid_means(estimate.params)
        return estimate

    def _fit_cls(self, search: Search) -> Estimate:
        return self._estimator.least_squares(search)

    def _mean_response(self) -> IndexResponse:
        return response_of(self, self._link, self._process)

    def _best_valid(self, method: str, params: Array, search: Search) -> Array:
        return self._estimator.best_valid(params, search)

    def _notes(self, params: Array) -> list[Note]:
        notes = []
        if len(self._recursion.pads) and len(self._count_lags):
            notes += super()._notes(params)
        if self._init == "first" and (counts := self._first_counts.number) > _FIRST_COUNTS:
            text = f"The first {_FIRST_COUNTS} counts are zero, so the start is the mean of the first {counts}."
            notes.append(Note(text))
        if self._integrated:
            last = self._process(self._blocks(params)).beta[-1]
            return [*notes, Note(f"The model is integrated: omega = 0 and beta.L{self._mean_lags[-1]} = {last:.4f}.")]
        persistence = self._coordinates.is_lag @ params
        if self._link.is_curved and self._estimator.start_has_run_off(self._coordinates.theta(params)):
            text = (
                f"The alphas and betas add up to {persistence:.4f}, and the state before the sample, omega/(1 - "
                f"that sum), has run off to {self._blocks(params).start:.3g}. That distorts the estimates. "
                'Compare init="mean", which starts from the sample and lets the sum pass 1.'
            )
            notes.append(Note(text, EstimationWarning))
        elif persistence > 1 - 2 * _UNIT_ROOT_GAP or (
            self._link.is_curved and not self._process(self._blocks(params)).is_stationary
        ):
            if self._init == "marginal":
                cure = 'init="mean" or "first", which let the sum pass 1'
            else:
                cure = 'link="identity"' if self._link.is_curved else "integrated=True"
            text = (
                f"The fit is explosive or has a unit root (the alphas and betas add up to {persistence:.4f}), so it is "
                f"not stationary and its forecasts do not settle. Consider a trend, or {cure}."
            )
            notes.append(Note(text, EstimationWarning))
        if self._link is Link.LOGIT:
            return notes + extreme_notes("probability", self._means(params) / self._term_trials)
        return notes + vanishing_notes("mean", self._means(params)) if self._link is Link.LOG else notes

    # After the sample.

    @cached_property
    def _highest_rate(self) -> float:
        """The largest (count + 1)/exposure in the sample."""
        rates = (self._y + 1) / (1.0 if self._exposure is None else self._exposure)
        return float(np.nanmax(rates)) if self.nobs else np.inf

    def _future(self, params: Array, horizon: Horizon) -> Future:
        p, end = self._blocks(params), self._end
        self._require_rows_from(end)
        process, drive = self._process(p), p.omega + np.concatenate([self._x[end:], horizon.x]) @ p.gamma
        known = process.add_history(drive, *map(np.array, self._last_state(params)))
        exposure = np.ones(len(known))
        if self._exposure is not None and horizon.exposure is not None:
            exposure = np.concatenate([self._exposure[end:], horizon.exposure])
        skipped, bounded, by_hooks = (
            len(self._y) - end,
            self._trials is not None,
            partial(self._simulate_future, params, horizon),
        )
        return Future(process, known, exposure, skipped, horizon.calendar, self._highest_rate, bounded, by_hooks)

    def _predict(self, params: Array, horizon: Horizon, simulation: Simulation) -> Prediction:
        return self._future(params, horizon).predict(simulation)

    def _paths(self, params: Array, horizon: Horizon, simulation: Simulation) -> Array:
        return self._future(params, horizon).simulate(simulation)[0]

    def _draw(self, params: Array, rng: np.random.Generator) -> Array:
        p, label = self._blocks(params), self._source.table.calendar.label
        process, drive = self._process(p), p.omega + self._x @ p.gamma
        settles = process.is_stationary and process.persistence < 1 - 2 * _UNIT_ROOT_GAP
        # With no stationary law to draw from, a sample like this one starts where this one did.
        from_stationary = settles or not self._recursion.mean_count
        if process.recipe is None:
            return self._draw_by_hooks(params, rng, process.burn_in if from_stationary else 0)
        exposure = np.ones(len(drive)) if self._exposure is None else self._exposure
        drive, exposure = (np.where(np.isnan(values), np.nanmean(values), values) for values in (drive, exposure))
        if from_stationary:
            return process.draw_stationary(drive, exposure, rng, label)
        known = process.add_history(drive, *map(np.array, self.initial_state(p)))
        return process.simulate(known, exposure, 1, rng, label)[0][:, 0]

    def _stationary_moments(self, params: Array, largest_lag: int) -> tuple[float, float, Array]:
        """The mean, variance and autocorrelations, with a long seeded run in the place of a missing formula."""
        p, rng = self._blocks(params), np.random.default_rng(0)
        process, drive = self._process(p), float(np.nanmean(p.omega + self._x @ p.gamma))
        exposure = 1.0 if self._exposure is None else float(np.nanmean(self._exposure))
        process.require_stationary("marginal moments or autocorrelations")
        mean, variance, acf = (
            (None, None, None) if self._link.is_curved else process.linear_moments(drive, exposure, largest_lag)
        )
        if mean is not None and variance is not None and acf is not None:
            return mean, variance, acf
        if process.recipe is None:
            rows = self._periods.average(_LONG_RUN // _PATHS_OF_LONG_RUN + largest_lag)
            run = self._run_from_start(params, rows, _PATHS_OF_LONG_RUN, rng, process.burn_in).T.ravel()
        else:
            constants = (
                np.full(_LONG_RUN, drive),
                np.full(_LONG_RUN, np.ceil(exposure) if process.bounded else exposure),
            )
            run = process.draw_stationary(*constants, rng, "step {} of a long run".format)
        lags = np.arange(largest_lag + 1)
        covariances = autocovariances(run.astype(float), lags)
        if mean is not None and acf is not None:
            return mean, float(covariances[0]), acf
        return (
            float(run.mean()),
            float(covariances[0]),
            covariances / covariances[0] if covariances[0] > 0 else 1.0 * (lags == 0),
        )

    def _acf(self, params: Array, largest_lag: int) -> Array:
        _, variance, acf = self._stationary_moments(params, largest_lag)
        if variance == np.inf:
            raise ValueError(
                "The dispersion is so large that the variance is infinite, so there are no autocorrelations."
            )
        return acf
