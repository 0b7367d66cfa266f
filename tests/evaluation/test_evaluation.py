import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import inarx
from inarx import ARMA, INAR, INGARCH
from tests.helpers import assert_same_results, estimation_warnings_allowed, fit_quietly


def test_compare_uses_the_rows_that_all_cover(polio):
    fits = {"short": INAR(polio).fit(), "long": INAR(polio, order=[1, 2]).fit(), "feedback": INGARCH(polio).fit()}
    table = inarx.compare(fits)
    assert list(table.index) == list(fits)
    assert (table["nobs"] == len(polio) - 2).all()
    assert_allclose(table.loc["long", ["llf", "aic", "bic"]], [fits["long"].llf, fits["long"].aic, fits["long"].bic])
    assert_allclose(table.loc["short", "llf"], INAR(polio[1:]).loglike(fits["short"].params))
    assert_allclose(table["log"], -table["llf"] / table["nobs"])


def test_compare_never_ranks_a_density_with_a_probability(polio):
    table = inarx.compare([INAR(polio).fit(), ARMA(polio).fit(), INAR(polio).fit()])
    assert table.index.is_unique
    assert table["aic"].isna().tolist() == [False, True, False]
    assert np.isfinite(table["rps"]).all()
    assert inarx.compare(ARMA(polio).fit(), ARMA(polio, order=(0, 1)).fit())["aic"].notna().all()


def test_compare_refuses_different_data(polio):
    with pytest.raises(ValueError, match="data that differ"):
        inarx.compare([INAR(polio).fit(), INAR(polio + 1).fit()])
    with pytest.raises(ValueError, match="no period in common"):
        inarx.compare([fit_quietly(INAR(polio[:80])), fit_quietly(INAR(polio[80:]))])
    with pytest.raises(TypeError, match=r"fit\(\)"):
        inarx.compare([INAR(polio)])


def test_auto_finds_the_season_and_keeps_its_table(tmp_path):
    months = pd.period_range("1990-01", periods=240, freq="M")
    y = INAR.generate_sample([0.4, 1.0, 0.9], 240, exog=np.cos(np.arange(240) * np.pi / 6), rng=0).set_axis(months)
    with estimation_warnings_allowed():
        results = inarx.auto(y)
        by_formula = inarx.auto("y ~ 1", y.to_frame(), n_jobs=2)
    assert "cos12.1" in results.params
    assert results.candidates.equals(by_formula.candidates)
    assert results.candidates["score"].dropna().is_monotonic_increasing
    assert {name.partition("(")[0] for name in results.candidates.index} >= {"UnobservedComponents", "INAR", "GLARMA"}
    assert results.append([3, 4]).forecast(12).idxmax().month in (1, 2)
    results.save(tmp_path / "fit.json")
    for twin in (inarx.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(results))):
        assert_same_results(twin, results)
        assert twin.candidates.equals(results.candidates)


def test_auto_lists_why_candidates_failed():
    with estimation_warnings_allowed():
        table = inarx.auto([1, 0, 2, 4]).candidates
    assert table.loc[table["status"] == "failed", "message"].str.contains("Too few values").any()
    with pytest.raises(ValueError, match="negative"):
        inarx.auto([1, -2, 3])


@pytest.mark.parametrize(("window", "refit"), [(None, 1), (100, 1), (None, 2), (100, 0)])
def test_backtest_equals_fits_by_hand(roads, window, refit):
    formula = "van_drivers_killed ~ center(kms) + fourier(12, 1)"
    test = inarx.backtest(INAR.from_formula(formula, roads), steps=3, windows=4, stride=2, window=window, refit=refit)
    for number, end in enumerate(range(183, 190, 2)):
        fitted = 183 + 2 * (number - number % (refit or 4))
        results = fit_quietly(INAR.from_formula(formula, roads[fitted - (window or fitted) : fitted]))
        forecast = (results.append(roads[fitted:end]) if end > fitted else results).get_forecast(3, roads)
        rows = test.forecasts[test.forecasts["origin"] == roads.index[end - 1]]
        assert_allclose(rows["mean"], forecast.predicted_mean)
        assert_allclose(rows[["lower", "upper"]], forecast.conf_int(0.1))
        assert_allclose(rows["rps"], forecast.scores(roads["van_drivers_killed"])["rps"])


def test_later_data_never_reach_an_origin(case):
    y, changed = case.sample, case.sample
    changed.iloc[-3:] = (y.iloc[-3:] + 7) % 17 if case.trials else y.iloc[-3:] + 7
    before, after = (inarx.backtest(case.build(one), steps=2, windows=3, refit=2).forecasts for one in (y, changed))
    early = before["origin"] <= y.index[-4]
    assert before.loc[early, ["mean", "lower", "upper"]].equals(after.loc[early, ["mean", "lower", "upper"]])
    assert not before["actual"].equals(after["actual"])


def test_backtest_tables_test_and_plot(polio, pyplot):
    models = {"poisson": INAR(polio), "negbin": INAR(polio, innovation="negbin").fit("cls"), "arma": ARMA(polio)}
    test = inarx.backtest(models, steps=2, windows=20)
    assert test.forecasts.equals(inarx.backtest(models, steps=2, windows=20, n_jobs=2).forecasts)
    assert test.scores().shape == (6, 7)
    assert (test.coverage()["nominal"] >= 0.9 - 1e-9).all()
    first = test.forecasts[test.forecasts["step"] == 1].pivot(index="origin", columns="model", values="log")
    paired = stats.ttest_rel(first["poisson"], first["negbin"])
    assert_allclose(
        test.diebold_mariano("poisson", "negbin", score="log", step=1)[:2], [paired.statistic, paired.pvalue]
    )
    assert all(name in str(test.summary()) for name in models)
    assert len(test.plot().axes) == 3


def test_a_failed_origin_is_reported_and_left_out_for_all(roads):
    models = {right: INAR.from_formula(f"van_drivers_killed ~ {right}", roads[:175]) for right in ("1", "law")}
    with pytest.warns(inarx.ForecastWarning, match="3 of 16.*'law' is zero"):
        test = inarx.backtest(models, windows=8)
    assert (test.report["status"] == "failed").sum() == 3
    assert_allclose(test.scores().loc[("1", 1), "rps"], test.forecasts.query("model == '1'")["rps"].iloc[3:].mean())
    with pytest.raises(ValueError, match="Too few"):
        inarx.backtest(models, windows=500)


def test_backtest_of_a_panel():
    flights = inarx.datasets.load("flight_cancellations")
    test = inarx.backtest(flights, steps=2, windows=2, model={"auto": "auto", "inar": (INAR, {"innovation": "negbin"})})
    last = test.forecasts.query("model == 'auto'").tail(6)
    assert_allclose(last["mean"], inarx.forecast_many(flights[:-2], 2).predicted_mean)
    assert_allclose(last["actual"], flights[-2:].to_numpy().T.ravel())
    assert list(test.scores(by_step=False).index) == ["auto", "inar"]


@pytest.mark.parametrize(
    ("model", "params", "options"),
    [
        (inarx.INAR, [4.0], {"order": 0}),
        (inarx.CompoundPoisson, [0.7, 0.6], {"sizes": (1, 4), "intensity": "constant"}),
    ],
)
def test_auto_holds_up_on_new_data(model, params, options):
    """On this Poisson sample the lowest AIC belongs to a recursion that drifts."""
    y = model.generate_sample(params, 2_500, rng=10, **options)
    chosen, true = inarx.auto(y[:500]).append(y[500:]), model(y, **options).fix(params)
    assert (chosen.scores()["log"] - true.scores()["log"]).loc[500:].mean() < 0.02
