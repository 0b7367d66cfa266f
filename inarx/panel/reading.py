"""From a long or wide frame to a panel. A bad value spoils its own series and no other."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from inarx._limits import MAX_COUNT
from inarx._typing import Array
from inarx.inputs.calendar import OFF_GRID
from inarx.inputs.options import listed
from inarx.inputs.regressors import require_columns
from inarx.inputs.table import is_row_numbers
from inarx.inputs.table_options import TableSettings
from inarx.inputs.values import (
    Column,
    as_number,
    blanks,
    check_counts,
    holds_labels,
    join,
    read_exposure,
    read_labels,
    read_numbers,
    take,
)
from inarx.panel.layout import Panel, starts_of
from inarx.panel.timeline import Timeline, count_labels, find_timeline


@dataclass(frozen=True)
class Schema:
    """Which columns mean what. `variables` are the regressors' columns, and `labels` those that hold categories."""

    id: Any
    time: Any
    target: Any
    settings: TableSettings
    end: Any
    exposure: str | None = None
    variables: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    # The columns that the formula reads only through lag(), each with its shortest lag.
    lagged: tuple[tuple[str, int], ...] = ()

    @property
    def gaps(self) -> str:
        return self.settings.gaps

    @property
    def freq(self) -> Any:
        return self.settings.freq

    @property
    def known_ahead(self) -> list[str]:
        """The columns whose future values a forecast needs."""
        regressors = [name for name in self.variables if name != self.target]
        return list(dict.fromkeys([*regressors, *([self.exposure] if self.exposure else [])]))


def with_index_as_columns(frame: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """The frame with any ids and dates that its index holds as columns."""
    frame = frame.to_frame(schema.target) if isinstance(frame, pd.Series) else frame
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"A panel's data must be a pandas or Dask DataFrame, not {type(frame).__name__}.")
    if not frame.columns.is_unique:
        raise ValueError(f"The data have duplicate columns named {listed(frame.columns[frame.columns.duplicated()])}.")
    levels = [name for name in frame.index.names if name in (schema.id, schema.time) and name not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    if schema.time not in frame.columns and isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex):
        return frame.rename_axis(schema.time).reset_index()
    return frame


def as_long(data: Any, schema: Schema) -> pd.DataFrame:
    """The data with a row for each series and period. A wide frame's columns become a categorical id, in order."""
    frame = with_index_as_columns(data, schema)
    if schema.id in frame.columns or (schema.target in frame.columns and schema.time in data.columns):
        require_columns(
            frame.columns, [schema.id, schema.time, schema.target], "The long frame (see id=, time=, target=)"
        )
        return frame
    times = frame[schema.time] if schema.time in frame.columns else frame.index
    wide = frame.drop(columns=schema.time, errors="ignore")
    if wide.columns.nlevels > 1 or frame.index.nlevels > 1 or not wide.shape[1]:
        raise ValueError(f"The data need a column {schema.id!r} (or pass id=), or else one column for each series.")
    for name, dtype in wide.dtypes.items():
        if dtype.kind not in "biuf" and _is_no_series(wide[name], is_row_numbers(frame.index)):
            raise ValueError(
                f"Column {name!r} holds no counts, and there is no column {schema.id!r}. For a long frame pass id=, "
                "time= and target=. For a wide one, name its column of dates with time=."
            )
    series, periods = np.divmod(np.arange(wide.size), max(len(wide), 1))
    columns = {
        schema.id: pd.Categorical.from_codes(series, wide.columns),
        schema.time: pd.Index(times).take(periods),
        schema.target: wide.to_numpy().ravel("F"),
    }
    return pd.DataFrame(columns, copy=False)


def _is_no_series(column: pd.Series, undated: bool) -> bool:
    present = column[~blanks(column)].unique()
    return len(present) > (0 if undated else 1) and all(as_number(value) is None for value in present)


def read_panel(
    data: Any, exog: Any, steps: int, schema: Schema, timeline: Timeline | None = None
) -> tuple[Panel, Timeline]:
    frame = as_long(data, schema)
    if timeline is None:
        freq = getattr(data.index, "freq", None) if isinstance(data.index, pd.DatetimeIndex) else None
        freq = freq if schema.freq is None and freq is not None and freq.n > 0 else schema.freq
        timeline = find_timeline([count_labels(frame[schema.time])], schema.time, freq, schema.end)
    reader = _Reader(frame, steps, schema, timeline)
    panel = reader.read(exog)
    # A series in a wide frame starts at its first count. A spoilt one keeps only its future.
    first = panel.first
    if not panel.columns and len(panel):
        counted = np.minimum.reduceat(np.where(np.isnan(panel.y), 2**62, panel.positions), panel.starts[:-1])
        first = np.minimum(counted, panel.ends - 1)
    first = np.where(panel.faults == "", first, panel.ends - 1)
    if (first != panel.first).any():
        panel = panel.cut(np.arange(len(panel)), first, panel.ends, steps)
    return panel, timeline


