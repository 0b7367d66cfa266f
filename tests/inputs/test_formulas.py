import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from inarx import INAR
from tests.helpers import fit_quietly


def test_time_terms_equal_columns_made_by_hand(roads):
    t = np.arange(len(roads) + 30)
    by_hand = pd.DataFrame(
        {
            "trend": t,
            "cos12.1": np.cos(np.pi * t / 6),
            "sin12.1": np.sin(np.pi * t / 6),
            "step1983.02": t >= 169,
            "pulse1974.01": t == 60,
            "pulse1984.10.decay0.8": (t >= 189) * 0.8 ** (t - 189.0),
        }
    )
    formula = "van_drivers_killed ~ trend() + fourier(12, 1) + step('1983-02') + pulse('Jan 1974')"
    formula += " + pulse('1984-10', decay=0.8)"
    results = INAR.from_formula(formula, roads).fit()
    expected = INAR(roads["van_drivers_killed"], by_hand[: len(roads)]).fit()
    assert results.model.param_names == ["alpha.L1", "Intercept", *by_hand]
    assert_allclose(results.params, expected.params, rtol=1e-7)
    assert_allclose(results.forecast(30), expected.forecast(30, by_hand[len(roads) :]), rtol=1e-7)
    assert results.wald_test("cos12.1 = 0, sin12.1 = 0, step1983.02 = 0").df_num == 3


def test_seasons_span_the_same_space_as_all_harmonics(polio):
    formulas = ("season(12)", "0 + season(12)", "fourier(12, 6)", "C(month.dt.month)")
    fits = [INAR.from_formula(f"cases ~ {right}", polio).fit() for right in formulas]
    assert fits[0].model.param_names[1:4] == ["Intercept", "season12.2", "season12.3"]
    assert fits[1].model.param_names[1] == "season12.1"
    for other in fits[1:]:
        assert_allclose(other.forecast(14), fits[0].forecast(14), rtol=1e-6)


def test_a_formula_sees_the_callers_names_and_keeps_them(roads):
    harmonics, step = 2, 7  # noqa: F841
    model = INAR.from_formula("van_drivers_killed ~ fourier(12, harmonics) + np.log(kms) + step('1983-02')", roads)
    results = model.fit()
    assert "sin12.2" in model.param_names
    assert pickle.loads(pickle.dumps(results)).forecast(2, {"kms": 18000}).equals(results.forecast(2, {"kms": 18000}))


@pytest.mark.parametrize("term", ["I(kms - kms.mean())", "I(kms / kms.max())", "kms.rank()"])
def test_a_term_that_changes_with_the_sample_is_refused(roads, term):
    with pytest.raises(ValueError, match=r"center\(x\)"):
        INAR.from_formula(f"van_drivers_killed ~ {term}", roads)


def test_transforms_remember_the_sample(roads):
    head = fit_quietly(
        INAR.from_formula("van_drivers_killed ~ center(kms) + petrol_price.shift(1) + fourier(12, 1)", roads[:100])
    )
    columns = roads.assign(centred=roads["kms"] - roads["kms"][:100].mean(), lagged=roads["petrol_price"].shift(1))
    plain = INAR.from_formula("van_drivers_killed ~ centred + lagged + fourier(12, 1)", columns[:100]).fix(
        head.params.to_numpy()
    )
    assert_allclose(head.forecast(5, roads), plain.forecast(5, columns))
    whole = head.append(roads[100:])
    assert_allclose(whole.fittedvalues, plain.append(columns[100:]).fittedvalues)
    assert_allclose(head.apply(roads[103:]).fittedvalues, whole.fittedvalues[103:])
    assert_allclose(
        head.append(roads[100:], refit=True).params, INAR.from_formula(head.model.formula, roads).fit().params
    )


def test_dynamic_prediction_is_a_forecast_from_inside_the_sample(roads):
    results = INAR.from_formula("van_drivers_killed ~ law + trend()", roads).fit()
    path = results.predict("1984-01", "1985-03", dynamic=True, exog={"law": 1})
    assert_allclose(path, results.apply(roads[:180]).forecast(15, {"law": 1}))
    assert np.isnan(results.predict().iloc[0])
    assert results.predict(1).equals(results.fittedvalues)


def test_an_expression_on_the_left(roads):
    summed = roads["drivers_killed"] - roads["van_drivers_killed"]
    assert INAR.from_formula("I(drivers_killed - van_drivers_killed) ~ 1", roads).fit().llf == INAR(summed).fit().llf


@pytest.mark.parametrize(
    "formula",
    [
        "cases ~ (",
        "cases ~ nonesuch(cases)",
        "cases ~ fourier(12, 9)",
        "cases ~ step(3)",
        "~ 1",
        "C(cases) ~ 1",
        "np.diff(cases) ~ 1",
    ],
)
def test_formula_errors_are_plain_and_pickle(polio, formula):
    with pytest.raises(ValueError, match=r"formula|left side") as caught:
        INAR.from_formula(formula, polio)
    assert caught.value.__context__ is None
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_plain_terms_equal_those_that_patsy_builds(roads):
    right = "kms + fourier(12, 2) + trend() + pulse('1974-01')"
    plain = INAR.from_formula(f"drivers_killed ~ {right} + law", roads)
    coded = INAR.from_formula(f"drivers_killed ~ {right} + I(law)", roads)
    assert plain.param_names[:-1] == coded.param_names[:-1]
    assert np.array_equal(plain.exog, coded.exog)


@pytest.mark.parametrize("transform", ["center", "standardize"])
def test_a_transform_passes_over_a_missing_value_in_an_unused_row(roads, transform):
    data = roads.astype(float)
    data.iloc[3] = np.nan
    results = INAR.from_formula(f"van_drivers_killed ~ {transform}(kms)", data).fit()
    assert_allclose(np.nanmean(results.model.exog[:, 1]), 0, atol=1e-9)
    assert_allclose(results.llf, INAR.from_formula("van_drivers_killed ~ kms", data).fit().llf)
