"""The winner of `auto` can be used."""

import numpy as np
import pandas as pd
import pytest

import inarx
from tests.helpers import estimation_warnings_allowed


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def auto(*args, **options):
    with estimation_warnings_allowed():
        return inarx.auto(*args, **options)


@pytest.mark.parametrize("seed", [1, 3])
def test_a_shop_that_is_closed_on_sundays(seed, tmp_path):
    days = pd.date_range("2023-01-02", periods=280)
    days = days[days.day_of_week < 6]
    sold = pd.Series(np.random.default_rng(seed).poisson(np.where(days.day_of_week == 5, 40, 10)), days)
    with pytest.warns(inarx.InarxWarning, match="every Sunday"):
        results = auto(sold, gaps="missing")
    means = results.forecast(14)
    np.testing.assert_allclose(means, np.where(means.index.day_of_week == 5, 40, 10), rtol=0.3)
    assert (results.fittedvalues.index.day_of_week == 0).any()
    assert any("no count in 1 of the cycle's 7 seasons" in note for note in results.notes)
    results.save(tmp_path / "fit.json")
    again = inarx.load(tmp_path / "fit.json")
    assert again.notes == results.notes
    assert again.forecast(14).equals(means)


@pytest.mark.parametrize(
    "y",
    [
        [7, 2, 0, 3, 2, 0, 3, 0],
        2 * np.random.default_rng(0).poisson(2, 60),
        [0, 0, 0, 21, 0, 0, 0, 0, 18, 0, 0, 0] * 3,
        [5, 3, 6, 4, 7, 2] * 5 + [0] * 40,
    ],
    ids=["short", "in pairs", "lumpy", "stopped"],
)
def test_a_count_of_one_stays_possible(y):
    results = auto(y)
    assert results.get_forecast(1).pmf(1).iloc[0] > 0.1 / len(y)
    assert results.candidates["message"].str.contains("next to no probability").any()
    assert results.candidates["status"].iloc[0] == "fitted"


def test_a_winner_does_not_need_regressors_that_are_missing(rng):
    x = rng.normal(size=100)
    frame = pd.DataFrame({"y": inarx.INAR.generate_sample([0.7, 0.5, 0.5], 100, exog=x, rng=rng), "x": x}, dtype=float)
    frame.iloc[-2:] = np.nan
    results = auto("y ~ x", frame)
    assert 2 < results.forecast(1, exog={"x": 0}).iloc[0] < 12
    assert results.candidates["message"].str.startswith("It cannot forecast").any()


def test_fast_growth_is_not_taken_for_a_runaway(rng):
    y = rng.poisson(np.exp(0.3 * np.arange(25)))
    assert auto(y).forecast(1).iloc[0] == pytest.approx(np.exp(7.5), rel=0.15)


def test_when_no_candidate_is_usable_the_best_comes_with_a_warning():
    with pytest.warns(inarx.EstimationWarning, match="No candidate gives a usable forecast"):
        assert inarx.auto([0] * 30).forecast(1).iloc[0] < 0.01
