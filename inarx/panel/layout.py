"""Many series, end to end in flat arrays."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from inarx._limits import check_cells
from inarx._typing import Array
from inarx.inputs.calendar import Calendar
from inarx.inputs.table import Table
from inarx.inputs.values import Column, take


def starts_of(lengths: Array) -> Array:
    check_cells(lengths.sum(dtype=float), "The panel", "Look for a mistyped date, or pass a Dask DataFrame.")
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


def ranges(firsts: Array, lengths: Array) -> Array:
    """The runs first, first + 1, … of the given lengths, one after another."""
    starts = starts_of(lengths)
    return np.arange(starts[-1]) + np.repeat(firsts - starts[:-1], lengths)


@dataclass(frozen=True)
class Panel:
    """Series i fills the cells from starts[i] to starts[i + 1], and begins at the calendar's position first[i].

    The last `steps` cells of each are the future, where `y` is NaN. `faults` says why a series cannot be
    forecast, and is "" for a sound one. `remarks` say what reading changed in each series, and `doubts` what may be a
    slip in it. `last_totals` has the running total at the end of each series as it was read.
    """

    ids: pd.Index
    calendar: Calendar
    first: Array
    starts: Array
    steps: int
    y: Array
    columns: dict[str, Column]
    exposure: Array | None
    faults: Array
    remarks: Array | None = field(default=None, kw_only=True)
    doubts: Array | None = field(default=None, kw_only=True)
    last_totals: Array | None = field(default=None, kw_only=True)

    def __len__(self) -> int:
        return len(self.first)

    @cached_property
    def lengths(self) -> Array:
        return np.diff(self.starts)

    @property
    def ends(self) -> Array:
        """The position of each series' first future period."""
        return self.first + self.lengths - self.steps

    @property
    def positions(self) -> Array:
        """The position of each cell."""
        return ranges(self.first, self.lengths)

    @property
    def future(self) -> Array:
        """The cells to forecast, a row a series."""
        return self.starts[1:, None] + np.arange(-self.steps, 0)

    @property
    def closed_ahead(self) -> Array:
        """Marks the known closures among the cells to forecast, a row a series."""
        return np.zeros(self.future.shape, bool) if self.exposure is None else self.exposure[self.future] == 0

    def sums(self, values: Array) -> Array:
        """The sum over each series' cells."""
        return np.add.reduceat(values, self.starts[:-1], dtype=float) if len(self) else np.zeros(0)

    def select(self, series: Array) -> Self:
        return self.cut(series, self.first[series], self.ends[series], self.steps)

    def cut(self, series: Array, first: Array, ends: Array, steps: int) -> Self:
        """Some series, each from a position at or after its own first. The counts from `ends` on are hidden."""
        lengths = ends - first + steps
        cells = ranges(self.starts[series] + first - self.first[series], lengths)
        cells[cells >= np.repeat(self.starts[series + 1], lengths)] = -1
        panel = replace(
            self,
            ids=self.ids[series],
            first=first,
            starts=starts_of(lengths),
            steps=steps,
            y=take(self.y, cells),
            columns={name: take(column, cells) for name, column in self.columns.items()},
            exposure=None if self.exposure is None else take(self.exposure, cells),
            faults=self.faults[series],
            remarks=None if self.remarks is None else self.remarks[series],
            doubts=None if self.doubts is None else self.doubts[series],
            last_totals=None if self.last_totals is None else self.last_totals[series],
        )
        panel.y[panel.future] = np.nan
        return panel

    def tables(self, series: int) -> tuple[Table, Table]:
        """One series' past and its future."""
        cells, first = np.arange(self.starts[series], self.starts[series + 1]), int(self.first[series])
        whole = Table(
            self.calendar.window(first, first + len(cells)),
            take(self.y, cells),
            {name: take(column, cells) for name, column in self.columns.items()},
            None if self.exposure is None else take(self.exposure, cells),
        )
        return whole.window(0, len(cells) - self.steps), whole.window(len(cells) - self.steps, len(cells))
