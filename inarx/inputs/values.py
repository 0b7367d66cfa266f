"""Whatever holds a table or a column, as pandas or numpy has it, and one column as numbers, counts or labels.

A column that has been read never shares memory with the input.
"""

import re
from collections.abc import Callable, Collection, Iterable, Sequence
from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from inarx._limits import MAX_COUNT
from inarx._typing import Array
from inarx.inputs.options import listed, suggestion

# These never need narwhals, which takes a while to import.
_FAMILIAR = ("builtins", "numpy", "pandas", "dask", "dask_expr", "inarx")
Column: TypeAlias = Array | pd.Categorical
# From a row's place in the column to its label, for messages.
Labeller: TypeAlias = Callable[[int], str]

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
# Numbers in a form that is not read, such as "1,5", "12 %" or "$1 200". They must not pass for labels.
_DRESSED_NUMBER = re.compile(r"[-+−(]?[$€£¥]?\s?[-+−]?\d[\d\s.,'’]*[%$€£¥)]?")
_DASH = re.compile(r"[-\u2010-\u2015\u2212]{1,3}")
# What publishers print in place of a count that is too small to disclose.
_SUPPRESSED = re.compile(r"([<≤]=? ?|\d+ ?(-|to) ?)\d+|\*+|\[[cx]\]|suppressed|masked|confidential", re.IGNORECASE)


def to_pandas(values: Any) -> Any:
    """A DataFrame or Series, if the values are another library's table or column. Anything else stays as it is."""
    if isinstance(values, pd.DataFrame) and any(map(_is_view, values.dtypes.tolist())):
        return pd.concat([to_pandas(column) for _, column in values.items()], axis=1).set_axis(values.columns, axis=1)
    if isinstance(values, pd.Series) and _is_view(values.dtype):
        return pd.Series(np.array(values.array.__arrow_array__().to_pylist(), object), values.index, name=values.name)
    library = type(values).__module__.partition(".")[0]
    if library in _FAMILIAR or isinstance(values, np.ndarray | pd.Series | pd.DataFrame):
        return values

    import narwhals

    if library == "pyarrow":
        values = _as_arrow_table_or_column(values)
    found = narwhals.from_native(values, allow_series=True, pass_through=True)
    if isinstance(found, narwhals.LazyFrame):
        found = found.collect()
    if isinstance(found, narwhals.DataFrame):
        return pd.DataFrame({name: _read_column(found[name]) for name in found.columns}, copy=False)
    return _read_column(found) if isinstance(found, narwhals.Series) else values


def _as_arrow_table_or_column(values: Any) -> Any:
    """narwhals knows Arrow's tables and chunked arrays, but not the pieces that they are made of."""
    import pyarrow

    if isinstance(values, pyarrow.RecordBatch):
        return pyarrow.Table.from_batches([values])
    return pyarrow.chunked_array([values]) if isinstance(values, pyarrow.Array) else values


def _read_column(column: Any) -> pd.Series:
    """The column goes through numpy, because polars' own conversion needs pyarrow."""
    import narwhals

    dtype = column.dtype
    name = column.name or None
    if dtype == narwhals.Datetime and dtype.time_zone is not None:
        instants = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.Series(instants, name=name).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    arrow_type = getattr(column.to_native(), "type", None)
    if getattr(arrow_type, "ordered", False) or hasattr(arrow_type, "extension_name"):
        # narwhals knows neither the order of Arrow's categories nor pandas' periods.
        return column.to_native().to_pandas().rename(name)
    if dtype == narwhals.Enum:
        return pd.Series(pd.Categorical(column.to_list(), list(dtype.categories), ordered=True), name=name)
    if dtype.is_integer() and (column.null_count() or dtype in (narwhals.Int128, narwhals.UInt128)):
        # As floats, long ids would lose digits.
        return pd.Series(column.to_list(), dtype="Int64" if abs(column.max() or 0) < 2**63 else object, name=name)
    if dtype.is_temporal() or dtype.is_integer() or dtype.is_float() or dtype == narwhals.String:
        return pd.Series(column.to_numpy(), name=name)
    return pd.Series(column.to_list(), name=name)


