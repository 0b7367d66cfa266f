"""Reading a model's data, from arrays or from a formula with a frame, and reading more data of the same kind."""

from collections import UserDict
from collections.abc import Collection, Mapping, MutableMapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.inputs.by_label import as_columns
from inarx.inputs.dates.calendar import Calendar
from inarx.inputs.dates.date_forms import time_name, with_time_column
from inarx.inputs.formulas.designs import Design, LabelsDesign
from inarx.inputs.formulas.formula import Factor, Formula, bind, parse, through_patsy
from inarx.inputs.formulas.formula_design import FormulaDesign
from inarx.inputs.formulas.look_ahead import refuse_look_ahead
from inarx.inputs.options import listed, read_flag, suggestion
from inarx.inputs.tables.sample_reader import COUNT, SampleReader, as_given, as_long_frame, regressors_among, widen
from inarx.inputs.tables.source import Offset, Recipe, Rules, Source
from inarx.inputs.tables.table import Table
from inarx.inputs.tables.table_options import TableSettings
from inarx.inputs.tables.timeline import Timeline
from inarx.inputs.values import (
    as_array,
    as_number,
    as_vector,
    blanks,
    has_headings,
    index_of,
    is_row_numbers,
    read_numbers,
    require_columns,
    to_pandas,
    unused_name,
)

# exp() of more than this, or of less than its negative, is beyond any size that data can have.
_LARGEST = 100.0


def split_columns(values: Any, what: str, stem: str, names: Sequence[str] | None = None) -> dict[str, Any]:
    """Named vectors or scalars. Columns without names take `names` in order, or else stem1, stem2, …"""
    if values is None:
        return {}
    values = to_pandas(values)
    if has_headings(values):
        found = [str(name) for name in values.columns.tolist()]
        if len(set(found)) < len(found):
            raise ValueError(f"{what} has duplicate columns named {next(n for n in found if found.count(n) > 1)!r}.")
        return dict(zip(found, (column for _, column in values.items())))
    if isinstance(values, Mapping):
        pairs = (pair for name, column in values.items() for pair in as_columns(str(name), column, names or ()).items())
        return {name: as_vector(column, f"Column {name!r}") for name, column in pairs}
    if isinstance(values, pd.Series) and names and set(names) <= set(values.index[: len(names) + 100]):
        return {name: values[name] for name in names}
    if isinstance(values, pd.Series) and isinstance(values.name, str):
        return {values.name: values}
    if isinstance(values, pd.DataFrame):
        columns = [column for _, column in values.items()]
    elif isinstance(values, pd.Series | pd.Index | pd.api.extensions.ExtensionArray) or np.isscalar(values):
        columns = [as_vector(values, what)]
    else:
        array = as_array(values, what)
        if array.ndim not in (1, 2):
            raise ValueError(f"{what} must have one or two dimensions, but its shape is {array.shape}.")
        one_row = array.ndim == 1 and names is not None and len(array) == len(names) > 1
        columns = list(array[None].T if one_row else array.T if array.ndim == 2 else [array])
    if names is None:
        return {f"{stem}{number}": column for number, column in enumerate(columns, 1)}
    if len(columns) != len(names):
        raise ValueError(
            f"{what} has {len(columns)} unnamed columns, but the model needs {len(names)}: {listed(names)}."
        )
    return dict(zip(names, columns))


def check_series_count(names: tuple[str, ...], rules: Rules, what: str) -> None:
    if rules.several and len(names) < 2:
        raise ValueError(f"{what} must have two or more series, but has {listed(names)}. INAR fits one series.")
    if not rules.several and len(names) != 1:
        raise ValueError(
            f"{what} must have one series, but has {listed(names)}. BRCINAR fits several together, and "
            "forecast_many fits each by itself."
        )


def split_series(endog: Any, rules: Rules, names: tuple[str, ...] | None = None) -> dict[str, Any]:
    """The values of each series, by its name. New data for a model must have its `names`."""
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
    check_series_count(tuple(series), rules.for_series(len(series)), "endog")
    if any(pd.api.types.is_scalar(values) for values in series.values()):
        raise TypeError("endog must be a series of values, not a single one. For a formula, use from_formula.")
    first, *others = series.values()
    for name, values in zip(list(series)[1:], others):
        if len(values) != len(first) or (isinstance(values, pd.Series) and not values.index.equals(index_of(first))):
            raise ValueError(f"The series {name!r} is not on the same dates as the first. Join them in one DataFrame.")
    return {"y": first} if list(series) == ["y1"] and getattr(first, "name", None) != "y1" else series


