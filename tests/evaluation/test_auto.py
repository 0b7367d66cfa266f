"""`auto` finds what is plainly there, leaves out what is not, and returns a fit that can forecast."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import inarx
from inarx.evaluation.selection import moments_ahead
from inarx.predictive.negbin_mixture import NegativeBinomialMixtures
from tests.helpers import estimation_warnings_allowed, fit_quietly


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def auto(*args, **options):
    with estimation_warnings_allowed():
        return inarx.auto(*args, **options)


@pytest.mark.parametrize("growth", [0.03, -0.03])
def test_an_obvious_trend_is_extrapolated(rng, growth):
    mean = 60 * np.exp(growth * (np.arange(100) - 40))
    results = auto(rng.negative_binomial(20, 20 / (20 + mean[:80])))
    np.testing.assert_allclose(results.forecast(20), mean[80:], rtol=0.2)


def test_a_shift_in_level_is_not_taken_for_a_trend(rng):
    results = auto(rng.poisson(np.repeat([10, 20], 50)))
    assert results.forecast(50).iloc[-1] < 25


def test_a_trend_in_the_formula_is_not_added_again(rng):
    frame = pd.DataFrame({"y": rng.poisson(np.linspace(2, 20, 60)), "t": np.arange(60)})
    assert not auto("y ~ t", frame).candidates.index.str.contains("trend()", regex=False).any()


def test_underdispersed_counts_get_a_narrow_forecast(rng):
    results = auto(rng.binomial(10, 0.77, 150))
    assert "nu" in results.params
    assert results.get_forecast(1).var_pred_mean.iloc[0] == pytest.approx(10 * 0.77 * 0.23, rel=0.3)


@pytest.mark.parametrize("is_overdispersed", [False, True])
def test_trials_give_a_bounded_model(rng, is_overdispersed):
    tried = rng.integers(10, 30, 120)
    frame = pd.DataFrame({"y": rng.binomial(tried, rng.beta(6, 2, 120) if is_overdispersed else 0.75), "tried": tried})
    results = auto("y ~ 1", frame, trials="tried")
    assert ("dispersion" in results.params) == is_overdispersed
    forecast = results.get_forecast(1, trials=[20])
    assert forecast.predicted_mean.iloc[0] == pytest.approx(15, rel=0.1)
    assert forecast.cdf(20).iloc[0] == pytest.approx(1)
    assert auto(frame["y"], trials=tried).llf == pytest.approx(results.llf)


def test_extra_zeros_about_a_moving_mean_get_a_zero_inflated_law():
    params = {"omega": 3, "alpha.L1": 0.3, "beta.L1": 0.4, "inflation": 0.2}
    assert "inflation" in auto(inarx.INGARCH.generate_sample(params, 200, distribution="zip", rng=0)).params


def test_a_thin_gain_is_passed_over_unless_the_criterion_is_named():
    y = np.random.default_rng(0).poisson(4, 500)
    simple, lowest = auto(y), auto(y, criterion="aic")
    assert simple.df_model == 1 < lowest.df_model
    assert lowest.candidates["aic"].dropna().is_monotonic_increasing


def test_large_counts_are_spared_the_long_sums_and_keep_their_dependence():
    y = inarx.INGARCH.generate_sample([40_000, 0.8, 0.001], 69, order=(1, 0), distribution="negbin", rng=0)
    results = auto(y)
    assert not results.candidates.index.str.contains("CompoundPoisson|thinning|order=2").any()
    assert np.corrcoef(results.fittedvalues[-60:], y[-60:])[0, 1] > 0.5


def test_a_season_of_zeros_is_found_without_an_additive_season(rng):
    y = pd.Series(rng.poisson(np.tile([0] * 6 + [20] * 6, 3)), pd.period_range("2020-01", periods=36, freq="M"))
    results = auto(y)
    assert not results.candidates.index.str.contains("identity.*(?:fourier|season)").any()
    assert results.forecast(12).iloc[2] < 1 < 10 < results.forecast(12).iloc[8]


def test_a_few_lumps_do_not_earn_a_rich_season():
    y = pd.Series(0, pd.period_range("2020-01", periods=36, freq="M"))
    y.iloc[[1, 4, 5, 13, 19, 22, 28, 33]] = [12, 40, 7, 25, 90, 18, 31, 9]
    assert not auto(y).candidates.index[:1].str.contains(r"season|12, [2-8]").any()


@pytest.mark.parametrize("seed", [1, 3])
def test_a_shop_that_is_closed_on_sundays(seed, tmp_path):
    days = pd.date_range("2023-01-02", periods=280)
    days = days[days.day_of_week < 6]
    sold = pd.Series(np.random.default_rng(seed).poisson(np.where(days.day_of_week == 5, 40, 10)), days)
    with pytest.warns(inarx.InarxWarning, match="every Sunday"):
        results = auto(sold, gaps="missing")
    means = results.forecast(14)
    np.testing.assert_allclose(means, np.where(means.index.day_of_week == 5, 40, 10), rtol=0.3)
    assert (results.fittedvalues.index.day_of_week == 0).any()
    assert any("no count in 1 of the cycle's 7 seasons" in note for note in results.notes)
    results.save(tmp_path / "fit.json")
    again = inarx.load(tmp_path / "fit.json")
    assert again.notes == results.notes
    assert again.forecast(14).equals(means)


@pytest.mark.parametrize(
    "y",
    [
        [7, 2, 0, 3, 2, 0, 3, 0],
        2 * np.random.default_rng(0).poisson(2, 60),
        [0, 0, 0, 21, 0, 0, 0, 0, 18, 0, 0, 0] * 3,
        [5, 3, 6, 4, 7, 2] * 5 + [0] * 40,
    ],
    ids=["short", "in pairs", "lumpy", "stopped"],
)
def test_a_count_of_one_stays_possible(y):
    results = auto(y)
    assert results.get_forecast(1).pmf(1).iloc[0] > 0.1 / len(y)
    assert results.candidates["status"].iloc[0] == "fitted"


def test_a_winner_does_not_need_regressors_that_are_missing(rng):
    x = rng.normal(size=100)
    frame = pd.DataFrame({"y": inarx.INAR.generate_sample([0.7, 0.5, 0.5], 100, exog=x, rng=rng), "x": x}, dtype=float)
    frame.iloc[-2:] = np.nan
    results = auto("y ~ x", frame)
    assert 2 < results.forecast(1, exog={"x": 0}).iloc[0] < 12
    assert results.candidates["message"].str.contains("'x' is missing").any()


def test_fast_growth_is_not_taken_for_a_runaway(rng):
    y = rng.poisson(np.exp(0.3 * np.arange(25)))
    assert auto(y).forecast(1).iloc[0] == pytest.approx(np.exp(7.5), rel=0.15)


def test_zeros_alone_come_with_a_warning_and_leave_a_count_possible():
    with pytest.warns(inarx.EstimationWarning, match="constant"):
        forecast = inarx.auto([0] * 30).get_forecast(1)
    assert 0 < forecast.predicted_mean.iloc[0] < 1 / 30


def test_a_level_that_drifts_is_followed_without_a_trend(rng):
    rate = 50 * np.exp(rng.normal(0, 0.05, 200).cumsum())
    forecast = auto(rng.poisson(rate)).get_forecast(50)
    assert forecast.predicted_mean.iloc[0] == pytest.approx(rate[-1], rel=0.2)
    assert forecast.var_pred_mean.iloc[-1] > 3 * forecast.var_pred_mean.iloc[0]
    assert forecast.predicted_mean.iloc[-1] == pytest.approx(forecast.predicted_mean.iloc[0], rel=0.2)


@pytest.mark.parametrize(("start", "drift"), [("2024-01-08", 0), ("2024-01-06", 0.005)])
def test_calls_that_stop_at_night_and_at_weekends(rng, start, drift):
    times = pd.date_range(start, "2024-01-28", freq="2h", inclusive="left")
    level = 3000 * np.exp(rng.normal(0, drift, len(times)).cumsum())
    forecast = auto(pd.Series(rng.poisson(level * is_open(times)), times)).get_forecast(72)
    for values in (forecast.predicted_mean, *forecast.conf_int(0.1).to_numpy().T):
        np.testing.assert_allclose(values, level[-1] * is_open(forecast.index), rtol=0.2, atol=5)


def is_open(times):
    return (times.day_of_week < 5) & (times.hour >= 8) & (times.hour < 18)


@pytest.mark.parametrize(
    ("model", "options"), [(inarx.UnobservedComponents, {"level": "lltrend"}), (inarx.INAR, {}), (inarx.INGARCH, {})]
)
def test_a_trial_forecasts_as_the_model_does(rng, model, options):
    y = rng.poisson(np.linspace(3, 12, 60))
    exposure = rng.uniform(1, 2, 60)
    results = fit_quietly(model(y, exposure=exposure, distribution="poisson", **options) if options else model(y))
    moments = moments_ahead(results.model, results.valid_params, np.full(5, 40), np.arange(5))
    earlier = results.apply(y[:40], **({"exposure": exposure[:40]} if options else {}))
    forecast = earlier.get_forecast(5, exposure=exposure[40:45] if options else None, parameter_draws=0)
    np.testing.assert_allclose(moments, [forecast.predicted_mean, forecast.var_pred_mean])


@pytest.mark.parametrize(("mean", "variance", "y"), [(0.02, 0.021, 0), (3, 3, 4), (2, 200, 0), (4000, 1e6, 2500)])
def test_the_ranked_score_is_the_sum_over_all_counts(mean, variance, y):
    counts = np.arange(50_000)
    chance = min(mean / variance, 1 - 1e-6)
    expected = np.sum((stats.nbinom.cdf(counts, mean * chance / (1 - chance), chance) - (counts >= y)) ** 2)
    laws = NegativeBinomialMixtures(*np.array([1, mean, variance / mean - 1])[:, None, None])
    assert laws.distances(np.array([y], float))[1][0] == pytest.approx(expected, rel=1e-3)
