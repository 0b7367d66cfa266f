from inarx import ARMA
from tests.cases import Case

CASES = [
    Case(
        "arma",
        ARMA,
        {"const": 5.0, "ar.L1": 0.6, "ma.L1": 0.3, "sigma2": 2.0},
        {"order": (1, 1)},
        methods=("mle", "cls"),
    ),
    Case("arma-seasonal-ar", ARMA, {"const": -3.0, "ar.L1": 0.4, "ar.L4": -0.3, "sigma2": 0.5}, {"order": ([1, 4], 0)}),
    Case(
        "arma-multiplicative",
        ARMA,
        {"const": 2.0, "ar.L1": 0.5, "ar.S.L4": 0.4, "ma.S.L4": 0.3, "sigma2": 1.0},
        {"order": (1, 0), "seasonal_order": (1, 0, 1, 4)},
        methods=("mle", "cls"),
    ),
    Case(
        "arma-differenced-regression",
        ARMA,
        {"const": 0.2, "x": 1.5, "ar.L1": 0.5, "ma.L1": 0.2, "ma.L2": -0.3, "sigma2": 1.0},
        {"order": (1, 2), "diff": [1, 4]},
        regressor=True,
        methods=("mle", "cls"),
        stationary=False,
    ),
]
