"""The series from which the pool is estimated, drawn so that chunks can contribute one by one."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.panel.layout import Panel, starts_of

# So many series, or those that first fill so many cells.
_SAMPLE_SERIES, _SAMPLE_CELLS = 3_000, 1_000_000


def _ranks(panel: Panel) -> Array:
    """A pseudo-random number for each series, which depends on its id alone."""
    return pd.util.hash_array(np.array([str(one) for one in panel.ids], object), categorize=False)


def _lowest(panel: Panel, among: Array) -> Array:
    series = among[np.argsort(_ranks(panel)[among], kind="stable")][:_SAMPLE_SERIES]
    return series[starts_of(panel.lengths[series])[:-1] < _SAMPLE_CELLS]


@dataclass(frozen=True)
class Sample:
    """What a chunk contributes to the pool: its sound series of lowest rank.

    The lowest of the chunks' lowest are the lowest of all, so the pool is the same however the panel is split.
    """

    panel: Panel

    @classmethod
    def of(cls, panel: Panel) -> Self:
        return cls(panel.select(_lowest(panel, np.flatnonzero(panel.faults == ""))))

    @classmethod
    def merge(cls, samples: list[Self]) -> Self:
        return cls.of(Panel.concatenate([sample.panel for sample in samples]))
