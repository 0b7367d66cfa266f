"""The part of the results that predicts, in the sample and after it."""

from copy import deepcopy
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd

from inarx._typing import Array, Seed
from inarx.base.bootstrap import MAX_REPS
from inarx.base.checks.plots import by_series, shown
from inarx.base.fit import OUTSIDE_THE_REGION, Fit
from inarx.base.forecast import Forecast, fan_bands
from inarx.base.futures import Simulation, predict_laws, simulate_paths
from inarx.base.habits import also_takes
from inarx.base.ranges import Range, join_laws, read_range
from inarx.base.uncertainty import average_over_draws
from inarx.inputs.options import read_rng, read_whole
from inarx.inputs.tables.actual import SampleReading
from inarx.inputs.tables.future import Horizon, read_horizon
from inarx.inputs.tables.offsets import with_offset
from inarx.inputs.tables.source import Source
from inarx.predictive.laws import Prediction
from inarx.predictive.scores import score

REPETITIONS = 10_000
# Derivatives of a prediction are differences over this share of a standard error.
_STEP = 1e-4


class Forecasting:
    """Means, distributions and paths."""

    @also_takes()
    def get_prediction(
        self,
        start: Any = None,
        end: Any = None,
        dynamic: Any = False,
        *,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        trials: Any = None,
    ) -> Forecast:
        """The distribution of each value from `start` to `end`. The arguments are those of `predict`.

        In the sample each is given the values before it, and a period that has no term in the fit is left out. After
        the sample, or from `dynamic` on, they are those of a forecast.
        """
        if dynamic is False and all(value is None for value in (start, end, exog, exposure, offset, trials)):
            return self._predict_each_term()
        return self._distributions(self._read_range(start, end, dynamic, exog, exposure, offset, trials))

    def _predict_each_term(self) -> Forecast:
        calendar, names = self.model.source.table.calendar, self.model.source.recipe.series
        reading = SampleReading.of(self.model.source, calendar)
        if not self.model.sample.rules.several:
            return Forecast(
                self.in_sample.one_step, self.in_sample.index, name=names[0], calendar=calendar, reading=reading
            )
        series, periods = np.nonzero(self.model.sample.used.T)
        return Forecast(
            self.in_sample.one_step,
            _series_by_period(names, calendar.index, series, periods),
            calendar=calendar,
            reading=reading,
        )

    def _read_range(
        self, start: Any, end: Any, dynamic: Any, exog: Any, exposure: Any, offset: Any, trials: Any
    ) -> Range:
        source = self.model.source
        sizes = source.recipe.rules.exposure_or_trials(with_offset(exposure, offset), trials)
        return read_range(source, self.model.hold_back, start, end, dynamic, exog, sizes)

    def _with(self, source: Source) -> Self:
        """These estimates on other data, with the same rows held back."""
        return self if source is self.model.source else type(self)(self.model.on(source), self.record)

    def _ahead(self, span: Range) -> Prediction | None:
        return None if span.past is None or span.horizon is None else self._with(span.past)._prediction(span.horizon)

    def _distributions(self, span: Range) -> Forecast:
        results, ahead, calendar = self._with(span.source), self._ahead(span), span.calendar
        one_step = results.in_sample.one_step if results.model.sample.rows[span.first : span.known].any() else None
        laws, series, rows = join_laws(span, results.model.sample.used, one_step, ahead)
        names, notes = span.source.recipe.series, [] if ahead is None else list(ahead.notes)
        if absent := len(names) * calendar.length - len(rows):
            notes.append(f"Values without a term in the fit, which are left out: {absent}.")
        if self.is_outside:
            notes.append(OUTSIDE_THE_REGION)
        is_whole_forecast = (
            span.horizon is not None and span.first == span.known and calendar.length == span.horizon.steps
        )
        several, periods = self.model.sample.rules.several, rows - span.first
        return Forecast(
            laws,
            _series_by_period(names, calendar.index, series, periods) if several else calendar.index[periods],
            ahead.totals if ahead is not None and is_whole_forecast else None,
            name=None if several else names[0],
            notes=tuple(notes),
            calendar=calendar,
            reading=SampleReading.of(span.source, calendar),
        )

    def scores(self) -> pd.DataFrame:
        """The scores of `get_prediction()` at the observed values. `Forecast.scores` defines them."""
        prediction = self.get_prediction()
        return pd.DataFrame(score(prediction._laws, self.in_sample.observed), index=prediction.index)

    @also_takes()
    def predict(
        self,
        start: Any = None,
        end: Any = None,
        dynamic: Any = False,
        *,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        trials: Any = None,
    ) -> Any:
        """Means from `start` to `end`: one step ahead in the sample, and forecasts after it.

        Parameters
        ----------
        start, end : int, str or date, optional
            Row numbers or labels, both included. By default, the whole sample. A row that has no term in
            the fit gives NaN. As for a GLM, a frame of regressors may stand in their place, and its dates set both.
        dynamic : bool, int, str or date
            Where to stop using the observed values: True for `start`, a number of rows after it, or a label.
        exog, exposure, offset, trials
            Values to use in place of the sample's, and for the periods after it. Rows with dates are matched by
            date. Rows without are for the periods from `start` to `end`, from the sample's first row on, or after
            the sample, as their number tells. A scalar holds from `start` to `end`, or only after the sample if
            `end` lies there. What is not given inside the sample keeps its own values.
        """
        span = self._read_range(start, end, dynamic, exog, exposure, offset, trials)
        return self.model.sample.label(self._means_in(span), span.calendar.index)

    def _means_in(self, span: Range) -> Array:
        results, length = self._with(span.source), len(self.model.sample.y)
        means = np.full((max(span.last + 1, length), *self.model.sample.y.shape[1:]), np.nan)
        means[:length][results.model.sample.rows] = results.in_sample.fitted
        means[:length][span.source.table.closed] = 0.0
        if span.past is not None and span.horizon is not None:
            means[span.known : span.known + span.horizon.steps] = self._with(span.past)._means(span.horizon)
        return means[span.first : span.last + 1]

    def predict_bse(
        self,
        start: Any = None,
        end: Any = None,
        dynamic: Any = False,
        *,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        trials: Any = None,
    ) -> Any:
        """The standard errors of `predict`'s means that come from the estimates, by the delta method.

        This is the ``se_mean`` of a GLM. A `Forecast`'s own ``se_mean`` is ARIMA's, that of the value itself.
        """
        span = self._read_range(start, end, dynamic, exog, exposure, offset, trials)
        if self.method == "fixed" or self.is_outside:
            raise ValueError("Standard errors of the means need estimates that lie in the valid region. Use fit().")
        if (ahead := self._ahead(span)) is not None and not ahead.periods.exact:
            raise ValueError(
                "This forecast is simulated, so its derivatives are not known. get_forecast(parameter_draws=...) "
                "allows for the estimates' uncertainty."
            )
        params, units = self.valid_params, np.nan_to_num(self.record.bse)
        inverse = np.divide(1, units, out=np.zeros(len(units)), where=units > 0)
        variances, directions = np.linalg.eigh(self.record.cov * inverse * inverse[:, None])
        total = 0.0 * self._means_in(span)
        for step in (_STEP * units[:, None] * directions * np.sqrt(variances.clip(0.0))).T:
            points = (self.model.family.space.nearest(point) for point in (params + step, params - step))
            up, down = (type(self)(self.model, Fit.given(point))._means_in(span) for point in points)
            total += ((up - down) / (2 * _STEP)) ** 2
        return self.model.sample.label(np.sqrt(total), span.calendar.index)

    def plot_predict(
        self,
        start: Any = None,
        end: Any = None,
        dynamic: Any = False,
        *,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        trials: Any = None,
        alpha: float | None = 0.05,
        series: Any = None,
        ax: Any = None,
    ) -> Any:
        """The values with the means and 1 − alpha intervals of `get_prediction`. Returns the matplotlib figure."""
        from inarx.plotting.prediction import plot_predictions

        span = self._read_range(start, end, dynamic, exog, exposure, offset, trials)
        table = self._distributions(span).summary_frame(0.05 if alpha is None else alpha)
        observed = by_series(
            self.model.sample, self.model.sample.label(self.model.sample.y, span.source.table.calendar.index)
        )
        predicted = by_series(self.model.sample, table)
        frames = {
            name: predicted[name].reindex(span.calendar.index).assign(observed=observed[name])
            for name in shown(self.model.sample, series)
        }
        return plot_predictions(
            frames, None if alpha is None else 1 - alpha, f"{self.model.family.title} predictions", ax
        )

    # After the sample.

    def _prediction(self, horizon: Horizon, repetitions: int = REPETITIONS, rng: Seed = 0) -> Prediction:
        return predict_laws(self.model.family, self.valid_params, horizon, _seeded(repetitions, rng))

    def _means(self, horizon: Horizon) -> Array:
        means = self._prediction(horizon).periods.mean
        return means.reshape(-1, horizon.steps).T if self.model.sample.rules.several else means

    @also_takes()
    def forecast(
        self, steps: Any = 1, exog: Any = None, exposure: Any = None, *, offset: Any = None, trials: Any = None
    ) -> Any:
        """The means of the next values, on the future index.

        Parameters
        ----------
        steps : int, str or date
            The number of periods, or the last one.
        exog : DataFrame, dict or array_like, optional
            Future regressors, matched by name, and by date if they have dates. A scalar holds for all steps.
            Columns that the model does not read are passed over, so one table can serve several models.
        exposure, offset : float or array_like, optional
            The future exposure, or its logarithm.
        trials : int or array_like, optional
            The future trials, which bounded counts need.
        """
        horizon = read_horizon(self.model.source, steps, exog, with_offset(exposure, offset), trials)
        return self.model.sample.label(self._means(horizon), horizon.calendar.index)

    @also_takes()
    def get_forecast(
        self,
        steps: Any = 1,
        exog: Any = None,
        exposure: Any = None,
        *,
        offset: Any = None,
        trials: Any = None,
        repetitions: int = REPETITIONS,
        rng: Seed = None,
        parameter_draws: int | None = None,
        n_jobs: int | None = None,
    ) -> Forecast:
        """The distribution of each of the next values, and of their total.

        Parameters
        ----------
        steps, exog, exposure, offset, trials
            As in `forecast`.
        repetitions : int
            The number of paths, where a model must simulate. An exact forecast needs neither paths nor a seed.
        rng : int or Generator, optional
            Their seed. By default it is fixed, so that a forecast repeats.
        parameter_draws : int, optional
            Average the distributions over this many bootstrap estimates, to allow for the uncertainty in the
            parameters. They are taken from `draws`, up to all of them. A fit that has none is bootstrapped now.
        n_jobs : int, optional
            The number of workers for that bootstrap, if there is one, as in joblib.
        """
        horizon = read_horizon(self.model.source, steps, exog, with_offset(exposure, offset), trials)
        # A forecast of fewer steps must start from the same seed, so that it has the same draws of the parameters.
        shorter = partial(self._shorter_forecast, horizon, repetitions, deepcopy(rng), parameter_draws, n_jobs)
        prediction = self._prediction_with_draws(horizon, repetitions, rng, parameter_draws, n_jobs)
        source = self.model.source
        if exog is not None and not source.table.columns and source.table.exposure is None:
            unused = "The model has no regressors to take from exog, so exog has no effect on this forecast."
            prediction = prediction._replace(notes=(*prediction.notes, unused))
        return self._forecast(horizon, prediction)._with_shorter(shorter)

    def _prediction_with_draws(
        self, horizon: Horizon, repetitions: int, rng: Seed, parameter_draws: int | None, n_jobs: int | None
    ) -> Prediction:
        prediction = self._prediction(horizon, repetitions, rng)
        if parameter_draws is None:
            return prediction
        count, simulation = read_whole("parameter_draws", parameter_draws, 1, MAX_REPS), _seeded(repetitions, rng)
        averaged = average_over_draws(self, count, horizon, simulation, n_jobs)
        return averaged._replace(notes=(*prediction.notes, *averaged.notes))

    def _shorter_forecast(
        self, horizon: Horizon, repetitions: int, rng: Seed, parameter_draws: int | None, n_jobs: int | None, steps: int
    ) -> Forecast:
        head = horizon.head(steps)
        return self._forecast(
            head, self._prediction_with_draws(head, repetitions, deepcopy(rng), parameter_draws, n_jobs)
        )

    def _forecast(self, horizon: Horizon, prediction: Prediction) -> Forecast:
        notes = (*prediction.notes, OUTSIDE_THE_REGION) if self.is_outside else prediction.notes
        name = None if self.model.sample.rules.several else self.model.endog_names
        index = self._future_index(horizon)
        return Forecast(
            prediction.periods,
            index,
            prediction.totals,
            name=name,
            notes=notes,
            calendar=horizon.calendar,
            reading=SampleReading.of(self.model.source, horizon.calendar),
        )

    def _future_index(self, horizon: Horizon) -> pd.Index:
        index, names = horizon.calendar.index, self.model.source.recipe.series
        if not self.model.sample.rules.several:
            return index
        return _series_by_period(names, index, *np.divmod(np.arange(len(names) * len(index)), len(index)))

    @also_takes(nsimulations="steps", random_state="rng")
    def simulate(
        self,
        steps: Any,
        repetitions: int = 1,
        rng: Seed = None,
        *,
        exog: Any = None,
        exposure: Any = None,
        offset: Any = None,
        trials: Any = None,
    ) -> pd.DataFrame:
        """Paths from the end of the sample: a row a step, and a column a repetition."""
        horizon = read_horizon(self.model.source, steps, exog, with_offset(exposure, offset), trials)
        simulation = Simulation(read_whole("repetitions", repetitions, 1), read_rng(rng))
        paths = simulate_paths(self.model.family, self.valid_params, horizon, simulation)
        return pd.DataFrame(paths.reshape(-1, simulation.repetitions), index=self._future_index(horizon))

    def plot_forecast(
        self,
        steps: Any = 12,
        exog: Any = None,
        exposure: Any = None,
        *,
        offset: Any = None,
        trials: Any = None,
        history: int | None = None,
        levels: tuple[float, ...] = (0.5, 0.8, 0.95),
        series: Any = None,
        ax: Any = None,
    ) -> Any:
        """A fan chart of the forecast after the last `history` values. Returns the matplotlib figure.

        `series` names the series to draw. By default they are all drawn, or the four with the most cases.
        """
        from inarx.plotting.forecast import plot_fans

        forecast = self.get_forecast(steps, exog, exposure, offset=offset, trials=trials)
        past = self.model.sample.label(self.model.sample.y, self.model.source.table.calendar.index)
        if history is None:
            history = max(100, 4 * len(forecast.index) // len(self.model.source.recipe.series))
        past = past.iloc[-read_whole("history", history, 1) :]
        past = past[shown(self.model.sample, series)] if self.model.sample.rules.several else past
        bands = fan_bands(forecast, levels)
        return plot_fans(past, forecast.predicted_mean, bands, f"{self.model.family.title} forecast", ax)


def _seeded(repetitions: int, rng: Seed) -> Simulation:
    return Simulation(read_whole("repetitions", repetitions, 1), read_rng(0 if rng is None else rng))


def _series_by_period(names: tuple[str, ...], index: pd.Index, series: Array, periods: Array) -> pd.MultiIndex:
    return pd.MultiIndex([names, index], [series, periods], names=["series", index.name or "period"])
