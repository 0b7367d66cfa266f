"""From a table of reports, each with its period and its date, to a panel whose newest counts are incomplete."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from inarx._limits import check_cells
from inarx._typing import Array
from inarx.inputs.dates.calendar import Calendar, check_span, show
from inarx.inputs.dates.cycles import DAY, local_times, usual_step
from inarx.inputs.dates.gaps import find_far_off
from inarx.inputs.dates.labels import read_time
from inarx.inputs.options import counted
from inarx.inputs.tables.reader import Placement
from inarx.inputs.tables.timeline import Timeline, count_labels, find_timeline, number_labels
from inarx.inputs.values import as_numbers, require_columns
from inarx.panel.delays import correct
from inarx.panel.layout import Panel
from inarx.panel.reading import History, PanelReader, Rows
from inarx.panel.schema import Schema, read_long
from inarx.predictive.revised import Revisions

# The complete periods that a series needs, and the most that are learnt from.
_FEWEST = 4
_MOST = 120
# The share of the reports that the default longest delay covers.
_COVERED = 0.995


def _moments(labels: pd.Index) -> Array:
    """Dates as the local clock shows them, or whole numbers."""
    labels = labels.start_time if isinstance(labels, pd.PeriodIndex) else labels
    return np.asarray(labels.tz_localize(None) if isinstance(labels, pd.DatetimeIndex) else labels)


def read_arrivals(data: Any, schema: Schema) -> tuple[Rows, Timeline, Array]:
    """The reports up to the schema's `end`, by default the last date of any, and their delays: −1 for a bad date."""
    frame, remarks = read_long(data, schema)
    require_columns(frame.columns, [schema.reported], "The long frame (see reported=)")
    what = f"Column {schema.reported!r}"
    codes, labels = number_labels(frame[schema.reported])
    if not len(labels):
        raise ValueError(f"{what} is empty in every row: too few values.")
    labels = read_time(labels, what)
    dates = _moments(labels)
    is_far = find_far_off(labels).late & (schema.end is None)
    now = dates[~is_far].max() if schema.end is None else _moments(read_time([schema.end], "now"))[0]
    is_dated = dates.dtype.kind == "M"
    if now.dtype.kind != dates.dtype.kind:
        raise ValueError(f"{what} has {show(labels[0])}, which cannot be compared with {schema.end!r}.")
    # A date without a time of day takes in the whole day.
    days = dates.astype("M8[D]") if is_dated and now == now.astype("M8[D]") else dates
    is_known = np.append((days <= now) | is_far, True)[codes]
    if not is_known.any():
        raise ValueError(f"Nothing had been reported by {schema.end}: too few values.")
    frame = frame[is_known]
    codes = codes[is_known]
    timeline = find_timeline(count_labels(frame[schema.time]), schema.time_column, schema.settings, thins_out=True)
    calendar = timeline.calendar
    if calendar.dated != is_dated:
        raise ValueError(f"{what} has {show(labels[0])}, but the periods are like {calendar.label(0)}.")
    dates = days if is_dated and usual_step(calendar) >= DAY else dates
    own, arrival, last = _locate(calendar, np.minimum(dates, now), now)
    rows = Rows.of(frame, schema, timeline)
    positions = rows.positions
    is_sound = np.append(~is_far, False)[codes] & (own[codes] >= positions) & (positions >= 0)
    delays = arrival[codes] - positions
    # Reports that came before the date that ends their period make the running period the last.
    begun = int((delays[is_sound] < 0).any())
    timeline = replace(timeline, calendar=calendar.window(0, max(last + begun, 0) + 1), remarks=remarks)
    return rows, timeline, np.where(is_sound, delays + begun, -1)


def _locate(calendar: Calendar, dates: Array, now: Any) -> tuple[Array, Array, int]:
    """The period in which each date lies, the one in which its report counts, and the period of `now`.

    If `now` is a Wednesday, then each earlier week is also seen as it stood on its Wednesday.
    """
    dates = np.append(dates, now)
    labels = _moments(calendar.labels(-1, calendar.length + 2))
    while labels[-1] <= now:
        check_span(2 * len(labels))
        labels = _moments(calendar.labels(-1, 2 * len(labels)))
    places = np.maximum(labels.searchsorted(dates, "right") - 1, 0)
    phases = dates - labels[places]
    is_off_grid = dates > labels[places]
    is_by_end = is_at_end = False
    if calendar.dated and (step := labels[1] - labels[0]) > 4 * DAY:
        is_by_end = getattr(calendar, "week_ending", False) or (step > 27 * DAY and pd.Timestamp(labels[0]).day > 24)
        # Months differ in length, so the last day of one stands for that of each.
        is_at_end = labels[places[-1] + 1] - now == DAY
    # Where the reports are dated as the periods are, an earlier date is a slip even if it falls within the period.
    is_by_end &= np.isin(np.unique(dates), labels).mean() < 0.5
    own = places - 1 + (is_off_grid & is_by_end)
    arrival = places - 1 + ((phases > phases[-1]) & (not is_at_end))
    return own[:-1], arrival[:-1], int(arrival[-1])


