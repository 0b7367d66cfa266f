"""The one reader: from the rows of a table to the cells of its series. A cell is a period of one series.

It works on flat arrays, and so serves one series and all the series of a panel alike.
"""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inarx._limits import MAX_COUNT
from inarx._typing import Array
from inarx._warnings import InarxWarning, Note
from inarx.inputs.dates.calendar import Calendar
from inarx.inputs.dates.gaps import FILL_CURE
from inarx.inputs.options import counted
from inarx.inputs.tables.screening import find_lookalikes, find_series_column, refuse_hidden_zeros
from inarx.inputs.tables.table_options import TableSettings
from inarx.inputs.tables.timeline import Timeline, align, number_labels
from inarx.inputs.values import (
    Column,
    as_numbers,
    at_rows,
    explain_count,
    explain_number,
    explain_size,
    from_codes,
    join,
    mark_dashes,
    mark_non_counts,
    read_labels,
    take,
    value_at,
)

# Independent counts that never fall rise this often with a probability below 1 in 11!, which is 40 million.
_TELLING_RISES = 10
# The first cell of a series that is alone.
_START = np.zeros(1, np.int64)
_FILLINGS = {"zero": "zeros", "missing": "missing counts"}
_SUMMED_EXPOSURE = (
    "The exposure was added up over the rows of each period, although it is the same in all of them. If it describes "
    "the whole period and not the row, keep it in one row of each period and leave the others empty."
)
_SUMMED_COPIES = (
    "Wherever a period has several rows they have the same count, and they were added up. If they are exact copies, "
    'pass duplicates="drop".'
)


@dataclass(frozen=True)
class Cells:
    """`size` cells, where `of_row` has the cell of each row. A cell without rows gets a missing value."""

    of_row: Array
    size: int

    @cached_property
    def row_counts(self) -> Array:
        return np.bincount(self.of_row, minlength=self.size)

    def total(self, values: Array) -> Array:
        """The sums. That of a cell with a missing value is unknown, and so missing."""
        return np.where(self.row_counts > 0, np.bincount(self.of_row, values, self.size), np.nan)

    def extremes(self, values: Array) -> tuple[Array, Array]:
        """The least and the greatest of the values that are not missing."""
        least = np.full(self.size, np.nan)
        greatest = np.full(self.size, np.nan)
        np.fmin.at(least, self.of_row, values)
        np.fmax.at(greatest, self.of_row, values)
        return least, greatest

    def varies(self, values: Array) -> Array:
        """A mask of the cells whose rows have different values."""
        return np.less(*self.extremes(values))

    def mean(self, values: Array) -> Array:
        """The means of the values that are not missing. Where those agree, the mean is exactly their value."""
        least = self.extremes(values)[0]
        known = ~np.isnan(values)
        cells = self.of_row[known]
        excess = np.bincount(cells, values[known] - least[cells], self.size)
        return least + excess / np.maximum(np.bincount(cells, minlength=self.size), 1)

    def common(self, labels: pd.Categorical) -> tuple[pd.Categorical, Array]:
        """Each cell's label, and a mask of the cells whose rows have different ones."""
        least, greatest = self.extremes(np.where(labels.codes < 0, np.nan, labels.codes))
        return from_codes(np.nan_to_num(least, nan=-1).astype(int), list(labels.categories)), least < greatest


class Adjusted(NamedTuple):
    """The counts; the running totals that they came from, if any; and the negative values that were replaced."""

    counts: Array
    totals: Array | None
    replaced: Array


