from inarx import UnobservedComponents
from tests.cases import Case

CASES = [
    Case(
        "components-negbin-regression",
        UnobservedComponents,
        {"x": 2.0, "sigma2.level": 0.003, "dispersion": 0.1},
        {"distribution": "negbin"},
        regressor=True,
        exposure=True,
        stationary=False,
        has_acf=False,
        long_nobs=1000,
    ),
    Case(
        "components-autoregression",
        UnobservedComponents,
        {"Intercept": 2.5, "ar.L1": 0.7, "sigma2.ar": 0.05},
        {"level": "deterministic constant", "autoregressive": 1, "distribution": "poisson"},
        long_nobs=1000,
    ),
]
