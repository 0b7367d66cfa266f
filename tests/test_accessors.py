"""The small attributes and single plots of results, each against a value worked out another way."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.stattools import acf

import inarx
from inarx import ARMA, BRCINAR, INAR, ZMGINAR


@pytest.fixture(scope="module")
def counts():
    return pd.Series(np.random.default_rng(0).poisson(3, 80), name="y")


@pytest.fixture(scope="module")
def poisson(counts):
    """Independent Poisson counts of mean 2.5, whose one-step laws scipy knows."""
    return INAR(counts, order=0).fix([2.5])


def line(figure, label):
    return next(line for line in figure.axes[0].lines if line.get_label() == label)


def test_plot_fit_draws_the_data_the_means_and_the_band(counts, pyplot):
    figure = INAR(counts).fix([0.4, 2.0]).plot_fit()
    assert_allclose(line(figure, "observed").get_ydata(), counts)
    assert_allclose(line(figure, "mean").get_ydata(), 0.4 * counts.shift() + 2)
    band = INAR(counts, order=0).fix([6.0]).plot_fit().axes[0].collections[0].get_paths()[0].vertices[:, 1]
    assert_allclose(np.unique(band), stats.poisson.ppf([0.05, 0.95], 6))


def test_plot_residual_acf_draws_the_autocorrelations(counts, poisson, pyplot):
    points, limits = poisson.plot_residual_acf(6).axes[0].lines[:2]
    assert_allclose(points.get_ydata(), acf(counts, nlags=6)[1:])
    assert_allclose(limits.get_ydata(), 1.96 / np.sqrt(80 - np.arange(1, 7)))


def test_plot_pit_draws_the_histogram(counts, poisson, pyplot):
    below, above = (stats.poisson.cdf(values, 2.5)[:, None] for values in (counts - 1, counts))
    cdf = np.clip((np.linspace(0, 1, 6) - below) / (above - below), 0, 1).mean(axis=0)
    assert_allclose([bar.get_height() for bar in poisson.plot_pit(5).axes[0].patches], 5 * np.diff(cdf))


def test_plot_rootogram_hangs_the_observed_from_the_expected(counts, poisson, pyplot):
    figure = poisson.plot_rootogram()
    points, expected = line(figure, "expected").get_data()
    assert_allclose(expected**2, 80 * stats.poisson.pmf(points, 2.5))
    bars = figure.axes[0].patches
    assert_allclose([bar.get_height() ** 2 for bar in bars], [(counts == point).sum() for point in points])
    assert_allclose([bar.get_y() + bar.get_height() for bar in bars], expected)


def test_plot_marginal_calibration_draws_the_gap_between_the_cdfs(counts, poisson, pyplot):
    points, gap = poisson.plot_marginal_calibration().axes[0].lines[0].get_data()
    assert_allclose(gap, [stats.poisson.cdf(point, 2.5) - (counts <= point).mean() for point in points], atol=1e-12)


@pytest.mark.parametrize("name", ["fit", "residual_acf", "pit", "rootogram", "marginal_calibration"])
def test_a_single_plot_draws_where_it_is_told(poisson, pyplot, name):
    plot = getattr(poisson, f"plot_{name}")
    figure, (unused, ax) = pyplot.subplots(2)
    assert plot(ax=ax) is figure
    assert ax.has_data()
    assert not unused.has_data()
    empty = pyplot.figure()
    assert plot(fig=empty) is empty
    assert empty.axes[0].has_data()


def test_the_polynomials_of_arma_are_those_of_statsmodels(counts):
    params = [3.0, 0.5, -0.2, 0.4, 2.0]
    ours = ARMA(counts, order=([1, 3], [2])).fix(params)
    theirs = ARIMA(counts.astype(float), order=([1, 3], 0, [2])).filter(params)
    assert_allclose(ours.polynomial_ar, theirs.polynomial_ar)
    assert_allclose(ours.polynomial_ma, theirs.polynomial_ma)
    assert list(ours.polynomial_ar.index) == [0, 1, 2, 3]


def test_the_stationary_laws_of_zmginar(counts):
    params = {"alpha[1]": 0.1, "alpha[2]": 0.4, "pi": 0.2, "mu": 3.0, "p[1.1]": 0.9, "p[2.1]": 0.3}
    results = ZMGINAR(counts, k_regimes=2).fix(params)
    # The flows between the regimes balance: 0.75 × 0.1 = 0.25 × 0.3.
    assert_allclose(results.stationary_probabilities, [0.75, 0.25])
    k = np.arange(10)
    assert_allclose(results.marginal.pmf(k), 0.2 * (k == 0) + 0.8 * stats.nbinom.pmf(k, 1, 1 / 4))


def test_the_residual_correlation_of_brcinar_uses_the_shared_periods(counts):
    pair = pd.DataFrame({"a": counts, "b": counts + np.random.default_rng(1).poisson(2, 80)}, dtype=float)
    pair.loc[30, "b"] = np.nan
    own = {"alpha[{}].L1": 0.3, "lambda[{}]": 2.0, "var_alpha[{}].L1": 0.01, "sigma2[{}]": 3.0}
    params = {name.format(series): value for series in "ab" for name, value in own.items()}
    resid = (pair - 0.3 * pair.shift() - 2).dropna()
    assert_allclose(BRCINAR(pair).fix(params | {"phi": 0.5}).resid_corr, np.corrcoef(resid.T))


def test_the_public_classes_are_those_that_the_functions_return(counts, poisson):
    forecast = inarx.forecast_many(pd.DataFrame({"a": counts, "b": counts + 1}), 2, INAR, order=0)
    assert isinstance(forecast, inarx.PanelForecast)
    assert isinstance(poisson.get_forecast(), inarx.Forecast)
    assert_allclose(forecast.predicted_mean, counts.mean() + np.repeat([0, 1], 2))
