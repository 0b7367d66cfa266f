"""The calendar on which a table's rows lie, and `align`, which puts any later labels on it."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx._warnings import Note
from inarx.inputs.dates.bins import (
    Cover,
    as_moments,
    calendar_of_bins,
    calendar_with_spacing,
    find_bins,
    find_cover,
    find_end,
)
from inarx.inputs.dates.calendar import OFF_GRID, Calendar, DateCalendar, check_span, make_calendar, show
from inarx.inputs.dates.date_forms import CDC_WEEKS, ISO_WEEKS, Reading
from inarx.inputs.dates.gaps import OPEN, Pace, find_closures, find_far_off, judge_gaps, refuse_near_spacing
from inarx.inputs.dates.labels import read_dates, restore_local_clock
from inarx.inputs.tables.table import Table
from inarx.inputs.tables.table_options import TableSettings
from inarx.inputs.values import blanks

# The share of the rows that may lie off the spacing of the others without changing it.
_STRAYS = 0.05
_STARTS_LATE = "The rows begin well into the first period. If the records do too, drop the rows of that period."


def align(calendar: Calendar, labels: Any, what: str, *, binned: bool = False) -> Array | None:
    """The position on a calendar of each label as a user wrote it, or None if the labels are of another kind.

    A label that is blank has OFF_GRID, and so has one between two periods, unless the periods are bins.
    """
    if calendar.known is not None and labels.dtype == calendar.known.dtype and calendar.known.equals(labels):
        return np.arange(calendar.length)
    codes, distinct = number_labels(labels)
    dates = calendar.read(distinct, what)
    if not len(dates) or not calendar.can_locate(dates):
        return None
    return np.append(find_bins(calendar, dates) if binned else calendar.locate(dates), OFF_GRID)[codes]


def number_labels(labels: Any, *, sort: bool = False) -> tuple[Array, pd.Index]:
    """The distinct labels in plain types, and each row's place among them, which is −1 for a blank."""
    if isinstance(labels, pd.Index) and labels.is_unique and not sort:
        codes = np.arange(len(labels))
        distinct = labels
    else:
        codes, distinct = pd.factorize(labels, sort=sort)
        distinct = pd.Index(distinct, name=labels.name) if distinct.nlevels == 1 else distinct
    if isinstance(distinct, pd.MultiIndex):
        return codes, distinct
    if isinstance(distinct, pd.CategoricalIndex):
        distinct = distinct.astype(object if distinct.hasnans else distinct.categories.dtype)
    if (blank := blanks(distinct)).any():
        codes = np.append(np.where(blank, -1, (~blank).cumsum() - 1), -1)[codes]
        distinct = distinct[~blank]
    return codes, distinct.astype(object) if not sort and pd.api.types.is_string_dtype(distinct.dtype) else distinct


def count_labels(labels: Any) -> pd.Series:
    """The number of rows with each label: all that the calendar needs to know of a chunk of rows."""
    codes, distinct = number_labels(labels)
    return pd.Series(np.bincount(codes + 1, minlength=len(distinct) + 1)[1:], distinct)


