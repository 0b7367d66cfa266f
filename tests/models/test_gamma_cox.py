import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import inarx
from inarx import GammaCox
from inarx.kernels.log_terms import log_rising, tabulate_risings
from tests.helpers import differences, fit_quietly
from tests.sweep.series import simulated

SHORT, PARAMS = [3, 0, 1, 4, 7, 2, 2], {"lambda": 2.5, "nu": 2.0, "rho": 0.6}


def whole_filter(y, lam, nu, rho):
    """The log-likelihood's terms from the mixture over every m, with nothing dropped."""
    logs, theta, terms = np.zeros(1), nu / lam, []
    for count in y:
        if count == count:
            logs = logs + stats.nbinom.logpmf(count, nu + np.arange(len(logs)), theta / (theta + 1))
            terms.append(special.logsumexp(logs))
            logs, theta = np.append(np.full(int(count), -np.inf), logs - terms[-1]), theta + 1
        after, m = 1 / ((1 - rho) * lam / nu + rho / theta), np.arange(len(logs))
        factorials, stay = special.gammaln(m + 1), rho * after / theta
        gone = np.maximum(m - m[:, None], 0)
        thinning = (
            factorials - factorials[:, None] - factorials[gone] + m[:, None] * np.log(stay) + gone * np.log1p(-stay)
        )
        logs, theta = special.logsumexp(np.where(m >= m[:, None], logs + thinning, -np.inf), axis=1), after
    return np.array(terms)


class Grid:
    """The chain as a hidden Markov model on Gauss's nodes, with Kibble's density from its Bessel function."""

    def __init__(self, lam, nu, rho):
        nodes, weights = np.polynomial.legendre.leggauss(250)
        self.x, self.dx = 30 * (nodes + 1), 30 * weights
        self.prior = stats.gamma.pdf(self.x, nu, scale=lam / nu) * self.dx
        c, before = (1 - rho) * lam / nu, rho * self.x[:, None]
        bessel = special.ive(nu - 1, 2 * np.sqrt(before * self.x) / c)
        self.density = (
            (self.x / before) ** ((nu - 1) / 2) * np.exp(-((self.x**0.5 - before**0.5) ** 2) / c) * bessel / c
        )
        self.move = self.density * self.dx

    def given(self, count, exposure=1.0):
        return np.ones(len(self.x)) if count != count else stats.poisson.pmf(count, exposure * self.x)

    def filtered(self, y, exposure):
        laws, law = [], self.prior
        for count, size in zip(y, exposure):
            laws.append(law * self.given(count, size) / (law @ self.given(count, size)))
            law = laws[-1] @ self.move
        return np.array(laws)


@pytest.fixture(scope="module")
def grid():
    return Grid(*PARAMS.values())


def test_the_known_likelihood_of_a_short_series():
    assert_allclose(GammaCox(SHORT).fix(PARAMS).llf, -14.82131886465, atol=1e-10)


def test_polio_with_zegers_regressors(polio):
    t = np.arange(-72, 96)
    x = np.column_stack([t / 1000, *(wave(2 * np.pi * t / period) for period in (12, 6) for wave in (np.cos, np.sin))])
    results = GammaCox(polio["cases"], x).fit()
    expected = [0.21389, -4.16209, -0.12405, -0.48503, 0.18078, -0.41450, 1.86161, 0.52603]
    assert_allclose(results.params, expected, atol=2e-5)
    assert_allclose(results.llf, -249.87411, atol=1e-5)


@pytest.mark.parametrize(
    ("data", "formula", "params", "llf"),
    [
        ("polio", "cases ~ 1", [1.34424603, 1.21308213, 0.511835006], -260.306202),
        ("earthquakes", "count ~ 1", [18.6510149, 11.3454487, 0.881758748], -332.474328),
    ],
)
def test_reference_fits(data, formula, params, llf):
    model = GammaCox.from_formula(formula, inarx.datasets.load(data))
    assert_allclose([model.fix(params).llf, model.fit().llf], llf, atol=1e-6)
    assert_allclose(model.fit().params, params, rtol=1e-5)


