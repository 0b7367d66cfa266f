"""The common unbounded laws, whose variance is quadratic in the mean."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from inarx._limits import check_cells
from inarx._typing import Array
from inarx.kernels import count_laws
from inarx.kernels.copula import negbin_window
from inarx.laws.count_law import CompiledLaw, Recipe, excess_variance
from inarx.laws.derivatives import Derivatives, complex_step
from inarx.laws.parameter import Parameter

# A tiny mean with an ordinary variance has an endless tail. Under 3e-9 of it lies beyond this many deviations.
_MOST_DEVIATIONS = 10_000
# The step of a difference in the shape. It is shorter than the gap between any bound and a pole.
_STEP = 1e-9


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
        return quadratic_derivatives(self.quadratic_variance, mean, shape)


def quadratic_derivatives(coefficients: Callable[[Array], Any], mean: Array, shape: Array) -> Derivatives:
    """The derivatives of a·mean + b·mean², where (a, b) = coefficients(shape). Each is a quadratic in the mean too."""

    def slopes(at: Array) -> Array:
        return complex_step(lambda point: np.array(coefficients(point)), at)[1]

    a, b = coefficients(shape)
    size = 1 + len(shape)
    # The last axis has the factors of 1, mean and mean².
    first = np.zeros((size, 3))
    second = np.zeros((size, size, 3))
    first[0] = a, 2 * b, 0.0
    second[0, 0, 0] = 2 * b
    if len(shape):
        first[1:, 1:] = slopes(shape).T
        second[0, 1:, :2] = second[1:, 0, :2] = first[1:, 1:] * [1, 2]
        second[1:, 1:, 1:] = [(slopes(shape + step).T - first[1:, 1:]) / _STEP for step in _STEP * np.eye(len(shape))]
    powers = np.array([np.ones(len(mean)), mean, mean**2])
    return Derivatives(np.dot([0.0, a, b], powers), (first @ powers).T, np.tensordot(second, powers, 1).T)


class GammaPoisson(QuadraticLaw):
    """A Poisson count about a gamma variable, whose scale is a + b·mean. One of the recipe's a and b is zero."""

    @abstractmethod
    def recipe(self, shape: Array) -> Recipe: ...

    def quadratic_variance(self, shape: Array) -> tuple[float, float]:
        recipe = self.recipe(shape)
        return 1 + recipe.a, recipe.b

    def log_pgf(self, u: Array, mean: Array, shape: Array, trials: Array | None = None) -> Array:
        a, b, *_ = self.recipe(shape)
        if b > 0:
            return special.log1p(-b * mean * u) / -b
        return mean * special.log1p(-a * u) / -a if a > 0 else mean * u

    def sample(self, mean: Array, shape: Array, rng: np.random.Generator, trials: Array | None = None) -> Array:
        a, b, *_ = self.recipe(shape)
        if b > 0:
            return rng.poisson(rng.gamma(1 / b, b * mean))
        return rng.poisson(rng.gamma(mean / a, a) if a > 0 else mean)


class Poisson(GammaPoisson):
    """The variance is the mean."""

    label = "Poisson"
    additive = True

    def recipe(self, shape: Array) -> Recipe:
        return Recipe()

    def derivatives(self, y: Array, mean: Array, shape: Array, trials: Array | None = None) -> Derivatives:
        return _by_kernel(count_laws.poisson, y, mean)


class NegativeBinomial(GammaPoisson):
    """The variance is mean + ``dispersion``·mean². At a dispersion of zero it is the Poisson law."""

    label = "negative binomial"
    parameters = (Parameter("dispersion", 0.0),)

    def recipe(self, shape: Array) -> Recipe:
        return Recipe(b=shape[0])

    def derivatives(self, y: Array, mean: Array, shape: Array, trials: Array | None = None) -> Derivatives:
        return _by_kernel(count_laws.negbin, y, mean, shape[0])

    def start(self, mean: float, variance: float, trials: float | None = None) -> list[float]:
        return [excess_variance(mean, variance)]

    def start_from_fit(self, y: Array, mean: Array, trials: Array | None = None) -> list[float]:
        return [_low_dispersion(y, mean, power=2)]


