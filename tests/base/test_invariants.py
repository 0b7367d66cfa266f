"""What holds for every model. The `case` fixture runs each test on all of tests/cases."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults
from statsmodels.iolib.summary2 import summary_col
from statsmodels.stats.sandwich_covariance import S_hac_simple

import inarx
from inarx.base.family import Family
from tests.helpers import assert_same_results, differences, estimation_warnings_allowed, fit_quietly


def check_law(mean, variance, distribution, tolerance):
    k = np.arange(int(np.max(distribution.quantile(1 - 1e-13))) + 50)
    pmf = np.atleast_2d(distribution.pmf(k))
    assert (pmf >= 0).all()
    assert_allclose(pmf.sum(axis=1), 1, atol=1e-10)
    assert_allclose(pmf @ k, mean, rtol=tolerance)
    assert_allclose(pmf @ k**2 - (pmf @ k) ** 2, variance, rtol=10 * tolerance)
    assert_allclose(np.atleast_2d(distribution.cdf(k)), pmf.cumsum(axis=1), atol=1e-12)
    assert_allclose(np.atleast_2d(distribution.sf(k)), 1 - pmf.cumsum(axis=1), atol=1e-10)
    assert_allclose(np.ravel(distribution.quantile(0.912345)), (pmf.cumsum(axis=1) < 0.912345).sum(axis=1))


def compared_llf(results):
    """The log-likelihood by which models are compared."""
    return results.llf_obs.sum() if results.model.family.likelihood_kind == "integrated" else results.llf


def test_probabilities_add_up_and_agree_with_the_moments(case):
    forecast, prediction = case.truth.get_forecast(5, **case.future(5)), case.truth.get_prediction()
    total = forecast.total()
    assert_allclose(np.sum(total.mean()), forecast.predicted_mean.sum(), rtol=1e-9)
    assert_allclose(np.ravel(case.truth.forecast(5, **case.future(5)), order="F"), forecast.predicted_mean)
    assert_allclose(np.ravel(case.truth.fittedvalues, order="F"), prediction.predicted_mean)
    scaled = np.ravel(case.truth.resid_pearson, order="F") * prediction.variance**0.5
    assert_allclose(scaled, np.ravel(case.truth.resid, order="F"))
    if case.counts:
        check_law(forecast.predicted_mean, forecast.variance, forecast, 1e-8 if forecast.exact else 0.03)
        check_law(total.mean(), total.var(), total, 1e-8 if total.exact else 0.03)
        check_law(prediction.predicted_mean, prediction.variance, prediction, 1e-8)
        assert forecast.conf_int().to_numpy().dtype.kind == "i"


def test_likelihood_is_the_product_of_the_one_step_laws(case):
    prediction = case.truth.get_prediction()
    y = np.ravel(case.sample.loc[case.truth.fittedvalues.index], order="F")
    if case.counts:
        terms = np.log(prediction.pmf(np.arange(y.max() + 1)).to_numpy()[np.arange(len(y)), y])
    else:
        terms = -0.5 * (
            np.log(2 * np.pi * prediction.variance) + (y - prediction.predicted_mean) ** 2 / prediction.variance
        )
    assert_allclose(terms.sum(), compared_llf(case.truth), rtol=1e-9)
    assert len(case.truth.model.loglikeobs(case.params)) == case.truth.nobs


def test_score_and_hessian_match_differences(case):
    model, params = case.truth.model, case.truth.params.to_numpy()
    hessian = model.hessian(params)
    information = np.abs(hessian.diagonal())
    # Each parameter in units of its standard error. One that the likelihood leaves out keeps its own.
    unit = np.where(information > 0, information, 1.0) ** -0.5
    assert_allclose(model.score(params) * unit, differences(model.loglike, params, 1e-3 * unit) * unit, atol=1e-5)
    assert_allclose(
        model.score_obs(params) * unit, differences(model.loglikeobs, params, 1e-3 * unit) * unit, atol=1e-5
    )
    units = np.outer(unit, unit)
    assert_allclose(hessian * units, differences(model.score, params, 1e-3 * unit) * units, atol=1e-4)


def test_a_total_over_fewer_steps_adds_up_those_steps(case):
    forecast = case.truth.get_forecast(4, **case.future(4))
    total, means = forecast.total(steps=2), forecast.predicted_mean.to_numpy().reshape(-1, 4)
    assert_allclose(total.mean(), means[:, :2].sum(axis=1), rtol=1e-9 if forecast.exact else 0.05)
    assert total.exact or not forecast.total().exact


def test_forecasts_match_simulation(case):
    steps, repetitions = 4, 40_000
    forecast = case.truth.get_forecast(steps, **case.future(steps))
    paths = case.truth.simulate(steps, repetitions, rng=2, **case.future(steps))
    assert paths.index.equals(forecast.index)
    totals = paths.to_numpy().reshape(-1, steps, repetitions).sum(axis=1)
    total = forecast.total()
    for draws, law, mean, variance in (
        (paths.to_numpy(), forecast, forecast.predicted_mean, forecast.variance),
        (totals, total, total.mean(), total.var()),
    ):
        noise = (1 / repetitions + (0 if law.exact else 1 / 10_000)) ** 0.5
        assert (np.abs(draws.mean(axis=1) - mean) < 4.5 * noise * np.sqrt(variance)).all()
        assert_allclose(draws.var(axis=1), variance, rtol=20 * noise)
        points = np.quantile(draws, [0.1, 0.5, 0.9], method="lower")
        assert_allclose((draws[..., None] <= points).mean(axis=1), np.atleast_2d(law.cdf(points)), atol=2.2 * noise)


def test_estimates_recover_the_parameters(case):
    model = case.build(case.draw(case.long_nobs, seed=3))
    for method in case.methods or tuple(case.model.estimators):
        results = model.fit(method)
        assert results.converged
        misses = (results.params - case.true_params(model)).abs()
        # Only a parameter that is estimated on its true bound may lack a standard error.
        assert ((misses < 4 * results.bse) | (misses == 0)).all(), (method, results.params)
        if results.bse.isna().any():
            continue
        bread = np.linalg.inv(results.sandwich.V)
        units = np.outer(results.bse, results.bse)
        assert_allclose(
            bread @ results.sandwich.W.to_numpy() @ bread.T / results.nobs / units,
            results.cov_params() / units,
            atol=1e-7,
        )


def test_autocorrelations_match_a_long_sample(case):
    if not case.has_acf:
        with pytest.raises(ValueError, match="not stationary"):
            case.truth.acf(5)
        return
    if case.stationary:
        draws = np.reshape(case.draw(60_000, seed=4).to_numpy(float), (1, 60_000, -1))
        deviations = draws - draws.mean(axis=1, keepdims=True)
    else:
        # The mean moves with time or the regressors, so it is estimated from many samples of the same periods.
        draws = np.array([pd.DataFrame(case.draw(case.nobs * 4, seed)) for seed in range(50)], float)
        for lag in case.options.get("diff", []):
            draws = draws[:, lag:] - draws[:, :-lag]
        deviations = draws - draws.mean(axis=0)
    length = deviations.shape[1]
    covariances = np.array([(deviations[:, k:] * deviations[:, : length - k]).mean(axis=(0, 1)) for k in range(6)])
    assert_allclose(pd.DataFrame(case.truth.acf(5)), covariances / covariances[0], atol=0.03)


def test_the_observed_information_is_minus_the_hessian(case):
    model = case.build(case.draw(case.long_nobs, seed=3))
    results = fit_quietly(model, "mle", cov_type="oim")
    hessian = model.hessian(results.params)
    # BRCINAR's phi is estimated beside the likelihood, which leaves it out.
    free = results.bse.notna().to_numpy() & (hessian.diagonal() != 0)
    covariance = np.linalg.inv(-hessian[np.ix_(free, free)])
    # Laplace's estimator averages over the variances, which the curvature at the peak only approximates.
    assert_allclose(results.bse[free], np.sqrt(covariance.diagonal()), rtol=0.1 if case.integrated else 1e-5)


def test_hac_weighs_the_scores_by_bartlett_s_kernel(case):
    model = case.build(case.sample)
    if case.integrated:
        with pytest.raises(ValueError, match="score for each period"):
            model.fit(cov_type="hac")
        return
    results = fit_quietly(model, "mle", cov_type="hac", cov_kwds={"maxlags": 3})
    scores = model.score_obs(results.params)
    in_likelihood = scores.any(axis=0)
    expected = S_hac_simple(scores[:, in_likelihood], nlags=3) / len(scores)
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert_allclose(results.sandwich.W.loc[in_likelihood, in_likelihood] / scale, expected / scale, atol=1e-6)


def test_a_search_from_the_truth_ends_where_the_default_does(case):
    model = case.build(case.draw(case.long_nobs, seed=3))
    default, started = model.fit("mle"), model.fit("mle", start_params=case.true_params(model))
    assert_allclose(started.llf, default.llf, atol=1e-6)
    assert ((started.params - default.params).abs() <= 0.01 * default.bse.fillna(0)).all()


def test_a_refit_equals_a_fit_of_the_whole_sample(case):
    y, cut = case.sample, case.nobs - 40
    head, whole = fit_quietly(case.build(y.iloc[:cut])), fit_quietly(case.build(y))
    with estimation_warnings_allowed():
        appended = head.append(y.iloc[cut:], refit=True, **case.extras(cut, case.nobs))
        applied = head.apply(y, refit=True, **case.extras(0, case.nobs))
    for results in (appended, applied):
        assert_same_results(results, whole, **case.future(3))


def test_a_forecast_after_a_gap_matches_the_paths_that_cross_it(case):
    y, gap, repetitions = case.sample.astype(float), 3, 40_000
    y.iloc[-gap:] = np.nan
    forecast = case.build(y).fix(case.params).get_forecast(2, **case.future(2))
    before = case.build(y.iloc[:-gap]).fix(case.params)
    paths = before.simulate(gap + 2, repetitions, rng=5, **case.extras(case.nobs - gap, case.nobs + 2))
    draws = paths.loc[forecast.index].to_numpy()
    noise = (1 / repetitions + (0 if forecast.exact else 1 / 10_000)) ** 0.5
    assert (np.abs(draws.mean(axis=1) - forecast.predicted_mean) < 4.5 * noise * np.sqrt(forecast.variance)).all()
    points = np.quantile(draws, [0.1, 0.5, 0.9], method="lower")
    assert_allclose((draws[..., None] <= points).mean(axis=1), forecast.cdf(points), atol=2.2 * noise)


def test_results_work_with_statsmodels(case):
    results = fit_quietly(case.build(case.sample))
    assert isinstance(results, LikelihoodModelResults)
    assert isinstance(results.model, LikelihoodModel)
    assert list(results.params.index) == list(case.params) == results.model.param_names
    for name in results.bse.dropna().index:
        assert_allclose(np.squeeze(results.t_test(f"{name} = 0").tvalue), results.tvalues[name])
        assert_allclose(results.wald_test(f"{name} = 0").statistic, results.tvalues[name] ** 2)
    summary = results.summary()
    for text in (summary.as_text(), summary.as_html(), str(summary_col([results]))):
        assert all(name in text for name in case.params)
    assert "tabular" in summary.as_latex()
    assert_allclose(results.info_criteria("aic", whole_sample=False), 2 * (len(case.params) - compared_llf(results)))


def test_a_restricted_fit_holds_its_parameter(case):
    model, name = case.build(case.sample), next(iter(case.params))
    results = fit_quietly(model, "mle", fixed={name: case.params[name]})
    assert results.params[name] == case.params[name]
    assert np.isnan(results.bse[name])
    assert case.truth.llf - 1e-8 <= results.llf <= fit_quietly(model, "mle").llf + 1e-8


def test_saving_and_pickling_change_nothing(case, tmp_path):
    results = fit_quietly(case.build(case.sample))
    results.save(tmp_path / "fit.json")
    for twin in (
        inarx.load(tmp_path / "fit.json"),
        pickle.loads(pickle.dumps(results)),
        copy.deepcopy(results),
    ):
        assert type(twin) is type(results)
        assert_same_results(results, twin, **case.future(3))
    forecast = results.get_forecast(3, **case.future(3))
    twin = pickle.loads(pickle.dumps(forecast))
    assert twin.summary_frame().equals(forecast.summary_frame())
    assert np.array_equal(twin.total().quantile(0.9), forecast.total().quantile(0.9))


def test_append_and_apply_equal_the_whole_sample(case):
    y, cut = case.sample, case.nobs - 7
    head = case.build(y.iloc[:cut]).fix(case.params)
    for results in (
        head.append(y.iloc[cut:], **case.extras(cut, case.nobs)),
        head.apply(y, **case.extras(0, case.nobs)),
    ):
        assert_same_results(results, case.truth, **case.future(3))
    fitted = fit_quietly(head.model)
    with pytest.raises(ValueError, match="2000-01"):
        fitted.append(y.iloc[:3], **case.extras(0, 3))
    assert_allclose(
        head.predict(cut, cut + 2, **case.extras(cut, cut + 3)), head.forecast(3, **case.extras(cut, cut + 3))
    )


def test_a_formula_gives_the_same_fit(case):
    y = pd.DataFrame(case.sample)
    extras = case.extras(0, case.nobs)
    sizes = extras.get("exposure", extras.get("trials", 1.0))
    frame = y.reset_index(names="month").assign(**extras.get("exog", {}), size=sizes)
    frame = frame.astype({"month": str}).sample(frac=1, random_state=0)
    results = fit_quietly(case.from_formula(" + ".join(y.columns), frame, time="month"))
    expected = fit_quietly(case.build(case.sample))
    assert_allclose(results.params, expected.params, rtol=1e-9)
    assert results.forecast(2, **case.future(2)).index.equals(pd.period_range(y.index[-1] + 1, periods=2))


def test_missing_counts_are_left_out(case):
    y = case.sample.astype(float)
    y.iloc[[40, 41, 90, -2]] = np.nan
    results = fit_quietly(case.build(y))
    assert results.nobs <= case.truth.nobs - 4
    assert np.isfinite(results.llf)
    assert y.index[40] not in results.fittedvalues.index
    assert "Missing values" in str(results.summary())
    y.iloc[-1] = np.nan
    forecast = case.build(y).fix(case.params).forecast(2, **case.future(2))
    shorter = case.build(y.iloc[:-2]).fix(case.params).forecast(4, **case.extras(case.nobs - 2, case.nobs + 2))
    assert forecast.index.equals(shorter.index[2:])
    assert_allclose(
        forecast, shorter.iloc[2:], rtol=1e-8 if case.truth.get_forecast(4, **case.future(4)).exact else 0.05
    )


@pytest.mark.parametrize("level", [0, 3])
def test_a_constant_series_gives_a_usable_fit(case, level):
    y = case.sample.iloc[:60] * 0 + level
    with pytest.warns(inarx.EstimationWarning, match="boundary") as caught:
        results = case.build(y).fit()
    assert len(caught) == 1
    assert np.isfinite(results.cov_params().to_numpy()).all()
    assert np.isfinite(results.get_forecast(3, **case.extras(60, 63)).summary_frame().to_numpy()).all()
    assert "boundary" in str(results.summary())


def test_bad_input_is_refused(case):
    y = case.sample.astype(float)
    for value in (np.inf, *((-1, 0.5, 1e12) if case.counts else ())):
        y.iloc[5] = value
        with pytest.raises(ValueError, match="2000-06"):
            case.build(y)
    with pytest.raises(ValueError, match="Too few"):
        case.build(case.sample.iloc[:1]).fit()
    with pytest.raises(TypeError, match="hold_bak"):
        case.build(case.sample, hold_bak=3)
    with pytest.raises(ValueError, match="'mle'"):
        case.truth.model.fit("mlle")
    with pytest.raises(ValueError, match="limit"):
        case.truth.forecast(10**9)


def test_hold_back_leaves_out_leading_rows(case):
    results = case.build(case.sample, hold_back=20).fix(case.params)
    assert results.nobs == case.nobs - 20
    assert_allclose(compared_llf(results), case.truth.model.loglikeobs(case.params)[-results.nobs :].sum(), rtol=1e-3)


def test_the_fan_chart_is_labelled(case, pyplot):
    figure = case.truth.plot_forecast(6, **case.future(6))
    assert [ax.get_ylabel() for ax in figure.axes] == list(pd.DataFrame(case.sample).columns)


def test_the_mean_s_gradient_is_its_slope(case):
    family, params = case.truth.model.family, case.truth.params.to_numpy()
    means, slopes = family.mean_curve(params)
    expected_means, expected_slopes = Family.mean_curve(family, params)
    np.testing.assert_allclose(means, expected_means, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(slopes, expected_slopes, rtol=1e-4, atol=1e-5 * np.abs(expected_slopes).max())
