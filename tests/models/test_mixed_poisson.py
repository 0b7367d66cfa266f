from functools import reduce

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import inarx
from inarx import MixedPoisson
from tests.helpers import fit_quietly

LINEAR = {"lambda[1]": 1.5, "lambda[2]": 7.0, "weight[1]": 0.2, "slope[1]": 0.1}
SHORT = [6, 9, 0, 4, 2]


def pmf(k, weights, means):
    return stats.poisson.pmf(np.asarray(k)[..., None], means) @ weights


@pytest.fixture
def quakes():
    return inarx.datasets.load("earthquakes")["count"]


def test_the_reference_fit_reaches_its_bound_and_is_held_there(quakes):
    with pytest.warns(inarx.BoundaryWarning, match="component 2's weight >= 0 at the end"):
        results = MixedPoisson(quakes).fit()
    assert_allclose(results.llf, -352.325824, atol=1e-6)
    assert_allclose(results.params, [15.1941341, 25.9229507, 0.267298652, 0.00691227686], rtol=1e-5)
    with pytest.warns(inarx.ForecastWarning, match=r"component 2 falls below zero at step 1 \(2007\).*logit"):
        forecast = results.get_forecast(3, parameter_draws=0)
    assert_allclose(forecast.total().cdf(45), stats.poisson.cdf(45, 3 * results.params["lambda[1]"]))