class Geometric(GammaPoisson):
    """The negative binomial law with a dispersion of one."""

    label = "geometric"

    def recipe(self, shape: Array) -> Recipe:
        return Recipe(b=1.0)

    def derivatives(self, y: Array, mean: Array, shape: Array, trials: Array | None = None) -> Derivatives:
        value, gradient, hessian = _by_kernel(count_laws.negbin, y, mean, 1.0)
        return Derivatives(value, gradient[:, :1], hessian[:, :1, :1])


class NegativeBinomial1(GammaPoisson):
    """The variance is mean·(1 + ``dispersion``). At a dispersion of zero it is the Poisson law."""

    label = "negative binomial 1"
    parameters = (Parameter("dispersion", 0.0),)
    additive = True

    def recipe(self, shape: Array) -> Recipe:
        return Recipe(a=shape[0])

    def derivatives(self, y: Array, mean: Array, shape: Array, trials: Array | None = None) -> Derivatives:
        return _by_kernel(count_laws.negbin1, y, mean, shape[0])

    def window(self, mean: float, dispersion: float) -> tuple[int, Array]:
        """`probabilities` at a single mean, by a compiled recursion, for models that ask for one law at a time."""
        deviation = (mean * (1 + dispersion)) ** 0.5
        reach = 100 + min(25 * deviation + 50 * dispersion, _MOST_DEVIATIONS * deviation)
        check_cells(reach, "The law of an innovation", "Check the parameters and the regressors.")
        return negbin_window(float(mean), float(dispersion), int(reach))

    def start(self, mean: float, variance: float, trials: float | None = None) -> list[float]:
        return [excess_variance(mean, variance) * mean]

    def start_from_fit(self, y: Array, mean: Array, trials: Array | None = None) -> list[float]:
        return [_low_dispersion(y, mean, power=1)]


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
        return _by_kernel(count_laws.genpoisson, y, mean, shape[0])

    def log_pgf(self, u: Array, mean: Array, shape: Array, trials: Array | None = None) -> Array:
        # One founder's family has the pgf 1 + v = (1 + u)·e^(ηv), which Lambert's W solves.
        eta = shape[0]
        s = 1 + u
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
        families = np.arange(len(total))
        generation = total
        while len(families):
            generation = rng.poisson(eta * generation)
            total[families] += generation
            families = families[generation > 0]
            generation = generation[generation > 0]
        return total.reshape(np.shape(mean))

    def recipe(self, shape: Array) -> Recipe:
        return Recipe(children=shape[0])

    def start(self, mean: float, variance: float, trials: float | None = None) -> list[float]:
        return [1 - (1 + excess_variance(mean, variance) * mean) ** -0.5]

    def start_from_fit(self, y: Array, mean: Array, trials: Array | None = None) -> list[float]:
        return [1 - (1 + _low_dispersion(y, mean, power=1)) ** -0.5]


def _by_kernel(kernel: Callable[..., None], y: Array, mean: Array, *shape: float) -> Derivatives:
    """Run one of `kernels.count_laws`. Its arrays come from numpy, whose long arrays are far quicker to write to."""
    size = 1 + len(shape)
    terms = Derivatives(np.empty(len(y)), np.empty((len(y), size)), np.empty((len(y), size, size)))
    kernel(y, mean, *shape, *terms)
    return terms


def _low_dispersion(y: Array, mean: Array, power: int) -> float:
    """A moment estimate of d in variance = mean + d·mean^power. It errs low, where the likelihood is concave."""
    excess = ((y - mean) ** 2 - mean).sum() / ((mean**power).sum() or 1.0)
    return min(0.7 * excess, 2.0 * (1 + y.sum() / len(y)) ** (2 - power)) if excess > 0 else 0.0
