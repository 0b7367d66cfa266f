"""The models of the sweep. A new model or law joins with one line in VARIANTS."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from inarx import (
    ARMA,
    BRCINAR,
    GLARMA,
    INAR,
    INGARCH,
    ZMGINAR,
    CompoundPoisson,
    EndemicEpidemic,
    GammaCox,
    MixedPoisson,
    TimeVaryingPoisson,
    UnobservedComponents,
)
from tests.user_code import BareNegativeBinomial


class Variant:
    """A model with its options, fitted by each of `methods`, which are by default all that its class has.

    The formula and options may use the columns "x" (a regressor), "size" (an exposure), "shift" (labels) and
    "tried" (trials, a few more than the largest count).
    `costly` marks a model whose work grows with the size of the counts, so that large ones take it minutes.
    """

    def __init__(self, model, formula="y ~ 1", *, methods=None, costly=False, **options):
        self.model, self.formula, self.options = model, formula, options
        self.methods, self.costly = methods or tuple(model.estimators), costly

    def is_slow_on(self, series):
        return self.costly and series["y"].max() > 5_000

    def uses(self, column):
        texts = [self.formula, *(value for value in self.options.values() if isinstance(value, str))]
        return any(re.search(rf"\b{column}\b", text) for text in texts)

    def build(self, frame):
        return self.model.from_formula(self.formula, frame, **self.options)


def known_ahead(rows, x_unit=1.0, size_unit=1.0):
    """The regressor, exposure and labels of these row numbers. They have nothing to do with the counts."""
    return pd.DataFrame(
        {
            "x": x_unit * (0.5 + 0.45 * np.sin(0.9 * rows)),
            "size": size_unit * (1 + 0.05 * np.cos(0.37 * rows)),
            "shift": np.where(rows % 5 < 2, "early", "late"),
        }
    )


MLE, MLE_AND_CLS = ("mle",), ("mle", "cls")
VARIANTS = {
    "inar": Variant(INAR),
    "inar-two-lags": Variant(INAR, order=2),
    "inar-regression": Variant(INAR, "y ~ x", exposure="size", methods=MLE_AND_CLS),
    "inar-negbin": Variant(INAR, innovation="negbin"),
    "inar-negbin1": Variant(INAR, innovation="negbin1", costly=True),
    "inar-geometric": Variant(INAR, innovation="geometric", costly=True),
    "inar-zip": Variant(INAR, innovation="zip"),
    "inar-zinb": Variant(INAR, innovation="zinb", methods=MLE),
    "inar-genpoisson": Variant(INAR, innovation="genpoisson", costly=True),
    "inar-compoisson": Variant(INAR, innovation="compoisson", costly=True),
    "inar-own-law": Variant(INAR, innovation=BareNegativeBinomial(), costly=True),
    "inar-nonparametric": Variant(INAR, innovation="nonparametric", methods=MLE),
    "inar-negbin-thinning": Variant(INAR, thinning="negbin"),
    "inar-thinning-regression": Variant(INAR, thinning_formula="~ x", methods=MLE_AND_CLS),
    "ingarch": Variant(INGARCH),
    "ingarch-negbin-regression": Variant(INGARCH, "y ~ x", exposure="size", distribution="negbin"),
    "ingarch-log": Variant(INGARCH, link="log"),
    "ingarch-log-negbin1-regression": Variant(INGARCH, "y ~ x", exposure="size", link="log", distribution="negbin1"),
    "ingarch-geometric": Variant(INGARCH, distribution="geometric"),
    "ingarch-genpoisson": Variant(INGARCH, distribution="genpoisson"),
    "ingarch-zip-regression": Variant(INGARCH, "y ~ x", exposure="size", distribution="zip"),
    "ingarch-log-zinb": Variant(INGARCH, link="log", distribution="zinb", methods=MLE),
    "ingarch-integrated": Variant(INGARCH, integrated=True, distribution="negbin"),
    "ingarch-compoisson": Variant(INGARCH, distribution="compoisson"),
    "ingarch-binomial": Variant(INGARCH, distribution="binomial", trials="tried"),
    "ingarch-logit": Variant(INGARCH, "y ~ x", link="logit", distribution="betabinomial", trials="tried"),
    "glarma": Variant(GLARMA),
    "glarma-negbin-regression": Variant(GLARMA, "y ~ x", exposure="size", order=(1, 0), distribution="negbin"),
    "glarma-compoisson": Variant(GLARMA, distribution="compoisson"),
    "glarma-betabinomial": Variant(GLARMA, "y ~ x", distribution="betabinomial", trials="tried", residuals="score"),
    "zmginar": Variant(ZMGINAR, costly=True),
    "zmginar-observed": Variant(ZMGINAR, "y ~ shift", costly=True),
    "zmginar-hidden": Variant(ZMGINAR, k_regimes=2, methods=MLE, costly=True),
    "brcinar": Variant(BRCINAR, "y + other ~ 1", costly=True),
    "brcinar-regression": Variant(BRCINAR, "y + other ~ x", exposure="size", methods=MLE_AND_CLS, costly=True),
    "endemic-epidemic": Variant(EndemicEpidemic, "y + other ~ 1", neighbours=1 - np.eye(2)),
    "endemic-epidemic-levels-regression": Variant(
        EndemicEpidemic, "y + other ~ C(series) + x", exposure="size", spread="C(pair)", distribution="negbin1"
    ),
    "endemic-epidemic-one-series": Variant(EndemicEpidemic, order=2, distribution="poisson"),
    "intensity": Variant(TimeVaryingPoisson),
    "intensity-seasonal": Variant(TimeVaryingPoisson, intensity=("linear", "fourier"), period=12),
    "intensity-log-regression": Variant(TimeVaryingPoisson, "y ~ x", exposure="size", link="log"),
    "batches": Variant(CompoundPoisson, costly=True),
    "batches-log-regression": Variant(CompoundPoisson, "y ~ x", exposure="size", link="log", costly=True),
    "mixture": Variant(MixedPoisson),
    "mixture-regression": Variant(MixedPoisson, "y ~ x", exposure="size"),
    "gamma-cox": Variant(GammaCox),
    "gamma-cox-regression": Variant(GammaCox, "y ~ x", exposure="size", methods=MLE_AND_CLS),
    "ar": Variant(ARMA, order=(2, 0)),
    "arma-regression": Variant(ARMA, "y ~ x", order=(1, 1), methods=MLE_AND_CLS),
    "arima": Variant(ARMA, order=(0, 1), diff=1, methods=MLE_AND_CLS),
    "components": Variant(UnobservedComponents),
    "components-damped-regression": Variant(
        UnobservedComponents, "y ~ x", exposure="size", level="local linear trend", damped_trend=True
    ),
    "components-autoregression": Variant(UnobservedComponents, level="deterministic constant", autoregressive=1),
    "components-seasonal": Variant(UnobservedComponents, seasonal=4, distribution="negbin"),
    "components-bounded": Variant(UnobservedComponents, "y ~ x", trials="tried"),
}


class Refusal(NamedTuple):
    """An error whose message has these words is reasonable when `applies(variant, y)` is true of the counts.

    With `only_forecasts`, the fit itself must still succeed.
    """

    words: str
    applies: Callable
    only_forecasts: bool = False


def _is_nonparametric(variant):
    return variant.options.get("innovation") == "nonparametric"


def _is_overdispersed(y):
    """Whether the variance over the mean is two standard errors above a Poisson sample's."""
    return y.var() > (1 + 2 * np.sqrt(2 / len(y))) * y.mean()