def as_cases(endog: Any) -> pd.Series | None:
    """A count of 1 at each time, if the values are timestamps or the text of dates."""
    if isinstance(endog := to_pandas(endog), pd.DataFrame):
        endog = endog.squeeze(axis=1)
    if isinstance(endog, Mapping) or not pd.api.types.is_list_like(endog) or np.ndim(endog) != 1:
        return None
    times = pd.Index(endog)
    if times.dtype.kind in "biuf" or (known := times[~blanks(times)]).empty or as_number(known[0]) is not None:
        return None
    return pd.Series(np.where(blanks(times), np.nan, 1.0), times, name=COUNT)


class _Pair(NamedTuple):
    exposure: Any
    offset: Any


def with_offset(exposure: Any, offset: Any) -> Any:
    """The two as one argument, which travels in the exposure's place until `find_sizes` takes it apart."""
    return exposure if offset is None else _Pair(exposure, offset)


def find_sizes(recipe: Recipe, sizes: Any, columns: Mapping[str, Any], what: str = "exog") -> Any:
    """exposure·exp(offset), or the exposure as it came if there is no offset. A table keeps only this product.

    `sizes` is what `with_offset` gave. A part that is left out, or named, is sought among the columns.
    """
    exposure, offset = sizes if isinstance(sizes, _Pair) else (sizes, None)
    needs_both = recipe.offset is not None and recipe.offset.beside_exposure
    if offset is None and recipe.offset and recipe.offset.column in columns and (needs_both or exposure is None):
        offset = recipe.offset.column
    if exposure is None and recipe.exposure in columns:
        exposure = recipe.exposure
    if needs_both and (offset is None) != (exposure is None):
        lacking = "offset" if offset is None else "exposure"
        raise ValueError(f"The model has both an offset and an exposure, so it needs both here. Pass {lacking}= too.")
    require_columns(columns, [part for part in (offset, exposure) if isinstance(part, str)], what)
    offset, exposure = (columns[part] if isinstance(part, str) else part for part in (offset, exposure))
    if offset is None:
        return exposure
    if recipe.rules.bounded or not recipe.rules.exposure:
        raise ValueError(
            "An offset is the logarithm of an exposure, which this model does not take. Make it a regressor, and hold "
            "its coefficient at 1 with fit(fixed=...)."
        )
    offset = _numbers(offset, "The offset")
    if np.any(large := np.abs(offset) > _LARGEST):
        raise ValueError(
            f"The offset is {np.extract(large, offset)[0]:g} in one row, but an offset is a logarithm. Pass the sizes "
            "themselves as exposure=."
        )
    exposure = _numbers(1.0 if exposure is None else exposure, "The exposure")
    if np.ndim(offset) and np.ndim(exposure):
        both_labelled = isinstance(offset, pd.Series) and isinstance(exposure, pd.Series)
        if len(offset) != len(exposure) or (both_labelled and not offset.index.equals(exposure.index)):
            raise ValueError("The offset and the exposure must have the same rows. Put them in one DataFrame.")
    return np.exp(offset) * exposure


def find_later_sizes(source: Source, sizes: Any, columns: Mapping[str, Any], what: str) -> Any:
    """As `find_sizes`, for further periods of a model."""
    if source.table.exposure is None and sizes is not None:
        raise ValueError("The model has no exposure or offset, so it takes none here.")
    return find_sizes(source.recipe, sizes, columns, what)


def lasting_sizes(source: Source, calendar: Calendar) -> Array | None:
    """The exposure of periods that were given none. A model that has one needs it, unless each series keeps its own."""
    recipe = source.recipe
    sizes = source.table.exposure
    if sizes is None:
        return None
    if sizes.ndim == 2 and (sizes == sizes[0]).all():
        return np.tile(sizes[0], (calendar.length, 1))
    keyword = "trials" if recipe.rules.bounded else "offset" if recipe.offset and not recipe.exposure else "exposure"
    column = f", or in the column {recipe.exposure!r}" if recipe.exposure else ""
    raise ValueError(
        f"The model needs the values of its {keyword} from {calendar.label(0)} on. Pass them as {keyword}={column}."
    )


