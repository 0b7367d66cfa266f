"""The negative binomial law."""

import numpy as np
from scipy import special

from inarx._typing import Array
from inarx.kernels import count_laws
from inarx.laws.compiled import by_kernel
from inarx.laws.count_law import excess_variance
from inarx.laws.derivatives import Derivatives
from inarx.laws.parameter import Parameter
from inarx.laws.quadratic import QuadraticLaw, low_dispersion


class NegativeBinomial(QuadraticLaw):
    """The variance is mean + ``dispersion``·mean². At a dispersion of zero it is the Poisson law."""

    label = "negative binomial"
    parameters = (Parameter("dispersion", 0.0),)

    def quadratic_variance(self, shape: Array) -> tuple[float, float]:
        return 1.0, shape[0]

    def derivatives(self, y: Array, mean: Array, shape: Array, trials: Array | None = None) -> Derivatives:
        return by_kernel(count_laws.negbin, y, mean, float(shape[0]))

    def log_pgf(self, u: Array, mean: Array, shape: Array, trials: Array | None = None) -> Array:
        (dispersion,) = shape
        return -special.log1p(-dispersion * mean * u) / dispersion if dispersion > 0 else mean * u

    def sample(self, mean: Array, shape: Array, rng: np.random.Generator, trials: Array | None = None) -> Array:
        (dispersion,) = shape
        return rng.poisson(rng.gamma(1 / dispersion, dispersion * mean) if dispersion > 0 else mean)

    def gamma_scale(self, shape: Array) -> tuple[float, float]:
        return 0.0, shape[0]

    def start(self, mean: float, variance: float, trials: float | None = None) -> list[float]:
        return [excess_variance(mean, variance)]

    def start_from_fit(self, y: Array, mean: Array, trials: Array | None = None) -> list[float]:
        return [low_dispersion(y, mean, power=2)]
