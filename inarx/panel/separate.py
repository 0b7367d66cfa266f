"""A model class fitted to each series by itself."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from inarx._errors import TooFewValuesError
from inarx._limits import MAX_COUNT, check_size
from inarx._typing import Array
from inarx._warnings import ForecastWarning, Note, warn
from inarx.base.arrays import ModelArrays, methods_of, option_names_of
from inarx.base.attempts import attempt
from inarx.base.model import Model
from inarx.inputs.options import read_choice, read_whole
from inarx.inputs.tables.future import Horizon, horizon_of
from inarx.inputs.tables.source import Source
from inarx.inputs.tables.table_options import MODEL_OPTIONS
from inarx.panel.layout import Panel
from inarx.panel.matrices import Regressors
from inarx.predictive.inversion import PgfLaws, stack, stacking_kind
from inarx.predictive.laws import CountLaws, Prediction, Table
from inarx.predictive.scores import log_probability

FIT_OPTIONS = ("method", "fixed", "maxiter")
_NOT_OPTIONS = ("endog", "exog", "exposure", "gaps", "constant", "trend", "thinning_exog", "environment", "edges")
# Below this, a probability in a table has lost digits, and is computed again from the model.
_RELIABLE = 1e-9
_SERIES_AT_ONCE = 100
# Below this variance a table is sure to be small.
_NARROW_VARIANCE = 1e5


def class_options(model: type[Model]) -> list[str]:
    """The options that mean the same for every series."""
    return [name for name in option_names_of(model) if name not in (*_NOT_OPTIONS, *MODEL_OPTIONS)]


class Estimate(NamedTuple):
    """One series' parameters, the `valid` ones to forecast with, and what to beware of.

    If the fit failed, `params` is None and `message` says why. That is no `trouble` if the series is merely short.
    """

    params: dict[str, float] | None
    valid: tuple[float, ...]
    message: str
    trouble: bool = False


class Fitted(NamedTuple):
    """One series' forecast. `laws` has the mean, variance and table of its periods, and then of their total."""

    valid: Array
    laws: list[tuple[Array, Array, Table]]
    exact: bool

    @classmethod
    def of(cls, valid: Array, both: tuple[CountLaws, CountLaws]) -> "Fitted":
        return cls(valid, [(one.mean, one.variance, one.table) for one in both], both[0].exact and both[1].exact)


@dataclass(frozen=True)
class Separate:
    model: type[Model]
    options: dict[str, Any]
    regressors: Regressors
    method: str
    fixed: Any
    maxiter: int

    @classmethod
    def of(cls, model: type[Model], options: dict[str, Any], regressors: Regressors) -> "Separate":
        """Checks the options now, so that a misspelt one is an error and not a failure of every series."""
        own = {name: value for name, value in options.items() if name not in FIT_OPTIONS}
        trial = model(np.arange(100) % 5, **own)
        if options.get("fixed") is not None and regressors.recipe.formula is None:
            ModelArrays(trial).space(options["fixed"])
        method = read_choice("method", options.get("method") or methods_of(model)[0], methods_of(model))
        maxiter = read_whole("maxiter", options.get("maxiter", 200), 1)
        return cls(model, own, regressors, method, options.get("fixed"), maxiter)

    def build(self, panel: Panel, series: int) -> tuple[Model, Any]:
        """The model, and its horizon if there are steps. Raises a ValueError if the data do not suit the model."""
        past, future = panel.tables(series)
        source = Source.learn(self.regressors.recipe, past, self.regressors.designs)
        model = self.model(source, **self.options)
        # The model may have left out columns, such as a holiday that its rows lack.
        return model, horizon_of(ModelArrays(model).source, future) if panel.steps else None

    def estimate(self, model: Model) -> Estimate:
        arrays = ModelArrays(model)
        try:
            if not arrays.y[arrays.used].any():
                raise TooFewValuesError("Too few values: all the counts that the fit would use are zero.")
            fit, message = attempt(lambda: arrays.estimate(self.method, self.fixed, self.maxiter), TooFewValuesError)
        except TooFewValuesError as error:
            # Short series are the rule in a panel, so they are pooled without a warning.
            return Estimate(None, (), str(error))
        if fit is None:
            return Estimate(None, (), message, trouble=True)
        params, valid, cautions = fit
        return Estimate(params, tuple(valid.tolist()), " ".join([*cautions, message]).strip())


class Forecaster:
    """Collects the forecasts of a chunk's series. Those whose laws can be stacked are tabulated together at the end."""

    def __init__(self) -> None:
        self._done: dict[int, tuple[Fitted | None, str]] = {}
        self._waiting: dict[int, tuple[Array, Any, str]] = {}

    def add(self, series: int, model: Model, estimate: Estimate, horizon: Horizon) -> None:
        valid = np.array(estimate.valid)

        def work() -> Any:
            both: Any = predict(model, valid, horizon)[:2]
            for laws in both:
                _check_width(laws)
            # Other laws are tabulated at once, since they may hold on to many simulated paths.
            return both if all(stacking_kind(laws) is not None for laws in both) else Fitted.of(valid, both)

        result, message = attempt(work)
        if result is None or isinstance(result, Fitted):
            self._done[series] = result, message
        else:
            self._waiting[series] = valid, result, message

    def finish(self) -> list[tuple[int, tuple[Fitted | None, str]]]:
        """In order, each series with its forecast and warnings, or with None and the reason."""
        is_tabulated = True
        for which in (0, 1):
            for members in _alike({series: both[which] for series, (_, both, _) in self._waiting.items()}):
                is_tabulated &= attempt(partial(_tabulate_together, list(members.values())))[0] is not None
        for series, (valid, both, message) in self._waiting.items():
            # If a stack has failed, each series is tried alone, so that only the one at fault fails.
            fit, reason = (Fitted.of(valid, both), "") if is_tabulated else attempt(partial(Fitted.of, valid, both))
            self._done[series] = fit, reason if fit is None else message
        return sorted(self._done.items())


