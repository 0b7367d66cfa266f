"""What `ConvolvedLaws` needs of an innovation, from the window of its probabilities."""

from functools import cached_property

import numpy as np

from inarx._typing import Array
from inarx.predictive.convolved import Arrivals, Quantity
from inarx.predictive.pmf import Pmf, autocorrelation


class TabulatedArrivals(Arrivals):
    """The law of a count with these probabilities."""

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
