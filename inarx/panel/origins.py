"""A panel as it was at a past origin, which all its series share."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from inarx._typing import Array
from inarx.inputs.values import take
from inarx.panel.layout import Panel


class Origin(NamedTuple):
    """The last period that a forecast sees, the panel up to it, and the actual values after it, series by series."""

    label: Any
    known: Panel
    actual: Array

    @classmethod
    def at(cls, whole: Panel, end: int, steps: int, window: int | None) -> "Origin":
        """It has the series that have begun before the position `end`, and have not ended."""
        # A spoilt series has no dates to go by, and is reported at every origin.
        spoilt = whole.faults != ""
        placed = replace(whole, first=np.where(spoilt, end - 1, whole.first))
        series = np.flatnonzero(spoilt | ((placed.first < end) & (placed.ends > end)))
        if not len(series):
            raise ValueError(f"No series runs through {whole.calendar.label(end - 1)}. Use fewer windows.")
        first = np.maximum(placed.first[series], end - (window or end))
        known = placed.cut(series, first, np.full(len(series), end), steps)
        known = replace(known, calendar=whole.calendar.window(0, end))
        cells = (placed.starts[series] + end - placed.first[series])[:, None] + np.arange(steps)
        cells[(cells >= placed.starts[series + 1, None]) | spoilt[series, None]] = -1
        return cls(whole.calendar.labels(end - 1, end)[0], known, take(whole.y, cells.ravel()))

    @property
    def scale(self) -> Array:
        """Each series' mean absolute change from one period to the next, or NaN if it has had none."""
        # The blank future of one series parts it from the next.
        changes = np.abs(np.diff(self.known.y, prepend=np.nan))
        sums = self.known.sums(np.nan_to_num(changes))
        return np.where(sums > 0, sums, np.nan) / self.known.sums(~np.isnan(changes))
