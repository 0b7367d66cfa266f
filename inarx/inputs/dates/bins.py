"""The periods of a calendar as bins that hold timestamps. They are those of pandas' `resample`."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries import offsets

from inarx._typing import Array
from inarx.inputs.dates.calendar import OFF_GRID, Calendar, DateCalendar, check_span
from inarx.inputs.dates.frequency import calendar_with_spacing, read_offset
from inarx.inputs.dates.spacing import UNITS

# These periods are labelled by their last day, and all others by their start.
_LABELLED_BY_END = (
    offsets.Week,
    offsets.MonthEnd,
    offsets.QuarterEnd,
    offsets.YearEnd,
    offsets.BMonthEnd,
    offsets.BQuarterEnd,
    offsets.BYearEnd,
)


def calendar_of_bins(dates: pd.Index, freq: Any, what: str) -> Calendar:
    """A calendar with the spacing `freq`, for labels from `read_time` that need not lie on it."""
    if dates.dtype.kind == "i":
        return calendar_with_spacing(pd.Series(1, dates.sort_values()[:1]), freq, what)
    if isinstance(dates, pd.PeriodIndex):
        return _calendar_for_periods(dates, freq, what)
    days = dates.tz_localize(None).normalize().unique().sort_values()
    offset = read_offset(freq)
    if not isinstance(offset, offsets.Tick | offsets.Day):
        # Rows that are dated by the period already, such as every Saturday under "W", keep their dates.
        try:
            own = calendar_with_spacing(pd.Series(1, _in_zone(days[0], dates.tz)), freq, what)
        except ValueError:
            pass
        else:
            if len(days) > 1 and (own.locate(days) != OFF_GRID).all():
                return replace(own, name=dates.name)
    anchor = offset.rollforward(days[0]) if isinstance(offset, _LABELLED_BY_END) else offset.rollback(days[0])
    return replace(calendar_with_spacing(pd.Series(1, _in_zone(anchor, dates.tz)), freq, what), name=dates.name)


def _in_zone(date: pd.Timestamp, zone: Any) -> pd.DatetimeIndex:
    return pd.DatetimeIndex([date]).tz_localize(zone, ambiguous=np.ones(1, bool), nonexistent="shift_forward")


def _calendar_for_periods(periods: pd.PeriodIndex, freq: Any, what: str) -> Calendar:
    """Periods, such as months, are added up to their own length or to a longer one that holds them whole."""
    try:
        return calendar_with_spacing(pd.Series(1, periods.unique().sort_values()), freq, what)
    except ValueError:
        calendar = calendar_of_bins(periods.start_time, freq, what)
        if (find_bins(calendar, periods.start_time) != find_bins(calendar, periods.end_time.floor("s"))).any():
            raise
        return calendar


def find_bins(calendar: Calendar, dates: pd.Index) -> Array:
    """The position of the period in which each label from `read_time` falls."""
    if not calendar.dated:
        first, second = calendar.labels(0, 2)
        return (dates.to_numpy(np.int64) - first) // (second - first)
    stamps = dates.start_time if isinstance(dates, pd.PeriodIndex) else dates
    zone = getattr(calendar.labels(0, 1), "tz", None)
    by_end = _is_labelled_by_end(calendar)
    on_clock = zone is None or stamps.tz is None or by_end
    if zone is not None and stamps.tz is not None:
        stamps = stamps.tz_convert(zone)

    def edges(start: int, stop: int) -> pd.DatetimeIndex:
        """The moments at which the periods begin."""
        labels = calendar.labels(start - 1, stop - 1) if by_end else calendar.labels(start, stop)
        labels = labels.start_time if isinstance(labels, pd.PeriodIndex) else labels
        labels = labels.tz_localize(None) if on_clock else labels
        return labels.normalize() + pd.Timedelta(days=1) if by_end else labels

    stamps = stamps.tz_localize(None) if on_clock else stamps
    earliest, latest = stamps.min(), stamps.max()
    start, stop = -1, 1
    while edges(start, start + 1)[0] > earliest:
        start = start * 5 // 4 - 1
    while edges(stop, stop + 1)[0] <= latest:
        stop = stop * 5 // 4 + 1
    check_span(stop - start)
    grid = edges(start, stop + 1)
    unit = max(grid.unit, stamps.unit, key=UNITS.index)
    return start + np.searchsorted(grid.as_unit(unit).asi8, stamps.as_unit(unit).asi8, "right") - 1


def _is_labelled_by_end(calendar: Calendar) -> bool:
    return isinstance(calendar, DateCalendar) and isinstance(calendar.offset, _LABELLED_BY_END)


def days_left_out(calendar: Calendar, dates: pd.Index) -> tuple[int, int]:
    """The days of the first period before the first date, and of the last period after the last date."""
    if not isinstance(dates, pd.DatetimeIndex) or (calendar.locate(dates.normalize()) != OFF_GRID).all():
        return 0, 0
    first, last = (date.tz_localize(None).normalize() for date in (dates.min(), dates.max()))
    before, after = pd.date_range(end=first, periods=367), pd.date_range(last, periods=367)
    if np.ptp(find_bins(calendar, pd.DatetimeIndex([before[-2], first, after[0], after[1]])).reshape(2, 2), 1).all():
        return 0, 0
    earlier, later = find_bins(calendar, before), find_bins(calendar, after)
    return int((earlier == earlier[-1]).sum()) - 1, int((later == later[0]).sum()) - 1
