"""A sample's columns on a complete calendar."""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.inputs.dates.calendar import Calendar
from inarx.inputs.tables.closures import without_closed_counts
from inarx.inputs.values import Column, join


@dataclass(frozen=True)
class Table:
    """Counts (a vector, or a column a series), the regressors' raw columns and the exposure. NaN is missing.

    The exposure has a column a series if each has its own.
    `totals` are the running totals whose differences the counts are, and `remarks` say what reading changed.
    `given_rows` has the user's row for each period, or −1, where the rows did not simply come in order.
    `slack` and `begun` are those of a log's `Cover`.
    """

    calendar: Calendar
    y: Array
    columns: dict[str, Column] = field(default_factory=dict)
    exposure: Array | None = None
    totals: Array | None = field(default=None, kw_only=True)
    remarks: tuple[str, ...] = field(default=(), kw_only=True)
    given_rows: Array | None = field(default=None, kw_only=True)
    slack: int | None = field(default=None, kw_only=True)
    begun: int | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if self.exposure is not None and not self.exposure.all():
            object.__setattr__(self, "y", without_closed_counts(self.y, self.closed, self.calendar.label))

    @property
    def closed(self) -> Array:
        """Marks the known closures, which have an exposure of 0. With several series, a closure holds for all."""
        if self.exposure is None:
            return np.zeros(len(self.y), bool)
        return self.exposure == 0 if self.exposure.ndim == 1 else self.exposure[:, 0] == 0

    def window(self, start: int, stop: int) -> "Table":
        columns = {name: column[start:stop] for name, column in self.columns.items()}
        exposure = None if self.exposure is None else self.exposure[start:stop]
        totals = None if self.totals is None else self.totals[start:stop]
        return Table(self.calendar.window(start, stop), self.y[start:stop], columns, exposure, totals=totals)

    def followed_by(self, later: "Table") -> "Table":
        columns = {name: join(column, later.columns[name]) for name, column in self.columns.items()}
        exposure = None if self.exposure is None else join(self.exposure, later.exposure)
        y = np.concatenate([self.y, later.y])
        totals = None if self.totals is None or later.totals is None else join(self.totals, later.totals)
        remarks = (*self.remarks, *(f"In the rows from {later.calendar.label(0)}: {text}" for text in later.remarks))
        whole = Table(self.calendar.window(0, len(y)), y, columns, exposure, totals=totals, remarks=remarks)
        return replace(whole, slack=later.slack, begun=later.begun)


def is_row_numbers(index: pd.Index | None) -> bool:
    """Whether an index is just 0, 1, 2, …, which says nothing about time."""
    return index is None or (
        index.dtype.kind in "iu" and index.name is None and index.equals(pd.RangeIndex(len(index)))
    )
