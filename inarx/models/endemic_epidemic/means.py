"""The conditional means as a function of the parameters, with derivatives whose size does not grow with their number.

Each parameter moves the means, periods by series, by a table times a factor that depends on the period alone or on the
series alone. The parameters of one set of `Factors` share their table, so a sum over the cells is made once for all.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from inarx._typing import Array
from inarx.base.conditional.rows import Rows
from inarx.models.endemic_epidemic.reading import ROLES
from inarx.models.endemic_epidemic.structure import Structure
from inarx.models.endemic_epidemic.transmission import Transmission, times, weighted_sum


@dataclass(frozen=True, eq=False)
class Factors:
    """The parameters at `places`. Each has a column of `x` as its factor, or else acts on one of `series` alone."""

    places: Array
    x: Array | None = None
    series: Array | None = None

    def sum_by_period(self, first: Array, second: Array) -> Array:
        """For each period and parameter, the sum across the series of first × second × the parameter's factor."""
        if self.x is None:
            return (first * second)[:, self.series]
        return self.x * np.einsum("ti,ti->t", first, second)[:, None]


def _add_products(total: Array, one: Factors, other: Factors, first: Array, second: Array) -> None:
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
    """`first` has the table of each set of factors, and `second` those of second derivatives, each pair once."""

    size: int
    first: dict[Factors, Array] = field(default_factory=dict)
    second: list[tuple[Factors, Factors, Array]] = field(default_factory=list)

    def add(
        self, of_log: list[tuple[Factors, Array | None]], cases: Array, others: list[tuple[Factors, Array]]
    ) -> None:
        """Add the derivatives of cases = rate × u, from those of the rate's log and the `others` in u's parameters."""
        firsts = [(factors, cases if values is None else cases * values) for factors, values in of_log] + others
        for number, (one, values) in enumerate(of_log):
            self.second += [
                (one, other, table if values is None else table * values) for other, table in firsts[number:]
            ]
        for factors, table in firsts:
            self.first[factors] = self.first[factors] + table if factors in self.first else table

    def by_period(self, weights: Array) -> Array:
        """The gradient of each period's weighted sum of means."""
        gradients = np.zeros((len(weights), self.size))
        for factors, table in self.first.items():
            gradients[:, factors.places] += factors.sum_by_period(weights, table)
        return gradients

    def outer(self, weights: Array) -> Array:
        """The weighted sum of the outer products of the means' gradients."""
        total = np.zeros((self.size, self.size))
        entries = list(self.first.items())
        for number, (one, table) in enumerate(entries):
            weighted = weights * table
            for other, other_table in entries[number:]:
                _add_products(total, one, other, weighted, other_table)
        return total

    def curvature(self, weights: Array) -> Array:
        """The weighted sum of the means' second derivatives."""
        total = np.zeros((self.size, self.size))
        for one, other, table in self.second:
            _add_products(total, one, other, weights, table)
        return total

    def along(self, directions: Array) -> Array:
        """The derivatives along each column of `directions`, by period, direction and series."""
        total = np.zeros(())
        for factors, table in self.first.items():
            if factors.x is None:
                moves = np.zeros((directions.shape[1], table.shape[1]))
                moves[:, factors.series] = directions[factors.places].T
            else:
                moves = (factors.x @ directions[factors.places])[:, :, None]
            total = total + table[:, None] * moves
        return total


class Means:
    """The means at one value of the parameters."""

    def __init__(self, structure: Structure, params: Array) -> None:
        self._structure = structure
        self.p = p = structure.layout.split(params)
        # Rounding on the boundary may leave the first lag a hair below zero.
        self._lag_weights = np.append(max(1 - p.lag_weights.sum(), 0.0), p.lag_weights)
        # The weights, and then their two derivatives in the decay if there is one.
        self._weights = [structure.weights]
        links = structure.links
        if structure.has_decay:
            self._weights = [links.matrix(values) for values in links.power_law(p.decay[0])]
        elif structure.has_pairs:
            self._weights = [links.matrix(links.values * np.exp(p.pairs))]

    def transmission(self, rows: Rows) -> Transmission:
        structure = self._structure
        endemic, own, spread = (structure.rate(name, self.p, rows) for name in ROLES)
        endemic = np.broadcast_to(endemic * np.c_[rows.units], (len(rows), len(structure.series)))
        return Transmission(endemic, own, spread, self._weights[0], structure.lags, self._lag_weights)

    def expand(self, rows: Rows, lagged: Sequence[Array] | Array, *, endemic: bool = True) -> tuple[Array, Slopes]:
        """The means and their derivatives, with the lagged counts held fixed."""
        structure = self._structure
        rates = self.transmission(rows)
        past = weighted_sum(self._lag_weights, lagged)
        slopes = Slopes(len(structure.layout))
        ones = np.ones((len(rows), 1))

        def each(block: str) -> list[Factors]:
            return [Factors(place, ones) for place in self._places(block)[:, None]]

        # The derivatives of each rate's log: for each set of factors a table, or None where that is all ones.
        of_log: dict[str, list[tuple[Factors, Array | None]]] = {}
        for name, part in structure.parts.items():
            values = (structure.values_of(term, rows) for term in part.regressors)
            shared = self._places(name)
            of_log[name] = [(Factors(shared, part.shared(rows.matrices)), None)] if len(shared) else []
            of_log[name] += zip(each(f"{name}_each"), values)
            if part.has_series_levels:
                levels = Factors(self._places(f"{name}_levels"), series=np.arange(len(structure.series)))
                of_log[name].append((levels, None))
        # A later lag takes its weight from the first.
        shifts = [(factors, counts - lagged[0]) for factors, counts in zip(each("lag_weights"), lagged[1:])]

        def add(in_rate: list[tuple[Factors, Array | None]], rate: Array, weights: Sequence[Any]) -> Array:
            """The cases rate × (ȳ W), whose derivatives are added. Weights of None are the identity."""

            def through(counts: Array, order: int = 0) -> Array:
                return rate * (counts if weights[0] is None else times(counts, weights[order]))

            cases = through(past)
            others = [(factors, through(shift)) for factors, shift in shifts]
            for decay in each("decay") if len(weights) > 1 else ():
                others.append((decay, through(past, 1)))
                slopes.second.append((decay, decay, through(past, 2)))
                slopes.second += [(decay, factors, through(shift, 1)) for factors, shift in shifts]
            slopes.add(in_rate, cases, others)
            return cases

        means = rates.endemic * endemic
        if endemic:
            slopes.add(of_log["endemic"], rates.endemic, [])
        if "own" in of_log:
            means += add(of_log["own"], rates.own, [None])
        if structure.has_pairs:
            # The cases from each source have factors of their own.
            links = structure.links
            for source in np.unique(links.sources):
                leaving = links.sources == source
                pairs = Factors(self._places("pairs")[leaving], series=links.targets[leaving])
                weights = links.matrix(leaving * links.values * np.exp(self.p.pairs))
                means += add([*of_log["spread"], (pairs, None)], rates.spread, [weights])
        elif "spread" in of_log:
            means += add(of_log["spread"], rates.spread, self._weights)
        return means, slopes

    def _places(self, block: str) -> Array:
        return self._structure.layout.mask(block).nonzero()[0]
