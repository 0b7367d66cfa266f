"""statsmodels' habits with data and results, against statsmodels at order 0, and then on every model."""

import contextlib
import inspect
import pickle
import re
import shutil
import subprocess
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.tsa.arima.model import ARIMA

import inarx
from inarx import ARMA, GLARMA, INAR, INGARCH
from inarx.base.reporting.latex import escape

FORMULA = "van_drivers_killed ~ law + petrol_price"
ROADS = inarx.datasets.load("road_deaths").assign(log_kms=lambda frame: np.log(frame["kms"]))
VANS = ROADS["van_drivers_killed"]
ORDER_0 = {
    INAR: {"order": 0, "innovation": "poisson"},
    INGARCH: {"order": (0, 0), "link": "log", "distribution": "poisson"},
    GLARMA: {"order": (0, 0), "distribution": "poisson"},
}


@pytest.fixture(params=ORDER_0, ids=lambda family: family.__name__)
def regression(request):
    """Stands in for smf.glm."""
    return lambda formula, data, **options: request.param.from_formula(
        formula, data, **ORDER_0[request.param], **options
    )


@pytest.fixture(scope="module")
def arma():
    ours = ARMA(VANS, ROADS[["petrol_price"]], order=(1, 0, 1)).fit()
    return ours, ARIMA(VANS, ROADS[["petrol_price"]], order=(1, 0, 1)).smooth(ours.params.to_numpy())


def saved(results, folder):
    results.save(folder / "fit.json")
    return inarx.load(folder / "fit.json", trust=True)


def assert_same(ours, theirs, names):
    for name in names.split():
        assert_allclose(getattr(ours, name), getattr(theirs, name), rtol=1e-5, atol=1e-6, err_msg=name)


def test_a_poisson_glm_with_an_offset(regression, tmp_path):
    past, future, family = ROADS[:180], ROADS[180:], sm.families.Poisson()
    theirs = smf.glm(FORMULA, past, family=family, offset=past["log_kms"]).fit(tol=1e-13)
    ours = saved(regression(FORMULA, past, family=family, offset=past["log_kms"]).fit(cov_type="nonrobust"), tmp_path)
    assert_same(ours, theirs, "params bse llf llnull aic bic_llf deviance null_deviance pearson_chi2 mu resid_deviance")
    assert ours.pseudo_rsquared() == pytest.approx(theirs.pseudo_rsquared())
    assert ours.info_criteria("BIC") == pytest.approx(theirs.info_criteria("bic"))
    wanted = theirs.get_prediction(future, offset=future["log_kms"])
    assert_allclose(ours.predict(future, offset=future["log_kms"]), wanted.predicted_mean, rtol=1e-6)
    assert_allclose(ours.forecast(12, future, offset=future["log_kms"]), wanted.predicted_mean, rtol=1e-6)
    assert_allclose(ours.predict_bse(future, offset=future["log_kms"]), wanted.se_mean, rtol=1e-5)
    assert_allclose(
        ours.get_prediction(future, offset=future["log_kms"], parameter_draws=0).se_mean ** 2,
        wanted.predicted_mean,
        1e-6,
    )
    with pytest.raises(ValueError, match="Pass them as offset="):
        ours.forecast(12, future)


def test_the_null_model_is_that_of_poisson_and_negative_binomial(regression):
    assert_same(
        regression(FORMULA, ROADS).fit(cov_type="oim"),
        smf.poisson(FORMULA, ROADS).fit(disp=0),
        "prsquared llr llr_pvalue",
    )
    formula = "drivers_killed ~ law"
    ours = INAR.from_formula(formula, ROADS, order=0, innovation="negbin").fit()
    null = smf.negativebinomial("drivers_killed ~ 1", ROADS).fit([4.8, 0.03], method="newton", disp=0)
    assert ours.llnull == pytest.approx(null.llf)


def test_the_deviances_of_other_laws():
    formula, frame = "drivers_killed ~ law", ROADS.assign(rest=200 - ROADS["drivers_killed"])
    ours = GLARMA.from_formula(formula, frame, order=(0, 0), distribution="negbin").fit(fixed={"dispersion": 0.05})
    theirs = smf.glm(formula, frame, family=sm.families.NegativeBinomial(alpha=0.05)).fit()
    assert_same(ours, theirs, "deviance null_deviance resid_deviance llnull")
    ours = GLARMA.from_formula(formula, frame, order=(0, 0), distribution="binomial", trials=200).fit()
    theirs = smf.glm("drivers_killed + rest ~ law", frame, family=sm.families.Binomial()).fit()
    assert_same(ours, theirs, "deviance null_deviance resid_deviance llnull")
    assert not hasattr(INAR(VANS).fit(), "deviance")


