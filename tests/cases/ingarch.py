from inarx import INGARCH
from tests.cases import Case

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
]
