"""Poisson processes: time as a multiple of statsmodels' Poisson GLM on the same rows."""

import warnings

import numpy as np
import pandas as pd

import inarx
from benchmarks.harness import Row, glm, ratio


def fit(model, y, x=None, **options):
    return lambda: model(y, x, **options).fit().bse


def against_glm(model, params, nobs, **options):
    y = model.generate_sample(params, nobs, rng=0, **options).to_numpy()
    return ratio(fit(model, y, **options), glm(y))


def run(setup):
    for nobs in (500, 5_000):
        yield Row(f"linear intensity, n = {nobs:,}", against_glm(inarx.TimeVaryingPoisson, [3, 2 / nobs], nobs), 1)
    seasonal = against_glm(inarx.TimeVaryingPoisson, [4, 2], 5_000, intensity="cosine", period=12)
    yield Row("cosine intensity, n = 5,000", seasonal, 1)
    yield Row("mixture, n = 5,000", against_glm(inarx.MixedPoisson, [2, 8, 0.3, 8e-5], 5_000), 10)
    noise = np.random.default_rng(0).poisson(4, 1_000_000)
    with warnings.catch_warnings(action="ignore", category=inarx.BoundaryWarning):
        on_noise = ratio(fit(inarx.MixedPoisson, noise), glm(noise))
    yield Row("mixture on white noise, n = 1,000,000", on_noise, 2)
    batches = {"lambda0[1]": 1.5, "lambda1[1]": 1e-4, "lambda0[2]": 1, "lambda1[2]": 1e-4}
    yield Row("batches, n = 5,000", against_glm(inarx.CompoundPoisson, batches, 5_000), 10)
    yield Row("GammaCox, n = 5,000", against_glm(inarx.GammaCox, [4, 3, 0.7], 5_000), 40)
    polio, t = inarx.datasets.load("polio")["cases"].to_numpy(), np.arange(-72, 96)
    x = np.column_stack([t / 1000, *(wave(2 * np.pi * t / period) for period in (12, 6) for wave in (np.cos, np.sin))])
    yield Row("GammaCox on polio", ratio(fit(inarx.GammaCox, polio), glm(polio)), 30)
    yield Row("the same with five regressors", ratio(fit(inarx.GammaCox, polio, x), glm(polio, x)), 30)
    y = inarx.GammaCox.generate_sample([4, 2, 0.6], 20_000, rng=0).to_numpy()
    yield Row("GammaCox, n = 20,000 against 2,000", ratio(fit(inarx.GammaCox, y), fit(inarx.GammaCox, y[:2_000])), 12)
    if setup.data is None:
        yield Row("bank calls, which need --data", None)
        return
    calls = pd.read_csv(setup.data / "bank_calls.csv").iloc[:, -1].rename("calls")
    daily = fit(inarx.TimeVaryingPoisson, calls, intensity="fourier", period=169, harmonics=4)
    yield Row("bank calls, daily Fourier intensity", ratio(daily, glm(calls)))
    model = inarx.GammaCox.from_formula("calls ~ fourier(169, 4)", calls.to_frame())
    # Version 0.1.0 took about 1,500, and the target is a quarter of that.
    yield Row("bank calls, GammaCox with the same terms", ratio(model.fit, glm(calls)), 375)
