"""Turning time labels, as users have them, into integers, periods or timestamps."""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from inarx.inputs.spacing import is_evenly_spaced

_NAME = r"[A-Za-z]{3,9}\.?"
_CLOCK = r"(?:[T ,]+(\d{1,2}:\d\d.*))?"
_INTEGER = re.compile(r"[+-]?\d+(\.0*)?")
_YEAR_FIRST = re.compile(rf"(\d{{4}})[-/.] ?(\d\d?)[-/.] ?(\d\d?)\.?{_CLOCK}")
_YEAR_LAST = re.compile(rf"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{{4}}){_CLOCK}")
_NAMED_DAY = re.compile(
    rf"(?:{_NAME},? )?(?:\d\d?(?:st|nd|rd|th|\.)?[- ]?{_NAME}|{_NAME} \d\d?(?:st|nd|rd|th)?),?[- ]?\d{{4}}{_CLOCK}"
)
_MONTHS = [
    re.compile(rf"(?P<year>\d{{4}}) ?[-/.mM ](?P<part>\d\d?|{_NAME})"),
    re.compile(rf"(?P<part>\d\d?(?=\D)|{_NAME}),?[-/. ]?(?P<year>\d{{4}})"),
]
_QUARTERS = [
    re.compile(r"(?P<year>\d{4})[-/: ]?[Qq](?P<part>[1-4])"),
    re.compile(r"[Qq](?P<part>[1-4])[-/ ]?(?P<year>\d{4})"),
]
_WEEK = re.compile(r"(\d{4})[- ]?W(\d\d?)")
_MONTH_NAMES = "january february march april may june july august september october november december"
_CURE = (
    "Write dates in one form with four-digit years, such as 1970-01-31, 1970-01, 1970Q1 or Jan 1970, or convert "
    "them with pd.to_datetime(..., format=...)."
)


def read_time(labels: Any, what: str) -> pd.Index:
    """An integer index, PeriodIndex or DatetimeIndex, in the given order. No label may be missing."""
    index = labels if isinstance(labels, pd.Index) else pd.Index(labels)
    if isinstance(index, pd.RangeIndex | pd.PeriodIndex | pd.DatetimeIndex):
        return index
    if isinstance(index, pd.MultiIndex):
        raise ValueError(f"{what} has several levels. Pass one series on one time index, or use forecast_many.")
    if index.dtype.kind in "iuf":
        return _from_numbers(index, what)
    values = [value.strip() if isinstance(value, str) else value for value in index.to_numpy(object)]
    if all(isinstance(value, str) for value in values):
        return _from_text(values, what).rename(index.name)
    if all(isinstance(value, datetime.date | np.datetime64) for value in values):
        zones = {str(getattr(value, "tzinfo", None)) for value in values}
        if len(zones) > 1 and "None" in zones:
            raise ValueError(f"{what} mixes dates with and without a time zone. Give all of them one.")
        return pd.DatetimeIndex(pd.to_datetime(values, utc=len(zones) > 1), name=index.name)
    inferred = pd.Index(values, name=index.name)
    if isinstance(inferred, pd.PeriodIndex) or inferred.dtype.kind in "iuf":
        return read_time(inferred, what)
    odd = next((value for value in values if type(value) is not type(values[0])), values[0])
    raise ValueError(f"{what} has {odd!r}, which cannot be read as a date beside the others. {_CURE}")


