"""Reading a model's data, from arrays or from a formula with a frame, and reading more data of the same kind."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from inarx.inputs.formulas.designs import ColumnsDesign, Design, LabelsDesign
from inarx.inputs.formulas.formula import Factor, Formula, bind, parse
from inarx.inputs.formulas.formula_design import FormulaDesign
from inarx.inputs.formulas.look_ahead import refuse_look_ahead
from inarx.inputs.options import listed, read_flag
from inarx.inputs.tables.assembly import Assembly
from inarx.inputs.tables.by_series import lasting_sizes
from inarx.inputs.tables.frame_reader import FrameReader
from inarx.inputs.tables.frames import to_pandas
from inarx.inputs.tables.logs import as_cases, place
from inarx.inputs.tables.offsets import Offset, fold_offset, with_offset
from inarx.inputs.tables.regressors import (
    align_with_counts,
    as_vector,
    read_column,
    require_columns,
    split_columns,
)
from inarx.inputs.tables.sample_exposure import read_sample_exposure
from inarx.inputs.tables.series import check_series_count, split_series
from inarx.inputs.tables.source import Recipe, Rules, Source
from inarx.inputs.tables.table import TIME_INDEX, Table
from inarx.inputs.tables.table_options import TableSettings
from inarx.inputs.values import index_of, read_variable


def read_arrays(
    rules: Rules,
    endog: Any,
    regressors: Mapping[str, Any],
    exposure: Any,
    settings: TableSettings,
    constant: bool,
    offset: Any = None,
) -> Source:
    """`regressors` has the user's exog for each role."""
    endog = to_pandas(endog)
    if settings.duplicates == "sum" and (cases := as_cases(endog)) is not None:
        endog, settings = cases, settings.counting_rows()
    series = split_series(endog, rules)
    columns: dict[str, Any] = {}
    designs: dict[str, Design] = {}
    for role, exog in regressors.items():
        own = split_columns(exog, role, "x" if role == "exog" else role)
        for name in own.keys() & columns.keys():
            if not pd.Series(own[name]).equals(pd.Series(columns[name])):
                raise ValueError(f"Two different regressors are named {name!r}. Rename one.")
        columns |= own
        if rules.labels:
            designs[role] = LabelsDesign(tuple(own))
        else:
            designs[role] = ColumnsDesign(tuple(own), rules.constant, read_flag("constant", constant) or role != "exog")
    exposure_name = exposure if isinstance(exposure, str) else None
    if exposure_name is not None:
        require_columns(columns, [exposure_name], "exog")
        exposure = columns.pop(exposure_name)
        designs["exog"].variables = tuple(name for name in designs["exog"].variables if name != exposure_name)
    if isinstance(offset, str):
        raise TypeError(f"Only from_formula takes the name of an offset's column. Pass the values of {offset!r}.")
    recipe = Recipe(rules, tuple(series), settings, exposure=exposure_name, offset=Offset.of(offset, exposure))
    exposure = fold_offset(recipe, with_offset(exposure, offset), (), columns.__getitem__)
    settings.check_carried([*columns, exposure_name])
    return Source.learn(recipe, _table_of_arrays(recipe, series, columns, exposure), designs)


