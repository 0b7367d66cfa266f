"""The two ways in which the alphas follow from the parameters: as constants, or through regressors."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from inarx._typing import Array
from inarx._warnings import Note
from inarx.dynamics.autoregression import has_mean
from inarx.estimation.chain import Inner
from inarx.estimation.layout import Coefficients, Columns, lag_parameters
from inarx.estimation.predictor import Predictor, extreme_notes
from inarx.estimation.space import Parameter
from inarx.inputs.tables.future import Horizon
from inarx.laws.thinning import Thinning
from inarx.models.inar.process import Innovation, ThinningProcess, VaryingThinningProcess


class ConstantSurvival(NamedTuple):
    """One α for each lag, which is itself a parameter."""

    lags: Array
    thinning: Thinning

    def block(self) -> list[Parameter]:
        return lag_parameters("alpha", self.lags.tolist(), 0.0, 1.0)

    def rows(self, chosen: Array | slice) -> "ConstantSurvival":
        return self

    def through(self, first: int, horizon: Horizon) -> "ConstantSurvival":
        """The part for the sample's rows from `first` on, followed by the horizon's."""
        return self

    def process(self, coefficients: Array, innovation: Innovation) -> ThinningProcess:
        return ThinningProcess(self.lags, coefficients, self.thinning, innovation)

    def slopes(self, coefficients: Array, process: ThinningProcess, in_alpha: Array) -> Array:
        """Each row's derivatives in the coefficients, given those in the alphas."""
        return in_alpha

    def arguments(self, places: slice, coefficients: Array, process: ThinningProcess) -> Sequence[Inner | int]:
        """The alphas as arguments of `chain_rule`, with the coefficients in these places."""
        return range(places.start, places.stop)

    def start(self, alpha: Array) -> Array:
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

    def slopes(self, coefficients: Array, process: ThinningProcess, in_alpha: Array) -> Array:
        return in_alpha * self.predictor.jacobian(coefficients, process.alpha[:, 0])

    def arguments(self, places: slice, coefficients: Array, process: ThinningProcess) -> Sequence[Inner | int]:
        return [self.predictor.inner(places, coefficients, process.alpha[:, 0])]

    def start(self, alpha: Array) -> Array:
        return self.predictor.start_at(alpha[0])

    def notes(self, alpha: Array) -> list[Note]:
        return extreme_notes("survival probability", alpha)


Survival = ConstantSurvival | LogitSurvival
