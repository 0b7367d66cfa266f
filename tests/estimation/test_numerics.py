"""The optimiser and the inversion of generating functions, against scipy."""

from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from statsmodels.stats.diagnostic import acorr_ljungbox

import inarx
from inarx.estimation.least_squares import least_squares
from inarx.estimation.moments import ljung_box
from inarx.estimation.quadratic import minimize_quadratic
from inarx.estimation.search import Search, maximize
from inarx.estimation.space import Curved, Parameter, Space
from inarx.kernels.draws import binomial
from inarx.predictive.inversion import PgfLaws
from inarx.predictive.negbin import NegativeBinomialLaws


@given(seed=st.integers(0, 10_000), size=st.integers(1, 5), conditions=st.integers(1, 12))
def test_quadratic_programme_meets_the_optimality_conditions(seed, size, conditions):
    rng = np.random.default_rng(seed)
    root, rows = rng.normal(size=(size + 2, size)), rng.normal(size=(conditions, size))
    gradient, slack = 5 * rng.normal(size=size), rng.uniform(-0.5, 1, conditions).clip(0)
    step = minimize_quadratic(root.T @ root, gradient, rows, slack)
    left = rows @ step + slack
    assert left.min() > -1e-9
    normals = np.vstack([rows[left < 1e-9], np.zeros(size)])
    assert optimize.lsq_linear(normals.T, root.T @ root @ step - gradient, (0, np.inf), method="bvls").cost < 1e-12


def test_newton_reaches_a_curved_edge():
    class Point(NamedTuple):
        value: float
        gradient: np.ndarray
        hessian: np.ndarray

    target = np.array([0.9, 1.2])
    disc = Curved("inside the circle", lambda p: np.array([1 - p @ p]), lambda p: -2 * p[None])
    space = Space.of([Parameter("a"), Parameter("b")], disc)
    optimum = maximize(
        lambda p: Point(-50 * (p - target) @ (p - target), 100 * (target - p), -100 * np.eye(2)),
        np.array([0.5, -0.5]),
        space,
    )
    assert optimum.converged
    assert_allclose(optimum.params, [0.6, 0.8], atol=1e-6)
    assert space.active(optimum.params)[1] == ["inside the circle"]


@given(mean=st.floats(1e-3, 100), size=st.sampled_from([0.05, 1.0, 40.0]))
def test_inversion_is_exact_into_the_far_tail(mean, size):
    laws = PgfLaws(lambda u, rows: -size * special.log1p(-mean / size * u), np.array([mean]), np.ones(1))
    law = stats.nbinom(size, size / (size + mean))
    k = np.arange(2000.0)
    assert_allclose(laws.pmf(k[None])[0], law.pmf(k), atol=1e-14)
    far = np.ceil(mean + 60 * law.std() + 60)
    assert_allclose(laws.logpmf(np.array([far])), law.logpmf(far), rtol=1e-8)


def test_inversion_at_a_large_mean():
    laws = PgfLaws(lambda u, rows: 1e5 * u, np.array([1e5]), np.array([1e5]))
    assert laws.table.lowest[0] > 90_000
    assert laws.quantile(np.array([0.01, 0.95]))[0].tolist() == stats.poisson.ppf([0.01, 0.95], 1e5).tolist()
    assert_allclose(laws.logpmf(np.array([50_000.0])), stats.poisson.logpmf(50_000, 1e5), rtol=1e-10)


def test_ljung_box_matches_statsmodels(polio):
    expected = acorr_ljungbox(polio["cases"], 8, model_df=1)
    assert_allclose(np.transpose(ljung_box(polio["cases"].to_numpy(float), 8, 1)), expected)


