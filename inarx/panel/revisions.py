"""How complete a series' newest counts are, as learnt from the way that updates have revised them.

Each series has a row of numbers for each age of a count. They are the discounted sums of x, y, x², xy and y², where x
is a count of that age and y the same count after the next update, and then the periods by which that update went on.
"""

from dataclasses import replace

import numpy as np

from inarx._typing import Array
from inarx.panel.layout import Panel

SHAPE = (14, 6)
_MEMORY = 0.97
# Revisions count once they are as steady as so many equal ones. A correction now and then is no habit.
_FEWEST = 5.0


def learn_revisions(sums: Array, before: Panel, after: Panel) -> Array:
    """The sums after an update. A series learns only when it gains a period, so a rerun teaches nothing twice."""
    positions = before.ends[:, None] - 1 - np.arange(SHAPE[0])
    x, y = (np.append(one.y, np.nan)[_cells(one, positions)] for one in (before, after))
    strides = (after.ends - before.ends)[:, None, None]
    learnt = _MEMORY * sums
    learnt[..., :5] += np.where(np.isnan(x + y)[..., None], 0.0, np.stack([x, y, x * x, x * y, y * y], axis=-1))
    learnt[..., 5:] = strides
    return np.where((strides > 0) & (after.faults == "")[:, None, None], learnt, sums)


def with_completeness(panel: Panel, sums: Array) -> Panel:
    """The panel with the share of each count that is in, by the chain ladder, and that share's relative variance."""
    x, y, xx, xy, yy, strides = np.moveaxis(sums, -1, 0)
    steadiness = (y - x) ** 2 / np.maximum(xx - 2 * xy + yy, 1.0)
    belief = 1 - (_FEWEST / np.maximum(steadiness, _FEWEST)) ** 3
    if not belief.any():
        return panel
    growth = (y + 0.01) / (x + 0.01)
    # The variance that thinning alone would give is in the count's own law already.
    variances = belief * np.maximum(yy - 2 * growth * xy + growth**2 * xx - np.abs(growth - 1) * y, 0) / (yy + 1)
    shares = np.pad(1 / (1 + belief * (growth - 1)), ((0, 0), (0, 1)), constant_values=1.0)
    variances = np.pad(variances, ((0, 0), (0, 1)))
    series = np.arange(len(panel))
    for age in reversed(range(SHAPE[0])):
        older = np.minimum(age + np.maximum(strides[:, age].astype(np.int64), 1), SHAPE[0])
        shares[:, age] *= shares[series, older]
        variances[:, age] += variances[series, older]
    ages = np.clip((panel.ends - 1).repeat(panel.lengths) - panel.positions, -1, SHAPE[0])
    cells = series.repeat(panel.lengths), ages
    return replace(
        panel, extras={"completeness": shares[cells], "completeness_variance": variances[cells]} | panel.extras
    )


def _cells(panel: Panel, positions: Array) -> Array:
    """The cell of each series' positions, or −1 outside its history."""
    is_inside = (panel.first[:, None] <= positions) & (positions < panel.ends[:, None])
    return np.where(is_inside, (panel.starts[:-1] - panel.first)[:, None] + positions, -1)
