"""Answers row by row, totals over lead times, and the tables that other tools take."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import inarx


@pytest.fixture(scope="module")
def sales():
    rng = np.random.default_rng(0)
    counts = rng.negative_binomial(4, 4 / (4 + np.geomspace(0.5, 300, 8)), (66, 8))
    return pd.DataFrame(counts, pd.date_range("2020-01-01", periods=66, freq="MS"), list("abcdefgh"))


@pytest.fixture(scope="module")
def many(sales):
    return inarx.forecast_many(sales[:60], 6)


@pytest.fixture(scope="module")
def inar(sales):
    return inarx.INAR(sales["c"][:60]).fix([0.5, 2.0])


@pytest.mark.parametrize("kind", ["inar", "arma", "panel", "totals"])
def test_paired_answers_are_the_diagonal_of_the_table(kind, sales, many, inar):
    laws = {
        "inar": lambda: inar.get_forecast(6),
        "arma": lambda: inarx.ARMA(sales["h"], order=(1, 0)).fit().get_forecast(6),
        "panel": lambda: many,
        "totals": many.total,
    }[kind]()
    levels = pd.Series(np.linspace(0.05, 0.99, len(laws.index)), laws.index)
    quantiles = laws.quantile(levels[::-1], paired=True)
    assert quantiles.index.equals(laws.index)
    assert_array_equal(quantiles, np.diag(laws.quantile(levels.tolist())))
    assert_array_equal(quantiles, laws.quantile(levels.to_numpy(), paired=True))
    counts = quantiles.round()
    for method in (laws.pmf, laws.cdf, laws.sf):
        assert_allclose(method(counts[::-1], paired=True), np.diag(method(counts.tolist())))


def test_a_value_by_series_holds_for_all_its_periods(many):
    levels = dict(zip("hgfedcbaz", np.linspace(0.5, 0.9, 9)))
    assert_array_equal(many.quantile(levels, paired=True)["g"], many.quantile(levels["g"])["g"])
    stock = pd.Series([3, None, 3, 3, 3, 3, 3, 3], list("abcdefgh"), "Int64")
    assert many.sf(stock, paired=True).isna().groupby(level=0).sum().tolist() == [0, 6, 0, 0, 0, 0, 0, 0]


def test_paired_values_that_do_not_fit_are_refused(many):
    totals, levels = many.total(), pd.Series(0.9, list("abcdefgh"))
    for bad, message in [
        (levels.drop("c"), "no value for 'c'"),
        (pd.concat([levels, levels[:1]]), "more than one value for 'a'"),
        (levels.mask(levels.index == "d", 95), "q for 'd' must lie strictly between"),
        (levels.mask(levels.index == "d"), "q for 'd'"),
        ([0.5, 0.9], "one value for each of 8"),
    ]:
        with pytest.raises(ValueError, match=message):
            totals.quantile(bad, paired=True)


def test_a_huge_table_is_refused(inar):
    with pytest.raises(ValueError, match="1,000 rows by 1,000,000 values"):
        inar.get_forecast(1000).pmf(np.arange(1_000_000))


def test_a_shorter_total_is_that_of_a_shorter_forecast(sales):
    data = sales.assign(x=np.cos(np.arange(66)), size=np.where(np.arange(66) == 63, 0, 1 + np.arange(66) / 66))
    results = inarx.INAR.from_formula("d ~ x", data[:60], exposure="size").fix([0.4, 1.0, 0.3])
    forecast = pickle.loads(pickle.dumps(results.get_forecast(6, data[60:])))
    total, shorter = forecast.total(steps=3), results.get_forecast(3, data[60:]).total()
    assert total.exact
    assert_allclose(total.pmf(range(60)), shorter.pmf(range(60)))
    assert_allclose(forecast.total(1).pmf(range(30)), forecast.pmf(range(30)).iloc[0], atol=1e-14)
    rounded = inarx.ARMA(sales["h"], order=(1, 0)).fit().get_forecast(6).discretize()
    assert rounded.total(1).quantile(0.9) == rounded.quantile(0.9).iloc[0]
    with pytest.raises(ValueError, match="Forecast 7 steps"):
        forecast.total(7)


@pytest.mark.filterwarnings("ignore::inarx.InarxWarning")
@pytest.mark.parametrize("kind", ["auto", "class", "joint"])
def test_each_series_has_its_own_lead_time(kind, sales, many):
    forecast = {
        "auto": lambda: many,
        "class": lambda: inarx.forecast_many(sales[:60][["b", "c", "d"]].assign(a=0), 6, inarx.INAR),
        "joint": lambda: inarx.BRCINAR(sales[:60][["b", "c"]]).fit().get_forecast(6, parameter_draws=0),
    }[kind]()
    lead_times = pd.Series([6, 2, 5, 3, 4, 1, 3, 2], list("hgfedcba"))
    totals = forecast.total(steps=lead_times)
    for one in totals.index:
        assert totals.mean()[one] == pytest.approx(forecast.predicted_mean[one].iloc[: lead_times[one]].sum())
        assert totals.quantile(0.9)[one] == forecast.total(lead_times[one]).quantile(0.9)[one]
    assert totals.cdf(2)["c"] == pytest.approx(forecast.cdf(2)["c"].iloc[0])
    with pytest.raises(ValueError, match="steps has no value for 'b'"):
        forecast.total(lead_times.drop("b"))
    with pytest.raises(ValueError, match=r"steps for 'b' is 2\.5"):
        forecast.total(lead_times.mask(lead_times.index == "b", 2.5))


def test_totals_are_scored_on_totals_or_on_periods(sales, many, inar):
    later = sales[60:]
    totals, actual = many.total(4), later[:4].sum()
    scores = totals.scores(actual[::-1])
    pd.testing.assert_frame_equal(scores, totals.scores(later))
    assert_allclose(scores["log"], -np.log(totals.pmf(actual, paired=True)))
    assert totals.scores(later[:3]).isna().all(axis=None)
    assert totals.scores(actual.drop("a"))["rps"].isna().tolist() == [True] + [False] * 7
    assert_array_equal(totals.summary_frame(0.1)["upper"], totals.quantile(0.95))
    one = inar.get_forecast(6).total(4)
    for given in (actual["c"], later["c"], later["c"][:4].tolist()):
        assert one.scores(given)["log"].item() == pytest.approx(-np.log(one.pmf(actual["c"])))
    assert one.summary_frame()["mean"].item() == one.mean()


def test_the_long_table_has_statsforecasts_columns(many, inar):
    frame = many.to_frame(level=[95, 80], name="m")
    assert frame.columns.tolist() == ["unique_id", "ds", "m", "m-lo-95", "m-lo-80", "m-hi-80", "m-hi-95"]
    assert_array_equal(frame[["m-lo-80", "m-hi-80"]], many.conf_int(0.2))
    assert list(zip(frame["unique_id"], frame["ds"])) == many.index.tolist()
    assert inar.get_forecast(2).to_frame()["unique_id"].tolist() == ["c", "c"]
    with pytest.raises(ValueError, match="percent"):
        many.to_frame(level=0.9)
