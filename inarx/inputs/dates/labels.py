"""Turning time labels, as users have them, into integers, periods or timestamps on their local clock."""

import datetime
import re
import unicodedata
import zoneinfo
from collections.abc import Iterator, Sequence
from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx._warnings import InarxWarning
from inarx.inputs.dates.date_forms import (
    CURE,
    DAY_FIRST,
    FISCAL_YEARS,
    ISO_WEEKS,
    MONTH_FIRST,
    UTC_STAMPS,
    YEAR_FIRST,
    Context,
    Reading,
    periods_of,
    read_date_numbers,
    read_weeks,
)
from inarx.inputs.dates.spacing import is_evenly_spaced

_NAME = r"[^\W\d_]{3,14}\.?"
_DAY = r"(\d\d?)(?:st|nd|rd|th|\.)?"
_WEEKDAY = rf"(?:{_NAME},? )?"
_CLOCK = r"(?:[T ,]+(\d\d?(?::\d\d| ?[AaPp]\.?[Mm]).*))?"
_NUMBER = r"[+-]?\d+(\.0*)?|\d{5}\.\d+"
# Each form of a day has three fields and a time of day, with the orders in which the fields may stand.
_DAYS = [
    (rf"(\d{{4}})[-/.] ?(\d\d?|{_NAME})[-/.] ?(\d\d?)\.?{_CLOCK}", [YEAR_FIRST]),
    (rf"(\d\d?)[-/.] ?(\d\d?)[-/.] ?(\d{{4}}){_CLOCK}", [DAY_FIRST, MONTH_FIRST]),
    (rf"{_WEEKDAY}{_DAY}[-/ ]?({_NAME}),?[-/ ]?(\d{{4}}){_CLOCK}", [DAY_FIRST]),
    (rf"{_WEEKDAY}({_NAME}) {_DAY},?[- ]?(\d{{4}}){_CLOCK}", [MONTH_FIRST]),
    (rf"(\d\d?)[-/.](\d\d?)[-/.](\d\d){_CLOCK}", [DAY_FIRST, MONTH_FIRST, YEAR_FIRST]),
    (rf"{_WEEKDAY}{_DAY}[-/ ]?({_NAME})[-/ ]?(\d\d){_CLOCK}", [DAY_FIRST, YEAR_FIRST]),
    (rf"{_WEEKDAY}({_NAME}) {_DAY},? (\d\d){_CLOCK}", [MONTH_FIRST]),
]
_YEAR_MONTH_DAY = {YEAR_FIRST: (0, 1, 2), DAY_FIRST: (2, 1, 0), MONTH_FIRST: (2, 0, 1)}
_TIME_OF_DAY = re.compile(
    r"(?P<hour>\d\d?)(?P<rest>:\d\d(?::\d\d(?:[.,]\d+)?)?)? ?(?:(?P<half>[ap])\.?m\.?)? ?"
    r"(?P<utc>Z|UTC|GMT)?(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?)?",
    re.IGNORECASE,
)
_MONTHS = [
    rf"(?P<year>\d{{4}}) ?[-/.mM ](?P<part>\d\d?|{_NAME})",
    rf"(?P<part>\d\d?(?=\D)|{_NAME}),?[-/. ]?(?P<year>\d{{4}})",
    rf"(?P<part>{_NAME})[-/ ]?'?(?P<year>\d\d)",
    rf"(?P<year>\d\d)[-/ ](?P<part>{_NAME})",
]
_QUARTERS = [
    r"(?P<year>\d{4}|\d\d)[-/: ]?[Qq](?P<part>[1-4])",
    r"[Qq](?P<part>[1-4])[-/ ]?'?(?P<year>\d{4}|\d\d)",
]
_ISO_WEEK = r"(?P<year>\d{4})[- ]?W(?P<part>\d\d?)"
_WEEKS = [
    r"(?i)(?P<year>\d{4})[-/_, ]*(?:w|wk|week|ew|kw)[- ]?(?P<part>\d\d?)",
    r"(?i)(?:w|wk|week|ew|kw)[- ]?(?P<part>\d\d?)[-/, ]+(?P<year>\d{4})",
]
_FISCAL_YEAR = r"(?:FY ?)?(\d{4}) ?[-/\u2013] ?(\d\d|\d{4})"
_FORMS = [_NUMBER, _FISCAL_YEAR, *_WEEKS, *_QUARTERS, *_MONTHS, *(pattern for pattern, _ in _DAYS)]
# The marks after the year, month and day in Chinese, Japanese and Korean, and the small words of other languages.
_AFTER_A_PART = re.compile("[年月년월] ?(?=\\d)")
_FILLER = re.compile("[年月日년월일]| del?(?= )| [гр]\\.$")
# The latest of some two-digit years is taken to be no later than this.
_LAST_SHORT_YEAR = 2049
_ENGLISH = "january february march april may june july august september october november december"
# The languages of Babel in which names are sought. Loading all that it has would take seconds.
_LANGUAGES = (
    "af ar bg ca cs cy da de de_AT el es et eu fa fi fr ga gl he hr hu id is it lt lv ms nb nl pl pt ro ru sk sl sq "
    "sr sr_Latn sv sw tr uk"
)
# Many zones share their changes of the clocks. These are tried first, so that the name is a familiar one.
_FAMILIAR = (
    *("America/New_York", "America/Chicago", "America/Denver", "America/Los_Angeles", "America/Anchorage"),
    *("America/Halifax", "America/St_Johns", "America/Mexico_City", "America/Santiago", "America/Sao_Paulo"),
    *("Europe/London", "Europe/Berlin", "Europe/Helsinki", "Europe/Moscow", "Asia/Jerusalem", "Africa/Cairo"),
    *("Australia/Sydney", "Australia/Adelaide", "Pacific/Auckland"),
)
_HOUR = np.timedelta64(1, "h")


