"""What a formula may call: lag(), the functions of time, which extend into the future by themselves, and patsy's
transforms, made to work on floats with NaN for a missing value.
"""

import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from patsy.mgcv_cubic_splines import CC, CR, TE
from patsy.splines import BS
from patsy.state import Center, Standardize

from inarx._limits import MAX_LAG, check_cells
from inarx._typing import Array
from inarx.inputs.dates.calendar import Calendar
from inarx.inputs.dates.cycles import DAY, Cycle, usual_step, year_at
from inarx.inputs.dates.holiday_dates import (
    HolidayBook,
    days_covered,
    mark_holidays,
    read_holidays,
    split_days_in_lieu,
    warn_of_unknown_years,
)
from inarx.inputs.formulas.designs import MOST_COLUMNS, check_width
from inarx.inputs.options import read_choice, read_flag, read_real, read_whole

TIME_TERMS = ("trend", "fourier", "season", "step", "pulse", "ramp", "holiday")
# Up to this many columns, a term is built even on fewer rows, as a short series of a panel needs.
_MOST_COLUMNS_UNCHECKED = 366


class Term(NamedTuple):
    """A term's values, and the names of its columns. A category has one name, to which its levels are added."""

    values: Any
    names: list[str]


class TimeTerms:
    """The terms at the given positions of the calendar on which a model was first built."""

    def __init__(self, calendar: Calendar, positions: Array, book: HolidayBook) -> None:
        self._calendar = calendar
        self._positions = positions
        self._book = book
        self._span = int(positions.min()), int(positions.max()) + 1
        # The place of each position within that span.
        self._rows = positions - self._span[0]

    def trend(self) -> Term:
        """0, 1, 2, … from the first row."""
        return Term(self._positions.astype(float), ["trend"])

    def fourier(self, period: float | str, harmonics: int = 1) -> Term:
        """cos and sin of 2πkt/period for k = 1..harmonics. The period is a number of rows, or a named cycle."""
        cycle = Cycle(self._calendar, period) if isinstance(period, str) else None
        rows = cycle.rows if cycle else read_real("The period of fourier()", period, above=1)
        harmonics = read_whole("The number of harmonics of fourier()", harmonics, 1)
        if 2 * harmonics > rows:
            raise ValueError(f"fourier() with a period of {rows:g} has at most {int(rows // 2)} harmonics.")
        self._check_width("fourier()", 2 * harmonics, "Use fewer harmonics.")
        phase, stem = (cycle.phase(*self._span)[self._rows], f".{period}") if cycle else (None, f"{rows:g}")
        columns = {}
        for k in range(1, harmonics + 1):
            angle = 2 * np.pi * (k * self._positions % rows) / rows if phase is None else 2 * np.pi * k * phase
            columns[f"cos{stem}.{k}"] = np.cos(angle)
            if 2 * k < rows:  # at 2k = period the sine is zero in every row
                columns[f"sin{stem}.{k}"] = np.sin(angle)
        return Term(np.column_stack(list(columns.values())), list(columns))

    def season(self, period: int | str, by: str | None = None) -> Term:
        """The season as a category: by the clock in a named cycle, or else counted from 1 at the first row.

        The seasons of the week can be joined `by` "day", or by "weekend" into Saturday and Sunday against the rest.
        """
        cure = "Use fourier() for a long period."
        levels: Sequence[Any]
        if by is not None:
            cycle = Cycle(self._calendar, read_choice("With by=, the period of season()", period, ("week",)))
            parts = [season[:3] for season in cycle.seasons]
            if read_choice("by", by, ("day", "weekend")) == "weekend":
                parts = ["weekend" if day in ("Sat", "Sun") else "workday" for day in parts]
            joined, levels = pd.factorize(np.array(parts))
            stem = "week"
            codes = joined[cycle.season_of(*self._span)[self._rows]]
        elif isinstance(period, str):
            cycle = Cycle(self._calendar, period)
            self._check_width("season()", cycle.season_count, cure)
            stem = period
            levels = cycle.seasons
            codes = cycle.season_of(*self._span)[self._rows]
        else:
            period = read_whole("The period of season()", period, 2)
            self._check_width("season()", period, cure)
            stem = f"season{period}"
            levels = range(1, period + 1)
            codes = self._positions % period
        return Term(pd.Categorical.from_codes(codes, levels), [stem])

    def holiday(self, holidays: Any, *, week_ending: bool | None = None) -> Term:
        """For each holiday of a country or a table, 1 in the periods that it falls in."""
        dates = read_holidays(holidays)
        stem = "holiday"
        week_ending = None if week_ending is None else read_flag("week_ending", week_ending)
        first, last = days_covered(self._calendar, *self._span, week_ending=week_ending)
        if isinstance(dates, str):
            code = dates
            stem = _identifier(dates.upper())
            years = year_at(self._calendar, 0), year_at(self._calendar, self._calendar.length - 1)
            # The sample's years settle the columns, so that later rows get the same ones.
            known, in_lieu = split_days_in_lieu(self._book.dates(code, range(years[0], years[1] + 1)))
            if usual_step(self._calendar) <= DAY:
                known += in_lieu
            if not known:
                raise ValueError(f"No holidays of {code!r} are known for the years {years[0]} to {years[1]}.")
            dates = self._book.around(code, first[0].year, last[-1].year)
        else:
            known = dates
        warn_of_unknown_years(dates, first, last)
        names = list(dict.fromkeys(_identifier(name) for _, name in known))
        check_cells(len(names) * len(self._rows), "holiday()", "Use fewer names.")
        marks = mark_holidays(tuple((day, _identifier(name)) for day, name in dates), first, last)
        values = marks.reindex(columns=names, fill_value=0.0).to_numpy(float)[self._rows]
        return Term(values, [f"{stem}.{name}" for name in names])

    def ramp(self, when: Any) -> Term:
        """0 up to and at `when`, and then 1, 2, …"""
        start, name = self._locate("ramp", when)
        return Term(np.maximum(self._positions - start, 0).astype(float), [name])

    def step(self, when: Any) -> Term:
        """0 before `when`, and 1 from it on."""
        start, name = self._locate("step", when)
        return Term((self._positions >= start).astype(float), [name])

    def pulse(self, when: Any, decay: float = 0.0) -> Term:
        """1 at `when`, and decay^k at k periods after it."""
        if not 0 <= read_real("The decay of pulse()", decay) <= 1:
            raise ValueError(f"The decay of pulse() must be from 0 (a spike) to 1 (a step), not {decay}.")
        start, name = self._locate("pulse", when)
        since = self._positions - start
        values = np.where(since >= 0, float(decay) ** np.maximum(since, 0), 0.0)
        return Term(values, [f"{name}.decay{decay:g}" if decay else name])

    def _locate(self, term: str, when: Any) -> tuple[int, str]:
        position = self._calendar.position(when, f"The date of {term}()")
        return position, term + re.sub(r"\W+", ".", self._calendar.label(position))

    def _check_width(self, term: str, columns: int, cure: str) -> None:
        if columns > max(self._calendar.length, _MOST_COLUMNS_UNCHECKED):
            raise ValueError(
                f"Too few values: {term} has {columns:,} parameters to estimate, but the data have only "
                f"{self._calendar.length:,} rows. {cure}"
            )
        # The width of a short sample is judged with the rest of its formula.
        if len(self._positions) > MOST_COLUMNS:
            check_width(term, len(self._positions), columns)


