"""censored=: sales that stop at the stock are a lower bound on demand."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import inarx

DAYS = pd.date_range("2024-01-01", periods=147)


def capped(means, stock, index=1, count=30):
    """Sales of a demand whose variance is `index` times its mean."""
    rng, means = np.random.default_rng(1), np.tile(means * np.ones(len(DAYS)), count)
    demand = rng.poisson(means) if index == 1 else rng.negative_binomial(means / (index - 1), 1 / index)
    columns = {"unique_id": np.arange(count).repeat(len(DAYS)), "ds": np.tile(DAYS, count)}
    return pd.DataFrame(columns | {"y": np.minimum(demand, stock), "sold_out": demand >= stock})


@pytest.mark.parametrize(("stock", "index", "law"), [(10, 1, stats.poisson(10)), (12, 3, stats.nbinom(5, 1 / 3))])
def test_the_law_is_that_of_demand_before_and_after_updates(stock, index, law):
    sales = capped(10, stock, index)
    results = inarx.fit_many(sales[sales["ds"] < DAYS[100]], 7, censored="sold_out")
    for one in (results, results.update(sales[sales["ds"] >= DAYS[100]])):
        forecast = one.get_forecast()
        assert forecast.predicted_mean.mean() == pytest.approx(10, rel=0.03)
        for level in (0.5, 0.9, 0.95):
            stocks = forecast.quantile(level).to_numpy()
            assert law.cdf(stocks).mean() >= level - 0.02 and law.cdf(stocks - 1).mean() <= level + 0.02


def test_the_day_that_sells_out_most_keeps_its_peak():
    sales = capped(np.where(DAYS.day_of_week == 5, 14, 7), 13)
    means = inarx.forecast_many(sales, 7, censored="sold_out").predicted_mean.groupby(level=1).mean()
    assert_allclose(means, [7, 7, 7, 7, 7, 14, 7], rtol=0.05)


def test_marks_may_be_words_and_a_series_that_always_sells_out_is_reported():
    sales = capped(10, 10, count=3).query("ds < '2024-03'")
    sales.loc[sales["unique_id"] == 2, ["y", "sold_out"]] = 3, True
    expected = inarx.forecast_many(sales, 2, censored="sold_out")
    assert expected.report["status"].tolist() == ["ok", "ok", "warned"]
    assert "Nearly all its last periods sold out" in expected.report["message"][2]
    words = sales.assign(sold_out=sales["sold_out"].map({True: "Yes", False: ""}))
    assert_frame_equal(inarx.forecast_many(words, 2, censored="sold_out").summary_frame(), expected.summary_frame())


def test_bad_marks_are_refused():
    sales = capped(10, 10, count=2)
    with pytest.raises(ValueError, match=r"'y' has 10 at 2024-01-0.*true or 1"):
        inarx.forecast_many(sales.assign(y=10), 2, censored="y", errors="raise")
    with pytest.raises(ValueError, match="see censored="):
        inarx.forecast_many(sales, 2, censored="out")
    with pytest.raises(ValueError, match='censored= needs model="auto"'):
        inarx.forecast_many(sales, 2, inarx.INAR, censored="sold_out")
