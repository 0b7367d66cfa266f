"""Batches of predictive distributions, one a row, as arrays. `Forecast` puts labels on them."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from inarx._limits import check_cells
from inarx._typing import Array
from inarx.kernels.tables import add_rows, distances, first_reaching, running_sums

# A cumulative probability this close to a quantile's level has reached it, but for rounding.
ROUNDING = 1e-13
# The sum of two counts up to this is exact as a float.
_LARGEST = 2.0**52
_CELLS_A_PIECE = 1 << 21


class Laws(ABC):
    """Distributions, one a row. Values come as (rows, m) or (1, m), and results as (rows, m)."""

    mean: Array
    variance: Array
    exact: bool = True
    discrete: bool = True
    # The warning to give when a value that is scored has no probability, for laws whose support is estimated.
    beyond_support: str | None = None
    # For several series that move together, their future at each value of the parameters that the laws mix.
    joints: Sequence["Joint"] = ()

    @abstractmethod
    def pmf(self, k: Array) -> Array: ...

    @abstractmethod
    def cdf(self, k: Array) -> Array: ...

    @abstractmethod
    def sf(self, k: Array) -> Array: ...

    @abstractmethod
    def quantile(self, q: Array) -> Array:
        """The quantiles at the levels q, a vector."""

    @abstractmethod
    def take(self, rows: Array) -> "Laws":
        """The laws of some rows, which rise."""

    def logpmf(self, k: Array) -> Array:
        """The log-probability of one value a row."""
        with np.errstate(divide="ignore"):
            return np.log(self.pmf(k[:, None])[:, 0])

    def pieces(self) -> Iterator[tuple[slice | Array, Any]]:
        """Runs of rows with their laws, for a pass over more rows than one table should hold."""
        yield slice(None), self

    def discretize(self) -> "CountLaws":
        """The laws of the counts whose probabilities `pmf` gives.

        Returns
        -------
        CountLaws
            These themselves, unless they are continuous.
        """
        return cast(CountLaws, self)


class Prediction(NamedTuple):
    """The laws of the future periods, series by series, and the laws of each series' total.

    Attributes
    ----------
    periods, totals : Laws
        Such as `PgfLaws`.
    notes : tuple of str
        Where the forecast departs from the model.
    """

    periods: Laws
    totals: Laws
    notes: tuple[str, ...] = ()


class Joint(ABC):
    """What a forecast of several series needs to know beyond the law of each. `mean` is series by steps."""

    mean: Array

    @property
    def departures(self) -> tuple[str, ...]:
        """Where the joint law is not the one that the parameters ask for."""
        return ()

    @abstractmethod
    def covariance(self, step: int) -> Array:
        """The covariance matrix of the series in one step, counted from 0."""

    @abstractmethod
    def predict_sums(self, members: Array, counted: Array) -> Prediction:
        """The laws of each group's sum in each step, and of its total over the steps that are `counted`.

        `members` has a row a group, with 1 for each of its series.
        """


@dataclass(frozen=True)
class Table:
    """Ragged probabilities: row i has values[starts[i]:starts[i + 1]] on the counts from lowest[i] up."""

    lowest: Array
    starts: Array
    values: Array

    @classmethod
    def from_rows(cls, rows: Sequence[Array] | Array, lowest: Array | None = None) -> "Table":
        starts = np.cumsum([0, *map(len, rows)])
        return cls(np.zeros(len(rows), np.int64) if lowest is None else lowest, starts, np.concatenate(rows))

    @classmethod
    def concatenate(cls, tables: Sequence["Table"]) -> "Table":
        widths = np.concatenate([[0], *(table.widths for table in tables)])
        lowest = np.concatenate([table.lowest for table in tables])
        return cls(lowest, widths.cumsum(), np.concatenate([table.values for table in tables]))

    @classmethod
    def empty(cls, lowest: Array, widths: Array) -> "Table":
        """Rows of zeros."""
        check_cells(widths.sum(dtype=float), "The table of probabilities", "Ask for fewer periods or counts.")
        return cls(lowest, np.append(0, widths.cumsum()), np.zeros(widths.sum()))

    @classmethod
    def mix(cls, parts: Sequence[tuple[Array, "Table"]]) -> "Table":
        """The sum of tables that each have a weight for every row."""
        lowest = np.min([np.where(weight > 0, table.lowest, 2**62) for weight, table in parts], axis=0)
        stops = np.max([np.where(weight > 0, table.lowest + table.widths, 0) for weight, table in parts], axis=0)
        mixed = cls.empty(lowest, stops - lowest)
        for weight, table in parts:
            add_rows(table.values, table.starts, weight, mixed.values, mixed.starts[:-1] + table.lowest - lowest)
        return mixed

    @property
    def widths(self) -> Array:
        return self.starts[1:] - self.starts[:-1]

    @property
    def counts(self) -> Array:
        """The count that each value belongs to."""
        return np.arange(len(self.values)) + np.repeat(self.lowest - self.starts[:-1], self.widths)

    @property
    def rows(self) -> Array:
        """The row that each value belongs to."""
        return np.arange(len(self.lowest)).repeat(self.widths)

    def row_sums(self, terms: Array) -> Array:
        """Add up, row by row, an array laid out as `values` is."""
        return np.add.reduceat(terms, self.starts[:-1])

    def moments(self, mean: Array | None = None) -> tuple[Array, Array]:
        """Each row's mean, unless that is known, and its variance about it."""
        mean = self.row_sums(self.values * self.counts) if mean is None else mean
        return mean, self.row_sums(self.values * (self.counts - mean.repeat(self.widths)) ** 2)

    def look_up(self, entries: Array, k: Array, before: float, after: float) -> Array:
        """The entries at the counts floor(k), with `before` and `after` outside each row's window."""
        place = np.floor(k) - self.lowest[:, None]
        last = self.widths[:, None] - 1
        found = entries[self.starts[:-1, None] + np.clip(place, 0, last).astype(np.int64)]
        return np.where(place < 0, before, np.where(place > last, after, found))


