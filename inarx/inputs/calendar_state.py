"""A calendar as plain JSON values, and back."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from inarx._warnings import InarxWarning, Note, warn
from inarx.inputs.dates.calendar import Calendar, DateCalendar, IntegerCalendar, PeriodCalendar
from inarx.inputs.dates.date_forms import FORMS
from inarx.inputs.dates.opening import OpenCalendar
from inarx.inputs.dates.spacing import UNITS, fixed_length
from inarx.inputs.entries import Entry
from inarx.inputs.value_state import (
    dump_label,
    dump_offset,
    load_label,
    load_offset,
    load_period,
    read_timestamp,
)
from inarx.inputs.zone_state import dump_zone, load_zone

_LARGEST = np.iinfo(np.int64).max
_LOST_BUSINESS_DAYS = (
    "This file was saved without the business days of its dates, so the dates come back wrong. Fit and save again."
)


def dump_calendar(calendar: Calendar) -> dict[str, Any]:
    state = {"length": int(calendar.length), "name": dump_label(calendar.name)}
    if calendar.form is not None:
        state["form"] = calendar.form
    if isinstance(calendar, IntegerCalendar):
        return state | {"kind": "integer", "first": int(calendar.first), "step": int(calendar.step)}
    if isinstance(calendar, PeriodCalendar):
        return state | {"kind": "period", "first": int(calendar.first), "offset": dump_offset(calendar.dtype.freq)}
    assert isinstance(calendar, DateCalendar)
    dates = calendar.index.as_unit(calendar.first.unit)
    state |= {"kind": "date", "first": calendar.first.isoformat(), "unit": calendar.first.unit}
    state |= {"offset": dump_offset(calendar.offset), "tz": dump_zone(calendar.tz, dates[0], dates[-1])}
    if isinstance(calendar, OpenCalendar):
        state["open"] = list(calendar.slots)
    # The spacing does not settle every date: a time of day occurs twice when the clocks go back, for one.
    spaced = _load_dates(Entry(state), calendar.length).index
    if (rows := np.flatnonzero(spaced.asi8 != dates.asi8)).size:
        state["exceptions"] = np.column_stack([rows, dates.asi8[rows]]).tolist()
    return state


def load_calendar(entry: Entry, length: int) -> Calendar:
    """The calendar of a table that has `length` rows."""
    if entry["length"].whole(1) != length:
        entry["length"].refuse(f"{length}, the number of rows")
    loaders = {"integer": _load_integers, "period": _load_periods, "date": _load_dates}
    calendar = loaders[entry["kind"].choice(loaders)](entry, length)
    if not (calendar.index.is_monotonic_increasing and calendar.index.is_unique):
        entry.refuse("a calendar whose periods follow one another")
    try:
        calendar.label(0), calendar.label(length - 1)
    except (ValueError, NotImplementedError):
        entry.refuse("a calendar whose periods pandas can write out")
    return replace(calendar, form=entry.get("form").optional(lambda form: form.choice(FORMS)))


def _load_integers(entry: Entry, length: int) -> Calendar:
    step = entry["step"].whole(1, _LARGEST // (length + 1))
    first = entry["first"].whole(-_LARGEST, _LARGEST - step * (length + 1))
    return IntegerCalendar(first=first, step=step, length=length, name=load_label(entry["name"]))


def _load_periods(entry: Entry, length: int) -> Calendar:
    offset = load_offset(entry["offset"])
    first = load_period(entry["first"], offset).ordinal
    load_period(Entry(first + offset.n * (length - 1), (*entry.path, "last")), offset)
    return PeriodCalendar(first=first, dtype=pd.PeriodDtype(offset), length=length, name=load_label(entry["name"]))


def _with_closures(calendar: DateCalendar, entry: Entry) -> OpenCalendar:
    step = fixed_length(calendar.offset)
    if step is None or step < pd.Timedelta(minutes=1) or pd.Timedelta(days=1) % step:
        entry["offset"].refuse("a step of a minute or more that divides a day")
    slots = [slot.whole(0, pd.Timedelta(days=7) // step - 1) for slot in entry["open"].elements()]
    opened = OpenCalendar(**vars(calendar), slots=tuple(slots))
    if not slots or slots != sorted(set(slots)) or opened.locate(pd.DatetimeIndex([calendar.first]))[0] != 0:
        entry["open"].refuse("rising slots of the week, among which is that of the first date")
    return opened


def _load_dates(entry: Entry, length: int) -> Calendar:
    first = read_timestamp(entry["first"]).as_unit(entry["unit"].choice(UNITS))
    offset, zone = load_offset(entry["offset"]), load_zone(entry["tz"])
    if first.tz is not None:
        entry["first"].refuse("a date without a time zone")
    if not (offset.normalize or offset.is_on_offset(first)):
        # Format 1, which has no "normalize", dropped an offset's numpy calendar. Those files must still open.
        if getattr(offset, "calendar", None) is None or "normalize" in entry["offset"].members():
            entry["first"].refuse(f"a date on the spacing {offset!r}")
        warn([Note(_LOST_BUSINESS_DAYS, InarxWarning)])
    if first + offset <= first:
        entry["offset"].refuse("a step forward in time")
    calendar = DateCalendar(first=first, offset=offset, tz=zone, length=length, name=load_label(entry["name"]))
    if entry.get("open").value is not None:
        calendar = _with_closures(calendar, entry)
    if not (exceptions := entry.get("exceptions", []).elements()):
        return calendar
    ticks = calendar.index.asi8.copy()
    for row, tick in (exception.elements(2) for exception in exceptions):
        ticks[row.whole(0, length - 1)] = tick.whole(-_LARGEST)
    dates = pd.DatetimeIndex(ticks.view(f"M8[{first.unit}]"), name=calendar.name)
    return replace(calendar, known=dates if zone is None else dates.tz_localize("UTC").tz_convert(zone))
