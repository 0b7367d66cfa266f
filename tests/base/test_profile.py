"""Profile likelihood intervals."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import inarx
from inarx.base.checks.likelihood_ratio import excess_variance
from tests.helpers import fit_quietly


def test_a_poisson_mean_has_the_interval_of_its_likelihood_ratio():
    y = np.array([0, 1, 0, 0, 2, 0, 1, 0])

    def excess(mean):
        return 2 * (stats.poisson.logpmf(y, 0.5) - stats.poisson.logpmf(y, mean)).sum() - stats.chi2.ppf(0.9, 1)

    expected = [optimize.brentq(excess, 0.01, 0.5), optimize.brentq(excess, 0.5, 5)]
    assert_allclose(inarx.INAR(y, order=0).fit().conf_int(0.1, method="profile").iloc[0], expected, rtol=1e-5)


def test_a_limit_is_where_a_restricted_fit_is_just_rejected(case):
    model, name = case.build(case.sample), next(iter(case.params))
    # Holding the others keeps this test quick on every model.
    held = dict(list(case.params.items())[2:])
    results = fit_quietly(model, "mle", fixed=held)
    intervals = results.conf_int(method="profile", cols=[name, *held])
    assert intervals.loc[list(held)].isna().all(axis=None)
    assert intervals.loc[name, 0] <= results.params[name] <= intervals.loc[name, 1]
    falls = [results.llf - fit_quietly(model, "mle", fixed=held | {name: limit}).llf for limit in intervals.loc[name]]
    # One limit may be the edge of the valid region, which comes first.
    factor = excess_variance(results, results.params.index == name)
    critical = stats.chi2.ppf(0.95, 1) if factor == 1 else factor * stats.f.ppf(0.95, 1, results.df_resid_inference)
    assert_allclose(2 * max(falls), critical, atol=0.01)


def test_an_estimate_on_a_boundary_has_an_interval_from_there():
    results = fit_quietly(inarx.INAR([0, 5, 1, 4, 0, 3, 2, 6, 1, 3, 0, 4]))
    lower, upper = results.conf_int(method="profile").loc["alpha.L1"]
    assert lower == 0 < upper < 1


def test_an_interval_ends_at_a_constraint_on_several_parameters():
    y = inarx.INGARCH.generate_sample({"omega": 0.3, "alpha.L1": 0.25, "beta.L1": 0.72}, 80, rng=3)
    results = fit_quietly(inarx.INGARCH(y), fixed={"alpha.L1": 0.25})
    assert results.params["beta.L1"] + 2 * results.bse["beta.L1"] > 0.75 >= results.conf_int().loc["beta.L1", 1]
    assert results.conf_int(method="profile").loc["beta.L1", 1] <= 0.75


def test_the_interval_belongs_to_the_sample_that_was_fitted(polio):
    results = inarx.INAR(polio.cases[:100]).fit()
    assert results.append(polio.cases[100:]).conf_int(method="profile").equals(results.conf_int(method="profile"))


def test_it_needs_a_likelihood_at_its_peak(polio):
    penalised = fit_quietly(inarx.INAR(polio.cases, innovation="nonparametric", penalty=1.0))
    for results in (inarx.INAR(polio.cases).fit("cls"), penalised):
        with pytest.raises(ValueError, match="mle"):
            results.conf_int(method="profile")