def test_newton_is_not_held_up_by_the_rounding_of_a_long_sum():
    rng, points = np.random.default_rng(0), []

    def expand(x):
        points.append(x)
        value = -2e7 - x[0] ** 4 - 1e-5 * len(points) * rng.random()
        return SimpleNamespace(value=value, gradient=-4 * x**3, hessian=-12 * x[None] ** 2)

    optimum = maximize(expand, np.ones(1), Space.of([Parameter("x")]))
    assert optimum.converged and abs(optimum.params[0]) < 1e-3 and len(points) < 40


@pytest.mark.parametrize(("units", "chance"), [(20, 0.3), (150, 0.6), (100_000, 0.001), (10**7, 0.5)])
def test_binomial_draws_have_the_binomial_law(units, chance):
    rng, law = np.random.default_rng(0), stats.binom(units, chance)
    draws = np.array([binomial(rng, units, chance) for _ in range(5000)])
    assert stats.kstest(law.cdf(draws - 1) + rng.random(5000) * law.pmf(draws), "uniform").pvalue > 0.01


@pytest.mark.parametrize("last", [-1.0, -4.0, -8.0])
def test_least_squares_converges_with_large_residuals(last):
    # On this problem Gauss and Newton's method creeps or zigzags, ever more as the last value falls.
    time, target = np.arange(1.0, 4.0), np.array([2.0, 4.0, last])

    def curve(params):
        return np.exp(params[0] * time), (time * np.exp(params[0] * time))[:, None]

    estimate = least_squares(target, curve, np.zeros(1), Space.of([Parameter("rate")]))
    root = optimize.brentq(lambda rate: (target - curve([rate])[0]) @ curve([rate])[1][:, 0], -2, 1, xtol=1e-14)
    assert estimate.converged
    assert estimate.params[0] == pytest.approx(root, abs=1e-8)


@pytest.mark.parametrize("excess", [1e-7, 1e-2, 1.0, 100.0])
def test_negative_binomial_laws_match_a_plain_sum_at_a_mean_of_millions(excess):
    mean, variance = 5e6, 5e6 * (1 + excess)
    laws, deviation = NegativeBinomialLaws(np.array([mean]), np.array([variance])), variance**0.5
    counts = np.arange(round(mean - 12 * deviation), round(mean + 61 * deviation), dtype=float)
    # P(k + 1)/P(k) = (mean + k·excess)/((k + 1)(1 + excess))
    logs = np.append(0.0, np.log((mean + counts * excess) / ((counts + 1) * (1 + excess)))[:-1].cumsum())
    logs -= special.logsumexp(logs)
    pmf, places = np.exp(logs), counts.searchsorted(mean + deviation * np.array([-5, -1, -0.01, 0.1, 1, 5]))
    assert_allclose(laws.cdf(counts[None, places])[0], pmf.cumsum()[places], rtol=1e-7)
    assert_allclose(laws.sf(counts[None, places])[0], pmf[::-1].cumsum()[::-1][places + 1], rtol=1e-7)
    assert laws.quantile((pmf.cumsum() - pmf / 2)[places])[0].tolist() == counts[places].tolist()
    assert_allclose(laws.logpmf(counts[-1:]), logs[-1], rtol=1e-9)


@pytest.mark.parametrize(("mean", "excess", "count"), [(1e-200, 0.5, 900), (3, 2, 5000), (5e4, 1, 0), (5e4, 1, 7)])
def test_a_negative_binomial_probability_that_underflows_has_its_logarithm(mean, excess, count):
    laws = NegativeBinomialLaws(np.full(3, float(mean)), np.full(3, mean * (1.0 + excess)))
    expected = stats.nbinom.logpmf(count, mean / excess, 1 / (1 + excess))
    assert_allclose(laws.logpmf(np.array([count, count + 0.5, -1])), [expected, -np.inf, -np.inf], rtol=1e-12)


