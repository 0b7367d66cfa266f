"""A model class fitted to each series by itself."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from inarx._errors import TooFewValuesError
from inarx._typing import Array
from inarx.base.arrays import ModelArrays, methods_of, option_names_of
from inarx.base.attempts import attempt
from inarx.base.model import Model
from inarx.inputs.future import Horizon, horizon_of
from inarx.inputs.options import read_choice, read_whole
from inarx.inputs.source import Source
from inarx.inputs.table_options import MODEL_OPTIONS
from inarx.panel.layout import Panel
from inarx.panel.matrices import Regressors
from inarx.predictive.laws import CountLaws, Prediction, Table
from inarx.predictive.scores import log_probability

FIT_OPTIONS = ("method", "fixed", "maxiter")
_NOT_OPTIONS = ("endog", "exog", "exposure", "gaps", "constant", "trend", "thinning_exog", "environment", "edges")
# Below this, a probability in a table has lost digits, and is computed again from the model.
_RELIABLE = 1e-9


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


def forecast_of(model: Model, estimate: Estimate, horizon: Horizon) -> tuple[Fitted | None, str]:
    """The forecast and its warnings, or None and the reason."""

    def work() -> Fitted:
        valid = np.array(estimate.valid)
        both: Any = predict(model, valid, horizon)[:2]
        return Fitted(valid, [(one.mean, one.variance, one.table) for one in both], both[0].exact and both[1].exact)

    return attempt(work)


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
        for series in np.flatnonzero((log < np.log(_RELIABLE)).any(axis=1)).tolist():

            def again(series: int = series) -> Array:
                model, horizon = self._separate.build(self._panel, series)
                laws: Any = predict(model, self._params[series], horizon)[self._which]
                return log_probability(laws, k[series])

            # The forecast's warnings are in the report already.
            log[series] = attempt(again)[0]
        return log.ravel()
