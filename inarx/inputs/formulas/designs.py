"""Designs: the rules that turn a table's raw columns into a matrix of regressors."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from scipy import linalg

from inarx._limits import are_lifted, check_cells
from inarx._typing import Array
from inarx.inputs.options import listed
from inarx.inputs.tables.table import Table
from inarx.inputs.values import on_levels

# When a model's regressors have a constant:
# - "with_regressors": only beside other regressors. Without them, a parameter of the model takes its place.
# - "always": always, and it is named "const" even in a formula.
# - "as_glm": always, and it is named as in statsmodels' GLM.
# - "never": never, since the model has one of its own.
ConstantRule: TypeAlias = Literal["with_regressors", "always", "as_glm", "never"]
MOST_COLUMNS = 2_000


class Design:
    """Learns its columns from one table, and then builds the same ones from any other.

    This one takes the raw columns `variables` as they are, with a constant in front where the model's `rule` and the
    user's `constant` want one. A row with a missing value comes out as NaN.
    """

    names: tuple[str, ...] = ()
    constant_name = "const"
    adds_constant = False
    # Whether the user asked for no constant, in a model that has its own apart from the regressors.
    cannot_drop_constant = False
    # Whether a forecast may go without future values.
    optional = False
    # Time terms count from so many periods before the first row.
    lead = 0
    # The categories of some columns, where the table to learn from has only the last rows of a longer sample.
    known_levels: Mapping[str, Sequence[Any]] = {}
    # Whether a term may take its value from rows other than its own, as x.shift(1) does.
    reads_other_rows = False
    # The number of first rows for which a lag() has no value.
    longest_lag = 0
    # For some columns, how many steps a forecast can go before it needs a future value.
    shortest_lags: Mapping[str, int] = {}
    # For each term, what each of its factors reads as numbers: raw columns, and time terms such as "trend()".
    factors_read: Mapping[str, list[set[str]]] = {}

    def __init__(self, variables: tuple[str, ...], rule: ConstantRule, constant: bool) -> None:
        self.variables = variables
        self.rule = rule
        self.constant = constant

    def learn(self, table: Table) -> Array:
        """Settle the names and whatever else depends on the data, and return the table's matrix."""
        return self._settle_constant(self._stack(table), list(self.variables), self.constant)

    def build(self, table: Table) -> Array:
        return self._with_constant(self._stack(table))

    def extend(self, sample: Table, matrix: Array, later: Table) -> Array:
        """The matrix of the rows that follow a sample, whose own matrix is given."""
        return self.build(later)

    def for_rows(self, matrix: Array, used: Array, closed: Array) -> "tuple[Design, Array]":
        """The design and its matrix without the columns that it may leave out if the `used` rows cannot tell them."""
        return self, matrix

    @property
    def remarks(self) -> list[str]:
        """What a summary should say about the columns."""
        return []

    @property
    def terms(self) -> dict[str, list[str]]:
        """The names of the columns that each term gives, apart from the constant."""
        return {name: [name] for name in self.variables}

    @property
    def codings(self) -> dict[str, pd.DataFrame]:
        """For each term that is one categorical factor, the values of its columns: a row for each level."""
        return {}

    def terms_reading(self, table: Table, name: str, start: int, *, any_value: bool) -> dict[str, Array]:
        """For each term that reads a column, the rows that change with the column's values from row `start` on.

        Those values stay in the column's range, unless `any_value` is set.
        """
        return {name: np.arange(len(table.y)) >= start} if name in self.variables else {}

    def check_rank(self, matrix: Array) -> None:
        """Refuse collinear columns, given the rows that a fit uses."""
        if self.rule == "never":
            check_rank(_after_ones(matrix), ("the model's own constant", *self.names))
        else:
            check_rank(matrix, self.names)

    def _stack(self, table: Table) -> Array:
        length = table.calendar.length
        if not self.variables:
            return np.empty((length, 0))
        check_cells(length * len(self.variables), "The regressors", "Use fewer of them.")
        return np.column_stack([table.columns[name] for name in self.variables])

    def _settle_constant(self, matrix: Array, names: list[str], wanted: bool, lasting: Any = slice(None)) -> Array:
        """Only the `lasting` columns may stand in for the constant."""
        if self.rule == "with_regressors" and not names and not wanted:
            raise ValueError("With no constant and no regressor the model has no level. Keep the constant.")
        self.cannot_drop_constant = self.rule == "never" and not wanted
        if not wanted or self.rule == "never":
            self.adds_constant = False
        else:
            self.adds_constant = not spans_constant(matrix[:, lasting]) if names else self.rule != "with_regressors"
        constant = "const" if self.rule == "always" else self.constant_name
        self.names = (constant, *names) if self.adds_constant else tuple(names)
        return self._with_constant(matrix)

    def _with_constant(self, matrix: Array) -> Array:
        return _after_ones(matrix) if self.adds_constant else matrix


