"""An intensity λ(s): a weighted sum θ′b(s) of basis functions, or the exponential of one, and where it is lowest."""

from collections.abc import Callable
from functools import cache, lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.optimize.elementwise import find_root

from inarx._limits import check_cells
from inarx._typing import Array
from inarx.estimation.covariance import pseudo_inverse
from inarx.estimation.space import Curved
from inarx.models.intensity.basis import RESOLVED_ORDER, Basis

_ORDERS = np.array([1, 2, 3, 4, 5, 6, 8, 12, 16, 24, 32, 48, 64])
_RADII = 2.0 ** np.concatenate([np.arange(0, 8, 0.5), np.arange(8, 30, 2)])
_LOG_ERROR = np.log(1e-14)
_ZOOM = np.linspace(-1, 1, 33)


class Expanded(NamedTuple):
    """Some values, their derivatives (a row for each θ), and a function for the weighted sum of their Hessians."""

    values: Array
    slopes: Array
    curvature: Callable[[Array], Array | float]


Integrator: TypeAlias = Callable[[Array], Expanded]


class Intensity:
    """The form λ = θ′b(s) of an intensity, without its coefficients θ."""

    def __init__(self, basis: Basis) -> None:
        self.basis = basis

    def predictor(self, level: float) -> float:
        """The θ′b(s) that gives this intensity."""
        return level

    def expand(self, theta: Array, columns: Array) -> tuple[Array, Array]:
        """λ and its derivatives, at the times where the basis has these values."""
        return theta @ columns, columns

    def over(self, left: Array, right: Array) -> Integrator:
        """The function from θ to ∫λ over each bin."""
        columns = self.basis.integrals(left, right)
        return lambda theta: Expanded(theta @ columns, columns, lambda weights: 0.0)

    def held(self, theta: Array, edges: Array) -> tuple[Array, Array]:
        """∫max(λ, 0) between the edges, and a mask of the bins in which λ is negative."""
        cuts = np.union1d(edges, crossings(self.basis, theta, edges[0], edges[-1]))
        columns = self.basis.integrals(cuts[:-1], cuts[1:])
        pieces = theta @ columns
        count = len(edges) - 1
        bins = np.searchsorted(edges, cuts[:-1], "right") - 1
        # Rounding does not count, and neither does the sliver that a crossing within rounding of an edge leaves.
        negative = (pieces < -1e-9 * np.abs(theta) @ np.abs(columns)) & (np.diff(cuts) > 1e-6 * np.diff(edges)[bins])
        return np.bincount(bins, np.maximum(pieces, 0.0), count), np.bincount(bins, negative, count) > 0

    def start(self, level: float, means: Array, held: Array) -> Array:
        """Coefficients for a λ near this level, given the basis' means in the bins. `held` is NaN where free."""
        free = np.isnan(held)
        theta = np.where(free, 0.0, held)
        if self.basis.has_constant and free[0] and not theta.any():
            theta[0] = self.predictor(level)
        elif free.any():
            wanted = self.predictor(level) - theta @ means
            theta[free] = pseudo_inverse(means[free] @ means[free].T) @ (means[free] @ wanted)
        return theta

    def draw_times(self, theta: Array, edges: Array, factors: Array, rng: np.random.Generator) -> Array:
        """Events of the intensity factors·max(λ, 0), with a factor for each bin, by thinning."""

        def at(times: Array) -> Array:
            return self.expand(theta, self.basis.values(times))[0]

        grid = self.basis.grid(edges[0], edges[-1])
        peaks = troughs(self.basis, -theta, grid, -theta @ self.basis.values(grid), np.inf)[1]
        cuts = np.unique(np.concatenate([grid, peaks, edges, np.linspace(edges[0], edges[-1], 257)]))
        left = cuts[:-1]
        right = cuts[1:]
        # No peak lies inside a cell, so λ is highest at one of its ends.
        ceiling = 1.01 * np.maximum(at(np.nextafter(left, right)), at(np.nextafter(right, left))).clip(0.0)
        expected = ceiling * (right - left) * factors[np.searchsorted(edges, left, "right") - 1]
        check_cells(expected.sum() * (len(theta) + 5), "The simulated events", "Use a shorter span of time.")
        cell = np.repeat(np.arange(len(left)), rng.poisson(expected))
        if not len(cell):
            return np.empty(0)
        times = rng.uniform(left[cell], right[cell])
        return np.sort(times[rng.random(len(cell)) * ceiling[cell] < at(times)])


