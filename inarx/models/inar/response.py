"""How the mean of an INAR model responds to regressors on its thinning."""

from typing import Any

import numpy as np
from scipy import linalg, special

from inarx._typing import Array
from inarx.base.effects.regressors import Shifts, each_scenario
from inarx.base.effects.response import ThinningResponse
from inarx.estimation.predictor import Predictor


class VaryingThinningResponse(ThinningResponse):
    """E y_t = α_t·E y_{t−1} + λ_t, where both α_t and λ_t may follow regressors."""

    def __init__(self, model: Any) -> None:
        def average_parts(params: Array) -> list[tuple[Any, Array]]:
            process, coefficients = model._form.unpack(params, model._survival)
            return [(process.average, coefficients)]

        super().__init__(model.family, [model._rate], average_parts)
        self.model = model
        self.meaning = (
            "exp(coef) is the ratio by which a regressor moves the rate of arrivals or, on the thinning, the odds "
            "that a unit survives."
        )
        self._previous = model._y[np.flatnonzero(model._rows) - 1]
        self._matrices = {role: _filled(matrix) for role, matrix in model._source.matrices.items()}
        self._exposure = None if model._exposure is None else _filled(model._exposure)

    def immediate(self, params: Array, shifts: Shifts) -> Array:
        coefficients = self.model._layout.split(params).survival
        logits = self._matrices["thinning"][self.model._rows] @ coefficients
        change = special.expit(logits + shifts["thinning"] @ coefficients) - special.expit(logits)
        return super().immediate(params, shifts) + (change * self._previous)[..., None]

    def settled(self, params: Array, shifts: Shifts) -> Array:
        of_survival, of_rate, means = self.model._layout.split(params).survival, self.parts(params)[0][1], []
        for shift in each_scenario(shifts):
            alpha = Predictor(self._matrices["thinning"] + shift["thinning"], link="logit").values(of_survival)
            rates = Predictor(self._matrices["exog"] + shift["exog"], self._exposure).values(of_rate)
            # Before the sample, the process is at rest with the first period's values.
            rates[0] /= 1 - alpha[0]
            bands = np.array([np.ones(len(alpha)), -np.roll(alpha, -1)])
            means.append(linalg.solve_banded((1, 0), bands, rates, check_finite=False)[self.model._rows, None])
        return np.array(means)


def _filled(values: Array) -> Array:
    """A row without a term may lack a value. The recursion runs through it at the average."""
    return (
        np.where(np.isfinite(values), values, np.ma.masked_invalid(values).mean(axis=0).data) if values.size else values
    )
