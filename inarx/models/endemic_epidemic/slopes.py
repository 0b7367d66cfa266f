"""Derivatives of a table of means, periods by series, in a form whose size does not grow with the parameters.

Each parameter moves the means by a table times a factor that depends on the period alone or on the series alone.
The parameters of one `Basis` share their table, so a sum over the cells is made once for them all.
"""

from dataclasses import dataclass, field

import numpy as np

from inarx._typing import Array


@dataclass(frozen=True, eq=False)
class Basis:
    """The parameters at `places`. Each has a column of `x` as its factor, or else acts on one of `series` alone."""

    places: Array
    x: Array | None = None
    series: Array | None = None

    @classmethod
    def single(cls, place: int, periods: int) -> "Basis":
        return cls(np.array([place]), np.ones((periods, 1)))

    def sum_by_period(self, first: Array, second: Array) -> Array:
        """For each period and parameter, the sum across the series of first × second × the parameter's factor."""
        if self.x is None:
            return (first * second)[:, self.series]
        return self.x * np.einsum("ti,ti->t", first, second)[:, None]


def add_products(total: Array, one: Basis, other: Basis, first: Array, second: Array) -> None:
    """Add the sums over all cells of first × second × two parameters' factors to the symmetric matrix `total`."""
    if one.x is None and other.x is not None:
        one, other = other, one
    if one.x is not None:
        block = one.x.T @ other.sum_by_period(first, second)
    else:
        assert one.series is not None
        block = (one.series[:, None] == other.series) * np.einsum("ti,ti->i", first, second)[other.series]
    total[one.places[:, None], other.places] += block
    if one is not other:
        total[other.places[:, None], one.places] += block.T


@dataclass
class Slopes:
    """`first` has the table of each basis, and `second` the tables of second derivatives, each pair of bases once."""

    size: int
    first: dict[Basis, Array] = field(default_factory=dict)
    second: list[tuple[Basis, Basis, Array]] = field(default_factory=list)

    def add_first(self, basis: Basis, table: Array) -> None:
        self.first[basis] = self.first[basis] + table if basis in self.first else table

    def by_period(self, weights: Array) -> Array:
        """The gradient of each period's weighted sum of means."""
        gradients = np.zeros((len(weights), self.size))
        for basis, table in self.first.items():
            gradients[:, basis.places] += basis.sum_by_period(weights, table)
        return gradients

    def outer(self, weights: Array) -> Array:
        """The weighted sum of the outer products of the means' gradients."""
        total, entries = np.zeros((self.size, self.size)), list(self.first.items())
        for number, (one, table) in enumerate(entries):
            weighted = weights * table
            for other, other_table in entries[number:]:
                add_products(total, one, other, weighted, other_table)
        return total

    def curvature(self, weights: Array) -> Array:
        """The weighted sum of the means' second derivatives."""
        total = np.zeros((self.size, self.size))
        for one, other, table in self.second:
            add_products(total, one, other, weights, table)
        return total

    def along(self, directions: Array) -> Array:
        """The derivatives along each column of `directions`, by period, direction and series."""
        total = np.zeros(())
        for basis, table in self.first.items():
            if basis.x is None:
                factors = np.zeros((directions.shape[1], table.shape[1]))
                factors[:, basis.series] = directions[basis.places].T
            else:
                factors = (basis.x @ directions[basis.places])[:, :, None]
            total = total + table[:, None] * factors
        return total

    def jacobian(self, periods: int, series: int) -> Array:
        """The derivatives in full, by period, parameter and series."""
        jacobian = np.zeros((periods, self.size, series))
        for basis, table in self.first.items():
            if basis.x is None:
                jacobian[:, basis.places, basis.series] += table[:, basis.series]
            else:
                jacobian[:, basis.places] += basis.x[:, :, None] * table[:, None]
        return jacobian
