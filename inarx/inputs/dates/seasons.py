"""The cycle that a calendar suggests."""

import numpy as np
import pandas as pd

from inarx.inputs.dates.calendar import Calendar
from inarx.inputs.dates.cycles import DAY, Cycle, local_times, usual_step

# A spacing in days, and the number of periods in its year.
_YEARS = ((91.3, 4), (60.9, 6), (30.4, 12), (28.0, 13.04), (15.2, 24), (14.0, 26.09), (7.0, 52.18))
_MINUTE = pd.Timedelta(minutes=1)


def clock_cycle(calendar: Calendar) -> Cycle | None:
    """The day for rows that divide it, and the week for daily rows."""
    if not calendar.dated:
        return None
    step = usual_step(calendar)
    if step < _MINUTE or DAY % step:
        return None
    return Cycle(calendar, "week" if step == DAY else "day")


def seasonal_period(calendar: Calendar) -> float | None:
    """The number of rows in the shortest cycle of the calendar, if it has dates. Closed times do not count."""
    if not calendar.dated:
        return None
    if (cycle := clock_cycle(calendar)) is not None:
        return cycle.season_count
    dates = local_times(calendar, 0, 61)
    days = (dates[-1] - dates[0]) / (60 * DAY)
    if days <= 0.5:
        in_a_day = DAY / usual_step(calendar)
        return in_a_day if np.isclose(in_a_day * days, 1, rtol=0.05) else None
    return next((period for spacing, period in _YEARS if abs(days / spacing - 1) < 0.04), None)


def cycle_that_rows_lose(calendar: Calendar) -> Cycle | None:
    """The calendar's day or week, if counting rows would fall out of step with it in the sample or a year after.

    That happens when the clock changes, when a holiday has no row, and when some days have shorter hours.
    """
    if (cycle := clock_cycle(calendar)) is None:
        return None
    seasons = cycle.season_of(0, calendar.length + int(366 * DAY / usual_step(calendar)))
    return cycle if (np.diff(seasons) % cycle.season_count != 1).any() else None
