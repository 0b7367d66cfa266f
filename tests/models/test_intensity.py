"""TimeVaryingPoisson and CompoundPoisson, against the forward equation, quadrature and known fits."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import inarx
from inarx import CompoundPoisson, TimeVaryingPoisson
from tests.helpers import fit_quietly
from tests.sweep.series import simulated

ZEROS = np.zeros(20)


@pytest.fixture
def discoveries():
    return inarx.datasets.load("discoveries")["count"]


@pytest.fixture
def coal():
    return inarx.datasets.load("coal_disasters")["time"].to_numpy()


def forward(rates, start, end, states=90):
    """Solve ∂P_n/∂t = −Σ_k h_k P_n + Σ_k h_k P_{n−k}, given each batch size's intensity."""

    def change(t, p):
        return sum(rate(t) * (np.append(np.zeros(size), p[:-size]) - p) for size, rate in rates.items())

    return integrate.solve_ivp(change, (start, end), np.eye(states)[0], rtol=1e-11, atol=1e-14).y[:, -1]


@pytest.mark.parametrize(
    ("model", "params", "rates"),
    [
        (TimeVaryingPoisson(ZEROS), [1, 0.1], {1: lambda s: 1 + 0.1 * s}),
        (
            TimeVaryingPoisson(ZEROS, intensity="cosine", period=7),
            [3, 2],
            {1: lambda s: 3 + 2 * np.cos(s * 2 * np.pi / 7)},
        ),
        (TimeVaryingPoisson(ZEROS, link="log"), [0.2, 0.05], {1: lambda s: np.exp(0.2 + 0.05 * s)}),
        (
            TimeVaryingPoisson(ZEROS, intensity=lambda s: {"one": s**0, "wave": np.sin(s) ** 2}),
            {"one": 1, "wave": 3},
            {1: lambda s: 1 + 3 * np.sin(s) ** 2},
        ),
        (
            CompoundPoisson(ZEROS, sizes=(1, 3)),
            {"lambda0[1]": 1, "lambda1[1]": 0.02, "lambda0[3]": 0.9, "lambda1[3]": -0.01},
            {1: lambda s: 1 + 0.02 * s, 3: lambda s: 0.9 - 0.01 * s},
        ),
    ],
)
def test_the_laws_solve_the_forward_equation(model, params, rates):
    results, k = model.fix(params), np.arange(90)
    forecast = results.get_forecast(3)
    assert_allclose(forecast.pmf(k).iloc[1], forward(rates, 21, 22), atol=1e-9)
    assert_allclose(forecast.total().pmf(k), forward(rates, 20, 23), atol=1e-9)
    assert_allclose(results.count_distribution(2.5, 4.25).pmf(k), forward(rates, 2.5, 4.25), atol=1e-9)


def test_known_fits(discoveries, roads):
    linear = TimeVaryingPoisson(discoveries)
    cosine = TimeVaryingPoisson(roads["van_drivers_killed"], intensity="cosine", period=12)
    assert_allclose([linear.fit().llf, cosine.fit().llf], [-212.018644, -523.871958], atol=1e-5)
    assert_allclose(linear.fit("cls").params, [3.92688269, -0.0165376538], rtol=1e-6)
    assert_allclose(linear.fit("cls", cov_type="sandwich").bse, [0.487389696, 0.00713479452], rtol=1e-6)
    assert_allclose(cosine.fit("cls").params, [9.05729167, 0.74934472], rtol=1e-6)
    assert_allclose(cosine.fit("cls", cov_type="sandwich").bse, [0.25904244, 0.376018163], rtol=1e-6)
    with pytest.warns(inarx.BoundaryWarning):
        batches = CompoundPoisson(discoveries).fit()
    assert batches.llf > -207.030973 - 1e-4
    with pytest.warns(inarx.ForecastWarning, match="log"):
        assert np.isfinite(batches.get_forecast(5, parameter_draws=0).summary_frame()).all(axis=None)


def test_a_constant_intensity_with_regressors_is_poisson_regression(roads):
    formula, size = "van_drivers_killed ~ law + petrol_price", roads["kms"]
    ours = TimeVaryingPoisson.from_formula(formula, roads, intensity="constant", link="log", exposure="kms")
    ours = ours.fit(cov_type="HC0")
    theirs = sm.GLM.from_formula(formula, roads, family=sm.families.Poisson(), exposure=size).fit(cov_type="HC0")
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-5)


