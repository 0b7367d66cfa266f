"""The Conway-Maxwell-Poisson law."""

import numpy as np

from inarx._typing import Array
from inarx.kernels import compoisson as kernels
from inarx.laws.compiled import CompiledLaw, as_floats
from inarx.laws.derivatives import Derivatives
from inarx.laws.parameter import Parameter


class ConwayMaxwellPoisson(CompiledLaw):
    """P(k) ∝ λ^k/(k!)^ν, where λ is solved to give the mean. The variance is near mean/ν, for ν = ``nu``.

    ν = 1 is the Poisson law, a larger ν has less variance than that, and ν = 0 is the geometric law.
    """

    label = "Conway-Maxwell-Poisson"
    # Counts that take only two neighbouring values would send ν to infinity, so it has an upper bound.
    parameters = (Parameter("nu", 0.0, 100.0, start=1.0),)
    bounded = False

    def variance(self, mean: Array, shape: Array, trials: Array | None = None) -> Array:
        return self.variance_derivatives(np.ravel(mean), shape).value.reshape(np.shape(mean))

    def sample(self, mean: Array, shape: Array, rng: np.random.Generator, trials: Array | None = None) -> Array:
        return kernels.sample(as_floats(np.ravel(mean)), float(shape[0]), rng).reshape(np.shape(mean))

    def derivatives(self, y: Array, mean: Array, shape: Array, trials: Array | None = None) -> Derivatives:
        return _unpacked(kernels.expand(as_floats(y), as_floats(mean), float(shape[0]))[0])

    def variance_derivatives(self, mean: Array, shape: Array, trials: Array | None = None) -> Derivatives:
        return _unpacked(kernels.expand(np.zeros(len(mean)), as_floats(mean), float(shape[0]))[1])

    def start(self, mean: float, variance: float, trials: float | None = None) -> list[float]:
        return [min(max(mean / max(variance, 1e-8), 0.1 / (1 + mean)), 20.0)]


def _unpacked(columns: Array) -> Derivatives:
    return Derivatives(columns[:, 0].copy(), columns[:, 1:3].copy(), columns[:, 3:].copy().reshape(-1, 2, 2))
