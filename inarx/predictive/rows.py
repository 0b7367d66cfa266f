"""Laws row by row: closures, batches of several kinds, some rows of a batch, and quantiles at a level each."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import cast

import numpy as np

from inarx._limits import check_cells
from inarx._typing import Array
from inarx.predictive.convolved import ConvolvedLaws
from inarx.predictive.laws import ROUNDING, CountLaws, DrawnLaws, Laws, Table
from inarx.predictive.negbin_mixture import NegativeBinomialMixtures
from inarx.predictive.widened import WidenedLaws

# With no more distinct levels than this, it is quickest to find every row's quantile at all of them.
_FEW_LEVELS = 4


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

    def distances(self, y: Array) -> tuple[Array, Array]:
        squares, ranked = self.if_open.distances(y)
        return np.where(self.closed, 1.0, squares), np.where(self.closed, y, ranked)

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


class StackedLaws(Laws):
    """Each part gives the laws of some rows. A row that no part covers answers NaN."""

    def __init__(self, parts: Sequence[tuple[Array, Laws]], length: int) -> None:
        self.parts: list[tuple[Array, CountLaws]] = []
        for rows, laws in parts:
            if isinstance(laws, StackedLaws):
                self.parts += [(rows[within], part) for within, part in laws.parts]
            elif len(rows):
                self.parts.append((rows, cast(CountLaws, laws)))
        self.exact = all(laws.exact for _, laws in self.parts)
        self.mean, self.variance = np.full((2, length), np.nan)
        for rows, laws in self.parts:
            self.mean[rows], self.variance[rows] = laws.mean, laws.variance

    def _at(self, method: str, k: Array) -> Array:
        result = np.full((len(self.mean), *k.shape[1:]), np.nan)
        for rows, laws in self.parts:
            result[rows] = getattr(laws, method)(k if len(k) == 1 else k[rows])
        return result

    def pmf(self, k: Array) -> Array:
        return self._at("pmf", k)

    def logpmf(self, k: Array) -> Array:
        return self._at("logpmf", k)

    def cdf(self, k: Array) -> Array:
        return self._at("cdf", k)

    def sf(self, k: Array) -> Array:
        return self._at("sf", k)

    def quantile(self, q: Array) -> Array:
        result = np.full((len(self.mean), len(q)), np.nan)
        for rows, laws in self.parts:
            result[rows] = laws.quantile(q)
        return result if np.isnan(self.mean).any() else result.astype(np.int64)

    def pieces(self) -> Iterator[tuple[Array, CountLaws]]:
        for rows, laws in self.parts:
            for within, piece in laws.pieces():
                yield rows[within], piece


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
    if isinstance(laws, DrawnLaws):
        return DrawnLaws(lambda: laws.draws[rows], laws.mean[rows], exact=laws.exact)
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
