"""The negative binomial law whose variance is proportional to its mean."""

import numpy as np
from scipy import special

from inarx._typing import Array
from inarx.kernels import count_laws
from inarx.laws.count_law import excess_variance
from inarx.laws.derivatives import Derivatives
from inarx.laws.parameter import Parameter
from inarx.laws.quadratic import QuadraticLaw, as_floats


class NegativeBinomial1(QuadraticLaw):
    """The variance is mean·(1 + ``dispersion``). At a dispersion of zero it is the Poisson law."""

    label = "negative binomial 1"
    parameters = (Parameter("dispersion", 0.0),)
    additive = True

    def quadratic_variance(self, shape: Array) -> tuple[float, float]:
        return 1 + shape[0], 0.0

    def derivatives(self, y: Array, mean: Array, shape: Array, trials: Array | None = None) -> Derivatives:
        return Derivatives(*count_laws.negbin1(as_floats(y), as_floats(mean), float(shape[0])))

    def log_pgf(self, u: Array, mean: Array, shape: Array, trials: Array | None = None) -> Array:
        (dispersion,) = shape
        return mean * special.log1p(-dispersion * u) / -dispersion if dispersion > 0 else mean * u

    def sample(self, mean: Array, shape: Array, rng: np.random.Generator, trials: Array | None = None) -> Array:
        (dispersion,) = shape
        return rng.poisson(rng.gamma(mean / dispersion, dispersion) if dispersion > 0 else mean)

    def gamma_scale(self, shape: Array) -> tuple[float, float]:
        return shape[0], 0.0

    def start(self, mean: float, variance: float, trials: float | None = None) -> list[float]:
        return [excess_variance(mean, variance) * mean]