@pytest.mark.parametrize(
    ("y", "params"),
    [
        ([2, np.nan, np.nan, 5, 0, 0, 9, np.nan], [2.0, 0.3, 0.9]),
        ([300, 340, 280, 310, 290], [300.0, 40.0, 0.95]),
        ([300, 340, 280, 0, 290], [300.0, 40.0, 0.98]),
        ([1, 0, 2, 1, 600, 1, 0], [1.0, 5.0, 0.9]),
        ([40, 35, 50, 45], [42.0, 1e4, 0.999]),
    ],
    ids=["missing", "large", "collapse", "outlier", "nearly-poisson"],
)
def test_the_lattice_loses_nothing(y, params):
    model, params = GammaCox(y), np.array(params)
    assert_allclose(model.loglikeobs(params), whole_filter(y, *params), rtol=1e-9)
    steps = 1e-5 * np.array([*params[:2], 1 - params[2]])
    assert_allclose(model.score(params) * steps, differences(model.loglike, params, steps) * steps, 1e-5, 1e-11)


@pytest.mark.parametrize(("mean", "hold_back"), [(3.0, 0), (3.0, 4), (400.0, 0), (3e4, 2)])
def test_scores_and_hessian_match_differences(mean, hold_back):
    rng = np.random.default_rng(0)
    x, exposure = rng.normal(size=(25, 3)), rng.uniform(0.5, 2, 25)
    y = rng.poisson(mean * exposure * rng.gamma(30, 1 / 30, 25)).astype(float)
    y[[1, 9, 10]] = np.nan
    model = GammaCox(y, x, exposure=exposure, hold_back=hold_back)
    params = np.array([np.log(mean), 0.02, -0.03, 0.01, 20.0, 0.8])
    steps = 1e-4 * np.array([1, 1, 1, 1, 20, 0.2])
    assert_allclose(model.score_obs(params), differences(model.loglikeobs, params, steps), rtol=1e-5, atol=2e-5)
    assert_allclose(model.hessian(params), differences(model.score, params, steps), rtol=1e-5, atol=1e-6)
    means, slopes = model.family.mean_curve(params)
    assert_allclose(means, model.fix(params).fittedvalues)
    expected = differences(lambda at: model.family.moments(at)[0], params, steps)
    assert_allclose(slopes, expected, rtol=1e-5, atol=1e-7 * mean)


def test_the_curvature_at_no_persistence_counts_the_pairs_that_stay():
    y = np.random.default_rng(0).negative_binomial(0.3, 0.1, 40)
    model, step = GammaCox(y), 1e-5
    slopes = [model.score([2.7, 0.3, rho])[-1] for rho in step * np.arange(1, 4)]
    assert_allclose(model.hessian([2.7, 0.3, 0.0])[-1, -1], np.dot([-5, 8, -3], slopes) / (2 * step), rtol=1e-5)


@pytest.mark.parametrize(("mean", "shares"), [(4.0, 1 << 13), (900.0, 1 << 17)])
def test_a_run_in_stretches_equals_one_in_a_piece(mean, shares, monkeypatch):
    params = [mean, 12.0, 0.9]
    y = GammaCox.generate_sample(params, 60, rng=0).to_numpy().copy()
    y[30] *= 3

    def outputs():
        model = GammaCox(y)
        results = model.fix(params)
        return model.score_obs(params), model.hessian(params), results.smoothed_rate(), results.forecast(2)

    whole = outputs()
    monkeypatch.setattr("inarx.models.gamma_cox.filtering._SHARES", shares)
    for parts, expected in zip(outputs(), whole):
        assert_allclose(parts, expected, rtol=1e-10)