def read_time(labels: Any, what: str) -> pd.Index:
    """An integer index, PeriodIndex or DatetimeIndex, in the given order. No label may be missing."""
    return read_dates(labels, what).labels


def read_dates(labels: Any, what: str, *, freq: Any = None, form: str | None = None) -> Reading:
    """As `read_time`, with the reading that was taken. `freq` or the `form` of earlier labels may settle which."""
    index = labels if isinstance(labels, pd.Index) else pd.Index(labels)
    is_plain_range = isinstance(index, pd.RangeIndex) and (index.name is None or (freq is None and form is None))
    if is_plain_range or isinstance(index, pd.PeriodIndex | pd.DatetimeIndex):
        return Reading(index)
    if isinstance(index, pd.MultiIndex):
        raise ValueError(f"{what} has several levels. Pass one series on one time index, or use forecast_many.")
    reading = _read_values(index, Context(what, index.name, freq, form))
    return reading._replace(labels=reading.labels.rename(index.name))


def _read_values(index: pd.Index, context: Context) -> Reading:
    if index.dtype.kind in "iuf":
        return read_date_numbers(index.to_numpy(), context)
    values = index.to_numpy(object).tolist()
    what = context.what
    if all(isinstance(value, str) for value in values):
        return read_date_text(values, context)
    if all(isinstance(value, datetime.date | np.datetime64) for value in values):
        if len({str(getattr(value, "tzinfo", None)) for value in values}) > 1:
            return read_date_text(list(map(str, values)), context)
        return Reading(pd.to_datetime(values))
    inferred = pd.Index(values)
    if isinstance(inferred, pd.PeriodIndex) or inferred.dtype.kind in "iuf":
        return read_dates(inferred.rename(index.name), what, freq=context.freq, form=context.form)
    odd = next((value for value in values if type(value) is not type(values[0])), values[0])
    raise ValueError(f"{what} has {odd!r}, which cannot be read as a date beside the others. {CURE}")


def read_date_text(texts: list[str], context: Context) -> Reading:
    if not texts:
        return Reading(pd.RangeIndex(0))
    texts = list(map(_tidy, texts))
    what = context.what
    if _match_all(_NUMBER, texts, what):
        return read_date_numbers(np.array(texts, float), context)
    if fiscal := _fiscal_years(texts, context):
        return fiscal
    for patterns, per_year in ((_WEEKS, 52), (_QUARTERS, 4), (_MONTHS, 12)):
        for pattern in patterns:
            if matches := _match_all(pattern, texts, what):
                return _parts_of_years(matches, per_year, texts, context)
    for pattern, orders in _DAYS:
        if matches := _match_all(pattern, texts, what):
            return _days(matches, orders, texts, context)
    raise ValueError(f"{what} has {texts[0]!r}, which cannot be read as a date. {CURE}")


def _tidy(text: str) -> str:
    text = " ".join(text.split())
    return text if text.isascii() and " de" not in text else _FILLER.sub("", _AFTER_A_PART.sub("-", text))


