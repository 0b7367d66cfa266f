"""A model's data and calendar in their saved form, and back. Loading checks all that reading would have checked."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.inputs.by_label import read_sizes
from inarx.inputs.dates.calendar import Calendar, DateCalendar, IntegerCalendar, PeriodCalendar
from inarx.inputs.dates.cycles import DAY, year_at
from inarx.inputs.dates.date_forms import FORMS
from inarx.inputs.dates.gaps import OpenCalendar
from inarx.inputs.dates.holiday_dates import YEARS_AHEAD, HolidayBook
from inarx.inputs.dates.spacing import fixed_length
from inarx.inputs.formulas.designs import Design, LabelsDesign
from inarx.inputs.formulas.formula import Formula
from inarx.inputs.formulas.formula_design import FormulaDesign
from inarx.inputs.tables.reader import Placement, Reader
from inarx.inputs.tables.source import Recipe, Rules, Source
from inarx.inputs.tables.table import Table
from inarx.inputs.tables.table_options import TableSettings
from inarx.inputs.values import Column, check_counts, from_codes
from inarx.storage.schema import (
    AnyCalendar,
    Holidays,
    SavedDates,
    SavedDesign,
    SavedFormula,
    SavedIntegers,
    SavedLabels,
    SavedPeriods,
    SavedRecipe,
    SavedSettings,
    SavedSource,
    SavedTable,
    fields_of,
    require,
)
from inarx.storage.trust import UntrustedCodeError, unsafe_part
from inarx.storage.values import Packer, dump_zone, load_zone, pack, period_at, unpack

Trusted = Mapping[str, Any] | None


def dump_calendar(calendar: Calendar) -> AnyCalendar:
    shared = {"length": int(calendar.length), "name": pack(calendar.name), "form": calendar.form}
    if isinstance(calendar, IntegerCalendar):
        return SavedIntegers(calendar.first, calendar.step, **shared)
    if isinstance(calendar, PeriodCalendar):
        return SavedPeriods(calendar.first, pack(calendar.dtype.freq), **shared)
    assert isinstance(calendar, DateCalendar)
    first = calendar.first
    dates = calendar.index.as_unit(first.unit)
    zone = dump_zone(calendar.tz, dates[0], dates[-1])
    slots = calendar.slots if isinstance(calendar, OpenCalendar) else None
    saved = SavedDates(
        first.isoformat(), first.unit, pack(calendar.offset), zone, slots, calendar.week_ending, **shared
    )
    # The spacing does not settle every date: a time of day occurs twice when the clocks go back, for one.
    rows = np.flatnonzero(load_calendar(saved).index.asi8 != dates.asi8)
    saved.exceptions = np.column_stack([rows, dates.asi8[rows]]).tolist()
    return saved


def load_calendar(saved: AnyCalendar) -> Calendar:
    shared = {"length": saved.length, "name": unpack(saved.name), "form": saved.form}
    require(saved.form in (None, *FORMS), "calendar.form is no form of dates")
    calendar: Calendar
    if isinstance(saved, SavedIntegers):
        require(abs(saved.first) + saved.step * (saved.length + 1) < 2**63, "the calendar is out of range")
        calendar = IntegerCalendar(first=saved.first, step=saved.step, **shared)
    elif isinstance(saved, SavedPeriods):
        offset = unpack(saved.offset)
        for ordinal in (saved.first, saved.first + offset.n * (saved.length - 1)):
            period_at(ordinal, offset)
        calendar = PeriodCalendar(first=saved.first, dtype=pd.PeriodDtype(offset), **shared)
    else:
        first = pd.Timestamp(saved.first).as_unit(saved.unit)
        shared |= {"tz": load_zone(saved.tz), "week_ending": saved.week_ending}
        spaced = DateCalendar(first=first, offset=unpack(saved.offset), **shared)
        calendar = _with_irregular_dates(spaced, saved)
    is_rising = calendar.index.is_monotonic_increasing and calendar.index.is_unique
    # pandas holds some periods that it cannot write out.
    require(is_rising and calendar.label(0) and calendar.label(saved.length - 1), "the calendar does not run forward")
    return calendar


def _with_irregular_dates(calendar: DateCalendar, saved: SavedDates) -> DateCalendar:
    first = calendar.first
    offset = calendar.offset
    # An offset with business days of its own rolls a date forward to the next of them.
    is_spaced = offset.normalize or offset.is_on_offset(first) or getattr(offset, "calendar", None)
    require(first.tz is None and is_spaced and first + offset > first, "calendar.first does not fit the spacing")
    if slots := saved.open:
        step = fixed_length(offset)
        require(step and step >= pd.Timedelta(minutes=1) and not DAY % step, "the calendar's step must divide a day")
        require(list(slots) == sorted(set(slots)) and slots[-1] < 7 * DAY / step, "calendar.open has wrong slots")
        calendar = OpenCalendar(**vars(calendar), slots=slots)
        require(calendar.locate(pd.DatetimeIndex([first]))[0] == 0, "calendar.first is not open")
    if not saved.exceptions:
        return calendar
    ticks = calendar.index.asi8.copy()
    for row, tick in saved.exceptions:
        ticks[row] = tick
    dates = pd.DatetimeIndex(ticks.view(f"M8[{first.unit}]"), name=calendar.name)
    return replace(calendar, known=dates.tz_localize("UTC").tz_convert(calendar.tz))


def dump_holidays(book: HolidayBook, calendar: Calendar) -> Holidays:
    """The holidays that have been looked up, and the same countries' for some years after the calendar."""
    return book.pages(year_at(calendar, calendar.length - 1) + YEARS_AHEAD) if book else {}