def rough_widths(variance: Array) -> Array:
    """The widths of the tables of bell-shaped laws."""
    return 32 + 20 * np.sqrt(np.fmin(np.abs(variance), 1e16))


class CountLaws(Laws):
    """Laws on the whole numbers, which answer from a table that is made when first needed."""

    # Whether `take` does without the table of all the rows, so that a long pass can go piece by piece.
    divisible = False

    @abstractmethod
    def _tabulate(self) -> Table: ...

    def _tabulate_pmf(self, lowest: Array, highest: Array) -> Table:
        """For laws whose `pmf` has a closed form, and whose `take` may repeat a row."""
        table = Table.empty(lowest, highest - lowest + 1)
        table.values[:] = self.take(table.rows).pmf(table.counts[:, None])[:, 0]
        return table

    @cached_property
    def table(self) -> Table:
        return self._tabulate()

    @cached_property
    def mean(self) -> Array:  # type: ignore[override]
        return self.table.moments()[0]

    @cached_property
    def variance(self) -> Array:  # type: ignore[override]
        return self.table.moments(self.mean)[1]

    def take(self, rows: Array) -> "CountLaws":
        return _SelectedLaws(self, rows)

    def widths(self) -> Array:
        """A quick guess at the number of probabilities in each row of the table.

        Returns
        -------
        ndarray
        """
        return rough_widths(self.variance)

    def cells(self) -> float:
        """The number of probabilities that the table would hold."""
        return self.widths().sum()

    def pieces(self) -> Iterator[tuple[slice | Array, "CountLaws"]]:
        """Runs of rows with their laws, for a pass over more rows than one table should hold.

        Returns
        -------
        iterator of (rows, laws)
        """
        if self.divisible and "table" not in vars(self):
            piece = self.widths().cumsum() // _CELLS_A_PIECE
            if piece.any():
                runs = np.split(np.arange(len(piece)), 1 + np.flatnonzero(np.diff(piece)))
                return ((rows, self.take(rows)) for rows in runs)
        return super().pieces()

    def distances(self, y: Array) -> tuple[Array, Array]:
        """Each row's Σ P(k)², and its ranked probability score at the count y.

        Parameters
        ----------
        y : ndarray
            A count for each law.

        Returns
        -------
        squares, ranked : ndarray
        """
        return distances(self.table.values, self.table.starts, y.astype(np.int64) - self.table.lowest)

    def summed_pmf(self, chosen: Array, last: int) -> Array:
        """The probabilities of the counts up to one, added up over some rows.

        Parameters
        ----------
        chosen : ndarray
            Marks the rows.
        last : int
            The largest count.

        Returns
        -------
        ndarray
        """
        weights = self.table.values * chosen[self.table.rows]
        return np.bincount(np.minimum(self.table.counts, last + 1), weights, last + 2)[:-1]

    @cached_property
    def _tails(self) -> tuple[Array, Array]:
        return running_sums(self.table.values, self.table.starts)

    def pmf(self, k: Array) -> Array:
        """P(Y = k).

        Parameters
        ----------
        k : ndarray
            Counts, with a row for each law or one row for all.

        Returns
        -------
        ndarray
            A row for each law.
        """
        return self.table.look_up(self.table.values, k, 0.0, 0.0) * (k == np.floor(k))

    def cdf(self, k: Array) -> Array:
        """P(Y ≤ k).

        Parameters
        ----------
        k : ndarray
            Counts, with a row for each law or one row for all.

        Returns
        -------
        ndarray
            A row for each law.
        """
        return self.table.look_up(self._tails[0], k, 0.0, 1.0)

    def sf(self, k: Array) -> Array:
        """P(Y > k).

        Parameters
        ----------
        k : ndarray
            Counts, with a row for each law or one row for all.

        Returns
        -------
        ndarray
            A row for each law.
        """
        return self.table.look_up(self._tails[1], k, 1.0, 0.0)

    def quantile(self, q: Array) -> Array:
        """The smallest counts whose cdf reaches the levels.

        Parameters
        ----------
        q : ndarray
            The levels, a vector.

        Returns
        -------
        ndarray
            A row for each law, and a column for each level.
        """
        return self.table.lowest[:, None] + first_reaching(self._tails[0], self.table.starts, q * (1 - ROUNDING))


