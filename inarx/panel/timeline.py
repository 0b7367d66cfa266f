"""The one calendar on which all the series of a panel lie."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from inarx._limits import MAX_ROWS
from inarx._typing import Array
from inarx._warnings import Note
from inarx.inputs.dates.bins import calendar_of_bins, days_left_out, find_bins, refuse_unbinned
from inarx.inputs.dates.calendar import OFF_GRID, Calendar, make_calendar, show
from inarx.inputs.dates.date_forms import Reading
from inarx.inputs.dates.frequency import calendar_with_spacing
from inarx.inputs.dates.gaps import FILL_CURE, advise_on_gaps, doubt_fill, find_far_off
from inarx.inputs.dates.locating import closure_note, open_periods, read_sample_dates
from inarx.inputs.dates.opening import OPEN
from inarx.inputs.tables.adjustments import say_partial
from inarx.inputs.values import blanks

# A nearly empty calendar of more periods than this takes minutes to fill, and is hardly ever meant.
_LONG_CALENDAR = 500_000
# The share of the rows that may lie off the spacing of the others without changing it.
_STRAYS = 0.05


@dataclass(frozen=True)
class Timeline:
    """A calendar, with the position of each label as the user wrote it: OFF_GRID if it has none.

    If it `is_binned`, a label has the position of the period in which it falls. `remarks` hold for all the series.
    """

    calendar: Calendar
    labels: pd.Index
    positions: Array
    is_binned: bool = False
    remarks: tuple[str, ...] = ()
    # How the dates were read, which goes into every series' report.
    notes: tuple[Note, ...] = ()
    # What to tell a series that lacks rows: the cure under gaps="error", and otherwise any doubt about the fill.
    on_gaps: str = ""
    # The labels that lie too far from the rest to have a position.
    far_off: tuple[Any, ...] = ()
    # A series that starts before this position does so far from all the others.
    usual_start: int = 0
    # Whether the rows of an update begin some days into the period in which they are added up.
    opens_late: bool = False

    def locate(self, labels: pd.Index, what: str) -> Array:
        """The positions of distinct labels. New ones in text are read beside the known, which settle their form."""
        labels = _plain(labels)
        alike = labels.dtype == self.labels.dtype
        places = self.labels.get_indexer(labels) if alike else np.full(len(labels), -1)
        positions = np.where(places >= 0, self.positions[places], OFF_GRID)
        new = np.flatnonzero((places < 0) & ~blanks(labels))
        if len(new):
            known = self.labels[self.positions != OFF_GRID]
            with_known = isinstance(labels[new[0]], str) and isinstance(known[0], str)
            try:
                read = self.calendar.read(known.append(labels[new]) if with_known else labels[new], what)[-len(new) :]
            except ValueError:
                read = self.calendar.read(labels[new], what)
            if not self.calendar.can_locate(read):
                raise ValueError(f"{what} has {show(read[0])}, but the periods are like {self.calendar.label(0)}.")
            positions[new] = find_bins(self.calendar, read) if self.is_binned else self.calendar.locate(read)
        return positions

    def explain(self, label: Any, what: str) -> str:
        """Why a label has no position."""
        if label is None or blanks(pd.Index([label]))[0]:
            return f"{what} is empty in a row that has values. Give it its date, or drop it."
        if label in self.far_off:
            return (
                f"{what} has {show(label)}, far from the panel's other dates, {self.calendar.label(0)} to "
                f"{self.calendar.label(self.calendar.length - 1)}. Correct that date, or drop its row."
            )
        return (
            f"{what} has {show(label)}, which is not a period of the panel. Its periods are "
            f"{self.calendar.label(0)}, {self.calendar.label(1)} and so on. Correct the date, or pass freq=."
        )


def count_labels(times: Any) -> pd.Series:
    """The number of rows with each label: all that the calendar needs to know of a chunk of rows."""
    codes, labels = pd.factorize(times)
    return pd.Series(np.bincount(codes + 1, minlength=len(labels) + 1)[1:], _plain(pd.Index(labels)))


def find_timeline(
    tallies: list[pd.Series], name: Any, freq: Any, end: Any, *, summed: bool = False, gaps: str = "error"
) -> Timeline:
    """The calendar from the first label to `end`, given the `count_labels` of each chunk.

    If rows are `summed`, the periods of `freq` are bins that hold them.
    """
    what = f"The time column {name!r}"
    tallies = [tally[~blanks(tally.index)] for tally in tallies]
    if not any(map(len, tallies)):
        raise ValueError("The data have no dated rows: too few values.")
    tally = pd.concat([tally for tally in tallies if len(tally)]).groupby(level=0).sum()
    readable, (dates, form, notes) = _read_most(_plain(tally.index).rename(name), what, freq)
    is_far, is_early = _find_strays(dates, tally.to_numpy()[readable], end)
    far_off = tuple(tally.index[readable][is_far])
    readable[readable], dates, is_early = ~is_far, dates[~is_far], is_early[~is_far]
    wants_open, freq = freq == OPEN, None if freq == OPEN else freq
    rows = pd.Series(tally.to_numpy()[readable], dates).groupby(level=0).sum()
    is_binned, remarks = summed and freq is not None, []
    if is_binned:
        calendar = calendar_of_bins(dates, freq, what)
        remarks += [say_partial(*days)] if any(days := days_left_out(calendar, dates)) else []
    else:
        if summed:
            refuse_unbinned(dates, what)
        calendar = _infer(rows, what) if freq is None else calendar_with_spacing(rows, freq, what)
        spanned = replace(calendar, length=_span(calendar.locate(rows.index)))
        if freq is None and calendar.dated and spanned.length > max(_LONG_CALENDAR, 10 * len(rows)):
            raise ValueError(
                f"{what} looks like the timestamps of a log: its {len(rows):,} dates make {spanned.length:,} periods, "
                f'nearly all empty. Add the rows up within periods, with freq="D" and duplicates="sum", or pass freq= '
                "if this spacing is meant."
            )
        if spanned.length > len(rows) and (
            closures := open_periods(rows.index, spanned, gaps, OPEN if wants_open else freq)
        ):
            calendar, notes = closures[0], (*notes, closure_note(closures[0]))
    calendar = replace(calendar, form=form)
    positions = np.full(len(tally), OFF_GRID)
    positions[readable] = find_bins(calendar, dates) if is_binned else calendar.locate(dates)
    placed = positions != OFF_GRID
    first, stop = int(positions[placed].min()), int(positions.max()) + 1
    if end is not None:
        if (last := calendar.position(end, "end")) < stop - 1:
            raise ValueError(
                f"end is {end!r}, but the data run to {calendar.label(stop - 1)}. Drop the later rows, or move end."
            )
        stop = last + 1
    if stop - first > MAX_ROWS:
        raise ValueError(f"The dates span {stop - first:,} periods, beyond the limit of {MAX_ROWS:,}. Look for a typo.")
    positions[placed] -= first
    calendar = replace(calendar, known=None, name=name).window(first, stop)
    usual = np.unique(positions[readable][~is_early & placed[readable]])
    on_gaps = _judge_gaps(calendar, usual, what, gaps, spacing_given=freq is not None)
    return Timeline(
        calendar, _plain(tally.index), positions, is_binned, tuple(remarks), notes, on_gaps, far_off, int(usual[0])
    )


def _span(positions: Array) -> int:
    return int(np.ptp(positions[positions != OFF_GRID])) + 1


def _find_strays(dates: pd.Index, rows: Array, end: Any) -> tuple[Array, Array]:
    """The dates that fail their series, and those that are only suspiciously early.

    A late date would move the end of every series, whereas an early one lengthens only its own.
    """
    far = find_far_off(dates)
    moves_the_end = end is None and rows[far.late].sum() <= _STRAYS * rows.sum()
    return far.absurd | (far.late & moves_the_end), far.early


def _judge_gaps(calendar: Calendar, positions: Array, what: str, gaps: str, *, spacing_given: bool) -> str:
    """See `Timeline.on_gaps`. Only periods that no series has can be a fault in the dates."""
    if _span(positions) == len(positions) or (gaps == "error" and spacing_given):
        return FILL_CURE if gaps == "error" else ""
    calendar, positions = calendar.window(positions[0], positions[-1] + 1), positions - positions[0]
    labels = calendar.index[positions]
    if gaps == "error":
        return advise_on_gaps(calendar, labels, positions, what)
    return doubt_fill(calendar, labels, positions, what, gaps, spacing_given=spacing_given)


def _plain(labels: pd.Index) -> pd.Index:
    """Without categories or a special type for text, so that labels from different frames compare."""
    labels = labels.astype(labels.categories.dtype) if isinstance(labels, pd.CategoricalIndex) else labels
    return labels.astype(object) if pd.api.types.is_string_dtype(labels.dtype) else labels


def _read_most(labels: pd.Index, what: str, freq: Any) -> tuple[Array, Reading]:
    """Which labels are dates, and those dates. A few that are no dates at all spoil only their own series."""
    try:
        return np.ones(len(labels), bool), read_sample_dates(labels, what, freq)
    except ValueError:
        readable = np.asarray(pd.to_datetime(labels.astype(str), errors="coerce", format="mixed", utc=True).notna())
        if readable.all() or readable.mean() < 0.5:
            raise
    return readable.copy(), read_sample_dates(labels[readable], what, freq)


def _infer(rows: pd.Series, what: str) -> Calendar:
    """The spacing of all the dates, or a much wider one if that holds all but a few stray rows."""
    if len(rows) == 1 and isinstance(rows.index, pd.DatetimeIndex):
        raise ValueError(f"{what} has one date, {show(rows.index[0])}: too few to tell their spacing. Pass freq=.")
    calendar = make_calendar(rows.index, what)[0]
    for least in (2, 0.2 * rows.max()):
        common = rows.index[rows.to_numpy() >= least]
        if 3 <= len(common) < len(rows):
            wider, span = make_calendar(common, what)[0], np.ptp(calendar.locate(common))
            strays = rows.to_numpy()[wider.locate(rows.index) == OFF_GRID].sum()
            if span >= 2 * (wider.length - 1) and strays <= _STRAYS * rows.sum():
                return wider
    return calendar
