"""UnobservedComponents, against KFAS, dense matrices, a filter on a grid and simulation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats

import inarx
from inarx import UnobservedComponents
from inarx.cli.main import main
from inarx.models.unobserved_components.structure import Structure
from inarx.predictive.laws import CountLaws
from inarx.predictive.lognormal import NormalPredictorLaws
from tests.helpers import assert_same_results, estimation_warnings_allowed

DRIVERS = "drivers_killed ~ law + fourier(12, 1)"
# By R's KFAS 1.5.1: the data, formula, options and blanked rows, the estimates, the first one's error, and llf.
KFAS = [
    (
        ("road_deaths", "van_drivers_killed ~ law", {"seasonal": 12, "stochastic_seasonal": False}, []),
        ({"law": -0.2763852, "sigma2.level": 0.0005952299}, 0.1479984, None),
    ),
    (
        ("road_deaths", DRIVERS, {"distribution": "negbin"}, []),
        ({"law": -0.2068228, "sigma2.level": 0.0004853369, "dispersion": 0.009745714}, 0.07844383, -830.135233),
    ),
    (
        ("road_deaths", DRIVERS, {"exposure": "kms"}, [*range(19, 30), 99]),
        ({"law": -0.1424939, "sigma2.level": 0.008579304}, 0.1413838, -789.895812),
    ),
    (
        (
            "polio",
            "cases ~ I((t - 72) / 1000) + fourier(12, 2)",
            {"level": "deterministic constant", "autoregressive": 1},
            [],
        ),
        ({"I((t - 72) / 1000)": -3.391179, "ar.L1": 0.7134757, "sigma2.ar": 0.2730997}, 3.206103, -251.746283),
    ),
    (
        ("robbery_convictions", "convicted ~ from_2001", {"distribution": "binomial", "trials": "tried"}, []),
        ({"from_2001": 1.173372, "sigma2.level": 0.01149671}, 0.305704, -338.568938),
    ),
]


@pytest.mark.parametrize(("given", "expected"), KFAS)
def test_the_estimates_are_those_of_kfas(given, expected):
    name, formula, options, missing = given
    params, error, llf = expected
    frame = inarx.datasets.load(name).astype(float).assign(t=lambda frame: np.arange(len(frame)))
    frame.loc[frame.index[missing], formula.split()[0]] = np.nan
    model = UnobservedComponents.from_formula(formula, frame, **{"distribution": "poisson"} | options)
    results = model.fit(cov_type="oim")
    assert_allclose(results.params[list(params)], list(params.values()), rtol=1e-3)
    assert_allclose(results.bse[next(iter(params))], error, rtol=1e-3)
    assert llf is None or results.llf == pytest.approx(llf, abs=1e-3)


def test_the_state_space_form_is_that_of_statsmodels():
    options = {"seasonal": 4, "autoregressive": 2, "freq_seasonal": [{"period": 9.5, "harmonics": 2}]}
    theirs = sm.tsa.UnobservedComponents(np.zeros(30), "local linear trend", **options)
    values = dict(zip(theirs.param_names, [1, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, -0.3]))
    theirs.update(list(values.values()))
    form = Structure("local linear trend", 4, True, ((9.5, 2, True),), 2).form(values)
    assert_allclose(form.loading, theirs["design"][0])
    assert_allclose(form.transition, theirs["transition"], atol=1e-15)
    assert_allclose(np.diag(form.noise), theirs["selection"] @ theirs["state_cov"] @ theirs["selection"].T)


@pytest.mark.parametrize("bounded", [False, True])
def test_the_smoother_is_laplace_s_method_on_dense_matrices(bounded):
    rng, n = np.random.default_rng(0), 30
    y, x = rng.binomial(20, rng.beta(8, 10, n)).astype(float), rng.normal(size=(n, 1))
    y[[3, 17, -1]] = np.nan
    options = {"level": "local linear trend", "damped_trend": True, "seasonal": 3, "autoregressive": 2}
    options |= {"freq_seasonal": [{"period": 8, "harmonics": 1}], "stochastic_freq_seasonal": [False]}
    options |= {"distribution": "betabinomial", "trials": np.full(n, 20)} if bounded else {"distribution": "negbin"}
    model = UnobservedComponents(y, x, **options)
    values = dict(zip(model.param_names[1:], [0.02, 0.003, 0.9, 0.01, 0.5, -0.2, 0.05, 0.04]))
    results = model.fit(fixed=values, cov_type="oim")

    # z is the coefficient, the first state, and every later standardised noise.
    form = model.family.structure.form(values)
    size = len(form.noise)
    state = np.zeros((size, 1 + n * size))
    state[:, 1 : 1 + size] = np.diag(form.flat * 1.0)
    state[-2:, size - 1 : size + 1] = np.linalg.cholesky(form.start[-2:, -2:])
    states = [state]
    for t in range(1, n):
        states.append(form.transition @ states[-1])
        states[-1][:, 1 + t * size : 1 + (t + 1) * size] = np.diag(np.sqrt(form.noise))
    seen = ~np.isnan(y)
    design = (form.loading @ np.array(states) + x * np.eye(1 + n * size)[0])[seen]
    prior = np.diag(np.r_[0, ~form.flat, np.ones((n - 1) * size)])

    def terms(eta):
        if bounded:
            return stats.betabinom.logpmf(y[seen], 20, 24 * special.expit(eta), 24 * special.expit(-eta))
        return stats.nbinom.logpmf(y[seen], 25, 25 / (25 + np.exp(eta)))

    z = np.linalg.lstsq(design, np.full(len(design), 0 if bounded else 2), rcond=None)[0]
    for _ in range(12):
        low, middle, high = (terms(design @ z + step) for step in (-1e-3, 0, 1e-3))
        hessian = prior + design.T * (2 * middle - low - high) / 1e-6 @ design
        z = z + np.linalg.solve(hessian, design.T @ (high - low) / 2e-3 - prior @ z)
    flat = 1 + form.flat.sum()
    llf = middle.sum() - (z @ prior @ z + np.linalg.slogdet(hessian)[1] - flat * np.log(2 * np.pi)) / 2
    covariance = np.linalg.inv(hessian)
    assert results.llf == pytest.approx(llf, abs=1e-4)
    assert_allclose([results.params.iloc[0], results.bse.iloc[0] ** 2], [z[0], covariance[0, 0]], atol=1e-5)
    for name, reading in form.components.items():
        rows = reading @ np.array(states)
        assert_allclose(results.components[name].smoothed, rows @ z, atol=1e-5)
        assert_allclose(results.components[name].smoothed_cov, (rows @ covariance * rows).sum(axis=1), rtol=1e-4)


def test_the_filter_is_close_to_the_exact_one_and_uses_the_past_alone(polio):
    y = polio["cases"].to_numpy(float)
    results = UnobservedComponents(y).fix({"sigma2.level": 0.05})
    grid = np.linspace(-8, 6, 1401)
    moves = stats.norm.pdf(grid[:, None], grid, 0.05**0.5) * 0.01
    law, means, llf = stats.norm.pdf(grid, np.log(y[0] + 0.5) - 4.5, 3), [], []
    for count in y:
        means.append(law @ np.exp(grid))
        law = law * stats.poisson.pmf(count, np.exp(grid))
        llf.append(np.log(law.sum()))
        law = moves @ law / law.sum()
    # The normal law is furthest off just after the outlier of 14 cases.
    errors = np.abs(results.fittedvalues[20:] / means[21:] - 1)
    assert errors.median() < 0.02 and errors.max() < 0.1
    assert results.llf_obs[20:].sum() == pytest.approx(sum(llf[21:]), rel=0.005)

    y[100:] += 5
    changed = UnobservedComponents(y).fix(results.params)
    assert changed.fittedvalues.loc[:100].equals(results.fittedvalues.loc[:100])
    assert changed.level.filtered.loc[:99].equals(results.level.filtered.loc[:99])


@pytest.mark.parametrize(("mean", "trials"), [(3, None), (3e6, None), (30, 100), (3e4, 1e5)])
def test_the_laws_are_smooth_mixtures_at_any_size(mean, trials):
    centre = np.log(mean) if trials is None else special.logit(mean / trials)
    bounds = None if trials is None else np.array([float(trials)])
    laws = NormalPredictorLaws(np.array([centre]), np.array([0.04]), np.zeros(1), np.array([np.inf]), bounds)
    levels = np.linspace(0.01, 0.99, 15)
    counts = laws.quantile(levels)
    predictors = centre + 0.2 * special.ndtri((np.arange(20_000) + 0.5) / 20_000)[:, None]
    given = stats.poisson(np.exp(predictors)) if trials is None else stats.binom(trials, special.expit(predictors))
    exact = given.cdf(counts).mean(axis=0)
    assert_allclose(laws.cdf(counts)[0], exact, atol=1e-3)
    assert (exact > levels - 1e-3).all() and (laws.cdf(counts - 1)[0] < levels).all()
    assert_allclose(np.exp(laws.logpmf(counts[:, 7] * 1.0)), laws.pmf(counts[:, [7]])[0], rtol=1e-6)


def test_a_placebo_law_on_a_drifting_level_is_seldom_significant():
    rng = np.random.default_rng(1)
    law = (np.arange(80) >= 40)[:, None] * 1.0
    samples = rng.poisson(30 * np.exp(rng.normal(0, 0.06, (60, 80)).cumsum(axis=1)))
    pvalues = [UnobservedComponents(y, law, distribution="poisson").fit().pvalues.iloc[0] for y in samples]
    assert 1 <= np.count_nonzero(np.array(pvalues) < 0.05) <= 7


def test_a_variance_of_zero_is_no_warning_and_still_widens_the_intervals():
    y = np.tile([14, 25, 20, 16, 26, 19], 10)
    model = UnobservedComponents(y, (np.arange(60) >= 30) * 1.0, distribution="poisson")
    results = model.fit()
    assert results.params["sigma2.level"] == 0 < results.bse["sigma2.level"]
    assert results.bse.iloc[0] > 1.1 * model.fit(cov_type="oim").bse.iloc[0]
    band = results.level.conf_int()
    assert (band["upper"] - results.level.smoothed).iloc[-1] > 2.1 * results.level.smoothed_cov.iloc[-1] ** 0.5


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("trend() + law", {"level": "smooth trend"}, r"absorb 'trend\(\)'|absorb 'trend'"),
        ("fourier(12, 1)", {"seasonal": 12}, "absorb 'cos12.1'"),
        ("law + I(1 - law)", {}, "absorb"),
        ("law + I(2 * law)", {}, "collinear"),
        ("1", {"damped_trend": True}, "needs a slope"),
        ("1", {"distribution": "binomial"}, "trials"),
        ("1", {"freq_seasonal": [{"period": 12, "harmonics": 7}]}, "harmonics"),
    ],
)
def test_a_model_that_the_data_cannot_settle_is_refused(roads, formula, options, cause):
    with pytest.raises(ValueError, match=cause):
        UnobservedComponents.from_formula(f"drivers_killed ~ {formula}", roads, **options).fit()


def test_a_day_that_is_always_closed_needs_no_effect_of_its_own():
    days = np.arange(140) % 7
    y = np.random.default_rng(0).poisson(np.array([40, 30, 30, 30, 50, 80, 0])[days])
    options = {"seasonal": 7, "stochastic_seasonal": False, "distribution": "poisson"}
    results = UnobservedComponents(y, exposure=1.0 * (days < 6), **options).fit()
    assert_allclose(results.forecast(7, exposure=np.r_[np.ones(6), 0]), y.reshape(-1, 7).mean(axis=0), rtol=0.08)
    assert np.isfinite(results.seasonal.conf_int()).all(axis=None)


def test_two_seasons_may_have_a_harmonic_in_common(roads):
    options = {"seasonal": 12, "stochastic_seasonal": False, "distribution": "poisson"}
    one, two = (
        UnobservedComponents(roads["drivers_killed"], freq_seasonal=more, **options).fit()
        for more in (None, [{"period": 6}])
    )
    assert_allclose(one.params, two.params, rtol=1e-3)


def test_a_pulse_among_the_held_back_rows_is_estimated(roads):
    roads.loc["1969-05", "drivers_killed"] *= 3
    model = UnobservedComponents.from_formula("drivers_killed ~ pulse('1969-05')", roads, seasonal=12)
    assert model.fit().params.iloc[0] == pytest.approx(np.log(3), abs=0.2)


def test_a_dummy_on_zeros_rules_out_no_count():
    y = np.r_[np.random.default_rng(0).poisson(0.5, 97), 0, 0, 0]
    with pytest.warns(inarx.BoundaryWarning, match="one side"):
        results = UnobservedComponents(y, pd.DataFrame({"law": np.arange(100) >= 97})).fit()
    assert results.conf_int().loc["law", 1] > 0


@pytest.mark.parametrize("name", ["zeros", "spike", "polio", "millions"])
def test_a_long_forecast_stays_near_the_counts(polio, name):
    walk = np.random.default_rng(0).normal(0, 0.02, 100).cumsum()
    series = {"zeros": np.zeros(60), "spike": 500 * np.eye(80)[40], "millions": np.round(2e6 * np.exp(walk))}
    y = series.get(name, polio["cases"])
    with estimation_warnings_allowed():
        forecast = UnobservedComponents(y).fit().get_forecast(120)
    table = forecast.summary_frame()
    assert table["mean"].min() > 0 and table["mean"].max() <= 1.5 * y.max() + 0.1
    assert table["upper"].max() <= 5 * y.max() + 2
    assert np.isfinite(forecast.total().quantile(0.95))


@pytest.mark.parametrize("place", [0, 30, 58])
@pytest.mark.parametrize("options", [{"seasonal": 12}, {"distribution": "poisson"}, {"damped_trend": True}])
def test_a_lone_spike_is_neither_growth_nor_a_season(place, options):
    with estimation_warnings_allowed():
        results = UnobservedComponents(500 * np.eye(60)[place], level="local linear trend", **options).fit()
    assert results.converged
    assert max(results.fittedvalues.max(), results.forecast(60).max()) < 2500


def test_one_failure_among_successes_is_treated_as_one_success_among_failures():
    options = {"level": "local linear trend", "distribution": "binomial", "trials": np.full(60, 20)}
    with estimation_warnings_allowed():
        one, other = (UnobservedComponents(y, **options).fit() for y in (20 * np.eye(60)[30], 20 - 20 * np.eye(60)[30]))
    assert_allclose(one.params, other.params, rtol=1e-3)


def test_an_outbreak_after_zeros_keeps_its_growth_and_its_turn():
    rate = np.r_[np.zeros(100), 300 * np.exp(-((np.arange(-20, 9) / 8) ** 2))]
    y = np.random.default_rng(0).poisson(rate)
    rising, falling = (UnobservedComponents(part, level="smooth trend").fit() for part in (y[:112], y))
    assert rising.forecast(3).iloc[-1] > 1.5 * y[111]
    assert falling.forecast(3).iloc[-1] < 0.7 * y[-1]


def test_a_total_is_not_much_wider_than_it_need_be_where_nothing_drifts():
    rng = np.random.default_rng(0)
    step = np.arange(112)[:, None] >= 66
    covered = []
    for y in rng.poisson(10, (20, 100)):
        forecast = UnobservedComponents(y, step[:100] * 1.0, distribution="poisson").fit().get_forecast(12, step[100:])
        lower, upper = np.ravel(forecast.total().conf_int())
        covered.append(stats.poisson.cdf(upper, 120) - stats.poisson.cdf(lower - 1, 120))
    assert 0.93 < np.mean(covered) < 0.98


def test_wide_laws_are_scored_as_their_tables_would():
    laws = NormalPredictorLaws(np.log([3e4, 5e4]), np.array([0.01, 0.2]), np.array([0, 0.05]), np.full(2, 13.0))
    y = np.array([25_000.0, 90_000.0])
    assert_allclose(laws.distances(y), CountLaws.distances(laws, y), rtol=1e-5)


@pytest.mark.parametrize("options", [{"level": True}, {"trend": True}, {"stochastic_level": True}])
def test_statsmodels_switches_are_told_the_names_of_the_levels(options):
    with pytest.raises((TypeError, ValueError), match="local linear trend"):
        UnobservedComponents(np.arange(20), **options)


def test_runaway_growth_is_refused_and_the_summary_gives_its_pace():
    y = np.random.default_rng(0).poisson(np.exp(0.15 * np.arange(50)))
    results = UnobservedComponents(y, level="local linear trend").fit()
    lower, upper = results.trend.conf_int().iloc[-1]
    assert 0.1 < lower < 0.15 < upper < 0.2
    assert f"{100 * np.expm1(results.trend.conf_int(0.2).iloc[-1, 0]):+.3g}%" in str(results.summary(0.2))
    with pytest.raises(ValueError, match="damped_trend"):
        results.forecast(1000)


def test_comparisons_do_not_depend_on_the_units_of_a_regressor(roads):
    def fit(formula):
        return UnobservedComponents.from_formula(formula, roads, distribution="negbin").fit()

    small, plain, scaled = (fit(DRIVERS.replace("law", term)) for term in ("1", "law", "I(law / 1000)"))
    assert scaled.llf - plain.llf == pytest.approx(np.log(1000))
    assert scaled.aic == pytest.approx(plain.aic, abs=1e-3)
    table = inarx.compare({"plain": plain, "scaled": scaled})
    assert_allclose(table.loc["plain"], table.loc["scaled"], rtol=1e-5)
    for results in (plain, scaled):
        assert results.compare_lr_test(small).pvalue == pytest.approx(plain.pvalues["law"], rel=0.2)


def test_bounded_counts_have_odds_ratios_and_forecasts_that_match_their_paths():
    robbery = inarx.datasets.load("robbery_convictions")
    model = UnobservedComponents.from_formula("convicted ~ from_2001", robbery, trials="tried")
    results = model.fix({"from_2001": 1.0, "sigma2.level": 0.02, "dispersion": 0.03})
    future = {"exog": {"from_2001": 1}, "trials": [20, 30, 40]}
    forecast = results.get_forecast(3, **future)
    paths = results.simulate(3, 40_000, rng=0, **future).to_numpy()
    points = np.arange(0, 41, 5)
    assert_allclose((paths[..., None] <= points).mean(axis=1), forecast.cdf(points), atol=0.01)
    assert "odds ratio" in str(results.summary())
    assert 1 < results.effects().iloc[0, 0] < np.e


def test_several_seasons_are_saved_and_plotted(tmp_path, pyplot):
    hours = np.arange(24 * 14)
    seasons = 0.5 * np.cos(2 * np.pi * hours / 24), 0.3 * np.sin(2 * np.pi * hours / 168)
    y = np.random.default_rng(0).poisson(500 * np.exp(sum(seasons)))
    given = [{"period": 24, "harmonics": 1}, {"period": 168, "harmonics": 1}]
    results = UnobservedComponents(y, freq_seasonal=given, distribution="poisson").fit()
    assert_allclose([one.smoothed for one in results.freq_seasonal], seasons, atol=0.03)
    assert results.trend is None and results.seasonal is None
    results.save(tmp_path / "fit.json")
    assert_same_results(inarx.load(tmp_path / "fit.json"), results)
    titles = [ax.get_title("left") for ax in results.plot_components("filtered").axes[1:]]
    assert titles == ["level", "freq_seasonal_24(1)", "freq_seasonal_168(1)"]


def test_the_command_fits_it(roads, tmp_path, capsys):
    roads.to_csv(tmp_path / "roads.csv")
    options = ["--model", "UnobservedComponents", "--option", "seasonal=12", "--option", "level=smooth trend"]
    assert main(["fit", str(tmp_path / "roads.csv"), "van_drivers_killed ~ law", "--time", "month", *options]) == 0
    assert "Current growth" in capsys.readouterr().out
