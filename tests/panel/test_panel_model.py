"""The default model for many series: its laws, its state, and what it makes of calendars and suspect data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import inarx
from inarx import forecast_many
from inarx.panel.many import read_job
from inarx.panel.pool import Pool, future_of
from inarx.panel.reading import read_panel
from inarx.predictive.negbin_mixture import NegativeBinomialMixtures, components


@pytest.fixture
def rng():
    return np.random.default_rng(7)


def wide(values, freq="D"):
    return pd.DataFrame(values, pd.date_range("2020-01-06", periods=len(values), freq=freq)).add_prefix("item")


def panel_of(data, steps):
    return read_panel(data, None, steps, read_job(data, None, {}, model="auto").schema)[0]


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
    pool, series = Pool.learn(early), np.arange(30)
    state = pool.start(early)
    at_once, moves = pool.advance(state, whole.cut(series, early.ends, whole.ends, 0))
    by_night = state
    for night in range(140, 150):
        by_night = pool.advance(by_night, whole.cut(series, np.full(30, night), np.full(30, night + 1), 0))[0]
    assert all(by_night[name].tobytes() == at_once[name].tobytes() for name in state)
    assert all(at_once[name].shape == state[name].shape for name in state)
    updated = pool.with_moves(moves).forecast(at_once, future_of(whole)).law.mean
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
