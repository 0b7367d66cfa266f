"""Laws row by row: some rows of a batch, and a quantile of each row at a level of its own."""

from functools import cached_property

import numpy as np

from inarx._limits import check_cells
from inarx._typing import Array
from inarx.predictive.closed import ClosedLaws
from inarx.predictive.convolved import ConvolvedLaws
from inarx.predictive.laws import ROUNDING, CountLaws, Laws, Table
from inarx.predictive.negbin_mixture import NegativeBinomialMixtures
from inarx.predictive.stacked import StackedLaws
from inarx.predictive.widened import WidenedLaws

# With no more distinct levels than this, it is quickest to find every row's quantile at all of them.
_FEW_LEVELS = 4


class SelectedLaws(CountLaws):
    """Some distinct rows of a batch of laws of counts."""

    def __init__(self, laws: CountLaws, rows: Array) -> None:
        self._laws, self._rows = laws, rows
        self.exact, self.beyond_support = laws.exact, laws.beyond_support

    @cached_property
    def mean(self) -> Array:  # type: ignore[override]
        return self._laws.mean[self._rows]

    @cached_property
    def variance(self) -> Array:  # type: ignore[override]
        return self._laws.variance[self._rows]

    def _tabulate(self) -> Table:
        table = self._laws.table
        values = [table.values[table.starts[row] : table.starts[row + 1]] for row in self._rows]
        return Table.from_rows(values, table.lowest[self._rows])

    def logpmf(self, k: Array) -> Array:
        # The whole batch may know the far tails better than its table does.
        counts = np.round(self._laws.mean)
        counts[self._rows] = k
        return self._laws.logpmf(counts)[self._rows]


def select_rows(laws: Laws, rows: Array) -> Laws:
    """The laws of these distinct rows, in their order."""
    if not isinstance(laws, StackedLaws):
        return select_counts(laws, rows)
    places = np.full(len(laws.mean), -1)
    places[rows] = np.arange(len(rows))
    found = [(places[own], np.flatnonzero(places[own] >= 0), part) for own, part in laws.parts]
    return StackedLaws([(own[kept], select_counts(part, kept)) for own, kept, part in found if len(kept)], len(rows))


def select_counts(laws: Laws, rows: Array) -> CountLaws:
    """As `select_rows`, for laws of counts that are all of one kind."""
    assert isinstance(laws, CountLaws)
    if isinstance(laws, NegativeBinomialMixtures):
        return laws.take(rows)
    if isinstance(laws, ClosedLaws):
        return ClosedLaws(select_counts(laws.if_open, rows), laws.closed[rows])
    if isinstance(laws, WidenedLaws):
        return WidenedLaws(select_counts(laws.at_estimates, rows), laws.widening.take(rows))
    if isinstance(laws, ConvolvedLaws):
        return laws.of_rows(rows, SelectedLaws(laws, rows))
    return SelectedLaws(laws, rows)


def paired_quantiles(laws: Laws, levels: Array) -> Array:
    """The quantile of each row at its own level."""
    distinct, which = np.unique(levels, return_inverse=True)
    if len(distinct) <= _FEW_LEVELS or not laws.discrete:
        check_cells(len(levels) * len(distinct), "The quantiles", "Use fewer distinct levels.")
        return laws.quantile(distinct)[np.arange(len(levels)), which]
    limits = laws.quantile(distinct[[0, -1]])
    below, reached = limits[:, 0] - 1, limits[:, 1]
    # A row without a forecast is NaN, and stays so.
    while (is_open := reached - below > 1).any():
        middle = np.where(is_open, (below + reached) // 2, 0)
        enough = laws.cdf(middle[:, None].astype(float))[:, 0] >= levels * (1 - ROUNDING)
        below, reached = np.where(is_open & ~enough, middle, below), np.where(is_open & enough, middle, reached)
    return reached
