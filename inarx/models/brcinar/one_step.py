"""The laws of the sample's counts, each given the counts before it."""

from functools import cached_property

import numpy as np

from inarx._limits import check_cells
from inarx._typing import Array
from inarx.models.brcinar.process import RandomCoefficientProcess, arrivals
from inarx.predictive.convolved import Arrivals, Component, ConvolvedLaws, Pmf, Quantity, as_table, autocorrelation
from inarx.predictive.laws import CountLaws, Table

# Laws that are wider than this on average answer sooner from their two parts than from a table.
_WIDE = 30_000


class RandomCoefficientLaws(CountLaws):
    """A law for each row of lags and its rate. `series` says which of the processes each row follows."""

    divisible = True

    def __init__(self, processes: list[RandomCoefficientProcess], series: Array, lagged: Array, rates: Array) -> None:
        self._processes = processes
        self._series = series
        self._lagged = lagged
        self._rates = rates
        self.mean, self.variance, self._widths = np.empty((3, len(rates)))
        for i, process in enumerate(processes):
            rows = series == i
            self.mean[rows], self.variance[rows] = process.moments(lagged[rows], rates[rows])
            self._widths[rows] = process.width(self.variance[rows], rates[rows])
        self._latest: dict[tuple[int, float], TabulatedArrivals] = {}

    def quickest(self) -> CountLaws:
        """These laws, in the form that suits their width."""
        return ConvolvedLaws(self, self._components) if self._widths.sum() > _WIDE * len(self._widths) else self

    def _components(self, row: int) -> list[Component]:
        process = self._processes[self._series[row]]
        rate = self._rates[row]
        # Without regressors, a series has the same arrivals in every row.
        if (law := self._latest.get((self._series[row], rate))) is None:
            law = TabulatedArrivals(arrivals(rate, process.sigma2))
            self._latest = {(self._series[row], rate): law}
        return [Component(1.0, process.survivors(self._lagged[row]), law)]

    def widths(self) -> Array:
        return self._widths

    def take(self, rows: Array) -> "RandomCoefficientLaws":
        return RandomCoefficientLaws(self._processes, self._series[rows], self._lagged[rows], self._rates[rows])

    def _tabulate(self) -> Table:
        check_cells(self.cells(), "The table of probabilities", "Ask for fewer periods.")
        distinct, same = np.unique(
            np.column_stack([self._series, self._rates, self._lagged]), axis=0, return_inverse=True
        )
        laws = [self._processes[int(row[0])].law_after(row[2:], row[1]) for row in distinct]
        return as_table([laws[i] for i in same.ravel()])

    def logpmf(self, k: Array) -> Array:
        result = np.full(len(k), -np.inf)
        for i, process in enumerate(self._processes):
            rows = (self._series == i) & (k >= 0) & (k == np.floor(k))
            if rows.any():
                result[rows] = process.logpmf(k[rows].astype(np.int64), self._lagged[rows], self._rates[rows])
        return result


class TabulatedArrivals(Arrivals):
    """What `ConvolvedLaws` needs of an innovation, from the window of its probabilities."""

    def __init__(self, law: Pmf) -> None:
        self._lowest, self._values = law
        self._difference = _Difference(np.empty(0), 0.0)

    @cached_property
    def _below(self) -> Array:
        return self._values.cumsum()

    @cached_property
    def _above(self) -> Array:
        return np.append(self._values[:0:-1].cumsum()[::-1], 0.0)

    def over(self, quantity: Quantity, first: int, length: int) -> Array:
        start = first - self._lowest
        if quantity == "pmf":
            return _padded(self._values, start, length, 0.0, 0.0)
        if quantity == "cdf":
            return _padded(self._below, start, length, 0.0, 1.0)
        if quantity == "sf":
            return _padded(self._above, start, length, 1.0, 0.0)
        # E|Z − k| is the sum of P(Z ≤ j) over j < k and of P(Z > j) over j ≥ k.
        place = min(max(start, 0), len(self._values))
        at_first = self._below[:place].sum() + self._above[place:].sum() + abs(start - place)
        return at_first + np.append(0.0, (2 * self.over("cdf", first, length - 1) - 1).cumsum())

    def minus(self, other: "TabulatedArrivals", reach: int) -> Arrivals:
        assert other is self
        if reach > self._difference.reach:
            # The margin spares a new transform for each later row that reaches a little further.
            reach = max(reach, 2 * self._difference.reach, len(self._values) // 8)
            self._difference = _Difference(autocorrelation(self._values, reach), 2 * self._below @ self._above)
        return self._difference


class _Difference(Arrivals):
    """A law that is symmetric about zero, from its probabilities of 0, 1, … and its mean absolute value."""

    def __init__(self, half: Array, mean_distance: float) -> None:
        self.reach = len(half) - 1
        # From k to k + 1, E|Z − k| grows by P(−k ≤ Z ≤ k).
        growth = 2 * half[:-1].cumsum() - half[:1]
        self._halves = {"pmf": half, "distance": mean_distance + np.append(0.0, growth.cumsum())}

    def over(self, quantity: Quantity, first: int, length: int) -> Array:
        return self._halves[quantity][np.abs(np.arange(first, first + length))]

    def minus(self, other: Arrivals, reach: int) -> Arrivals:
        raise NotImplementedError


def _padded(values: Array, start: int, length: int, before: float, after: float) -> Array:
    """values[start : start + length], continued by `before` and `after` beyond their ends."""
    inside = values[max(start, 0) : max(start + length, 0)]
    if len(inside) == length:
        return inside
    ahead = min(max(-start, 0), length)
    return np.concatenate([np.full(ahead, before), inside, np.full(length - ahead - len(inside), after)])
