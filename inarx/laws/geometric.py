"""The geometric law."""

import numpy as np

from inarx._typing import Array
from inarx.laws.derivatives import Derivatives
from inarx.laws.negbin import NegativeBinomial
from inarx.laws.quadratic import QuadraticLaw

_PARENT, _DISPERSION = NegativeBinomial(), np.ones(1)


class Geometric(QuadraticLaw):
    """The negative binomial law with a dispersion of one."""

    label = "geometric"

    def quadratic_variance(self, shape: Array) -> tuple[float, float]:
        return 1.0, 1.0

    def derivatives(self, y: Array, mean: Array, shape: Array, trials: Array | None = None) -> Derivatives:
        value, gradient, hessian = _PARENT.derivatives(y, mean, _DISPERSION)
        return Derivatives(value, gradient[:, :1], hessian[:, :1, :1])

    def log_pgf(self, u: Array, mean: Array, shape: Array, trials: Array | None = None) -> Array:
        return _PARENT.log_pgf(u, mean, _DISPERSION)

    def sample(self, mean: Array, shape: Array, rng: np.random.Generator, trials: Array | None = None) -> Array:
        return _PARENT.sample(mean, _DISPERSION, rng)

    def gamma_scale(self, shape: Array) -> tuple[float, float]:
        return 0.0, 1.0
