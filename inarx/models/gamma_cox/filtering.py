"""Running the filter on lattices that are deep and fine enough for the data."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from inarx._typing import Array
from inarx.estimation.likelihood import Likelihood
from inarx.kernels.gamma_filter import WIDEST, run_filter
from inarx.models.gamma_cox.mixtures import GammaMixtures

# Weights are kept down to exp(−70) of the largest, and a stride may err by exp(−45), until a row needs more.
_USUAL_PRECISION = (70.0, 45.0)
# A forecast may be scored on a count far in its tail, which rests on the last rows' smallest weights.
_LAST_ROWS, _LAST_DEPTH = 30, 700.0
_LARGEST_ERROR = 1e-12
_ATTEMPTS = 16
# The derivatives divide by ρ. Below this they are taken here, and the terms are extrapolated.
_LEAST_RHO = 1e-8


class BeyondReach(ValueError):
    """No lattice of a reasonable size gives the likelihood."""


class FilterRun(NamedTuple):
    """What `run_filter` returns."""

    terms: Array
    scores: Array
    hessian: Array
    errors: Array
    states: Array
    lattices: Array
    log_weights: Array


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

    def rough_terms(self) -> Array:
        """The log-probabilities on the usual lattices, unchecked. They are too low after an outlier."""
        return self._run(self.usual_precision()).terms[:-1]

    def terms(self) -> Array:
        """Each count's log-probability given those before it."""
        return self._checked_run(self.usual_precision()).terms[:-1]

    def likelihood(self, slopes: Array, x: Array, rows: Array, precision: Array, floor: float | None) -> Likelihood:
        """The terms of `rows` (a mask), with derivatives in (coefficients, d, rho). `precision` is raised in place.

        A likelihood that comes out below `floor` is of no interest to the caller, and is not made exact.
        """
        shifted = replace(self, rho=max(self.rho, _LEAST_RHO))
        run = shifted._checked_run(precision, floor, slopes=slopes, x=x, first_term=int(rows.argmax()))
        scores = run.scores[:-1][rows]
        hessian = np.zeros((scores.shape[1], scores.shape[1]))
        hessian[np.tri(len(hessian), dtype=bool)] = run.hessian
        terms = run.terms[:-1][rows]
        if shifted.rho > self.rho:
            terms = np.where(np.isfinite(terms), terms - (shifted.rho - self.rho) * scores[:, -1], terms)
        return Likelihood(terms, scores, hessian + np.tril(hessian, -1).T)

    def moments(self) -> tuple[Array, Array]:
        """Each count's mean and variance given those before it."""
        r, m, spread = self._checked_run(self.usual_precision()).states[:-1].T
        unit, size = self.rates[:-1] * r, 1 + self.d * m
        return unit * size, unit * size + unit**2 * self.d * (size + self.d * spread)

    def predicted(self) -> GammaMixtures:
        """The chain in each row, given the counts before it."""
        run = self._checked_run(self.usual_precision(), keep_from=0)
        return self._mixtures(run, run.states[:, 0])

    def filtered(self) -> GammaMixtures:
        """The chain in each row, given the counts up to its own."""
        run = self._checked_run(self.usual_precision(), keep_from=0, keep_updated=True)
        r = run.states[:, 0]
        return self._mixtures(run, r / (1 + self.rates * self.d * r)).take(np.arange(len(r) - 1))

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
        run = self._checked_run(precision, keep_from=len(self.counts) - 1)
        return self._mixtures(run, run.states[-1:, 0])

    def _mixtures(self, run: FilterRun, r: Array) -> GammaMixtures:
        lowest, stride, sizes = run.lattices.T
        return GammaMixtures(1 / self.d, self.d * r, lowest, stride, sizes, run.log_weights).normalised()

    def _run(
        self,
        precision: Array,
        *,
        slopes: Array | None = None,
        x: Array | None = None,
        first_term: int = 0,
        keep_from: int | None = None,
        keep_updated: bool = False,
    ) -> FilterRun:
        none = np.empty((len(self.counts), 0))
        return FilterRun(
            *run_filter(
                self.counts,
                self.rates,
                none if slopes is None else slopes,
                none if x is None else x,
                self.d,
                max(self.rho, 1e-100),
                first_term,
                precision,
                len(self.counts) if keep_from is None else keep_from,
                keep_updated,
            )
        )

    def _checked_run(self, precision: Array, floor: float | None = None, **options: Any) -> FilterRun:
        """Run until no row's error estimate is too large, each time with more precision before such rows."""
        for attempt in range(_ATTEMPTS):
            run = self._run(precision, **options)
            inexact = ~(run.errors < _LARGEST_ERROR)
            if not inexact.any():
                return run
            if not np.isfinite(run.errors).all():
                break
            if floor is not None and not run.terms[options["first_term"] :].sum() >= floor:
                return run
            # Count the inexact rows among the next `reach` ones. The reach doubles with each attempt.
            ahead = np.cumsum(inexact[::-1], axis=0, dtype=np.int64)[::-1]
            reach = 16 << attempt
            ahead[:-reach] -= ahead[reach:].copy()
            precision[ahead > 0] *= 4
        raise BeyondReach(
            f"The counts are so unlikely at nu = {1 / self.d:.6g} and rho = {self.rho:.6g} that the filter would need "
            f"more than {WIDEST:,} components a period. Use parameters nearer the data, such as a smaller nu or rho."
        )
