import numpy as np
import pandas as pd

from inarx import ZMGINAR
from tests.cases import Case


class Observed(Case):
    """The column "x" holds labels."""

    def extras(self, start, stop):
        t = np.arange(start, stop)
        return {"exog": pd.DataFrame({"x": np.where(np.sin(0.9 * t) + np.sin(0.31 * t) > 0.2, "busy", "calm")})}


CASES = [
    Case("zmginar", ZMGINAR, {"alpha": 0.4, "pi": 0.2, "mu": 2.0}),
    Observed(
        "zmginar-observed",
        ZMGINAR,
        {"alpha[busy]": 0.55, "alpha[calm]": 0.15, "pi": -0.15, "mu": 2.5},
        regressor=True,
        stationary=False,
    ),
    Case(
        "zmginar-hidden",
        ZMGINAR,
        {"alpha[1]": 0.12, "alpha[2]": 0.62, "pi": 0.1, "mu": 2.8, "p[1.1]": 0.9, "p[2.1]": 0.15},
        {"k_regimes": 2},
        methods=("mle",),
    ),
]
