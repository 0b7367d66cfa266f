"""The values that came to pass, matched to the rows of a forecast."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.inputs.dates.bins import find_bins
from inarx.inputs.dates.calendar import Calendar, make_calendar, refuse_repeats, show
from inarx.inputs.dates.labels import read_time
from inarx.inputs.dates.time_columns import with_time_column
from inarx.inputs.options import listed
from inarx.inputs.tables.adjustments import adjust
from inarx.inputs.tables.cells import Cells
from inarx.inputs.tables.frames import to_pandas
from inarx.inputs.tables.logs import as_cases
from inarx.inputs.tables.regressors import as_array, as_vector, match_labels, require_columns
from inarx.inputs.tables.source import Source
from inarx.inputs.tables.table import is_row_numbers
from inarx.inputs.tables.table_options import TableSettings
from inarx.inputs.values import at_rows, blanks, check_counts, index_of, read_numbers


class SampleReading(NamedTuple):
    """How a model's sample was read, which is how the actual values are read too.

    `totals_before` has each series' running total in the period before the forecast's calendar, where that is known.
    """

    settings: TableSettings
    totals_before: dict[str, float]

    @classmethod
    def of(cls, source: Source, calendar: Calendar) -> "SampleReading":
        table, totals = source.table, {}
        if table.totals is not None and 0 < (row := table.calendar.locate(calendar.labels(0, 1))[0]) <= len(table.y):
            totals = dict(zip(source.recipe.series, np.atleast_1d(table.totals[row - 1]).tolist()))
        return cls(source.recipe.settings, totals)


_AS_GIVEN = SampleReading(TableSettings(), {})


def read_actual(
    actual: Any,
    index: pd.Index,
    calendar: Calendar | None,
    name: str | None,
    *,
    counts: bool,
    reading: SampleReading | None = None,
) -> Array:
    """A value for each row of `index`, which has periods or (series, period) pairs. NaN where there is none."""
    actual, (settings, totals_before) = to_pandas(actual), reading or _AS_GIVEN
    if isinstance(actual, Mapping):
        by_series = all(np.ndim(column) for column in actual.values())
        actual = pd.DataFrame(actual) if by_series else pd.Series(actual)
    periods = index.get_level_values(-1)
    if calendar is None:
        calendar = _calendar_of(periods.unique())
    if isinstance(actual, pd.DataFrame):
        actual = with_time_column(actual, calendar.name)
    if settings.counts_rows:
        actual = _count_rows(actual, calendar.name, name)
    if isinstance(actual, pd.DataFrame) and calendar.name in actual.columns and actual.shape[1] > 1:
        actual = actual.set_index(calendar.name)

    values, found = np.full(len(index), np.nan), False
    for key, rows, column in _by_series(actual, index, name):
        what = "actual" if key is None else f"The actual series {key!r}"
        if settings != _AS_GIVEN.settings:
            before = totals_before.get(str(name if key is None else key), np.nan)
            column = _adjusted(column, periods[rows], calendar, what, settings, before)
        places = _find_rows(column, periods[rows], calendar, what)
        present = rows[places >= 0]
        found |= bool(len(present))

        def label(row: int, present: Array = present) -> str:
            return show(periods[present[row]])

        taken = places[places >= 0]
        numbers = read_numbers(at_rows(column, taken), what, label)
        if counts:
            check_counts(numbers, what, label)
        values[present] = numbers
    if not found:
        raise ValueError(
            f"actual has none of the forecast's periods, {show(periods.min())} to {show(periods.max())}. Its values "
            "are matched by date; pass a list or an array to match them in order."
        )
    return values


def _count_rows(actual: Any, time: Any, name: str | None) -> Any:
    """A log as a count of 1 at each of its times. Values that are counts already stay as they are."""
    if isinstance(actual, pd.DataFrame) and name not in actual.columns:
        if time in actual.columns:
            actual = actual[time]
        elif isinstance(actual.index, pd.DatetimeIndex):
            actual = actual.index
    cases = as_cases(actual)
    return actual if cases is None else cases


def _adjusted(
    column: Any, periods: pd.Index, calendar: Calendar, what: str, settings: TableSettings, before: float
) -> Any:
    """The counts in the periods that raw values reach, as a Series by period."""
    labels, dates = index_of(column), None
    if labels is not None and not (is_row_numbers(labels) and len(column) == len(periods)):
        column = column[~blanks(labels)]
        dates = read_time(column.index, _name_index_of(what))
    if dates is None or not len(dates) or not calendar.can_locate(dates):
        if len(column) != len(periods):
            return column  # Matching it to the periods will say what is wrong.
        dates = periods
    is_summed = settings.duplicates == "sum"
    positions = find_bins(calendar, dates) if settings.is_binned else calendar.locate(dates)
    # Cell 0 is the period before the calendar, whose running total the first count needs.
    rows = np.flatnonzero((positions >= (-1 if settings.cumulative else 0)) & (positions < calendar.length))
    cells = Cells(positions[rows] + 1, calendar.length + 1)
    if not is_summed:
        refuse_repeats(dates[rows], _name_index_of(what))
    taken = at_rows(column, rows)
    numbers = read_numbers(taken, what, lambda row: show(dates[rows[row]]))
    if settings.cumulative:
        numbers[~cells.latest(dates[rows].factorize(sort=True)[0])] = 0.0
    numbers = cells.total(numbers)
    before = before if np.isnan(numbers[0]) else numbers[0]
    # The actual values omit their zeros as the sample did, up to the last date that they have.
    reached = np.arange(calendar.length) <= positions.max()
    absent = (cells.row_counts[1:] == 0) & reached
    counts = adjust(numbers[1:], absent, np.zeros(1, np.int64), settings, before).counts
    return pd.Series(counts, calendar.index)[reached if settings.gaps == "zero" else ~absent & reached]


def _calendar_of(periods: pd.Index) -> Calendar:
    if isinstance(periods, pd.DatetimeIndex) and len(periods) == 1 and periods.freq is None:
        periods = pd.date_range(periods[0], periods=1, freq="s", name=periods.name)
    return make_calendar(periods, "The forecast's index")[0]


def _by_series(actual: Any, index: pd.Index, name: str | None) -> list[tuple[Any, Array, Any]]:
    """Each series' name, its rows in the forecast, and the user's values for it."""
    if index.nlevels == 1:
        if isinstance(actual, pd.DataFrame) and actual.shape[1] > 1:
            actual = actual.rename(columns=str)
            require_columns(actual.columns, [str(name)], "actual")
            actual = actual[name]
        column = as_vector(actual, "actual")
        return [(None, np.arange(len(index)), np.array([column], object) if np.ndim(column) == 0 else column)]

    codes, keys = pd.factorize(index.get_level_values(0))
    rows = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    if isinstance(actual, pd.Series | pd.DataFrame) and actual.index.nlevels == 2:
        groups = as_vector(actual, "actual").groupby(level=0, observed=True)
        columns = {str(key): group.droplevel(0) for key, group in groups}
    elif isinstance(actual, pd.DataFrame) and not isinstance(actual.columns, pd.RangeIndex):
        columns = {str(key): column for key, column in actual.items()}
    elif isinstance(actual, pd.DataFrame) and actual.shape[1] == len(keys):
        columns = {str(key): column for key, (_, column) in zip(keys, actual.items())}
    elif (array := as_array(actual, "actual")).shape == (len(index),) and is_row_numbers(index_of(actual)):
        columns = {str(key): array[own] for key, own in zip(keys, rows)}
    elif array.shape[1:] == (len(keys),):
        columns = dict(zip(map(str, keys), array.T))
    else:
        raise ValueError(f"actual needs a column for each of the series {listed(keys)}, or (series, period) rows.")
    require_columns(columns, [str(key) for key in keys], "actual")
    return [(key, own, columns[str(key)]) for key, own in zip(keys, rows)]


def _name_index_of(what: str) -> str:
    return f"The index of {what[0].lower()}{what[1:]}"


def _find_rows(column: Any, periods: pd.Index, calendar: Calendar, what: str) -> Array:
    """The user's row for each period, or −1: by label if the labels tell the time, and otherwise in order."""
    labels, in_order = index_of(column), len(column) == len(periods)
    if labels is not None and labels.equals(periods):
        return np.arange(len(periods))
    if labels is not None and not (in_order and is_row_numbers(labels)):
        placement = match_labels(labels, calendar, _name_index_of(what))
        if placement is not None and placement.rows is not None:
            return placement.rows[calendar.locate(periods)]
    if not in_order:
        raise ValueError(
            f"{what} has {len(column)} values, but the forecast has {len(periods)} periods. Pass one value for each, "
            f"or a Series with labels such as {show(periods[0])}."
        )
    return np.arange(len(periods))
