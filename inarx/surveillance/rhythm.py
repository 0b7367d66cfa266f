"""What a calendar means for a baseline: its cycles, its special dates, and how much history it takes."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.inputs.dates.calendar import Calendar
from inarx.inputs.dates.cycles import DAY, Cycle, local_times, usual_step
from inarx.inputs.options import read_real
from inarx.panel.pooled.dates import names_of_days

_FEWEST = 20
_HARMONICS = 6
# Without dates, the rows may be weeks, months or days.
_USUAL_PERIODS = (52.18, 12.0, 7.0)
# The log odds, before any count, that a date has a factor of its own.
_ANY_DATE, _TURN_OF_YEAR, _HOLIDAY = -6.0, -0.3, 1.0


@dataclass(frozen=True)
class Rhythm:
    """The part of a baseline that all the series on a calendar share.

    Attributes
    ----------
    design : ndarray
        A row for each period: the loadings of the level, the slope and the autoregression, and then the harmonics.
    orders : ndarray
        The order of each harmonic's column. The higher it is, the smaller its coefficient is expected to be.
    dates, odds : ndarray
        The number of each period's holiday or date in the year, or 0, and each number's log odds of being special.
    span : float
        The number of periods in the longest cycle.
    fewest : int
        The counts that a baseline needs.
    """

    design: Array
    orders: Array
    dates: Array
    odds: Array
    span: float
    fewest: int

    @classmethod
    def of(cls, calendar: Calendar, period: Any = None, holidays: Any = None) -> Self:
        """`period` is a cycle's length in rows, a list of lengths, 1 for no cycle, or None to go by the dates."""
        by_dates = period is None and calendar.dated
        cycles, span, fewest = _cycles_of_dates(calendar) if by_dates else _cycles_of_rows(calendar.length, period)
        columns = [np.tile([1.0, 0.0, 1.0], (calendar.length, 1))]
        orders = []
        for rows, phase, most in cycles:
            for order in range(1, min(most, int(rows // 2)) + 1):
                columns += [np.cos(2 * np.pi * order * phase), np.sin(2 * np.pi * order * phase)]
                # The later harmonics of an hourly week let the weekend's days have another shape.
                orders += 2 * [order if most <= 12 else min(order, 4)]
        dates = _special_dates(calendar, holidays, by_dates and span > 50)
        return cls(np.column_stack(columns), np.array(orders, float), *dates, span, max(_FEWEST, int(fewest)))


# The rows in a cycle, each period's phase, and the most harmonics; then the span, and the fewest counts.
_Cycles = tuple[list[tuple[float, Array, int]], float, float]


def _cycles_of_rows(length: int, period: Any) -> _Cycles:
    given = _USUAL_PERIODS if period is None else [read_real("period", one, 0) for one in np.ravel(period).tolist()]
    if any(one != 1 and one < 2 for one in given):
        raise ValueError(f"period must be at least 2 rows, or 1 for no season, not {period!r}.")
    lengths = sorted(set(given) - {1})
    cycles = [(rows, np.arange(length) / rows, _HARMONICS) for rows in lengths]
    return cycles, max([*lengths, _FEWEST if lengths else 52]), 0 if period is None else min(lengths, default=0)


def _cycles_of_dates(calendar: Calendar) -> _Cycles:
    step = usual_step(calendar)
    if step > 190 * DAY:
        return [], 1, 0
    harmonics = {"day": 12} if step <= DAY / 2 else {}
    if step <= DAY:
        harmonics["week"] = 23
    if step >= DAY:
        harmonics["year"] = _HARMONICS
    cycles = []
    for name, most in harmonics.items():
        cycle = Cycle(calendar, name)
        cycles.append((cycle.rows, cycle.phase(0, calendar.length), min(most, int(cycle.rows // 2))))
    return cycles, cycle.rows, 28 if step == DAY else cycle.rows * (1 if step > DAY else 2)


def _special_dates(calendar: Calendar, holidays: Any, yearly: bool) -> tuple[Array, Array]:
    """Number the periods that come again: the holidays, the period after each, and the year's other weeks or days."""
    keys = np.zeros(calendar.length, np.int64)
    odds = np.full(calendar.length, _ANY_DATE)
    if not yearly and holidays is None:
        return keys, odds[:1]
    names = None if holidays is None else names_of_days("holiday", holidays, calendar, 0, calendar.length)
    times = local_times(calendar, 0, calendar.length)
    step = usual_step(calendar)
    if yearly and step >= DAY:
        weeks = np.minimum(times.isocalendar()["week"].to_numpy(np.int64), 52)
        keys = weeks if step > DAY else (32 * times.month + times.day).to_numpy(np.int64)
        odds[(weeks == 52) | (weeks <= 2)] = _TURN_OF_YEAR
    if names is not None:
        numbers = pd.factorize(np.append("", names))[0][1:]
        # What a holiday holds up is reported on the next working day.
        working = np.flatnonzero((numbers == 0) & ((times.day_of_week < 5) | (step > DAY)))
        for holiday in np.flatnonzero(numbers[: working.max(initial=0)] * (step >= DAY)):
            numbers[working[working.searchsorted(holiday)]] = -numbers[holiday]
        keys = np.where(numbers, 1000 * (24 * numbers + times.hour), keys)
        odds[numbers != 0] = _HOLIDAY
    dates = pd.factorize(np.append(0, keys))[0][1:]
    odds_by_date = np.full(dates.max() + 1, _ANY_DATE)
    odds_by_date[dates[::-1]] = odds[::-1]
    return dates, odds_by_date
