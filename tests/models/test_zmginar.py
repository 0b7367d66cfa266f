import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import inarx
from inarx import ZMGINAR, zmgeom
from inarx.base.family import Family
from tests.helpers import fit_quietly

TWO_STATES = {"alpha[a]": 0.15, "alpha[b]": 0.55, "pi": 0.1, "mu": 2.0}
CHAIN = np.array([[0.8, 0.2], [0.3, 0.7]])


def innovation(alpha, pi, mu, size):
    """The power series of (1 + au)(1 + bu)/((1 + μu)(1 + cu)), u = 1 − s, by multiplying its factors out."""
    a, b, c = alpha * (1 + mu), pi * mu, alpha * (1 + pi * mu)
    first, second = ((m / (1 + m)) ** np.arange(size) / (1 + m) for m in (mu, c))
    return np.convolve(np.convolve([1 + a, -a], [1 + b, -b]), np.convolve(first, second))[:size]


def transitions(alpha, pi, mu, size=90):
    k, arrivals = np.arange(size), innovation(alpha, pi, mu, size)
    survivors = [stats.nbinom.pmf(k, x, 1 / (1 + alpha)) if x else k == 0 for x in k]
    return np.array([np.convolve(row, arrivals)[:size] for row in survivors])


def at(alpha, pi, mu):
    return ZMGINAR([1, 0, 3]).fix([alpha, pi, mu])


def observed(nobs=200, seed=0):
    options = {"transition_matrix": CHAIN, "return_environment": True}
    return ZMGINAR.generate_sample(TWO_STATES, nobs, rng=seed, **options)


@pytest.mark.parametrize(("pi", "mu"), [(0.3, 2.0), (-0.4, 2.0), (0.0, 0.5)])
def test_zmgeom_is_a_scipy_distribution(pi, mu):
    law, k = zmgeom(pi, mu), np.arange(400)
    pmf = pi * (k == 0) + (1 - pi) * stats.geom.pmf(k + 1, 1 / (1 + mu))
    table = stats.rv_discrete(values=(k, pmf))
    assert_allclose(law.pmf(k), pmf)
    assert_allclose(law.cdf(k), pmf.cumsum())
    assert_allclose([*law.stats("mvsk"), law.entropy()], [*table.stats(moments="mvsk"), table.entropy()])
    assert_allclose(law.ppf([0.01, 0.5, 0.99]), table.ppf([0.01, 0.5, 0.99]))
    assert_allclose(np.bincount(law.rvs(100_000, random_state=0))[:4] / 100_000, pmf[:4], atol=0.006)
    with pytest.raises(ValueError, match="pi > -1/mu"):
        zmgeom(-3, mu)


def test_check_values():
    results = at(0.4, 0.2, 2.0)
    assert_allclose(results.innovation_pmf([0, 1, 2, 3]), [0.65811966, 0.12798597, 0.07633305, 0.04766118], atol=1e-8)
    expected = [0.23983953, 0.25221886, 0.18526955, 0.11999774, 0.07452299]
    assert_allclose(results.transition_pmf(range(5), 3), expected, atol=1e-8)


def test_reference_fits_of_polio(polio):
    params = {"alpha": 0.192580829, "pi": -0.255475298, "mu": 1.08805575}
    assert_allclose(ZMGINAR(polio).fix(params).llf, -262.903641, atol=1e-5)
    plain = ZMGINAR.from_formula("cases ~ 1", polio).fit()
    assert_allclose(plain.params, list(params.values()), atol=1e-5)
    assert "deflated" in str(plain.summary())
    with pytest.warns(inarx.BoundaryWarning, match=r"alpha\[2\] <= mu/\(1 \+ mu\)"):
        hidden = ZMGINAR(polio, k_regimes=2).fit()
    assert hidden.llf > -260.216997 - 1e-4


