import itertools

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats

import inarx
from inarx import INGARCH
from inarx.kernels.negbin import rising_sum, rising_sums
from tests.helpers import differences, fit_quietly
from tests.sweep.series import built_in

TSCOUNT_POLIO = [0.6320840, 0.3488894, 0.1840321]


def law(distribution, mean, dispersion):
    if distribution == "poisson":
        return stats.poisson(mean)
    excess = dispersion * (mean if distribution == "negbin" else 1.0)
    return stats.nbinom(mean / excess, 1 / (1 + excess))


def plain_means(y, params, link="identity", init="marginal", x=None, exposure=None):
    """The recursion as it is written down."""
    exposure = np.ones(len(y)) if exposure is None else exposure
    alpha, beta = ({int(k.split("L")[1]): v for k, v in params.items() if k.startswith(s)} for s in ("alpha", "beta"))
    added, to_state, to_rate = (1, np.log, np.exp) if link == "log" else (0, float, float)
    seen = np.flatnonzero(~np.isnan(y))[: 12 if init == "first" else None]
    first_input = first_state = params["omega"] / ((1 - sum(alpha.values()) - sum(beta.values())) or np.nan)
    if init != "marginal":
        rate = y[seen].sum() / exposure[seen].sum()
        first_input, first_state = to_state((y[seen].mean() + added) / exposure[seen].mean()), to_state(rate)
    inputs, states = {}, {}
    for t, count in enumerate(y):
        states[t] = params["omega"] + (0 if x is None else params["x"] * x[t])
        states[t] += sum(value * inputs.get(t - lag, first_input) for lag, value in alpha.items())
        states[t] += sum(value * states.get(t - lag, first_state) for lag, value in beta.items())
        filled = exposure[t] * to_rate(states[t]) if np.isnan(count) else count
        inputs[t] = to_state((filled + added) / exposure[t])
    return exposure * [to_rate(state) for state in states.values()]


@pytest.mark.parametrize(
    ("data", "params", "llf"),
    [
        ("polio", [0.629993405, 0.34758945, 0.183896589], -279.397193),
        ("earthquakes", [2.36667612, 0.396194589, 0.473256773], -339.948239),
    ],
)
def test_reference_fits(data, params, llf):
    model = INGARCH(inarx.datasets.load(data), order=[1, 1], distribution="poisson")
    results = model.fit()
    assert_allclose([model.fix(params).llf, results.llf], llf, atol=1e-6)
    assert_allclose(results.params, params, rtol=1e-4)


def test_likelihood_and_scores_at_the_estimates_of_tscount(polio):
    results = INGARCH(polio).fix(TSCOUNT_POLIO)
    assert_allclose(results.llf, -279.39872, atol=1e-5)
    assert_allclose(
        results.scores().mean()[["log", "quadratic", "spherical", "rps", "dss", "normsq", "sqerror"]],
        [1.6630876, -0.2538540, -0.4971731, 0.8285755, 2.0326656, 1.8332946, 3.1758126],
        atol=5e-7,
    )


@pytest.mark.parametrize(
    ("link", "distribution", "init"),
    [
        *itertools.product(["identity", "log"], ["poisson", "negbin", "negbin1"], ["marginal"]),
        *itertools.product(["identity", "log"], ["negbin"], ["mean", "first"]),
    ],
)
def test_likelihood_follows_the_plain_recursion_through_missing_counts(link, distribution, init):
    rng = np.random.default_rng(0)
    y, x, exposure = rng.poisson(rng.gamma(1, 12, 50)).astype(float), rng.random(50), rng.uniform(0.5, 3, 50)
    y[[0, 7, 8, 30, 49]] = np.nan
    params = {"omega": 0.6, "alpha.L1": 0.2, "alpha.L3": 0.15, "beta.L1": 0.2, "beta.L2": 0.1, "x": 0.5}
    params |= {"dispersion": 0.7} if distribution != "poisson" else {}
    options = {"link": link, "init": init, "exposure": exposure}
    model = INGARCH(y, pd.Series(x, name="x"), order=([1, 3], 2), distribution=distribution, **options)
    seen = ~np.isnan(y)
    expected = law(distribution, plain_means(y, params, x=x, **options)[seen], 0.7).logpmf(y[seen])
    assert_allclose(model.loglikeobs(params), expected, rtol=1e-11)
    point, steps = np.array(list(params.values())), np.full(len(params), 1e-6)
    assert_allclose(model.score_obs(point), differences(model.loglikeobs, point, steps), rtol=1e-6, atol=1e-6)
    assert_allclose(model.hessian(point), differences(model.score, point, steps), rtol=1e-6, atol=1e-5)