def test_an_offset_by_name_comes_with_the_new_rows_and_multiplies_an_exposure(tmp_path):
    frame = ROADS.assign(days=ROADS.index.days_in_month, both=ROADS["kms"] * ROADS.index.days_in_month)
    past, future = frame[:180], frame[180:]
    ours = saved(INAR.from_formula(FORMULA, past, offset="log_kms", exposure="days").fit(), tmp_path)
    wanted = INAR.from_formula(FORMULA, past, exposure="both").fit()
    assert_allclose(ours.forecast(12, future), wanted.forecast(12, future))
    assert_allclose(ours.append(future).llf, wanted.append(future).llf)
    with pytest.raises(ValueError, match="Pass offset= too"):
        ours.forecast(12, future.drop(columns="log_kms"))
    with pytest.raises(ValueError, match="an offset is a logarithm"):
        INAR(VANS, offset=ROADS["kms"])
    with pytest.raises(ValueError, match="Make it a regressor"):
        ARMA(VANS, offset=ROADS["log_kms"])


def holed():
    frame = ROADS.astype(float).assign(half=np.where(ROADS.index.month > 6, "late", "early"))
    for row, name in [(0, "petrol_price"), (50, "petrol_price"), (80, "van_drivers_killed"), (90, "half"), (99, "kms")]:
        frame.loc[frame.index[row], name] = np.nan
    return frame


@pytest.mark.parametrize("more", ["half", "petrol_price.shift(1)"])
def test_dropped_rows_are_those_that_statsmodels_drops(regression, more, tmp_path):
    frame, formula = holed(), f"{FORMULA} + np.log(kms) + {more}"
    theirs = smf.poisson(formula, frame, missing="drop").fit(disp=0)
    results = regression(formula, frame[:150].assign(law=ROADS["law"][42:].to_numpy()), missing="drop").fit()
    assert saved(results, tmp_path).append(frame[150:]).nobs == theirs.nobs
    ours = saved(regression(formula, frame, missing="drop").fit(), tmp_path)
    assert_same(ours, theirs, "nobs llf llnull")
    assert ours.fittedvalues.index.equals(theirs.fittedvalues.index)
    assert "Dropped 4 periods" in ours.notes[0] or "Dropped 5 periods" in ours.notes[0]


def test_a_dropped_period_does_not_join_its_neighbours():
    frame = holed()
    blanked = frame.assign(van_drivers_killed=frame["van_drivers_killed"].where(frame["petrol_price"].notna()))
    dropped, wanted = INAR.from_formula(FORMULA, frame, missing="drop"), INAR.from_formula(FORMULA, blanked)
    assert dropped.nobs == 192 - 2 * 3
    assert_allclose(dropped.fit().params, wanted.fit().params)
    with pytest.raises(ValueError, match='missing at 1975-09, which missing="raise"'):
        INAR.from_formula(FORMULA, frame, missing="raise")


@pytest.mark.parametrize(
    "span", [(100, 120, False), ("1984-01", "1985-06", False), (180, 197, True), (170, 197, 5), (194, 197, False)]
)
def test_get_prediction_is_that_of_arima(arma, span):
    exog = {} if span[1] == 120 else {"exog": np.linspace(0.1, 0.12, 6)[:, None]}
    ours, theirs = arma[0].get_prediction(*span, **exog, parameter_draws=0), arma[1].get_prediction(*span, **exog)
    assert_same(ours, theirs, "predicted_mean se_mean var_pred_mean")
    assert_allclose(ours.conf_int(), theirs.conf_int(), rtol=1e-6)
    assert ours.index.equals(theirs.predicted_mean.index)


@pytest.mark.parametrize(
    "options", [{"order": (1, 1, 1)}, {"order": (1, 1, 0), "trend": "t"}, {"order": (1, 0, 0), "trend": "n"}]
)
def test_the_order_and_trend_of_arima(options, tmp_path):
    ours = saved(ARMA(VANS, **options).fit(), tmp_path)
    theirs = ARIMA(VANS, **options).smooth(ours.params.to_numpy())
    assert_allclose(ours.forecast(3), theirs.forecast(3), rtol=1e-6)


