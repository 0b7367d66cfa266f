"""A long table, with a row for each series and period, as the columns of one model."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inarx._warnings import Note
from inarx.inputs.dates.calendar import OFF_GRID
from inarx.inputs.dates.time_columns import time_name, with_time_column
from inarx.inputs.options import listed
from inarx.inputs.tables.frames import to_pandas
from inarx.inputs.tables.reader import Reader
from inarx.inputs.tables.regressors import require_columns
from inarx.inputs.tables.sample_reader import locate_rows
from inarx.inputs.tables.series import COUNT
from inarx.inputs.tables.table import Table
from inarx.inputs.tables.table_options import TableSettings
from inarx.inputs.tables.timeline import Timeline
from inarx.inputs.values import holds_labels


class Widened(NamedTuple):
    """The counts or running totals, and the other columns, each with a row a period and a column a series."""

    counts: pd.DataFrame
    columns: dict[str, pd.DataFrame]
    timeline: Timeline


def with_long_columns(settings: TableSettings, id: Any, time: Any, target: Any, exposure: Any) -> TableSettings:
    """The settings, with the names of the columns by which later rows are read too."""
    if time is None:
        raise TypeError("A long table needs time=, the name of its column of dates.")
    names = (id, time_name(time), target or COUNT, *([exposure] if isinstance(exposure, str) else []))
    return replace(settings.counting_rows() if target is None else settings, long_columns=tuple(map(str, names)))


def as_long_frame(data: Any, settings: TableSettings) -> pd.DataFrame | None:
    """The data with their ids and dates as columns named by text, or None unless they have the model's ids."""
    data = to_pandas(data)
    if not settings.long_columns or not isinstance(data, pd.DataFrame):
        return None
    id, time = settings.long_columns[:2]
    levels = [name for name in data.index.names if name in (id, time) and name not in data.columns]
    frame = with_time_column(data.reset_index(levels) if levels else data, time).rename(columns=str)
    return frame if id in frame.columns else None


def widen(
    frame: pd.DataFrame,
    names: Collection[str],
    settings: TableSettings,
    series: Sequence[str] | None = None,
    sample: Table | None = None,
) -> Widened:
    """Read the counts and the columns `names`, as a panel whose series all have the same periods."""
    id, time, target = settings.long_columns[:3]
    frame = frame.assign(**{target: 1.0}) if settings.counts_rows and target not in frame.columns else frame
    require_columns(frame.columns, [time, target, *names], "The long table (see id=, time=, target=)")
    what, times = f"The time column {time!r}", pd.Index(frame[time])
    timeline, positions = locate_rows(times, [frame[id]], [frame[target]], frame, what, settings, sample)
    is_data = positions != OFF_GRID
    series = series or frame[id][is_data].dropna().drop_duplicates().sort_values().astype(str).tolist()
    places = pd.Index(series).get_indexer(frame[id].astype(str))
    if (unknown := is_data & (places < 0)).any():
        row = int(unknown.argmax())
        raise ValueError(
            f"Column {id!r} has {frame[id].iloc[row]!r} in row {row}, but the series are {listed(series)}."
        )

    calendar, count = timeline.calendar, len(series)
    reader = Reader(calendar, settings, np.zeros(count, np.int64), calendar.length * np.arange(count + 1))
    placement = reader.place(positions, places, times, what, frame)
    assert placement.rows is not None
    reader.report_dates(replace(timeline, notes=()), placement.rows < 0, what)
    before = np.nan if sample is None or sample.totals is None else sample.totals[-1]
    counts, totals, _ = reader.counts(frame[target], placement, placement.rows < 0, f"Column {target!r}", before)
    reader.refuse_unclear_blanks(is_sample=sample is None)

    def read(name: str) -> Any:
        if name in settings.long_columns[3:]:
            return reader.sizes(frame[name], placement)
        return (reader.labels if holds_labels(frame[name][is_data]) else reader.regressor)(name, frame[name], placement)

    def by_series(cells: Any) -> pd.DataFrame:
        return pd.DataFrame(np.asarray(cells).reshape(count, -1).T, calendar.index, series)

    columns = {name: by_series(read(name)) for name in names}
    for name, fault in zip(series, reader.faults):
        if fault:
            raise ValueError(f"Series {name!r}: {fault}")
    notes = [Note(f"{series[one]}: {note.text}", note.category) for one, own in reader.notes.items() for note in own]
    timeline = replace(timeline, notes=(*timeline.notes, *notes), on_gaps="")
    return Widened(by_series(counts if totals is None else totals), columns, timeline)


def as_shared(table: pd.DataFrame) -> pd.Series | None:
    """The one column of a regressor, if the series that have a value agree in every period."""
    if (table.nunique(axis=1) > 1).any():
        return None
    return table.iloc[:, 0].fillna(table.stack().dropna().groupby(level=0).first())


def as_given(columns: dict[str, pd.DataFrame], sample: Table) -> dict[str, Any]:
    """Later regressors, each as the sample has it: in one column, or in one a series."""
    given = {name: as_shared(table) if name in sample.columns else table for name, table in columns.items()}
    for name, values in given.items():
        if values is None:
            raise ValueError(f"Column {name!r} differs between the series, but the sample had one value for all.")
    return given


def regressors_among(frame: pd.DataFrame, sample: Table) -> list[str]:
    """The columns of a long frame that the sample has, for all its series or for each."""
    return [name for name in frame.columns if any(own == name or own.startswith(f"{name}[") for own in sample.columns)]
