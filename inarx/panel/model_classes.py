"""A model class fitted to each series by itself."""

from collections.abc import Callable, Iterable
from copy import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from inarx._errors import TooFewValuesError
from inarx._limits import MAX_COUNT
from inarx._typing import Array
from inarx._warnings import ForecastWarning, Note, silenced, warn
from inarx.base.attempts import attempt
from inarx.base.forecasting import REPETITIONS
from inarx.base.futures import Simulation, predict_laws
from inarx.base.model import Model
from inarx.base.uncertainty import Uncertainty
from inarx.inputs.by_label import has_labels
from inarx.inputs.options import read_choice, read_whole
from inarx.inputs.tables.future import Horizon, horizon_of
from inarx.inputs.tables.source import Source
from inarx.inputs.tables.table_options import MODEL_OPTIONS
from inarx.panel.layout import Panel
from inarx.panel.outcome import Part, Report, enter
from inarx.panel.regressors import Regressors
from inarx.predictive.laws import CountLaws, Laws, Table
from inarx.predictive.mixtures import average
from inarx.predictive.scores import log_probability

FIT_OPTIONS = ("method", "fixed", "maxiter", "parameter_draws")
_NOT_OPTIONS = ("endog", "exog", "exposure", "gaps", "constant", "trend", "thinning_exog", "environment", "edges")
# Below this, a probability in a table has lost digits, and is computed again from the model.
_RELIABLE = 1e-9
_MOST_CELLS = 50_000_000
# Below this variance a table is sure to be small.
_NARROW_VARIANCE = 1e5


def class_options(model: type[Model]) -> list[str]:
    """The options that mean the same for every series."""
    return [name for name in model.option_names() if name not in (*_NOT_OPTIONS, *MODEL_OPTIONS)]


class Estimate(NamedTuple):
    """One series' parameters, the `valid` ones to forecast with, and what to beware of.

    If the fit failed, `params` is None and `message` says why. That is no `trouble` if the series is merely short.
    `error` has the numbers of the fit's `Uncertainty`, unless forecasts are to be at the estimates.
    """

    params: dict[str, float] | None
    valid: tuple[float, ...]
    message: str
    trouble: bool = False
    error: tuple[float, ...] = ()

    def predict(self, models: Iterable[tuple[Model, Horizon]]) -> list[CountLaws]:
        """The laws of the periods and of their total as `get_forecast` has them, but always of counts.

        They are averaged over the models, which have the histories that the series may have had.
        """
        both = []
        for model, horizon in models:
            family = model.for_params(self.params).family
            simulation = Simulation(REPETITIONS, np.random.default_rng(0))
            if self.error:
                prediction = Uncertainty.from_numbers(self.error, len(self.valid)).predict(family, horizon, simulation)
            else:
                prediction = predict_laws(family, np.array(self.valid), horizon, simulation)
            both.append(prediction[:2])
        return [(average(parts) if parts[1:] else parts[0]).discretize() for parts in zip(*both)]


