"""What the columns of a panel's frame mean, and the turning of any of its shapes into the long one."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from inarx._warnings import InarxWarning, Note, warn
from inarx.inputs.dates.time_columns import time_parts, with_time_column
from inarx.inputs.options import listed, suggestion
from inarx.inputs.tables.extra_rows import find_extra_rows
from inarx.inputs.tables.frames import to_pandas
from inarx.inputs.tables.regressors import reading_hint, require_columns
from inarx.inputs.tables.slips import find_series_column, find_time_column, plain
from inarx.inputs.tables.table import is_row_numbers
from inarx.inputs.tables.table_options import TableSettings
from inarx.inputs.values import (
    as_number,
    blanks,
)
from inarx.panel.headings import melt_dates


@dataclass(frozen=True)
class Schema:
    """Which columns mean what. `variables` are the regressors' columns, and `labels` those that hold categories.

    `id` is a column's name, or a tuple of several.
    """

    id: Any
    time: Any
    target: Any
    settings: TableSettings
    end: Any
    exposure: str | None = None
    variables: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    # The columns that the formula reads only through lag(), each with its shortest lag.
    lagged: tuple[tuple[str, int], ...] = ()
    # The column that says which series are alike.
    groups: str | None = None
    # The column that marks the counts which are only lower bounds.
    censored: str | None = None
    # The column of the dates on which the rows were reported.
    reported: Any = None

    @property
    def id_columns(self) -> list[Any]:
        return list(self.id) if isinstance(self.id, tuple) else [self.id]

    @property
    def time_column(self) -> str:
        """What messages call the dates."""
        return f"The time column {self.time!r}"

    @property
    def is_summed(self) -> bool:
        return self.settings.is_summed

    @property
    def has_every_row(self) -> bool:
        """Whether each period has just one row, so that an update has none to add up or to take back."""
        return not self.is_summed and self.gaps == "error"

    def has_ids(self, frame: Any) -> bool:
        return all(name in frame.columns for name in self.id_columns)

    @property
    def gaps(self) -> str:
        return self.settings.gaps

    @property
    def known_ahead(self) -> list[str]:
        """The columns whose future values a forecast needs."""
        regressors = [name for name in self.variables if name != self.target]
        return list(dict.fromkeys([*regressors, *([self.exposure] if self.exposure else [])]))


def with_index_as_columns(frame: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """The frame with any ids and dates that its index holds as columns."""
    frame = to_pandas(frame)
    frame = frame.to_frame(schema.target) if isinstance(frame, pd.Series) else frame
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"A panel's data must be a pandas, Dask, polars or Arrow table, not {type(frame).__name__}.")
    if not frame.columns.is_unique:
        raise ValueError(f"The data have duplicate columns named {listed(frame.columns[frame.columns.duplicated()])}.")
    frame = with_time_column(frame, schema.time)
    levels = [
        name for name in frame.index.names if name in (*schema.id_columns, schema.time) and name not in frame.columns
    ]
    frame = _with_levels(frame, levels) if levels else frame
    if schema.time not in frame.columns and isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex):
        return _with_levels(frame.rename_axis(schema.time), [schema.time])
    return frame


def _with_levels(frame: pd.DataFrame, levels: list[Any]) -> pd.DataFrame:
    """As `reset_index`, which warns of a fragmented frame if that is wide and came from `read_csv`."""
    moved = pd.DataFrame({name: frame.index.get_level_values(name) for name in levels})
    joined = pd.concat([moved, frame.set_axis(moved.index)], axis=1)
    return joined if len(levels) == frame.index.nlevels else joined.set_axis(frame.index.droplevel(levels))


def as_long(data: Any, schema: Schema) -> pd.DataFrame:
    return read_long(data, schema)[0]


def read_long(data: Any, schema: Schema) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The data with a row for each series and period, and a remark on the rows that are no data.

    A wide frame's columns become a categorical id, in order. Dates and counts without ids are one series.
    """
    data = to_pandas(data)
    data = with_time_column(data, schema.time) if isinstance(data, pd.DataFrame) else data
    frame, ids = with_index_as_columns(data, schema), schema.id_columns
    if schema.time not in frame.columns and (melted := melt_dates(frame, ids, schema.time, schema.target)):
        return melted
    if len(ids) == 1 and not schema.has_ids(frame):
        _refuse_near_misses(frame, schema)
        # Beside a time index, a column "y" may be one of the series of a wide frame.
        is_named = schema.time in getattr(data, "columns", ()) or (
            schema.time in frame.columns and schema.target != "y"
        )
        if not is_named or not (schema.target in frame.columns or schema.settings.counts_rows):
            return _melt_series(frame, schema)
        if schema.id == "unique_id":
            frame = frame.assign(unique_id=pd.Categorical.from_codes(np.zeros(len(frame), np.int8), [schema.target]))
            ids = []
    is_counted = schema.settings.counts_rows and schema.target not in frame.columns
    counts = [] if is_counted else [schema.target]
    require_columns(frame.columns, [*ids, schema.time, *counts], "The long frame (see id=, time=, target=)")
    own = frame if ids else frame.drop(columns=schema.id)
    extra, remarks = find_extra_rows(
        frame[schema.time], [frame[name] for name in ids], [frame[name] for name in counts], own
    )
    frame = frame if extra is None else frame[~extra]
    return frame.assign(**{schema.target: 1.0}) if is_counted else frame, remarks