def dump_settings(settings: TableSettings) -> SavedSettings:
    return SavedSettings(**fields_of(settings, freq=pack(settings.freq)))


def load_settings(saved: SavedSettings) -> TableSettings:
    values = fields_of(saved, freq=unpack(saved.freq))
    TableSettings.read(values)
    return TableSettings(**values)


def dump_formula(formula: Formula | None) -> SavedFormula | None:
    return SavedFormula(formula.text, Packer(is_code=True).pack_all(formula.namespace)) if formula else None


def load_formula(saved: SavedFormula | None, columns: Collection[Any], trusted: Trusted) -> Formula | None:
    """`columns` are the names that the right side will find among the data."""
    if saved is None:
        return None
    namespace = {}
    for name, value in saved.namespace.items():
        # A function is looked for under the name by which the formula knows it.
        is_code = isinstance(value, dict) and value.get("type") == "code"
        namespace[name] = Packer(trusted=trusted).unpack(value | {"value": name} if is_code else value)
    formula = Formula(saved.text, namespace)
    if trusted is None and (part := unsafe_part(formula, columns)):
        raise UntrustedCodeError(part)
    return formula


def dump_table(table: Table | None) -> SavedTable | None:
    if table is None:
        return None
    columns = {
        name: SavedLabels(pack(list(column.categories)), column.codes) if isinstance(column, pd.Categorical) else column
        for name, column in table.columns.items()
    }
    return SavedTable(**fields_of(table, calendar=dump_calendar(table.calendar), columns=columns))


def _load_column(saved: list[float | None] | SavedLabels) -> Column:
    if isinstance(saved, list):
        return np.array(saved, float)
    require(all(-1 <= code < len(saved.levels) for code in saved.codes), "a column's codes are not among its levels")
    return from_codes(np.array(saved.codes, int), unpack(saved.levels))


def load_table(saved: SavedTable, recipe: Recipe, like: Table | None = None) -> Table:
    """A further table of a source must have the columns of the first, which it is `like`."""
    rules = recipe.rules
    y = saved.y.astype(float)
    rows = saved.calendar.length
    require(y.shape == ((rows, len(recipe.series)) if rules.several else (rows,)), "y does not fit the calendar")
    require(not np.isinf(y).any(), "y must be finite")
    calendar = load_calendar(saved.calendar)
    for name, counts in zip(recipe.series, y.reshape(rows, -1).T) if rules.counts else ():
        check_counts(counts, f"Column {name!r}", calendar.label)
    columns = {name: _load_column(column) for name, column in saved.columns.items()}
    given_rows = saved.given_rows and np.array(saved.given_rows)
    parts = [*columns.values(), saved.exposure, given_rows]
    require(all(part is None or len(part) == rows for part in parts), "a column does not fit the calendar")
    require(saved.totals is None or saved.totals.shape == y.shape, "the totals do not fit the counts")

    def read(sizes: Array, earlier: None) -> Array:
        return Reader(calendar, TableSettings()).sizes(sizes, Placement(), bounded=rules.bounded)

    if (exposure := saved.exposure) is None:
        require(not rules.bounded and recipe.exposure is None, "the table lacks its exposure or trials")
    else:
        require(rules.exposure and exposure.shape in (y.shape, (rows,)), "the exposure does not suit the model")
        exposure = read_sizes(exposure, recipe.series, calendar, read, None)
    table = Table(**fields_of(saved, calendar=calendar, y=y, columns=columns, exposure=exposure, given_rows=given_rows))
    require(like is None or _layout(table) == _layout(like), "the tables differ in their columns")
    return table


