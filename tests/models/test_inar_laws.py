"""Innovations that have no compiled convolution, a user's own law among them."""

import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import inarx
from inarx import INAR
from inarx.laws.catalogue import LAWS
from inarx.laws.count_law import CountLaw
from inarx.laws.thinning import THINNINGS
from inarx.laws.zero_inflated import ZeroInflated
from inarx.models.inar.convolution import Transitions, by_summation, convolve
from tests.helpers import assert_same_results
from tests.user_code import BareNegativeBinomial


class Pairs(CountLaw):
    """Twice a Poisson count, so that no odd number ever arrives."""

    def logpmf(self, y, mean, shape, trials=None):
        return stats.poisson.logpmf(y / 2, mean / 2)

    def variance(self, mean, shape, trials=None):
        return 2 * mean

    def sample(self, mean, shape, rng, trials=None):
        return 2 * rng.poisson(mean / 2)


@given(
    counts=st.lists(st.integers(0, 30) | st.integers(0, 1500), min_size=3, max_size=3),
    alpha=st.lists(st.floats(0.001, 0.49), min_size=0, max_size=2),
    thinning=st.sampled_from(list(THINNINGS)),
    rate=st.floats(0.01, 1000),
    law=st.sampled_from([("poisson", []), ("negbin", [0.7]), ("genpoisson", [0.4]), ("zinb", [0.1, 0.3])]),
)
def test_the_general_sum_agrees_with_the_compiled_one(counts, alpha, thinning, rate, law):
    lagged = np.array([counts[1 : 1 + len(alpha)]], np.int64)
    rows = Transitions(np.array(counts[:1]), lagged, np.array([alpha]), THINNINGS[thinning])
    arguments = rows, LAWS[law[0]], np.array([rate]), np.array(law[1])
    for general, compiled in zip(by_summation(*arguments), convolve(*arguments)):
        assert_allclose(general, compiled, rtol=1e-7, atol=1e-8 * (1 + np.abs(compiled).max()))


def test_negbin1_likelihood_is_the_full_sum(polio):
    y, (alpha, rate, dispersion) = polio["cases"].to_numpy(), (0.2, 1.3, 0.6)
    k = np.arange(y.max() + 1)
    arrivals = stats.nbinom.logpmf(k, rate / dispersion, 1 / (1 + dispersion))
    expected = special.logsumexp(stats.binom.logpmf(y[1:, None] - k, y[:-1, None], alpha) + arrivals, axis=1)
    assert_allclose(INAR(y, innovation="negbin1").loglikeobs([alpha, rate, dispersion]), expected, rtol=1e-12)


@pytest.mark.parametrize("method", ["mle", "cls"])
@pytest.mark.parametrize(("formula", "options"), [("cases ~ 1", {"order": 2}), ("cases ~ fourier(12, 1)", {})])
def test_a_bare_law_gives_the_results_of_the_built_in_one(polio, method, formula, options):
    bare, built_in = (
        INAR.from_formula(formula, polio, innovation=law, **options).fit(method)
        for law in (BareNegativeBinomial(), "negbin")
    )
    assert_allclose(bare.params, built_in.params, rtol=1e-6)
    assert_allclose(bare.bse, built_in.bse, rtol=1e-4)
    assert_allclose(bare.llf, built_in.llf)
    for laws in (lambda r: r.get_prediction(), lambda r: r.get_forecast(5), lambda r: r.get_forecast(5).total()):
        assert_allclose(laws(bare).pmf(range(30)), laws(built_in).pmf(range(30)), atol=1e-7)
    assert_allclose(bare.simulate(2, 20_000, rng=0).mean(axis=1), built_in.forecast(2), rtol=0.05)
    assert_same_results(bare, pickle.loads(pickle.dumps(bare)))


def test_a_bare_law_forecasts_large_counts():
    bare, built_in = (
        INAR([310, 290], innovation=law).fix([0.5, 150.0, 0.05]).get_forecast(3)
        for law in (BareNegativeBinomial(), "negbin")
    )
    assert_allclose(bare.pmf(range(700)), built_in.pmf(range(700)), atol=1e-13)


def test_a_fit_with_a_bare_law_is_saved(polio, tmp_path):
    results = INAR(polio, innovation=BareNegativeBinomial()).fit()
    results.save(tmp_path / "fit.json")
    assert_same_results(results, inarx.load(tmp_path / "fit.json"))


def test_a_bare_law_takes_extra_zeros(polio):
    params = [0.2, 1.3, 0.6, 0.25]
    bare, built_in = (INAR(polio, innovation=law) for law in (ZeroInflated(BareNegativeBinomial()), "zinb"))
    assert_allclose(bare.loglike(params), built_in.loglike(params))
    assert_allclose(bare.score(params), built_in.score(params), rtol=1e-6)


def test_a_law_with_gaps_in_its_support():
    y = INAR.generate_sample([0.5, 3.0], 500, rng=0, innovation=Pairs())
    results = INAR(y, innovation=Pairs()).fit()
    assert (np.abs(results.params - [0.5, 3.0]) < 3 * results.bse).all()
    assert results.innovation_pmf[1::2].max() < 1e-15
    assert INAR([0, 3], innovation=Pairs()).loglike([0.5, 3.0]) == -np.inf


def test_an_unknown_innovation_lists_the_known_ones(polio):
    with pytest.raises(ValueError, match=r"negbin1.*nonparametric"):
        INAR(polio, innovation="cauchy")
