"""Where a weighted sum of basis functions is lowest, and where it crosses zero."""

from collections.abc import Callable

import numpy as np

from inarx._typing import Array
from inarx.estimation.space import Curved
from inarx.models.intensity.basis import Basis

_ZOOM = np.linspace(0, 1, 33)


def _sum(basis: Basis, theta: Array, t: Array) -> Array:
    return (theta @ basis.values(t.ravel())).reshape(t.shape)


def troughs(basis: Basis, theta: Array, grid: Array, values: Array, below: float = 0.0) -> tuple[Array, Array]:
    """The places on the grid of the local minima that may reach below a level, and the exact times of those."""
    if len(grid) < 3:
        return np.empty(0, int), np.empty(0)
    # Between two points of the grid, the sum dips by much less than its second difference.
    steps = values[1:] - values[:-1]
    low = values < below + np.abs(steps[1:] - steps[:-1]).max()
    low[1:] &= steps < 0
    low[:-1] &= steps >= 0
    places = np.flatnonzero(low)
    if not len(places):
        return places, np.empty(0)
    each, left, right = (
        np.arange(len(places)),
        grid[np.maximum(places - 1, 0)],
        grid[np.minimum(places + 1, len(steps))],
    )
    for _ in range(6):
        times = np.minimum(left[:, None] + (right - left)[:, None] * _ZOOM, right[:, None])
        found = _sum(basis, theta, times)
        best = found.argmin(axis=1)
        left, right = times[each, np.maximum(best - 1, 0)], times[each, np.minimum(best + 1, len(_ZOOM) - 1)]
    deeper = found[each, best] < values[places] - 1e-15 * np.abs(values).max()
    return places[deeper], times[each, best][deeper]


def crossings(basis: Basis, theta: Array, start: float, end: float) -> Array | None:
    """The times at which the sum changes sign, or None if it is nowhere negative."""
    grid = basis.grid(start, end)
    grid = np.union1d(grid, troughs(basis, theta, grid, _sum(basis, theta, grid))[1])
    columns = basis.values(grid)
    values = theta @ columns
    if not (values < -1e-9 * (np.abs(theta) @ np.abs(columns))).any():
        return None
    grid = np.union1d(grid, troughs(basis, -theta, grid, -values)[1])
    negative = _sum(basis, theta, grid) < 0
    changes = np.flatnonzero(negative[1:] != negative[:-1])
    left, right = grid[changes], grid[changes + 1]
    for _ in range(55 if len(changes) else 0):
        middle = (left + right) / 2
        before = (_sum(basis, theta, middle) < 0) == negative[changes]
        left, right = np.where(before, middle, left), np.where(before, right, middle)
    return right


class Floor:
    """The conditions that keep the sum non-negative from `start` to `end`: one for each point of a grid.

    A point that is next to a trough moves into it, so the conditions hold between the points as well.
    """

    def __init__(self, basis: Basis, start: float, end: float) -> None:
        self._basis, self._grid = basis, basis.grid(start, end)
        self._columns = basis.values(self._grid)
        self._last: tuple[bytes, Array] = b"", self._columns

    @classmethod
    def covering(cls, basis: Basis, start: float, end: float) -> list["Floor"]:
        """A line plus a cycle is lowest in the first cycle or the last, so the others need no watching."""
        period = basis.period
        if period is None or basis.is_custom or end - start <= (1 + basis.has_trend) * period:
            return [cls(basis, start, end)]
        return [cls(basis, first, first + period) for first in (start, end - period)[: 1 + basis.has_trend]]

    def columns(self, theta: Array) -> Array:
        key, columns = self._last
        if key != theta.tobytes():
            places, times = troughs(self._basis, theta, self._grid, theta @ self._columns)
            columns = self._columns
            if len(places):
                columns = columns.copy()
                columns[:, places] = self._basis.values(times)
            self._last = theta.tobytes(), columns
        return columns

    def constraint(self, label: str, own: slice, unit: Callable[[Array], float]) -> Curved:
        """The conditions on params[own]. `unit` brings an intensity of the data's size to about 1."""

        def slack(params: Array) -> Array:
            return params[own] @ self.columns(params[own]) * unit(params)

        def jacobian(params: Array) -> Array:
            rows = np.zeros((len(self._grid), len(params)))
            rows[:, own] = self.columns(params[own]).T * unit(params)
            return rows

        return Curved(label, slack, jacobian)
