"""The regressors and exposure that `predict` is given, for periods inside the sample and after it."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx._warnings import ForecastWarning, Note, warn
from inarx.inputs.dates.time_columns import time_parts
from inarx.inputs.options import listed
from inarx.inputs.tables.by_series import refuse_partial_closures, split_by_series
from inarx.inputs.tables.future import DateMatcher, Given, read_future, read_given
from inarx.inputs.tables.reader import Placement
from inarx.inputs.tables.regressors import as_vector, read_column, require_columns
from inarx.inputs.tables.source import Source
from inarx.inputs.tables.table import Table
from inarx.inputs.values import Column, join, take


def read_scenario(source: Source, first: int, stop: int, exog: Any, exposure: Any) -> tuple[Source, Table | None]:
    """The sample with the given values in place of its own, and the rows after it, to predict `first` to `stop` − 1.

    A column that is not given keeps the sample's values, and so does a row that a dated column lacks.
    """
    sample, steps = source.table, stop - len(source.table.y)
    if first >= len(sample.y) or (exog is None and exposure is None):
        return source, read_future(source, steps, read_given(source, steps, exog, exposure)) if steps > 0 else None
    given = read_given(source, stop - first, exog, exposure)
    if steps <= 0:
        _refuse_unused(source, given, exog)
    splitter = _Splitter(source, first, stop, given.dates)
    columns, later = dict(sample.columns), dict(given.columns)
    for name in source.regressors:
        if name in given.columns:
            columns[name], later[name] = splitter.split(name, given.columns[name], sample.columns[name])
    sizes, later_sizes = sample.exposure, given.exposure
    if given.exposure is not None and sizes is not None and sizes.ndim == 2:
        sizes, later_sizes = splitter.split_each(given.exposure, sizes, source.recipe.series)
    elif given.exposure is not None:
        sizes, later_sizes = splitter.split(None, given.exposure, sample.exposure)
    if splitter.has_changed:
        source = source.with_table(replace(sample, columns=columns, exposure=sizes))
    if steps <= 0:
        return source, None
    future = read_future(source, steps, given._replace(columns=later, exposure=later_sizes))
    if splitter.future_only:
        text = (
            f"The single value of {listed(splitter.future_only)} holds only after the sample, and the sample keeps "
            f"its own values. To replace those too, pass a value for each of the {stop - first} periods; to keep "
            f"them without this warning, pass one for each of the {steps} after the sample."
        )
        warn([Note(text, ForecastWarning)])
    return source, future


def _refuse_unused(source: Source, given: Given, exog: Any) -> None:
    """A column may be left out, but not beside an unknown one, which is then likely to be its name misspelt."""
    recipe = source.recipe
    known = {*source.table.columns, *recipe.series, recipe.exposure, str(recipe.time or source.table.calendar.name)}
    known |= set(time_parts(given.columns, recipe.time))
    known.add(recipe.offset.column if recipe.offset else None)
    has_unknown = bool(given.columns.keys() - known)
    if has_unknown or (given.exposure is None and given.columns.keys().isdisjoint(source.regressors)):
        require_columns(given.columns, source.regressors, "exog")
    if has_unknown and not source.regressors and given.exposure is None and not isinstance(exog, pd.DataFrame):
        raise ValueError(f"The model has no regressor among {listed(given.columns)}, so exog would change nothing.")


class _Splitter:
    """Divides each given column between the sample and the periods after it."""

    def __init__(self, source: Source, first: int, stop: int, dates: Any) -> None:
        self._length, self._first, self._stop = len(source.table.y), first, stop
        self._calendar = source.table.calendar.window(0, min(stop, self._length))
        self._matcher = DateMatcher(source, self._calendar, dates)
        self._rules = source.recipe.rules
        self.has_changed = False
        self.future_only: list[str] = []

    def split(self, name: str | None, values: Any, own: Any) -> tuple[Any, Any]:
        """The sample's new column, and what is left for the reader of the future. The exposure has no name."""
        what = f"The {self._rules.size_noun}" if name is None else f"Column {name!r} of exog"
        periods, spans_end = np.arange(self._calendar.length), self._stop > self._length
        if pd.api.types.is_scalar(values):
            column = self._replaced(name, values, own, np.where(periods >= self._first, periods, -1))
            if spans_end:
                self.future_only += [] if _same(column, own) else [name or self._rules.size_noun]
                return own, values
        elif (dated := self._matcher.match(values, what)) is not None:
            rows = np.asarray(dated.rows)
            if not spans_end and rows[self._first :].max() < 0:
                raise ValueError(
                    f"{what} has no row from {self._calendar.label(self._first)} to "
                    f"{self._calendar.label(self._stop - 1)}, the periods to predict. Its rows are matched by date. "
                    "For other periods, pass start= and end=."
                )
            column = self._replaced(name, values, own, rows)
        else:
            begins = self._first_period(values, own, what)
            column = self._replaced(name, values, own, np.maximum(periods - begins, -1))
            # What is left has exactly a row a step, so that it cannot be taken for the whole table again.
            steps = slice(self._length - begins, self._stop - begins)
            values = values.iloc[steps].reset_index(drop=True) if isinstance(values, pd.Series) else values[steps]
        self.has_changed |= not _same(column, own)
        return column, values

    def split_each(self, exposure: Any, own: Array, series: tuple[str, ...]) -> tuple[Array, dict[str, Any]]:
        """As `split`, for an exposure that has a column a series."""
        parts = split_by_series(exposure, series, "the exposure") or [exposure] * len(series)
        columns, later = zip(*(self.split(None, as_vector(part, "The exposure"), x) for part, x in zip(parts, own.T)))
        self.future_only = list(dict.fromkeys(self.future_only))
        sizes = np.column_stack(columns)
        refuse_partial_closures(sizes, series, self._calendar.label)
        return sizes, dict(zip(series, later))

    def _first_period(self, values: Any, own: Column, what: str) -> int:
        """The position of the first of some values without dates, which only their number can tell."""
        count, length, wanted = len(values), self._length, self._stop - self._first
        steps, whole = self._stop - length, max(self._stop, length)
        if count == wanted:
            return self._first
        if count == whole or (count > whole and np.array_equal(np.asarray(values)[:length], own)):
            return 0
        if steps > 0 and (count == steps or (steps < count < wanted and count != length)):
            return length
        after = f", {steps} for the periods after the sample" if steps > 0 else ""
        raise ValueError(
            f"{what} has {count} rows and no dates, so it is not clear which periods they are for. Give it dates, or "
            f"{wanted} rows for the periods from {self._calendar.label(self._first)} to the end of the prediction"
            f"{after}{f', or {whole} from the first row of the sample on' if whole != wanted else ''}."
        )

    def _replaced(self, name: str | None, values: Any, own: Column, rows: Array) -> Column:
        """The sample's column with the given row of `values` in each period, or its own value where that is −1."""
        if rows.max() < 0:
            return own
        new = read_column(
            name,
            values,
            Placement(self._calendar, rows),
            labels=isinstance(own, pd.Categorical),
            bounded=self._rules.bounded,
        )
        places, replaced = np.arange(self._length), np.flatnonzero(rows >= 0)
        places[replaced] += self._length
        return take(join(own, new), places)


def _same(first: Column, second: Column) -> bool:
    return bool(((np.asarray(first) == np.asarray(second)) | (pd.isna(first) & pd.isna(second))).all())
