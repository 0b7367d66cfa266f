"""Points in continuous time, as numbers or timestamps, and the clock that turns them into elapsed time."""

import datetime
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.inputs.dates.labels import read_time
from inarx.inputs.dates.spacing import fixed_length
from inarx.inputs.options import read_real
from inarx.inputs.values import as_number, blanks, read_numbers, to_pandas

_DURATIONS = (str, datetime.timedelta, np.timedelta64, pd.offsets.Tick, pd.offsets.Day)
# The units that pandas lacks.
_UNITS = {"week": "W", "weeks": "W", "Y": "365.25D", "year": "365.25D", "years": "365.25D"}


def read_times(values: Any, what: str) -> pd.Index:
    """One time or several, in the given order, as floats, timestamps or durations. A period stands for its start."""
    values = to_pandas(values)
    if isinstance(values, pd.DataFrame):
        values = values.squeeze(axis=1)
    if not pd.api.types.is_list_like(values):
        values = [values.item() if isinstance(values, np.ndarray) else values]
    if getattr(values, "ndim", 1) != 1:
        raise TypeError(f"{what} must be one column of numbers or timestamps.")
    series = pd.Series(values if hasattr(values, "dtype") else list(values)).infer_objects()
    if (missing := blanks(series)).any():
        raise ValueError(f"{what} is missing in row {missing.argmax()}. Give it its time, or drop it.")
    if series.dtype.kind == "m":
        return pd.TimedeltaIndex(series).rename(None)
    if series.dtype.kind != "M" and (series.empty or as_number(series.iloc[0]) is not None):
        return pd.Index(read_numbers(series, what, "row {}".format))
    stamps = read_time(series, what)
    return (stamps.start_time if isinstance(stamps, pd.PeriodIndex) else stamps).rename(None)


def read_duration(name: str, value: Any) -> pd.Timedelta:
    """A positive length of time, such as "h", "7D" or a Timedelta. A year is 365.25 days."""
    text = _UNITS.get(value, value) if isinstance(value, str) else value
    text = fixed_length(value) if isinstance(value, pd.offsets.Day) else text
    duration = pd.NaT
    if isinstance(value, _DURATIONS) and not (isinstance(value, str) and (as_number(value) or value.endswith("M"))):
        with suppress(ValueError):
            duration = pd.Timedelta(f"1{text}" if isinstance(text, str) and text[:1].isalpha() else text)
    if not duration > pd.Timedelta(0):
        raise ValueError(f'{name} must be a fixed length of time, such as "h", "D", "7D" or "Y", not {value!r}.')
    return duration


class Clock(NamedTuple):
    """Counts time from `origin`: a number, or else a timestamp or duration, with a `unit`."""

    origin: Any
    unit: Any = 1.0

    @classmethod
    def starting(cls, origin: Any, unit: Any, what: str) -> "Clock":
        if not isinstance(origin, pd.Timestamp | pd.Timedelta):
            if unit is not None:
                raise ValueError(f"unit is for timestamps, but {what} is a number. Leave it out, or pass timestamps.")
            return cls(float(origin))
        if unit is None:
            raise ValueError(
                f'{what} is a timestamp, so the intensity needs a unit of time. Pass unit="D" or the like.'
            )
        return cls(origin, read_duration("unit", unit))

    @property
    def dated(self) -> bool:
        return isinstance(self.unit, pd.Timedelta)

    def elapsed(self, times: pd.Index, what: str) -> Array:
        """The units from the origin to times that `read_times` has read."""
        if times.dtype.kind != pd.Index([self.origin]).dtype.kind:
            raise TypeError(
                f"{what} has {times[0]}, but time starts at {self.origin}. Give both as numbers or as timestamps."
            )
        if isinstance(times, pd.DatetimeIndex) and (times.tz is None) != (self.origin.tz is None):
            if times.tz is not None:
                raise ValueError(f"{what} has a time zone, but the start {self.origin} has none. Give both one.")
            times = times.tz_localize(self.origin.tz)
        return np.array((times - self.origin) / self.unit, float)

    def times(self, elapsed: Array) -> pd.Index:
        """The inverse of `elapsed`, to the microsecond."""
        if not self.dated:
            return pd.Index(self.origin + self.unit * elapsed)
        microseconds = np.round(elapsed * (self.unit / pd.Timedelta(microseconds=1))).astype("m8[us]")
        return self.origin + pd.TimedeltaIndex(microseconds)

    def span(self, name: str, value: Any) -> float:
        """A positive number of units, which a dated clock also takes as a duration."""
        if self.dated and isinstance(value, _DURATIONS):
            return float(read_duration(name, value) / self.unit)
        return read_real(name, value, above=0)
