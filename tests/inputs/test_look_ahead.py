"""No prediction reads the counts that it predicts, and no missing regressor passes for False."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import inarx
from inarx import BRCINAR, INAR
from tests.helpers import fit_quietly


@pytest.fixture
def data():
    rng = np.random.default_rng(0)
    columns = {"y": rng.poisson(4, 90), "z": rng.poisson(3, 90), "x": rng.normal(size=90), "w": rng.normal(size=90)}
    return pd.DataFrame(columns | {"kind": rng.choice(["ab", "cd"], 90)}, pd.period_range("2000-01", periods=90))


def last_count(y):
    return y.shift(1)


def is_wet(x):
    return (x > 0).astype(float)


def filled(x):
    return x.fillna(0)


@pytest.mark.parametrize(
    ("term", "reach"),
    [
        ("np.log1p(y.shift(1))", 1),
        ("y.shift(3)", 3),
        ("y.shift(2).rolling(3, min_periods=1).max()", 2),
        ("y.diff().shift(1)", 1),
        ("standardize(y.cumsum().shift(1))", 1),
        ("y.ewm(alpha=0.3).mean().shift(1)", 1),
        ("I(y.shift(1).fillna(0) == 3)", 1),
        ("C(y.shift(2) > 3)", 2),
        ("x:Q('y').shift(1)", 1),
        ("last_count(y)", 1),
    ],
)
def test_a_term_built_from_the_counts_reaches_as_far_as_its_lag(data, term, reach):
    def build(rows):
        return INAR.from_formula(f"y ~ x + {term}", rows, hold_back=3)

    results = fit_quietly(build(data[:80]))
    honest = results.forecast(reach, data[["x"]])
    assert_allclose(honest.iloc[0], results.append(data[80:]).fittedvalues.loc[data.index[80]])
    changed = data.assign(y=data["y"].where(np.arange(90) < 80, 50))
    longer = results.append(changed[80:])
    assert_allclose(results.forecast(reach, changed), honest)
    assert_allclose(longer.predict(80, 79 + reach, dynamic=True), honest)
    assert_allclose(inarx.backtest(build(changed[: 80 + reach]), reach, 1).forecasts["mean"], honest)
    for door in (
        lambda: results.forecast(reach + 1, data),
        lambda: results.get_forecast(reach + 1, data),
        lambda: results.simulate(reach + 1, exog=data),
        lambda: results.predict(70, 80 + reach, exog=data),
        lambda: results.predict(79, 79 + reach, dynamic=True, exog=data),
        lambda: longer.predict(80, dynamic=True),
        lambda: inarx.backtest(build(data), reach + 1, 1),
    ):
        with pytest.raises(ValueError, match=rf"'y'.*only {reach} step.*`order`"):
            door()


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ y",
        "y ~ I(y > 3)",
        "y ~ y.diff()",
        "y ~ y.cumsum()",
        "y ~ y.rolling(3).mean()",
        "y ~ y.shift(-1)",
        "I(y + z) ~ I(y + z)",
        "I(y + z) ~ z.diff()",
        "y ~ x.shift(-1)",
        "y ~ x.rolling(3, center=True, min_periods=1).mean()",
        "y ~ I(x.shift(-1) > 2)",
        "y ~ x.gt(2).shift(-1, fill_value=False)",
    ],
)
def test_a_term_that_reads_its_own_count_or_a_later_row_is_refused(data, formula):
    with pytest.raises(ValueError, match=r"meant to predict|later rows"):
        INAR.from_formula(formula, data, hold_back=3)


def test_regressors_that_only_look_like_leaks_are_kept(data):
    data = data.assign(t=np.arange(90.0), total=data["y"] + data["z"])
    for formula in ("I(total - z) ~ z", "y ~ I(t - t.min())", "y ~ z.shift(1)", "y ~ I(cr(x, df=3).iloc[:, 1])"):
        assert np.isfinite(fit_quietly(INAR.from_formula(formula, data[:80])).forecast(5, data)).all()
    lagged = data["y"].shift(1)
    assert np.isfinite(fit_quietly(INAR(data["y"][:80], lagged[:80])).forecast(5, lagged)).all()


def test_every_formula_and_every_series_is_watched(data):
    for model in (
        INAR.from_formula("y ~ 1", data, thinning_formula="~ y.shift(1)"),
        BRCINAR.from_formula("y + z ~ I(z.shift(1) > 3)", data),
    ):
        results = fit_quietly(model, "cls")
        assert np.isfinite(results.forecast(1)).all(axis=None)
        with pytest.raises(ValueError, match="only 1 step"):
            results.forecast(2, {"y": 1, "z": 1})
    with pytest.raises(ValueError, match="meant to predict"):
        INAR.from_formula("y ~ 1", data, thinning_formula="~ y")


def test_auto_s_choice_is_watched(data):
    results = inarx.auto("y ~ y.shift(1)", data[:30], period=1)
    assert np.isfinite(results.forecast(1)).all()
    with pytest.raises(ValueError, match="only 1 step"):
        results.forecast(2, data)


def test_no_bootstrap_keeps_the_observed_counts_as_regressors(data):
    model = INAR.from_formula("y ~ y.shift(2)", data, hold_back=2)
    with pytest.raises(ValueError, match=r"'y'.*bootstrapped.*`order`"):
        model.fit(cov_type="bootstrap", cov_kwds={"reps": 5})
    with pytest.raises(ValueError, match="bootstrapped"):
        fit_quietly(model).get_forecast(1, parameter_draws=5)


def test_unnamed_future_columns_may_leave_room_for_the_counts(data):
    results = fit_quietly(INAR.from_formula("y ~ y.shift(1) + x", data))
    for exog in ([[0, 1.5]], [0, 1.5], [1.5], 1.5):
        assert results.forecast(1, exog).equals(results.forecast(1, {"x": 1.5}))


@pytest.mark.parametrize("model", ["auto", INAR])
def test_a_panel_never_reads_its_future(data, model):
    wide = data[["y", "z"]].set_axis(["a", "b"], axis=1)
    long = wide.rename_axis("ds").reset_index().melt("ds", var_name="unique_id", value_name="y")
    past, options = long[long["ds"] < data.index[-1]], {"model": model, "formula": "y ~ np.log1p(y.shift(1))"}
    honest = inarx.forecast_many(past, 1, **options).predicted_mean
    assert np.isfinite(honest).all()
    assert_allclose(inarx.forecast_many(wide[:-1], 1, **options).predicted_mean, honest)
    changed = long.assign(y=long["y"].where(long["ds"] < data.index[-1], 50))
    assert_allclose(inarx.backtest(changed, 1, 1, **options).forecasts["mean"], honest)
    with pytest.raises(ValueError, match="only 1 step"):
        inarx.backtest(long, 2, 1, errors="raise", **options)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        refused = inarx.forecast_many(long[long["ds"] < data.index[-2]], 2, exog=long, **options)
    assert refused.report["message"].str.contains("only 1 step").all()


@pytest.mark.parametrize(
    "term",
    [
        "I(x > 0)",
        "C(x > 0)",
        "w:I(x > 0)",
        "np.where(x > 0, x, 0)",
        "np.where(np.maximum(x, 0), 1.0, 0.0)",
        "I((x > -1) & ~(x > 1))",
        "center(1 * (x > 0))",
        "x.round().isin([0, 1])",
        "x.between(0, 1)",
        "x.gt(0).astype(int)",
        "x.apply(bool)",
        "C(np.digitize(x, [-1, 1]))",
        "I(w.fillna(0) * (x > 0))",
        "is_wet(x)",
        "I(kind == 'ab')",
        "kind.str.startswith('a')",
    ],
)
def test_a_test_of_a_missing_value_is_missing(data, term):
    name = "kind" if "kind" in term else "x"
    holed = data.assign(**{name: data[name].drop(data.index[[50, 81]])})
    with pytest.raises(ValueError, match=f"'{name}' is missing at {data.index[50]}"):
        INAR.from_formula(f"y ~ {term}", holed)
    results = fit_quietly(INAR.from_formula(f"y ~ {term}", data[:80]))
    for door in (lambda: results.forecast(3, holed), lambda: results.append(holed[80:])):
        with pytest.raises(ValueError, match=f"'{name}' is missing at {data.index[81]}"):
            door()


def test_a_lagged_test_is_missing_in_the_row_that_reads_it(data):
    data.loc[data.index[50], "x"] = np.nan
    for term in ("I(x.shift(1) > 0)", "x.gt(0).shift(1, fill_value=False)"):
        with pytest.raises(ValueError, match=f"missing or infinite at {data.index[51]}"):
            INAR.from_formula(f"y ~ {term}", data)


@pytest.mark.parametrize(
    ("term", "column"),
    [
        ("x.fillna(0)", lambda x: x.fillna(0)),
        ("filled(x)", lambda x: x.fillna(0)),
        ("np.nan_to_num(x)", lambda x: x.fillna(0)),
        ("x.isna()", lambda x: x.isna()),
        ("I(x != x)", lambda x: x.isna()),
        ("I(x.fillna(1) > 0)", lambda x: x.fillna(1) > 0),
        ("I(x.isna() | (x > 0))", lambda x: x.fillna(1) > 0),
        ("np.where(np.isnan(x), 1, x > 0)", lambda x: x.fillna(1) > 0),
        ("x.ffill()", lambda x: x.ffill()),
        ("x.interpolate()", lambda x: x.interpolate()),
    ],
)
def test_a_term_may_say_what_a_missing_value_means(data, term, column):
    data.loc[data.index[[20, 46, 85]], "x"] = np.nan
    results = fit_quietly(INAR.from_formula(f"y ~ {term}", data[:80]))
    by_hand = data.assign(x=column(data["x"]).astype(float))
    expected = fit_quietly(INAR.from_formula("y ~ x", by_hand[:80]))
    assert_allclose(results.forecast(10, data), expected.forecast(10, by_hand))
