import pandas as pd

from inarx import EndemicEpidemic
from tests.cases import Case

NAMES = ["a", "b", "c"]
WEIGHTS = pd.DataFrame([[0, 1, 0.5], [0.3, 0, 0], [1, 0.8, 0]], NAMES, NAMES)
DISTANCES = pd.DataFrame([[0, 1, 4], [1, 0, 3], [4, 2, 0]], NAMES, NAMES)

CASES = [
    Case(
        "endemic-epidemic",
        EndemicEpidemic,
        {
            "endemic.Intercept": 0.5,
            "endemic.x": 0.7,
            "own.Intercept": -1.1,
            "spread.Intercept": -1.5,
            "dispersion": 0.15,
        },
        {"neighbours": WEIGHTS, "endemic": "x"},
        regressor=True,
        exposure=True,
        stationary=False,
        long_nobs=1500,
    ),
    Case(
        "endemic-epidemic-power-law-two-lags",
        EndemicEpidemic,
        {
            "endemic.level[a]": 0.2,
            "endemic.level[b]": 0.9,
            "endemic.level[c]": 0.5,
            "own.Intercept": -1.1,
            "spread.Intercept": -1.0,
            "decay": 1.0,
            "weight.L2": 0.35,
            "dispersion": 0.6,
        },
        {"neighbours": DISTANCES, "endemic": "C(series)", "decay": "power", "order": 2, "distribution": "negbin1"},
        nobs=150,
        long_nobs=1500,
    ),
    Case(
        "endemic-epidemic-one-series",
        EndemicEpidemic,
        {"endemic.Intercept": 0.8, "own.Intercept": -0.7},
        {"distribution": "poisson"},
        nobs=150,
        long_nobs=1500,
    ),
]
