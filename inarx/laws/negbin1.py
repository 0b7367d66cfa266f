"""The negative binomial law whose variance is proportional to its mean."""

import numpy as np
from scipy import special

from inarx._limits import check_cells
from inarx._typing import Array
from inarx.kernels import count_laws
from inarx.kernels.copula import negbin_window
from inarx.laws.compiled import by_kernel
from inarx.laws.count_law import excess_variance
from inarx.laws.derivatives import Derivatives
from inarx.laws.parameter import Parameter
from inarx.laws.quadratic import QuadraticLaw, low_dispersion

# A tiny mean with an ordinary variance has an endless tail. Under 3e-9 of it lies beyond this many deviations.
_MOST_DEVIATIONS = 10_000


class NegativeBinomial1(QuadraticLaw):
    """The variance is mean·(1 + ``dispersion``). At a dispersion of zero it is the Poisson law."""

    label = "negative binomial 1"
    parameters = (Parameter("dispersion", 0.0),)
    additive = True

    def quadratic_variance(self, shape: Array) -> tuple[float, float]:
        return 1 + shape[0], 0.0

    def derivatives(self, y: Array, mean: Array, shape: Array, trials: Array | None = None) -> Derivatives:
        return by_kernel(count_laws.negbin1, y, mean, float(shape[0]))

    def log_pgf(self, u: Array, mean: Array, shape: Array, trials: Array | None = None) -> Array:
        (dispersion,) = shape
        return mean * special.log1p(-dispersion * u) / -dispersion if dispersion > 0 else mean * u

    def sample(self, mean: Array, shape: Array, rng: np.random.Generator, trials: Array | None = None) -> Array:
        (dispersion,) = shape
        return rng.poisson(rng.gamma(mean / dispersion, dispersion) if dispersion > 0 else mean)

    def window(self, mean: float, dispersion: float) -> tuple[int, Array]:
        """`probabilities` at a single mean, by a compiled recursion, for models that ask for one law at a time."""
        deviation = (mean * (1 + dispersion)) ** 0.5
        reach = 100 + min(25 * deviation + 50 * dispersion, _MOST_DEVIATIONS * deviation)
        check_cells(reach, "The law of an innovation", "Check the parameters and the regressors.")
        return negbin_window(float(mean), float(dispersion), int(reach))

    def gamma_scale(self, shape: Array) -> tuple[float, float]:
        return shape[0], 0.0

    def start(self, mean: float, variance: float, trials: float | None = None) -> list[float]:
        return [excess_variance(mean, variance) * mean]

    def start_from_fit(self, y: Array, mean: Array, trials: Array | None = None) -> list[float]:
        return [low_dispersion(y, mean, power=1)]