@dataclass(frozen=True)
class Separate:
    """A class with its options, and those of its `fit`."""

    model: type[Model]
    options: dict[str, Any]
    regressors: Regressors
    fit_options: dict[str, Any]
    parameter_draws: int | None

    @classmethod
    def of(cls, model: type[Model], options: dict[str, Any], regressors: Regressors) -> "Separate":
        """Checks the options now, so that a misspelt one is an error and not a failure of every series."""
        own = {name: value for name, value in options.items() if name not in FIT_OPTIONS}
        trial = model(np.arange(100) % 5, **own)
        fixed: Any = options.get("fixed")
        if fixed is not None and regressors.recipe.formula is None:
            trial.for_params(fixed).restrict(fixed)
        method = read_choice("method", options.get("method") or next(iter(model.estimators)), model.estimators)
        maxiter = read_whole("maxiter", options.get("maxiter", 200), 1)
        if (draws := options.get("parameter_draws")) is not None:
            draws = read_whole("parameter_draws", draws, 0, 0)
        fit_options = {"method": method, "fixed": dict(fixed) if has_labels(fixed) else fixed, "maxiter": maxiter}
        return cls(model, own, regressors, fit_options, draws)

    def build(self, panel: Panel, series: int, first: int, stop: int) -> tuple[Model, Any]:
        """The model, and any horizon of the steps from `first` up to `stop`. Unsuited data raise a ValueError."""
        past, future = panel.tables(series)
        source = Source.learn(self.regressors.recipe, past, {"exog": self.regressors.design})
        model = self.model(source, **self.options)
        if first:
            model = model.on(model.source.followed_by(future.window(0, first)))
        # The model may have left out columns, such as a holiday that its rows lack.
        return model, horizon_of(model.source, future.window(first, stop)) if stop else None

    def run(self, panel: Panel, report: Report) -> list[Part]:
        """Fit the series that are "ok" and have no estimates yet, and forecast them if there are steps."""
        built = {}
        # Each stage runs over all the series, which keeps its code in the processor's cache.
        for one in np.flatnonzero(report["status"] == "ok").tolist():
            try:
                built[one] = self.build(panel, one, 0, panel.steps)
            except ValueError as error:
                enter(report, one, status="failed", message=str(error), troubled=True)
        estimates = {one: report["estimates"][one] or self.estimate(model) for one, (model, _) in built.items()}
        fits = Fits(self, panel, estimates)
        for one, estimate in estimates.items():
            title = built[one][0].family.title
            message = estimate.message
            if estimate.params is not None and panel.steps:
                _, remark = attempt(partial(fits.add, one, built[one]))
                message = f"{message} {remark}".strip()
                if one not in fits.periods:
                    estimate = Estimate(None, (), remark, trouble=True)
            report["estimates"][one] = estimate
            if estimate.params is None:
                message = f"{title} was not fitted. {estimate.message}"
                enter(report, one, status="pooled", message=message, troubled=estimate.trouble)
            else:
                status = "warned" if message else "ok"
                enter(report, one, model=title, params=estimate.params, status=status, message=message)
        if not fits.periods:
            return []
        return [Part(np.array(list(fits.periods)), FittedLaws(list(fits.periods.values())), fits.total_over)]

    def estimate(self, model: Model) -> Estimate:
        # A forecast at the estimates needs the covariance only for its notes, which the cheapest one gives too.
        is_plain = self.parameter_draws == 0 and self.fit_options["method"] == "mle"

        def work() -> Estimate:
            results = model.fit(**self.fit_options, cov_type="nonrobust" if is_plain else None)
            params = dict(zip(results.model.param_names, results.record.params.tolist()))
            error = None if self.parameter_draws == 0 else results.uncertainty
            return Estimate(params, tuple(results.valid_params.tolist()), "", error=error.numbers() if error else ())

        try:
            if not model.sample.counts.any():
                raise TooFewValuesError("Too few values: all the counts that the fit would use are zero.")
            estimate, message = attempt(work, TooFewValuesError)
        except TooFewValuesError as error:
            # Short series are the rule in a panel, so they are pooled without a warning.
            return Estimate(None, (), str(error))
        return Estimate(None, (), message, trouble=True) if estimate is None else estimate._replace(message=message)


