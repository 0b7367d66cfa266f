"""The forms of time labels: dates as numbers, such as 202152 and 44377, and dates in several columns.

ISO's numbered weeks start on Monday and the CDC's on Sunday, and in both week 1 holds 4 January. Columns that are
joined are named as in "year+week".
"""

import re
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx._warnings import InarxWarning, Note
from inarx.inputs.dates.spacing import is_evenly_spaced
from inarx.inputs.values import blanks

NUMBERS, SERIALS, COMPACT_DAYS = "whole numbers", "serial days", "compact days"
MONTHS, ISO_WEEKS, CDC_WEEKS, FISCAL_YEARS = "months", "ISO weeks", "CDC weeks", "fiscal years"
DAY_FIRST, MONTH_FIRST, YEAR_FIRST, UTC_STAMPS = "day first", "month first", "year first", "UTC stamps"
FORMS = (
    *(NUMBERS, SERIALS, COMPACT_DAYS, MONTHS, ISO_WEEKS, CDC_WEEKS, FISCAL_YEARS),
    *(DAY_FIRST, MONTH_FIRST, YEAR_FIRST, UTC_STAMPS),
)
CURE = (
    "Write dates in one form with four-digit years, such as 1970-01-31, 1970-01, 1970Q1 or Jan 1970, or convert "
    "them with pd.to_datetime(..., format=...)."
)
_SERIAL_ORIGIN = pd.Timestamp("1899-12-30")
# The serial numbers of 1970 to 2049. Only these are suspected of being dates when nothing else says so.
_LIKELY_SERIALS = (25_569, 54_788)
_LAST_SERIAL = 110_000
_FIRST_WEEKDAYS = {ISO_WEEKS: "Mon", CDC_WEEKS: "Sun"}
_NOTES = {
    ISO_WEEKS: 'was read as ISO weeks, each labelled by its Monday. For the CDC\'s weeks, pass freq="W-SUN".',
    CDC_WEEKS: "was read as the CDC's weeks, each labelled by its Sunday, since ISO's fit less well.",
}
_JOINER = "+"
# The parts of a date, from the longest, with the words by which a column's name gives its part away.
_PARTS = {"year": "year|yr", "quarter": "quarter|qtr", "month": "month|^mon?$", "week": "week|wk", "day": "day"}
_PARTS |= {"date": "date", "hour": "hour|^hr$", "time": "time"}
_LAYOUTS = {
    ("year", "quarter"): "{}Q{}",
    ("year", "month"): "{}-{}",
    ("year", "week"): "{} week {}",
    ("year", "month", "day"): "{}-{}-{}",
    ("year", "month", "day", "hour"): "{}-{}-{} {}:00",
    ("date", "hour"): "{} {}:00",
    ("date", "time"): "{} {}",
}
# Two numbers whose columns' names do not tell what they are, joined as in 202152.
_MONTH_OR_WEEK = "{}{:0>2}"


class Reading(NamedTuple):
    """Labels as integers, periods or timestamps. `form` names the way they were read, where there are several."""

    labels: pd.Index
    form: str | None = None
    notes: tuple[Note, ...] = ()

    def noting(self, text: str, category: type[Warning] | None = None) -> "Reading":
        return self._replace(notes=(*self.notes, Note(text, category)))


class Context(NamedTuple):
    """What is known of the labels: their description and column name, the user's `freq`, and the sample's form."""

    what: str
    name: Any = None
    freq: Any = None
    form: str | None = None

    def is_named(self, *words: str) -> bool:
        return any(word in str(self.name).lower() for word in words)


def periods_of(years: Array, parts: Array, per_year: int) -> pd.PeriodIndex:
    """Months or quarters, which count from 1 in each year."""
    ordinals = (years - 1970) * per_year + parts - 1
    gaps = np.diff(np.unique(ordinals))
    # "1970-01", "1970-04", "1970-07", … are quarters named by their first month.
    step = int(gaps[0]) if len(gaps) > 2 and (gaps == gaps[0]).all() else 1
    dtype = pd.PeriodDtype(f"{step}{'M' if per_year == 12 else 'Q'}")
    return pd.PeriodIndex(pd.arrays.PeriodArray(ordinals.astype(np.int64), dtype=dtype))


