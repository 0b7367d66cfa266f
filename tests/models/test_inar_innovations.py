"""The generalised Poisson and nonparametric innovations."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import inarx
from inarx import INAR
from tests.helpers import assert_same_results, differences, fit_quietly

FREE = {"alpha.L1": 0.4, "pmf[1]": 0.1, "pmf[2]": 0.0, "pmf[3]": 0.4}


def genpoisson_logpmf(k, mean, eta):
    a = mean * (1 - eta)
    return np.log(a) + (k - 1) * np.log(a + eta * k) - a - eta * k - special.gammaln(k + 1)


def survivor_chances(y, alpha):
    """P(survivors = y_t − k), a row a term and a column an innovation."""
    return stats.binom.pmf(y[1:, None] - np.arange(y.max() + 1), y[:-1, None], alpha)


@given(
    counts=st.lists(st.integers(0, 30) | st.integers(0, 5000), min_size=2, max_size=2),
    alpha=st.floats(0.001, 0.99),
    thinning=st.sampled_from(["binomial", "negbin"]),
    rate=st.floats(0.01, 3000),
    eta=st.sampled_from([0.0, 1e-6, 0.3, 0.97]),
)
def test_genpoisson_transition_equals_the_full_sum(counts, alpha, thinning, rate, eta):
    k = np.arange(counts[1] + 1)
    binomial = thinning == "binomial" or not counts[0]
    survivors = stats.binom(counts[0], alpha) if binomial else stats.nbinom(counts[0], 1 / (1 + alpha))
    expected = special.logsumexp(survivors.logpmf(k) + genpoisson_logpmf(k[::-1], rate, eta))
    model = INAR(counts, thinning=thinning, innovation="genpoisson")
    assert_allclose(model.loglike([alpha, rate, eta]), expected, rtol=1e-11, atol=1e-10)


@pytest.mark.parametrize(("rate", "eta"), [(2.0, 1e-9), (2.0, 0.9), (1e5, 0.5)])
def test_genpoisson_generating_function_gives_its_pmf(rate, eta):
    pmf = INAR([1, 2], innovation="genpoisson").fix([0.5, rate, eta]).innovation_pmf
    assert_allclose(pmf, np.exp(genpoisson_logpmf(pmf.index, rate, eta)), rtol=1e-8, atol=1e-15)
    assert_allclose(pmf.sum(), 1, atol=1e-11)


def test_genpoisson_derivatives_on_the_boundary_are_the_limits():
    model = INAR([40, 35, 30, 9, 7, 2, 2, 0], innovation="genpoisson")
    for edge in np.array([[0.8, 0, 0.3], [0.8, 1, 0], [0.8, 0, 0], [0, 9, 0.3]]):
        assert_allclose(model.score(edge), model.score(edge + 1e-13), rtol=1e-4, atol=1e-8)
        assert_allclose(model.hessian(edge), model.hessian(edge + 1e-13), rtol=1e-4, atol=1e-8)


def test_zinb_is_the_mixture_that_it_says(polio):
    y, (alpha, rate, dispersion, inflation) = polio["cases"].to_numpy(), (0.2, 1.3, 0.6, 0.25)
    k = np.arange(y.max() + 1)
    pmf = (1 - inflation) * stats.nbinom.pmf(k, 1 / dispersion, 1 / (1 + dispersion * rate / (1 - inflation)))
    pmf[0] += inflation
    results = INAR(y, innovation="zinb").fix([alpha, rate, dispersion, inflation])
    assert_allclose(results.llf, np.log(survivor_chances(y, alpha) @ pmf).sum())
    assert_allclose(results.innovation_pmf[k], pmf)


@pytest.mark.parametrize("method", ["cls", "yule_walker"])
@pytest.mark.parametrize(("innovation", "name"), [("zip", "inflation"), ("genpoisson", "dispersion")])
def test_least_squares_goes_to_the_boundary_when_no_value_gives_so_small_a_variance(method, innovation, name):
    y = np.tile([1, 1, 1, 1, 1, 1, 2, 2, 2, 2, 2, 2], 10)
    with pytest.warns(inarx.BoundaryWarning, match=f"{name} >= 0"):
        results = INAR(y, innovation=innovation).fit(method)
    assert results.converged
    assert results.params[name] == 0
    assert_allclose(results.bse.iloc[:2], INAR(y).fit(method).bse)


def test_nonparametric_fit_of_polio(polio):
    results = INAR(polio, innovation="nonparametric").fit()
    assert_allclose(results.llf, -259.33595, atol=1e-5)
    assert_allclose(results.params["alpha.L1"], 0.0574, atol=5e-5)
    chances = survivor_chances(polio["cases"].to_numpy(), results.params["alpha.L1"])
    pmf = results.innovation_pmf.to_numpy()
    assert_allclose(np.log(chances @ pmf).sum(), results.llf)
    # At the maximum, no count gains from more probability, and those that have some are level.
    gains = (chances / (chances @ pmf)[:, None]).mean(axis=0)
    assert (gains < 1 + 1e-9).all()
    assert_allclose(gains[pmf > 0], 1)
    assert list(results.bse.isna().iloc[1:]) == list(pmf[1:] == 0)
    assert results.df_model == 15


def test_nonparametric_order_zero_is_the_table_of_frequencies(polio):
    results = INAR(polio, order=0, innovation="nonparametric").fit(cov_type="sandwich")
    shares = np.bincount(polio["cases"]) / len(polio)
    assert_allclose(results.innovation_pmf, shares, atol=1e-12)
    assert_allclose(results.bse.fillna(0), np.sqrt(shares * (1 - shares) / len(polio))[1:])
    assert_allclose(
        results.get_forecast(2, parameter_draws=0).total().pmf(range(29)), np.convolve(shares, shares), atol=1e-12
    )


@pytest.mark.parametrize("thinning", ["binomial", "negbin"])
def test_nonparametric_estimates_and_derivatives(thinning):
    params = {"alpha.L1": 0.3, "alpha.L3": 0.2, "pmf[1]": 0.1, "pmf[2]": 0.2, "pmf[3]": 0.4}
    y = INAR.generate_sample(params, 2000, rng=0, innovation="nonparametric", thinning=thinning)
    model = INAR(y, order=[1, 3], innovation="nonparametric", thinning=thinning)
    results = model.fit()
    assert ((results.params - pd.Series(params)) / results.bse).abs().max() < 3.5
    point = results.params.to_numpy() * 0.9 + 0.002
    steps = np.full(len(point), 1e-7)
    assert_allclose(model.score(point), differences(model.loglike, point, steps), rtol=1e-5, atol=1e-4)
    assert_allclose(model.hessian(point), differences(model.score, point, steps), rtol=1e-5, atol=1e-3)


@pytest.mark.parametrize("fixed", [{}, {"pmf[2]": 0.25}, {"alpha.L1": 0.3}])
@pytest.mark.filterwarnings("ignore:Values in x were outside bounds", "ignore:divide by zero encountered in log")
def test_penalised_fit_matches_a_general_optimiser(polio, fixed):
    y = polio["cases"].to_numpy()[40:]
    model = INAR(y, innovation="nonparametric", penalty=2.0)
    results = fit_quietly(model, fixed=fixed)

    def loss(params):
        pmf = np.append(1 - params[1:].sum(), params[1:])
        return 2.0 * (np.diff(pmf) ** 2).sum() - np.log(np.abs(survivor_chances(y, params[0]) @ pmf)).mean()

    bounds = [(fixed.get(name, 1e-9), fixed.get(name, 1)) for name in model.param_names]
    simplex = {"type": "ineq", "fun": lambda params: 1 - params[1:].sum()}
    start = np.full(len(bounds), 0.05)
    expected = optimize.minimize(loss, start, method="SLSQP", bounds=bounds, constraints=simplex, tol=1e-13)
    assert loss(results.params.to_numpy()) <= expected.fun + 1e-12
    assert_allclose(results.params, expected.x, atol=1e-4)
    assert_allclose(results.llf, model.loglike(results.params))


def test_validation_smooths_a_smooth_law_and_spares_a_spiky_one(tmp_path):
    smooth = INAR.generate_sample([0.3, 8.0], 150, rng=0)
    raw, chosen = (fit_quietly(INAR(smooth, innovation="nonparametric", penalty=p)) for p in (0, "validation"))
    truth = stats.poisson.pmf(raw.innovation_pmf.index, 8.0)
    assert ((chosen.innovation_pmf - truth) ** 2).sum() < 0.5 * ((raw.innovation_pmf - truth) ** 2).sum()
    spiky = INAR.generate_sample(FREE, 400, rng=0, innovation="nonparametric")
    assert INAR(spiky, innovation="nonparametric", penalty="validation").fit().penalty < 0.1 < chosen.penalty
    chosen.save(tmp_path / "fit.json")
    for twin in (inarx.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(chosen))):
        assert_same_results(chosen, twin)
    assert chosen.append([10] * 100).penalty == chosen.penalty


def test_nonparametric_forecast_is_the_power_of_the_transition_matrix():
    results = INAR([3, 0, 2], innovation="nonparametric").fix(FREE)
    k, pmf = np.arange(15), [0.5, 0.1, 0.0, 0.4]
    matrix = np.array([np.convolve(stats.binom.pmf(k, units, 0.4), pmf)[:15] for units in k])
    expected = np.array([np.linalg.matrix_power(matrix, step)[2] for step in (1, 2, 3)])
    forecast = results.get_forecast(3)
    assert_allclose(forecast.pmf(k), expected, atol=1e-15)
    assert_allclose(forecast.variance, expected @ k**2 - (expected @ k) ** 2)
    assert_allclose(forecast.scores([5, 8, 11])["log"], -np.log(expected[[0, 1, 2], [5, 8, 11]]))
    assert_allclose(results.simulate(3, 20_000, rng=0).mean(axis=1), expected @ k, atol=0.05)


def test_a_count_beyond_the_support_does_not_pass_silently(polio):
    results = INAR(polio, innovation="nonparametric").fit()
    with pytest.warns(inarx.ForecastWarning, match="infinite for 2 of the counts, first for 21") as caught:
        scores = results.get_forecast(3, parameter_draws=0).scores([21, 1, 60])
    assert len(caught) == 1
    assert list(np.isinf(scores["log"])) == [True, False, True]
    assert np.isfinite(scores["rps"]).all()
    with pytest.warns(inarx.ForecastWarning, match="fitted support"):
        results.append([0]).get_forecast(1, parameter_draws=0).scores([12])
    with pytest.warns(inarx.ForecastWarning, match="1984-02.*refit=True"):
        longer = results.append([1, 30])
    with pytest.warns(inarx.ForecastWarning, match="fitted support"):
        longer.scores()
    assert np.isfinite(results.append([1, 30], refit=True).llf)


@pytest.mark.parametrize("level", [0, 3])
def test_nonparametric_fit_of_a_constant_series(level):
    with pytest.warns(inarx.BoundaryWarning):
        results = INAR([level] * 30, innovation="nonparametric").fit()
    assert_allclose(results.llf, 0, atol=1e-12)
    assert_allclose(results.get_forecast(3, parameter_draws=0).pmf(level), 1)


def test_what_a_nonparametric_innovation_refuses(polio):
    with pytest.raises(ValueError, match="no regressors"):
        INAR.from_formula("cases ~ trend()", polio, innovation="nonparametric")
    with pytest.raises(ValueError, match="limit"):
        INAR(polio * 1000, innovation="nonparametric")
    with pytest.raises(ValueError, match='"mle"'):
        INAR(polio, innovation="nonparametric").fit("cls")
    with pytest.raises(ValueError, match="nonparametric"):
        INAR(polio, penalty=1)
    for penalty in (-1, "best"):
        with pytest.raises(ValueError, match="validation"):
            INAR(polio, innovation="nonparametric", penalty=penalty)