def read_formula(
    rules: Rules,
    formulas: Mapping[str, Any],
    data: Any,
    caller: Mapping[str, Any],
    *,
    time: Any,
    exposure: Any,
    settings: TableSettings,
    constant: bool,
    offset: Any = None,
) -> Source:
    """`formulas` has a formula for each role. That of "exog" names the series on its left."""
    frame = FrameReader(data, time)
    if settings.duplicates == "sum" and (text := frame.counting_formula(formulas["exog"], exposure, caller)):
        formulas, settings = {**formulas, "exog": text}, settings.counting_rows()
        frame.count_rows(str(parse(text).left[0].column))
    designs: dict[str, Design] = {}
    factors: list[Factor] = []
    for role, text in formulas.items():
        formula, borrowed = bind(text, frame.names, frame.length, caller)
        frame.borrow(borrowed)
        right = formula.parsed.right
        reads = [
            name for name in dict.fromkeys(name for factor in right for name in factor.reads) if name in frame.names
        ]
        variables = tuple(name for name in reads if name != frame.clock)
        factors += right
        if role == "exog":
            main: Formula = formula
        elif {factor.code for factor in formula.parsed.left} - {factor.code for factor in main.parsed.left}:
            raise ValueError(f"The left side of {role}_formula must be empty, as in '~ x', or that of the formula.")
        clock, wanted = frame.clock if frame.clock in reads else None, read_flag("constant", constant)
        designs[role] = design_of(formula, variables, clock, rules, wanted or role != "exog")

    series = tuple(factor.column or factor.code for factor in main.parsed.left)
    rules = rules.for_series(len(series))
    check_series_count(series, rules, f"The left side of {main.text!r}")
    exposure_name = exposure if isinstance(exposure, str) else None
    recipe = Recipe(rules, series, settings, main, frame.time, exposure_name, Offset.of(offset, exposure))
    exposure = fold_offset(recipe, with_offset(exposure, offset), frame.names, frame.__getitem__)
    placement = frame.place(recipe.settings)
    columns = {}
    used = list(dict.fromkeys(name for design in designs.values() for name in design.variables))
    settings.check_carried([*used, exposure_name])
    for name in used:
        if rules.labels or all(name in factor.categories for factor in factors if name in factor.reads):
            columns[name] = read_column(name, frame[name], placement, labels=True)
        else:
            values = read_variable(placement.arrange(frame[name]), f"Column {name!r}", placement.label)
            columns[name] = placement.spread(values, name)
    source = Source.learn(recipe, frame.table(recipe, placement, columns, exposure), designs)
    refuse_look_ahead(source)
    return source


def read_with_formulas(
    rules: Rules,
    series: dict[str, Any],
    formulas: Mapping[str, str],
    columns: Mapping[str, Any],
    caller: Mapping[str, Any],
    *,
    exposure: Any,
    settings: TableSettings,
    further: Mapping[str, Design],
) -> Source:
    """Counts from `split_series`, with the right side of a formula for each role, and `further` designs as they are."""
    rules, columns, designs = rules.for_series(len(series)), dict(columns), dict(further)
    factors: list[Factor] = []
    for role, text in formulas.items():
        formula, borrowed = bind(f"~ {text}", list(columns), len(next(iter(series.values()))), caller)
        columns |= {name: as_vector(values, f"Column {name!r}") for name, values in borrowed.items()}
        factors += formula.parsed.right
        reads = dict.fromkeys(name for factor in formula.parsed.right for name in factor.reads if name in columns)
        designs[role] = design_of(formula, tuple(reads), None, rules, True)
    exposure_name = exposure if isinstance(exposure, str) else None
    if exposure_name is not None:
        require_columns(columns, [exposure_name], "exog")
        exposure = columns[exposure_name]
    used = {name: columns[name] for design in designs.values() for name in design.variables}
    settings.check_carried([*used, exposure_name])
    labelled = [name for name, values in used.items() if _is_read_as_labels(name, values, factors)]
    recipe = Recipe(rules, tuple(series), settings, exposure=exposure_name)
    source = Source.learn(recipe, _table_of_arrays(recipe, series, used, exposure, None, labelled), designs)
    refuse_look_ahead(source)
    return source


def _is_read_as_labels(name: str, values: Any, factors: list[Factor]) -> bool:
    reading = [factor for factor in factors if name in factor.reads]
    if not reading or all(name in factor.categories for factor in reading):
        return bool(reading)
    return isinstance(read_variable(pd.Series(values), f"Column {name!r}", str), pd.Categorical)


def design_of(formula: Formula, variables: tuple[str, ...], clock: str | None, rules: Rules, constant: bool) -> Design:
    """The design of a formula's right side, which reads the columns `variables` and perhaps the time, `clock`."""
    if not rules.labels:
        return FormulaDesign(formula, variables, clock, rules.constant, constant)
    right = formula.parsed.right
    if len(right) != len(variables) or not all(f.column or f.code == f"C({f.reads[0]})" for f in right):
        raise ValueError(f"The right side of {formula.text!r} must be 1, or the name of one column of labels.")
    return LabelsDesign(variables)


