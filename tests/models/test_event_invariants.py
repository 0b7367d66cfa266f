"""The shared suite's invariants for the model of event times, whose rows are events and not periods."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import inarx
from tests.helpers import assert_same_results, differences

END, PERIOD = 400.0, 20.0
TRUTHS = {
    "identity": {"lambda0": 4.0, "lambda1": 0.005, "a1": 1.5, "b1": -1.0},
    "log": {"lambda0": 1.2, "lambda1": 0.001, "a1": 0.4, "b1": -0.3},
}


def intensity(link, times):
    level, slope, cosine, sine = TRUTHS[link].values()
    angle = 2 * np.pi * times / PERIOD
    linear = level + slope * times + cosine * np.cos(angle) + sine * np.sin(angle)
    return np.exp(linear) if link == "log" else linear


def integral(link, start, end):
    grid = np.linspace(start, end, 400_001)
    return intensity(link, (grid[1:] + grid[:-1]) / 2).mean() * (end - start)


@pytest.fixture(params=TRUTHS)
def link(request):
    return request.param


@pytest.fixture
def model(link):
    """Events drawn by thinning a process with a constant rate that is above the intensity."""
    rng, ceiling = np.random.default_rng(1), 10.0
    candidates = rng.uniform(0, END, rng.poisson(ceiling * END))
    times = candidates[rng.uniform(0, ceiling, len(candidates)) < intensity(link, candidates)]
    return inarx.TimeVaryingPoisson.from_events(
        times, start=0, end=END, intensity=("linear", "fourier"), period=PERIOD, link=link
    )


def test_the_likelihood_and_its_derivatives(model, link):
    params = np.array(list(TRUTHS[link].values()))
    assert_allclose(model.loglike(params), np.log(intensity(link, model.endog)).sum() - integral(link, 0, END))
    unit = np.abs(model.hessian(params).diagonal()) ** -0.5
    units = np.outer(unit, unit)
    assert_allclose(model.score(params) * unit, differences(model.loglike, params, 1e-3 * unit) * unit, atol=1e-5)
    assert_allclose(model.hessian(params) * units, differences(model.score, params, 1e-3 * unit) * units, atol=1e-4)


@pytest.mark.parametrize("cov_type", ["sandwich", "oim", "hac"])
def test_estimates_recover_the_parameters(model, link, cov_type):
    results = model.fit(cov_type=cov_type)
    assert ((results.params - pd.Series(TRUTHS[link])).abs() < 4 * results.bse).all()
    assert_allclose(results.bse, np.sqrt(np.linalg.inv(-model.hessian(results.params)).diagonal()), rtol=0.1)
    assert_allclose(model.fit(start_params=TRUTHS[link]).llf, results.llf, atol=1e-6)


def test_forecasts_are_poisson_with_the_integral_as_the_mean(model, link):
    truth = model.fix(TRUTHS[link])
    forecast, means = truth.get_forecast(3), np.array([integral(link, END + k, END + k + 1) for k in range(3)])
    assert_allclose(forecast.pmf(np.arange(20)), stats.poisson.pmf(np.arange(20), means[:, None]), atol=1e-9)
    assert_allclose(forecast.total().cdf(15), stats.poisson.cdf(15, means.sum()), atol=1e-9)
    assert_allclose(truth.simulate(3, 40_000, rng=2).mean(axis=1), means, rtol=0.015)


def test_a_total_over_fewer_steps_adds_up_those_steps(model, link):
    forecast = model.fix(TRUTHS[link]).get_forecast(4)
    assert forecast.total(steps=2).mean() == pytest.approx(forecast.predicted_mean.iloc[:2].sum())


def test_saving_and_pickling_change_nothing(model, tmp_path):
    results = model.fit()
    results.save(tmp_path / "fit.json")
    for twin in (inarx.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(results)), copy.deepcopy(results)):
        assert_same_results(results, twin)