class _SelectedLaws(CountLaws):
    """Some rows of the table of other laws."""

    def __init__(self, laws: CountLaws, rows: Array) -> None:
        self._laws = laws
        self._rows = rows
        self.mean = laws.mean[rows]
        self.variance = laws.variance[rows]
        self.exact = laws.exact
        self.beyond_support = laws.beyond_support

    def _tabulate(self) -> Table:
        table = self._laws.table
        values = [table.values[table.starts[row] : table.starts[row + 1]] for row in self._rows]
        return Table.from_rows(values, table.lowest[self._rows])

    def logpmf(self, k: Array) -> Array:
        # The whole batch may know the far tails better than its table does.
        counts = np.round(self._laws.mean)
        counts[self._rows] = k
        return self._laws.logpmf(counts)[self._rows]


class _DeferredLaws(CountLaws):
    """Laws that call `make` when first needed. Moments that are not given come from what it makes."""

    def __init__(
        self,
        make: Callable[[], Any],
        mean: Array | None = None,
        variance: Array | None = None,
        *,
        exact: bool = True,
    ) -> None:
        self._make = make
        self.exact = exact
        if mean is not None:
            self.mean = mean
        if variance is not None:
            self.variance = variance


class TabulatedLaws(_DeferredLaws):
    """Laws given by a function that makes their table."""

    def _tabulate(self) -> Table:
        return self._make()

    def __getstate__(self) -> dict[str, object]:
        # The function is often a closure, which does not pickle, so its table goes in its place.
        return {**vars(self), "table": self.table, "_make": None}


def tabulate_draws(draws: Array) -> Table:
    """The empirical law of each row of simulated counts."""
    lowest = draws.min(axis=1)
    check_cells((draws.max(axis=1) - lowest).sum(dtype=float), "The simulated laws", "Forecast fewer steps.")
    rows = [np.bincount(row - low) / len(row) for row, low in zip(draws, lowest)]
    return Table.from_rows(rows, lowest)


class DrawnLaws(_DeferredLaws):
    """The empirical law of each row of the draws that a function makes. Large counts need no table.

    A row that has fewer draws than the others is filled up with NaN.
    """

    def take(self, rows: Array) -> "DrawnLaws":
        return DrawnLaws(lambda: self.draws[rows], self.mean[rows], self.variance[rows], exact=self.exact)

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "draws": self.draws, "_make": None}

    @cached_property
    def draws(self) -> Array:
        return np.sort(self._make(), axis=1)

    @cached_property
    def _sizes(self) -> Array:
        return np.count_nonzero(~np.isnan(self.draws), axis=1, keepdims=True)

    @cached_property
    def mean(self) -> Array:  # type: ignore[override]
        return np.nanmean(self.draws, axis=1)

    @cached_property
    def variance(self) -> Array:  # type: ignore[override]
        return np.nanmean((self.draws - self.mean[:, None]) ** 2, axis=1)

    def cdf(self, k: Array) -> Array:
        points = np.broadcast_to(k, (len(self.draws), k.shape[1]))
        return np.array([row.searchsorted(own, "right") for row, own in zip(self.draws, points)]) / self._sizes

    def sf(self, k: Array) -> Array:
        return 1 - self.cdf(k)

    def pmf(self, k: Array) -> Array:
        return (self.cdf(k) - self.cdf(k - 1)) * (k == np.floor(k))

    def quantile(self, q: Array) -> Array:
        ranks = np.ceil(q * (1 - ROUNDING) * self._sizes).astype(np.int64)
        return np.take_along_axis(self.draws, (ranks - 1).clip(0), axis=1).astype(np.int64)

    @cached_property
    def _pairs(self) -> tuple[Array, Array]:
        """P(X = X′) and E|X − X′|/2 for two draws, from the share of the draws that lie below each step up."""
        rises = np.nan_to_num(np.diff(self.draws))
        shares = np.arange(1, self.draws.shape[1]) / self._sizes
        cdf = np.maximum.accumulate(np.where(rises > 0, shares, 0), axis=1)
        return (np.diff(cdf, prepend=0, append=1) ** 2).sum(axis=1), (rises * shares * (1 - shares)).sum(axis=1)

    def distances(self, y: Array) -> tuple[Array, Array]:
        equal, apart = self._pairs
        return equal, np.nanmean(np.abs(self.draws - y[:, None]), axis=1) - apart

    def _tabulate(self) -> Table:
        check_cells(np.sum(np.nanmax(self.draws, axis=1) - self.draws[:, 0]), "The table", "Use cdf or quantile.")
        return Table.concatenate([tabulate_draws(row[None, ~np.isnan(row)].astype(np.int64)) for row in self.draws])


