"""Jobs that are too large are refused before the work starts."""

import numpy as np
import pandas as pd
import pytest
from scipy import signal

import inarx
from inarx._limits import check_size
from inarx.dynamics import faint_memory
from inarx.estimation import search
from tests.helpers import estimation_warnings_allowed


@pytest.fixture
def small_inar(monkeypatch):
    """INAR with a limit of 100 rows."""

    def check(model, method):
        check_size(f"The fit of {model.family.title}", len(model.sample.y), "the rows", 100, "Use fewer.")

    monkeypatch.setattr(inarx.INAR, "_check_size", check)


def test_a_limit_is_named_and_can_be_lifted_and_spares_saved_files(small_inar, polio, monkeypatch, tmp_path):
    model = inarx.INAR(polio["cases"])
    with pytest.raises(ValueError, match=r"rows come to 168, beyond the limit of 100\. Use fewer.*INARX_LIMITS=off"):
        model.fit()
    with monkeypatch.context() as lifted:
        lifted.setenv("INARX_LIMITS", "off")
        results = model.fit()
    results.save(tmp_path / "fit.json")
    assert inarx.load(tmp_path / "fit.json").append([1, 2]).forecast(1).iloc[0] > 0


@pytest.mark.parametrize(("name", "seed"), [("INGARCH", 1), ("GLARMA", 0), ("ARMA", 0)])
def test_long_white_noise_needs_one_climb_to_the_peak_that_many_starts_find(name, seed, monkeypatch):
    model = getattr(inarx, name)(np.random.default_rng(seed).poisson(4, faint_memory.LONG), order=(1, 1))
    climbs, maximize = [], search.maximize
    monkeypatch.setattr(search, "maximize", lambda *args, **options: climbs.append(1) or maximize(*args, **options))
    with estimation_warnings_allowed():
        scanned = model.fit()
        assert len(climbs) == 1
        monkeypatch.setattr(faint_memory, "LONG", np.inf)
        assert scanned.llf > model.fit().llf - 1e-6


def test_the_scan_finds_a_faint_memory_and_leaves_a_clear_one():
    noise = np.random.default_rng(0).normal(size=200_000)
    faint, clear = (signal.lfilter([1, alpha - 0.99], [1, -0.99], noise) for alpha in (0.0014, 0.01))
    alpha, beta = faint_memory.faint_peaks(faint, faint)[0]
    with estimation_warnings_allowed():
        ar, ma = inarx.ARMA(faint, order=(1, 1)).fit(start_params=[0, 0.99, -0.9886, 1]).params.iloc[1:3]
    assert (alpha, 1 - beta) == pytest.approx((ar + ma, 1 + ma), rel=0.25)
    assert faint_memory.faint_peaks(clear, clear) == []


@pytest.mark.parametrize(
    ("name", "nobs", "mean", "options", "words"),
    [
        ("MixedPoisson", 30_000, 4, {"k_components": 50}, "times the components.*fewer rows, components"),
        ("CompoundPoisson", 300, 5e6, {}, 'steps of its likelihood.*method="cls"'),
        ("CompoundPoisson", 300, 5e6, {"intensity": "constant", "exposure": np.arange(1, 301)}, "steps of its"),
        ("CompoundPoisson", 200_000, 4, {"sizes": range(1, 51)}, "working numbers"),
        (
            "TimeVaryingPoisson",
            200_000,
            4,
            {"intensity": "fourier", "period": 99, "harmonics": 45, "link": "log"},
            "working numbers",
        ),
    ],
)
def test_a_poisson_process_that_is_too_large_is_refused(name, nobs, mean, options, words):
    with pytest.raises(ValueError, match=f"too large.*{words}"):
        getattr(inarx, name)(np.random.default_rng(0).poisson(mean, nobs), **options).fit()


def test_a_panel_refuses_too_many_rows_of_forecasts_or_paths():
    wide = pd.DataFrame(np.random.default_rng(0).poisson(3, (20, 200)))
    for call in (lambda: inarx.forecast_many(wide, 100_000), lambda: inarx.fit_many(wide, 2).get_forecast(100_000)):
        with pytest.raises(ValueError, match=r"too large.*series times the steps"):
            call()
    with pytest.raises(ValueError, match="too large"):
        inarx.forecast_many(wide, 2).simulate(10**8)


@pytest.mark.parametrize(
    ("name", "nobs", "mean", "options"),
    [
        ("INAR", 100_000, 4, {"order": 30}),
        ("INAR", 2_000, 1e6, {"order": 10}),
        ("ARMA", 20_000, 4, {"order": (10, 10)}),
    ],
)
def test_an_order_that_is_too_large_for_its_rows_is_refused(name, nobs, mean, options):
    with pytest.raises(ValueError, match=rf"rows come to {nobs:,}, beyond the limit of .* Use fewer rows, lags"):
        getattr(inarx, name)(np.random.default_rng(0).poisson(mean, nobs), **options).fit()


def test_arma_has_a_lower_limit_only_where_its_likelihood_is_flat(monkeypatch):
    monkeypatch.setattr("inarx._limits._MICROSECONDS", 200_000)
    noise = np.random.default_rng(0).normal(size=3_000)
    clear = signal.lfilter([1, 0.5, 0.4], [1, -0.9, 0.5], noise)
    assert inarx.ARMA(clear, order=(2, 2)).fit().params.iloc[1:5].tolist() == pytest.approx(
        [0.9, -0.5, 0.5, 0.4], abs=0.1
    )
    with pytest.raises(ValueError, match=r"rows come to 3,000.*several peaks.*start_params"):
        inarx.ARMA(noise, order=(2, 2)).fit()
    with estimation_warnings_allowed():
        assert inarx.ARMA(noise, order=(2, 2)).fit(start_params=[0, 0.1, 0.1, 0.1, 0.1, 1]).converged


@pytest.mark.parametrize(("name", "options"), [("ARMA", {})])
def test_long_white_noise_with_a_needless_order_is_refused_before_the_first_climb(name, options, monkeypatch):
    monkeypatch.setattr(search, "maximize", lambda *args, **options: pytest.fail("It began to climb."))
    with pytest.raises(ValueError, match=r"rows come to 2,000,000.*several peaks"):
        getattr(inarx, name)(np.random.default_rng(0).poisson(4, 2_000_000), order=(2, 2), **options).fit()


def test_the_limit_that_inar_states_does_not_depend_on_the_rows_it_was_given():
    limits = set()
    for nobs in (1_000_000, 3_000_000):
        with pytest.raises(ValueError, match="beyond the limit") as refusal:
            inarx.INAR(np.tile([0, 1_000], nobs // 2), order=1, innovation="compoisson").fit()
        limits.add(str(refusal.value).partition("beyond the limit")[2])
    assert len(limits) == 1


def test_too_many_levels_of_regions_are_refused():
    counts = np.random.default_rng(0).poisson(4, (10, 800))
    with pytest.raises(ValueError, match="parameters come to 1,601"):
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
        ("season(8760)", 20_000, "columns come to 8,760"),
        ("fourier(8760, 4000)", 20_000, "columns come to 8,000"),
        ("season(1000)", 150_000, "rows times its columns"),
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
        "values of k would take": lambda: inar.get_forecast(1).cdf(range(10**10)),
        "Each lag is 100,001": lambda: inar.acf(range(10**10)),
        "simulated values": lambda: inar.simulate(1_000, 150_000),
        "estimated seconds": lambda: inarx.INAR(y).fix([0.9999, 9]).get_forecast(20_000).conf_int(),
        "new rows come to": lambda: inar.monitor(np.ones(100_000)),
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
