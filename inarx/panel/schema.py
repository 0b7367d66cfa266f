"""What the columns of a panel's table mean, the turning of any of its shapes into the long one, and its ids."""

import datetime
import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx._warnings import InarxWarning, Note, warn
from inarx.inputs.by_label import find_labels
from inarx.inputs.dates.date_forms import time_parts, with_time_column
from inarx.inputs.dates.labels import read_time
from inarx.inputs.options import listed, suggestion
from inarx.inputs.tables.screening import find_extra_rows, find_series_column, find_time_column, plain, say_left_out
from inarx.inputs.tables.table_options import TableSettings
from inarx.inputs.tables.timeline import number_labels
from inarx.inputs.values import as_number, blanks, holds_labels, is_row_numbers, reading_hint, require_columns

# Whole numbers in this range may be years.
_YEARS = range(1500, 2500)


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
    def runs_to_end(self) -> bool:
        """Whether every series goes on to the calendar's last period, and not only to its own last row."""
        return self.gaps == "zero" or self.end is not None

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
    def value_columns(self) -> list[Any]:
        """The columns that are read beside the ids, the dates and the counts."""
        names = [*self.variables, self.exposure, self.groups, self.censored, self.reported]
        return [name for name in names if name not in (None, self.target)]

    @property
    def known_ahead(self) -> list[str]:
        """The columns whose future values a forecast needs."""
        return [name for name in dict.fromkeys([*self.variables, self.exposure]) if name and name != self.target]


def with_index_as_columns(frame: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """The frame with any ids and dates that its index holds as columns."""
    frame = frame.to_frame(schema.target) if isinstance(frame, pd.Series) else frame
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"A panel's data must be a pandas, Dask, polars or Arrow table, not {type(frame).__name__}.")
    if not frame.columns.is_unique:
        raise ValueError(f"The data have duplicate columns named {listed(frame.columns[frame.columns.duplicated()])}.")
    frame = with_time_column(frame, schema.time)
    levels = [
        name for name in frame.index.names if name in (*schema.id_columns, schema.time) and name not in frame.columns
    ]
    # A wide frame from `read_csv` is fragmented, of which `reset_index` would warn. A copy is not.
    frame = frame.copy().reset_index(levels) if levels else frame
    if schema.time not in frame.columns and isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex):
        return frame.copy().reset_index(names=[schema.time])
    return frame


def as_long(data: Any, schema: Schema) -> pd.DataFrame:
    return read_long(data, schema)[0]


def read_long(data: Any, schema: Schema) -> tuple[pd.DataFrame, tuple[str, ...]]:
    """The data with a row for each series and period, and a remark on the rows that are no data.

    A wide frame's columns become a categorical id, in order. Dates and counts without ids are one series.
    """
    if is_dask(data):
        return _as_long_lazily(data, schema), ()
    data = with_time_column(data, schema.time) if isinstance(data, pd.DataFrame) else data
    frame = with_index_as_columns(data, schema)
    ids = schema.id_columns
    if schema.time not in frame.columns and (melted := _melt_dates(frame, schema)):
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
        times = times[~extra]
        wide = wide[~extra]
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


def is_dask(data: Any) -> bool:
    return type(data).__module__.startswith("dask") and hasattr(data, "npartitions")


def _date_headings(headings: pd.Index, *, years: bool) -> list[Any]:
    """The headings that are dates. `years` lets whole numbers such as 2019 pass too."""
    if headings.nlevels > 1:
        return []
    forms = {heading: _form(heading) for heading in headings.tolist()}
    common = Counter(filter(None, forms.values())).most_common(1)
    if not common:
        return []
    alike = [heading for heading, form in forms.items() if form == common[0][0]]
    try:
        dates = read_time(pd.Index(alike), "The headings")
    except ValueError:
        # Reading them as the time column will say what is wrong with dates that are written in figures.
        is_dated = common[0][0] in ("9-9-9", "9/9/9", "9.9.9") and years
    else:
        is_dated = dates.dtype.kind != "i" or (years and dates.min() in _YEARS and dates.max() in _YEARS)
        is_dated &= years or common[0][0] != "9"
    # A mistyped date is kept, so that it is reported and does not leave a gap.
    return [one for one, form in forms.items() if form == common[0][0] or form[:1] == "9"] if is_dated else []


def _form(heading: Any) -> str:
    """The pattern of a heading that may be a date, such as "9-9-9" or "a 9", and otherwise ""."""
    if isinstance(heading, datetime.date | pd.Period | np.datetime64):
        return "date"
    text = str(heading).strip()
    return re.sub(r"\d+", "9", re.sub(r"[^\W\d]+", "a", text)) if re.search(r"\d", text) else ""


def _holds_times(index: pd.Index) -> bool:
    """Whether row labels are dates."""
    try:
        return index.nlevels == 1 and read_time(index[~blanks(index)], "").dtype.kind != "i"
    except ValueError:
        return False