def test_the_series_for_the_rising_sum_equals_the_sum():
    counts = [0, 1, 7, 8, 15, 16, 17, 200, 50_000]
    for dispersion in (0.0, 1e-9, 1e-3, 0.06, 0.07, 3.0, 1e6):
        ours = [rising_sum(dispersion, float(count)) for count in counts]
        assert_allclose(np.transpose(ours), rising_sums(dispersion, counts[-1])[:, counts], rtol=1e-10, atol=1e-14)


def test_a_vanishing_mean_does_not_make_a_count_certain():
    model = INGARCH([3, 1, 4], order=(0, 0), link="log", distribution="negbin1")
    for omega in np.linspace(-712, -705, 15):
        assert model.loglike([omega, 0.7]) < -2000


@pytest.mark.parametrize(("distribution", "form"), [("negbin", "nb2"), ("negbin1", "nb1"), ("poisson", None)])
def test_without_feedback_the_log_link_is_count_regression(roads, distribution, form):
    y = roads["drivers_killed"].to_numpy()
    x = np.column_stack([np.ones(len(y) - 1), np.log1p(y[:-1]), roads["law"].iloc[1:]])
    results = INGARCH(y, roads["law"].to_numpy(), order=(1, 0), link="log", distribution=distribution, hold_back=1).fit(
        cov_type="sandwich"
    )
    peer = sm.NegativeBinomial(y[1:], x, loglike_method=form) if form else sm.Poisson(y[1:], x)
    expected = peer.fit(results.params.to_numpy() * 1.0001, method="newton", disp=0, cov_type="HC0")
    assert_allclose(
        [results.llf, *results.params, *results.bse], [expected.llf, *expected.params, *expected.bse], rtol=1e-5
    )


