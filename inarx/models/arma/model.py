"""The ARMA model."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, Unpack

import numpy as np
from statsmodels.tsa.arima_process import arma_acovf

from inarx._errors import TooFewValuesError
from inarx._limits import FLAT_LIKELIHOOD, check_cells, check_rows
from inarx._typing import Array
from inarx._warnings import Note
from inarx.base.effects.response import AdditiveResponse
from inarx.base.specification import HookedModel, Simulation
from inarx.estimation.estimate import Estimate
from inarx.estimation.layout import Coefficients, ParameterLayout, lag_parameters, lags_in
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.search import Search
from inarx.estimation.space import Parameter, Space
from inarx.inputs.formulas.designs import check_rank
from inarx.inputs.tables.future import Horizon
from inarx.inputs.tables.source import Rules, Source
from inarx.inputs.tables.table_options import TableOptions
from inarx.models.arma import least_squares
from inarx.models.arma.differencing import Differencing
from inarx.models.arma.filtering import Filtered, KalmanFilter
from inarx.models.arma.future import NormalFuture
from inarx.models.arma.likelihood import Profile, likelihood, log_densities
from inarx.models.arma.notes import root_notes
from inarx.models.arma.options import (
    check_orders_agree,
    read_arima_options,
    read_diff,
    read_order,
    read_seasonal_order,
    seasonal_order_in,
    show_orders,
)
from inarx.models.arma.polynomial import Polynomial, RootRegion
from inarx.models.arma.product import Product
from inarx.models.arma.results import ARMAResults
from inarx.models.arma.search import highest_peak
from inarx.models.arma.starts import first_start
from inarx.predictive.laws import Laws, Prediction
from inarx.predictive.normal import NormalLaws

# The largest inverse roots. An MA root on the unit circle is valid, but an estimate stays just off it.
_AR_RADIUS, _FITTED_MA_RADIUS = 1 - 1e-8, 1 - 1e-7
# Least squares stops just beyond the circle, so that an estimate which presses on it counts as invalid.
_SQUARES_MA_RADIUS = 1 + 1e-7
# Least squares along the edge of the region gains little after this many steps.
_EDGE_STEPS = 40
# A ratio of two sums of squared errors that the first few terms of a stationary series seldom bring about.
_FAR_WORSE = 1.5


class ARMA(HookedModel):
    """Regression with Gaussian ARMA errors, on the series or on its differences.

    With the differencing Δ and white noise ε_t of variance ``sigma2``::

        w_t = Δ(y_t − x_t′β) − const
        w_t = Σ_j φ_j w_{t−j} + ε_t + Σ_j θ_j ε_{t−j}

    ``const`` is the mean, or the drift when differenced. It is not the intercept, which is const·(1 − Σφ_j).
    The likelihood is exact, with missing values too. The methods of `fit` are "mle", "cls" and, for a pure
    autoregression, "yule_walker". The results are `ARMAResults`.

    Parameters
    ----------
    endog : array_like
        Any finite numbers. NaN marks a missing value.
    exog, hold_back, **table_options
        As for every `Model`. Regressors are differenced along with the series.
    order : pair of int or of list of int
        (p, q): the number of AR and of MA lags, or the lags themselves. statsmodels' (p, d, q) gives `diff` too.
    seasonal_order : (P, D, Q, s), optional
        As in statsmodels: the AR and MA polynomials are multiplied by ones of the orders P and Q in the lag s, with
        coefficients such as ``ar.S.L12``, and the series is differenced D times at that lag.
    diff : int or list of int
        A number of first differences, or the lag of each difference, such as [1, 12].
    constant : bool, optional
        Whether to estimate the mean or drift, or take it as zero. By default it is estimated, except that, as in
        statsmodels, order=(p, d, q) with d > 0 has no drift, nor has D > 0. In a formula, the intercept decides.
    trend : {"n", "c", "t"}, optional
        statsmodels' way to say `constant`: none, a mean, or the drift of first differences.
    exposure : None
        Refused, since the model has no rate to scale.
    """

    rules = Rules(counts=False, constant="always", exposure=False)
    _methods = ("mle", "cls", "yule_walker")
    results_class = ARMAResults

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        order: Any = (1, 0),
        seasonal_order: Any = None,
        diff: Any = 0,
        exposure: Any = None,
        hold_back: int | None = None,
        constant: bool | None = None,
        trend: str | None = None,
        **table_options: Unpack[TableOptions],
    ) -> None:
        if trend is not None and isinstance(endog, Source):
            raise ValueError('A formula says what the trend is: "y ~ 0" for none, "y ~ 1" or "y ~ trend()".')
        self._seasonal = read_seasonal_order(seasonal_order)
        order, diff, constant = read_arima_options(order, self._seasonal, diff, trend, constant)
        self._order, self._differencing = read_order(order), Differencing(read_diff(diff))
        check_orders_agree(self._order, self._seasonal)
        if self._differencing.lags:
            self._lags = np.array([self._differencing.degree])
        options: dict[str, Any] = {"order": self._order, "diff": self._differencing.lags}
        if self._seasonal.period:
            # The seasonal differences are in `diff` by now.
            options["seasonal_order"] = tuple(self._seasonal._replace(differences=0))
        super().__init__(
            endog, exog, exposure=exposure, hold_back=hold_back, constant=constant, _options=options, **table_options
        )

    # The specification.

    @property
    def _title(self) -> str:
        return show_orders(self._order, self._seasonal, self._differencing.lags)

    @cached_property
    def _lags_by_stem(self) -> dict[str, tuple[int, ...]]:
        return dict(zip(("ar", "ma", "ar.S", "ma.S"), (*self._order, *self._seasonal.lags)))

    @cached_property
    def _layout(self) -> ParameterLayout:
        """The AR and MA coefficients are one block, since the filter and the search take them together."""
        return ParameterLayout(
            beta=Coefficients(self._source.designs["exog"]),
            arma=[one for stem, lags in self._lags_by_stem.items() for one in lag_parameters(stem, lags)],
            sigma2=Parameter("sigma2", 1e-300),
        )

    def _factor(self, stem: str, radius: float) -> Polynomial:
        earlier = list(self._lags_by_stem.values())[: list(self._lags_by_stem).index(stem)]
        first = self._layout.places("arma").start + sum(map(len, earlier))
        return Polynomial(stem, self._lags_by_stem[stem], first, radius)

    @cached_property
    def _ar(self) -> Product:
        return Product(self._factor("ar", _AR_RADIUS), self._factor("ar.S", _AR_RADIUS))

    @cached_property
    def _ma(self) -> Product:
        return Product(self._factor("ma", 1.0), self._factor("ma.S", 1.0))

    @cached_property
    def _constant(self) -> int | None:
        """The place of the mean or drift. A user's own column of ones counts, under its usual names."""
        for place, name in enumerate(self.exog_names):
            if name in ("const", "Intercept") and not (np.abs(self._x[:, place] - 1) > 0).any():
                return place
        return None

    def _build_space(self) -> Space:
        return RootRegion.around(self._layout.space(), *self._ar.factors, *self._ma.factors)

    def _check_valid(self, what: str, params: Array) -> Array:
        # These two bounds are open, so the allowance for a printing error does not reach across them.
        if not self._layout.split(params).sigma2 > 0:
            raise ValueError(f"{what} lie outside the valid region of {self._title}, which needs sigma2 > 0.")
        for factor in self._ar.factors:
            if not factor.within(params, 1.0) and factor.slack(params).min() < -1e-9:
                cure = "diff=1" if factor is self._ar.ordinary else "D = 1 in seasonal_order"
                raise ValueError(
                    f"{what} lie outside the valid region of {self._title}, which needs a stationary {factor.label} "
                    f"part, with all roots outside the unit circle. For a unit root, use {cure}."
                )
        return super()._check_valid(what, params)

    @classmethod
    def _options_from_names(cls, names: list[str]) -> dict[str, Any]:
        order = lags_in(names, "ar"), lags_in(names, "ma")
        return {"order": order, "seasonal_order": seasonal_order_in(names), "constant": "const" in names}

    # The data, as the filter takes them.

    def _rows_with_regressors(self) -> Array:
        rows = ~np.isnan(self._y)
        rows[: self.hold_back - self._differencing.degree] = False
        return rows

    @cached_property
    def _seen(self) -> Array:
        """The rows that inform the filter. One that is held back may lack a regressor, and is then passed over."""
        seen = ~np.isnan(self._y)
        seen[: self.hold_back] &= np.isfinite(self._x[: self.hold_back]).all(axis=1)
        seen[: self._source.longest_lag] = False
        return seen

    @cached_property
    def _filter(self) -> KalmanFilter:
        return KalmanFilter(*self._dynamics, self._differencing, self._seen, self.hold_back)

    def _find_used(self) -> Array:
        return self._filter.used

    def _with_ramp(self, x: Array, first: int = 0) -> Array:
        """Regressors from the row `first` on, with the constant as the ramp whose differences are 1."""
        if self._constant is None or not self._differencing.lags:
            return x
        x = x.copy()
        x[:, self._constant] = self._differencing.ramp(first + len(x))[first:]
        return x

    @cached_property
    def _levels(self) -> Array:
        """The series and the regressors side by side, with NaN in the rows that are not seen."""
        levels = np.column_stack([self._y, self._with_ramp(self._x)])
        levels[~self._seen] = np.nan
        return levels

    @cached_property
    def _prepared(self) -> tuple[Array, Array]:
        data = self._filter.prepare(self._levels)
        return data[:, 0], data[:, 1:]

    @cached_property
    def _recursion(self) -> least_squares.ShockRecursion:
        differences = np.full(self._levels.shape, np.nan)
        differences[self._differencing.degree :] = self._differencing.apply(self._levels)
        return least_squares.ShockRecursion(
            y=differences[:, 0],
            x=differences[:, 1:],
            used=self._used,
            layout=self._layout,
            ar=self._ar,
            ma=self._ma,
            constant=self._constant,
            least_sigma2=self._least_sigma2,
        )

    def _described(self, params: Array) -> Array:
        """The series that the ARMA part describes: differenced, and less its regression."""
        return self._recursion.y - self._recursion.x @ self._layout.split(params).beta

    def _run_filter(self, params: Array, whole: bool = False) -> Filtered:
        (y, x), p = self._prepared, self._layout.split(params)
        return self._filter.run((y - x @ p.beta)[:, None], p.arma, whole=whole)

    # Estimation.

    @cached_property
    def _least_sigma2(self) -> float:
        """The variance that rounding alone could leave. It stands in for zero in a perfect fit."""
        return float((1e-14 * (np.fmax.reduce(np.abs(self._y)) or 1.0)) ** 2)

    def _likelihood(self, params: Array) -> Likelihood:
        return likelihood(self._filter, *self._prepared, self._layout.split(params))

    def _loglikeobs(self, params: Array) -> Array:
        return log_densities(self._run_filter(params), self._layout.split(params).sigma2)

    def _profile(self, space: Space) -> Profile:
        """The likelihood with the free regression coefficients and σ² at their best."""
        y, x = self._prepared
        held, values = self._layout.split(space.fixed), self._layout.split(space.lower)
        if self._differencing.lags:
            self._check_differenced_rank(~held.beta)
        if held.beta.any():
            y, x = y - x[:, held.beta] @ values.beta[held.beta], x[:, ~held.beta]
        return Profile(self._filter, y, x, values.sigma2 if held.sigma2 else None, self._least_sigma2)

    def _check_differenced_rank(self, free: Array) -> None:
        columns = self._filter.whiten(self._filter.prepare(self._levels))[:, 1:][:, free]
        sizes = np.fmax.reduce(np.abs(self._x[:, free]))
        columns[:, np.abs(columns).max(axis=0) <= 1e-11 * sizes] = 0.0
        try:
            check_rank(columns, tuple(name for name, wanted in zip(self.exog_names, free) if wanted))
        except ValueError as error:
            raise ValueError(f"After differencing, where const is the drift: {error}") from None

    def _unexplained(self, profile: Profile) -> Array:
        """The least squares residuals in time, from the first term on."""
        series = np.full(len(self._y), np.nan)
        series[self._used] = profile.residual
        return series[self._used.argmax() :]

    def _assemble(self, space: Space, free_beta: Array, arma: Array, sigma2: float) -> Array:
        """The parameters, from the free regression coefficients and all the others."""
        places = self._layout.places("beta")
        beta = space.lower[places].copy()
        beta[~space.fixed[places]] = free_beta
        return space.clip(self._layout.join(beta=beta, arma=arma, sigma2=sigma2))

    @cached_property
    def _dynamics(self) -> tuple[Product, Product]:
        """The two polynomials, on a vector of the ARMA coefficients alone."""
        first = self._layout.places("arma").start
        return self._ar.counted_from(first), self._ma.counted_from(first).with_radius(_FITTED_MA_RADIUS)

    def _starts(self, space: Space) -> Iterator[Array]:
        profile = self._profile(space)
        arma = first_start(self._unexplained(profile), *self._dynamics)
        if profile.is_exact:
            arma = np.zeros_like(arma)
        yield self._assemble(space, profile.least_squares, arma, max(np.mean(profile.residual**2), 1e-300))

    def _check_size(self, method: str) -> None:
        size, row_microseconds = len(self._layout), 0.0
        cure = "Use fewer rows, lags or regressors."
        if method == "mle":
            row_microseconds = self._filter.microseconds_a_row(self._x.shape[1])
            cure += ' method="cls" takes less time.'
        check_rows(f"The fit of {self._title}", len(self._y), 50 * max(size, 3), row_microseconds, cure)

    def _check_rivals(self, climbs: int) -> None:
        """The lower limit of a flat likelihood. It depends on the values, which `_check_size` does not read."""
        # A climb along a flat ridge takes about 4 microseconds for each row and coefficient.
        along_ridges = 4.0 * climbs * np.count_nonzero(self._layout.mask("arma"))
        row_microseconds = self._filter.microseconds_a_row(self._x.shape[1]) + along_ridges
        cure = f"{FLAT_LIKELIHOOD} With start_params, the fit climbs to one peak only."
        check_rows(f"The search for the best {self._title}", len(self._y), 0.0, row_microseconds, cure)

    def _fit_mle(self, search: Search) -> Estimate:
        """Search over the ARMA coefficients alone, since the others have closed forms given them."""
        space, places = search.space, self._layout.places("arma")
        profile, (ar, ma) = self._profile(space), self._dynamics
        region = RootRegion(space.names[places], space.lower[places], space.upper[places]).bounding(
            *ar.factors, *ma.factors
        )
        over_arma = search._replace(space=region, start=None if search.start is None else search.start[places])
        with np.errstate(all="ignore"):
            best = highest_peak(profile, ar, ma, self._unexplained(profile), over_arma, self._check_rivals)
            if best is None or not np.isfinite(best.expansion.value):
                raise ValueError(
                    "The likelihood cannot be computed here. Check `fixed` and `start_params`, or rescale."
                )
            params = self._assemble(space, best.expansion.beta, best.params, best.expansion.sigma2)
            maximum = self._likelihood(params)
        sought = self._region_of_estimate(space, params)
        return Estimate(params, maximum.equations(), sought, best.converged, best.iterations, maximum.value)

    def _region_of_estimate(self, space: Space, params: Array) -> RootRegion:
        """The region whose edges count as boundaries for this maximum of the likelihood."""
        # However small σ² is in the data's units, it is on its boundary only where the fit is perfect.
        sigma2, held = self._layout.split(params).sigma2, self._layout.split(space.fixed)
        floor = sigma2 if held.sigma2 or sigma2 <= self._least_sigma2 else -np.inf
        space = replace(space, lower=np.where(self._layout.mask("sigma2"), floor, space.lower))
        return RootRegion.around(space, *self._ar.factors, *self._ma.with_radius(_FITTED_MA_RADIUS).factors)

    def _fit_cls(self, search: Search) -> Estimate:
        """The AR part is free to leave the valid region, but the MA part stops just outside it.

        Further out the recursion for the shocks explodes, and the sum of squares falls without end along the valley in
        which the other coefficients cancel the explosion.
        """
        region = RootRegion.around(search.space.unbounded(), *self._ma.with_radius(_SQUARES_MA_RADIUS).factors)
        start = next(self._starts(search.space))
        start = region.nearest(start if search.start is None else search.start)
        estimate = least_squares.fit_cls(self._recursion, start, region, search.maxiter)
        if not self._leans_on_start(estimate.params):
            return estimate
        text = (
            "These estimates fit only because least squares takes the first shocks as zero: the exact filter predicts "
            "far worse with them. The likelihood and forecasts use the point that predicts best. The series may have "
            'a trend, so consider trend() or differencing, or use method="mle".'
        )
        return replace(estimate, notes=(*estimate.notes, Note(text)))

    def _leans_on_start(self, params: Array) -> bool:
        """Whether the exact filter does far worse than least squares' recursion, at valid parameters.

        The filter reads a first value far from the mean as a huge shock, which an MA part is slow to forget.
        """
        if not self._ma.lags or not self._space.contains(params):
            return False
        shocks = self._recursion.residuals(params)[0]
        return bool(self._squared_errors(params) > _FAR_WORSE * (shocks @ shocks + len(shocks) * self._least_sigma2))

    def _valid_point(self, method: str, params: Array, search: Search) -> Array:
        with np.errstate(all="ignore"):
            if method == "cls" and self._leans_on_start(params):
                return search.space.nearest(self._best_valid(method, params, search._replace(start=None)))
        return super()._valid_point(method, params, search)

    def _best_valid(self, method: str, params: Array, search: Search) -> Array:
        """Least squares in the region, with free AR roots 1/n short of the unit circle, where a drift has no mean.

        Near an MA unit root the recursion never forgets its start of zero, and the exact filter, which makes the
        forecasts, can predict far worse than it. The likelihood's maximum is then the better point.
        """
        space = search.space
        ar = self._ar if space.fixed[self._ar.places].any() else self._ar.with_radius(1 - 1 / self.nobs)
        region = RootRegion.around(space, *ar.factors, *self._ma.with_radius(_FITTED_MA_RADIUS).factors)
        start = region.nearest(next(self._starts(space)))
        points = [least_squares.fit_cls(self._recursion, start, region, min(search.maxiter, _EDGE_STEPS)).params]
        if self._ma.lags:
            points.append(self._fit_mle(search).params)
        return min(points, key=self._squared_errors)

    def _squared_errors(self, params: Array) -> float:
        """The exact filter's sum of squared errors, in the rows that least squares uses."""
        errors = self._in_rows(self._y) - self._moments(params)[0]
        return float(np.sum(errors[self._recursion.rows[self._used]] ** 2))

    def _fit_yule_walker(self, search: Search) -> Estimate:
        if self._ma.lags:
            raise ValueError('method="yule_walker" fits a pure autoregression, with no MA part. Use "mle" or "cls".')
        if self._ar.seasonal.lags:
            raise ValueError('method="yule_walker" fits no seasonal AR part. Use "mle" or "cls".')
        if self._x.shape[1] > (self._constant is not None):
            self._refuse_regressors("yule_walker")
        return least_squares.fit_yule_walker(self._recursion, search)

    # What the model says at given parameters.

    def _moments(self, params: Array) -> tuple[Array, Array]:
        valid = self._space.nearest(params)
        filtered = self._run_filter(valid)
        ratio = np.exp(filtered.logs[:, 0])
        resid = filtered.errors[:, 0] * np.sqrt(ratio)
        if not self._space.contains(params):
            # Such least squares estimates have no exact filter, so they keep the residuals that they minimised.
            resid[self._recursion.rows[self._used]] = self._recursion.residuals(params)[0]
        return self._in_rows(self._y) - resid, self._layout.split(valid).sigma2 * ratio

    def _mean_response(self) -> AdditiveResponse:
        return AdditiveResponse(self.family, self._polynomials)

    def _one_step(self, params: Array) -> Laws:
        return NormalLaws(*self._moments(params))

    def _predict(self, params: Array, horizon: Horizon, simulation: Simulation) -> Prediction:
        return self._future(params, horizon).predict()

    def _paths(self, params: Array, horizon: Horizon, simulation: Simulation) -> Array:
        future = self._future(params, horizon)
        periods = future.skip + horizon.steps + len(future.state)
        check_cells(periods * simulation.repetitions, "The simulation", "Use fewer steps or repetitions.")
        return future.simulate(*simulation)

    def _future(self, params: Array, horizon: Horizon) -> NormalFuture:
        if self._filter.unknown_starts:
            raise TooFewValuesError(
                f"Too few values to forecast: the differencing needs {self._differencing.degree} starting values, and "
                f"the data leave {self._filter.unknown_starts} unknown. Every season must be observed."
            )
        p, end = self._layout.split(params), self._filter.span.stop
        filtered = self._run_filter(params, whole=True)
        state, covariance = filtered.state, filtered.covariance
        if self._differencing.lags and not self._filter.in_levels:
            last = self._levels[end - self._differencing.degree : end] @ np.append(1.0, -p.beta)
            carried = np.convolve(self._ar.dense(params), self._differencing.state(last))
            state = np.polynomial.polynomial.polyadd(state, carried)
        regression = self._with_ramp(horizon.x, len(self._y)) @ p.beta
        return NormalFuture(*self._polynomials(params), p.sigma2, state, covariance, regression, len(self._y) - end)

    def _polynomials(self, params: Array) -> tuple[Array, Array]:
        """φ(L)Δ(L) and θ(L)."""
        return np.convolve(self._ar.dense(params), self._differencing.polynomial), self._ma.dense(params)

    def _draw(self, params: Array, rng: np.random.Generator) -> Array:
        """The ARMA part starts from its stationary law, and the levels before the sample are zero."""
        p = self._layout.split(params)
        unseen = KalmanFilter(*self._dynamics, Differencing(()), np.zeros(1, bool), 0)
        start = unseen.run(np.empty((0, 1)), p.arma)
        regression = self._with_ramp(self._x) @ p.beta
        future = NormalFuture(*self._polynomials(params), p.sigma2, start.state, start.covariance, regression)
        return future.simulate(1, rng)[:, 0]

    def _autocovariances(self, params: Array, largest_lag: int) -> Array:
        ar, ma = self._ar.dense(params), self._ma.dense(params)
        at_unit_variance = arma_acovf(ar, ma, max(largest_lag + 1, len(ar), len(ma)))[: largest_lag + 1]
        return self._layout.split(params).sigma2 * at_unit_variance

    def _acf(self, params: Array, largest_lag: int) -> Array:
        covariances = self._autocovariances(params, largest_lag)
        return covariances / covariances[0]

    def _notes(self, params: Array) -> list[Note]:
        return root_notes(self._ar, self._ma, params, bool(self._differencing.lags))
