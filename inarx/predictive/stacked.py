"""Laws of different kinds, as the rows of one batch."""

from collections.abc import Iterator, Sequence

import numpy as np

from inarx._typing import Array
from inarx.predictive.laws import CountLaws, Laws


class StackedLaws(Laws):
    """Each part gives the laws of some rows. A row that no part covers answers NaN."""

    def __init__(self, parts: Sequence[tuple[Array, CountLaws]], length: int) -> None:
        self.parts = [(rows, laws) for rows, laws in parts if len(rows)]
        self.exact = all(laws.exact for _, laws in self.parts)
        self.mean, self.variance = np.full((2, length), np.nan)
        for rows, laws in self.parts:
            self.mean[rows], self.variance[rows] = laws.mean, laws.variance

    def _at(self, method: str, k: Array) -> Array:
        result = np.full((len(self.mean), *k.shape[1:]), np.nan)
        for rows, laws in self.parts:
            result[rows] = getattr(laws, method)(k if len(k) == 1 else k[rows])
        return result

    def pmf(self, k: Array) -> Array:
        return self._at("pmf", k)

    def logpmf(self, k: Array) -> Array:
        return self._at("logpmf", k)

    def cdf(self, k: Array) -> Array:
        return self._at("cdf", k)

    def sf(self, k: Array) -> Array:
        return self._at("sf", k)

    def quantile(self, q: Array) -> Array:
        result = np.full((len(self.mean), len(q)), np.nan)
        for rows, laws in self.parts:
            result[rows] = laws.quantile(q)
        return result if np.isnan(self.mean).any() else result.astype(np.int64)

    def pieces(self) -> Iterator[tuple[Array, CountLaws]]:
        for rows, laws in self.parts:
            for within, piece in laws.pieces():
                yield rows[within], piece
