"""The design of a formula's right side, through patsy."""

import copy
from collections.abc import Collection
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import patsy

from inarx._typing import Array
from inarx.inputs.dates.calendar import Calendar, DateCalendar, first_row
from inarx.inputs.dates.cycles import DAY, usual_step
from inarx.inputs.dates.holiday_dates import HolidayBook
from inarx.inputs.formulas.designs import MOST_COLUMNS, ConstantRule, Design, check_width, recode, redundant_columns
from inarx.inputs.formulas.formula import TERM_PREFIX, Factor, Formula, through_patsy
from inarx.inputs.formulas.look_ahead import TermProbe
from inarx.inputs.formulas.terms import TIME_TERMS, TimeTerms, without_nullable_type
from inarx.inputs.tables.table import Table


class _KeepMissing(patsy.NAAction):
    """Keeps every row, and records those with a missing value. patsy would drop them or stop."""

    def handle_NA(self, values: list[Array], is_NAs: list[Array], origins: Any) -> list[Array]:
        self.missing = np.logical_or.reduce(is_NAs)
        return [np.maximum(value, 0) if value.ndim == 1 else value for value in values]


class _PatsyFactor(patsy.EvalFactor):
    """Runs a factor's runnable code, under the name that the user wrote."""

    # Factors that are written differently stay apart, even if they run the same code.
    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __init__(self, factor: Factor) -> None:
        super().__init__(factor.runnable)
        self.written = factor

    def name(self) -> str:
        return self.written.code

    def eval(self, memorize_state: Any, data: Any) -> Any:
        values = without_nullable_type(super().eval(memorize_state, data))
        # patsy would make a frame of a Series of numbers, which takes it longer than all the rest.
        return values.to_numpy() if isinstance(values, pd.Series) and values.dtype.kind in "iuf" else values


def _values(term: Any, *args: Any, **kwargs: Any) -> Any:
    return term(*args, **kwargs).values


