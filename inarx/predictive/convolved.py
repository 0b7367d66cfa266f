"""Sums of independent counts: windows of probabilities, and laws of survivors plus arrivals that need no table.

With large counts such a table has millions of entries a row, nearly all in the long tail of the arrivals. But the
survivors have a narrower law, and each answer is an average over it of something that the arrivals' law supplies.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import partial, reduce
from itertools import chain, combinations_with_replacement, groupby
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from scipy import fft, signal

from inarx._typing import Array
from inarx.predictive.laws import ROUNDING, CountLaws, Table, bisect_quantiles

_NEGLIGIBLE = 1e-20
# Beyond this many products a convolution goes through the FFT, unless one of the two sequences is this short.
_MOST_PRODUCTS = 2e6
_SHORT = 100
# The FFT's rounding errors stay below this share of its largest result.
_NOISE = 1e-15
# For a variable Z and a whole number k, these are P(Z = k), P(Z ≤ k), P(Z > k) and E|Z − k|.
Quantity: TypeAlias = Literal["pmf", "cdf", "sf", "distance"]

# One convolution costs about as much as this many averages at single counts.
_AVERAGES_A_CONVOLUTION = 20
_LARGEST = 2.0**62


class Pmf(NamedTuple):
    """The probabilities of the counts from `lowest` up."""

    lowest: int
    values: Array

    @classmethod
    def of_counts(cls, counts: Array, weights: Array) -> "Pmf":
        return cls(int(counts.min()), np.bincount(counts - counts.min(), weights))

    @property
    def highest(self) -> int:
        return self.lowest + len(self.values) - 1

    @property
    def counts(self) -> Array:
        return self.lowest + np.arange(len(self.values))

    def trimmed(self) -> "Pmf":
        """Without the negligible counts at either end, and scaled to add up to 1."""
        matters = self.values > _NEGLIGIBLE
        first = int(matters.argmax())
        values = self.values[first : len(matters) - matters[::-1].argmax()]
        return Pmf(self.lowest + first, values / values.sum())

    def plus(self, other: "Pmf") -> "Pmf":
        """The law of the sum of two independent counts."""
        values = convolve(self.values, other.values)
        if not _is_direct(len(self.values), len(other.values)):
            values[values < _NOISE * values.max()] = 0.0
        return Pmf(self.lowest + other.lowest, values).trimmed()

    def minus(self, other: "Pmf") -> "Pmf":
        """The law of the difference of two independent counts."""
        if other is not self or _is_direct(len(self.values), len(self.values)):
            return Pmf(self.lowest - other.highest, convolve(self.values, other.values[::-1]))
        half = autocorrelation(self.values, len(self.values) - 1)
        return Pmf(1 - len(half), np.concatenate([half[:0:-1], half]))


def _is_direct(first: int, second: int) -> bool:
    return first * second <= _MOST_PRODUCTS or min(first, second) <= _SHORT


def convolve(first: Array, second: Array) -> Array:
    """The whole convolution. That of long sequences has errors of about 1e-16 of its largest value."""
    return np.convolve(first, second) if _is_direct(len(first), len(second)) else signal.fftconvolve(first, second)


def autocorrelation(values: Array, reach: int) -> Array:
    """Σ_k values[k]·values[k + d], for d = 0..reach."""
    size = fft.next_fast_len(len(values) + reach, real=True)
    spectrum = fft.rfft(values, size)
    return fft.irfft(spectrum.real**2 + spectrum.imag**2, size)[: reach + 1]


def mix(laws: Sequence[Pmf], weights: Array) -> Pmf:
    lowest = min(law.lowest for law in laws)
    values = np.zeros(max(law.highest for law in laws) + 1 - lowest)
    for law, weight in zip(laws, weights):
        values[law.lowest - lowest : law.highest + 1 - lowest] += weight * law.values
    return Pmf(lowest, values)


def as_table(laws: Sequence[Pmf]) -> Table:
    return Table.from_rows([law.values for law in laws], np.array([law.lowest for law in laws], np.int64))


class Arrivals(ABC):
    """The law of a whole number Z."""

    @abstractmethod
    def over(self, quantity: Quantity, first: int, length: int) -> Array:
        """The quantity at so many whole numbers from `first` up."""

    @abstractmethod
    def minus(self, other: Any, reach: int) -> "Arrivals":
        """The law of Z less an independent variable of the same kind. It need answer only within ±`reach`."""

    def after(self, survivors: Pmf, quantity: Quantity, count: int) -> float:
        """The quantity at one count, for Z plus independent survivors."""
        values = self.over(quantity, count - survivors.highest, len(survivors.values))
        return float(np.einsum("i,i", values, survivors.values[::-1]))

    def after_over(self, survivors: Pmf, quantity: Quantity, first: int, length: int) -> Array:
        """`after` at so many counts from `first` up."""
        skipped = len(survivors.values) - 1
        values = self.over(quantity, first - survivors.highest, length + skipped)
        return convolve(values, survivors.values)[skipped:][:length]


class Component(NamedTuple):
    """With the probability `weight`, a count is the sum of these two independent parts."""

    weight: float
    survivors: Pmf
    arrivals: Arrivals


class ConvolvedLaws(CountLaws):
    """The same laws as `tabulated`, where `components(row)` gives each row's law as a mixture of sums."""

    def __init__(self, tabulated: CountLaws, components: Callable[[int], list[Component]]) -> None:
        self._tabulated = tabulated
        self._components = components
        self.mean = tabulated.mean
        self.variance = tabulated.variance

    def _tabulate(self) -> Table:
        return self._tabulated.table

    def cells(self) -> float:
        return self._tabulated.cells()

    def logpmf(self, k: Array) -> Array:
        return self._tabulated.logpmf(k)

    def take(self, rows: Array) -> CountLaws:
        return ConvolvedLaws(self._tabulated.take(rows), partial(_of_row, self._components, rows))

    def _rows(self) -> Iterator[list[Component]]:
        return map(self._components, range(len(self.mean)))

    def _at(self, quantity: Quantity, k: Array) -> Array:
        counts = np.floor(k).clip(-1, _LARGEST).astype(np.int64)
        counts = np.broadcast_to(counts, (len(self.mean), counts.shape[1]))
        values = [_at_counts(row, quantity, own) for row, own in zip(self._rows(), counts)]
        return np.reshape(values, counts.shape).clip(0.0, 1.0)

    def pmf(self, k: Array) -> Array:
        return self._at("pmf", k) * (k == np.floor(k))

    def cdf(self, k: Array) -> Array:
        return np.where(k >= _LARGEST, 1.0, self._at("cdf", k))

    def sf(self, k: Array) -> Array:
        return np.where(k < 0, 1.0, self._at("sf", k))

    def quantile(self, q: Array) -> Array:
        levels = q * (1 - ROUNDING)
        quantiles = [
            bisect_quantiles(partial(_has_reached, row, levels), mean, variance, levels / (1 - levels))
            for row, mean, variance in zip(self._rows(), self.mean, self.variance)
        ]
        return np.array(quantiles, np.int64)

    def distances(self, y: Array) -> tuple[Array, Array]:
        """With X′ an independent copy of X, they are P(X = X′) and E|X − y| − E|X − X′|/2."""
        squares, ranked = np.zeros((2, len(y)))
        for i, row in enumerate(self._rows()):
            ranked[i] = _at_count(row, "distance", int(y[i]))
            for one, other in combinations_with_replacement(row, 2):
                weight = one.weight * other.weight * (1 if one is other else 2)
                survivors = one.survivors.minus(other.survivors)
                arrivals = one.arrivals.minus(other.arrivals, max(-survivors.lowest, survivors.highest))
                squares[i] += weight * arrivals.after(survivors, "pmf", 0)
                ranked[i] -= weight * arrivals.after(survivors, "distance", 0) / 2
        return squares, ranked

    def summed_pmf(self, chosen: Array, last: int) -> Array:
        totals = np.zeros(last + 1)
        parts = chain.from_iterable(map(self._components, np.flatnonzero(chosen).tolist()))
        # A run of parts with the same arrivals needs one convolution, of their survivors' summed laws.
        for arrivals, run in groupby(parts, lambda part: part.arrivals):
            weighted = (Pmf(survivors.lowest, weight * survivors.values) for weight, survivors, _ in run)
            totals += arrivals.after_over(reduce(lambda *two: mix(two, np.ones(2)), weighted), "pmf", 0, last + 1)
        return totals.clip(0.0)