def test_a_line_beside_a_trend_leaves_the_flat_stationary_point(roads):
    formula = "drivers_killed ~ law * petrol_price + lag(I(kms / 1e4), [0, 1]) + trend() + I(trend() ** 2)"
    model = TimeVaryingPoisson.from_formula(formula, roads[:180])
    flat = model.fit(fixed={"lambda1": 0})
    assert fit_quietly(model).llf > flat.llf + 33


@pytest.mark.parametrize("method", ["mle", "cls"])
@pytest.mark.parametrize("model", [TimeVaryingPoisson, CompoundPoisson])
@pytest.mark.parametrize(("data", "column"), [("polio", "cases"), ("earthquakes", "count")])
def test_the_fit_does_not_depend_on_the_origin_of_a_year(data, column, model, method):
    y = inarx.datasets.load(data)[column].to_numpy()[:31]
    raw, centred = (fit_quietly(model(y, np.arange(1990, 2021) - origin), method) for origin in (0, 2005))
    assert raw.converged
    assert_allclose([raw.llf, raw.params["x1"]], [centred.llf, centred.params["x1"]], rtol=1e-6)
    assert_allclose(raw.fittedvalues, centred.fittedvalues, rtol=1e-5)


def test_an_intensity_at_the_origin_that_no_number_holds_is_refused():
    y = np.random.default_rng(0).poisson(np.exp(0.5 * np.arange(12)))
    with pytest.raises(ValueError, match="Centre it"):
        TimeVaryingPoisson(y, np.arange(2009, 2021), intensity="constant").fit()


def test_uneven_bins_integrate_the_intensity():
    edges, y = np.array([0, 0.5, 2, 2.25, 6]), [1, 4, 0, 9]
    means = np.diff(2 * edges + 0.15 * edges**2)
    assert_allclose(TimeVaryingPoisson(y, edges=edges).loglike([2, 0.3]), stats.poisson.logpmf(y, means).sum())


def test_the_event_likelihood_is_the_limit_of_fine_bins(coal):
    events = TimeVaryingPoisson.from_events(coal[::-1], start=1851, end=1963, link="log").fit()
    gaps = []
    for bins in (112, 11_200, 224_000):
        y, edges = np.histogram(coal, bins, (1851, 1963))
        llf = TimeVaryingPoisson(y, edges=edges, link="log").loglike(events.params)
        gaps.append(abs(llf - len(coal) * np.log(112 / bins) + special.gammaln(y + 1).sum() - events.llf))
    assert gaps[2] < 1e-4 and gaps[2] < gaps[1] < gaps[0]


def test_timestamps_give_the_fit_of_numbers(coal):
    start = pd.Timestamp("2000-01-01")
    stamps = start + pd.to_timedelta(coal - 1851, "h")
    dated = TimeVaryingPoisson.from_events(stamps, start=start, end=start + pd.Timedelta(hours=112), unit="h").fit()
    assert_allclose(dated.params, TimeVaryingPoisson.from_events(coal, start=1851, end=1963).fit().params, rtol=1e-6)


def test_simulated_events_pass_the_rescaling_test_and_a_wrong_model_fails(pyplot):
    options = {"intensity": "cosine", "period": 50}
    times = TimeVaryingPoisson(np.zeros(500), **options).fix([4, 3.8]).simulate_events(rng=0)
    right = TimeVaryingPoisson.from_events(times, start=0, end=500, **options).fit()
    wrong = TimeVaryingPoisson.from_events(times, start=0, end=500, intensity="constant").fit()
    assert (np.abs(right.params - [4, 3.8]) < 3 * right.bse).all()
    assert wrong.time_rescaling_test().pvalue < 0.001 < 0.05 < right.time_rescaling_test().pvalue
    assert right.plot_time_rescaling().axes[0].lines and right.plot_intensity(cumulative=True).axes[0].collections


def test_the_bands_come_from_the_covariance(discoveries):
    results = TimeVaryingPoisson(discoveries).fit()
    for band, row in (results.intensity([30]), [1, 30]), (results.cumulative_intensity([30]), [30, 450]):
        assert_allclose(band[["lower", "upper"]], results.t_test(row).conf_int(), rtol=1e-9)


