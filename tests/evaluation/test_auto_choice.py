"""`auto` finds what is plainly there, and leaves out what is not."""

import numpy as np
import pandas as pd
import pytest

import inarx
from tests.helpers import estimation_warnings_allowed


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
    y = np.random.default_rng(0).poisson(4, 100)
    simple, lowest = auto(y), auto(y, criterion="aic")
    assert simple.df_model == 1 < lowest.df_model
    assert simple.candidates.loc[lowest.candidates.index[0], "status"] == "passed over"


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
    assert not auto(y).candidates.index.str.contains(r"season|12, [2-8]").any()
