"""The two doors: arrays, and a formula with a frame."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from inarx._warnings import InarxWarning, Note
from inarx.inputs.assembly import Assembly
from inarx.inputs.by_series import lasting_sizes, read_sizes_by_series
from inarx.inputs.calendar import Calendar
from inarx.inputs.designs import ColumnsDesign, Design, LabelsDesign
from inarx.inputs.formula import Factor, Formula, bind, parse, through_patsy
from inarx.inputs.formula_design import FormulaDesign
from inarx.inputs.frames import to_pandas
from inarx.inputs.logs import as_cases, counting_formula, place
from inarx.inputs.look_ahead import refuse_look_ahead
from inarx.inputs.offsets import Offset, fold_offset, with_offset
from inarx.inputs.options import listed, read_flag
from inarx.inputs.regressors import (
    align_with_counts,
    as_vector,
    read_column,
    require_columns,
    split_columns,
)
from inarx.inputs.slips import find_unordered_dates
from inarx.inputs.source import Recipe, Rules, Source
from inarx.inputs.table import Placement, Table, is_row_numbers
from inarx.inputs.table_options import TableSettings
from inarx.inputs.time_columns import time_name, with_time_column
from inarx.inputs.trials import read_trials
from inarx.inputs.values import Column, read_exposure, read_numbers, read_variable

_INDEX = "The time index"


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
    series = _split_series(endog, rules)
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
    frame = _Frame(data, time)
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
    _check_series_count(series, rules, f"The left side of {main.text!r}")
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
    """Counts from `series_in`, with the right side of a formula for each role, and `further` designs as they are."""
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
    labelled = [name for name, values in used.items() if _holds_labels(name, values, factors)]
    recipe = Recipe(rules, tuple(series), settings, exposure=exposure_name)
    source = Source.learn(recipe, _table_of_arrays(recipe, series, used, exposure, None, labelled), designs)
    refuse_look_ahead(source)
    return source


def series_in(endog: Any, rules: Rules) -> dict[str, Any]:
    """The user's counts, by the name of their series."""
    return _split_series(to_pandas(endog), rules)


def _holds_labels(name: str, values: Any, factors: list[Factor]) -> bool:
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
        frame = _Frame(new, recipe.time, time_optional=True)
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
        series = _split_series(new, recipe.rules, recipe.series)
        columns = {name: extra[name] for name in needed}
        table = _table_of_arrays(recipe, series, columns, exposure, sample, source.label_columns)
    if source.table.exposure is not None and table.exposure is None:
        if recipe.rules.bounded:
            raise ValueError("The counts are bounded, so the new data need their trials too: pass trials=.")
        if recipe.offset is not None:
            raise ValueError("The model has an offset, so the new data need one too: pass offset=.")
        raise ValueError("The model has an exposure, so the new data need one too: pass exposure=.")
    return table


def _check_series_count(names: tuple[str, ...], rules: Rules, what: str) -> None:
    if rules.several and len(names) < 2:
        raise ValueError(f"{what} must have two or more series, but has {listed(names)}. INAR fits one series.")
    if not rules.several and len(names) != 1:
        raise ValueError(
            f"{what} must have one series, but has {listed(names)}. BRCINAR fits several together, and "
            "forecast_many fits each by itself."
        )


def _split_series(endog: Any, rules: Rules, names: tuple[str, ...] | None = None) -> dict[str, Any]:
    if type(endog) is np.ndarray and endog.ndim == 1 and names is None and not rules.several:
        # The commonest input is one unnamed series, which needs none of the checks below.
        return {"y": endog}
    if rules.several and isinstance(endog, list | tuple) and all(isinstance(one, pd.Series) for one in endog):
        if len({one.name for one in endog}) < len(endog) and any(one.name is not None for one in endog):
            raise ValueError(f"endog has duplicate names: {listed(one.name for one in endog)}.")
        endog = {f"y{number}" if one.name is None else one.name: one for number, one in enumerate(endog, 1)}
    if isinstance(endog, Mapping) and not rules.several:
        raise TypeError("endog must be a list, array, Series or one-column DataFrame, not a dict.")
    series = split_columns([endog] if names and pd.api.types.is_scalar(endog) else endog, "endog", "y", names)
    if names is not None and (len(series) > 1 or rules.several):
        require_columns(series, names, "The new data")
        series = {name: series[name] for name in names}
    _check_series_count(tuple(series), rules.for_series(len(series)), "endog")
    if any(pd.api.types.is_scalar(values) for values in series.values()):
        raise TypeError("endog must be a series of values, not a single one. For a formula, use from_formula.")
    first, *others = series.values()
    for name, values in zip(list(series)[1:], others):
        if len(values) != len(first) or (isinstance(values, pd.Series) and not values.index.equals(_index_of(first))):
            raise ValueError(f"The series {name!r} is not on the same dates as the first. Join them in one DataFrame.")
    return {"y": first} if list(series) == ["y1"] and getattr(first, "name", None) != "y1" else series


def _index_of(values: Any) -> pd.Index | None:
    return values.index if isinstance(values, pd.Series) else None


def _read_exposure(
    recipe: Recipe, exposure: Any, index: pd.Index | None, length: int, placement: Placement, notes: list[Note]
) -> Any:
    if exposure is None:
        return None

    def read(own: Any, place: int = 0) -> Any:
        return _read_sizes(recipe.rules, own, index, length, placement, notes)

    by_series = read_sizes_by_series(exposure, recipe.series, read, placement.calendar.label)
    return read(exposure) if by_series is None else by_series


def _read_sizes(
    rules: Rules, exposure: Any, index: pd.Index | None, length: int, placement: Placement, notes: list[Note]
) -> Any:
    if not rules.exposure:
        raise ValueError("This model takes no exposure. INAR, INGARCH and the Poisson models do.")
    what, read_sizes = f"The {rules.size_noun}", read_trials if rules.bounded else read_exposure
    exposure = as_vector(exposure, what)
    if pd.api.types.is_scalar(exposure):
        return read_column(None, exposure, placement, bounded=rules.bounded)
    own = align_with_counts(exposure, what, index, length, placement)
    sizes, doubts = own.spread_sizes(read_sizes(own.arrange(exposure), own.label))
    notes += doubts
    return sizes


def _table_of_arrays(
    recipe: Recipe,
    series: dict[str, Any],
    columns: dict[str, Any],
    exposure: Any,
    sample: Table | None = None,
    labelled: Any = (),
) -> Table:
    rules, first = recipe.rules, next(iter(series.values()))
    index, length = _index_of(first), len(first)
    if index is None:
        indexes = (_index_of(values) for values in columns.values())
        index = next((found for found in indexes if found is not None and len(found) == length), None)
    placement = place(
        index, length, list(series.values()), _INDEX, recipe.settings, sample.calendar if sample else None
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
    return assembly.table(read, _read_exposure(recipe, exposure, index, length, placement, assembly.notes))


class _Frame:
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
        what = _INDEX if self.time is None else f"The time column {self.time!r}"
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
            columns, _read_exposure(recipe, exposure, self._data.index, self.length, placement, assembly.notes)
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