def read_date_numbers(numbers: Array, context: Context) -> Reading:
    if numbers.dtype.kind not in "iu":
        numbers = numbers.astype(float)
        if (broken := ~np.isfinite(numbers) | (numbers != np.floor(numbers))).any():
            if _within(numbers, *_LIKELY_SERIALS):
                return _serials(numbers, context)
            raise ValueError(
                f"{context.what} has {numbers[broken][0]}, which is neither a date nor a whole number. {CURE}"
            )
    numbers = numbers.astype(np.int64)
    plain = Reading(pd.Index(numbers), NUMBERS)
    if context.form == NUMBERS or not len(numbers):
        return plain
    if _within(numbers, 150001, 250053) and _within(numbers % 100, 1, 53):
        return _months_or_weeks(plain, context)
    if _within(numbers, 15000101, 25001231):
        dates = pd.to_datetime(numbers.astype(str), format="%Y%m%d", errors="coerce")
        if not dates.hasnans:
            return Reading(dates, COMPACT_DAYS)
    if _within(numbers, 10_000, _LAST_SERIAL) and (context.form == SERIALS or _spacing_named(context)):
        return _serials(numbers, context)
    if _within(numbers, *_LIKELY_SERIALS) and context.name is not None and context.freq is None:
        return _numbers_or_serials(plain, context)
    return plain


def write_date_numbers(labels: pd.Index, form: str | None) -> pd.Index:
    """Labels as the numbers from which they were read."""
    if form == MONTHS:
        return 100 * labels.year.astype(np.int64) + labels.month
    if form == COMPACT_DAYS:
        return 10_000 * labels.year.astype(np.int64) + 100 * labels.month + labels.day
    if form in (ISO_WEEKS, CDC_WEEKS):
        # A week belongs to the year of its fourth day.
        fourth_days = labels + pd.Timedelta(days=3)
        return 100 * fourth_days.year.astype(np.int64) + (fourth_days.day_of_year - 1) // 7 + 1
    return (labels - _SERIAL_ORIGIN) / pd.Timedelta(days=1) if form == SERIALS else labels


def _within(numbers: Array, least: int, most: int) -> bool:
    return bool(numbers.min() >= least and numbers.max() <= most)


def _spacing_named(context: Context) -> str:
    """The user's `freq` without its multiple, such as "W-MON" or "MS". It is "" if that is a number or absent."""
    text = getattr(context.freq, "freqstr", context.freq)
    return text.lstrip("0123456789") if isinstance(text, str) else ""


def _is_even(numbers: Array) -> bool:
    return len(np.unique(np.diff(np.unique(numbers)))) <= 1


def _months_or_weeks(plain: Reading, context: Context) -> Reading:
    """197012 followed by 197101 is a year's end and not a gap of 88 periods, and so is 197052 followed by 197101."""
    numbers = plain.labels.to_numpy()
    spacing = _spacing_named(context)
    years, parts = np.divmod(numbers, 100)
    one_year = years.min() == years.max()
    may_be_months = parts.max() <= 12
    if context.form in (ISO_WEEKS, CDC_WEEKS) or spacing.startswith("W") or spacing == "D":
        return read_weeks(years, parts, context)
    if context.is_named("week", "wk") and context.freq is None and (one_year or not may_be_months):
        return read_weeks(years, parts, context)
    span = f"{context.what} runs from {numbers.min()} to {numbers.max()}"
    if may_be_months:
        months = Reading(periods_of(years, parts, 12), MONTHS)
        if not one_year or spacing or context.is_named("month"):
            return months
        text = f'{span}, which were read as months. Pass freq="W" if they are weeks, or freq="M" to confirm months.'
        return months.noting(text, InarxWarning)
    if context.freq is not None:
        return plain
    if one_year:
        return plain.noting(f'{span}, which were read as whole numbers. Pass freq="W" if they are weeks.')
    return plain if len(np.unique(numbers)) > 2 and _is_even(numbers) else read_weeks(years, parts, context)


def _serials(numbers: Array, context: Context) -> Reading:
    dates = _SERIAL_ORIGIN + pd.TimedeltaIndex(np.round(numbers * 86_400.0).astype(np.int64).astype("m8[s]"))
    return Reading(dates, SERIALS).noting(
        f"{context.what} was read as a spreadsheet's serial days, in which {numbers[0]:g} is {dates[0].date()}."
    )


def _numbers_or_serials(plain: Reading, context: Context) -> Reading:
    """Dates if only those are evenly spaced, as months and business days are. Otherwise the numbers stay."""
    numbers = plain.labels.to_numpy()
    serials = _serials(numbers, context)
    if not _is_even(numbers) and len(np.unique(numbers)) > 11 and is_evenly_spaced(serials.labels):
        return serials.noting("Pass freq=1 to keep whole numbers.")
    step = int(np.gcd.reduce(numbers - numbers[0]))
    if step not in (1, 7):
        return plain
    return plain.noting(
        f"{context.what} was read as whole numbers, which have no weekdays or seasons. If they are a spreadsheet's "
        f'serial days, in which {numbers[0]} is {serials.labels[0].date()}, pass freq="{"D" if step == 1 else "W"}". '
        f"If not, pass freq={step}.",
        InarxWarning,
    )