def test_least_squares_matches_scipy(polio):
    y, names = polio["cases"].to_numpy(float), ["omega", "alpha.L1", "beta.L1"]

    def resid(point):
        return y - plain_means(y, dict(zip(names, point)))

    expected = optimize.least_squares(resid, [0.6, 0.3, 0.2], jac="3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14)
    results = INGARCH(y, distribution="negbin").fit("cls", cov_type="sandwich")
    assert_allclose(results.params[names], expected.x, rtol=1e-5)
    influence = np.linalg.pinv(expected.jac) * expected.fun
    assert_allclose(results.cov_params().loc[names, names], influence @ influence.T, rtol=1e-4)
    means = y - expected.fun
    assert_allclose(results.params["dispersion"], (expected.fun**2 - means) @ means**2 / (means**4).sum(), rtol=1e-5)


def test_the_integrated_form_is_exponential_smoothing():
    y = inarx.datasets.load("earthquakes")["count"].to_numpy(float)
    results = INGARCH(y, integrated=True, distribution="negbin1").fit()
    assert list(results.params.index) == ["alpha.L1", "dispersion"]
    smoother = sm.tsa.SimpleExpSmoothing(y, initialization_method="known", initial_level=y[:12].mean())
    expected = smoother.fit(smoothing_level=results.params["alpha.L1"], optimized=False)
    assert_allclose(results.fittedvalues, expected.fittedvalues)
    assert_allclose(results.forecast(5), expected.forecast(5))
    assert results.get_forecast(5, parameter_draws=0).exact
    assert_allclose(
        INGARCH(y, integrated=True).fit("cls").params.iloc[0], smoother.fit().params["smoothing_level"], rtol=1e-4
    )
    with pytest.raises(ValueError, match="not stationary"):
        results.acf(3)


def test_an_integrated_model_starts_above_zero():
    results = fit_quietly(INGARCH([0] * 15 + [2, 0, 0, 1, 0, 3, 1, 0], integrated=True))
    assert_allclose(results.fittedvalues.iloc[0], 2 / 16)
    assert "first 16" in " ".join(results.notes)


@pytest.mark.parametrize("distribution", ["poisson", "negbin1"])
def test_forecast_equals_the_sum_over_all_paths(distribution):
    y, k = np.array([1.0, 0, 3, 2]), np.arange(28)
    x, exposure = np.array([0.1, 0.5, 0.2, 0.9, 0.3, 0.0, 0.6]), np.array([1, 2, 1.5, 1, 0.5, 1.2, 0.8])
    params = {"omega": 0.2, "alpha.L1": 0.2, "alpha.L2": 0.1, "beta.L1": 0.15, "beta.L2": 0.1, "x": 0.4}
    params |= {"dispersion": 0.2} if distribution != "poisson" else {}
    paths = list(itertools.product(k, k))
    means = np.array([plain_means(np.array([*y, *path, 0]), params, x=x, exposure=exposure)[4:] for path in paths])
    chances = law(distribution, means[:, :2], 0.2).pmf(paths).prod(axis=1)
    joint = chances[:, None] * law(distribution, means[:, 2:], 0.2).pmf(k)
    total = np.bincount((np.sum(paths, axis=1)[:, None] + k).ravel(), joint.ravel())

    model = INGARCH(y, pd.Series(x[:4], name="x"), order=(2, 2), distribution=distribution, exposure=exposure[:4])
    forecast = model.fix(params).get_forecast(3, x[4:], exposure[4:])
    assert forecast.exact
    assert_allclose(forecast.pmf(k).iloc[2], joint.sum(axis=0), atol=1e-13)
    assert_allclose(forecast.total().pmf(k), total[: len(k)], atol=1e-13)


def test_simulated_forecasts_say_so_and_keep_what_is_exact(polio):
    results = INGARCH(polio, distribution="negbin").fit()
    omega, alpha, beta, dispersion = results.params
    means = [omega + alpha * polio["cases"].iloc[-1] + beta * results.fittedvalues.iloc[-1]]
    means += [omega + (alpha + beta) * means[0]]
    forecast = results.get_forecast(2, parameter_draws=0)
    assert results.get_forecast(1, parameter_draws=0).exact
    assert not forecast.exact
    assert_allclose(forecast.predicted_mean, means)
    assert_allclose(forecast.pmf(range(9)).iloc[0], law("negbin", means[0], dispersion).pmf(range(9)))
    spread = alpha**2 * (means[0] + dispersion * means[0] ** 2)
    assert_allclose(forecast.variance.iloc[1], means[1] + dispersion * (means[1] ** 2 + spread) + spread)
    assert forecast.pmf(1).equals(results.get_forecast(2, parameter_draws=0).pmf(1))
    assert not forecast.pmf(1).equals(results.get_forecast(2, rng=1, parameter_draws=0).pmf(1))


def test_marginal_moments_have_the_textbook_form(polio):
    omega, alpha, beta, dispersion = 1.0, 0.3, 0.5, 0.4
    mean, gap = omega / (1 - alpha - beta), 1 - (alpha + beta) ** 2
    results = INGARCH(polio, distribution="negbin").fix([omega, alpha, beta, dispersion])
    assert_allclose(results.marginal_mean, mean)
    variance = (mean + dispersion * mean**2) * (gap + alpha**2) / (gap - dispersion * alpha**2)
    assert_allclose(results.marginal_variance, variance)
    first = alpha * (1 - beta * (alpha + beta)) / (gap + alpha**2)
    assert_allclose(results.acf(3), [1, *(first * (alpha + beta) ** np.arange(3))])
    assert_allclose(results.get_forecast(300).variance.iloc[-1], variance)


def test_a_fading_pulse_recovers_its_size_and_goes_on_fading():
    x = np.where(np.arange(100) >= 90, 0.8 ** (np.arange(100) - 90.0), 0)
    y = INGARCH.generate_sample([2, 0.3, 0.2, 60], 96, exog=x[:96], rng=0)
    by_term, by_hand = INGARCH.from_formula("y ~ pulse(90, decay=0.8)", y.to_frame()).fit(), INGARCH(y, x[:96]).fit()
    assert_allclose(by_term.forecast(4), by_hand.forecast(4, x[96:]))
    # A pulse rests on a few counts, which is too few for the sandwich.
    assert abs(by_term.params.iloc[-1] - 60) < 3 * by_term.model.fit(cov_type="oim").bse.iloc[-1]


def test_a_negative_mean_is_an_error_that_names_the_row(roads):
    model = INGARCH.from_formula("van_drivers_killed ~ law", roads)
    with pytest.raises(ValueError, match=r'1983-02.*link="log"'):
        model.fix([2, 0.3, 0.3, -50])
    assert model.loglike([2, 0.3, 0.3, -50]) == -np.inf
    results = model.fix([4, 0.3, 0.3, -1])
    for ask in (results.forecast, results.get_forecast, results.simulate):
        with pytest.raises(ValueError, match=r'1985-02.*link="log"'):
            ask(3, exog={"law": [1, 100, 1]})


def test_an_explosive_fit_is_flagged():
    y = np.random.default_rng(0).poisson(3 * 1.06 ** np.arange(80))
    with pytest.warns(inarx.EstimationWarning, match="explosive"):
        results = INGARCH(y, init="first").fit()
    assert results.persistence > 1
    with pytest.raises(ValueError, match="overflows"):
        results.forecast(5000)
    with pytest.warns(inarx.EstimationWarning, match="explosive"):
        INGARCH(y).fit()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"order": 1}, "pair"),
        ({"order": (1, -1)}, "at least 0"),
        ({"link": "probit"}, "'log'"),
        ({"distribution": "nbinom"}, "'negbin'"),
        ({"integrated": True, "init": "marginal"}, "no marginal mean"),
        ({"integrated": True, "order": (1, 0)}, "lag of the mean"),
    ],
)
def test_bad_options_are_refused(polio, options, message):
    with pytest.raises(ValueError, match=message):
        INGARCH(polio, **options)


