"""An intensity λ(s): a weighted sum θ′b(s) of basis functions, or the exponential of one."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from inarx._limits import check_cells
from inarx._typing import Array
from inarx.models.intensity.basis import Basis
from inarx.models.intensity.extremes import crossings, troughs

_ORDERS = np.array([1, 2, 3, 4, 5, 6, 8, 12, 16, 24, 32, 48, 64])
_RADII = 2.0 ** np.concatenate([np.arange(0, 8, 0.5), np.arange(8, 30, 2)])
_LOG_ERROR = np.log(1e-14)


class Expanded(NamedTuple):
    """Some values, their derivatives (a row for each θ), and a function for the weighted sum of their Hessians."""

    values: Array
    slopes: Array
    curvature: Callable[[Array], Array | float]


Integrator: TypeAlias = Callable[[Array], Expanded]


def _flat(weights: Array) -> float:
    return 0.0


class Intensity(ABC):
    """The form of an intensity, without its coefficients θ."""

    link: str

    def __init__(self, basis: Basis) -> None:
        self.basis = basis

    @abstractmethod
    def predictor(self, level: float) -> float:
        """The θ′b(s) that gives this intensity."""

    @abstractmethod
    def expand(self, theta: Array, columns: Array) -> Expanded:
        """λ at the times where the basis has these values."""

    @abstractmethod
    def over(self, left: Array, right: Array) -> Integrator:
        """The function from θ to ∫λ over each bin."""

    def at(self, theta: Array, t: Array) -> Expanded:
        return self.expand(theta, self.basis.values(t))

    def held(self, theta: Array, edges: Array) -> tuple[Array, Array]:
        """∫max(λ, 0) between the edges, and a mask of the bins in which λ is negative."""
        return self.over(edges[:-1], edges[1:])(theta).values, np.zeros(len(edges) - 1, bool)

    def start(self, level: float, means: Array, held: Array) -> Array:
        """Coefficients for a λ near this level, given the basis' means in the bins. `held` is NaN where free."""
        free = np.isnan(held)
        theta = np.where(free, 0.0, held)
        if self.basis.has_constant and free[0] and not theta.any():
            theta[0] = self.predictor(level)
        elif free.any():
            scale = np.maximum(np.abs(means[free]).max(axis=1), 1e-300)
            wanted = self.predictor(level) - theta @ means
            theta[free] = np.linalg.lstsq(means[free].T / scale, wanted, rcond=None)[0] / scale
        return theta

    def draw_times(self, theta: Array, edges: Array, factors: Array, rng: np.random.Generator) -> Array:
        """Events of the intensity factors·max(λ, 0), with a factor for each bin, by thinning (Lewis and Shedler)."""
        grid = self.basis.grid(edges[0], edges[-1])
        peaks = troughs(self.basis, -theta, grid, -theta @ self.basis.values(grid), below=np.inf)[1]
        cuts = np.unique(np.concatenate([grid, peaks, edges, np.linspace(edges[0], edges[-1], 257)]))
        left, right = cuts[:-1], cuts[1:]
        # No peak lies inside a cell, so λ is highest at one of its ends.
        ends = (self.at(theta, np.nextafter(one, other)).values for one, other in ((left, right), (right, left)))
        ceiling = 1.01 * np.maximum(np.maximum(*ends), 0.0)
        expected = ceiling * (right - left) * factors[np.searchsorted(edges, left, "right") - 1]
        check_cells(expected.sum() * (len(theta) + 5), "The simulated events", "Use a shorter span of time.")
        cell = np.repeat(np.arange(len(left)), rng.poisson(expected))
        if not len(cell):
            return np.empty(0)
        times = rng.uniform(left[cell], right[cell])
        return np.sort(times[rng.random(len(cell)) * ceiling[cell] < self.at(theta, times).values])


class Identity(Intensity):
    link = "identity"

    def predictor(self, level: float) -> float:
        return level

    def expand(self, theta: Array, columns: Array) -> Expanded:
        return Expanded(theta @ columns, columns, _flat)

    def over(self, left: Array, right: Array) -> Integrator:
        columns = self.basis.integrals(left, right)
        return lambda theta: self.expand(theta, columns)

    def held(self, theta: Array, edges: Array) -> tuple[Array, Array]:
        zeros = crossings(self.basis, theta, edges[0], edges[-1])
        if zeros is None:
            values, negative = super().held(theta, edges)
            return np.maximum(values, 0.0), negative
        cuts = np.union1d(edges, zeros)
        columns = self.basis.integrals(cuts[:-1], cuts[1:])
        pieces, bins = theta @ columns, np.searchsorted(edges, cuts[:-1], "right") - 1
        # A crossing within rounding of an edge leaves a sliver, which does not count.
        negative = (pieces < 0) & (np.diff(cuts) > 1e-6 * np.diff(edges)[bins])
        count = len(edges) - 1
        return np.bincount(bins, np.maximum(pieces, 0.0), count), np.bincount(bins, negative, count) > 0


class Log(Intensity):
    link = "log"

    def predictor(self, level: float) -> float:
        return float(np.log(level))

    def expand(self, theta: Array, columns: Array) -> Expanded:
        values = np.exp(theta @ columns)
        slopes = columns * values
        return Expanded(values, slopes, lambda weights: (slopes * weights) @ columns.T)

    def over(self, left: Array, right: Array) -> Integrator:
        return _ExponentialIntegrals(self.basis, left, right)


class _ExponentialIntegrals:
    """∫exp θ′b(s) ds by a Gaussian rule whose order suits θ, so that it is exact to rounding at the least cost."""

    def __init__(self, basis: Basis, left: Array, right: Array) -> None:
        self._basis, self._panels = basis, basis.panels(left, right)
        self._growth = basis.growth(_RADII * np.max(self._panels.right - self._panels.left, initial=0) / 2)
        self.rules: dict[int, tuple[Array, Array]] = {}

    def _order(self, theta: Array) -> int:
        """If the exponent changes by at most g within R half-widths, q nodes leave an error of about e^g/(2R)^2q."""
        needed = ((np.abs(theta) @ self._growth - _LOG_ERROR) / (2 * np.log(2 * _RADII))).min()
        return int(_ORDERS[min(np.searchsorted(_ORDERS, max(needed, self._basis.least_order)), len(_ORDERS) - 1)])

    def __call__(self, theta: Array) -> Expanded:
        order, panels = self._order(theta), self._panels
        if (rule := self.rules.get(order)) is None:
            nodes, weights = panels.rule(order)
            rule = self.rules[order] = self._basis.values(nodes), weights
        columns, weights = rule
        flat = columns.reshape(len(theta), -1)
        masses = np.exp(theta @ flat).reshape(weights.shape) * weights

        def curvature(of_bins: Array) -> Array:
            return (flat * (masses * panels.by_panel(of_bins)).ravel()) @ flat.T

        slopes = panels.by_bin(np.einsum("kqn,qn->kn", columns, masses))
        return Expanded(panels.by_bin(masses.sum(axis=0)[None])[0], slopes, curvature)


LINKS: dict[str, type[Intensity]] = {"identity": Identity, "log": Log}
