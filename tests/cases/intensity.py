from inarx import CompoundPoisson, TimeVaryingPoisson
from tests.cases import Case

CASES = [
    Case("intensity-linear", TimeVaryingPoisson, {"lambda0": 3.0, "lambda1": 0.004}, stationary=False),
    Case(
        "intensity-cosine-regression",
        TimeVaryingPoisson,
        {"a0": 5.0, "a1": 2.0, "x": 0.6},
        {"intensity": "cosine", "period": 12},
        regressor=True,
        exposure=True,
        stationary=False,
    ),
    Case(
        "intensity-log-fourier",
        TimeVaryingPoisson,
        {"lambda0": 1.0, "lambda1": 2e-4, "a1": 0.5, "b1": -0.3, "x": 0.5},
        {"intensity": ("linear", "fourier"), "period": 12, "link": "log"},
        regressor=True,
        stationary=False,
    ),
    Case(
        "batches-linear",
        CompoundPoisson,
        {"lambda0[1]": 1.5, "lambda1[1]": 5e-4, "lambda0[2]": 1.0, "lambda1[2]": 2e-4},
        stationary=False,
    ),
    Case(
        "batches-log-regression",
        CompoundPoisson,
        {"lambda0[1]": 0.0, "lambda0[2]": -0.5, "lambda0[5]": -1.2, "x": 0.5},
        {"sizes": [1, 2, 5], "intensity": "constant", "link": "log"},
        regressor=True,
        exposure=True,
        stationary=False,
    ),
]
