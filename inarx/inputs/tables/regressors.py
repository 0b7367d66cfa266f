"""Regressors and exposure that come apart from the counts: matching their columns and rows."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.inputs.dates.calendar import Calendar
from inarx.inputs.options import listed, suggestion
from inarx.inputs.tables.by_series import as_columns
from inarx.inputs.tables.frames import to_pandas
from inarx.inputs.tables.reader import Placement, Reader
from inarx.inputs.tables.table_options import TableSettings
from inarx.inputs.tables.timeline import align
from inarx.inputs.values import Column


def as_vector(values: Any, what: str) -> Any:
    """A Series, a one-dimensional array, or a scalar as it is."""
    values = to_pandas(values)
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        return values.iloc[:, 0]
    if isinstance(values, pd.Series) or pd.api.types.is_scalar(values):
        return values
    if isinstance(values, pd.Index | pd.api.extensions.ExtensionArray):
        return pd.Series(values)
    array = as_array(values, what)
    if array.ndim == 0:
        return array.item()
    if array.shape[1:] not in ((), (1,)):
        raise ValueError(f"{what} must be one column, but its shape is {array.shape}.")
    return array.reshape(-1)


def as_array(values: Any, what: str) -> Array:
    if isinstance(values, np.ndarray):
        return values if isinstance(values, np.ma.MaskedArray) else np.asarray(values)
    if not (isinstance(values, Sequence) or hasattr(values, "__array__")) or isinstance(values, str):
        raise TypeError(f"{what} must be a list, array, Series or DataFrame, not {type(values).__name__}.")
    try:
        array = np.asarray(values)
    except ValueError:
        raise ValueError(f"{what} has rows of different lengths.") from None
    # numpy turns a list with one string in it into all strings, NaN included.
    return np.array(values, dtype=object) if array.dtype.kind in "US" else array


def split_columns(values: Any, what: str, stem: str, names: Sequence[str] | None = None) -> dict[str, Any]:
    """Named vectors or scalars. Columns without names take `names` in order, or else stem1, stem2, …"""
    if values is None:
        return {}
    # A pandas frame's columns are converted one by one, which is quicker than asking it for its dtypes.
    values = values if isinstance(values, pd.DataFrame) else to_pandas(values)
    if isinstance(values, pd.DataFrame) and not isinstance(values.columns, pd.RangeIndex):
        found = [str(name) for name in values.columns.tolist()]
        if len(set(found)) < len(found):
            raise ValueError(f"{what} has duplicate columns named {next(n for n in found if found.count(n) > 1)!r}.")
        return dict(zip(found, (to_pandas(column) for _, column in values.items())))
    if isinstance(values, Mapping):
        pairs = (pair for name, column in values.items() for pair in as_columns(str(name), column, names or ()).items())
        return {name: as_vector(column, f"Column {name!r}") for name, column in pairs}
    if isinstance(values, pd.Series) and names and set(names) <= set(values.index[: len(names) + 100]):
        return {name: values[name] for name in names}
    if isinstance(values, pd.Series) and isinstance(values.name, str):
        return {values.name: values}
    if isinstance(values, pd.DataFrame):
        columns = [to_pandas(column) for _, column in values.items()]
    elif isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray) or np.isscalar(values):
        columns = [as_vector(values, what)]
    else:
        array = as_array(values, what)
        if array.ndim not in (1, 2):
            raise ValueError(f"{what} must have one or two dimensions, but its shape is {array.shape}.")
        one_row = array.ndim == 1 and names is not None and len(array) == len(names) > 1
        columns = list(array[None].T if one_row else array.T if array.ndim == 2 else [array])
    if names is None:
        return {f"{stem}{number}": column for number, column in enumerate(columns, 1)}
    if len(columns) != len(names):
        raise ValueError(
            f"{what} has {len(columns)} unnamed columns, but the model needs {len(names)}: {listed(names)}."
        )
    return dict(zip(names, columns))


def require_columns(found: Collection[str], needed: Collection[str], what: str) -> None:
    for name in needed:
        if name not in found:
            raise ValueError(
                f"{what} has no column {name!r}.{suggestion(name, found)} Its columns are {listed(found)}."
                + reading_hint(found)
            )


def reading_hint(headings: Collection[Any]) -> str:
    """The cure, if the headings show that `read_csv` needed another option."""
    texts = [str(heading) for heading in headings]
    if len(texts) == 1 and (separator := next((one for one in ";\t|" if one in texts[0]), None)):
        return f" The file seems to need read_csv(..., sep={separator!r})."
    if len(texts) > 1 and texts[-1].startswith("Unnamed: "):
        return " If the file has a title above its headings, use read_csv(..., skiprows=)."
    return ""


def unused_name(stem: str, taken: Collection[Any]) -> str:
    """The stem, with as many underscores after it as make it new."""
    return unused_name(f"{stem}_", taken) if stem in taken else stem


def match_labels(index: pd.Index, calendar: Calendar, what: str, *, binned: bool = False) -> Placement | None:
    """One row for each of the calendar's periods by their labels, or None if those are not of the calendar's kind."""
    if (positions := align(calendar, index, what, binned=binned)) is None:
        return None
    placement = Reader(calendar, TableSettings()).place(positions)
    if placement.cells is not None:
        at = calendar.label(int((placement.cells.row_counts > 1).argmax()))
        raise ValueError(
            f"{what} repeats {at}: it has several rows in the period {at}. Give it one row for each period, as "
            ".resample(freq).mean() does for a regressor and .resample(freq).sum() for an exposure."
        )
    return placement


def read_column(
    name: str | None, values: Any, placement: Placement, *, labels: bool = False, bounded: bool = False
) -> Column:
    """A regressor on the calendar, or with no name the exposure, or the trials of `bounded` counts.

    A scalar holds for every period.
    """
    reader = Reader(placement.calendar, TableSettings())
    if pd.api.types.is_scalar(values):
        values, placement = for_every_period(values, placement.calendar)
    if name is None:
        return reader.sizes(values, placement, bounded=bounded)
    return reader.labels(name, values, placement) if labels else reader.regressor(name, values, placement)


def for_every_period(value: Any, calendar: Calendar) -> tuple[pd.Series, Placement]:
    return pd.Series([value]), Placement(calendar, np.zeros(calendar.length, np.int64))
