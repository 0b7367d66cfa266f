"""missing="drop": a row that lacks a regressor loses its count, and keeps its place in time."""

from dataclasses import replace

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.inputs.tables.adjustments import counted
from inarx.inputs.tables.table import Table
from inarx.inputs.values import Column, take


def drop_incomplete(table: Table, matrices: dict[str, Array]) -> tuple[Table, dict[str, Array]]:
    """The table without the counts of its incomplete rows, and the matrices filled in for a recursion to run on.

    The table's own columns keep their gaps, so that a term such as lag(x, 1) never reads a value that was filled in.
    """
    lacking = np.zeros(table.y.T.shape, bool)
    for matrix in matrices.values():
        lacking |= np.isnan(matrix).any(axis=1)
    if table.exposure is not None:
        lacking |= np.isnan(table.exposure).T
    if not lacking.any():
        return table, matrices
    if (dropped := lacking.T & ~np.isnan(table.y)).any():
        periods = np.unique(np.nonzero(dropped)[0])
        remark = (
            f"Dropped {counted(len(periods), 'period')} with a missing regressor or exposure, the first at "
            f"{table.calendar.label(int(periods[0]))}. Each keeps its place in time, with its count as missing, and "
            "a recursion that runs through it takes the last known regressors."
        )
        table = replace(table, y=np.where(dropped, np.nan, table.y), remarks=(*table.remarks, remark))
    return table, {role: np.array(pd.DataFrame(m).ffill().bfill(), float, order="C") for role, m in matrices.items()}


def bridge_gaps(changed: Table, sample: Table) -> Table:
    """A changed copy of the sample's rows, with the last known regressors and exposure where the sample has none.

    The rows that read those values were dropped, so they serve only for a path to run through.
    """

    def bridged(new: Column, old: Column) -> Column:
        rows = pd.Series(np.arange(len(new)))
        known = rows.mask(pd.isna(new)).ffill().bfill().fillna(rows)
        return take(new, np.where(pd.isna(old), known, rows).astype(int))

    sizes = changed.exposure
    if sizes is not None and sample.exposure is not None:
        # A closure's zero is not carried forward, since that would close the next period too.
        known = pd.DataFrame(np.where(sizes > 0, sizes, np.nan)).ffill().bfill().to_numpy().reshape(sizes.shape)
        sizes = np.where(np.isnan(sizes) & np.isnan(sample.exposure), known, sizes)
    columns = {name: bridged(column, sample.columns[name]) for name, column in changed.columns.items()}
    return replace(changed, columns=columns, exposure=sizes)
