"""One run of the filter, in stretches of as many rows as its working arrays hold."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from inarx._typing import Array
from inarx.kernels.gamma_filter import FACTOR, POINT, ROW, fill_scales, run_filter
from inarx.kernels.log_terms import tabulate_risings

# The number of shares that a stretch may take. It grows beyond the usual only if a single row needs more.
# A series that fits in one stretch is not run again on the way back.
_ROOM_A_ROW = 1 << 10
_USUAL_ROOM = 1 << 24
_MOST_ROOM = 1 << 25
_SHARES_A_POINT = 16


class BeyondReach(ValueError):
    """No lattice of a reasonable size gives the likelihood."""

    @classmethod
    def at(cls, d: float, rho: float) -> "BeyondReach":
        return cls(
            f"The counts are so unlikely at nu = {1 / d:.6g} and rho = {rho:.6g} that the filter would need too many "
            "components a period. Use parameters nearer the data, such as a smaller nu or rho."
        )


class Stretch(NamedTuple):
    """The rows from `first` to `last`, which is also the first of the next stretch. `entry` is the first lattice."""

    first: int
    last: int
    entry: Array


class Lattices:
    """The filter's `rows`, and the `points` and `shares` of the stretch at hand, as `run_filter` describes them."""

    def __init__(self, counts: Array, rates: Array, d: float, rho: float, precision: Array) -> None:
        self.counts = counts
        self.rates = rates
        self.d = d
        self.rho = rho
        self.precision = precision
        self.scales = np.empty(len(counts))
        self.rows = np.zeros(len(counts), ROW)
        fill_scales(rates, d, rho, self.scales)
        self.expected = rates * self.scales
        carried = rho * self.scales / (1 + d * self.expected)
        self.rows["count"] = counts
        self.rows["expected"] = self.expected
        self.rows["stay"] = carried / (1 - rho + carried)
        self.rows["leave"] = (1 - rho) / (1 - rho + carried)
        self.rows["depth"], self.rows["exponent"] = precision.T
        self._risings = tabulate_risings(int(counts.sum()), d)
        self._stretches: list[Stretch] = []
        self._allocate(min(len(counts) * _ROOM_A_ROW, _USUAL_ROOM))

    def forward(self) -> Iterator[Stretch]:
        """Run the filter, and pause after each stretch."""
        first = 0
        end = len(self.counts) - 1
        entry = np.zeros(1, POINT)
        self.rows["stride"][0] = 1
        while True:
            last = self._run(Stretch(first, end, entry))
            if not np.isfinite(self.rows["log_total"][last]):
                raise BeyondReach.at(self.d, self.rho)
            if first == last < end:
                if len(self.shares) >= _MOST_ROOM:
                    raise BeyondReach.at(self.d, self.rho)
                self._allocate(min(4 * len(self.shares), _MOST_ROOM))
                continue
            self._stretches.append(Stretch(first, last, entry))
            yield self._stretches[-1]
            if last == end:
                return
            first = last
            entry = self.points_of(last, last).copy()
            entry["start"] = entry["size"] = 0

    def backward(self) -> Iterator[Stretch]:
        """After `forward`, the stretches from the last to the first. All but the last have to be run again."""
        yield self._stretches[-1]
        for stretch in self._stretches[-2::-1]:
            self._run(stretch)
            yield stretch

    def points_of(self, first: int, last: int) -> Array:
        """The points of these rows, both included, which must be in the stretch at hand."""
        return self.points[self.rows["start"][first] : self.rows["start"][last] + self.rows["size"][last]]

    def _allocate(self, room: int) -> None:
        self.shares = np.empty(room)
        self.points = np.empty(room // _SHARES_A_POINT, POINT)
        self._factors = np.empty((2, len(self.points)), FACTOR)

    def _run(self, stretch: Stretch) -> int:
        first, last, entry = stretch
        self.points[: len(entry)] = entry
        self.rows["start"][first] = 0
        self.rows["size"][first] = len(entry)
        return run_filter(self.d, self._risings, first, last, self.rows, self.points, self.shares, *self._factors)
