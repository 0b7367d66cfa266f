"""The mathematics of GammaCox. The filter and the search work in an `inner` vector, with d = 1/nu in the place of nu.

There the Poisson limit is an ordinary bound.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from inarx._limits import check_cells
from inarx._typing import Array
from inarx._warnings import BoundaryWarning, Note
from inarx.base.effects.response import MultiplicativeResponse
from inarx.base.family import Family
from inarx.base.futures import Simulation
from inarx.base.sample import Sample
from inarx.estimation.covariance import MeanEquation, corrected_product
from inarx.estimation.estimable import Coordinates
from inarx.estimation.estimate import Estimate
from inarx.estimation.layout import ParameterLayout
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.mle import moved_to
from inarx.estimation.predictor import Predictor
from inarx.estimation.space import Parameter, Space
from inarx.inputs.tables.future import Horizon
from inarx.models.gamma_cox.filtering import FilterLikelihood, GammaFilter
from inarx.models.gamma_cox.future import CoxFuture
from inarx.models.gamma_cox.lattices import BeyondReach
from inarx.models.gamma_cox.mixtures import GammaMixtures
from inarx.models.gamma_cox.starts import NU, RHO, chain_starts, poisson_coefficients
from inarx.predictive.laws import Laws, Prediction

# A trial that seems this much less likely than the best point so far is not worth a deeper lattice.
_HOPELESS = 10.0
_POISSON = Note(
    "The counts vary no more than Poisson counts do, so the rate is taken as certain: nu is at its upper boundary, "
    "and rho, which then has no effect, is set to 0.",
    BoundaryWarning,
)


def invert_nu(params: Array) -> Array:
    """From (beta, nu, rho) to (beta, d, rho), or back."""
    inverted = params.copy()
    inverted[NU] = 1 / params[NU]
    return inverted


def space_in_d(space: Space) -> Space:
    lower = space.lower.copy()
    upper = space.upper.copy()
    lower[NU] = 1 / space.upper[NU]
    upper[NU] = 1 / space.lower[NU]
    return replace(space, lower=lower, upper=upper)


class GammaCoxFamily(Family[None]):
    """`rate` gives e_t in every row. Counts before the first row with a term still inform the filter."""

    title = "Gamma Cox"
    counts_feed_back = False

    def __init__(self, sample: Sample, options: None = None) -> None:
        super().__init__(sample, options)
        self.rate = Predictor(sample.x, sample.exposure)
        self.layout = ParameterLayout(
            beta=self.rate.block(sample.designs["exog"]),
            nu=Parameter("nu", 1e-6, 1e10),
            rho=Parameter("rho", 0.0, 1 - 1e-6),
        )
        # A count whose lag() has no value has no known rate, so it says nothing about the hidden level.
        self.y = np.where(np.arange(len(sample.y)) < sample.source.longest_lag, np.nan, sample.y)
        # The best point of the latest search. The estimate and its covariance read it, which spares them a pass each.
        self._peak: tuple[Array, FilterLikelihood] | None = None

    def check_sample(self) -> None:
        self.sample.source.require_regressors(~np.isnan(self.sample.y))

    def mean_rates(self, params: Array) -> Array:
        """e_t in every row of the sample."""
        return self.rate.values(params[:NU])

    @cached_property
    def _padded(self) -> tuple[Array, Predictor]:
        """With a row for the period after the sample. That row and the missing ones get an exposure of zero."""
        seen = np.append(~np.isnan(self.y), False)
        counts = np.append(np.nan_to_num(self.y), 0).astype(np.int64)
        x = np.zeros((len(seen), self.rate.x.shape[1]))
        x[seen] = self.rate.x[seen[:-1]]
        exposure = 1.0 if self.rate.exposure is None else np.append(self.rate.exposure, 0.0)
        return counts, Predictor(x, np.where(seen, exposure, 0.0))

    def filter(self, params: Array) -> GammaFilter:
        counts, rate = self._padded
        return GammaFilter(counts, rate.values(params[:NU]), 1 / float(params[NU]), float(params[RHO]))

    def _expand(self, inner: Array, precision: Array | None = None, floor: float = -np.inf) -> FilterLikelihood:
        """`precision` and `floor` are those of `GammaFilter.likelihood`."""
        if self._peak is not None and np.allclose(inner, self._peak[0], rtol=1e-15, atol=0):
            return self._peak[1]
        run = self.filter(invert_nu(inner))
        rate = self._padded[1]
        return run.likelihood(rate.jacobian(inner[:NU], run.rates), rate.x, self.sample.rows, precision, floor)

    def _criterion(self, inner: Array) -> Likelihood:
        """The likelihood, on lattices that start from those of the best point so far."""
        if self._peak is None:
            self._peak = inner, self._expand(inner)
        best = self._peak[1]
        try:
            likelihood = self._expand(inner, best.precision, best.value - _HOPELESS)
        except BeyondReach:
            return Likelihood.impossible(1, len(inner))
        if likelihood.value > best.value - 1e-6:
            self._peak = inner, likelihood
        return likelihood

    def coordinates(self, space: Space) -> Coordinates:
        check_cells(20 * len(self.y) * len(self.layout), "The fit of Gamma Cox", "Use fewer rows or regressors.")
        self._peak = None
        return Coordinates(space_in_d(space), self._criterion, invert_nu, invert_nu)

    def starts(self, space: Space) -> Iterator[Array]:
        rows = self.sample.rows
        beta = poisson_coefficients(self.sample.counts, self.rate.rows(rows), space)
        run = self.filter(np.append(beta, [1.0, 0.0]))
        for d, rho in chain_starts(run, rows, space_in_d(space)):
            yield space.clip(np.append(beta, [1 / d, rho]))

    def likelihood(self, params: Array) -> Likelihood:
        """From the likelihood in d, by ∂d/∂ν = −d² and ∂²d/∂ν² = 2d³."""
        in_d = self._expand(invert_nu(params))
        slopes = _slopes_of_inner(params)
        hessian = in_d.hessian * slopes * slopes[:, None]
        hessian[NU, NU] += 2 * in_d.gradient[NU] / params[NU] ** 3
        return Likelihood(in_d.terms, in_d.scores * slopes, hessian)

    def loglikeobs(self, params: Array) -> Array:
        return self.filter(params).terms()[self.sample.rows]

    def settle(self, estimate: Estimate, method: str) -> Estimate:
        """At the Poisson limit rho has no effect."""
        space = estimate.space
        is_poisson = estimate.params[NU] * (1 + 1e-6) >= space.upper[NU] or not self.sample.counts.any()
        if space.fixed[NU] or not is_poisson:
            return estimate
        params = estimate.params.copy()
        params[NU] = space.upper[NU]
        if not space.fixed[RHO] and space.ties is None:
            params[RHO] = 0.0
            estimate = replace(estimate, space=space.holding(self.layout.mask("rho"), params), notes=(_POISSON,))
        return moved_to(estimate, self, params)

    @property
    def memory(self) -> Array:
        return self.layout.mask("rho")

    def score_variance(self, estimate: Estimate, method: str) -> tuple[Array, int | None]:
        """The other estimators run no filter, so a count's leverage in them is that of a regression on the rate."""
        if method == "mle":
            return super().score_variance(estimate, method)
        params = estimate.params
        rate = self.rate.rows(self.sample.rows)
        means = rate.values(params[:NU])
        gradient = np.pad(rate.jacobian(params[:NU]), ((0, 0), (0, 2)))
        mean = MeanEquation(self.sample.counts - means, means + means**2 / params[NU], gradient, np.arange(len(means)))
        return corrected_product(
            estimate.equations, self.sample.rows, mean, ~estimate.space.fixed, weighted=False
        ), None

    def moments(self, params: Array) -> tuple[Array, Array]:
        # The filter has no meaning outside the valid region.
        mean, variance = self.filter(self.space.clip(params)).moments()
        return mean[self.sample.rows], variance[self.sample.rows]

    def mean_curve(self, params: Array) -> tuple[Array, Array]:
        params = self.space.clip(params)
        means, slopes = self._expand(invert_nu(params)).mean_curve
        return means, slopes * _slopes_of_inner(params)

    def one_step(self, params: Array) -> Laws:
        run = self.filter(params)
        rows = np.flatnonzero(self.sample.rows)
        return run.predicted().take(rows).counts(run.rates[rows])

    def acf(self, params: Array, largest_lag: int) -> Array:
        """rho^T/(1 + b) with b = nu/e, at the average e where that varies."""
        mean = np.nanmean(self.mean_rates(params))
        lags = np.arange(largest_lag + 1)
        return np.where(lags == 0, 1.0, params[RHO] ** lags * mean / (mean + params[NU]))

    def response(self) -> MultiplicativeResponse:
        return MultiplicativeResponse(self)

    def notes(self, params: Array) -> list[Note]:
        return self.rate.rows(self.sample.rows).notes(params[:NU])

    def _future(self, params: Array, horizon: Horizon) -> CoxFuture:
        rates = Predictor(horizon.x, horizon.exposure).future_values(params[:NU])
        return CoxFuture(self.filter(params).following(), float(params[RHO]), rates)

    def predict(self, params: Array, horizon: Horizon, simulation: Simulation) -> Prediction:
        future = self._future(params, horizon)
        return Prediction(future.periods(), future.total())

    def simulate(self, params: Array, horizon: Horizon, simulation: Simulation) -> Array:
        return self._future(params, horizon).simulate(*simulation)

    def draw(self, params: Array, rng: np.random.Generator) -> Array:
        # A row without regressors has no count either, so what is drawn there is never used.
        rates = np.nan_to_num(self.mean_rates(params))
        stationary = GammaMixtures.single(float(params[NU]), 0, 1 / params[NU])
        return CoxFuture(stationary, float(params[RHO]), rates).simulate(1, rng)[:, 0]


def _slopes_of_inner(params: Array) -> Array:
    """The derivative of each inner parameter in its own outer one."""
    slopes = np.ones(len(params))
    slopes[NU] = -1 / params[NU] ** 2
    return slopes