@lru_cache(maxsize=1024)
def _identifier(name: str) -> str:
    """A name that a hypothesis can hold, such as New_Years_Day."""
    return re.sub(r"\W+", "_", re.sub("['’]", "", name)).strip("_")


def read_term_lags(lags: Any) -> list[int]:
    many = isinstance(lags, list | tuple | range | np.ndarray)
    found = [read_whole("A lag in lag()", one, 0, MAX_LAG) for one in (lags if many else [lags])]
    if not found or len(set(found)) < len(found):
        raise ValueError(f"lag() needs one or more different lags, as in lag(x, [0, 1, 2]), not {lags!r}.")
    return found


def lag(x: Any, lags: Any = 1) -> Any:
    """The values so many rows earlier, a column for each lag, or for each lag and column of a spline.

    Before the sample the first value stands in. No fit has a term for those rows, but a recursion may start in them.
    """
    lags = read_term_lags(lags)
    if np.ndim(x) not in (1, 2):
        raise ValueError("lag() takes a column or a spline, as in lag(x, 1). For categories, write C(lag(x, 1)).")
    check_cells(np.size(x) * len(lags), "lag()", "Use fewer lags.")
    rows = np.maximum(np.arange(len(x))[:, None] - lags, 0)
    if np.ndim(x) == 2:
        return np.asarray(x, float)[rows].reshape(len(rows), -1)
    column = pd.Series(x)
    if column.dtype.kind in "biuf":
        values = column.to_numpy(float, na_value=np.nan)[rows]
        return pd.Series(values[:, 0]) if len(lags) == 1 else values
    if len(lags) > 1:
        raise ValueError("lag() takes one lag of a column of categories. Write a term for each lag.")
    return column.iloc[rows[:, 0]].reset_index(drop=True)


