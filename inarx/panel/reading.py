"""From a long frame to a panel, and later rows onto those that a fit has kept. A bad value spoils only its series."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx._warnings import InarxWarning, Note
from inarx.inputs.dates.calendar import OFF_GRID, Calendar
from inarx.inputs.dates.gaps import FILL_CURE
from inarx.inputs.options import counted, listed
from inarx.inputs.tables.reader import Adjusted, Placement, Reader, adjust, carry_forward
from inarx.inputs.tables.screening import find_lookalikes, say_lookalike
from inarx.inputs.tables.table import explain_closed_count
from inarx.inputs.tables.timeline import Timeline, count_labels, find_timeline
from inarx.inputs.values import Column, blanks, holds_labels, read_labels, require_columns, take
from inarx.panel.layout import Panel, check_horizon, join_columns, join_frames, starts_of
from inarx.panel.schema import Schema, find_series, number_series, read_long, with_index_as_columns

_TRUTH_VALUES = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}


class Rows(NamedTuple):
    """A long frame, with each row's place among the `ids`, or −1, and its position on the calendar, or OFF_GRID."""

    frame: pd.DataFrame
    ids: pd.Index
    series: Array
    positions: Array

    @classmethod
    def of(cls, frame: pd.DataFrame, schema: Schema, timeline: Timeline, known: pd.Index | None = None) -> "Rows":
        """The ids that are `known` come first, whether they have rows or not."""
        series, ids = number_series(frame, schema.id_columns)
        if known is not None and len(known):
            places = find_series(known, ids.to_frame(index=False), schema.id_columns)
            new = np.flatnonzero(places < 0)
            if len(new) and ids.tolist() == [schema.target]:
                raise ValueError(f"The rows have no column {schema.id!r}, which says whose they are.")
            places[new] = len(known) + np.arange(len(new))
            series = np.append(places, -1)[series]
            ids = known.append(ids[new]) if len(new) else known
        return cls(frame, ids, series, timeline.locate(frame[schema.time], schema.time_column))

    def where(self, kept: Array) -> "Rows":
        return self if kept.all() else Rows(self.frame[kept], self.ids, self.series[kept], self.positions[kept])

    def select(self, series: Array) -> "Rows":
        """The rows of some series, and those that have none."""
        places = np.full(len(self.ids) + 1, -1)
        places[series] = np.arange(len(series))
        rows = self._replace(ids=self.ids[series], series=places[self.series])
        return rows.where((rows.series >= 0) | (self.series < 0))


class History(NamedTuple):
    """A panel that is not `trimmed` yet, with the rows that it was read from."""

    panel: Panel
    rows: Rows
    timeline: Timeline


def read_history(
    data: Any,
    exog: Any,
    steps: int,
    schema: Schema,
    timeline: Timeline | None = None,
    lookalikes: Mapping[Any, Any] | None = None,
) -> History:
    """A partition of a larger frame is given the `timeline` and the `lookalikes` among the ids of the whole."""
    frame, remarks = read_long(data, schema)
    if timeline is None:
        for name in (*schema.id_columns, schema.target):
            if len(frame) and blanks(frame[name].iloc[:1])[0] and blanks(frame[name]).all():
                raise ValueError(f"Column {name!r} is empty in every row: too few values.")
        settings = schema.settings
        freq = getattr(data.index, "freq", None)
        if settings.freq is None and isinstance(data.index, pd.DatetimeIndex) and freq is not None and freq.n > 0:
            settings = replace(settings, freq=freq)
        timeline = find_timeline(count_labels(frame[schema.time]), schema.time_column, settings, schema.end)
        own = timeline = replace(timeline, remarks=remarks + timeline.remarks)
    else:
        # The timeline's remarks are those of the whole frame, so a partition's own go to its series.
        own = replace(timeline, notes=(*timeline.notes, *map(Note, remarks)))
    rows = Rows.of(frame, schema, own)
    reader = PanelReader(rows, steps, schema, own, schema.runs_to_end)
    if schema.target not in getattr(data, "columns", [schema.target]):
        reader.counts_name = "The series"
    panel = reader.read(exog, lookalikes)
    if len(panel) == 1 and panel.faults[0] and not schema.is_summed and reader.placement.series_column is not None:
        raise ValueError(panel.faults[0])  # The table is a stacked panel whose ids were not named.
    return History(panel, rows, timeline)


