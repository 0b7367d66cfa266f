"""From the numbers of a raw table to counts, and what the summary or the report says about each step.

The functions work on flat arrays, so that they serve one series and all the series of a panel alike.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.inputs.tables.table_options import TableSettings
from inarx.inputs.values import Column, take

# Independent counts that never fall rise this often with a probability below 1 in 11!, which is 40 million.
_TELLING_RISES = 10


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
    counts, totals = numbers.copy() if is_changed else numbers, None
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
    if len(firsts) == 1 and np.count_nonzero(np.diff(counts[:30]) < 0):
        return np.zeros(1, bool)  # Nearly every series shows a fall at once.
    rising = _only_rises(counts, firsts)
    # A fall may hide across a missing count. Few series get this far, so the slower check is seldom needed.
    return rising & _only_rises(counts[last_marked(~np.isnan(counts), firsts)], firsts) if rising.any() else rising


def _only_rises(counts: Array, firsts: Array) -> Array:
    rises, falls = np.zeros((2, len(counts)), bool)
    rises[1:], falls[1:] = counts[1:] > counts[:-1], counts[1:] < counts[:-1]
    rises[firsts] = falls[firsts] = False
    return (np.add.reduceat(rises, firsts, dtype=np.int64) >= _TELLING_RISES) & ~np.logical_or.reduceat(falls, firsts)


def looks_cumulative(counts: Array) -> bool:
    return bool(never_falls(counts, np.zeros(1, np.int64))[0])


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def say_combined(rows: int, periods: int, settings: TableSettings) -> str:
    if not settings.is_summed:
        return f"Dropped {counted(rows - periods, 'row')} as exact copies."
    if settings.counts_rows:
        return f"Counted {counted(rows, 'row')} in {counted(periods, 'period')}."
    if settings.cumulative:
        return f"Combined {counted(rows, 'row')} into {counted(periods, 'period')}, each with its latest total."
    return f"Added up {counted(rows, 'row')} into {counted(periods, 'period')}."


def say_left_out(rows: int, example: str) -> str:
    return f"Left out {counted(rows, 'row')} of totals or notes, such as {example[:60]!r}."


def say_blanks(number: int, settings: TableSettings) -> str:
    if settings.blanks == "zero":
        return f"Read {counted(number, 'blank count')} as 0."
    return f"Read the dash in {counted(number, 'cell')} as a missing count."


def say_differing_labels(name: str, where: str) -> str:
    return (
        f"Column {name!r} has different categories in the rows of {where}, which are added up. Give it one category "
        "for each period, or code it as numbers, which are averaged."
    )


def say_differenced(differences: int) -> str:
    return f"Took {counted(differences, 'count')} as the differences of running totals."


def say_replaced(number: int, total: float, settings: TableSettings) -> str:
    return f"Set {counted(number, 'negative count')} ({total:,.15g} in all) to {settings.negative}."


def say_averaged(name: str, number: int) -> str:
    return f"Averaged {name!r} in {counted(number, 'period')} whose rows differ."


def say_carried(name: str | None, number: int) -> str:
    return f"Carried {'the exposure' if name is None else repr(name)} forward into {counted(number, 'period')}."


def say_begun(label: str) -> str:
    return f"The rows have only begun the period {label}, so it is not counted yet. If it is over, pass it as end=."


def say_never_falls(what: str) -> str:
    return f"{what} never falls. If it holds running totals, pass cumulative=True."


STARTS_LATE = "The rows begin well into the first period. If the records do too, drop the rows of that period."
SUMMED_EXPOSURE = (
    "The exposure was added up over the rows of each period, although it is the same in all of them. If it describes "
    "the whole period and not the row, keep it in one row of each period and leave the others empty."
)
SUMMED_COPIES = (
    "Wherever a period has several rows they have the same count, and they were added up. If they are exact copies, "
    'pass duplicates="drop".'
)
