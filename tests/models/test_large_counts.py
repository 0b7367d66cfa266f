"""The short cuts that BRCINAR and ZMGINAR take at large counts, against sums over every term."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from inarx import BRCINAR, ZMGINAR
from inarx.models.brcinar import one_step, transition
from inarx.models.brcinar.process import RandomCoefficientProcess, arrivals, thinned
from inarx.models.zmginar import process
from inarx.predictive.convolved import ConvolvedLaws, Pmf
from tests.helpers import fit_quietly

# Pairs of α and ρ: binomial, bell-shaped, with an infinite density at one end or both, and on every bound.
SHAPES = [(0.6, 0.0), (0.7, 1e-4), (0.8, 0.02), (0.97, 0.1), (0.01, 0.1), (0.4, 0.7), (0.3, 1 - 1e-9), (0.3, 1.0)]
SHAPES += [(0.0, 0.0), (0.0, 0.5), (1.0, 0.0), (1.0, 0.5)]


def by_every_unit(units, alpha, rho):
    """Pólya's urn, with no term left out."""
    law, mixture = np.ones(1), np.zeros(units.highest + 1)
    for x in range(units.highest + 1):
        if x >= units.lowest:
            mixture[: x + 1] += units.values[x - units.lowest] * law
        stay = (alpha * (1 - rho) + np.arange(x + 1) * rho) / (1 - rho + x * rho) if x else alpha
        law = np.append(law * (1 - stay), 0.0) + np.append(0.0, law * stay)
    return mixture


@pytest.mark.parametrize(("alpha", "rho"), SHAPES)
def test_thinning_a_law_equals_the_urn(alpha, rho):
    moments = (3, 5), (150, 200), (400, 400), (60, 6000), (2500, 9000)
    for units in *(arrivals(*pair) for pair in moments), Pmf(900, np.ones(1)):
        law, expected = thinned(units, alpha, rho), by_every_unit(units, alpha, rho)
        expected[law.counts] -= law.values
        assert np.abs(expected).sum() < 1e-12


def long_rows():
    rng = np.random.default_rng(0)
    lagged = np.append(rng.integers(0, 6000, 8), [0, 1, 2, 3000, 3000, 3000, 3000, 4096])
    return np.append(rng.integers(0, 6000, 8), [3000, 3000, 3000, 0, 1, 3000, 3001, 4095]), lagged[:, None]


def at(alpha, rate, rho, excess):
    return transition.TransitionParts(np.array([alpha]), np.array([rho]), np.full(16, rate), np.full(16, excess))


INNOVATIONS = [(2000.0, 0.0), (1500.0, 40.0), (300.0, 2000.0)]


