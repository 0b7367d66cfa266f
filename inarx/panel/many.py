"""The door to many series."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from inarx._limits import MAX_ROWS, MAX_STEPS
from inarx.inputs.dates.calendar import Calendar
from inarx.inputs.dates.cycles import DAY, usual_step
from inarx.inputs.dates.time_columns import time_name
from inarx.inputs.formulas.formula import caller_namespace
from inarx.inputs.options import read_choice, read_whole
from inarx.inputs.tables.frames import to_pandas
from inarx.inputs.tables.regressors import require_columns, unused_name
from inarx.inputs.tables.table_options import TABLE_OPTIONS, TableSettings, documents_table_options
from inarx.inputs.tables.timeline import Timeline
from inarx.panel.forecast import PanelForecast
from inarx.panel.holders import InMemory, start_shard, without_history
from inarx.panel.job import Job
from inarx.panel.keywords import fingerprint
from inarx.panel.on_dask import OnDask
from inarx.panel.partitions import forecast_lazily, is_dask, read_levels, refuse_levels
from inarx.panel.pool import Pool
from inarx.panel.reading import read_history, read_panel, trimmed
from inarx.panel.reports import read_reports
from inarx.panel.results import PanelResults
from inarx.panel.running import Workers, forecast_panel, refuse_faults, warn_of
from inarx.panel.sample import Sample
from inarx.panel.schema import Schema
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
    schema = {"id": id, "time": time, "target": target, "end": end, "exposure": exposure, "reported": reported}
    data, exog = to_pandas(data), to_pandas(exog)
    job = read_job(data, exog, caller_namespace(), model=model, formula=formula, **schema, **options)
    errors, chunk_size = read_handling(errors, chunk_size)
    if is_dask(data):
        return forecast_lazily(data, exog, steps, job, read_levels(quantiles), errors, chunk_size)
    refuse_levels(quantiles)
    if reported is None:
        panel, timeline = read_panel(data, exog, steps, job.schema)
    else:
        (panel, _, timeline), _ = read_reports(data, exog, steps, job.schema, fill=not job.is_pooled)
        panel = trimmed(panel)
    forecast, trouble = forecast_panel(panel, timeline, job, Workers(n_jobs, chunk_size), errors=errors)
    warn_of(trouble)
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
    data, exog = to_pandas(data), to_pandas(exog)
    job = read_job(data, exog, caller_namespace(), **keywords)
    errors, chunk_size = read_handling(errors, chunk_size)
    if job.baseline is not None:
        raise ValueError(f"The baseline {job.baseline!r} has no fit to keep. Use forecast_many.")
    given = {name: fingerprint(value) for name, value in (keywords | {"steps": steps, "keep": keep}).items()}
    make_common, workers = partial(_make_common, job, steps, keep, errors, given), Workers(n_jobs, chunk_size)
    if is_dask(data):
        return PanelResults(*OnDask.fit(data, exog, job, steps, make_common, workers), workers, errors)
    ahead = 0 if exog is None else steps
    if reported is None:
        history, reports = read_history(data, exog, ahead, job.schema), None
    else:
        history, reports = read_reports(data, exog, ahead, job.schema, fill=not job.is_pooled)
    if errors == "raise":
        refuse_faults(history.panel)
    common = make_common(job.learn([Sample.of(trimmed(history.panel))], steps), history.timeline)
    common = replace(common, reports=reports)
    shard = start_shard(history, common, workers)
    return PanelResults(without_history(common, int(history.panel.ends.min())), InMemory(shard), workers, errors)


def _given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}


def _make_common(
    job: Job, steps: int, keep: int | None, errors: str, options: dict[str, str], pool: Pool, timeline: Timeline
) -> Common:
    calendar = timeline.calendar
    return Common(job, pool, timeline, steps, keep or _four_weeks(calendar), calendar.length, errors, options)


def _four_weeks(calendar: Calendar) -> int:
    """Periods that have no dates are taken for days."""
    return int(np.clip(28 * DAY / usual_step(calendar), 8, 1000)) if calendar.dated else 28


def read_job(
    data: Any,
    exog: Any,
    caller: Mapping[str, Any],
    *,
    model: Any,
    formula: Any = None,
    id: Any = "unique_id",
    time: Any = "ds",
    target: Any = "y",
    end: Any = None,
    exposure: Any = None,
    reported: str | None = None,
    **options: Any,
) -> Job:
    settings = TableSettings.read(options)
    if reported is not None:
        if is_dask(data) or settings.cumulative or settings.duplicates == "drop":
            raise ValueError(
                'With reported=, the rows are added up in memory: no Dask, cumulative or duplicates="drop".'
            )
        settings = replace(settings, duplicates="sum", gaps="zero" if settings.gaps == "error" else settings.gaps)
    options = {name: value for name, value in options.items() if name not in TABLE_OPTIONS}
    if isinstance(model, tuple) and len(model) == 2 and isinstance(model[1], Mapping):
        model, own = model[0], dict(model[1])
        formula, exposure = _take_once(own, "formula", formula), _take_once(own, "exposure", exposure)
        shared = {"id": id, "time": time, "target": target, "end": end}
        shared |= {name: getattr(settings, name) for name in TABLE_OPTIONS}
        for name in (*shared, "exog", "errors", "n_jobs"):
            if name in own and (name not in shared or own.pop(name) != shared[name]):
                raise TypeError(f"{name} is about the whole run, and not one model. Pass it as a keyword, {name}=.")
        options = own | options
    if not isinstance(exposure, str | None):
        raise TypeError("In a panel, exposure must be the name of a column.")
    if isinstance(id, list | tuple):
        if not id or len(set(id)) < len(id):
            raise ValueError(f"id must name one column or several different ones, not {id!r}.")
        id = tuple(id) if len(id) > 1 else id[0]
    if isinstance(time, list):
        require_columns(getattr(data, "columns", time), time, "The data")
    time = time_name(time)
    if target is None:
        settings = settings.counting_rows()
        target = unused_name("y", getattr(data, "columns", ()))
    schema = Schema(id, time, target, settings, end, exposure, reported=reported)
    frames = [one if isinstance(one, Mapping) else getattr(one, "columns", ()) for one in (data, exog)]
    columns = [name for frame in frames for name in frame if isinstance(name, str)] if formula is not None else []
    job = Job.of(model, formula, schema, columns, caller, options)
    settings.check_carried([*job.schema.variables, exposure])
    if _is_log_without_counts(data, job.schema):
        return replace(job, schema=replace(job.schema, settings=settings.counting_rows()))
    return job


def _is_log_without_counts(data: Any, schema: Schema) -> bool:
    """Whether the rows are to be counted although `target` was left as it is, because no column could hold counts."""
    columns = getattr(data, "columns", ())
    if not schema.is_summed or schema.settings.counts_rows or schema.target in columns:
        return False
    if not len(columns) or not (schema.has_ids(data) or schema.reported) or schema.time not in columns:
        return False
    taken = (*schema.id_columns, schema.time, schema.exposure, schema.groups, schema.censored, *schema.variables)
    taken += (schema.reported,)
    if numeric := [name for name, dtype in data.dtypes.items() if dtype.kind in "iuf" and name not in taken]:
        raise ValueError(
            f"The data have no column {schema.target!r}. Name the column of counts with target=, such as "
            f"target={numeric[0]!r}, or pass target=None to count the rows."
        )
    return schema.target == "y"


def _take_once(own: dict[str, Any], name: str, keyword: Any) -> Any:
    """An option that may come among a model's own, from which it is removed, or as a keyword."""
    value = own.pop(name, keyword)
    if isinstance(keyword, str) and value != keyword:
        raise TypeError(f"{name} is given twice: {value!r} with the model, and {keyword!r} as a keyword. Keep one.")
    return value


def read_handling(errors: Any, chunk_size: Any) -> tuple[str, int | None]:
    size = None if chunk_size is None else read_whole("chunk_size", chunk_size, 1)
    return read_choice("errors", errors, ("warn", "raise")), size
