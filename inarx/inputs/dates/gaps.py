"""Absent dates: the weekly closures that explain them, and otherwise what to say of them and which cures suit."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.inputs.dates.calendar import OFF_GRID, Calendar, DateCalendar, show
from inarx.inputs.dates.cycles import DAY, WEEKDAYS, usual_step
from inarx.inputs.dates.spacing import fixed_length

# The value of `freq` that asks for the open periods although other dates are absent too.
OPEN = "open"
_MONDAY = pd.Timestamp("1970-01-05")
_WEEK = 7 * DAY
FILL_CURE = 'Pass gaps="missing" if the counts of absent periods are unknown, or gaps="zero" if they were zero.'
_ADD_UP = 'add up the rows within periods, as with freq="D" and duplicates="sum"'
# A nearly empty calendar of more periods than this takes minutes to fill, and is hardly ever meant.
_LONG_CALENDAR = 500_000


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

    def _first_at(self, start: int) -> pd.Timestamp:
        return self._naive(start, start + 1)[0]

    def describe_closures(self) -> str:
        """What is closed, as in "every Sunday"."""
        table = np.isin(np.arange(self.slots_in_week), self.slots).reshape(7, -1)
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


def find_closures(dates: pd.Index) -> OpenCalendar | None:
    """The open periods from the first date to the last, if some times of the week are always absent.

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
    steps = np.asarray((local - _MONDAY) // step, np.int64)
    per_week = _WEEK // step
    seen = np.bincount(steps % per_week, minlength=per_week).reshape(7, -1) > 0
    # The number of times that each slot of the week comes round between the first date and the last.
    slots = np.arange(per_week)
    chances = ((steps.max() - slots) // per_week - (steps.min() - 1 - slots) // per_week).reshape(7, -1)

    patterns = []
    days = seen.any(axis=1) | (chances.min(axis=1) < 2)
    hours = seen.any(axis=0)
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
    return calendar.window(0, int(calendar.locate(dates).max()) + 1)


class FarOff(NamedTuple):
    """Masks of the dates that lie far before and after the rest, and of those too far to be anything but a slip."""

    early: Array
    late: Array
    absurd: Array


def find_far_off(labels: pd.Index) -> FarOff:
    """The few dates at either end that are cut off by a gap of many usual steps, and longer than the rest or a year."""
    ticks = (labels.to_numpy() if labels.dtype.kind == "i" else labels.asi8).astype(float)
    distinct = np.unique(ticks)
    if len(distinct) < 6:
        return FarOff(*np.zeros((3, len(ticks)), bool))
    few = max(1, min(len(distinct) // 10, 3 + len(distinct) // 100))
    span = distinct[-1 - few] - distinct[few]
    gaps = np.diff(distinct)
    step = span / (len(distinct) - 2 * few - 1)
    is_dated = isinstance(labels, pd.DatetimeIndex)
    year = pd.Timedelta(days=365) / pd.Timedelta(1, unit=labels.unit) if is_dated else np.inf

    def beyond(width: float) -> tuple[Array, Array]:
        last_early = distinct[:few][gaps[:few] > width].max(initial=-np.inf)
        first_late = distinct[-few:][gaps[-few:] > width].min(initial=np.inf)
        return ticks <= last_early, ticks >= first_late

    far = max(50 * step, min(span, year / 2))
    absurd = max(far, 2 * span, 5 * year if is_dated else 100 * step)
    return FarOff(*beyond(far), np.logical_or(*beyond(absurd)))


class Pace(NamedTuple):
    """How a table's rows come: their number in a period, and the longest pause that has come three times."""

    rows: float
    pause: int

    @classmethod
    def of(cls, rows: Array) -> "Pace":
        """From the number of rows in each period."""
        pauses = np.diff(np.flatnonzero(rows)) - 1
        return cls(float(rows.mean()), int(np.sort(np.append(pauses, [0, 0, 0]))[-3]))

    def first_stray(self, rows: Array) -> int:
        """The period from which on there are only a few rows, after a pause that should have had many; or the end."""
        periods = np.flatnonzero(rows)
        pauses = np.diff(periods, prepend=-1) - 1
        rest = np.cumsum(rows[periods][::-1])[::-1]
        is_stray = (pauses > self.pause) & (rest <= self.rows * np.minimum(0.5, 0.05 * (pauses + 1)))
        return int(periods[is_stray][0]) if is_stray.any() else len(rows)


def judge_gaps(calendar: Calendar, positions: Array, what: str, gaps: str, *, spacing_given: bool) -> str:
    """Why the periods up to the last of these rising positions that have no row look like a fault in the dates.

    It is "" if they look like an ordinary table's. Under gaps="error" it is the whole error, with the cures that suit.
    """
    if positions[-1] < len(positions):
        return ""
    labels = calendar.labels(0, int(positions[-1]) + 1)[positions]
    far = find_far_off(labels)
    if (is_far := far.early | far.late).any():
        rest = labels[~is_far]
        found = f"{what} has {show(labels[is_far][0])}, far from the other dates, {show(rest[0])} to {show(rest[-1])}."
        return f"{found} Check that it is not mistyped."
    if not spacing_given and (finer := _too_fine(calendar, positions, what)):
        return finer
    closures = find_closures(labels) if len(labels) >= 20 else None
    if closures and closures.length >= 0.95 * calendar.length:
        closures = None
    if gaps != "error" and closures:
        return (
            f'They include {closures.describe_closures()}. If those are closures, pass freq="open" to leave them '
            "out of the calendar."
        )
    if gaps != "error":
        return _regular_runs(calendar, positions) or _long_run(calendar, positions, gaps)
    if closures and not spacing_given:
        calendar = closures
        positions = closures.locate(labels)
        cure = f'Add freq="open" to leave out {closures.describe_closures()}, for which there is never a row.'
    elif labels.dtype.kind == "i" and 15_000 < labels[0] < 60_000:
        cure = 'If these are a spreadsheet\'s serial days, pass their spacing, such as freq="D" or "MS".'
    else:
        return ""
    first = np.append(positions != np.arange(len(positions)), True).argmax()
    return f"{what} has no row for {calendar.label(int(first))}. {FILL_CURE} {cure}"


def refuse_near_spacing(calendar: Calendar, positions: Array, what: str, *, summed: bool) -> None:
    """Refuse dates that have no spacing of their own, so that the calendar which holds them is mostly empty."""
    steps = np.diff(positions[positions != OFF_GRID])
    periods_a_row = calendar.length / len(positions)
    is_fine = calendar.dated and len(steps) > 1 and usual_step(calendar) < pd.Timedelta(minutes=15)
    is_log = is_fine and (periods_a_row > 2 if summed else np.median(steps) >= 20)
    if is_log or (calendar.dated and calendar.length > _LONG_CALENDAR and periods_a_row > 10):
        raise ValueError(
            f"{what} looks like the timestamps of a log: its {len(positions):,} dates make {calendar.length:,} "
            f"periods, mostly empty. To count them, {_ADD_UP}, or pass freq= if this spacing is meant."
        )
    if len(steps) >= 5 and steps.min() >= 3 and steps.max() <= 1.5 * steps.min():
        odd = positions[positions != OFF_GRID][1 + np.abs(steps - np.median(steps)).argmax()]
        raise ValueError(
            f"{what} is not evenly spaced, as at {calendar.label(odd)}: its rows are {steps.min():,} to "
            f"{steps.max():,} of the periods {calendar.label(0)}, {calendar.label(1)}, … apart. Correct that date if "
            "it is a slip. Label retail months of four and five weeks by their month, or 1, 2, 3, …, and give their "
            "lengths as the exposure."
        )


def _too_fine(calendar: Calendar, positions: Array, what: str) -> str:
    """A description of a spacing that is finer than most rows have, or ""."""
    steps = np.diff(positions)
    if len(steps) < 8 or (usual := np.median(steps)) < 2:
        return ""
    # Months differ in length by a ninth.
    is_usual = np.abs(steps - usual) <= usual / 9
    periods = f"{calendar.label(0)}, {calendar.label(1)}, …"
    if is_usual.mean() >= 0.75:
        off_step = np.flatnonzero(~is_usual & (steps % usual != 0))
        row = off_step[0] if len(off_step) else (steps != usual).argmax()
        odd = positions[0] if row == 0 and steps[1] == usual else positions[row + 1]
        return (
            f"{what} has {calendar.label(odd)}, which is out of step with the other dates. It makes the periods "
            f"{periods}, though most rows are {usual:,.0f} of those apart. Correct that date, or {_ADD_UP}."
        )
    return ""


def _regular_runs(calendar: Calendar, positions: Array) -> str:
    steps = np.diff(positions)
    runs = np.flatnonzero(steps > 1)
    if len(runs) < 4:
        return ""
    lengths = steps[runs] - 1
    distances = np.diff(positions[runs + 1])
    length = np.median(lengths)
    distance = np.median(distances)
    # A few single periods can be equally far apart by chance.
    if len(runs) * length < 8 or min(np.mean(lengths == length), np.mean(distances == distance)) < 0.8:
        return ""
    return (
        f"They follow a pattern, {length:,.0f} in every {distance:,.0f} periods from "
        f"{calendar.label(positions[runs[0]] + 1)}. Check that the dates were read as you mean them."
    )


def _long_run(calendar: Calendar, positions: Array, gaps: str) -> str:
    absent = np.diff(positions, prepend=-1) - 1
    longest = int(absent.max())
    after = positions[absent.argmax()]
    # The share of the other periods that are absent says how long a run chance would give.
    share = (absent.sum() - longest + 1) / (calendar.length - longest + 2)
    stands_out = longest >= calendar.length / 2 or (gaps == "zero" and share < 0.1)
    if longest < 14 or not stands_out or calendar.length * share**longest > 1e-6:
        return ""
    cure = ', and pass gaps="missing" if nothing was recorded then' if gaps == "zero" else ""
    return (
        f"{longest:,} of them are one run, from {calendar.label(after - longest)} to {calendar.label(after - 1)}. "
        f"Check the dates on both sides of it{cure}."
    )
