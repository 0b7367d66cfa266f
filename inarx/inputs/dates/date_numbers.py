"""Numbers that may stand for dates: 202106, 202152, 20210630 and a spreadsheet's 44377."""

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx._warnings import InarxWarning
from inarx.inputs.dates.date_forms import (
    CDC_WEEKS,
    COMPACT_DAYS,
    CURE,
    ISO_WEEKS,
    MONTHS,
    NUMBERS,
    SERIALS,
    Context,
    Reading,
    periods_of,
)
from inarx.inputs.dates.spacing import is_evenly_spaced
from inarx.inputs.dates.weeks import read_weeks, week_numbers

_SERIAL_ORIGIN = pd.Timestamp("1899-12-30")
# The serial numbers of 1970 to 2049. Only these are suspected of being dates when nothing else says so.
_LIKELY_SERIALS = (25_569, 54_788)
_LAST_SERIAL = 110_000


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
        return pd.Index(week_numbers(labels))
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
    numbers, spacing = plain.labels.to_numpy(), _spacing_named(context)
    years, parts = np.divmod(numbers, 100)
    one_year, may_be_months = years.min() == years.max(), parts.max() <= 12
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
