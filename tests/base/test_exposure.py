"""The unit of the exposure must move only the constant, or scale the rate's parameters, in every model."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from inarx import BRCINAR, INAR, INGARCH, CompoundPoisson, GammaCox, MixedPoisson, TimeVaryingPoisson

ROWS = 80
MODELS = [
    (INGARCH, {}),
    (INGARCH, {"distribution": "negbin", "init": "mean"}),
    (INGARCH, {"integrated": True, "distribution": "negbin1"}),
    (INGARCH, {"link": "log"}),
    (INGARCH, {"link": "log", "distribution": "negbin1", "init": "first"}),
    (INAR, {"innovation": "negbin", "order": 2}),
    (BRCINAR, {}),
    (GammaCox, {}),
    (MixedPoisson, {}),
    (TimeVaryingPoisson, {}),
    (TimeVaryingPoisson, {"link": "log"}),
    (CompoundPoisson, {}),
]


@pytest.mark.parametrize("method", ["mle", "cls"])
@pytest.mark.parametrize("regressor", [False, True], ids=["constant exposure", "varying exposure and a regressor"])
@pytest.mark.parametrize(("family", "options"), MODELS, ids=lambda value: getattr(value, "__name__", str(value)))
def test_the_unit_of_the_exposure_changes_nothing_else(polio, family, options, regressor, method):
    counts, t = polio["cases"].to_numpy(float), np.arange(ROWS)
    y = np.column_stack([counts[:ROWS], counts[-ROWS:]]) if family is BRCINAR else counts[:ROWS]
    x = pd.Series(1 + np.sin(2 * np.pi * t / 12), name="x") if regressor else None
    sizes = 1 + 0.3 * np.cos(0.37 * t) * regressor
    if options.get("integrated"):
        x = None

    def fit(unit):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            results = family(y, x, exposure=sizes * unit, **options).fit(method)
            ahead = partial(results.get_forecast, 2, None if x is None else {"x": 1.0}, unit, repetitions=500)
            forecast = ahead(parameter_draws=0), ahead()
        return results, forecast, [warning.category for warning in caught]

    expected, expected_forecast, expected_warnings = fit(1.0)
    # A constant on the log scale shifts, so its z statistic is the only one that may change.
    log_constant = "omega|lambda0" if options.get("link") == "log" else "const"
    kept = ~expected.params.index.str.match(log_constant)
    for unit in (1e-6, 1e9, 1e13):
        results, forecast, raised = fit(unit)
        assert (results.converged, raised, len(results.notes)) == (
            expected.converged,
            expected_warnings,
            len(expected.notes),
        )
        assert_allclose(results.llf, expected.llf, atol=1e-5)
        assert_allclose(results.fittedvalues, expected.fittedvalues, rtol=1e-4, atol=1e-6)
        assert_allclose((results.params / results.bse)[kept], (expected.params / expected.bse)[kept], rtol=1e-3)
        assert_allclose(forecast[0].pmf(range(6)), expected_forecast[0].pmf(range(6)), atol=1e-5)
        # The first step is exact. Later ones may be widened by simulated slopes, whose draws rounding can change.
        assert_allclose(forecast[1].pmf(range(6))[:1], expected_forecast[1].pmf(range(6))[:1], atol=1e-4)


def test_a_population_moves_omega_by_the_formula(roads):
    def fit(size):
        return INGARCH.from_formula("drivers_killed ~ law", roads.assign(size=size), exposure="size", link="log").fit()

    plain, scaled = INGARCH.from_formula("drivers_killed ~ law", roads, link="log").fit(), fit(17.9e6)
    assert_allclose(scaled.params.drop("omega"), plain.params.drop("omega"), rtol=1e-6)
    assert_allclose(scaled.params["omega"], plain.params["omega"] - (1 - plain.persistence) * np.log(17.9e6))
    paths = scaled.simulate(6, 20, rng=0, exog={"law": 1}, exposure=17.9e6, parameter_draws=0)
    assert paths.equals(plain.simulate(6, 20, rng=0, exog={"law": 1}, parameter_draws=0))
    assert_allclose(scaled.marginal_mean, plain.marginal_mean, rtol=1e-3)
    samples = (
        INGARCH.generate_sample([0.5 - 0.3 * np.log(size), 0.4, 0.3], 50, rng=0, link="log", exposure=np.full(50, size))
        for size in (1.0, 17.9e6)
    )
    assert next(samples).equals(next(samples))


def test_a_row_without_a_count_or_an_exposure_takes_the_last_exposure(polio):
    y, sizes = polio["cases"].to_numpy(float)[:40].copy(), np.linspace(1e6, 3e6, 40)
    y[[0, 20, 21]] = np.nan
    filled = sizes[[1, *range(1, 20), 19, 19, *range(22, 40)]]
    results, expected = (
        INGARCH(y, link="log", exposure=exposure).fix([-4.0, 0.4, 0.3])
        for exposure in (np.where(np.isnan(y), np.nan, sizes), filled)
    )
    assert results.llf == expected.llf
    assert "both missing in 3 of the rows" in " ".join(results.notes)
