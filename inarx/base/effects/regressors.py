"""The regressors of a model as a user thinks of them, and the changes to its matrices that raise them."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from inarx._typing import Array
from inarx.inputs.tables.source import Source

# For each role, what several scenarios add to its matrix: by scenario, row of the fit and column. One row means all.
Shifts: TypeAlias = Mapping[str, Array]

_LAG_SUFFIX = re.compile(r"\.L(\d+)(?=$|[:\[])")
_CALENDAR_TERM = re.compile(r"(season|fourier|holiday)\([^:]*\)")


class Column(NamedTuple):
    """A column of the matrix of one role, and the lag at which it holds its regressor."""

    name: str
    role: str
    place: int
    lag: int


class Regressor(NamedTuple):
    """Every column that holds one regressor, in any role and at any lag. Seasons and holidays are `periodic`."""

    name: str
    columns: list[Column]
    periodic: bool

    def at_lag(self, lag: int) -> list[Column]:
        return [column for column in self.columns if column.lag == lag]

    def coefficients(self, param_names: Sequence[str]) -> Array:
        """Marks its coefficients, whose names may have a role in front and a series or component behind."""
        names = "|".join(re.escape(column.name) for column in self.columns)
        return np.array([bool(re.fullmatch(rf"(\w+\.)?({names})(\[.*\])?", name)) for name in param_names])


def regressors_of(source: Source, *, join_lags: bool = True) -> list[Regressor]:
    """The columns other than the constant. With `join_lags`, x, x.L1 and x.L2 of a lag() term are one regressor x."""
    found: dict[str, Regressor] = {}
    for role, design in source.designs.items():
        places = {name: place for place, name in enumerate(design.names)}
        for term, names in design.terms.items():
            for name in names:
                if name in ("const", "Intercept"):
                    continue
                lags = set(_LAG_SUFFIX.findall(name)) if join_lags and "lag(" in term else set()
                own, lag = (_LAG_SUFFIX.sub("", name), int(lags.pop())) if len(lags) == 1 else (name, 0)
                regressor = found.setdefault(own, Regressor(own, [], bool(_CALENDAR_TERM.fullmatch(term))))
                regressor.columns.append(Column(name, role, places[name], lag))
    return list(found.values())


def raising(matrices: Mapping[str, Array], scenarios: Sequence[Sequence[Column]]) -> Shifts:
    """The shifts that add 1 to the columns of each scenario."""
    shifts = {role: np.zeros((len(scenarios), 1, matrix.shape[-1])) for role, matrix in matrices.items()}
    for scenario, columns in enumerate(scenarios):
        for column in columns:
            shifts[column.role][scenario, 0, column.place] = 1.0
    return shifts


def each_scenario(shifts: Shifts) -> list[dict[str, Array]]:
    return [{role: shift[scenario] for role, shift in shifts.items()} for scenario in range(len(shifts["exog"]))]