def _numbers(values: Any, what: str) -> Any:
    """Floats, in the same kind of container."""
    values = as_vector(values, what)
    if isinstance(values, pd.Series):
        return pd.Series(read_numbers(values, what, lambda row: str(values.index[row])), values.index)
    numbers = read_numbers(np.atleast_1d(values), what, "row {}".format)
    return numbers if np.ndim(values) else numbers.item()


class FormulaFrame(UserDict[str, Any]):
    """The user's frame by column. Each is None until it is read. `clock` is the name of the time column or index."""

    def __init__(self, data: Any, time: Any, *, time_optional: bool = False) -> None:
        data = to_pandas(data)
        if isinstance(data, pd.Series | Mapping):
            data = pd.DataFrame(data)
        if not isinstance(data, pd.DataFrame):
            raise TypeError(f"data must be a pandas DataFrame, or a polars or Arrow table, not {type(data).__name__}.")
        parts = time if isinstance(time, list) else []
        time = time_name(time)
        self.frame = with_time_column(data, time)
        self._labels = {str(label): label for label in self.frame.columns.tolist()}
        is_index = str(time) not in self._labels and (time_optional or time == data.index.name)
        self.time = None if time is None or is_index else str(time)
        require_columns(self._labels, [str(name) for name in (*parts, self.time) if name is not None], "The data")
        self.clock = self.time or (data.index.name if data.index.name not in self._labels else None)
        self.data = dict.fromkeys([*self._labels, self.clock] if self.clock else self._labels)

    def __getitem__(self, name: str) -> pd.Series:
        if self.data.get(name) is None:
            require_columns(self._labels, [name], "The data")
            self.data[name] = self.frame[self._labels[name]]
        if self.data[name].ndim > 1:
            raise ValueError(f"The data have duplicate columns named {name!r}. Keep one.")
        return self.data[name]

    def __setitem__(self, name: str, values: Any) -> None:
        """Add a column that came apart from the frame."""
        index = self.frame.index
        labelled = not is_row_numbers(index_of(values))
        if isinstance(values, pd.Series) and not labelled and set(index) != set(values.index):
            values = values.array
        if not (labelled or pd.api.types.is_scalar(values)) and len(values) != len(index):
            raise ValueError(f"Column {name!r} has {len(values)} rows, but the data have {len(index)}.")
        self.data[name] = pd.Series(values, index)

    def counting_formula(self, text: Any, exposure: Any, caller: Mapping[str, Any]) -> str | None:
        """The formula with a name for the counts, if the frame is a log that has no column of them."""
        if not isinstance(text, str):
            return None
        left, right, _ = parse(text)
        if not left:
            return f"{unused_name(COUNT, self)} ~ {text.split('~', 1)[-1].strip()}"
        name = left[0].column
        if len(left) > 1 or name is None or name in self or np.shape(caller.get(name, 0)) == (len(self.frame),):
            return None
        taken = {self.time, str(exposure), *(read for factor in right for read in factor.reads)}
        # A name that is no column may be a slip, if another column could hold the counts.
        if any(dtype.kind in "iuf" for other, dtype in self.frame.dtypes.items() if str(other) not in taken):
            raise ValueError(
                f"The data have no column {name!r}.{suggestion(name, self)} The columns are "
                f"{listed(self)}. To count the rows, leave the formula's left side empty, as in '~ 1'."
            )
        return text

    def reader(self, recipe: Recipe, sample: Table | None = None) -> SampleReader:
        assert recipe.formula is not None
        left = recipe.formula.parsed.left
        series = {name: self._evaluate(recipe.formula, factor) for name, factor in zip(recipe.series, left)}
        times = None if self.time is None else pd.Index(self[self.time], name=self.time)
        return SampleReader(recipe, series, self.frame.index, sample, times=times, frame=self.frame)

    def _evaluate(self, formula: Formula, factor: Factor) -> Any:
        if factor.column is not None:
            return self[factor.column]
        scope = formula.environment()
        for name in factor.reads:
            if name in self or name not in scope:
                scope[name] = read_numbers(self[name], f"Column {name!r}", lambda row: str(self.frame.index[row]))
        values = through_patsy(formula.text, lambda: eval(factor.code, scope), also=(Exception,))
        if np.shape(values)[:1] != (len(self.frame),):
            raise ValueError(f"The left side of {formula.text!r} must give a value for each row.")
        return as_vector(np.asarray(values), f"The left side {factor.code!r}")


