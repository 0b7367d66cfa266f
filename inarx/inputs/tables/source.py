"""A model's data, and the recipe by which more data of the same kind are read."""

import copy
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.inputs.formulas.designs import ConstantRule, Design
from inarx.inputs.formulas.formula import Formula
from inarx.inputs.tables.table import Table, drop_incomplete
from inarx.inputs.tables.table_options import TableSettings


class Rules(NamedTuple):
    """What data a model class takes.

    Attributes
    ----------
    counts : bool
        Whether the values must be counts. Otherwise any finite number will do.
    several : bool
        Whether it fits several series together.
    constant : {"with_regressors", "always", "as_glm", "never"}
        When the regressors get a constant: only beside other regressors; always, as "const"; always, under the name
        that statsmodels' GLM gives it; or never, since the model has one of its own.
    exposure : bool
        Whether it takes an exposure or an offset.
    labels : bool
        Whether its regressor is one column of labels, such as regimes.
    trials : bool
        Whether it takes bounded counts.
    bounded : bool
        Set by inarx for a sample that has trials. They stand in the exposure's place, since the mean is
        trials × probability.
    or_one : bool
        Whether a class for `several` series also takes a single one.
    """

    counts: bool = True
    several: bool = False
    constant: ConstantRule = "with_regressors"
    exposure: bool = True
    labels: bool = False
    trials: bool = False
    bounded: bool = False
    or_one: bool = False

    def for_series(self, count: int) -> "Rules":
        """The rules for a sample. With `or_one`, a lone series is read as a univariate model would read it.

        Parameters
        ----------
        count : int
            The number of series in the sample.

        Returns
        -------
        Rules
        """
        return self._replace(several=False) if self.or_one and count == 1 else self

    @property
    def size_noun(self) -> str:
        """What messages call the column in the exposure's place."""
        return "number of trials" if self.bounded else "exposure"

    def exposure_or_trials(self, exposure: Any, trials: Any) -> Any:
        """Whichever of the two these data have.

        Parameters
        ----------
        exposure, trials : array_like, str or None
            As the user gave them. The one that the data lack must be None.

        Returns
        -------
        array_like, str or None
        """
        if self.bounded and exposure is not None:
            raise ValueError(
                "Bounded counts take no exposure or offset: their mean is trials × probability. Pass trials= alone."
            )
        if not self.bounded and trials is not None:
            raise ValueError("The model was built without trials, so it takes none.")
        return trials if self.bounded else exposure


class Offset(NamedTuple):
    """How a model was given its offset: by the name of a `column` or not, and beside an exposure or not."""

    column: str | None
    beside_exposure: bool

    @classmethod
    def of(cls, offset: Any, exposure: Any) -> "Offset | None":
        return None if offset is None else cls(offset if isinstance(offset, str) else None, exposure is not None)


@dataclass(frozen=True)
class Recipe:
    """How the data were read. `time` and `exposure` are column names."""

    rules: Rules
    series: tuple[str, ...]
    settings: TableSettings
    formula: Formula | None = None
    time: str | None = None
    exposure: str | None = None
    offset: Offset | None = None
    is_of_panel: bool = False

    @property
    def size_columns(self) -> list[str]:
        """The columns that hold the exposure and the offset, if those were given by name."""
        return [name for name in (self.exposure, self.offset and self.offset.column) if name]

    @property
    def dropping_cure(self) -> str:
        return "" if self.is_of_panel else ' Or pass missing="drop".'


