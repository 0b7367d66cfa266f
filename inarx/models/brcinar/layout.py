"""Where each series' parameters stand in the model's vector."""

from functools import lru_cache, partial

import numpy as np

from inarx._typing import Array
from inarx.dynamics.autoregression import sum_of_alphas
from inarx.estimation.layout import Coefficients, Columns, ParameterLayout, lag_parameters
from inarx.estimation.space import Curved, Linear, Parameter, Space
from inarx.models.brcinar.copula import pairs_of
from inarx.models.brcinar.process import RandomCoefficientProcess


class SeriesLayout(ParameterLayout):
    """One series' parameters, in the blocks `alpha`, `rate`, `var_alpha` and `sigma2`.

    `design` has the regressors of the rate. Without one the rate is a parameter, and `unit` is the rate that gives one
    count a period.
    """

    def __init__(self, name: str, lags: tuple[int, ...], design: Columns | None, unit: float) -> None:
        constant_rate = [Parameter(f"lambda[{name}]", 0.0, unit=unit)]
        super().__init__(
            alpha=lag_parameters(f"alpha[{name}]", lags, 0.0, 1.0),
            rate=constant_rate if design is None else Coefficients(design, suffix=f"[{name}]"),
            var_alpha=lag_parameters(f"var_alpha[{name}]", lags, 0.0),
            sigma2=Parameter(f"sigma2[{name}]", 0.0),
        )
        self.lags = np.array(lags, np.int64)
        self.alpha, self.rate, self.var_alpha = map(self.places, ("alpha", "rate", "var_alpha"))
        self.sigma2 = self.places("sigma2").start
        # The parameters of the conditional mean come first, and then those that only the variance has.
        self.in_mean, self.in_variance = slice(0, self.rate.stop), slice(self.rate.stop, len(self))

    def unpack(self, own: Array) -> tuple[RandomCoefficientProcess, Array]:
        """From the series' own parameters, its dynamics and the coefficients of its rate."""
        process = RandomCoefficientProcess(self.lags, own[self.alpha], own[self.var_alpha], float(own[self.sigma2]))
        return process, own[self.rate]


class JointLayout(ParameterLayout):
    """Each series' mean parameters, then the covariances `phi`, then each series' variance parameters.

    `own[i]` has the places of series i's parameters, in the order of `of_series`, which is alike for all the series.
    """

    def __init__(
        self, series: tuple[str, ...], lags: tuple[int, ...], design: Columns | None, units: tuple[float, ...]
    ) -> None:
        layouts = [SeriesLayout(name, lags, design, unit) for name, unit in zip(series, units)]
        self.of_series, self.pairs = layouts[0], pairs_of(len(series))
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
        alphas, variances = self.own[:, self.of_series.alpha], self.own[:, self.of_series.var_alpha]
        constraints: list[Linear | Curved] = []
        if alphas.size:
            places = alphas.ravel(), variances.ravel()
            label = "var_alpha <= alpha * (1 - alpha)"
            constraints.append(Curved(label, partial(_slack, *places), partial(_slack_slopes, *places)))
        for name, own in zip(series, alphas):
            constraints += sum_of_alphas(own, len(self), name)
        return constraints

    def by_series(self, params: Array) -> list[tuple[RandomCoefficientProcess, Array]]:
        """Each series' dynamics, and the coefficients of its rate."""
        return [self.of_series.unpack(own) for own in params[self.own]]

    def bounds_of(self, series: int, space: Space) -> Space:
        """One series' part of a space, without the further constraints."""
        return space.part(self.own[series])


@lru_cache(maxsize=64)
def layout_without_regressors(series: tuple[str, ...], lags: tuple[int, ...], units: tuple[float, ...]) -> JointLayout:
    """Kept for reuse, since a fit in closed form takes little longer than building its layout."""
    return JointLayout(series, lags, None, units)


def _slack(alphas: Array, variances: Array, params: Array) -> Array:
    """α(1 − α) − var_alpha, for the parameters in these places."""
    alpha = params[alphas]
    return alpha * (1 - alpha) - params[variances]


def _slack_slopes(alphas: Array, variances: Array, params: Array) -> Array:
    identity = np.eye(len(params))
    return (1 - 2 * params[alphas])[:, None] * identity[alphas] - identity[variances]
