"""The generalised Poisson law."""

import numpy as np
from scipy import special

from inarx._typing import Array
from inarx.kernels import count_laws
from inarx.laws.compiled import by_kernel
from inarx.laws.count_law import Recipe, excess_variance
from inarx.laws.derivatives import Derivatives
from inarx.laws.parameter import Parameter
from inarx.laws.quadratic import QuadraticLaw, low_dispersion


class GeneralizedPoisson(QuadraticLaw):
    """The variance is mean/(1 − η)², for η = ``dispersion``.

    It counts Poisson(mean·(1 − η)) founders with all their descendants, when each has Poisson(η) children.
    """

    label = "generalised Poisson"
    parameters = (Parameter("dispersion", 0.0, 1 - 1e-6),)
    additive = True

    def quadratic_variance(self, shape: Array) -> tuple[float, float]:
        return 1 / (1 - shape[0]) ** 2, 0.0

    def derivatives(self, y: Array, mean: Array, shape: Array, trials: Array | None = None) -> Derivatives:
        return by_kernel(count_laws.genpoisson, y, mean, float(shape[0]))

    def log_pgf(self, u: Array, mean: Array, shape: Array, trials: Array | None = None) -> Array:
        # One founder's family has the pgf 1 + v = (1 + u)·e^(ηv), which Lambert's W solves.
        eta, s = shape[0], 1 + u
        if eta == 0:
            return mean * u
        argument = -eta * np.exp(-eta) * s
        v = -special.lambertw(argument) / eta - 1
        v = v if np.iscomplexobj(u) else np.where(argument > -np.exp(-1), v.real, np.nan)
        # A Newton step restores the digits that a small v has lost.
        growth = special.expm1(eta * v)
        v -= (v - u - s * growth) / (1 - eta * s * (1 + growth))
        return np.where(mean > 0, mean * (1 - eta) * v, 0.0)

    def sample(self, mean: Array, shape: Array, rng: np.random.Generator, trials: Array | None = None) -> Array:
        (eta,) = shape
        total = rng.poisson(np.ravel(mean) * (1 - eta))
        families, generation = np.arange(len(total)), total
        while len(families):
            generation = rng.poisson(eta * generation)
            total[families] += generation
            families, generation = families[generation > 0], generation[generation > 0]
        return total.reshape(np.shape(mean))

    def recipe(self, shape: Array) -> Recipe:
        return Recipe(children=shape[0])

    def start(self, mean: float, variance: float, trials: float | None = None) -> list[float]:
        return [1 - (1 + excess_variance(mean, variance) * mean) ** -0.5]

    def start_from_fit(self, y: Array, mean: Array, trials: Array | None = None) -> list[float]:
        return [1 - (1 + low_dispersion(y, mean, power=1)) ** -0.5]
