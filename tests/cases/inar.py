import pandas as pd

from inarx import INAR
from tests.cases import Case
from tests.user_code import BareNegativeBinomial


class Nonparametric(Case):
    """There is a probability for each count up to the sample's largest, which in `sample` is the last of `params`."""

    def true_params(self, model):
        return pd.Series(self.params).reindex(model.param_names, fill_value=0.0)


class VaryingThinning(Case):
    """The column "x" drives the thinning as well as the arrivals."""

    def draw(self, nobs, seed):
        extras = self.extras(0, nobs)
        return INAR.generate_sample(self.params, nobs, rng=seed, thinning_exog=extras["exog"], **extras)

    def build(self, y, **options):
        return super().build(y, thinning_exog=self.extras(0, len(y))["exog"], **options)

    def from_formula(self, left, frame, **options):
        return super().from_formula(left, frame, thinning_formula="~ x", **options)


CASES = [
    Case("inar-compoisson", INAR, {"alpha.L1": 0.4, "lambda": 3.0, "nu": 2.5}, {"innovation": "compoisson"}),
    Case("inar", INAR, {"alpha.L1": 0.45, "lambda": 2.0}),
    Case("inar-large", INAR, {"alpha.L1": 0.6, "lambda": 150.0}),
    Case(
        "inar2-negbin",
        INAR,
        {"alpha.L1": 0.35, "alpha.L2": 0.25, "lambda": 1.6, "dispersion": 0.7},
        {"order": 2, "innovation": "negbin"},
    ),
    Case(
        "inar-seasonal-geometric",
        INAR,
        {"alpha.L1": 0.3, "alpha.L4": 0.3, "lambda": 1.5},
        {"order": [1, 4], "innovation": "geometric", "thinning": "negbin"},
    ),
    Case(
        "inar-zip-regression",
        INAR,
        {"alpha.L1": 0.3, "const": 0.5, "x": 0.8, "inflation": 0.3},
        {"innovation": "zip"},
        regressor=True,
        exposure=True,
        methods=("mle", "cls"),
        stationary=False,
    ),
    Case(
        "inar-zinb",
        INAR,
        {"alpha.L1": 0.3, "lambda": 4.0, "dispersion": 0.3, "inflation": 0.3},
        {"innovation": "zinb"},
        methods=("mle",),
    ),
    Case(
        "inar2-genpoisson",
        INAR,
        {"alpha.L1": 0.3, "alpha.L2": 0.2, "lambda": 6.0, "dispersion": 0.4},
        {"order": 2, "innovation": "genpoisson"},
    ),
    Case(
        "inar2-negbin1-regression",
        INAR,
        {"alpha.L1": 0.3, "alpha.L2": 0.2, "const": 0.5, "x": 0.8, "dispersion": 0.9},
        {"order": 2, "innovation": "negbin1"},
        regressor=True,
        methods=("mle", "cls"),
        stationary=False,
    ),
    Case(
        "inar-own-law",
        INAR,
        {"alpha.L1": 0.4, "lambda": 2.0, "dispersion": 0.5},
        {"innovation": BareNegativeBinomial()},
    ),
    Nonparametric(
        "inar-nonparametric",
        INAR,
        {"alpha.L1": 0.2, "pmf[1]": 0.1, "pmf[2]": 0.25, "pmf[3]": 0.1, "pmf[4]": 0.05, "pmf[5]": 0.02, "pmf[6]": 0.01},
        {"innovation": "nonparametric"},
        methods=("mle",),
    ),
    VaryingThinning(
        "inar-thinning-regression",
        INAR,
        {"thinning.const": -0.8, "thinning.x": 1.0, "const": 0.8, "x": 0.4},
        regressor=True,
        methods=("mle", "cls"),
        stationary=False,
    ),
]
