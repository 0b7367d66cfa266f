"""The point that stands in for estimates outside the valid region, and the sample that a bootstrap repeats."""

import json
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import inarx
from inarx import ARMA, BRCINAR, INAR, ZMGINAR, CompoundPoisson, GammaCox, MixedPoisson, TimeVaryingPoisson
from tests.helpers import fit_quietly
from tests.sweep.models import known_ahead
from tests.sweep.series import simulated

TIMES = np.arange(69)
GROWING = np.random.default_rng(0).poisson(np.exp(0.5 + 0.06 * TIMES))
FALLING = np.random.default_rng(1).poisson(np.exp(4.5 - 0.07 * TIMES))
ALTERNATING = np.random.default_rng(2).poisson(np.where(TIMES % 2, 3, 12))
YEARS = pd.DataFrame({"y": GROWING * (1 + TIMES % 2), "year": 100.0 + TIMES % 2})

OUTSIDE = {
    "inar-alternating": (lambda: INAR(ALTERNATING), "cls"),
    "inar-yule-walker": (lambda: INAR(ALTERNATING, order=2, innovation="negbin"), "yule_walker"),
    "inar-growing": (lambda: INAR(GROWING), "cls"),
    "inar-regression": (lambda: INAR(ALTERNATING, TIMES / 69, innovation="zip"), "cls"),
    "brcinar": (lambda: BRCINAR(pd.DataFrame({"a": ALTERNATING, "b": GROWING})), "cls"),
    "zmginar-growing": (lambda: ZMGINAR(GROWING), "cls"),
    "zmginar-no-zeros": (lambda: ZMGINAR(ALTERNATING + 20), "yule_walker"),
    "zmginar-states": (lambda: ZMGINAR(FALLING, environment=TIMES // 3 % 2), "cls"),
    "poisson-cycle": (lambda: TimeVaryingPoisson(GROWING, intensity=("linear", "fourier"), period=12), "cls"),
    "poisson-year": (lambda: TimeVaryingPoisson.from_formula("y ~ year", YEARS), "cls"),
    "compound": (lambda: CompoundPoisson(ALTERNATING * 7 + 1), "cls"),
    "compound-four-sizes": (lambda: CompoundPoisson(FALLING, sizes=(1, 2, 3, 5)), "cls"),
    "mixed": (lambda: MixedPoisson(GROWING), "cls"),
    "gamma-growing": (lambda: GammaCox(GROWING), "cls"),
    "gamma-moments": (lambda: GammaCox(ALTERNATING), "moments"),
    "ar-explosive": (lambda: ARMA(GROWING, order=(2, 0)), "cls"),
}


@pytest.fixture
def rng():
    return np.random.default_rng(3)


def one_step_means(results):
    return results.get_prediction().predicted_mean.to_numpy()


@pytest.mark.parametrize("name", OUTSIDE)
def test_the_valid_point_keeps_the_level_and_survives(name, tmp_path):
    build, method = OUTSIDE[name]
    results = fit_quietly(build(), method)
    assert any("outside the valid region" in note for note in results.notes)
    assert np.isfinite(results.llf)
    assert one_step_means(results).mean() == pytest.approx(results.in_sample.observed.mean(), rel=0.22)

    results.save(tmp_path / "fit.json")
    for again in (inarx.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(results))):
        assert_allclose(one_step_means(again), one_step_means(results), rtol=1e-12)


def test_inar_takes_the_non_negative_least_squares_point():
    results = fit_quietly(INAR(ALTERNATING, order=2, innovation="poisson"), "cls")
    design = np.column_stack([ALTERNATING[1:-1], ALTERNATING[:-2], np.ones(67)])
    assert_allclose(results.valid_params, optimize.nnls(design, ALTERNATING[2:].astype(float))[0], atol=1e-8)


def test_a_valid_mean_is_kept_when_only_the_dispersion_is_outside(rng):
    y = np.convolve(rng.binomial(6, 0.7, 200), [1, 1], "valid")
    results = fit_quietly(INAR(y, innovation="negbin"), "yule_walker")
    assert results.params["dispersion"] < 0
    assert_allclose(results.valid_params, [*results.params.iloc[:2], 0])


def test_a_negative_intensity_gives_way_to_the_best_line_through_zero():
    middles = TIMES + 0.5
    results = fit_quietly(TimeVaryingPoisson(GROWING), "cls")
    assert_allclose(one_step_means(results), middles * (middles @ GROWING) / (middles @ middles), rtol=1e-7)


def test_batch_sizes_share_out_the_best_mean(rng):
    y = rng.binomial(20, 0.5, 200)
    results = fit_quietly(CompoundPoisson(y, intensity="constant"), "cls")
    assert_allclose(results.valid_params, [y.mean(), 0], atol=1e-7)


def test_zmginar_takes_the_admissible_mu_with_the_best_variance():
    y = ALTERNATING + 20
    alpha, pi, mu = fit_quietly(ZMGINAR(y), "cls").valid_params
    # The counts vary less than any such law does, and the least variance is that of a law without zeros.
    assert_allclose([alpha, mu * (1 - pi), 1 + pi * mu], [0, y[1:].mean(), 0], atol=1e-5)


@pytest.mark.parametrize(
    ("model", "fixed"),
    [
        (INAR(ALTERNATING, order=2), {"alpha.L2": 0.2}),
        (ZMGINAR(ALTERNATING), {"pi": 0.1}),
        (ZMGINAR(ALTERNATING), {"mu": 9.0}),
        (GammaCox(ALTERNATING), {"nu": 4.0}),
        (GammaCox(ALTERNATING, exposure=np.full(69, 1e12)), {}),
        (CompoundPoisson(ALTERNATING * 7 + 1), {"lambda1[1]": 0.0}),
        (BRCINAR(pd.DataFrame({"a": ALTERNATING, "b": ALTERNATING[::-1]})), {"var_alpha[a].L1": 0.05}),
    ],
)
def test_fixed_values_and_units_hold_at_the_valid_point(model, fixed):
    results = fit_quietly(model, "cls", fixed=fixed)
    assert results.is_outside
    assert {name: results.valid_params[model.param_names.index(name)] for name in fixed} == pytest.approx(fixed)
    assert one_step_means(results).mean() == pytest.approx(results.in_sample.observed.mean(), rel=0.05)


def test_other_data_do_not_move_the_valid_point(tmp_path):
    results, path, level = fit_quietly(INAR(ALTERNATING), "cls"), tmp_path / "fit.json", ALTERNATING[1:].mean()
    # The last of these was fitted to a sample that is not the one its model was first built on.
    refitted = fit_quietly(INAR(GROWING).fix([0.5, 1]).apply(ALTERNATING).model, "cls")
    for moved in (results.append([50, 60]), results.apply(GROWING), refitted.apply(FALLING)):
        moved.save(path)
        kept = inarx.load(path)
        state = json.loads(path.read_text())
        state["fit"]["valid"] = None
        path.write_text(json.dumps(state))
        for one in (moved, kept, inarx.load(path)):
            assert_allclose(one.forecast(2), level)
            assert "outside the valid region" in one.get_forecast(1).notes[0]


def test_panels_and_backtests_use_the_valid_point():
    many = inarx.forecast_many(pd.DataFrame({"y": ALTERNATING}), 1, INAR, method="cls")
    assert_allclose(many.predicted_mean, ALTERNATING[1:].mean())
    rolled = inarx.backtest(fit_quietly(INAR(ALTERNATING), "cls"), steps=1, windows=3, refit=3)
    assert_allclose(rolled.forecasts["mean"], ALTERNATING[1:-3].mean())


@pytest.mark.parametrize("cov_type", ["sandwich", "bootstrap"])
def test_each_parameter_draw_has_its_own_valid_point(cov_type):
    options = {"cov_kwds": {"reps": 50}} if cov_type == "bootstrap" else {}
    results = fit_quietly(INAR(ALTERNATING + 100), "cls", cov_type=cov_type, **options)
    means = results.get_forecast(12, parameter_draws=50).predicted_mean
    assert means.iloc[-1] == pytest.approx(ALTERNATING.mean() + 100, rel=0.01)


def test_parameter_draws_come_from_the_fitted_sample(rng, tmp_path):
    y = rng.poisson(50, 400)
    results = INAR(y[:10], order=0).fit()
    longer = results.append(y[10:])
    longer.save(tmp_path / "fit.json")
    expected = results.get_forecast(1, parameter_draws=100).summary_frame().to_numpy()
    for moved in (longer, results.apply(y), inarx.load(tmp_path / "fit.json")):
        assert_allclose(moved.get_forecast(1, parameter_draws=100).summary_frame().to_numpy(), expected)


def test_checks_refit_the_fitted_sample(roads):
    """The law came in row 169, so the rows before it could not give its coefficient."""
    model = INAR.from_formula("van_drivers_killed ~ law", roads)
    full, restricted = model.fit().apply(roads[:169]), model.fit(fixed={"alpha.L1": 0}).apply(roads[:169])
    assert full.detect_interventions(reps=19).attrs["failed_refits"] == 0
    assert full.compare_lr_test(restricted).pvalue < 0.05
    early = INAR.from_formula("van_drivers_killed ~ 1", roads[:169], order=0, hold_back=1).fit()
    with pytest.raises(ValueError, match="different samples"):
        full.compare_lr_test(early)


@pytest.mark.parametrize("method", ["mle", "cls", "yule_walker"])
@pytest.mark.parametrize("y", [GROWING, FALLING], ids=["growing", "falling"])
def test_zmginar_says_that_it_does_not_suit_a_trend(y, method):
    assert any("does not suit a trend" in note for note in fit_quietly(ZMGINAR(y), method).notes)


def test_zmginar_sees_no_trend_in_its_own_samples(rng):
    for _ in range(20):
        y = ZMGINAR.generate_sample({"alpha": 0.7, "pi": 0.1, "mu": 4}, 100, rng=rng)
        assert not any("trend" in note for note in fit_quietly(ZMGINAR(y)).notes)


def test_a_huge_mu_is_forecast_in_little_memory():
    results = ZMGINAR(GROWING).fix([0.99999, 0.0, 5e5])
    results.simulate(1)
    tracemalloc.start()
    forecast = results.get_forecast(3)
    upper, _ = forecast.quantile(0.9), forecast.total().quantile(0.9)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e8
    assert "simulated" in forecast.notes[0]
    assert GROWING[-1] < upper.iloc[0] < 1.5 * GROWING[-1]


@pytest.mark.parametrize(("family", "formula"), [(inarx.INAR, "y ~ x"), (inarx.BRCINAR, "y + other ~ x")])
def test_a_rate_that_least_squares_drives_to_zero_leaves_the_sample_possible(family, formula):
    frame = simulated("growth", seed=21).join(known_ahead(np.arange(80)))
    with pytest.warns(inarx.InarxWarning):
        results = family.from_formula(formula, frame, exposure="size").fit("cls")
    assert any("all but zero" in note for note in results.notes)
    assert np.isfinite(results.llf)