def _layout(table: Table) -> tuple[dict[str, type], type]:
    return {name: type(column) for name, column in table.columns.items()}, type(table.exposure)


def _dump_design(design: Design, table: Table) -> SavedDesign:
    if isinstance(design, FormulaDesign):
        holidays = dump_holidays(design.holidays, table.calendar if table.calendar.dated else design.training.calendar)
        formula = dump_formula(design.formula)
        return SavedDesign(
            "formula",
            design.variables,
            design.constant,
            formula,
            design.clock,
            design.left_out,
            holidays,
            design.missing_is_false,
        )
    return SavedDesign("labels" if isinstance(design, LabelsDesign) else "columns", design.variables, design.constant)


def _load_design(saved: SavedDesign, rules: Rules, table: Table, trusted: Trusted) -> Design:
    variables = saved.variables
    require(len(table.columns.keys() & variables) == len(variables), "a design's variables must be columns")
    require((saved.kind == "labels") == rules.labels, "the design does not suit the model")
    require((saved.kind == "formula") == bool(saved.formula), "the design does not go with its formula")
    if formula := load_formula(saved.formula, [*variables, saved.clock], trusted):
        design = FormulaDesign(formula, variables, saved.clock, rules.constant, saved.constant)
        design.holidays = HolidayBook(saved.holidays)
        design.missing_is_false = saved.missing_is_false
        return design
    for name in variables:
        require(isinstance(table.columns[name], pd.Categorical) == rules.labels, f"column {name!r} has the wrong type")
    return LabelsDesign(variables) if rules.labels else Design(variables, rules.constant, saved.constant)


def dump_source(source: Source) -> SavedSource:
    recipe = source.recipe
    parts = {"settings": dump_settings(recipe.settings), "formula": dump_formula(recipe.formula)}
    return SavedSource(
        recipe=SavedRecipe(**fields_of(recipe, "rules") | parts),
        bounded=recipe.rules.bounded,
        designs={role: _dump_design(design, source.table) for role, design in source.designs.items()},
        table=dump_table(source.table),
        training=None if source.training is source.table else dump_table(source.training),
    )


def load_source(saved: SavedSource, rules: Rules, roles: Collection[str], trusted: Trusted) -> Source:
    """`roles` are the sets of regressors that the model may have beside "exog"."""
    series = saved.recipe.series
    main = saved.designs["exog"]
    rules = rules._replace(bounded=saved.bounded).for_series(len(series))
    require(rules.trials or not rules.bounded, "the model takes no trials")
    require(len(set(series)) == len(series) > 0 and (len(series) > 1) == rules.several, "the series do not suit it")
    require(saved.designs.keys() <= {"exog", *roles}, "the model has no such regressors")
    if formula := load_formula(saved.recipe.formula, [*main.variables, main.clock], trusted):
        require(formula.series == series, "the series are not the formula's left side")
    settings = load_settings(saved.recipe.settings)
    recipe = Recipe(rules=rules, **fields_of(saved.recipe, settings=settings, formula=formula))
    table = load_table(saved.table, recipe)
    training = load_table(saved.training, recipe, table) if saved.training else table
    designs = {role: _load_design(design, rules, training, trusted) for role, design in saved.designs.items()}
    source = Source.learn(recipe, training, designs)
    for role, design in source.designs.items():
        if isinstance(design, FormulaDesign) and (left_out := saved.designs[role].left_out) is not None:
            require(set(left_out) <= set(design.names[int(design.adds_constant) :]), "left_out has unknown columns")
            source.designs[role] = design.leaving_out(left_out)
            source.matrices[role] = source.designs[role].build(training) if left_out else source.matrices[role]
    return source if training is table else source.with_table(table)
