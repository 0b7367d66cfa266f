"""Calendars: evenly spaced labels that run on past both ends of a sample."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from inarx._limits import MAX_ROWS
from inarx._typing import Array
from inarx.inputs.dates.date_forms import UTC_STAMPS
from inarx.inputs.dates.labels import read_dates
from inarx.inputs.dates.spacing import common_step, fixed_length, infer_spacing, is_elapsed_time, self_contained

# The position of a label that falls between two periods.
OFF_GRID = np.iinfo(np.int64).min


def show(label: Any) -> str:
    """A label as a message prints it."""
    if isinstance(label, pd.Timestamp) and label == label.normalize():
        return str(label.date())
    return str(label)


@dataclass(frozen=True, kw_only=True)
class Calendar(ABC):
    """`length` periods. Position 0 is the first of them, and any whole number is a position."""

    first: Any
    length: int
    name: Hashable = None
    # The sample's own labels when they came complete, since building them anew can take milliseconds.
    known: pd.Index | None = field(default=None, compare=False, repr=False)
    # The way in which the sample's labels were read, so that later ones are read alike.
    form: str | None = field(default=None, compare=False)

    @abstractmethod
    def labels(self, start: int, stop: int) -> pd.Index: ...

    @abstractmethod
    def locate(self, labels: pd.Index) -> Array:
        """The positions of labels that `read_time` has read, or OFF_GRID."""

    @abstractmethod
    def _first_at(self, start: int) -> Any:
        """The value of `first` that puts position 0 at `start`."""

    @property
    def dated(self) -> bool:
        return not isinstance(self, IntegerCalendar)

    @property
    def index(self) -> pd.Index:
        if self.known is None:
            object.__setattr__(self, "known", self.labels(0, self.length))
        assert self.known is not None
        return self.known.view()

    def label(self, position: int) -> str:
        return show(self.window(int(position), int(position) + 1).index[0])

    def read(self, labels: Any, what: str) -> pd.Index:
        """Further labels, read as the sample's were: 202103 is a week if the sample's numbers were weeks."""
        return read_dates(labels, what, form=self.form).labels

    def can_locate(self, labels: pd.Index) -> bool:
        """Whether labels that `read` has read are of this calendar's kind: dates, or else whole numbers."""
        return self.dated != (labels.dtype.kind == "i")

    def window(self, start: int, stop: int) -> Self:
        inside = self.known is not None and 0 <= start <= stop <= self.length
        known = self.index[start:stop] if inside else None
        return replace(self, length=stop - start, known=known, first=self._first_at(start))

    def position(self, when: Any, what: str) -> int:
        """The position of one label, given in any form that a time column may have."""
        labels = self.read([when], what)
        if isinstance(when, str | Real) and self.dated and labels.dtype.kind == "i" and 1000 <= labels[0] <= 9999:
            labels = pd.PeriodIndex([pd.Period(str(labels[0]), "Y")])
        if not self.can_locate(labels) or (position := self.locate(labels)[0]) == OFF_GRID:
            raise ValueError(
                f"{what} is {when!r}, which is not a period of the series. Its periods are "
                f"{self.label(0)}, {self.label(1)} and so on."
            )
        return int(position)


