"""One of the three parts of the mean: its parameters, and the rate that they give."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import numpy as np

from inarx._typing import Array
from inarx.base.conditional.rows import Rows
from inarx.estimation.layout import Blocks, Coefficients, ParameterLayout
from inarx.inputs.tables.source import Source
from inarx.laws.parameter import Parameter
from inarx.models.endemic_epidemic.formulas import ROLES, PartFormula, SeriesRegressor
from inarx.models.endemic_epidemic.reading import BY_SERIES, varying_regressors
from inarx.models.endemic_epidemic.slopes import Basis

# Shrunk levels whose standard deviation is this small are equal, for any purpose.
SMALLEST_SD = 1e-3


class Part:
    """The log of the rate is x_t′β + z_ti′γ + level_i: shared terms, regressors given for each series, and levels.

    In the layout, β is the block with the part's name, and the others add "_each" and "_levels" to it.
    """

    def __init__(self, name: str, formula: PartFormula, source: Source, lasting: Mapping[str, Array]) -> None:
        self.name, self.levels, self.regressors = name, formula.levels, formula.regressors
        self._role, self._series = ROLES[name], source.recipe.series
        self._design, self._lasting, self._varying = source.designs[self._role], lasting, varying_regressors(source)
        has_constant = bool(getattr(self._design, "adds_constant", False))
        self._skipped = int(has_constant and self.levels in ("free", "pairs"))
        self.has_intercept = has_constant and not self._skipped
        self.has_series_levels = self.levels in ("free", "shrunk")
        self._rises: Mapping[str, float] = {}

    def raised(self, rises: Mapping[str, float]) -> "Part":
        """The part with these amounts added to the terms that are given for each series."""
        part = copy.copy(self)
        part._rises = rises
        return part

    def blocks(self) -> dict[str, Any]:
        names, prefix = list(self._design.names[self._skipped :]), f"{self.name}."
        names[: self.has_intercept] = ["Intercept"] * self.has_intercept
        levelled: Sequence[str] = self._series if self.has_series_levels else ()
        return {
            self.name: Coefficients(SimpleNamespace(names=names, terms=self._design.terms), prefix),
            f"{self.name}_each": [Parameter(prefix + regressor.term) for regressor in self.regressors],
            f"{self.name}_levels": [Parameter(f"{prefix}level[{series}]") for series in levelled],
        }

    def _shared(self, rows: Rows) -> Array:
        return rows.matrices[self._role][:, self._skipped :]

    def values_of(self, term: SeriesRegressor, rows: Rows) -> Array:
        """A regressor's values, with a column a series, and with one row if they last."""
        if term.regressor in self._lasting:
            values = self._lasting[term.regressor][None]
        else:
            first = self._varying.index(term.regressor) * len(self._series)
            values = rows.matrices[BY_SERIES][:, first : first + len(self._series)]
        if term.logged and (values <= 0).any():
            series = self._series[int((values <= 0).any(axis=0).argmax())]
            raise ValueError(f"The term {term.term!r} needs positive values, but that of {series!r} is not.")
        values = np.log(values) if term.logged else values
        return values + self._rises[term.term] if self._rises else values

    def rate(self, p: Blocks, rows: Rows) -> Array:
        """A row a period, and one column unless the series differ."""
        logs = (self._shared(rows) @ getattr(p, self.name))[:, None]
        for term, coefficient in zip(self.regressors, getattr(p, f"{self.name}_each")):
            logs = logs + coefficient * self.values_of(term, rows)
        return np.exp(logs + getattr(p, f"{self.name}_levels") if self.has_series_levels else logs)

    def factors(self, layout: ParameterLayout, rows: Rows) -> Iterator[tuple[Basis, Array | None]]:
        """The derivatives of the rate's log: for each basis a table, or None where that is all ones."""
        places = np.arange(len(layout))
        if len(shared := places[layout.places(self.name)]):
            yield Basis(shared, self._shared(rows)), None
        for term, place in zip(self.regressors, places[layout.places(f"{self.name}_each")]):
            yield Basis.single(place, len(rows)), self.values_of(term, rows)
        if self.has_series_levels:
            yield Basis(places[layout.places(f"{self.name}_levels")], series=np.arange(len(self._series))), None

    def pattern(self, logs: Array, rows: Rows) -> dict[str, Any]:
        """The block of the shared terms that best follows these log rates, one a period."""
        x = self._shared(rows)
        scale = np.abs(x).max(axis=0).clip(1e-300)
        return {self.name: np.linalg.lstsq(x / scale, logs, rcond=None)[0] / scale}

    def start(self, rates: Array, rows: Rows) -> dict[str, Any]:
        """The blocks that give about these rates, one a series, in every period."""
        if self.levels == "free":
            return {f"{self.name}_levels": np.log(rates)}
        if self.levels == "pairs":
            return {"pairs": np.log(rates.mean())}
        x = self._shared(rows)
        if self.has_intercept or not x.shape[1]:
            return {self.name: np.log(rates.mean()) * (np.arange(x.shape[1]) == 0)}
        return self.pattern(np.full(len(x), np.log(rates.mean())), rows)
