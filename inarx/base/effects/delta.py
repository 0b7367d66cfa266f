"""The delta method, along the directions in which the estimates vary."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import special

from inarx._typing import Array
from inarx.estimation.space import Space

if TYPE_CHECKING:
    from inarx.base.results import Results

# The step of a difference, in standard errors.
_STEP = 1e-6


class Uncertain(NamedTuple):
    """Values that depend on the estimates, with their slopes in each of the estimates' directions on a last axis."""

    values: Array
    slopes: Array

    @property
    def errors(self) -> Array:
        return np.sqrt((self.slopes**2).sum(axis=-1))


class Estimates(NamedTuple):
    """Valid parameters, and a matrix of `directions` D such that DD′ is their covariance.

    The largest direction comes first. A parameter that is fixed, or pinned to a boundary, moves in none of them.
    """

    params: Array
    directions: Array
    space: Space

    @classmethod
    def of(cls, params: Array, covariance: Array, space: Space) -> "Estimates":
        varying = covariance.diagonal() > 0
        errors = np.sqrt(covariance.diagonal()[varying])
        # Correlations, so that the units of the regressors do not decide which directions count as empty.
        sizes, vectors = np.linalg.eigh(covariance[np.ix_(varying, varying)] / np.outer(errors, errors))
        kept = np.flatnonzero(sizes > 1e-14)[::-1]
        directions = np.zeros((len(params), len(kept)))
        directions[varying] = errors[:, None] * vectors[:, kept] * np.sqrt(sizes[kept])
        return cls(params, directions, space)

    def propagate(self, function: Callable[[Array], Array]) -> Uncertain:
        """A function of the parameters, with its slopes by differences."""
        values = function(self.params)
        slopes = np.empty((*values.shape, self.directions.shape[1]))
        for place, direction in enumerate(self.directions.T):
            step = _STEP if self.space.contains(self.params + _STEP * direction) else -_STEP
            slopes[..., place] = (function(self.params + step * direction) - values) / step
        return Uncertain(values, slopes)


def two_sided_pvalues(results: "Results", values: Array, errors: Array) -> Array:
    """From the law of the fit's tests, Student's t or the normal. No error gives no p-value."""
    lower = -np.abs(values) / np.where(errors > 0, errors, np.nan)
    return 2 * (special.stdtr(results.df_resid_inference, lower) if results.use_t else special.ndtr(lower))
