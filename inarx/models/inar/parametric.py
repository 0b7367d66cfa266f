"""INAR with an innovation from a family of count laws."""

from functools import lru_cache

import numpy as np

from inarx._typing import Array
from inarx.dynamics.autoregression import sum_of_alphas
from inarx.estimation.chain import Inner, chain_rule
from inarx.estimation.estimate import Estimate
from inarx.estimation.layout import Columns, ParameterLayout
from inarx.estimation.likelihood import Likelihood, estimate_at
from inarx.estimation.search import Search, highest
from inarx.estimation.space import Parameter, Space
from inarx.kernels.inar import rule_out
from inarx.kernels.newton import pooled_sums
from inarx.laws.count_law import CountLaw
from inarx.models.inar.convolution import Transitions, convolve
from inarx.models.inar.form import InarForm
from inarx.models.inar.innovation import ParametricInnovation
from inarx.models.inar.least_squares import MomentEstimators
from inarx.models.inar.process import ThinningProcess
from inarx.models.inar.sample import InarData
from inarx.models.inar.survival import Survival, alpha_block

# The kernel gives a matrix for each row, so long series go through it in pieces.
_ROWS_AT_ONCE = 1 << 15


@lru_cache(maxsize=64)
def _plain_layout(lags: tuple[int, ...], shape: tuple[Parameter, ...]) -> ParameterLayout:
    """Without regressors the layout does not depend on the data, so the many models of a panel share one."""
    return ParameterLayout(survival=alpha_block(lags), rate=[Parameter("lambda", 0.0)], shape=shape)


@lru_cache(maxsize=64)
def _space_of(parameters: tuple[Parameter, ...], lag_count: int) -> Space:
    return Space.of(parameters, *sum_of_alphas(np.arange(lag_count), len(parameters)))


class ParametricForm(InarForm):
    """The parameters are the blocks `survival`, `rate` and `shape`. `design` has the rate's regressors."""

    def __init__(self, data: InarData, law: CountLaw, design: Columns) -> None:
        shape = law.shape_parameters
        if data.has_regressors:
            layout = ParameterLayout(survival=data.survival.block(), rate=data.rate.block(design), shape=shape)
        else:
            layout = _plain_layout(tuple(data.survival.lags.tolist()), shape)
        super().__init__(data, law.label, layout)
        self._law, self._estimators = law, MomentEstimators(data, law, layout)

    def space(self) -> Space:
        return _space_of(tuple(self.layout.parameters), len(self.data.survival.lags))

    def unpack(self, params: Array, survival: Survival) -> tuple[ThinningProcess, Array]:
        blocks = self.layout.split(params)
        return survival.process(blocks.survival, ParametricInnovation(self._law, blocks.shape)), blocks.rate

    def likelihood(self, params: Array) -> Likelihood:
        sample, _, survival = self.data.distinct
        if sample.groups is not None:
            # Without regressors, the transition's own arguments are the parameters.
            p = len(sample.lags)
            transitions = Transitions(sample.counts, sample.lagged, params[None, :p], survival.thinning)
            transitions.check_size()
            terms, scores, second = convolve(transitions, self._law, params[p : p + 1], params[p + 1 :])
            rule_out(terms, scores)
            value, gradient, hessian = pooled_sums(sample.groups.sizes, terms, scores, second)
            return Likelihood(terms, scores, hessian, sample.groups, sums=(value, gradient))
        size = len(params)
        terms, scores = np.empty(len(sample)), np.empty((len(sample), size), order="F")
        second = np.zeros((size, size))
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
        return estimate_at(highest(search.climbs(self.likelihood, starts)), search.space)

    def moment_estimators(self, method: str) -> MomentEstimators:
        return self._estimators

    def innovation_pmf(self, params: Array) -> Array:
        process, coefficients = self.unpack(params, self.data.by_period.survival)
        rate = np.nanmean(self.data.rate.values(coefficients))
        laws = process.average.one_step(np.zeros((1, len(process.lags)), np.int64), np.array([rate]))
        largest = laws.quantile(np.array([1 - 5e-13])).item()
        return laws.pmf(np.arange(largest + 1)[None])[0]
