"""UnobservedComponents: time beside statsmodels' Poisson GLM, growth with the length, and tests of a step."""

import tracemalloc

import numpy as np
import pandas as pd

from benchmarks.harness import Row, glm, ratio
from inarx import UnobservedComponents, datasets

FIXED_MONTHS = {"seasonal": 12, "stochastic_seasonal": False}
# The mean count, the variance of the level and the dispersion.
DESIGNS = [(10, 0.0, 0.0), (10, 0.0005, 0.0), (10, 0.005, 0.1), (2, 0.005, 0.0), (200, 0.002, 0.01)]
STEP, SAMPLES = -0.4, 400


def drifting(n, mean, variance, dispersion, effect, rng):
    level = rng.normal(0, variance**0.5, n).cumsum()
    noise = rng.gamma(1 / dispersion, dispersion, n) if dispersion else 1.0
    return rng.poisson(mean * np.exp(level - level.mean() + effect) * noise)


def long_fit(n):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(n, 1))
    y = drifting(n, 10, 0.0001, 0.1, 0.2 * x[:, 0], rng)
    return lambda: UnobservedComponents(y, x, distribution="negbin").fit().bse, glm(y, x)


def peak_memory(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def speed():
    roads = datasets.load("road_deaths")
    y, x = roads["van_drivers_killed"].to_numpy(), roads[["law"]].to_numpy(float)
    figure = ratio(lambda: UnobservedComponents(y, x, distribution="poisson", **FIXED_MONTHS).fit().bse, glm(y, x))
    yield Row("the van drivers, with a local level and fixed months", figure, 8)
    (short, peer), (long, _) = long_fit(5_000), long_fit(50_000)
    yield Row("negative binomial local level, n = 5,000", ratio(short, peer), 6)
    yield Row("time at n = 50,000 over that at 5,000", ratio(long, short), 15)
    yield Row("memory at n = 50,000 over that at 5,000", peak_memory(long) / peak_memory(short), 15)


def steps():
    x = (np.arange(100) >= 50) * 1.0
    for design in DESIGNS:
        rng = np.random.default_rng(0)
        fits = (UnobservedComponents(drifting(100, *design, STEP * x, rng), x).fit() for _ in range(SAMPLES))
        lower, upper = np.array([results.conf_int().iloc[0] for results in fits]).T
        name = "n = 100, mean {}, sigma2.level {}, dispersion {}".format(*design)
        yield Row(f"{name}: coverage of a step", np.mean((lower < STEP) & (upper > STEP)), 0.97, 0.92)
        yield Row(f"{name}: power", np.mean(upper < 0))


def placebos(folder):
    """A law that has no effect, at a random date in the middle half of real series: every third of the hospital's."""
    rng = np.random.default_rng(0)
    for name, columns, repeats in (
        ("pittsburgh_burglary_wide", slice(2, None), 5),
        ("hospital_wide", slice(1, None, 3), 1),
    ):
        pvalues = []
        for y in pd.read_csv(folder / f"{name}.csv").iloc[:, columns].to_numpy().T.repeat(repeats, axis=0):
            law = np.arange(len(y)) >= rng.integers(len(y) // 4, 3 * len(y) // 4)
            pvalues.append(UnobservedComponents(y, law * 1.0, **FIXED_MONTHS).fit().pvalues.iloc[0])
        yield Row(f"significant among {len(pvalues)} placebo laws on {name}", np.mean(np.array(pvalues) < 0.05), 0.1)


def run(setup):
    yield from speed()
    yield from steps()
    yield from placebos(setup.data) if setup.data else [Row("placebo laws (needs --data)", None)]
