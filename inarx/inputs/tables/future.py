"""The regressors and exposure that a forecast or a prediction is given, after the sample and inside it."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inarx._limits import MAX_STEPS
from inarx._typing import Array
from inarx._warnings import ForecastWarning, Note, warn
from inarx.inputs.by_label import read_sizes
from inarx.inputs.dates.calendar import Calendar
from inarx.inputs.dates.date_forms import join_parts, time_parts
from inarx.inputs.formulas.look_ahead import hide_outcomes, refuse_look_ahead
from inarx.inputs.options import listed, read_whole
from inarx.inputs.tables.reader import Placement, Reader, match_labels
from inarx.inputs.tables.reading import find_later_sizes, lasting_sizes, split_columns
from inarx.inputs.tables.sample_reader import as_given, as_long_frame, regressors_among
from inarx.inputs.tables.source import Source, require_values
from inarx.inputs.tables.table import Table, open_exposure
from inarx.inputs.tables.table_options import TableSettings
from inarx.inputs.values import Column, index_of, is_row_numbers, join, require_columns, take, to_pandas


@dataclass(frozen=True)
class Horizon:
    """The future periods that a family is asked to predict or simulate.

    Parameters
    ----------
    calendar : Calendar
        The periods. Its `index` has their labels.
    matrices : dict of ndarray
        The regressors by role, with a row a period. It lacks a role whose regressors are optional and were not given.
    exposure : ndarray, optional
        The exposure or the trials. It is positive even in a closure, for the process to run on.
    closed : ndarray of bool, optional
        Marks the known closures, if there are any.
    """

    calendar: Calendar
    matrices: dict[str, Array]
    exposure: Array | None = None
    closed: Array | None = None

    @property
    def steps(self) -> int:
        """The number of periods."""
        return self.calendar.length

    @property
    def x(self) -> Array:
        """The main regressors, which have the role "exog"."""
        return self.matrices["exog"]


def read_steps(steps: Any, calendar: Calendar) -> int:
    """A number of steps, or the label of the last one."""
    if isinstance(steps, Real) or steps is None:
        return read_whole("steps", steps, 1, MAX_STEPS)
    count = calendar.position(steps, "steps") - calendar.length + 1
    if count < 1:
        raise ValueError(f"steps is {steps!r}, but the forecast starts at {calendar.label(calendar.length)}.")
    return read_whole("steps", count, 1, MAX_STEPS)


class Given(NamedTuple):
    """The user's `exog` by column, the exposure, and any column of dates among them."""

    columns: dict[str, Any]
    exposure: Any
    dates: Any
    has_exog: bool


def read_given(source: Source, rows: int, exog: Any, exposure: Any) -> Given:
    """Name the columns of the values that are given for so many rows."""
    names = source.regressors
    exog = to_pandas(exog)
    if (long := as_long_frame(exog, source.recipe.settings)) is not None:
        id, time, _, *size = source.recipe.settings.long_columns
        require_columns(long.columns, [time], "The future exog")
        wide = long.astype({id: str}).pivot(index=time, columns=id)
        exposure = wide[size[0]] if exposure is None and size and size[0] in long.columns else exposure
        exog = as_given({name: wide[name] for name in regressors_among(long, source.table)}, source.table)
    if not isinstance(exog, pd.DataFrame | dict | None) and not names and not source.outcomes:
        raise ValueError("The model has no regressors, so its forecast takes no exog.")
    if source.outcomes and not isinstance(exog, dict | None):
        # Columns without names may leave room for the counts, which are never read.
        shape = np.shape(exog)
        width = shape[-1] if len(shape) == 2 or (shape and rows == 1) else 1
        names = list(source.table.columns) if width == len(source.table.columns) else names
    columns = split_columns(exog, "The future exog", "x", names)
    time = str(source.recipe.time or source.table.calendar.name)
    parts = time_parts(columns, time)
    dates = join_parts({part: columns[part] for part in parts}) if parts else columns.get(time)
    return Given(columns, find_later_sizes(source, exposure, columns, "The future exog"), dates, exog is not None)


