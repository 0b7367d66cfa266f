"""Notes on a fit that contradicts its sample."""

import re

import numpy as np
import pandas as pd
import pytest

import inarx
from inarx import ARMA, BRCINAR, INAR, INGARCH, ZMGINAR, TimeVaryingPoisson
from inarx.base import results as results_module
from tests.helpers import fit_quietly


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def misfits(results):
    return [note for note in results.notes if note.startswith("The fit co")]


def draw(kind):
    rng = np.random.default_rng(0)
    return {
        "overdispersed": lambda: rng.negative_binomial(3, 0.2, 300),
        "underdispersed": lambda: rng.binomial(6, 0.7, 300),
        "inflated": lambda: rng.poisson(10, 300) * (rng.random(300) < 0.7),
        "truncated": lambda: 1 + rng.negative_binomial(1, 0.4, 300),
        "sparse": lambda: rng.negative_binomial(0.3, 0.1, 300),
        "far from zero": lambda: INAR.generate_sample([0.6, 8], 300, rng=rng),
    }[kind]()


@pytest.mark.parametrize(
    ("kind", "build", "finding"),
    [
        ("overdispersed", TimeVaryingPoisson, "too narrow"),
        ("underdispersed", TimeVaryingPoisson, "too wide"),
        ("inflated", lambda y: INAR(y, innovation="negbin"), "share of zeros"),
        ("truncated", lambda y: INAR(y, innovation="negbin"), "share of zeros is 0.000"),
        ("sparse", ARMA, "share of zeros"),
        ("far from zero", ZMGINAR, "no count near zero is observed"),
    ],
)
def test_the_model_that_a_note_suggests_cures_the_misfit(kind, build, finding):
    y = draw(kind)
    (note,) = misfits(fit_quietly(build(y)))
    assert finding in note
    family, options = re.search(r"Try (\w+)\((.*)\)\.", note).groups()
    assert not misfits(fit_quietly(getattr(inarx, family)(y, **eval(f"dict({options})"))))


def test_narrow_and_bounded_counts_are_sent_to_their_own_laws(rng):
    assert '"compoisson"' in misfits(INAR(draw("underdispersed"), order=0).fit())[0]
    y, options = rng.binomial(20, rng.beta(2, 3, 300)), {"trials": np.full(300, 20)}
    assert '"betabinomial"' in misfits(inarx.GLARMA(y, distribution="binomial", **options).fit())[0]
    assert not misfits(inarx.GLARMA(y, distribution="betabinomial", **options).fit())


def test_a_note_has_the_figures_and_is_no_warning():
    y = draw("inflated")
    results = INAR(y, order=0, innovation="poisson").fit()
    (note,) = results.notes
    assert f"dispersion is {y.var() / y.mean():.3g} " in note
    assert f"zeros is {np.mean(y == 0):.3f} and the fitted one {np.exp(-y.mean()):.3f}" in note
    assert note in " ".join(str(results.summary()).split())


def test_parameters_from_elsewhere_are_told_to_refit(rng):
    results, other = INAR(rng.poisson(4, 100), order=0).fit(), rng.poisson(8, 100)
    for stale in (results.apply(other), INAR(other, order=0).fix(results.params)):
        (note,) = misfits(stale)
        assert f"observed mean is {other.mean():.4g} and the fitted one {results.params.iloc[0]:.4g}" in note
        assert "not estimated on this sample" in note
    assert "observed mean" in misfits(ARMA(rng.normal(size=100), order=(0, 0)).fix([2.0, 1.0]))[0]


def test_a_lone_outlier_is_named(rng):
    y = pd.Series(rng.poisson(4, 100), pd.period_range("2000-01", periods=100, freq="M"))
    y["2003-05"] = 60
    assert "One value, at 2003-05," in misfits(INAR(y, order=0).fit())[0]


def test_one_of_several_series_is_named():
    flights = inarx.datasets.load("flight_cancellations")
    notes = misfits(fit_quietly(BRCINAR(flights[["ewr", "lga"]])))
    assert ["'lga'" in note for note in notes] == [False, True]
    assert all('method="mle"' in note for note in notes)


def test_least_squares_is_not_blamed_for_a_wrong_law():
    assert "mle" not in misfits(fit_quietly(TimeVaryingPoisson(draw("overdispersed")), "cls"))[0]


def test_true_models_get_no_note(case):
    assert not misfits(case.truth)
    assert not misfits(fit_quietly(case.build(case.sample[:60]), "mle"))


def test_the_check_waits_until_it_is_read(monkeypatch, polio):
    calls = []
    monkeypatch.setattr(results_module, "misfit_notes", lambda results: calls.append(results) or [])
    results = INGARCH(polio).fit()
    results.get_forecast(2)
    assert not calls
    results.summary()
    assert results.notes == []
    assert len(calls) == 1


def test_a_check_that_cannot_be_made_says_so(monkeypatch, polio):
    def exhausted(self, params):
        raise MemoryError("No room.")

    results = INAR(polio).fit()
    monkeypatch.setattr(type(results.model.family), "one_step", exhausted)
    assert results.notes == ["The fit could not be checked against its sample. No room."]


def test_event_times_have_nothing_to_check(rng):
    assert not misfits(TimeVaryingPoisson.from_events(rng.uniform(0, 50, 200), start=0, end=50).fit())


def test_zmginar_claims_no_zeros_that_the_sample_lacks(rng):
    y = INAR.generate_sample([0.6, 8], 400, rng=rng)
    results = ZMGINAR(y).fix({"alpha": 0.9, "pi": 0.3, "mu": 25})
    assert "inflated" not in str(results.summary())
    assert f"the share of zeros is {8.5 / 26:.3f} against 0.000 observed" in misfits(results)[0]
    y = ZMGINAR.generate_sample([0.3, 0.3, 3], 400, rng=rng)
    assert "inflated" in str(ZMGINAR(y).fit().summary())
