"""Predictions in the sample and after it. The functions that take `results` are the methods of `Results`."""

from __future__ import annotations

from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from inarx._typing import Array, Seed
from inarx._warnings import warn
from inarx.base.alarms import series_by_period
from inarx.base.bootstrap import MAX_REPS
from inarx.base.checks.plots import by_series, shown
from inarx.base.compatibility import also_takes
from inarx.base.fit import OUTSIDE_THE_REGION, Fit
from inarx.base.forecast import Forecast, fan_bands
from inarx.base.futures import predict_laws, read_simulation, simulate_paths
from inarx.base.joint_forecast import JointForecast
from inarx.base.ranges import Range, join_laws, read_range
from inarx.base.uncertainty import average_over_draws
from inarx.inputs.dates.calendar import Calendar
from inarx.inputs.options import read_whole
from inarx.inputs.tables.actual import SampleReading
from inarx.inputs.tables.future import Horizon, horizon_of, read_later
from inarx.inputs.tables.reading import with_offset
from inarx.inputs.tables.source import Source
from inarx.inputs.tables.table import Table
from inarx.predictive.laws import Prediction
from inarx.predictive.scores import score

if TYPE_CHECKING:
    from inarx.base.results import Results

REPETITIONS = 10_000


@dataclass(frozen=True)
class Forecaster:
    """How to forecast. The fields are the arguments of `get_forecast`."""

    repetitions: int = REPETITIONS
    rng: Seed = None
    parameter_draws: int | None = None
    n_jobs: int | None = None

    def predict(self, results: Results, horizon: Horizon) -> Prediction:
        """The laws of the periods after the results' sample, and of their totals."""
        family = results.model.family
        simulation = read_simulation(self.repetitions, 0 if self.rng is None else self.rng)
        if self.parameter_draws is None and results.uncertainty is not None:
            prediction = results.uncertainty.predict(family, horizon, simulation)
        else:
            prediction = predict_laws(family, results.valid_params, horizon, simulation)
        if self.parameter_draws is not None and read_whole("parameter_draws", self.parameter_draws, 0, MAX_REPS):
            averaged = average_over_draws(results, self.parameter_draws, horizon, simulation, self.n_jobs)
            prediction = averaged._replace(notes=(*prediction.notes, *averaged.notes))
        if results.is_outside:
            return prediction._replace(notes=(*prediction.notes, OUTSIDE_THE_REGION))
        return prediction

    def forecast(self, results: Results, horizon: Horizon, future: Table | None = None) -> Forecast:
        """The same with labels. `future` has the horizon's raw columns, by which to forecast a part of it again."""
        # A part must start from the same seed, so that it has the same draws of the parameters.
        between = None if future is None else partial(_forecast_between, deepcopy(self), results, future)
        periods, totals, notes = self.predict(results, horizon)
        source = results.model.source
        several = source.recipe.rules.several
        kind = partial(JointForecast, closed=horizon.closed) if several and periods.joints else Forecast
        return kind(
            periods,
            _rows_of(source, horizon.calendar),
            totals,
            name=None if several else results.model.endog_names,
            notes=notes,
            calendar=horizon.calendar,
            reading=SampleReading.of(source, horizon.calendar),
            between=between,
        )


def _forecast_between(forecaster: Forecaster, results: Results, future: Table, first: int, stop: int) -> Forecast:
    """Some steps of a future. Those before them join the sample as missing counts."""
    if first:
        results = _on(results, results.model.source.followed_by(future.window(0, first)))
    future = future.window(first, stop)
    return deepcopy(forecaster).forecast(results, horizon_of(results.model.source, future), future)


AT_ESTIMATES = Forecaster(parameter_draws=0)


def _rows_of(source: Source, calendar: Calendar) -> pd.Index:
    """The periods, or with several series the rows (series, period)."""
    periods = calendar.index
    return series_by_period(pd.Index(source.recipe.series), periods) if source.recipe.rules.several else periods


def _on(results: Results, source: Source) -> Results:
    """These estimates on other data, with the same rows held back."""
    return results if source is results.model.source else type(results)(results.model.on(source), results.record)


# From a start to an end.


