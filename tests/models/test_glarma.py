"""GLARMA against R's glarma 1.7-1, statsmodels' GLM and its own plain recursion."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import inarx
from inarx import GLARMA
from inarx.laws.catalogue import LAWS
from tests.helpers import differences, fit_quietly
from tests.user_code import BareNegativeBinomial

ROBBERY = inarx.datasets.load("robbery_convictions")
_MONTHS = np.arange(168)
POLIO = inarx.datasets.load("polio").assign(
    time=(_MONTHS - 72) / 1000,
    **{f"{wave.__name__}{k}": wave(2 * np.pi * k * _MONTHS / 12) for k in (1, 2) for wave in (np.cos, np.sin)},
)
SEASONAL = "cases ~ time + cos1 + sin1 + cos2 + sin2"

# The model, and R's log-likelihood, estimates and standard errors from the observed information. With score residuals,
# R's errors are not those of its own likelihood, so these come from differences of a plain loop over the formulas.
R_FITS = {
    "pearson": (
        (SEASONAL, POLIO, {"order": (0, [1, 2, 5])}),
        -259.3526140489,
        [0.129975, -3.928371, -0.099126, -0.530844, 0.211128, -0.39323, 0.21846, 0.127231, 0.087286],
        [0.113862, 2.176399, 0.117637, 0.14056, 0.117213, 0.115956, 0.055793, 0.04647, 0.043337],
    ),
    "score": (
        (SEASONAL, POLIO, {"order": (2, 0), "residuals": "score"}),
        -256.1959329592,
        [-0.019819, -4.786418, -0.044929, -0.665986, 0.368976, -0.321434, 0.268574, 0.134162],
        [0.142483, 3.006403, 0.132023, 0.192405, 0.088376, 0.108983, 0.051154, 0.039726],
    ),
    "negbin": (
        (SEASONAL, POLIO, {"order": (0, [1, 2, 5]), "distribution": "negbin"}),
        -246.7595171709,
        [0.146669, -4.266653, -0.094877, -0.538675, 0.287199, -0.312348, 0.323845, 0.216949, -0.008785, 0.44061],
        [0.137791, 2.730541, 0.165747, 0.194928, 0.155444, 0.147231, 0.120887, 0.106201, 0.098709, 0.139174],
    ),
    "binomial": (
        ("convicted ~ from_2001", ROBBERY, {"order": (1, 0), "distribution": "binomial", "trials": "tried"}),
        -340.1842451145,
        [-0.667736, 0.83165, 0.079842],
        [0.061728, 0.095158, 0.03246],
    ),
}


@pytest.mark.parametrize("name", R_FITS)
def test_fits_agree_with_r(name):
    (formula, data, options), llf, params, errors = R_FITS[name]
    model = GLARMA.from_formula(formula, data, **{"distribution": "poisson"} | options)
    results = model.fit(cov_type="oim")
    assert_allclose([model.fix(params).llf, results.llf], llf, atol=1e-7, rtol=0)
    assert_allclose(results.params, params, atol=1e-5)
    assert_allclose(results.bse, errors, rtol=1e-4)


def test_without_lags_it_is_a_glm_with_exact_forecasts():
    x, failures = sm.add_constant(ROBBERY[["from_2001"]]), ROBBERY["tried"] - ROBBERY["convicted"]
    expected = sm.GLM(np.column_stack([ROBBERY["convicted"], failures]), x, sm.families.Binomial()).fit()
    options = {"order": (0, 0), "distribution": "binomial", "trials": "tried"}
    results = GLARMA.from_formula("convicted ~ from_2001", ROBBERY, **options).fit(cov_type="oim")
    assert_allclose([*results.params, *results.bse, results.llf], [*expected.params, *expected.bse, expected.llf], 1e-5)
    total = results.get_forecast(3, exog={"from_2001": [1, 1, 1]}, trials=[5, 9, 6], parameter_draws=0).total()
    assert total.exact
    assert_allclose(total.pmf(np.arange(23)), stats.binom.pmf(np.arange(23), 20, expected.mu[-1]), atol=1e-9)


@pytest.mark.parametrize("residuals", ["pearson", "score"])
@pytest.mark.parametrize("law", [*LAWS.values(), BareNegativeBinomial()], ids=lambda law: law.label)
def test_the_compiled_filter_and_its_derivatives_agree_with_the_plain_recursion(law, residuals):
    frame = ROBBERY.iloc[50:110].astype(float)
    frame.iloc[[0, 17, 18], 0] = np.nan
    sizes = {"trials" if law.bounded else "exposure": "tried"}
    options = {"order": ([1, 3], 2), "distribution": law, "residuals": residuals, **sizes}
    model = GLARMA.from_formula("convicted ~ from_2001", frame, **options)
    params = np.array([-0.8, 0.4, 0.2, -0.1, -0.05, 0.1, *law.start(4.0, 6.0, 12.0)])
    means, arma, errors = [], [0.0] * 3, [0.0] * 3
    for y, size, x in frame[["convicted", "tried", "from_2001"]].to_numpy():
        arma.append(
            0.2 * (arma[-1] + errors[-1]) - 0.1 * (arma[-3] + errors[-3]) - 0.05 * errors[-1] + 0.1 * errors[-2]
        )
        rate = np.exp(-0.8 + 0.4 * x + arma[-1])
        means.append(size * (rate / (1 + rate) if law.bounded else rate))
        variance = law.variance(np.array(means[-1:]), params[6:], np.array([size]) if law.bounded else None)[0]
        errors.append(np.nan_to_num(y - means[-1]) / variance ** (0.5 if residuals == "pearson" else 1))
    assert_allclose(model.family.filter(params).means, means, rtol=1e-10)
    steps = np.full(len(params), 1e-4)
    assert_allclose(model.score(params), differences(model.loglike, params, steps), rtol=1e-4, atol=1e-4)
    assert_allclose(model.hessian(params), differences(model.score, params, steps), rtol=1e-3, atol=1e-3)


def test_steps_before_the_first_lag_are_exact():
    results = GLARMA(POLIO["cases"], order=(0, [3]), distribution="poisson").fit()
    const, theta = results.params
    means = np.exp(const + theta * results.resid_pearson.to_numpy()[-3:])
    assert results.get_forecast(3, parameter_draws=0).exact
    expected = stats.poisson.pmf(np.arange(6), means[:, None])
    assert_allclose(results.get_forecast(5, parameter_draws=0).pmf(np.arange(6)).iloc[:3], expected, atol=1e-12)


def test_a_recursion_that_explodes_is_an_error_or_a_failed_step():
    model, explosive = GLARMA(POLIO["cases"], order=(1, 0), residuals="score"), [0.0, 3.0]
    assert model.loglike(explosive) == -np.inf
    with pytest.raises(ValueError, match=r"explodes at 197\d-"):
        model.fix(explosive)
    with pytest.raises(ValueError, match="starting values"):
        model.fit(start_params=explosive)
    later = pd.Series([900_000, 1], pd.period_range("1984-01", periods=2, freq="M"), name="cases")
    with pytest.raises(ValueError, match="explodes at 1984-02"):
        model.fit().append(later)
    with pytest.raises(ValueError, match="overflows"):
        model.fit().append(later.iloc[:1]).forecast(1)


def test_a_search_stops_where_the_recursion_would_magnify_its_errors():
    for seed in range(4):
        assert GLARMA(np.random.default_rng(seed).poisson(4, 100), order=(1, 1)).fit().converged
    with pytest.warns(inarx.BoundaryWarning, match="magnify"):
        assert GLARMA(np.random.default_rng(9).poisson(4, 60), order=(2, 2)).fit().converged


@pytest.mark.parametrize(
    ("model", "options", "start"),
    [
        (GLARMA, {"distribution": "poisson"}, [1.386, -0.9994, 0.9994]),
        (inarx.INGARCH, {"distribution": "poisson", "link": "log"}, [2.772, 0.0, -0.9994]),
        (inarx.ARMA, {}, [4.0, -0.9994, 0.9994, 4.0]),
    ],
)
def test_long_white_noise_gets_the_chance_peak_of_a_very_long_memory(model, options, start):
    model = model(np.random.default_rng(4).poisson(4, 100_000), order=(1, 1), **options)
    nearby = fit_quietly(model, start_params=start, cov_type="sandwich")
    assert fit_quietly(model, cov_type="sandwich").llf > nearby.llf - 1e-6


def test_bounded_counts_keep_to_their_trials():
    options = {"distribution": "betabinomial", "trials": "tried"}
    results = GLARMA.from_formula("convicted ~ 1", ROBBERY, **options).fit()
    assert_allclose(results.get_forecast(3, trials=[4, 4, 4]).sf([4]), 0, atol=1e-15)
    with pytest.raises(ValueError, match="trials"):
        results.forecast(3)
    with pytest.raises(ValueError, match="1995-01"):
        GLARMA.from_formula("convicted ~ 1", ROBBERY.assign(tried=2), **options)


def test_a_fit_whose_means_overshoot_the_counts_is_refused():
    outbreak = [0] * 30 + [9, 20, 30, 22, 12, 5, 1]
    with pytest.raises(ValueError, match="overshoots"):
        GLARMA([*outbreak, *outbreak[:30], 40, 12, 3, *outbreak], order=(1, 0), distribution="negbin").fit()


def test_zeros_alone_leave_the_lags_at_zero():
    results = fit_quietly(GLARMA(np.zeros(30)))
    assert results.params["ma.L1"] == 0
    assert results.forecast(3).max() < 0.1
