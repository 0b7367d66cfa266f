from inarx import INAR
from tests.cases import Case

CASES = [
    Case("inar", INAR, {"alpha.L1": 0.45, "lambda": 2.0}),
    Case("inar-large", INAR, {"alpha.L1": 0.6, "lambda": 150.0}),
    Case(
        "inar2-negbin",
        INAR,
        {"alpha.L1": 0.35, "alpha.L2": 0.25, "lambda": 1.6, "dispersion": 0.7},
        {"order": 2, "innovation": "negbin"},
    ),
    Case(
        "inar-seasonal-geometric",
        INAR,
        {"alpha.L1": 0.3, "alpha.L4": 0.3, "lambda": 1.5},
        {"order": [1, 4], "innovation": "geometric", "thinning": "negbin"},
    ),
    Case(
        "inar-zip-regression",
        INAR,
        {"alpha.L1": 0.3, "const": 0.5, "x": 0.8, "inflation": 0.3},
        {"innovation": "zip"},
        regressor=True,
        exposure=True,
        methods=("mle", "cls"),
        stationary=False,
    ),
    Case(
        "inar-zinb",
        INAR,
        {"alpha.L1": 0.3, "lambda": 4.0, "dispersion": 0.3, "inflation": 0.3},
        {"innovation": "zinb"},
        methods=("mle",),
    ),
    Case(
        "inar2-genpoisson",
        INAR,
        {"alpha.L1": 0.3, "alpha.L2": 0.2, "lambda": 6.0, "dispersion": 0.4},
        {"order": 2, "innovation": "genpoisson"},
    ),
]
