"""The default covariance, the choice of the law, unsettled estimates, and criteria and ratios that compare fairly."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import inarx
from inarx import GLARMA, INAR, INGARCH
from tests.helpers import fit_quietly

pytestmark = pytest.mark.filterwarnings("ignore::inarx.EstimationWarning")
WIDE = np.random.default_rng(0).negative_binomial(3, 0.2, 80)
X = pd.DataFrame({"x": np.random.default_rng(1).normal(size=80)})


def test_the_default_covariance_is_its_formula_on_a_poisson_regression():
    x = sm.add_constant(X.assign(pulse=1.0 * (X.index == 7))).to_numpy()
    results = INAR(WIDE, x, order=0, innovation="poisson").fit()
    mean = results.fittedvalues.to_numpy()
    bread = np.linalg.inv(x.T * mean @ x)
    leverage = mean * np.sum(x @ bread * x, axis=1)
    share = np.minimum(1, 8 * leverage)
    squares = (WIDE - mean) ** 2
    own = (1 - share) * squares / np.maximum(1 - leverage, 0.5)
    meat = x.T * (own + share * np.sum(squares / mean) / 77 * mean) @ x
    assert_allclose(results.cov_params(), bread @ meat @ bread, rtol=1e-5)
    assert_allclose(results.pvalues, 2 * stats.t.sf(results.tvalues.abs(), 77))
    assert not results.get_robustcov_results("sandwich").use_t


@pytest.mark.parametrize(("model", "method"), [(INAR, "mle"), (INAR, "cls"), (inarx.ARMA, "mle")])
def test_an_ordinary_count_is_no_significant_pulse(model, method):
    y = np.random.default_rng(0).poisson(5, 100)
    y[50] = 7
    assert model.from_formula("y ~ pulse(50)", pd.DataFrame({"y": y})).fit(method).pvalues["pulse50"] > 0.2


def test_an_estimate_on_its_bound_has_an_interval_from_there():
    results = INAR(np.tile([2, 3, 3, 4, 1, 5], 10), innovation="negbin").fit()
    limits = results.conf_int().loc[["alpha.L1", "dispersion"]]
    assert (limits[0] == 0).all()
    assert limits[1].between(0.02, 1).all()


@pytest.mark.parametrize("model", [INAR, INGARCH, GLARMA])
def test_fit_takes_the_law_with_the_lower_aic(model, tmp_path):
    for y in (WIDE, np.random.default_rng(0).poisson(4, 80)):
        named = [model(y, **{model.law_option: law}).fit() for law in ("poisson", "negbin")]
        results = model(y).fit()
        assert results.params.equals(min(named, key=lambda fit: fit.aic).params)
        assert model(y).fix(results.params).llf == pytest.approx(results.llf)
        results.save(tmp_path / "fit.json")
        for again in (inarx.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(results))):
            assert "chosen by AIC" in str(again.summary())
            assert again.conf_int().equals(results.conf_int())


def test_what_the_user_names_is_obeyed_and_a_refit_chooses_again():
    assert "dispersion" not in INAR(WIDE, family=sm.families.Poisson()).fit().params
    assert "dispersion" not in INAR(WIDE).fit(scale="X2").params
    assert INAR(WIDE).fit(fixed={"dispersion": 0.1}).params["dispersion"] == 0.1
    assert INAR(WIDE).fit_constrained("dispersion = 0.1").params["dispersion"] == 0.1
    assert "dispersion" in INAR(WIDE).fit(start_params=[0.1, 10]).params
    assert "dispersion" in GLARMA(WIDE, trials=np.full(80, 60)).fit().params
    assert INAR.generate_sample({"lambda": 10, "dispersion": 1}, 200, rng=0).var() > 50
    steady = np.tile([2, 3, 3, 4], 20)
    assert "dispersion" not in INAR(WIDE).fit().apply(steady, refit=True).params
    assert "dispersion" in INAR(steady).fit().append(WIDE, refit=True).params


@pytest.mark.parametrize("model", [INAR, GLARMA, inarx.GammaCox, inarx.UnobservedComponents])
def test_a_dummy_on_zeros_is_bounded_from_above_alone(model):
    y = np.random.default_rng(1).poisson(0.45, 60)
    y[-3:] = 0
    results = model.from_formula("y ~ step(57)", pd.DataFrame({"y": y})).fit()
    assert not results.pvalues["step57"] < 0.5
    lower, upper = results.conf_int().loc["step57"]
    assert lower == -np.inf
    assert 0 < upper < 3


def test_a_reference_season_of_zeros_leaves_the_other_contrasts():
    y = np.random.default_rng(0).poisson(np.tile([0, 5, 20], 20))
    results = INAR.from_formula("y ~ season(3)", pd.DataFrame({"y": y}), order=0, innovation="poisson").fit()
    assert results.pvalues.isna().all()
    assert results.t_test([0, -1, 1]).sd.item() == pytest.approx(np.sqrt(1 / 100 + 1 / 400), rel=0.3)


def test_white_noise_has_no_significant_beta():
    rng = np.random.default_rng(0)
    fits = [INGARCH(rng.poisson(5, 200), distribution="poisson").fit() for _ in range(20)]
    assert sum(fit.pvalues["beta.L1"] < 0.05 for fit in fits) <= 2


def test_a_lag_gains_nothing_from_the_row_that_it_drops():
    y = np.random.default_rng(0).poisson(1000, 100)
    plain, lagged = (INAR(y, order=order, innovation="poisson").fit() for order in (0, 3))
    assert lagged.aic > plain.aic > lagged.info_criteria("aic", whole_sample=False)


def test_ratios_and_profiles_allow_for_a_law_that_is_too_narrow():
    full = INAR(WIDE, X, order=0, innovation="poisson").fit()
    test = full.compare_lr_test(INAR(WIDE, order=0, innovation="poisson").fit())
    assert test.pvalue == pytest.approx(full.pvalues["x"], abs=0.05)
    assert_allclose(full.conf_int(method="profile"), full.conf_int(), atol=0.02)


def test_a_chosen_law_is_no_part_of_the_hypothesis():
    y = np.random.default_rng(2).poisson(np.exp(2 + 0.5 * X["x"]))
    full, smaller = INAR(y, X, order=0).fit(), INAR(y, order=0).fit()
    assert ("dispersion" in full.params, "dispersion" in smaller.params) == (False, True)
    named = INAR(y, X, order=0, innovation="negbin").fit()
    assert full.compare_lr_test(smaller) == pytest.approx(named.compare_lr_test(smaller))
    assert full.compare_lr_test(smaller).df == 1


def test_names_stay_text_in_a_spreadsheet_and_side_by_side():
    results = INAR(WIDE, X.assign(z=X["x"] ** 2).set_axis(["=2+2", "<b>a,=b"], axis=1)).fit()
    assert "\n'=2+2," in results.summary().as_csv()
    assert '\n"<b>a,=b",' in results.summary().as_csv()
    assert "<b>" not in inarx.summary_col([results]).as_html()


@pytest.mark.parametrize("name", ["INAR", "GLARMA", "GammaCox"])
def test_a_regressor_far_from_zero_has_the_error_of_its_centred_form(name):
    year = np.arange(1960, 2020)
    y = np.random.default_rng(0).negative_binomial(20, 20 / (20 + 10 * np.exp(0.03 * (year - 1990))))
    model = getattr(inarx, name)
    far, near = (fit_quietly(model.from_formula("y ~ x", pd.DataFrame({"y": y, "x": x}))) for x in (year, year - 1990))
    assert far.bse["x"] == pytest.approx(near.bse["x"], rel=1e-2)
    assert np.isfinite(far.bse["Intercept"])


@pytest.mark.parametrize(("model", "options"), [(INAR, {"order": 0}), (GLARMA, {}), (inarx.UnobservedComponents, {})])
def test_closed_hours_that_include_the_reference_hour_leave_the_forecast_alone(model, options):
    hours = np.arange(240) % 12
    y = np.random.default_rng(0).poisson(300 * ((hours >= 4) & (hours < 9)))
    results = fit_quietly(model.from_formula("y ~ season(12)", pd.DataFrame({"y": y}), **options))
    band = results.get_forecast(9).summary_frame()
    assert (band["upper"].iloc[:4] <= 2).all()
    assert band["lower"].iloc[4:].between(230, 285).all() and band["upper"].iloc[4:].between(315, 380).all()
