"""The values that came to pass, matched to the rows of a forecast."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inarx._limits import MAX_COUNT
from inarx._typing import Array
from inarx.inputs.dates.calendar import Calendar, make_calendar, show
from inarx.inputs.dates.date_forms import with_time_column
from inarx.inputs.options import listed
from inarx.inputs.tables.reader import Adjusted, Reader
from inarx.inputs.tables.reading import as_cases, split_columns
from inarx.inputs.tables.sample_reader import as_long_frame
from inarx.inputs.tables.source import Source
from inarx.inputs.tables.table_options import TableSettings
from inarx.inputs.tables.timeline import align
from inarx.inputs.values import as_array, as_vector, index_of, is_row_numbers, require_columns, to_pandas


class SampleReading(NamedTuple):
    """How a model's sample was read, which is how the actual values are read too.

    `totals_before` has each series' running total in the period before the forecast's calendar, where that is known.
    """

    settings: TableSettings
    totals_before: dict[str, float]

    @classmethod
    def of(cls, source: Source, calendar: Calendar) -> "SampleReading":
        table = source.table
        totals = {}
        if table.totals is not None and 0 < (row := table.calendar.locate(calendar.labels(0, 1))[0]) <= len(table.y):
            totals = dict(zip(source.recipe.series, np.atleast_1d(table.totals[row - 1]).tolist()))
        return cls(replace(source.recipe.settings, missing="none"), totals)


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
    settings, totals_before = reading or SampleReading(TableSettings(), {})
    actual = to_pandas(actual)
    if (long := as_long_frame(actual, settings)) is not None:
        id, time, target = settings.long_columns[:3]
        require_columns(long.columns, [time, target], "actual")
        actual = long.set_index([id, time])[target]
    if isinstance(actual, Mapping):
        by_series = all(np.ndim(column) for column in actual.values())
        actual = pd.DataFrame(actual) if by_series else pd.Series(actual)
    periods = index.get_level_values(-1)
    if calendar is None:
        calendar = _calendar_of(periods.unique().sort_values())
    if isinstance(actual, pd.DataFrame):
        actual = with_time_column(actual, calendar.name)
    if settings.counts_rows:
        actual = _count_rows(actual, calendar.name, name)
    if isinstance(actual, pd.DataFrame) and calendar.name in actual.columns and actual.shape[1] > 1:
        actual = actual.set_index(calendar.name)

    values = np.full(len(index), np.nan)
    found = False
    for key, rows, column in _by_series(actual, index, name):
        what = "actual" if key is None else f"The actual series {key!r}"
        wanted = calendar.locate(periods[rows])
        positions = _find_positions(column, periods[rows], wanted, calendar, what, settings.is_binned)
        before: Any = totals_before.get(str(name if key is None else key), np.nan)
        if settings.cumulative and (positions == -1).any():
            earlier = Reader(calendar.window(-1, 0), settings)
            before = read_reached(earlier, column, positions + 1, 0, index_of(column), what, np.nan, None).totals
        most = MAX_COUNT if counts else None
        read = read_reached(Reader(calendar, settings), column, positions, 0, index_of(column), what, before, most)
        values[rows] = read.counts[wanted]
        found = found or bool(np.isin(wanted, positions).any()) or not np.isnan(values[rows]).all()
    if not found:
        raise ValueError(
            f"actual has none of the forecast's periods, {show(periods.min())} to {show(periods.max())}. Its values "
            "are matched by date; pass a list or an array to match them in order."
        )
    return values


def read_reached(
    reader: Reader,
    values: Any,
    positions: Array,
    series: Any,
    times: Any,
    what: str,
    before: Any,
    most: float | None,
) -> Adjusted:
    """Actual values in a reader's cells. Up to their last date, they omit zeros as the sample did."""
    placement = reader.place(positions, series, times, what)
    assert placement.rows is not None
    own = np.arange(reader.starts[-1]) + np.repeat(reader.first - reader.starts[:-1], np.diff(reader.starts))
    absent = (placement.rows < 0) & (own <= positions.max())
    adjusted = reader.counts(values, placement, absent, what, before, most)
    reader.refuse_unclear_blanks(is_sample=False)
    return adjusted


def _count_rows(actual: Any, time: Any, name: str | None) -> Any:
    """A log as a count of 1 at each of its times. Values that are counts already stay as they are."""
    if isinstance(actual, pd.DataFrame) and name not in actual.columns:
        if time in actual.columns:
            actual = actual[time]
        elif isinstance(actual.index, pd.DatetimeIndex):
            actual = actual.index
    cases = as_cases(actual)
    return actual if cases is None else cases


def _calendar_of(periods: pd.Index) -> Calendar:
    if isinstance(periods, pd.DatetimeIndex) and len(periods) == 1 and periods.freq is None:
        periods = pd.date_range(periods[0], periods=1, freq="s", name=periods.name)
    return make_calendar(periods, "The forecast's index")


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
    elif isinstance(actual, pd.DataFrame) or (array := as_array(actual, "actual")).ndim == 2:
        columns = split_columns(actual, "actual", "y", list(map(str, keys)))
    elif array.shape == (len(index),) and is_row_numbers(index_of(actual)):
        columns = {str(key): array[own] for key, own in zip(keys, rows)}
    else:
        raise ValueError(f"actual needs a column for each of the series {listed(keys)}, or (series, period) rows.")
    require_columns(columns, [str(key) for key in keys], "actual")
    return [(key, own, columns[str(key)]) for key, own in zip(keys, rows)]


def _find_positions(
    column: Any, periods: pd.Index, wanted: Array, calendar: Calendar, what: str, binned: bool
) -> Array:
    """The position of each value: by label if the labels tell the time, and otherwise those `wanted`, in order."""
    labels = index_of(column)
    in_order = len(column) == len(periods)
    if labels is not None and not labels.equals(periods) and not (in_order and is_row_numbers(labels)):
        positions = align(calendar, labels, f"The index of {what[0].lower()}{what[1:]}", binned=binned)
        if positions is not None:
            return positions
    if not in_order:
        raise ValueError(
            f"{what} has {len(column)} values, but the forecast has {len(periods)} periods. Pass one value for each, "
            f"or a Series with labels such as {show(periods[0])}."
        )
    return wanted
