from inarx import BRCINAR
from tests.cases import Case

CASES = [
    Case(
        "brcinar",
        BRCINAR,
        {
            **{"alpha[a].L1": 0.45, "lambda[a]": 2.5, "alpha[b].L1": 0.3, "lambda[b]": 3.0, "phi": 1.5},
            **{"var_alpha[a].L1": 0.06, "sigma2[a]": 4.5, "var_alpha[b].L1": 0.08, "sigma2[b]": 5.0},
        },
    ),
    Case(
        "brcinar-two-lags",
        BRCINAR,
        {
            **{"alpha[a].L1": 0.3, "alpha[a].L3": 0.25, "lambda[a]": 2.0},
            **{"alpha[b].L1": 0.25, "alpha[b].L3": 0.3, "lambda[b]": 1.8, "phi": -1.0},
            **{"var_alpha[a].L1": 0.07, "var_alpha[a].L3": 0.08, "sigma2[a]": 3.6},
            **{"var_alpha[b].L1": 0.08, "var_alpha[b].L3": 0.07, "sigma2[b]": 3.4},
        },
        {"order": [1, 3]},
    ),
    Case(
        "brcinar-regression",
        BRCINAR,
        {
            **{"alpha[a].L1": 0.4, "const[a]": 0.5, "x[a]": 0.6, "alpha[b].L1": 0.5, "const[b]": 1.0, "x[b]": -0.5},
            **{"phi": 2.0, "var_alpha[a].L1": 0.08, "sigma2[a]": 6.0, "var_alpha[b].L1": 0.07, "sigma2[b]": 5.5},
        },
        regressor=True,
        exposure=True,
        methods=("cls", "mle"),
        stationary=False,
        long_nobs=2000,
    ),
]