@also_takes()
def predict(
    results: Results,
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

    Returns
    -------
    Series, or a DataFrame with a column a series
    """
    span = read_range(results.model, start, end, dynamic, exog, with_offset(exposure, offset), trials)
    return results.model.sample.label(_means_in(results, span), span.calendar.index)


def _means_in(results: Results, span: Range) -> Array:
    given = _on(results, span.source)
    y = results.model.sample.y
    means = np.full((max(span.last + 1, len(y)), *y.shape[1:]), np.nan)
    means[: len(y)][given.model.sample.rows] = given.in_sample.fitted
    means[: len(y)][span.source.table.closed] = 0.0
    if span.past is not None and span.horizon is not None:
        means[span.known : span.known + span.horizon.steps] = _means_after(_on(results, span.past), span.horizon)
    return means[span.first : span.last + 1]


def _means_after(results: Results, horizon: Horizon) -> Array:
    means = AT_ESTIMATES.predict(results, horizon).periods.mean
    return means.reshape(-1, horizon.steps).T if results.model.sample.rules.several else means


@also_takes()
def get_prediction(
    results: Results,
    start: Any = None,
    end: Any = None,
    dynamic: Any = False,
    *,
    exog: Any = None,
    exposure: Any = None,
    offset: Any = None,
    trials: Any = None,
    parameter_draws: int | None = None,
) -> Forecast:
    """The distribution of each value from `start` to `end`.

    In the sample each is the law at the estimates given the values before it, and a period that has no term in the fit
    is left out. After the sample, or from `dynamic` on, they are those of `get_forecast`.

    Parameters
    ----------
    start, end, dynamic, exog, exposure, offset, trials
        As in `predict`.
    parameter_draws : int, optional
        As in `get_forecast`.

    Returns
    -------
    Forecast
    """
    span = read_range(results.model, start, end, dynamic, exog, with_offset(exposure, offset), trials)
    is_plain = dynamic is False and all(value is None for value in (start, end, exog, exposure, offset, trials))
    return _distributions(results, span, Forecaster(parameter_draws=parameter_draws), is_plain)


def _distributions(results: Results, span: Range, forecaster: Forecaster, is_plain: bool = False) -> Forecast:
    """The plain prediction is of the terms of the fit, so it needs no note on the other rows."""
    given = results if is_plain else _on(results, span.source)
    calendar = span.calendar
    ahead = totals = None
    notes = [OUTSIDE_THE_REGION] * results.is_outside
    if span.past is not None and span.horizon is not None:
        ahead = forecaster.predict(_on(results, span.past), span.horizon)
        notes = list(ahead.notes)
        if span.first == span.known and calendar.length == span.horizon.steps:
            totals = ahead.totals
    one_step = given.in_sample.one_step if given.model.sample.rows[span.first : span.known].any() else None
    laws, places = join_laws(span, given.model.sample.used, one_step, ahead)
    index = _rows_of(span.source, calendar)
    if absent := len(index) - len(places):
        notes.append(f"Values without a term in the fit, which are left out: {absent}.")
    several = results.model.sample.rules.several
    return Forecast(
        laws,
        results.in_sample.index if is_plain and not several else index[places],
        totals,
        name=None if several else results.model.endog_names,
        notes=() if is_plain else notes,
        calendar=calendar,
        reading=SampleReading.of(span.source, calendar),
    )


def scores(results: Results) -> pd.DataFrame:
    """The scores of `get_prediction()` at the observed values.

    Returns
    -------
    DataFrame
        The columns are those of `Forecast.scores`.
    """
    return pd.DataFrame(
        score(results.in_sample.one_step, results.in_sample.observed), index=results.get_prediction().index
    )


def predict_bse(
    results: Results,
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

    Parameters
    ----------
    start, end, dynamic, exog, exposure, offset, trials
        As in `predict`.

    Returns
    -------
    Series, or a DataFrame with a column a series
    """
    model = results.model
    span = read_range(model, start, end, dynamic, exog, with_offset(exposure, offset), trials)
    if results.method == "fixed" or results.is_outside:
        raise ValueError("Standard errors of the means need estimates that lie in the valid region. Use fit().")
    if span.past and span.horizon and not AT_ESTIMATES.predict(_on(results, span.past), span.horizon).periods.exact:
        raise ValueError(
            "This forecast is simulated, so its derivatives are not known. The intervals of get_forecast allow for the "
            "estimates' uncertainty."
        )
    means = results.estimates.propagate(lambda params: _means_in(type(results)(model, Fit.given(params)), span))
    return model.sample.label(means.errors + 0 * means.values, span.calendar.index)


def plot_predict(
    results: Results,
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
    """Draw the values with the means and intervals of `get_prediction`.

    Parameters
    ----------
    start, end, dynamic, exog, exposure, offset, trials
        As in `predict`.
    alpha : float or None
        The share of the values that the intervals should miss. None draws no intervals.
    series, ax
        As in `plot_forecast`.

    Returns
    -------
    Figure
    """
    from inarx.plotting.forecasts import plot_predictions

    model = results.model
    span = read_range(model, start, end, dynamic, exog, with_offset(exposure, offset), trials)
    table = _distributions(results, span, Forecaster()).summary_frame(0.05 if alpha is None else alpha)
    sample = model.sample
    observed = by_series(sample, sample.label(sample.y, sample.calendar.index))
    predicted = by_series(sample, table)
    frames = {
        name: predicted[name].reindex(span.calendar.index).assign(observed=observed[name])
        for name in shown(sample, series)
    }
    return plot_predictions(frames, None if alpha is None else 1 - alpha, f"{model.family.title} predictions", ax)


# After the sample.


@also_takes()
def forecast(
    results: Results, steps: Any = 1, exog: Any = None, exposure: Any = None, *, offset: Any = None, trials: Any = None
) -> Any:
    """The means of the next values at the estimates, on the future index.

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

    Returns
    -------
    Series, or a DataFrame with a column a series
    """
    source = results.model.source
    horizon = horizon_of(source, read_later(source, steps, exog, with_offset(exposure, offset), trials))
    return results.model.sample.label(_means_after(results, horizon), horizon.calendar.index)


@also_takes()
def get_forecast(
    results: Results,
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
    """The distribution of each of the next values, and of their total, with the uncertainty of the estimates.

    Parameters
    ----------
    steps, exog, exposure, offset, trials
        As in `forecast`.
    repetitions : int
        The number of paths, where a model must simulate. An exact forecast needs neither paths nor a seed.
    rng : int or Generator, optional
        Their seed. By default it is fixed, so that a forecast repeats.
    parameter_draws : int, optional
        By default the laws are widened for the error of the estimates, with no draws. 0 gives the laws at the
        estimates. A larger number averages the laws over so many bootstrap estimates. They are taken from `draws`, up
        to all of them, and a fit that has none is bootstrapped now.
    n_jobs : int, optional
        The number of workers for that bootstrap, if there is one, as in joblib.

    Returns
    -------
    Forecast

    Examples
    --------
    >>> import inarx
    >>> results = inarx.INAR(inarx.datasets.load("polio")["cases"]).fit()
    >>> results.get_forecast(12).total().conf_int().tolist()
    [6, 32]
    """
    source = results.model.source
    future = read_later(source, steps, exog, with_offset(exposure, offset), trials)
    made = Forecaster(repetitions, rng, parameter_draws, n_jobs).forecast(results, horizon_of(source, future), future)
    if exog is not None and not source.table.columns and source.table.exposure is None:
        made.notes.append("The model has no regressors to take from exog, so exog has no effect on this forecast.")
    return made


@also_takes(nsimulations="steps", random_state="rng")
def simulate(
    results: Results,
    steps: Any,
    repetitions: int = 1,
    rng: Seed = None,
    *,
    exog: Any = None,
    exposure: Any = None,
    offset: Any = None,
    trials: Any = None,
    parameter_draws: int | None = None,
) -> pd.DataFrame:
    """Paths from the end of the sample, each with its own error of the estimates.

    Parameters
    ----------
    steps, exog, exposure, offset, trials
        As in `forecast`.
    repetitions : int
        The number of paths.
    rng : int or Generator, optional
    parameter_draws : {None, 0}
        0 gives paths of the model at its estimates.

    Returns
    -------
    DataFrame
        A row a step, and a column a repetition. With several series, the rows are (series, period).
    """
    source = results.model.source
    family = results.model.family
    horizon = horizon_of(source, read_later(source, steps, exog, with_offset(exposure, offset), trials))
    simulation = read_simulation(repetitions, rng)
    if parameter_draws is None and results.uncertainty is not None:
        paths = results.uncertainty.simulate(family, horizon, simulation)
    else:
        read_whole("parameter_draws", parameter_draws or 0, 0, 0)
        paths = simulate_paths(family, results.valid_params, horizon, simulation)
    warn(results.simulation_notes(horizon))
    return pd.DataFrame(paths.reshape(-1, simulation.repetitions), index=_rows_of(source, horizon.calendar))


def plot_forecast(
    results: Results,
    steps: Any = 12,
    exog: Any = None,
    exposure: Any = None,
    *,
    offset: Any = None,
    trials: Any = None,
    parameter_draws: int | None = None,
    history: int | None = None,
    levels: tuple[float, ...] = (0.5, 0.8, 0.95),
    series: Any = None,
    ax: Any = None,
) -> Any:
    """Draw a fan chart of the forecast.

    Parameters
    ----------
    steps, exog, exposure, offset, trials, parameter_draws
        As in `get_forecast`.
    history : int, optional
        The number of observed periods to show.
    levels : tuple of float
        The share of the values that each band should cover.
    series : str or list of str, optional
        The series to draw. By default they are all drawn, or the four with the most cases.
    ax : Axes, list of Axes or Figure, optional

    Returns
    -------
    Figure
    """
    from inarx.plotting.forecasts import plot_fans

    sample = results.model.sample
    made = results.get_forecast(steps, exog, exposure, offset=offset, trials=trials, parameter_draws=parameter_draws)
    if history is None:
        history = max(100, 4 * len(made.index) // len(sample.series))
    past = results.recent_values(read_whole("history", history, 1))
    past = past[shown(sample, series)] if sample.rules.several else past
    return plot_fans(past, made.predicted_mean, fan_bands(made, levels), f"{results.model.family.title} forecast", ax)
