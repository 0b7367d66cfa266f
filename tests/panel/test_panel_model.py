"""The default model for many series: its laws, its state, and what it makes of calendars and suspect data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import inarx
from inarx import forecast_many
from inarx.panel.job import read_job
from inarx.panel.pool import Pool
from inarx.predictive.negbin_mixture import NegativeBinomialMixtures, components


@pytest.fixture
def rng():
    return np.random.default_rng(7)


def wide(values, freq="D"):
    return pd.DataFrame(values, pd.date_range("2020-01-06", periods=len(values), freq=freq)).add_prefix("item")


def panel_of(data, steps):
    return read_job(data, None, {}, model="auto").read_panel(data, None, steps)[0]


@pytest.mark.parametrize(("mean", "extra"), [(0.01, 0.1), (3, 0.001), (2, 60), (40, 5), (900, 0.01), (2e4, 300)])
@pytest.mark.parametrize("shape", [(-1, 0.3, -1), (-4, 3, -3), (2, -3, 3)])
def test_a_mixture_agrees_with_sums_over_scipys_laws(mean, extra, shape):
    arguments = np.array([float(mean)]), np.array([float(extra)]), np.array([shape], float)
    laws, k = NegativeBinomialMixtures(*components(*arguments)), np.arange(150_000)
    parts = zip(*(one[0] for one in components(*arguments)))
    pmf = sum(weight * stats.nbinom.pmf(k, size / more, 1 / (1 + more)) for weight, size, more in parts)
    cdf, levels = pmf.cumsum(), np.array([0.01, 0.5, 0.999])
    assert_allclose([pmf @ k, pmf @ (k - mean) ** 2], [mean, mean * (1 + extra)], rtol=1e-5)
    assert_allclose(laws.quantile(levels)[0], np.searchsorted(cdf, levels))
    for y in (0, 1, round(mean), round(3 * mean) + 5):
        found = np.ravel(laws.distances(np.array([float(y)])))
        assert_allclose(found, [pmf @ pmf, ((cdf - (k >= y)) ** 2).sum()], rtol=2e-6)


def test_advancing_a_state_is_filtering_the_whole_history(rng):
    data = wide(rng.poisson(rng.gamma(3, 3, 30) * (1 + 0.5 * (np.arange(150) % 7 == 5))[:, None]))
    early, whole = panel_of(data[:140], 7), panel_of(data, 7)
    groups = np.full(30, "", object)
    pool = Pool.learn(early, groups, None, None)
    state = pool.start(early, groups)
    at_once, (moves,) = pool.advance(state, whole, whole.ends)
    by_night = state
    for night in range(140, 150):
        by_night = pool.advance(by_night, whole, np.full(30, night + 1))[0]
    assert all(by_night[name].tobytes() == at_once[name].tobytes() for name in state)
    assert all(at_once[name].shape == state[name].shape for name in state)
    updated = pool.with_moves(moves).forecast(at_once, whole).law.mean
    assert_allclose(updated.ravel(), forecast_many(data, 7).predicted_mean, rtol=0.08)


@pytest.mark.parametrize("ago", [1, 3, 60])
def test_a_bulk_order_is_reported_and_does_not_rule(ago, rng):
    data = wide(rng.poisson(14, (200, 10)))
    data.iloc[-ago, 0] = 50_000
    forecast = forecast_many(data, 28)
    assert 350 < forecast.total().quantile(0.5)["item0"] < 430
    assert forecast.report["status"].tolist() == ["warned"] + ["ok"] * 9
    assert str(data.index[-ago].date()) in forecast.report["message"]["item0"]


def test_a_short_stock_out_is_passed_over_and_a_long_one_is_the_end(rng):
    data = wide(rng.poisson(14, (400, 10)))
    data.iloc[-7:, 0] = data.iloc[-12:-2, 1] = 0
    forecast = forecast_many(data, 14)
    means = forecast.predicted_mean.groupby(level=0).mean()
    assert means["item0"] > 7 and means["item1"] > 11
    assert forecast.report["message"].str.contains("run of zeros").tolist() == [True] * 2 + [False] * 8
    assert forecast.report["status"].tolist() == ["warned"] + ["ok"] * 9
    data.iloc[-150:, 2] = 0
    assert forecast_many(data, 14).predicted_mean["item2"].max() < 1


def test_growth_and_decline_go_on(rng):
    means = 500 * np.exp(np.outer(np.arange(-20, 1), np.linspace(-0.1, 0.1, 40)))
    forecast = forecast_many(wide(rng.poisson(means[:-3]), "YS"), 3).predicted_mean
    assert_allclose(forecast.to_numpy()[2::3], 500, rtol=0.2)


def test_dates_that_stand_out_need_no_option(rng):
    data = wide(rng.poisson(10, (1410, 8)))
    days = data.index
    data.loc[(days.month == 12) & (days.day == 25)] = 0
    data.loc[(days.month == 11) & (days.day_of_week == 3) & (days.day >= 22) & (days.day <= 28)] *= 3
    means = forecast_many(data, 45).predicted_mean["item0"]
    assert means["2023-12-25"] < 1 and means["2023-11-23"] > 24
    assert means.drop(pd.to_datetime(["2023-12-25", "2023-11-23"])).between(8.5, 11.5).all()


def test_one_shop_among_many_is_shut_on_a_date(rng):
    data = wide(rng.poisson(15, (1445, 25)))
    data.loc[(data.index.month == 12) & (data.index.day == 25), "item0"] = 0
    means = forecast_many(data, 7).predicted_mean.xs("2023-12-25", level=1)
    assert means["item0"] < 2 and means.drop("item0").between(11, 19).all()


def test_a_regressor_that_is_constant_within_each_series_is_reported(rng):
    table = wide(rng.poisson(5, (40, 4))).rename_axis("ds").reset_index().melt("ds", None, "unique_id", "y")
    report = forecast_many(table.assign(size=table.index // 40), 2, formula="y ~ size", exog={"size": 1}).report
    assert (report["status"] == "warned").all() and report["message"].str.contains("groups=").all()


def test_holidays_that_move_are_learnt_from_a_table(rng):
    data, days = wide(rng.poisson(20, (300, 8))), pd.to_datetime(["2020-02-11", "2020-05-20", "2020-11-05"])
    data.loc[days[:2]] = rng.poisson(4, (2, 8))
    means = forecast_many(data, 7, holidays=dict.fromkeys(days, "fair")).predicted_mean["item0"]
    assert 2 < means[days[2]] < 7 and means.drop(days[2]).between(17, 23).all()


def test_a_new_product_borrows_from_its_group(rng):
    months = np.arange(36) % 12
    means = np.column_stack([np.where(months < 3, 90, 30)] * 10 + [np.full(36, 2)] * 10)
    data = wide(rng.poisson(means), "MS").astype(float)
    data[["item0", "item19"]] = np.nan
    groups = pd.Series(["coats"] * 10 + ["bolts"] * 10, data.columns)
    forecast = forecast_many(data, 6, groups=groups)
    assert_allclose(forecast.predicted_mean["item0"], [90] * 3 + [30] * 3, rtol=0.25)
    assert_allclose(forecast.predicted_mean["item19"], 2, rtol=0.4)
    table = data.rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="y")
    table["kind"] = table["unique_id"].map(groups)
    by_column = forecast_many(table.sample(frac=1, random_state=0), 6, groups="kind", chunk_size=3)
    assert_allclose(by_column.predicted_mean.loc[forecast.index], forecast.predicted_mean)
    table.loc[40, "kind"] = "bolts"
    with pytest.warns(inarx.ForecastWarning, match="two groups"):
        forecast_many(table, 6, groups="kind")


def test_a_window_hides_what_came_before(rng):
    data = wide(rng.poisson(5, (90, 6)))
    changed = data.copy()
    changed.iloc[:50] *= 9
    one, other = (forecast_many(table, 3, window=40) for table in (data, changed))
    assert_frame_equal(one.summary_frame(), other.summary_frame())
    assert (one.report["nobs"] == 40).all()


def after(data, known, steps, nightly):
    """The forecast from a fit to all the rows, or to the first so many and an update with the others."""
    if nightly:
        return inarx.fit_many(data[:known], steps).update(data[known:]).get_forecast()
    return forecast_many(data, steps)


@pytest.mark.parametrize(("freq", "length", "age", "stray"), [("D", 800, 60, 0), ("D", 730, 40, 1), ("MS", 72, 15, 0)])
def test_zeros_before_a_launch_are_no_season(freq, length, age, stray, rng):
    data = wide(rng.poisson(30, (length, 3)), freq)
    data.iloc[:-age] = 0
    data.iloc[3] = stray
    assert forecast_many(data, 12).predicted_mean.between(18, 45).all()


@pytest.mark.parametrize("nightly", [False, True])
def test_a_weekly_pattern_that_changed_is_followed(nightly, rng):
    days = np.arange(7 * 70)
    means = np.where(days % 7 == 6, np.where(days < 7 * 55, 0, 60), np.where((days % 7 == 2) & (days > 7 * 55), 15, 60))
    forecast = after(wide(rng.poisson(means, (2, len(days))).T), 7 * 55, 7, nightly)
    assert_allclose(forecast.predicted_mean["item0"], [60, 60, 15, 60, 60, 60, 60], rtol=0.3)


def test_the_last_day_of_the_month_is_pooled_across_series(rng):
    data = wide(rng.poisson(2, (295, 40)))
    data.loc[data.index.is_month_end] = rng.poisson(5, (9, 40))
    means = forecast_many(data, 7).predicted_mean.groupby(level=1).mean()
    assert_allclose(means, np.where(means.index.is_month_end, 5, 2), rtol=0.15)


@pytest.mark.parametrize("nightly", [False, True])
@pytest.mark.parametrize(("counts", "ratio"), [([0] * 14, 0), ([3000], 3), ([300], 0.3)])
def test_a_departure_is_one_future_among_two(counts, ratio, nightly, rng):
    data = wide(rng.poisson(1000, (120, 6)))
    data.iloc[-len(counts) :, 0] = counts
    forecast = after(data, 100, 3, nightly)
    total = forecast["item0"].total()
    paths = forecast.simulate(2000, rng=0).loc["item0"].sum()
    for mean in (3000, 3000 * ratio):
        chance = total.cdf(1.15 * mean) - total.cdf(0.85 * mean - 1)
        assert chance > 0.2 and paths.between(0.85 * mean, 1.15 * mean).mean() == pytest.approx(chance, abs=0.04)
    assert forecast.report["status"].tolist() == ["warned"] + ["ok"] * 5


def test_a_jump_that_lasts_is_the_new_level(rng):
    data = wide(rng.poisson(1000, (60, 6)), "MS")
    data.iloc[-3:, 0] = rng.poisson(3000, 3)
    assert_allclose(forecast_many(data, 3).predicted_mean["item0"], 3000, rtol=0.1)


def test_paths_and_totals_agree_on_the_chance_of_no_sale(rng):
    forecast = forecast_many(wide(rng.poisson(8, (200, 12)) * (rng.random((200, 12)) < 0.07)), 10)
    empty = (forecast.simulate(5000, rng=0).groupby(level=0, sort=False).sum() == 0).mean(axis=1)
    assert_allclose(empty, forecast.total().pmf(0), atol=0.03)
    assert empty.mean() == pytest.approx(0.93**10, abs=0.08)


def priced(rng, elasticity, rise):
    """Series whose levels wander, and whose prices each rise once."""
    prices = np.where(np.arange(300)[:, None] < rng.integers(50, 250, 25), 2, 2 * rise)
    means = 30 * np.exp(rng.normal(0, 0.03, prices.shape).cumsum(axis=0)) * (prices / 2) ** elasticity
    columns = {"y": wide(rng.poisson(means)).unstack(), "price": wide(prices).unstack()}
    return pd.DataFrame(columns).rename_axis(["unique_id", "ds"]).reset_index()


@pytest.mark.parametrize(("elasticity", "rise"), [(0, 1.03), (-2, 1.3)])
def test_a_price_is_judged_against_the_moving_level(elasticity, rise, rng):
    results = inarx.fit_many(priced(rng, elasticity, rise), 3, formula="y ~ np.log(price)")
    errors = (results.params["np.log(price)"] - elasticity) / results.params["np.log(price).se"]
    assert abs(errors.mean()) < 2.5 and errors.abs().max() < 3.5
    usual, cut = (results.get_forecast(exog={"price": 2 * rise * share}) for share in (1, 0.5))
    relative = [one.variance / one.predicted_mean**2 - 1 / one.predicted_mean for one in (usual, cut)]
    added = (np.log(2) * results.params["np.log(price).se"]) ** 2
    assert (relative[1] - relative[0]).mean() > 0.7 * added.mean()


def test_the_components_multiply_to_the_mean(rng, pyplot):
    data = wide(rng.poisson(np.where(np.arange(1080) % 7 == 5, 40, 20), (4, 1080)).T)
    data.loc[(data.index.month == 12) & (data.index.day == 25)] = 0
    table = data.rename_axis("ds").reset_index().melt("ds", None, "unique_id", "y")
    table["deal"] = rng.random(len(table)) < 0.2
    table["y"] *= 1 + table["deal"]
    forecast = forecast_many(table.astype({"deal": float}), 7, formula="y ~ deal", exog={"deal": 1}, chunk_size=3)
    parts = forecast.components()
    assert_allclose(parts.prod(axis=1), forecast.predicted_mean)
    own = parts.loc["item0"]
    assert_allclose(own["deal"], 2**0.8, rtol=0.05)
    assert own["week"].max() / own["week"].median() == pytest.approx(2, rel=0.1)
    assert own["25 December"].idxmin() == pd.Timestamp("2022-12-25") and own["25 December"].min() < 0.1
    assert_allclose(forecast.plot_components("item0").axes[0].lines[0].get_ydata(), forecast.predicted_mean["item0"])


@pytest.mark.parametrize(("shares", "length", "stride"), [([0.8, 0.4], 100, 1), ([0.9, 0.7, 0.5], 10, 2)])
def test_a_state_learns_that_its_newest_counts_are_incomplete(shares, length, stride, rng):
    full = wide(rng.poisson(400, (length + 16 * stride, 4)), "7D")
    state = inarx.fit_many(full[:length], 1)
    for stop in range(length + stride, len(full) + 1, stride):
        rows = full[stop - len(shares) - stride : stop].copy()
        rows.iloc[-len(shares) :] = rng.binomial(rows.iloc[-len(shares) :], np.array(shares)[:, None])
        state = state.update(rows)
    means = state.get_forecast().predicted_mean
    assert_allclose(means, 400, rtol=0.06)
    assert_allclose(state.update(rows).get_forecast().predicted_mean, means)


def test_a_correction_now_and_then_is_no_habit(rng):
    full = wide(rng.poisson(400, (110, 4)))
    state = inarx.fit_many(full[:100], 1)
    direct = state.update(full[100:])
    for stop in range(101, 111):
        state = state.update(full[stop - 2 : stop] // np.array([[1], [1 + (stop in (103, 107))]]))
    assert_allclose(state.get_forecast().predicted_mean, direct.get_forecast().predicted_mean)


def test_one_short_rising_series_does_not_explode():
    births = [3, 4, 3, 6, 5, 9, 14, 22, 41, 77, 152, 335, 436]
    forecast = forecast_many(wide(births, "YS"), 3)
    assert forecast.predicted_mean.between(436, 3 * 436).all()


def test_a_surge_far_above_all_earlier_counts_may_end(rng):
    """Two quiet years say nothing of whether a wave that has grown thirtyfold will go on or turn."""
    means = 200 * np.exp(np.append(np.zeros(100), np.linspace(0, 3.4, 14)) + rng.normal(0, 0.08, (8, 114))).T
    counts = pd.DataFrame(rng.poisson(means), pd.date_range("2020-01-05", periods=114, freq="W"))
    last = forecast_many(counts, 4).summary_frame(alpha=0.1).groupby(level=0).last()
    assert (last["lower"] < 0.7 * counts.iloc[-1]).all()
    assert (last["upper"] > 1.5 * counts.iloc[-1]).all()