def predict_from_paths(
    paths: Callable[[], Array],
    first_steps: Callable[[int], CountLaws] | None,
    mean: Array | None,
    variance: Array | None = None,
    total_variance: Array | None = None,
) -> Prediction:
    """The laws of simulated paths, with whatever is known exactly in the place of its simulated value.

    `paths()` has the axes series, step and repetition, and is called only when it is needed. `mean` and `variance` have
    a row for each series. `first_steps(series)` gives the exact laws of the leading steps, whose means no future count
    affects.
    """

    def tabulate() -> Table:
        tables = []
        for series, draws in enumerate(paths()):
            if first_steps is not None:
                tables.append(first_steps(series).table)
                draws = draws[len(tables[-1].lowest) :]
            if len(draws):
                tables.append(tabulate_draws(draws))
        return Table.concatenate(tables)

    means, variances = (None if moment is None else moment.ravel() for moment in (mean, variance))
    return Prediction(
        TabulatedLaws(tabulate, mean=means, variance=variances, exact=False),
        DrawnLaws(lambda: paths().sum(axis=1), None if mean is None else mean.sum(axis=1), total_variance, exact=False),
    )


class JointLaws(_DeferredLaws):
    """Laws that know the `joint` future that they come from. All but their means is worked out when first needed."""

    def __init__(self, joint: Joint, make: Callable[[], CountLaws], mean: Array, *, exact: bool) -> None:
        super().__init__(make, mean, exact=exact)
        self.joints = [joint]

    @cached_property
    def _laws(self) -> CountLaws:
        return self._make()

    @cached_property
    def variance(self) -> Array:  # type: ignore[override]
        return self._laws.variance

    def _tabulate(self) -> Table:
        return self._laws.table

    def logpmf(self, k: Array) -> Array:
        return self._laws.logpmf(k)

    def pieces(self) -> Iterator[tuple[slice | Array, CountLaws]]:
        return self._laws.pieces()


def bisect_cdf(laws: Laws, levels: Array, below: Array, reached: Array) -> Array:
    """The least counts whose cdf reaches the levels, which lie above `below` and up to `reached`. NaN stays NaN."""
    while (is_open := reached - below > 1).any():
        middle = np.where(is_open, (below + reached) // 2, 0)
        is_enough = laws.cdf(middle.astype(float)) >= levels * (1 - ROUNDING)
        below = np.where(is_open & ~is_enough, middle, below)
        reached = np.where(is_open & is_enough, middle, reached)
    return reached


def bisect_quantiles(
    has_reached: Callable[[Array, Array], Array], mean: Array | float, variance: Array | float, odds: Array | float
) -> Array:
    """Each law's least count whose cdf reaches a level, as a float. It is NaN for a law whose mean is.

    `odds` is level/(1 − level), and `has_reached(rows, counts)` says for some of the laws whether a count does.
    """
    # By Cantelli's inequality, the quantile lies between mean − deviation/√odds and mean + deviation·√odds.
    deviation = np.sqrt(variance)
    root = np.sqrt(odds)
    below = np.maximum(np.floor(mean - deviation / root) - 1, -1)
    reached = np.minimum(np.ceil(mean + deviation * root), _LARGEST)
    while len(rows := np.flatnonzero(reached - below > 1)):
        middle = (below[rows] + reached[rows]) // 2
        enough = has_reached(rows, middle)
        reached[rows[enough]] = middle[enough]
        below[rows[~enough]] = middle[~enough]
    return reached
