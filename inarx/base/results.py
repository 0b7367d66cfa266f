"""The results of every model."""

import os
from copy import deepcopy
from dataclasses import replace
from functools import cached_property, partial
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary

from inarx._typing import Array, Seed
from inarx._warnings import Note
from inarx.base import storage
from inarx.base.alarms import monitor_with_model
from inarx.base.bootstrap import MAX_REPS
from inarx.base.diagnostics import Diagnostics
from inarx.base.effects.results import Effects
from inarx.base.fit import OUTSIDE_THE_REGION
from inarx.base.forecast import Forecast, fan_bands
from inarx.base.specification import Simulation
from inarx.base.summary import summarize
from inarx.base.uncertainty import average_over_draws
from inarx.inputs.actual import SampleReading
from inarx.inputs.calendar import IntegerCalendar
from inarx.inputs.future import Horizon, horizon_of, read_horizon, replay
from inarx.inputs.options import read_flag, read_lag_index, read_rng, read_whole
from inarx.inputs.reading import read_more
from inarx.inputs.scenario import read_scenario
from inarx.inputs.source import Source
from inarx.predictive.laws import Prediction
from inarx.predictive.scores import score

REPETITIONS = 10_000


class Results(Diagnostics, Effects):
    """A fitted model.

    Attributes
    ----------
    model : Model
    method, cov_type : str
    converged : bool
    nobs : int
        The number of terms in the fit's criterion. `fittedvalues` and the residuals have those rows.
    candidates : DataFrame or None
        The models that `auto` tried, if it made this fit.
    """

    candidates: pd.DataFrame | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return *super().__reduce__(), {"candidates": self.candidates}

    # In the sample.

    @cached_property
    def _notes(self) -> tuple[Note, ...]:
        return (*self._fit.notes, *self.model._notes(self._valid))

    @property
    def notes(self) -> list[str]:
        """The things to beware of, as the summary lists them, with any gross misfit of the sample."""
        return [*self.model._source.table.remarks, *(note.text for note in (*self._notes, *self._misfits))]

    @property
    def fittedvalues(self) -> Any:
        """The conditional means, one step ahead."""
        return self.model._label(self._fitted, self._fitted_index)

    @property
    def resid(self) -> Any:
        """The values less their conditional means."""
        return self.model._label(self.model._in_rows(self.model._y) - self._fitted, self._fitted_index)

    @property
    def resid_pearson(self) -> Any:
        """The residuals over their conditional standard deviations."""
        return self.model._label(self._pearson, self._fitted_index)

    def acf(self, lags: Any = 10) -> Any:
        """The model's autocorrelations at the lags 0..`lags`, or at a list of lags."""
        index = read_lag_index(lags)
        return self.model._label(self.model._acf(self._valid, max(index, default=0))[index], index)

    def summary(self, alpha: float = 0.05, *, title: str | None = None, eform: bool = False) -> Summary:
        """Tables of the fit, the estimates, the residual checks and the regressors' long-run ratios, with notes.

        With `eform`, the regressors' coefficients are shown as exp(coef).
        """
        return summarize(self, alpha, title, read_flag("eform", eform))

    def _extra_tables(self) -> list[Any]:
        """A family's own tables, which follow the estimates in the summary."""
        return []

    def _parameter_groups(self) -> dict[str, list[int]]:
        """The places of the parameters in each of the summary's tables, by heading."""
        return {"": list(range(len(self._fit.params)))}

    def _fitted_lags(self) -> int:
        """The degrees of freedom that the model's dynamics take from a portmanteau test."""
        return len(self.model._lags)

    def get_prediction(self) -> Forecast:
        """The distribution of each value in the fit's criterion, given the values before it."""
        calendar, names = self.model._source.table.calendar, self.model._source.recipe.series
        reading = SampleReading.of(self.model._source, calendar)
        if not self.model._rules.several:
            return Forecast(self._one_step, self._fitted_index, name=names[0], calendar=calendar, reading=reading)
        series, periods = np.nonzero(self.model._used.T)
        return Forecast(
            self._one_step,
            _series_by_period(names, calendar.index, series, periods),
            calendar=calendar,
            reading=reading,
        )

    def scores(self) -> pd.DataFrame:
        """The scores of `get_prediction()` at the observed values. `Forecast.scores` defines them."""
        prediction = self.get_prediction()
        return pd.DataFrame(score(prediction._laws, self._observed), index=prediction.index)

    def predict(
        self,
        start: Any = None,
        end: Any = None,
        *,
        dynamic: Any = False,
        exog: Any = None,
        exposure: Any = None,
        trials: Any = None,
    ) -> Any:
        """Means from `start` to `end`: one step ahead in the sample, and forecasts after it.

        Parameters
        ----------
        start, end : int, str or date, optional
            Row numbers or labels, both included. By default, the whole sample. A row that has no term in
            the fit gives NaN.
        dynamic : bool, int, str or date
            Where to stop using the observed values: True for `start`, a number of rows after it, or a label.
        exog, exposure, trials
            Values to use in place of the sample's, and for the periods after it. Rows with dates are matched by
            date. Rows without are for the periods from `start` to `end`, from the sample's first row on, or after
            the sample, as their number tells. A scalar holds from `start` to `end`, or only after the sample if
            `end` lies there. What is not given inside the sample keeps its own values.
        """
        length = len(self.model._y)
        first = 0 if start is None else self._position(start, "start")
        last = max(length - 1, first) if end is None else self._position(end, "end")
        if not 0 <= first <= last:
            raise ValueError(
                f"start must be in the sample or after it, and no later than end; got {start!r} and {end!r}."
            )
        known = length
        if dynamic is not False and dynamic is not None:
            offset = 0 if dynamic is True else dynamic
            known = first + int(offset) if isinstance(offset, Integral) else self._position(dynamic, "dynamic")
            known = min(max(known, self.model.hold_back, 1), length)
        exposure = self.model._source.recipe.rules.exposure_or_trials(exposure, trials)
        source, later = read_scenario(self.model._source, min(first, known), last + 1, exog, exposure)
        results = self if source is self.model._source else self._on(source)
        means = np.full((max(last + 1, length), *self.model._y.shape[1:]), np.nan)
        means[:length][results.model._rows] = results._fitted
        means[:length][source.table.closed] = 0.0
        if known == length and later is not None:
            means[known:] = results._means(horizon_of(source, later))
        elif last >= known:
            # A term built from the counts limits the horizon, so that must then stop at `end`.
            past, horizon = replay(source, known, later, min(last + 1, length) if source.outcomes else length)
            means[known : known + horizon.steps] = self._on(past)._means(horizon)
        return self.model._label(means[first : last + 1], source.table.calendar.labels(first, last + 1))

    def _position(self, when: Any, what: str) -> int:
        calendar = self.model._source.table.calendar
        if isinstance(when, Integral):
            # A whole number is a row number, unless the labels are years or the like, too large to be one.
            is_label = isinstance(calendar, IntegerCalendar) and calendar.length <= calendar.first <= int(when)
            if not is_label:
                return int(when) + (calendar.length if int(when) < 0 else 0)
        return calendar.position(when, what)

    # After the sample.

    def _prediction(self, horizon: Horizon, repetitions: int = REPETITIONS, rng: Seed = 0) -> Prediction:
        return self.model._predict_with_closures(self._valid, horizon, _seeded(repetitions, rng))

    def _means(self, horizon: Horizon) -> Array:
        means = self._prediction(horizon).periods.mean
        return means.reshape(-1, horizon.steps).T if self.model._rules.several else means

    def forecast(self, steps: Any = 1, exog: Any = None, exposure: Any = None, *, trials: Any = None) -> Any:
        """The means of the next values, on the future index.

        Parameters
        ----------
        steps : int, str or date
            The number of periods, or the last one.
        exog : DataFrame, dict or array_like, optional
            Future regressors, matched by name, and by date if they have dates. A scalar holds for all steps.
            Columns that the model does not read are passed over, so one table can serve several models.
        exposure : float or array_like, optional
        trials : int or array_like, optional
            The future trials, which bounded counts need.
        """
        horizon = read_horizon(self.model._source, steps, exog, exposure, trials)
        return self.model._label(self._means(horizon), horizon.calendar.index)

    def get_forecast(
        self,
        steps: Any = 1,
        exog: Any = None,
        exposure: Any = None,
        *,
        trials: Any = None,
        repetitions: int = REPETITIONS,
        rng: Seed = None,
        parameter_draws: int | None = None,
        n_jobs: int | None = None,
    ) -> Forecast:
        """The distribution of each of the next values, and of their total.

        Parameters
        ----------
        steps, exog, exposure, trials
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
        horizon = read_horizon(self.model._source, steps, exog, exposure, trials)
        # A forecast of fewer steps must start from the same seed, so that it has the same draws of the parameters.
        shorter = partial(self._shorter_forecast, horizon, repetitions, deepcopy(rng), parameter_draws, n_jobs)
        prediction = self._prediction_with_draws(horizon, repetitions, rng, parameter_draws, n_jobs)
        source = self.model._source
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
        notes = (*prediction.notes, OUTSIDE_THE_REGION) if self._is_outside else prediction.notes
        name = None if self.model._rules.several else self.model.endog_names
        index = self._future_index(horizon)
        return Forecast(
            prediction.periods,
            index,
            prediction.totals,
            name=name,
            notes=notes,
            calendar=horizon.calendar,
            reading=SampleReading.of(self.model._source, horizon.calendar),
        )

    def _future_index(self, horizon: Horizon) -> pd.Index:
        index, names = horizon.calendar.index, self.model._source.recipe.series
        if not self.model._rules.several:
            return index
        return _series_by_period(names, index, *np.divmod(np.arange(len(names) * len(index)), len(index)))

    def simulate(
        self,
        steps: Any,
        repetitions: int = 1,
        rng: Seed = None,
        *,
        exog: Any = None,
        exposure: Any = None,
        trials: Any = None,
    ) -> pd.DataFrame:
        """Paths from the end of the sample: a row a step, and a column a repetition."""
        horizon = read_horizon(self.model._source, steps, exog, exposure, trials)
        simulation = Simulation(read_whole("repetitions", repetitions, 1), read_rng(rng))
        paths = self.model._simulate(self._valid, horizon, simulation)
        return pd.DataFrame(paths.reshape(-1, simulation.repetitions), index=self._future_index(horizon))

    def plot_forecast(
        self,
        steps: Any = 12,
        exog: Any = None,
        exposure: Any = None,
        *,
        trials: Any = None,
        history: int | None = None,
        levels: tuple[float, ...] = (0.5, 0.8, 0.95),
        ax: Any = None,
    ) -> Any:
        """A fan chart of the forecast after the last `history` values. Returns the matplotlib figure."""
        from inarx.plotting.forecast import plot_fans

        forecast = self.get_forecast(steps, exog, exposure, trials=trials)
        past = self.model._label(self.model._y, self.model._source.table.calendar.index)
        if history is None:
            history = max(100, 4 * len(forecast.index) // len(self.model._source.recipe.series))
        past = past.iloc[-read_whole("history", history, 1) :]
        bands = fan_bands(forecast, levels)
        return plot_fans(past, forecast.predicted_mean, bands, f"{self.model._title} forecast", ax)

    # On other data.

    def _on(self, source: Source, refit: bool = False) -> Self:
        model, fit = self.model._on(source, self._fit.hold_back), replace(self._fit, hold_back=None)
        if not read_flag("refit", refit):
            return type(self)(model, fit)
        if fit.cov_type == "cluster":
            raise ValueError(
                "A refit would need the groups of the new rows. Refit results with another covariance, and then call "
                'get_robustcov_results("cluster", groups=...).'
            )
        if fit.method == "fixed":
            return model.fit(use_t=fit.use_t)
        fixed = self.params[fit.fixed] if fit.fixed.any() else None
        return model.fit(
            fit.method, cov_type=fit.cov_type, cov_kwds=fit.cov_kwds, fixed=fixed, use_t=fit.use_t, _ties=fit.ties
        )

    def append(
        self, new: Any, refit: bool = False, *, exog: Any = None, exposure: Any = None, trials: Any = None
    ) -> Self:
        """Results on the sample followed by new rows: a frame for a formula model, and otherwise the values.

        Without `refit`, the estimates and their covariance stay as they are.
        """
        source = self.model._source
        exposure = source.recipe.rules.exposure_or_trials(exposure, trials)
        later = read_more(source, new, exog, exposure, following=True)
        return self._on(source.relearn(source.table.followed_by(later)) if refit else source.followed_by(later), refit)

    def extend(self, new: Any, exog: Any = None, *, exposure: Any = None, trials: Any = None) -> Self:
        """As `append` without a refit, but `nobs`, `llf`, the residuals and the checks cover the new rows alone.

        Those are still predicted from the whole past, which is held back.
        """
        source = self.append(new, exog=exog, exposure=exposure, trials=trials).model._source
        fit = replace(self._fit, hold_back=self._fitted_model.hold_back)
        return type(self)(self.model._on(source, max(len(self.model._y), self.model.hold_back)), fit)

    def apply(
        self, other: Any, refit: bool = False, *, exog: Any = None, exposure: Any = None, trials: Any = None
    ) -> Self:
        """Results on another series. Time terms keep their dates, so January's effect stays in January."""
        source = self.model._source
        exposure = source.recipe.rules.exposure_or_trials(exposure, trials)
        table = read_more(source, other, exog, exposure, following=False)
        return self._on(source.relearn(table) if refit else source.with_table(table), refit)

    def monitor(
        self,
        new: Any,
        alpha: float = 0.01,
        *,
        cusum: float | None = None,
        exog: Any = None,
        exposure: Any = None,
        trials: Any = None,
    ) -> pd.DataFrame:
        """Outbreak alarms for the rows that follow the sample, which come as in `append`.

        Each count is tested against this model's forecast from the counts before it, without those that raised an
        alarm. The estimates stay as they are. `alpha`, `cusum` and the frame are those of `inarx.monitor`.
        """
        source, first = self.append(new, exog=exog, exposure=exposure, trials=trials).model._source, len(self.model._y)
        return monitor_with_model(
            source, first, lambda past, horizon: self._on(past)._prediction(horizon).periods, alpha, cusum
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, its data and the fit as JSON, which `inarx.load` reads."""
        storage.save(self, path)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, trust: bool = False) -> "Results":
        """The same as `inarx.load`."""
        return storage.load(path, trust=trust)

    def __repr__(self) -> str:
        return f"<{self.model._title} results for {self.model._heading}, {self.nobs} observations>"


def _seeded(repetitions: int, rng: Seed) -> Simulation:
    return Simulation(read_whole("repetitions", repetitions, 1), read_rng(0 if rng is None else rng))


def _series_by_period(names: tuple[str, ...], index: pd.Index, series: Array, periods: Array) -> pd.MultiIndex:
    return pd.MultiIndex([names, index], [series, periods], names=["series", index.name or "period"])
