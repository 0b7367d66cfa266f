"""Numbered weeks. ISO's start on Monday and the CDC's on Sunday, and in both week 1 holds 4 January."""

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.inputs.dates.date_forms import CDC_WEEKS, ISO_WEEKS, Context, Reading

_FIRST_WEEKDAYS = {ISO_WEEKS: "Mon", CDC_WEEKS: "Sun"}
_NOTES = {
    ISO_WEEKS: 'was read as ISO weeks, each labelled by its Monday. For the CDC\'s weeks, pass freq="W-SUN".',
    CDC_WEEKS: "was read as the CDC's weeks, each labelled by its Sunday, since ISO's fit less well.",
}


def _first_days(years: Array, form: str) -> Array:
    fourth_of_january = (years - 1970).astype("M8[Y]").astype("M8[D]") + np.timedelta64(3, "D")
    return np.busday_offset(fourth_of_january, 0, "backward", weekmask=_FIRST_WEEKDAYS[form])


def week_starts(years: Array, weeks: Array, form: str) -> pd.DatetimeIndex:
    """The first day of each week, or NaT if its year has no such week."""
    days = _first_days(years, form) + (7 * (weeks - 1)).astype("m8[D]")
    exists = (weeks >= 1) & (days < _first_days(years + 1, form))
    return pd.to_datetime(np.where(exists, days.astype(str), "NaT"), format="%Y-%m-%d", errors="coerce")


def week_numbers(starts: pd.DatetimeIndex) -> Array:
    """The inverse of `week_starts`, as numbers such as 202152. A week belongs to the year of its fourth day."""
    fourth_days = starts + pd.Timedelta(days=3)
    return np.asarray(100 * fourth_days.year + (fourth_days.day_of_year - 1) // 7 + 1, np.int64)


def read_weeks(years: Array, weeks: Array, context: Context) -> Reading:
    """ISO's weeks, or the CDC's where only those exist or follow one another without a gap."""
    starts = {form: week_starts(years, weeks, form) for form in _FIRST_WEEKDAYS}
    asked = {"W-MON": ISO_WEEKS, "W-SUN": CDC_WEEKS}.get(str(getattr(context.freq, "freqstr", context.freq)))
    chosen = context.form if context.form in starts else asked
    form = chosen or min(starts, key=lambda form: (starts[form].isna().sum(), _has_gaps(starts[form])))
    if (unknown := starts[form].isna()).any():
        row = unknown.argmax()
        raise ValueError(
            f"{context.what} has week {weeks[row]} of {years[row]}, which is not a date in {form}. If the weeks "
            "follow another rule, give the date on which each starts."
        )
    reading = Reading(starts[form], form)
    return reading if chosen else reading.noting(f"{context.what} {_NOTES[form]}")


def _has_gaps(starts: pd.DatetimeIndex) -> bool:
    return len(np.unique(np.diff(np.unique(starts.asi8)))) > 1