def _melt_series(frame: pd.DataFrame, schema: Schema) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The long form of a frame that has a column a series."""
    times = frame[schema.time] if schema.time in frame.columns else frame.index
    wide = frame.drop(columns=[schema.time, *time_parts(frame.columns, schema.time)], errors="ignore")
    if wide.columns.nlevels > 1 or frame.index.nlevels > 1 or not wide.shape[1]:
        raise ValueError(f"The data need a column {schema.id!r} (or pass id=), or else one column for each series.")
    extra, remarks = find_extra_rows(times, (), (column for _, column in wide.items()), wide)
    if extra is not None:
        times, wide = times[~extra], wide[~extra]
    repeat = not schema.is_summed and pd.Index(times).dropna().has_duplicates
    if repeat and (name := find_series_column(wide, pd.factorize(times)[0] + 1)) is not None:
        raise ValueError(
            f"The dates repeat once for each value of {name!r}, so the table is long. Pass id={name!r}, and target= "
            "with its column of counts."
        )
    for name, dtype in wide.dtypes.items():
        if dtype.kind not in "biuf" and _is_no_series(wide[name], is_row_numbers(frame.index)):
            raise ValueError(
                f"Column {name!r} holds no counts, and there is no column {schema.id!r}."
                f"{suggestion(schema.id, frame.columns)}{reading_hint(frame.columns)} For a long frame pass id=, "
                "time= and target=. "
                "For a wide one, name its column of dates with time=."
            )
    if (
        schema.time not in frame.columns
        and is_row_numbers(frame.index)
        and (name := find_time_column(wide)) is not None
    ):
        text = f"Column {name!r} was taken for a series of counts. If it holds the dates, pass time={name!r}."
        warn([Note(text, InarxWarning)])
    series, periods = np.divmod(np.arange(wide.size), max(len(wide), 1))
    columns = {
        schema.id: pd.Categorical.from_codes(series, wide.columns),
        schema.time: pd.Index(times).take(periods),
        schema.target: wide.to_numpy().ravel("F"),
    }
    return pd.DataFrame(columns, copy=False), remarks


def _refuse_near_misses(frame: pd.DataFrame, schema: Schema) -> None:
    """A column of ids or dates whose heading is in another case must not pass for a series of a wide frame."""
    headings = {plain(heading): heading for heading in frame.columns.tolist()}
    for option, name in (("id", schema.id), ("time", schema.time)):
        if name not in frame.columns and name not in frame.index.names and plain(name) in headings:
            raise ValueError(
                f"The data have no column {name!r} (see {option}=). Did you mean {headings[plain(name)]!r}?"
            )


def _is_no_series(column: pd.Series, undated: bool) -> bool:
    present = column[~blanks(column)].unique()
    return len(present) > (0 if undated else 1) and all(as_number(value) is None for value in present)
