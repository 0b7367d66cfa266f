"""The periods after a sample, with their regressors and exposure."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from inarx._limits import MAX_STEPS
from inarx._typing import Array
from inarx.inputs.calendar import Calendar
from inarx.inputs.designs import Design
from inarx.inputs.options import listed, read_whole
from inarx.inputs.regressors import as_vector, match_labels, read_column, require_columns, split_columns
from inarx.inputs.source import Source, require_values
from inarx.inputs.table import Placement, Table, is_row_numbers
from inarx.inputs.values import Column, join


@dataclass(frozen=True)
class Horizon:
    """The future periods. `matrices` lacks a role whose regressors are optional and were not given."""

    calendar: Calendar
    matrices: dict[str, Array]
    exposure: Array | None = None

    @property
    def steps(self) -> int:
        return self.calendar.length

    @property
    def x(self) -> Array:
        return self.matrices["exog"]


def read_steps(steps: Any, calendar: Calendar) -> int:
    """A number of steps, or the label of the last one."""
    if isinstance(steps, Real) or steps is None:
        return read_whole("steps", steps, 1, MAX_STEPS)
    count = calendar.position(steps, "steps") - calendar.length + 1
    if count < 1:
        raise ValueError(f"steps is {steps!r}, but the forecast starts at {calendar.label(calendar.length)}.")
    return read_whole("steps", count, 1, MAX_STEPS)


def read_horizon(source: Source, steps: Any, exog: Any, exposure: Any) -> Horizon:
    sample = source.table
    steps = read_steps(steps, sample.calendar)
    calendar = sample.calendar.window(len(sample.y), len(sample.y) + steps)
    designs = {role: design for role, design in source.designs.items() if exog is not None or not design.optional}
    needed = list(dict.fromkeys(name for design in designs.values() for name in design.variables))
    if needed and exog is None:
        raise ValueError(f"The forecast needs future values of {listed(needed)}. Pass them as exog=.")
    if not needed and not isinstance(exog, pd.DataFrame | dict | None):
        raise ValueError("The model has no regressors, so its forecast takes no exog.")

    given = split_columns(exog, "The future exog", "x", needed)
    require_columns(given, needed, "The future exog")
    if exposure is None:
        exposure = source.recipe.exposure if source.recipe.exposure in given else None
    if isinstance(exposure, str):
        require_columns(given, [exposure], "The future exog")
        exposure = given[exposure]
    if sample.exposure is None and exposure is not None:
        raise ValueError("The model has no exposure, so its forecast takes none.")
    if sample.exposure is not None and exposure is None:
        raise ValueError("The model has an exposure, so the forecast needs its future values. Pass them as exposure=.")

    dates = given.get(str(source.recipe.time or sample.calendar.name))
    reader = _FutureReader(source, calendar, dates)
    columns = {name: reader.read(name, given[name], sample.columns[name]) for name in needed}
    if exposure is not None:
        exposure = reader.read(None, as_vector(exposure, "The future exposure"), sample.exposure)
    table = Table(calendar, np.full((steps, *sample.y.shape[1:]), np.nan), columns, exposure)
    return horizon_of(source, table, designs)


def horizon_of(source: Source, future: Table, designs: Mapping[str, Design] | None = None) -> Horizon:
    """The horizon whose raw columns are those of `future`, with the matrices of all the designs or of some."""
    designs = source.designs if designs is None else designs
    matrices = {role: design.extend(source.table, source.matrices[role], future) for role, design in designs.items()}
    require_values(future, designs, matrices, True, "A forecast needs a value for every step.")
    return Horizon(future.calendar, matrices, future.exposure)


def replay(source: Source, known: int, later: Horizon | None) -> tuple[Source, Horizon]:
    """The first `known` rows as the sample, and the rest of it, followed by `later`, as the future."""
    table, stop = source.table, len(source.table.y) + (later.steps if later else 0)
    source.require_regressors(np.arange(len(table.y)) >= known)
    matrices = {role: matrix[known:] for role, matrix in source.matrices.items()}
    exposure = None if table.exposure is None else table.exposure[known:]
    if later is not None:
        matrices = {role: np.concatenate([matrices[role], matrix]) for role, matrix in later.matrices.items()}
        exposure = None if exposure is None else join(exposure, later.exposure)
    return source.with_table(table.window(0, known)), Horizon(table.calendar.window(known, stop), matrices, exposure)


class _FutureReader:
    """Finds each future period's row: by the time column, else by the index, else in order."""

    def __init__(self, source: Source, calendar: Calendar, dates: Any) -> None:
        self._source, self._calendar, self._dates = source, calendar, dates
        self._matched: tuple[pd.Index, Placement | None] | None = None

    def read(self, name: str | None, values: Any, past: Column) -> Column:
        what = "The future exposure" if name is None else f"The future column {name!r}"
        labels, steps = isinstance(past, pd.Categorical), self._calendar.length
        if pd.api.types.is_scalar(values):
            return read_column(name, values, Placement(self._calendar), labels=labels)
        placement = self._by_label(values, what)
        if placement is None:
            if len(values) < steps:
                raise ValueError(f"{what} has {len(values)} rows: too few for {steps} steps.")
            # A column that begins with the whole sample is the user's full table, past and future.
            repeats = len(values) >= len(past) + steps and np.array_equal(np.asarray(values)[: len(past)], past)
            placement = Placement(self._calendar, np.arange(steps) + (len(past) if repeats else 0))
        elif placement.rows is not None and placement.rows.min() < 0:
            raise ValueError(
                f"{what} has no row for {self._calendar.label(int(placement.rows.argmin()))}. Its rows are matched by "
                f"date, and must cover {self._calendar.label(0)} to {self._calendar.label(steps - 1)}."
            )
        return read_column(name, values, placement, labels=labels)

    def _by_label(self, values: Any, what: str) -> Placement | None:
        if np.ndim(self._dates) == 1 and len(self._dates) == len(values):
            index = pd.Index(self._dates)
        elif not isinstance(values, pd.Series) or is_row_numbers(values.index):
            return None
        else:
            index = values.index
            if self._source.recipe.time is not None and index.dtype.kind in "iu" and index.name is None:
                return None
        if self._matched is None or not self._matched[0].equals(index):
            self._matched = index, match_labels(index, self._calendar, f"The index of {what.lower()}")
        return self._matched[1]
