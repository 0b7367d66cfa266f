"""A positive rate that is either one parameter or a log-linear function of regressors."""

from typing import NamedTuple

import numpy as np

from inarx._typing import Array
from inarx._warnings import BoundaryWarning, Note
from inarx.estimation.space import Parameter


def rate_unit(exposure: Array | None) -> float:
    """The rate that gives one count in a period of average exposure."""
    if exposure is None or np.isnan(exposure).all():
        return 1.0
    return 1 / float(np.nanmean(exposure))


class Rate(NamedTuple):
    """exposure·lambda when x has no columns, and otherwise exposure·exp(x′β), in some rows."""

    x: Array
    exposure: Array | None

    @staticmethod
    def parameters(names: tuple[str, ...], unit: float) -> list[Parameter]:
        """The parameters, given the names of the regressors and the `rate_unit`."""
        return [Parameter(name) for name in names] or [Parameter("lambda", 0.0, unit=unit)]

    @property
    def size(self) -> int:
        return self.x.shape[1] or 1

    @property
    def is_constant(self) -> bool:
        return not self.x.shape[1] and self.exposure is None

    def rows(self, chosen: Array | slice) -> "Rate":
        return Rate(self.x[chosen], None if self.exposure is None else self.exposure[chosen])

    def values(self, coefficients: Array) -> Array:
        values = np.exp(self.x @ coefficients) if self.x.shape[1] else np.full(len(self.x), coefficients[0])
        return values if self.exposure is None else values * self.exposure

    def jacobian(self, values: Array) -> Array:
        """The rates' derivatives in the coefficients, given the rates."""
        if self.x.shape[1]:
            return self.x * values[:, None]
        return np.ones((len(values), 1)) if self.exposure is None else self.exposure[:, None]

    def curvature(self, values: Array, weights: Array) -> Array | float:
        """The weighted sum of the rates' second derivatives."""
        return (self.x.T * (weights * values)) @ self.x if self.x.shape[1] else 0.0

    def start(self, counts: Array, share: float = 1.0) -> Array:
        """Coefficients with which the rates come near this share of the counts."""
        exposure = np.ones(len(counts)) if self.exposure is None else self.exposure
        level = max(counts.sum(), 0.1) / exposure.sum()
        if not self.x.shape[1]:
            return np.array([share * level])
        # One step of the Poisson regression's weighted least squares, from halfway to the overall level.
        guess = (counts + level * exposure) / 2
        working = np.log(share * guess / exposure) + counts / guess - 1
        gram, moments = (self.x.T * guess) @ self.x, (guess * working) @ self.x
        scale = np.maximum(gram.diagonal(), 1e-300) ** -0.5
        return scale * np.linalg.lstsq(gram * scale * scale[:, None], moments * scale, rcond=None)[0]

    def notes(self, coefficients: Array) -> list[Note]:
        if not self.x.shape[1] or not len(self.x):
            return []
        values = self.values(coefficients)
        if not (vanishing := int(np.count_nonzero(values < 1e-9))):
            return []
        text = (
            f"The rate is all but zero in {vanishing} of the rows, which is a boundary of the model: some "
            "coefficients may be heading for minus infinity, and their standard errors then mean little."
        )
        return [Note(text, BoundaryWarning)]
