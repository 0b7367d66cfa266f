from inarx import GLARMA
from tests.cases import Case

CASES = [
    Case("glarma", GLARMA, {"const": 1.2, "ar.L1": 0.3}, {"order": (1, 0)}),
    Case(
        "glarma-negbin-regression",
        GLARMA,
        {"const": 1.0, "x": 0.3, "ar.L1": 0.2, "ma.L2": 0.15, "dispersion": 0.15},
        {"order": (1, [2]), "distribution": "negbin"},
        regressor=True,
        exposure=True,
        stationary=False,
    ),
    Case(
        "glarma-betabinomial-score",
        GLARMA,
        {"const": -0.4, "ma.L2": 0.8, "dispersion": 0.05},
        {"order": (0, [2]), "distribution": "betabinomial", "residuals": "score"},
        trials=True,
        stationary=False,
    ),
]