def _of_row(components: Callable[[int], list[Component]], rows: Array, place: int) -> list[Component]:
    return components(rows[place])


def _at_count(row: list[Component], quantity: Quantity, count: int) -> float:
    return sum(weight * arrivals.after(survivors, quantity, count) for weight, survivors, arrivals in row)


def _at_counts(row: list[Component], quantity: Quantity, counts: Array) -> Array:
    """Counts that lie close together share a convolution."""
    values = np.empty(len(counts))
    span = 4 * max(len(part.survivors.values) for part in row) + 1000
    order = np.argsort(counts)
    for places in np.split(order, 1 + np.flatnonzero(np.diff(counts[order] // span))):
        if len(places) < _AVERAGES_A_CONVOLUTION:
            values[places] = [_at_count(row, quantity, count) for count in counts[places].tolist()]
        else:
            first, last = counts[places[[0, -1]]].tolist()
            runs = (weight * own.after_over(kept, quantity, first, last + 1 - first) for weight, kept, own in row)
            values[places] = np.take(sum(runs), counts[places] - first)
    return values


def _has_reached(row: list[Component], levels: Array, places: Array, counts: Array) -> Array:
    """Each level is tested in its smaller tail, which keeps its digits."""
    return np.array(
        [
            _at_count(row, "sf", int(count)) <= 1 - level if level > 0.5 else _at_count(row, "cdf", int(count)) >= level
            for level, count in zip(levels[places], counts)
        ]
    )
