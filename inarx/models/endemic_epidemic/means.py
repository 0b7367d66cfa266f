"""The conditional means as a function of the parameters, with their derivatives."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from inarx._typing import Array
from inarx.base.conditional.rows import Rows
from inarx.estimation.layout import ParameterLayout
from inarx.laws.parameter import Parameter
from inarx.models.endemic_epidemic.neighbours import Links, times
from inarx.models.endemic_epidemic.parts import SMALLEST_SD, Part
from inarx.models.endemic_epidemic.slopes import Basis, Slopes
from inarx.models.endemic_epidemic.transmission import Transmission, weighted_sum


class Structure:
    """What the mean is made of: the parts that are switched on, the links between the series, and the lags."""

    def __init__(
        self, parts: Mapping[str, Part], series: Sequence[str], links: Links | None, has_decay: bool, lags: Array
    ) -> None:
        self.parts, self.series, self.links, self.has_decay, self.lags = parts, series, links, has_decay, lags
        self.has_pairs = "spread" in parts and parts["spread"].levels == "pairs"
        self.shrunk = [name for name, part in parts.items() if part.levels == "shrunk"]

    def layout(self) -> ParameterLayout:
        blocks = {name: block for part in self.parts.values() for name, block in part.blocks().items()}
        pairs = zip(self.links.sources, self.links.targets) if self.links is not None and self.has_pairs else ()
        return ParameterLayout(
            **blocks,
            pairs=[Parameter(f"spread.level[{self.series[source]}.{self.series[target]}]") for source, target in pairs],
            decay=[Parameter("decay", 0.0)] if self.has_decay else [],
            lag_weights=[Parameter(f"weight.L{lag}", 0.0, 1.0) for lag in self.lags[1:]],
            level_sd=[Parameter(f"{name}.level_sd", SMALLEST_SD) for name in self.shrunk],
        )

    @cached_property
    def given_weights(self) -> Any:
        return None if self.links is None else self.links.matrix(self.links.values, len(self.series))

    def cases_around(self, lagged: Sequence[Array]) -> Array | None:
        """The weighted sum of each series' neighbours' cases, if no parameter moves it. A fit then needs it once."""
        if self.links is None or self.has_decay or self.has_pairs or len(lagged) > 1:
            return None
        return times(lagged[0], self.given_weights)


class _Component(NamedTuple):
    """rate × (ȳ W). The weights come with their two derivatives in the decay, if any, and None is the identity."""

    part: str
    weights: Sequence[Any]
    pairs: Basis | None = None


class Means:
    """The means at one value of the parameters."""

    def __init__(self, structure: Structure, layout: ParameterLayout, params: Array) -> None:
        self._structure, self._layout, self.p = structure, layout, layout.split(params)
        self.lags, self.lag_weights = structure.lags, np.append(1 - self.p.lag_weights.sum(), self.p.lag_weights)
        # Rounding on the boundary may leave the first lag a hair below zero.
        self.lag_weights = self.lag_weights.clip(0.0)
        links, size = structure.links, len(structure.series)
        if links is not None and structure.has_decay:
            self._weights = [links.matrix(values, size) for values in links.power_law(self.p.decay[0])]
        elif links is not None and structure.has_pairs:
            self._weights = [links.matrix(links.values * np.exp(self.p.pairs), size)]
        else:
            self._weights = [structure.given_weights]

    def transmission(self, rows: Rows) -> Transmission:
        parts, off = self._structure.parts, np.zeros((len(rows), 1))
        endemic, own, spread = (
            parts[name].rate(self.p, rows) if name in parts else off for name in ("endemic", "own", "spread")
        )
        if rows.sizes is not None:
            endemic = endemic * rows.sizes.reshape(len(rows), -1)
        endemic = np.broadcast_to(endemic, (len(rows), len(self._structure.series)))
        return Transmission(endemic, own, spread, self._weights[0], self.lags, self.lag_weights)

    def by_part(self, rows: Rows, lagged: Sequence[Array]) -> dict[str, Array]:
        """The expected cases from each part, given the counts at each lag."""
        rates, past = self.transmission(rows), self._weighted(lagged)
        spread = np.zeros(past.shape) if rates.weights is None else rates.spread * times(past, rates.weights)
        return {"endemic": rates.endemic, "own": rates.own * past, "spread": spread}

    def _weighted(self, lagged: Sequence[Array]) -> Array:
        return lagged[0] if len(lagged) == 1 else weighted_sum(self.lag_weights, lagged)

    def expand(
        self, rows: Rows, lagged: Sequence[Array], *, endemic: bool = True, around: Array | None = None
    ) -> tuple[Array, Slopes]:
        """The means and their derivatives, with the lagged counts held fixed. `around` is `Structure.cases_around`."""
        layout, rates, past = self._layout, self.transmission(rows), self._weighted(lagged)
        slopes, places = Slopes(len(layout)), np.arange(len(layout))
        factors = {name: list(part.factors(layout, rows)) for name, part in self._structure.parts.items()}
        decay = [Basis.single(place, len(rows)) for place in places[layout.places("decay")]]
        # A later lag takes its weight from the first.
        shifts = [
            (Basis.single(place, len(rows)), counts - lagged[0])
            for place, counts in zip(places[layout.places("lag_weights")], lagged[1:])
        ]
        means = np.array(rates.endemic) if endemic else np.zeros(past.shape)
        if endemic:
            _add_rate(slopes, factors["endemic"], rates.endemic, [])
        for part, weights, pairs in self._components():
            rate = getattr(rates, part)
            cases = rate * around if part == "spread" and around is not None else _through(rate, past, weights[0])
            others = [(basis, _through(rate, shift, weights[0])) for basis, shift in shifts]
            if len(weights) > 1:
                others.append((decay[0], _through(rate, past, weights[1])))
                slopes.second.append((decay[0], decay[0], _through(rate, past, weights[2])))
                slopes.second += [(decay[0], basis, _through(rate, shift, weights[1])) for basis, shift in shifts]
            _add_rate(slopes, factors[part] if pairs is None else [*factors[part], (pairs, None)], cases, others)
            means += cases
        return means, slopes

    def _components(self) -> Iterator[_Component]:
        """Where each pair has its own coefficient, the cases from each source are a component of their own."""
        structure, links = self._structure, self._structure.links
        if "own" in structure.parts:
            yield _Component("own", [None])
        if links is None:
            return
        if not structure.has_pairs:
            yield _Component("spread", self._weights)
            return
        places, values = np.flatnonzero(self._layout.mask("pairs")), links.values * np.exp(self.p.pairs)
        for source in np.unique(links.sources):
            leaving = links.sources == source
            weights = links.matrix(np.where(leaving, values, 0.0), len(structure.series))
            yield _Component("spread", [weights], Basis(places[leaving], series=links.targets[leaving]))


def _through(rate: Array, counts: Array, weights: Any) -> Array:
    return rate * (counts if weights is None else times(counts, weights))


def _add_rate(
    slopes: Slopes, factors: list[tuple[Basis, Array | None]], cases: Array, others: list[tuple[Basis, Array]]
) -> None:
    """Add the derivatives of cases = exp(linear predictor) × u. `others` are those in the parameters of u."""
    firsts = [(basis, cases if values is None else cases * values) for basis, values in factors] + others
    for number, (basis, values) in enumerate(factors):
        slopes.second += [(basis, other, t if values is None else t * values) for other, t in firsts[number:]]
    for basis, table in firsts:
        slopes.add_first(basis, table)