def read_arrays(
    rules: Rules,
    endog: Any,
    regressors: Mapping[str, Any],
    exposure: Any,
    settings: TableSettings,
    constant: bool,
    offset: Any = None,
    end: Any = None,
) -> Source:
    """`regressors` has the user's exog for each role. `end` is a last period beyond that of the rows."""
    if settings.is_summed and (cases := as_cases(endog)) is not None:
        endog = cases
        settings = settings.counting_rows()
    series = split_series(endog, rules)
    columns: dict[str, Any] = {}
    designs: dict[str, Design] = {}
    exposure_name = exposure if isinstance(exposure, str) else None
    for role, exog in regressors.items():
        own = split_columns(exog, role, "x" if role == "exog" else role)
        for name in own.keys() & columns.keys():
            if not pd.Series(own[name]).equals(pd.Series(columns[name])):
                raise ValueError(f"Two different regressors are named {name!r}. Rename one.")
        columns |= own
        names = tuple(name for name in own if name != exposure_name)
        wanted = read_flag("constant", constant) or role != "exog"
        designs[role] = LabelsDesign(names) if rules.labels else Design(names, rules.constant, wanted)
    if isinstance(offset, str):
        raise TypeError(f"Only from_formula takes the name of an offset's column. Pass the values of {offset!r}.")
    recipe = Recipe(rules, tuple(series), settings, exposure=exposure_name, offset=Offset.of(offset, exposure))
    sizes = find_sizes(recipe, with_offset(exposure, offset), columns)
    reader = SampleReader(recipe, series, _index_of(series, columns), end=end)
    return _learn(reader, columns, sizes, designs)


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
    frame = FormulaFrame(data, time)
    if settings.is_summed and (text := frame.counting_formula(formulas["exog"], exposure, caller)):
        formulas = {**formulas, "exog": text}
        settings = settings.counting_rows()
        frame[str(parse(text).left[0].column)] = 1.0
    bound = {role: _bind(text, frame, len(frame.frame), caller) for role, text in formulas.items()}
    series = bound["exog"].series
    for role, formula in bound.items():
        if not set(formula.series) <= set(series):
            raise ValueError(f"The left side of {role}_formula must be empty, as in '~ x', or that of the formula.")
    rules = rules.for_series(len(series))
    check_series_count(series, rules, f"The left side of {formulas['exog']!r}")
    designs = {
        role: design_of(frame, formula, frame.clock, rules, read_flag("constant", constant) or role != "exog")
        for role, formula in bound.items()
    }
    exposure_name = exposure if isinstance(exposure, str) else None
    recipe = Recipe(rules, series, settings, bound["exog"], frame.time, exposure_name, Offset.of(offset, exposure))
    sizes = find_sizes(recipe, with_offset(exposure, offset), frame, "The data")
    return _learn(frame.reader(recipe), frame, sizes, designs)


def _bind(text: Any, columns: MutableMapping[str, Any], length: int, caller: Mapping[str, Any]) -> Formula:
    """The formula. The caller's variables that it reads as columns are added to those."""
    formula, borrowed = bind(text, columns, length, caller)
    columns.update({name: as_vector(values, f"Column {name!r}") for name, values in borrowed.items()})
    return formula


