"""Reading later rows, and future regressors, onto the recent rows that a fit has kept."""

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx._warnings import InarxWarning
from inarx.inputs.dates.bins import days_left_out
from inarx.inputs.dates.calendar import check_span
from inarx.inputs.dates.gaps import FILL_CURE
from inarx.inputs.tables import adjustments
from inarx.inputs.tables.timeline import Timeline
from inarx.inputs.values import Column, take
from inarx.panel.ids import find_series
from inarx.panel.layout import Panel, check_horizon, join_columns
from inarx.panel.reading import PanelReader
from inarx.panel.schema import Schema

# A longer stretch without any row is more likely a mistyped date than a pause.
_LONGEST_PAUSE = 100


def shortened(timeline: Timeline) -> Timeline:
    """The timeline without what grows with the history, or concerns only the rows that it was found from."""
    calendar = replace(timeline.calendar, known=None)
    return Timeline(
        calendar, timeline.labels[:0], timeline.positions[:0], timeline.is_binned, days_left_out=timeline.days_left_out
    )


def extended(timeline: Timeline, labels: pd.Index, schema: Schema, end: Any, keep: int) -> Timeline:
    """The timeline that runs on to the last of the distinct `labels`, or to `end`. Its remarks say what it lacks."""
    calendar, what = timeline.calendar, schema.time_column
    positions = timeline.locate(labels, what)
    later = np.unique(positions[positions >= calendar.length])
    stop = int(later[-1]) + 1 if len(later) else calendar.length
    if end is not None:
        if (last := calendar.position(end, "end")) < positions.max(initial=last):
            raise ValueError(f"end is {end!r}, but the rows run to {calendar.label(positions.max())}. Move end.")
        stop = max(stop, last + 1)
    check_span(stop)
    bounds = np.concatenate([[calendar.length - 1], later, [stop]])
    pauses = [(int(before) + 1, int(after)) for before, after in pairwise(bounds) if after > before + 1]
    named = ", ".join(name_periods(timeline, *pause) for pause in pauses[:5]) + (" and more" if pauses[5:] else "")
    lack = f"The results end at {calendar.label(calendar.length - 1)}, and no series has a row for {named}."
    if pauses and schema.gaps == "error":
        raise ValueError(f'{lack} Add those rows. Only a fit with gaps="zero" or gaps="missing" goes on without them.')
    if end is None and any(after - before > max(keep, _LONGEST_PAUSE) for before, after in pauses):
        raise ValueError(f"{lack} Look for a mistyped date. If the pause is real, pass the last date as end=.")
    remarks = [f"No series has a row for {named}, which gaps={schema.gaps!r} filled."] if pauses else []
    is_log = timeline.is_binned and len(labels)
    left_out = days_left_out(calendar, calendar.read(labels, what)) if is_log else (0, 0)
    remarks += [adjustments.say_partial(0, left_out[1])] if left_out[1] else []
    longer = replace(calendar, length=stop, known=None)
    return replace(timeline, calendar=longer, remarks=tuple(remarks), days_left_out=left_out)


def name_periods(timeline: Timeline, start: int, stop: int) -> str:
    label = timeline.calendar.label
    return label(start) if stop == start + 1 else f"{label(start)} to {label(stop - 1)}"


def with_future(recent: Panel, exog: Any, steps: int, schema: Schema, timeline: Timeline) -> Panel:
    """The recent rows with so many future cells. Their regressors come from `exog`, or else are those they had."""
    check_horizon(len(recent), steps)
    if exog is None:
        return recent.with_steps(steps)
    nothing = pd.DataFrame({name: np.zeros(0) for name in (*schema.id_columns, schema.time, schema.target)})
    panel = LaterReader(nothing, steps, schema, timeline, recent, runs_to_end=False).read(exog, {})
    faults = np.where(recent.faults == "", panel.faults, recent.faults)
    return replace(panel, faults=faults, remarks=recent.remarks, doubts=recent.doubts)


