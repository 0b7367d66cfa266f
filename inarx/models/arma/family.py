"""Regression with Gaussian ARMA errors, on arrays."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
from statsmodels.tsa.arima_process import arma_acovf

from inarx._errors import TooFewValuesError
from inarx._typing import Array
from inarx._warnings import Note
from inarx.base.effects.response import AdditiveResponse
from inarx.base.family import Family
from inarx.base.futures import Simulation
from inarx.base.sample import Sample
from inarx.estimation.estimable import Coordinates, Squares
from inarx.estimation.estimate import Estimate
from inarx.estimation.layout import Coefficients, ParameterLayout, lag_parameters
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.mle import mle
from inarx.estimation.search import Expansion, Optimum, Search
from inarx.estimation.space import Parameter, Space
from inarx.inputs.formulas.designs import check_rank
from inarx.inputs.tables.future import Horizon
from inarx.models.arma.filtering import Differencing, Innovations, KalmanFilter
from inarx.models.arma.future import NormalFuture
from inarx.models.arma.least_squares import ShockRecursion
from inarx.models.arma.options import ArmaOptions
from inarx.models.arma.polynomial import Polynomial, Product, RootRegion, root_notes
from inarx.models.arma.profile import Profile
from inarx.predictive.laws import Laws, Prediction
from inarx.predictive.normal import NormalLaws

# The largest inverse roots. An MA root on the unit circle is valid, but an estimate stays just off it.
_AR_RADIUS = 1 - 1e-8
_FITTED_MA_RADIUS = 1 - 1e-7
# Least squares stops just beyond the circle, so that an estimate which presses on it counts as invalid.
_SQUARES_MA_RADIUS = 1 + 1e-7
# Least squares along the edge of the region gains little after this many steps.
_EDGE_STEPS = 40
# A ratio of two sums of squared errors that the first few terms of a stationary series seldom bring about.
_FAR_WORSE = 1.5


class ArmaFamily(Family[ArmaOptions]):
    """φ(L)(Δ(y_t − x_t′β) − const) = θ(L)ε_t, with the polynomials `ar` and `ma`. The parameters end with σ²."""

    def __init__(self, sample: Sample, options: ArmaOptions) -> None:
        super().__init__(sample, options)
        self.differencing = options.differencing
        self.title = options.title
        self._lags = (*options.order, *options.seasonal.lags)
        # The AR and MA coefficients are one block, since the filter and the search take them together.
        factors = []
        arma: list[Parameter] = []
        for stem, lags in zip(("ar", "ma", "ar.S", "ma.S"), self._lags):
            radius = _AR_RADIUS if stem.startswith("ar") else _FITTED_MA_RADIUS
            factors.append(Polynomial(stem, lags, sample.x.shape[1] + len(arma), radius))
            arma += lag_parameters(stem, lags)
        self._factors = factors
        self.ar = Product(*factors[::2])
        self.ma = Product(*factors[1::2])
        self.layout = ParameterLayout(
            beta=Coefficients(sample.designs["exog"]), arma=arma, sigma2=Parameter("sigma2", 1e-300)
        )
        self.space = RootRegion.around(self.layout.space(), *self.ar.factors, *self.ma.with_radius(1.0))
        # Only an AR root and an MA root can cancel.
        self.lags_may_cancel = bool(self.ar.lags.size and self.ma.lags.size)

        # A row that is held back may lack a regressor, and is then passed over.
        self._seen = ~np.isnan(sample.y)
        self._seen[: sample.hold_back] &= np.isfinite(sample.x[: sample.hold_back]).all(axis=1)
        self._seen[: sample.source.longest_lag] = False
        self._filter = KalmanFilter(self._lags, self.differencing, self._seen, sample.hold_back)
        self._last_profile: Profile | None = None
        # The filter gives a term to each value that the differencing does not use up.
        self.sample = sample.using(self._filter.used)

    @cached_property
    def constant(self) -> int | None:
        """The place of the mean or drift. A user's own column of ones counts, under its usual names."""
        for place, name in enumerate(self.sample.designs["exog"].names):
            if name in ("const", "Intercept") and not (np.abs(self.sample.x[:, place] - 1) > 0).any():
                return place
        return None

    def refuse_open_bounds(self, what: str, params: Array) -> None:
        """Two bounds are open, so the allowance for a printing error does not reach across them."""
        if not params[-1] > 0:
            raise ValueError(f"{what} lie outside the valid region of {self.title}, which needs sigma2 > 0.")
        for factor in self.ar.factors:
            if not factor.within(params, 1.0) and factor.slack(params).min() < -1e-9:
                cure = "diff=1" if factor is self.ar.ordinary else "D = 1 in seasonal_order"
                raise ValueError(
                    f"{what} lie outside the valid region of {self.title}, which needs a stationary {factor.label} "
                    f"part, with all roots outside the unit circle. For a unit root, use {cure}."
                )

    # The data, as the filter takes them.

    @property
    def comparable_periods(self) -> int:
        """Differencing uses up some values, whatever the order."""
        return super().comparable_periods - self.differencing.degree

    def check_sample(self) -> None:
        rows = ~np.isnan(self.sample.y)
        rows[: self.sample.hold_back - self.differencing.degree] = False
        self.sample.source.require_regressors(rows)

    def _with_ramp(self, x: Array, first: int = 0) -> Array:
        """Regressors from the row `first` on, with the constant as the ramp whose differences are 1."""
        if self.constant is None or not self.differencing.lags:
            return x
        x = x.copy()
        x[:, self.constant] = self.differencing.ramp(first + len(x))[first:]
        return x

    @cached_property
    def _levels(self) -> Array:
        """The series and the regressors side by side, with NaN in the rows that are not seen."""
        levels = np.column_stack([self.sample.y, self._with_ramp(self.sample.x)])
        levels[~self._seen] = np.nan
        return levels

    @cached_property
    def recursion(self) -> ShockRecursion:
        differences = np.full(self._levels.shape, np.nan)
        differences[self.differencing.degree :] = self.differencing.apply(self._levels)
        return ShockRecursion(differences, self.sample.used, self.ar, self.ma, self.constant, self._least_sigma2)

    def described(self, params: Array) -> Array:
        """The series that the ARMA part describes: differenced, and less its regression."""
        return self.recursion.data @ np.append(1.0, -self.layout.split(params).beta)

    def _run_filter(self, params: Array, *, derivatives: bool = False, whole: bool = False) -> Innovations:
        p = self.layout.split(params)
        data = self._filter.prepare(self._levels)
        residual = (data @ np.append(1.0, -p.beta))[:, None]
        columns = np.hstack([residual, -data[:, 1:]]) if derivatives else residual
        return self._filter.run(columns, p.arma, derivatives=derivatives, whole=whole)

    # Estimation.

    @cached_property
    def _least_sigma2(self) -> float:
        """The variance that rounding alone could leave. It stands in for zero in a perfect fit."""
        return float((1e-14 * (np.fmax.reduce(np.abs(self.sample.y)) or 1.0)) ** 2)

    def likelihood(self, params: Array) -> Likelihood:
        return self._run_filter(params, derivatives=True).likelihood(params[-1])

    def loglikeobs(self, params: Array) -> Array:
        return self._run_filter(params).log_densities(params[-1])

    def check_estimable(self, method: str, space: Space) -> None:
        """Refuse regressors that differencing makes collinear."""
        if not self.differencing.lags:
            return
        free = ~self.layout.split(space.fixed).beta
        columns = self._filter.whiten(self._filter.prepare(self._levels))[:, 1:][:, free]
        sizes = np.fmax.reduce(np.abs(self.sample.x[:, free]))
        columns[:, np.abs(columns).max(axis=0) <= 1e-11 * sizes] = 0.0
        try:
            check_rank(columns, tuple(name for name, wanted in zip(self.sample.designs["exog"].names, free) if wanted))
        except ValueError as error:
            raise ValueError(f"After differencing, where const is the drift: {error}") from None

    def _profile(self, space: Space) -> Profile:
        if self._last_profile is None or self._last_profile.space is not space:
            data = self._filter.prepare(self._levels)
            self._last_profile = Profile(self._filter, data, self._factors, space, self._least_sigma2)
        return self._last_profile

    def starts(self, space: Space) -> Iterator[Array]:
        return self._profile(space).starts()

    def further_starts(self, peak: Optimum[Expansion], space: Space) -> Iterator[Array]:
        return self._profile(space).further_starts(peak)

    def coordinates(self, space: Space) -> Coordinates:
        return self._profile(space).coordinates()

    def settle(self, estimate: Estimate, method: str) -> Estimate:
        """However small σ² is in the data's units, it is on its boundary only where the fit is perfect."""
        lower = estimate.space.lower.copy()
        sigma2 = estimate.params[-1]
        lower[-1] = sigma2 if estimate.space.fixed[-1] or sigma2 <= self._least_sigma2 else -np.inf
        return replace(estimate, space=RootRegion.around(replace(estimate.space, lower=lower), *self._factors))

    def leans_on_start(self, params: Array) -> bool:
        """Whether the exact filter does far worse than least squares' recursion, at valid parameters.

        The filter reads a first value far from the mean as a huge shock, which an MA part is slow to forget.
        """
        if not self.ma.lags.size or not self.space.contains(params):
            return False
        shocks = self.recursion.shocks(params)[0]
        return self._squared_errors(params) > _FAR_WORSE * (shocks @ shocks + len(shocks) * self._least_sigma2)

    def squares(self, space: Space, *, valid: bool) -> Squares:
        return replace(super().squares(space, valid=valid), starts=[self.best_predictor(space)], solved=True)

    def best_predictor(self, space: Space) -> Array:
        """Least squares in the region, with free AR roots 1/n short of the unit circle, where a drift has no mean.

        Near an MA unit root the recursion never forgets its start of zero, and the exact filter, which makes the
        forecasts, can predict far worse than it. The likelihood's maximum is then the better point.
        """
        radius = _AR_RADIUS if space.fixed[self.ar.places].any() else 1 - 1 / self.sample.nobs
        region = RootRegion.around(space, *self.ar.with_radius(radius), *self.ma.factors)
        start = region.nearest(next(self.starts(space)))
        points = [self.recursion.least_squares(start, region, _EDGE_STEPS).params]
        if self.ma.lags.size:
            points.append(mle(self, Search(space)).params)
        return min(points, key=self._squared_errors)

    def _squared_errors(self, params: Array) -> float:
        """The exact filter's sum of squared errors, in the rows that least squares uses."""
        return float((self.sample.counts - self.moments(params)[0]) ** 2 @ self.recursion.has_term)

    # What the model says at given parameters.

    def moments(self, params: Array) -> tuple[Array, Array]:
        valid = self.space.nearest(params)
        errors, logs, *_ = self._run_filter(valid)
        ratios = np.exp(logs[:, 0])
        return self.sample.counts - errors[:, 0] * np.sqrt(ratios), valid[-1] * ratios

    def mean_curve(self, params: Array) -> tuple[Array, Array]:
        innovations = self._run_filter(self.space.nearest(params), derivatives=True)
        of_errors, of_logs = innovations.slopes()
        errors = innovations.errors[:, :1]
        roots = np.exp(innovations.logs[:, :1] / 2)
        return self.sample.counts - (errors * roots)[:, 0], -roots * (of_errors + errors * of_logs / 2)

    def fitted_curve(self, params: Array, method: str) -> tuple[Array, Array]:
        if method == "mle":
            return self.mean_curve(params)
        shocks, jacobian = self.recursion.shocks(params)
        return self.sample.counts - shocks, jacobian

    def response(self) -> AdditiveResponse:
        return AdditiveResponse(self, self.polynomials)

    def one_step(self, params: Array) -> Laws:
        return NormalLaws(*self.moments(params))

    def predict(self, params: Array, horizon: Horizon, simulation: Simulation) -> Prediction:
        return self._future(params, horizon).predict()

    def simulate(self, params: Array, horizon: Horizon, simulation: Simulation) -> Array:
        return self._future(params, horizon).simulate(*simulation)

    def _future(self, params: Array, horizon: Horizon) -> NormalFuture:
        if self._filter.unknown_starts:
            raise TooFewValuesError(
                f"Too few values to forecast: the differencing needs {self.differencing.degree} starting values, and "
                f"the data leave {self._filter.unknown_starts} unknown. Every season must be observed."
            )
        p = self.layout.split(params)
        end = self._filter.span.stop
        *_, state, covariance = self._run_filter(params, whole=True)
        if self.differencing.lags and not self._filter.in_levels:
            last = self._levels[end - self.differencing.degree : end] @ np.append(1.0, -p.beta)
            carried = np.convolve(self.ar.dense(params), self.differencing.state(last))
            state = np.polynomial.polynomial.polyadd(state, carried)
        regression = self._with_ramp(horizon.x, len(self.sample.y)) @ p.beta
        return NormalFuture(
            *self.polynomials(params), p.sigma2, state, covariance, regression, len(self.sample.y) - end
        )

    def polynomials(self, params: Array) -> tuple[Array, Array]:
        """φ(L)Δ(L) and θ(L)."""
        return np.convolve(self.ar.dense(params), self.differencing.polynomial), self.ma.dense(params)

    def draw(self, params: Array, rng: np.random.Generator) -> Array:
        """The ARMA part starts from its stationary law, and the levels before the sample are zero."""
        p = self.layout.split(params)
        unseen = KalmanFilter(self._lags, Differencing(()), np.zeros(1, bool), 0)
        start = unseen.run(np.empty((0, 1)), p.arma)
        regression = self._with_ramp(self.sample.x) @ p.beta
        future = NormalFuture(*self.polynomials(params), p.sigma2, start.state, start.covariance, regression)
        return future.simulate(1, rng)[:, 0]

    def autocovariances(self, params: Array, largest_lag: int) -> Array:
        ar = self.ar.dense(params)
        ma = self.ma.dense(params)
        at_unit_variance = arma_acovf(ar, ma, max(largest_lag + 1, len(ar), len(ma)))[: largest_lag + 1]
        return params[-1] * at_unit_variance

    def acf(self, params: Array, largest_lag: int) -> Array:
        covariances = self.autocovariances(params, largest_lag)
        return covariances / covariances[0]

    def notes(self, params: Array) -> list[Note]:
        pairs = zip(self.ar.factors, self.ma.factors)
        return [note for pair in pairs for note in root_notes(*pair, params, bool(self.differencing.lags))]