def adjust(
    numbers: Array, absent: Array, firsts: Array, settings: TableSettings, before: Array | float = np.nan
) -> Adjusted:
    """Apply `gaps`, `cumulative` and `negative`, in that order.

    `absent` marks the periods that had no row, `firsts` has the first cell of each series, and `before` is the running
    total that precedes it. `replaced` is 0 in the cells that were left as they are. The counts are the numbers
    themselves if no setting changes them.
    """
    is_changed = settings.gaps == "zero" or settings.negative != "error"
    counts = numbers.copy() if is_changed else numbers
    totals = None
    if settings.cumulative:
        totals = numbers.copy()
        if settings.gaps == "zero":
            # Where nothing happened, the total stays as it was.
            totals[firsts] = np.where(absent[firsts], before, totals[firsts])
            totals = totals[last_marked(~absent, firsts)]
        counts = np.diff(totals, prepend=np.nan)
        counts[firsts] = totals[firsts] - before
    if settings.gaps == "zero":
        counts[absent] = 0.0
    if settings.negative == "error":
        return Adjusted(counts, totals, np.zeros(len(counts)))
    replaced = np.where(counts < 0, counts, 0.0)
    counts[replaced < 0] = 0.0 if settings.negative == "zero" else np.nan
    return Adjusted(counts, totals, replaced)


def last_marked(marked: Array, firsts: Array) -> Array:
    """For each cell, the last marked one up to it in its own series, or else the series' first."""
    places = np.where(marked, np.arange(len(marked)), 0)
    places[firsts] = firsts
    return np.maximum.accumulate(places)


def carry_forward(column: Column, firsts: Array, open_cells: Array | bool = True) -> tuple[Column, Array]:
    """The column with each missing value among `open_cells` replaced by the last known one, and a mask of those."""
    missing = np.asarray(pd.isna(column))
    sources = last_marked(~missing, firsts)
    carried = missing & ~missing[sources] & open_cells
    return take(column, np.where(carried, sources, np.arange(len(missing)))), carried


def never_falls(counts: Array, firsts: Array) -> Array:
    """For each series, whether it looks like a running total."""
    if len(firsts) == 1 and (counts[1:] < counts[:-1]).any():
        return np.zeros(1, bool)  # Nearly every series shows a fall at once.
    rising = _only_rises(counts, firsts)
    # A fall may hide across a missing count. Few series get this far, so the slower check is seldom needed.
    return rising & _only_rises(counts[last_marked(~np.isnan(counts), firsts)], firsts) if rising.any() else rising


def _only_rises(counts: Array, firsts: Array) -> Array:
    rises, falls = np.zeros((2, len(counts)), bool)
    rises[1:] = counts[1:] > counts[:-1]
    falls[1:] = counts[1:] < counts[:-1]
    rises[firsts] = falls[firsts] = False
    return (np.add.reduceat(rises, firsts, dtype=np.int64) >= _TELLING_RISES) & ~np.logical_or.reduceat(falls, firsts)


def say_never_falls(what: str) -> str:
    return f"{what} never falls. If it holds running totals, pass cumulative=True."


@dataclass(frozen=True)
class Placement:
    """Where a table's rows fall. `rows` has a row for each cell, or −1, and None means 0, 1, 2, …

    Only if some cell has several rows, `members` lists all the rows that have a cell, and `cells` says which. Then
    `times` are the rows' labels, `what` names those, and `frame` is the table, in which to look for the reason.
    """

    rows: Array | None = None
    members: Array | None = None
    cells: Cells | None = None
    times: Any = None
    what: str = ""
    frame: pd.DataFrame | None = None

    def arrange(self, column: Column) -> Column:
        """A column's values by cell, or by member if some cell has several."""
        rows = self.rows if self.members is None else self.members
        return column if rows is None else take(column, rows)

    def count(self, marks: Array) -> Array:
        """The number of marked rows in each cell, given an arranged mask."""
        return marks if self.cells is None else np.bincount(self.cells.of_row[marks], minlength=self.cells.size)

    @cached_property
    def series_column(self) -> Any:
        """The name of a column that tells the rows of each cell apart, as the ids of a stacked panel do."""
        if self.frame is None or self.cells is None:
            return None
        return find_series_column(self.frame.iloc[self.members], self.cells.of_row)