def _is_view(dtype: Any) -> bool:
    """Whether a column holds Arrow's `string_view`, which pandas can store but not select from or compare."""
    return isinstance(dtype, pd.ArrowDtype) and "string_view" in str(dtype.pyarrow_dtype)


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


def has_headings(values: Any) -> bool:
    """Whether the values are a frame whose columns have names, and not just the numbers 0, 1, 2, …"""
    return isinstance(values, pd.DataFrame) and not isinstance(values.columns, pd.RangeIndex)


def is_row_numbers(index: pd.Index | None) -> bool:
    """Whether an index is just 0, 1, 2, …, which says nothing about time."""
    return index is None or (
        index.dtype.kind in "iu" and index.name is None and index.equals(pd.RangeIndex(len(index)))
    )


def is_blank(value: Any) -> bool:
    return not value.strip() if isinstance(value, str) else pd.api.types.is_scalar(value) and bool(pd.isna(value))


def may_hold_text(values: Any) -> bool:
    return values.dtype.kind not in "biufmM" and not isinstance(values.dtype, pd.PeriodDtype)


def blanks(values: Any) -> Array:
    """Which entries are missing, or text with nothing in it."""
    return _map_distinct(is_blank, values) if may_hold_text(values) else np.asarray(pd.isna(values))


def _map_distinct(function: Callable[[Any], Any], values: Any) -> Array:
    """A function's result in each row. It sees each distinct value once, and None for the missing ones."""
    codes, distinct = pd.factorize(values)
    return np.array([*map(function, distinct), function(None)])[codes]


def mark_dashes(values: Any) -> Array:
    return _map_distinct(lambda value: bool(_DASH.fullmatch(str(value).strip())), values)


def index_of(values: Any) -> pd.Index | None:
    return values.index if isinstance(values, pd.Series) else None


def at_rows(values: Any, rows: Array) -> Any:
    """Some rows of a Series or an array, by their places and never by their labels."""
    return values.iloc[rows] if isinstance(values, pd.Series) else values[rows]


def value_at(values: Any, row: int) -> Any:
    """One row's value, as a Python object."""
    return at_rows(values, np.array([row])).tolist()[0]


def as_number(value: Any) -> float | None:
    if is_blank(value):
        return np.nan
    if isinstance(value, str):
        return float(value) if _NUMBER.fullmatch(value.strip()) else None
    return float(value) if isinstance(value, Real | Decimal | np.bool_) else None


def as_numbers(values: Any) -> Array:
    """New floats, with NaN for a missing value and inf for one that is no number."""
    if values.dtype.kind not in "biuf":
        return _map_distinct(lambda one: np.inf if (number := as_number(one)) is None else number, pd.Series(values))
    if isinstance(values, np.ndarray):
        return np.ma.filled(values.astype(float), np.nan)
    return values.array.to_numpy(float, True, np.nan)


def explain_number(value: Any, what: str, at: str) -> str:
    """What is wrong with a value that `as_numbers` gives as infinite."""
    if as_number(value) is not None:
        return f"{what} is infinite at {at}. Correct it, or leave it empty if it is missing."
    if _SUPPRESSED.fullmatch(str(value).strip()):
        return (
            f"{what} has {value!r} at {at}, a suppressed count, which is not a number. Write a likely count in its "
            "place, such as 2 for <5, or use longer periods or larger areas. Leaving such cells empty would drop the "
            "small counts and raise every forecast."
        )
    return (
        f"{what} has {value!r} at {at}, which is not a number. Write it as a plain number such as 1234.5, or leave it "
        "empty if it is missing."
    )


def read_numbers(values: Any, what: str, label: Labeller) -> Array:
    """Finite floats, with NaN for missing values."""
    numbers = as_numbers(values)
    if np.count_nonzero(unread := np.isinf(numbers)):
        row = int(unread.argmax())
        raise ValueError(explain_number(value_at(values, row), what, label(row)))
    return numbers


def mark_non_counts(numbers: Array, most: float = MAX_COUNT) -> Array:
    """Marks all but NaN and the whole numbers from 0 to the limit."""
    return (numbers < 0) | (numbers > most) | (numbers > np.floor(numbers))


