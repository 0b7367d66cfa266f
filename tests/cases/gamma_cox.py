from inarx import GammaCox
from tests.cases import Case

CASES = [
    Case("gamma-cox", GammaCox, {"lambda": 2.5, "nu": 2.0, "rho": 0.6}),
    Case(
        "gamma-cox-regression",
        GammaCox,
        {"const": 1.0, "x": 0.8, "nu": 4.0, "rho": 0.7},
        regressor=True,
        exposure=True,
        methods=("mle", "cls"),
        stationary=False,
    ),
]
