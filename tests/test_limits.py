"""Jobs that are too large are refused before the work starts."""

import numpy as np
import pandas as pd
import pytest

import inarx


def test_the_estimate_of_memory_is_named_and_can_be_lifted_and_spares_saved_files(polio, monkeypatch, tmp_path):
    monkeypatch.setattr("inarx._limits.MAX_CELLS", 500)
    model = inarx.INAR(polio["cases"])
    with pytest.raises(ValueError, match=r"too large.*limit of 500.*INARX_LIMITS=off"):
        model.fit()
    with monkeypatch.context() as lifted:
        lifted.setenv("INARX_LIMITS", "off")
        results = model.fit()
    results.save(tmp_path / "fit.json")
    assert inarx.load(tmp_path / "fit.json").append([1, 2]).forecast(1).iloc[0] > 0


@pytest.mark.parametrize(
    ("name", "options"), [("MixedPoisson", {"k_components": 50}), ("CompoundPoisson", {"sizes": range(1, 51)})]
)
def test_a_fit_whose_scores_would_not_fit_in_memory_is_refused(name, options):
    with pytest.raises(ValueError, match="too large"):
        getattr(inarx, name)(np.random.default_rng(0).poisson(4, 2_000_000), **options).fit()


def test_the_limit_never_decides_the_law(polio, monkeypatch):
    poisson = inarx.INGARCH(polio["cases"], distribution="poisson")
    monkeypatch.setattr("inarx._limits.MAX_CELLS", poisson.family.cells)
    assert poisson.fit().converged
    with pytest.raises(ValueError, match="too large"):
        inarx.INGARCH(polio["cases"]).fit()


def test_a_panel_refuses_too_many_rows_of_forecasts_or_paths():
    wide = pd.DataFrame(np.random.default_rng(0).poisson(3, (20, 200)))
    for call in (lambda: inarx.forecast_many(wide, 100_000), lambda: inarx.fit_many(wide, 2).get_forecast(100_000)):
        with pytest.raises(ValueError, match="too large"):
            call()
    with pytest.raises(ValueError, match="too large"):
        inarx.forecast_many(wide, 2).simulate(10**8)


def test_too_many_levels_of_regions_are_refused():
    counts = np.random.default_rng(0).poisson(4, (10, 1100))
    with pytest.raises(ValueError, match="too large"):
        inarx.EndemicEpidemic(counts, endemic="C(series)", own="C(series)").fit()


@pytest.mark.parametrize(
    ("terms", "nobs", "words"),
    [
        ("season(8760)", 100, "Too few values"),
        ("fourier(1e9, 100000000)", 100, "Too few values"),
        ("season(168) * season(365)", 100, "Too few values"),
        ("lag(x, list(range(10000)))", 100, "Too few values"),
        ("bs(x, df=100000)", 100, "Too few values"),
        ("cr(x, 50000)", 100, "Too few values"),
        ("season(8760)", 20_000, "8,760 columns"),
        ("fourier(8760, 4000)", 20_000, "8,000 columns"),
        ("season(1000)", 150_000, "too large"),
        ("C(x)", 100_000, r"C\(x\) is too large"),
    ],
)
def test_a_formula_that_is_too_wide_is_refused_before_it_is_built(terms, nobs, words):
    with pytest.raises(ValueError, match=words):
        inarx.INAR.from_formula(f"y ~ {terms}", pd.DataFrame({"y": 1, "x": np.arange(nobs)}))


def test_a_saved_formula_opens_although_it_is_too_wide_now(polio, tmp_path, monkeypatch):
    results = inarx.INAR.from_formula("cases ~ season(4)", polio).fit()
    results.save(tmp_path / "fit.json")
    monkeypatch.setattr("inarx.inputs.formulas.designs.MOST_COLUMNS", 2)
    with pytest.raises(ValueError, match="too large"):
        inarx.INAR.from_formula("cases ~ season(4)", polio)
    assert inarx.load(tmp_path / "fit.json").forecast(3).equals(results.forecast(3))


def test_forecasts_and_checks_that_are_too_large_are_refused(polio):
    y = polio["cases"].to_numpy()
    inar = inarx.INAR(y).fix([0.3, 1])
    calls = {
        "1,000,000 values of k": lambda: inar.get_forecast(1000).pmf(range(10**6)),
        "of k is too large": lambda: inar.get_forecast(1).cdf(range(10**10)),
        "Each lag is 100,001": lambda: inar.acf(range(10**10)),
        "simulation is too large": lambda: inar.simulate(1_000, 250_000),
    }
    for words, call in calls.items():
        with pytest.raises(ValueError, match=words):
            call()


def test_a_table_in_pieces_is_the_same_table(polio, monkeypatch):
    forecast, levels = inarx.INAR(polio["cases"]).fix([0.3, 1]).get_forecast(5), np.linspace(0.1, 0.9, 7)
    whole = forecast.pmf(range(7)), forecast.quantile(levels)
    monkeypatch.setattr("inarx.base.distributions.CELLS_AT_ONCE", 1)
    pd.testing.assert_frame_equal(forecast.pmf(range(7)), whole[0])
    pd.testing.assert_frame_equal(forecast.quantile(levels), whole[1])
