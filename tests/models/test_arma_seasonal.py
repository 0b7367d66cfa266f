"""ARMA's seasonal_order, against statsmodels."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal
from statsmodels.tsa.arima.model import ARIMA

import inarx
from inarx import ARMA

AIRLINE = {"order": (0, 1, 1), "seasonal_order": (0, 1, 1, 12)}


@pytest.fixture
def deaths():
    return np.log(inarx.datasets.load("road_deaths")["drivers_killed"].to_numpy())


def test_the_airline_model_equals_that_of_statsmodels(deaths, tmp_path):
    results = ARMA(deaths, **AIRLINE).fit()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        theirs = ARIMA(deaths, **AIRLINE).fit()
    assert list(results.params.index) == theirs.param_names
    assert_allclose(results.params, theirs.params, rtol=5e-3)
    # statsmodels gives the starting values a large variance, where ours is infinite.
    assert_allclose(results.llf, theirs.llf, atol=5e-3)
    assert_allclose(results.forecast(24), theirs.forecast(24), rtol=1e-3)
    assert "ARIMA(0, 1, 1)x(0, 1, 1, 12)" in str(results.summary())
    results.save(tmp_path / "fit.json")
    assert inarx.load(tmp_path / "fit.json").forecast(24).equals(results.forecast(24))


@pytest.mark.parametrize("gaps", [[], [20, 21, 70]])
@pytest.mark.parametrize(
    ("order", "seasonal_order", "params"),
    [
        ((2, 0, 1), (2, 0, 1, 4), [4.8, 0.4, 0.2, 0.3, 0.3, -0.2, 0.4, 0.05]),
        (([1, 5], 0, 0), (1, 0, [2], 4), [4.8, 0.4, 0.2, 0.5, -0.3, 0.05]),
        ((1, 1, 1), (1, 1, 1, 4), [0.3, -0.5, 0.2, -0.6, 0.05]),
    ],
)
def test_likelihood_and_forecasts_at_given_parameters(deaths, gaps, order, seasonal_order, params):
    deaths[gaps] = np.nan
    ours = ARMA(deaths, order=order, seasonal_order=seasonal_order).fix(params)
    theirs = ARIMA(deaths, order=order, seasonal_order=seasonal_order).filter(params, cov_type="none")
    assert_allclose(ours.llf, theirs.llf, atol=1e-3)
    assert_allclose(ours.get_forecast(9).conf_int(), theirs.get_forecast(9).conf_int(), rtol=1e-5)
    assert_allclose(ours.polynomial_reduced_ar, theirs.polynomial_reduced_ar)
    assert_allclose(ours.seasonalmaparams, theirs.seasonalmaparams)


def test_least_squares_minimises_the_squared_shocks():
    y = ARMA.generate_sample({"ar.L1": 0.5, "ma.L1": 0.3, "ar.S.L4": 0.4, "ma.S.L4": 0.3, "sigma2": 1}, 300, rng=0)

    def shocks(p):
        filtered = np.convolve(y - p[0], np.convolve([1, -p[1]], [1, 0, 0, 0, -p[3]]), "valid")
        return signal.lfilter([1], np.convolve([1, p[2]], [1, 0, 0, 0, p[4]]), filtered)

    results = ARMA(y, order=(1, 1), seasonal_order=(1, 0, 1, 4)).fit("cls")
    assert_allclose(results.params.iloc[:5], optimize.least_squares(shocks, np.full(5, 0.1)).x, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seasonal_order": (1, 0, 1)}, r"must be \(P, D, Q, s\)"),
        ({"seasonal_order": (1, 0, 1, 1)}, "The period s"),
        ({"order": (4, 0), "seasonal_order": (1, 0, 0, 4)}, "AR lag 4 is in both"),
        ({"diff": [12], "seasonal_order": (0, 1, 1, 12)}, "given twice"),
        ({**AIRLINE, "trend": "c"}, "does not go with 2 differences"),
    ],
)
def test_bad_seasonal_orders_are_refused(deaths, options, message):
    with pytest.raises(ValueError, match=message):
        ARMA(deaths, **options)