@pytest.mark.parametrize(("alpha", "rho"), SHAPES)
def test_the_rule_for_long_sums_equals_the_sum_of_every_term(alpha, rho, monkeypatch):
    # With all or none surviving, the plain sum loses the far tails of a Poisson innovation.
    for rate, excess in [*INNOVATIONS[rho == 1 :], (0.0, 5.0)]:
        given = *long_rows(), at(alpha, rate, rho, excess)
        with np.errstate(all="ignore"), monkeypatch.context() as patched:
            found = transition.log_probabilities(*given), *transition.derivatives(*given)
            patched.setattr(transition, "LONG_SUM", np.inf)
            plain, (logs, slopes, _) = transition.log_probabilities(*given), transition.derivatives(*given)
        assert_allclose(found[:2], [plain, logs], rtol=1e-11, atol=1e-9)
        assert_allclose(found[2][np.isfinite(logs)], slopes[np.isfinite(logs)], rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize(("alpha", "rho"), SHAPES[1:6])
def test_the_derivatives_of_long_sums_equal_their_differences(alpha, rho):
    for rate, excess in INNOVATIONS[1:]:
        point = np.array([alpha, rate, rho, excess])
        _, slopes, curves = transition.derivatives(*long_rows(), at(*point))
        hessians = (curves - slopes[:, None] * slopes[..., None]) * point * point[:, None]
        for i, step in enumerate(np.diag(1e-5 * point)):
            up, down = (transition.derivatives(*long_rows(), at(*point + sign * step)) for sign in (1, -1))
            assert_allclose(slopes[:, i] * point[i], (up[0] - down[0]) / 2e-5, rtol=1e-5, atol=1e-5)
            assert_allclose(hessians[:, i], (up[1] - down[1]) * point / 2e-5, rtol=1e-5, atol=1e-5)


def two_series(level, rho):
    own = {"alpha[{}].L1": 0.7, "lambda[{}]": 0.3 * level, "var_alpha[{}].L1": 0.21 * rho, "sigma2[{}]": level**2 / 50}
    return {name.format(series): value for series in "ab" for name, value in own.items()} | {"phi": 0.0}


def test_the_likelihood_of_counts_near_200_000_is_maximised():
    y = BRCINAR.generate_sample(two_series(200_000, 0.05), 30, rng=0)
    results = fit_quietly(BRCINAR(y), "mle")
    assert results.converged
    assert results.llf > BRCINAR(y).fix(two_series(200_000, 0.05)).llf
    expected = 0.0
    for previous, count in zip(y.to_numpy()[:2].ravel(), y.to_numpy()[1:3].ravel()):
        kept = np.arange(min(previous, count) + 1)
        arriving = stats.nbinom.logpmf(count - kept, 6e4**2 / (8e8 - 6e4), 6e4 / 8e8)
        expected += special.logsumexp(stats.betabinom.logpmf(kept, previous, 0.7 * 19, 0.3 * 19) + arriving)
    assert_allclose(BRCINAR(y[:3]).fix(two_series(200_000, 0.05)).llf, expected, rtol=1e-9)


def test_a_far_count_in_a_forecast_has_the_sum_over_the_count_before():
    params = two_series(1500, 0.01)
    results = BRCINAR(BRCINAR.generate_sample(params, 5, rng=0)).fix(params)
    forecast, before = results.get_forecast(2), np.arange(6000)
    weights = forecast.pmf(before).iloc[0].to_numpy()
    kept = np.arange(41)[:, None]
    steps = stats.betabinom.pmf(kept, before, 69.3, 29.7) * stats.nbinom.pmf(40 - kept, 450**2 / 44550, 0.01)
    expected = -np.log(np.nansum(steps, axis=0) @ weights)
    assert expected > 25
    assert_allclose(forecast.scores(np.full((2, 2), 40))["log"].iloc[1], expected, rtol=1e-7)


def answers(results):
    laws, k = results.in_sample.one_step, np.array([[-np.inf, -1, 0, 1, 2.5, 10**9, np.inf, *range(3, 9000, 7)]])
    whole = [results.scores(), results.pit(), results.marginal_calibration(), results.quantile_residuals()]
    part = results.get_prediction(4, 7)
    return [*whole, laws.pmf(k), laws.cdf(k), laws.sf(k), laws.quantile(np.array([1e-6, 0.5, 0.999])), part.cdf(500)]


@pytest.mark.parametrize(
    "params",
    [
        [0.5, -0.0024, 400.0],
        [400 / 401, 0.6, 400.0],
        [0.997, 0.2, 400.0],
        [0.0, 0.3, 350.0],
        [0.1, 0.9, -0.0024, 400, 0.7, 0.4],
    ],
)
def test_zmginar_answers_as_its_tables_do(params, monkeypatch):
    regimes = 1 + (len(params) > 3)
    y = ZMGINAR.generate_sample(params, 12, rng=3, k_regimes=regimes)

    def all_answers():
        results = ZMGINAR(y, k_regimes=regimes).fix(params)
        forecast = results.get_forecast(1)
        ahead = [forecast.summary_frame(), forecast.scores([5000]), forecast.pmf(range(0, 3000, 50))]
        return isinstance(results.in_sample.one_step, ConvolvedLaws), [*answers(results), *ahead]

    is_convolved, found = all_answers()
    monkeypatch.setattr(process, "LONG_TAILED", np.inf)
    is_still_convolved, expected = all_answers()
    assert is_convolved and not is_still_convolved
    for ours, theirs in zip(found, expected):
        assert_allclose(ours, theirs, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(("order", "trend"), [(1, False), (2, False), (0, False), (1, True)])
def test_brcinar_answers_as_its_tables_do(order, trend, monkeypatch):
    y = BRCINAR.generate_sample(two_series(1500, 0.2), 25, rng=0)
    model = BRCINAR(y, np.arange(25.0) if trend else None, order=order)
    expected = answers(fit_quietly(model, "cls"))
    monkeypatch.setattr(one_step, "_WIDE", 0)
    results = fit_quietly(model, "cls")
    assert isinstance(results.in_sample.one_step, ConvolvedLaws)
    for ours, theirs in zip(answers(results), expected):
        assert_allclose(ours, theirs, rtol=1e-8, atol=1e-11)


@pytest.mark.parametrize(("alpha", "rho"), SHAPES[:6])
def test_two_lags_of_large_counts_have_the_probability_of_a_direct_convolution(alpha, rho):
    lagged, k = np.array([2500, 1800]), np.arange(9001)
    kept = np.convolve(by_every_unit(Pmf(2500, np.ones(1)), alpha, rho), stats.betabinom.pmf(k[:1801], 1800, 0.5, 20))
    law = np.convolve(kept, stats.nbinom.pmf(k, 400 / 30, 1 / 31))
    counts = np.arange(1000, 9000, 500)
    given = transition.TransitionParts(
        np.array([alpha, 0.5 / 20.5]), np.array([rho, 1 / 21.5]), np.full(16, 400.0), np.full(16, 30.0)
    )
    rows = counts, np.tile(lagged, (16, 1)), given
    for logs in transition.log_probabilities(*rows), transition.derivatives(*rows)[0]:
        assert_allclose(logs, np.log(law[counts]), atol=1e-8)


@pytest.mark.parametrize("series", [80, 500])
def test_too_many_series_are_refused_with_a_cure(series):
    with pytest.raises(ValueError, match=r"too large.*fewer series"):
        BRCINAR(np.random.default_rng(0).poisson(3, (60, series))).fit()


@pytest.mark.parametrize(("alpha", "rho"), SHAPES[1:6])
def test_a_sum_over_the_likely_survivors_equals_the_whole_sum(alpha, rho):
    alphas = np.array([alpha, 0.3]) * 0.7
    process = RandomCoefficientProcess(np.array([1, 2]), alphas, rho * alphas * (1 - alphas), 9000.0)
    lagged, rates = np.tile([1500, 2200], (40, 1)), np.full(40, 800.0)
    counts = np.linspace(900, 5000, 40).astype(int)
    parts = transition.TransitionParts(alphas, process.rho, rates, 9000 / rates - 1)
    assert_allclose(process.logpmf(counts, lagged, rates), transition.log_probabilities(counts, lagged, parts), 1e-8)


def test_rows_that_differ_in_one_lag_have_the_probabilities_of_each_alone():
    process = RandomCoefficientProcess(np.array([1]), np.array([0.6]), np.array([0.001]), 9000.0)
    lagged, counts, rates = np.arange(4000, 6000)[:, None], np.full(2000, 1500), np.full(2000, 2000.0)
    alone = [process.logpmf(counts[:1], row[None], rates[:1])[0] for row in lagged[::97]]
    assert_allclose(process.logpmf(counts, lagged, rates)[::97], alone, rtol=1e-9)
