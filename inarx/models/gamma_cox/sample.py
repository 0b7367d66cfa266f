"""A series as the filter takes it, and its likelihood in (coefficients, d, rho), where d = 1/nu."""

from functools import cached_property

import numpy as np

from inarx._typing import Array
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.rate import Rate
from inarx.models.gamma_cox.filtering import GammaFilter


def invert_nu(params: Array) -> Array:
    """From (coefficients, nu, rho) to (coefficients, d, rho), or back."""
    return np.array([*params[:-2], 1 / params[-2], params[-1]])


def in_nu(likelihood: Likelihood, d: float) -> Likelihood:
    """The chain rule from d to nu."""
    slopes = np.ones(len(likelihood.gradient))
    slopes[-2] = -d * d
    hessian = likelihood.hessian * slopes * slopes[:, None]
    hessian[-2, -2] += 2 * d**3 * likelihood.gradient[-2]
    return Likelihood(likelihood.terms, likelihood.scores * slopes, hessian)


class CoxSample:
    """Counts with NaN for the missing, their mean rates, and a mask of the rows that have a term.

    Counts before the first such row still inform the filter.
    """

    def __init__(self, y: Array, rate: Rate, rows: Array) -> None:
        self.y, self.rate, self.rows = y, rate, rows

    @cached_property
    def _padded(self) -> tuple[Array, Rate]:
        """With a row for the period after the sample. That row and the missing ones get an exposure of zero."""
        seen = np.append(~np.isnan(self.y), False)
        counts, x, exposure = np.zeros(len(seen), np.int64), np.zeros((len(seen), self.rate.x.shape[1])), seen * 1.0
        known = self.rate.rows(seen[:-1])
        counts[seen], x[seen] = self.y[seen[:-1]], known.x
        if known.exposure is not None:
            exposure[seen] = known.exposure
        return counts, Rate(x, exposure)

    def filter(self, inner: Array) -> GammaFilter:
        counts, rate = self._padded
        return GammaFilter(counts, rate.values(inner[:-2]), float(inner[-2]), float(inner[-1]))

    def likelihood(self, inner: Array, precision: Array | None = None, floor: float | None = None) -> Likelihood:
        """`precision` and `floor` are those of `GammaFilter.likelihood`."""
        rate, run = self._padded[1], self.filter(inner)
        precision = run.usual_precision() if precision is None else precision
        return run.likelihood(rate.jacobian(run.rates), rate.x, self.rows, precision, floor)
