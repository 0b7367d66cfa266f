"""Where each series' parameters stand in the model's vector, and its terms in the model's sample."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from inarx._typing import Array
from inarx.dynamics.autoregression import sum_of_alphas
from inarx.dynamics.lagged import LaggedSample
from inarx.estimation.layout import Coefficients, Columns, ParameterLayout, lag_parameters
from inarx.estimation.predictor import Predictor
from inarx.estimation.space import Curved, Linear, Parameter
from inarx.models.brcinar.copula import pairs_of
from inarx.models.brcinar.process import RandomCoefficientProcess


class SeriesLayout(ParameterLayout):
    """One series' parameters, in the blocks `alpha`, `rate`, `var_alpha` and `sigma2`.

    `design` has the regressors of the rate. Without any the rate is a parameter, and `unit` is the rate that gives one
    count a period.
    """

    def __init__(self, name: str, lags: Array, design: Columns, unit: float) -> None:
        constant_rate = [Parameter(f"lambda[{name}]", 0.0, unit=unit)]
        super().__init__(
            alpha=lag_parameters(f"alpha[{name}]", lags, 0.0, 1.0),
            rate=Coefficients(design, suffix=f"[{name}]") if design.names else constant_rate,
            var_alpha=lag_parameters(f"var_alpha[{name}]", lags, 0.0),
            sigma2=Parameter(f"sigma2[{name}]", 0.0),
        )
        self.lags = lags
        self.alpha, self.rate, self.var_alpha = map(self.places, ("alpha", "rate", "var_alpha"))
        self.sigma2 = self.places("sigma2").start
        # The parameters of the conditional mean come first, and then those that only the variance has.
        self.in_mean = slice(0, self.rate.stop)
        self.in_variance = slice(self.rate.stop, len(self))

    def unpack(self, own: Array) -> tuple[RandomCoefficientProcess, Array]:
        """From the series' own parameters, its dynamics and the coefficients of its rate."""
        process = RandomCoefficientProcess(self.lags, own[self.alpha], own[self.var_alpha], float(own[self.sigma2]))
        return process, own[self.rate]


class SeriesSample(NamedTuple):
    """One series' counts with their lags, and its rate in their rows.

    `places` picks the series' terms from the periods in which any series has one.
    """

    rows: LaggedSample
    rate: Predictor
    layout: SeriesLayout
    places: Array | slice

    def cells(self, columns: Array) -> tuple[Any, ...]:
        """The index of the series' terms and these columns, in a matrix with a row for each of those periods."""
        return (self.places, columns) if isinstance(self.places, slice) else np.ix_(self.places, columns)

    def mean(self, own: Array) -> tuple[Array, Array]:
        """The conditional means and their Jacobian, from the alphas and the coefficients of the rate."""
        lagged = self.rows.design
        coefficients = own[self.layout.rate]
        rates = self.rate.values(coefficients)
        jacobian = np.concatenate([lagged.T, self.rate.jacobian(coefficients, rates).T]).T
        return lagged @ own[self.layout.alpha] + rates, jacobian

    def mean_start(self) -> Array:
        """Where least squares starts: nothing survives, and the rate explains the counts."""
        return np.append(np.zeros(len(self.layout.lags)), self.rate.start(self.rows.response))


class JointLayout(ParameterLayout):
    """Each series' mean parameters, then the covariances `phi`, then each series' variance parameters.

    `own[i]` has the places of series i's parameters, in the order of `of_series`, which is alike for all the series.
    """

    def __init__(self, series: tuple[str, ...], lags: Array, design: Columns, units: Sequence[float]) -> None:
        layouts = [SeriesLayout(name, lags, design, unit) for name, unit in zip(series, units)]
        self.of_series = layouts[0]
        self.pairs = pairs_of(len(series))
        self.pair_names = [f"{series[i]}.{series[j]}" for i, j in self.pairs]

        def of_each(*blocks: str) -> dict:
            return {f"{block}_{i}": one.blocks[block] for i, one in enumerate(layouts) for block in blocks}

        covariances = [Parameter("phi" if len(series) == 2 else f"phi[{pair}]") for pair in self.pair_names]
        super().__init__(**of_each("alpha", "rate"), phi=covariances, **of_each("var_alpha", "sigma2"))
        self.phi = np.flatnonzero(self.mask("phi"))
        self.own = np.array(
            [np.flatnonzero(self.mask(*(f"{block}_{i}" for block in one.blocks))) for i, one in enumerate(layouts)]
        )
        self.sigma2 = self.own[:, self.of_series.sigma2]
        self.region = self.space(*self._constraints(series))

    def _constraints(self, series: tuple[str, ...]) -> list[Linear | Curved]:
        alphas = self.own[:, self.of_series.alpha]
        variances = self.own[:, self.of_series.var_alpha]
        constraints: list[Linear | Curved] = []
        if alphas.size:
            places = alphas.ravel(), variances.ravel()
            label = "var_alpha <= alpha * (1 - alpha)"
            constraints.append(Curved(label, partial(_slack, *places), partial(_slack_slopes, *places)))
        for name, own in zip(series, alphas):
            constraints += sum_of_alphas(own, len(self), name)
        return constraints

    def unpack(self, params: Array) -> list[tuple[RandomCoefficientProcess, Array]]:
        """Each series' dynamics, and the coefficients of its rate."""
        return [self.of_series.unpack(own) for own in params[self.own]]


def _slack(alphas: Array, variances: Array, params: Array) -> Array:
    """α(1 − α) − var_alpha, for the parameters in these places."""
    alpha = params[alphas]
    return alpha * (1 - alpha) - params[variances]


def _slack_slopes(alphas: Array, variances: Array, params: Array) -> Array:
    identity = np.eye(len(params))
    return (1 - 2 * params[alphas])[:, None] * identity[alphas] - identity[variances]