def trimmed(panel: Panel) -> Panel:
    """A series without regressors starts at its first count. A spoilt one keeps only its last period and future."""
    first = panel.first
    if not panel.columns and len(panel):
        counted = np.minimum.reduceat(np.where(panel.is_counted, panel.positions, 2**62), panel.first_cells)
        first = np.minimum(counted, panel.ends - 1)
    first = np.where(panel.faults == "", first, panel.ends - 1)
    return panel.since(first, panel.steps) if (first != panel.first).any() else panel


class PanelReader(Reader):
    """Reads a long frame, and any frame of future regressors, into a panel.

    If the series `runs_to_end`, each gets the periods up to the calendar's last. The first of them may go on from
    those of `recent`, which were read before.
    """

    # Whether the rows are a whole history, and not later ones.
    is_sample = True

    def __init__(
        self, rows: Rows, steps: int, schema: Schema, timeline: Timeline, runs_to_end: bool, recent: Panel | None = None
    ) -> None:
        frame, ids, series, positions = rows
        self.rows = rows
        self.frame = frame
        self.ids = ids
        self.schema = schema
        self.timeline = timeline
        self.counts_name = f"Column {schema.target!r}"
        is_lost = (series < 0) | (positions == OFF_GRID)
        length = timeline.calendar.length
        is_left_out = is_lost | (positions >= length)
        kept = ~is_left_out if is_left_out.any() else slice(None)
        first = np.full(len(ids), length - 1)
        ends = np.full(len(ids), OFF_GRID)
        self.known = len(recent or ())
        if recent:
            first[: self.known] = recent.first
            ends[: self.known] = recent.ends
        np.minimum.at(first, series[kept], positions[kept])
        np.maximum.at(ends, series[kept], positions[kept] + 1)
        ends[(ends == OFF_GRID) | runs_to_end] = length
        check_horizon(len(first), steps)
        super().__init__(timeline.calendar, schema.settings, first, starts_of(ends - first + steps), steps)
        self.panel = Panel.of(ids, self.calendar, first, self.starts, steps, np.empty(0))
        self._blame_lost(series, np.flatnonzero(is_lost))
        placed = np.where(is_left_out, -1, series)
        self.placement = self.place(positions, placed, frame[schema.time], schema.time_column, frame)
        self.has_row = np.asarray(self.placement.rows) >= 0
        self.only_in_exog: pd.Index | None = None
        self.extras: dict[str, Array] = {}

    def _blame_lost(self, series: Array, rows: Array) -> None:
        """A row without a position spoils its series, and one without a series spoils the table."""
        if not len(rows):
            return
        schema = self.schema
        rows = rows[~(blanks(self.frame[schema.time].iloc[rows]) & blanks(self.frame[schema.target].iloc[rows]))]
        if len(nameless := rows[series[rows] < 0]):
            empty = next(name for name in schema.id_columns if blanks(self.frame[name].iloc[nameless[:1]])[0])
            raise ValueError(
                f"Column {empty!r} is empty in row {nameless[0]}, which has values. Fill it in, or drop it."
            )
        times = self.frame[schema.time].iloc[rows]
        strays = pd.DataFrame({"series": series[rows], "time": times.array, "text": times.astype(str).array})
        for one, label, _ in strays.sort_values("text").drop_duplicates("series").itertuples(index=False):
            self.faults[one] = self.timeline.explain(label, schema.time_column)

    def read(self, exog: Any, lookalikes: Mapping[Any, Any] | None) -> Panel:
        schema = self.schema
        absent = ~self.has_row & self.is_past
        # A series that starts in a period which is only begun has no count yet, and no gap either.
        absent[self.starts[self.known : -1][self.tally(self.has_row)[self.known :] == 0]] = False
        self.has_exog = exog is not None
        y, totals, _ = self.counts(self.frame[schema.target], self.placement, absent, self.counts_name)
        self.report_dates(self.timeline, absent, schema.time_column)
        self.refuse_unclear_blanks(is_sample=self.is_sample)
        sources = [(self.frame, self.placement), *self._other_rows(exog)]
        columns = {}
        for name in schema.variables:
            if name == schema.target:
                columns[name] = read_labels(y) if name in schema.labels else y.copy()
            else:
                columns[name] = self._completed(name, self.column(name, sources), y)
        if schema.groups is not None and schema.groups not in columns:
            columns[schema.groups] = self.groups(schema.groups)
        self.extras |= {} if totals is None else {"totals": totals, "filled": absent.astype(float)}
        if schema.censored is not None:
            self.extras["censored"] = self.censored(schema.censored)
        exposure = None
        if schema.exposure:
            exposure = self._completed(schema.exposure, self.column(schema.exposure, sources, exposure=True), y)
            self.blame((exposure == 0) & (y > 0), lambda _, at: explain_closed_count(at))
            y[exposure == 0] = np.nan
        self.review(y)
        alike = find_lookalikes(self.ids) if lookalikes is None else lookalikes
        for one, name in enumerate(self.ids.tolist()):
            # This is said of a failed series too, since it may be the cause.
            if name in alike:
                self.notes[one].append(Note(say_lookalike(alike[name]), InarxWarning))
        for one, notes in self.notes.items():
            self.panel.remarks[one] = " ".join(note.text for note in notes if note.category is None)
            self.panel.cautions[one] = " ".join(note.text for note in notes if note.category is not None)
        return replace(
            self.panel,
            y=y,
            columns=columns,
            exposure=exposure,
            faults=self.faults,
            last_totals=None if totals is None else totals[self.panel.last_cells],
            extras=self.extras,
            only_in_exog=self.only_in_exog,
        )

    def _completed(self, name: str, column: Column, y: Array) -> Column:
        """The column as `carry` has it. A series that has stopped, and that exog has dropped, keeps its last value."""
        if self.steps and len(self.panel):
            lacks = np.asarray(pd.isna(column))[self.panel.future].all(axis=1)
            is_delisted = lacks & (~(y[self.panel.last_cells] > 0) | self.panel.has_stopped)
            if is_delisted.any() and not lacks.all():
                column, is_carried = carry_forward(column, self.starts[:-1], is_delisted.repeat(self.panel.lengths))
                text = f"It seems to have stopped, and exog has no future {name!r} for it, so its last one is used."
                self.remark(self.tally(is_carried), lambda _: text, InarxWarning)
        completed = self.carried(name, column)
        if self.settings.carries(name):
            self.extras[f"carried {name}"] = (pd.isna(column) & ~pd.isna(completed)).astype(float)
        return completed

    def review(self, y: Array) -> None:
        """A last look at the counts, for a reader that has earlier ones to compare them with."""

    def groups(self, name: str) -> Column:
        require_columns(self.frame.columns, [name], "The long frame (see groups=)")
        return self.labels(name, self.frame[name], self.placement)

    def censored(self, name: str) -> Array:
        """1 in each cell of which some row is marked. A blank is no mark."""
        require_columns(self.frame.columns, [name], "The long frame (see censored=)")
        values = self.frame[name]
        if values.dtype.kind not in "biuf":
            words = values.astype(str).str.strip().str.lower().map(_TRUTH_VALUES)
            values = values.astype(object).where(words.isna(), words)
        cure = "It must be true or 1 where the period sold out, and otherwise false, 0 or empty."
        marks = self.numbers(
            values,
            self.placement,
            lambda mark: np.abs(mark * (mark - 1)) > 0,
            lambda value, at: f"Column {name!r} has {value!r} at {at}. {cure}",
        )
        return (self.placement.count(marks == 1) > 0).astype(float)

    def _other_rows(self, exog: Any) -> list[tuple[pd.DataFrame, Placement]]:
        """The frame of future regressors, with its row for each cell."""
        schema = self.schema
        needed = self.schema.known_ahead
        ahead = [name for name in needed if self.steps > dict(schema.lagged).get(name, 0)]
        if exog is None and ahead and self.is_sample:
            raise ValueError(f"The forecast needs future values of {listed(ahead)}. Pass them as exog=.")
        if exog is None or (not needed and schema.variables):
            return []  # A formula that reads only the counts takes nothing from exog.
        if not needed:
            raise ValueError("exog is given, but no formula uses it. Pass formula=, such as 'y ~ price'.")
        if isinstance(exog, Mapping) and all(map(pd.api.types.is_scalar, exog.values())):
            require_columns(exog, ahead if self.steps else needed, "exog")
            return [(pd.DataFrame(exog, index=[0]), Placement(np.where(self.is_past, -1, 0)))]
        frame = with_index_as_columns(pd.DataFrame(exog) if isinstance(exog, Mapping) else exog, schema)
        require_columns(frame.columns, [schema.time, *ahead], "exog")
        positions = self.timeline.locate(frame[schema.time], "The time column of exog")
        if not any(name in frame.columns for name in schema.id_columns):
            dated = np.flatnonzero(positions != OFF_GRID)
            if not (index := pd.Index(positions[dated])).is_unique:
                raise ValueError(
                    f"exog repeats {self.calendar.label(index[index.duplicated()][0])}, and has no {schema.id!r}."
                )
            return [(frame, Placement(np.append(dated, -1)[index.get_indexer(self.panel.positions)]))]
        require_columns(frame.columns, schema.id_columns, "exog")
        series = find_series(self.ids, frame, schema.id_columns)
        if (is_unseen := (series < 0) & (positions >= self.calendar.length)).any():
            self.only_in_exog = number_series(frame[is_unseen], schema.id_columns)[1]
        return [(frame, self.place(positions, series, what="exog"))]

    def column(self, name: str, sources: list[tuple[pd.DataFrame, Placement]], *, exposure: bool = False) -> Column:
        """A column's value in each cell: from the data where they have one, and otherwise from exog."""
        require_columns([column for frame, _ in sources for column in frame.columns], [name], "The data")
        found = [(frame[name], placement) for frame, placement in sources if name in frame.columns]
        is_labels = name in self.schema.labels or holds_labels(found[0][0])
        read = self.sizes if exposure else partial(self.labels if is_labels else self.regressor, name)
        first, *others = starmap(read, found)
        return _where(pd.isna(first), others[0], first) if others else first


