"""The results of `MixedPoisson`: which component each period came from."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from inarx._limits import MAX_COUNT
from inarx._typing import Array
from inarx.base.results import Results
from inarx.inputs.options import read_real, read_whole
from inarx.inputs.tables.future import read_horizon


class MixedPoissonResults(Results):
    """The results of `MixedPoisson`."""

    @property
    def weights(self) -> pd.DataFrame:
        """The probability of each component, a column each, in the periods of the fit."""
        return self._by_component(self.model._mixtures(self.valid_params).weights)

    @property
    def membership(self) -> pd.DataFrame:
        """The probability of each component, a column each, given the period's own count."""
        logs = self.model._mixtures(self.valid_params).log_joint(self.model._sample.counts)
        return self._by_component(_shares(logs))

    def conditional_rate(
        self, count: int, elapsed: float = 1.0, *, steps: Any = None, exog: Any = None, exposure: Any = None
    ) -> pd.Series:
        """The rate of a period, given that n events have come in its first part t: (n + 1)·P(n + 1)/(t·P(n)).

        Parameters
        ----------
        count : int
            The number n of events so far.
        elapsed : float
            The time t since the period began, as a share of the period.
        steps, exog, exposure
            As in `forecast`, for periods after the sample. By default, the periods are those of the fit.

        Returns
        -------
        Series
            The expected count per whole period. It is NaN where the model rules out the count.
        """
        count, elapsed = read_whole("count", count, 0, MAX_COUNT), read_real("elapsed", elapsed, 0)
        if steps is not None:
            horizon = read_horizon(self.model._source, steps, exog, exposure)
            mixtures, index = self.model._future(self.valid_params, horizon)[0], horizon.calendar.index
        elif exog is None and exposure is None:
            mixtures, index = self.model._mixtures(self.valid_params), self._fitted_index
        else:
            raise ValueError("exog and exposure are for periods after the sample. Pass steps= with them.")
        logs = mixtures._replace(means=mixtures.means * elapsed).log_joint(np.full(len(index), count))
        return pd.Series((_shares(logs) * mixtures.means).sum(axis=0), index=index, name="rate")

    def _by_component(self, values: Array) -> pd.DataFrame:
        return pd.DataFrame(values.T, self._fitted_index, pd.RangeIndex(1, len(values) + 1, name="component"))


def _shares(logs: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return special.softmax(logs, axis=0)
