"""The calendar whose spacing the user gives as `freq`."""

from typing import Any

import numpy as np
import pandas as pd

from inarx.inputs.dates.calendar import (
    Calendar,
    DateCalendar,
    IntegerCalendar,
    make_calendar,
    show,
    without_zone,
)
from inarx.inputs.dates.spacing import is_elapsed_time, on_local_clock
from inarx.inputs.options import read_whole


def calendar_with_spacing(rows: pd.Series, freq: Any, what: str) -> Calendar:
    """The calendar with the user's spacing that passes through the commonest date."""
    dates, anchor = rows.index, rows.idxmax()
    if dates.dtype.kind == "i":
        if isinstance(freq, str) and freq[:1] in ("Y", "A"):
            freq = 1
        return IntegerCalendar(first=int(anchor), step=read_whole("For whole-number times, freq", freq, 1), length=1)
    if isinstance(dates, pd.PeriodIndex) and _names_spacing(freq, dates):
        return make_calendar(dates, what)[0]
    offset = _on_clock_of(dates, read_offset(freq))
    if isinstance(dates, pd.PeriodIndex):
        calendar, start = make_calendar(dates, what)[0], offset.rollforward(anchor.start_time)
        if np.diff(calendar.locate(pd.DatetimeIndex([start, start + offset])))[0] != 1:
            raise ValueError(f"freq is {freq!r}, but {what[0].lower()}{what[1:]} holds periods such as {anchor}.")
        return calendar
    first = without_zone(anchor, offset)
    for candidate in _anchored(offset, first):
        if candidate.is_on_offset(first):
            return DateCalendar(first=first, offset=candidate, tz=dates.tz, length=1)
    raise ValueError(f"freq is {freq!r}, but {show(anchor)}, the commonest date, is not on that spacing.")


def _names_spacing(freq: Any, periods: pd.PeriodIndex) -> bool:
    """Text is not compared with an offset, since pandas 2 would warn of the very names that periods use."""
    return freq == (periods.freqstr if isinstance(freq, str) else periods.freq)


def _on_clock_of(dates: pd.Index, offset: pd.DateOffset) -> pd.DateOffset:
    """Bins of several hours follow the local clock, unless the dates show that they count elapsed time."""
    if getattr(dates, "tz", None) is None or not is_elapsed_time(offset):
        return offset
    length, local = pd.Timedelta(offset), dates.tz_localize(None)
    if length <= pd.Timedelta(hours=1) or length % pd.Timedelta(hours=1) or pd.Timedelta(days=1) % length:
        return offset
    off_local, off_elapsed = (np.count_nonzero((one - one[0]) % length) for one in (local, dates))
    return on_local_clock(length) if off_local < off_elapsed or len(dates) == 1 else offset


def read_offset(freq: Any) -> pd.DateOffset:
    # Periods still go by these names, which pandas has taken away from the spacings of timestamps.
    named = {"M": "ME", "Q": "QE", "Y": "YE", "H": "h", "Q-DEC": "QE", "Y-DEC": "YE", "A-DEC": "YE"}
    try:
        offset = pd.tseries.frequencies.to_offset(named.get(freq, freq))
    except (TypeError, ValueError):
        offset = None
    if offset is None or offset.n < 1:
        raise ValueError(f'freq must be a pandas frequency such as "D", "W" or "MS", not {freq!r}.')
    return offset


def _anchored(offset: pd.DateOffset, date: pd.Timestamp) -> list[pd.DateOffset]:
    """The offset, and those of its length that may pass through the date: "W" suits weeks that start on any day."""
    kinds = pd.offsets
    if isinstance(offset, kinds.Week):
        return [kinds.Week(offset.n, weekday=date.weekday())]
    for lengths, months in (("Month", 1), ("Quarter", 3), ("Year", 12)):
        if type(offset).__name__ in (f"{lengths}Begin", f"{lengths}End"):
            months *= offset.n
            return [
                offset,
                kinds.MonthBegin(months),
                kinds.MonthEnd(months),
                pd.DateOffset(months=months, day=date.day),
            ]
    return [offset]