def name_periods(calendar: Calendar, start: int, stop: int) -> str:
    return " to ".join(map(calendar.label, sorted({start, stop - 1})))


def with_future(recent: Panel, exog: Any, steps: int, schema: Schema, timeline: Timeline) -> Panel:
    """The recent rows with so many future cells. Their regressors come from `exog`, or else are those they had."""
    check_horizon(len(recent), steps)
    recent = recent.with_steps(steps)
    if exog is None:
        return recent
    none = np.arange(0)
    rows = Rows(pd.DataFrame({schema.time: none, schema.target: none}), recent.ids, none, none)
    panel = LaterReader(rows, steps, schema, timeline, recent, (none, none), runs_to_end=False).read(exog, {})
    faults = np.where(recent.faults == "", panel.faults, recent.faults)
    cautions = np.where(recent.cautions == "", panel.cautions, recent.cautions)
    return replace(panel, faults=faults, remarks=recent.remarks, cautions=cautions, extras=recent.extras | panel.extras)


class LaterReader(PanelReader):
    """Reads rows into a panel that has the series of `recent` first, and then any new ones.

    A period that has rows takes their values. One that has none keeps what it had, and only a new one is a gap.
    `reopened` has the series and positions of periods that had rows in the log, and now have only those that are given.
    """

    is_sample = False

    def __init__(
        self,
        rows: Rows,
        steps: int,
        schema: Schema,
        timeline: Timeline,
        recent: Panel,
        reopened: tuple[Array, Array],
        *,
        runs_to_end: bool,
    ) -> None:
        super().__init__(rows, steps, schema, timeline, runs_to_end, recent)
        self.recent = recent
        # Each cell's place in `recent`, or −1; whether it was in the past there; and whether it stays as it was.
        self.old_cells = self.rows_at(recent.series, recent.positions)
        self.was_seen = np.append(recent.positions < recent.ends[recent.series], False)[self.old_cells]
        self.is_reopened = self.rows_at(*reopened) >= 0
        self.stays = self.was_seen & ~self.has_row & ~self.is_reopened

    def rows_at(self, series: Array, positions: Array) -> Array:
        """For each cell, its place among these series and positions, or −1."""
        return np.asarray(self.place(positions, series).rows)

    def changed(self, panel: Panel) -> Array:
        """Marks the series of the panel that was read which are new, or have new periods or other values."""
        recent = self.recent
        pairs: list[tuple[Any, Any]] = [(panel.y, recent.y), (panel.exposure, recent.exposure)]
        pairs += [(panel.columns[name], old) for name, old in recent.columns.items()]
        pairs += [(panel.extras[name], old) for name, old in recent.extras.items() if "carried" not in name]
        differs = ~self.was_seen & self.is_past
        cells = np.flatnonzero(self.was_seen)
        for new, old in pairs:
            if new is not None:
                new = np.asarray(new[cells])
                old = np.asarray(old[self.old_cells[cells]])
                differs[cells] |= (new != old) & ~(pd.isna(new) & pd.isna(old))
        return panel.sums(differs) > 0

    def report_dates(self, timeline: Timeline, absent: Array, what: str) -> None:
        absent = absent & ~self.stays
        gaps = self.schema.gaps

        def explain(cell: int, _: str) -> str:
            series = self.starts.searchsorted(cell, "right") - 1
            start = self.first[series] + cell - self.starts[series]
            length = np.append(absent[cell : self.starts[series + 1]], False).argmin()
            return f"{what} has no row for {name_periods(self.calendar, start, start + length)}. {FILL_CURE}"

        if gaps == "error":
            self.blame(absent, explain)
            return
        filled = self.tally(absent & ~self.was_seen)
        self.remark(
            filled > 0,
            lambda one: f"gaps={gaps!r} filled {counted(filled[one], 'new period')} without rows.",
        )

    def adjust(self, numbers: Array, absent: Array, before: Array | float) -> Adjusted:
        settings = self.schema.settings
        firsts = self.panel.first_cells
        counts = self._old(self.recent.y)
        if not settings.cumulative:
            return adjust(np.where(self.stays, counts, numbers), absent & ~self.stays, firsts, settings)
        # A total that was filled in follows any correction of the one before it. `absent` is kept with the totals.
        totals = self._old(self.recent.extras["totals"])
        absent[self.stays] = self._old(self.recent.extras["filled"])[self.stays] == 1
        before = np.where(absent, totals, totals - counts)[firsts]
        numbers = np.where(self.stays & ~absent, totals, numbers)
        return adjust(numbers, absent, firsts, settings, before)

    def _old(self, values: Array) -> Array:
        """The values that the cells had in the past of `recent`, and otherwise NaN."""
        return take(values, np.where(self.was_seen, self.old_cells, -1))

    def column(self, name: str, sources: Any, *, exposure: bool = False) -> Column:
        old: Any = self.recent.exposure if exposure else self.recent.columns[name]
        if (marks := self.recent.extras.get(f"carried {name}")) is not None:
            # A value that was carried follows any correction of the one that it came from.
            is_open = (marks == 1) & (self.recent.positions > self.recent.first.repeat(self.recent.lengths))
            old = take(old, np.where(is_open, -1, np.arange(len(old))))
        is_needed = len(self.frame) > 0 and not self.schema.settings.carries(name)
        is_given = any(name in frame.columns for frame, _ in sources)
        return self._merged(super().column(name, sources, exposure=exposure) if is_given or is_needed else None, old)

    def groups(self, name: str) -> Column:
        return self._merged(super().groups(name) if name in self.frame.columns else None, self.recent.columns[name])

    def censored(self, name: str) -> Array:
        new = super().censored(name) if len(self.frame) else 0.0
        return np.where(self.stays, self._old(self.recent.extras["censored"]), new)

    def _merged(self, new: Column | None, old: Column) -> Column:
        """The new values, or the old where a period stays as it was or has none. A new exog replaces the future."""
        old = take(old, np.where(self.was_seen | (~self.is_past & (not self.has_exog)), self.old_cells, -1))
        return old if new is None else _where(~pd.isna(new) & (~self.stays | pd.isna(old)), new, old)

    def review(self, y: Array) -> None:
        old = self._old(self.recent.y)
        lost = self.tally(self.is_reopened * np.maximum(np.nan_to_num(old) - np.nan_to_num(y), 0).astype(np.int64))
        self.remark(lost, lambda one: f"The update took back {lost[one]:,} of its earlier counts.")
        # A state that was saved without a log has sums without their rows, which can only be replaced as a whole.
        if (
            self.schema.is_summed
            and not self.settings.cumulative
            and len(cells := np.flatnonzero((y < old) & self.has_row & ~self.is_reopened))
        ):
            at = self.calendar.label(self.panel.positions[cells[0]])
            raise ValueError(
                f"A series' rows for {at} add up to {y[cells[0]]:,.0f}, and the results have only its earlier sum, "
                f"{old[cells[0]]:,.0f}. Send all the rows of that period, or fit anew."
            )


def add_tallies(tallies: list[pd.Series]) -> pd.Series:
    """The `count_labels` of a table, from those of its parts."""
    return join_frames(tallies).groupby(level=0, sort=False).sum()


def _where(marks: Array, marked: Column, other: Column) -> Column:
    """As `np.where`, for labels too."""
    return take(join_columns([other, marked]), np.arange(len(marks)) + len(marks) * marks)