def _first_days(years: Array, form: str) -> Array:
    fourth_of_january = (years - 1970).astype("M8[Y]").astype("M8[D]") + np.timedelta64(3, "D")
    return np.busday_offset(fourth_of_january, 0, "backward", weekmask=_FIRST_WEEKDAYS[form])


def _week_starts(years: Array, weeks: Array, form: str) -> pd.DatetimeIndex:
    """The first day of each week, or NaT if its year has no such week."""
    days = _first_days(years, form) + (7 * (weeks - 1)).astype("m8[D]")
    exists = (weeks >= 1) & (days < _first_days(years + 1, form))
    return pd.to_datetime(np.where(exists, days.astype(str), "NaT"), format="%Y-%m-%d", errors="coerce")


def read_weeks(years: Array, weeks: Array, context: Context) -> Reading:
    """ISO's weeks, or the CDC's where only those exist or follow one another without a gap."""
    starts = {form: _week_starts(years, weeks, form) for form in _FIRST_WEEKDAYS}
    asked = {"W-MON": ISO_WEEKS, "W-SUN": CDC_WEEKS}.get(str(getattr(context.freq, "freqstr", context.freq)))
    chosen = context.form if context.form in starts else asked
    form = chosen or min(starts, key=lambda form: (starts[form].isna().sum(), not _is_even(starts[form].asi8)))
    if (unknown := starts[form].isna()).any():
        row = unknown.argmax()
        raise ValueError(
            f"{context.what} has week {weeks[row]} of {years[row]}, which is not a date in {form}. If the weeks "
            "follow another rule, give the date on which each starts."
        )
    reading = Reading(starts[form], form)
    return reading if chosen else reading.noting(f"{context.what} {_NOTES[form]}")


def time_name(time: Any) -> Any:
    """The name of the time column, given the user's `time`, which may list several."""
    if not isinstance(time, list):
        return time
    if not 1 <= len(time) <= 4:
        raise ValueError(f'time must list the parts of a date, such as ["year", "month", "day"], not {time!r}.')
    return time[0] if len(time) == 1 else _JOINER.join(map(str, time))


def time_parts(columns: Collection[Any], time: Any) -> list[Any]:
    """The columns that `time` joins, or none if it is not such a name or one of them is absent."""
    if not isinstance(time, str) or _JOINER not in time:
        return []
    labels = {str(label): label for label in columns}
    names = time.split(_JOINER)
    return [labels[name] for name in names] if labels.keys() >= set(names) else []


def with_time_column(frame: pd.DataFrame, time: Any) -> pd.DataFrame:
    """The frame with the joined column as text, if it has the parts and not yet the whole."""
    parts = time_parts(frame.columns, time)
    if not parts or time in frame.columns:
        return frame
    return frame.assign(**{time: join_parts({part: frame[part] for part in parts})})


def join_parts(columns: dict[Any, Any]) -> np.ndarray:
    """Text that `read_dates` takes, with None for a row in which any part is blank."""
    names, layout = _layout(list(columns))
    parts = pd.DataFrame({name: np.asarray(columns[name], object) for name in names})
    codes = parts.groupby(names, sort=False, dropna=False).ngroup().to_numpy()
    distinct = parts.iloc[np.unique(codes, return_index=True)[1]]
    if layout == _MONTH_OR_WEEK and not all(_as_text(part).isdigit() for part in distinct[names[1]].dropna()[:1]):
        layout = "{}-{}"
    texts = np.array([layout.format(*map(_as_text, row)) for row in distinct.to_numpy(object)], object)
    texts[np.any([blanks(distinct[name]) for name in names], axis=0)] = None
    return texts[codes]


def _layout(names: list[Any]) -> tuple[list[Any], str]:
    """The columns from the longest part to the shortest, and how to write them as one label."""
    found = {_part_named(name): name for name in names}
    parts = tuple(part for part in _PARTS if part in found)
    if len(parts) == len(names) and parts in _LAYOUTS:
        return [found[part] for part in parts], _LAYOUTS[parts]
    if len(parts) == len(names):
        known = ", ".join(str(list(layout)) for layout in _LAYOUTS)
        raise ValueError(f"time is {names!r}, which does not make a date. The lists that do are like {known}.")
    # The names do not tell, so the order does.
    return names, {2: _MONTH_OR_WEEK, 3: "{}-{}-{}", 4: "{}-{}-{} {}:00"}[len(names)]


def _part_named(name: Any) -> str | None:
    """The shortest part that a name mentions, so that "week_of_year" is a week."""
    return next((part for part in reversed(_PARTS) if re.search(_PARTS[part], str(name).lower())), None)


def _as_text(value: Any) -> str:
    if isinstance(value, pd.Timestamp):
        return str(value.date())
    return re.sub(r"^[QqWwMm](?=\d)|\.0$", "", str(value).strip())
