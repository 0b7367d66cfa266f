"""How the mean of an INGARCH model responds to its regressors."""

from collections.abc import Callable
from typing import Any

import numpy as np

from inarx._typing import Array
from inarx.base.conditional.noise import Feedback
from inarx.base.conditional.response import IndexResponse
from inarx.base.effects.response import NOT_STATIONARY, NoLongRunError
from inarx.estimation.layout import Blocks
from inarx.models.ingarch.link import Link
from inarx.models.ingarch.process import Process

_AT_ONCE = {
    "identity": "A regressor's coefficient is what a rise by 1 adds to the rate in the same period",
    "log": "exp(coef) is the ratio by which a regressor moves the mean in the same period",
    "logit": "exp(coef) is the ratio by which a regressor moves the odds in the same period",
}


def response_of(model: Any, link: Link, process_at: Callable[[Blocks], Process]) -> IndexResponse:
    def feedback(p: Blocks) -> Feedback:
        process = process_at(p)
        if not process.is_stationary:
            raise NoLongRunError(NOT_STATIONARY)
        of_levels = np.append(0.0, -process.moving_average[1:])
        return Feedback(process.moving_average - process.autoregression, of_levels, fed_back)

    def fed_back(y: Array, mean: Array, trials: Array | None) -> Array:
        # An exposure would only shift the input, as the drive does.
        return link.input(y, 1.0 if trials is None else trials)

    name: Any = link.name.lower()
    later = ", which the lags then carry on." if model._layout.mask("alpha", "beta").any() else "."
    return IndexResponse(model, name, "gamma", _AT_ONCE[name] + later, feedback)
