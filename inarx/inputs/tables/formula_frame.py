"""The frame that comes with a formula: its columns by name, its time, and the series on the formula's left."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from inarx.inputs.dates.time_columns import time_name, with_time_column
from inarx.inputs.formulas.formula import Factor, Formula, parse, through_patsy
from inarx.inputs.options import listed, suggestion
from inarx.inputs.tables.frames import to_pandas
from inarx.inputs.tables.regressors import as_vector, require_columns, unused_name
from inarx.inputs.tables.sample_reader import SampleReader
from inarx.inputs.tables.series import COUNT
from inarx.inputs.tables.source import Recipe
from inarx.inputs.tables.table import Table, is_row_numbers
from inarx.inputs.values import read_numbers


class FormulaFrame:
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
        """The formula with a name for the counts, if the frame is a log that has no column of them."""
        if not isinstance(text, str):
            return None
        left, right, _ = parse(text)
        if not left:
            return f"{unused_name(COUNT, self.names)} ~ {text.split('~', 1)[-1].strip()}"
        name = left[0].column
        if len(left) > 1 or name is None or name in self.names or np.shape(caller.get(name, 0)) == (self.length,):
            return None
        taken = {self.time, str(exposure), *(read for factor in right for read in factor.reads)}
        # A name that is no column may be a slip, if another column could hold the counts.
        if any(dtype.kind in "iuf" for other, dtype in self._data.dtypes.items() if str(other) not in taken):
            raise ValueError(
                f"The data have no column {name!r}.{suggestion(name, self.names)} The columns are "
                f"{listed(self.names)}. To count the rows, leave the formula's left side empty, as in '~ 1'."
            )
        return text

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

    def exposure(self, exposure: Any) -> Any:
        """The column of that name, or the values, in the frame's order if they have its row labels in another."""
        exposure, index = self[exposure] if isinstance(exposure, str) else exposure, self._data.index
        if self.time is None or not isinstance(exposure, pd.Series) or exposure.index.equals(index):
            return exposure
        return exposure.reindex(index) if exposure.index.is_unique and set(exposure.index) == set(index) else exposure

    def reader(self, recipe: Recipe, sample: Table | None = None) -> SampleReader:
        assert recipe.formula is not None
        left = recipe.formula.parsed.left
        series = {name: self._evaluate(recipe.formula, factor) for name, factor in zip(recipe.series, left)}
        times = None if self.time is None else pd.Index(self[self.time], name=self.time)
        return SampleReader(recipe, series, self._data.index, sample, times=times, frame=self._data)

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
