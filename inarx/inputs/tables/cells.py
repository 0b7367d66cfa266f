"""Combining the rows that fall in one period. A cell is a period of one series."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.inputs.values import from_codes


@dataclass(frozen=True)
class Cells:
    """`size` cells, where `of_row` has the cell of each row. A cell without rows gets a missing value."""

    of_row: Array
    size: int

    @cached_property
    def row_counts(self) -> Array:
        return np.bincount(self.of_row, minlength=self.size)

    def total(self, values: Array) -> Array:
        """The sums. That of a cell with a missing value is unknown, and so missing."""
        return np.where(self.row_counts > 0, np.bincount(self.of_row, values, self.size), np.nan)

    def extremes(self, values: Array) -> tuple[Array, Array]:
        """The least and the greatest of the values that are not missing."""
        least, greatest = np.full(self.size, np.nan), np.full(self.size, np.nan)
        np.fmin.at(least, self.of_row, values)
        np.fmax.at(greatest, self.of_row, values)
        return least, greatest

    def varies(self, values: Array) -> Array:
        """A mask of the cells whose rows have different values."""
        return np.less(*self.extremes(values))

    def mean(self, values: Array) -> Array:
        """The means of the values that are not missing. Where those agree, the mean is exactly their value."""
        least, known = self.extremes(values)[0], ~np.isnan(values)
        cells = self.of_row[known]
        excess = np.bincount(cells, values[known] - least[cells], self.size)
        return least + excess / np.maximum(np.bincount(cells, minlength=self.size), 1)

    def common(self, labels: pd.Categorical) -> tuple[pd.Categorical, Array]:
        """Each cell's label, and a mask of the cells whose rows have different ones."""
        least, greatest = self.extremes(np.where(labels.codes < 0, np.nan, labels.codes))
        return from_codes(np.nan_to_num(least, nan=-1).astype(int), list(labels.categories)), least < greatest

    def latest(self, moments: Array) -> Array:
        """A mask of the rows that have the last moment of their cell. The moments are whole numbers."""
        last = np.full(self.size, np.iinfo(np.int64).min)
        np.maximum.at(last, self.of_row, moments)
        return moments == last[self.of_row]