def _steps(distance: Array, step: int) -> Array:
    return np.where(distance % step == 0, distance // step, OFF_GRID)


@dataclass(frozen=True, kw_only=True)
class IntegerCalendar(Calendar):
    first: int = 0
    step: int = 1

    def labels(self, start: int, stop: int) -> pd.Index:
        return pd.RangeIndex(self.first + start * self.step, self.first + stop * self.step, self.step, name=self.name)

    def locate(self, labels: pd.Index) -> Array:
        numbers = labels if labels.dtype.kind == "i" else labels.year
        return _steps(numbers.to_numpy(np.int64) - self.first, self.step)

    def _first_at(self, start: int) -> int:
        return self.first + start * self.step


@dataclass(frozen=True, kw_only=True)
class PeriodCalendar(Calendar):
    first: int
    dtype: pd.PeriodDtype

    def labels(self, start: int, stop: int) -> pd.Index:
        ordinals = self.first + self.dtype.freq.n * np.arange(start, stop)
        return pd.PeriodIndex(pd.arrays.PeriodArray(ordinals, dtype=self.dtype), name=self.name)

    def locate(self, labels: pd.Index) -> Array:
        if isinstance(labels, pd.DatetimeIndex):
            labels = labels.tz_localize(None).to_period(self.dtype.freq.base)
        elif labels.dtype != self.dtype:
            labels = labels.asfreq(self.dtype.freq.base, how="start")
        return _steps(labels.asi8 - self.first, self.dtype.freq.n)

    def _first_at(self, start: int) -> int:
        return self.first + start * self.dtype.freq.n


@dataclass(frozen=True, kw_only=True)
class DateCalendar(Calendar):
    """`first` has no time zone. It is in UTC if the spacing is elapsed time, and otherwise local."""

    first: pd.Timestamp
    offset: pd.DateOffset
    tz: Any = None
    # Whether a date is the last day of its week or weeks, and not the first.
    week_ending: bool = field(default=False, compare=False)

    def __getstate__(self) -> dict[str, Any]:
        offset = self_contained(self.offset)
        if offset is self.offset:
            return vars(self)
        known = None if self.known is None else pd.DatetimeIndex(self.known, freq=None)
        return vars(self) | {"offset": offset, "known": known}

    @property
    def counts_elapsed_time(self) -> bool:
        return is_elapsed_time(self.offset)

    @property
    def _drifts(self) -> bool:
        """Whether short months pull the day back for good, as pandas has it: 31 January, 28 February, 28 March."""
        steps = self.offset.kwds.keys() if type(self.offset) is pd.DateOffset else set()
        return self.first.day > 28 and bool(steps) and steps <= {"months", "years"}

    def read(self, labels: Any, what: str) -> pd.Index:
        dates = super().read(labels, what)
        if self.form == UTC_STAMPS and isinstance(dates, pd.DatetimeIndex) and dates.tz is None:
            instants = dates.tz_localize("UTC")
            return instants if (self.locate(instants) != OFF_GRID).all() else dates
        return dates

    def _naive(self, start: int, stop: int) -> pd.DatetimeIndex:
        if start < 0 < stop and self._drifts:
            before = [self._first_at(position) for position in range(start, 0)]
            return pd.DatetimeIndex(before, name=self.name).append(self._naive(0, stop))
        freq = (type(self.offset) is pd.DateOffset and fixed_length(self.offset)) or self.offset
        try:
            first = self._first_at(start)
            return pd.date_range(first, periods=stop - start, freq=freq, name=self.name, unit=self.first.unit)
        except (OverflowError, ValueError, NotImplementedError):
            raise ValueError(
                f"{stop:,} periods from {show(self.first)} reach beyond the dates that pandas can hold. Use fewer "
                "steps, or a PeriodIndex."
            ) from None

    def labels(self, start: int, stop: int) -> pd.Index:
        dates = self._naive(start, stop)
        if self.tz is None:
            return dates
        if self.counts_elapsed_time:
            return dates.tz_localize("UTC").tz_convert(self.tz)
        return in_zone(dates, self.tz)

    def locate(self, labels: pd.Index) -> Array:
        if isinstance(labels, pd.PeriodIndex):
            # A period stands for the first date of the calendar that falls in it.
            starts = self._strip_zone(labels.start_time)
            start, grid = self._grid_around(starts)
            place = grid.searchsorted(starts)
            return np.where(grid[place] <= self._strip_zone(labels.end_time), start + place, OFF_GRID)
        return self._locate_local(self._strip_zone(labels))

    def _locate_local(self, dates: pd.DatetimeIndex) -> Array:
        if isinstance(self.offset, pd.offsets.Tick) or (
            type(self.offset) is pd.DateOffset and fixed_length(self.offset)
        ):
            steps, rest = divmod(dates - self.first, fixed_length(self.offset))
            return np.where(rest == pd.Timedelta(0), steps, OFF_GRID)
        start, grid = self._grid_around(dates)
        if (dates == dates.normalize()).all() and grid.normalize().is_unique:
            grid = grid.normalize()
        place = grid.get_indexer(dates)
        return np.where(place >= 0, start + place, OFF_GRID)

    def _strip_zone(self, dates: pd.DatetimeIndex) -> pd.DatetimeIndex:
        if self.tz is not None and self.counts_elapsed_time:
            return (dates.tz_localize(self.tz) if dates.tz is None else dates).tz_convert(None)
        if self.tz is not None and dates.tz is not None:
            dates = dates.tz_convert(self.tz)
        return dates.tz_localize(None)

    def _grid_around(self, dates: pd.DatetimeIndex) -> tuple[int, pd.DatetimeIndex]:
        """A stretch of the calendar that begins before the dates and ends after them, and its first position."""
        pace = (self._first_at(60) - self.first) / 60
        start, stop = (int((date - self.first) / pace) for date in (dates.min(), dates.max()))
        while self._first_at(start) >= dates.min():
            start -= 1 + abs(start) // 64
        while self._first_at(stop) <= dates.max():
            stop += 1 + abs(stop) // 64
        check_span(stop - start)
        return start, self._naive(start, stop + 1)

    def _first_at(self, start: int) -> pd.Timestamp:
        if start > 0 and self._drifts:
            # Within 48 steps the dates have met the shortest month that they ever will.
            settled = pd.date_range(self.first, periods=min(start, 48) + 1, freq=self.offset)[-1]
            return (settled + max(start - 48, 0) * self.offset).as_unit(self.first.unit)
        if start < 0 and isinstance(self.offset, pd.offsets.Easter):
            # From any time after its midnight, pandas' first step back ends on the same Easter.
            midnight = self.first.normalize()
            return (midnight + start * self.offset + (self.first - midnight)).as_unit(self.first.unit)
        return (self.first + start * self.offset).as_unit(self.first.unit) if start else self.first


def in_zone(dates: pd.DatetimeIndex, zone: Any) -> pd.DatetimeIndex:
    """Local times in a zone. One that the clocks repeat is the earlier, and one that they skip moves forward."""
    return dates.tz_localize(zone, ambiguous=np.ones(len(dates), bool), nonexistent="shift_forward")


def without_zone(date: pd.Timestamp, offset: pd.DateOffset) -> pd.Timestamp:
    """A date as a `DateCalendar` with this spacing keeps its first."""
    return date.tz_convert(None) if date.tz and is_elapsed_time(offset) else date.tz_localize(None)


def check_span(length: int) -> None:
    if length > MAX_ROWS:
        raise ValueError(
            f"The dates span {length:,} periods, beyond the limit of {MAX_ROWS:,} rows. Look for a mistyped "
            'date, or add up the rows within periods, as with freq="D" and duplicates="sum".'
        )


def make_calendar(labels: pd.Index, what: str) -> Calendar:
    """The calendar that spans labels from `read_time`, which are distinct and rising."""
    calendar: Calendar
    if isinstance(labels, pd.PeriodIndex):
        calendar = PeriodCalendar(first=labels[0].ordinal, dtype=labels.dtype, length=0)
        positions = calendar.locate(labels)
        refuse_off_grid(positions, labels, calendar, what)
    elif isinstance(labels, pd.DatetimeIndex):
        if labels.freq is not None and labels.freq.n > 0:
            offset = labels.freq
            positions = np.arange(len(labels))
        elif len(labels) > 1:
            offset, positions = infer_spacing(labels)
        else:
            raise ValueError(f"{what} has one date, {show(labels[0])}: too few to tell their spacing. Pass freq=.")
        calendar = DateCalendar(first=without_zone(labels[0], offset), offset=offset, tz=labels.tz, length=0)
    else:
        step, positions = common_step(labels.to_numpy())
        calendar = IntegerCalendar(first=int(labels[0]), step=step, length=0)
    length = int(positions[-1]) + 1
    check_span(length)
    known = labels.copy(deep=True) if length == len(labels) and calendar.dated else None
    return replace(calendar, length=length, name=labels.name, known=known)


def refuse_off_grid(positions: Array, labels: pd.Index, calendar: Calendar, what: str) -> None:
    if (positions == OFF_GRID).any():
        raise ValueError(
            f"{what} has {show(labels[positions.argmin()])}, which is not a period of the series. Its periods are "
            f"{calendar.label(0)}, {calendar.label(1)} and so on."
        )


def first_row(own: Calendar, other: Calendar) -> int:
    """The row of a model's own calendar on which another starts, so that its functions of time keep their dates.

    It is 0 if only one of the two has dates, since nothing then ties them together.
    """
    if other is own or own.dated != other.dated:
        return 0
    first, second = own.locate(other.labels(0, 2))
    if second - first != 1:
        raise ValueError(
            f"The model counts time in the periods {own.label(0)}, {own.label(1)}, …, and does not carry over to "
            f"{other.label(0)}, {other.label(1)}, … Build a new model for that series."
        )
    return int(first)
