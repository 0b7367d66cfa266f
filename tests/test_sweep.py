"""A slice of the sweep, and proof that its checks can fail. `python -m benchmarks.sweep` runs all of it."""

import numpy as np
import pandas as pd
import pytest

import inarx
from tests.sweep.checks import COVARIANCES, Trial, check_forecast, check_level, raised_on_purpose
from tests.sweep.models import VARIANTS, Variant
from tests.sweep.series import built_in, simulated

SERIES = built_in()
# Each model meets one series in so many, with one covariance besides the sandwich. Both go round from model to model.
STRIDE = 4


def quick_slice():
    covariances = list(COVARIANCES)
    for row, (model, variant) in enumerate(VARIANTS.items()):
        for turn, series in enumerate(list(SERIES)[row % STRIDE :: STRIDE]):
            if not variant.is_slow_on(SERIES[series]):
                yield model, series, covariances[(row + turn) % len(covariances)]


@pytest.mark.parametrize(("model", "series", "cov_type"), list(quick_slice()))
def test_a_fit_is_what_a_person_would_expect(model, series, cov_type):
    assert Trial(VARIANTS[model], SERIES[series], [cov_type]).run().faults == []


def test_every_public_model_is_swept():
    public = [getattr(inarx, name) for name in inarx.__all__]
    models = {one for one in public if isinstance(one, type) and issubclass(one, inarx.Model)} - {inarx.Model}
    assert models == {variant.model for variant in VARIANTS.values()}


def test_the_checks_catch_a_wrong_level():
    too_high = inarx.INAR(SERIES["white-noise"]["y"]).fix({"alpha.L1": 0.1, "lambda": 40})
    with pytest.raises(AssertionError, match="average"):
        check_level(too_high)
    with pytest.raises(AssertionError, match="the means run"):
        check_forecast(too_high, {"steps": 3})


def test_a_refusal_must_be_listed_as_reasonable():
    trial = Trial(Variant(inarx.INAR, order=9, methods=["mle"]), SERIES["ten-rows"]).run()
    assert len(trial.faults) == 1
    assert "Too few values" in trial.faults[0]


def test_an_accident_is_not_taken_for_a_refusal():
    with pytest.raises(ValueError, match="negative") as refusal:
        inarx.INAR(pd.Series([1, -2, 3]))
    assert raised_on_purpose(refusal.value)
    with pytest.raises(ValueError, match="broadcast") as accident:
        inarx.laws.mixtures.log_mixture(np.ones(2), np.ones(3))
    assert not raised_on_purpose(accident.value)


def test_a_declining_series_keeps_its_level_in_a_gamma_cox_regression():
    assert Trial(VARIANTS["gamma-cox-regression"], simulated("decline", seed=1), []).run().faults == []


@pytest.mark.parametrize("seed", [1, 2])
def test_a_gamma_cox_regression_that_chases_a_spike_is_refused_for_that_reason(seed):
    assert Trial(VARIANTS["gamma-cox-regression"], simulated("spike", seed=seed), []).run().faults == []


@pytest.mark.parametrize(
    ("model", "series"), [("ingarch-log-negbin1-regression", "spike"), ("ingarch-compoisson", "mostly-zeros")]
)
def test_ingarch_on_series_with_rival_peaks(model, series):
    assert Trial(VARIANTS[model], SERIES[series], []).run().faults == []
