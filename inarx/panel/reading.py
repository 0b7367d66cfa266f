"""From a long or wide frame to a panel. A bad value spoils its own series and no other."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inarx._limits import MAX_COUNT
from inarx._typing import Array
from inarx.inputs.dates.calendar import OFF_GRID
from inarx.inputs.dates.gaps import count_filled
from inarx.inputs.dates.labels import read_time
from inarx.inputs.options import listed
from inarx.inputs.tables import adjustments
from inarx.inputs.tables.cells import Cells, differing_labels
from inarx.inputs.tables.closures import explain_closed_count
from inarx.inputs.tables.regressors import require_columns
from inarx.inputs.tables.slips import find_lookalikes, say_lookalike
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
from inarx.panel.ids import find_series, number_series
from inarx.panel.layout import Panel, check_horizon, starts_of
from inarx.panel.schema import Schema, as_long, with_index_as_columns
from inarx.panel.timeline import Timeline, count_labels, find_timeline

_TRUTH_VALUES = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}


class _Placed(NamedTuple):
    """A frame's rows in the cells. `examples` has a row for each cell, or −1.

    Only if some cell has several, `rows` lists all the rows and `cells` says where each falls.
    """

    examples: Array
    rows: Array | None = None
    cells: Cells | None = None


def read_panel(
    data: Any,
    exog: Any,
    steps: int,
    schema: Schema,
    timeline: Timeline | None = None,
    lookalikes: Mapping[Any, Any] | None = None,
    *,
    trim: bool = True,
) -> tuple[Panel, Timeline]:
    """A partition of a larger frame is given the `timeline` and the `lookalikes` among the ids of the whole."""
    frame = as_long(data, schema)
    if timeline is None:
        for name in (*schema.id_columns, schema.time, schema.target):
            if len(frame) and blanks(frame[name].iloc[:1])[0] and blanks(frame[name]).all():
                raise ValueError(f"Column {name!r} is empty in every row: too few values.")
        freq = getattr(data.index, "freq", None) if isinstance(data.index, pd.DatetimeIndex) else None
        freq = freq if schema.freq is None and freq is not None and freq.n > 0 else schema.freq
        timeline = find_timeline(
            [count_labels(frame[schema.time])], schema.time, freq, schema.end, summed=schema.is_summed, gaps=schema.gaps
        )
    panel = Reader(frame, steps, schema, timeline).read(exog, lookalikes)
    return trimmed(panel) if trim else panel, timeline


def trimmed(panel: Panel) -> Panel:
    """A series without regressors starts at its first count. A spoilt one keeps only its last period and future."""
    first = panel.first
    if not panel.columns and len(panel):
        counted = np.minimum.reduceat(np.where(np.isnan(panel.y), 2**62, panel.positions), panel.starts[:-1])
        first = np.minimum(counted, panel.ends - 1)
    first = np.where(panel.faults == "", first, panel.ends - 1)
    return panel.cut(np.arange(len(panel)), first, panel.ends, panel.steps) if (first != panel.first).any() else panel


def find_positions(timeline: Timeline, times: Any, what: str) -> Array:
    codes, labels = pd.factorize(times)
    return np.append(timeline.locate(pd.Index(labels), what), OFF_GRID)[codes]


def rank_times(times: pd.Series, what: str) -> Array:
    """Whole numbers in the order of the times."""
    codes, labels = pd.factorize(times)
    return read_time(pd.Index(labels), what).factorize(sort=True)[0][codes]


def _as_numbers(values: pd.Series) -> Array:
    """Floats, with inf for what is not a number, so that it fails the checks."""
    if values.dtype.kind in "biuf":
        return values.to_numpy(float, na_value=np.nan)
    codes, distinct = pd.factorize(values)
    return np.array([*(np.inf if (n := as_number(value)) is None else n for value in distinct), np.nan])[codes]


class Reader:
    """Places the rows on the calendar, and records the first fault of each series."""

    requires_future = True

    def __init__(self, frame: pd.DataFrame, steps: int, schema: Schema, timeline: Timeline) -> None:
        self.frame, self.schema, self.timeline, self.calendar = frame, schema, timeline, timeline.calendar
        self.what = f"The time column {schema.time!r}"
        series, self.ids = self._number_series()
        self.faults, self.remarks, self.doubts = (np.full(len(self.ids), "", object) for _ in range(3))
        positions = find_positions(timeline, frame[schema.time], self.what)
        self._blame_undated(series, positions)
        rows = np.flatnonzero((series >= 0) & (positions != OFF_GRID))
        series, positions = series[rows], positions[rows]

        first, ends = self._spans(series, positions)
        check_horizon(len(first), steps)
        starts = starts_of(ends - first + steps)
        self.panel = Panel(self.ids, self.calendar, first, starts, steps, np.empty(0), {}, None, self.faults)
        self.placed = self._place(rows, series, positions, self.what)
        self.rows = self.placed.examples

    def _spans(self, series: Array, positions: Array) -> tuple[Array, Array]:
        """Each series' first position and the one after its last, given the series and position of each row."""
        first, ends = np.full(len(self.ids), self.calendar.length - 1), np.full(len(self.ids), OFF_GRID)
        np.minimum.at(first, series, positions)
        np.maximum.at(ends, series, positions + 1)
        ends[(ends == OFF_GRID) | (self.schema.gaps == "zero") | (self.schema.end is not None)] = self.calendar.length
        return first, ends

    def _number_series(self) -> tuple[Array, pd.Index]:
        series, ids = number_series(self.frame, self.schema.id_columns)
        nameless = np.flatnonzero(series < 0)
        for name in (self.schema.time, self.schema.target):
            if len(stray := nameless[~blanks(self.frame[name].iloc[nameless])]):
                empty = next(one for one in self.schema.id_columns if blanks(self.frame[one].iloc[stray[:1]])[0])
                raise ValueError(
                    f"Column {empty!r} is empty in row {stray[0]}, which has values. Fill it in, or drop it."
                )
        return series, ids

    def remark(self, series: Array, say: Callable[[int], str], *, doubt: bool = False) -> None:
        """Add a sentence to the report of each series in a mask. A doubt is also warned of."""
        texts = self.doubts if doubt else self.remarks
        for one in np.flatnonzero(series & (self.faults == "")).tolist():
            texts[one] = f"{texts[one]} {say(one)}".lstrip()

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

    def _place(self, rows: Array, series: Array, positions: Array, what: str) -> _Placed:
        cells = (self.panel.starts[:-1] - self.panel.first)[series] + positions
        placed = np.full(self.panel.starts[-1], -1)
        placed[cells] = rows
        if np.count_nonzero(placed >= 0) == len(cells):
            return _Placed(placed)
        if self.schema.settings.duplicates == "sum":
            return _Placed(placed, rows, Cells(cells, len(placed)))
        cure = 'Keep one row for each series and period: drop the duplicate, or pass duplicates="sum" to add them up.'
        self._blame(np.bincount(cells, minlength=len(placed)) > 1, lambda _, at: f"{what} repeats {at}. {cure}")
        return _Placed(placed)

    def read(self, exog: Any, lookalikes: Mapping[Any, Any] | None) -> Panel:
        schema, absent = self.schema, self.rows < 0
        absent[self.panel.future] = False
        self._report_dates(absent)
        y, totals = self._counts(absent)
        sources = [(self.frame, self.placed), *self._other_rows(exog)]
        columns = {name: self._carried(name, self._column(name, sources)) for name in schema.variables}
        if schema.groups is not None and schema.groups not in columns:
            columns[schema.groups] = self._groups(schema.groups)
        extras = {} if totals is None else {"totals": totals, "filled": absent.astype(float)}
        if schema.censored is not None:
            extras["censored"] = self._censored(schema.censored)
        if schema.target in columns:
            columns[schema.target] = read_labels(y) if schema.target in schema.labels else y.copy()
        exposure = None
        if schema.exposure:
            exposure = self._carried(schema.exposure, self._column(schema.exposure, sources, exposure=True))
            self._blame((exposure == 0) & (y > 0), lambda _, at: explain_closed_count(at))
            y[exposure == 0] = np.nan
        if alike := find_lookalikes(self.ids) if lookalikes is None else lookalikes:
            others = [alike.get(one) for one in self.ids.tolist()]
            has_other = np.array([other is not None for other in others], bool)
            for one in np.flatnonzero(has_other):
                # This is said of a failed series too, since it may be the cause.
                self.doubts[one] = f"{self.doubts[one]} {say_lookalike(others[one])}".lstrip()
        last_totals = None if totals is None else totals[self.panel.starts[1:] - self.panel.steps - 1]
        return replace(
            self.panel,
            y=y,
            columns=columns,
            exposure=exposure,
            remarks=self.remarks,
            doubts=self.doubts,
            last_totals=last_totals,
            extras=extras,
        )

    def _groups(self, name: str) -> Column:
        require_columns(self.frame.columns, [name], "The long frame (see groups=)")
        return self._labels(self.frame[name], self.placed)

    def _censored(self, name: str) -> Array:
        """1 in each cell of which some row is marked. A blank is no mark."""
        require_columns(self.frame.columns, [name], "The long frame (see censored=)")

        def explain(value: pd.Series, label: Callable[[int], str]) -> str:
            return (
                f"Column {name!r} has {value.tolist()[0]!r} at {label(0)}. It must be true or 1 where the period sold "
                "out, and otherwise false, 0 or empty."
            )

        values = self.frame[name]
        if values.dtype.kind not in "biuf":
            words = values.astype(str).str.strip().str.lower().map(_TRUTH_VALUES)
            values = values.astype(object).where(words.isna(), words)
        marks = np.nan_to_num(self._numbers(values, self.placed, lambda mark: np.abs(mark * (mark - 1)) > 0, explain))
        return ((marks if self.placed.cells is None else self.placed.cells.total(marks)) > 0).astype(float)

    def _report_dates(self, absent: Array) -> None:
        """Say how the dates were read, and refuse or count the cells that have no row."""
        timeline, gaps = self.timeline, self.schema.gaps
        if gaps == "error":
            self._blame(absent, lambda _, at: f"{self.what} has no row for {at}. {timeline.on_gaps}")
        for is_doubt in (False, True):
            if text := " ".join(note.text for note in timeline.notes if (note.category is not None) == is_doubt):
                self.remark(np.ones(len(self.ids), bool), lambda _, text=text: text, doubt=is_doubt)  # type: ignore[misc]
        if gaps == "error":
            return
        filled, lengths, first = self._tally(absent), self.panel.lengths - self.panel.steps, self.panel.first
        self.remark(filled > 0, lambda one: count_filled(filled[one], lengths[one], gaps))
        self.remark((filled > 0) & bool(timeline.on_gaps), lambda _: timeline.on_gaps, doubt=True)
        self.remark(
            first < timeline.usual_start,
            lambda one: f"It starts at {self.calendar.label(first[one])}, far from all other dates. Check that date.",
            doubt=True,
        )

    def _counts(self, absent: Array) -> tuple[Array, Array | None]:
        """The counts in the cells, and any running totals that they came from."""
        settings, values, placed = self.schema.settings, self.frame[self.schema.target], self.placed
        what, firsts = f"Column {self.schema.target!r}", self.panel.starts[:-1]
        numbers = self._numbers(values, placed, np.isinf, lambda value, label: read_numbers(value, what, label))
        if placed.cells is not None:
            if settings.cumulative and self.timeline.is_binned:
                numbers[~placed.cells.latest(rank_times(self.frame[self.schema.time].iloc[placed.rows], self.what))] = 0
            numbers = placed.cells.total(numbers)
        y, totals, replaced = self._adjust(numbers, absent)
        named = f"The change in column {self.schema.target!r}" if settings.cumulative else what
        bad = (y < 0) | (y > MAX_COUNT) | (y > np.floor(y))
        self._blame(bad, lambda cell, at: check_counts(y[[cell]], named, lambda _: at))
        y = np.where(bad, np.nan, y)

        if placed.cells is not None or settings.counts_rows:
            periods = self._tally(self.rows >= 0)
            rows = periods if placed.cells is None else self._tally(placed.cells.row_counts)
            self.remark(
                (rows > periods) | settings.counts_rows,
                lambda one: adjustments.say_summed(rows[one], periods[one], settings),
            )
        if settings.cumulative:
            known = self._tally(~np.isnan(y))
            self.remark(known > 0, lambda one: adjustments.say_differenced(known[one]))
        elif len(self.ids):
            self.remark(
                adjustments.never_falls(numbers, firsts), lambda _: adjustments.say_never_falls(what), doubt=True
            )
        if settings.negative != "error":
            number, total = self._tally(replaced < 0), self.panel.sums(replaced)
            self.remark(number > 0, lambda one: adjustments.say_replaced(number[one], total[one], settings))
        return y, totals

    def _adjust(self, numbers: Array, absent: Array) -> adjustments.Adjusted:
        return adjustments.adjust(numbers, absent, self.panel.starts[:-1], self.schema.settings)

    def _tally(self, cells: Array) -> Array:
        return self.panel.sums(cells).astype(np.int64)

    def _carried(self, name: str, column: Column) -> Column:
        """A future value is never carried: the user must say what it will be."""
        if name == self.schema.target or not self.schema.settings.carries(name):
            return column
        past = np.ones(len(column), bool)
        past[self.panel.future] = False
        column, carried = adjustments.carry_forward(column, self.panel.starts[:-1], past)
        number = self._tally(carried)
        self.remark(number > 0, lambda one: adjustments.say_carried(name, number[one]))
        return column

    def _numbers(self, values: pd.Series, placed: _Placed, is_bad: Callable[[Array], Array], check: Any) -> Array:
        """The numbers in the cells, or in the rows where cells have several.

        `check` is the reader of one series, which words the fault.
        """
        rows = placed.examples if placed.rows is None else placed.rows
        numbers = take(_as_numbers(values), rows)
        bad = np.isinf(numbers) | is_bad(numbers)
        bad_cells = bad
        if placed.cells is not None:
            bad_rows = np.full(placed.cells.size, -1)
            bad_rows[placed.cells.of_row[bad]] = rows[bad]
            bad_cells, rows = bad_rows >= 0, bad_rows
        self._blame(bad_cells, lambda cell, at: check(values.iloc[[rows[cell]]], lambda _: at))
        numbers[bad] = np.nan
        return numbers

    def _other_rows(self, exog: Any) -> list[tuple[pd.DataFrame, _Placed]]:
        """The frame of future regressors, with its row for each cell."""
        schema, panel, needed = self.schema, self.panel, self.schema.known_ahead
        ahead = [name for name in needed if panel.steps > dict(schema.lagged).get(name, 0)]
        if exog is None and ahead and self.requires_future:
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
            return [(pd.DataFrame(exog, index=[0]), _Placed(rows))]
        frame = with_index_as_columns(pd.DataFrame(exog) if isinstance(exog, Mapping) else exog, schema)
        require_columns(frame.columns, [schema.time, *ahead], "exog")
        positions = find_positions(self.timeline, frame[schema.time], "The time column of exog")
        if not any(name in frame.columns for name in schema.id_columns):
            dated = np.flatnonzero(positions != OFF_GRID)
            if not (index := pd.Index(positions[dated])).is_unique:
                raise ValueError(
                    f"exog repeats {self.calendar.label(index[index.duplicated()][0])}, and has no {schema.id!r}."
                )
            return [(frame, _Placed(np.append(dated, -1)[index.get_indexer(panel.positions)]))]
        require_columns(frame.columns, schema.id_columns, "exog")
        series = find_series(self.ids, frame, schema.id_columns)
        rows = np.flatnonzero(series >= 0)
        own = series[rows]
        rows = rows[(positions[rows] >= panel.first[own]) & (positions[rows] < panel.ends[own] + panel.steps)]
        return [(frame, self._place(rows, series[rows], positions[rows], "exog"))]

    def _column(self, name: str, sources: list[tuple[pd.DataFrame, _Placed]], *, exposure: bool = False) -> Column:
        """A column's value in each cell: from the data where they have one, and otherwise from exog."""
        require_columns([column for frame, _ in sources for column in frame.columns], [name], "The data")
        found = [(frame[name], placed) for frame, placed in sources if name in frame.columns]
        parts: list[Column]
        if exposure:
            parts = [self._exposure(*one) for one in found]
        elif name in self.schema.labels or holds_labels(found[0][0]):
            parts = [self._labels(*one) for one in found]
        else:
            parts = [self._regressor(*one) for one in found]
        if len(parts) == 1:
            return parts[0]
        return take(join(*parts), np.arange(len(self.rows)) + len(self.rows) * pd.isna(parts[0]))

    def _regressor(self, values: pd.Series, placed: _Placed) -> Array:
        what = f"Column {values.name!r}"
        numbers = self._numbers(values, placed, np.isinf, lambda value, label: read_numbers(value, what, label))
        if placed.cells is None:
            return numbers
        if values.name != self.schema.target:
            varying = self._tally(placed.cells.varies(numbers))
            self.remark(varying > 0, lambda one: adjustments.say_averaged(str(values.name), varying[one]))
        return placed.cells.mean(numbers)

    def _labels(self, values: pd.Series, placed: _Placed) -> Column:
        if placed.cells is None:
            return take(read_labels(values), placed.examples)
        labels, differ = placed.cells.common(read_labels(values)[placed.rows])
        self._blame(differ, lambda _, at: differing_labels(str(values.name), at))
        return labels

    def _exposure(self, values: pd.Series, placed: _Placed) -> Array:
        sizes = self._numbers(values, placed, lambda size: size < 0, read_exposure)
        if placed.cells is None:
            return sizes
        sizes, repeated = adjustments.add_up_exposure(placed.cells, sizes, self.schema.settings)
        rows, firsts = placed.cells.row_counts, self.panel.starts[:-1]
        is_uneven = np.maximum.reduceat(rows, firsts) * self._tally(rows > 0) > self._tally(rows)
        is_doubtful = is_uneven & (self._tally(repeated) == self._tally(rows > 1))
        self.remark(is_doubtful, lambda _: adjustments.SUMMED_EXPOSURE, doubt=True)
        return sizes
