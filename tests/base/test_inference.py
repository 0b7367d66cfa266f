"""What results inherit from statsmodels, against statsmodels' own Poisson regression."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import inarx
from inarx import BRCINAR, INAR, TimeVaryingPoisson


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=30), "group": list("abc") * 10})
    return frame.assign(y=rng.poisson(np.exp(1.5 + 0.2 * frame["x"] + 0.4 * (frame["group"] == "c"))))


def both_fits(frame, use_t, formula="y ~ C(group) + x"):
    ours = INAR.from_formula(formula, frame, order=0).fit(cov_type="oim")
    theirs = sm.GLM.from_formula(formula, frame, family=sm.families.Poisson()).fit(tol=1e-13, use_t=use_t)
    # Set after a first use, so that nothing stale may be left.
    ours.t_test("x = 0"), ours.summary()
    ours.use_t = use_t
    return ours, theirs


@pytest.mark.parametrize("use_t", [False, True])
def test_tests_and_intervals_are_those_of_statsmodels(frame, use_t):
    ours, theirs = both_fits(frame, use_t)
    assert ours.use_t is use_t
    assert ours.df_resid == theirs.df_resid
    assert_allclose(ours.normalized_cov_params * ours.scale, theirs.cov_params(), atol=1e-7)
    assert_allclose(ours.pvalues, theirs.pvalues, rtol=1e-3)
    assert_allclose(ours.conf_int(0.1), theirs.conf_int(0.1), atol=1e-5)
    assert_allclose(ours.t_test("x = 0.1").summary_frame(), theirs.t_test("x = 0.1").summary_frame(), atol=1e-4)
    joint = np.eye(4)[1:3]
    assert_allclose(ours.wald_test(joint).pvalue, theirs.wald_test(joint, scalar=True).pvalue, rtol=1e-4)
    assert_allclose(ours.f_test(joint).pvalue, theirs.f_test(joint).pvalue, rtol=1e-4)
    expected = theirs.wald_test_terms(scalar=True).table.astype(float)
    pd.testing.assert_frame_equal(ours.wald_test_terms().table, expected, check_dtype=False, rtol=1e-3)
    table, reference = ours.summary().tables[1], theirs.summary().tables[1]
    assert [str(cell.data) for cell in table[0]][3:5] == [str(cell.data) for cell in reference[0]][3:5]
    assert [row[4].data for row in table[1:]] == [f"{pvalue:.3f}" for pvalue in theirs.pvalues]


def test_a_test_may_overrule_use_t(frame):
    ours, normal = both_fits(frame, True)[0], both_fits(frame, False)[0]
    assert ours.t_test("x = 0", use_t=False).pvalue == normal.t_test("x = 0").pvalue
    assert ours.wald_test("x = 0", use_f=False).pvalue == normal.wald_test("x = 0").pvalue


def test_use_t_stays_with_the_results(frame, tmp_path):
    results = INAR.from_formula("y ~ x", frame[:25], order=0).fit(use_t=True)
    results.save(tmp_path / "fit.json")
    copies = [inarx.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(results))]
    updates = [results.append(frame[25:]), results.append(frame[25:], refit=True), results.apply(frame)]
    for other in copies + updates:
        assert_allclose(other.pvalues, 2 * stats.t.sf(other.tvalues.abs(), other.fitted_model.nobs - 2))
    updates[0].use_t = False
    assert results.use_t


def test_use_t_widens_the_band_of_an_intensity(frame):
    results = TimeVaryingPoisson(frame["y"]).fit(use_t=True)
    band = results.intensity([5.0, 20.0])
    assert_allclose(band["upper"] - band["intensity"], stats.t.isf(0.025, 28) * band["std_err"])


@pytest.mark.parametrize("term", ["C(group)", "group", "C(group, Sum)", "0 + group"])
@pytest.mark.parametrize("use_t", [False, True])
def test_pairwise_differences_are_those_of_statsmodels(frame, term, use_t):
    ours, theirs = both_fits(frame, use_t, f"y ~ {term} + x")
    found, expected = (fit.t_test_pairwise(term.removeprefix("0 + ")).result_frame for fit in (ours, theirs))
    pd.testing.assert_frame_equal(found, expected, atol=1e-4)


def test_pairwise_differences_take_their_options_or_say_why_not(frame):
    ours = both_fits(frame, False)[0]
    table = ours.t_test_pairwise("C(group)", "bonferroni", 0.5, ["A", "B", "C"]).result_frame
    assert list(table.index) == ["B-A", "C-A", "C-B"]
    assert_allclose(table["pvalue-bonferroni"], np.minimum(3 * table["P>|z|"], 1))
    assert_allclose(table["Conf. Int. Upp."] - table["coef"], stats.norm.isf(0.25) * table["std err"])
    # The groups repeat every three rows, so they are a season too.
    seasonal = INAR.from_formula("y ~ season(3) + x", frame, order=0).fit()
    assert_allclose(seasonal.t_test_pairwise("season(3)").result_frame["coef"], table["coef"], atol=1e-6)
    with pytest.raises(ValueError, match=r"not a categorical term.*C\(group\)"):
        ours.t_test_pairwise("x")
    with pytest.raises(ValueError, match="has 3 levels"):
        ours.t_test_pairwise("C(group)", factor_labels=["A"])
    model = BRCINAR.from_formula("y + z ~ group", frame.assign(z=frame["y"][::-1].to_numpy()), order=0)
    with pytest.raises(ValueError, match="several series"):
        model.fix([1.0, 0, 0, 5, 1, 0, 0, 5, 0]).t_test_pairwise("group")


def test_the_criteria_and_the_information_are_those_of_statsmodels(frame):
    ours, theirs = both_fits(frame, False)
    assert_allclose(ours.hqic, sm.tools.eval_measures.hqic(theirs.llf, 30, 4))
    assert_allclose(ours.model.information(theirs.params), -theirs.model.hessian(theirs.params.to_numpy()))
    assert ours.model.endog_names == theirs.model.endog_names
    assert ours.model.exog_names == theirs.model.exog_names


def test_what_would_have_no_effect_cannot_be_set(frame):
    results = both_fits(frame, False)[0]
    for name in ("method", "cov_type", "converged", "nobs", "scale", "df_resid", "df_model", "params"):
        with pytest.raises(AttributeError, match=name):
            setattr(results, name, getattr(results, name))
    for name in ("hold_back", "nobs", "endog", "exog"):
        with pytest.raises(AttributeError, match=name):
            setattr(results.model, name, 5)
    with pytest.raises(NotImplementedError, match=r"model\.fix"):
        results.initialize(results.model, results.params)
    with pytest.raises(NotImplementedError, match="need their data"):
        results.remove_data()


def test_labelled_vectors_share_nothing():
    results = inarx.INAR(inarx.datasets.load("polio")).fit()
    params, expected = results.params, results.params.tolist()
    assert results.bse.tolist() != expected == params.tolist()
    params.iloc[0], params.index.name, params.name = 9.0, "changed", "changed"
    assert (results.params.tolist(), results.params.index.name, results.params.name) == (expected, None, None)