@given(st.floats(0, 1), st.floats(0.02, 0.98), st.floats(0.1, 8))
def test_an_admissible_transition_keeps_the_marginal_law(share, zeros, mu):
    alpha, pi, k = share * mu / (1 + mu), (zeros * (1 + mu) - 1) / mu, np.arange(300)
    assume((1 + alpha * (1 + mu)) * (1 + alpha * (1 + pi * mu)) >= alpha * (1 + mu) * (1 + pi * mu))
    results = at(alpha, pi, mu)
    pmf, marginal = results.innovation_pmf(k), zmgeom.pmf(k, pi, mu)
    assert (pmf >= 0).all()
    assert_allclose(pmf.sum(), 1)
    assert_allclose(pmf, innovation(alpha, pi, mu, 300), atol=1e-12)
    assert_allclose(marginal @ results.transition_pmf(k[:15], k), marginal[:15], atol=1e-12)


@given(st.floats(0.02, 0.98), st.floats(0.1, 30))
def test_just_outside_the_region_a_probability_is_negative(zeros, mu):
    pi = (zeros * (1 + mu) - 1) / mu
    beyond = [(mu / (1 + mu) * 1.02, "mu/(1 + mu)")]
    band = np.roots([(1 + mu) * (1 + pi * mu), (1 + mu) - mu * (1 + pi * mu), 1])
    if np.isreal(band).all() and 0 < 1.01 * band.min() < band.max():
        beyond.append((band.min() * 1.001, ">="))
    for alpha, condition in beyond:
        assert innovation(alpha, pi, mu, 200).min() < 0
        with pytest.raises(ValueError, match="valid region") as caught:
            at(alpha, pi, mu)
        assert condition in str(caught.value)


