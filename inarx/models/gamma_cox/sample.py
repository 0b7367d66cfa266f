"""A series as the filter takes it. The filter and the search work in (beta, d, rho), where d = 1/nu."""

from functools import cached_property

import numpy as np

from inarx._typing import Array
from inarx.estimation.layout import ParameterLayout
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.predictor import Predictor
from inarx.estimation.space import Parameter, Space
from inarx.models.gamma_cox.filtering import GammaFilter


class CoxSample:
    """Counts with NaN for the missing, their mean rates, and a mask of the rows that have a term.

    Counts before the first such row still inform the filter. `layout` is that of the model's parameters, and
    `inner_layout` that of an `inner` vector, which has d in the place of nu.
    """

    def __init__(self, y: Array, rate: Predictor, rows: Array, layout: ParameterLayout) -> None:
        self.y, self.rate, self.rows, self.layout = y, rate, rows, layout
        self.inner_layout = ParameterLayout(beta=layout.blocks["beta"], d=Parameter("d"), rho=layout.blocks["rho"])
        self._of_nu = layout.places("nu").start

    def invert_nu(self, params: Array) -> Array:
        """From (beta, nu, rho) to (beta, d, rho), or back."""
        inverted = params.copy()
        inverted[self._of_nu] = 1 / params[self._of_nu]
        return inverted

    def space_in_d(self, space: Space) -> Space:
        lower, upper, nu = space.lower.copy(), space.upper.copy(), self._of_nu
        lower[nu], upper[nu] = 1 / space.upper[nu], 1 / space.lower[nu]
        return Space(space.names, lower, upper, units=space.units)

    def in_nu(self, likelihood: Likelihood, params: Array) -> Likelihood:
        """A likelihood in d as one in nu, from ∂d/∂ν = −d² and ∂²d/∂ν² = 2d³."""
        nu, d = self._of_nu, 1 / params[self._of_nu]
        slopes = np.ones(len(params))
        slopes[nu] = -d * d
        hessian = likelihood.hessian * slopes * slopes[:, None]
        hessian[nu, nu] += 2 * d**3 * likelihood.gradient[nu]
        return Likelihood(likelihood.terms, likelihood.scores * slopes, hessian)

    @cached_property
    def _padded(self) -> tuple[Array, Predictor]:
        """With a row for the period after the sample. That row and the missing ones get an exposure of zero."""
        seen = np.append(~np.isnan(self.y), False)
        counts, x, exposure = np.zeros(len(seen), np.int64), np.zeros((len(seen), self.rate.x.shape[1])), seen * 1.0
        known = self.rate.rows(seen[:-1])
        counts[seen], x[seen] = self.y[seen[:-1]], known.x
        if known.exposure is not None:
            exposure[seen] = known.exposure
        return counts, Predictor(x, exposure)

    def filter(self, inner: Array) -> GammaFilter:
        (counts, rate), p = self._padded, self.inner_layout.split(inner)
        return GammaFilter(counts, rate.values(p.beta), float(p.d), float(p.rho))

    def likelihood(self, inner: Array, precision: Array | None = None, floor: float | None = None) -> Likelihood:
        """`precision` and `floor` are those of `GammaFilter.likelihood`."""
        rate, run = self._padded[1], self.filter(inner)
        precision = run.usual_precision() if precision is None else precision
        slopes = rate.jacobian(self.inner_layout.split(inner).beta, run.rates)
        return run.likelihood(slopes, rate.x, self.rows, precision, floor)