class GivenReader:
    """Reads the values that a model is given for the periods of a calendar. The exposure has None for its name.

    They are matched by the column of `dates` that came with them, or else by their index.
    """

    def __init__(self, source: Source, calendar: Calendar, dates: Any = None) -> None:
        self._recipe = source.recipe
        self._calendar = calendar
        self._dates = dates
        # The columns of a frame share their labels, which are read once.
        self._matched: tuple[pd.Index, Array | None] | None = None

    def dated_rows(self, values: Any, what: str) -> Array | None:
        """The row of each period, or −1. It is None if the values have no dates."""
        if np.ndim(self._dates) == 1 and len(self._dates) == len(values):
            index = pd.Index(self._dates)
        elif is_row_numbers(index_of(values)):
            return None
        else:
            index = values.index
            if self._recipe.time is not None and index.dtype.kind in "iu" and index.name is None:
                return None
        if self._matched is None or not self._matched[0].equals(index):
            binned = self._recipe.settings.is_binned
            self._matched = index, match_labels(index, self._calendar, f"The index of {what.lower()}", binned=binned)
        return self._matched[1]

    def read(self, name: str | None, values: Any, rows: Array, like: Column) -> Column:
        """These rows of the values, as numbers or labels `like` the model's. A scalar stands for every row."""
        reader = Reader(self._calendar.window(0, len(rows)), TableSettings())
        if pd.api.types.is_scalar(values):
            values = np.array([values])
            rows = np.minimum(rows, 0)
        placement = Placement(rows)
        if name is None:
            return reader.sizes(values, placement, bounded=self._recipe.rules.bounded)
        return (reader.labels if isinstance(like, pd.Categorical) else reader.regressor)(name, values, placement)

    def overlay(self, name: str | None, values: Any, rows: Array, own: Column) -> Column:
        """The model's `own` column, with these rows of the values in the periods whose row is not −1."""
        places = np.arange(len(own))
        places[np.flatnonzero(rows >= 0)] += len(own)
        return take(join(own, self.read(name, values, rows, own)), places)


def read_horizon(source: Source, steps: Any, exog: Any, exposure: Any) -> Horizon:
    return horizon_of(source, read_later(source, steps, exog, exposure, None))


def read_later(source: Source, steps: Any, exog: Any, exposure: Any, trials: Any) -> Table:
    """The periods that a forecast's arguments describe."""
    exposure = source.recipe.rules.exposure_or_trials(exposure, trials)
    length = len(source.table.y)
    steps = read_steps(steps, source.table.calendar)
    return _read_future(source, length, length + steps, read_given(source, steps, exog, exposure))


