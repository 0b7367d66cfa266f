"""The results of an INGARCH model."""

from functools import cached_property
from typing import Any

from inarx.base.fit import Fit
from inarx.base.results import Results


class INGARCHResults(Results):
    """A fitted INGARCH model.

    The marginal moments and `acf` are those of the stationary process with the regressors and the exposure held
    at their averages. They are exact under the identity link, but for the variance of a law whose own is not
    quadratic in its mean. What has no formula comes from a seeded run of a million periods.
    """

    def __init__(self, model: Any, fit: Fit, llf: float | None = None) -> None:
        super().__init__(model, fit, llf)
        model._require_valid_means(self.valid_params)

    @property
    def persistence(self) -> float:
        """Σα + Σβ. The nearer it is to 1, the longer a surprise lasts."""
        return self.model._process(self.model._blocks(self.record.params)).persistence

    @cached_property
    def _marginal(self) -> tuple[float, float]:
        return self.model._stationary_moments(self.valid_params, 0)[:2]

    @property
    def marginal_mean(self) -> float:
        """The long-run mean of the counts."""
        return self._marginal[0]

    @property
    def marginal_variance(self) -> float:
        """The long-run variance of the counts. A large "negbin" dispersion makes it infinite."""
        return self._marginal[1]

    def fitted_lags(self) -> int:
        return int(self.model._layout.mask("alpha", "beta").sum())