@pytest.mark.parametrize(
    ("params", "llf"),
    [([19.364], -391.9189), ([15.777, 26.840, 0.676], -360.3690), ([12.736, 19.785, 31.629, 0.278, 0.593], -356.8489)],
)
def test_constant_weights_match_zucchini_and_macdonald(quakes, params, llf):
    results = MixedPoisson(quakes, k_components=(len(params) + 1) // 2, weights="constant").fit()
    assert_allclose(results.params, params, atol=2e-3)
    assert_allclose(results.llf, llf, atol=1e-4)


def test_the_logit_matches_a_direct_search():
    hour = np.arange(480) % 24
    frame = pd.DataFrame({"office": (hour >= 9) & (hour < 17), "lines": 1.0 + hour % 2})
    rng = np.random.default_rng(0)
    frame["calls"] = rng.poisson(frame["lines"] * np.where(rng.random(480) < 0.2 + 0.6 * frame["office"], 9, 2))
    results = MixedPoisson(frame["calls"], frame[["office"]], exposure=frame["lines"]).fit()
    assert results.model.param_names == ["lambda[1]", "lambda[2]", "const[1]", "office[1]"]

    def loss(params):
        home, (low, high) = special.expit(params[2] + params[3] * frame["office"]), params[:2, None] * [frame["lines"]]
        return -np.log(
            home * stats.poisson.pmf(frame["calls"], low) + (1 - home) * stats.poisson.pmf(frame["calls"], high)
        ).sum()

    direct = optimize.minimize(loss, [2.0, 9.0, 1.0, -2.0])
    assert_allclose(results.params, direct.x, atol=1e-4)
    assert_allclose(results.llf, -direct.fun)
    assert results.wald_test_terms().table.loc["office", "pvalue"] < 1e-6


def test_membership_and_the_rate_given_the_events_so_far():
    results, first = MixedPoisson(SHORT).fix(LINEAR), 0.2 + 0.1 * np.arange(7)
    weights, means = np.column_stack([first, 1 - first]), np.array([1.5, 7.0])
    assert_allclose(results.weights, weights[:5])
    joint = weights[:5] * stats.poisson.pmf(np.array(SHORT)[:, None], means)
    assert_allclose(results.membership, joint / joint.sum(axis=1, keepdims=True))
    expected = [4 * pmf(4, row, 0.25 * means) / (0.25 * pmf(3, row, 0.25 * means)) for row in weights]
    assert_allclose([*results.conditional_rate(3, 0.25), *results.conditional_rate(3, 0.25, steps=2)], expected)


def test_the_total_is_the_convolution_of_the_periods():
    k = np.arange(80)
    with pytest.warns(inarx.ForecastWarning, match="step 5"):
        forecast = MixedPoisson(SHORT).fix(LINEAR).get_forecast(6)
    laws = [pmf(k, [first, 1 - first], [1.5, 7.0]) for first in (0.7, 0.8, 0.9, 1, 1, 1)]
    assert_allclose(forecast.pmf(k), laws, atol=1e-14)
    assert_allclose(forecast.total().pmf(k), reduce(np.convolve, laws)[:80], atol=1e-14)


def test_rows_added_beyond_the_bound_hold_the_weight():
    results = MixedPoisson(SHORT).fix(LINEAR).append([1, 2, 0, 3, 8, 1])
    first = np.minimum(0.2 + 0.1 * np.arange(11), 1)
    terms = [pmf(count, [a, 1 - a], [1.5, 7.0]) for count, a in zip(results.model.endog, first)]
    assert_allclose(results.llf, np.log(terms).sum())
    assert "held at zero" in results.notes[0]
    assert_allclose(fit_quietly(results.model).llf, fit_quietly(MixedPoisson(results.model.endog)).llf)


def test_weights_keep_their_dates_on_another_series():
    y = pd.Series(SHORT, pd.period_range("2020-01", periods=5, freq="M"))
    assert_allclose(MixedPoisson(y).fix(LINEAR).apply(y.iloc[3:]).weights[1], [0.5, 0.6])


def test_least_squares_solves_the_factorial_moments(quakes):
    low, high, weight = MixedPoisson(quakes, weights="constant").fit("cls").params
    for r in (1, 2, 3):
        assert_allclose(weight * low**r + (1 - weight) * high**r, special.perm(quakes, r).mean(), rtol=1e-9)


def test_least_squares_reports_a_weight_that_leaves_its_range():
    y = np.random.default_rng(0).poisson(np.repeat([20, 3], 60))
    with pytest.warns(inarx.EstimationWarning, match="outside the valid region"):
        results = MixedPoisson(y).fit("cls")
    assert results.params["weight[1]"] < 0
    assert np.isfinite(results.llf)


def test_far_apart_rates_are_all_found():
    rates = np.array([0, 40, 1_000, 1_300, 100_000])
    member = np.random.default_rng(0).choice(5, 300, p=[0.3, 0.3, 0.2, 0.18, 0.02])
    y = np.random.default_rng(1).poisson(rates[member])
    results = fit_quietly(MixedPoisson(y, k_components=5, weights="constant"))
    assert results.converged
    assert_allclose(results.params.iloc[:5], pd.Series(y).groupby(member).mean(), rtol=1e-4)
    assert (results.membership.idxmax(axis=1) == member + 1).all()
    assert np.isfinite(results.get_forecast(1).scores([50_000])["log"].item())


def test_underdispersed_counts_support_one_component():
    y = np.random.default_rng(0).binomial(10, 0.8, 200)
    with pytest.warns(inarx.BoundaryWarning, match="do not support 2 components"):
        results = MixedPoisson(y, weights="constant").fit()
    assert_allclose(results.llf, stats.poisson.logpmf(y, y.mean()).sum())
    assert results.bse.isna().any()
    with pytest.raises(ValueError, match=r'underdispersed.*method="mle"'):
        results.model.fit("cls")


def test_a_regressor_that_separates_the_components_is_flagged():
    x = np.arange(100) % 2
    with pytest.warns(inarx.BoundaryWarning, match="heading for infinity"):
        results = MixedPoisson(np.random.default_rng(0).poisson(5 + 200 * x), x).fit()
    assert results.converged


def test_the_number_of_components_is_tested_by_the_bootstrap(quakes):
    one, two = (MixedPoisson(quakes, k_components=k, weights="constant").fit() for k in (1, 2))
    assert two.compare_lr_test(one, reps=19).pvalue == 0.05


def test_the_errors_do_not_depend_on_a_regressors_unit():
    roads = inarx.datasets.load("road_deaths")
    plain, large = (fit_quietly(MixedPoisson(roads["van_drivers_killed"], roads["kms"] * unit)) for unit in (1e-4, 1e4))
    assert_allclose(large.tvalues, plain.tvalues, rtol=1e-4)
    assert_allclose(large.test_serial_correlation().statistic, plain.test_serial_correlation().statistic, rtol=1e-4)


def test_bad_input_is_refused():
    for call, words in (
        (lambda: MixedPoisson(SHORT, weights="liner"), "Did you mean 'linear'"),
        (lambda: MixedPoisson(SHORT, weights="logit"), "needs regressors"),
        (lambda: MixedPoisson(SHORT, k_components=0), "at least 1"),
        (lambda: MixedPoisson(SHORT, [1, 2, 3, 4, 6], k_components=1), "no weights"),
        (lambda: MixedPoisson(SHORT).fix([7.0, 1.5, 0.2, 0.1]), "rising order"),
        (lambda: MixedPoisson(SHORT).fix([1.5, 7.0, 0.2, 0.3]), "component 2's weight >= 0 at the end"),
        (lambda: MixedPoisson(SHORT * 9, k_components=6).fit("cls"), "at most 5"),
        (lambda: MixedPoisson(SHORT).fix(LINEAR).conditional_rate(1, 0), "elapsed"),
    ):
        with pytest.raises(ValueError, match=words):
            call()


def test_a_peak_with_moderate_weights_is_checked_against_least_squares_too():
    rng, x = np.random.default_rng(28), np.sin(0.9 * np.arange(150))
    model = MixedPoisson(rng.poisson(np.where(rng.random(150) < 1 / (1 + np.exp(-x)), 1.5, 3)), x)
    assert fit_quietly(model).llf >= fit_quietly(model, "cls").llf


def test_the_likelihood_is_no_lower_than_at_the_least_squares_point():
    model = MixedPoisson(np.random.default_rng(11).poisson(1.5, 150), np.sin(0.9 * np.arange(150)))
    assert fit_quietly(model).llf >= fit_quietly(model, "cls").llf


@pytest.mark.parametrize("weights", ["linear", "constant"])
def test_a_pooled_search_ends_where_that_on_every_period_does(weights, monkeypatch):
    y = MixedPoisson.generate_sample([2, 8, 0.3, 2e-5], 12_000, rng=0).astype(float)
    y[::17] = np.nan
    pooled = MixedPoisson(y, weights=weights).fit()
    monkeypatch.setattr("inarx.models.mixed_poisson.starts._LONG", np.inf)
    whole = MixedPoisson(y, weights=weights).fit()
    assert pooled.converged
    assert_allclose([pooled.params, pooled.bse], [whole.params, whole.bse], rtol=1e-6)


def test_the_rate_of_a_component_without_weight_stays_near_the_counts():
    y = np.random.default_rng(0).poisson(4, 200)
    with pytest.warns(inarx.BoundaryWarning, match="component 2 has no weight"):
        results = MixedPoisson(y, weights="constant").fit(start_params=[4, 1e7, 1])
    assert results.params["lambda[2]"] <= 2 * y.max() + 1
    assert_allclose(results.llf, stats.poisson.logpmf(y, y.mean()).sum())


@pytest.mark.parametrize("rounding", [-2e-16, 0.0, 2e-16])
def test_a_weight_on_its_bound_gives_no_chance_however_it_rounds(rounding):
    model = MixedPoisson([0, 9, 0, 0, 7])
    terms = model.loglikeobs([0.0, 8.0, 0.5 + rounding, 0.125])
    assert np.isfinite(terms[:-1]).all()
    assert terms[-1] == -np.inf
