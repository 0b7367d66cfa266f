"""Screening a table for rows that are not data, and for signs that it was not meant to be read as it is."""

import datetime
import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.inputs.dates.labels import read_time, unlike_the_dates
from inarx.inputs.options import counted
from inarx.inputs.tables.timeline import number_labels
from inarx.inputs.values import as_numbers, blanks, is_blank, may_hold_text, to_pandas

TOTAL = re.compile(r"\b(sub)?tota+l|\b(sum|summe|suma|summa|somme|razem|celkem)\b|gesamt|合[計计]|итого|всего", re.I)
_NAME_OF_A_TIME = re.compile(r"year|yr|date|month|week|day|quarter|period|time|ds|t", re.IGNORECASE)
_BLANKS_CURE = 'Pass blanks="zero" if those stand for zero, or blanks="missing" if their counts are unknown.'
_YEAR_OR_DATE = re.compile(r"\d{4}|\d[-/.]\d\d?[-/.]\d|[A-Za-z]{3}[- ]\d\d")


def find_extra_rows(
    times: Any, ids: Sequence[Any], counts: Iterable[Any], frame: pd.DataFrame | None
) -> tuple[Array | None, tuple[str, ...]]:
    """A mask of the rows to leave out, or None, and a remark that counts those which are not empty.

    Such a row lacks its date or its id, and has no count, is a total or is in the footer. Any other that lacks them is
    left for the reader to refuse. Without `counts`, any value beside the time makes a case.
    """
    lacks = np.array([_mark_undated(times), *map(blanks, ids)])
    is_keyless = lacks.any(axis=0)
    if not is_keyless.any() or is_keyless.all():
        return None, ()
    keyless = np.flatnonzero(is_keyless)
    table = pd.DataFrame(index=range(len(times))) if frame is None else to_pandas(frame)
    cells = table.iloc[keyless].astype(object).to_numpy()
    labels = np.asarray(pd.Index(times)[keyless], object)
    texts = [
        " ".join(dict.fromkeys(str(cell).strip() for cell in (label, *row) if not is_blank(cell)))
        for label, row in zip(labels, cells)
    ]
    is_written = np.array(texts, object) != ""
    is_extra = np.zeros(len(times), bool)
    is_extra[keyless] = [bool(TOTAL.search(text)) for text in texts]
    if columns := [as_numbers(column) for column in counts]:
        numbers = np.column_stack(columns)
        has_count = np.isfinite(numbers).any(axis=1)
        sums = np.nan_to_num(numbers, posinf=0, neginf=0).sum(axis=1)
        is_extra |= is_keyless & (~has_count | _are_sums(sums, [times, *ids], lacks))
        # Below the last count, words in the place of a date begin a footer, in which even a year is a note.
        is_below = keyless > np.flatnonzero(has_count & ~is_keyless).max(initial=0)
        is_worded = [isinstance(label, str) and re.fullmatch(r"\D*[^\W\d]\D*", label) is not None for label in labels]
        is_extra[keyless] |= is_below & is_worded
        footer = keyless[is_below & is_written & is_extra[keyless]].min(initial=len(times))
        is_extra[footer:] |= ~has_count[footer:]
    else:
        is_extra[keyless] |= [text in ("", str(label).strip()) for text, label in zip(texts, labels)]
    is_shown = is_written & is_extra[keyless]
    if not is_shown.any():
        return is_extra, ()
    return is_extra, (say_left_out(is_extra[~is_keyless].sum() + is_shown.sum(), texts[is_shown.argmax()]),)


def ends_with_total(frame: pd.DataFrame) -> bool:
    """Whether the last row of a frame says that it is a total, and the two before it do not."""
    rows = frame.iloc[-3:].to_numpy(object)
    return [any(isinstance(cell, str) and TOTAL.search(cell) for cell in row) for row in rows] == [False, False, True]


