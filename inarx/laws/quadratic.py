"""What the common unbounded laws share: a variance that is quadratic in the mean."""

from abc import abstractmethod

import numpy as np

from inarx._typing import Array
from inarx.laws.compiled import CompiledLaw
from inarx.laws.derivatives import Derivatives

_IMAGINARY_STEP = 1e-100


class QuadraticLaw(CompiledLaw):
    """A law with the variance a·mean + b·mean²."""

    bounded = False

    @abstractmethod
    def quadratic_variance(self, shape: Array) -> tuple[float, float]:
        """(a, b). It must take a complex shape, by which it is differentiated."""

    def variance(self, mean: Array, shape: Array, trials: Array | None = None) -> Array:
        a, b = self.quadratic_variance(shape)
        return a * mean + b * mean**2 if b else a * mean

    def variance_derivatives(self, mean: Array, shape: Array, trials: Array | None = None) -> Derivatives:
        size, (a, b) = len(shape), self.quadratic_variance(shape)
        gradient, hessian = np.empty((len(mean), 1 + size)), np.empty((len(mean), 1 + size, 1 + size))
        gradient[:, 0], hessian[:, 0, 0] = a + 2 * b * mean, 2 * b
        if size:
            slopes, steps = self._coefficient_slopes(shape), 1e-9 * np.eye(size)
            powers = np.column_stack([mean, mean**2])
            gradient[:, 1:] = powers @ slopes
            hessian[:, 0, 1:] = hessian[:, 1:, 0] = slopes[0] + 2 * mean[:, None] * slopes[1]
            for i, step in enumerate(steps):
                bend = self._coefficient_slopes(shape + step) - self._coefficient_slopes(shape - step)
                hessian[:, 1 + i, 1:] = powers @ (bend / ((shape + step)[i] - (shape - step)[i]))
        return Derivatives(a * mean + b * mean**2, gradient, hessian)

    def variance_gradient(self, mean: Array, shape: Array, trials: Array | None = None) -> tuple[Array, Array]:
        (a, b), squares = self.quadratic_variance(shape), mean**2
        gradient = np.empty((1 + len(shape), len(mean)))
        gradient[0] = a + (2 * b) * mean
        for row, (slope_of_a, slope_of_b) in zip(gradient[1:], self._coefficient_slopes(shape).T):
            np.add(slope_of_a * mean, slope_of_b * squares, out=row)
        return a * mean + b * squares, gradient.T

    def _coefficient_slopes(self, shape: Array) -> Array:
        """The derivatives of a and b, a row each, by the complex step f′(x) = Im f(x + ih)/h."""
        slopes = np.empty((2, len(shape)))
        for place in range(len(shape)):
            moved = shape.astype(complex)
            moved[place] += 1j * _IMAGINARY_STEP
            slopes[:, place] = [complex(value).imag / _IMAGINARY_STEP for value in self.quadratic_variance(moved)]
        return slopes


def low_dispersion(y: Array, mean: Array, power: int) -> float:
    """A moment estimate of d in variance = mean + d·mean^power. It errs low, where the likelihood is concave."""
    excess = ((y - mean) ** 2 - mean).sum() / ((mean**power).sum() or 1.0)
    return min(0.7 * excess, 2.0 * (1 + y.sum() / len(y)) ** (2 - power)) if excess > 0 else 0.0
