"""The regressors of the pooled model, as a formula gives them for each series, and the series' groups."""

import ast
import copy
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.inputs.dates.calendar import IntegerCalendar
from inarx.inputs.formulas.designs import Design, LabelsDesign
from inarx.inputs.formulas.formula import Factor, Formula, bind
from inarx.inputs.formulas.formula_design import FormulaDesign, StackedDesign
from inarx.inputs.formulas.look_ahead import refuse_look_ahead
from inarx.inputs.formulas.terms import TIME_TERMS
from inarx.inputs.tables.future import horizon_of
from inarx.inputs.tables.reading import design_of
from inarx.inputs.tables.source import Recipe, Rules, Source
from inarx.inputs.tables.table import Table
from inarx.panel.layout import Panel, ranges, starts_of
from inarx.panel.schema import Schema


@dataclass(frozen=True)
class Regressors:
    """How a formula becomes each series' matrix."""

    recipe: Recipe
    design: Design

    def reach(self, labels: tuple[str, ...]) -> int | None:
        """How many earlier rows a row's regressors depend on, or None if they may depend on all, as center(x) does.

        `labels` are the columns that are read as categories.
        """
        formula = self.recipe.formula
        if formula is None:
            return 0
        if any(callable(value) for value in formula.namespace.values()):
            return None
        is_local = all(_is_local(factor, labels) for factor in formula.parsed.right)
        return formula.lag_reach()[1] if is_local else None


def _is_local(factor: Factor, labels: tuple[str, ...]) -> bool:
    """Whether the text shows that a factor's values, and any categories, do not depend on the sample as a whole."""
    if factor.column or factor.is_time_term:
        return True
    for node in ast.walk(factor.tree):
        if isinstance(node, ast.Subscript) or (isinstance(node, ast.Attribute) and ast.unparse(node.value) != "np"):
            return False
        if not isinstance(node, ast.Call):
            continue
        name = ast.unparse(node.func)
        arguments = [ast.unparse(argument) for argument in node.args]
        if name == "C":
            is_local = bool(arguments) and arguments[0] in labels
        elif name.startswith("np."):
            is_local = isinstance(getattr(np, name.removeprefix("np."), None), np.ufunc)
        else:
            is_local = name in ("I", "Q", "abs", "lag", "Treatment", *TIME_TERMS)
        if not is_local:
            return False
    return True


def levels_of(panel: Panel, known: Mapping[str, Array] | None = None) -> dict[str, Array]:
    """For each column of labels, a tuple a series of those that its history has, after any that are `known`."""
    levels = {}
    for name, column in panel.columns.items():
        if isinstance(column, pd.Categorical):
            own = levels[name] = np.empty(len(panel), object)
            labels = column.categories.tolist()
            codes = column.codes
            for one, (start, stop) in enumerate(zip(panel.first_cells, panel.starts[1:] - panel.steps)):
                found = [labels[code] for code in np.unique(codes[start:stop]) if code >= 0]
                own[one] = tuple(dict.fromkeys([*(known[name][one] if known and name in known else ()), *found]))
    return levels


def with_matrices(panel: Panel, regressors: Regressors | None, levels: Mapping[str, Array] | None = None) -> Panel:
    """The panel with the columns of the design in place of the raw ones, and with the faults that this finds.

    Time terms count from the panel's first date, so that their coefficients mean the same in every series.
    A panel that has only the last rows of its series needs the `levels_of` their whole history.
    """
    needed = panel.is_counted
    needed[panel.future] = True
    faults = panel.lacking_exposure(needed, "Give it in the data or in exog.")
    if regressors is None:
        return replace(panel, columns={}, faults=faults)
    y = panel.y.copy()
    is_done = faults != ""
    columns: dict[str, Array] = defaultdict(lambda: np.zeros(len(y)))

    def put(names: Sequence[str], matrix: Array, cells: Array | slice) -> None:
        for name, values in zip(names, matrix.T):
            columns[name][cells] = values

    for series, known in _batches(panel, regressors, levels, np.flatnonzero(~is_done)):
        cells = ranges(panel.starts[series], panel.lengths[series])
        stacked = StackedDesign(regressors.design, panel.calendar, panel.positions[cells])  # type: ignore[arg-type]
        stacked.known_levels = known
        raw = {name: panel.columns[name][cells] for name in stacked.variables}
        # A series with a fault goes on to be read by itself, which finds the date and the cause.
        with suppress(ValueError):
            matrix = stacked.learn(Table(IntegerCalendar(length=len(cells)), y[cells], raw))
            put(stacked.names, matrix, cells)
            lacking = needed[cells] & ~np.isfinite(matrix).all(axis=1)
            is_done[series] = ~np.logical_or.reduceat(lacking, starts_of(panel.lengths[series])[:-1])
    for one in np.flatnonzero(~is_done).tolist():
        past, future = panel.tables(one)
        design = copy.copy(regressors.design)
        design.lead = int(panel.first[one])
        design.known_levels = {name: own[one] for name, own in (levels or {}).items()}
        try:
            source = Source.learn(regressors.recipe, past, {"exog": design})
            held_back = min(max(_rows_before_the_lags(source), source.longest_lag), len(past.y))
            source.require_regressors(~np.isnan(past.y) & (np.arange(len(past.y)) >= held_back))
            matrix = source.matrices["exog"]
            if panel.steps:
                matrix = np.concatenate([matrix, horizon_of(source, future).x])
            else:
                refuse_look_ahead(source)
        except ValueError as error:
            faults[one] = str(error)
            continue
        y[panel.starts[one] : panel.starts[one] + held_back] = np.nan
        put(source.designs["exog"].names, matrix, panel.cells_of(one))
    return replace(panel, y=y, columns=dict(columns), faults=faults)