class LaterReader(PanelReader):
    """Reads rows into a panel that has the series of `recent` first, and then any new ones.

    A period that has rows takes their values. One that has none keeps what it had, and only a new one is a gap.
    If the series `runs_to_end`, each gets the periods up to the calendar's last.
    """

    is_sample = False

    def __init__(
        self, frame: pd.DataFrame, steps: int, schema: Schema, timeline: Timeline, recent: Panel, *, runs_to_end: bool
    ) -> None:
        self.recent, self.runs_to_end = recent, runs_to_end
        super().__init__(frame, steps, schema, timeline)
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
        self.stays = self.was_seen & ~self.has_row

    def read(self, exog: Any, lookalikes: Any) -> Panel:
        self.has_exog = exog is not None
        return super().read(exog, lookalikes)

    def changed(self, panel: Panel) -> Array:
        """Marks the series of the panel that was read which are new, or have new periods or other values."""
        recent = self.recent
        pairs: list[tuple[Any, Any]] = [(panel.y, recent.y), (panel.exposure, recent.exposure)]
        pairs += [(panel.columns[name], old) for name, old in recent.columns.items()]
        pairs += [(panel.extras[name], old) for name, old in recent.extras.items()]
        differs = ~self.was_seen & self.is_past
        cells = np.flatnonzero(self.was_seen)
        for new, old in pairs:
            if new is not None:
                new, old = np.asarray(new[cells]), np.asarray(old[self.old_cells[cells]])
                differs[cells] |= (new != old) & ~(pd.isna(new) & pd.isna(old))
        return panel.sums(differs) > 0

    def number_series(self) -> tuple[Array, pd.Index]:
        series, ids = super().number_series()
        known = self.recent.ids
        places = find_series(known, ids.to_frame(index=False), self.schema.id_columns)
        new = np.flatnonzero(places < 0)
        if len(known) and len(new) and ids.tolist() == [self.schema.target]:
            raise ValueError(f"The rows have no column {self.schema.id!r}, which says whose they are.")
        places[new] = len(known) + np.arange(len(new))
        ids = known if not len(new) else known.append(ids[new]) if len(known) else ids
        return np.append(places, -1)[series], ids

    def spans(self, series: Array, positions: Array) -> tuple[Array, Array]:
        first, ends = super().spans(series, positions)
        count = len(self.recent)
        own_ends = np.concatenate([self.recent.ends, ends[count:]])
        np.maximum.at(own_ends, series, positions + 1)
        first[:count] = np.minimum(first[:count], self.recent.first)
        return first, np.full(len(ends), self.timeline.calendar.length) if self.runs_to_end else own_ends

    def report_dates(self, timeline: Timeline, absent: Array, what: str) -> None:
        absent, gaps = absent & ~self.was_seen, self.schema.gaps

        def explain(cell: int, _: str) -> str:
            series = int(np.searchsorted(self.panel.starts, cell, "right")) - 1
            start = int(self.panel.first[series] + cell - self.panel.starts[series])
            length = int(np.append(absent[cell : self.panel.starts[series + 1]], False).argmin())
            return f"{what} has no row for {name_periods(timeline, start, start + length)}. {FILL_CURE}"

        if gaps == "error":
            self.blame(absent, explain)
            return
        filled = self.tally(absent)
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
        """A log's rows replace the sums of their periods, which is wrong if they are only the rest of one."""
        if not self.schema.is_summed:
            return
        old = self._old(self.recent.y)
        suspect = y < old
        if self.timeline.days_left_out[0] and self.has_row.any():
            positions = self.panel.positions
            suspect |= (y > old) & (old > 0) & (positions == positions[self.has_row].min())

        def say(series: int) -> str:
            offset = int(suspect[self.panel.starts[series] : self.panel.starts[series + 1]].argmax())
            cell = self.panel.starts[series] + offset
            at = self.calendar.label(self.panel.first[series] + offset)
            return (
                f"Its rows for {at} add up to {y[cell]:,.0f}, which replaces the earlier {old[cell]:,.0f}. An update "
                "must have all the rows of each period that it touches."
            )

        self.remark(self.tally(suspect) > 0, say, InarxWarning)
