"""Calendar totals of a forecast, and the hubs' layout."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import inarx


def daily(length=100, seed=0, **options):
    days = pd.date_range("2024-01-03", periods=length, **options)
    return pd.Series(np.random.default_rng(seed).poisson(4, length), days, name="sold")


def shops(length=100):
    wide = pd.DataFrame({name: daily(length, seed) for seed, name in enumerate("abc")}).rename_axis("day")
    return wide.melt(var_name="item", value_name="sold", ignore_index=False).reset_index().assign(shop=1)


def whole_periods(values, freq):
    """pandas' sums, without the periods that a longer run of dates adds to."""
    longer = pd.date_range(
        values.index[0] - values.index.freq, values.index[-1] + values.index.freq, freq=values.index.freq
    )
    sizes = values.resample(freq).size()
    return values.resample(freq).sum()[sizes == pd.Series(1, longer).resample(freq).size()[sizes.index]]


@pytest.mark.parametrize(
    ("options", "freq", "steps"),
    [
        ({}, "W", 17),
        ({}, "W-THU", 14),
        ({}, "MS", 60),
        ({}, "ME", 60),
        ({"freq": "B"}, "W", 14),
        ({"freq": "W"}, "MS", 12),
        ({"freq": "h", "tz": "Europe/Berlin"}, "D", 60),
    ],
)
def test_independent_counts_add_up_to_poisson_laws_in_the_periods_of_pandas(options, freq, steps):
    forecast = inarx.INAR(daily(**options)).fix([0.0, 4.0]).get_forecast(steps)
    expected = whole_periods(forecast.predicted_mean, freq)
    totals = forecast.resample(freq)
    assert totals.index.tolist() == expected.index.tolist()
    assert_allclose(totals.cdf(30), stats.poisson.cdf(30, expected), atol=1e-12)
    assert_allclose(totals.total().mean(), expected.sum())
    assert_allclose(totals.total(1).mean(), expected.iloc[0])


@pytest.mark.parametrize(
    ("model", "params"),
    [(inarx.INAR, [0.7, 1.5]), (inarx.INGARCH, [0.5, 0.4, 0.5]), (inarx.ARMA, None)],
)
def test_weekly_laws_are_those_of_simulated_weeks(model, params):
    results = model(daily()).fit() if params is None else model(daily()).fix(params)
    weekly = pickle.loads(pickle.dumps(results.get_forecast(18, parameter_draws=0).resample("W")))
    weeks = results.simulate(18, repetitions=20_000, rng=0, parameter_draws=0).resample("W").sum().loc[weekly.index]
    assert_allclose(weekly.predicted_mean, weeks.mean(axis=1), rtol=0.02)
    assert_allclose(weekly.variance, weeks.var(axis=1), rtol=0.06)
    assert_allclose(weekly.cdf(30), (weeks <= 30).mean(axis=1), atol=0.015)


def test_weeks_are_scored_on_their_days_or_their_totals():
    y = daily(120)
    weekly = inarx.INAR(y[:100]).fit().get_forecast(20).resample("W")
    sums = y.resample("W").sum()[weekly.index]
    for actual in (y, y[100:], y[100:].to_numpy(), y.resample("W").sum(), sums.tolist()):
        assert_allclose(weekly.scores(actual)["sqerror"], (sums - weekly.predicted_mean) ** 2)
    assert weekly.scores(y[:112])["rps"].isna().tolist() == [False, True]


@pytest.mark.parametrize("model", ["auto", inarx.INAR, "seasonal_naive", "empirical"])
@pytest.mark.parametrize("ragged", [False, True])
def test_each_series_of_a_panel_has_its_own_whole_weeks(model, ragged):
    later = shops(120)
    past = later[
        later["day"] < np.where((later["item"] == "b") & ragged, *pd.to_datetime(["2024-04-08", "2024-04-12"]))
    ]
    forecast = inarx.forecast_many(past, 14, model, id=["shop", "item"], time="day", target="sold")
    weekly = forecast.resample("W")
    assert weekly.index.names == ["shop", "item", "day"]
    for item in "abc":
        means = whole_periods(forecast[1, item].predicted_mean.asfreq("D"), "W")
        sums = later[later["item"] == item].resample("W", on="day")["sold"].sum()[means.index]
        assert len(means) == (2 if ragged and item == "b" else 1)
        assert_allclose(weekly[1, item].predicted_mean, means)
        assert_allclose(weekly[1, item].scores(later)["sqerror"], (sums - means) ** 2)
        assert_allclose(weekly[1, item].quantile(0.9), forecast[1, item].resample("W").quantile(0.9))


def test_sums_across_series_are_resampled_with_their_dependence():
    panel = inarx.forecast_many(shops(), 17, id="item", time="day", target="sold")
    pair = inarx.EndemicEpidemic(pd.DataFrame({"a": daily(), "b": daily(seed=1)}), np.array([[0, 1], [1, 0]]))
    for forecast in (
        panel,
        pair.fix(
            np.full(len(pair.param_names), 0.1) - np.isin(pair.param_names, ["ar.Intercept", "ne.Intercept"])
        ).get_forecast(17),
    ):
        weekly = forecast.aggregate().resample("W")
        means = forecast.resample("W").predicted_mean
        assert_allclose(weekly.predicted_mean, means.groupby(level=-1).sum())
        assert_allclose(weekly.variance.iloc[1], forecast.aggregate().between(10, 17).total().var())


def test_what_cannot_be_resampled_says_why():
    forecast = inarx.INAR(daily()).fix([0.5, 2.0]).get_forecast(8)
    for freq, cause in (("W", "no whole period"), ("h", "no shorter"), ("weekly", "frequency")):
        with pytest.raises(ValueError, match=cause):
            forecast.resample(freq)
    with pytest.raises(ValueError, match="needs dates"):
        inarx.INAR(daily().to_numpy()).fix([0.5, 2.0]).get_forecast(8).resample("W")


def test_the_hubs_layout_has_a_row_for_each_quantile():
    rows = inarx.INAR(daily()).fix([0.0, 4.0]).get_forecast(2).to_frame(format="hub")
    assert len(rows) == 2 * 23
    assert rows["value"].tolist() == stats.poisson.ppf(rows["output_type_id"], 4).tolist()
    assert (rows["origin_date"] == daily().index[-1]).all()

    data = shops()[:-3].assign(sold=lambda frame: frame["sold"].mask(frame.index == 5, -1))
    with pytest.warns(inarx.ForecastWarning):
        forecast = inarx.forecast_many(data, 3, id="item", time="day", target="sold")
    rows = forecast.to_frame(quantiles=[0.9, 0.5], format="hub")
    assert rows["location"].tolist() == [*"bbbbbbcccccc"]
    assert rows["horizon"].tolist() == [1, 1, 2, 2, 3, 3] * 2
    assert ((rows["target_date"] - rows["origin_date"]).dt.days == rows["horizon"]).all()
    assert rows[["target", "output_type"]].drop_duplicates().to_numpy().tolist() == [["sold", "quantile"]]
    assert rows["value"].tolist() == forecast.quantile([0.5, 0.9]).dropna().to_numpy().ravel().tolist()
    assert_allclose(forecast.to_frame(quantiles=[0.9])["inarx-q0.9"], forecast.quantile(0.9))
    with pytest.raises(ValueError, match="between 0 and 1"):
        forecast.to_frame(quantiles=[90], format="hub")
