"""A sample's columns on a complete calendar, and the placing of users' rows on it."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from inarx._limits import MAX_ROWS
from inarx._typing import Array
from inarx._warnings import Note
from inarx.inputs.dates.calendar import Calendar, IntegerCalendar
from inarx.inputs.dates.locating import continue_calendar, find_calendar
from inarx.inputs.tables.closures import without_closed_counts
from inarx.inputs.values import Column, at_rows, blanks, join, take

# What messages call the labels of the rows when no column holds them.
TIME_INDEX = "The time index"


@dataclass(frozen=True)
class Table:
    """Counts (a vector, or a column a series), the regressors' raw columns and the exposure. NaN is missing.

    The exposure has a column a series if each has its own.
    `totals` are the running totals whose differences the counts are, and `remarks` say what reading changed.
    `given_rows` has the user's row for each period, or −1, where the rows did not simply come in order.
    """

    calendar: Calendar
    y: Array
    columns: dict[str, Column] = field(default_factory=dict)
    exposure: Array | None = None
    totals: Array | None = field(default=None, kw_only=True)
    remarks: tuple[str, ...] = field(default=(), kw_only=True)
    given_rows: Array | None = field(default=None, kw_only=True)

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
        return Table(self.calendar.window(0, len(y)), y, columns, exposure, totals=totals, remarks=remarks)


@dataclass(frozen=True)
class Placement:
    """For each period of the calendar, the user's row, or −1 where there is none. None means 0, 1, 2, …"""

    calendar: Calendar
    rows: Array | None = None
    notes: tuple[Note, ...] = ()

    def arrange(self, values: Any) -> Any:
        """The user's rows in time order, gaps left out, so that errors name the earliest bad value."""
        if self.rows is None:
            return values
        present = self.rows[self.rows >= 0]
        return at_rows(values, present)

    def label(self, row: int) -> str:
        """The label of a row of `arrange`'s result."""
        return self.calendar.label(row if self.rows is None else np.flatnonzero(self.rows >= 0)[row])

    def spread(self, column: Column, name: str | None = None) -> Column:
        """Put missing values into the gaps of an arranged regressor. Its `name` is for errors."""
        if self.rows is None or len(column) == len(self.rows):
            return column
        return take(column, np.where(self.rows >= 0, (self.rows >= 0).cumsum() - 1, -1))

    def check_labels(self, index: pd.Index, what: str) -> None:
        """Refuse the dates of a column that came apart from the counts, if they cannot be matched safely."""

    def averaged(self) -> dict[str, int]:
        """For each regressor that was spread, the number of periods in whose rows it had different values."""
        return {}

    def spread_counts(self, numbers: Array) -> Array:
        """As `spread`, for the series itself."""
        return self.spread(numbers)

    def spread_sizes(self, sizes: Array) -> tuple[Array, list[Note]]:
        """As `spread`, for an exposure, with anything to beware of."""
        return self.spread(sizes), []


def is_row_numbers(index: pd.Index | None) -> bool:
    """Whether an index is just 0, 1, 2, …, which says nothing about time."""
    return index is None or (
        index.dtype.kind in "iu" and index.name is None and index.equals(pd.RangeIndex(len(index)))
    )


def place_rows(
    labels: pd.Index | None,
    length: int,
    contents: Iterable[Any],
    what: str,
    gaps: str,
    after: Calendar | None = None,
    freq: Any = None,
) -> Placement:
    """Sort rows by their labels, on their own calendar or on the continuation of `after`.

    A row without a label is dropped if it is blank in all of `contents`.
    """
    if length > MAX_ROWS:
        raise ValueError(f"The data have {length:,} rows, beyond the limit of {MAX_ROWS:,}.")
    if length == 0:
        raise ValueError("The data have no rows: too few values.")
    if after is not None and continues_in_order(labels, after):
        return Placement(after.window(after.length, after.length + length))
    if labels is None:
        return Placement(IntegerCalendar(length=length))

    kept = None
    if not isinstance(labels, pd.RangeIndex | pd.MultiIndex) and (undated := blanks(labels)).any():
        kept = dated_rows(undated, contents, what)
        labels = labels[kept]
    if after is None:
        calendar, positions, notes = find_calendar(labels, what, gaps, freq)
    else:
        calendar, positions, notes = continue_calendar(labels, after, what, gaps)
    if positions is None:
        return Placement(calendar, kept, notes)
    rows = np.full(calendar.length, -1)
    rows[positions] = np.arange(len(positions)) if kept is None else kept
    return Placement(calendar, rows, notes)


def dated_rows(undated: Array, contents: Iterable[Any], what: str) -> Array:
    """The rows that have a label. Those marked `undated` must be blank in all of `contents`."""
    for values in contents if undated.any() else ():
        if (stray := undated & ~blanks(values)).any():
            if undated.all():
                raise ValueError(f"{what} is empty in every row.")
            raise ValueError(
                f"{what} is empty in row {stray.argmax()}, which has values. Give it its date, or drop it."
            )
    if undated.all():
        raise ValueError("All the rows of the data are empty: too few values.")
    return np.flatnonzero(~undated)


def continues_in_order(labels: pd.Index | None, sample: Calendar | None) -> bool:
    """Whether rows that follow a sample have labels that say nothing of their time."""
    return sample is not None and (is_row_numbers(labels) or (sample.dated and _is_leftover(labels)))


def _is_leftover(index: pd.Index | None) -> bool:
    """Whether an index holds row numbers of some larger frame."""
    return index is not None and index.dtype.kind in "iu" and index.name is None
