"""The rows of a published table that are not data: totals, footnotes and empty lines."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.inputs.dates.date_text import unlike_the_dates
from inarx.inputs.tables.adjustments import say_left_out
from inarx.inputs.tables.frames import to_pandas
from inarx.inputs.tables.timeline import number_labels
from inarx.inputs.values import as_numbers, blanks, is_blank

TOTAL = re.compile(r"\b(sub)?tota+l|\b(sum|summe|suma|summa|somme|razem|celkem)\b|gesamt|合[計计]|итого|всего", re.I)


def find_extra_rows(
    times: Any, ids: Sequence[Any], counts: Iterable[Any], frame: pd.DataFrame | None
) -> tuple[Array | None, tuple[str, ...]]:
    """A mask of the rows to leave out, or None, and a remark that counts those which are not empty.

    Such a row lacks its date or its id, and has no count, is a total or is in the footer. Any other that lacks them is
    left for the reader to refuse. Without `counts`, any value beside the time makes a case.
    """
    lacks = [_mark_undated(times), *map(blanks, ids)]
    is_keyless = np.logical_or.reduce(lacks)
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
    is_extra = np.zeros(len(times), bool)
    is_extra[keyless] = [bool(TOTAL.search(text)) for text in texts]
    if columns := [as_numbers(column) for column in counts]:
        numbers = np.column_stack(columns)
        has_count = np.isfinite(numbers).any(axis=1)
        is_extra |= is_keyless & ~has_count
        is_extra[keyless] |= _are_sums(np.nan_to_num(numbers, posinf=0, neginf=0).sum(axis=1), [times, *ids], lacks)
        # Below the last count, words in the place of a date begin a footer, in which even a year is a note.
        footer = np.arange(len(times)) > np.flatnonzero(has_count & ~is_keyless).max(initial=0)
        is_worded = [isinstance(label, str) and re.fullmatch(r"\D*[^\W\d]\D*", label) is not None for label in labels]
        is_extra[keyless] |= footer[keyless] & is_worded
        noted = np.zeros(len(times), bool)
        noted[keyless] = [bool(text) for text in texts]
        is_extra |= np.logical_or.accumulate(footer & noted & is_extra) & ~has_count
    else:
        is_extra[keyless] |= [text in ("", str(label).strip()) for text, label in zip(texts, labels)]
    shown = [text for text, row in zip(texts, keyless) if text and is_extra[row]]
    if not shown:
        return is_extra, ()
    number = is_extra.sum() - is_extra[keyless].sum() + len(shown)
    return is_extra, (say_left_out(number, shown[0]),)


def ends_with_total(frame: pd.DataFrame) -> bool:
    """Whether the last row of a frame says that it is a total, and the two before it do not."""
    rows = frame.iloc[-3:].to_numpy(object)
    return [any(isinstance(cell, str) and TOTAL.search(cell) for cell in row) for row in rows] == [False, False, True]


def _mark_undated(times: Any) -> Array:
    if times.dtype.kind in "biufmM" or isinstance(times.dtype, pd.PeriodDtype):
        return np.asarray(times.isna())
    codes, labels = number_labels(times)
    is_text = np.array([isinstance(label, str) for label in labels], bool)
    texts, undated = labels[is_text].tolist(), np.zeros(len(labels), bool)
    unlike = unlike_the_dates(texts)
    # If no text is a date, it is a note only beside labels that are.
    undated[is_text] = not is_text.all() if unlike is None else unlike | [bool(TOTAL.search(text)) for text in texts]
    return np.append(undated, True)[codes]


def _are_sums(numbers: Array, keys: list[Any], lacks: list[Array]) -> Array:
    """For each row that lacks a key, whether its number is the sum of two or more complete rows.

    Those are the run of rows above it, the run below it, or all that agree with it in the keys that it has.
    """
    is_keyless = np.logical_or.reduce(lacks)
    rows = pd.DataFrame({"number": np.where(is_keyless, 0, numbers), "size": ~is_keyless})
    run = is_keyless.cumsum()
    groupings = [(np.True_, [run]), (np.True_, [run - is_keyless])]
    for pattern in np.unique(np.column_stack(lacks)[is_keyless], axis=0):
        known = [pd.factorize(key)[0] for key, is_lacking in zip(keys, pattern) if not is_lacking]
        groupings.append(((np.column_stack(lacks) == pattern).all(axis=1), known or [0 * run]))
    is_sum = np.zeros(len(numbers), bool)
    for among, groups in groupings:
        sums = rows.groupby(groups).transform("sum")
        is_sum |= among & (sums["number"].to_numpy() == numbers) & (sums["size"].to_numpy() >= 2)
    return is_sum[is_keyless]
