"""Where each series' parameters stand in the model's vector."""

from functools import lru_cache, partial

import numpy as np

from inarx._typing import Array
from inarx.estimation.rate import Rate
from inarx.estimation.space import Curved, Linear, Parameter, Space
from inarx.models.brcinar.copula import pairs_of
from inarx.models.brcinar.process import RandomCoefficientProcess


class Layout:
    """Each series' mean parameters, then the covariances, then each series' variance parameters.

    `own[i]` has the places of series i's alphas, rate coefficients, var_alphas and sigma2, in that order.
    `unit` is the size of a constant rate that gives one count a period.
    """

    def __init__(
        self, series: tuple[str, ...], lags: tuple[int, ...], regressors: tuple[str, ...], unit: float
    ) -> None:
        self.lags, self.pairs = np.array(lags, np.int64), pairs_of(len(series))
        self.pair_names = [f"{series[i]}.{series[j]}" for i, j in self.pairs]
        parameters: list[Parameter] = []
        for name in series:
            parameters += [Parameter(f"alpha[{name}].L{lag}", 0.0, 1.0) for lag in lags]
            parameters += [rate._replace(name=f"{rate.name}[{name}]") for rate in Rate.parameters(regressors, unit)]
        in_mean = len(parameters)
        parameters += [Parameter("phi" if len(series) == 2 else f"phi[{pair}]") for pair in self.pair_names]
        self.phi = np.arange(in_mean, len(parameters))
        for name in series:
            parameters += [Parameter(f"var_alpha[{name}].L{lag}", 0.0) for lag in lags]
            parameters += [Parameter(f"sigma2[{name}]", 0.0)]
        blocks = np.arange(in_mean), np.arange(self.phi[-1] + 1, len(parameters))
        self.own = np.hstack([block.reshape(len(series), -1) for block in blocks])
        self.space = Space.of(parameters, *self._constraints(series, len(parameters)))

    def _constraints(self, series: tuple[str, ...], size: int) -> list[Linear | Curved]:
        p, constraints = len(self.lags), list[Linear | Curved]()
        if p:
            places = self.own[:, :p].ravel(), self.own[:, -p - 1 : -1].ravel()
            label = "var_alpha <= alpha * (1 - alpha)"
            constraints.append(Curved(label, partial(_room, *places), partial(_room_slopes, *places)))
        for name, own in zip(series, self.own) if p > 1 else ():
            constraints.append(sum_of_alphas(name, own[:p], size))
        return constraints

    def unpack(self, own: Array) -> tuple[RandomCoefficientProcess, Array]:
        """From one series' own parameters, its dynamics and the coefficients of its rate."""
        p = len(self.lags)
        return RandomCoefficientProcess(self.lags, own[:p], own[-p - 1 : -1], float(own[-1])), own[p : -p - 1]

    def split(self, params: Array) -> list[tuple[RandomCoefficientProcess, Array]]:
        return [self.unpack(own) for own in params[self.own]]

    def bounds_of(self, series: int, space: Space) -> Space:
        """One series' part of a space, without the further constraints."""
        return space.part(self.own[series])


layout_for = lru_cache(maxsize=64)(Layout)


def sum_of_alphas(name: str, places: Array, size: int) -> Linear:
    return Linear(f"the sum of the alphas of {name} <= 1", -np.eye(size)[places].sum(axis=0, keepdims=True), 1.0)


def _room(alphas: Array, variances: Array, params: Array) -> Array:
    alpha = params[alphas]
    return alpha * (1 - alpha) - params[variances]


def _room_slopes(alphas: Array, variances: Array, params: Array) -> Array:
    identity = np.eye(len(params))
    return (1 - 2 * params[alphas])[:, None] * identity[alphas] - identity[variances]
