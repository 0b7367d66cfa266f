"""The AR or the MA side of a model: an ordinary lag polynomial times a seasonal one."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from inarx._typing import Array
from inarx.models.arma.polynomial import Polynomial


@dataclass(frozen=True)
class Product:
    """(1 + sign·Σc_i z^i)(1 + sign·ΣC_j z^j), which is 1 + sign·(Σc_i z^i + ΣC_j z^j + sign·ΣΣc_i C_j z^(i+j)).

    Either factor may have no lags, and the two have none in common.
    """

    ordinary: Polynomial
    seasonal: Polynomial

    @cached_property
    def factors(self) -> tuple[Polynomial, ...]:
        """The factors that have lags."""
        return tuple(factor for factor in (self.ordinary, self.seasonal) if factor.lags)

    @property
    def degree(self) -> int:
        return self.ordinary.degree + self.seasonal.degree

    @cached_property
    def places(self) -> Array:
        """Where the coefficients of both factors stand in the parameters."""
        return np.r_[self.ordinary.places, self.seasonal.places].astype(np.intp)

    @cached_property
    def own_lags(self) -> Array:
        """The lag of the coefficient in each of the `places`."""
        return np.concatenate([self.ordinary.lag_array, self.seasonal.lag_array])

    @cached_property
    def cross_terms(self) -> list[tuple[int, int, int]]:
        """For each product c_i·C_j: its lag i + j, and the places of c_i and of C_j."""
        return [
            (lag + seasonal_lag, place, seasonal_place)
            for place, lag in enumerate(self.ordinary.lags, self.ordinary.first)
            for seasonal_place, seasonal_lag in enumerate(self.seasonal.lags, self.seasonal.first)
        ]

    @cached_property
    def lags(self) -> tuple[int, ...]:
        """The lags that remain once the product is multiplied out."""
        return tuple(sorted({*self.ordinary.lags, *self.seasonal.lags, *(lag for lag, _, _ in self.cross_terms)}))

    @cached_property
    def lag_array(self) -> Array:
        return np.array(self.lags, np.int64)

    def dense(self, params: Array) -> Array:
        """The coefficient of each power of z from 0."""
        return np.convolve(self.ordinary.dense(params), self.seasonal.dense(params))

    def coefficients(self, params: Array) -> Array:
        """The φ or θ at each of the `lags`."""
        return self.ordinary.sign * self.dense(params)[self.lag_array]

    def jacobian(self, params: Array) -> Array:
        """The derivatives of the `coefficients`, with a column for each parameter."""
        jacobian = np.zeros((len(self.lags), len(params)))
        jacobian[self.lag_array.searchsorted(self.own_lags), self.places] = 1.0
        for lag, place, seasonal_place in self.cross_terms:
            jacobian[self.lags.index(lag), [place, seasonal_place]] += (
                self.ordinary.sign * params[[seasonal_place, place]]
            )
        return jacobian

    def with_radius(self, radius: float) -> "Product":
        return Product(replace(self.ordinary, radius=radius), replace(self.seasonal, radius=radius))

    def counted_from(self, place: int) -> "Product":
        """The same product, on the part of the parameters that starts at this place."""
        return Product(*(replace(factor, first=factor.first - place) for factor in (self.ordinary, self.seasonal)))
