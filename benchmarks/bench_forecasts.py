"""Default forecasts, which allow for the error of the estimates: time and memory."""

import tracemalloc

import numpy as np

from benchmarks.harness import Row, glm, ratio
from inarx import INAR


def study(nobs, regressors):
    """The counts, their regressors, and a call that fits and forecasts them."""
    x = np.random.default_rng(0).normal(size=(nobs + 12, regressors)) if regressors else None
    past, future = (None, None) if x is None else (x[:nobs], x[nobs:])
    params = [0.5, 1.5, *[0.1] * regressors, 0.3] if regressors else [0.5, 5, 0.3]
    y = INAR.generate_sample(params, nobs, rng=0, exog=past, innovation="negbin").to_numpy()
    return y, past, lambda: INAR(y, past).fit().get_forecast(12, future).summary_frame()


def peak_bytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def run(setup):
    for regressors in (0, 15):
        y, x, work = study(500, regressors)
        yield Row(f"default INAR fit and 12-step table, n = 500, {regressors} regressors", ratio(work, glm(y, x)), 40)
    small, large = (peak_bytes(study(nobs, 4)[2]) for nobs in (5_000, 50_000))
    yield Row("memory for ten times the rows", large / small, 11)
