"""A source as plain JSON values, and back. Loading checks all that reading the user's data would have checked."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from inarx.inputs.calendar_state import dump_calendar, load_calendar
from inarx.inputs.design_state import dump_settled, load_holidays, load_left_out
from inarx.inputs.entries import Entry, UntrustedCodeError, dump_numbers
from inarx.inputs.formulas.designs import ColumnsDesign, Design, LabelsDesign
from inarx.inputs.formulas.formula import Formula
from inarx.inputs.formulas.formula_design import FormulaDesign
from inarx.inputs.table_options_state import dump_settings, load_settings
from inarx.inputs.tables.by_series import read_sizes_by_series
from inarx.inputs.tables.offsets import Offset
from inarx.inputs.tables.source import Recipe, Rules, Source
from inarx.inputs.tables.table import Table
from inarx.inputs.tables.trials import read_trials
from inarx.inputs.trust import unsafe_part
from inarx.inputs.value_state import dump_label, dump_value, load_label, load_value
from inarx.inputs.values import Column, check_counts, from_codes, read_exposure


def _dump_column(column: Column) -> Any:
    if not isinstance(column, pd.Categorical):
        return dump_numbers(column)
    return {"levels": [dump_label(level) for level in column.categories], "codes": column.codes.tolist()}


def _load_column(entry: Entry, length: int) -> Column:
    if not isinstance(entry.value, dict):
        return entry.numbers((length,), infinite=False)
    levels = [load_label(level) for level in entry["levels"].elements()]
    codes = entry["codes"].numbers((length,), missing=False, infinite=False)
    if ((codes < -1) | (codes >= len(levels)) | (codes % 1 != 0)).any():
        entry["codes"].refuse(f"whole numbers from -1 to {len(levels) - 1}")
    return from_codes(codes.astype(int), levels)


def dump_table(table: Table) -> dict[str, Any]:
    return {
        "calendar": dump_calendar(table.calendar),
        "y": dump_numbers(table.y),
        "columns": {name: _dump_column(column) for name, column in table.columns.items()},
        "exposure": None if table.exposure is None else dump_numbers(table.exposure),
        "totals": None if table.totals is None else dump_numbers(table.totals),
        "remarks": list(table.remarks),
        **({} if table.given_rows is None else {"given_rows": table.given_rows.tolist()}),
    }


def _load_table(entry: Entry, rules: Rules, series: tuple[str, ...]) -> Table:
    y = entry["y"].numbers((None, len(series)) if rules.several else (None,), infinite=False)
    calendar = load_calendar(entry["calendar"], len(y))
    if rules.counts:
        for name, counts in zip(series, y.reshape(len(y), -1).T):
            check_counts(counts, f"Column {name!r}", calendar.label)
    columns = {name: _load_column(column, len(y)) for name, column in entry["columns"].members().items()}
    read_sizes = read_trials if rules.bounded else read_exposure

    def load_sizes(sizes: Entry) -> Any:
        def read(own: Any, place: int = 0) -> Any:
            return read_sizes(own, calendar.label)

        if rules.several and isinstance(sizes.value, list) and sizes.value and isinstance(sizes.value[0], list):
            return read_sizes_by_series(sizes.numbers(y.shape), series, read, calendar.label)
        return read(sizes.numbers((len(y),)))

    exposure = entry["exposure"].optional(load_sizes)
    if exposure is not None and not rules.exposure:
        entry["exposure"].refuse("null, since the model takes no exposure")
    totals = entry.get("totals").optional(lambda totals: totals.numbers(y.shape, infinite=False))
    rows = entry.get("given_rows").optional(lambda rows: np.array([row.whole(-1) for row in rows.elements(len(y))]))
    remarks = entry.get("remarks", []).texts()
    return Table(calendar, y, columns, exposure, totals=totals, remarks=remarks, given_rows=rows)


def load_table_like(entry: Entry, recipe: Recipe, like: Table) -> Table:
    """A further table of a source, which must have the columns of its first."""
    table = _load_table(entry, recipe.rules, recipe.series)
    if _layout(table) != _layout(like):
        entry.refuse("a table with the same columns as data.table")
    return table


def _layout(table: Table) -> tuple[dict[str, bool], bool]:
    """Whether each column holds labels, and whether there is an exposure."""
    labelled = {name: isinstance(column, pd.Categorical) for name, column in table.columns.items()}
    return labelled, table.exposure is not None


def dump_formula(formula: Formula) -> dict[str, Any]:
    return {
        "text": formula.text,
        "namespace": {name: dump_value(value) for name, value in formula.namespace.items()},
    }


def load_formula(entry: Entry, columns: Collection[str], trusted: Mapping[str, Any] | None) -> Formula:
    """`columns` are the names that the right side will find among the data."""
    namespace = {name: load_value(value, trusted, name) for name, value in entry["namespace"].members().items()}
    formula = Formula(entry["text"].text(), namespace)
    if trusted is None and (part := unsafe_part(formula, columns)) is not None:
        raise UntrustedCodeError(
            f"The saved formula runs the code {part!r}. If you trust the file, load it with trust=True."
        )
    return formula


def _dump_design(design: Design, table: Table) -> dict[str, Any]:
    state: dict[str, Any] = {"kind": "labels", "variables": list(design.variables)}
    if isinstance(design, ColumnsDesign):
        state |= {"kind": "columns", "constant": design.constant}
    if isinstance(design, FormulaDesign):
        state |= {"kind": "formula", "constant": design.constant, "clock": design.clock}
        state["formula"] = dump_formula(design.formula)
        state["missing_is_false"] = bool(design.tables_read_as_released)
        state |= dump_settled(design, table)
    return state


def _columns_read(design: Entry) -> tuple[str, ...]:
    clock = design.get("clock").optional(Entry.text) if design["kind"].value == "formula" else None
    return design["variables"].names() + (() if clock is None else (clock,))


def _load_design(entry: Entry, rules: Rules, table: Table, trusted: Mapping[str, Any] | None) -> Design:
    kind = entry["kind"].choice(["labels"] if rules.labels else ["columns", "formula"])
    variables = entry["variables"].names()
    for name in variables:
        if name not in table.columns:
            entry["variables"].refuse("columns of the table")
        if kind != "formula" and isinstance(table.columns[name], pd.Categorical) != rules.labels:
            entry["variables"].refuse(f"columns of {'labels' if rules.labels else 'numbers'}")
    if kind == "labels":
        return LabelsDesign(variables)
    if kind == "columns":
        return ColumnsDesign(variables, rules.constant, entry["constant"].flag())
    formula = load_formula(entry["formula"], _columns_read(entry), trusted)
    clock = entry["clock"].optional(Entry.text)
    design = FormulaDesign(formula, variables, clock, rules.constant, entry["constant"].flag())
    design.holidays = load_holidays(entry)
    return design


def _load_recipe(entry: Entry, rules: Rules, trusted: Mapping[str, Any] | None) -> Recipe:
    series = entry["series"].names()
    if not series or (len(series) > 1) != rules.several:
        entry["series"].refuse("two or more names" if rules.several else "one name")
    columns = _columns_read(entry["designs"]["exog"])
    formula = entry["formula"].optional(lambda formula: load_formula(formula, columns, trusted))
    if formula is not None and tuple(factor.column or factor.code for factor in formula.parsed.left) != series:
        entry["series"].refuse(f"the left side of {formula.text!r}")
    time, exposure = entry["time"].optional(Entry.text), entry["exposure"].optional(Entry.text)
    offset = entry.get("offset").optional(
        lambda offset: Offset(offset["column"].optional(Entry.text), offset["beside_exposure"].flag())
    )
    return Recipe(rules, series, load_settings(entry), formula, time, exposure, offset)


def dump_source(source: Source) -> dict[str, Any]:
    recipe = source.recipe
    return {
        "series": list(recipe.series),
        **dump_settings(recipe.settings),
        "formula": None if recipe.formula is None else dump_formula(recipe.formula),
        "time": recipe.time,
        "exposure": recipe.exposure,
        **({} if recipe.offset is None else {"offset": recipe.offset._asdict()}),
        **({"bounded": True} if recipe.rules.bounded else {}),
        "designs": {role: _dump_design(design, source.table) for role, design in source.designs.items()},
        "table": dump_table(source.table),
        "training": None if source.training is source.table else dump_table(source.training),
    }


def load_source(entry: Entry, rules: Rules, roles: Collection[str], trusted: Mapping[str, Any] | None) -> Source:
    """`roles` are the sets of regressors that the model may have beside "exog"."""
    if entry.get("bounded", False).flag():
        if not rules.trials or entry["table"]["exposure"].value is None:
            entry["bounded"].refuse("absent, since the model has no trials")
        rules = rules._replace(bounded=True)
    rules = rules.for_series(len(entry["series"].names()))
    recipe = _load_recipe(entry, rules, trusted)
    table = _load_table(entry["table"], rules, recipe.series)
    training = entry["training"].optional(lambda training: load_table_like(training, recipe, table)) or table
    if recipe.exposure is not None and table.exposure is None:
        entry["exposure"].refuse("null, since the table has no exposure")
    designs = {}
    for role, design in entry["designs"].members().items():
        if role != "exog" and role not in roles:
            design.refuse("absent, since the model has no such regressors")
        designs[role] = loaded = _load_design(design, rules, training, trusted)
        # Format 1 lacks this entry, and its fits took a test of a missing value to be False.
        if isinstance(loaded, FormulaDesign) and design.get("missing_is_false", True).flag():
            loaded.tables_read_as_released = (training, table)
    source = Source.learn(recipe, training, designs)
    for role, learnt in source.designs.items():
        if isinstance(learnt, FormulaDesign):
            source.designs[role] = settled = load_left_out(entry["designs"][role], learnt)
            if settled.left_out:
                source.matrices[role] = settled.build(training)
    return source if training is table else source.with_table(table)
