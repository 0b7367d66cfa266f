"""INGARCH under the logit link, against its definition."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import inarx
from inarx import INGARCH
from tests.helpers import differences

ROBBERY = inarx.datasets.load("robbery_convictions").astype(float)
ROBBERY.iloc[[0, 30, 31], 0] = np.nan
OPTIONS = {"link": "logit", "distribution": "binomial", "trials": "tried"}
PARAMS = np.array([-0.2, 0.3, 0.4, 0.25])


def test_the_likelihood_and_the_next_step_follow_the_definition():
    omega, alpha, beta, gamma = PARAMS
    fed = logit = omega / (1 - alpha - beta)
    llf = 0.0
    for y, n, x in ROBBERY.to_numpy():
        logit = omega + alpha * fed + beta * logit + gamma * x
        llf += 0.0 if np.isnan(y) else stats.binom.logpmf(y, n, special.expit(logit))
        fed = special.logit(((n * special.expit(logit) if np.isnan(y) else y) + 0.5) / (n + 1))
    results = INGARCH.from_formula("convicted ~ from_2001", ROBBERY, **OPTIONS).fix(PARAMS)
    assert_allclose(results.llf, llf, rtol=1e-12)
    expected = stats.binom.pmf(np.arange(9), 7, special.expit(omega + alpha * fed + beta * logit + gamma))
    forecast = results.get_forecast(2, exog={"from_2001": [1, 1]}, trials=[7, 7])
    assert_allclose(forecast.pmf(np.arange(9)).iloc[0], expected, atol=1e-12)


@pytest.mark.parametrize("init", ["marginal", "mean", "first"])
def test_the_derivatives_run_through_missing_counts(init):
    model, steps = INGARCH.from_formula("convicted ~ from_2001", ROBBERY, init=init, **OPTIONS), np.full(4, 1e-5)
    assert_allclose(model.score(PARAMS), differences(model.loglike, PARAMS, steps), rtol=1e-6)
    assert_allclose(model.hessian(PARAMS), differences(model.score, PARAMS, steps), rtol=1e-6)


def test_each_link_needs_its_kind_of_count():
    with pytest.raises(ValueError, match="trials="):
        INGARCH(ROBBERY["convicted"], link="logit")
    with pytest.raises(ValueError, match='link="logit"'):
        INGARCH.from_formula("convicted ~ 1", ROBBERY, **OPTIONS | {"link": "log"})
    with pytest.raises(ValueError, match='link="logit"'):
        INGARCH.from_formula("convicted ~ from_2001", ROBBERY, **OPTIONS | {"link": "identity"}).fix(
            [0.1, 0.3, 0.3, 0.9]
        )
