"""`predict` uses the regressors and exposure that it is given, inside the sample too."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import inarx
from inarx import INAR
from tests.cases import all_cases
from tests.helpers import fit_quietly

N = 180


@pytest.fixture
def results(roads):
    return INAR.from_formula(
        "drivers_killed ~ law + petrol_price", roads[:N], exposure="kms", order=0, innovation="poisson"
    ).fit()


def by_hand(results, rows):
    constant, law, price = results.params
    return rows["kms"] * np.exp(constant + law * rows["law"] + price * rows["petrol_price"])


@pytest.mark.parametrize("case", [c for c in all_cases() if c.regressor or c.exposure], ids=lambda case: case.name)
def test_every_model_predicts_as_it_would_on_the_other_data(case):
    y, n = case.sample, case.nobs
    results = fit_quietly(case.build(y))
    other = case.extras(7, n + 10)
    inside, after = case.extras(7, n + 7), case.extras(n + 7, n + 10)
    expected = results.apply(y, **inside)
    assert not np.allclose(expected.fittedvalues, results.fittedvalues)
    assert_allclose(results.predict(**inside), expected.predict())
    assert_allclose(results.predict(0, n + 2, **other), expected.predict(0, n + 2, **after))
    assert_allclose(
        results.predict(n - 4, n + 2, dynamic=True, **other), expected.predict(n - 4, n + 2, dynamic=True, **after)
    )


@pytest.mark.parametrize("dynamic", [False, True])
@pytest.mark.parametrize(("start", "end"), [(0, N - 1), (170, 175), (170, 185), (0, 191)])
def test_the_forms_of_exog_agree(results, roads, start, end, dynamic):
    other = roads.assign(law=0, kms=2 * roads["kms"])
    rows = other[start : end + 1]
    forms = [{"exog": other}, {"exog": rows}, {"exog": rows[::-1]}, {"exog": rows.reset_index()[::-1]}]
    for part in (rows, other[: max(end + 1, N)]):
        forms += [
            {"exog": part.reset_index(drop=True)},
            {"exog": part[["law", "petrol_price"]].to_numpy(), "exposure": list(part["kms"])},
            {"exog": {"law": part["law"], "petrol_price": part["petrol_price"].to_numpy()}, "exposure": part["kms"]},
        ]
    for form in forms:
        assert_allclose(results.predict(start, end, dynamic=dynamic, **form), by_hand(results, rows))


def test_what_is_not_given_keeps_its_values(results, roads):
    sample = roads[:N]
    assert_allclose(results.predict(exog={"law": 0}), by_hand(results, sample.assign(law=0)))
    assert_allclose(results.predict(170, exposure=1.0), by_hand(results, sample.assign(kms=1.0))[170:])
    repealed = sample.assign(law=sample["law"].where(np.arange(N) < 175, 0))
    assert_allclose(results.predict(exog=repealed[175:]), by_hand(results, repealed))
    assert_allclose(results.model.predict(results.params, exog={"law": 0}), results.predict(exog={"law": 0}))
    assert_allclose(results.predict(), by_hand(results, sample))


def test_values_for_the_periods_after_the_sample_leave_it_alone(results, roads):
    expected = by_hand(results, roads)[160:190]
    for future in (roads[N:], roads[N:190].reset_index(drop=True), roads[N:].reset_index(drop=True)):
        assert_allclose(results.predict(160, 189, exog=future), expected)
    future = {"law": 0, "petrol_price": roads["petrol_price"], "kms": roads["kms"]}
    with pytest.warns(inarx.ForecastWarning, match="'law' holds only after the sample"):
        path = results.predict(160, 189, exog=future)
    assert_allclose(path[:20], expected[:20])
    assert_allclose(path[20:], results.forecast(10, future))


def test_a_changed_row_reaches_the_terms_that_lag_it(roads):
    results = INAR.from_formula("drivers_killed ~ C(law) + center(petrol_price).shift(1)", roads[:N]).fit()
    other = roads.assign(law=0, petrol_price=0.2)
    assert_allclose(results.predict(5, 185, exog=other), results.apply(other[:N]).predict(5, 185, exog=other[N:]))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exog": {"law": [0] * 7}}, "7 rows and no dates"),
        ({"start": 170, "end": 185, "exog": {"law": [0] * N, "petrol_price": 0.1}, "exposure": 1}, "not clear which"),
        ({"exog": {"lwa": 0}}, "no column 'law'"),
        ({"exog": {"law": 0, "petrol": 0.1}}, "no column 'petrol_price'"),
        ({"exog": {"law": np.nan}}, "'law' is missing"),
        ({"end": 185, "exog": {"law": 1}, "exposure": 1}, "no column 'petrol_price'"),
        ({"exposure": -1}, "must be positive"),
    ],
)
def test_unclear_values_are_refused(results, options, message):
    with pytest.raises(ValueError, match=message):
        results.predict(**options)


def test_values_that_would_go_unused_are_refused(results, roads):
    with pytest.raises(ValueError, match="no row from 1969-01 to 1983-12"):
        results.predict(exog=roads[N:])
    plain = INAR(roads["van_drivers_killed"]).fit()
    for options in ({"exog": {"law": 0}}, {"exog": np.zeros(192)}, {"exposure": 2}):
        with pytest.raises(ValueError, match="The model has no"):
            plain.predict(**options)