def _mark_undated(times: Any) -> Array:
    if not may_hold_text(times):
        return blanks(times)
    codes, labels = number_labels(times)
    is_text = np.array([isinstance(label, str) for label in labels], bool)
    texts = labels[is_text].tolist()
    undated = np.zeros(len(labels), bool)
    unlike = unlike_the_dates(texts)
    # If no text is a date, it is a note only beside labels that are.
    undated[is_text] = not is_text.all() if unlike is None else unlike | [bool(TOTAL.search(text)) for text in texts]
    return np.append(undated, True)[codes]


def _are_sums(numbers: Array, keys: list[Any], lacks: Array) -> Array:
    """For each row that lacks a key, whether its number is the sum of two or more complete rows.

    Those are the run of rows above it, the run below it, or all that agree with it in the keys that it has. `lacks`
    has a mask for each key.
    """
    is_keyless = lacks.any(axis=0)
    rows = pd.DataFrame({"number": np.where(is_keyless, 0, numbers), "size": ~is_keyless})

    def is_sum_within(groups: Any) -> Array:
        sums = rows.groupby(groups).transform("sum")
        return np.asarray((sums["number"] == numbers) & (sums["size"] >= 2))

    run = is_keyless.cumsum()
    is_sum = is_sum_within(run) | is_sum_within(run - is_keyless)
    for pattern in np.unique(lacks.T[is_keyless], axis=0):
        known = [pd.factorize(key)[0] for key, is_lacking in zip(keys, pattern) if not is_lacking]
        is_sum |= (pattern == lacks.T).all(axis=1) & is_sum_within(known or 0 * run)
    return is_sum


def find_unordered_dates(frame: pd.DataFrame, rows: Array | None, used: Collection[str]) -> str | None:
    """A warning, if the frame has columns of dates and none of them runs forward in the order `rows`.

    The `used` columns hold counts or regressors. Whole numbers pass for dates only under a heading such as "year".
    """
    unordered = []
    frame = frame if rows is None else frame.iloc[rows[rows >= 0]]
    for name, column in frame.items():
        is_named = _NAME_OF_A_TIME.fullmatch(str(name).strip())
        if str(name) in used or column.dtype.kind in ("bcfm" if is_named else "bcfmiu"):
            continue
        if (dates := _read_dates(column)) is None:
            continue
        if not dates.is_unique and len(dates) == len(frame) and (dates.dtype.kind != "i" or dates.min() > 1000):
            names = frame.drop(columns=[one for one in frame.columns if _NAME_OF_A_TIME.fullmatch(str(one))])
            if (ids := find_series_column(names, dates.factorize()[0], least_rows=3)) is not None:
                return (
                    f"Column {name!r} looks like dates that repeat once for each value of {ids!r}, but all the rows "
                    f"were taken as one series. Select one, or pass id={ids!r} and time={name!r} to forecast_many."
                )
        if dates.is_monotonic_increasing:
            if dates.is_unique:
                return None
        # Small numbers that start again, as months do, say nothing about the order of the rows.
        elif dates.dtype.kind != "i" or dates.is_unique or (dates.min() > 1000 and dates.is_monotonic_decreasing):
            unordered.append((name, dates))
    if not unordered:
        return None
    name, dates = max(unordered, key=lambda one: one[1].nunique())
    how = "runs from the newest row to the oldest" if dates.is_monotonic_decreasing else "is out of order"
    return (
        f"Column {name!r} looks like dates and {how}, but the rows were taken in the order of the frame's index. "
        + (f"Pass time={name!r} to sort them by it." if dates.is_unique else "Pass time= with the columns of the date.")
    )


def find_series_column(frame: pd.DataFrame, periods: Array, least_rows: int = 2) -> Any:
    """The name of a column that has a few recurring values, none of them twice in a period, or None."""
    most = np.bincount(periods).max()
    for name, column in frame.items():
        codes, distinct = pd.factorize(to_pandas(column).astype(str))
        is_few = most <= len(distinct) <= min(2 * most, len(frame) / least_rows)
        if is_few and pd.Index(periods * (len(distinct) + 1) + codes).is_unique:
            return name
    return None


