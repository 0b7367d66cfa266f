"""Forecasts of several series together: covariances, sums by group, and an exposure for each series."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import inarx
from inarx import BRCINAR, EndemicEpidemic

NAMES = ["a", "b", "c"]
WEIGHTS = pd.DataFrame([[0, 1, 0.5], [0.3, 0, 0], [1, 0.8, 0]], NAMES, NAMES)
COUNTS = pd.DataFrame([[1, 0, 2], [4, 1, 0], [3, 0, 6], [2, 5, 1]], columns=NAMES)
SIZES = pd.Series([1.0, 2.0, 0.5], NAMES)
GROUPS = {"c": "north", "b": "east", "a": "north"}


def at_given_parameters(distribution, order=1, counts=COUNTS):
    model = EndemicEpidemic(counts, WEIGHTS, SIZES, distribution=distribution, order=order)
    values = {"endemic.Intercept": 0.2, "own.Intercept": -1.0, "spread.Intercept": -1.2}
    return model.fix({name: values.get(name, 0.25) for name in model.param_names})


def test_two_steps_of_poisson_counts_equal_the_sum_over_the_first():
    def means(counts):
        return SIZES.to_numpy() * np.exp(0.2) + counts @ (np.exp(-1) * np.eye(3) + np.exp(-1.2) * WEIGHTS.to_numpy())

    first, k = np.indices((30, 30, 30)).reshape(3, -1).T, np.arange(25)
    chance = stats.poisson.pmf(first, means(COUNTS.to_numpy()[-1])).prod(axis=1)
    forecast, second = at_given_parameters("poisson").get_forecast(2), means(first)
    assert forecast.exact
    assert_allclose(forecast.pmf(k).loc["b"].iloc[1], chance @ stats.poisson.pmf(k, second[:, [1]]), atol=1e-13)
    north, in_north = forecast.aggregate(GROUPS), second[:, [0, 2]].sum(axis=1, keepdims=True)
    assert_allclose(north.pmf(k).loc["north"].iloc[1], chance @ stats.poisson.pmf(k, in_north), atol=1e-13)
    total = chance @ stats.poisson.pmf(k - first[:, [0, 2]].sum(axis=1, keepdims=True), in_north)
    assert_allclose(north.total().pmf(k).loc["north"], total, atol=1e-13)


@pytest.mark.parametrize(
    ("distribution", "order", "exact"),
    [("negbin", [1, 3], False), ("negbin1", [1, 2], True), ("zip", [2, 3], False), ("genpoisson", 1, None)],
)
def test_covariances_and_sums_match_paths(distribution, order, exact):
    results = at_given_parameters(distribution, order, COUNTS.reindex(range(5)))
    forecast, paths = results.get_forecast(4), results.simulate(4, 60_000, rng=1).to_numpy().reshape(3, 4, -1)
    assert exact in (None, forecast.exact)
    deviations = np.sqrt(np.diag(forecast.cov(4)))
    scale = np.outer(deviations, deviations)
    assert_allclose(forecast.cov(4) / scale, np.cov(paths[:, 3]) / scale, atol=0.04)
    groups, sums = forecast.aggregate(GROUPS), np.array([paths[1], paths[0] + paths[2]])
    assert list(groups.index.unique("group")) == ["east", "north"]
    assert_allclose(groups.predicted_mean, sums.mean(axis=2).ravel(), rtol=0.02)
    assert_allclose(groups.variance, sums.var(axis=2).ravel(), rtol=0.05)
    assert_allclose(groups.cdf(5), (sums <= 5).mean(axis=2).ravel(), atol=0.02)
    assert_allclose(groups.total().var(), sums.sum(axis=1).var(axis=1), rtol=0.05)
    assert_allclose(forecast.aggregate().variance.iloc[-1], forecast.cov(4).sum().sum())


def test_one_step_is_exact_for_every_law():
    forecast, k = at_given_parameters("negbin").get_forecast(1), np.arange(30)
    a, b, c = forecast.pmf(k).to_numpy()
    assert forecast.aggregate().exact
    assert_allclose(forecast.aggregate().pmf(k).iloc[0], np.convolve(np.convolve(a, b), c)[:30], atol=1e-13)


def test_a_closure_is_left_out_of_sums():
    sizes = pd.DataFrame(np.outer([1, 0, 1], SIZES), columns=NAMES)
    results = at_given_parameters("poisson")
    closed, usual = results.get_forecast(3, exposure=sizes).aggregate(), results.get_forecast(3).aggregate()
    assert_allclose(closed.predicted_mean, usual.predicted_mean * [1, 0, 1])
    assert_allclose(closed.total().pmf(np.arange(200)) @ np.arange(200), closed.predicted_mean.sum())


def test_groups_must_cover_the_series():
    with pytest.raises(ValueError, match="lack 'c'"):
        at_given_parameters("poisson").get_forecast(2).aggregate({"a": 1, "b": 1})


@pytest.mark.parametrize("method", ["cls", "mle"])
def test_brcinar_takes_an_exposure_for_each_series(method, tmp_path):
    """Constant sizes only change the units of the rates."""
    truth = {"alpha[a].L1": 0.4, "lambda[a]": 3, "alpha[b].L1": 0.3, "lambda[b]": 4, "phi": 1.5}
    truth |= {"var_alpha[a].L1": 0.08, "sigma2[a]": 6, "var_alpha[b].L1": 0.08, "sigma2[b]": 8}
    y, sizes = BRCINAR.generate_sample(truth, 400, rng=0), pd.Series({"b": 2e3, "a": 5e6})
    plain, sized = BRCINAR(y).fit(method), BRCINAR(y, exposure=sizes).fit(method)
    assert_allclose(
        sized.params[["lambda[b]", "lambda[a]"]] * sizes.to_numpy(), plain.params[["lambda[b]", "lambda[a]"]], rtol=1e-5
    )
    sized.save(tmp_path / "fit.json")
    forecast = inarx.load(tmp_path / "fit.json").get_forecast(3)
    assert_allclose(forecast.cov(3), plain.get_forecast(3).cov(3), rtol=1e-4)
    apart = forecast.aggregate({"a": 1, "b": 2})
    assert_allclose(apart.variance, forecast.variance)
    assert_allclose(apart.total().var(), forecast.total().var())
    doubled = sized.forecast(1, exposure=sizes * [2, 1]) - sized.forecast(1)
    assert_allclose(doubled.iloc[0], [0, plain.params["lambda[b]"]], rtol=1e-5)
