"""The Conway-Maxwell-Poisson law."""

import numpy as np
from numpy.polynomial import chebyshev

from inarx._typing import Array
from inarx.kernels import compoisson as kernels
from inarx.laws.compiled import CompiledLaw, as_floats
from inarx.laws.derivatives import Derivatives
from inarx.laws.parameter import Parameter

# From this standard deviation on, a law's constants are smooth in log(mean). Over a band that spans a factor of
# exp(_BAND) in the mean, a polynomial through _NODES then gives them to rounding.
_SMOOTH, _BAND = 3.0, 0.25
_NODES = chebyshev.chebpts1(12)
_TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(_NODES, len(_NODES) - 1))
# A band with fewer means than this is solved mean by mean.
_CROWDED = 2 * len(_NODES)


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
        means, nu, draws = as_floats(np.ravel(mean)), float(shape[0]), np.zeros(np.size(mean), np.int64)
        kernels.sample(means, nu, *_constants(means, nu), rng, draws)
        return draws.reshape(np.shape(mean))

    def derivatives(self, y: Array, mean: Array, shape: Array, trials: Array | None = None) -> Derivatives:
        return _expand(as_floats(y), as_floats(mean), float(shape[0]), of_variance=False)

    def variance_derivatives(self, mean: Array, shape: Array, trials: Array | None = None) -> Derivatives:
        return _expand(np.zeros(len(mean)), as_floats(mean), float(shape[0]), of_variance=True)

    def start(self, mean: float, variance: float, trials: float | None = None) -> list[float]:
        return [min(max(mean / max(variance, 1e-8), 0.1 / (1 + mean)), 20.0)]


def _expand(counts: Array, means: Array, nu: float, *, of_variance: bool) -> Derivatives:
    columns = np.empty((len(means), 7))
    kernels.expand(counts, means, nu, *_constants(means, nu), of_variance, columns)
    return Derivatives(columns[:, 0].copy(), columns[:, 1:3].copy(), columns[:, 3:].copy().reshape(-1, 2, 2))


def _constants(means: Array, nu: float) -> tuple[Array, Array]:
    """The constants of the laws, with a row for each run of equal means, and the row of each mean."""
    is_new = np.ones(len(means), bool)
    is_new[1:] = means[1:] != means[:-1]
    distinct, law_of = means[is_new], is_new.cumsum() - 1
    if len(distinct) < _CROWDED:
        return _solved(distinct, nu), law_of
    with np.errstate(all="ignore"):
        is_smooth = (distinct > 0) & (distinct * (distinct + 1) / (1 + nu * distinct) > _SMOOTH**2)
        positions = np.log(distinct) / _BAND
    bands = np.where(is_smooth & (positions < np.inf), positions, 0).astype(np.int64)
    laws, is_left = np.empty((len(distinct), kernels.CONSTANTS)), np.ones(len(distinct), bool)
    # Band 0 holds the laws that are not smooth, since a smooth one has a mean above 2.
    for band in 1 + np.flatnonzero(np.bincount(bands)[1:] >= _CROWDED):
        rows, centre = np.flatnonzero(bands == band), np.exp(_BAND * (band + 0.5))
        coefficients = _TO_COEFFICIENTS @ _solved(centre * np.exp(_BAND / 2 * _NODES), nu)
        places = np.log(distinct[rows] / centre) / (_BAND / 2)
        laws[rows], is_left[rows] = chebyshev.chebvander(places, len(_NODES) - 1) @ coefficients, False
    laws[is_left] = _solved(distinct[is_left], nu)
    return laws, law_of


def _solved(means: Array, nu: float) -> Array:
    laws = np.full((len(means), kernels.CONSTANTS), np.nan)
    kernels.solve_laws(means, nu, laws)
    return laws
