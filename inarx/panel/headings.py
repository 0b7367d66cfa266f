"""Tables with a row for each series and the dates as column headings."""

import datetime
import re
from collections import Counter
from typing import Any

import numpy as np
import pandas as pd

from inarx.inputs.dates.labels import read_time
from inarx.inputs.options import listed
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


def melt_dates(frame: pd.DataFrame, ids: list[Any], time: Any, target: Any) -> pd.DataFrame | None:
    """The long frame, or None unless the headings are dates. Other columns hold for all the dates of their row."""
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
    rows, periods = np.divmod(np.arange(len(frame) * len(dates)), len(dates))
    long = others.iloc[rows].reset_index(drop=True)
    long[time], long[target] = pd.Index(dates).take(periods), frame[dates].to_numpy().ravel()
    # An empty row, as spreadsheets leave, has no id. It must not get dates either.
    is_empty = np.all([blanks(column) for _, column in others[ids].items()], axis=0) & frame[dates].isna().all(axis=1)
    return long[~is_empty.to_numpy()[rows]] if is_empty.any() else long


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