def find_series(ids: pd.Index, values: Any) -> Array:
    """The place among `ids` of each value, or −1. The id 7 is also found as "7", as a CSV header has it."""
    codes, found = pd.factorize(values)
    found = pd.Index(np.asarray(found, object))
    places = ids.astype(object).get_indexer(found)
    if (places < 0).any() and (texts := ids.astype(str)).is_unique:
        places = np.where(places < 0, texts.get_indexer(found.astype(str)), places)
    return np.append(places, -1)[codes]


def find_positions(timeline: Timeline, times: Any, what: str) -> Array:
    codes, labels = pd.factorize(times)
    return np.append(timeline.locate(pd.Index(labels), what), OFF_GRID)[codes]


def _as_numbers(values: pd.Series) -> Array:
    """Floats, with inf for what is not a number, so that it fails the checks."""
    if values.dtype.kind in "biuf":
        return values.to_numpy(float, na_value=np.nan)
    codes, distinct = pd.factorize(values)
    return np.array([*(np.inf if (n := as_number(value)) is None else n for value in distinct), np.nan])[codes]


class _Reader:
    """Places the rows on the calendar, and records the first fault of each series."""

    def __init__(self, frame: pd.DataFrame, steps: int, schema: Schema, timeline: Timeline) -> None:
        self.frame, self.schema, self.timeline, self.calendar = frame, schema, timeline, timeline.calendar
        self.what = f"The time column {schema.time!r}"
        series, self.ids = self._number_series()
        self.faults = np.full(len(self.ids), "", object)
        positions = find_positions(timeline, frame[schema.time], self.what)
        self._blame_undated(series, positions)
        rows = np.flatnonzero((series >= 0) & (positions != OFF_GRID))
        series, positions = series[rows], positions[rows]

        first, ends = np.full(len(self.ids), self.calendar.length - 1), np.zeros(len(self.ids), np.int64)
        np.minimum.at(first, series, positions)
        np.maximum.at(ends, series, positions + 1)
        ends[(ends == 0) | (schema.gaps == "zero") | (schema.end is not None)] = self.calendar.length
        starts = starts_of(ends - first + steps)
        self.panel = Panel(self.ids, self.calendar, first, starts, steps, np.empty(0), {}, None, self.faults)
        self.rows = self._place(rows, series, positions, self.what)

    def _number_series(self) -> tuple[Array, pd.Index]:
        series, ids = pd.factorize(self.frame[self.schema.id], sort=True)
        ids = ids.astype(ids.categories.dtype) if isinstance(ids, pd.CategoricalIndex) else pd.Index(ids)
        if (blank := blanks(ids)).any():
            series, ids = np.append(np.where(blank, -1, (~blank).cumsum() - 1), -1)[series], ids[~blank]
        nameless = np.flatnonzero(series < 0)
        for name in (self.schema.time, self.schema.target):
            if len(stray := nameless[~blanks(self.frame[name].iloc[nameless])]):
                raise ValueError(
                    f"Column {self.schema.id!r} is empty in row {stray[0]}, which has values. Fill it in, or drop it."
                )
        return series, ids.rename(self.schema.id)

    def _blame_undated(self, series: Array, positions: Array) -> None:
        lost = np.flatnonzero((series >= 0) & (positions == OFF_GRID))
        times, counts = (self.frame[name].iloc[lost] for name in (self.schema.time, self.schema.target))
        filled = ~(blanks(times) & blanks(counts))
        strays = pd.DataFrame({"series": series[lost], "time": times.array, "text": times.astype(str).array})[filled]
        for one, label, _ in strays.sort_values("text").drop_duplicates("series").itertuples(index=False):
            self.faults[one] = self.timeline.explain(label, self.what)

    def _blame(self, bad: Array, explain: Callable[[int, str], object]) -> None:
        """Record for each series what `explain` raises or returns for its first bad cell and that cell's label."""
        cells = np.flatnonzero(bad)
        series, firsts = np.unique(np.searchsorted(self.panel.starts, cells, "right") - 1, return_index=True)
        labels: dict[int, str] = {}
        for one, cell in zip(series, cells[firsts]):
            if not self.faults[one]:
                position = self.panel.first[one] + cell - self.panel.starts[one]
                labels[position] = labels.get(position) or self.calendar.label(position)
                try:
                    self.faults[one] = explain(cell, labels[position])
                except ValueError as error:
                    self.faults[one] = str(error)

    def _place(self, rows: Array, series: Array, positions: Array, what: str) -> Array:
        """For each cell, which of the rows falls on it, or −1."""
        cells = (self.panel.starts[:-1] - self.panel.first)[series] + positions
        placed = np.full(self.panel.starts[-1], -1)
        placed[cells] = rows
        if np.count_nonzero(placed >= 0) < len(cells):
            cure = "Keep one row for each series and period: drop the duplicate, or add up the rows with groupby."
            self._blame(np.bincount(cells, minlength=len(placed)) > 1, lambda _, at: f"{what} repeats {at}. {cure}")
        return placed

    def read(self, exog: Any) -> Panel:
        schema, absent = self.schema, self.rows < 0
        absent[self.panel.future] = False
        if schema.gaps == "error":
            cure = 'Pass gaps="missing" if the counts of absent periods are unknown, or gaps="zero" if they were zero.'
            self._blame(absent, lambda _, at: f"{self.what} has no row for {at}. {cure}")
        what = f"Column {schema.target!r}"
        y = self._numbers(
            self.frame[schema.target],
            self.rows,
            lambda y: (y < 0) | (y > MAX_COUNT) | (y > np.floor(y)),
            lambda value, label: check_counts(read_numbers(value, what, label), what, label),
        )
        if schema.gaps == "zero":
            y[absent] = 0.0
        sources = [(self.frame, self.rows), *self._other_rows(exog)]
        columns = {name: self._column(name, sources) for name in schema.variables}
        if schema.target in columns and schema.target not in schema.labels:
            columns[schema.target] = y.copy()
        exposure = self._column(schema.exposure, sources, exposure=True) if schema.exposure else None
        return replace(self.panel, y=y, columns=columns, exposure=exposure)

    def _numbers(self, values: pd.Series, rows: Array, is_bad: Callable[[Array], Array], check: Any) -> Array:
        """The numbers in the cells. `check` is the reader of one series, which words the fault."""
        numbers = take(_as_numbers(values), rows)
        bad = np.isinf(numbers) | is_bad(numbers)
        self._blame(bad, lambda cell, at: check(values.iloc[[rows[cell]]], lambda _: at))
        numbers[bad] = np.nan
        return numbers

    def _other_rows(self, exog: Any) -> list[tuple[pd.DataFrame, Array]]:
        """The frame of future regressors, with its row for each cell."""
        schema, panel, needed = self.schema, self.panel, self.schema.known_ahead
        ahead = [name for name in needed if panel.steps > dict(schema.lagged).get(name, 0)]
        if exog is None and ahead:
            raise ValueError(f"The forecast needs future values of {listed(ahead)}. Pass them as exog=.")
        if exog is None:
            return []
        if not needed and schema.variables:
            return []  # The formula reads only the counts, which never come from exog.
        if not needed:
            raise ValueError("exog is given, but no formula uses it. Pass formula=, such as 'y ~ price'.")
        if isinstance(exog, Mapping) and all(map(pd.api.types.is_scalar, exog.values())):
            require_columns(exog, ahead if panel.steps else needed, "exog")
            rows = np.full(len(self.rows), -1)
            rows[panel.future] = 0
            return [(pd.DataFrame(exog, index=[0]), rows)]
        frame = with_index_as_columns(pd.DataFrame(exog) if isinstance(exog, Mapping) else exog, schema)
        require_columns(frame.columns, [schema.time, *ahead], "exog")
        positions = find_positions(self.timeline, frame[schema.time], "The time column of exog")
        if schema.id not in frame.columns:
            dated = np.flatnonzero(positions != OFF_GRID)
            if not (index := pd.Index(positions[dated])).is_unique:
                raise ValueError(
                    f"exog repeats {self.calendar.label(index[index.duplicated()][0])}, and has no {schema.id!r}."
                )
            return [(frame, np.append(dated, -1)[index.get_indexer(panel.positions)])]
        series = find_series(self.ids, frame[schema.id])
        rows = np.flatnonzero(series >= 0)
        own = series[rows]
        rows = rows[(positions[rows] >= panel.first[own]) & (positions[rows] < panel.ends[own] + panel.steps)]
        return [(frame, self._place(rows, series[rows], positions[rows], "exog"))]

    def _column(self, name: str, sources: list[tuple[pd.DataFrame, Array]], *, exposure: bool = False) -> Column:
        """A column's value in each cell: from the data where they have one, and otherwise from exog."""
        require_columns([column for frame, _ in sources for column in frame.columns], [name], "The data")
        found = [(frame[name], rows) for frame, rows in sources if name in frame.columns]
        parts: list[Column]
        if exposure:
            parts = [self._numbers(*one, lambda size: size <= 0, read_exposure) for one in found]
        elif name in self.schema.labels or holds_labels(found[0][0]):
            parts = [take(read_labels(values), rows) for values, rows in found]
        else:

            def check(value: pd.Series, label: Any) -> None:
                read_numbers(value, f"Column {name!r}", label)

            parts = [self._numbers(*one, np.isinf, check) for one in found]
        if len(parts) == 1:
            return parts[0]
        return take(join(*parts), np.arange(len(self.rows)) + len(self.rows) * pd.isna(parts[0]))
