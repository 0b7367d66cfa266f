"""The Poisson law."""

import numpy as np

from inarx._typing import Array
from inarx.kernels import count_laws
from inarx.laws.compiled import by_kernel
from inarx.laws.derivatives import Derivatives
from inarx.laws.quadratic import QuadraticLaw


class Poisson(QuadraticLaw):
    """The variance is the mean."""

    label = "Poisson"
    additive = True

    def quadratic_variance(self, shape: Array) -> tuple[float, float]:
        return 1.0, 0.0

    def derivatives(self, y: Array, mean: Array, shape: Array, trials: Array | None = None) -> Derivatives:
        return by_kernel(count_laws.poisson, y, mean)

    def log_pgf(self, u: Array, mean: Array, shape: Array, trials: Array | None = None) -> Array:
        return mean * u

    def sample(self, mean: Array, shape: Array, rng: np.random.Generator, trials: Array | None = None) -> Array:
        return rng.poisson(mean)

    def gamma_scale(self, shape: Array) -> tuple[float, float]:
        return 0.0, 0.0
