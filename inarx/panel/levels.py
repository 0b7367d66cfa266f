"""The law of the level across a panel's series, and the smoothers that track each series' own."""

import itertools
from dataclasses import dataclass
from typing import Self

import numpy as np

from inarx._typing import Array
from inarx.kernels import smoothing
from inarx.panel.layout import Panel

# Rows (a, g, φ, k, δ), as in `kernels.smoothing`: every smoothing weight, with and without runs that fade, with a
# weak and a firm pull toward the panel's level, steady or in decline.
SMOOTHERS = np.array(
    [
        (a, *run, pull, decline)
        for a, run, pull, decline in itertools.product(
            (0, 0.04, 0.1, 0.2, 0.35, 0.6), ((0, 0), (0.2, 0.9), (0.5, 0.6)), (0.01, 0.4), (0.98, 1)
        )
    ]
)
# The smoother by which seasonal profiles are compared, and the first errors are measured.
_PLAIN = np.array([[0.15, 0, 0, 0.2, 1]])
# However alike the series seem, the prior is worth no more events than this.
_LARGEST_SHAPE = 4.0


@dataclass(frozen=True)
class Levels:
    """A gamma law for the mean count per unit of scale."""

    shape: float
    rate: float

    @classmethod
    def learn(cls, panel: Panel, scale: Array) -> Self:
        seen, totals, sizes, indices = smoothing.describe(panel.y, scale, panel.starts)
        if not totals.any():
            return cls(0.5, max(sizes.sum(), 1.0))
        totals, sizes, indices = totals[seen > 0], sizes[seen > 0], indices[seen > 0]
        rates = totals / sizes
        variance = max(rates.var() - (indices * rates / sizes).mean(), rates.mean() ** 2 / _LARGEST_SHAPE)
        return cls(rates.mean() ** 2 / variance, rates.mean() / variance)

    def first_indices(self, panel: Panel, scale: Array) -> Array:
        return smoothing.describe(panel.y, scale, panel.starts)[3]

    def priors(self, indices: Array, units: Array) -> Array:
        """(A₀, B₀) for each series. Overdispersed counts say less, so the prior says more beside them."""
        return np.column_stack([self.shape * indices, self.rate * indices / units])

    def plain_merit(self, panel: Panel, scale: Array, indices: Array) -> Array:
        priors = self.priors(indices, np.ones(len(panel)))
        return smoothing.merits(panel.y, scale, panel.starts, _PLAIN, priors, 1.0)[:, 0] / indices

    def plain_indices(self, panel: Panel, scale: Array, units: Array) -> Array:
        """Each series' dispersion index about the plain smoother."""
        priors, weights = self.priors(self.first_indices(panel, scale), units), np.ones((len(panel), 1))
        means = smoothing.mixture(panel.y, scale, panel.starts, 0, _PLAIN, priors, weights)[0]
        squares, terms = smoothing.pearson(panel.y, means, panel.starts, 1.0)
        return np.maximum((squares + 1) / (terms + 1), 1.0)