@dataclass(frozen=True)
class Timeline:
    """A calendar, with the position of each label as the user wrote it: OFF_GRID if it has none.

    If it `is_binned`, a label has the position of the period in which it falls. `remarks` hold for all the series.
    """

    calendar: Calendar
    labels: pd.Index
    positions: Array
    is_binned: bool = False
    remarks: tuple[str, ...] = ()
    # How the dates were read, which goes into every series' report.
    notes: tuple[Note, ...] = ()
    # Why the periods that no series has look like a fault in the dates, if they do.
    on_gaps: str = ""
    # The labels that lie too far from the rest to have a position.
    far_off: tuple[Any, ...] = ()
    # A series that starts before this position does so far from all the others.
    usual_start: int = 0
    # For a log, as in its `Cover`. The rows of a period that is only begun have the position after the calendar's last.
    slack: int | None = None
    begun: int | None = None
    pace: Pace | None = None

    def locate(self, labels: Any, what: str) -> Array:
        """The position of each row's label. The timeline's own labels are not read again."""
        if labels is self.labels:
            return self.positions
        codes, distinct = number_labels(labels)
        places = (
            self.labels.get_indexer(distinct) if distinct.dtype == self.labels.dtype else np.full(len(distinct), -1)
        )
        positions = np.append(self.positions, OFF_GRID)[places]
        if len(new := np.flatnonzero(places < 0)):
            found = align(self.calendar, distinct[new], what, binned=self.is_binned)
            if found is None:
                raise ValueError(f"{what} has {distinct[new[0]]}, but the periods are like {self.calendar.label(0)}.")
            positions[new] = found
        return np.append(positions, OFF_GRID)[codes]

    def explain(self, label: Any, what: str) -> str:
        """Why a label has no position."""
        first, second, last = map(self.calendar.label, (0, 1, self.calendar.length - 1))
        if blanks(pd.Index([label]))[0]:
            return f"{what} is empty in a row that has values. Give it its date, or drop it."
        if label in self.far_off:
            return (
                f"{what} has {show(label)}, far from the other dates, {first} to {last}. Correct that date, or drop "
                "its row."
            )
        return (
            f"{what} has {show(label)}, which is not a period of the data. Its periods are {first}, {second} and so "
            "on. Correct the date, or pass freq=."
        )


def find_timeline(
    tally: pd.Series,
    what: str,
    settings: TableSettings,
    end: Any = None,
    *,
    alone: bool = False,
    thins_out: bool = False,
) -> Timeline:
    """The calendar from the first label to the last or to `end`, given the `count_labels` of the rows.

    In a panel, a few stray dates get no position, so that they spoil only their own series. A series that is `alone`
    has no others to protect, and keeps every date that it can. In a table that `thins_out`, as one of reports does, the
    last periods may rightly have few rows.
    """
    if tally.empty:
        raise ValueError(f"{what} is empty in every row: too few values.")
    labels = tally.index
    freq = None if settings.freq == OPEN else settings.freq
    readable, (dates, form, notes) = _read_most(labels, what, freq, alone)
    rows = tally.to_numpy()[readable]
    far = find_far_off(dates)
    # A late date would move the end of every series, whereas an early one lengthens only its own.
    moves_the_end = not alone and end is None and rows[far.late].sum() <= _STRAYS * tally.sum()
    is_far = far.absurd | (far.late & moves_the_end)
    # A selection would lose the spacing that an index states.
    near = dates[~is_far] if is_far.any() else dates

    found = np.full(len(dates), OFF_GRID)
    calendar, found[~is_far], closures = _find_calendar(near, rows[~is_far], what, settings, alone)
    placed = found != OFF_GRID
    first = int(found[placed].min())
    check_span(int(found.max()) + 1 - first)
    by_period = np.bincount(found[placed] - first, rows[placed])
    pace = None if alone or thins_out else Pace.of(by_period)
    if pace is not None and end is None:
        is_far |= found >= first + pace.first_stray(by_period)
        near = dates[~is_far]
        placed &= ~is_far
    calendar = replace(calendar, form=form, name=labels.name)
    cover = cover_to_end(calendar, near, found[~is_far], settings, end)
    if cover.stop == first:
        cover = Cover(first + 1, cover.slack)  # A log of one period has nothing else to go by.
    check_span(cover.stop - first)
    calendar = _with_week_ending(calendar, near, settings).window(first, cover.stop)
    positions = np.full(len(labels), OFF_GRID)
    positions[readable[placed]] = found[placed] - first
    usual = np.flatnonzero(np.bincount(found[placed & (alone | ~far.early)] - first))
    return Timeline(
        calendar,
        labels,
        positions,
        settings.is_binned,
        remarks=_describe(cover, calendar),
        notes=notes + closures,
        on_gaps=judge_gaps(calendar, usual, what, settings.gaps, spacing_given=freq is not None),
        far_off=tuple(labels[readable[is_far]]),
        usual_start=int(usual[0]),
        slack=cover.slack,
        begun=cover.begun,
        pace=pace,
    )


