"""BRCINAR: time as a multiple of statsmodels' VAR, and the coverage of 95% intervals beside plain OLS."""

import warnings

import numpy as np
from statsmodels.api import OLS
from statsmodels.tsa.api import VAR

from benchmarks.harness import Row, glm, ratio, seconds
from inarx import BRCINAR

MEANS = {"alpha[a].L1": 0.45, "lambda[a]": 2.5, "alpha[b].L1": 0.3, "lambda[b]": 3.0, "phi": 1.5}
PARAMS = MEANS | {"var_alpha[a].L1": 0.12, "sigma2[a]": 4.5, "var_alpha[b].L1": 0.1, "sigma2[b]": 5.0}


def against_var(nobs, order):
    y = BRCINAR.generate_sample(PARAMS, nobs, rng=0).to_numpy()
    return ratio(lambda: BRCINAR(y, order=order).fit().bse, lambda: VAR(y).fit(order).bse)


def large_counts():
    """Seasonal monthly counts near 1,500, and yearly ones near 200,000 that grow and wander."""
    rng = np.random.default_rng(0)
    monthly = 1_500 * np.exp(0.35 * np.cos(np.arange(114)[:, None] * np.pi / 6) + rng.normal(0, 0.1, (114, 2)))
    results = BRCINAR(monthly.round()).fit()
    forecast = ratio(lambda: results.get_forecast(12).summary_frame(), glm(monthly[:, 0].round()))
    yield Row("12-step summary_frame, 114 rows of counts near 1,500, against the GLM", forecast, 300)
    model = BRCINAR((50_000 * np.exp(rng.normal(0.035, 0.06, (69, 2)).cumsum(axis=0))).round())
    fit, scores = seconds(lambda: model.fit("mle"), lambda: model.fit("cls").scores())
    yield Row("seconds for mle, 69 rows of counts near 200,000", fit, 2)
    yield Row("seconds for a fit and its scores, the same rows", scores, 2)


def moving_levels():
    """The share of a sample that its own default 95% intervals hold, where its level is far from steady."""
    t = np.arange(365)
    wave = 5 + 300 * np.exp(-(((t - 200) / 40) ** 2))
    shapes = {"a wave": wave, "a wave of thousands": 10 * wave, "growth": np.exp(0.5 + 0.05 * t[:100])}
    for name, means in shapes.items():
        y = np.random.default_rng(0).poisson(np.outer(means, [1, 0.5]))
        band = BRCINAR(y).fit().get_prediction().summary_frame()
        seen = y[1:].T.ravel()
        is_held = (band["lower"] <= seen) & (seen <= band["upper"])
        yield Row(f"share of {name} in its intervals", is_held.mean(), 1, 0.9)


def coverage(samples=1_000, nobs=1_000):
    truth, ours, plain = np.array(list(MEANS.values())), [], []
    for seed in range(samples):
        y = BRCINAR.generate_sample(PARAMS, nobs, rng=seed)
        results = BRCINAR(y).fit()
        ours.append(np.abs(results.params[:5] - truth) < 1.96 * results.bse[:5])
        errors = [OLS(own[1:], np.column_stack([own[:-1], np.ones(nobs - 1)])).fit().bse for own in y.to_numpy().T]
        plain.append(np.abs(results.params[:4] - truth[:4]) < 1.96 * np.concatenate(errors))
    for name, share in zip(MEANS, np.mean(ours, axis=0)):
        yield Row(f"coverage of {name}, n = {nobs:,}", share, 0.97, 0.92)
    for name, share in zip(MEANS, np.mean(plain, axis=0)):
        yield Row(f"coverage of {name} with OLS standard errors", share)


def run(setup):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for order in (1, 2):
            for nobs in (500, 50_000):
                yield Row(f"least squares, order {order}, n = {nobs:,}", against_var(nobs, order))
        yield from large_counts()
        yield from moving_levels()
        yield from coverage()
