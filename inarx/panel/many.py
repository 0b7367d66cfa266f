"""The door to many series."""

from functools import partial
from typing import Any

from inarx._limits import MAX_ROWS, MAX_STEPS
from inarx.inputs.formulas.formula import caller_namespace
from inarx.inputs.options import read_whole
from inarx.inputs.tables.table_options import TABLE_OPTIONS, TableSettings, documents_table_options
from inarx.inputs.values import to_pandas
from inarx.panel.forecast import PanelForecast, forecast_panel
from inarx.panel.job import Handling, read_job
from inarx.panel.outcome import refuse_faults, warn_of
from inarx.panel.results import Holder, PanelResults, fingerprint, refuse_levels
from inarx.panel.schema import is_dask
from inarx.panel.shard import Common


@documents_table_options
def forecast_many(
    data: Any,
    steps: int,
    model: Any = "auto",
    *,
    id: Any = "unique_id",
    time: Any = "ds",
    target: Any = "y",
    formula: str | None = None,
    exog: Any = None,
    exposure: str | None = None,
    period: Any = None,
    holidays: Any = None,
    groups: Any = None,
    censored: str | None = None,
    window: int | None = None,
    reported: str | None = None,
    end: Any = None,
    errors: str = "warn",
    n_jobs: int | None = None,
    chunk_size: int | None = None,
    quantiles: Any = None,
    **options: Any,
) -> PanelForecast | Any:
    """Forecast every series of a table. This is `fit_many` and its forecast, without keeping the fit.

    Parameters
    ----------
    data : DataFrame, of pandas, polars, Arrow or Dask
        Long, with a row for each series and period; wide, with a column a series on a time index; or with a row a
        series and the dates as headings. Dates and counts without ids are one series.
        A Dask frame is not wide, and has each series within one partition.
    steps : int
        The number of periods after each series' last.
    model : "auto", a model class, "naive", "seasonal_naive" or "empirical"
        "auto" blends many smoothers, seasons and regression effects, and learns the blend and its law from the panel's
        past errors. A class is fitted to each series by itself. Either may come as a pair (model, options), whose
        dict may also hold `formula` and `exposure`. The three baselines repeat the last count, the last season or the
        whole history. They take the options of "auto", and use only `period`, `window` and closures.
    id, time, target : str
        The columns of a long frame that hold the series' names, the dates and the counts. `id` may be a list of
        columns. With ``target=None`` and duplicates="sum", the rows are counted.
    formula : str, optional
        The regressors, such as ``"y ~ np.log(price) + promotion"``.
    exog : DataFrame or dict, optional
        The future regressors and exposure, by series and date. Without an id column its rows hold for all series,
        and a dict of numbers holds for all dates too. It also fills past periods for which the data have no value.
    exposure : str, optional
        The name of the exposure's column.
    period : int or list of int, optional
        The length of the season, a list of lengths, or 1 for none. By default the dates tell "auto". A class that has
        an option of this name gets it.
    holidays : str, DataFrame, Series or dict, optional
        For "auto": a country's code, or a table of dates and names.
    groups : str or mapping, optional
        For "auto": a column, or a mapping by id, that says which series are alike.
    censored : str, optional
        For "auto": the column that marks the periods that sold out.
    window : int, optional
        The number of recent periods to use.
    reported : str, optional
        The column of the dates on which the rows' cases were reported, as for `nowcast`. The newest counts are then
        corrected for the reports that are still to come, and `end` is the last date of report to use.
    end : date, optional
        The last period of every series. With gaps="zero" every series runs to it, by default
        the panel's last date.
    errors : {"warn", "raise"}
        Whether a series with bad values gets NaN and its reason, with one warning for the run, or stops the run.
    n_jobs : int, optional
        The number of workers, as in joblib. A Dask frame has its scheduler's workers instead.
    chunk_size : int, optional
        The number of series that a worker takes at a time. It has no effect on the results.
    quantiles : list of float, optional
        For a Dask frame: the levels to give, by default 0.05, 0.5 and 0.95.
    **options
        For a model class: its options, `method`, `fixed` or `maxiter` for its fit, and `parameter_draws`.

    Returns
    -------
    PanelForecast, or for a Dask frame a lazy frame of means and quantiles

    Examples
    --------
    >>> import inarx
    >>> flights = inarx.datasets.load("route_cancellations")
    >>> columns = {"id": "route", "time": "week", "target": "cancelled"}
    >>> forecast = inarx.forecast_many(flights, 4, gaps="zero", **columns)
    >>> len(forecast.predicted_mean["EWR-ALB"])
    4
    >>> lead_time_stock = forecast.total().quantile(0.95)
    """
    steps = read_whole("steps", steps, 1, MAX_STEPS)
    options |= _given(period=period, holidays=holidays, groups=groups, censored=censored, window=window)
    columns = {"id": id, "time": time, "target": target, "end": end, "exposure": exposure, "reported": reported}
    data = to_pandas(data)
    exog = to_pandas(exog)
    job = read_job(data, exog, caller_namespace(), model=model, formula=formula, **columns, **options)
    handling = Handling.read(errors, n_jobs, chunk_size)
    if is_dask(data):
        from inarx.panel.on_dask import forecast_lazily

        return forecast_lazily(data, exog, steps, job, quantiles, handling)
    refuse_levels(quantiles)
    forecast = forecast_panel(*job.read_panel(data, exog, steps), job, handling)
    warn_of(forecast.complaints)
    return forecast