@pytest.mark.parametrize(("size", "mean"), [(0.02, 3.0), (1.5, 40.0), (300.0, 5_000.0)])
@pytest.mark.parametrize("spacing", [1, 3])
def test_far_tails_are_exact_at_any_distance_and_on_a_lattice(size, mean, spacing):
    counts = np.array([20_000.0, 100_001.0, 3e6] if spacing == 1 else [9_000.0])

    def log_pgf(u, rows):
        return -size * special.log1p(-mean / size * special.expm1(spacing * special.log1p(u)))

    laws = PgfLaws(log_pgf, np.full(len(counts), spacing * mean), np.ones(len(counts)))
    expected = stats.nbinom.logpmf(counts, size, size / (size + mean))
    assert_allclose(laws.logpmf(spacing * counts), expected, rtol=1e-9)


@pytest.mark.parametrize("seed", range(20))
def test_a_quadratic_is_maximised_in_a_box_by_one_step(seed):
    rng = np.random.default_rng(seed)
    root, target = rng.normal(size=(6, 3)), rng.normal(0.5, 0.5, 3)

    def expand(params):
        resid = root @ (target - params)
        return SimpleNamespace(value=-resid @ resid / 2, gradient=resid @ root, hessian=-root.T @ root)

    optimum = maximize(expand, np.full(3, 0.5), Space.of([Parameter(name, 0.0, 1.0) for name in "abc"]))
    assert optimum.iterations == 1
    assert_allclose(optimum.params, optimize.lsq_linear(root, root @ target, (0, 1), "bvls").x, atol=1e-12)


def test_a_climb_is_cut_short_only_on_its_way_to_a_known_peak():
    points = []

    def expand(params):
        points.append(x := params[0])
        return SimpleNamespace(
            value=np.cos(x) + x / 10, gradient=np.array([0.1 - np.sin(x)]), hessian=np.array([[-np.cos(x)]])
        )

    search, starts = Search(Space.of([Parameter("x")])), np.array([[0.5], [-0.4], [6.0]])
    alone, evaluations = [search.climb(expand, start).params for start in starts], len(points)
    assert_allclose(search.highest(expand, starts).params, max(alone), atol=1e-6)
    assert len(points) < 2 * evaluations


@pytest.mark.parametrize("seed", range(20))
def test_a_quadratic_programme_that_starts_on_many_conditions_meets_those_of_optimality(seed):
    rng = np.random.default_rng(seed)
    root, gradient = rng.normal(size=(30, 12)), 10 * rng.normal(size=12) - 10
    # Bounds without slack, one of them twice, and some conditions further off.
    rows = np.vstack([np.eye(12)[[0, *range(9)]], rng.normal(size=(5, 12))])
    slack = np.append(np.zeros(10), rng.random(5))
    step = minimize_quadratic(root.T @ root, gradient, rows, slack)
    left = rows @ step + slack
    assert left.min() > -1e-12
    assert optimize.nnls(rows[left < 1e-10].T, root.T @ root @ step - gradient)[1] < 1e-9


def test_the_corrected_error_does_not_depend_on_a_regressors_origin():
    """A raw year scales the other gradients by e⁶⁰, and those of the batches of two are pinned at zero."""
    roads = inarx.datasets.load("road_deaths").assign(year=1969 + np.arange(192) / 12)
    model = inarx.CompoundPoisson.from_formula("van_drivers_killed ~ year", roads)
    with pytest.warns(inarx.BoundaryWarning):
        corrected, plain = (model.fit(cov_type=kind).bse["year"] for kind in ("corrected", "sandwich"))
    assert plain < corrected < 1.1 * plain


@pytest.mark.filterwarnings("ignore::inarx.BoundaryWarning")
def test_a_lagged_regressor_is_no_lag_of_the_model():
    roads = inarx.datasets.load("road_deaths")
    prices = np.column_stack([roads["petrol_price"].shift(lag).bfill() for lag in range(3)])
    errors = []
    for names in (["a", "b", "c"], ["a.L0", "a.L1", "a.L2"]):
        exog = pd.DataFrame(prices, roads.index, names)
        errors.append(inarx.INGARCH(roads["van_drivers_killed"], exog, link="log").fit().bse)
    assert_allclose(*errors)