def refuse_hidden_zeros(sizes: Array, blank_cells: Array, dashes: int) -> None:
    """Refuse a table that has no 0, if it has dashes, or if most of its blanks lie among counts that make zeros likely.

    `sizes` has a row a series, with the number of its counts that are 0, 1, 2, 3 or 4, and more. `blank_cells` has the
    number of each series' empty cells.
    """
    if sizes[:, 0].any():
        return
    if dashes:
        raise ValueError(f"The counts have no 0, but {counted(dashes, 'cell')} with a dash. {_BLANKS_CURE}")
    known = sizes.sum(axis=1)
    is_sparse = (blank_cells >= known) & sizes[:, 1:4].any(axis=1)
    is_small = is_sparse | (sizes[:, 1] >= np.maximum(known / 20, 1))
    _, ones, twos, _, _ = sizes[is_small].sum(axis=0)
    empty = blank_cells[is_small].sum()
    # Chao's lower bound on the number of zeros to expect, which holds for any mixture of Poisson laws.
    expected = ones * (ones - 1) / (2 * twos + 2)
    # If the blanks are many, even a small chance that they are zeros would ruin the forecast.
    are_many = empty >= max(known[is_small].sum() / 2, 5)
    if 2 * empty >= blank_cells.sum() and (4 <= expected <= 4 * empty or are_many):
        raise ValueError(f"The counts are small and have no 0, but {counted(empty, 'empty cell')}. {_BLANKS_CURE}")


def find_time_column(frame: pd.DataFrame) -> Any:
    """The name of a column of numbers that is headed like a time and runs one way as a time does, or None."""
    for name in frame.columns.tolist():
        if _NAME_OF_A_TIME.fullmatch(str(name).strip()) and len(column := frame[name]) > 3:
            runs_one_way = column.is_monotonic_increasing or column.is_monotonic_decreasing
            if runs_one_way and column.nunique() > 1:
                return name
    return None


def _read_dates(column: pd.Series) -> pd.Index | None:
    first: Any = next((value for value in column.iloc[:20] if not pd.isna(value)), None)
    is_date = isinstance(first, datetime.date | pd.Period) or (isinstance(first, str) and _YEAR_OR_DATE.search(first))
    if not (is_date or column.dtype.kind in "iu"):
        return None
    try:
        dates = read_time(pd.Index(column[~blanks(column)]), "")
    except ValueError:
        return None
    return None if is_date and dates.dtype.kind == "i" and not _NAME_OF_A_TIME.fullmatch(str(column.name)) else dates


def find_lookalikes(ids: pd.Index) -> dict[Any, Any]:
    """For each id that differs from another only by spaces or case, that other id."""
    if ids.dtype.kind in "biufmM":
        return {}
    groups: dict[Any, list[Any]] = {}
    for one in ids.tolist():
        groups.setdefault(tuple(map(plain, one)) if isinstance(one, tuple) else plain(one), []).append(one)
    alike = (sorted(group, key=repr) for group in groups.values() if len(group) > 1)
    return {one: group[1 if place == 0 else 0] for group in alike for place, one in enumerate(group)}


def plain(label: Any) -> Any:
    """Text without its case and its spare spaces."""
    return " ".join(label.split()).casefold() if isinstance(label, str) else label


def say_lookalike(other: Any) -> str:
    return (
        f"Its id differs from {other!r} only by spaces or case, and the two were kept apart. If they are one series, "
        "tidy the ids with .str.strip() or .str.lower()."
    )


def say_left_out(rows: int, example: str) -> str:
    return f"Left out {counted(rows, 'row')} of totals or notes, such as {example[:60]!r}."
