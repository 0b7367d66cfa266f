"""The results of a GLARMA model."""

from typing import Any

from inarx.base.fit import Fit
from inarx.base.results import Results


class GLARMAResults(Results):
    """A fitted GLARMA model. Its `acf` comes from seeded paths, with the regressors held at their averages."""

    def __init__(self, model: Any, fit: Fit, llf: float | None = None) -> None:
        super().__init__(model, fit, llf)
        if llf is None:
            # New counts can make the recursion explode at parameters that suited the old ones.
            model._check_given(self.valid_params)

    def fitted_lags(self) -> int:
        return int(self.model._layout.mask("ar", "ma").sum())