@pytest.mark.parametrize("options", [{}, {"distribution": "negbin"}, {"init": "mean"}])
def test_least_squares_forecasts_keep_the_level_of_white_noise(options):
    outside = 0
    for seed in range(12):
        y = np.random.default_rng(seed).poisson(4, 100)
        results = fit_quietly(INGARCH(y, **options), "cls")
        outside += (results.params < 0).any()
        assert_allclose(results.forecast(30), y.mean(), rtol=0.25)
        # The constant mean is a valid point, so the best one is at least as good.
        assert ((y - results.get_prediction().predicted_mean) ** 2).sum() <= len(y) * y.var() + 1e-6
    assert outside >= 4


@pytest.mark.parametrize("method", ["mle", "cls"])
def test_a_fit_stops_where_a_regressor_would_make_a_mean_negative(method):
    x = np.linspace(0, 1, 60)
    y = np.random.default_rng(0).poisson(12 * np.maximum(0.6 - x, 0))
    with pytest.warns(inarx.BoundaryWarning, match="the mean >= 0 in every row"):
        results = INGARCH(y, x, order=(0, 0), distribution="poisson").fit(method)
    # On that boundary the mean is omega·(1 − x), for which both estimators have a formula.
    omega = y.sum() / (1 - x).sum() if method == "mle" else y @ (1 - x) / ((1 - x) @ (1 - x))
    assert_allclose(results.params, [omega, -omega], rtol=1e-6)
    assert np.isfinite(results.llf)


