"""Lag polynomials, the region in which their roots lie outside the unit circle, and what those roots warn of."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from inarx._typing import Array
from inarx._warnings import Note
from inarx.dynamics.autoregression import is_stable
from inarx.estimation.space import TOLERANCE, Curved, Space

_NEAR_CIRCLE = 0.95
_NEAR_EACH_OTHER = 0.1


@dataclass(frozen=True)
class Polynomial:
    """1 + sign·Σc_j z^j over some lags. Its coefficients stand in the parameters from the place `first` on.

    It is valid while no inverse root is larger than `radius`. Where the lags are all multiples of one
    `spacing`, it is a polynomial in that power of z, and the radius applies to the roots in that power.
    """

    name: str
    lags: tuple[int, ...]
    first: int
    radius: float

    @property
    def sign(self) -> float:
        return -1.0 if self.name.startswith("ar") else 1.0

    @property
    def label(self) -> str:
        """What messages call it. The `name` is the stem of its parameters: "ar", "ma", "ar.S" or "ma.S"."""
        stem, _, seasonal = self.name.partition(".")
        return f"seasonal {stem.upper()}" if seasonal else stem.upper()

    @property
    def degree(self) -> int:
        return self.lags[-1] if self.lags else 0

    @cached_property
    def places(self) -> slice:
        return slice(self.first, self.first + len(self.lags))

    @cached_property
    def lag_array(self) -> Array:
        return np.array(self.lags, np.int64)

    @cached_property
    def spacing(self) -> int:
        return math.gcd(*self.lags) or 1

    @cached_property
    def powers(self) -> Array:
        return self.lag_array // self.spacing

    @property
    def is_full(self) -> bool:
        """Whether any set of roots makes a polynomial with these lags."""
        return self.degree == self.spacing * len(self.lags)

    def dense(self, params: Array) -> Array:
        """The coefficient of each power of z from 0."""
        dense = np.zeros(self.degree + 1)
        dense[0] = 1.0
        dense[self.lag_array] = self.sign * params[self.places]
        return dense

    def inverse_roots(self, params: Array) -> Array:
        """The reciprocals of the roots in z^spacing."""
        return _inverse_roots(tuple(self.dense(params)[:: self.spacing]))

    def all_inverse_roots(self, params: Array) -> Array:
        """The reciprocals of the roots in z itself."""
        turns = np.exp(2j * np.pi * np.arange(self.spacing) / self.spacing)
        return np.outer(self.inverse_roots(params) ** (1 / self.spacing), turns).ravel()

    def with_inverse_roots(self, params: Array, roots: Array) -> Array:
        """The parameters with the coefficients that these inverse roots give. The polynomial must be full."""
        params = params.copy()
        params[self.places] = self.sign * np.poly(roots)[1:].real
        return params

    def within(self, params: Array, radius: float) -> bool:
        """Whether every inverse root is smaller than the radius, without finding them."""
        return is_stable(self.dense(params)[:: self.spacing], radius)

    def shrunk(self, params: Array, radius: float) -> Array:
        """The parameters with all inverse roots drawn in by one factor, if any is beyond the radius."""
        if self.within(params, radius):
            return params
        factor = radius / max(np.abs(self.inverse_roots(params)).max(), radius)
        params = params.copy()
        params[self.places] *= factor**self.powers
        return params

    @property
    def constraint(self) -> Curved:
        quality = "a stationary" if self.sign < 0 else "an invertible"
        return Curved(f"{quality} {self.label} part, with no root in the unit circle", self.slack, self.slack_jacobian)

    def _is_far_inside(self, params: Array) -> bool:
        return self.within(params, self.radius - 0.01 / self.powers[-1])

    def slack(self, params: Array) -> Array:
        """The radius less each inverse root's size. Far inside the region, 1 stands for them all."""
        return np.ones(1) if self._is_far_inside(params) else self.radius - np.abs(self.inverse_roots(params))

    def slack_jacobian(self, params: Array) -> Array:
        """From ∂λ/∂c_j = −sign·λ^(r−j)/a′(λ), where a(λ) = λ^r + sign·Σc_j λ^(r−j)."""
        if self._is_far_inside(params):
            return np.zeros((1, len(params)))
        roots = self.inverse_roots(params)
        slopes = np.polyval(np.polyder(self.dense(params)[:: self.spacing]), roots)
        # At a repeated root the slope is 0, and only the direction of the gradient is of use.
        slopes = np.where(np.abs(slopes) < 1e-8, 1e-8, slopes)
        turns = np.exp(-1j * np.angle(roots)) / slopes
        jacobian = np.zeros((len(roots), len(params)))
        jacobian[:, self.places] = self.sign * (turns[:, None] * roots[:, None] ** (self.powers[-1] - self.powers)).real
        jacobian[np.abs(roots) < 0.5] = 0.0
        return jacobian


