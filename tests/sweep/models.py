"""The models of the sweep. A new model or law joins with one line in VARIANTS."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from inarx import ARMA, BRCINAR, INAR, INGARCH, ZMGINAR, CompoundPoisson, GammaCox, MixedPoisson, TimeVaryingPoisson


class Variant:
    """A model with its options, fitted by each of `methods`, which are by default all that its class has.

    The formula and options may use the columns "x" (a regressor), "size" (an exposure) and "shift" (labels).
    """

    def __init__(self, model, formula="y ~ 1", *, methods=None, **options):
        self.model, self.formula, self.options = model, formula, options
        self.methods = methods or model._methods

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
    "inar-geometric": Variant(INAR, innovation="geometric"),
    "inar-zip": Variant(INAR, innovation="zip"),
    "inar-zinb": Variant(INAR, innovation="zinb", methods=MLE),
    "inar-genpoisson": Variant(INAR, innovation="genpoisson"),
    "inar-nonparametric": Variant(INAR, innovation="nonparametric", methods=MLE),
    "inar-negbin-thinning": Variant(INAR, thinning="negbin"),
    "inar-thinning-regression": Variant(INAR, thinning_formula="~ x", methods=MLE_AND_CLS),
    "ingarch": Variant(INGARCH),
    "ingarch-negbin-regression": Variant(INGARCH, "y ~ x", exposure="size", distribution="negbin"),
    "ingarch-log": Variant(INGARCH, link="log"),
    "ingarch-log-negbin1-regression": Variant(INGARCH, "y ~ x", exposure="size", link="log", distribution="negbin1"),
    "ingarch-integrated": Variant(INGARCH, integrated=True, distribution="negbin"),
    "zmginar": Variant(ZMGINAR),
    "zmginar-observed": Variant(ZMGINAR, "y ~ shift"),
    "zmginar-hidden": Variant(ZMGINAR, k_regimes=2, methods=MLE),
    "brcinar": Variant(BRCINAR, "y + other ~ 1"),
    "brcinar-regression": Variant(BRCINAR, "y + other ~ x", exposure="size", methods=MLE_AND_CLS),
    "intensity": Variant(TimeVaryingPoisson),
    "intensity-seasonal": Variant(TimeVaryingPoisson, intensity=("linear", "fourier"), period=12),
    "intensity-log-regression": Variant(TimeVaryingPoisson, "y ~ x", exposure="size", link="log"),
    "batches": Variant(CompoundPoisson),
    "batches-log-regression": Variant(CompoundPoisson, "y ~ x", exposure="size", link="log"),
    "mixture": Variant(MixedPoisson),
    "mixture-regression": Variant(MixedPoisson, "y ~ x", exposure="size"),
    "gamma-cox": Variant(GammaCox),
    "gamma-cox-regression": Variant(GammaCox, "y ~ x", exposure="size", methods=MLE_AND_CLS),
    "ar": Variant(ARMA, order=(2, 0)),
    "arma-regression": Variant(ARMA, "y ~ x", order=(1, 1), methods=MLE_AND_CLS),
    "arima": Variant(ARMA, order=(0, 1), diff=1, methods=MLE_AND_CLS),
}


class Refusal(NamedTuple):
    """An error whose message has these words is reasonable when `applies(variant, y)` is true of the counts."""

    words: str
    applies: Callable


REFUSALS = []