def epidemics(seed):
    """Six winters with next to no cases between them."""
    rng, waves = np.random.default_rng(seed), np.exp(20 * np.cos(2 * np.pi * (np.arange(312) - 26) / 52) - 17)
    return rng.poisson(waves * rng.gamma(3, 1 / 3, 312))


@pytest.mark.parametrize("distribution", ["poisson", "negbin", "negbin1"])
def test_the_log_link_converges_on_epidemics(distribution):
    for seed in range(3):
        y = epidemics(seed)
        results = fit_quietly(INGARCH(y, link="log", distribution=distribution))
        assert results.converged
        assert not (results.bse < 1e-5).any()
        assert results.forecast(12).max() < y.max()


@pytest.mark.parametrize(("zeros", "mean"), [(5, 50), (15, 8), (30, 8), (60, 3)])
def test_leading_zeros_do_not_send_the_log_link_to_a_unit_root(zeros, mean, tmp_path):
    later = np.random.default_rng(0).poisson(mean, 85)
    y = np.append(np.zeros(zeros), later)
    results = fit_quietly(INGARCH(y, link="log"))
    assert results.nobs == len(later)
    assert f"first {zeros} periods" in " ".join(results.notes)
    assert_allclose(results.forecast(24).iloc[-1], later.mean(), rtol=0.1)
    results.save(tmp_path / "fit.json")
    assert_allclose(inarx.load(tmp_path / "fit.json").llf, results.llf)
    assert INGARCH(y, link="log", init="marginal").nobs == len(y)


def test_leading_zeros_stay_where_they_are_ordinary_or_explained(polio):
    assert INGARCH(polio, link="log").nobs == len(polio)
    launched = 1.0 * (np.arange(100) >= 15)
    assert INGARCH(np.random.default_rng(0).poisson(8 * launched), launched, link="log").nobs == 100


def test_an_explosive_log_link_forecast_is_refused_when_it_runs_away():
    results = INGARCH([3, 20, 90, 400], link="log", init="mean").fix([-0.8, 1.3, -0.1])
    assert results.forecast(2).max() < 4000
    with pytest.raises(ValueError, match=r"explosive.*runs away: at step \d"):
        results.forecast(5)


def test_least_squares_that_rules_out_the_sample_is_refused():
    with pytest.raises(ValueError, match=r'rules out the sample\. Use method="mle"'):
        INGARCH([0] * 6 + [1, 2] + [0] * 6, link="log").fit("cls")


def test_a_regressor_can_carry_the_level_when_omega_is_held_at_zero():
    x = np.random.default_rng(0).uniform(0.2, 1, 400)
    y = INGARCH.generate_sample([0, 0.3, 0.2, 5], 400, exog=x, rng=0)
    results = INGARCH(y, x).fit(fixed={"omega": 0})
    assert (np.abs(results.params - [0, 0.3, 0.2, 5]) < 3 * results.bse).iloc[1:].all()


def test_least_squares_on_an_edge_that_rules_out_the_sample_steps_inside():
    y = np.tile([0, 0, 1, 4, 9, 16, 9, 4, 1, 0], 8)
    results = fit_quietly(INGARCH(y, integrated=True), "cls")
    assert results.params["alpha.L1"] == 1
    assert np.isfinite(results.llf)
    assert 0 < results.forecast(1).iloc[0] < 0.1
    assert "just inside" in " ".join(results.notes)


def test_a_sparse_series_does_not_send_alpha_to_minus_infinity():
    y = np.zeros(40)
    y[[3, 11, 17, 26, 38]] = [1, 2, 1, 1, 2]
    with pytest.warns(inarx.BoundaryWarning, match="each alpha"):
        results = INGARCH(y, link="log").fit()
    assert results.converged
    assert results.forecast(6).between(y.mean() / 3, 3 * y.mean()).all()


