"""The Poisson process whose rate is a gamma Markov chain."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, Unpack

import numpy as np

from inarx._limits import check_size
from inarx._typing import Array
from inarx._warnings import Note
from inarx.base.effects.response import MultiplicativeResponse
from inarx.base.specification import HookedModel, Simulation
from inarx.estimation.estimate import Estimate
from inarx.estimation.layout import ParameterLayout
from inarx.estimation.likelihood import Likelihood
from inarx.estimation.predictor import Predictor
from inarx.estimation.search import Search
from inarx.estimation.space import Parameter, Space
from inarx.inputs.tables.future import Horizon
from inarx.inputs.tables.table_options import TableOptions
from inarx.models.gamma_cox.filtering import GammaFilter
from inarx.models.gamma_cox.future import CoxFuture
from inarx.models.gamma_cox.least_squares import best_valid, fit_cls
from inarx.models.gamma_cox.mixtures import GammaMixtures
from inarx.models.gamma_cox.moments import fit_moments, largest_rho
from inarx.models.gamma_cox.results import GammaCoxResults
from inarx.models.gamma_cox.sample import CoxSample
from inarx.models.gamma_cox.search import fit_mle
from inarx.models.gamma_cox.starts import starts
from inarx.predictive.laws import Laws, Prediction

_NU, _RHO = Parameter("nu", 1e-6, 1e10), Parameter("rho", 0.0, 1 - 1e-6)


class GammaCox(HookedModel):
    """Poisson counts whose rate is random and persistent.

    The rate follows a Markov chain X_t with a gamma law of mean 1 and shape ``nu``, and the autocorrelations
    ``rho``^T::

        y_t ~ Poisson(e_t·X_t),    e_t = exposure_t·lambda,  or  exposure_t·exp(x_t′β) with regressors
        X_{t+1} ~ Gamma(nu + m, scale c),    m ~ Poisson(rho·X_t/c),    c = (1 − rho)/nu

    Each count is negative binomial, with the variance e + e²/nu. The methods of `fit` are "mle", whose likelihood is
    exact; "moments", which takes no regressors; and "cls", on the mean and variance given the count before. The
    results also have ``filtered_rate``, ``smoothed_rate``, ``plot_rate``, ``lag_check``,
    ``conditional_distribution`` and ``joint_density``.

    Parameters
    ----------
    endog, exog, exposure, hold_back, constant, **table_options
        As for every `Model`. The filter runs across missing counts, and learns from those that are held back.
    """

    _methods = ("mle", "moments", "cls")
    results_class = GammaCoxResults

    def __init__(
        self,
        endog: Any,
        exog: Any = None,
        *,
        exposure: Any = None,
        hold_back: int | None = None,
        constant: bool = True,
        **table_options: Unpack[TableOptions],
    ) -> None:
        super().__init__(
            endog, exog, exposure=exposure, hold_back=hold_back, constant=constant, _options={}, **table_options
        )
        self._rate = Predictor(self._x, self._exposure)

    @property
    def _title(self) -> str:
        return "Gamma Cox"

    @cached_property
    def _layout(self) -> ParameterLayout:
        return ParameterLayout(beta=self._rate.block(self._source.designs["exog"]), nu=_NU, rho=_RHO)

    def _build_space(self) -> Space:
        return self._layout.space()

    def _mean_rates(self, params: Array) -> Array:
        """e_t in every row of the sample."""
        return self._rate.values(self._layout.split(params).beta)

    def _counts_feed_back(self) -> bool:
        return False

    def _rows_with_regressors(self) -> Array:
        return ~np.isnan(self._y)

    # The sample.

    @cached_property
    def _sample(self) -> CoxSample:
        # A count whose lag() has no value has no known rate, so it says nothing about the hidden level.
        y = np.where(np.arange(len(self._y)) < self._source.longest_lag, np.nan, self._y)
        return CoxSample(y, self._rate, self._rows, self._layout)

    def _filter(self, params: Array) -> GammaFilter:
        return self._sample.filter(self._sample.invert_nu(params))

    def _likelihood(self, params: Array) -> Likelihood:
        sample = self._sample
        return sample.in_nu(sample.likelihood(sample.invert_nu(params)), params)

    def _loglikeobs(self, params: Array) -> Array:
        return self._filter(params).terms()[self._rows]

    def _starts(self, space: Space) -> Iterator[Array]:
        return map(self._sample.invert_nu, starts(self._sample, self._sample.space_in_d(space)))

    def _check_size(self, method: str) -> None:
        """The limit of memory. That of time depends on nu and rho, so `fit_mle` checks it once it has a start."""
        size, cure = len(self._y) * len(self._layout), "Use fewer rows or regressors."
        most = 10_000_000 if method == "mle" else 25_000_000
        check_size(f"The fit of {self._title}", size, "the rows times the parameters", most, cure)
        if method == "cls":
            measure = "the rows times the parameters squared"
            check_size(f'The fit of {self._title} by "cls"', size * len(self._layout), measure, 400_000_000, cure)

    def _fit_mle(self, search: Search) -> Estimate:
        return fit_mle(self._sample, search)

    def _fit_moments(self, search: Search) -> Estimate:
        self._refuse_regressors("moments")
        return fit_moments(self._y[self.hold_back :], self._layout, search.space)

    def _fit_cls(self, search: Search) -> Estimate:
        return fit_cls(self._sample, search)

    def _best_valid(self, method: str, params: Array, search: Search) -> Array:
        if method == "cls":
            return best_valid(self._sample, search)
        # The moments give lambda and nu without rho, so those stay as they are.
        p = self._layout.split(params)
        return search.space.clip(self._layout.join(beta=p.beta, nu=p.nu, rho=min(p.rho, largest_rho(self.nobs))))

    def _moments(self, params: Array) -> tuple[Array, Array]:
        mean, variance = self._filter(params).moments()
        return mean[self._rows], variance[self._rows]

    def _mean_response(self) -> MultiplicativeResponse:
        return MultiplicativeResponse(self.family)

    def _one_step(self, params: Array) -> Laws:
        run, rows = self._filter(params), np.flatnonzero(self._rows)
        return run.predicted().take(rows).counts(run.rates[rows])

    def _notes(self, params: Array) -> list[Note]:
        return self._rate.rows(self._rows).notes(self._layout.split(params).beta)

    # After the sample.

    def _future(self, params: Array, horizon: Horizon) -> CoxFuture:
        p = self._layout.split(params)
        rates = Predictor(horizon.x, horizon.exposure).future_values(p.beta)
        return CoxFuture(self._filter(params).following(), float(p.rho), rates)

    def _predict(self, params: Array, horizon: Horizon, simulation: Simulation) -> Prediction:
        future = self._future(params, horizon)
        return Prediction(future.periods(), future.total())

    def _paths(self, params: Array, horizon: Horizon, simulation: Simulation) -> Array:
        return self._future(params, horizon).simulate(*simulation)

    def _draw(self, params: Array, rng: np.random.Generator) -> Array:
        # A row without regressors has no count either, so what is drawn there is never used.
        p, rates = self._layout.split(params), np.nan_to_num(self._mean_rates(params))
        stationary = GammaMixtures.single(float(p.nu), 0, 1 / p.nu)
        return CoxFuture(stationary, float(p.rho), rates).simulate(1, rng)[:, 0]

    def _acf(self, params: Array, largest_lag: int) -> Array:
        """rho^T/(1 + b) with b = nu/e, at the average e where that varies."""
        p, mean, lags = self._layout.split(params), np.nanmean(self._mean_rates(params)), np.arange(largest_lag + 1)
        return np.where(lags == 0, 1.0, p.rho**lags * mean / (mean + p.nu))