def test_batch_moments_are_those_of_the_pmf():
    results = CompoundPoisson(ZEROS, sizes=(2, 5), intensity="constant").fix([1.5, 0.5])
    k = np.arange(150)
    pmf = results.get_prediction().pmf(k).iloc[0].to_numpy()
    assert_allclose(results.moments(5).iloc[0], [pmf @ k**r for r in range(1, 6)], rtol=1e-7)
    assert_allclose(results.cumulants(5).iloc[0], [1.5 * 2**r + 0.5 * 5**r for r in range(1, 6)])
    assert_allclose(results.batch_distribution().iloc[0], [0.75, 0.25])


def test_large_counts_do_not_underflow():
    y, pairs = np.array([30_000, 29_000, 5]), np.arange(15_001)
    direct = [special.logsumexp(stats.poisson.logpmf(pairs, 1e4) + stats.poisson.logpmf(n - 2 * pairs, 1e4)) for n in y]
    assert_allclose(CompoundPoisson(y, intensity="constant").loglikeobs([1e4, 1e4]), direct, rtol=1e-9)


def test_an_unsupported_size_comes_out_at_zero():
    with pytest.warns(inarx.BoundaryWarning, match="size 9"):
        results = CompoundPoisson(np.arange(60) % 5, sizes=(1, 9), intensity="constant").fit()
    assert_allclose(results.params, [2, 0], atol=1e-8)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: TimeVaryingPoisson.from_events([1, 12], start=0, end=10), "12"),
        (lambda: TimeVaryingPoisson([1, 2, 3], edges=[0, 2, 1, 3]), "edges"),
        (lambda: TimeVaryingPoisson(ZEROS, intensity="cosine"), "period"),
        (lambda: TimeVaryingPoisson(ZEROS).fix([1, -0.5]), "valid region"),
        (lambda: CompoundPoisson([2, 4, 3, 6], sizes=(2, 4)), "3"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


@pytest.mark.parametrize("method", ["mle", "cls"])
def test_a_rare_size_does_not_make_the_forecast_explode(method):
    y = np.random.default_rng(0).poisson(4, 80)
    with pytest.warns(inarx.BoundaryWarning, match="size 2 change over time"):
        results = CompoundPoisson(y, link="log").fit(method)
    assert results.converged
    assert results.forecast(12).between(3, 6).all()


def test_a_steep_size_that_the_data_show_is_kept():
    rng, time = np.random.default_rng(0), np.arange(80) + 0.5
    y = rng.poisson(6, 80) + 5 * rng.poisson(4 * np.exp(0.3 * (time - 80)))
    results = fit_quietly(CompoundPoisson(y, sizes=(1, 5), link="log"))
    assert results.params["lambda1[5]"] == pytest.approx(0.3, abs=2.5 * results.bse["lambda1[5]"])


def test_least_squares_refuses_cumulants_that_no_log_intensity_has():
    with pytest.raises(ValueError, match=r'No positive intensities.*method="mle"'):
        CompoundPoisson(np.random.default_rng(0).negative_binomial(2, 0.1, 80), link="log").fit("cls")


def test_steps_that_rounding_loses_after_a_long_window_are_refused():
    nanoseconds = np.linspace(1e15, 9e16, 20)
    results = TimeVaryingPoisson.from_events(nanoseconds, start=0, end=1e17, intensity="constant").fit()
    assert results.params["lambda0"] == pytest.approx(20 / 1e17)
    with pytest.raises(ValueError, match="larger unit"):
        results.forecast(3)


def test_forecasts_of_event_times_refuse_trials():
    results = TimeVaryingPoisson.from_events([1.0, 2.5, 4.0, 7.0], start=0, end=8, intensity="constant").fit()
    for ask in (results.forecast, results.get_forecast, results.simulate):
        with pytest.raises(ValueError, match="trials"):
            ask(2, trials=5)


@pytest.mark.parametrize("method", ["mle", "cls"])
def test_a_season_that_just_touches_zero_can_be_forecast(method):
    model = TimeVaryingPoisson(simulated("decline")["y"], intensity=("linear", "fourier"), period=12)
    results = fit_quietly(model, method)
    with pytest.warns(inarx.ForecastWarning, match="zero"):
        means = results.get_forecast(4).summary_frame()["mean"]
    assert means.between(0, 1).all()
