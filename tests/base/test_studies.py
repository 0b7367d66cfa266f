"""Variables that move through several terms, and the rows after an event."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from inarx import ARMA, GLARMA, INAR, INGARCH, GammaCox, UnobservedComponents

pytestmark = pytest.mark.filterwarnings("ignore::inarx.BoundaryWarning", "ignore::inarx.EstimationWarning")


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    x, z = rng.normal(2, 1, (2, 150))
    y = rng.poisson(np.exp(2 + 0.5 * x - 0.125 * x**2))
    return pd.DataFrame({"y": y, "x": x, "z": z, "law": np.arange(150) // 100})


def regression(formula, data):
    return INAR.from_formula(f"y ~ {formula}", data, order=0, innovation="poisson").fit()


@pytest.mark.parametrize(
    ("formula", "rows"),
    [
        ("x + I(x**2)", ["x"]),
        ("x * z", ["x", "z", "x:z"]),
        ("cr(x, df=3, constraints='center') + np.log(z + 5)", ["x", "np.log(z + 5)"]),
        ("lag(cr(x, df=3, constraints='center'), [0, 2])", ["x"]),
        ("x + x.shift(1).fillna(0)", ["x"]),
        ("x + I(x > 2)", None),
    ],
)
def test_a_variable_moves_through_every_term(data, formula, rows):
    results = regression(formula, data)
    effects, base = results.effects(), results.predict().sum()
    assert rows is None or list(effects.index.unique(0)) == rows
    assert_allclose(effects.loc[("x", "long run"), "ratio"], results.predict(exog={"x": data.x + 1}).sum() / base)


def test_the_immediate_ratio_is_for_one_period(data):
    short = data[:30]
    results = regression("lag(x, [0, 1]) + I(lag(x, 1) * x)", short)
    raised = [results.predict(exog={"x": short.x + (short.index == t)})[t] for t in range(1, 30)]
    assert_allclose(results.effects().loc[("x", "immediate"), "ratio"], sum(raised) / results.predict().sum())


def test_a_dummy_a_trend_and_a_b_spline(data):
    results = regression("law * z + trend() + I(trend()**2) + bs(x, df=4)", data)
    ratios = results.effects().xs("long run", level=1)["ratio"]
    assert sorted(ratios.index) == ["law", "law:z", "trend", "x", "z"]
    assert_allclose(ratios["law"], results.predict(exog={"law": 1}).sum() / results.predict(exog={"law": 0}).sum())
    within = (data.x + 1).clip(upper=data.x.max())
    assert_allclose(ratios["x"], results.predict(exog={"x": within}).sum() / results.predict().sum())
    slope = results.params["trend"] + 150 * results.params.filter(like="**").item()
    assert_allclose(np.log(ratios["trend"]), slope, atol=1e-4)
    assert len(results.get_margeff().margeff) == 5


def test_the_marginal_effect_of_a_parabola(data):
    results = regression("x + I(x**2)", data)
    _, linear, square = results.params
    assert_allclose(results.get_margeff(method="eydx").margeff, linear + 2 * square * data.x.mean(), rtol=1e-5)
    assert_allclose(results.get_margeff("mean", "eydx", {"x": 3}).margeff, linear + 6 * square, rtol=1e-5)


@pytest.mark.parametrize("model", [INAR, GLARMA, GammaCox, UnobservedComponents])
def test_a_change_is_a_contrast_of_the_coefficients(data, model):
    results = model.from_formula("y ~ x + I(x**2)", data).fit()
    found = results.effects(change={"x": (2, [3, 4])}).loc[("x", 4, "long run")]
    contrast = results.t_test(2 * (results.params.index == "x") + 12 * results.params.index.str.contains("2\\)"))
    assert_allclose(found[:3], np.exp([*contrast.effect, *contrast.conf_int()[0]]), rtol=2e-3)


def test_a_change_in_a_feedback_model_agrees_with_a_long_forecast(data):
    results = INGARCH.from_formula("y ~ lag(x, [0, 1])", data).fit()
    high, low = (results.forecast(400, {"x": x}).iloc[-1] for x in (3, 1))
    assert_allclose(results.effects(change={"x": (1, 3)}).loc[("x", 3, "long run"), "ratio"], high / low, rtol=1e-3)


@pytest.mark.parametrize("change", [{"w": (1, 2)}, {"x": 1}, {"x": (1, [])}, {"x": (1, "hot")}, ["x"]])
def test_a_bad_change_is_refused(data, change):
    with pytest.raises((ValueError, TypeError), match=r"change|value of 'x'"):
        regression("x", data).effects(change=change)


def test_the_curve_is_that_of_effects(data):
    results = regression("lag(bs(x, df=4), [0, 1])", data)
    x, ratios = results.plot_effect("x", reference=2).axes[0].lines[1].get_data()
    assert_allclose(np.asarray(ratios), results.effects(change={"x": (2, np.asarray(x))})["ratio"][1::2])


@pytest.mark.parametrize("model", [INAR, ARMA, UnobservedComponents])
def test_excess_is_observed_less_the_forecast(data, model):
    results = model.from_formula("y ~ x", data[:130]).fit()
    new = data[130:].assign(y=data.y[130:] + 10.0)
    study, forecast = results.excess(new), results.get_forecast(20, new[["x"]])
    total = study.total()
    assert_allclose(study.summary_frame()["difference"], new.y - results.forecast(20, new[["x"]]))
    assert_allclose(new.y.sum() - total[["upper", "lower"]], forecast.total().conf_int(), rtol=0.04)
    assert 0 < total["lower"] < 200 < total["upper"]
    assert "observed less expected" in study.plot(cumulative=True).axes[1].get_ylabel()