def _batches(
    panel: Panel, regressors: Regressors, levels: Mapping[str, Array] | None, sound: Array
) -> Iterator[tuple[Array, dict[str, Any]]]:
    """The series that have the same categories, with those, if each row's regressors depend on that row alone."""
    design = regressors.design
    labels = tuple(name for name in design.variables if isinstance(panel.columns[name], pd.Categorical))
    reads_counts = not set(regressors.recipe.series).isdisjoint(design.variables)
    if not isinstance(design, FormulaDesign) or design.clock or reads_counts or regressors.reach(labels) != 0:
        return
    levels = levels or levels_of(panel)
    alike: dict[tuple[Any, ...], list[int]] = {}
    for one in sound.tolist():
        alike.setdefault(tuple(levels[name][one] for name in labels), []).append(one)
    for own, series in alike.items():
        if all(own):
            yield np.array(series), dict(zip(labels, own))


def _rows_before_the_lags(source: Source) -> int:
    """The number of first rows that a term such as x.shift(1) has no value for, though no column is missing."""
    if not source.designs["exog"].reads_other_rows:
        return 0
    first = int((~np.isnan(source.matrices["exog"]).any(axis=1)).argmax())
    counted = ~np.isnan(source.table.y[:first])
    return 0 if any(pd.isna(column[:first])[counted].any() for column in source.table.columns.values()) else first


def read_formula(
    text: Any, schema: Schema, rules: Rules, columns: list[str], caller: Mapping[str, Any]
) -> tuple[Schema, Regressors]:
    design: Design = LabelsDesign(()) if rules.labels else Design((), rules.constant, True)
    formula = None
    if text is not None:
        names = [*columns, schema.time, schema.target]
        # A saved formula is bound already.
        formula = text if isinstance(text, Formula) else bind(text, names, -1, caller)[0]
        left = formula.parsed.left
        right = formula.parsed.right
        if len(left) > 1 or (left and (not left[0].column or schema.target not in ("y", left[0].column))):
            raise ValueError(f"The left side of {text!r} must be empty, or the name of the column of counts.")
        target = left[0].column if left else schema.target
        design = design_of([*columns, schema.time, target], formula, schema.time, rules, True)
        variables = design.variables
        labels = [
            name for name in variables if rules.labels or all(name in f.categories for f in right if name in f.reads)
        ]
        lagged = tuple((name, lag) for name, lag in formula.lag_reach()[0].items() if lag)
        schema = replace(schema, target=target, variables=variables, labels=tuple(labels), lagged=lagged)
    recipe = Recipe(
        rules, (str(schema.target),), schema.settings, formula, schema.time, schema.exposure, is_of_panel=True
    )
    return schema, Regressors(recipe, design)


def read_groups(groups: Any) -> tuple[str | None, dict[Any, str] | None]:
    """The name of the column of groups, or else the group of each id."""
    if groups is None or isinstance(groups, str):
        return groups, None
    if not isinstance(groups, Mapping | pd.Series):
        raise TypeError(f"groups must be the name of a column, or a mapping from id to group, not {groups!r}.")
    if isinstance(groups, pd.Series) and not groups.index.is_unique:
        raise ValueError(
            f"groups repeats the id {groups.index[groups.index.duplicated()][0]!r}. Keep one row for each."
        )
    return None, {one: _text(group) for one, group in groups.items() if not pd.isna(group)}


def groups_of(panel: Panel, column: str | None, by_id: Mapping[Any, str] | None) -> tuple[Array, Array]:
    """Each series' group, or "" if it has none, and the panel's faults with those that this finds."""
    groups = np.full(len(panel), "", object)
    faults = panel.faults.copy()
    if by_id is not None:
        groups[:] = [by_id.get(one, "") for one in panel.ids]
    elif column is not None and len(panel):
        codes, labels = pd.factorize(panel.columns[column])
        names = np.array([*map(_text, labels), ""], object)
        highest = np.maximum.reduceat(codes, panel.first_cells)
        lowest = np.minimum.reduceat(np.where(codes < 0, len(labels), codes), panel.first_cells)
        groups = names[highest]
        for one in np.flatnonzero((lowest < highest) & (faults == "")):
            first, second = sorted(names[[lowest[one], highest[one]]])
            faults[one] = f"Column {column!r} puts it in two groups, {first!r} and {second!r}. A series has one group."
    return groups, faults


def _text(label: Any) -> str:
    """A column with blanks turns whole numbers into floats, and a group must keep its name all the same."""
    return str(int(label)) if isinstance(label, float) and label.is_integer() else str(label)