def test_methods_take_the_keywords_of_arima(arma):
    ours, theirs = arma
    assert_same(ours, theirs, "arparams maparams llf_obs mse mae sse")
    extended = [results.extend(endog=np.array([4, 7]), exog=np.array([0.1, 0.2])) for results in arma]
    assert_same(*extended, "nobs llf fittedvalues")
    assert ours.predict(3, 9, typ="levels").equals(ours.predict(3, 9))
    assert ours.simulate(nsimulations=3, anchor="end", random_state=1, exog=0.1).equals(
        ours.simulate(3, rng=1, exog=0.1)
    )
    with pytest.raises(TypeError, match="generate_sample"):
        ours.simulate(3, anchor="start")


def test_the_residual_tests_are_those_of_arima(arma):
    ours, theirs = arma
    assert_same(ours, theirs, "aicc")
    for method, lags in [("ljungbox", None), ("boxpierce", 6), (None, [1, 12])]:
        assert_allclose(*(one.test_serial_correlation(method=method, lags=lags) for one in arma), rtol=1e-5)
    assert_allclose(
        ours.test_serial_correlation("ljungbox", lags=3), theirs.test_serial_correlation("ljungbox", lags=3), 1e-5
    )
    for options in [{}, {"alternative": "decreasing"}, {"alternative": "increasing", "use_f": False}]:
        assert_allclose(*(one.test_heteroskedasticity("breakvar", **options) for one in arma), rtol=1e-5)
    assert_allclose(*(one.test_normality("jarquebera") for one in arma), rtol=1e-5)


def test_the_test_of_heteroskedasticity_keeps_its_level_on_small_counts():
    samples = np.random.default_rng(0).poisson(0.2, (400, 300))
    pvalues = [INAR(y, order=0).fix([0.2]).test_heteroskedasticity()[0, 1] for y in samples]
    assert 0.025 < np.mean(np.less(pvalues, 0.05)) < 0.08


def test_a_range_of_counts_joins_the_one_step_laws_to_the_forecast(pyplot):
    results = INAR(VANS, order=0).fix([9.0])
    prediction = results.get_prediction("1984-10", "1985-02")
    assert_allclose(prediction.cdf(7), np.full(5, stats.poisson.cdf(7, 9)))
    assert_allclose(prediction.scores([4, 5, 6, 7, 8])["log"], -stats.poisson.logpmf([4, 5, 6, 7, 8], 9))
    observed, mean = results.plot_predict("1984-10", "1985-02").axes[0].lines
    assert_allclose(observed.get_ydata(), [*VANS[-3:], np.nan, np.nan])
    assert_allclose(mean.get_ydata(), 9)
    with pytest.raises(ValueError, match=r"forecast\(2, exog="):
        INAR.from_formula(FORMULA, ROADS).fit().predict(pd.DataFrame({"law": [0, 1], "petrol_price": 0.1}))


@pytest.fixture(scope="module")
def pinned():
    return INAR.from_formula("van_drivers_killed ~ law + fourier(12, 1)", ROADS).fit(fixed={"law": -0.5})


def test_the_summaries_take_other_names(pinned):
    names = ["persistence", "level", "belts", "c", "s"]
    for summary in (pinned.summary(yname="vans", xname=names), pinned.summary2(yname="vans", xname=names)):
        for text in (summary.as_text(), summary.as_html(), summary.as_latex()):
            assert "vans" in text
            assert "belts" in text
            assert "van_drivers" not in text
    assert_allclose(pinned.summary2().tables[1][["Coef.", "Std.Err."]], np.column_stack([pinned.params, pinned.bse]))


def test_summary_col_leaves_an_absent_error_blank(pinned):
    table = inarx.summary_col([pinned, smf.poisson(FORMULA, ROADS).fit(disp=0)], stars=True).as_text()
    assert "nan" not in table
    assert f"({pinned.bse['Intercept']:.4f})" in table


