"""The column of ones from `sm.add_constant`, in a model that has a constant of its own."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import inarx

ROADS = inarx.datasets.load("road_deaths")
Y, X = ROADS["drivers_killed"], ROADS[["law", "petrol_price"]]


@pytest.mark.parametrize("given", [lambda frame: frame, np.asarray], ids=["frame", "array"])
def test_a_column_of_ones_changes_nothing(given, tmp_path):
    ones = sm.add_constant(X)
    plain = inarx.INGARCH(Y[:-3], X[:-3], order=(1, 0), link="log").fit()
    results = inarx.INGARCH(Y[:-3], given(ones[:-3]), order=(1, 0), link="log").fit()
    assert_allclose(results.params, plain.params)
    assert_allclose(results.effects(), plain.effects())
    assert_allclose(results.get_margeff().margeff, plain.get_margeff().margeff)
    assert_allclose(results.append(Y[-3:], given(ones[-3:])).llf, plain.append(Y[-3:], X[-3:]).llf)
    assert "column of ones" in str(results.summary())
    results.save(tmp_path / "ones.json")
    for copy in (results, inarx.load(tmp_path / "ones.json"), pickle.loads(pickle.dumps(results))):
        assert_allclose(copy.forecast(3, given(ones[-3:])), plain.forecast(3, X[-3:]))
    with pytest.raises(ValueError, match="must be 1 throughout"):
        results.forecast(3, given(2 * ones[-3:]))


def test_a_lone_regressor_that_is_held_at_one_keeps_its_coefficient():
    held = inarx.INGARCH(Y, np.ones(len(Y)), order=(1, 0)).fix([50, 0.5, 10])
    assert_allclose(held.llf, inarx.INGARCH(Y, order=(1, 0)).fix([60, 0.5]).llf, rtol=1e-2)
