"""Running the filter on lattices that are deep and fine enough for the data."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from inarx._limits import check_cells
from inarx._typing import Array
from inarx.kernels.gamma_filter import POINT, ROW, run_filter, scales_before, smooth_weights
from inarx.kernels.log_terms import tabulate_risings
from inarx.models.gamma_cox.mixtures import GammaMixtures

# Weights are kept down to exp(−75), and a stride may err by exp(−33), until a row needs more.
USUAL_PRECISION = (75.0, 33.0)
_LARGEST_ERROR = 1e-12
_ATTEMPTS = 16
# The number of shares that a stretch may take. Only the pages that are written to take memory.
_SHARES = 1 << 25
_SHARES_A_POINT = 16


class BeyondReach(ValueError):
    """No lattice of a reasonable size gives the likelihood."""


class Stretch(NamedTuple):
    """The rows from `first` to `last`, which is also the first of the next stretch. `entry` is the first lattice."""

    first: int
    last: int
    entry: Array


class GammaFilter:
    """One run over counts with these mean rates, under a chain with mean 1, the variance d and the autocorrelation rho.

    It adds a row for the period after the sample. That one and each missing count are a count of 0 at a rate of 0.
    The run goes in stretches of as many rows as its working arrays hold, and is repeated with more precision until no
    row's error estimate is too large.

    Parameters
    ----------
    precision : array_like
        The depth and the exponent to try first, for all the rows or for each.
    floor : float
        Counts that seem less likely than this are not worth a deeper lattice, and raise `BeyondReach`.

    Attributes
    ----------
    rows, points, shares : ndarray
        As `run_filter` describes them. The last two are those of the stretch at hand.
    scales, expected : ndarray
        r before each count, and the rate times r.
    terms : ndarray
        Each count's log-probability given those before it.
    """

    def __init__(
        self,
        y: Array,
        rates: Array,
        d: float,
        rho: float,
        precision: ArrayLike = USUAL_PRECISION,
        floor: float = -np.inf,
    ) -> None:
        self.counts = np.append(np.nan_to_num(y), 0).astype(np.int64)
        self.rates = np.append(np.where(np.isnan(y), 0.0, rates), 0.0)
        self.d = d
        self.rho = rho = max(rho, 1e-100)
        self.scales = scales_before(self.rates, d, rho)
        self.expected = self.rates * self.scales
        growth = 1 + d * self.expected
        carried = rho * self.scales / growth
        self.rows = rows = np.zeros(len(self.counts), ROW)
        rows["count"] = self.counts
        rows["expected"] = self.expected
        rows["stay"] = carried / (1 - rho + carried)
        rows["leave"] = (1 - rho) / (1 - rho + carried)
        rows["stride"][0] = 1
        self._risings = tabulate_risings(int(self.counts.sum()), d)
        self.shares = np.empty(_SHARES)
        self.points = np.empty(_SHARES // _SHARES_A_POINT, POINT)

        shared = special.xlogy(self.counts, self.expected / growth) - special.gammaln(self.counts + 1)
        self.precision = np.full((len(rows), 2), precision)
        for attempt in range(_ATTEMPTS):
            rows["depth"], rows["exponent"] = self.precision.T
            self._run_through()
            self.terms = (rows["log_total"] + shared)[:-1]
            inexact = ~(np.abs(rows["error"]) < _LARGEST_ERROR)
            if not inexact.any():
                return
            if self.terms.sum() < floor:
                break
            # Count the inexact rows among the next `reach` ones. The reach doubles with each attempt.
            ahead = inexact[::-1].cumsum()[::-1]
            reach = 16 << attempt
            ahead[:-reach] -= ahead[reach:]
            self.precision[ahead > 0] *= 4
        raise self._beyond_reach()

    def _beyond_reach(self) -> BeyondReach:
        return BeyondReach(
            f"The counts are so unlikely at nu = {1 / self.d:.6g} and rho = {self.rho:.6g} that the filter would need "
            "too many components a period. Use parameters nearer the data, such as a smaller nu or rho."
        )

    def _run(self, first: int, last: int, entry: Array) -> Stretch:
        """Filter toward the row `last`, as far as the arrays allow."""
        self.points[: len(entry)] = entry
        self.rows["start"][first] = 0
        self.rows["size"][first] = len(entry)
        last = run_filter(self.d, self._risings, first, last, self.rows, self.points, self.shares)
        self._at_hand = first
        return Stretch(first, last, entry)

    def _run_through(self) -> None:
        self._stretches = []
        first = 0
        end = len(self.rows) - 1
        entry = np.zeros(1, POINT)
        while True:
            stretch = self._run(first, end, entry)
            if first == stretch.last < end or not np.isfinite(self.rows["log_total"][stretch.last]):
                raise self._beyond_reach()
            self._stretches.append(stretch)
            first = stretch.last
            entry = self.points[self.rows["start"][first] :][: self.rows["size"][first]].copy()
            entry["size"] = entry["start"] = 0
            if first == end:
                self._last_lattice = entry
                return

    def _check_size(self, copies: int) -> None:
        check_cells(copies * self.rows["size"].sum(), "The hidden rate", "Take a part of the series.")

    def _take_up(self, stretch: Stretch) -> None:
        if stretch.first != self._at_hand:
            self._run(*stretch)

    def smoothed_stretches(self) -> Iterator[tuple[Stretch, Array]]:
        """Take up each stretch in turn, and give the weights of its points given all the counts."""
        self._check_size(1)
        smoothed = []
        end = self._last_lattice["weight"]
        for stretch in reversed(self._stretches):
            self._take_up(stretch)
            weights = np.append(np.zeros(self.rows["start"][stretch.last]), end)
            smooth_weights(stretch.first, stretch.last, self.rows, self.points, self.shares, weights)
            smoothed.append(weights)
            end = weights[: len(stretch.entry)]
        for stretch in self._stretches:
            self._take_up(stretch)
            yield stretch, smoothed.pop()

    def moments(self) -> Array:
        """Each count's mean and variance given those before it, a row each."""
        level = 1 + self.d * self.rows["mean"]
        mean = self.expected * level
        return np.array([mean, mean + self.expected**2 * self.d * (level + self.d * self.rows["variance"])])[:, :-1]

    def predicted(self) -> GammaMixtures:
        """The chain in each row, given the counts before it."""
        return self._mixtures("log_prior", self.scales, 0)

    def filtered(self) -> GammaMixtures:
        """The chain in each row, given the counts up to its own."""
        return self._mixtures("log_weight", self.scales / (1 + self.d * self.expected), self.counts)

    def following(self) -> GammaMixtures:
        """The chain in the period after the sample."""
        points = self._last_lattice
        row = self.rows[-1:]
        scale = self.d * self.scales[-1:]
        return GammaMixtures(1 / self.d, scale, points["m"][:1], row["stride"], row["size"], points["log_prior"])

    def _mixtures(self, weights: str, r: Array, shift: Array | int) -> GammaMixtures:
        """The rows of the sample, with this field of the points as their weights and with m + shift as their m."""
        rows = self.rows[:-1]
        self._check_size(3)
        lowest = np.zeros(len(r), np.int64)
        log_weights = []
        for stretch in self._stretches:
            self._take_up(stretch)
            own = slice(stretch.first, stretch.last)
            lowest[own] = self.points["m"][rows["start"][own]]
            log_weights.append(self.points[weights][: rows["size"][own].sum()].copy())
        lattices = (lowest + shift)[:-1], rows["stride"], rows["size"]
        return GammaMixtures(1 / self.d, self.d * r[:-1], *lattices, np.concatenate(log_weights))
