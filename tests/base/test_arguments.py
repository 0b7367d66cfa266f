"""An argument is used or refused."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import inarx
from inarx import INAR, INGARCH, CompoundPoisson, TimeVaryingPoisson, forecast_many


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    x = rng.uniform(size=120)
    y = INAR.generate_sample({"alpha.L1": 0.4, "const": 1.0, "x": 1.5}, 120, rng=rng, exog=pd.DataFrame({"x": x}))
    return pd.DataFrame({"y": y, "x": x, "size": rng.uniform(1, 2, 120)})


@pytest.fixture(scope="module")
def panel(frame):
    return frame.assign(unique_id=np.repeat(["a", "b", "c"], 40), ds=np.tile(np.arange(40), 3))


def test_every_method_holds_each_fixed_parameter(case):
    """Holding one parameter away from its estimate gives that value, no error for it, and one degree of freedom."""
    model = case.build(case.sample)
    truth = case.true_params(model)
    if len(truth) < 2 or len(truth) > 8:
        truth = truth.iloc[: min(len(truth) - 1, 2)]
    for method in case.methods or tuple(case.model.estimators):
        if method in ("yule_walker", "moments") and (case.regressor or case.exposure):
            continue
        for name, value in truth.items():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                results = model.fit(method, fixed={name: value})
            assert results.params[name] == pytest.approx(value, rel=1e-12), (method, name)
            assert np.isnan(results.bse[name]), (method, name)
            assert results.df_model == len(results.params) - 1


def test_a_closed_form_is_the_same_from_any_start(frame):
    model = INAR(frame["y"], innovation="poisson")
    hinted = model.fit("yule_walker", start_params=[0.9, 50.0], maxiter=1)
    assert hinted.converged
    assert hinted.params.equals(model.fit("yule_walker").params)


def test_maxlags_beyond_the_sample_is_refused(frame):
    with pytest.raises(ValueError, match="only 120 periods"):
        INAR(frame["y"]).fit(cov_type="hac", cov_kwds={"maxlags": 120})


@pytest.mark.filterwarnings("ignore::inarx.EstimationWarning")
@pytest.mark.parametrize("family", [INGARCH, TimeVaryingPoisson, CompoundPoisson])
def test_a_constant_that_cannot_be_dropped_is_noted(frame, family):
    def is_noted(model, **options):
        return any("constant=False" in note for note in model.fit(**options).notes)

    without = family.from_formula("y ~ x - 1", frame)
    assert is_noted(without)
    assert is_noted(family(frame["y"], frame[["x"]], constant=False))
    assert not is_noted(without, fixed={without.param_names[0]: 0.5})
    assert not is_noted(family.from_formula("y ~ x", frame))


def test_auto_refuses_exog_beside_a_formula_and_its_data(frame):
    with pytest.raises(TypeError, match="exog has no use"):
        inarx.auto("y ~ 1", frame[["x"]], data=frame)


def test_a_forecast_says_when_it_has_no_use_for_exog(frame):
    plain, regression = (INAR.from_formula(formula, frame).fit() for formula in ("y ~ trend()", "y ~ x"))
    assert "exog has no effect" in plain.get_forecast(2, {"x": 1.0}).notes[0]
    assert not plain.get_forecast(2).notes
    assert not regression.get_forecast(2, {"x": 1.0}).notes
    with pytest.raises(ValueError, match="takes no exog"):
        plain.forecast(2, [1.0, 1.0])
    with pytest.raises(ValueError, match="no exposure"):
        plain.forecast(2, exposure=2.0)


def test_new_data_take_exog_or_refuse_it(frame):
    results = INAR.from_formula("y ~ x", frame, exposure="size").fit()
    expected = results.apply(frame.assign(x=0.0)).fittedvalues
    assert results.apply(frame, exog={"x": 0.0}).fittedvalues.equals(expected)
    assert results.apply(frame[["y", "x"]], exog=frame[["size"]]).llf == pytest.approx(results.llf)
    with pytest.raises(ValueError, match="exog has 'X', but the model's regressors are 'x'"):
        results.apply(frame, exog={"X": 0.0})


@pytest.mark.parametrize("model", ["auto", INAR])
def test_a_model_of_a_panel_may_bring_its_own_formula_and_exposure(panel, model):
    own, future = {"formula": "y ~ x", "exposure": "size"}, {"x": 1.0, "size": 2.0}
    paired = forecast_many(panel, 2, (model, own), exog=future)
    assert paired.predicted_mean.equals(forecast_many(panel, 2, model, exog=future, **own).predicted_mean)


def test_a_backtest_tells_a_model_with_a_formula_from_one_without(panel):
    models = {"plain": "auto", "with x": ("auto", {"formula": "y ~ x"})}
    scores = inarx.backtest(panel, windows=3, model=models).scores(by_step=False)
    alone = inarx.backtest(panel, windows=3, formula="y ~ x").scores(by_step=False)
    assert_allclose(scores.loc["with x"], alone.loc["auto"])
    assert scores.loc["with x", "rps"] != scores.loc["plain", "rps"]


@pytest.mark.parametrize("model", ["auto", INAR])
def test_a_model_of_a_panel_cannot_set_the_options_of_the_run(panel, model):
    for own in ({"gaps": "zero"}, {"errors": "raise"}, {"exog": {"x": 1.0}}):
        with pytest.raises(TypeError, match="about the whole run"):
            forecast_many(panel, 2, (model, own))
    repeated = forecast_many(panel, 2, (model, {"gaps": "zero"}), gaps="zero")
    assert repeated.to_frame().equals(forecast_many(panel, 2, model, gaps="zero").to_frame())
    with pytest.raises(TypeError, match="formula is given twice"):
        forecast_many(panel, 2, (model, {"formula": "y ~ x"}), formula="y ~ size")


def test_a_period_too_long_for_the_panel_is_reported(panel):
    report = forecast_many(panel, 2, period=[4, 52]).report
    assert (report["status"] == "warned").all()
    assert report["message"].str.contains("too short to show a season of period=52").all()
    assert (forecast_many(panel, 2, period=4).report["status"] == "ok").all()


@pytest.mark.parametrize("plot", [inarx.plot_correlogram, inarx.plot_lags])
def test_axes_of_another_figure_are_refused(frame, pyplot, plot):
    figure, axes = pyplot.subplots(2)
    assert plot(frame["y"], 1, ax=axes, fig=figure) is figure
    with pytest.raises(ValueError, match="another figure"):
        plot(frame["y"], 1, ax=axes, fig=pyplot.figure())


def test_the_laws_of_two_periods_use_the_exposure(frame):
    plain = inarx.GammaCox(frame["y"]).fix([12.0, 5.0, 0.5])
    scaled = inarx.GammaCox(frame["y"], exposure=np.full(120, 1000.0)).fix([0.012, 5.0, 0.5])
    assert_allclose(scaled.conditional_distribution(20).mean(), plain.conditional_distribution(20).mean())
    assert_allclose(scaled.joint_density(10.0, 14.0), plain.joint_density(10.0, 14.0))
    varying = inarx.GammaCox(frame["y"], exposure=frame["size"]).fix([8.0, 5.0, 0.5])
    with pytest.raises(ValueError, match="varying exposure"):
        varying.conditional_distribution(20)
    assert varying.conditional_distribution(20, means=12.0).mean() == plain.conditional_distribution(20).mean()


def test_the_summary_and_the_fan_chart_take_their_options(frame, pyplot):
    results = INAR(frame["y"], order=0).fix([6.0])
    assert str(results.summary(title="Weekly cases")).split("\n")[0].strip() == "Weekly cases"
    ax = results.plot_forecast(3, history=7, levels=(0.6,)).axes[0]
    assert_allclose(ax.lines[0].get_ydata(), frame["y"].iloc[-7:])
    (band,) = ax.collections
    assert_allclose(np.unique(band.get_paths()[0].vertices[:, 1]), stats.poisson.ppf([0.2, 0.8], 6))
    with pytest.raises(ValueError, match="levels must lie strictly between 0 and 1, not 80"):
        results.plot_forecast(levels=(80, 95))


@pytest.mark.filterwarnings("ignore::inarx.EstimationWarning")
def test_auto_ranks_by_the_criterion_that_it_is_given(polio):
    ranked = inarx.auto(polio["cases"], criterion="bic", period=1).candidates.query("status == 'fitted'")
    assert ranked["bic"].is_monotonic_increasing
    assert not ranked["aic"].is_monotonic_increasing