@documents_table_options
def fit_many(
    data: Any,
    steps: int,
    model: Any = "auto",
    *,
    id: Any = "unique_id",
    time: Any = "ds",
    target: Any = "y",
    formula: str | None = None,
    exog: Any = None,
    exposure: str | None = None,
    period: Any = None,
    holidays: Any = None,
    groups: Any = None,
    censored: str | None = None,
    window: int | None = None,
    reported: str | None = None,
    end: Any = None,
    errors: str = "warn",
    n_jobs: int | None = None,
    chunk_size: int | None = None,
    keep: int | None = None,
    **options: Any,
) -> PanelResults:
    """Fit every series of a table, for results that can be saved, updated with new rows, and asked for forecasts.

    Parameters
    ----------
    steps : int
        The horizon to learn for. A forecast may be shorter or longer.
    exog : DataFrame or dict, optional
        It may be left out until `get_forecast` needs it.
    keep : int, optional
        How many of each series' last periods an update can correct. By default, those of four weeks, but at least 8
        and at most 1,000. The results keep those rows.
    data, model, id, time, target, formula, exposure, period, holidays, groups, censored, window, reported, end
        As in `forecast_many`.
    errors, n_jobs, chunk_size, **options
        Likewise.

    Returns
    -------
    PanelResults
        For a Dask frame the fit runs at once, and its state stays on the workers.

    Examples
    --------
    >>> import inarx
    >>> flights = inarx.datasets.load("route_cancellations")
    >>> columns = {"id": "route", "time": "week", "target": "cancelled"}
    >>> is_new = flights["week"] == flights["week"].max()
    >>> results = inarx.fit_many(flights[~is_new], 4, gaps="zero", **columns)
    >>> forecast = results.update(flights[is_new]).get_forecast()
    >>> len(forecast.predicted_mean["EWR-ALB"])
    4
    """
    steps = read_whole("steps", steps, 1, MAX_STEPS)
    options |= _given(period=period, holidays=holidays, groups=groups, censored=censored, window=window)
    keep = None if keep is None else read_whole("keep", keep, 1, MAX_ROWS)
    keywords = {"id": id, "time": time, "target": target, "end": end, "exposure": exposure, "reported": reported}
    keywords |= {name: getattr(TableSettings, name) for name in TABLE_OPTIONS}
    keywords |= {"model": model, "formula": formula, **options}
    data = to_pandas(data)
    exog = to_pandas(exog)
    job = read_job(data, exog, caller_namespace(), **keywords)
    handling = Handling.read(errors, n_jobs, chunk_size)
    if job.baseline is not None:
        raise ValueError(f"The baseline {job.baseline!r} has no fit to keep. Use forecast_many.")
    given = {name: fingerprint(value) for name, value in (keywords | {"steps": steps, "keep": keep}).items()}
    learn = partial(Common.learn, job, steps, keep, errors, given)
    ahead = 0 if exog is None else steps
    if is_dask(data):
        from inarx.panel.on_dask import OnDask

        return PanelResults(*OnDask.start(data, exog, ahead, job.schema, learn, handling), {}, errors)
    history = job.read_history(data, exog, ahead)
    if errors == "raise":
        refuse_faults(history.panel.ids, history.panel.faults)
    return PanelResults(*Holder.fit(history, learn, handling), {}, errors)


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}
