"""Formula terms that are functions of time, and so extend into the future by themselves."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inarx._limits import check_cells
from inarx._typing import Array
from inarx.inputs.calendar import Calendar
from inarx.inputs.options import read_real, read_whole

TIME_TERMS = ("trend", "fourier", "season", "step", "pulse")


class Term(NamedTuple):
    """A term's values, and the name of each column by the suffix that patsy gives it."""

    values: Any
    names: dict[str, str]


class TimeTerms:
    """The terms at the given positions of the calendar on which a model was first built."""

    def __init__(self, calendar: Calendar, positions: Array) -> None:
        self._calendar, self._positions = calendar, positions

    def trend(self) -> Term:
        """0, 1, 2, … from the first row."""
        return Term(self._positions.astype(float), {"": "trend"})

    def fourier(self, period: float, harmonics: int = 1) -> Term:
        """cos and sin of 2πkt/period for k = 1..harmonics."""
        period = read_real("The period of fourier()", period, above=1)
        harmonics = read_whole("The number of harmonics of fourier()", harmonics, 1)
        if 2 * harmonics > period:
            raise ValueError(f"fourier() with a period of {period:g} has at most {int(period // 2)} harmonics.")
        check_cells(2 * harmonics * len(self._positions), "fourier()", "Use fewer harmonics.")
        columns = {}
        for k in range(1, harmonics + 1):
            angle = 2 * np.pi * (k * self._positions % period) / period
            columns[f"cos{period:g}.{k}"] = np.cos(angle)
            if 2 * k < period:  # at 2k = period the sine is zero in every row
                columns[f"sin{period:g}.{k}"] = np.sin(angle)
        return Term(np.column_stack(list(columns.values())), {f"[{i}]": name for i, name in enumerate(columns)})

    def season(self, period: int) -> Term:
        """The season, counted from 1 at the first row, as a category."""
        period = read_whole("The period of season()", period, 2)
        check_cells(period * max(period, len(self._positions)), "season()", "Use fourier() for a long period.")
        levels = range(1, period + 1)
        names = {f"[{coding}{level}]": f"season{period}.{level}" for level in levels for coding in ("", "T.")}
        return Term(pd.Categorical.from_codes(self._positions % period, levels), names)

    def step(self, when: Any) -> Term:
        """0 before `when`, and 1 from it on."""
        start, name = self._locate("step", when)
        return Term((self._positions >= start).astype(float), {"": name})

    def pulse(self, when: Any, decay: float = 0.0) -> Term:
        """1 at `when`, and decay^k at k periods after it."""
        if not 0 <= read_real("The decay of pulse()", decay) <= 1:
            raise ValueError(f"The decay of pulse() must be from 0 (a spike) to 1 (a step), not {decay}.")
        start, name = self._locate("pulse", when)
        since = self._positions - start
        values = np.where(since >= 0, float(decay) ** np.maximum(since, 0), 0.0)
        return Term(values, {"": f"{name}.decay{decay:g}" if decay else name})

    def _locate(self, term: str, when: Any) -> tuple[int, str]:
        position = self._calendar.position(when, f"The date of {term}()")
        return position, term + re.sub(r"\W+", ".", self._calendar.label(position))