def shock_squares(family: ArmaFamily, search: Search) -> Estimate:
    """Least squares on the shocks. The AR part may leave the valid region, and the MA part stops just outside.

    Further out the recursion for the shocks explodes, and the sum of squares falls without end along the valley in
    which the other coefficients cancel the explosion.
    """
    region = RootRegion.around(search.space.unbounded(), *family.ma.with_radius(_SQUARES_MA_RADIUS))
    start = next(family.starts(search.space))
    start = region.nearest(start if search.start is None else search.start)
    estimate = family.recursion.least_squares(start, region, search.maxiter)
    if not family.leans_on_start(estimate.params):
        return estimate
    text = (
        "These estimates fit only because least squares takes the first shocks as zero: the exact filter predicts "
        "far worse with them. The likelihood and forecasts use the point that predicts best. The series may have "
        'a trend, so consider trend() or differencing, or use method="mle".'
    )
    return replace(estimate, notes=(*estimate.notes, Note(text)))


def match_autocovariances(family: ArmaFamily, search: Search) -> Estimate:
    """Yule and Walker's estimates of a pure autoregression."""
    if family.ma.lags.size:
        raise ValueError('method="yule_walker" fits a pure autoregression, with no MA part. Use "mle" or "cls".')
    if family.ar.seasonal.lags:
        raise ValueError('method="yule_walker" fits no seasonal AR part. Use "mle" or "cls".')
    if family.sample.x.shape[1] > (family.constant is not None):
        family.sample.refuse_regressors("yule_walker")
    return family.recursion.yule_walker(search.space.unbounded())
