from inarx import MixedPoisson
from tests.cases import Case

CASES = [
    Case(
        "mixture-linear",
        MixedPoisson,
        {"lambda[1]": 2.0, "lambda[2]": 8.0, "weight[1]": 0.3, "slope[1]": 1e-4},
        stationary=False,
    ),
    Case(
        "mixture-constant",
        MixedPoisson,
        {"lambda[1]": 1.0, "lambda[2]": 8.0, "lambda[3]": 20.0, "weight[1]": 0.3, "weight[2]": 0.4},
        {"k_components": 3, "weights": "constant"},
    ),
    Case(
        "mixture-logit",
        MixedPoisson,
        {"lambda[1]": 1.0, "lambda[2]": 8.0, "lambda[3]": 20.0}
        | {"const[1]": -1.0, "x[1]": 2.0, "const[2]": 0.5, "x[2]": -1.0},
        {"k_components": 3},
        regressor=True,
        exposure=True,
        stationary=False,
    ),
]
