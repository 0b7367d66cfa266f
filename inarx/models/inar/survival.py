"""The two ways in which the alphas follow from the parameters: as constants, or through regressors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from inarx._typing import Array
from inarx._warnings import Note
from inarx.dynamics.autoregression import has_mean
from inarx.dynamics.conditioning import Origin
from inarx.estimation.chain import Inner
from inarx.estimation.layout import Coefficients, Columns, lag_parameters
from inarx.estimation.predictor import Predictor, extreme_notes
from inarx.estimation.space import Parameter, Space
from inarx.inputs.tables.future import Horizon
from inarx.laws.thinning import Thinning
from inarx.models.inar.future import ThinningFuture, VaryingThinningFuture
from inarx.models.inar.innovation import Innovation
from inarx.models.inar.process import ThinningProcess, VaryingThinningProcess


def alpha_block(lags: Sequence[int]) -> list[Parameter]:
    return lag_parameters("alpha", lags, 0.0, 1.0)


class ConstantSurvival(NamedTuple):
    """One α for each lag, which is itself a parameter."""

    lags: Array
    thinning: Thinning

    @property
    def is_constant(self) -> bool:
        return True

    def block(self) -> list[Parameter]:
        return alpha_block(self.lags.tolist())

    def rows(self, chosen: Array | slice) -> "ConstantSurvival":
        return self

    def through(self, first: int, horizon: Horizon) -> "ConstantSurvival":
        """The part for the sample's rows from `first` on, followed by the horizon's."""
        return self

    def process(self, coefficients: Array, innovation: Innovation) -> ThinningProcess:
        return ThinningProcess(self.lags, coefficients, self.thinning, innovation)

    def future(self, process: ThinningProcess, origin: Origin, rates: Array) -> ThinningFuture:
        return ThinningFuture(process, origin, rates)

    def slopes(self, coefficients: Array, process: ThinningProcess, in_alpha: Array) -> Array:
        """Each row's derivatives in the coefficients, given those in the alphas."""
        return in_alpha

    def arguments(self, places: slice, coefficients: Array, process: ThinningProcess) -> Sequence[Inner | int]:
        """The alphas as arguments of `chain_rule`, with the coefficients in these places."""
        return range(places.start, places.stop)

    def held(self, alpha: list[float], space: Space) -> list[float]:
        """These alphas, with the values of those that the space holds fixed."""
        return [lower if lower == upper else value for value, (lower, upper, _) in zip(alpha, space.bounds)]

    def start(self, alpha: list[float]) -> list[float]:
        """Coefficients that give about these alphas."""
        return alpha

    def notes(self, alpha: Array) -> list[Note]:
        return [] if has_mean(alpha) else [Note("The alphas add up to 1, so the model is not stationary.")]


class LogitSurvival(NamedTuple):
    """α_t = 1/(1 + exp(−x_t′δ)) at lag 1, in some rows. It has the methods of `ConstantSurvival`."""

    lags: Array
    thinning: Thinning
    design: Columns
    predictor: Predictor

    @property
    def is_constant(self) -> bool:
        return False

    def block(self) -> Coefficients:
        return Coefficients(self.design, prefix="thinning.")

    def rows(self, chosen: Array | slice) -> "LogitSurvival":
        return self._replace(predictor=self.predictor.rows(chosen))

    def through(self, first: int, horizon: Horizon) -> "LogitSurvival":
        x = np.concatenate([self.predictor.x[first:], horizon.matrices["thinning"]])
        return self._replace(predictor=self.predictor._replace(x=x))

    def process(self, coefficients: Array, innovation: Innovation) -> ThinningProcess:
        alpha = self.predictor.values(coefficients)
        return VaryingThinningProcess(self.lags, alpha[:, None], self.thinning, innovation)

    def future(self, process: ThinningProcess, origin: Origin, rates: Array) -> ThinningFuture:
        return VaryingThinningFuture(process, origin, rates)

    def slopes(self, coefficients: Array, process: ThinningProcess, in_alpha: Array) -> Array:
        return in_alpha * self.predictor.jacobian(coefficients, process.alpha[:, 0])

    def arguments(self, places: slice, coefficients: Array, process: ThinningProcess) -> Sequence[Inner | int]:
        return [self.predictor.inner(places, coefficients, process.alpha[:, 0])]

    def held(self, alpha: list[float], space: Space) -> list[float]:
        return alpha

    def start(self, alpha: list[float]) -> Array:
        return self.predictor.start_at(alpha[0])

    def notes(self, alpha: Array) -> list[Note]:
        return extreme_notes("survival probability", alpha)


Survival = ConstantSurvival | LogitSurvival
