"""INAR with an innovation from a family of count laws."""

import numpy as np

from inarx._typing import Array
from inarx.dynamics.autoregression import sum_of_alphas
from inarx.estimation.chain import Inner, chain_rule
from inarx.estimation.estimate import Estimate
from inarx.estimation.layout import Columns, ParameterLayout
from inarx.estimation.likelihood import Likelihood, maximum_likelihood
from inarx.estimation.search import Search
from inarx.estimation.space import Space
from inarx.kernels.newton import pooled_hessian
from inarx.laws.count_law import CountLaw
from inarx.models.inar.form import InarForm
from inarx.models.inar.innovation import ParametricInnovation
from inarx.models.inar.least_squares import MomentEstimators
from inarx.models.inar.process import ThinningProcess
from inarx.models.inar.sample import InarData
from inarx.models.inar.survival import Survival

# The kernel gives a matrix for each row, so long series go through it in pieces.
_ROWS_AT_ONCE = 1 << 15


class ParametricForm(InarForm):
    """The parameters are the blocks `survival`, `rate` and `shape`. `design` has the rate's regressors."""

    def __init__(self, data: InarData, law: CountLaw, design: Columns) -> None:
        layout = ParameterLayout(
            survival=data.survival.block(), rate=data.rate.block(design), shape=law.shape_parameters
        )
        super().__init__(data, law.label, layout)
        self._law, self._estimators = law, MomentEstimators(data, law, layout)

    def space(self) -> Space:
        return self.layout.space(*sum_of_alphas(np.arange(len(self.data.survival.lags)), len(self.layout)))

    def unpack(self, params: Array, survival: Survival) -> tuple[ThinningProcess, Array]:
        blocks = self.layout.split(params)
        return survival.process(blocks.survival, ParametricInnovation(self._law, blocks.shape)), blocks.rate

    def likelihood(self, params: Array) -> Likelihood:
        sample, _, survival = self.data.distinct
        if sample.groups is not None:
            # Without regressors, the transition's own arguments are the parameters.
            process, rate = self.unpack(params, survival)
            terms, scores, second = process.transition(sample.counts, sample.lagged, rate)
            return Likelihood(terms, scores, pooled_hessian(sample.groups.sizes, scores, second), sample.groups)
        size = len(params)
        terms, scores, second = np.empty(len(sample)), np.empty((len(sample), size)), np.zeros((size, size))
        for first in range(0, len(sample), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            terms[rows], scores[rows], summed = self._regression_terms(params, rows)
            second += summed
        # (log P)″ = P″/P − (P′/P)².
        return Likelihood(terms, scores, second - scores.T @ scores)

    def _regression_terms(self, params: Array, rows: slice) -> tuple[Array, Array, Array]:
        """In some rows: each one's log P and P′/P, and their sum of P″/P, in the parameters."""
        (sample, rate, survival), layout = self.data.distinct, self.layout
        rate, survival, blocks = rate.rows(rows), survival.rows(rows), layout.split(params)
        process = survival.process(blocks.survival, ParametricInnovation(self._law, blocks.shape))
        rates = rate.values(blocks.rate)
        terms, slopes, curves = process.transition(sample.counts[rows], sample.lagged[rows], rates)
        arguments: list[Inner | int] = [
            *survival.arguments(layout.places("survival"), blocks.survival, process),
            rate.inner(layout.places("rate"), blocks.rate, rates),
            *range(len(params))[layout.places("shape")],
        ]
        return terms, *chain_rule(slopes, curves, arguments, len(params))

    def fit_mle(self, search: Search) -> Estimate:
        starts = self._estimators.starts(search.space) if search.start is None else [search.start]
        return maximum_likelihood(
            self.likelihood, starts, search.space, maxiter=search.maxiter, tolerance=search.tolerance
        )

    def moment_estimators(self, method: str) -> MomentEstimators:
        return self._estimators

    def innovation_pmf(self, params: Array) -> Array:
        process, coefficients = self.unpack(params, self.data.by_period.survival)
        rate = np.nanmean(self.data.rate.values(coefficients))
        laws = process.average.one_step(np.zeros((1, len(process.lags)), np.int64), np.array([rate]))
        largest = laws.quantile(np.array([1 - 5e-13])).item()
        return laws.pmf(np.arange(largest + 1)[None])[0]