def _from_numbers(index: pd.Index, what: str) -> pd.Index:
    numbers = index.to_numpy()
    if numbers.dtype.kind not in "iu":
        numbers = numbers.astype(float)
        broken = ~np.isfinite(numbers) | (numbers != np.floor(numbers))
        if broken.any():
            raise ValueError(f"{what} has {numbers[broken][0]}, which is neither a date nor a whole number. {_CURE}")
    numbers = numbers.astype(np.int64)
    # 197012 followed by 197101 is a year's end, not a gap of 88 periods.
    low, high = (numbers.min(), numbers.max()) if len(numbers) else (0, 0)
    if low >= 150001 and high <= 250012 and ((numbers - 1) % 100 < 12).all():
        return _periods(numbers // 100, numbers % 100, 12).rename(index.name)
    if low >= 15000101 and high <= 25001231:
        dates = pd.to_datetime(numbers.astype(str), format="%Y%m%d", errors="coerce")
        if not dates.hasnans:
            return dates.rename(index.name)
    return pd.Index(numbers, name=index.name)


def _match_all(pattern: re.Pattern[str], texts: list[str], what: str) -> list[Any]:
    """Every text's match, or nothing if the first text has another form."""
    if not pattern.fullmatch(texts[0]):
        return []
    matches = [pattern.fullmatch(text) for text in texts]
    if None in matches:
        raise ValueError(f"{what} has {texts[matches.index(None)]!r}, which is not a date like {texts[0]!r}. {_CURE}")
    return matches


def _from_text(texts: list[str], what: str) -> pd.Index:
    if not texts:
        return pd.RangeIndex(0)
    texts = [" ".join(text.split()) for text in texts]
    if _match_all(_INTEGER, texts, what):
        return _from_numbers(pd.Index([float(text) for text in texts]), what)
    for patterns, per_year in ((_QUARTERS, 4), (_MONTHS, 12)):
        for pattern in patterns:
            if matches := _match_all(pattern, texts, what):
                parts = np.array([_month_number(match["part"]) for match in matches])
                _refuse_unread((parts < 1) | (parts > per_year), texts, what)
                return _periods(np.array([int(match["year"]) for match in matches]), parts, per_year)
    if matches := _match_all(_WEEK, texts, what):
        dates = pd.to_datetime([f"{m[1]} {m[2]:0>2} 1" for m in matches], format="%G %V %u", errors="coerce")
    elif matches := _match_all(_YEAR_FIRST, texts, what):
        dates = _timestamps([(m[1], m[2], m[3], m[4]) for m in matches])
    elif matches := _match_all(_YEAR_LAST, texts, what):
        dates = _day_or_month_first(matches, texts, what)
    elif _match_all(_NAMED_DAY, texts, what):
        dates = pd.to_datetime(texts, format="mixed", errors="coerce")
    else:
        raise ValueError(f"{what} has {texts[0]!r}, which cannot be read as a date. {_CURE}")
    _refuse_unread(dates.isna(), texts, what)
    return dates


def _refuse_unread(unread: Any, texts: list[str], what: str) -> None:
    if unread.any():
        raise ValueError(f"{what} has {texts[unread.argmax()]!r}, which is not a date. {_CURE}")


def _month_number(part: str) -> int:
    if part.isdigit():
        return int(part)
    start = part.rstrip(".").lower()
    return next((number for number, name in enumerate(_MONTH_NAMES.split(), 1) if name.startswith(start)), 0)


def _periods(years: Any, parts: Any, per_year: int) -> pd.PeriodIndex:
    ordinals = (years - 1970) * per_year + parts - 1
    gaps = np.diff(np.unique(ordinals))
    # "1970-01", "1970-04", "1970-07", … are quarters named by their first month.
    step = int(gaps[0]) if len(gaps) > 2 and (gaps == gaps[0]).all() else 1
    dtype = pd.PeriodDtype(f"{step}{'M' if per_year == 12 else 'Q'}")
    return pd.PeriodIndex(pd.arrays.PeriodArray(ordinals.astype(np.int64), dtype=dtype))


def _timestamps(fields: list[tuple[str, str, str, str | None]]) -> pd.DatetimeIndex:
    texts = [f"{year}-{month:0>2}-{day:0>2} {clock or ''}".strip() for year, month, day, clock in fields]
    offsets = {match[0] for *_, clock in fields if clock and (match := re.search(r"[+-]\d\d:?\d\d$|Z$", clock))}
    form = "mixed" if re.search(r"[AaPp][Mm]$| \d:", texts[0] + texts[-1]) else "ISO8601"
    dates = pd.to_datetime(texts, format=form, errors="coerce", utc=len(offsets) > 1)
    if len(offsets) > 1 and len({clock[:5] for *_, clock in fields if clock}) == 1:
        # One time of day across a change of the clocks: the local date is what is evenly spaced.
        return _timestamps([(year, month, day, clock and clock[:5]) for year, month, day, clock in fields])
    return dates


def _day_or_month_first(matches: list[Any], texts: list[str], what: str) -> pd.DatetimeIndex:
    day_first = _timestamps([(m[3], m[2], m[1], m[4]) for m in matches])
    month_first = _timestamps([(m[3], m[1], m[2], m[4]) for m in matches])
    if day_first.hasnans or month_first.hasnans or day_first.equals(month_first):
        return min(day_first, month_first, key=lambda dates: dates.isna().sum())
    even = [dates for dates in (day_first, month_first) if is_evenly_spaced(dates)]
    if len(even) != 1:
        example = texts[(day_first != month_first).argmax()]
        raise ValueError(
            f"{what} is ambiguous: dates such as {example!r} can be read day first or month first, and their "
            "spacing does not settle it. Convert them with pd.to_datetime(..., dayfirst=True or False)."
        )
    return even[0]