def cover_to_end(
    calendar: Calendar,
    dates: pd.Index,
    positions: Array,
    settings: TableSettings,
    end: Any,
    earlier: "Table | Timeline | None" = None,
) -> Cover:
    """The periods that rows with these dates and positions have finished, or those up to `end`."""
    last = int(positions.max(initial=OFF_GRID))
    slack = None if earlier is None else earlier.slack
    cover = Cover(last + 1, slack)
    if settings.is_binned and len(dates):
        # Later rows may be a few late ones, which do not show when a period usually ends.
        judged = (positions == last) | (earlier is None)
        cover = find_cover(calendar, dates[judged], positions[judged], slack)
    if end is None:
        return cover
    position, is_finished = (
        find_end(calendar, end, dates, cover.slack) if settings.is_binned else (calendar.position(end, "end"), True)
    )
    if position < last:
        raise ValueError(
            f"end is {end!r}, but the data run to {calendar.label(last)}. Drop the later rows, or move end."
        )
    is_begun = not is_finished and position == last
    begun = int(as_moments(calendar, dates[positions == last]).min()) if is_begun else None
    return cover._replace(stop=position + is_finished, begun=begun)


def _describe(cover: Cover, calendar: Calendar) -> tuple[str, ...]:
    begun = [] if cover.begun is None else [say_begun(calendar.label(calendar.length))]
    return (*[_STARTS_LATE] * cover.starts_late, *begun)


def continue_timeline(earlier: Table, labels: pd.Index, what: str, settings: TableSettings) -> Timeline:
    """The periods after one model's sample, up to the last of some distinct labels."""
    sample = earlier.calendar
    positions = align(sample, labels, what, binned=settings.is_binned)
    if positions is None:
        raise ValueError(f"{what} starts at {labels[0]}, but the sample's periods are like {sample.label(0)}.")
    if (positions == OFF_GRID).any():
        raise ValueError(Timeline(sample, labels, positions).explain(labels[positions.argmin()], what))
    following = sample.label(sample.length)
    if positions.min() < sample.length:
        raise ValueError(
            f"{what} repeats {sample.label(positions.min())}: new rows must follow the sample, one a period, from "
            f"{following}. Use apply() for a series that replaces the sample."
        )
    dates = sample.read(labels, what)
    usual = np.unique(positions)
    has_gaps = usual[-1] >= sample.length + len(usual)
    starts = (sample.labels(position, position + 1) for position in usual.tolist())
    if has_gaps and find_far_off(sample.index.append(list(starts))).absurd.any():
        last = labels[positions.argmax()]
        raise ValueError(Timeline(sample, labels, positions, far_off=(last,)).explain(last, what))
    if earlier.begun is not None and as_moments(sample, dates).min() > earlier.begun:
        raise ValueError(f"The sample left out the period {following}, which it had only begun. Pass all its rows.")
    cover = cover_to_end(sample, dates, positions, settings, None, earlier)
    if cover.stop == sample.length:
        raise ValueError(f"The new rows have only begun the period {following}. Pass them when it is over.")
    later = sample.window(sample.length, cover.stop)
    return Timeline(
        later,
        labels,
        positions - sample.length,
        settings.is_binned,
        remarks=_describe(cover._replace(starts_late=False), later),
        on_gaps=judge_gaps(later, usual - sample.length, what, settings.gaps, spacing_given=True),
        slack=cover.slack,
        begun=cover.begun,
    )


