"""fit_many: its forecast, its updates and its file."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import inarx

DAYS = pd.date_range("2024-01-01", periods=150)
FIT = 90


def make_sales(count=6, days=DAYS, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.MultiIndex.from_product([[f"s{k}" for k in range(count)], days], names=["unique_id", "ds"]).to_frame(
        False
    )
    frame["price"] = rng.uniform(1, 2, len(frame)).round(2)
    frame["event"] = np.where((frame["ds"].dt.day == 5) & (frame["ds"].dt.month != 4), "fair", "none")
    frame["hours"] = rng.integers(6, 10, len(frame)).astype(float)
    levels = np.repeat(rng.uniform(4, 20, count), len(days)) * (1 + 0.5 * (frame["ds"].dt.day_of_week == 5))
    frame["y"] = rng.poisson(levels / frame["price"] * (1 + (frame["event"] == "fair")))
    return frame


SALES = make_sales()
KNOWN = SALES.drop(columns="y")


def days(start, stop, frame=SALES):
    return frame[(frame["ds"] >= DAYS[start]) & (frame["ds"] < DAYS[0] + pd.Timedelta(days=stop))]


def assert_same(one, other, **arguments):
    """Two fits give the same forecast."""
    first, second = one.get_forecast(**arguments), other.get_forecast(**arguments)
    assert_frame_equal(first.summary_frame(), second.summary_frame(), rtol=1e-9)
    assert_frame_equal(first.total().quantile([0.1, 0.9]), second.total().quantile([0.1, 0.9]))
    assert_frame_equal(one.report[["nobs", "last", "status"]], other.report[["nobs", "last", "status"]])


def mean_of(results, **arguments):
    return results.get_forecast(**arguments).predicted_mean.groupby(level=0).mean()


@pytest.fixture(scope="module")
def fit():
    return inarx.fit_many(days(0, FIT), 7)


OPTIONS = {
    "plain": {},
    "window": {"window": 20, "groups": {"s0": "a", "s1": "a"}, "holidays": "US"},
    "formula": {"formula": "y ~ np.log(price) + event + lag(price, 2) + trend()", "exposure": "hours"},
    "whole history": {"formula": "y ~ center(price)"},
    "class": {"model": inarx.INGARCH, "formula": "y ~ price", "distribution": "poisson", "order": (0, 0)},
    "class in a window": {"model": inarx.INAR, "window": 40, "method": "mle"},
}


@pytest.mark.filterwarnings("ignore::inarx.ForecastWarning")
@pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)
def test_a_fit_forecasts_as_forecast_many_and_is_saved_and_updated(options, tmp_path):
    ahead = {"exog": days(FIT, 150, KNOWN)} if "formula" in options else {}
    expected = inarx.forecast_many(days(0, FIT), 7, **options, **ahead)
    results = inarx.fit_many(days(0, FIT), 7, **options)
    results.save(tmp_path / "state")
    loaded = inarx.load(tmp_path / "state")
    for one in (results, loaded):
        forecast = one.get_forecast(7, **ahead)
        assert_frame_equal(forecast.summary_frame(), expected.summary_frame(), check_exact=True)
        assert_frame_equal(forecast.report, expected.report)
    assert_frame_equal(loaded.params, results.params)
    assert_frame_equal(loaded.report, results.report)
    assert loaded.differing_options(steps=8, gaps="error", n_jobs=3, **options) == ["steps"]

    at_once = results.update(days(FIT, FIT + 35))
    for start, stop in ((0, 1), (1, 30), (30, 35)):
        loaded = loaded.update(days(FIT + start, FIT + stop))
    assert_same(loaded, at_once, **ahead)
    assert_same(at_once.update(days(FIT, FIT + 35)), at_once, **ahead)
    # The window limits what the default model is fitted on, and its filters then take in every later row.
    refit = inarx.fit_many(days(0, FIT + 35), 7, **options | ({} if "model" in options else {"window": None}))
    assert_allclose(mean_of(at_once, **ahead), mean_of(refit, **ahead), rtol=1e-9 if "model" in options else 0.15)
