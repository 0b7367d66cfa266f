"""Laws of which some rows are known closures, where the count is 0 for certain."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from inarx._typing import Array
from inarx.predictive.laws import CountLaws, Laws, Table


class ClosedLaws(CountLaws):
    """The laws `if_open`, with all the probability on 0 in the rows that are marked `closed`."""

    def __init__(self, laws: Laws, closed: Array) -> None:
        assert isinstance(laws, CountLaws)
        self.if_open, self.closed = laws, closed
        self.exact, self.beyond_support = laws.exact or bool(closed.all()), laws.beyond_support

    @cached_property
    def mean(self) -> Array:  # type: ignore[override]
        return np.where(self.closed, 0.0, self.if_open.mean)

    @cached_property
    def variance(self) -> Array:  # type: ignore[override]
        return np.where(self.closed, 0.0, self.if_open.variance)

    def pmf(self, k: Array) -> Array:
        return np.where(self.closed[:, None], k == 0, self.if_open.pmf(k))

    def logpmf(self, k: Array) -> Array:
        return np.where(self.closed, np.where(k == 0, 0.0, -np.inf), self.if_open.logpmf(k))

    def cdf(self, k: Array) -> Array:
        return np.where(self.closed[:, None], k >= 0, self.if_open.cdf(k))

    def sf(self, k: Array) -> Array:
        return np.where(self.closed[:, None], k < 0, self.if_open.sf(k))

    def quantile(self, q: Array) -> Array:
        return np.where(self.closed[:, None], 0, self.if_open.quantile(q))

    def _tabulate(self) -> Table:
        table = self.if_open.table
        rows = np.split(table.values, table.starts[1:-1])
        rows = [np.ones(1) if closed else row for row, closed in zip(rows, self.closed)]
        return Table.from_rows(rows, np.where(self.closed, 0, table.lowest))

    def pieces(self) -> Iterator[tuple[slice | Array, CountLaws]]:
        for rows, piece in self.if_open.pieces():
            yield rows, ClosedLaws(piece, self.closed[rows])


def with_closures(laws: CountLaws, closed: Array) -> CountLaws:
    return ClosedLaws(laws, closed) if closed.any() else laws
