"""The regressors of the pooled model, as a formula gives them for each series."""

import copy
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.inputs.designs import Design
from inarx.inputs.future import horizon_of
from inarx.inputs.source import Recipe, Source
from inarx.panel.layout import Panel


@dataclass(frozen=True)
class Regressors:
    """How a formula becomes each series' matrix."""

    recipe: Recipe
    designs: dict[str, Design]


def with_matrices(panel: Panel, regressors: Regressors | None) -> Panel:
    """The panel with the columns of the design in place of the raw ones, and with the faults that this finds.

    Time terms count from the panel's first date, so that their coefficients mean the same in every series.
    """
    faults, columns = panel.faults.copy(), dict[str, Array]()
    needed = ~np.isnan(panel.y)
    needed[panel.future] = True
    if panel.exposure is not None:
        for cell in np.flatnonzero(needed & np.isnan(panel.exposure)):
            one = int(np.searchsorted(panel.starts, cell, "right")) - 1
            if not faults[one]:
                at = panel.calendar.label(panel.first[one] + cell - panel.starts[one])
                faults[one] = f"The exposure is missing at {at}. Give it in the data or in exog."
    if regressors is None:
        return replace(panel, columns={}, faults=faults)
    y = panel.y.copy()
    for one in np.flatnonzero(faults == "").tolist():
        past, future = panel.tables(one)
        design = copy.copy(regressors.designs["exog"])
        design.lead = int(panel.first[one])
        try:
            source = Source.learn(regressors.recipe, past, {"exog": design})
            held_back = min(max(_rows_before_the_lags(source), source.longest_lag), len(past.y))
            source.require_regressors(~np.isnan(past.y) & (np.arange(len(past.y)) >= held_back))
            matrix = np.concatenate([source.matrices["exog"], horizon_of(source, future).x])
        except ValueError as error:
            faults[one] = str(error)
            continue
        y[panel.starts[one] : panel.starts[one] + held_back] = np.nan
        for name, values in zip(source.designs["exog"].names, matrix.T):
            if name not in columns:
                columns[name] = np.zeros(len(panel.y))
            columns[name][panel.starts[one] : panel.starts[one + 1]] = values
    return replace(panel, y=y, columns=columns, faults=faults)


def _rows_before_the_lags(source: Source) -> int:
    """The number of first rows that a term such as x.shift(1) has no value for, though no column is missing."""
    if not source.designs["exog"].reads_other_rows:
        return 0
    first = int((~np.isnan(source.matrices["exog"]).any(axis=1)).argmax())
    counted = ~np.isnan(source.table.y[:first])
    return 0 if any(pd.isna(column[:first])[counted].any() for column in source.table.columns.values()) else first
