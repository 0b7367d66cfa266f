"""Tables with a row for each series and the dates as column headings."""

import datetime
import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from inarx.inputs.dates.labels import read_time
from inarx.inputs.options import listed
from inarx.inputs.tables.adjustments import say_left_out
from inarx.inputs.values import blanks, holds_labels

# Whole numbers in this range may be years.
_YEARS = range(1500, 2500)


def date_headings(headings: pd.Index, *, years: bool) -> list[Any]:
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


def holds_times(index: pd.Index) -> bool:
    """Whether row labels are dates."""
    try:
        return index.nlevels == 1 and read_time(index[~blanks(index)], "").dtype.kind != "i"
    except ValueError:
        return False


def melt_dates(
    frame: pd.DataFrame, ids: list[Any], time: Any, target: Any
) -> tuple[pd.DataFrame, tuple[str, ...]] | None:
    """The long frame and a remark on its footer, or None unless the headings are dates.

    Other columns hold for all the dates of their row.
    """
    has_ids = all(name in frame.columns for name in ids)
    if not has_ids and (len(ids) > 1 or not date_headings(frame.columns, years=True) or holds_times(frame.index)):
        return None
    dates = date_headings(frame.columns.drop(ids) if has_ids else frame.columns, years=True)
    others = frame.drop(columns=dates)
    if not has_ids:
        names = _names_of_rows(frame, others)
        if names is None:
            return None
        others = others.assign(**{str(ids[0]): names.array})
    if not dates:
        return None
    # A row without counts is no series if it has no id either, or if it lies below the last row that has counts.
    is_empty = frame[dates].isna().all(axis=1).to_numpy()
    is_nameless = np.all([blanks(column) for _, column in others[ids].items()], axis=0)
    is_footer = np.logical_and.accumulate(is_empty[::-1])[::-1] & ~is_empty.all() & ~is_nameless
    kept = np.flatnonzero(~(is_footer | (is_empty & is_nameless)))
    long = others.iloc[kept.repeat(len(dates))].reset_index(drop=True)
    long[time] = pd.Index(dates).take(np.tile(np.arange(len(dates)), len(kept)))
    long[target] = frame[dates].to_numpy()[kept].ravel()
    return long, (say_left_out(is_footer.sum(), str(others[ids[0]][is_footer].iloc[0])),) if is_footer.any() else ()


def _names_of_rows(frame: pd.DataFrame, others: pd.DataFrame) -> pd.Index | pd.Series | None:
    """The ids where `id=` names none: the index, or the one column of text. None if the rows may be periods."""
    if frame.index.nlevels > 1:
        raise ValueError(f"The headings are dates, so each row is a series. Pass id={list(frame.index.names)!r}.")
    if frame.index.dtype.kind not in "iuf":
        return frame.index
    texts = [name for name, column in others.items() if holds_labels(column)]
    if any(holds_times(pd.Index(column)) for _, column in others.items() if column.dtype.kind not in "biuf"):
        return None
    if len(texts) == 1:
        return others[texts[0]]
    if not texts and not date_headings(frame.columns, years=False):
        return None
    if texts or others.shape[1]:
        raise ValueError(
            "The headings are dates, so each row is a series. Pass id= with the column or columns that name it, "
            f"among {listed(others.columns)}."
        )
    has_real_dates = isinstance(frame.columns, pd.DatetimeIndex | pd.PeriodIndex)
    return frame.index if has_real_dates or frame.index.name is not None else None