class FormulaDesign(Design):
    """`clock` is the name under which the formula may read the time index, which needs no future values."""

    constant_name = "Intercept"
    # The columns that the sample could not tell from the others. None until a model has said which rows it uses.
    left_out: tuple[str, ...] | None = None
    # Whether a test of a missing value is False in the sample, as it was in the fits that 0.1.0 saved.
    missing_is_false = False

    def __init__(
        self,
        formula: Formula,
        variables: tuple[str, ...],
        clock: str | None,
        rule: ConstantRule,
        constant: bool,
    ) -> None:
        super().__init__(variables, rule, constant)
        self.formula = formula
        self.clock = clock
        self.holidays = HolidayBook()
        self.reads_other_rows = not all(factor.is_row_wise for factor in self.factors)
        self._has_intercept = constant and patsy.INTERCEPT in formula.parsed.terms
        reads = {
            factor.code: {*factor.reads}.intersection(variables).difference(factor.categories)
            | {f"{name}()" for name in factor.terms - {"lag"}}
            for factor in self.factors
        }
        self.factors_read = {term.name(): [reads[one.code] for one in term.factors] for term in formula.parsed.terms}

    @property
    def factors(self) -> tuple[Factor, ...]:
        return self.formula.parsed.right

    @property
    def _coded(self) -> list[Factor]:
        """The factors that are more than a column or a time term."""
        return [factor for factor in self.factors if not (factor.column or factor.is_time_term)]

    def __getstate__(self) -> dict[str, Any]:
        # patsy's design information does not pickle, and is rebuilt from the training table when needed.
        return {name: value for name, value in vars(self).items() if name != "_info"}

    def learn(self, table: Table) -> Array:
        self.training = table
        self.left_out = None
        self._check_columns(table)
        self.shortest_lags, self.longest_lag = through_patsy(
            self.formula.text, self.formula.lag_reach, also=(ValueError, TypeError)
        )
        self._levels = {
            name: list(self.known_levels.get(name) or column.remove_unused_categories().categories)
            for name in self.variables
            if isinstance(column := table.columns[name], pd.Categorical)
        }
        vars(self).pop("_info", None)
        check_width("The formula", len(table.y), len(self._info.column_names))
        self._terms = {}
        self._holiday_columns = set()
        for term, parts in self._info.term_codings.items():
            if term.factors:
                self._terms[term.name()] = [name for part in parts for name in self._name_columns(part)]
            if any(factor.written.term == "holiday" for factor in term.factors):
                self._holiday_columns.update(self._terms[term.name()])
        self._columns = [name for names in self._terms.values() for name in names]
        matrix = self._evaluate(table)
        if self._coded:
            for length in {min(2, len(matrix)), (len(matrix) + 1) // 2}:
                self._check_unchanged(self._evaluate(table.window(0, length)), matrix[:length])
        lasting = [name not in self._holiday_columns for name in self._columns]
        return self._settle_constant(self._mark_missing(matrix, table), self._columns, self._has_intercept, lasting)

    def _check_columns(self, table: Table) -> None:
        """Refuse an empty column, and a term of too many categories before patsy builds it."""
        rows = len(table.y)
        for factor in self.factors:
            for name in {factor.column, *factor.categories}.intersection(self.variables):
                column = table.columns[str(name)]
                if pd.isna(column).all():
                    raise ValueError(f"Column {name!r} is missing in every row. Take it out of the formula.")
                is_coded = isinstance(column, pd.Categorical) if factor.column else factor.code.startswith(f"C({name}")
                if is_coded and rows > MOST_COLUMNS:
                    check_width(f"The term {factor.code}", rows, len(pd.unique(column)))

    def _name_columns(self, part: patsy.SubtermInfo) -> list[str]:
        """The names of a term's columns, or of one part of them. As in patsy, the first factor changes fastest."""
        each = []
        for own in reversed(part.factors):
            factor = own.written
            names = [own.name()]
            if factor.is_time_term:
                names = self._time_names(factor)
            elif factor.term == "lag":
                names = self.formula.lag_names(factor)
            if contrast := part.contrast_matrices.get(own):
                levels = contrast.column_suffixes
                if factor.term == "season":
                    levels = ["." + level[1:-1].removeprefix("T.") for level in levels]
                names = [names[0] + level for level in levels]
            elif (width := self._info.factor_infos[own].num_columns // len(names)) > 1:
                names = [f"{name}[{column}]" for name in names for column in range(width)]
            each.append(names)
        return [":".join(reversed(names)) for names in product(*each)]

    def for_rows(self, matrix: Array, used: Array, closed: Array) -> "tuple[FormulaDesign, Array]":
        """Leaves out the holidays that the rows cannot tell, and whatever only the closed periods could have told."""
        if self.left_out is not None:
            return self, matrix
        if not self._holiday_columns and not closed.any():
            return self.leaving_out(()), matrix
        holidays = np.array([name in self._holiday_columns for name in self.names], bool)
        redundant = redundant_columns(matrix[used], holidays, constant=self.rule == "never")
        if (redundant & ~holidays).any():
            # Any other redundancy is a fault of the formula, which the fit will name.
            redundant &= holidays | ~redundant_columns(matrix[used | closed], holidays, constant=self.rule == "never")
        redundant[: int(self.adds_constant)] = False
        return self.leaving_out([name for name, out in zip(self.names, redundant) if out]), matrix[:, ~redundant]

    def leaving_out(self, names: Collection[str]) -> "FormulaDesign":
        design = copy.copy(self)
        # The copy takes patsy's information too, which `__getstate__` withholds.
        vars(design).update(vars(self), left_out=tuple(names), names=tuple(n for n in self.names if n not in names))
        return design

    @property
    def _kept(self) -> Any:
        return [name not in self.left_out for name in self._columns] if self.left_out else slice(None)

    @property
    def remarks(self) -> list[str]:
        remarks = []
        calendar = self.training.calendar
        guesses_weeks = any(one.term == "holiday" and "week_ending" not in one.code for one in self.factors)
        if guesses_weeks and isinstance(calendar, DateCalendar) and usual_step(calendar) == 7 * DAY:
            remarks.append(
                f"Holidays take each date for the {'last' if calendar.week_ending else 'first'} day of its week. "
                f"If it is not, pass week_ending={not calendar.week_ending}."
            )
        if self.left_out:
            remarks.append(
                "Left out, because the rows that the fit uses lack them or cannot tell them from the other terms: "
                f"{', '.join(self.left_out)}. Forecasts give them no effect of their own."
            )
        return remarks

    def build(self, table: Table) -> Array:
        return self._with_constant(self._mark_missing(self._evaluate(table), table)[:, self._kept])

    def extend(self, sample: Table, matrix: Array, later: Table) -> Array:
        if not self._coded:
            return self._with_constant(self._evaluate(later, self._origin(sample) + len(sample.y))[:, self._kept])
        # A term such as x.shift(1) needs the sample before the new rows.
        table = sample.followed_by(later)
        whole = self._evaluate(table)
        before = matrix[:, int(self.adds_constant) :]
        marked = self._mark_missing(whole, table, in_sample=False)[:, self._kept]
        whole = whole[:, self._kept]
        self._check_unchanged(np.where(np.isnan(before), marked[: len(matrix)], whole[: len(matrix)]), before)
        return self._with_constant(marked[len(matrix) :])

    def terms_reading(self, table: Table, name: str, start: int, *, any_value: bool) -> dict[str, Array]:
        scope = self._scope(table)
        length = len(table.y)
        return {
            factor.code: np.arange(length) >= start
            if factor.is_row_wise
            else TermProbe(factor, scope, length).rows_reading(name, start, any_value=any_value)
            for factor in self.factors
            if name in factor.reads
        }

    def _mark_missing(self, matrix: Array, table: Table, *, in_sample: bool = True) -> Array:
        """The matrix with NaN in each term's rows that hide a missing value, as I(x > 0) would behind False."""
        if not self._coded or (in_sample and self.missing_is_false):
            return matrix
        scope = self._scope(table)
        matrix = matrix.copy()
        for factor in self._coded:
            unknown = TermProbe(factor, scope, len(matrix)).rows_hiding_a_missing_value()
            for term, columns in self._info.term_slices.items():
                if any(part.name() == factor.code for part in term.factors):
                    matrix[unknown, columns.start - self._has_intercept : columns.stop - self._has_intercept] = np.nan
        return matrix

    def _scope(self, table: Table) -> dict[str, Any]:
        return self.formula.environment() | self._data(table, self._origin(table))

    def _origin(self, table: Table) -> int:
        """The position of a table's first row on the training calendar, so that seasons keep their dates."""
        is_timed = any(factor.terms - {"lag"} for factor in self.factors)
        return first_row(self.training.calendar, table.calendar) if is_timed else 0

    def time_terms(self, positions: Array) -> TimeTerms:
        calendar = self.training.calendar
        calendar = calendar.window(-self.lead, calendar.length) if self.lead else calendar
        return TimeTerms(calendar, positions + self.lead, self.holidays)

    def _data(self, table: Table, origin: int) -> dict[str, Any]:
        terms = self.time_terms(origin + np.arange(table.calendar.length))
        data: dict[str, Any] = {TERM_PREFIX + name: partial(_values, getattr(terms, name)) for name in TIME_TERMS}
        for name in self.variables:
            # Categories keep the order in which they were read, so that grade > "low" has an answer.
            data[name] = pd.Series(
                recode(table, name, self._levels[name]).as_ordered() if name in self._levels else table.columns[name]
            )
        if self.clock is not None:
            data[self.clock] = pd.Series(table.calendar.index)
        return data

    @cached_property
    def _info(self) -> patsy.DesignInfo:
        factors = {factor.code: _PatsyFactor(factor) for factor in self.factors}
        terms = [
            patsy.Term([factors[factor.code] for factor in term.factors])
            for term in self.formula.parsed.terms
            if term.factors or self._has_intercept
        ]
        data = self._data(self.training, 0)
        environment = patsy.EvalEnvironment([self.formula.environment()])
        return through_patsy(
            self.formula.text, lambda: patsy.design_matrix_builders([terms], lambda: [data], environment)
        )[0]

    def _time_names(self, factor: Factor) -> list[str]:
        terms = self.time_terms(np.arange(1))
        scope = self.formula.environment() | {TERM_PREFIX + name: getattr(terms, name) for name in TIME_TERMS}
        return through_patsy(self.formula.text, lambda: eval(factor.runnable, scope).names, also=(NameError,))

    def _evaluate(self, table: Table, origin: int | None = None) -> Array:
        """The columns other than the intercept."""
        origin = self._origin(table) if origin is None else origin
        info = self._info
        action = _KeepMissing()
        if not info.factor_infos:
            return np.empty((table.calendar.length, 0))
        data = self._data(table, origin)
        [matrix] = through_patsy(self.formula.text, lambda: patsy.build_design_matrices([info], data, action))
        if len(matrix) != table.calendar.length:
            raise ValueError(f"The formula {self.formula.text!r} gives {len(matrix)} rows, not one for each period.")
        matrix = np.array(matrix[:, int(self._has_intercept) :])
        # A missing category has no NaN of its own to show for it.
        matrix[action.missing & ~np.isnan(matrix).any(axis=1)] = np.nan
        return matrix

    @property
    def terms(self) -> dict[str, list[str]]:
        kept = {term: [n for n in names if n not in (self.left_out or ())] for term, names in self._terms.items()}
        return {term: names for term, names in kept.items() if names}

    @property
    def codings(self) -> dict[str, pd.DataFrame]:
        codings = {}
        for term, parts in self._info.term_codings.items():
            if len(term.factors) == 1 and (contrast := parts[0].contrast_matrices.get(term.factors[0])):
                levels = self._info.factor_infos[term.factors[0]].categories
                if set(self.left_out or ()).isdisjoint(self._terms[term.name()]):
                    codings[term.name()] = pd.DataFrame(contrast.matrix, list(levels))
        return codings

    def _check_unchanged(self, first: Array, second: Array) -> None:
        changed = ~np.isclose(first, second, rtol=1e-9, atol=1e-12, equal_nan=True).all(axis=0)
        if changed.any():
            name = np.array(self._columns, object)[self._kept][changed.argmax()]
            raise ValueError(
                f"The term {name!r} changes its values in the sample when rows are "
                "added, so it would mean something else in a forecast. It reads later rows, as a lead or a mean of the "
                "whole sample does. Use center(x) or standardize(x), which remember the sample, or compute the "
                "column beforehand if its values are known in advance."
            )


class StackedDesign(FormulaDesign):
    """A formula that works row by row, on the rows of many series at once. Each row has a position on `calendar`."""

    def __init__(self, design: FormulaDesign, calendar: Calendar, positions: Array) -> None:
        super().__init__(design.formula, design.variables, design.clock, design.rule, design.constant)
        self.holidays = design.holidays
        self.calendar = calendar
        self.positions = positions

    def time_terms(self, positions: Array) -> TimeTerms:
        return TimeTerms(self.calendar, self.positions[positions], self.holidays)
