"""INGARCH and the nonparametric INAR: time as a multiple of statsmodels' Poisson GLM on the same rows."""

import warnings

from benchmarks.harness import Row, glm, ratio
from inarx import INAR, INGARCH, BoundaryWarning


def against_glm(params, nobs, **options):
    options.setdefault("distribution", "poisson")
    y = INGARCH.generate_sample(params, nobs, rng=0, **options).to_numpy()
    return ratio(lambda: INGARCH(y, **options).fit().bse, glm(y))


def run(setup):
    for nobs in (500, 5_000):
        yield Row(f"Poisson INGARCH(1, 1), n = {nobs:,}", against_glm([1.0, 0.4, 0.3], nobs), 2)
    yield Row("with the log link, n = 5,000", against_glm([0.3, 0.4, 0.3], 5_000, link="log"))
    yield Row("negbin INGARCH(1, 1), n = 5,000", against_glm([1.0, 0.4, 0.3, 0.3], 5_000, distribution="negbin"))
    underdispersed = against_glm([1.0, 0.4, 0.3, 2.0], 5_000, distribution="compoisson")
    yield Row("compoisson INGARCH(1, 1), n = 5,000", underdispersed, 20)
    y = INAR.generate_sample([0.5, 2], 500, rng=0).to_numpy()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BoundaryWarning)
        free = ratio(lambda: INAR(y, innovation="nonparametric").fit().bse, glm(y))
    yield Row("nonparametric INAR(1), n = 500", free, 10)