def test_latex_has_one_table_and_only_signs_that_it_can_set(pinned, tmp_path):
    assert escape("α ≥ é² 日") == r"\ensuremath{\alpha} \ensuremath{\geq} \'{e}\textsuperscript{2} [U+65E5]"
    latex = pinned.summary(yname="[Σψ ≥ χ²₁ − ½ µ V⁻ᵀ, Čapek 日 50%]").as_latex()
    assert latex.count(r"\begin{tabular}") == 1
    assert latex.index("Dep. Variable") < latex.index("alpha.L1") < latex.index(r"\end{tabular}")
    assert latex.isascii()
    if shutil.which("pdflatex"):
        page = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{latex}\end{{document}}"
        (tmp_path / "table.tex").write_text(page)
        subprocess.run(["pdflatex", "-halt-on-error", "table.tex"], cwd=tmp_path, check=True, capture_output=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": sm.families.NegativeBinomial(alpha=1)}, 'distribution="negbin"'),
        ({"family": sm.families.Poisson()}, 'link="log"'),
        ({"trend": "n"}, "constant=False"),
        ({"freq_weights": 1}, "exposure="),
    ],
)
def test_an_option_that_makes_no_sense_says_what_to_write(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        INGARCH.from_formula(FORMULA, ROADS, **options)


def test_every_model_predicts_a_range(case):
    results, first, future = case.truth, case.nobs - 3, case.future(2)
    prediction = pickle.loads(pickle.dumps(results.get_prediction(first, case.nobs + 1, **future)))
    means = results.predict(first, case.nobs + 1, **future).to_numpy().T.ravel()
    assert_allclose(prediction.predicted_mean, means)
    parts = pd.concat([results.get_prediction().cdf(2), results.get_forecast(2, **future).cdf(2)])
    assert_allclose(prediction.cdf(2), parts[prediction.index], atol=1e-12)


def test_every_model_takes_an_offset_and_drops_rows(case, tmp_path):
    extras, future = case.extras(0, case.nobs), case.future(2)
    if "exposure" in extras:
        logged = case.build(case.sample, exposure=None, offset=np.log(extras["exposure"])).fix(case.params)
        offset = np.log(future.pop("exposure"))
        assert_allclose(logged.forecast(2, offset=offset, **future), case.truth.forecast(2, **case.future(2)))
        extras["exposure"][30] = np.nan
    if "exog" in extras and "thinning.x" not in case.params:
        extras["exog"].iloc[30] = np.nan
    results = saved(case.build(case.sample, missing="drop", **extras).fix(case.params), tmp_path)
    assert (case.sample.index[30] in results.fittedvalues.index) != any(np.any(pd.isna(one)) for one in extras.values())
    assert np.isfinite([results.llf, *np.ravel(results.forecast(2, **case.future(2)))]).all()


def public(cls):
    return [name for name in dir(cls) if not name.startswith("_")]


SHARED_FIGURES = "aicc llnull prsquared llr llr_pvalue deviance null_deviance resid_deviance pearson_chi2 mle_retvals"
SHARED_METHODS = "summary2 test_heteroskedasticity test_normality pseudo_rsquared"


def test_every_inherited_name_works_or_says_why_not(case, tmp_path):
    model = case.build(case.sample)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", inarx.EstimationWarning)
        results = model.fit()
        params, path = results.params, tmp_path / "fit.json"
        results.save(path)
        given = {"params": params, "model": model, "path": path, "term_name": "x"}
        given["r_matrix"] = np.eye(len(params))[[results.bse.notna().argmax()]]
        own = [*SHARED_FIGURES.split(), *SHARED_METHODS.split()]
        names = [(model, name) for name in public(LikelihoodModel) if name != "from_formula"]
        for owner, name in [*names, *((results, name) for name in [*public(LikelihoodModelResults), *own])]:
            with works_or_explains(name):
                value = getattr(owner, name)
                if callable(value):
                    needed = inspect.signature(value).parameters.values()
                    value = value(
                        *(given[one.name] for one in needed if one.default is one.empty and one.name in given)
                    )
                assert value is not None or name in ("save", "initialize"), name


@contextlib.contextmanager
def works_or_explains(name):
    """A refusal must be raised by this package, in whole sentences."""
    try:
        yield
    except (ValueError, NotImplementedError) as error:
        *_, last = inspect.getinnerframes(error.__traceback__, 0)
        assert last.frame.f_globals["__name__"].startswith("inarx."), name
        assert re.fullmatch(r"(\S+ ){6,}\S+\.", str(error)), name
