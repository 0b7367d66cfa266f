"""What the laws with a compiled kernel share."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np

from inarx._typing import Array
from inarx.laws.count_law import CountLaw
from inarx.laws.derivatives import Derivatives


class CompiledLaw(CountLaw):
    """A law whose kernel gives the log-probabilities of counts together with their exact derivatives."""

    @abstractmethod
    def derivatives(self, y: Array, mean: Array, shape: Array, trials: Array | None = None) -> Derivatives: ...

    def logpmf(self, y: Array, mean: Array, shape: Array, trials: Array | None = None) -> Array:
        largest = trials if self.bounded else np.inf
        y, mean, largest = np.broadcast_arrays(np.asarray(y, float), np.asarray(mean, float), np.asarray(largest))
        is_possible = (y >= 0) & (y == np.floor(y)) & (y <= largest) & (y < np.inf)
        counts, trials = np.where(is_possible, y, 0.0).ravel(), largest.flatten() if self.bounded else None
        values = self.derivatives(counts, mean.flatten(), np.asarray(shape, float), trials).value
        return np.where(is_possible, values.reshape(y.shape), -np.inf)


def by_kernel(kernel: Callable[..., None], y: Array, mean: Array, *shape: float) -> Derivatives:
    """Run one of `kernels.count_laws`. Its arrays come from numpy, whose long arrays are far quicker to write to."""
    n, size = len(y), 1 + len(shape)
    terms = Derivatives(np.empty(n), np.empty((n, size)), np.empty((n, size, size)))
    kernel(as_floats(y), as_floats(mean), *shape, *terms)
    return terms


def as_floats(values: Array) -> Array:
    """One kind of array for the kernels, so that each is compiled once."""
    values = np.ascontiguousarray(values, float)
    return values if values.flags.writeable else values.copy()
