"""The law of an INAR process's arrivals, at given values of its shape."""

from abc import ABC, abstractmethod

import numpy as np

from inarx._typing import Array
from inarx.kernels.inar import FLOOR
from inarx.laws.count_law import CountLaw
from inarx.models.inar.convolution import Convolution, Transitions, convolve


class Innovation(ABC):
    """Arrivals with the means `rates`."""

    label: str
    # The lowest and highest count that can arrive, for a law that has a highest.
    support: tuple[int, int] | None = None
    # The warning to give when a count that is scored lies outside the support.
    beyond_support: str | None = None

    @abstractmethod
    def variance(self, rates: Array) -> Array: ...

    @abstractmethod
    def log_pgf(self, u: Array, rates: Array) -> Array:
        """log E(1 + u)^ε."""

    @abstractmethod
    def sample(self, rates: Array, rng: np.random.Generator) -> Array:
        """One draw for each rate."""

    @abstractmethod
    def convolve(self, rows: Transitions, rates: Array) -> Convolution:
        """The probability that survivors and arrivals add up to each row's count."""


class ParametricInnovation(Innovation):
    """A count law with its shape."""

    def __init__(self, law: CountLaw, shape: Array) -> None:
        self.law, self.shape, self.label = law, shape, law.label

    def variance(self, rates: Array) -> Array:
        return self.law.variance(self._within_reach(rates), self.shape)

    def variance_with_slopes(self, rates: Array) -> tuple[Array, Array]:
        """The variance at each rate, and its derivatives in (rate, *shape)."""
        return self.law.variance_derivatives(self._within_reach(rates), self.shape)[:2]

    def _within_reach(self, rates: Array) -> Array:
        """Least squares can give a negative rate, at which only a quadratic variance still has a value."""
        return np.maximum(rates, FLOOR) if self.law.quadratic_variance(self.shape) is None else rates

    def log_pgf(self, u: Array, rates: Array) -> Array:
        return self.law.log_pgf(u, rates, self.shape)

    def sample(self, rates: Array, rng: np.random.Generator) -> Array:
        return self.law.sample(rates, self.shape, rng)

    def convolve(self, rows: Transitions, rates: Array) -> Convolution:
        return convolve(rows, self.law, rates, self.shape)