def _read_future(source: Source, first: int, stop: int, given: Given) -> Table:
    """The periods after the sample, with their raw regressors and exposure, to predict `first` to `stop` − 1."""
    sample = source.table
    steps = read_whole("steps", stop - len(sample.y), 1, MAX_STEPS)
    calendar = sample.calendar.window(len(sample.y), stop)
    designs = [design for design in source.designs.values() if given.has_exog or not design.optional]
    # A lagged column is needed for fewer steps, since the sample has its first values.
    lengths = {
        name: steps - min(lags)
        for name in source.regressors
        if (lags := [design.shortest_lags.get(name, 0) for design in designs if name in design.variables])
    }
    needed = [name for name, length in lengths.items() if length > 0]
    if needed and not given.has_exog:
        raise ValueError(f"The forecast needs future values of {listed(needed)}. Pass them as exog=.")
    require_columns(given.columns, needed, "The future exog")
    reader = GivenReader(source, calendar, given.dates)

    def read(values: Any, past: Column, name: str | None = None, length: int = steps) -> Column:
        what = f"The future {source.recipe.rules.size_noun}" if name is None else f"The future column {name!r}"
        if pd.api.types.is_scalar(values):
            return reader.read(name, values, np.arange(length), past)
        rows = reader.dated_rows(values, what)
        if rows is None:
            if len(values) < length:
                raise ValueError(f"{what} has {len(values)} rows: too few for {length} steps.")
            last = stop if first < len(past) else len(past) + length
            rows = len(past) - _first_period(values, past, sample.calendar, first, last, what) + np.arange(length)
        if rows[:length].min() < 0:
            raise ValueError(
                f"{what} has no row for {calendar.label(int(rows.argmin()))}. Its rows are matched by date, and must "
                f"cover {calendar.label(0)} to {calendar.label(length - 1)}."
            )
        return reader.read(name, values, rows[:length], past)

    columns = {}
    for name, length in lengths.items():
        column = sample.columns[name]
        try:
            column = read(given.columns[name], column, name, length) if length > 0 else column
            if 0 < length < steps and (absent := pd.isna(column)).any():
                raise ValueError(f"The future column {name!r} is missing at {calendar.label(absent.argmax())}.")
        except ValueError as error:
            if length < steps:
                error.args = (f"{error} With its lag, {steps} steps need its next {length} values.",)
            raise
        columns[name] = take(column, np.where(np.arange(steps) < length, np.arange(steps), -1))
    if given.exposure is None:
        exposure = lasting_sizes(source, calendar)
    else:
        exposure = read_sizes(given.exposure, source.recipe.series, calendar, read, sample.exposure)
    return Table(calendar, np.full((steps, *sample.y.shape[1:]), np.nan), columns, exposure)


def _first_period(values: Any, past: Column, calendar: Calendar, first: int, stop: int, what: str) -> int:
    """The position of the first of some values without dates, which only their number can tell."""
    count = len(values)
    length = len(past)
    wanted = stop - first
    steps = stop - length
    whole = max(stop, length)
    # A column that begins with the whole sample is the user's full table, past and future.
    is_full = count >= whole and np.array_equal(np.asarray(values)[:length], past)
    if first >= length:
        return 0 if is_full else length
    if count == wanted:
        return first
    if count == whole or is_full:
        return 0
    if steps > 0 and (count == steps or (steps < count < wanted and count != length)):
        return length
    after = f", {steps} for the periods after the sample" if steps > 0 else ""
    raise ValueError(
        f"{what} has {count} rows and no dates, so it is not clear which periods they are for. Give it dates, or "
        f"{wanted} rows for the periods from {calendar.label(first)} to the end of the prediction"
        f"{after}{f', or {whole} from the first row of the sample on' if whole != wanted else ''}."
    )


def horizon_of(source: Source, future: Table, cure: str = "A forecast needs a value for every step.") -> Horizon:
    """The horizon whose raw columns are those of `future`. Any counts in it are never read."""
    if len(source.table.y) < source.longest_lag:
        raise ValueError(
            f"Too few values: the formula has a lag of {source.longest_lag}, and the sample has only "
            f"{len(source.table.y)} rows."
        )
    refuse_look_ahead(source)
    future = hide_outcomes(source, future)
    designs = {role: design for role, design in source.designs.items() if future.columns.keys() >= {*design.variables}}
    matrices = {role: source.rows_after(role, future) for role in designs}
    require_values(future, designs, matrices, True, cure, source.recipe.rules.size_noun)
    exposure = open_exposure(future.exposure, source.table.exposure)
    closed = future.closed
    return Horizon(future.calendar, matrices, exposure, closed if np.count_nonzero(closed) else None)


def replay(source: Source, known: int, later: Table | None, stop: int | None = None) -> tuple[Source, Horizon]:
    """The first `known` rows as the sample, and as the future the rest of it up to row `stop`, and then `later`."""
    past = source.head(known)
    rest = source.table.window(known, stop or len(source.table.y))
    if later is not None:
        rest = replace(rest, columns={name: rest.columns[name] for name in later.columns}).followed_by(later)
    return past, horizon_of(past, rest, "Fill it in: the forecast runs through that row.")