def explain_count(number: float, what: str, at: str) -> str:
    found = f"{what} is {number:.15g} at {at}"
    if number > MAX_COUNT:
        return f"{found}, beyond the limit of {MAX_COUNT:,} for a count. ARMA suits values this large."
    if number < 0:
        return (
            f'{found}, but a count cannot be negative. For returns or corrections, pass negative="zero" or '
            'negative="missing". Use NaN for a missing count, and ARMA for real values.'
        )
    return (
        f"{found}, but a count must be a whole number. For a rate, pass the counts with `exposure`; for real values, "
        "use ARMA."
    )


def check_counts(numbers: Array, what: str, label: Labeller) -> None:
    if np.count_nonzero(bad := mark_non_counts(numbers)):
        row = int(bad.argmax())
        raise ValueError(explain_count(numbers[row], what, label(row)))


def explain_size(value: Any, at: str, *, bounded: bool) -> str:
    """What is wrong with an exposure, or with the trials of `bounded` counts."""
    what = "The number of trials" if bounded else "The exposure"
    number = as_number(value)
    if number is None or np.isinf(number):
        return explain_number(value, what, at)
    if bounded:
        return f"{what} is {number:.15g} at {at}, but it must be a whole number from 0 to {MAX_COUNT:,}."
    return (
        f"{what} is {number:g} at {at}, but it must be positive, or 0 for a closure. If it is unknown, set the count "
        "and the exposure to NaN."
    )


def refuse_counts_above(y: Array, trials: Array, label: Labeller) -> None:
    if (above := y > trials).any():
        row = int(above.argmax())
        raise ValueError(
            f"The count is {y[row]:.0f} at {label(row)}, which is more than its {trials[row]:.0f} trials. Correct one "
            "of the two, or set that count to NaN."
        )


def _tidy_label(value: Any) -> Any:
    value = value.item() if isinstance(value, np.number | np.bool_ | np.str_) else value
    if is_blank(value):
        return None
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return value.strip() if isinstance(value, str) else value


def read_labels(values: Any) -> pd.Categorical:
    """Categories that occur, in the order of a categorical column and otherwise sorted.

    1.0 is the label 1, and spaces around text don't count.
    """
    found = pd.Categorical(values).remove_unused_categories()
    tidy = [_tidy_label(level) for level in found.categories]
    levels = list(dict.fromkeys(level for level in tidy if level is not None))
    if not isinstance(getattr(values, "dtype", None), pd.CategoricalDtype) and len(set(map(type, levels))) == 1:
        levels.sort()
    return on_levels(found.codes, tidy, levels)


def on_levels(codes: Array, labels: Iterable[Any], levels: list[Any]) -> pd.Categorical:
    """The `labels` at these codes, as categories with these `levels`. A label that is none of them is missing."""
    place = {level: code for code, level in enumerate(levels)}
    return from_codes(np.array([*(place.get(label, -1) for label in labels), -1])[codes], levels)


def from_codes(codes: Any, levels: list[Any]) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, pd.Index(levels, dtype=object, tupleize_cols=False))


def holds_labels(values: pd.Series) -> bool:
    """Whether a column is categorical, or text with no number in it."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return True
    present = [] if values.dtype.kind in "biufcmM" else [value for value in values.unique() if not is_blank(value)]
    return bool(present) and all(
        isinstance(value, str) and as_number(value) is None and not _DRESSED_NUMBER.fullmatch(value.strip())
        for value in present
    )


def take(column: Column, rows: Array) -> Column:
    """The given rows, where −1 stands for a missing value."""
    return pd.api.extensions.take(column, rows, allow_fill=True)


def join(first: Column, second: Column) -> Column:
    if isinstance(first, pd.Categorical) and isinstance(second, pd.Categorical):
        levels = list(dict.fromkeys([*first.categories, *second.categories]))
        moved = on_levels(second.codes, second.categories, levels).codes
        return from_codes(np.concatenate([first.codes, moved]), levels)
    return np.concatenate([first, second])
