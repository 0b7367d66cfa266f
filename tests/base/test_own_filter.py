"""A conditional model of one's own may bring constraints and a fast filter."""

import numpy as np
import pytest

from inarx.extend import ConditionalModel, Filtered, Linear, Parameter, ParameterLayout, lag_parameters


class FilteredLags(ConditionalModel):
    def layout(self):
        return ParameterLayout(base=Parameter("base", 0), alpha=lag_parameters("alpha", [1, 2], 0, 1))

    def constraints(self, layout):
        return [Linear("the sum of the alphas <= 1", -layout.join(alpha=1.0)[None], 1.0)]

    def initial_state(self, p):
        return np.zeros(2)

    def mean(self, p, state, row):
        return p.base + p.alpha @ state

    def update(self, p, state, y, row):
        return np.array([y, state[0]])

    def filter(self, params, derivatives):
        if np.isnan(self.endog).any():
            return super().filter(params, derivatives)  # the hooks fill in missing counts
        padded = np.append([0, 0], self.endog)
        jacobian = np.zeros((len(self.endog), len(params)))
        jacobian[:, :3] = np.column_stack([np.ones(len(self.endog)), padded[1:-1], padded[:-2]])
        return Filtered(jacobian @ params, jacobian)


class HookedLags(FilteredLags):
    filter = ConditionalModel.filter


def test_the_filter_gives_the_fit_of_the_hooks(polio):
    fast = FilteredLags(polio["cases"][:60], distribution="poisson").fit()
    slow = HookedLags(polio["cases"][:60], distribution="poisson").fix(fast.params)
    assert fast.llf == pytest.approx(slow.llf)
    np.testing.assert_allclose(fast.model.score(fast.params), slow.model.score(fast.params), atol=1e-4)


def test_the_constraint_bounds_the_region(polio):
    with pytest.raises(ValueError, match="sum of the alphas"):
        FilteredLags(polio["cases"], distribution="poisson").fix([1.0, 0.6, 0.6])