class ReportReader(PanelReader):
    """Reads reports into a panel, and those of the last periods into `reports`, by series, period and delay.

    Without `max_delay`, the few reports that come later than nearly all others count as if they had the longest delay.
    """

    def __init__(self, data: Any, steps: int, schema: Schema, max_delay: int | None = None) -> None:
        given, timeline, delays = read_arrivals(data, schema)
        frame = given.frame
        super().__init__(given, steps, schema, timeline, runs_to_end=True)
        series = given.series
        positions = given.positions
        length = self.calendar.length
        is_placed = (positions >= 0) & (series >= 0)
        misdated = np.flatnonzero(is_placed & (delays < 0))
        for one, first in zip(*np.unique(series[misdated], return_index=True)):
            period, date = map(show, frame[[schema.time, schema.reported]].iloc[misdated[first]])
            self.faults[one] = (
                f"A report for {period} is dated {date}: before its period, blank, or far from all other dates."
            )
        rows = np.flatnonzero(is_placed & (self.faults == "")[series])
        series = series[rows]
        positions = positions[rows]
        delays = delays[rows]
        cases = np.nan_to_num(as_numbers(frame[schema.target])[rows], posinf=0, neginf=0)
        # A history that came all at once, with a series' first report, says nothing of the delays.
        self.opened = np.full(len(self.ids), length)
        np.minimum.at(self.opened, series, positions + delays)
        is_followed = positions >= self.opened[series]
        self.is_counted = np.ones(len(frame))
        if max_delay is None:
            volume = np.bincount(delays[is_followed], abs(cases[is_followed]), 1).cumsum()
            max_delay = max(int(volume.searchsorted(_COVERED * volume[-1])), 1)
        else:
            self.is_counted[rows] = ~is_followed | (delays <= max_delay)
        self.max_delay = max_delay
        complete = np.maximum(length - max_delay - self.opened, 0)
        for one in np.flatnonzero((complete < _FEWEST) & (self.faults == "")):
            self.faults[one] = (
                f"It has too few complete periods to learn the delays from: {complete[one]} since its first report, "
                f"where {_FEWEST} are needed. A period is complete after {max_delay} more (max_delay)."
            )
        self.positions = np.arange(length)[-max_delay - _MOST :]
        shape = len(self.ids), len(self.positions), min(max_delay, length) + 1
        check_cells(shape[1] * (shape[0] * shape[2] + 30 * shape[1]), "The table of delays", "Use longer periods.")
        self.reports = np.zeros(shape)
        cells = np.array([series, positions - self.positions[0], np.minimum(delays, shape[2] - 1)])
        np.add.at(self.reports, tuple(cells[:, cells[1] >= 0]), (cases * self.is_counted[rows])[cells[1] >= 0])

    def _add_up(self, numbers: Array, placement: Placement) -> Array:
        numbers = numbers * placement.arrange(self.is_counted)
        return numbers if placement.cells is None else placement.cells.total(numbers)

    def sizes(self, values: Any, placement: Placement, *, bounded: bool = False) -> Array:
        """An exposure describes the period, however many reports repeat it."""
        sizes = self.regressor(str(self.schema.exposure), values, placement)
        return super().sizes(sizes, Placement())

    def complete(self, exog: Any) -> tuple[Panel, Revisions]:
        """The panel with the completeness of its counts, and the revisions to come in each cell."""
        panel = self.read(exog, None)
        positions = self.positions
        revisions = Revisions(panel.y.copy(), *np.zeros((3, len(panel.y))))
        completeness = np.ones(len(panel.y))
        variance = np.zeros(len(panel.y))
        if len(sound := np.flatnonzero(panel.faults == "")):
            cells = panel.origin_cells[sound, None] + positions
            known = panel.counts_at(positions)[sound]
            weekdays = np.zeros_like(positions)
            if self.calendar.dated and usual_step(self.calendar) <= DAY:
                weekdays += local_times(self.calendar, positions[0], positions[-1] + 1).day_of_week
            is_open, *found = correct(known, self.reports[sound], positions >= self.opened[sound, None], weekdays)
            for column, values in zip((*revisions, completeness, variance), found):
                column[cells[is_open]] = values
        is_unseen = completeness == 0
        for one in np.flatnonzero(is_unseen[panel.last_cells]).tolist():
            silence = int(is_unseen[panel.cells_of(one)].sum())
            # So long a silence may as well be a mistyped date of report, or a series that has ended.
            texts = panel.cautions if silence > max(self.max_delay, 3) else panel.remarks
            texts[one] = f"{texts[one]} Nothing has come in for its last {counted(silence, 'period')}.".strip()
        extras = {"completeness": np.where(is_unseen, np.nan, completeness), "completeness_variance": variance}
        panel = replace(panel, y=np.where(is_unseen, np.nan, panel.y), extras=panel.extras | extras)
        return panel, revisions


def read_reports(data: Any, exog: Any, steps: int, schema: Schema, *, fill: bool) -> History:
    """The counts so far. With `fill`, an incomplete count becomes its nowcast, whose "deviations" are in `extras`."""
    reader = ReportReader(data, steps, schema)
    panel, revisions = reader.complete(exog)
    if fill:
        extras = {"deviations": np.sqrt(revisions.added + revisions.retracted + revisions.excess)}
        panel = replace(panel, y=np.where(panel.is_counted, revisions.mean.round(), np.nan), extras=extras)
    return History(panel, reader.rows, reader.timeline)


def with_reports(earlier: pd.DataFrame, later: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """Both sets of reports. A later one replaces those with its series, period and date."""
    stamp = [*schema.id_columns, schema.time, schema.reported]
    require_columns(later.columns, stamp, "The rows")
    is_replaced = pd.MultiIndex.from_frame(earlier[stamp]).isin(pd.MultiIndex.from_frame(later[stamp]))
    return pd.concat([earlier[~is_replaced], later], ignore_index=True)
