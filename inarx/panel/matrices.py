"""The regressors of the pooled model, as a formula gives them for each series."""

import copy
from dataclasses import dataclass, replace

import numpy as np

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
    for one in np.flatnonzero(faults == "").tolist():
        past, future = panel.tables(one)
        design = copy.copy(regressors.designs["exog"])
        design.lead = int(panel.first[one])
        try:
            source = Source.learn(regressors.recipe, past, {"exog": design})
            source.require_regressors(~np.isnan(past.y))
            matrix = np.concatenate([source.matrices["exog"], horizon_of(source, future).x])
        except ValueError as error:
            faults[one] = str(error)
            continue
        for name, values in zip(source.designs["exog"].names, matrix.T):
            if name not in columns:
                columns[name] = np.zeros(len(panel.y))
            columns[name][panel.starts[one] : panel.starts[one + 1]] = values
    return replace(panel, columns=columns, faults=faults)
