"""Turning time labels, as users have them, into integers, periods or timestamps."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from inarx.inputs.dates.date_forms import CURE, MIXED_ZONES, Context, Reading
from inarx.inputs.dates.date_numbers import read_date_numbers
from inarx.inputs.dates.date_text import read_date_text
from inarx.inputs.dates.zones import read_offsets


def read_time(labels: Any, what: str) -> pd.Index:
    """An integer index, PeriodIndex or DatetimeIndex, in the given order. No label may be missing."""
    return read_dates(labels, what).labels


def read_dates(labels: Any, what: str, *, freq: Any = None, form: str | None = None) -> Reading:
    """As `read_time`, with the reading that was taken. `freq` or the `form` of earlier labels may settle which."""
    index = labels if isinstance(labels, pd.Index) else pd.Index(labels)
    if isinstance(index, pd.PeriodIndex | pd.DatetimeIndex):
        return Reading(index)
    if isinstance(index, pd.RangeIndex) and index.name is None:
        return Reading(index)
    if isinstance(index, pd.MultiIndex):
        raise ValueError(f"{what} has several levels. Pass one series on one time index, or use forecast_many.")
    reading = _read_values(index, Context(what, index.name, freq, form))
    return reading._replace(labels=reading.labels.rename(index.name))


def _read_values(index: pd.Index, context: Context) -> Reading:
    if isinstance(index, pd.RangeIndex) and context.freq is None and context.form is None:
        return Reading(index)
    if index.dtype.kind in "iuf":
        return read_date_numbers(index.to_numpy(), context)
    values, what = index.to_numpy(object).tolist(), context.what
    if all(isinstance(value, str) for value in values):
        return read_date_text(values, context)
    if all(isinstance(value, datetime.date | np.datetime64) for value in values):
        zones = {str(getattr(value, "tzinfo", None)) for value in values}
        if len(zones) <= 1:
            return Reading(pd.DatetimeIndex(pd.to_datetime(values)))
        if "None" in zones:
            raise ValueError(f"{what} {MIXED_ZONES}")
        local = pd.to_datetime([value.replace(tzinfo=None) for value in values])
        return read_offsets(local, pd.to_datetime(values, utc=True), what)
    inferred = pd.Index(values)
    if isinstance(inferred, pd.PeriodIndex):
        return Reading(inferred)
    if inferred.dtype.kind in "iuf":
        return read_date_numbers(inferred.to_numpy(), context)
    odd = next((value for value in values if type(value) is not type(values[0])), values[0])
    raise ValueError(f"{what} has {odd!r}, which cannot be read as a date beside the others. {CURE}")
