"""Placing the rows of one series when several of them may fall in a period, as in a log of sales or cases."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx._warnings import InarxWarning, Note
from inarx.inputs.dates.bins import calendar_of_bins, days_left_out, find_bins, refuse_finer_rows, refuse_unbinned
from inarx.inputs.dates.calendar import Calendar
from inarx.inputs.dates.locating import read_sample_dates, refuse_absurd
from inarx.inputs.dates.opening import OPEN
from inarx.inputs.formulas.formula import parse
from inarx.inputs.options import listed, suggestion
from inarx.inputs.tables.adjustments import SUMMED_EXPOSURE, add_up_exposure, say_partial, say_summed
from inarx.inputs.tables.cells import Cells, differing_labels
from inarx.inputs.tables.regressors import unused_name
from inarx.inputs.tables.table import Placement, continues_in_order, dated_rows, is_row_numbers, place_rows
from inarx.inputs.tables.table_options import TableSettings
from inarx.inputs.values import Column, as_number, at_rows, blanks

# The name of the counts in a log that has no column of them.
COUNT = "count"
_GIVE_DATES = "Make them the index, or name their column with time= beside a formula."


@dataclass(frozen=True, kw_only=True)
class LogPlacement(Placement):
    """`order` has the user's rows in time order, and `cells` the period of each of those.

    `rows` has one of each period's rows. `counted` marks the rows whose numbers go into the sums.
    """

    order: Array
    cells: Cells
    counted: Array
    settings: TableSettings
    _averaged: dict[str, int] = field(default_factory=dict)

    def arrange(self, values: Any) -> Any:
        return at_rows(values, self.order)

    def label(self, row: int) -> str:
        return self.calendar.label(self.cells.of_row[row])

    def spread(self, column: Column, name: str | None = None) -> Column:
        if not isinstance(column, pd.Categorical):
            self._averaged[str(name)] = int(self.cells.varies(column).sum())
            return self.cells.mean(column)
        labels, differ = self.cells.common(column)
        if differ.any():
            raise ValueError(differing_labels(str(name), self.calendar.label(int(differ.argmax()))))
        return labels

    def check_labels(self, index: pd.Index, what: str) -> None:
        refuse_finer_rows(index, self.calendar, what)

    def averaged(self) -> dict[str, int]:
        return self._averaged

    def spread_counts(self, numbers: Array) -> Array:
        return self.cells.total(np.where(self.counted, numbers, 0.0))

    def spread_sizes(self, sizes: Array) -> tuple[Array, list[Note]]:
        sums, repeated = add_up_exposure(self.cells, sizes, self.settings)
        is_doubtful = self._is_uneven and repeated[self.cells.row_counts > 1].all()
        return sums, [Note(SUMMED_EXPOSURE, InarxWarning)] if is_doubtful else []

    @cached_property
    def _is_uneven(self) -> bool:
        return bool(np.ptp(self.cells.row_counts[self.cells.row_counts > 0]))


def place(
    labels: pd.Index | None,
    length: int,
    contents: Iterable[Any],
    what: str,
    settings: TableSettings,
    after: Calendar | None = None,
) -> Placement:
    """As `place_rows`, and under duplicates="sum" with any number of rows in a period."""
    needs_dates = settings.freq is not None or settings.duplicates == "sum"
    if needs_dates and length and after is None and is_row_numbers(labels):
        _refuse_undated(settings)
    if settings.duplicates == "error" or labels is None or not length or continues_in_order(labels, after):
        return place_rows(labels, length, contents, what, settings.gaps, after, settings.freq)
    codes, distinct = labels.factorize()
    distinct = distinct.set_names(labels.names)
    undated = np.append(blanks(distinct) if distinct.nlevels == 1 else np.zeros(len(distinct), bool), True)[codes]
    rows = dated_rows(undated, contents, what)
    codes, used = pd.factorize(codes[rows])
    if after is None:
        dates, form, found = read_sample_dates(distinct[used], what, settings.freq)
        refuse_absurd(dates, what)
    else:
        dates, form, found = after.read(distinct[used], what), after.form, ()
    notes = list(found)

    periods, freq = dates, settings.freq
    if freq in (None, OPEN):
        refuse_unbinned(dates, what)
    elif after is None or after.can_locate(dates):
        bins = calendar_of_bins(dates, freq, what) if after is None else after
        places = find_bins(bins, dates)
        periods = bins.labels(int(places.min()), int(places.max()) + 1)[places - places.min()].rename(dates.name)
        notes += [Note(say_partial(*days))] if any(days := days_left_out(bins, dates)) else []
    period_codes, periods = periods.factorize()
    placed = place_rows(periods.rename(dates.name), len(periods), (), what, settings.gaps, after, freq)

    present = np.arange(len(periods)) if placed.rows is None else placed.rows
    positions = np.empty(len(periods), np.int64)
    positions[present[present >= 0]] = np.flatnonzero(present >= 0)
    order = np.argsort(positions[period_codes[codes]], kind="stable")
    cells = Cells(positions[period_codes[codes[order]]], placed.calendar.length)
    examples = np.full(cells.size, -1)
    examples[cells.of_row] = rows[order]
    # A period's running total is that of its last date, and not the sum over its dates.
    moments = dates.factorize(sort=True)[0][codes[order]]
    counted = cells.latest(moments) if settings.cumulative else np.ones(len(rows), bool)
    if len(rows) > len(periods) or settings.counts_rows:
        notes.insert(0, Note(say_summed(len(rows), len(periods), settings)))
    return LogPlacement(
        replace(placed.calendar, form=form),
        examples,
        (*notes, *placed.notes),
        order=rows[order],
        cells=cells,
        counted=counted,
        settings=settings,
    )


def _refuse_undated(settings: TableSettings) -> None:
    """Rows without dates are taken as a period each, which the rows of a log are not."""
    if settings.freq is not None and not isinstance(settings.freq, int):
        raise ValueError(f"freq is {settings.freq!r}, but the rows have no dates. {_GIVE_DATES}")
    if settings.duplicates == "sum":
        raise ValueError(f'duplicates="sum" adds up rows by their dates, but the rows have none. {_GIVE_DATES}')


def as_cases(endog: Any) -> pd.Series | None:
    """A count of 1 at each time, if the values are timestamps or the text of dates."""
    if isinstance(endog, pd.DataFrame) and endog.shape[1] == 1:
        endog = endog.iloc[:, 0]
    if isinstance(endog, Mapping) or not pd.api.types.is_list_like(endog) or np.ndim(endog) != 1:
        return None
    times = pd.Index(endog)
    if times.dtype.kind in "biuf" or (known := times[~blanks(times)]).empty or as_number(known[0]) is not None:
        return None
    return pd.Series(np.where(blanks(times), np.nan, 1.0), times, name=COUNT)


def counting_formula(text: Any, frame: pd.DataFrame, roles: list[Any], caller: Mapping[str, Any]) -> str | None:
    """The formula with a name for the counts, if the frame is a log that has no column of them.

    `roles` are the arguments that may name its other columns, such as the time.
    """
    if not isinstance(text, str):
        return None
    left, right = parse(text).left, parse(text).right
    if not left:
        return f"{unused_name(COUNT, frame.columns)} ~ {text.split('~', 1)[-1].strip()}"
    name = left[0].column
    if len(left) > 1 or name is None or name in frame.columns or np.shape(caller.get(name, 0)) == (len(frame),):
        return None
    taken = {*(name for name in roles if isinstance(name, str)), *(n for one in right for n in one.reads)}
    # A name that is no column may be a slip, if another column could hold the counts.
    if any(dtype.kind in "iuf" for other, dtype in frame.dtypes.items() if other not in taken):
        raise ValueError(
            f"The data have no column {name!r}.{suggestion(name, frame.columns)} "
            f"The columns are {listed(frame.columns)}. "
            "To count the rows, leave the formula's left side empty, as in '~ 1'."
        )
    return text