def _autocorrelation(y):
    return np.corrcoef(y[1:], y[:-1])[0, 1]


REFUSALS = [
    # An integrated likelihood is no sum over the periods, so it has no HAC covariance.
    Refusal("needs a score for each period", lambda variant, y: variant.model is UnobservedComponents),
    # A nonparametric innovation has a parameter for each count up to the largest.
    Refusal("Too few values", lambda variant, y: _is_nonparametric(variant) and y.max() + 2 >= len(y)),
    Refusal("beyond the limit of 300", lambda variant, y: _is_nonparametric(variant) and y.max() > 300),
    # The moments of a mixed Poisson law need a variance above the mean, and a regressor may explain a little of it.
    Refusal("underdispersed", lambda variant, y: y.var() < 1.2 * y.mean()),
    # The samples of a bootstrap are often underdispersed when the series is short and only mildly overdispersed.
    Refusal("The first: The counts are underdispersed", lambda variant, y: len(y) < 60 and y.var() < 2 * y.mean()),
    Refusal("no variance in the rate", lambda variant, y: not _is_overdispersed(y) or abs(_autocorrelation(y)) > 0.6),
    # Batches of sizes 1 and 2 have a variance of at most twice their mean.
    Refusal("No positive intensities", lambda variant, y: y.var() > 1.8 * y.mean()),
    # Least squares all but ignores the small counts of a series that has a few very large ones.
    Refusal("drives the mean to zero", lambda variant, y: y.max() > 10 * y.mean()),
    # It can also fit a series that has just two counts above zero by giving up one of them.
    Refusal("drives the mean to zero", lambda variant, y: np.count_nonzero(y) <= 2),
    # It can also put a mean below zero, where only a quadratic variance has a value.
    Refusal("so it cannot fit the shape", lambda variant, y: y.min() == 0),
    # GLARMA's mean is exponential in the last residual, which is huge when an outbreak begins.
    Refusal("overshoots after sudden rises", lambda variant, y: y.max() > 10 * y.mean()),
    # A geometric law has its mode at or near zero.
    Refusal("Hidden regimes do not suit", lambda variant, y: y.min() > y.std()),
    # Under the identity link, a mean that is already near zero has no room for a regressor with a negative effect.
    Refusal("drive the mean negative", lambda variant, y: y[-5:].min() <= 1, only_forecasts=True),
]
