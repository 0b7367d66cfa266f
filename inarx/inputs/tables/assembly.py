"""From one model's placed columns to its table, with a remark on each adjustment."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx._warnings import InarxWarning, Note, warn
from inarx.inputs.tables import adjustments
from inarx.inputs.tables.by_series import exposure_of, shaped_like
from inarx.inputs.tables.source import Recipe
from inarx.inputs.tables.table import Placement, Table
from inarx.inputs.values import Column, check_counts, join, read_labels, read_numbers

_FIRST = np.zeros(1, np.int64)


class Assembly:
    """Collects the parts of a table. `sample` is the table that the rows follow, if they follow one."""

    def __init__(self, recipe: Recipe, placement: Placement, sample: Table | None = None) -> None:
        self._recipe, self._settings, self._placement, self._sample = recipe, recipe.settings, placement, sample
        self.notes = list(placement.notes)

    def read_counts(self, series: Mapping[str, Any]) -> None:
        read = [self._read_series(name, values, place) for place, (name, values) in enumerate(series.items())]
        self._y = self._side_by_side([one.counts for one in read])
        self._totals = self._side_by_side([one.totals for one in read]) if self._settings.cumulative else None

    def table(self, columns: Mapping[str, Column], exposure: Array | None) -> Table:
        """The finished table. This is where the user is warned of anything doubtful."""
        sample = self._sample
        for name, number in self._placement.averaged().items():
            if number and name not in self._recipe.series:
                self.notes.append(Note(adjustments.say_averaged(name, number)))
        columns = {
            name: self._carried(name, self._as_counts(name, column), sample and sample.columns[name])
            for name, column in columns.items()
        }
        if exposure is not None:
            exposure = self._carried_exposure(exposure, None if sample is None else sample.exposure)
        warn(self.notes)
        remarks = tuple(note.text for note in self.notes)
        calendar, rows = self._placement.calendar, self._placement.rows if type(self._placement) is Placement else None
        return Table(calendar, self._y, columns, exposure, totals=self._totals, remarks=remarks, given_rows=rows)

    def _as_counts(self, name: str, column: Column) -> Column:
        """A term such as y.shift(1) reads the counts, and not the raw numbers that they were made from."""
        if name not in self._recipe.series or self._recipe.formula is None:
            return column
        counts = self._y.reshape(len(self._y), -1)[:, self._recipe.series.index(name)]
        return read_labels(counts) if isinstance(column, pd.Categorical) else counts.copy()

    def _side_by_side(self, columns: list[Any]) -> Array:
        return np.column_stack(columns) if self._recipe.rules.several else columns[0]

    def _read_series(self, name: str, values: Any, place: int) -> adjustments.Adjusted:
        placement, settings, rules = self._placement, self._settings, self._recipe.rules
        what = f"Column {name!r}"
        numbers = placement.spread_counts(read_numbers(placement.arrange(values), what, placement.label))
        absent = np.zeros(len(numbers), bool) if placement.rows is None else placement.rows < 0
        before = np.nan
        if self._sample is not None and self._sample.totals is not None:
            before = np.atleast_1d(self._sample.totals[-1])[place]
        adjusted = adjustments.adjust(numbers, absent, _FIRST, settings, before)
        counts, said = adjusted.counts, []
        if settings.missing == "raise" and (blank := np.isnan(numbers) & ~absent).any():
            when = placement.calendar.label(int(blank.argmax()))
            raise ValueError(
                f'{what} is missing at {when}, which missing="raise" forbids. Fill it in, or write "drop".'
            )
        if settings.cumulative:
            what = f"The change in column {name!r}"
            said.append(adjustments.say_differenced(int(np.count_nonzero(~np.isnan(counts)))))
        if settings.negative != "error" and (number := int(np.count_nonzero(adjusted.replaced))):
            said.append(adjustments.say_replaced(number, adjusted.replaced.sum(), settings))
        self.notes += [Note(f"{name}: {text}" if rules.several else text) for text in said]
        if rules.counts:
            check_counts(counts, what, placement.calendar.label)
            if not settings.cumulative and adjustments.looks_cumulative(numbers):
                self.notes.append(Note(adjustments.say_never_falls(what), InarxWarning))
        return adjusted

    def _carried_exposure(self, exposure: Array, past: Array | None) -> Array:
        exposure = exposure if past is None else shaped_like(exposure, past)
        if exposure.ndim == 1:
            return self._carried(None, exposure, past)
        if not np.isnan(exposure).any():
            return exposure
        return np.column_stack([self._carried(None, own, exposure_of(past, i)) for i, own in enumerate(exposure.T)])

    def _carried(self, name: str | None, column: Column, past: Column | None) -> Column:
        """The exposure has no name here."""
        is_count = name in self._recipe.series
        if is_count or not self._settings.carries(self._recipe.exposure if name is None else name):
            return column
        if not pd.isna(column).any():
            return column
        whole = column if past is None else join(past[-1:], column)
        filled, carried = adjustments.carry_forward(whole, _FIRST)
        if carried.any():
            self.notes.append(Note(adjustments.say_carried(name, int(carried.sum()))))
        return filled[len(whole) - len(column) :]
