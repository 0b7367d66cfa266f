"""The laws of bounded counts, against scipy's."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from inarx.laws.catalogue import LAWS

TRIALS = np.array([1.0, 20.0, 20.0, 300.0, 50_000.0])
CHANCES = np.array([0.3, 0.999, 1e-6, 0.4, 0.02])
COUNTS = np.array([1.0, 20.0, 3.0, 0.0, 1100.0])


def test_the_binomial_law_is_scipys():
    expected = stats.binom.logpmf(COUNTS, TRIALS, CHANCES)
    assert_allclose(LAWS["binomial"].logpmf(COUNTS, TRIALS * CHANCES, np.empty(0), TRIALS), expected, rtol=1e-10)
    assert_allclose(LAWS["betabinomial"].logpmf(COUNTS, TRIALS * CHANCES, np.zeros(1), TRIALS), expected, rtol=1e-10)


@pytest.mark.parametrize("dispersion", [1e-3, 0.2, 0.95])
def test_the_beta_binomial_law_is_scipys(dispersion):
    precision = 1 / dispersion - 1
    expected = stats.betabinom.logpmf(COUNTS, TRIALS, precision * CHANCES, precision * (1 - CHANCES))
    found = LAWS["betabinomial"].logpmf(COUNTS, TRIALS * CHANCES, np.array([dispersion]), TRIALS)
    assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.parametrize(("name", "shape"), [("binomial", []), ("betabinomial", [0.3])])
def test_certain_outcomes(name, shape):
    law, shape = LAWS[name], np.array(shape)
    means, trials = np.array([0.0, 5.0, 0.0]), np.array([5.0, 5.0, 0.0])
    assert_allclose(law.logpmf(means, means, shape, trials), 0, atol=1e-14)
    assert_array_equal(law.logpmf(np.array([2.0, 3.0, 1.0]), means, shape, trials), -np.inf)
    assert_array_equal(law.sample(means, shape, np.random.default_rng(0), trials), means)
    assert not law.variance(means, shape, trials).any()