class Reader:
    """Reads columns into the cells of some series, which lie end to end, and keeps what there is to say of each.

    Series i has the cells from starts[i] to starts[i + 1], begins at the calendar's position first[i], and ends with
    `steps` future cells. A bad value goes into `faults` and spoils no other series. Without `starts` there is one
    series over the whole calendar, and its first fault is raised.
    """

    def __init__(
        self,
        calendar: Calendar,
        settings: TableSettings,
        first: Array = _START,
        starts: Array | None = None,
        steps: int = 0,
    ) -> None:
        self.calendar = calendar
        self.settings = settings
        self.first = first
        self.is_alone = starts is None
        self.starts = np.array([0, calendar.length]) if starts is None else starts
        self.steps = steps
        self.faults = np.full(len(first), "", object)
        self.notes: dict[int, list[Note]] = defaultdict(list)
        # Each column of counts as it was written, with its placement, and what they all have in place of numbers.
        self._written: list[tuple[Array, Placement]] = []
        self._dashes = 0
        self._has_blanks = False

    @cached_property
    def is_past(self) -> Array:
        past = np.ones(self.starts[-1], bool)
        past[self.starts[1:, None] + np.arange(-self.steps, 0)] = False
        return past

    def tally(self, values: Array) -> Array:
        """The sum over each series' cells, of whole numbers or of a mask."""
        return np.add.reduceat(values, self.starts[:-1], dtype=np.int64)

    def remark(self, numbers: Array, say: Callable[[int], str], category: type[Warning] | None = None) -> None:
        """Add a sentence to the notes of each sound series whose number is not 0. `say` gets the series' place."""
        for one in numbers.nonzero()[0].tolist():
            if not self.faults[one]:
                self.notes[one].append(Note(say(one), category))

    def blame(self, bad: Array, explain: Callable[[int, str], str]) -> None:
        """Give each series the fault that `explain` finds with its first bad cell and that cell's label."""
        if not np.count_nonzero(bad):
            return
        cells = np.flatnonzero(bad)
        series, firsts = np.unique(np.searchsorted(self.starts, cells, "right") - 1, return_index=True)
        label = cache(self.calendar.label)
        for one, cell in zip(series, cells[firsts]):
            if not self.faults[one]:
                self.faults[one] = explain(cell, label(self.first[one] + cell - self.starts[one]))
        if self.is_alone:
            raise ValueError(self.faults[0])

    def place(
        self, positions: Array, series: Any = 0, times: Any = None, what: str = "", frame: pd.DataFrame | None = None
    ) -> Placement:
        """Find each row's cell, given its position and its series. One outside its series' span has none."""
        # The last place serves the rows whose series is −1.
        first = np.append(self.first, 0)
        ends = first + np.append(np.diff(self.starts), 0)
        members = np.flatnonzero((positions >= first[series]) & (positions < ends[series]))
        cells = (self.starts - first)[series] + positions
        cells = cells if len(members) == len(cells) else cells[members]
        rows = np.full(self.starts[-1], -1)
        rows[cells] = members
        if np.count_nonzero(rows >= 0) == len(members):
            return Placement(rows)
        return Placement(rows, members, Cells(cells, len(rows)), times, what, frame)

    def report_dates(self, timeline: Timeline, absent: Array, what: str) -> None:
        """Say how the dates were read, and refuse or count the `absent` cells, which have no row."""
        gaps = self.settings.gaps
        if gaps == "error":
            self.blame(absent, lambda _, at: timeline.on_gaps or f"{what} has no row for {at}. {FILL_CURE}")
        for one in np.flatnonzero(self.faults == "").tolist() if timeline.notes else ():
            self.notes[one] += timeline.notes
        if gaps != "error":
            filled = self.tally(absent)
            lengths = np.diff(self.starts) - self.steps
            how = f"gaps={gaps!r} filled them with {_FILLINGS[gaps]}. {timeline.on_gaps}".rstrip()
            self.remark(
                filled,
                lambda one: f"{filled[one]:,} of the {lengths[one]:,} periods had no row, and {how}",
                InarxWarning if timeline.on_gaps else None,
            )
        self.remark(
            self.first < timeline.usual_start,
            lambda one: (
                f"It starts at {self.calendar.label(self.first[one])}, far from all other dates. Check that date."
            ),
            InarxWarning,
        )

    def counts(
        self,
        values: Any,
        placement: Placement,
        absent: Array,
        what: str,
        before: Array | float = np.nan,
        most: float | None = MAX_COUNT,
    ) -> Adjusted:
        """The counts in the cells, after the settings have acted on a column's numbers.

        `absent` marks the cells that `gaps` fills, and `before` has the running total that precedes each series.
        No count may be above `most`, and None allows any real value.
        """
        settings = self.settings
        written = self._written_counts(values, placement, what)
        self._written.append((written, placement))
        numbers = self._add_up(written, placement)
        if settings.missing == "raise":
            cure = 'which missing="raise" forbids. Fill it in, or write "drop".'
            self.blame(np.isnan(numbers) & ~absent, lambda _, at: f"{what} is missing at {at}, {cure}")
        y, _, replaced = adjusted = self.adjust(numbers, absent, before)
        if most is not None:
            named = f"The change in {what[0].lower()}{what[1:]}" if settings.cumulative else what
            bad = mark_non_counts(y, most)
            self.blame(bad, lambda cell, at: explain_count(y[cell], named, at))
            y[bad] = np.nan
        if settings.cumulative:
            known = self.tally(~np.isnan(y))
            self.remark(known, lambda one: f"Took {counted(known[one], 'count')} as the differences of running totals.")
        elif most is not None:
            rising = never_falls(numbers, self.starts[:-1])
            self.remark(rising, lambda _: say_never_falls(what), InarxWarning)
        if settings.negative != "error":
            number = self.tally(replaced < 0)
            total = np.add.reduceat(replaced, self.starts[:-1])
            self.remark(
                number,
                lambda one: (
                    f"Set {counted(number[one], 'negative count')} ({total[one]:,.15g} in all) to {settings.negative}."
                ),
            )
        return adjusted

    def adjust(self, numbers: Array, absent: Array, before: Array | float) -> Adjusted:
        return adjust(numbers, absent, self.starts[:-1], self.settings, before)

    def refuse_unclear_blanks(self, *, is_sample: bool) -> None:
        """Refuse blanks that may stand for zeros, once all the counts are read. Only a sample has enough to tell."""
        omits_zeros = self.settings.gaps == "zero" or self.settings.is_summed
        has_blanks = is_sample and not omits_zeros and self._has_blanks
        if self.settings.blanks is not None or not (has_blanks or self._dashes):
            return
        sizes = []
        empty = []
        for numbers, placement in self._written:
            classes = [numbers == 0, numbers == 1, numbers == 2, (numbers > 2) & (numbers < 5), numbers >= 5]
            sizes.append(np.column_stack([self.tally(placement.count(marks)) for marks in classes]))
            has_row = True if placement.rows is None or placement.cells is not None else placement.rows >= 0
            empty.append(self.tally(placement.count(np.isnan(numbers) & has_row)))
        refuse_hidden_zeros(np.concatenate(sizes), np.concatenate(empty), self._dashes)

    def _written_counts(self, values: Any, placement: Placement, what: str) -> Array:
        """The numbers of a column of counts, arranged, with its blanks and dashes as `blanks` has them."""
        numbers = as_numbers(values)
        if np.isfinite(numbers).all():
            return placement.arrange(numbers)
        unread = np.flatnonzero(~np.isfinite(numbers))
        dashes = unread[mark_dashes(at_rows(values, unread))]
        numbers[dashes] = np.nan
        self._has_blanks = True
        # A dash is always counted, and an empty cell only if it becomes a zero.
        changed = np.zeros(len(numbers))
        changed[dashes] = 1
        text = "Read the dash in {} as a missing count."
        noun = "cell"
        if self.settings.blanks == "zero":
            changed = np.isnan(numbers) * 1.0
            numbers[changed > 0] = 0.0
            text = "Read {} as 0."
            noun = "blank count"
        numbers = self._checked(numbers, values, placement, np.isinf, lambda one, at: explain_number(one, what, at))
        number = self.tally(placement.count(placement.arrange(changed) == 1))
        self._dashes += int(number.sum())
        self.remark(number, lambda one: text.format(counted(number[one], noun)))
        return numbers

    def _add_up(self, numbers: Array, placement: Placement) -> Array:
        settings = self.settings
        cells = placement.cells
        if cells is None and not settings.counts_rows:
            return numbers
        self._check_repeats(numbers, placement)
        row_counts = ~np.isnan(numbers) if cells is None else cells.row_counts
        rows = self.tally(row_counts)
        periods = self.tally(row_counts > 0)
        self.remark(
            (rows > periods) | settings.counts_rows,
            lambda one: _say_combined(rows[one], periods[one], settings),
        )
        if cells is None:
            return numbers
        if not settings.is_summed:
            return cells.mean(numbers)
        if settings.cumulative:
            # A period's running total is that of its last date, and not the sum over its dates.
            codes, labels = number_labels(pd.Index(placement.times)[placement.members])
            moments = self.calendar.read(labels, placement.what).factorize(sort=True)[0][codes]
            is_latest = moments == cells.extremes(moments)[1][cells.of_row]
            return cells.total(np.where(is_latest, numbers, 0.0))
        # If the rows were parts of their periods, those of each period would seldom agree.
        shares = np.unique(numbers, return_counts=True)[1] / len(numbers)
        is_doubtful = (self.tally(cells.varies(numbers)) == 0) & ((shares @ shares) ** (rows - periods) < 1e-6)
        self.remark(is_doubtful, lambda _: _SUMMED_COPIES, InarxWarning)
        return cells.total(numbers)

    def _check_repeats(self, numbers: Array, placement: Placement) -> None:
        """Refuse several rows in a cell, unless they are added up, or are copies that are dropped."""
        cells = placement.cells
        if cells is None or self.settings.is_summed:
            return
        differ = cells.varies(np.nan_to_num(numbers, nan=np.finfo(float).max))
        # In a log of single sales every row has the same count, and none is a copy.
        are_copies = not differ.any() and (len(numbers) <= 2 or len(pd.unique(numbers)) > 1)

        def explain(_: int, at: str) -> str:
            start = f"{placement.what} repeats {at}"
            if (name := placement.series_column) is not None:
                return (
                    f"{start}, once for each value of {name!r}. If those are separate series, select one, or name "
                    f'{name!r} in the id= of many series. To add them up, pass duplicates="sum".'
                )
            if are_copies:
                return f'{start}, in rows that are exact copies. To keep one of each, pass duplicates="drop".'
            return f'{start}. Keep one row for each series and period, or add the rows up with duplicates="sum".'

        self.blame(differ if self.settings.duplicates == "drop" else cells.row_counts > 1, explain)

    def numbers(
        self, values: Any, placement: Placement, is_bad: Callable[[Array], Array], explain: Callable[[Any, str], str]
    ) -> Array:
        """A column's numbers, arranged. `explain` gets a value that is bad or no number, and its period's label."""
        numbers = self._checked(as_numbers(values), values, placement, is_bad, explain)
        self._check_repeats(numbers, placement)
        return numbers

    def _checked(
        self,
        numbers: Array,
        values: Any,
        placement: Placement,
        is_bad: Callable[[Array], Array],
        explain: Callable[[Any, str], str],
    ) -> Array:
        numbers = placement.arrange(numbers)
        if np.count_nonzero(bad := np.isinf(numbers) | is_bad(numbers)):
            rows = np.where(bad, placement.arrange(np.arange(len(values), dtype=float)), np.nan)
            rows = rows if placement.cells is None else placement.cells.extremes(rows)[0]
            self.blame(~np.isnan(rows), lambda cell, at: explain(value_at(values, int(rows[cell])), at))
            numbers[bad] = np.nan
        return numbers

    def regressor(self, name: str, values: Any, placement: Placement, cure: str = "") -> Array:
        """A numeric regressor, which is averaged over the rows of a cell. `cure` is for a value that is no number."""
        what = f"Column {name!r}"
        numbers = self.numbers(values, placement, np.isinf, lambda one, at: explain_number(one, what, at) + cure)
        if placement.cells is None:
            return numbers
        varying = self.tally(placement.cells.varies(numbers))
        self.remark(varying, lambda one: f"Averaged {name!r} in {counted(varying[one], 'period')} whose rows differ.")
        return placement.cells.mean(numbers)

    def labels(self, name: str, values: Any, placement: Placement) -> Column:
        """A column of categories, of which the rows of a cell must have the same."""
        labels: pd.Categorical = placement.arrange(read_labels(values))
        if placement.cells is not None:
            self._check_repeats(labels.codes.astype(float), placement)
            labels, differ = placement.cells.common(labels)
            self.blame(
                differ,
                lambda _, at: (
                    f"Column {name!r} has different categories in the rows of {at}, which are added up. Give it one "
                    "category for each period, or code it as numbers, which are averaged."
                ),
            )
        labels = labels.remove_unused_categories()
        if alike := find_lookalikes(labels.categories):
            label = next(iter(alike))
            text = f"Column {name!r} has {label!r} and {alike[label]!r}, which differ only by case and were kept apart."
            self.remark(self.tally(labels == label), lambda _: text, InarxWarning)
        return labels

    def sizes(self, values: Any, placement: Placement, *, bounded: bool = False) -> Array:
        """An exposure, or the trials of `bounded` counts.

        Beside a count, a size belongs to its row, so the two are added up alike. Where a row is one case, the size can
        only describe the period, and is averaged.
        """
        is_bad = mark_non_counts if bounded else lambda sizes: sizes < 0
        sizes = self.numbers(values, placement, is_bad, lambda one, at: explain_size(one, at, bounded=bounded))
        if (cells := placement.cells) is None:
            return sizes
        if self.settings.counts_rows or not self.settings.is_summed:
            return cells.mean(sizes)
        known = ~np.isnan(sizes)
        given = Cells(cells.of_row[known], cells.size)
        rows = cells.row_counts
        repeated = (given.row_counts > 1) & ~given.varies(sizes[known])
        is_uneven = np.maximum.reduceat(rows, self.starts[:-1]) * self.tally(rows > 0) > self.tally(rows)
        is_doubtful = is_uneven & (self.tally(repeated) == self.tally(rows > 1))
        self.remark(is_doubtful, lambda _: _SUMMED_EXPOSURE, InarxWarning)
        return given.total(sizes[known])

    def carried(self, name: str | None, column: Column, earlier: Column | None = None) -> Column:
        """A column with its last known value where the past has none. A future value is never carried.

        `earlier` is the column before a series that is alone, and an exposure that came as values has no name.
        """
        if not self.settings.carries(name):
            return column
        whole = column if earlier is None else join(earlier[-1:], column)
        lead = len(whole) - len(column)
        whole, carried = carry_forward(whole, self.starts[:-1], np.append([True] * lead, self.is_past) > 0)
        number = self.tally(carried[lead:])
        what = "the exposure" if name is None else repr(name)
        self.remark(number, lambda one: f"Carried {what} forward into {counted(number[one], 'period')}.")
        return whole[lead:]


def match_labels(index: pd.Index, calendar: Calendar, what: str, *, binned: bool = False) -> Array | None:
    """The row of each of the calendar's periods, or −1. It is None if the labels are not of the calendar's kind."""
    if (positions := align(calendar, index, what, binned=binned)) is None:
        return None
    placement = Reader(calendar, TableSettings()).place(positions)
    if placement.cells is not None:
        at = calendar.label(int((placement.cells.row_counts > 1).argmax()))
        raise ValueError(
            f"{what} repeats {at}: it has several rows in the period {at}. Give it one row for each period, as "
            ".resample(freq).mean() does for a regressor and .resample(freq).sum() for an exposure."
        )
    return placement.rows


def _say_combined(rows: int, periods: int, settings: TableSettings) -> str:
    if not settings.is_summed:
        return f"Dropped {counted(rows - periods, 'row')} as exact copies."
    if settings.counts_rows:
        return f"Counted {counted(rows, 'row')} in {counted(periods, 'period')}."
    if settings.cumulative:
        return f"Combined {counted(rows, 'row')} into {counted(periods, 'period')}, each with its latest total."
    return f"Added up {counted(rows, 'row')} into {counted(periods, 'period')}."
