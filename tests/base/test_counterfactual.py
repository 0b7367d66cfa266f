"""The counts without a policy: what they may depend on, and what their intervals cover."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from inarx import GLARMA, INAR, INGARCH, EndemicEpidemic
from tests.cases import all_cases

FORMULA = "drivers_killed ~ law + trend() + fourier(12)"


@pytest.fixture
def results(roads):
    return INAR.from_formula(FORMULA, roads, exposure="kms").fit()


@pytest.mark.parametrize(
    "case",
    [case for case in all_cases() if case.regressor and not case.model.rules.labels],
    ids=lambda case: case.name,
)
def test_it_is_the_forecast_from_before_the_start(case):
    start = case.nobs - 4
    found = case.truth.counterfactual({"x": 0.25}, start, repetitions=1000)
    future = case.extras(start, case.nobs) | {"exog": {"x": 0.25}}
    forecast = case.build(case.sample.iloc[:start]).fix(case.params).get_forecast(4, repetitions=1000, **future)
    frame, total = found.summary_frame(), found.total()
    assert_allclose(frame["expected"], forecast.predicted_mean, rtol=0.03)
    assert_allclose(frame["observed"], case.sample.iloc[start:].to_numpy().T.ravel())
    assert_allclose(total[:3], frame.sum()[:3])
    assert total["lower"] < total["difference"] < total["upper"]
    assert (forecast.cdf(frame["expected_upper"], paired=True) > 0.95).all()


def test_no_count_from_the_start_on_is_used(roads):
    other = roads.assign(drivers_killed=roads["drivers_killed"] * (1 + roads["law"]))
    fitted = INGARCH.from_formula(FORMULA, roads, link="log", init="mean").fit()
    first, second = (one.counterfactual({"law": 0}, repetitions=128) for one in (fitted, fitted.apply(other)))
    columns = ["expected", "expected_lower", "expected_upper"]
    assert first.summary_frame()[columns].equals(second.summary_frame()[columns])


def test_the_interval_has_the_noise_and_the_estimates_in_it(roads):
    fitted = GLARMA.from_formula("drivers_killed ~ law", roads, order=(0, 0), distribution="poisson").fit()
    total = fitted.counterfactual({"law": 0}).total()
    noise, estimates = total["expected"], (total["expected"] * fitted.bse["Intercept"]) ** 2
    half_width = stats.norm.ppf(0.975) * np.sqrt(noise + estimates)
    assert_allclose(total[["lower", "upper"]] - total["difference"], [-half_width, half_width], rtol=0.07)
    given = fitted.model.fix(fitted.params).counterfactual({"law": 0})
    assert_allclose(given.total()["upper"] - total["difference"], 1.96 * np.sqrt(noise), rtol=0.07)
    assert "only the counts' noise" in given.notes[0]


def test_a_change_can_be_given_in_many_ways(roads, results):
    def total(fit, changes, *start):
        return fit.counterfactual(changes, *start, repetitions=8).total()["expected"]

    expected, zeros = total(results, {"law": 0}, "1983-02"), pd.Series(0, roads.index)
    for changes in ({"law": 0}, {"law": zeros}, {"law": zeros["1983":]}, {"law": np.zeros(192)}, zeros.to_frame("law")):
        assert total(results, changes) == expected
    assert total(results, {"law": [0] * 23}, 169) == expected
    assert total(results, {"law": 0, "kms": roads["kms"] * 2}, 169) > 1.9 * expected
    stepped = INAR.from_formula(FORMULA.replace("law", "step('1983-02')"), roads, exposure="kms").fit()
    for name in ('step("1983-02")', "step1983.02"):
        assert_allclose(total(stepped, {name: 0}), expected)


def test_lags_and_ramps_follow_the_change(roads):
    fitted = INAR.from_formula("drivers_killed ~ lag(law, [0, 2]) + ramp('1983-02')", roads, order=0).fit()
    frame = fitted.counterfactual({"law": 0, "ramp('1983-02')": 0}, repetitions=8).summary_frame()
    assert str(frame.index[0]) == "1983-02"
    assert_allclose(frame["expected"], np.exp(fitted.params["Intercept"]))
    # A law that is lifted later is still felt through its lag.
    lifted = fitted.counterfactual({"law": 0, "ramp1983.02": 0}, "1984-01", "1984-03", repetitions=8).summary_frame()
    assert_allclose(
        np.log(lifted["expected"]), fitted.params["Intercept"] + fitted.params["law.L2"] * np.array([1, 1, 0])
    )


def test_totals_leave_out_missing_counts_and_closures(roads):
    roads = roads.astype(float)
    roads.loc["1984-01", "drivers_killed"] = np.nan
    roads.loc["1984-05", ["drivers_killed", "kms"]] = 0
    study = INAR.from_formula(FORMULA, roads, exposure="kms").fit().counterfactual({"law": 0}, repetitions=256)
    frame = study.summary_frame()
    assert (frame.loc["1984-05"] == 0).all()
    assert_allclose(study.total()[:3], frame.dropna().sum()[:3])
    assert_allclose(study.summary_frame(cumulative=True).iloc[-1, :5], study.total())
    assert "Missing counts from the start on: 1." in study.notes[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (({"lwa": 0},), "no column 'lwa' to change. It has .*law"),
        (({"drivers_killed": 0},), "no column 'drivers_killed'"),
        (({},), "changes is empty"),
        (({"law": 0}, "1985-01"), "start must lie in the sample, from 1969-02 to 1984-12"),
        (({"law": 0}, "1960-01"), "start must lie in the sample"),
        (({"law": 0}, 0), "start must lie in the sample"),
        (({"law": 1},), "the changes begin at 1969-01. Pass start="),
        (({"law": 0}, 169, 100), "end must lie in the sample, from 1983-02"),
        (({"law": [0, 0]}, 169), "has 2 rows and no dates"),
        (({"law": np.nan}, 169), "missing at 1983-02"),
    ],
)
def test_mistakes_are_named(results, arguments, message):
    with pytest.raises(ValueError, match=message):
        results.counterfactual(*arguments)


def test_the_plot_has_the_data_the_band_and_the_running_total(results, pyplot):
    study = results.counterfactual({"law": 0}, repetitions=128)
    top, bottom = study.plot(cumulative=True, history=24).axes
    assert top.get_ylabel() == "drivers_killed"
    assert len(top.lines[0].get_ydata()) == 24 + 23
    assert_allclose(top.lines[1].get_ydata(), study.summary_frame()["expected"])
    assert_allclose(bottom.lines[1].get_ydata()[-1], study.total()["difference"])


def test_each_region_can_have_changes_of_its_own():
    rng, names = np.random.default_rng(0), ["a", "b"]
    counts, heat = (pd.DataFrame(rng.poisson(4, (20, 2)), columns=names) for _ in range(2))
    exog, sizes = {"heat": heat, "cover": pd.Series([0.2, 0.9], names)}, pd.Series([1.0, 2.0], names)
    model = EndemicEpidemic(counts, exposure=sizes, endemic="heat + cover", own=None, exog=exog, distribution="poisson")
    results = model.fix({"endemic.Intercept": 1.0, "endemic.heat": 0.1, "endemic.cover": -0.5})
    changes = {"heat": {"a": 0, "b": 3}, "cover": 1.0, "exposure": {"a": 1.0, "b": 4.0}}
    study = results.counterfactual(changes, 15, repetitions=50)
    assert_allclose(study.summary_frame()["expected"], np.repeat([np.exp(0.5), 4 * np.exp(0.8)], 5))
    assert_allclose(study.total(series="b")[:2], [counts["b"][15:].sum(), 20 * np.exp(0.8)])


def test_no_draw_of_a_stable_fit_is_explosive(roads):
    """These roots nearly cancel, so the normal law of the estimates reaches past ar.L1 = 1."""
    formula = "drivers_killed ~ law + trend() + season(12)"
    fitted = GLARMA.from_formula(formula, roads, order=(1, 1), distribution="negbin").fit(cov_type="sandwich")
    assert fitted.conf_int().loc["ar.L1", 1] > 1
    assert not fitted.counterfactual({"law": 0}).notes


@pytest.mark.filterwarnings("ignore::inarx.InarxWarning")
def test_a_counterfactual_runs_through_the_periods_that_were_dropped(roads):
    frame = roads.assign(size=lambda rows: 1 + np.arange(len(rows)) / 500)
    frame.loc["1984-06", "petrol_price"] = np.nan
    frame = frame.drop(frame.index[175])
    options = {"order": (0, 0), "exposure": "size", "missing": "drop", "gaps": "missing"}
    results = GLARMA.from_formula("drivers_killed ~ law + lag(petrol_price, [0, 1])", frame, **options).fit()
    total = results.counterfactual({"law": 0}, start="1983-02").total()
    fitted = results.fittedvalues["1983-02":].dropna()
    assert len(fitted) == 23 - 4
    assert total["expected"] == pytest.approx(fitted.sum() / np.exp(results.params["law"]), rel=5e-3)
