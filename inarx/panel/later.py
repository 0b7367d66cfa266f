"""Reading later rows, and future regressors, onto the recent rows that a fit has kept."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.inputs.dates.calendar import check_span
from inarx.inputs.dates.gaps import FILL_CURE, Pace
from inarx.inputs.tables import adjustments
from inarx.inputs.tables.timeline import Timeline, cover_to_end
from inarx.inputs.values import Column, take
from inarx.panel.layout import Panel, check_horizon, join_columns
from inarx.panel.reading import PanelReader, Rows
from inarx.panel.schema import Schema


def shortened(timeline: Timeline) -> Timeline:
    """The timeline without what grows with the history, or concerns only the rows that it was found from."""
    calendar, labels = replace(timeline.calendar, known=None), timeline.labels[:0]
    kept = {name: getattr(timeline, name) for name in ("is_binned", "remarks", "slack", "begun", "pace")}
    return Timeline(calendar, labels, timeline.positions[:0], **kept)


def extended(timeline: Timeline, tally: pd.Series, schema: Schema, end: Any, keep: int) -> Timeline:
    """The timeline that runs on through rows with this `count_labels`, or to `end`. Its remarks say what it lacks."""
    calendar, what = timeline.calendar, schema.time_column
    positions = timeline.locate(tally.index, what)
    dates = calendar.read(tally.index, what) if timeline.is_binned and len(tally) else tally.index[:0]
    cover = cover_to_end(calendar, dates, positions, schema.settings, end, timeline)
    stop = max(cover.stop, calendar.length)
    check_span(stop)
    # The number of rows in each period that has had none so far.
    start = calendar.length + (timeline.begun is not None)
    is_later = positions >= start
    rows = np.bincount(positions[is_later] - start, tally.to_numpy()[is_later], max(stop - start, 0))
    bounds = start + np.concatenate([[-1], np.flatnonzero(rows), [len(rows)]])
    pauses = [(int(before) + 1, int(after)) for before, after in pairwise(bounds) if after > before + 1]
    remarks = []
    if pauses:
        named = ", ".join(name_periods(timeline, *pause) for pause in pauses[:5]) + (" and more" if pauses[5:] else "")
        lack = f"The results end at {calendar.label(start - 1)}, and no series has a row for {named}."
        if schema.gaps == "error":
            raise ValueError(f'{lack} Add those rows. Only a fit with gaps="zero" or gaps="missing" goes on without.')
        pace, longest = timeline.pace or Pace(rows.max(), 0), max(after - before for before, after in pauses)
        is_long = longest >= max(keep, 2 * pace.pause) and longest * pace.rows >= 10
        if end is None and (is_long or pace.first_stray(rows) < len(rows)):
            raise ValueError(f"{lack} Look for a mistyped date. If the pause is real, pass the last date as end=.")
        remarks.append(f"No series has a row for {named}, which gaps={schema.gaps!r} filled.")
    begun = cover.begun if cover.stop == stop else None
    if begun is None and stop == calendar.length:
        begun = timeline.begun
    remarks += [] if begun is None else [adjustments.say_begun(calendar.label(stop))]
    longer = replace(calendar, length=stop, known=None)
    return replace(timeline, calendar=longer, remarks=tuple(remarks), begun=begun)


def name_periods(timeline: Timeline, start: int, stop: int) -> str:
    label = timeline.calendar.label
    return label(start) if stop == start + 1 else f"{label(start)} to {label(stop - 1)}"


def with_future(recent: Panel, exog: Any, steps: int, schema: Schema, timeline: Timeline) -> Panel:
    """The recent rows with so many future cells. Their regressors come from `exog`, or else are those they had."""
    check_horizon(len(recent), steps)
    if exog is None:
        return recent.with_steps(steps)
    frame = pd.DataFrame({name: np.zeros(0) for name in (*schema.id_columns, schema.time, schema.target)})
    nothing = Rows(frame, recent.ids, np.zeros(0, np.int64), np.zeros(0, np.int64))
    panel = LaterReader(nothing, steps, schema, timeline, recent, runs_to_end=False).read(exog, {})
    faults = np.where(recent.faults == "", panel.faults, recent.faults)
    doubts = np.where(recent.doubts == "", np.asarray(panel.doubts), np.asarray(recent.doubts))
    return replace(panel, faults=faults, remarks=recent.remarks, doubts=doubts)


class LaterReader(PanelReader):
    """Reads rows into a panel that has the series of `recent` first, and then any new ones.

    A period that has rows takes their values. One that has none keeps what it had, and only a new one is a gap.
    `reopened` has the series and positions of periods that had rows in the log, and now have only those that are given.
    If the series `runs_to_end`, each gets the periods up to the calendar's last.
    """

    is_sample = False

    def __init__(
        self,
        rows: Rows,
        steps: int,
        schema: Schema,
        timeline: Timeline,
        recent: Panel,
        reopened: tuple[Array, Array] | None = None,
        *,
        runs_to_end: bool,
    ) -> None:
        self.recent, self.known, self.runs_to_end = recent, len(recent), runs_to_end
        super().__init__(rows, steps, schema, timeline)
        panel, count = self.panel, len(recent)
        size = panel.starts[count]
        series, positions = np.arange(count).repeat(panel.lengths[:count]), panel.positions[:size]
        offsets = positions - recent.first[series]
        # Each cell's place in `recent`, or −1; whether it was in the past there; and whether it stays as it was.
        self.old_cells, self.was_seen = np.full(len(self.has_row), -1), np.zeros(len(self.has_row), bool)
        self.old_cells[:size] = np.where(
            (offsets >= 0) & (offsets < recent.lengths[series]), recent.starts[series] + offsets, -1
        )
        self.was_seen[:size] = (offsets >= 0) & (positions < recent.ends[series])
        self.is_reopened = np.zeros(len(self.has_row), bool)
        if reopened is not None:
            self.is_reopened = np.asarray(self.place(reopened[1], reopened[0]).rows) >= 0
        self.stays = self.was_seen & ~self.has_row & ~self.is_reopened

    def read(self, exog: Any, lookalikes: Any) -> Panel:
        self.has_exog = exog is not None
        return super().read(exog, lookalikes)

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
                new, old = np.asarray(new[cells]), np.asarray(old[self.old_cells[cells]])
                differs[cells] |= (new != old) & ~(pd.isna(new) & pd.isna(old))
        return panel.sums(differs) > 0

    def spans(self, series: Array, positions: Array) -> tuple[Array, Array]:
        first, ends = super().spans(series, positions)
        count = len(self.recent)
        own_ends = np.concatenate([self.recent.ends, ends[count:]])
        np.maximum.at(own_ends, series, positions + 1)
        first[:count] = np.minimum(first[:count], self.recent.first)
        return first, np.full(len(ends), self.timeline.calendar.length) if self.runs_to_end else own_ends

    def report_dates(self, timeline: Timeline, absent: Array, what: str) -> None:
        absent, gaps = absent & ~self.stays, self.schema.gaps

        def explain(cell: int, _: str) -> str:
            series = int(np.searchsorted(self.panel.starts, cell, "right")) - 1
            start = int(self.panel.first[series] + cell - self.panel.starts[series])
            length = int(np.append(absent[cell : self.panel.starts[series + 1]], False).argmin())
            return f"{what} has no row for {name_periods(timeline, start, start + length)}. {FILL_CURE}"

        if gaps == "error":
            self.blame(absent, explain)
            return
        filled = self.tally(absent & ~self.was_seen)
        self.remark(
            filled > 0,
            lambda one: f"gaps={gaps!r} filled {adjustments.counted(filled[one], 'new period')} without rows.",
        )

    def adjust(self, numbers: Array, absent: Array, before: Array | float) -> adjustments.Adjusted:
        settings, firsts, counts = self.schema.settings, self.panel.starts[:-1], self._old(self.recent.y)
        if not settings.cumulative:
            return adjustments.adjust(np.where(self.stays, counts, numbers), absent & ~self.stays, firsts, settings)
        # A total that was filled in follows any correction of the one before it. `absent` is kept with the totals.
        totals = self._old(self.recent.extras["totals"])
        absent[self.stays] = self._old(self.recent.extras["filled"])[self.stays] == 1
        before = np.where(absent, totals, totals - counts)[firsts]
        numbers = np.where(self.stays & ~absent, totals, numbers)
        return adjustments.adjust(numbers, absent, firsts, settings, before)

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
        cells = np.where(self.was_seen | (~self.is_past & (not self.has_exog)), self.old_cells, -1)
        old = take(old, cells)
        if new is None:
            return old
        is_new = ~pd.isna(new) & (~self.stays | pd.isna(old))
        return take(join_columns([old, new]), np.arange(len(cells)) + len(cells) * is_new)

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