@pytest.mark.parametrize("distribution", ["negbin", "compoisson"])
def test_a_rare_path_is_held_at_zero_while_the_expected_counts_are_positive(distribution):
    model = INGARCH([5, 4, 6, 5, 4, 6], {"x": [0, 0, 0, 1, 0, 1]}, order=(1, 0), distribution=distribution)
    results = model.fix([3, 0.9, -4, 0.5])
    # The means are 0.9·y − 1, so that a count of 0 or 1 is followed by 0.
    paths = np.asarray(results.simulate(3, exog={"x": [1, 1, 1]}, repetitions=2000, rng=0))
    is_low = paths[:-1] <= 1
    assert is_low.any()
    assert not paths[1:][is_low].any()
    forecast = results.get_forecast(3, exog={"x": [1, 1, 1]})
    assert_allclose(forecast.summary_frame()["mean"], [4.4, 2.96, 1.664])
    with pytest.raises(ValueError, match="drive the mean negative"):
        results.simulate(6, exog={"x": np.ones(6)})


@pytest.mark.parametrize("model", [INGARCH, inarx.GLARMA])
@pytest.mark.parametrize("distribution", ["poisson", "negbin", "zinb"])
def test_zeros_alone_move_neither_the_lags_nor_the_shape(model, distribution):
    options = {"link": "log"} if model is INGARCH else {}
    results = fit_quietly(model(np.zeros(30), distribution=distribution, **options))
    assert not results.params.iloc[1:].any()
    assert results.forecast(3).max() < 0.1


def test_a_bootstrap_sample_near_a_unit_root_is_like_the_sample():
    y = np.random.default_rng(0).poisson(np.exp(0.5 + 0.04 * np.arange(100)))
    model = INGARCH(y, np.ones(100) + np.arange(100) % 2, link="log", distribution="poisson")
    drawn = model.family.draw(np.array([0.001, 0.0, 0.998, 0.03]), np.random.default_rng(0))
    assert drawn[:10].mean() < 5 < 50 < drawn[-10:].mean() < 200


def test_least_squares_finds_a_minimum_where_beta_is_one():
    y = built_in()["underdispersed"]["y"].to_numpy(float)
    results = fit_quietly(INGARCH(y, distribution="poisson"), "cls")
    at_edge = pd.Series([0.2377, -0.0427, 1.0], results.params.index)
    found, rival = (((y - plain_means(y, params)) ** 2).sum() for params in (results.params, at_edge))
    assert found <= rival


def test_a_valid_point_without_memory_has_no_beta_to_warn_of():
    y = np.tile([1, 10], 40) + np.random.default_rng(0).poisson(0.5, 80)
    with pytest.warns(inarx.EstimationWarning, match="outside the valid region"):
        results = INGARCH(y, distribution="poisson").fit("cls")
    assert_allclose(results.valid_params, [y.mean(), 0, 0], rtol=1e-6)


def test_a_kept_run_serves_only_its_own_parameters_and_cannot_be_spoilt(polio):
    model = INGARCH(polio["cases"], distribution="poisson")
    params = np.array([0.6, 0.3, 0.2])
    for alpha in (0.3, 0.3, 0.1):
        params[1] = alpha
        means = model.family.means(params)
        assert_allclose(means, plain_means(model.endog, pd.Series(params, model.param_names)))
        means[:] = 0.0


@pytest.mark.parametrize("method", ["mle", "cls"])
def test_the_log_link_fits_outbreaks_between_long_lulls(method):
    weeks = np.arange(200)
    means = 0.2 + 5000 * np.exp(-((((weeks - 5) % 60 - 10) / 4) ** 2))
    y = np.random.default_rng(0).poisson(means)
    results = fit_quietly(INGARCH(y, link="log", distribution="poisson", init="marginal"), method)
    assert np.corrcoef(results.fittedvalues, y)[0, 1] > 0.8
