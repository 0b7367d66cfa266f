"""The results of an INAR model."""

from typing import Self

import pandas as pd

from inarx._warnings import warn
from inarx.base.results import Results
from inarx.inputs.tables.source import Source


class INARResults(Results):
    """A fitted INAR model."""

    @property
    def innovation_pmf(self) -> pd.Series:
        """P(ε = k) from k = 0, to the largest count if nonparametric, and otherwise until under 1e-12 is left.

        With regressors or an exposure, it is the law at the sample's average rate.
        """
        form = self.model._form
        pmf = form.innovation_pmf(self.valid_params)
        return pd.Series(pmf, pd.RangeIndex(len(pmf), name="innovation"), name=form.label, copy=True)

    @property
    def survival(self) -> pd.Series:
        """α_t in the rows of `fittedvalues`, or Σα_j with several lags. It varies with the thinning's regressors."""
        alpha = self.model._in_sample(self.valid_params)[0].alpha
        return pd.Series(alpha.sum(axis=-1), self._fitted_index, name="survival")

    @property
    def penalty(self) -> float:
        """The roughness penalty of a nonparametric fit, as given or as validation chose it."""
        return self.model._penalty

    def _on(self, source: Source, refit: bool = False) -> Self:
        results = super()._on(source, refit)
        warn(results.model._notes_on_later_counts(results.valid_params))
        return results
