"""A calendar and its public holidays in their saved forms, and back."""

from dataclasses import replace

import numpy as np
import pandas as pd

from inarx.inputs.dates.calendar import Calendar, DateCalendar, IntegerCalendar, PeriodCalendar
from inarx.inputs.dates.cycles import DAY, local_times
from inarx.inputs.dates.date_forms import FORMS
from inarx.inputs.dates.holiday_dates import YEARS_AHEAD, HolidayBook
from inarx.inputs.dates.opening import OpenCalendar
from inarx.inputs.dates.spacing import fixed_length
from inarx.storage.schema import AnyCalendar, Holidays, SavedDates, SavedIntegers, SavedPeriods, require
from inarx.storage.values import pack, period_at, unpack
from inarx.storage.zones import dump_zone, load_zone


def dump_calendar(calendar: Calendar) -> AnyCalendar:
    shared = {"length": int(calendar.length), "name": pack(calendar.name), "form": calendar.form}
    if isinstance(calendar, IntegerCalendar):
        return SavedIntegers(calendar.first, calendar.step, **shared)
    if isinstance(calendar, PeriodCalendar):
        return SavedPeriods(calendar.first, pack(calendar.dtype.freq), **shared)
    assert isinstance(calendar, DateCalendar)
    first = calendar.first
    dates = calendar.index.as_unit(first.unit)
    zone = dump_zone(calendar.tz, dates[0], dates[-1])
    slots = calendar.slots if isinstance(calendar, OpenCalendar) else None
    saved = SavedDates(
        first.isoformat(), first.unit, pack(calendar.offset), zone, slots, calendar.week_ending, **shared
    )
    # The spacing does not settle every date: a time of day occurs twice when the clocks go back, for one.
    rows = np.flatnonzero(load_calendar(saved).index.asi8 != dates.asi8)
    saved.exceptions = np.column_stack([rows, dates.asi8[rows]]).tolist()
    return saved


def load_calendar(saved: AnyCalendar) -> Calendar:
    shared = {"length": saved.length, "name": unpack(saved.name), "form": saved.form}
    require(saved.form in (None, *FORMS), "calendar.form is no form of dates")
    calendar: Calendar
    if isinstance(saved, SavedIntegers):
        require(abs(saved.first) + saved.step * (saved.length + 1) < 2**63, "the calendar is out of range")
        calendar = IntegerCalendar(first=saved.first, step=saved.step, **shared)
    elif isinstance(saved, SavedPeriods):
        offset = unpack(saved.offset)
        for ordinal in (saved.first, saved.first + offset.n * (saved.length - 1)):
            period_at(ordinal, offset)
        calendar = PeriodCalendar(first=saved.first, dtype=pd.PeriodDtype(offset), **shared)
    else:
        first = pd.Timestamp(saved.first).as_unit(saved.unit)
        shared |= {"tz": load_zone(saved.tz), "week_ending": saved.week_ending}
        spaced = DateCalendar(first=first, offset=unpack(saved.offset), **shared)
        calendar = _with_irregular_dates(spaced, saved)
    is_rising = calendar.index.is_monotonic_increasing and calendar.index.is_unique
    # pandas holds some periods that it cannot write out.
    require(is_rising and calendar.label(0) and calendar.label(saved.length - 1), "the calendar does not run forward")
    return calendar


def _with_irregular_dates(calendar: DateCalendar, saved: SavedDates) -> DateCalendar:
    first, offset = calendar.first, calendar.offset
    # An offset with business days of its own rolls a date forward to the next of them.
    is_spaced = offset.normalize or offset.is_on_offset(first) or getattr(offset, "calendar", None)
    require(first.tz is None and is_spaced and first + offset > first, "calendar.first does not fit the spacing")
    if slots := saved.open:
        step = fixed_length(offset)
        require(step and step >= pd.Timedelta(minutes=1) and not DAY % step, "the calendar's step must divide a day")
        require(list(slots) == sorted(set(slots)) and slots[-1] < 7 * DAY / step, "calendar.open has wrong slots")
        calendar = OpenCalendar(**vars(calendar), slots=slots)
        require(calendar.locate(pd.DatetimeIndex([first]))[0] == 0, "calendar.first is not open")
    if not saved.exceptions:
        return calendar
    ticks = calendar.index.asi8.copy()
    for row, tick in saved.exceptions:
        ticks[row] = tick
    dates = pd.DatetimeIndex(ticks.view(f"M8[{first.unit}]"), name=calendar.name)
    return replace(calendar, known=dates if calendar.tz is None else dates.tz_localize("UTC").tz_convert(calendar.tz))


def dump_holidays(book: HolidayBook, calendar: Calendar) -> Holidays:
    """The holidays that have been looked up, and the same countries' for some years after the calendar."""
    return book.pages(local_times(calendar, calendar.length - 1, calendar.length)[0].year + YEARS_AHEAD) if book else {}