def _check_width(laws: CountLaws) -> None:
    """Refuse a forecast whose table would take minutes and gigabytes from the rest of the panel."""
    if isinstance(laws, PgfLaws) and laws.variance[-1] > _NARROW_VARIANCE:
        check_size("Its forecast", laws.cells(), "the probabilities to keep", 50_000_000, "Look for a mistyped count.")


def _alike(laws: Mapping[int, CountLaws]) -> Iterator[dict[int, CountLaws]]:
    """The groups that can be stacked, of laws by series. Those that must stay alone are left out."""
    groups: dict[Hashable, dict[int, CountLaws]] = {}
    for series, own in laws.items():
        groups.setdefault(stacking_kind(own), {})[series] = own
    return (members for kind, members in groups.items() if kind is not None)


def _tabulate_together(members: list[CountLaws]) -> Table:
    table, rows = stack(members).table, len(members[0].mean)
    for place, member in enumerate(members):
        member.table = table.between(place * rows, (place + 1) * rows)
    return table


def predict(model: Model, params: Array, horizon: Horizon) -> Prediction:
    """As `get_forecast` with its defaults, but always of counts."""
    periods, totals, notes = ModelArrays(model).predict(params, horizon)
    periods, totals = (one if one.discrete else getattr(one, "discretize")() for one in (periods, totals))  # noqa: B009
    return Prediction(periods, totals, notes)


class FittedLaws(CountLaws):
    """The tables of several fits: of their periods (0) or of their totals (1). `panel` holds their series."""

    def __init__(self, fits: list[Fitted], which: int, separate: Separate, panel: Panel) -> None:
        means, variances, tables = zip(*(fit.laws[which] for fit in fits))
        self.mean, self.variance = np.concatenate(means), np.concatenate(variances)
        self._table, self.exact = Table.concatenate(tables), all(fit.exact for fit in fits)
        self._params, self._separate, self._panel, self._which = [fit.valid for fit in fits], separate, panel, which

    def _tabulate(self) -> Table:
        return self._table

    def total_over(self, series: int, steps: int) -> CountLaws:
        """The law of one series' total over its first so many steps, from its fit."""

        def again() -> Any:
            model, horizon = self._separate.build(self._panel, series)
            totals: Any = predict(model, self._params[series], horizon.head(steps)).totals
            return totals, totals.table

        # The forecast's warnings are in the report already.
        result, message = attempt(again)
        if result is None:
            raise ValueError(f"A series has no total over {steps} steps. {message}")
        return result[0]

    def logpmf(self, k: Array) -> Array:
        log, k = super().logpmf(k).reshape(len(self._params), -1), k.reshape(len(self._params), -1)
        far, reasons = np.flatnonzero((log < np.log(_RELIABLE)).any(axis=1)), []
        for first in range(0, len(far), _SERIES_AT_ONCE):
            reasons += self._mend_tails(far[first : first + _SERIES_AT_ONCE].tolist(), k, log)
        if reasons:
            text = f"In {len(reasons):,} series a count lies too far out for its probability, so scores that need it"
            warn([Note(f"{text} are NaN. {reasons[0]}", ForecastWarning)])
        return log.ravel()

    def _mend_tails(self, chosen: list[int], k: Array, log: Array) -> list[str]:
        """Write into `log` what the models of these series give. Returns the reason for each one that fails."""
        waiting, reasons = {}, []

        def alone(series: int, laws: CountLaws) -> None:
            is_beyond = (k[series] > MAX_COUNT) & laws.exact
            values, reason = attempt(lambda: log_probability(laws, np.where(is_beyond, 0.0, k[series])))
            if values is None:
                log[series, log[series] < np.log(_RELIABLE)] = np.nan
            else:
                log[series], reason = np.where(is_beyond, np.nan, values), f"A count is limited to {MAX_COUNT:,}."
            if values is None or is_beyond.any():
                reasons.append(reason)

        for series in chosen:
            # The forecast's warnings are in the report already.
            laws: Any = attempt(partial(self._laws_of, series))[0]
            if stacking_kind(laws) is None or not laws.exact or k[series].max() > MAX_COUNT:
                alone(series, laws)
            else:
                waiting[series] = laws
        for members in _alike(waiting):
            rows, together = list(members), stack(list(members.values()))
            together.table = Table.concatenate([laws.table for laws in members.values()])
            if (values := attempt(partial(together.logpmf, k[rows].ravel()))[0]) is not None:
                log[rows] = values.reshape(len(rows), -1)
            else:
                for series, laws in members.items():
                    alone(series, laws)
        return reasons

    def _laws_of(self, series: int) -> CountLaws:
        """One series' laws from its model, which need not make their table again."""
        model, horizon = self._separate.build(self._panel, series)
        laws: Any = predict(model, self._params[series], horizon)[self._which]
        rows = len(self.mean) // len(self._params)
        laws.table = self._table.between(series * rows, (series + 1) * rows)
        return laws