class Fits:
    """The forecasts of a chunk's series from their estimates. `periods` and `totals` have the laws of each."""

    def __init__(self, separate: Separate, panel: Panel, estimates: dict[int, Estimate]) -> None:
        self.separate = separate
        self.panel = panel
        self.estimates = estimates
        self.histories = _possible_histories(panel)
        self.periods: dict[int, CountLaws] = {}
        self.totals: dict[int, CountLaws] = {}

    def add(self, series: int, built: tuple[Model, Horizon]) -> None:
        """Forecast a series, given what `build` made of it."""
        steps = self.panel.steps
        models = [built] if self.histories[0] is self.panel else self._models(series, 0, steps)
        periods, total = both = self.estimates[series].predict(models)
        if any(laws.variance[-1] > _NARROW_VARIANCE and laws.cells() > _MOST_CELLS for laws in both):
            raise ValueError(
                f"Its forecast is too large: over {_MOST_CELLS:,} probabilities. Look for a mistyped count."
            )
        # An exact total is tabulated when it is read. Its copy lets go of the model, as its pickle would.
        self.totals[series] = copy(total) if total.exact else TableOf(total, partial(self._laws, 1, series, 0, steps))
        self.periods[series] = TableOf(periods, partial(self._laws, 0, series, 0, steps))

    def _models(self, series: int, first: int, stop: int) -> list[tuple[Model, Horizon]]:
        return [self.separate.build(history, series, first, stop) for history in self.histories]

    def _laws(self, which: int, series: int, first: int, stop: int) -> CountLaws:
        """Those of a series' periods (0) or of their total (1), over its steps from `first` up to `stop`."""
        return self.estimates[series].predict(self._models(series, first, stop))[which]

    def total_over(self, places: Array, first: int, stops: Array) -> Laws:
        totals = []
        # The forecast's warnings are in the report already.
        with silenced():
            for series, stop in zip(np.array(list(self.periods))[places].tolist(), stops.tolist()):
                predict = partial(self._laws, 1, series, first, stop)
                totals.append(self.totals[series] if stop - first == self.panel.steps else TableOf(predict(), predict))
        return FittedLaws(totals)


class TableOf(CountLaws):
    """The table of some laws, without the model and paths that those hold. `predict` works them out again."""

    def __init__(self, laws: CountLaws, predict: Callable[[], CountLaws]) -> None:
        self.mean = laws.mean
        self.variance = laws.variance
        self.exact = laws.exact
        self._table = laws.table
        self._predict = predict

    def _tabulate(self) -> Table:
        return self._table

    def logpmf(self, k: Array) -> Array:
        return log_probability(self._predict(), k)


class FittedLaws(CountLaws):
    """The laws of several series, which have equally many rows, in one table."""

    def __init__(self, each: list[CountLaws]) -> None:
        self._each = each
        self.mean = np.concatenate([laws.mean for laws in each])
        self.variance = np.concatenate([laws.variance for laws in each])
        self.exact = all(laws.exact for laws in each)

    def _tabulate(self) -> Table:
        return Table.concatenate([laws.table for laws in self._each])

    def logpmf(self, k: Array) -> Array:
        """Far in the tail, a series' own model gives what its table cannot."""
        k = k.reshape(len(self._each), -1)
        log = super().logpmf(k.ravel()).reshape(k.shape)
        reasons = []
        for series in np.flatnonzero((log < np.log(_RELIABLE)).any(axis=1)).tolist():
            is_beyond = k[series] > MAX_COUNT
            values, reason = attempt(partial(self._each[series].logpmf, np.where(is_beyond, 0.0, k[series])))
            if values is None:
                log[series, log[series] < np.log(_RELIABLE)] = np.nan
                reasons.append(reason)
            else:
                log[series] = np.where(is_beyond, np.nan, values)
                reasons += [f"A count is limited to {MAX_COUNT:,}."] * bool(is_beyond.any())
        if reasons:
            text = f"In {len(reasons):,} series a count lies too far out for its probability, so scores that need it"
            warn([Note(f"{text} are NaN. {reasons[0]}", ForecastWarning)])
        return log.ravel()


def _possible_histories(panel: Panel) -> list[Panel]:
    """The panel itself, or if its last counts are nowcasts, two that lie a standard deviation to either side."""
    if "deviations" not in panel.extras:
        return [panel]
    return [replace(panel, y=(panel.y + side * panel.extras["deviations"]).round().clip(0)) for side in (-1, 1)]