def _melt_dates(frame: pd.DataFrame, schema: Schema) -> tuple[pd.DataFrame, tuple[str, ...]] | None:
    """The long frame and a remark on its footer, or None unless the headings are dates.

    Other columns hold for all the dates of their row.
    """
    ids = schema.id_columns
    has_ids = schema.has_ids(frame)
    if not has_ids and (len(ids) > 1 or _holds_times(frame.index)):
        return None
    dates = _date_headings(frame.columns.drop(ids) if has_ids else frame.columns, years=True)
    if not dates:
        return None
    others = frame.drop(columns=dates)
    if not has_ids:
        names = _names_of_rows(frame, others)
        if names is None:
            return None
        others = others.assign(**{str(ids[0]): names.array})
    # A row without counts is no series if it has no id either, or if it lies below the last row that has counts.
    is_empty = frame[dates].isna().all(axis=1).to_numpy()
    is_nameless = np.all([blanks(column) for _, column in others[ids].items()], axis=0)
    is_footer = np.logical_and.accumulate(is_empty[::-1])[::-1] & ~is_empty.all() & ~is_nameless
    kept = np.flatnonzero(~(is_footer | (is_empty & is_nameless)))
    long = others.iloc[kept.repeat(len(dates))].reset_index(drop=True)
    long[schema.time] = pd.Index(dates).take(np.tile(np.arange(len(dates)), len(kept)))
    long[schema.target] = frame[dates].to_numpy()[kept].ravel()
    return long, (say_left_out(is_footer.sum(), str(others[ids[0]][is_footer].iloc[0])),) if is_footer.any() else ()


def _names_of_rows(frame: pd.DataFrame, others: pd.DataFrame) -> pd.Index | pd.Series | None:
    """The ids where `id=` names none: the index, or the one column of text. None if the rows may be periods."""
    if frame.index.nlevels > 1:
        raise ValueError(f"The headings are dates, so each row is a series. Pass id={list(frame.index.names)!r}.")
    if frame.index.dtype.kind not in "iuf":
        return frame.index
    texts = [name for name, column in others.items() if holds_labels(column)]
    if any(_holds_times(pd.Index(column)) for _, column in others.items() if column.dtype.kind not in "biuf"):
        return None
    if len(texts) == 1:
        return others[texts[0]]
    if not texts and not _date_headings(frame.columns, years=False):
        return None
    if texts or others.shape[1]:
        raise ValueError(
            "The headings are dates, so each row is a series. Pass id= with the column or columns that name it, "
            f"among {listed(others.columns)}."
        )
    has_real_dates = isinstance(frame.columns, pd.DatetimeIndex | pd.PeriodIndex)
    return frame.index if has_real_dates or frame.index.name is not None else None


def number_series(frame: pd.DataFrame, columns: list[Any]) -> tuple[Array, pd.Index]:
    """The sorted ids, and each row's place among them: −1 if its id, or a part of that, is blank."""
    parts = [number_labels(frame[name], sort=True) for name in columns]
    if len(parts) == 1:
        return parts[0]
    rows = np.flatnonzero(np.all([codes >= 0 for codes, _ in parts], axis=0))
    combined = np.zeros(len(rows), np.int64)
    for codes, values in parts:
        combined, distinct = pd.factorize(combined * len(values) + codes[rows], sort=True)
    series = np.full(len(frame), -1)
    examples = np.zeros(len(distinct), np.int64)
    series[rows] = combined
    examples[combined] = rows
    return series, pd.MultiIndex(
        [values for _, values in parts], [codes[examples] for codes, _ in parts], names=columns
    )


def find_series(ids: pd.Index, frame: pd.DataFrame, columns: list[Any]) -> Array:
    """The place among `ids` of each row's series, or −1."""
    if len(columns) == 1:
        return _find_values(ids, frame[columns[0]])
    found = [_find_values(level, frame[name]) for level, name in zip(ids.levels, columns)]
    return pd.MultiIndex.from_arrays(ids.codes).get_indexer(pd.MultiIndex.from_arrays(found))


def _find_values(known: pd.Index, values: Any) -> Array:
    codes, found = pd.factorize(values)
    return np.append(find_labels(known.astype(object), pd.Index(np.asarray(found, object))), -1)[codes]


def _as_long_lazily(data: Any, schema: Schema) -> Any:
    if data.index.name in (*schema.id_columns, schema.time) and data.index.name not in data.columns:
        data = data.reset_index()
    require_columns(data.columns, schema.id_columns, "The Dask frame")
    if schema.time not in data.columns and time_parts(data.columns, schema.time):
        data = data.map_partitions(with_time_column, schema.time, meta=data._meta.assign(**{schema.time: ""}))
    if schema.time not in data.columns and _date_headings(data.columns, years=True):
        data = data.map_partitions(as_long, schema, meta=as_long(data._meta, schema), enforce_metadata=False)
    counts = [] if schema.settings.counts_rows else [schema.target]
    require_columns(data.columns, [schema.time, *counts], "The Dask frame")
    return data


def hash_ids(ids: pd.Index) -> Array:
    """A pseudo-random number for each series, which depends on its id alone."""
    return pd.util.hash_array(np.array([str(one) for one in ids], object), categorize=False)


def title_of(id: Any) -> str:
    return ", ".join(map(str, id)) if isinstance(id, tuple) else str(id)
