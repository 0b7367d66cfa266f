import numpy as np

from inarx import INGARCH
from tests.cases import Case


class Integrated(Case):
    """There is no stationary law, so a sample goes on from a level that is too high to die out."""

    def draw(self, nobs, seed):
        start = INGARCH(np.full(12, 60), **self.options).fix(self.params)
        return start.simulate(nobs, rng=seed)[0].reset_index(drop=True).rename("y")


CASES = [
    Case("ingarch", INGARCH, {"omega": 1.0, "alpha.L1": 0.35, "beta.L1": 0.4}),
    Case(
        "ingarch-negbin1-regression",
        INGARCH,
        {"omega": 1.5, "alpha.L1": 0.3, "alpha.L3": 0.15, "beta.L2": 0.25, "x": 2.0, "dispersion": 0.8},
        {"order": ([1, 3], [2]), "distribution": "negbin1", "init": "first"},
        regressor=True,
        exposure=True,
        stationary=False,
    ),
    Case(
        "ingarch-log-negbin",
        INGARCH,
        {"omega": 0.5, "alpha.L1": 0.4, "beta.L1": 0.3, "dispersion": 0.2},
        {"link": "log", "distribution": "negbin"},
    ),
    Case(
        "ingarch-genpoisson",
        INGARCH,
        {"omega": 1.0, "alpha.L1": 0.35, "beta.L1": 0.4, "dispersion": 0.25},
        {"distribution": "genpoisson"},
    ),
    Case(
        "ingarch-zip-regression",
        INGARCH,
        {"omega": 1.5, "alpha.L1": 0.3, "x": 2.0, "inflation": 0.2},
        {"order": (1, 0), "distribution": "zip"},
        regressor=True,
        exposure=True,
        stationary=False,
    ),
    Case(
        "ingarch-log-zinb",
        INGARCH,
        {"omega": 1.2, "alpha.L1": 0.3, "dispersion": 0.2, "inflation": 0.2},
        {"order": (1, 0), "link": "log", "distribution": "zinb"},
        methods=("mle",),
    ),
    Case(
        "ingarch-binomial",
        INGARCH,
        {"omega": 0.1, "alpha.L1": 0.35, "beta.L1": 0.35},
        {"distribution": "binomial"},
        trials=True,
        stationary=False,
    ),
    Case(
        "ingarch-logit-betabinomial",
        INGARCH,
        {"omega": -0.2, "alpha.L1": 0.4, "beta.L1": 0.25, "x": 0.2, "dispersion": 0.05},
        {"link": "logit", "distribution": "betabinomial"},
        regressor=True,
        trials=True,
        stationary=False,
    ),
    Integrated(
        "ingarch-integrated",
        INGARCH,
        {"alpha.L1": 0.08, "dispersion": 0.5},
        {"integrated": True, "distribution": "negbin1"},
        stationary=False,
        long_nobs=1500,
        has_acf=False,
    ),
]