@lru_cache(maxsize=16)
def _inverse_roots(coefficients: tuple[float, ...]) -> Array:
    """The search asks for the same ones several times over."""
    roots = np.roots(coefficients) if np.isfinite(coefficients).all() else np.full(len(coefficients) - 1, np.nan)
    return roots.astype(complex)


@dataclass(frozen=True)
class Product:
    """The AR or the MA side of a model. Either factor may have no lags, and the two have none in common."""

    ordinary: Polynomial
    seasonal: Polynomial

    @property
    def factors(self) -> tuple[Polynomial, Polynomial]:
        return self.ordinary, self.seasonal

    @cached_property
    def lags(self) -> Array:
        """The lags that remain once the product is multiplied out."""
        return np.unique(np.add.outer((0, *self.ordinary.lags), (0, *self.seasonal.lags)))[1:]

    @cached_property
    def places(self) -> Array:
        """Where the coefficients of both factors stand in the parameters."""
        return np.r_[self.ordinary.places, self.seasonal.places].astype(np.intp)

    def dense(self, params: Array) -> Array:
        """The coefficient of each power of z from 0."""
        return np.convolve(self.ordinary.dense(params), self.seasonal.dense(params))

    def coefficients(self, params: Array) -> Array:
        """The φ or θ at each of the `lags`."""
        return self.ordinary.sign * self.dense(params)[self.lags]

    def jacobian(self, params: Array) -> Array:
        """The derivatives of the `coefficients`, which are linear in each parameter."""
        jacobian = np.zeros((len(self.lags), len(params)))
        here = self.coefficients(params)
        for place in self.places:
            jacobian[:, place] = self.coefficients(params + (np.arange(len(params)) == place)) - here
        return jacobian

    def with_radius(self, radius: float) -> list[Polynomial]:
        return [replace(factor, radius=radius) for factor in self.factors]


@dataclass(frozen=True)
class RootRegion(Space):
    """A space whose constraints are those of lag polynomials."""

    polynomials: tuple[Polynomial, ...] = ()

    @staticmethod
    def around(space: Space, *polynomials: Polynomial) -> "RootRegion":
        """The bounds of a space, with the constraints of these polynomials."""
        present = tuple(polynomial for polynomial in polynomials if polynomial.lags)
        constraints = tuple(polynomial.constraint for polynomial in present)
        return RootRegion(space.names, space.lower, space.upper, constraints, polynomials=present)

    def nearest(self, params: Array) -> Array:
        """Each polynomial moves on its own."""
        params = self.clip(params)
        for polynomial in self.polynomials:
            if polynomial.slack(params).min() < -TOLERANCE:
                places = np.r_[polynomial.places]
                space = replace(self.part(places), constraints=(replace(polynomial, first=0).constraint,))
                params[places] = _nearest_coefficients(space, params[places])
        return params


def _nearest_coefficients(space: Space, given: Array) -> Array:
    """Tangent planes fail at a corner, where roots meet. The way back toward zero is always open."""
    with np.errstate(all="ignore"):
        found = space.nearest(given)
    if space.contains(found):
        return found
    inside = space.clip(np.zeros(len(given)))
    outside = found if np.isfinite(found).all() else given
    for _ in range(50):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if space.contains(middle) else (inside, middle)
    return inside


def root_notes(ar: Polynomial, ma: Polynomial, params: Array, differenced: bool) -> Iterator[Note]:
    """For the two ordinary polynomials, or the two seasonal ones."""
    remedy = "a trend or differencing (diff=)" if ar.name == "ar" else "a seasonal difference (D in seasonal_order)"
    yield from _unit_root_notes(ar, params, f"Consider {remedy}, and distrust the mean and its standard error.")
    cause = "The series may be differenced too often." if differenced else "The model may be too large."
    yield from _unit_root_notes(ma, params, cause)
    if ar.lags and ma.lags:
        distances = np.abs(ar.all_inverse_roots(params)[:, None] - ma.all_inverse_roots(params))
        if distances.min() * max(_stretch(ar), _stretch(ma)) < _NEAR_EACH_OTHER:
            yield Note(
                f"An AR root and an MA root nearly cancel: their reciprocals are {distances.min():.3f} apart. "
                "The coefficients are then poorly determined, and a smaller order may fit as well."
            )


def _stretch(polynomial: Polynomial) -> float:
    """The mean distance between lags. Long lags crowd the roots near the circle, however small their coefficients."""
    return polynomial.degree / len(polynomial.lags)


def _unit_root_notes(polynomial: Polynomial, params: Array, advice: str) -> Iterator[Note]:
    if polynomial.within(params, _NEAR_CIRCLE):
        return
    root = max(polynomial.all_inverse_roots(params), key=abs)
    on_circle = abs(np.polyval(polynomial.dense(params), root / abs(root)))
    if abs(root) ** _stretch(polynomial) >= _NEAR_CIRCLE or on_circle <= 1 - _NEAR_CIRCLE:
        yield Note(
            f"The {polynomial.label} part is near a unit root: one of its roots has the modulus {1 / abs(root):.4f}. "
            f"{advice}"
        )