@dataclass(frozen=True)
class Source:
    """A checked table with its matrices of regressors, by role. The main ones have the role "exog".

    The designs were learnt from `training`, which is `table` unless rows have been added or replaced since.
    """

    recipe: Recipe
    table: Table
    training: Table
    designs: dict[str, Design]
    matrices: dict[str, Array]

    @classmethod
    def learn(cls, recipe: Recipe, table: Table, designs: Mapping[str, Design]) -> "Source":
        fresh = {role: copy.copy(design) for role, design in designs.items()}
        matrices = {role: design.learn(table) for role, design in fresh.items()}
        if recipe.settings.missing == "drop":
            table, matrices = drop_incomplete(table, matrices)
        return cls(recipe, table, table, fresh, matrices)

    def relearn(self, table: Table) -> "Source":
        """The source as if this table had been passed in the first place."""
        return self.learn(self.recipe, table, self.designs)

    def with_table(self, table: Table) -> "Source":
        return self._with_rows(table, {role: design.build(table) for role, design in self.designs.items()})

    def _with_rows(self, table: Table, matrices: dict[str, Array]) -> "Source":
        if self.recipe.settings.missing == "drop":
            table, matrices = drop_incomplete(table, matrices)
        return replace(self, table=table, matrices=matrices)

    def rows_after(self, role: str, later: Table) -> Array:
        """The matrix of a role for rows that follow the sample."""
        design = self.designs[role]
        # A design checks the sample's rows against its own, and missing="drop" has filled in some of those.
        own = design.build(self.table) if self.recipe.settings.missing == "drop" else self.matrices[role]
        return design.extend(self.table, own, later)

    def for_rows(self, used: Array) -> "Source":
        """The source without the columns, such as holidays, that it may leave out if these rows cannot tell them."""
        designs = {}
        matrices = {}
        for role, design in self.designs.items():
            designs[role], matrices[role] = design.for_rows(self.matrices[role], used, self.table.closed)
        return replace(self, designs=designs, matrices=matrices)

    @property
    def longest_lag(self) -> int:
        """The number of first rows for which a formula's lag() has no value."""
        return max(design.longest_lag for design in self.designs.values())

    @property
    def design_remarks(self) -> list[str]:
        """What a summary should say about the rows and columns that the formula's terms cost."""
        remarks = [remark for design in self.designs.values() for remark in design.remarks]
        if rows := self.longest_lag:
            first = "first row is" if rows == 1 else f"first {rows} rows are"
            remarks.append(f"The {first} held back, because lag() has no value there.")
        return remarks

    def head(self, length: int) -> "Source":
        matrices = {role: matrix[:length] for role, matrix in self.matrices.items()}
        return replace(self, table=self.table.window(0, length), matrices=matrices)

    def with_counts(self, y: Array) -> "Source":
        if (closed := self.table.closed).any():
            y = np.where(closed, np.nan, y.T).T
        return replace(self, table=replace(self.table, y=y))

    def followed_by(self, later: Table) -> "Source":
        matrices = {role: np.concatenate([self.matrices[role], self.rows_after(role, later)]) for role in self.designs}
        return self._with_rows(self.table.followed_by(later), matrices)

    @property
    def outcomes(self) -> list[str]:
        """The raw columns that hold the counts, or go into them, and that a formula's right side reads too."""
        if self.recipe.formula is None or not self.table.columns:
            return []
        parsed = self.recipe.formula.parsed
        names = set(self.recipe.series)
        same_row = {name for factor in parsed.right if factor.is_row_wise for name in factor.reads}
        for factor in parsed.left:
            # In I(cases / size) ~ size, the size is a regressor like any other.
            parts = set(factor.reads) - {"np", *self.recipe.formula.namespace}
            names |= parts - same_row or parts
        return [name for name in self.table.columns if name in names]

    @property
    def regressors(self) -> list[str]:
        """The raw columns whose future values the user supplies."""
        outcomes = self.outcomes
        variables = dict.fromkeys(name for design in self.designs.values() for name in design.variables)
        return [name for name in variables if name not in outcomes]

    @property
    def label_columns(self) -> Collection[str]:
        return [name for name, column in self.table.columns.items() if isinstance(column, pd.Categorical)]

    def refuse_empty_series(self) -> None:
        for name, values in zip(self.recipe.series, self.table.y.reshape(len(self.table.y), -1).T):
            if np.isnan(values).all():
                raise ValueError(f"Too few values: column {name!r} is empty in every row.")

    def require_regressors(self, rows: Array, *, forecasting: bool = False) -> None:
        """Refuse a missing regressor or exposure in the given rows (a mask)."""
        cure = (
            "Fill it in: the forecast runs through that row."
            if forecasting
            else f"Fill it in, or set that count to NaN.{self.recipe.dropping_cure}"
        )
        if self.recipe.settings.gaps == "zero":
            cure += ' With gaps="zero", regressors must cover the whole calendar: carry=True repeats their last values.'
        require_values(self.table, self.designs, self.matrices, rows, cure, self.recipe.rules.size_noun)


def require_values(
    table: Table,
    designs: Mapping[str, Design],
    matrices: Mapping[str, Array],
    rows: Any,
    cure: str,
    size_noun: str = "exposure",
) -> None:
    if table.exposure is not None and (absent := (np.isnan(table.exposure).T & np.transpose(rows)).T).any():
        raise ValueError(f"The {size_noun} is missing at {table.calendar.label(np.nonzero(absent)[0][0])}. {cure}")
    for role, matrix in matrices.items():
        if matrix.shape[1] and not (finite := np.isfinite(matrix)).all() and (bad := ~finite.all(axis=1) & rows).any():
            row = int(bad.argmax())
            design = designs[role]
            where = table.calendar.label(row)
            for name in design.variables:
                if pd.isna(table.columns[name][row]):
                    raise ValueError(f"Column {name!r} is missing at {where}. {cure}")
            raise ValueError(
                f"The term {design.names[finite[row].argmin()]!r} is missing or infinite at {where}. {cure}"
            )