@pytest.mark.parametrize("d", [1e-10, 1e-3, 0.5, 1e6])
@pytest.mark.parametrize(("first", "count"), [(0, 0), (3, 5), (2040, 8), (2048, 1), (0, 2049), (90, 9000), (10**6, 2)])
def test_log_rising_is_the_plain_sum(first, count, d):
    i = np.arange(first, first + count)
    expected = np.log1p(d * i).sum(), (i / (1 + d * i)).sum(), -((i / (1 + d * i)) ** 2).sum()
    assert_allclose(log_rising(first, count, d, tabulate_risings(first + count, d)), expected, rtol=1e-9)


def test_without_persistence_the_counts_are_negative_binomial():
    y = GammaCox.generate_sample([1e5, 30.0, 0.5], 30, rng=0)
    assert_allclose(GammaCox(y).loglikeobs([1e5, 30.0, 0.0]), stats.nbinom.logpmf(y, 30, 30 / (1e5 + 30)), rtol=1e-9)


def test_filtered_and_smoothed_rates_match_quadrature(grid):
    y, exposure = [3, 0, np.nan, 4, 7, 2], np.array([1, 0.5, 2, 1, 1.5, 1])
    results = GammaCox(y, exposure=exposure).fix(PARAMS)
    filtered, later = grid.filtered(y, exposure), [np.ones(len(grid.x))]
    for count, size in zip(y[:0:-1], exposure[:0:-1]):
        later.insert(0, grid.move @ (grid.given(count, size) * later[0]))
    for frame, laws in ((results.filtered_rate(0.1), filtered), (results.smoothed_rate(0.1), filtered * later)):
        laws = laws / laws.sum(axis=1, keepdims=True)
        assert_allclose(frame["mean"], exposure * (laws @ grid.x), rtol=1e-8)
        assert_allclose(frame["std"], exposure * np.sqrt(laws @ grid.x**2 - (laws @ grid.x) ** 2), rtol=1e-7)
        for law, ends in zip(laws, frame[["lower", "upper"]].to_numpy() / exposure[:, None]):
            # Gauss's nodes make the interpolating polynomial's integral the cdf.
            density = np.polynomial.Legendre.fit(grid.x, law / grid.dx, 200, domain=[0, 60])
            assert_allclose(density.integ(lbnd=0)(ends), [0.05, 0.95], atol=1e-7)


def test_smoothing_bands_cover_a_large_hidden_rate():
    rng, (lam, nu, rho) = np.random.default_rng(0), (2000.0, 50.0, 0.97)
    rates, c = [rng.gamma(nu, lam / nu)], (1 - rho) * lam / nu
    for _ in range(799):
        rates.append(rng.gamma(nu + rng.poisson(rho * rates[-1] / c), c))
    band = GammaCox(rng.poisson(rates)).fix([lam, nu, rho]).smoothed_rate(0.2)
    assert abs(((band["lower"] < rates) & (rates < band["upper"])).mean() - 0.8) < 0.05


def test_forecasts_and_their_total_match_quadrature(grid):
    exposure, k = [0.5, 2.0], np.arange(30)
    forecast = GammaCox(SHORT, exposure=np.ones(7)).fix(PARAMS).get_forecast(2, exposure=exposure)
    first = grid.filtered(SHORT, np.ones(7))[-1] @ grid.move
    one, two = (stats.poisson.pmf(k[:, None], size * grid.x) for size in exposure)
    assert_allclose(forecast.pmf(k), [one @ first, two @ (first @ grid.move)], atol=1e-11)
    joint = (one * first) @ grid.move @ two.T
    assert_allclose(forecast.total().pmf(k), np.bincount((k + k[:, None]).ravel(), joint.ravel())[:30], atol=1e-11)


def test_a_count_far_in_the_tail_gets_its_exact_score():
    score = GammaCox(SHORT).fix(PARAMS).get_forecast(1).scores([150])["log"].item()
    assert_allclose(-score, whole_filter([*SHORT, 150], *PARAMS.values())[-1], rtol=1e-8)


