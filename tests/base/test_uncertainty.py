"""Forecasts that allow for the error of the estimates."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import inarx
from inarx import ARMA, BRCINAR, GLARMA, INAR, INGARCH, TimeVaryingPoisson
from tests.sweep.series import simulated

pytestmark = pytest.mark.filterwarnings("ignore::inarx.BoundaryWarning", "ignore::inarx.EstimationWarning")


def test_a_poisson_mean_gives_the_negative_binomial_of_its_posterior():
    y = np.random.default_rng(0).poisson(18_000, 20)
    total = INAR(y, order=0, innovation="poisson").fit(cov_type="oim").get_forecast(200).total()
    exact, counts = stats.nbinom(y.sum(), 20 / 220), np.arange(3_570_000, 3_630_000, 7)
    assert_allclose(total.pmf(counts), exact.pmf(counts), rtol=1e-3)
    assert_allclose(total.conf_int(), exact.interval(0.95), atol=1)


def test_a_regression_has_the_prediction_variance_of_least_squares():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(33), rng.normal(size=33)])
    results = ARMA(rng.normal(size=30), x[:30, 1], order=(0, 0, 0)).fit()
    of_mean = np.einsum("ij,jk,ik->i", x[30:], results.cov_params().iloc[:2, :2], x[30:])
    spread = 1 + (results.bse["sigma2"] / results.params["sigma2"]) ** 2
    expected = spread * (results.params["sigma2"] * 30 / 27 + of_mean)
    assert_allclose(results.get_forecast(3, x[30:, 1]).variance, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("model", "options", "future"),
    [
        (INAR, {"innovation": "zinb"}, {}),
        (INAR, {"innovation": "compoisson", "exposure": np.ones(60)}, {"exposure": [1, 0, 2, 1]}),
        (INGARCH, {"link": "log"}, {}),
        (GLARMA, {"trials": np.full(60, 40)}, {"trials": [40, 0, 5, 1]}),
        (TimeVaryingPoisson, {}, {}),
    ],
)
def test_laws_totals_and_paths_agree(model, options, future):
    y = INAR.generate_sample({"alpha.L1": 0.4, "lambda": 4, "dispersion": 0.3}, 60, rng=0, innovation="negbin")
    results, counts = model(y, **options).fit(), np.arange(300)
    forecast, paths = results.get_forecast(4, **future), results.simulate(4, 20_000, rng=0, **future)
    pmf, total = pickle.loads(pickle.dumps(forecast)).pmf(counts), forecast.total()
    assert_allclose(pmf.sum(axis=1), 1)
    assert_allclose(forecast.predicted_mean, results.forecast(4, **future))
    tolerance = 1e-7 if forecast.exact else 0.05
    assert_allclose(pmf @ counts, forecast.predicted_mean, rtol=tolerance)
    assert_allclose(pmf @ counts**2 - (pmf @ counts) ** 2, forecast.variance, rtol=tolerance)
    assert list(forecast.quantile(0.9)) == list((pmf.cumsum(axis=1) < 0.9).sum(axis=1))
    assert total.var() > results.get_forecast(4, parameter_draws=0, **future).total().var()
    assert_allclose(paths.mean(axis=1), forecast.predicted_mean, rtol=0.03)
    assert_allclose(paths.sum().var(), total.var(), rtol=0.12)
    assert (future.get("trials", np.inf) >= paths.T).all(axis=None)
    assert forecast.summary_frame().equals(results.get_forecast(4, **future).summary_frame())


def test_zeros_keep_their_probability():
    rng = np.random.default_rng(0)
    results = INAR(rng.poisson(100, 60) * (rng.random(60) > 0.3), order=0, innovation="zip").fit()
    assert_allclose(results.get_forecast(1).pmf(0), results.params["inflation"], rtol=0.01)


@pytest.mark.parametrize("model", [INAR, TimeVaryingPoisson])
def test_a_total_covers_on_short_overdispersed_series(model):
    rng, covered = np.random.default_rng(0), []
    for _ in range(40):
        lower, upper = model(rng.negative_binomial(4, 0.2, 40)).fit().get_forecast(12).total().conf_int()
        covered.append(np.diff(stats.nbinom.cdf([lower - 1, upper], 48, 0.2)))
    assert 0.91 < np.mean(covered) < 0.98


def test_a_named_law_keeps_its_noise():
    y = np.random.default_rng(0).negative_binomial(4, 0.2, 2000)
    model = INAR(y, order=0, innovation="poisson")
    assert_allclose(model.fit().get_forecast(1).variance, y.mean(), rtol=0.01)
    assert_allclose(model.fit(scale="X2").get_forecast(1).variance, y.var(), rtol=0.01)


@pytest.mark.parametrize("model", [INAR, GLARMA, INGARCH, inarx.GammaCox])
def test_zeros_after_a_step_leave_jeffreys_law(model):
    y = np.random.default_rng(1).poisson(0.45, 60)
    y[-3:] = 0
    results = model.from_formula("y ~ step(57)", pd.DataFrame({"y": y})).fit()
    assert 0.5 < results.get_forecast(12).total().quantile(0.975) / stats.nbinom.ppf(0.975, 0.5, 3 / 15) < 2
    assert results.simulate(12, 200, rng=0).sum().quantile(0.9) > 1
    for _, (_, lower, upper, _) in results.effects().iterrows() if model in (INAR, GLARMA) else ():
        assert lower < 0.01
        assert 1 < upper < 20


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("model", [INAR, INGARCH, GLARMA])
def test_a_series_of_zeros_rules_out_no_count(model):
    total = model(np.zeros(30, int)).fit().get_forecast(30).total()
    assert_allclose(total.pmf(range(5)), stats.nbinom.pmf(range(5), 0.5, 0.5), atol=0.01)


def test_rounding_across_an_edge_does_not_move_the_forecast():
    results = INGARCH(simulated("level-shift")["y"]).fit("cls")
    assert "the sum of the alphas and betas < 1" in results.record.active
    cov = results.record.cov
    variances = []
    for rounding in (0, 1e-8, -1e-8, 1e-6):
        factors = 1 + rounding * np.arange(len(cov))
        record = replace(results.record, cov=cov * np.outer(factors, factors), spread=None)
        variances.append(inarx.Results(results.model, record).get_forecast(6).variance)
    assert_allclose(variances[1:], 3 * variances[:1], rtol=1e-4)


def test_a_trend_that_is_barely_known_has_no_absurd_tail():
    data = pd.DataFrame({"y": np.random.default_rng(0).poisson(3, 15)})
    table = INAR.from_formula("y ~ trend()", data).fit().get_forecast(200).summary_frame()
    assert (table["upper"] <= 10 + 8 * table["mean"]).all()
    assert (table["upper"] >= table["mean"].round()).all()


def test_sums_across_series_have_the_errors_that_they_share():
    rng = np.random.default_rng(0)
    y = pd.DataFrame(rng.poisson(5, (40, 2)) + rng.poisson(5, (40, 1)), columns=["a", "b"])
    results = BRCINAR(y).fit()
    forecast, paths = results.get_forecast(3), results.simulate(3, 20_000, rng=0)
    summed = forecast.aggregate()
    assert_allclose(summed.variance.iloc[2], forecast.cov(3).to_numpy().sum(), rtol=0.01)
    assert_allclose(summed.variance, paths.groupby(level=-1).sum().var(axis=1), rtol=0.1)
    assert summed.total().var() > 1.05 * results.get_forecast(3, parameter_draws=0).aggregate().total().var()


def test_event_times_allow_for_their_rate():
    times = np.sort(np.random.default_rng(0).uniform(0, 50, 100))
    results = TimeVaryingPoisson.from_events(times, start=0, end=50, intensity="constant").fit(cov_type="oim")
    assert_allclose(results.get_forecast(50).total().var(), 200, rtol=0.03)
    assert_allclose(results.simulate(50, 4000, rng=0).sum().var(), 200, rtol=0.1)


def test_any_run_of_steps_has_a_total():
    data = pd.DataFrame({"y": np.random.default_rng(0).poisson(5, 40), "x": np.sin(np.arange(40))})
    results = INAR.from_formula("y ~ x + trend()", data).fix([0.6, 0.5, 0.3, 0.01])
    exog = {"x": np.arange(6) / 3}
    paths, part = results.simulate(6, 40_000, rng=0, exog=exog), results.get_forecast(6, exog).between(2, 5)
    assert list(part.index) == [42, 43, 44]
    assert_allclose([part.total().mean(), part.total().var()], paths.iloc[2:5].sum().agg(["mean", "var"]), rtol=0.03)
