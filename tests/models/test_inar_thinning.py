"""Regressors on the survival probability."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import inarx
from inarx import INAR
from tests.helpers import assert_same_results, differences, fit_quietly

PARAMS = {"thinning.const": -0.3, "thinning.w": 1.2, "const": 0.5, "x": 0.4}


def regressors(nobs):
    t = np.arange(nobs)
    return pd.DataFrame({"x": np.sin(0.9 * t), "w": np.cos(0.4 * t)})


def build(y, **options):
    frame = regressors(len(y))
    return INAR(y, frame["x"], thinning_exog=frame["w"], **options)


def draw(nobs, params=PARAMS, **options):
    frame = regressors(nobs)
    return INAR.generate_sample(params, nobs, exog=frame["x"], thinning_exog=frame["w"], rng=0, **options)


def test_fit_matches_a_general_optimiser(roads):
    y, law = roads["van_drivers_killed"].to_numpy(), roads["law"].to_numpy()[1:, None]
    k = np.arange(y.max() + 1)

    def loss(params):
        survivors = stats.binom.pmf(k, y[:-1, None], special.expit(params[0] + params[1] * law))
        arrivals = stats.poisson.pmf(y[1:, None] - k, np.exp(params[2] + params[3] * law))
        return -np.log((survivors * arrivals).sum(axis=1)).sum()

    expected = optimize.minimize(loss, [-1, 0, 2, 0])
    for formula in ("~ law", "law"):
        results = INAR.from_formula(
            "van_drivers_killed ~ law", roads, thinning_formula=formula, innovation="poisson"
        ).fit()
        assert list(results.params.index) == ["thinning.Intercept", "thinning.law", "Intercept", "law"]
        assert_allclose([results.llf, *results.params], [-expected.fun, *expected.x], atol=1e-4)
    assert_allclose(np.squeeze(results.t_test("thinning.law = 0").tvalue), results.tvalues["thinning.law"])
    assert_allclose(results.survival, special.expit(expected.x[0] + expected.x[1] * law[:, 0]), atol=1e-4)


@pytest.mark.parametrize("method", ["mle", "cls"])
def test_estimates_recover_the_parameters(method):
    params = PARAMS | {"dispersion": 0.4}
    results = build(draw(4000, params, innovation="negbin"), innovation="negbin").fit(method)
    assert ((results.params - pd.Series(params)) / results.bse).abs().max() < 3.5


@pytest.mark.parametrize("thinning", ["binomial", "negbin"])
def test_derivatives_match_differences(thinning):
    model = build(draw(80), innovation="zinb", thinning=thinning)
    point, steps = np.array([*PARAMS.values(), 0.3, 0.2]), np.full(6, 1e-6)
    assert_allclose(model.score_obs(point), differences(model.loglikeobs, point, steps), atol=1e-7)
    assert_allclose(model.hessian(point), differences(model.score, point, steps), atol=1e-6)
    assert_allclose(model.fix(point).scores()["log"], -model.loglikeobs(point))


def test_forecast_is_the_product_of_the_transition_matrices():
    results, future, k = build([2, 5, 7, np.nan]).fix(PARAMS), regressors(7), np.arange(45)
    matrices = [
        stats.binom.pmf(k, k[:, None], special.expit(-0.3 + 1.2 * w))
        @ stats.poisson.pmf(k - k[:, None], np.exp(0.5 + 0.4 * x))
        for x, w in future.to_numpy()[3:]
    ]
    joint = np.einsum("a,ab,bc,cd->bcd", matrices[0][7], *matrices[1:], optimize=True)
    expected = np.array([joint.sum(axis=(1, 2)), joint.sum(axis=(0, 2)), joint.sum(axis=(0, 1))])
    total = np.bincount((k[:, None, None] + k[:, None] + k).ravel(), joint.ravel())
    forecast = results.get_forecast(3, future[4:])
    assert forecast.exact
    assert_allclose(forecast.pmf(k), expected, atol=1e-14)
    assert_allclose(forecast.predicted_mean, expected @ k)
    assert_allclose(forecast.variance, expected @ k**2 - (expected @ k) ** 2)
    assert_allclose(forecast.total().pmf(k), total[:45], atol=1e-14)
    assert_allclose(forecast.total().var(), total @ (np.arange(len(total)) - forecast.total().mean()) ** 2)
    assert_allclose(results.simulate(3, 20_000, rng=0, exog=future[4:]).mean(axis=1), expected @ k, atol=0.06)


def test_new_rows_saving_and_pickling(tmp_path, roads):
    y, frame = draw(100), regressors(103)
    appended = build(y[:90]).fix(PARAMS).append(y[90:], exog=frame[90:100])
    assert_same_results(appended, build(y).fix(PARAMS), exog=frame[100:])
    results = fit_quietly(INAR.from_formula("van_drivers_killed ~ 1", roads, thinning_formula="~ law + fourier(12, 1)"))
    results.save(tmp_path / "fit.json")
    for twin in (inarx.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(results))):
        assert_same_results(results, twin, exog={"law": 1})


def test_a_constant_alone_is_the_plain_model(polio):
    results = INAR.from_formula("cases ~ 1", polio, thinning_formula="~ 1").fit()
    assert results.params.equals(INAR(polio).fit().params)


def test_no_survival_is_a_boundary():
    y = np.tile([1, 5, 2, 4, 1, 4, 2, 5, 3, 0, 6], 10)
    with pytest.warns(inarx.BoundaryWarning, match="survival probability"):
        results = INAR(y, thinning_exog=np.arange(110) >= 55).fit()
    assert_allclose(results.forecast(2, 1), y[1:].mean())


def test_bad_input_is_refused(roads):
    y, law = roads["van_drivers_killed"], roads["law"]
    with pytest.raises(ValueError, match="order=1"):
        INAR(y, thinning_exog=law, order=2)
    with pytest.raises(ValueError, match="'law' is missing at 1969-06"):
        INAR(y, thinning_exog=law.where(law.index != "1969-06"))
    with pytest.raises(ValueError, match="collinear"):
        INAR(y, thinning_exog=roads[["law"]].assign(twice=2 * law)).fit()
    with pytest.raises(ValueError, match="no regressors"):
        INAR(y, thinning_exog=law).fit("yule_walker")
    with pytest.raises(ValueError, match="future values of 'law'"):
        fit_quietly(INAR(y, thinning_exog=law)).forecast(3)
    with pytest.raises(ValueError, match="left side"):
        INAR.from_formula("van_drivers_killed ~ 1", roads, thinning_formula="kms ~ law")