def test_the_law_given_an_earlier_count_and_the_joint_density(grid):
    results, k = GammaCox(SHORT).fix(PARAMS), np.arange(25)
    law, later = results.conditional_distribution(5, lag=2), grid.filtered([5], [1.0])[0] @ grid.move @ grid.move
    assert_allclose(law.pmf(k), stats.poisson.pmf(k[:, None], grid.x) @ later, atol=1e-11)
    nu, b, R = 2.0, 0.8, 0.6**2
    g = (nu + 5) / (1 + b)
    assert_allclose(law.mean(), R * g + (1 - R) * nu / b)
    assert_allclose(law.var(), law.mean() + nu * (1 - R) ** 2 / b**2 + 2 * R * (1 - R) * g / b + R**2 * g / (1 + b))
    joint = results.joint_density(grid.x[:, None], grid.x)
    assert_allclose(joint, (grid.prior / grid.dx)[:, None] * grid.density, atol=1e-13)
    margin = integrate.quad(lambda x: results.joint_density(x, 3.0, 4, means=(1.0, 5.0)), 0, np.inf)[0]
    assert_allclose(margin, stats.gamma.pdf(3.0, 2.0, scale=2.5))
    assert results.joint_density(-1.0, 1.0) == 0


def test_moments_are_the_papers_formulas(polio):
    y = polio["cases"].to_numpy()
    mean, excess = y.mean(), y.var() - y.mean()
    powers = [(np.mean(y[lag:] * y[:-lag]) - mean**2) / excess for lag in (1, 2, 3)]
    results = GammaCox(y).fit("moments")
    assert_allclose(results.params, [mean, mean**2 / excess, powers[0]])
    check = results.lag_check(3, reps=100)
    assert_allclose(check["estimate"], powers)
    assert_allclose(check["implied"], powers[0] ** np.arange(1, 4))


def test_least_squares_is_two_regressions(polio):
    y = polio["cases"].to_numpy()
    slope, level = np.polyfit(y[:-1], y[1:], 1)
    lam, nu, rho = GammaCox(y).fit("cls").params
    assert_allclose([rho * lam / (lam + nu), lam], [slope, level / (1 - slope)], rtol=1e-8)

    def squares(nu):
        b, mean = nu / lam, level + slope * y[:-1]
        R, g = slope * (1 + b), (nu + y[:-1]) / (1 + b)
        variance = mean + nu * (1 - R) ** 2 / b**2 + 2 * R * (1 - R) * g / b + R**2 * g / (1 + b)
        return np.sum(((y[1:] - mean) ** 2 - variance) ** 2)

    assert squares(nu) < min(squares(nu * 1.0001), squares(nu / 1.0001))


def test_least_squares_stops_at_a_floor_on_a_series_that_dies_out():
    y = simulated("decline", 1)["y"]
    results = fit_quietly(GammaCox(y, np.sin(0.9 * np.arange(80))), "cls")
    assert results.converged
    assert any("the level >=" in note for note in results.notes)
    assert np.exp(results.params["const"]) == pytest.approx(y.mean() / 80, rel=0.1)
    assert results.params["nu"] > 1e-3


@pytest.mark.parametrize(("method", "fixed"), [("moments", None), ("moments", {"lambda": 8.0}), ("cls", {"rho": 0.6})])
def test_standard_errors_match_the_spread_of_the_estimates(method, fixed):
    fits = []
    for seed in range(150):
        y = GammaCox.generate_sample([8.0, 5.0, 0.6], 2000, rng=seed).astype(float)
        y[::23] = np.nan
        fits.append(GammaCox(y).fit(method, fixed=fixed))
    errors, spread = (
        pd.DataFrame([fit.bse for fit in fits]).mean().dropna(),
        pd.DataFrame([f.params for f in fits]).std(),
    )
    assert_allclose(errors, spread[errors.index], rtol=0.17)


