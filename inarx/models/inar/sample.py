"""An INAR model's counts with their lags and regressors."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from inarx._typing import Array
from inarx.dynamics.lagged import LaggedSample
from inarx.estimation.predictor import Predictor
from inarx.models.inar.survival import Survival


class InarSample(NamedTuple):
    """Counts with their lags, and the rate and the survival in their rows."""

    rows: LaggedSample
    rate: Predictor
    survival: Survival


@dataclass(frozen=True)
class InarData:
    """A model's series, the mask of the counts that enter its criterion, and its parts in all the rows."""

    y: Array
    used: Array
    hold_back: int
    rate: Predictor
    survival: Survival

    @property
    def has_regressors(self) -> bool:
        """Whether the rate or the survival changes from row to row."""
        return not (self.rate.is_constant and self.survival.is_constant)

    @cached_property
    def by_period(self) -> InarSample:
        return self._select(grouped=False)

    @cached_property
    def distinct(self) -> InarSample:
        """The sample in which equal rows stand once."""
        return self.by_period if self.has_regressors else self._select(grouped=True)

    def _select(self, grouped: bool) -> InarSample:
        sample = LaggedSample.select(self.y, self.used, self.survival.lags, grouped=grouped)
        # Rows are grouped only if there are no regressors, and then any rows of the rate will do.
        rows = slice(len(sample)) if grouped else sample.rows
        return InarSample(sample, self.rate.rows(rows), self.survival.rows(rows))
