"""Running the filter on lattices that are deep and fine enough for the data."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeVar

import numpy as np
from scipy import special

from inarx._limits import check_cells
from inarx._typing import Array
from inarx.estimation.likelihood import Likelihood
from inarx.kernels.gamma_filter import match_moments
from inarx.models.gamma_cox.derivatives import Derivatives
from inarx.models.gamma_cox.lattices import BeyondReach, Lattices
from inarx.models.gamma_cox.mixtures import GammaMixtures

# Weights are kept down to exp(−75), and a stride may err by exp(−33), until a row needs more.
_USUAL_PRECISION = (75.0, 33.0)
# A forecast may be scored on a count far in its tail, which rests on the last rows' smallest weights.
_LAST_ROWS = 30
_LAST_DEPTH = 700.0
_LARGEST_ERROR = 1e-12
_ATTEMPTS = 16
# The derivatives divide by ρ. Below this they are taken here, and the terms are extrapolated.
_LEAST_RHO = 1e-8

Found = TypeVar("Found")


class FilterLikelihood(Likelihood):
    """With the `precision` that its lattices needed, and the conditional means with their Jacobian."""

    precision: Array
    mean_curve: tuple[Array, Array]


@dataclass(frozen=True)
class GammaFilter:
    """Counts with their rates, under a chain with mean 1, the variance d and the autocorrelation rho.

    A missing count is a count of 0 at a rate of 0. The last row is always one such: the period after the sample.
    """

    counts: Array
    rates: Array
    d: float
    rho: float

    def usual_precision(self) -> Array:
        return np.tile(_USUAL_PRECISION, (len(self.counts), 1))

    def rough_terms(self, rows: Array) -> Array:
        """The terms of `rows` (a mask), but for constants, if each mixture is replaced by one gamma law."""
        shapes, scales = np.empty((2, len(self.counts)))
        match_moments(self.counts, self.rates, self.d, self.rho, shapes, scales)
        y = self.counts[:-1][rows]
        nu = shapes[:-1][rows]
        z = (self.rates * scales)[:-1][rows]
        return special.gammaln(nu + y) - special.gammaln(nu) + special.xlogy(y, z) - (nu + y) * np.log1p(z)

    def terms(self) -> Array:
        """Each count's log-probability given those before it."""
        return _terms(self._checked(_pass_through)[0])[:-1]

    def likelihood(
        self, slopes: Array, x: Array, rows: Array, precision: Array | None, floor: float
    ) -> FilterLikelihood:
        """The terms of `rows` (a mask), with derivatives in (coefficients, d, rho). `precision` is the first to try.

        A likelihood that comes out below `floor` is of no interest to the caller, and is not made exact.
        """

        def differentiate(run: Lattices) -> Derivatives:
            derivatives = Derivatives(run, slopes)
            for stretch in run.forward():
                derivatives.follow(stretch)
            return derivatives

        def is_hopeless(run: Lattices) -> bool:
            return floor > -np.inf and not _terms(run)[:-1][rows].sum() >= floor

        shifted = replace(self, rho=max(self.rho, _LEAST_RHO))
        with np.errstate(all="ignore"):
            run, derivatives = shifted._checked(differentiate, precision, is_hopeless)
            terms = _terms(run)[:-1][rows]
            scores = derivatives.scores()[:-1][rows]
            hessian = derivatives.hessian(x)
            means, mean_slopes = derivatives.mean_curve()
            # The likelihood given the counts that are held back is that of all counts less that of those.
            if self.rates[: (first := int(rows.argmax()))].any() or self.counts[:first].any():
                counts = np.append(self.counts[:first], 0)
                rates = np.append(self.rates[:first], 0.0)
                own_slopes = np.vstack([slopes[:first], np.zeros(slopes.shape[1])])
                hessian -= (
                    replace(self, counts=counts, rates=rates)
                    .likelihood(own_slopes, x[: first + 1], np.ones(first, bool), run.precision[: first + 1], -np.inf)
                    .hessian
                )
        if shifted.rho > self.rho:
            terms = np.where(np.isfinite(terms), terms - (shifted.rho - self.rho) * scores[:, -1], terms)
        likelihood = FilterLikelihood(terms, scores, hessian)
        likelihood.precision = run.precision
        likelihood.mean_curve = means[:-1][rows], mean_slopes[:-1][rows]
        return likelihood

    def moments(self) -> tuple[Array, Array]:
        """Each count's mean and variance given those before it."""
        run = self._checked(_pass_through)[0]
        unit = run.expected
        size = 1 + self.d * run.rows["mean"]
        return (unit * size)[:-1], (unit * size + unit**2 * self.d * (size + self.d * run.rows["variance"]))[:-1]

    def predicted(self) -> GammaMixtures:
        """The chain in each row, given the counts before it."""
        run, (lowest, log_weights) = self._checked(partial(_collect, "log_prior"))
        return self._mixtures(run.rows, run.scales, lowest, log_weights)

    def filtered(self) -> GammaMixtures:
        """The chain in each row, given the counts up to its own."""
        run, (lowest, log_weights) = self._checked(partial(_collect, "log_weight"))
        r = run.scales / (1 + self.rates * self.d * run.scales)
        return self._mixtures(run.rows, r, lowest + self.counts, log_weights).take(np.arange(len(r) - 1))

    def smoothed(self) -> GammaMixtures:
        """The chain in each row, given all counts. It is reversible, so the same filter runs back from the end."""
        back = np.arange(len(self.counts) - 1)[::-1]
        order = np.append(back, len(back))
        later = replace(self, counts=self.counts[order], rates=self.rates[order]).predicted()
        return self.filtered().joined_with(later.take(back))

    def following(self) -> GammaMixtures:
        """The chain in the period after the sample."""
        precision = self.usual_precision()
        precision[-_LAST_ROWS:, 0] = _LAST_DEPTH
        run = self._checked(_pass_through, precision)[0]
        end = len(self.counts) - 1
        points = run.points_of(end, end)
        return self._mixtures(run.rows[end:], run.scales[end:], points["m"][:1].copy(), points["log_prior"])

    def _mixtures(self, rows: Array, r: Array, lowest: Array, log_weights: Array) -> GammaMixtures:
        strides = rows["stride"].copy()
        sizes = rows["size"].copy()
        return GammaMixtures(1 / self.d, self.d * r, lowest, strides, sizes, log_weights).normalised()

    def _checked(
        self,
        traverse: Callable[[Lattices], Found],
        precision: Array | None = None,
        is_hopeless: Callable[[Lattices], bool] = lambda run: False,
    ) -> tuple[Lattices, Found]:
        """Traverse runs until no row's error estimate is too large, each time with more precision before such rows."""
        precision = self.usual_precision() if precision is None else precision.copy()
        for attempt in range(_ATTEMPTS):
            run = Lattices(self.counts, self.rates, self.d, max(self.rho, 1e-100), precision)
            found = traverse(run)
            inexact = ~(np.abs([run.rows["cut_error"], run.rows["stride_error"]]).T < _LARGEST_ERROR)
            if not inexact.any() or is_hopeless(run):
                return run, found
            # Count the inexact rows among the next `reach` ones. The reach doubles with each attempt.
            ahead = np.cumsum(inexact[::-1], axis=0, dtype=np.int64)[::-1]
            reach = 16 << attempt
            ahead[:-reach] -= ahead[reach:].copy()
            precision[ahead > 0] *= 4
        raise BeyondReach.at(self.d, self.rho)


def _pass_through(run: Lattices) -> None:
    for _ in run.forward():
        pass


def _collect(field: str, run: Lattices) -> tuple[Array, Array]:
    """Each row's lowest m, and this field of all the points."""
    lowest = np.empty(len(run.counts), np.int64)
    values = list[Array]()
    for first, last, _ in run.forward():
        lowest[first : last + 1] = run.points["m"][run.rows["start"][first : last + 1]]
        values.append(run.points_of(first + bool(values), last)[field].copy())
        check_cells(3 * sum(map(len, values)), "The hidden rate", "Take a part of the series, with apply().")
    return lowest, np.concatenate(values)


def _terms(run: Lattices) -> Array:
    unit = run.expected
    return (
        run.rows["log_total"] + special.xlogy(run.counts, unit / (1 + run.d * unit)) - special.gammaln(run.counts + 1)
    )
