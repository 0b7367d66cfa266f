"""The baselines, chosen origins and the planner's measures, against sums made by hand."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import inarx

DAYS = pd.date_range("2024-01-01", periods=120)


def sales():
    means = np.outer(np.where(DAYS.day_of_week == 5, 3, 1), [0.5, 4, 30])
    return pd.DataFrame(np.random.default_rng(0).poisson(means), DAYS, list("abc"))


def means_of(data, steps, model, **options):
    return inarx.forecast_many(data, steps, model, **options).predicted_mean.unstack(0).to_numpy()


def test_the_naive_forecasts_repeat_the_last_count_and_season():
    data = sales()
    assert_allclose(means_of(data, 9, "naive"), data.iloc[[-1] * 9])
    assert_allclose(means_of(data, 9, "seasonal_naive"), data.iloc[[-7, -6, -5, -4, -3, -2, -1, -7, -6]])
    assert_allclose(means_of(data, 4, "seasonal_naive", period=3), data.iloc[[-3, -2, -1, -3]])
    assert_allclose(means_of(data.drop(DAYS[-6]), 2, "seasonal_naive", gaps="missing"), data.iloc[[-7, -13]])
    assert_allclose(means_of(data[:3], 5, "seasonal_naive"), data.iloc[[2, 2, 2, 2, 0]])
    with pytest.raises(ValueError, match="period="):
        inarx.forecast_many(data.reset_index(drop=True), 2, "seasonal_naive")
    with pytest.raises(ValueError, match="forecast_many"):
        inarx.fit_many(data, 2, "naive")


def test_a_naive_forecast_has_the_spread_of_its_past_errors():
    y = sales()["c"]
    forecast = inarx.forecast_many(sales(), 3, "naive")["c"]
    for step in (1, 2, 3):
        ratio = ((y.diff(step) ** 2).sum() + 2) / (y.shift(step).sum() + 1)
        assert_allclose(forecast.variance.iloc[step - 1], y.iloc[-1] * ratio)
    errors = y.rolling(3).sum() - 3 * y.shift(3)
    assert_allclose(forecast.total().var(), 3 * y.iloc[-1] * ((errors**2).sum() + 2) / (3 * y.shift(3).sum() + 1))


def test_the_empirical_forecast_is_the_history():
    data = sales()
    forecast = inarx.forecast_many(data, 4, "empirical", window=50)
    recent = data[-50:]
    assert_allclose(forecast.quantile(0.83), np.quantile(recent, 0.83, axis=0, method="inverted_cdf").repeat(4))
    pairs = recent + np.roll(recent, 1, axis=0)
    assert_allclose(forecast.total(2).cdf(9), (pairs <= 9).mean())


def test_histories_of_any_length_and_size_are_scored_by_their_own_counts():
    data = sales().astype(float).assign(c=lambda frame: frame["c"] * 50_000)
    data.iloc[:70, 1] = np.nan
    scores = inarx.forecast_many(data[:-1], 1, "empirical").scores(data)
    for name, counts in data.items():
        past = counts[:-1].dropna()
        y = counts.iloc[-1]
        shares = past.value_counts(normalize=True)
        rps = abs(past - y).mean() - abs(np.subtract.outer(past.to_numpy(), past.to_numpy())).mean() / 2
        assert_allclose(scores.loc[name, ["rps", "quadratic"]], [[rps, (shares**2).sum() - 2 * shares.get(y, 0)]])


@pytest.mark.parametrize("model", ["naive", "seasonal_naive", "empirical"])
def test_a_baseline_knows_closures_and_reports_a_bad_series(model):
    data = sales().rename_axis("ds").melt(var_name="unique_id", value_name="y", ignore_index=False).assign(open=1)
    data.iloc[5, 1] = -1
    future = pd.DataFrame({"ds": DAYS.shift(3)[-3:], "open": [1, 0, 1]})
    with pytest.warns(inarx.ForecastWarning, match="1 of 3"):
        forecast = inarx.forecast_many(data.reset_index(), 3, model, exposure="open", exog=future, chunk_size=1)
    assert forecast.report["status"].tolist() == ["failed", "ok", "ok"]
    assert (forecast["c"].predicted_mean > 0).tolist() == [True, False, True]
    assert_allclose(forecast["c"].total().mean(), forecast["c"].predicted_mean.sum())
    assert forecast["c"].scores([1, 2, 3])["rps"].iloc[1] == 2


def test_the_measures_at_chosen_origins_are_those_made_by_hand():
    data = sales()
    origins = ["2024-04-10", "2024-03-01"]
    test = inarx.backtest(data, 5, origins=origins, model=["auto", "naive", "seasonal_naive", "empirical"], alpha=0.2)
    parts = []
    for origin in origins:
        past = data[:origin]
        forecast = inarx.forecast_many(past, 5)
        y = data[len(past) :][:5].to_numpy().T.ravel()
        # The median and eleven intervals, each with its interval score.
        wis = np.abs(y - forecast.quantile(0.5)) / 2
        for alpha in (0.02, 0.05, *np.arange(1, 10) / 10):
            lower, upper = forecast.conf_int(alpha).to_numpy().T
            wis += alpha / 2 * (upper - lower) + np.maximum(lower - y, 0) + np.maximum(y - upper, 0)
        scale = past.diff().abs().mean().to_numpy().repeat(5)
        columns = {"y": y, "error": forecast.predicted_mean - y, "wis": wis / 11.5, "scale": scale}
        parts.append(pd.DataFrame(columns).assign(stock=forecast.quantile(0.9)))
    y, error, wis, scale, stock = pd.concat(parts).to_numpy().T
    expected = [
        np.mean(abs(error) / scale),
        abs(error).sum() / y.sum(),
        error.sum() / y.sum(),
        wis.mean(),
        np.mean(y <= stock),
        np.minimum(y, stock).sum() / y.sum(),
    ]
    assert_allclose(test.accuracy().loc["auto"], expected)
    rps = test.scores(by_step=False)["rps"]
    alone = pickle.loads(pickle.dumps(inarx.backtest(data, 5, origins=origins)))
    assert_allclose(alone.gain().loc["auto"], 1 - rps["auto"] / rps[1:])
    assert f"{1 - rps['auto'] / rps['naive']:+.1%}" in str(alone.summary())


def test_baselines_stand_beside_models_of_one_series():
    y = sales()["b"]
    models = {"long": inarx.INAR(y), "short": inarx.INAR(y[40:]), "last week": "seasonal_naive"}
    test = inarx.backtest(models, 2, origins=DAYS[[-7, -3]])
    assert test.forecasts.equals(inarx.backtest(models, 2, 2, stride=4).forecasts)
    rows = test.forecasts.query("model == 'last week'")
    assert_allclose(rows["mean"], y.shift(7)[rows["period"]])
    assert_allclose(rows["rps"], inarx.backtest(y, 2, 2, stride=4, model="seasonal_naive").forecasts["rps"])
    assert test.gain().loc["last week", "seasonal_naive"] == pytest.approx(0)


@pytest.mark.parametrize("origins", [["2024-04-29"], ["2023-01-01"], [], ["2024-03-01 12:00"]])
def test_an_origin_must_leave_periods_before_and_after_it(origins):
    with pytest.raises(ValueError, match="origin"):
        inarx.backtest(sales(), 2, origins=origins, model="naive")


def test_real_values_have_no_baseline():
    test = inarx.backtest(inarx.ARMA(inarx.datasets.load("lake_huron").iloc[:, 0]), 1, 3)
    assert "for counts" in str(test.summary())
    assert np.isfinite(test.accuracy()).all(axis=None)
