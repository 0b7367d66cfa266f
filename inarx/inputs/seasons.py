"""The cycle that a calendar suggests."""

import numpy as np
import pandas as pd

from inarx.inputs.calendar import Calendar, DateCalendar, PeriodCalendar

# A spacing in days, and the number of periods in its cycle: the year, the week or the day.
_CYCLES = ((91.3, 4), (60.9, 6), (30.4, 12), (28.0, 13.04), (15.2, 24), (14.0, 26.09), (7.0, 52.18), (1.4, 5), (1.0, 7))


def seasonal_period(calendar: Calendar) -> float | None:
    """The length of the shortest cycle of the calendar, if it has dates."""
    if not isinstance(calendar, DateCalendar | PeriodCalendar):
        return None
    labels = calendar.labels(0, 61)
    dates = labels.to_timestamp() if isinstance(labels, pd.PeriodIndex) else labels.tz_localize(None)
    days = (dates[-1] - dates[0]) / pd.Timedelta(days=60)
    if days <= 0.5:
        in_a_day = pd.Timedelta(days=1) / (dates[1:] - dates[:-1]).min()
        return in_a_day if np.isclose(in_a_day * days, 1, rtol=0.05) else None
    return next((period for spacing, period in _CYCLES if abs(days / spacing - 1) < 0.04), None)
