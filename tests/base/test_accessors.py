"""The small attributes and single plots of results, each against a value worked out another way."""

import csv

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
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


def test_zmginar_gives_the_laws_of_the_state_that_is_named(counts):
    params = {"alpha[calm]": 0.1, "alpha[wild]": 0.4, "pi": 0.2, "mu": 3.0}
    results = ZMGINAR(counts, environment=["calm", "wild"] * 40).fix(params)
    k = np.arange(200)
    for state, alpha in (("calm", 0.1), ("wild", 0.4)):
        assert_allclose(results.innovation_pmf(k, state=state) @ k, 2.4 * (1 - alpha))
        moves = results.transition_pmf(k, k, state=state).to_numpy()
        assert_allclose(moves[5] @ k, 5 * alpha + 2.4 * (1 - alpha))
        assert_allclose(results.joint_pgf(0.3, 0.6, state=state), results.marginal.pmf(k) * 0.3**k @ moves @ 0.6**k)


def test_central_moments_of_batches(counts):
    results = inarx.CompoundPoisson(counts, intensity="constant").fix([1.0, 0.5])
    singles, pairs = np.meshgrid(np.arange(40), np.arange(40))
    weights = stats.poisson.pmf(singles, 1.0) * stats.poisson.pmf(pairs, 0.5)
    expected = [(weights * (singles + 2 * pairs - 2.0) ** order).sum() for order in range(1, 5)]
    assert_allclose(results.moments(central=True).iloc[0], expected, atol=1e-10)


def test_a_second_harmonic_is_integrated_over_the_future_edges(counts):
    def intensity(s):
        return 3 + 0.5 * np.cos(2 * np.pi * s / 12) + 0.8 * np.sin(4 * np.pi * s / 12)

    form = {"intensity": "fourier", "period": 12, "harmonics": 2}
    params = {"a0": 3.0, "a1": 0.5, "b1": 0.0, "a2": 0.0, "b2": 0.8}
    model = inarx.TimeVaryingPoisson(counts, edges=np.arange(81.0), future_edges=[80.5, 83.0], **form)
    expected = [integrate.quad(intensity, *ends)[0] for ends in [(80, 80.5), (80.5, 83), (83, 85.5)]]
    assert_allclose(model.fix(params).forecast(3), expected)
    times = np.array([1.0, 2.5, 7.0, 9.0])
    events = inarx.TimeVaryingPoisson.from_events(times, start=0, end=10, **form)
    assert_allclose(events.loglike(params), np.log(intensity(times)).sum() - integrate.quad(intensity, 0, 10)[0])


@pytest.mark.parametrize(
    ("alpha", "variance", "holds"), [(0.3, 0.01, (True, True)), (0.45, 0.2, (True, False)), (0.5, 0.0, (False, False))]
)
def test_stationarity_names_its_two_conditions(counts, alpha, variance, holds):
    """A variance needs 2(α² + v) + 2α³/(1 − α) < 1, which is 0.28, 1.14 and 1 here."""
    model = BRCINAR(pd.DataFrame({"a": counts, "b": counts + 1}), order=2)
    values = {"alpha": alpha, "var_alpha": variance, "lambda": 2.0, "sigma2": 3.0, "phi": 0.0}
    answer = model.fix([values[name.partition("[")[0]] for name in model.param_names]).is_stationary
    assert (answer.mean_condition, answer.variance_condition) == holds


def test_a_formula_finds_names_in_eval_env(counts):
    frame = counts.to_frame().assign(x=np.arange(80.0))
    model = INAR.from_formula("y ~ halve(x)", frame, eval_env={"halve": lambda x: x / 2})
    assert_allclose(model.exog[:, 1], frame["x"] / 2)


def test_the_summary_as_csv_has_the_estimates(counts):
    rows = csv.reader(INAR(counts, order=0).fit(cov_type="sandwich").summary().as_csv().splitlines())
    row = next(row for row in rows if row and row[0].strip() == "lambda")
    assert_allclose([float(cell) for cell in row[1:3]], [counts.mean(), counts.std(ddof=0) / 80**0.5], atol=1e-4)


def test_diebold_mariano_gives_the_difference_in_the_order_named(counts):
    models = {name: INAR(counts, order=0).fix([mean]) for name, mean in (("low", 2.0), ("high", 5.0))}
    test = inarx.backtest(models, windows=10).diebold_mariano("high", second="low", score="sqerror")
    gaps = ((counts - 5) ** 2 - (counts - 2) ** 2).iloc[-10:]
    assert_allclose(test.difference, gaps.mean())
    assert_allclose(test.pvalue, stats.ttest_1samp(gaps, 0).pvalue)
