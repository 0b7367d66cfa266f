"""What the spacing of a calendar means for a baseline: its cycles, and how much history it takes."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from inarx._typing import Array
from inarx.inputs.dates.calendar import Calendar
from inarx.inputs.dates.cycles import DAY, Cycle, usual_step
from inarx.inputs.options import read_real

_FEWEST = 20
_HARMONICS = 6
# Without dates, the rows may be weeks, months or days. A cycle that the counts do not show is shrunk away.
_USUAL_PERIODS = (52.18, 12.0, 7.0)


class Wave(NamedTuple):
    """One harmonic of a cycle of `rows` periods, with its cosine and sine at each position of the calendar."""

    rows: float
    order: int
    columns: Array


@dataclass(frozen=True)
class Rhythm:
    """`span` is the number of periods in the longest cycle, and `fewest` the counts that a baseline needs."""

    waves: tuple[Wave, ...]
    span: float
    fewest: int

    @classmethod
    def of(cls, calendar: Calendar, period: Any = None) -> "Rhythm":
        """`period` is a cycle's length in rows, a list of lengths, 1 for no cycle, or None to go by the dates."""
        if period is None and calendar.dated:
            return cls._of_dates(calendar)
        given = _USUAL_PERIODS if period is None else [read_real("period", one, 0) for one in np.ravel(period).tolist()]
        if any(one != 1 and one < 2 for one in given):
            raise ValueError(f"period must be at least 2 rows, or 1 for no season, not {period!r}.")
        lengths = sorted(set(given) - {1})
        waves = [wave for rows in lengths for wave in _waves(rows, np.arange(calendar.length) / rows, _HARMONICS)]
        fewest = _FEWEST if period is None or not lengths else max(_FEWEST, int(lengths[0]))
        return cls(tuple(waves), max([*lengths, _FEWEST if lengths else 52]), fewest)

    @classmethod
    def _of_dates(cls, calendar: Calendar) -> "Rhythm":
        step = usual_step(calendar)
        if step > 190 * DAY:
            return cls((), _FEWEST, _FEWEST)
        if step < DAY:
            # The week's 7th, 14th and 21st harmonics are the day's first three. The rest let the weekend differ.
            orders = {"day": range(4, 13), "week": range(1, 24)}
        else:
            orders = {"week": range(1, 4)} if step == DAY else {}
            orders["year"] = range(1, _HARMONICS + 1)
        cycles = [Cycle(calendar, name) for name in orders if name != "day" or step <= DAY / 2]
        waves: list[Wave] = []
        for cycle in cycles:
            wanted = orders[cycle.name]
            waves += _waves(cycle.rows, cycle.phase(0, calendar.length), wanted[-1])[wanted[0] - 1 :]
        week_or_year = cycles[-1].rows if step != DAY else 7
        fewest = week_or_year * (1 if step > DAY else 4 if step == DAY else 2)
        return cls(tuple(waves), cycles[-1].rows, max(_FEWEST, int(fewest)))

    @property
    def window(self) -> int:
        """The most periods that a fit looks back."""
        return int(max(np.clip(8 * self.span, 120, 1500), 3 * self.span))

    @property
    def longest_outbreak(self) -> int:
        """A rise that lasts longer becomes the new level."""
        return int(np.clip(self.span / 2, 12, 90))

    def periods_between_fits(self, history: int) -> int:
        """A short history is fitted again sooner, since each count still tells much about the dispersion."""
        return int(np.clip(history / 8, 3, max(self.span / 2, 6) if self.span < 60 else max(28, self.span / 13)))


def _waves(rows: float, phase: Array, most: int) -> list[Wave]:
    angles = [2 * np.pi * order * phase for order in range(1, min(most, int(rows // 2)) + 1)]
    return [Wave(rows, order, np.column_stack([np.cos(at), np.sin(at)])) for order, at in enumerate(angles, 1)]
