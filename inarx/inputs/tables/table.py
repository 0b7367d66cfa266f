"""A sample's columns on a complete calendar.

A period with an exposure of 0 is a known closure, in which nothing can be counted. A model takes its count for
missing, so its process goes on unseen. Its forecast is 0.
"""

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.inputs.dates.calendar import Calendar
from inarx.inputs.options import counted
from inarx.inputs.values import Column, join

# An exposure so many times the usual one adds nothing to a sum, and can still be divided by.
VANISHING = 1e-30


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
            if len(rows := np.argwhere((self.closed & (self.y.T > 0)).T)):
                raise ValueError(explain_closed_count(self.calendar.label(rows[0, 0])))
            object.__setattr__(self, "y", np.where(self.closed, np.nan, self.y.T).T.copy())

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
        calendar = self.calendar.window(0, len(y))
        return Table(
            calendar, y, columns, exposure, totals=totals, remarks=remarks, slack=later.slack, begun=later.begun
        )


def explain_closed_count(when: str) -> str:
    return (
        f"The exposure is 0 at {when}, which marks a closure, but the count there is positive. Correct one of "
        "them, or set the count to NaN. The same holds for a count out of no trials."
    )


def open_exposure(exposure: Array | None, before: Array | None = None) -> Array | None:
    """The exposure under which the process runs: in a closure, that of the last open period, or else of the next.

    `before` is the exposure of the periods that precede these.
    """
    if exposure is None or exposure.all():
        return exposure
    whole = exposure if before is None else np.concatenate([before, exposure])
    return np.where(exposure == 0, np.nan_to_num(_last_open(whole)[-len(exposure) :], nan=1.0), exposure)


def _last_open(exposure: Array) -> Array:
    """In each period the last positive exposure so far, or else the next."""
    return _filled(np.where(exposure > 0, exposure, np.nan))


def _filled(values: Array) -> Array:
    """Each missing value replaced by the last known one of its column, or else by the next."""
    return np.array(pd.DataFrame(values).ffill().bfill(), float, order="C").reshape(values.shape)


def drop_incomplete(table: Table, matrices: dict[str, Array]) -> tuple[Table, dict[str, Array]]:
    """The table without the counts of its incomplete rows, and the matrices filled in for a recursion to run on.

    The table's own columns keep their gaps, so that a term such as lag(x, 1) never reads a value that was filled in.
    """
    lacking = np.zeros(table.y.T.shape, bool)
    for matrix in matrices.values():
        lacking |= np.isnan(matrix).any(axis=1)
    if table.exposure is not None:
        lacking |= np.isnan(table.exposure).T
    if (dropped := lacking.T & ~np.isnan(table.y)).any():
        periods = np.unique(np.nonzero(dropped)[0])
        remark = (
            f"Dropped {counted(len(periods), 'period')} with a missing regressor or exposure, the first at "
            f"{table.calendar.label(int(periods[0]))}. Each keeps its place in time, with its count as missing, and "
            "a recursion that runs through it takes the last known regressors."
        )
        table = replace(table, y=np.where(dropped, np.nan, table.y), remarks=(*table.remarks, remark))
    return table, {role: _filled(matrix) for role, matrix in matrices.items()}


def bridge_gaps(changed: Table, sample: Table) -> Table:
    """A changed copy of the sample's rows, with the last known regressors and exposure where the sample has none.

    The rows that read those values were dropped, so they serve only for a path to run through.
    """

    def bridged(new: Column, old: Column) -> Column:
        column = pd.Series(new)
        return column.mask(pd.isna(old), column.ffill().bfill()).values

    sizes = changed.exposure
    if sizes is not None and sample.exposure is not None:
        # A closure's zero is not carried forward, since that would close the next period too.
        sizes = np.where(np.isnan(sizes) & np.isnan(sample.exposure), _last_open(sizes), sizes)
    columns = {name: bridged(column, sample.columns[name]) for name, column in changed.columns.items()}
    return replace(changed, columns=columns, exposure=sizes)
