"""Ratios, marginal effects, functions of the parameters and impulse responses, against statsmodels and simulation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.tools.numdiff import approx_fprime

from inarx import ARMA, BRCINAR, GLARMA, INAR, INGARCH, ZMGINAR, EndemicEpidemic, EstimationWarning
from inarx.extend import ConditionalModel, Parameter, ParameterLayout
from tests.cases import all_cases
from tests.user_code import BareINGARCH

FORMULA = "drivers_killed ~ law + petrol_price + van_drivers_killed"
ORDER_ZERO = [
    (INAR, {"order": 0, "innovation": "poisson"}),
    (INGARCH, {"order": (0, 0), "link": "log", "distribution": "poisson"}),
    (GLARMA, {"order": (0, 0), "distribution": "poisson"}),
]
WITH_REGRESSOR = [case for case in all_cases() if case.regressor and not case.model.rules.labels]
WAVE = pd.DataFrame({"x": 0.5 * np.sin(np.arange(120))})


@pytest.mark.parametrize(("family", "options"), ORDER_ZERO)
def test_order_zero_has_the_ratios_of_a_poisson_regression(roads, family, options):
    results = family.from_formula(FORMULA, roads, exposure="kms", **options).fit(cov_type="oim")
    peer = smf.poisson(FORMULA, roads, exposure=roads["kms"]).fit(disp=0)
    expected = np.column_stack([np.exp(peer.params), np.exp(peer.conf_int(0.1)), peer.pvalues])[1:]
    for horizon in ("immediate", "long run"):
        assert_allclose(results.effects(0.1).xs(horizon, level="horizon"), expected, rtol=1e-3, atol=1e-12)
    assert f"{expected[0, 0]:.4f}" in str(results.summary(eform=True).tables[1])
    averted = results.counterfactual({"law": 0}, repetitions=10).total()["difference"]
    without = peer.predict(roads.assign(law=0), exposure=roads["kms"])
    assert_allclose(averted, (without - roads["drivers_killed"])[roads["law"] == 1].sum(), rtol=1e-6)


@pytest.mark.parametrize(("family", "order"), ORDER_ZERO)
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"at": "mean", "method": "eyex"},
        {"at": "median", "method": "dyex"},
        {"method": "eydx", "dummy": True},
        {"dummy": True, "count": True},
        {"at": "mean", "atexog": {2: 0.1}},
    ],
    ids=str,
)
def test_order_zero_has_the_marginal_effects_of_statsmodels(roads, family, order, options):
    results = family.from_formula(FORMULA, roads, exposure="kms", **order).fit(cov_type="oim")
    expected = smf.poisson(FORMULA, roads, exposure=roads["kms"]).fit(disp=0).get_margeff(**options)
    with np.errstate(invalid="ignore"):
        peer_columns = expected.summary_frame().columns
    by_name = {"atexog": {"petrol_price": 0.1}} if "atexog" in options else {}
    found = results.get_margeff(**options | by_name)
    assert_allclose(found.margeff, expected.margeff, rtol=1e-5)
    assert_allclose(found.margeff_se, expected.margeff_se, rtol=1e-3)
    assert list(found.summary_frame().columns) == list(peer_columns)
    assert "per unit of exposure" in " ".join(str(found.summary()).split())


def test_bounded_counts_have_the_effects_of_a_logistic_regression():
    rng = np.random.default_rng(0)
    trials, x = rng.integers(1, 20, 120), WAVE["x"].to_numpy()
    y = rng.binomial(trials, special.expit(x - 0.5))
    results = GLARMA(y, WAVE, order=(0, 0), trials=trials, distribution="binomial").fit()
    const, slope = sm.GLM(np.c_[y, trials - y], sm.add_constant(x), sm.families.Binomial()).fit().params
    chance, raised = special.expit(const + slope * x), special.expit(const + slope * (x + 1))
    assert_allclose(results.effects()["ratio"], trials @ raised / (trials @ chance), rtol=1e-6)
    assert_allclose(results.get_margeff(at="all").margeff[:, 0], slope * chance * (1 - chance), rtol=1e-6)


@pytest.mark.parametrize("case", WITH_REGRESSOR, ids=lambda case: case.name)
def test_ratios_agree_with_predictions_and_with_paths(case):
    results, ratios = case.truth, case.truth.effects().loc["x", "ratio"]
    extras, short = case.extras(0, 12), case.build(case.sample.iloc[:12]).fix(case.params)
    rows = range(short.model.hold_back, 12)
    raised = [short.predict(t, t, exog=extras["exog"].add(1.0 * (np.arange(12) == t), axis=0)) for t in rows]
    assert_allclose(short.effects()["ratio"].iloc[0], np.sum(raised) / np.nansum(short.fittedvalues), rtol=1e-6)
    if case.counts:
        future = case.future(150)
        base, higher = (
            results.simulate(150, 300, rng=0, **future | {"exog": future["exog"] + rise}).groupby(level=-1).sum()[30:]
            for rise in (0, 1)
        )
        assert_allclose(ratios["long run"], higher.sum().sum() / base.sum().sum(), rtol=0.04)


def test_inar_has_closed_forms(roads):
    results = INAR.from_formula("drivers_killed ~ law", roads, innovation="poisson").fit()
    alpha, _, law = results.params
    effects = results.effects().loc["law"]
    assert_allclose(
        effects.loc["long run"], [*np.exp([law, *results.conf_int().loc["law"]]), results.pvalues["law"]], 1e-6
    )
    assert effects.loc["long run", "ratio"] < effects.loc["immediate", "ratio"] < 1
    assert_allclose(results.impulse_responses(4), alpha ** np.arange(5))
    direct = results.get_margeff().margeff[0] / law * np.expm1(law)
    assert_allclose(
        results.impulse_responses(4, "law", cumulative=True), direct * np.cumsum(alpha ** np.arange(5)), 1e-6
    )
    text = " ".join(str(results.summary()).split())
    assert "rate of arrivals" in text
    assert f"law {np.exp(law):.4f}" in text


def test_a_regressor_on_the_thinning_moves_the_stationary_mean():
    x = pd.DataFrame({"x": np.zeros(30)})
    results = INAR(np.arange(30) % 5, x, thinning_exog=x, constant=False).fix(
        {"thinning.const": 0.0, "thinning.x": 1.0, "x": 0.2}
    )
    assert_allclose(results.effects().loc[("x", "long run"), "ratio"], np.exp(0.2) * 0.5 / special.expit(-1))


def test_each_series_with_its_own_coefficient_has_its_own_ratio():
    params = {"phi": 0.5}
    for name, slope in (("a", 0.4), ("b", -0.3)):
        params |= {f"alpha[{name}].L1": 0.4, f"const[{name}]": 1.0, f"x[{name}]": slope}
        params |= {f"var_alpha[{name}].L1": 0.02, f"sigma2[{name}]": 6.0}
    results = BRCINAR(BRCINAR.generate_sample(params, 120, rng=0, exog=WAVE), WAVE).fix(params)
    assert_allclose(results.effects().xs("long run", level=1).loc[["x[a]", "x[b]"], "ratio"], np.exp([0.4, -0.3]))
    assert_allclose(results.impulse_responses(2, "b"), [[0, 1], [0, 0.4], [0, 0.16]])


def test_noise_counts_in_the_long_run_of_a_log_link():
    """Fed with its means alone, this recursion would give a log ratio of −0.34."""
    rng, totals = np.random.default_rng(0), []
    for rise in (0, 1):
        y, level, means = np.zeros(3000), np.zeros(3000), []
        for x in np.append(np.zeros(80), WAVE["x"]):
            level = 0.2 + 0.5 * np.log1p(y) + 0.4 * level - 0.05 * (x + rise)
            y = rng.negative_binomial(2, 2 / (2 + np.exp(level)))
            means.append(np.exp(level))
        totals.append(np.sum(means[80:]))
    results = INGARCH(y[:120], WAVE, link="log", distribution="negbin").fix([0.2, 0.5, 0.4, -0.05, 0.5])
    assert_allclose(np.log(results.effects()["ratio"]), [-0.05, np.log(totals[1] / totals[0])], atol=0.02)


class BareLogINGARCH(ConditionalModel):
    vectorized = True

    def layout(self):
        return ParameterLayout(omega=Parameter("omega"), alpha=Parameter("alpha"), gamma=self.coefficients())

    def initial_state(self, p):
        return 0.0

    def mean(self, p, state, row):
        return np.exp(p.omega + p.alpha * state + row.x @ p.gamma)

    def update(self, p, state, y, row):
        return np.log1p(y)


@pytest.mark.parametrize(
    ("own", "options", "params", "tolerance"),
    [
        (BareINGARCH, {}, [1.0, 0.4, 0.3, 0.8], 1e-3),
        (BareLogINGARCH, {"link": "log", "order": (1, 0)}, [0.3, 0.6, 0.2], 0.02),
    ],
)
def test_four_hooks_give_the_effects_of_the_built_in_model(own, options, params, tolerance):
    y = INGARCH.generate_sample(params, 120, rng=3, exog=WAVE, **options).astype(float)
    y[40] = np.nan
    expected, found = INGARCH(y, WAVE, hold_back=1, **options).fit(), own(y, WAVE, hold_back=1).fit(start_params=params)
    assert_allclose(found.effects().iloc[:, :3], expected.effects().iloc[:, :3], rtol=tolerance)
    assert_allclose(found.get_margeff().margeff_se, expected.get_margeff().margeff_se, rtol=tolerance)
    for impulse in (0, "x"):
        assert_allclose(found.impulse_responses(3, impulse), expected.impulse_responses(3, impulse), rtol=tolerance)


def test_the_lags_of_a_regressor_add_up(roads):
    formula = "drivers_killed ~ petrol_price + lag(petrol_price, [1, 2]) + lag(law, 1) + ramp('1983-02')"
    results = INAR.from_formula(formula, roads, order=0).fit()
    effects, params = results.effects(), results.params
    assert list(effects.index.unique("regressor")) == ["petrol_price", "law", "ramp1983.02"]
    total = results.nlcom("petrol_price + petrol_price.L1 + petrol_price.L2").iloc[0]
    assert_allclose(effects.loc[("petrol_price", "long run")][:3], np.exp(total[["estimate", "lower", "upper"]]), 1e-6)
    immediate = effects.xs("immediate", level=1)["ratio"]
    assert_allclose(immediate, np.exp([params["petrol_price"], 0, params["ramp1983.02"]]))
    assert_allclose(
        results.impulse_responses(2, "law"), [0, results.fittedvalues.mean() * np.expm1(params["law.L1"]), 0]
    )


def test_impulse_responses_of_linear_models(roads):
    results = ARMA(roads["drivers_killed"], order=(1, 1), diff=1, constant=False).fix([0.5, 0.3, 1.0])
    peer = sm.tsa.ARIMA(roads["drivers_killed"].to_numpy(), order=(1, 1, 1)).smooth([0.5, 0.3, 1.0])
    assert_allclose(results.impulse_responses(6), peer.impulse_responses(6))
    results = INGARCH.from_formula("drivers_killed ~ lag(law, [0, 1])", roads).fix([30, 0.4, 0.3, -2, -1])
    assert_allclose(results.impulse_responses(3), [1, 0.4, 0.28, 0.196])
    assert_allclose(results.impulse_responses(2, "law"), [-2, -2.4, -1.68])


def test_what_has_no_ratio_says_why(roads):
    model = INGARCH.from_formula("drivers_killed ~ law", roads, init="mean")
    for params, reason in ([(1, 0.5, 0.52, -1), "no long run"], [(10, 0.9, 0, -15), "not positive"]):
        results = model.fix(params)
        with pytest.warns(EstimationWarning, match=reason):
            assert list(results.effects()["ratio"].isna()) == [False, True]
        assert reason in " ".join(str(results.summary()).split())
    with pytest.raises(ValueError, match="needs a log or logit link"):
        results.summary(eform=True)
    for plain in (INAR(roads["drivers_killed"]).fix([0.5, 60]), ZMGINAR([1, 0, 2, 1]).fix([0.3, 0.1, 2.0])):
        with pytest.raises(ValueError, match="has no regressors"):
            plain.effects()
    held = INAR.from_formula("drivers_killed ~ law + kms", roads).fit(fixed={"law": -0.1}).effects()
    assert list(held["lower"].isna()) == [True, True, False, False]


def test_nlcom_is_the_delta_method(roads):
    results = INAR.from_formula("drivers_killed ~ C(law) + np.log(kms)", roads, innovation="poisson").fit()
    alpha, _, law, kms = results.params
    table = results.nlcom({"a": "C(law)[T.1] / (1 - alpha.L1)", "b": "-exp(np.log(kms))^2"}, 0.1)
    gradients = np.array([[law / (1 - alpha) ** 2, 0, 1 / (1 - alpha), 0], [0, 0, 0, -2 * np.exp(2 * kms)]])
    assert_allclose(table["estimate"], [law / (1 - alpha), -np.exp(2 * kms)])
    assert_allclose(table["std err"] ** 2, np.diag(gradients @ results.cov_params().to_numpy() @ gradients.T))
    results.use_t = True
    expected = results.t_test("2 * alpha.L1 = 1").summary_frame(alpha=0.1)
    assert_allclose(results.nlcom("2 * alpha.L1", 0.1, null=1), expected)


@pytest.mark.parametrize(
    "text", ["open('made', 'w')", "law.real", "lwa + 1", "law +", "[law]", "log(law)", "9**9**9", "(" * 500, "p_0", ""]
)
def test_nlcom_takes_only_arithmetic(roads, text, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=r"The parameters are|no finite value"):
        INAR.from_formula("drivers_killed ~ law", roads).fix([0.5, 4, -0.2]).nlcom(text)
    assert not list(tmp_path.iterdir())


def test_regions_respond_to_shared_lasting_and_varying_regressors():
    rng, names = np.random.default_rng(0), list("abc")
    exog = {
        "x": WAVE["x"],
        "cover": pd.Series([0.2, 0.9, 0.5], names),
        "heat": pd.DataFrame(rng.random((120, 3)) + 1, columns=names),
    }
    options = {
        "neighbours": pd.DataFrame(1 - np.eye(3), names, names),
        "endemic": "cover + log(heat)",
        "own": "x",
        "order": 2,
    }
    params = {"endemic.Intercept": 1.0, "endemic.cover": -0.8, "endemic.log(heat)": 0.5, "own.Intercept": -1.2}
    params |= {"own.x": 0.3, "spread.Intercept": -2.0, "weight.L2": 0.3, "dispersion": 0.1}
    model = EndemicEpidemic(
        EndemicEpidemic.generate_sample(params, 120, rng=0, exog=exog, **options), exog=exog, **options
    )
    results = model.fit(cov_type="sandwich")
    long_run = results.effects().xs("long run", level=1)
    # The counts are proportional to the endemic rate.
    for name in ("cover", "log(heat)"):
        expected = [results.params[f"endemic.{name}"], *results.conf_int().loc[f"endemic.{name}"]]
        assert_allclose(np.log(long_run.loc[name][:3]), expected, atol=1e-5)
        share = np.expm1(expected[0]) * results.shares()["endemic"]
        assert_allclose(results.effects().loc[(name, "immediate"), "ratio"], 1 + share)

    def log_ratio(params):
        return np.log(model.fix(params).effects().loc[("x", "long run"), "ratio"])

    gradient = approx_fprime(results.params.to_numpy(), log_ratio, 1e-6)
    half_width = results.critical_value(0.05) * np.sqrt(gradient @ results.cov_params().to_numpy() @ gradient)
    assert_allclose(np.log(long_run.loc["x", "upper"] / long_run.loc["x", "ratio"]), half_width, rtol=1e-3)
    assert_allclose(model.fix(params).impulse_responses(1, "b").iloc[1], 0.7 * np.exp([-2, -1.2, -2]), rtol=1e-2)
    margins = results.get_margeff()
    assert_allclose(
        margins.margeff[margins.names.index("cover")],
        results.params["endemic.cover"] * results.components()["endemic"].mean() / 3,
        rtol=1e-5,
    )
