"""One model's table. Its series are read as a panel of one and share their rows, or come as a long table."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inarx._limits import MAX_COUNT, MAX_ROWS
from inarx._typing import Array
from inarx._warnings import InarxWarning, Note, warn
from inarx.inputs.by_label import read_sizes
from inarx.inputs.dates.calendar import OFF_GRID, Calendar, IntegerCalendar
from inarx.inputs.dates.date_forms import time_name, with_time_column
from inarx.inputs.options import listed
from inarx.inputs.tables.reader import Placement, Reader, match_labels
from inarx.inputs.tables.screening import ends_with_total, find_extra_rows, find_unordered_dates
from inarx.inputs.tables.source import Recipe
from inarx.inputs.tables.table import Table
from inarx.inputs.tables.table_options import TableSettings
from inarx.inputs.tables.timeline import Timeline, continue_timeline, count_labels, find_timeline
from inarx.inputs.values import (
    Column,
    as_vector,
    at_rows,
    blanks,
    holds_labels,
    index_of,
    is_row_numbers,
    may_hold_text,
    read_labels,
    require_columns,
    to_pandas,
)

# The name of the counts in a log that has no column of them.
COUNT = "count"
_NO_LABELS = pd.RangeIndex(0)
_GIVE_DATES = "Make them the index, or name their column with time= beside a formula."


def locate_rows(
    times: pd.Index,
    ids: Sequence[Any],
    counts: Sequence[Any],
    frame: pd.DataFrame | None,
    what: str,
    settings: TableSettings,
    sample: Table | None,
    end: Any = None,
) -> tuple[Timeline, Array]:
    """The timeline of one model's rows, which may follow a `sample`, and each row's position: OFF_GRID if no data."""
    extra, remarks = find_extra_rows(times, ids, () if settings.counts_rows else counts, frame)
    kept = times if extra is None else times[~extra]
    tally = count_labels(kept)
    if 0 < tally.to_numpy().sum() < len(kept):
        row = (blanks(times) if extra is None else blanks(times) & ~extra).argmax()
        raise ValueError(f"{what} is empty in row {row}, which has values. Give it its date, or drop it.")
    if sample is None or tally.empty:
        timeline = find_timeline(tally, what, settings, end, alone=True)
    else:
        timeline = continue_timeline(sample, tally.index, what, settings)
    if (lost := timeline.positions == OFF_GRID).any():
        raise ValueError(timeline.explain(timeline.labels[lost.argmax()], what))
    positions = np.full(len(times), OFF_GRID)
    positions[slice(None) if extra is None else ~extra] = timeline.locate(kept, what)
    return replace(timeline, remarks=remarks + timeline.remarks), positions


class SampleReader(Reader):
    """Reads the `series` of a recipe, and then the columns that go with them.

    The rows are labelled by `times`, or else by the counts' `index`, and may follow a `sample`. Rows that are the
    periods of a `timeline` already need no labels.
    """

    def __init__(
        self,
        recipe: Recipe,
        series: Mapping[str, Any],
        index: pd.Index | None,
        sample: Table | None = None,
        *,
        times: pd.Index | None = None,
        frame: pd.DataFrame | None = None,
        timeline: Timeline | None = None,
        end: Any = None,
    ) -> None:
        self.recipe = recipe
        self.series = series
        self.index = index
        self.sample = sample
        self.frame = frame
        self.length = len(next(iter(series.values())))
        self.what = "The time index" if times is None else f"The time column {times.name!r}"
        times = index if times is None else times
        if not 0 < self.length <= MAX_ROWS:
            limit = f"The data have {self.length:,} rows, beyond the limit of {MAX_ROWS:,}."
            raise ValueError(limit if self.length else "The data have no rows: too few values.")
        if frame is not None and sample is None and is_row_numbers(times) and ends_with_total(frame):
            times = pd.Index(np.append(np.arange(self.length - 1), np.nan))
        positions = None
        if timeline is None and (calendar := self._calendar_of_order(times, end)):
            timeline = Timeline(calendar, _NO_LABELS, np.zeros(0))
        if timeline is None:
            times = pd.RangeIndex(self.length) if times is None else times
            counts = list(series.values())
            timeline, positions = locate_rows(times, (), counts, frame, self.what, recipe.settings, sample, end)
        super().__init__(timeline.calendar, recipe.settings)
        self.timeline = timeline
        self.placement = Placement() if positions is None else self.place(positions, 0, times, self.what, frame)

    def _calendar_of_order(self, times: pd.Index | None, end: Any) -> Calendar | None:
        """The calendar of rows whose labels say nothing of their time, so that each is the next period."""
        settings = self.recipe.settings
        is_numbered = is_row_numbers(times)
        if self.sample is not None:
            earlier = self.sample.calendar
            # Whole numbers without a name are the row numbers of some larger frame.
            if is_numbered or (earlier.dated and times is not None and times.dtype.kind in "iu" and times.name is None):
                return earlier.window(earlier.length, earlier.length + self.length)
        elif is_numbered and settings.freq is not None and not isinstance(settings.freq, int):
            raise ValueError(f"freq is {settings.freq!r}, but the rows have no dates. {_GIVE_DATES}")
        elif is_numbered and settings.is_summed:
            raise ValueError(f'duplicates="sum" adds up rows by their dates, but the rows have none. {_GIVE_DATES}')
        elif is_numbered and end is None:
            return IntegerCalendar(length=self.length)
        return None

    def table(
        self, columns: Mapping[str, Any], exposure: Any, labels: Collection[str], either: Collection[str] = ()
    ) -> Table:
        """The finished table. This is where the user is warned of anything doubtful.

        The columns in `labels` hold categories, and those in `either` do if they are text.
        """
        notes = self.notes[0]
        rules = self.recipe.rules
        rows = self.placement.rows
        absent = np.zeros(self.length, bool) if rows is None else rows < 0
        y, totals = self._read_series(absent)
        read = {}
        for name, values in columns.items():
            is_counts = name in self.recipe.series and self.recipe.formula is not None
            if is_counts:
                # A term such as y.shift(1) reads the counts, and not the raw numbers that they were made from.
                counts = y.reshape(len(y), -1)[:, self.recipe.series.index(name)]
                read[name] = read_labels(counts) if name in labels else counts.copy()
            else:
                column = self._read_column(name, values, name in labels, name in either)
                read[name] = self.carried(name, column, self.sample and self.sample.columns[name])
        if exposure is not None:
            earlier = None if self.sample is None else self.sample.exposure
            exposure = read_sizes(exposure, self.recipe.series, self.calendar, self._read_exposure, earlier)
        if self.frame is not None and not self.calendar.dated and self.calendar.name is None:
            slip = find_unordered_dates(self.frame, rows, [*self.series, *columns])
            notes += [Note(slip, InarxWarning)] if slip else []
        warn(notes)
        return Table(
            self.calendar,
            y if rules.several else y[:, 0],
            read,
            exposure,
            totals=totals if totals is None or rules.several else totals[:, 0],
            remarks=(*(note.text for note in notes), *self.timeline.remarks),
            given_rows=rows if self.placement.cells is None else None,
            slack=self.timeline.slack,
            begun=self.timeline.begun,
        )

    def _read_series(self, absent: Array) -> tuple[Array, Array | None]:
        """The counts and any running totals, a column a series. What is not said of every series gets its name."""
        befores = [np.nan] * len(self.series)
        if self.sample is not None and self.sample.totals is not None:
            befores = self.sample.totals[-1:].ravel().tolist()
        most = MAX_COUNT if self.recipe.rules.counts else None
        notes = self.notes[0]
        read = []
        said = []
        for (name, values), before in zip(self.series.items(), befores):
            read.append(self.counts(values, self.placement, absent, f"Column {name!r}", before, most))
            said.append(notes.copy())
            notes.clear()
        if most is not None:
            self.refuse_unclear_blanks(is_sample=self.sample is None)
        self.report_dates(self.timeline, absent, self.what)
        shared = [note for note in said[0] if all(note in own for own in said)]
        notes += shared
        for name, own in zip(self.series, said):
            notes += [Note(f"{name}: {note.text}", note.category) for note in own if note not in shared]
        totals = [one.totals for one in read if one.totals is not None]
        return np.column_stack([one.counts for one in read]), np.column_stack(totals) if totals else None

    def _read_column(self, name: str, values: Any, is_labels: bool, is_either: bool) -> Column:
        values, placement = self._place_beside(values, f"Column {name!r}")
        if is_either and not is_labels and may_hold_text(values):
            rows = placement.rows
            is_labels = holds_labels(pd.Series(values if rows is None else at_rows(values, rows[rows >= 0])))
        if is_labels:
            return self.labels(name, values, placement)
        return self.regressor(name, values, placement, " If the column holds categories, put it in C()." * is_either)

    def _read_exposure(self, values: Any, earlier: Array | None) -> Array:
        rules = self.recipe.rules
        if not rules.exposure:
            raise ValueError("This model takes no exposure. INAR, INGARCH and the Poisson models do.")
        sizes = self.sizes(*self._place_beside(values, f"The {rules.size_noun}"), bounded=rules.bounded)
        return self.carried(self.recipe.exposure, sizes, earlier)

    def _place_beside(self, values: Any, what: str) -> tuple[Any, Placement]:
        """Where a column's rows go: by label if it has labels of its own, and otherwise with the counts' rows."""
        if pd.api.types.is_scalar(values):
            return np.array([values]), Placement(np.zeros(self.calendar.length, np.int64))
        own = index_of(values)
        index = self.index
        if own is not None and index is not None and not own.equals(index):
            if len(own) == len(index) and index.is_unique and set(own) == set(index):
                return values.reindex(index), self.placement
            if not is_row_numbers(own):
                rows = match_labels(own, self.calendar, f"The index of {what}", binned=self.settings.is_binned)
                if rows is not None:
                    return values, Placement(rows)
        if len(values) == self.length:
            return values, self.placement
        if len(values) == self.calendar.length:
            return values, Placement()
        raise ValueError(
            f"{what} has {len(values)} rows, but there are {self.length} counts. They must be aligned, row for row."
        )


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
    if not settings.long_columns or not isinstance(data := to_pandas(data), pd.DataFrame):
        return None
    id, time, target = settings.long_columns[:3]
    levels = [name for name in data.index.names if name in (id, time) and name not in data.columns]
    frame = with_time_column(data.reset_index(levels) if levels else data, time).rename(columns=str)
    if settings.counts_rows and target not in frame.columns:
        frame = frame.assign(**{target: 1.0})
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
    require_columns(frame.columns, [time, target, *names], "The long table (see id=, time=, target=)")
    what = f"The time column {time!r}"
    times = pd.Index(frame[time])
    timeline, positions = locate_rows(times, [frame[id]], [frame[target]], frame, what, settings, sample)
    is_data = positions != OFF_GRID
    series = series or frame[id][is_data].dropna().drop_duplicates().sort_values().astype(str).tolist()
    places = pd.Index(series).get_indexer(frame[id].astype(str))
    if (unknown := is_data & (places < 0)).any():
        row = int(unknown.argmax())
        raise ValueError(
            f"Column {id!r} has {frame[id].iloc[row]!r} in row {row}, but the series are {listed(series)}."
        )

    calendar = timeline.calendar
    count = len(series)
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


def read_clusters(groups: Any, table: Table, used: Array) -> Array:
    """A whole number for each period's group, and −1 for the periods that are not `used`.

    `groups` has a label for each row that the user gave, for each period, or for each used period. A Series with
    dates is matched by date. A name stands for a column that the model reads.
    """
    if isinstance(groups, str):
        if groups not in table.columns:
            raise ValueError(f"The model keeps only the columns that it reads, so pass groups as data[{groups!r}].")
        labels = table.columns[groups]
        rows = np.arange(len(used))
    else:
        if np.ndim(groups) != 1 and np.shape(groups)[1:] != (1,):
            raise ValueError(
                "groups must be one column, with a label for each period. Two-way clusters are not offered."
            )
        labels = as_vector(groups, "groups")
        rows = _rows_of_periods(labels, table, used)
    codes = np.where(rows >= 0, pd.factorize(np.asarray(labels, object))[0][rows], -1)
    if (absent := used & (codes < 0)).any():
        raise ValueError(f"groups has no label for {table.calendar.label(int(absent.argmax()))}.")
    codes[used] = pd.factorize(codes[used])[0]
    codes[~used] = -1
    if codes.max() < 1:
        raise ValueError("A clustered covariance needs two or more groups, but every period is in the same one.")
    return codes


def _rows_of_periods(labels: Any, table: Table, used: Array) -> Array:
    """The place of each period among the labels, or −1."""
    periods = np.arange(len(used))
    given = table.given_rows
    if isinstance(labels, pd.Series) and not is_row_numbers(labels.index):
        # Whole numbers without a name may be the row numbers of a frame whose time was in a column.
        is_time = labels.index.dtype.kind not in "iu" or labels.index.name == table.calendar.name
        if is_time and (rows := match_labels(labels.index, table.calendar, "The index of groups")) is not None:
            return rows
    if given is not None and len(labels) == given.max() + 1:
        return given
    if len(labels) == len(used):
        return periods
    if len(labels) == used.sum():
        return np.where(used, used.cumsum() - 1, -1)
    raise ValueError(
        f"groups has {len(labels)} labels, but the sample has {len(used)} periods. Give one for each, or a Series "
        "by date."
    )
