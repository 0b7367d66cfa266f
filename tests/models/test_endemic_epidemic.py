"""The fit of the endemic-epidemic model, against R's surveillance package and against its formula written out."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import signal, sparse, stats

import inarx
from inarx import EndemicEpidemic
from tests.helpers import assert_same_results, differences, fit_quietly

MEASLES = inarx.datasets.load("measles")
DISTANCES = inarx.datasets.load("measles_districts")
SHARES = DISTANCES.pop("population_share")
ADJACENT = (DISTANCES == 1) * 1.0
SEASONAL = "trend() + fourier(52, 1)"
# By surveillance 1.26.1: the options, the log-likelihood, and each parameter's estimate and standard error.
HHH4 = [
    (
        {"distribution": "negbin"},
        -971.7208958,
        {
            "own.Intercept": (-0.43788004128, 0.12282321),
            "spread.Intercept": (-4.1474210986, 0.26575952),
            "endemic.Intercept": (0.077190430682, 0.25812492),
            "endemic.trend": (0.0011844551525, 0.00425885),
            "endemic.sin52.1": (0.9377307536, 0.19105471),
            "endemic.cos52.1": (-0.68999601046, 0.1781527),
            "dispersion": (2.0138390278, 0.28544111),
        },
    ),
    (
        {"distribution": "poisson"},
        -1233.6522959,
        {
            "own.Intercept": (-0.21593198988, 0.03241751),
            "spread.Intercept": (-4.3288771985, 0.18789003),
            "endemic.Intercept": (0.053461517428, 0.22002721),
            "endemic.trend": (0.0016228841453, 0.00359874),
            "endemic.sin52.1": (0.98353059988, 0.16889844),
            "endemic.cos52.1": (-0.73587964901, 0.15441078),
        },
    ),
    (
        {"distribution": "negbin", "decay": "power"},
        -964.9983215,
        {
            "own.Intercept": (-0.46723943816, 0.12262195),
            "spread.Intercept": (-2.296596838, 0.2333099),
            "endemic.Intercept": (-0.058916181474, 0.27377352),
            "endemic.trend": (0.0022841241845, 0.00445293),
            "endemic.sin52.1": (0.96862268027, 0.20172799),
            "endemic.cos52.1": (-0.6483574015, 0.18539751),
            "decay": (6.569732683, 4.1212228),
            "dispersion": (1.9145655483, 0.2731203),
        },
    ),
]


@pytest.mark.parametrize(("options", "llf", "table"), HHH4)
def test_fits_agree_with_hhh4(options, llf, table):
    neighbours = DISTANCES if "decay" in options else ADJACENT
    model, expected = EndemicEpidemic(MEASLES, neighbours, SHARES, SEASONAL, **options), pd.DataFrame(table)
    assert_allclose(model.fix(expected.loc[0]).llf, llf, atol=1e-5)
    results = model.fit(cov_type="oim")
    assert_allclose(results.llf, llf, atol=1e-5)
    assert_allclose(results.bse[expected.columns], expected.loc[1], rtol=1e-4)


def test_the_endemic_part_alone_is_a_poisson_regression():
    results = EndemicEpidemic(MEASLES, None, SHARES, "trend()", None, distribution="poisson").fit(cov_type="sandwich")
    y = MEASLES.to_numpy()[1:]
    periods = np.repeat(np.arange(1, len(MEASLES)), y.shape[1])
    glm = sm.GLM(y.ravel(), sm.add_constant(periods), sm.families.Poisson(), exposure=np.tile(SHARES, len(y)))
    expected = glm.fit(cov_type="cluster", cov_kwds={"groups": periods, "use_correction": False})
    assert_allclose(results.llf, expected.llf)
    assert_allclose(results.bse["endemic.trend"], expected.bse[1], rtol=1e-6)


def small_panel(gaps):
    """Four series, with an exposure and a regressor that differ between them and over time."""
    rng, names, index = np.random.default_rng(0), list("abcd"), pd.period_range("2020-01", periods=30, freq="M")
    y, size, z = (
        pd.DataFrame(values, index, names, float)
        for values in (rng.poisson(4, (30, 4)), rng.uniform(1, 3, (30, 4)), rng.normal(size=(30, 4)))
    )
    for cell in [(0, 1), (5, 0), (6, 0), (6, 2), (7, 1), (12, slice(None)), (29, 3)] if gaps else []:
        y.iloc[cell] = np.nan
    distances = pd.DataFrame([[0, 1, 2, 5], [3, 0, 1, 0], [2, 4, 0, 1], [0, 0, 0, 0]], names, names, float)
    return y, distances, size, {"z": z, "people": pd.Series([2.0, 1, 4, 3], names), "x": rng.normal(size=30)}


def rich_model(gaps, **options):
    y, distances, size, exog = small_panel(gaps)
    formulas = {"endemic": "C(series) + z", "own": "x + z", "spread": "np.log(people) + x"}
    options = formulas | {"decay": "power", "order": [1, 2, 4]} | options
    model = EndemicEpidemic(y, distances, size, exog=exog, **options)
    params = pd.Series(np.random.default_rng(1).uniform(0.1, 0.4, len(model.param_names)), model.param_names)
    return model, params - 1.5 * params.index.str.match(r"(own|spread)\.(Intercept|level\[)")


@pytest.mark.parametrize("gaps", [False, True])
def test_the_likelihood_is_that_of_the_formula(gaps):
    (model, p), (y, distances, size, exog) = rich_model(gaps), small_panel(gaps)
    w = (distances[distances > 0] ** -p["decay"]).fillna(0)
    w, z, x = w.div(w.sum(axis=1), axis=0).fillna(0).to_numpy(), exog["z"].to_numpy(), exog["x"]
    seen, llf = y.to_numpy(copy=True), 0.0
    seen[:4] = y.bfill().to_numpy()[:4]
    for t in range(4, 30):
        past = seen[t - 1] + p["weight.L2"] * (seen[t - 2] - seen[t - 1]) + p["weight.L4"] * (seen[t - 4] - seen[t - 1])
        mean = size.to_numpy()[t] * np.exp(p.filter(like="endemic.level").to_numpy() + p["endemic.z"] * z[t])
        mean += np.exp(p["own.Intercept"] + p["own.x"] * x[t] + p["own.z"] * z[t]) * past
        gravity = exog["people"].to_numpy() ** p["spread.np.log(people)"]
        mean += np.exp(p["spread.Intercept"] + p["spread.x"] * x[t]) * gravity * (past @ w)
        llf += np.nansum(stats.nbinom.logpmf(seen[t], 1 / p["dispersion"], 1 / (1 + p["dispersion"] * mean)))
        seen[t] = np.where(np.isnan(seen[t]), mean, seen[t])
    results = model.fix(p)
    assert_allclose(results.llf, llf, rtol=1e-11)
    assert_allclose(results.components(["a", "c"]).sum(axis=1), results.fittedvalues[["a", "c"]].sum(axis=1))


@pytest.mark.parametrize("gaps", [False, True])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"spread": "C(pair) + np.log(people) + x", "decay": None, "distribution": "zinb"},
        {"own": "C(series) + x + z", "spread": "shrunk(series) + np.log(people)", "distribution": "negbin1"},
    ],
)
def test_derivatives_match_differences(options, gaps):
    model, params = rich_model(gaps, **options)
    params, steps = params.to_numpy(), np.full(len(params), 1e-5)
    assert_allclose(model.score_obs(params), differences(model.loglikeobs, params, steps), atol=1e-6)
    assert_allclose(model.hessian(params), differences(model.score, params, steps), atol=1e-5)


def test_regressors_and_exposure_of_each_series_go_through_append_saving_and_backtest(tmp_path):
    (model, params), (y, distances, size, exog) = rich_model(True), small_panel(True)
    whole, first = model.fix(params), exog | {"z": exog["z"][:26], "x": exog["x"][:26]}
    options = {"endemic": "C(series) + z", "own": "x + z", "spread": "np.log(people) + x", "order": [1, 2, 4]}
    head = EndemicEpidemic(y[:26], distances, size[:26], decay="power", exog=first, **options).fix(params)
    later = {"exog": {"z": exog["z"].iloc[:, ::-1], "x": exog["x"][26:]}, "exposure": size.iloc[:, ::-1]}
    assert_allclose(head.append(y[26:], **later).llf, whole.llf)
    assert_allclose(head.forecast(4, **later), whole.predict(26, 29, dynamic=True))
    assert_allclose(head.predict(20, 29, **later), whole.predict(20, 29, dynamic=6))
    fitted = fit_quietly(model)
    fitted.save(tmp_path / "fit.json")
    future = {"exog": {"z": pd.Series(0.5, list("abcd")), "x": 0.0}, "exposure": 2.0}
    assert_same_results(fitted, inarx.load(tmp_path / "fit.json"), **future)
    with pytest.raises(ValueError, match="exposure"):
        fitted.forecast(2, future["exog"])


def test_neighbours_are_matched_by_name_and_stay_sparse():
    size, rng = 40, np.random.default_rng(0)
    names, ring = [f"r{i}" for i in range(size)], np.roll(np.diag(rng.uniform(0.5, 1, size)), 1, axis=1)
    frame, truth = pd.DataFrame(ring, names, names), [0.0, -1.0, -1.0, 0.2]
    y = EndemicEpidemic.generate_sample(truth, 30, rng=0, neighbours=frame)
    shuffled = frame.iloc[rng.permutation(size), rng.permutation(size)]
    means = 1 + np.exp(-1) * y.to_numpy()[:-1] @ (np.eye(size) + ring)
    for form in (shuffled, shuffled.astype(pd.SparseDtype(float, 0.0)), sparse.csr_matrix(ring), ring + np.eye(size)):
        results = EndemicEpidemic(y, form).fix(truth)
        assert_allclose(results.fittedvalues, means)
        assert results.weights.sparse.density == 1 / size
    assert_allclose(results.spectral_radius, np.exp(-1) * (1 + np.abs(np.linalg.eigvals(ring)).max()))


def test_the_spectral_radius_follows_the_rates_of_each_period():
    model, p = rich_model(False)
    results, exog = model.fix(p), small_panel(False)[3]
    own = np.exp(p["own.Intercept"] + p["own.x"] * exog["x"][-1] + p["own.z"] * exog["z"].iloc[-1])
    spread = (
        np.exp(p["spread.Intercept"] + p["spread.x"] * exog["x"][-1]) * exog["people"] ** p["spread.np.log(people)"]
    )
    radius = np.abs(np.linalg.eigvals(np.diag(own) + results.weights * spread)).max()
    assert_allclose(results.spectral_radii.iloc[-1], radius)


def test_shrunk_levels_maximise_the_marginal_likelihood():
    """For Poisson counts with an endemic part alone, the levels can be integrated out one by one."""
    rng = np.random.default_rng(0)
    y = rng.poisson(3 * np.exp(rng.normal(0, 0.4, 60)), (11, 60))
    results = EndemicEpidemic(y, endemic="shrunk(series)", own=None, distribution="poisson").fit()
    grid, sds = np.linspace(-3, 3, 601), np.linspace(0.2, 0.7, 251)
    given_level = stats.poisson.pmf(y[1:].sum(axis=0)[:, None], 10 * np.exp(results.params.iloc[0] + grid))
    marginal = np.log(given_level @ stats.norm.pdf(grid[:, None], scale=sds)).sum(axis=0)
    sd = results.params["endemic.level_sd"]
    assert_allclose(sd, sds[marginal.argmax()], rtol=0.03)
    assert_allclose(results.bse["endemic.Intercept"], np.sqrt((sd**2 + 1 / 30) / 60), rtol=0.05)
    assert abs(results.params.filter(like="level[").mean()) < 1e-8


@pytest.mark.parametrize("seed", [0, 1, 3, 4])
def test_the_levels_of_a_part_that_is_all_but_zero_keep_a_finite_deviation(seed):
    y = np.random.default_rng(seed).poisson([2.5, 3, 3, 3.5, 3, 4], (40, 6))
    levels = dict.fromkeys(["endemic", "own", "spread"], "shrunk(series)")
    results = fit_quietly(EndemicEpidemic(y, 1 - np.eye(6), distribution="poisson", **levels))
    assert results.converged
    assert results.params.filter(like="level_sd").max() < 1


def test_districts_without_cases_or_neighbours_are_fine():
    lonely = ADJACENT.copy()
    lonely.loc["d03402"] = lonely["d03402"] = 0.0
    assert (MEASLES.sum() == 0).any()
    fits = [
        fit_quietly(EndemicEpidemic(MEASLES, lonely, SHARES, f"{SEASONAL} + {levels}"))
        for levels in ("1", "shrunk(series)", "C(series)")
    ]
    assert fits[0].llf < fits[1].llf < fits[2].llf
    assert all(np.isfinite(fit.forecast(3)).all(axis=None) for fit in fits)
    assert "all but zero in 'd03401'" in " ".join(fits[2].notes)


def test_the_likelihood_ratio_has_its_chi_squared_law():
    models = (EndemicEpidemic(MEASLES, ADJACENT, SHARES, text) for text in (SEASONAL, "fourier(52, 1)"))
    full, smaller = (model.fit(cov_type="oim") for model in models)
    statistic, pvalue, df = full.compare_lr_test(smaller)
    assert_allclose([pvalue, df], [stats.chi2.sf(statistic, 1), 1])


def test_arrays_are_taken_in_the_order_of_the_series():
    arrays = EndemicEpidemic(MEASLES.to_numpy(), ADJACENT.to_numpy(), SHARES.to_numpy(), SEASONAL).fit()
    assert_allclose(arrays.llf, HHH4[0][1], atol=1e-5)
    with pytest.raises(ValueError, match="for the series or for the periods"):
        EndemicEpidemic(MEASLES[:17], ADJACENT, SHARES.to_numpy())


def test_shrunk_levels_and_lasting_regressors_are_saved(tmp_path):
    options = {"spread": "np.log(people)", "decay": "power", "exog": {"people": SHARES}}
    results = EndemicEpidemic(MEASLES, DISTANCES, SHARES, "shrunk(series)", **options).fit()
    results.save(tmp_path / "fit.json")
    assert_same_results(results, inarx.load(tmp_path / "fit.json"))


def test_terms_are_tested_in_each_part():
    results = EndemicEpidemic(MEASLES[["d03402", "d03454", "d03457"]], None, SHARES, "season(4)", "C(series)").fit()
    table = results.wald_test_terms().table
    assert table["df_constraint"].to_dict() == {"endemic.Intercept": 1, "endemic.season(4)": 3, "own.C(series)": 2}
    equal = results.wald_test("own.level[d03402] = own.level[d03454] = own.level[d03457]")
    assert_allclose(table.loc["own.C(series)", "statistic"], equal.statistic)


def test_a_pair_without_spread_is_named():
    with pytest.warns(inarx.BoundaryWarning, match="'d03454.d03402'"):
        EndemicEpidemic(MEASLES[["d03457", "d03402", "d03454"]], spread="C(pair)").fit()


def test_a_backtest_scores_the_forecasts_of_each_origin():
    model = EndemicEpidemic(MEASLES, ADJACENT, SHARES, SEASONAL)
    last = EndemicEpidemic(MEASLES[:-1], ADJACENT, SHARES, SEASONAL).fit().get_forecast(1)
    tested = inarx.backtest(model, steps=1, windows=1)
    assert_allclose(tested.scores()["rps"].mean(), last.scores(MEASLES)["rps"].mean(), rtol=1e-5)


def test_the_summary_and_the_plot_show_the_parts(pyplot):
    results = EndemicEpidemic(MEASLES, ADJACENT, SHARES, SEASONAL).fit()
    text = str(results.summary())
    assert all(f"{share:.3f}" in text for share in results.shares())
    assert f"{results.spectral_radius:.4f}" in text
    assert text.count("Pearson dispersion:") == 1
    (ax,) = results.plot_components().axes
    assert_allclose(ax.lines[0].get_ydata(), MEASLES[1:].sum(axis=1))
    assert [ax.get_ylabel() for ax in results.plot_components(["d03457", "d03402"]).axes] == ["d03457", "d03402"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"neighbours": ADJACENT.rename(columns={"d03402": "Emden"})}, "do not match the series: they lack 'd03402'"),
        ({"neighbours": ADJACENT.iloc[1:]}, "must be square"),
        ({"neighbours": np.ones((3, 3))}, "does not match the 17 series"),
        ({"neighbours": -ADJACENT}, "must not be negative"),
        ({"neighbours": ADJACENT.replace(0, np.nan)}, "finite number"),
        ({"neighbours": 0 * ADJACENT}, "No series is linked"),
        ({"decay": "power"}, "needs distances"),
        ({"neighbours": None, "spread": "trend()"}, "Pass neighbours"),
        ({"spread": None}, "would not be used"),
        ({"endemic": "0"}, "needs an endemic part"),
        ({"own": "C(pair)"}, "belongs in spread"),
        ({"own": "C(series):trend()"}, "differs between the series"),
        ({"exog": {"people": SHARES}}, "which no formula uses"),
        ({"exog": {"people": SHARES}, "endemic": "C(series) + people"}, "cannot be told from free levels"),
        ({"exposure": SHARES[1:]}, "lack 'd03401'"),
        ({"exposure": -SHARES}, "must be positive"),
        ({"exposure": SHARES * (SHARES.index != "d03403")}, "'d03403' is 0"),
        ({"distribution": "binomial"}, "distribution|trials"),
    ],
)
def test_bad_input_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        EndemicEpidemic(MEASLES, **{"neighbours": ADJACENT, **options})


@pytest.mark.parametrize("gap", [False, True])
def test_errors_allow_for_each_series_own_correlation(gap):
    rng = np.random.default_rng(0)
    drift = signal.lfilter([1], [1, -0.8], rng.normal(0, 0.12, (53, 40)), axis=0)[30:]
    y = pd.DataFrame(rng.poisson(200 * np.exp(drift)) * 1.0).add_prefix("s")
    y.iloc[5, 3] = np.nan if gap else y.iloc[5, 3]
    law = pd.DataFrame(1.0 * (np.arange(23)[:, None] >= rng.integers(5, 19, 40)), columns=y.columns)
    model = EndemicEpidemic(y, endemic="law + C(series)", own=None, exog={"law": law})
    results = model.fit()
    long = pd.DataFrame({"y": y[1:].stack(), "law": law[1:].stack()}).dropna()
    series = pd.factorize(long.index.get_level_values(1))[0]
    x = np.column_stack([long["law"], np.eye(40)[series]])
    family = sm.families.NegativeBinomial(alpha=results.params["dispersion"])
    peer = sm.GLM(long["y"].to_numpy(), x, family).fit(cov_type="cluster", cov_kwds={"groups": series})
    assert_allclose(results.bse["endemic.law"], peer.bse[0], rtol=0.1)
    assert results.bse["endemic.law"] > 1.5 * model.fit(cov_type="sandwich").bse["endemic.law"]


@pytest.mark.parametrize("levels", ["C(series)", "shrunk(series)"])
def test_levels_on_a_few_periods_do_not_bias_the_own_rate(levels):
    model = EndemicEpidemic(np.random.default_rng(0).poisson(np.arange(5, 35), (9, 30)), endemic=levels)
    with pytest.raises(ValueError, match="8 periods are too few"):
        model.fit()
    assert fit_quietly(model, fixed={"own.Intercept": -1.0}).converged
