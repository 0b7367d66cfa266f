import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from inarx.predictive.normal import NormalLaws

MEAN = np.array([-3.0, 0.2, 2.5, 40.0, 30.0, -70.0, 5000.0])
SD = np.array([1.0, 0.1, 2.0, 49.0, 51.0, 80.0, 300.0])
COUNTS = np.arange(9000.0)


@pytest.fixture
def laws():
    return NormalLaws(MEAN, SD**2)


def test_the_real_value_is_normal(laws):
    points, levels = np.array([-1.5, 0.3, 45.0]), np.array([0.01, 0.5, 0.9])
    normal = stats.norm(MEAN[:, None], SD[:, None])
    assert_allclose(laws.cdf(points[None]), normal.cdf(points))
    assert_allclose(laws.sf(points[None]), normal.sf(points))
    assert_allclose(laws.quantile(levels), normal.ppf(levels))
    assert_allclose(laws.logpdf(MEAN + 1), stats.norm.logpdf(1, scale=SD))


def test_rounding_gives_a_law_on_the_counts(laws):
    cdf = stats.norm.cdf(COUNTS + 0.5, MEAN[:, None], SD[:, None])
    pmf, counts = np.diff(cdf, prepend=0.0), laws.discretize()
    assert_allclose(laws.pmf(COUNTS[None]), pmf, atol=1e-15)
    assert_allclose(counts.table.look_up(counts.table.values, COUNTS[None], 0.0, 0.0), pmf, atol=1e-15)
    assert_allclose(counts.cdf(COUNTS[None] + 0.7), cdf)
    assert_allclose(counts.sf(COUNTS[None]), 1 - cdf, atol=1e-15)
    assert not counts.pmf(np.array([[-1, 0.5, np.inf]])).any()
    assert_allclose(counts.mean, pmf @ COUNTS, rtol=1e-11)
    assert_allclose(counts.variance, (pmf * (COUNTS - counts.mean[:, None]) ** 2).sum(axis=1), rtol=1e-10)
    for level in (0.03, 0.5, 0.99, cdf[2, 4]):
        assert_array_equal(counts.quantile(np.array([level]))[:, 0], (cdf < level).sum(axis=1))


def test_the_log_mass_is_finite_in_both_far_tails():
    counts = NormalLaws(np.array([0.0, 1000.0, 1000.0]), np.ones(3)).discretize()
    assert_allclose(counts.logpmf(np.array([500.0, 500.0, 0.0])), stats.norm.logsf([499.5, 499.5, 999.5]))
