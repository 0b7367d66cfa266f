"""From one series' labels to its calendar, with all that there is to say of how it was found."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx._warnings import Note
from inarx.inputs.dates.calendar import Calendar, refuse_off_grid, refuse_repeats
from inarx.inputs.dates.date_forms import Reading
from inarx.inputs.dates.frequency import make_calendar_with
from inarx.inputs.dates.gaps import describe_fill, explain_gaps, find_far_off, name_far_off
from inarx.inputs.dates.labels import read_dates
from inarx.inputs.dates.opening import OPEN, OpenCalendar, find_closures
from inarx.inputs.dates.zones import restore_local_clock


class Located(NamedTuple):
    """A calendar and each label's position on it, or None if those are 0, 1, 2, … and complete."""

    calendar: Calendar
    positions: Array | None
    notes: tuple[Note, ...] = ()


def read_sample_dates(labels: pd.Index, what: str, freq: Any) -> Reading:
    """The labels of a sample, on their local clock."""
    freq = None if freq == OPEN else freq
    reading = read_dates(labels, what, freq=freq)
    return restore_local_clock(reading, what) if freq in (None, "D") else reading


def find_calendar(labels: pd.Index, what: str, gaps: str, freq: Any) -> Located:
    """The calendar that spans the labels. Absent periods are refused or described, as `gaps` says."""
    dates, form, notes = read_sample_dates(labels, what, freq)
    if not isinstance(dates, pd.RangeIndex):
        refuse_absurd(dates, what)
    calendar, positions = make_calendar_with(None if freq == OPEN else freq, dates, what)
    if calendar.length > len(dates) and (closures := open_periods(dates, calendar, gaps, freq)):
        calendar, positions = closures
        notes += (closure_note(closures[0]),)
    if positions is not None:
        notes += judge_gaps(calendar, dates, positions, what, gaps, spacing_given=freq is not None)
    return Located(replace(calendar, form=form), positions, notes)


def continue_calendar(labels: pd.Index, sample: Calendar, what: str, gaps: str) -> Located:
    """The periods after a sample, up to the last of the labels."""
    dates = sample.read(labels, what)
    if not sample.can_locate(dates):
        raise ValueError(f"{what} starts at {dates[0]}, but the sample's periods are like {sample.label(0)}.")
    positions = sample.locate(dates)
    refuse_off_grid(positions, dates, sample, what)
    refuse_repeats(dates, what)
    if positions.min() < sample.length or len(np.unique(positions)) < len(positions):
        raise ValueError(
            f"{what} repeats {sample.label(positions.min())}: new rows must follow the sample, one a period, from "
            f"{sample.label(sample.length)}. Use apply() for a series that replaces the sample."
        )
    later, positions = sample.window(sample.length, int(positions.max()) + 1), positions - sample.length
    if later.length > len(positions):
        refuse_absurd(sample.index.append(sample.labels_at(positions + sample.length)), what)
    return Located(later, positions, judge_gaps(later, dates, positions, what, gaps, spacing_given=True))


def open_periods(dates: pd.Index, calendar: Calendar, gaps: str, freq: Any) -> tuple[OpenCalendar, Array] | None:
    """The calendar without its closures, if the user asks for it, or if they explain every gap and none is filled."""
    if freq != OPEN and (freq is not None or gaps != "error"):
        return None
    closures = find_closures(dates)
    if closures is None or closures[0].length >= calendar.length:
        return None
    return closures if freq == OPEN or closures[0].length == len(dates) else None


def closure_note(calendar: OpenCalendar) -> Note:
    return Note(
        f"The data leave out {calendar.describe_closures()}, so the calendar is the open periods: lags and forecasts "
        'skip the closures. Pass gaps="zero" or gaps="missing" to keep them in it.'
    )


def judge_gaps(
    calendar: Calendar, dates: pd.Index, positions: Array, what: str, gaps: str, *, spacing_given: bool
) -> tuple[Note, ...]:
    if len(positions) == calendar.length:
        return ()
    if gaps == "error":
        raise ValueError(explain_gaps(calendar, dates, positions, what, spacing_given=spacing_given))
    return tuple(describe_fill(calendar, dates, positions, what, gaps, spacing_given=spacing_given))


def refuse_absurd(dates: pd.Index, what: str) -> None:
    if getattr(dates, "freq", None) is not None and isinstance(dates, pd.DatetimeIndex):
        return
    if isinstance(dates, pd.PeriodIndex) and (np.diff(dates.asi8) == 1).all():
        return
    if (absurd := find_far_off(dates).absurd).any():
        raise ValueError(f"{name_far_off(dates, absurd, what)} Correct that date, or drop its row.")
