"""Thinning that follows regressors through a logit."""

from typing import NamedTuple

import numpy as np
from scipy import special

from inarx._typing import Array
from inarx._warnings import BoundaryWarning, Note

# α must not round to 1, which would rule out a fall in the counts that is only unlikely.
_LARGEST = np.nextafter(1.0, 0.0)


class Survival(NamedTuple):
    """α_t = 1/(1 + exp(−x_t′δ)) in some rows. It answers as `Rate` does."""

    x: Array

    def rows(self, chosen: Array | slice) -> "Survival":
        return Survival(self.x[chosen])

    def values(self, coefficients: Array) -> Array:
        # Written with exp, which takes the complex arguments that least squares differentiates by.
        logit = self.x @ coefficients
        values = 1 / (1 + np.exp(-np.where(logit.real < -700, -700, logit)))
        return np.where(values.real > _LARGEST, _LARGEST, values)

    def jacobian(self, values: Array) -> Array:
        return self.x * (values * (1 - values) * (values < _LARGEST))[:, None]

    def curvature(self, values: Array, weights: Array) -> Array:
        return (self.x.T * (weights * values * (1 - values) * (1 - 2 * values))) @ self.x

    def start(self, alpha: float) -> Array:
        """Coefficients with which every α_t comes near this value."""
        scale = np.abs(self.x).max(axis=0)
        target = np.full(len(self.x), special.logit(np.clip(alpha, 0.02, 0.98)))
        return np.linalg.lstsq(self.x / scale, target, rcond=None)[0] / scale

    @staticmethod
    def notes(values: Array) -> list[Note]:
        if not (extreme := int(np.count_nonzero(values * (1 - values) < 1e-8))):
            return []
        text = (
            f"The survival probability is all but 0 or 1 in {extreme} of the rows, which is a boundary of the model: "
            "some coefficients may be heading for infinity, and their standard errors then mean little."
        )
        return [Note(text, BoundaryWarning)]