def test_the_check_across_lags_finds_a_cycle_and_passes_the_model():
    y = GammaCox.generate_sample([5.0, 3.0, 0.7], 600, rng=1)
    assert GammaCox(y).fit("moments").lag_check(6, 0.01, reps=300)["outside"].sum() == 0
    y = np.random.default_rng(0).poisson(5 + 4 * np.cos(np.arange(600) * np.pi / 6))
    assert GammaCox(y).fit("moments").lag_check(6, 0.01, reps=300)["outside"].iloc[2:].all()


@pytest.mark.parametrize("y", [np.random.default_rng(0).binomial(10, 0.8, 100), np.zeros(30), np.full(30, 4)])
def test_underdispersed_counts_give_the_poisson_limit(y):
    with pytest.warns(inarx.BoundaryWarning, match="no more than Poisson"):
        results = GammaCox(y).fit()
    assert results.converged
    assert_allclose(results.llf, stats.poisson.logpmf(y, y.mean()).sum(), atol=1e-6)
    assert results.bse[["nu", "rho"]].isna().all()
    assert_allclose(results.smoothed_rate()[["lower", "upper"]], y.mean(), rtol=1e-4, atol=1e-12)
    for method in ("moments", "cls"):
        with pytest.raises(ValueError, match=r'underdispersed.*method="mle"'):
            GammaCox(y).fit(method)


def test_negative_correlation_is_reported_by_moments_and_bounded_by_the_likelihood():
    model = GammaCox(np.random.default_rng(0).poisson(np.arange(80) % 2 * 6 + 1))
    with pytest.warns(inarx.EstimationWarning, match="outside the valid region"):
        results = model.fit("moments")
    assert results.params["rho"] < 0
    assert_allclose(results.forecast(2), results.params["lambda"])
    with pytest.warns(inarx.BoundaryWarning, match="rho >= 0"):
        assert model.fit().params["rho"] == 0


def test_outbreaks_converge_to_the_same_peak_from_any_start():
    t = np.arange(120)
    model = GammaCox(np.random.default_rng(0).poisson(0.2 + 3000 * np.exp(-(((t % 40) - 20) ** 2) / 12)))
    results = model.fit()
    assert results.converged
    assert_allclose(model.fit(start_params=[100, 1.0, 0.3]).llf, results.llf, atol=1e-6)


def test_bad_input_is_refused(polio):
    results = fit_quietly(GammaCox.from_formula("cases ~ trend()", polio))
    plain = GammaCox(SHORT).fix(PARAMS)
    for call, words in (
        (lambda: results.model.fit("moments"), "no regressors"),
        (results.lag_check, "test_serial_correlation"),
        (lambda: results.conditional_distribution(2), "means="),
        (lambda: plain.conditional_distribution(-1), "count must be at least 0"),
        (lambda: plain.joint_density(1, 1, means=[1, 2, 3]), "one number or two"),
        (lambda: plain.lag_check(10), "7 apart"),
        (lambda: plain.model.fix([2.5, 2.0, 1.0]), "rho <= "),
        (lambda: GammaCox([1, np.nan, 9, np.nan, 0, np.nan, 4]).fit("cls"), "follow an observed one"),
    ):
        with pytest.raises(ValueError, match=words):
            call()


def test_a_fit_that_would_not_fit_in_memory_is_refused():
    with pytest.raises(ValueError, match="too large"):
        GammaCox(np.ones(3_400_000)).fit()


def test_the_rate_plot_shows_the_band(polio, pyplot):
    results = GammaCox(polio["cases"]).fit()
    (ax,) = results.plot_rate(smoothed=False).axes
    assert ax.get_ylabel() == "filtered rate"
    assert_allclose(ax.lines[1].get_ydata(), results.filtered_rate()["mean"])
