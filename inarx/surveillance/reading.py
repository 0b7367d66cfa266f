"""From one series, or a table of them, to a panel."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.inputs.dates.calendar import OFF_GRID, Calendar, IntegerCalendar
from inarx.inputs.dates.cycles import local_times
from inarx.inputs.dates.date_forms import time_name, time_parts, with_time_column
from inarx.inputs.tables.reading import read_arrays
from inarx.inputs.tables.screening import plain
from inarx.inputs.tables.source import Rules
from inarx.inputs.tables.table_options import TableSettings
from inarx.inputs.values import require_columns, to_pandas
from inarx.panel.job import read_job
from inarx.panel.layout import Panel
from inarx.panel.schema import is_dask

DEFAULT_COLUMNS = {"id": "unique_id", "time": "ds", "target": "y"}


def read_counts(
    counts: Any, columns: Mapping[str, Any], exposure: Any, end: Any, options: Mapping[str, Any]
) -> tuple[Panel, bool, tuple[str, ...]]:
    """The panel, whether the counts came as a table of several series, and the remarks that hold for all of them."""
    counts = to_pandas(counts)
    if is_dask(counts):
        raise TypeError("monitor takes no Dask frame. Call its compute(), or monitor each partition by itself.")
    if isinstance(counts, Mapping) or (isinstance(counts, np.ndarray) and counts.ndim == 2):
        counts = pd.DataFrame(counts)
    settings = TableSettings.read(options)
    has_reports = columns["reported"] is not None
    if isinstance(counts, pd.DataFrame):
        if not has_reports and (one := _only_series(counts, columns, exposure, settings)):
            return _read_one(*one, end, settings)
    elif not has_reports and not isinstance(getattr(counts, "index", None), pd.MultiIndex):
        if named := [name for name, default in DEFAULT_COLUMNS.items() if columns[name] != default]:
            raise TypeError(f"{named[0]}= names a column of a table, but the counts are a single series.")
        return _read_one(counts, exposure, end, settings)
    job = read_job(counts, None, {}, model="auto", exposure=exposure, end=end, **columns, **options)
    panel, timeline = job.read_panel(counts, None, 0)
    return panel, not has_reports or panel.ids.tolist() != [job.schema.target], timeline.remarks


def _only_series(
    frame: pd.DataFrame, columns: Mapping[str, Any], exposure: Any, settings: TableSettings
) -> tuple[pd.Series, Any] | None:
    """The counts and exposure of a frame that has no ids and one column of counts, or else None."""
    headings = {plain(heading) for heading in frame.columns.tolist()}
    if columns["id"] != DEFAULT_COLUMNS["id"] or plain(columns["id"]) in headings or frame.index.nlevels > 1:
        return None
    time = time_name(columns["time"])
    target = columns["target"]
    frame = with_time_column(frame, time)
    has_counts = time in frame.columns and target in frame.columns
    if time in frame.columns:
        frame = frame.drop(columns=time_parts(frame.columns, time)).set_index(time)
    elif time not in (DEFAULT_COLUMNS["time"], frame.index.name):
        require_columns(frame.columns, [time], "The data")
    if isinstance(exposure, str):
        require_columns(frame.columns, [exposure], "The data")
        frame, exposure = frame.drop(columns=exposure), frame[exposure]
    if target is None or (settings.duplicates == "sum" and not frame.shape[1]):
        settings.counting_rows()  # refuses the options with which rows cannot be counted
        return pd.Series(frame.index, name=time), exposure
    if has_counts or target != DEFAULT_COLUMNS["target"]:
        require_columns(frame.columns, [target], "The data")
        return frame[target], exposure
    return (frame.iloc[:, 0], exposure) if frame.shape[1] == 1 else None


def _read_one(counts: Any, exposure: Any, end: Any, settings: TableSettings) -> tuple[Panel, bool, tuple[str, ...]]:
    if isinstance(exposure, str):
        raise TypeError("The counts are a single series, so exposure must be its values, not the name of a column.")
    source = read_arrays(Rules(), counts, {"exog": None}, exposure, settings, True, end=end)
    table = source.table
    return Panel.of_table(source.recipe.series, table, table.exposure), False, table.remarks


def read_start(start: Any, calendar: Calendar) -> int:
    """The position of a label, of a row number, or of the first period that begins on or after a date."""
    if isinstance(start, int | np.integer) and not isinstance(start, bool):
        # A whole number is a row number, unless it is a year or the like, too large to be one.
        is_label = isinstance(calendar, IntegerCalendar) and calendar.length <= calendar.first <= start
        if not is_label and not (calendar.dated and start >= max(calendar.length, 1000)):
            return int(start) + (calendar.length if start < 0 else 0)
    if calendar.dated and isinstance(index := calendar.index, pd.DatetimeIndex):
        dates = calendar.read([start], "start")
        if isinstance(dates, pd.PeriodIndex):
            dates = dates.start_time
        if isinstance(dates, pd.DatetimeIndex) and calendar.locate(dates)[0] == OFF_GRID:
            if dates.tz is None or index.tz is None:
                index = index.tz_localize(None)
                dates = dates.tz_localize(None)
            return int((index < dates[0]).sum())
    return calendar.position(start, "start")


def read_excluded(exclude: Any, calendar: Calendar) -> Array:
    """Marks the periods of a pair (first, last), or of a list of such pairs and of single labels."""
    marks = np.zeros(calendar.length, bool)
    if exclude is None:
        return marks
    is_one = np.ndim(np.array(exclude, object)) == 0 or (isinstance(exclude, tuple) and np.ndim(exclude[0]) == 0)
    times = local_times(calendar, 0, calendar.length) if calendar.dated else calendar.index
    for span in [exclude] if is_one else exclude:
        ends = list(span) if isinstance(span, tuple | list) else [span, span]
        if len(ends) != 2:
            raise ValueError(f"exclude takes periods, and pairs (first, last), but it has {span!r}.")
        inside = (times >= _bounds(ends[0], calendar)[0]) & (times <= _bounds(ends[1], calendar)[1])
        if not inside.any():
            raise ValueError(f"exclude has {span!r}, which holds none of the periods from {calendar.label(0)} on.")
        marks |= inside
    return marks


def _bounds(when: Any, calendar: Calendar) -> tuple[Any, Any]:
    """Where a label begins and ends: on dated rows, 2020 is the whole year, and a day has all its hours."""
    label = calendar.read([when], "exclude")[0]
    if not calendar.dated:
        return (calendar.index[calendar.position(when, "exclude")],) * 2 if hasattr(label, "year") else (label, label)
    if isinstance(label, pd.Timestamp):
        label = label.tz_localize(None).to_period("D" if label == label.normalize() else "s")
    elif not isinstance(label, pd.Period):
        if not 1000 <= label <= 9999:
            raise ValueError(f"exclude takes dates, as the periods have, but it has {when!r}.")
        label = pd.Period(str(label), "Y")
    return label.start_time, label.end_time