class LogIntensity(Intensity):
    """The form λ = exp θ′b(s)."""

    def predictor(self, level: float) -> float:
        return np.log(level)

    def expand(self, theta: Array, columns: Array) -> tuple[Array, Array]:
        values = np.exp(theta @ columns)
        return values, columns * values

    def held(self, theta: Array, edges: Array) -> tuple[Array, Array]:
        values = self.over(edges[:-1], edges[1:])(theta).values
        return values, values < 0

    def over(self, left: Array, right: Array) -> Integrator:
        """By a Gaussian rule whose order suits θ, so that it is exact to rounding at the least cost."""
        panels = self.basis.panels(left, right)
        growth = self.basis.growth(_RADII * np.max(panels.right - panels.left, initial=0) / 2)
        # Nothing is known of how fast a function of the user's grows.
        least_order = 2 * RESOLVED_ORDER * self.basis.is_custom

        @cache
        def rule(order: int) -> tuple[Array, Array]:
            nodes, weights = panels.rule(order)
            return self.basis.values(nodes), weights

        def integrate(theta: Array) -> Expanded:
            # If the exponent changes by at most g within R half-widths, q nodes leave an error of about e^g/(2R)^2q.
            needed = ((np.abs(theta) @ growth - _LOG_ERROR) / (2 * np.log(2 * _RADII))).min()
            columns, weights = rule(_ORDERS[np.searchsorted(_ORDERS[:-1], max(needed, least_order))])
            flat = columns.reshape(len(theta), -1)
            masses = np.exp(theta @ flat).reshape(weights.shape) * weights

            def curvature(of_bins: Array) -> Array:
                return (flat * (masses * of_bins[panels.owner]).ravel()) @ flat.T

            slopes = panels.by_bin(np.einsum("kqn,qn->kn", columns, masses))
            return Expanded(panels.by_bin(masses.sum(axis=0)[None])[0], slopes, curvature)

        return integrate


LINKS = {"identity": Intensity, "log": LogIntensity}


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
    times = grid[places]
    reach = grid[1] - grid[0]
    for _ in range(6):
        around = (times[:, None] + reach * _ZOOM).clip(grid[0], grid[-1])
        found = np.tensordot(theta, basis.values(around), 1)
        times = around[np.arange(len(places)), found.argmin(axis=1)]
        reach *= _ZOOM[1] - _ZOOM[0]
    deeper = found.min(axis=1) < values[places] - 1e-15 * np.abs(values).max()
    return places[deeper], times[deeper]


def crossings(basis: Basis, theta: Array, start: float, end: float) -> Array:
    """The times at which the sum changes sign."""
    grid = basis.grid(start, end)
    values = theta @ basis.values(grid)
    dips = troughs(basis, theta, grid, values)[1]
    if not len(dips) and values.min() >= 0:
        return dips
    grid = np.unique(np.concatenate([grid, dips, troughs(basis, -theta, grid, -values)[1]]))
    changes = np.flatnonzero(np.diff(theta @ basis.values(grid) < 0))
    found = find_root(lambda times: theta @ basis.values(times), (grid[changes], grid[changes + 1]))
    # Where the sum only touches zero at a point of the grid, rounding can undo the bracket, and `x` is then NaN.
    return np.choose(np.abs(found.f_bracket).argmin(axis=0), found.bracket)


def watched_spans(basis: Basis, start: float, end: float) -> list[tuple[float, float]]:
    """Where the sum may be lowest. For a line plus a cycle that is the first cycle or the last."""
    period = basis.period
    if period is None or basis.is_custom or end - start <= (1 + basis.has_trend) * period:
        return [(start, end)]
    return [(start, start + period), (end - period, end)][: 1 + basis.has_trend]


def non_negative(label: str, basis: Basis, grid: Array, own: slice, unit: Callable[[Array], float]) -> Curved:
    """The conditions that keep the sum with the weights params[own] non-negative: one for each point of a grid.

    A point that is next to a trough moves into it, so the conditions hold between the points as well. `unit` brings
    an intensity of the data's size to about 1.
    """
    on_grid = basis.values(grid)

    @lru_cache(1)
    def columns_at(*weights: float) -> Array:
        theta = np.array(weights)
        places, times = troughs(basis, theta, grid, theta @ on_grid)
        columns = on_grid.copy()
        if len(places):
            columns[:, places] = basis.values(times)
        return columns

    def slack(params: Array) -> Array:
        return params[own] @ columns_at(*params[own]) * unit(params)

    def jacobian(params: Array) -> Array:
        rows = np.zeros((len(grid), len(params)))
        rows[:, own] = columns_at(*params[own]).T * unit(params)
        return rows

    return Curved(label, slack, jacobian)