class LabelsDesign(Design):
    """At most one column of labels, such as regimes. The matrix holds each label's place in `levels`."""

    optional = True

    def __init__(self, variables: tuple[str, ...]) -> None:
        if len(variables) > 1:
            raise ValueError(f"This model takes one column of labels, but got {listed(variables)}.")
        super().__init__(variables, "never", True)
        self.names = variables
        self.levels: list[Any] = []

    def learn(self, table: Table) -> Array:
        for name in self.variables:
            self.levels = list(pd.Categorical(table.columns[name]).remove_unused_categories().categories)
        return self.build(table)

    def build(self, table: Table) -> Array:
        if not self.variables:
            return super().build(table)
        codes = recode(table, self.variables[0], self.levels).codes
        return np.where(codes < 0, np.nan, codes)[:, None]

    def check_rank(self, matrix: Array) -> None:
        """Labels cannot be collinear."""


def _after_ones(matrix: Array) -> Array:
    return np.column_stack([np.ones(len(matrix)), matrix])


def check_width(what: str, rows: int, columns: int) -> None:
    """Refuse a part of a formula that has too many columns for any fit."""
    cure = "Use fewer categories, lags or harmonics. fourier() with a few harmonics suits a long cycle."
    if columns > rows:
        cure = f"Too few values: the data have only {rows:,} rows. {cure}"
    if columns > MOST_COLUMNS and not are_lifted():
        raise ValueError(
            f"{what} is too large: it has {columns:,} columns, beyond the limit of {MOST_COLUMNS:,}. {cure}"
        )
    check_cells(2 * rows * columns, what, cure)


def recode(table: Table, name: str, levels: list[Any]) -> pd.Categorical:
    """A column of labels on the levels that the model knows."""
    column = pd.Categorical(table.columns[name])
    recoded = on_levels(column.codes, column.categories, levels)
    if (unseen := recoded.isna() & column.notna()).any():
        row = int(unseen.argmax())
        raise ValueError(
            f"Column {name!r} has {column[row]!r} at {table.calendar.label(row)}, a category that the model has "
            f"never seen. It knows {listed(levels)}."
        )
    return recoded


def redundant_columns(matrix: Array, optional: Array, *, constant: bool) -> Array:
    """Marks each column that is a combination of those before it, with the `optional` ones taken last."""
    if constant:
        return redundant_columns(_after_ones(matrix), np.append(False, optional), constant=False)[1:]
    triangle = _triangle(_complete_rows(matrix))
    kept = np.argsort(optional, kind="stable").tolist()
    while involved := dependent_columns(triangle[:, kept]):
        del kept[involved[-1]]
    return ~np.isin(np.arange(len(optional)), kept)


def _complete_rows(matrix: Array) -> Array:
    finite = np.isfinite(matrix)
    return matrix if finite.all() else matrix[finite.all(axis=1)]


def _triangle(matrix: Array) -> Array:
    """The R of a QR decomposition. Its columns are as long as the matrix's, and depend on one another as those do."""
    width = matrix.shape[1]
    # numpy's own copies of a tall matrix take several times as long as the decomposition.
    return np.triu(linalg.lapack.dgeqrf(matrix, 64 * width)[0][:width]) if matrix.size else matrix


def dependent_columns(matrix: Array) -> list[int]:
    """The first set of columns of which one is a combination of the others, or none."""
    triangle = _triangle(matrix)
    norms = np.linalg.norm(triangle, axis=0)
    if not norms.all():
        return [int(norms.argmin())]
    triangle = triangle / norms
    for last in range(1, matrix.shape[1]):
        if last >= len(triangle) or abs(triangle[last, last]) < 1e-9:
            weights = linalg.solve_triangular(triangle[:last, :last], triangle[:last, last])
            return [*np.flatnonzero(np.abs(weights) > 1e-7).tolist(), last]
    return []


def spans_constant(matrix: Array) -> bool:
    matrix = _complete_rows(matrix)
    rows, width = matrix.shape
    return rows > width and width in dependent_columns(np.column_stack([matrix, np.ones(rows)]))


def check_rank(matrix: Array, names: tuple[str, ...]) -> None:
    involved = [names[column] for column in dependent_columns(matrix)] if names else []
    if len(involved) == 1:
        raise ValueError(f"The regressor {involved[0]!r} is zero in every row that the fit uses. Drop it.")
    if involved:
        raise ValueError(f"The regressors {listed(involved)} are collinear in the rows that the fit uses. Drop one.")