def read_more(source: Source, new: Any, exog: Any, exposure: Any, *, following: bool) -> Table:
    """Data like the source's: rows that follow it, or a series of their own."""
    recipe, needed = source.recipe, list(source.table.columns)
    sample, after = (source.table, source.table.calendar) if following else (None, None)
    new = to_pandas(new)
    if source.table.exposure is None and exposure is not None:
        raise ValueError("The model has no exposure, so it takes none for new data.")
    offset_name = recipe.offset.column if recipe.offset else None
    if not needed and recipe.exposure is None and offset_name is None and exog is not None:
        raise ValueError("The model has no regressors, so it takes no exog for new data.")
    if exposure is None and (lasting := lasting_sizes(source.table.exposure)) is not None:
        exposure = dict(zip(recipe.series, lasting.tolist()))
    extra = split_columns(exog, "exog", "x", needed)
    if recipe.formula is not None and isinstance(new, pd.DataFrame | Mapping):
        exposure_name = exposure if isinstance(exposure, str) else recipe.exposure
        if extra and not extra.keys() & {*needed, exposure_name, offset_name, recipe.time, *recipe.series}:
            raise ValueError(f"exog has {listed(extra)}, but the model's regressors are {listed(needed)}.")
        frame = FrameReader(new, recipe.time, time_optional=True)
        if recipe.settings.duplicates == "sum" and recipe.time is not None and frame.clock is None:
            # Taken in order, each row of a log would pass for a period.
            require_columns(frame.names, [recipe.time], "The new data")
        frame.borrow(extra)
        if recipe.settings.counts_rows and recipe.series[0] not in frame.names:
            frame.count_rows(recipe.series[0])
        exposure = fold_offset(recipe, exposure, frame.names, frame.__getitem__)
        placement = frame.place(recipe.settings, after)
        columns = {
            name: read_column(name, frame[name], placement, labels=name in source.label_columns) for name in needed
        }
        table = frame.table(recipe, placement, columns, recipe.exposure if exposure is None else exposure, sample)
    else:
        require_columns(extra, needed, "exog")
        exposure = fold_offset(recipe, exposure, extra, extra.__getitem__)
        if exposure is None and recipe.exposure is not None:
            exposure = extra.get(recipe.exposure)
        if recipe.settings.counts_rows and (cases := as_cases(new)) is not None:
            new = cases
        series = split_series(new, recipe.rules, recipe.series)
        columns = {name: extra[name] for name in needed}
        table = _table_of_arrays(recipe, series, columns, exposure, sample, source.label_columns)
    if source.table.exposure is not None and table.exposure is None:
        if recipe.rules.bounded:
            raise ValueError("The counts are bounded, so the new data need their trials too: pass trials=.")
        if recipe.offset is not None:
            raise ValueError("The model has an offset, so the new data need one too: pass offset=.")
        raise ValueError("The model has an exposure, so the new data need one too: pass exposure=.")
    return table


def _table_of_arrays(
    recipe: Recipe,
    series: dict[str, Any],
    columns: dict[str, Any],
    exposure: Any,
    sample: Table | None = None,
    labelled: Any = (),
) -> Table:
    rules, first = recipe.rules, next(iter(series.values()))
    index, length = index_of(first), len(first)
    if index is None:
        indexes = (index_of(values) for values in columns.values())
        index = next((found for found in indexes if found is not None and len(found) == length), None)
    placement = place(
        index, length, list(series.values()), TIME_INDEX, recipe.settings, sample.calendar if sample else None
    )
    assembly = Assembly(recipe, placement, sample)
    assembly.read_counts(series)
    read = {
        name: read_column(
            name,
            values,
            align_with_counts(values, f"Column {name!r}", index, length, placement),
            labels=rules.labels or name in labelled,
        )
        for name, values in columns.items()
    }
    return assembly.table(read, read_sample_exposure(recipe, exposure, index, length, placement, assembly.notes))