def _complete_rows(columns: list[Array]) -> Array:
    return ~np.isnan(np.column_stack(columns)).any(axis=1)


def _skipping_missing(transform: Any) -> Any:
    """A stateful transform that learns from the rows that have a value, since one NaN would spoil patsy's."""

    def split(*arguments: Any) -> tuple[list[Array], tuple[Any, ...]]:
        """The columns among the arguments, and the rest."""
        count = len(arguments) if transform is TE else 1
        return [np.asarray(values, float) for values in arguments[:count]], arguments[count:]

    class Transform(transform):
        def memorize_chunk(self, x: Any, *others: Any, **options: Any) -> None:
            columns, rest = split(x, *others)
            if transform in (BS, CR, CC) and isinstance(df := rest[0] if rest else options.get("df"), int | np.integer):
                check_width("The spline", columns[0].size, int(df))
            if (complete := _complete_rows(columns)).any():
                columns = [values[complete] for values in columns]
            super().memorize_chunk(*columns, *rest, **options)

        def transform(self, x: Any, *others: Any, **options: Any) -> Any:
            columns, rest = split(x, *others)
            if transform in (Center, Standardize) or (complete := _complete_rows(columns)).all():
                return super().transform(x, *others, **options)
            if not complete.any():
                # Only the number of columns is wanted, and a knot is a value that every spline takes.
                knots = getattr(self, "_all_knots", None)
                columns = [np.full_like(values, 0.0 if knots is None else knots[0]) for values in columns]
            rows = np.where(complete, np.arange(len(complete)), complete.argmax())
            basis = np.array(super().transform(*(values[rows] for values in columns), *rest, **options), float)
            basis[~complete] = np.nan
            return basis

    return patsy.stateful_transform(Transform)


def _categories(data: Any, *arguments: Any, **options: Any) -> Any:
    return patsy.builtins.C(without_nullable_type(data), *arguments, **options)


TRANSFORMS = {
    "C": _categories,
    "center": _skipping_missing(Center),
    **dict.fromkeys(("standardize", "scale"), _skipping_missing(Standardize)),
    "bs": _skipping_missing(BS),
    "cr": _skipping_missing(CR),
    "cc": _skipping_missing(CC),
    "te": _skipping_missing(TE),
}


class AsCondition:
    """Turns a column of 0 and 1 back into False and True, for ~, &, | and ^.

    A missing value comes out as False. Like any test of one, that makes the term missing if the answer matters.
    """

    def __call__(self, values: Any) -> Any:
        if not isinstance(values, pd.Series | np.ndarray):
            return values
        if isinstance(values.dtype, pd.CategoricalDtype) and set(values.dtype.categories) <= {False, True}:
            values = values.astype(float)
        if values.dtype.kind != "f":
            return values
        if not ((values == 0) | (values == 1) | np.isnan(values)).all():
            raise ValueError("~, &, | and ^ take conditions. Put each comparison in brackets, as in (x > 0) & (z > 0).")
        return values == 1


def without_nullable_type(values: Any) -> Any:
    """A term's values in numpy's types. patsy does not know pandas' nullable ones, which isocalendar() gives."""
    if not isinstance(values, pd.Series) or isinstance(values.dtype, np.dtype | pd.CategoricalDtype):
        return values
    if values.dtype.kind in "biuf" and not values.hasnans:
        return values.astype({"b": bool, "f": float}.get(values.dtype.kind, np.int64))
    if values.dtype.kind in "iuf":
        return values.to_numpy(float, na_value=np.nan)
    return values.to_numpy(object, na_value=None)