def test_the_hidden_chain_equals_the_sum_over_its_paths():
    y, tables = [2, 0, 1, 6, 7, 3, 0], [transitions(alpha, 0.1, 2.0) for alpha in (0.15, 0.55)]
    results = ZMGINAR(y, k_regimes=2).fix([0.15, 0.55, 0.1, 2.0, 0.8, 0.3])
    paths = np.array(list(itertools.product((0, 1), repeat=6)))
    chances = np.array([0.6, 0.4])[paths[:, 0]] * CHAIN[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    steps = np.array(tables)[paths, y[:-1], y[1:]].cumprod(axis=1) * chances[:, None]
    assert_allclose(results.llf, np.log(steps[:, -1].sum()))
    assert_allclose(results.filtered_probabilities[2], (steps * paths).sum(axis=0) / steps.sum(axis=0))
    assert_allclose(results.smoothed_probabilities[2], steps[:, -1] @ paths / steps[:, -1].sum())
    assert results.most_likely_path.tolist() == (paths[steps[:, -1].argmax()] + 1).tolist()
    assert_allclose(results.expected_durations, [5, 10 / 3])


@pytest.mark.parametrize("future", [None, ["b", "a", "b"]])
def test_forecasts_equal_the_sum_over_the_future_states(future):
    frame = observed()
    results = ZMGINAR.from_formula("y ~ environment", frame).fix(TWO_STATES)
    tables = {state: transitions(TWO_STATES[f"alpha[{state}]"], 0.1, 2.0) for state in "ab"}
    chain, k, last, total = results.transition_matrix, np.arange(12), 0, 0
    for path in [future] if future else itertools.product("ab", repeat=3):
        moves = itertools.pairwise([frame["environment"].iloc[-1], *path])
        weight = 1 if future else np.prod([chain.loc[move] for move in moves])
        first, second, third = (tables[state] for state in path)
        joint = first[frame["y"].iloc[-1]][:, None, None] * second[:, :, None] * third
        last += weight * joint.sum(axis=(0, 1))[k]
        total += weight * np.bincount(np.indices(joint.shape).sum(axis=0).ravel(), joint.ravel())[k]
    forecast = results.get_forecast(3, future)
    assert forecast.exact
    assert_allclose(forecast.pmf(k).iloc[-1], last, atol=1e-11)
    assert_allclose(forecast.total().pmf(k), total, atol=1e-11)


@pytest.mark.parametrize(("mu", "steps"), [(2.0, 20), (50.0, 3)])
def test_regimes_that_share_their_alpha_forecast_as_one_does_far_into_the_tail(mu, steps):
    y = [0, 1, 5, 3]
    averaged = ZMGINAR(y, k_regimes=2).fix([0.4, 0.4, -0.01, mu, 0.8, 0.3]).get_forecast(steps)
    known = ZMGINAR(y).fix([0.4, -0.01, mu]).get_forecast(steps)
    assert averaged.exact and averaged.total().exact
    assert_allclose(averaged.pmf(range(300)), known.pmf(range(300)), atol=1e-12)
    assert_allclose(averaged.total().pmf(range(300)), known.total().pmf(range(300)), atol=1e-12)
    for count in 40 * mu, 400 * mu:
        assert_allclose(averaged.scores([count] * steps)["log"], known.scores([count] * steps)["log"], rtol=1e-6)


def test_every_way_of_giving_the_environment_gives_the_same_fit():
    frame = observed().set_axis(pd.period_range("2000-01", periods=200, freq="M"))
    states = frame["environment"].astype(str)
    expected = ZMGINAR.from_formula("y ~ environment", frame).fit().llf
    pairs = [(state, 1) for state in states]
    for labels in "environment", states, states.reset_index(drop=True), list(states), pairs:
        assert ZMGINAR.from_formula("y ~ 1", frame, environment=labels).fit().llf == pytest.approx(expected)
    with pytest.raises(ValueError, match="once"):
        ZMGINAR.from_formula("y ~ environment", frame, environment=states)
    with pytest.raises(ValueError, match="200 labels"):
        ZMGINAR.from_formula("y ~ 1", frame, environment=states[1:])
    with pytest.raises(TypeError, match="single value"):
        ZMGINAR(frame["y"], environment=2)


def test_a_labelled_chain_is_read_by_its_labels_and_a_bad_one_is_refused():
    def sample(matrix):
        return ZMGINAR.generate_sample(TWO_STATES, 50, rng=0, transition_matrix=matrix)

    labelled = pd.DataFrame(CHAIN, ["a", "b"], ["a", "b"])
    assert sample(labelled[["b", "a"]]).equals(sample(CHAIN))
    bad = {"same labels": labelled.rename(columns={"b": "c"}), "for each": np.eye(3), "add up": 2 * CHAIN}
    for message, matrix in bad.items():
        with pytest.raises(ValueError, match=message):
            sample(matrix)
    with pytest.raises(TypeError, match="square table"):
        sample([[1.0], [0.5, 0.5]])


def test_an_observed_environment_is_recovered_and_tested():
    frame = observed(5000)
    results = ZMGINAR(frame["y"], environment=frame["environment"]).fit()
    assert ((results.params - pd.Series(TWO_STATES)).abs() < 3.5 * results.bse).all()
    assert_allclose(results.transition_matrix, CHAIN, atol=0.03)
    equal = results.t_test("alpha[a] = alpha[b]")
    assert equal.pvalue < 1e-6
    assert_allclose(results.wald_test_terms().table["statistic"], np.ravel(equal.tvalue) ** 2)
    alpha = results.params[["alpha[b]", "alpha[a]"]].to_numpy()
    assert_allclose(results.acf(2, environment=["a", "a", "b"]), [1, alpha[0], alpha.prod()])


def test_the_joint_generating_function_is_that_of_the_transitions():
    k = np.arange(90)
    expected = zmgeom.pmf(k, 0.2, 2.0) * 0.7**k @ transitions(0.4, 0.2, 2.0) @ (0.3 + 0.4j) ** k
    assert_allclose(at(0.4, 0.2, 2.0).joint_pgf(0.7, 0.3 + 0.4j), expected)


@pytest.mark.parametrize("params", [(0.05, 0.5, 2.0), (2 / 3, -0.45, 2.0), (0.0, 0.3, 1.0)])
def test_samples_have_the_marginal_law_anywhere_in_the_region(params):
    y = ZMGINAR.generate_sample(params, 100_000, rng=0)
    assert_allclose(np.bincount(y)[:4] / len(y), zmgeom.pmf(range(4), *params[1:]), atol=0.008)
    assert_allclose(y.autocorr(), params[0], atol=0.015)


def test_counts_in_the_thousands():
    y = ZMGINAR.generate_sample([0.5, -0.000499, 2000], 300, rng=0)
    results = fit_quietly(ZMGINAR(y))
    assert results.converged
    assert abs(results.params["alpha"] - 0.5) < 0.02


def test_regimes_are_plotted(polio, pyplot):
    assert fit_quietly(ZMGINAR(polio, k_regimes=2)).plot_regimes().axes[0].get_ylabel() == "cases"
    with pytest.raises(ValueError, match="no regimes"):
        ZMGINAR(polio).fit().plot_regimes()


def test_bad_environments_are_refused():
    y, states = observed()["y"], observed()["environment"].astype(str)
    for message, work in {
        "199": lambda: ZMGINAR(y, environment=states[1:].to_numpy()),
        "missing at 7": lambda: ZMGINAR(y, environment=states.where(states.index != 7)),
        "'first'.*never used": lambda: ZMGINAR(y, environment=states.where(states.index != 0, "first")).fit(),
        "'c'": lambda: ZMGINAR(y, environment=states).fit().forecast(2, ["a", "c"]),
        "not both": lambda: ZMGINAR(y, environment=states, k_regimes=2),
        "hidden": lambda: ZMGINAR(y, k_regimes=2).fit("cls"),
        "exposure": lambda: ZMGINAR(y, exposure=y + 1),
    }.items():
        with pytest.raises(ValueError, match=message):
            work()


def test_hidden_regimes_that_lose_the_level_are_refused():
    with pytest.raises(ValueError, match="Hidden regimes do not suit"):
        ZMGINAR(np.random.default_rng(0).normal(800, 50, 40).round(), k_regimes=2).fit()


def test_least_squares_keeps_the_zeros_of_a_sample_that_varies_too_little():
    y = np.tile([0, 3, 3, 4, 3, 3, 4, 3], 8)
    results = fit_quietly(ZMGINAR(y), "cls")
    assert results.params["pi"] < -1 / results.params["mu"]
    assert results.marginal.pmf(0) == pytest.approx(np.mean(y[1:] == 0))


def test_the_valid_point_may_lie_beyond_the_band_that_the_region_leaves_out():
    y = inarx.datasets.load("earthquakes")["count"].to_numpy()
    results = fit_quietly(ZMGINAR(y), "cls", fixed={"pi": 0.1})
    assert results.is_outside
    alpha, pi, mu = results.valid_params
    squares = [np.var(y[1:] - slope * y[:-1]) for slope in (alpha, 0.05)]
    assert squares[0] < 0.8 * squares[1]
    assert mu * (1 - pi) == pytest.approx(y.mean(), rel=0.05)


@pytest.mark.parametrize("mu", [4.0, 50.0])
def test_the_likelihood_of_a_valid_point_on_an_edge_does_not_hang_on_rounding(polio, mu):
    """No innovation is 1 on that edge, and the sample has steps from 0 to 1."""
    fits = [fit_quietly(ZMGINAR(polio), "cls", fixed={"mu": mu * (1 + shift)}) for shift in (0, 1e-13, -1e-12, 1e-10)]
    assert_allclose([fit.llf for fit in fits], fits[0].llf, rtol=1e-6)
    assert fits[0].innovation_pmf(1) > 1e-10
    assert fits[0].get_prediction().predicted_mean.mean() == pytest.approx(polio["cases"].mean(), rel=0.15)


def test_the_gradient_of_the_mean_of_hidden_regimes_equals_its_differences(polio):
    y = polio["cases"].astype(float).where(np.arange(len(polio)) != 20)
    family = ZMGINAR(y, k_regimes=2, hold_back=3).family
    params = np.array([0.15, 0.55, 0.1, 2.0, 0.8, 0.3])
    assert_allclose(family.mean_curve(params)[1], Family.mean_curve(family, params)[1], atol=1e-7)


def test_four_regimes_reach_the_peak_that_climbing_from_every_start_finds(polio):
    results = fit_quietly(ZMGINAR(polio, k_regimes=4))
    assert results.converged
    assert results.llf > -258.909