def _learn(reader: SampleReader, columns: Mapping[str, Any], sizes: Any, designs: dict[str, Design]) -> Source:
    """Read the columns that the designs use. One that the formulas read only inside C() holds categories."""
    recipe = reader.recipe
    used = {name: columns[name] for design in designs.values() for name in design.variables}
    recipe.settings.check_carried([*used, recipe.exposure])
    factors = [one for design in designs.values() if isinstance(design, FormulaDesign) for one in design.factors]
    uncoded = {name for factor in factors for name in factor.reads if name not in factor.categories}
    labels = used if recipe.rules.labels else {name for factor in factors for name in factor.categories} - uncoded
    source = Source.learn(recipe, reader.table(used, sizes, labels, uncoded), designs)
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
    timeline: Timeline | None = None,
) -> Source:
    """Counts from `split_series`, with the right side of a formula for each role, and `further` designs as they are."""
    rules = rules.for_series(len(series))
    columns = dict(columns)
    designs = dict(further)
    for role, text in formulas.items():
        formula = _bind(f"~ {text}", columns, len(next(iter(series.values()))), caller)
        designs[role] = design_of(columns, formula, None, rules, True)
    recipe = Recipe(rules, tuple(series), settings, exposure=exposure if isinstance(exposure, str) else None)
    reader = SampleReader(recipe, series, _index_of(series, columns), timeline=timeline)
    return _learn(reader, columns, find_sizes(recipe, exposure, columns), designs)


def design_of(columns: Collection[Any], formula: Formula, clock: str | None, rules: Rules, constant: bool) -> Design:
    """The design of a formula's right side, which reads some of the `columns`, perhaps that of the time, `clock`."""
    right = formula.parsed.right
    reads = dict.fromkeys(name for factor in right for name in factor.reads if name in columns)
    variables = tuple(name for name in reads if name != clock)
    if not rules.labels:
        return FormulaDesign(formula, variables, clock if clock in reads else None, rules.constant, constant)
    if len(right) != len(variables) or not all(f.column or f.code == f"C({f.reads[0]})" for f in right):
        raise ValueError(f"The right side of {formula.text!r} must be 1, or the name of one column of labels.")
    return LabelsDesign(variables)


def read_more(source: Source, new: Any, exog: Any, exposure: Any, *, following: bool) -> Table:
    """Data like the source's: rows that follow it, or a series of their own."""
    recipe = source.recipe
    needed = list(source.table.columns)
    sample = source.table if following else None
    timeline = None
    new = to_pandas(new)
    if (long := as_long_frame(new, recipe.settings)) is not None:
        sizes = [name for name in recipe.settings.long_columns[3:] if name in long.columns and exposure is None]
        names = [*regressors_among(long, source.table), *sizes]
        new, wide, timeline = widen(long, names, recipe.settings, recipe.series, sample)
        exposure = wide.pop(sizes[0]) if sizes else exposure
        exog = as_given(wide, source.table) | split_columns(exog, "exog", "x", needed) or None
    if not needed and not recipe.size_columns and exog is not None:
        raise ValueError("The model has no regressors, so it takes no exog for new data.")
    columns: Mapping[str, Any] = split_columns(exog, "exog", "x", needed)
    if recipe.formula is not None and isinstance(new, pd.DataFrame | Mapping):
        sizes = [exposure] if isinstance(exposure, str) else recipe.size_columns
        if columns and not columns.keys() & {*needed, *sizes, recipe.time, *recipe.series}:
            raise ValueError(f"exog has {listed(columns)}, but the model's regressors are {listed(needed)}.")
        frame = FormulaFrame(new, recipe.time, time_optional=True)
        if recipe.settings.is_summed and recipe.time is not None and frame.clock is None:
            # Taken in order, each row of a log would pass for a period.
            require_columns(frame, [recipe.time], "The new data")
        frame.update(columns)
        if recipe.settings.counts_rows and recipe.series[0] not in frame:
            frame[recipe.series[0]] = 1.0
        reader = frame.reader(recipe, sample)
        columns = frame
    else:
        require_columns(columns, needed, "exog")
        if recipe.settings.counts_rows and (cases := as_cases(new)) is not None:
            new = cases
        series = split_series(new, recipe.rules, recipe.series)
        index = _index_of(series, {name: columns[name] for name in needed})
        reader = SampleReader(recipe, series, index, sample, timeline=timeline)
    sizes = find_later_sizes(source, exposure, columns, "The new data")
    table = reader.table({name: columns[name] for name in needed}, sizes, source.label_columns)
    return replace(table, exposure=lasting_sizes(source, table.calendar)) if sizes is None else table


def _index_of(series: Mapping[str, Any], columns: Mapping[str, Any]) -> pd.Index | None:
    """The labels of the counts' rows. If the counts have none, a regressor with as many rows may lend its own."""
    first = next(iter(series.values()))
    indexes = map(index_of, (first, *columns.values()))
    return next((index for index in indexes if index is not None and len(index) == len(first)), None)
