"""INAR: time as a multiple of statsmodels' Poisson GLM on the same rows."""

import numpy as np

from benchmarks.harness import Row, glm, ratio
from inarx import INAR


def series(nobs, rate=2.0):
    return INAR.generate_sample([0.5, rate], nobs, rng=0).to_numpy()


def against_glm(y, x=None, **options):
    options.setdefault("innovation", "poisson")
    return ratio(lambda: INAR(y, x, **options).fit().bse, glm(y, x))


def run(setup):
    for nobs, target in ((500, 1), (5_000, 0.5), (50_000, 0.5)):
        yield Row(f"Poisson INAR(1), n = {nobs:,}", against_glm(series(nobs)), target)
    x = np.random.default_rng(0).normal(size=(5_000, 4))
    y = INAR.generate_sample([0.5, 0.6, 0.2, -0.2, 0.1, 0.3], 5_000, exog=x, rng=0).to_numpy()
    yield Row("with 4 regressors, n = 5,000", against_glm(y, x))
    options = {"order": 2, "innovation": "negbin"}
    y = INAR.generate_sample([0.3, 0.2, 2, 0.5], 5_000, rng=0, **options).to_numpy()
    yield Row("negbin INAR(2), n = 5,000", against_glm(y, **options))
    yield Row("Poisson INAR(1), mean 2,000, n = 500", against_glm(series(500, 1000.0)))
    results = INAR(series(500)).fit()
    yield Row(
        "12-step forecast with 95% limits",
        ratio(lambda: results.get_forecast(12, parameter_draws=0).conf_int(), glm(series(500))),
        2,
    )