def _read_most(labels: pd.Index, what: str, freq: Any, alone: bool) -> tuple[Array, Reading]:
    """The places of the labels that are dates, and those dates on their local clock."""
    readable = np.arange(len(labels))
    try:
        reading = read_dates(labels, what, freq=freq)
    except ValueError:
        if alone:
            raise
        readable = readable[pd.to_datetime(labels.astype(str), errors="coerce", format="mixed", utc=True).notna()]
        if not len(labels) / 2 <= len(readable) < len(labels):
            raise
        reading = read_dates(labels[readable], what, freq=freq)
    return readable, restore_local_clock(reading, what) if freq in (None, "D") else reading


def _find_calendar(
    dates: pd.Index, rows: Array, what: str, settings: TableSettings, alone: bool
) -> tuple[Calendar, Array, tuple[Note, ...]]:
    """A calendar for dates with so many rows each, their positions on it, and a note of any closures."""
    freq = settings.freq
    if settings.is_binned:
        calendar = calendar_of_bins(dates, freq, what)
        return calendar, find_bins(calendar, dates), ()
    rising = dates
    if not (dates.is_monotonic_increasing and dates.is_unique):
        rising = dates.unique().sort_values()
        rows = np.bincount(rising.get_indexer(dates), rows)
    if freq not in (None, OPEN):
        calendar = calendar_with_spacing(rising, freq, what, int(rows.argmax()))
        return calendar, calendar.locate(dates), ()
    calendar = make_calendar(rising, what)
    if calendar.length == len(dates) and rising is dates:
        return calendar, np.arange(len(dates)), ()
    calendar = calendar if alone else _without_strays(calendar, rising, rows, what)
    if calendar.length > len(rising):
        refuse_near_spacing(calendar, calendar.locate(rising), what, summed=settings.is_summed)
        closures = find_closures(rising) if freq == OPEN or settings.gaps == "error" else None
        # Unless the user asks for the open periods, the closures must explain every gap.
        if closures and closures.length < calendar.length and (freq == OPEN or closures.length == len(rising)):
            note = Note(
                f"The data leave out {closures.describe_closures()}, so the calendar is the open periods: lags and "
                'forecasts skip the closures. Pass gaps="zero" or gaps="missing" to keep them in it.'
            )
            return closures, closures.locate(dates), (note,)
    return calendar, calendar.locate(dates), ()


def _without_strays(calendar: Calendar, dates: pd.Index, rows: Array, what: str) -> Calendar:
    """A much wider spacing than that of all the dates, if it holds all but a few stray rows."""
    for least in (2, 0.2 * rows.max()):
        common = dates[rows >= least]
        if 3 <= len(common) < len(rows):
            wider = make_calendar(common, what)
            positions = wider.locate(dates)
            is_stray = positions == OFF_GRID
            if (
                np.ptp(calendar.locate(common)) >= 2 * (wider.length - 1)
                and rows[is_stray].sum() <= _STRAYS * rows.sum()
            ):
                return wider.window(int(positions[~is_stray].min()), int(positions.max()) + 1)
    return calendar


def _with_week_ending(calendar: Calendar, dates: pd.Index, settings: TableSettings) -> Calendar:
    """A week ends on its date, as in pandas, unless that is a Monday or something else says that it begins there."""
    if not isinstance(calendar, DateCalendar):
        return calendar
    is_weekly = isinstance(calendar.offset, pd.offsets.Week)
    heading = str(calendar.name).lower()
    if settings.is_binned and (calendar.locate(dates) == OFF_GRID).any():
        ends = is_weekly
    elif settings.week_ending is not None:
        ends = settings.week_ending
    elif calendar.form in (ISO_WEEKS, CDC_WEEKS) or re.search("start|begin|commenc", heading):
        ends = False
    else:
        ends = bool(re.search("(?<!cal)end", heading)) or (is_weekly and calendar.first.day_of_week > 0)
    return replace(calendar, week_ending=ends)


def say_begun(label: str) -> str:
    return f"The rows have only begun the period {label}, so it is not counted yet. If it is over, pass it as end=."
