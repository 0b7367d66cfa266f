"""The frame that comes with a formula: its columns by name, its time, and the table that they make."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import patsy

from inarx._warnings import InarxWarning, Note
from inarx.inputs.dates.calendar import Calendar
from inarx.inputs.dates.time_columns import time_name, with_time_column
from inarx.inputs.formulas.formula import Factor, Formula, through_patsy
from inarx.inputs.tables.assembly import Assembly
from inarx.inputs.tables.frames import to_pandas
from inarx.inputs.tables.logs import counting_formula, place
from inarx.inputs.tables.regressors import (
    as_vector,
    require_columns,
)
from inarx.inputs.tables.sample_exposure import read_sample_exposure
from inarx.inputs.tables.slips import find_unordered_dates
from inarx.inputs.tables.source import Recipe
from inarx.inputs.tables.table import TIME_INDEX, Placement, Table, is_row_numbers
from inarx.inputs.tables.table_options import TableSettings
from inarx.inputs.values import Column, read_numbers


class FrameReader:
    """The user's frame, read column by column. `clock` is the name of its time column or index."""

    def __init__(self, data: Any, time: Any, *, time_optional: bool = False) -> None:
        # A pandas frame's columns are converted one by one, since most of them are never read.
        data = data if isinstance(data, pd.DataFrame) else to_pandas(data)
        if isinstance(data, pd.Series | Mapping):
            data = pd.DataFrame(data)
        if not isinstance(data, pd.DataFrame):
            raise TypeError(f"data must be a pandas DataFrame, or a polars or Arrow table, not {type(data).__name__}.")
        if isinstance(time, list):
            require_columns([str(label) for label in data.columns], [str(part) for part in time], "The data")
        time = time_name(time)
        data = with_time_column(data, time)
        self._data, self._borrowed, self.length = data, dict[str, pd.Series](), len(data)
        self._labels = {str(label): label for label in data.columns.tolist()}
        self.time = None if time is None else str(time)
        if self.time not in self._labels and (time_optional or (time is not None and time == data.index.name)):
            self.time = None
        if self.time is not None:
            require_columns(self._labels, [self.time], "The data")
        self.clock = self.time or (data.index.name if data.index.name not in self._labels else None)
        self.names = [*self._labels, *([self.clock] if self.clock and not self.time else [])]

    def borrow(self, columns: Mapping[str, Any]) -> None:
        """Add columns that came apart from the frame."""
        for name, values in columns.items():
            labelled = isinstance(values, pd.Series) and not is_row_numbers(values.index)
            if isinstance(values, pd.Series) and not labelled and set(self._data.index) != set(values.index):
                values = values.array
            if not (labelled or pd.api.types.is_scalar(values)) and len(values) != self.length:
                raise ValueError(f"Column {name!r} has {len(values)} rows, but the data have {self.length}.")
            self._borrowed[name] = pd.Series(values, index=self._data.index)
            self.names.append(name)

    def counting_formula(self, text: Any, exposure: Any, caller: Mapping[str, Any]) -> str | None:
        return counting_formula(text, self._data.rename(columns=str), [self.time, exposure], caller)

    def count_rows(self, name: str) -> None:
        """Add a column with a count of 1 in each row."""
        self.borrow({name: 1.0})

    def __getitem__(self, name: str) -> pd.Series:
        if name in self._borrowed:
            return self._borrowed[name]
        require_columns(self._labels, [name], "The data")
        column = self._data[self._labels[name]]
        if isinstance(column, pd.DataFrame):
            raise ValueError(f"The data have duplicate columns named {name!r}. Keep one.")
        return to_pandas(column)

    def place(self, settings: TableSettings, after: Calendar | None = None) -> Placement:
        labels = self._data.index if self.time is None else pd.Index(self[self.time], name=self.time)
        what = TIME_INDEX if self.time is None else f"The time column {self.time!r}"
        return place(
            labels, self.length, (to_pandas(column) for _, column in self._data.items()), what, settings, after
        )

    def table(
        self,
        recipe: Recipe,
        placement: Placement,
        columns: dict[str, Column],
        exposure: Any,
        sample: Table | None = None,
    ) -> Table:
        assert recipe.formula is not None
        left = recipe.formula.parsed.left
        series = {name: self._evaluate(recipe.formula, factor) for name, factor in zip(recipe.series, left)}
        assembly = Assembly(recipe, placement, sample)
        assembly.read_counts(series)
        if (
            self.clock is None
            and not placement.calendar.dated
            and (slip := find_unordered_dates(self._data, placement.rows, [*series, *columns]))
        ):
            assembly.notes.append(Note(slip, InarxWarning))
        exposure = self[exposure] if isinstance(exposure, str) else exposure
        if self.time is not None and isinstance(exposure, pd.Series) and not exposure.index.equals(self._data.index):
            shuffled = exposure.index.is_unique and set(exposure.index) == set(self._data.index)
            exposure = exposure.reindex(self._data.index) if shuffled else exposure
        return assembly.table(
            columns, read_sample_exposure(recipe, exposure, self._data.index, self.length, placement, assembly.notes)
        )

    def _evaluate(self, formula: Formula, factor: Factor) -> Any:
        if factor.column is not None:
            return self[factor.column]
        data = {
            name: read_numbers(self[name], f"Column {name!r}", lambda row: str(self._data.index[row]))
            for name in factor.reads
            if name not in formula.environment() or name in self.names
        }
        environment = patsy.EvalEnvironment([formula.environment()])
        keep = patsy.NAAction(NA_types=[])
        matrix = through_patsy(
            formula.text, lambda: patsy.dmatrix(f"0 + I(1 * ({factor.code}))", data, environment, keep)
        )
        return as_vector(matrix, f"The left side {factor.code!r}")
