"""The calendar of a place that closes at the same times every week."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.inputs.dates.calendar import OFF_GRID, DateCalendar
from inarx.inputs.dates.cycles import DAY, WEEKDAYS
from inarx.inputs.dates.spacing import fixed_length

# The value of `freq` that asks for the open periods although other dates are absent too.
OPEN = "open"
_MONDAY = pd.Timestamp("1970-01-05")
_WEEK = 7 * DAY


@dataclass(frozen=True, kw_only=True)
class OpenCalendar(DateCalendar):
    """The week is cut into slots as long as `offset`, from Monday on the local clock. Only `slots` are periods."""

    slots: tuple[int, ...]

    @property
    def step(self) -> pd.Timedelta:
        return fixed_length(self.offset)

    @property
    def counts_elapsed_time(self) -> bool:
        return False

    @property
    def slots_in_week(self) -> int:
        return _WEEK // self.step

    @property
    def open_table(self) -> Array:
        """Whether each slot is open, with a row for each day of the week."""
        return np.isin(np.arange(self.slots_in_week), self.slots).reshape(7, -1)

    @property
    def _origin(self) -> pd.Timestamp:
        """The start of the first slot of a week, which is after midnight if the periods start at 00:30, say."""
        return _MONDAY + (self.first - _MONDAY) % self.step

    def _ranks(self, dates: pd.DatetimeIndex) -> Array:
        """The number of open periods from the origin to each date, or OFF_GRID."""
        steps, rest = divmod(dates - self._origin, self.step)
        weeks, slots = np.divmod(np.asarray(steps, np.int64), self.slots_in_week)
        is_open = np.isin(slots, self.slots) & (rest == pd.Timedelta(0))
        return np.where(is_open, weeks * len(self.slots) + np.searchsorted(self.slots, slots), OFF_GRID)

    def _naive(self, start: int, stop: int) -> pd.DatetimeIndex:
        ranks = self._ranks(pd.DatetimeIndex([self.first]))[0] + np.arange(start, stop)
        weeks, places = np.divmod(ranks, len(self.slots))
        steps = weeks * self.slots_in_week + np.array(self.slots)[places]
        dates = self._origin.as_unit("s").to_datetime64() + steps * self.step.as_unit("s").to_timedelta64()
        return pd.DatetimeIndex(dates, name=self.name).as_unit(self.first.unit)

    def _locate_local(self, dates: pd.DatetimeIndex) -> Array:
        if self.step == DAY and (dates == dates.normalize()).all():
            dates = dates + (self.first - self.first.normalize())
        ranks = self._ranks(dates)
        return np.where(ranks == OFF_GRID, OFF_GRID, ranks - self._ranks(pd.DatetimeIndex([self.first]))[0])

    def _moved(self, start: int) -> dict[str, Any]:
        return {"first": self._naive(start, start + 1)[0]}

    def describe_closures(self) -> str:
        """What is closed, as in "every Sunday"."""
        table = self.open_table
        days = np.asarray(table.any(axis=1))
        closed = [f"every {name}" for name, is_open in zip(WEEKDAYS, days) if not is_open]
        if not table[days].all():
            same = "" if (table[days] == table[days][0]).all() else " (on some days more)"
            times = [self._origin + int(slot) * self.step for slot in np.flatnonzero(table.any(axis=0))]
            if len(times) < table.shape[1] and times[-1] - times[0] == (len(times) - 1) * self.step:
                closed.append(f"the periods before {times[0]:%H:%M} and after {times[-1]:%H:%M} of every day{same}")
            else:
                closed.append(f"the same {np.count_nonzero(~table[days])} periods of every week")
        return " and ".join(closed)


def find_closures(dates: pd.Index) -> tuple[OpenCalendar, Array] | None:
    """The open periods and each date's position among them, if some times of the week are always absent.

    The dates are distinct. Some open periods may be absent too, though no more than a third.
    """
    if isinstance(dates, pd.PeriodIndex) and fixed_length(dates.freq) is not None:
        dates = dates.to_timestamp()
    if not isinstance(dates, pd.DatetimeIndex) or len(dates) < 6:
        return None
    local = dates.tz_localize(None)
    # The longest step that holds all the dates and divides a day.
    ticks_in_day = DAY // pd.Timedelta(1, unit=local.unit)
    step = pd.Timedelta(int(np.gcd.reduce(local.asi8 - local.asi8[0], initial=ticks_in_day)), unit=local.unit)
    if step < pd.Timedelta(minutes=1) or step.microseconds or not local.is_unique:
        return None
    steps, per_week = np.asarray((local - _MONDAY) // step, np.int64), _WEEK // step
    seen = np.bincount(steps % per_week, minlength=per_week).reshape(7, -1) > 0
    # The number of times that each slot of the week comes round between the first date and the last.
    slots = np.arange(per_week)
    chances = ((steps.max() - slots) // per_week - (steps.min() - 1 - slots) // per_week).reshape(7, -1)

    patterns = []
    days, hours = seen.any(axis=1) | (chances.min(axis=1) < 2), seen.any(axis=0)
    if (chances.sum(axis=0)[~hours] >= 3).all():
        patterns.append(np.outer(days, hours))
    if (chances[~seen] >= 3).all():
        patterns.append(seen)
    patterns = [table for table in patterns if not table.all() and len(dates) >= 2 / 3 * chances[table].sum()]
    if not patterns:
        return None
    table = min(patterns, key=lambda table: chances[table].sum())
    offset = pd.offsets.Day() if step == DAY else pd.offsets.Second(step // pd.Timedelta(seconds=1))
    calendar = OpenCalendar(
        first=local.min(),
        offset=offset,
        tz=dates.tz,
        slots=tuple(np.flatnonzero(table).tolist()),
        length=0,
        name=dates.name,
    )
    positions = calendar.locate(dates)
    return replace(calendar, length=int(positions.max()) + 1), positions
