"""The Conway-Maxwell-Poisson law, against sums over every count."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from inarx.laws.catalogue import LAWS
from inarx.laws.count_law import CountLaw

LAW = LAWS["compoisson"]
NUS = [0.0, 1e-4, 0.01, 0.3, 1.0, 2.5, 20.0, 100.0]


def test_known_probabilities():
    found = np.exp(LAW.logpmf(np.arange(4.0), np.full(4, 3.0), np.array([2.5])))
    assert_allclose(found, [0.00379680, 0.07579852, 0.26750317, 0.34258551], atol=5e-9)


def test_it_holds_the_poisson_and_geometric_laws():
    mean = np.array([1e-12, 1e-12, 0.4, 30.0, 900.0, 1e5])
    y = np.array([0, 2, 3, 0, 1000, 100_500])
    assert_allclose(LAW.logpmf(y, mean, np.ones(1)), stats.poisson.logpmf(y, mean), rtol=1e-10)
    geometric = y * np.log(mean / (1 + mean)) - np.log1p(mean)
    assert_allclose(LAW.logpmf(y, mean, np.zeros(1)), geometric, rtol=1e-10)


@pytest.mark.parametrize("nu", NUS)
def test_the_moments_are_right_for_every_size_of_mean(nu):
    shape = np.array([nu])
    for mean in (3e-9, 2e-8, 0.02, 0.5, 1.0, 2.999, 11.0, 14.0, 150.0, 420.0, 3000.0, 1e6 if nu >= 0.01 else 70.0):
        variance = LAW.variance(np.array([mean]), shape)[0]
        reach = 45 * variance**0.5 + 30
        y = np.arange(max(int(mean - reach), 0), int(mean + reach), dtype=float)
        pmf = np.exp(LAW.logpmf(y, np.full(len(y), mean), shape))
        assert_allclose([pmf.sum(), pmf @ y, pmf @ (y - mean) ** 2], [1, mean, variance], rtol=1e-10)


@pytest.mark.parametrize("nu", NUS)
def test_every_mean_has_a_law(nu):
    means = np.concatenate([np.geomspace(1e-200, 1e-9, 9), np.geomspace(1e-8, 1e14, 600), np.arange(1, 400) / 4])
    for found in (*LAW.derivatives(np.floor(means), means, np.array([nu])), LAW.variance(means, np.array([nu]))):
        assert np.isfinite(found).all()


@pytest.mark.parametrize("nu", [0.05, 2.5, 9.0])
def test_derivatives_of_narrow_and_wide_laws(nu):
    mean, y, shape = np.array([0.3, 2.4, 60.0, 5000.0]), np.array([2.0, 1.0, 66.0, 4950.0]), np.array([nu])
    for found, expected in zip(LAW.derivatives(y, mean, shape), CountLaw.derivatives(LAW, y, mean, shape)):
        assert_allclose(found, expected, rtol=2e-4, atol=1e-6)
    for found, expected in zip(LAW.variance_derivatives(mean, shape), CountLaw.variance_derivatives(LAW, mean, shape)):
        assert_allclose(found, expected, rtol=2e-4, atol=1e-6)


def test_the_series_for_tiny_means_joins_the_sums():
    means, shape = 1e-8 * np.array([1 - 1e-9, 1 + 1e-9]), np.array([2.5])
    for y in (0.0, 1.0, 3.0):
        for below, above in (*LAW.derivatives(np.full(2, y), means, shape), *LAW.variance_derivatives(means, shape)):
            assert_allclose(below, above, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(("mean", "nu"), [(3.0, 2.5), (0.7, 100.0), (40.0, 0.0), (2000.0, 0.01), (1e6, 4.0)])
def test_draws(mean, nu):
    draws = np.sort(LAW.sample(np.full(20_000, mean), np.array([nu]), np.random.default_rng(1)))
    (lowest,), (pmf,) = LAW.probabilities(np.array([mean]), np.array([nu]))
    shares = np.searchsorted(draws, lowest + np.arange(len(pmf)), side="right") / len(draws)
    assert np.abs(shares - pmf.cumsum()).max() < 2 / len(draws) ** 0.5


@pytest.mark.parametrize("nu", NUS)
def test_many_means_at_once_agree_with_one_at_a_time(nu):
    """Crowded means are interpolated, and a lone one is summed."""
    shape, rng = np.array([nu]), np.random.default_rng(0)
    means = np.exp(rng.uniform(0, 14, 4000))
    deviations = np.sqrt(LAW.variance(means, shape))
    counts = np.round(means + 3 * deviations * rng.normal(size=len(means))).clip(0)
    together = LAW.derivatives(counts, means, shape)
    for t in range(0, len(means), 20):
        alone = LAW.derivatives(counts[t : t + 1], means[t : t + 1], shape)
        assert together.value[t] == pytest.approx(alone.value[0], rel=1e-11)
        scale = np.sqrt(np.abs(alone.hessian[0].diagonal())) + np.abs(alone.gradient[0])
        assert_allclose((together.gradient[t] - alone.gradient[0]) / scale, 0, atol=1e-10)
        assert_allclose((together.hessian[t] - alone.hessian[0]) / np.outer(scale, scale), 0, atol=1e-9)
