"""Checks of a fit: the bootstrap's cost, and each test's size and power at the 5% level with n = 500."""

import warnings

import numpy as np
import pandas as pd

from benchmarks.harness import Row, glm, ratio
from inarx import INAR, INGARCH, InarxWarning

NOBS, LEVEL = 500, 0.05
TIME = np.arange(NOBS)
SEASON_AND_STEP = np.column_stack([np.sin(2 * np.pi * TIME / 12), TIME >= 300])
NEGBIN = {"innovation": "negbin"}


def process(family, params, method=None, **options):
    """A function from a seed to a sample, and one from a sample to the fit of the true model."""
    return (
        lambda seed: family.generate_sample(params, NOBS, rng=seed, **options),
        lambda y: family(y, **options).fit(method),
    )


def rejections(draw, pvalues, samples):
    """The percentage of the samples in which each p-value is at or below the level."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InarxWarning)
        return 100 * (pd.DataFrame([pvalues(draw(seed), seed) for seed in range(samples)]) <= LEVEL).mean()


def residual_tests(fit):
    def pvalues(y, seed):
        results = fit(y)
        return {
            "serial correlation": results.test_serial_correlation().pvalue,
            "dispersion": results.test_dispersion().pvalue,
            "zeros": results.test_excess_zeros().pvalue,
        }

    return pvalues


def scan(fit):
    # A Monte Carlo test has its level with any number of samples, so the fewest that reach 5% will do.
    return lambda y, seed: {"scan": fit(y).detect_interventions(reps=19, rng=10**6 + seed)["pvalue"].iloc[0]}


def likelihood_ratio(family, full, restricted):
    def pvalues(y, seed):
        larger, smaller = (family(y, hold_back=2, **options).fit() for options in (full, restricted))
        return {"likelihood ratio": larger.compare_lr_test(smaller).pvalue}

    return pvalues


def true_models():
    poisson = process(INAR, [0.5, 2])
    regression = process(INAR, [0.4, 0.3, 0.4, 0.5], exog=SEASON_AND_STEP)
    ingarch = process(INGARCH, [0.6, 0.3, 0.4])
    for name, (draw, fit) in {
        "Poisson INAR(1)": poisson,
        "Poisson INAR(1) by least squares": process(INAR, [0.7, 0.6], "cls"),
        "Poisson INAR(1) with a mean of 0.3": process(INAR, [0.4, 0.18]),
        "Poisson INAR(1) with regressors": regression,
        "negbin INAR(2)": process(INAR, [0.3, 0.2, 1.5, 0.5], order=2, **NEGBIN),
        "Poisson INGARCH(1, 1)": ingarch,
        "negbin INGARCH(1, 1)": process(INGARCH, [0.6, 0.3, 0.4, 0.3], distribution="negbin"),
    }.items():
        yield name, draw, residual_tests(fit)
    for name, (draw, fit) in {"Poisson INAR(1)": poisson, "with regressors": regression, "INGARCH": ingarch}.items():
        yield name, draw, scan(fit)
    for name, full in {
        "dispersion = 0": NEGBIN,
        "alpha.L2 = 0": {"order": 2},
        "alpha.L2 = dispersion = 0": {"order": 2, **NEGBIN},
        "no regressors and dispersion = 0": {"exog": SEASON_AND_STEP, **NEGBIN},
    }.items():
        yield name, poisson[0], likelihood_ratio(INAR, full, {})


def faults():
    """Each is fitted as a Poisson INAR(1)."""
    fit = process(INAR, [0.5, 2])[1]
    overdispersed = process(INAR, [0.5, 2, 0.3], **NEGBIN)[0]
    yield "serial correlation", "alpha.L2 = 0.2", process(INAR, [0.3, 0.2, 2], order=2)[0], residual_tests(fit)
    yield "dispersion", "dispersion = 0.3", overdispersed, residual_tests(fit)
    yield "zeros", "inflation = 0.2", process(INAR, [0.3, 2, 0.2], innovation="zip")[0], residual_tests(fit)
    yield "likelihood ratio", "dispersion = 0.3", overdispersed, likelihood_ratio(INAR, NEGBIN, {})
    for name, effect in {"a spike of 15": 15 * (TIME == 300), "a step of 0.8": 0.8 * (TIME >= 300)}.items():
        yield "scan", name, process(INAR, [0.5, 1], exposure=2 + effect)[0], scan(fit)


def run(setup):
    y = INAR.generate_sample([0.5, 2], NOBS, rng=0).to_numpy()
    cost = ratio(lambda: INAR(y).fit(cov_type="bootstrap", cov_kwds={"reps": 1000}).bse, glm(y), budget=3)
    yield Row("1,000 bootstrap refits of a Poisson INAR(1), in Poisson GLM fits", cost, 200)
    for name, draw, pvalues in true_models():
        for test, size in rejections(draw, pvalues, 1000).items():
            yield Row(f"{test}, {name}: size, %", round(size, 1), 7, 3)
    for test, name, draw, pvalues in faults():
        yield Row(f"{test}: power against {name}, %", rejections(draw, pvalues, 200)[test])
    if setup.data is None:
        yield Row("the campylobacter outbreak (needs --data)", None)
        return
    cases = pd.read_csv(setup.data / "campy.csv", index_col="t")["cases"]
    best = INGARCH(cases, order=(1, [13])).fit().detect_interventions().iloc[0]
    yield Row("campylobacter: periods from the strongest find to t = 100", abs(best["when"] - 100), 0)
    yield Row("campylobacter: its p-value", best["pvalue"], LEVEL)
