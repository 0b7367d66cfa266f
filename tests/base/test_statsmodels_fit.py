"""statsmodels' ways to fit: its covariances, its keywords and its constraints, against statsmodels at order 0."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize
from statsmodels.tsa.arima.model import ARIMA

import inarx
from inarx import ARMA, BRCINAR, INAR, INGARCH

FORMULA = "drivers_killed ~ law + petrol_price"
ROADS = inarx.datasets.load("road_deaths")
YEARS = ROADS.index.year.to_numpy()


@pytest.fixture(scope="module", params=["INAR", "INGARCH"])
def model(request):
    if request.param == "INAR":
        return INAR.from_formula(FORMULA, ROADS, order=0, innovation="poisson")
    return INGARCH.from_formula(FORMULA, ROADS, order=(0, 0), link="log", distribution="poisson")


@pytest.fixture(scope="module")
def glm():
    return smf.glm(FORMULA, ROADS, family=sm.families.Poisson())


def saved(results, folder):
    results.save(folder / "fit.json")
    return inarx.load(folder / "fit.json")


COVARIANCES = [
    ("nonrobust", {}),
    ("HC0", {}),
    ("HAC", {"maxlags": 5}),
    ("HAC", {"maxlags": 5, "use_correction": True}),
    ("HAC", {"maxlags": 2, "kernel": "uniform"}),
    ("cluster", {"groups": YEARS}),
    ("cluster", {"groups": YEARS, "use_correction": False, "df_correction": False}),
]


@pytest.mark.parametrize(("cov_type", "options"), COVARIANCES)
def test_each_covariance_is_that_of_statsmodels(model, glm, cov_type, options, tmp_path):
    theirs = glm.fit(cov_type=cov_type, cov_kwds=dict(options), use_t=True, tol=1e-13)
    ours = model.fit(cov_type=cov_type, cov_kwds=options, use_t=True, disp=0)
    later = model.fit().get_robustcov_results(cov_type, use_t=True, **options)
    for results in (ours, later, saved(ours, tmp_path)):
        assert results.cov_type == cov_type
        assert_allclose(results.cov_params(), theirs.cov_params(), rtol=1e-5)
        assert_allclose(results.conf_int(), theirs.conf_int(), rtol=1e-5)
        assert_allclose(results.t_test("law = 0").pvalue, theirs.t_test("law = 0").pvalue, rtol=1e-4)


def test_hc1_is_that_of_least_squares():
    theirs = smf.ols(FORMULA, ROADS).fit(cov_type="HC1")
    ours = ARMA.from_formula(FORMULA, ROADS, order=(0, 0)).fit(cov_type="HC1")
    # The variance is a parameter here, so k is larger by one.
    assert_allclose(ours.bse[:3], theirs.bse * np.sqrt(189 / 188), rtol=1e-6)


def test_opg_is_the_default_of_arima():
    ours = ARMA(ROADS["van_drivers_killed"], order=(1, 1)).fit(cov_type="opg")
    theirs = ARIMA(ROADS["van_drivers_killed"].to_numpy(), order=(1, 0, 1)).smooth(ours.params.to_numpy())
    assert_allclose(ours.bse, theirs.bse, rtol=1e-4)


@pytest.mark.parametrize("scale", ["X2", 2.5])
def test_a_scale_gives_the_quasi_poisson_errors(model, glm, scale, tmp_path):
    ours, theirs = saved(model.fit(scale=scale), tmp_path), glm.fit(scale=scale, tol=1e-13)
    assert_allclose([ours.scale, *ours.bse], [theirs.scale, *theirs.bse], rtol=1e-5)


def test_groups_follow_their_rows_when_those_are_sorted(tmp_path):
    frame = ROADS.assign(year=YEARS).reset_index()
    shuffled = frame.sample(frac=1, random_state=0)
    wanted = INAR.from_formula(FORMULA, ROADS).fit(cov_type="cluster", cov_kwds={"groups": YEARS})
    results = saved(INAR.from_formula(FORMULA, shuffled, time="month").fit(), tmp_path)
    by_date = shuffled.set_index("month")["year"].iloc[::-1]
    for groups in (shuffled["year"], shuffled["year"].astype(str).tolist(), by_date, wanted.cov_kwds["groups"]):
        assert_allclose(results.get_robustcov_results("cluster", groups=groups).bse, wanted.bse, rtol=1e-6)
    assert "only 16 clusters" in " ".join(wanted.notes)


@pytest.mark.parametrize("constraints", ["law = 0", "petrol_price = 10 * law", "law + petrol_price = -3, law = -0.1"])
def test_a_constrained_fit_is_that_of_statsmodels(model, glm, constraints, tmp_path):
    theirs, ours = glm.fit_constrained(constraints), model.fit_constrained(constraints, cov_type="nonrobust", disp=0)
    for results in (ours, saved(ours, tmp_path), ours.apply(ROADS, refit=True)):
        assert_allclose(results.params, theirs.params, atol=1e-6)
        assert_allclose(results.bse.fillna(0), theirs.bse, atol=1e-6)
        assert_allclose([results.llf, results.df_resid], [theirs.llf, theirs.df_resid])
    assert model.fit().compare_lr_test(ours).df == theirs.df_resid - glm.df_resid


def test_a_tie_between_lags_holds_in_the_bootstrap_too():
    model = INAR(ROADS["van_drivers_killed"], order=2, innovation="poisson")
    results = model.fit_constrained("alpha.L1 = alpha.L2", cov_type="bootstrap", cov_kwds={"reps": 10})
    best = optimize.minimize(lambda z: -model.loglike([z[0], *z]), [0.2, 5], method="Nelder-Mead", tol=1e-9)
    assert results.llf == pytest.approx(-best.fun, abs=1e-7)
    assert_allclose(results.draws["alpha.L1"], results.draws["alpha.L2"])
    assert "Constraints: alpha.L1 - alpha.L2 = 0." in results.summary().as_text()


@pytest.mark.filterwarnings("ignore::inarx.EstimationWarning")
def test_a_tie_in_a_nonparametric_fit_is_the_best_of_the_fits_that_hold_both():
    model = INAR(INAR.generate_sample([0.3, 0.2, 0.6], 150, order=2, rng=0), order=2, innovation="nonparametric")
    tied = model.fit_constrained("alpha.L1 = alpha.L2")
    below, at, above = (
        model.fit(fixed=dict.fromkeys(["alpha.L1", "alpha.L2"], tied.params.iloc[0] + step)).llf
        for step in (-0.01, 0, 0.01)
    )
    assert max(below, above) < at == pytest.approx(tied.llf)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda model: model.fit(method="bfgs"), "Leave it out"),
        (lambda model: model.fit([1, 2, 3]), "start_params="),
        (lambda model: model.fit(tol=1e-3), "Leave it out"),
        (lambda model: model.fit(cov_typ="HC0"), "Did you mean 'cov_type'"),
        (lambda model: model.fit(cov_type="HC3"), "leverage"),
        (lambda model: model.fit(use_correction=True), '"HC1" is'),
        (lambda model: model.fit("cls", cov_type="opg"), "needs a likelihood"),
        (lambda model: model.fit(cov_type="cluster"), "needs the group of each period"),
        (lambda model: model.fit(cov_type="cluster", cov_kwds={"groups": YEARS[:50]}), "has 50 labels"),
        (lambda model: model.fit(cov_type="cluster", cov_kwds={"groups": 0 * YEARS}), "two or more groups"),
        (lambda model: model.fit_constrained("law = 0, law = 1"), "contradict"),
        (lambda model: model.fit_constrained("lw = 0"), "The parameters are"),
        (lambda model: model.fit_constrained("law = petrol_price", method="cls"), "need plain maximum likelihood"),
        (lambda model: BRCINAR(ROADS.iloc[:, :2]).fit_constrained((np.arange(9) < 2, 1), method="mle"), "need plain"),
        (lambda model: model.fix_params, "fit.fixed="),
    ],
)
def test_a_habit_that_makes_no_sense_says_what_to_write(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(INAR.from_formula(FORMULA, ROADS, order=0))


def test_disp_prints_only_when_asked(model, capsys):
    results = model.fit(disp=0, method="newton", full_output=1, use_t=None)
    assert not capsys.readouterr().out
    model.fit(disp=1)
    assert f"Converged in {results.mle_retvals['iterations']} iterations" in capsys.readouterr().out
    assert results.mle_retvals["fopt"] == pytest.approx(smf.poisson(FORMULA, ROADS).fit(disp=0).mle_retvals["fopt"])


def test_every_model_changes_its_covariance_and_extends(case, tmp_path):
    cut = case.nobs - 40
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", inarx.EstimationWarning)
        results = case.build(case.sample[:cut]).fit()
    # An integrated likelihood has no score for each period, and so no clusters.
    if not case.integrated:
        own = pd.Series(np.arange(cut))
        by_itself = results.get_robustcov_results("cluster", groups=own, use_correction=False)
        assert by_itself.params.equals(results.params)
        assert_allclose(by_itself.bse, results.get_robustcov_results("HAC", maxlags=0).bse, rtol=1e-6)
        assert_allclose(by_itself.bse, results.get_robustcov_results("sandwich").bse, rtol=1e-3)

    new = case.extras(cut, case.nobs)
    whole, extended = (
        results.append(case.sample[cut:], **new),
        saved(results.extend(case.sample[cut:], **new), tmp_path),
    )
    assert extended.nobs == 40
    assert extended.llf == pytest.approx(whole.llf_obs.sum() - results.llf_obs.sum())
    assert_allclose(extended.fittedvalues, whole.fittedvalues[-40:])
    assert_allclose(extended.forecast(2, **case.future(2)), whole.forecast(2, **case.future(2)))
    assert extended.mle_retvals == pytest.approx(results.mle_retvals)