def read_scenario(source: Source, first: int, stop: int, exog: Any, exposure: Any) -> tuple[Source, Table | None]:
    """The sample with the given values in place of its own, and the rows after it, to predict `first` to `stop` − 1.

    A column that is not given keeps the sample's values, and so does a row that a dated column lacks.
    """
    sample = source.table
    steps = stop - len(source.table.y)
    is_inside = first < len(sample.y) and not (exog is None and exposure is None)
    given = read_given(source, stop - first if is_inside else steps, exog, exposure)
    if is_inside and steps <= 0:
        _refuse_unused(source, given, exog)
    future = _read_future(source, first, stop, given) if steps > 0 else None
    return _changed_sample(source, first, stop, given) if is_inside else source, future


def _changed_sample(source: Source, first: int, stop: int, given: Given) -> Source:
    sample = source.table
    noun = source.recipe.rules.size_noun
    calendar = sample.calendar.window(0, min(stop, len(sample.y)))
    reader = GivenReader(source, calendar, given.dates)
    periods = np.arange(calendar.length)
    spans_end = stop > len(sample.y)
    changed = list[str]()
    future_only = list[str]()

    def read(values: Any, own: Column, name: str | None = None) -> Column:
        what = f"The {noun}" if name is None else f"Column {name!r} of exog"
        is_scalar = pd.api.types.is_scalar(values)
        rows = None if is_scalar else reader.dated_rows(values, what)
        if rows is None:
            rows = np.maximum(
                periods - (first if is_scalar else _first_period(values, own, calendar, first, stop, what)), -1
            )
        elif not spans_end and rows[first:].max() < 0:
            raise ValueError(
                f"{what} has no row from {calendar.label(first)} to {calendar.label(stop - 1)}, the periods to "
                "predict. Its rows are matched by date. For other periods, pass start= and end=."
            )
        column = reader.overlay(name, values, rows, own)
        if not ((np.asarray(column) == np.asarray(own)) | (pd.isna(column) & pd.isna(own))).all():
            (future_only if is_scalar and spans_end else changed).append(name or noun)
        return own if is_scalar and spans_end else column

    names = [name for name in source.regressors if name in given.columns]
    columns = sample.columns | {name: read(given.columns[name], sample.columns[name], name) for name in names}
    sizes = sample.exposure
    if given.exposure is not None:
        sizes = read_sizes(given.exposure, source.recipe.series, calendar, read, sizes)
    if future_only:
        text = (
            f"The single value of {listed(dict.fromkeys(future_only))} holds only after the sample, and the sample "
            f"keeps its own values. To replace those too, pass a value for each of the {stop - first} periods; to keep "
            f"them without this warning, pass one for each of the {stop - len(sample.y)} after the sample."
        )
        warn([Note(text, ForecastWarning)])
    return source.with_table(replace(sample, columns=columns, exposure=sizes)) if changed else source


def _refuse_unused(source: Source, given: Given, exog: Any) -> None:
    """A column may be left out, but not beside an unknown one, which is then likely to be its name misspelt."""
    recipe = source.recipe
    time = str(recipe.time or source.table.calendar.name)
    known = {*source.table.columns, *recipe.series, *recipe.size_columns, time, *time_parts(given.columns, time)}
    has_unknown = bool(given.columns.keys() - known)
    if has_unknown or (given.exposure is None and given.columns.keys().isdisjoint(source.regressors)):
        require_columns(given.columns, source.regressors, "exog")
    if has_unknown and not source.regressors and given.exposure is None and not isinstance(exog, pd.DataFrame):
        raise ValueError(f"The model has no regressor among {listed(given.columns)}, so exog would change nothing.")
