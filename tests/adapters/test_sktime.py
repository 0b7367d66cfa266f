"""The adapter inside the real sktime. .ci/adapters runs these in an environment of their own."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import inarx

pytest.importorskip("sktime")

from sklearn.base import clone
from sktime.forecasting.model_evaluation import evaluate
from sktime.performance_metrics.forecasting import MeanAbsoluteError
from sktime.split import ExpandingWindowSplitter
from sktime.utils.estimator_checks import check_estimator

from inarx.adapters import SktimeForecaster

# sktime warns of its own coming changes.
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")


def test_a_panel_with_regressors_is_forecast_as_by_forecast_many():
    rng = np.random.default_rng(0)
    days = pd.period_range("2024-01-01", periods=84, freq="D")
    index = pd.MultiIndex.from_product([["west", "east"], [10, 9], days], names=["shop", "item", "day"])
    X = pd.DataFrame({"on offer": rng.integers(2, size=len(index)), "hours": rng.integers(8, 12, len(index))}, index)
    y = pd.DataFrame(
        {"sold": rng.poisson((1 + X["on offer"]) * X["hours"] * (1 + index.codes[0] + 2 * index.codes[1]))}, index
    )
    is_past = index.get_level_values("day") < days[80]
    forecaster = clone(SktimeForecaster(exposure="hours")).fit(y[is_past], X[is_past], fh=[2, 4])
    expected = inarx.forecast_many(
        y.join(X)[is_past].reset_index(),
        4,
        id=["shop", "item"],
        time="day",
        formula="sold ~ Q('on offer')",
        exposure="hours",
        exog=X.reset_index(),
    )
    means = forecaster.predict(X=X[~is_past])
    assert means.index.unique("day").tolist() == [days[81], days[83]]
    assert_allclose(means["sold"], expected.predicted_mean[means.index])
    assert_allclose(forecaster.predict_interval(X=X[~is_past], coverage=0.8), expected.conf_int(0.2).loc[means.index])
    assert_allclose(forecaster.predict_var(X=X[~is_past])["sold"], expected.variance[means.index])


@pytest.mark.parametrize("strategy", ["refit", "update"])
def test_evaluate_gives_the_errors_of_a_backtest(strategy):
    y = inarx.datasets.load("polio")["cases"]
    splitter = ExpandingWindowSplitter([1, 2], initial_window=len(y) - 6, step_length=2)
    scores = evaluate(
        SktimeForecaster(inarx.INAR, order=2), splitter, y, strategy=strategy, scoring=MeanAbsoluteError()
    )
    rows = inarx.backtest(y, 2, 3, stride=2, model=(inarx.INAR, {"order": 2})).forecasts
    assert_allclose(
        scores["test_MeanAbsoluteError"], (rows["mean"] - rows["actual"]).abs().groupby(rows["origin"]).mean()
    )


def test_values_that_are_not_counts_are_rounded_with_a_warning():
    with pytest.warns(inarx.InarxWarning, match="rounded"):
        assert SktimeForecaster("naive").fit(pd.Series([1.0, 2.0, 3.7])).predict(1).item() == 4


@pytest.mark.filterwarnings("ignore")
def test_sktimes_own_checks_pass():
    """These are the quick ones. `check_estimator(SktimeForecaster)` runs them all."""
    names = ["test_constructor", "test_clone", "test_set_params_sklearn", "test_get_test_params"]
    names += ["test_fit_does_not_overwrite_hyper_params", "test_hierarchical_with_exogenous", "test_predict_quantiles"]
    outcomes = check_estimator(SktimeForecaster, raise_exceptions=True, tests_to_run=names, verbose=False)
    assert {name.partition("[")[0] for name in outcomes} == set(names)
