"""Reading one column as numbers, counts or labels. The result never shares memory with the input."""

import re
from collections.abc import Callable
from decimal import Decimal
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from inarx._limits import MAX_COUNT
from inarx._typing import Array

Column: TypeAlias = Array | pd.Categorical
# From a row's place in the column to its label, for messages.
Labeller: TypeAlias = Callable[[int], str]

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
# Numbers in a form that is not read, such as "1,5", "12 %" or "$1 200". They must not pass for labels.
_DRESSED_NUMBER = re.compile(r"[-+−(]?[$€£¥]?\s?[-+−]?\d[\d\s.,'’]*[%$€£¥)]?")


def is_blank(value: Any) -> bool:
    return not value.strip() if isinstance(value, str) else pd.api.types.is_scalar(value) and bool(pd.isna(value))


def blanks(values: Any) -> Array:
    """Which entries are missing, or text with nothing in it."""
    values = values if isinstance(values, pd.Index | pd.Series) else pd.Series(values, copy=False)
    if values.dtype.kind in "biufmM" or isinstance(values.dtype, pd.PeriodDtype):
        return np.asarray(values.isna())
    return np.array([is_blank(value) for value in values.to_numpy(object)], bool)


def index_of(values: Any) -> pd.Index | None:
    return values.index if isinstance(values, pd.Series) else None


def at_rows(values: Any, rows: Array) -> Any:
    """Some rows of a Series or an array, by their places and never by their labels."""
    return values.iloc[rows] if isinstance(values, pd.Series) else values[rows]


def as_number(value: Any) -> float | None:
    if is_blank(value):
        return np.nan
    if isinstance(value, str):
        return float(value) if _NUMBER.fullmatch(value.strip()) else None
    return float(value) if isinstance(value, Real | Decimal | np.bool_) else None


def read_numbers(values: Any, what: str, label: Labeller) -> Array:
    """Finite floats, with NaN for missing values."""
    if isinstance(values, pd.Series) and isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        values = values.to_numpy()
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
        numbers = values.astype(float)
        numbers = numbers.filled(np.nan) if isinstance(numbers, np.ma.MaskedArray) else numbers
        if values.dtype.kind != "f":
            return numbers
    else:
        values = values if isinstance(values, pd.Series) else pd.Series(values)
        if values.dtype.kind in "biuf":
            numbers = np.array(values.to_numpy(float, na_value=np.nan))
        else:
            read = [as_number(value) for value in values.to_numpy(object)]
            if None in read:
                row = read.index(None)
                raise ValueError(
                    f"{what} has {values.iloc[row]!r} at {label(row)}, which is not a number. Write it as a plain "
                    "number such as 1234.5, or as NaN if it is missing (read_csv has `na_values`, `decimal` "
                    "and `thousands`)."
                )
            numbers = np.array(read, float)
    infinite = np.isinf(numbers)
    if infinite.any():
        raise ValueError(
            f"{what} is infinite at {label(int(infinite.argmax()))}. Correct it, or use NaN if it is missing."
        )
    return numbers


def mark_non_counts(numbers: Array) -> Array:
    """Marks all but NaN and the whole numbers from 0 to the limit."""
    return (numbers < 0) | (numbers > MAX_COUNT) | (numbers > np.floor(numbers))


def check_counts(numbers: Array, what: str, label: Labeller) -> None:
    bad = mark_non_counts(numbers)
    if not np.count_nonzero(bad):
        return
    row = int(bad.argmax())
    found = f"{what} is {numbers[row]:.15g} at {label(row)}"
    if numbers[row] > MAX_COUNT:
        raise ValueError(f"{found}, beyond the limit of {MAX_COUNT:,} for a count. ARMA suits values this large.")
    if numbers[row] < 0:
        raise ValueError(
            f'{found}, but a count cannot be negative. For returns or corrections, pass negative="zero" or '
            'negative="missing". Use NaN for a missing count, and ARMA for real values.'
        )
    raise ValueError(
        f"{found}, but a count must be a whole number. For a rate, pass the counts with `exposure`; for real "
        "values, use ARMA."
    )


def read_exposure(values: Any, label: Labeller) -> Array:
    numbers = read_numbers(values, "The exposure", label)
    if (numbers < 0).any():
        row = int((numbers < 0).argmax())
        raise ValueError(
            f"The exposure is {numbers[row]:g} at {label(row)}, but it must be positive, or 0 for a closure. If "
            "it is unknown, set the count and the exposure to NaN."
        )
    return numbers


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
    place = {level: code for code, level in enumerate(levels)}
    codes = np.array([*(place.get(level, -1) for level in tidy), -1])
    return from_codes(codes[found.codes], levels)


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


def read_variable(values: pd.Series, what: str, label: Labeller) -> Column:
    """A formula's column, as labels or as numbers."""
    if holds_labels(values):
        return read_labels(values)
    try:
        return read_numbers(values, what, label)
    except ValueError as error:
        raise ValueError(f"{error} If the column holds categories, put it in C().") from None


def take(column: Column, rows: Array) -> Column:
    """The given rows, where −1 stands for a missing value."""
    return pd.api.extensions.take(column, rows, allow_fill=True)


def join(first: Column, second: Column) -> Column:
    if isinstance(first, pd.Categorical) and isinstance(second, pd.Categorical):
        levels = list(dict.fromkeys([*first.categories, *second.categories]))
        moved = np.array([*map(levels.index, second.categories), -1])[second.codes]
        return from_codes(np.concatenate([first.codes, moved]), levels)
    return np.concatenate([first, second])
