"""The ways in which time labels can be read, and the choice among them."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx._warnings import Note

NUMBERS, SERIALS, COMPACT_DAYS = "whole numbers", "serial days", "compact days"
MONTHS, ISO_WEEKS, CDC_WEEKS, FISCAL_YEARS = "months", "ISO weeks", "CDC weeks", "fiscal years"
DAY_FIRST, MONTH_FIRST, YEAR_FIRST, UTC_STAMPS = "day first", "month first", "year first", "UTC stamps"
FORMS = (
    *(NUMBERS, SERIALS, COMPACT_DAYS, MONTHS, ISO_WEEKS, CDC_WEEKS, FISCAL_YEARS),
    *(DAY_FIRST, MONTH_FIRST, YEAR_FIRST, UTC_STAMPS),
)
CURE = (
    "Write dates in one form with four-digit years, such as 1970-01-31, 1970-01, 1970Q1 or Jan 1970, or convert "
    "them with pd.to_datetime(..., format=...)."
)
MIXED_ZONES = "mixes dates with and without a time zone. Give all of them one."


class Reading(NamedTuple):
    """Labels as integers, periods or timestamps. `form` names the way they were read, where there are several."""

    labels: pd.Index
    form: str | None = None
    notes: tuple[Note, ...] = ()

    def noting(self, text: str, category: type[Warning] | None = None) -> "Reading":
        return self._replace(notes=(*self.notes, Note(text, category)))


class Context(NamedTuple):
    """What is known of the labels: their description and column name, the user's `freq`, and the sample's form."""

    what: str
    name: Any = None
    freq: Any = None
    form: str | None = None

    def is_named(self, *words: str) -> bool:
        return any(word in str(self.name).lower() for word in words)


def periods_of(years: Array, parts: Array, per_year: int) -> pd.PeriodIndex:
    """Months or quarters, which count from 1 in each year."""
    ordinals = (years - 1970) * per_year + parts - 1
    gaps = np.diff(np.unique(ordinals))
    # "1970-01", "1970-04", "1970-07", … are quarters named by their first month.
    step = int(gaps[0]) if len(gaps) > 2 and (gaps == gaps[0]).all() else 1
    dtype = pd.PeriodDtype(f"{step}{'M' if per_year == 12 else 'Q'}")
    return pd.PeriodIndex(pd.arrays.PeriodArray(ordinals.astype(np.int64), dtype=dtype))
