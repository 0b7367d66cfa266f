"""Equally weighted mixtures of predictive laws."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import special

from inarx._limits import check_cells
from inarx._typing import Array
from inarx.predictive.laws import CountLaws, Laws, Table


def average(parts: Sequence[Laws]) -> Laws:
    """The laws, row by row, of a value drawn from one of the parts at random."""
    return AverageCountLaws(parts) if parts[0].discrete else AverageNormalLaws(parts)


class _Average(Laws):
    exact = False

    def __init__(self, parts: Sequence[Laws]) -> None:
        self.parts = parts

    @cached_property
    def mean(self) -> Array:  # type: ignore[override]
        return np.mean([part.mean for part in self.parts], axis=0)

    @cached_property
    def variance(self) -> Array:  # type: ignore[override]
        return np.mean([part.variance + (part.mean - self.mean) ** 2 for part in self.parts], axis=0)

    def logpmf(self, k: Array) -> Array:
        return np.logaddexp.reduce([part.logpmf(k) for part in self.parts]) - np.log(len(self.parts))


class AverageCountLaws(_Average, CountLaws):
    """A mixture of laws of counts, tabulated on windows that cover those of all the parts."""

    parts: Sequence[CountLaws]

    def _tabulate(self) -> Table:
        cure = "Use fewer steps or parameter_draws."
        check_cells(len(self.parts) * len(self.parts[0].table.values), "The laws of the parameter draws", cure)
        weight = np.full(len(self.mean), 1 / len(self.parts))
        return Table.mix([(weight, part.table) for part in self.parts])


class AverageNormalLaws(_Average):
    """A mixture of normal laws."""

    discrete = False

    def _mix(self, name: str, k: Array) -> Array:
        return np.mean([getattr(part, name)(k) for part in self.parts], axis=0)

    def pmf(self, k: Array) -> Array:
        return self._mix("pmf", k)

    def cdf(self, k: Array) -> Array:
        return self._mix("cdf", k)

    def sf(self, k: Array) -> Array:
        return self._mix("sf", k)

    def quantile(self, q: Array) -> Array:
        """By bisection between the parts' own quantiles, on the smaller tail so that it keeps its digits."""
        means = np.array([part.mean for part in self.parts])[..., None]
        deviations = np.sqrt([part.variance for part in self.parts])[..., None].clip(1e-100)
        own = means + deviations * special.ndtri(q)
        low, high, side = own.min(axis=0), own.max(axis=0), np.where(q > 0.5, -1.0, 1.0)
        for _ in range(60):
            middle = (low + high) / 2
            tail = special.ndtr(side * (middle - means) / deviations).mean(axis=0)
            reached = side * tail >= side * np.minimum(q, 1 - q)
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        return high

    def discretize(self) -> AverageCountLaws:
        return AverageCountLaws([part.discretize() for part in self.parts])  # type: ignore[attr-defined]
