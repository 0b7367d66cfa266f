"""The adapter inside the real statsforecast. .ci/adapters runs these in an environment of their own."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import inarx

pytest.importorskip("statsforecast")

from statsforecast import StatsForecast
from statsforecast.models import SeasonalNaive

from inarx.adapters import StatsForecastModel


@pytest.fixture
def sales():
    rng = np.random.default_rng(0)
    rows = pd.MultiIndex.from_product([["a", "b"], pd.date_range("2024-01-01", periods=90)], names=["unique_id", "ds"])
    offer = rng.integers(2, size=len(rows))
    return pd.DataFrame({"y": rng.poisson(3 + 6 * offer), "offer": offer}, rows).reset_index()


def test_forecast_and_predict_give_the_models_own_intervals(sales):
    past, future = sales.groupby("unique_id").head(87), sales.groupby("unique_id").tail(3).drop(columns="y")
    runner = StatsForecast([StatsForecastModel(inarx.INGARCH, link="log")], freq="D")
    table = runner.forecast(3, past, future, level=[80, 95])
    own = inarx.forecast_many(past, 3, inarx.INGARCH, link="log", formula="y ~ offer", exog=future).to_frame([80, 95])
    assert table.columns.tolist() == own.columns.tolist()
    assert_allclose(table.iloc[:, 2:], own.iloc[:, 2:], rtol=1e-5)
    pd.testing.assert_frame_equal(runner.fit(past).predict(3, future, level=[80, 95]), table)


def test_cross_validation_has_levels_and_agrees_with_a_native_model(sales):
    models = [StatsForecastModel(), StatsForecastModel("seasonal_naive", "last week", period=7), SeasonalNaive(7)]
    table = StatsForecast(models, freq="D").cross_validation(7, sales, n_windows=2, step_size=7, level=[90])
    assert_allclose(table["last week"], table["SeasonalNaive"])
    assert table["y"].between(table["inarx-lo-90"], table["inarx-hi-90"]).mean() > 0.8
    means = table.merge(sales[["unique_id", "ds", "offer"]]).groupby("offer")["inarx"].mean()
    assert_allclose(means, [3, 9], rtol=0.2)