def unlike_the_dates(texts: list[str]) -> Array | None:
    """Marks the texts that are not in the commonest form of a date among them, or None if none has such a form."""
    texts = list(map(_tidy, texts))
    sample = texts[:: 1 + len(texts) // 30]
    form = max(_FORMS, key=lambda pattern: sum(bool(re.fullmatch(pattern, text)) for text in sample))
    matches = list(map(re.compile(form).fullmatch, texts))
    unlike = np.array([match is None for match in matches], bool)
    if form in _MONTHS and not unlike.all():
        unlike[~unlike] = _numbers([match["part"] for match in matches if match]) == 0
    return None if unlike.all() else unlike


def _match_all(pattern: str, texts: list[str], what: str) -> list[Any]:
    """Every text's match, or nothing if the first text has another form."""
    if not re.fullmatch(pattern, texts[0]):
        return []
    matches = list(map(re.compile(pattern).fullmatch, texts))
    if None in matches:
        raise ValueError(f"{what} has {texts[matches.index(None)]!r}, which is not a date like {texts[0]!r}. {CURE}")
    return matches


def _refuse_unread(unread: Any, texts: list[str], what: str) -> None:
    if unread.any():
        raise ValueError(f"{what} has {texts[unread.argmax()]!r}, which is not a date. {CURE}")


def _numbers(fields: Sequence[str]) -> Array:
    """The values of digits or of months' names, and 0 for any other word."""
    codes, distinct = pd.factorize(np.array(fields, object))
    months = month_numbers([field for field in distinct if not field.isdigit()])
    return np.array([int(field) if field.isdigit() else months[field] for field in distinct])[codes]


def _with_century(years: Array) -> Array:
    """Two-digit years as the shortest span that holds them all, so that 99 is followed by 00."""
    distinct = np.unique(years)
    last = distinct[np.diff(distinct, append=distinct[0] + 100).argmax()]
    return _LAST_SHORT_YEAR - (_LAST_SHORT_YEAR - last) % 100 - (last - years) % 100


def _noting_century(reading: Reading, what: str) -> Reading:
    years = reading.labels.year
    return reading.noting(
        f"{what} has two-digit years, which were read as {years.min()} to {years.max()}. For another century, write "
        "them with four digits."
    )


def _fiscal_years(texts: list[str], context: Context) -> Reading | None:
    """Years such as 2011/12. One of them alone may as well be a month, unless the sample has fiscal years."""
    if not re.fullmatch(_FISCAL_YEAR, texts[0]):
        return None
    matches: list[Any] = [re.fullmatch(_FISCAL_YEAR, text) for text in texts]
    if not all(match and str(int(match[1]) + 1).endswith(match[2]) for match in matches):
        return None
    if len(set(texts)) == 1 and 1 <= int(matches[0][2]) <= 12 and context.form != FISCAL_YEARS:
        return None
    years = pd.PeriodIndex([match[1] for match in matches], freq="Y")
    return Reading(years, FISCAL_YEARS).noting(
        f"{context.what} was read as fiscal years, each labelled by the year in which it starts: {texts[0]} is "
        f"{years[0]}."
    )


def _parts_of_years(matches: list[Any], per_year: int, texts: list[str], context: Context) -> Reading:
    years, parts = (_numbers([match[field] for match in matches]) for field in ("year", "part"))
    if per_year == 52:
        if re.fullmatch(_ISO_WEEK, texts[0]) and context.freq is None and context.form is None:
            # This is ISO's own notation, so nothing is guessed while its weeks exist.
            with suppress(ValueError):
                return read_weeks(years, parts, context._replace(form=ISO_WEEKS))
        return read_weeks(years, parts, context)
    is_short = len(matches[0]["year"]) == 2
    if per_year == 12 and not is_short and matches[0]["part"].isdigit():
        # 2021-52 is a week. A few numbers above 12 among months are slips, and are refused below.
        many_late_weeks = len(np.unique(parts[parts > 12])) > 2 and parts.max() <= 53
        if many_late_weeks or str(context.form).endswith("weeks") or str(context.freq).startswith("W"):
            return read_weeks(years, parts, context)
    _refuse_unread((parts < 1) | (parts > per_year), texts, context.what)
    if not is_short:
        return Reading(periods_of(years, parts, per_year))
    if per_year == 12 and len(set(texts)) > 2:
        as_days = _dates_of(np.full(len(years), 2000), parts, years)
        if not as_days.hasnans and np.median(np.diff(np.unique(as_days.day_of_year))) <= 7:
            as_months = np.unique(12 * _with_century(years) + parts)
            if np.median(np.diff(as_months)) > 3:
                raise ValueError(f"{context.what} has {texts[0]!r}, which may be a day that lacks its year. {CURE}")
    return _noting_century(Reading(periods_of(_with_century(years), parts, per_year)), context.what)


def _dates_of(years: Array, months: Array, days: Array) -> pd.DatetimeIndex:
    codes, distinct = pd.factorize(10_000 * years + 100 * months + days)
    return pd.to_datetime([f"{number:08}" for number in distinct], format="%Y%m%d", errors="coerce")[codes]


def _time_of_day(clock: str) -> tuple[str, float]:
    """A time on the 24-hour clock, or "NaT", and its offset from UTC in minutes, or NaN if it has none."""
    match = _TIME_OF_DAY.fullmatch(clock or "0:00")
    if match is None or int(match["hour"]) > (12 if match["half"] else 23):
        return "NaT", np.nan
    hour = int(match["hour"])
    if match["half"]:
        hour = hour % 12 + (12 if match["half"].lower() == "p" else 0)
    offset = 0.0 if match["utc"] else np.nan
    if match["sign"]:
        offset = float(f"{match['sign']}1") * (60 * int(match["hours"]) + int(match["minutes"] or 0))
    return f"1970-01-01 {hour:02}{(match['rest'] or ':00').replace(',', '.')}", offset


def _days(matches: list[Any], orders: list[str], texts: list[str], context: Context) -> Reading:
    """Each distinct day and time of day is parsed once, which makes every form about as quick as ISO's."""
    *fields, clocks = zip(*(match.groups("") for match in matches))
    numbers = [_numbers(field) for field in fields]
    what = context.what
    codes, distinct = pd.factorize(np.array(clocks, object))
    times, offsets = zip(*map(_time_of_day, distinct))
    parsed = pd.to_datetime(times, format="ISO8601", errors="coerce")
    since_midnight = (parsed - parsed.normalize())[codes]
    is_short = len(fields[_YEAR_MONTH_DAY[orders[0]][0]][0]) == 2
    candidates = {}
    for order in orders:
        years, months, days = (numbers[place] for place in _YEAR_MONTH_DAY[order])
        candidates[order] = _dates_of(_with_century(years) if is_short else years, months, days) + since_midnight
    reading = _choose_order(candidates, texts, context)
    reading = _noting_century(reading, what) if is_short else reading
    return _with_offsets(reading, np.array(offsets)[codes], what)


def _choose_order(candidates: dict[str, pd.DatetimeIndex], texts: list[str], context: Context) -> Reading:
    fewest = min(candidates.values(), key=lambda dates: dates.isna().sum())
    _refuse_unread(fewest.isna(), texts, context.what)
    valid = {order: dates for order, dates in candidates.items() if not dates.hasnans}
    if len(valid) == 1:
        return Reading(fewest, next(iter(valid)) if len(candidates) > 1 else None)
    if context.form in valid:
        return Reading(valid[context.form], context.form)
    differs = np.any([dates != fewest for dates in valid.values()], axis=0)
    if not differs.any():
        return Reading(fewest)
    fitting = [order for order, dates in valid.items() if is_evenly_spaced(dates)]
    reason = "only that reading is evenly spaced"
    if not fitting and len(valid) == 2 and YEAR_FIRST in valid:
        # Days taken for years scatter the dates over three decades.
        spans = {order: dates.max() - dates.min() for order, dates in valid.items()}
        fitting = [order for order, span in spans.items() if 3 * span < max(spans.values())]
        reason = "the other reading scatters them over many more years"
    example = texts[differs.argmax()]
    if len(fitting) != 1:
        raise ValueError(
            f"{context.what} is ambiguous: dates such as {example!r} can be read {' or '.join(valid)}, and their "
            "spacing does not settle it. Convert them with pd.to_datetime(..., dayfirst=True or False), or with "
            "its format=."
        )
    return Reading(valid[fitting[0]], fitting[0]).noting(
        f"{context.what} has dates such as {example!r}, which were read {fitting[0]} since {reason}. For another "
        "reading, convert them with pd.to_datetime(..., format=...)."
    )


def _with_offsets(reading: Reading, minutes: Array, what: str) -> Reading:
    """Local times in the zone that their offsets from UTC show."""
    if np.isnan(minutes).all():
        return reading
    if np.isnan(minutes).any():
        raise ValueError(f"{what} mixes dates with and without a time zone. Give all of them one.")
    local = reading.labels
    if (minutes == minutes[0]).all():
        zone = datetime.timezone(datetime.timedelta(minutes=minutes[0]))
        return reading._replace(labels=local.tz_localize(zone))
    if len(np.unique(local - local.normalize())) == 1:
        # One time of day across a change of the clocks: the local date is what is evenly spaced.
        return reading
    instants = (local - (60 * minutes).astype(np.int64).astype("m8[s]")).tz_localize("UTC")
    for name in _zone_names():
        if (instants.tz_convert(name).tz_localize(None) == local).all():
            return reading._replace(labels=instants.tz_convert(name)).noting(
                f"{what} has the offsets of the time zone {name}, whose clock the forecasts follow. For another, "
                "convert it with pd.to_datetime(..., utc=True) and tz_convert."
            )
    return reading._replace(labels=instants).noting(
        f"{what} has offsets that fit no one time zone, so its hours are those of UTC. For a local clock, convert it "
        "with pd.to_datetime(..., utc=True) and tz_convert.",
        InarxWarning,
    )


def _zone_names() -> Iterator[str]:
    yield from _FAMILIAR
    yield from sorted(name for name in zoneinfo.available_timezones() if "/" in name)


def month_numbers(words: list[str]) -> dict[str, int]:
    """Each word's month, in the language that knows the most of them. A name may be cut short.

    A word has 0 if that language lacks it, or if two such languages disagree, as Polish and Croatian do on listopad.
    """
    english = tuple((name, number) for number, name in enumerate(_ENGLISH.split(), 1))
    readings = [_read(words, english)]
    if not all(readings[0]):
        readings += [_read(words, _names(language)) for language in _LANGUAGES.split()]
    fewest = min(reading.count(0) for reading in readings)
    best = [reading for reading in readings if reading.count(0) == fewest]
    return {word: months[0] if len(set(months)) == 1 else 0 for word, *months in zip(words, *best)}


def _read(words: list[str], names: tuple[tuple[str, int], ...]) -> list[int]:
    found = [{number for name, number in names if name.startswith(start)} for start in map(_plain, words)]
    return [months.pop() if len(months) == 1 else 0 for months in found]


@cache
def _names(language: str) -> tuple[tuple[str, int], ...]:
    from babel.dates import get_month_names

    # German spreadsheets shorten March in a way of their own.
    return (("mrz", 3),) * (language == "de") + tuple(
        (_plain(name), number)
        for width in ("wide", "abbreviated")
        for context in ("format", "stand-alone")
        for number, name in get_month_names(width, context, language).items()
    )


def _plain(word: str) -> str:
    """A word without its case, accents and full stop."""
    return "".join(letter for letter in unicodedata.normalize("NFKD", word.casefold()) if letter.isalpha())


def restore_local_clock(reading: Reading, what: str) -> Reading:
    """Days, or bins of several hours, that were stored in UTC and so slip by an hour when the clocks change."""
    dates = reading.labels
    if not isinstance(dates, pd.DatetimeIndex) or dates.freq is not None or str(dates.tz) not in ("None", "UTC"):
        return reading
    naive = dates.tz_localize(None)
    gaps = np.diff(np.unique(naive.to_numpy()))
    if len(gaps) < 6:
        return reading
    step = min(np.sort(gaps)[len(gaps) // 2], 24 * _HOUR)
    slips = gaps % step
    slipped = np.isin(slips, [_HOUR, step - _HOUR])
    if step < 3 * _HOUR or not 0 < slipped.mean() <= 0.25 or slips[~slipped].astype(np.int64).any():
        return reading
    instants = naive.tz_localize("UTC")
    fitting = {}
    for name in _FAMILIAR:
        local = instants.tz_convert(name).tz_localize(None)
        if len(past_midnight := np.unique((local - local.normalize()).to_numpy() % step)) == 1:
            fitting[name] = past_midnight[0]
    if not fitting:
        return reading
    zone = min(fitting, key=fitting.__getitem__)
    return Reading(instants.tz_convert(zone), UTC_STAMPS, reading.notes).noting(
        f"{what} slips by an hour when the clocks change in {zone}, so it was read as UTC and put on that zone's "
        "clock. For another zone, convert it with tz_convert."
    )
