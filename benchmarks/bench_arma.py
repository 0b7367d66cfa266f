"""ARMA: time as a share of statsmodels' and statsforecast's ARIMA, and agreement with statsmodels."""

import json
import warnings
from typing import NamedTuple

import numpy as np
from statsmodels.tsa.arima.model import ARIMA
from statsmodels.tsa.statespace.sarimax import SARIMAX
from statsmodels.tsa.statespace.tools import constrain_stationary_univariate

from benchmarks.harness import Row, in_new_process, ratio, seconds
from inarx import ARMA

SPECIFICATIONS, STEPS = 200, 6
STATSFORECAST = """
import time
import numpy as np
from statsforecast.models import ARIMA

y, times = np.array({values}), []
while len(times) < 4 or sum(times[1:]) < 1:
    start = time.perf_counter()
    np.sqrt(ARIMA(order=(1, 0, 1)).fit(y).model_["var_coef"].diagonal())
    times.append(time.perf_counter() - start)
print(np.median(times[1:]))
"""


def speed(nobs, target, python):
    y = ARMA.generate_sample({"const": 10, "ar.L1": 0.6, "ma.L1": 0.3, "sigma2": 1}, nobs, rng=0).to_numpy()

    def ours():
        return ARMA(y, order=(1, 1)).fit().bse

    label = f"ARMA(1, 1), n = {nobs:,}, against"
    yield Row(f"{label} statsmodels", ratio(ours, lambda: ARIMA(y, order=(1, 0, 1)).fit().bse), target)
    if python is None:
        yield Row(f"{label} statsforecast (needs --statsforecast)", None, 1 / 3)
    else:
        theirs = float(in_new_process(STATSFORECAST.format(values=json.dumps(y.tolist())), python)[0])
        yield Row(f"{label} statsforecast", seconds(ours)[0] / theirs, 1 / 3)


class Specification(NamedTuple):
    """A random model and a sample from it. `x` runs on through the forecast."""

    p: int
    d: int
    q: int
    params: np.ndarray
    y: np.ndarray
    x: np.ndarray

    @classmethod
    def draw(cls, seed):
        rng = np.random.default_rng([6, seed])
        p, q = rng.integers(0, 4, 2).tolist()
        d, k = int(rng.choice([0, 0, 0, 1, 1, 2])), int(rng.choice([0, 0, 1, 2]))
        nobs = int(rng.choice([60, 100, 200, 400]))
        ar, ma = (constrain_stationary_univariate(rng.normal(size=n)) if n else [] for n in (p, q))
        params = np.concatenate([rng.normal(size=1 + k), ar, np.negative(ma), [rng.uniform(0.3, 3)]])
        x = rng.normal(size=(nobs + STEPS, k))
        y = ARMA.generate_sample(params, nobs, exog=x[:nobs] if k else None, order=(p, q), diff=d, rng=rng)
        y = y.to_numpy(copy=True)
        if rng.random() < 0.3:
            y[rng.random(nobs) < 0.08] = np.nan
        return cls(p, d, q, params, y, x)

    def __str__(self):
        gaps = np.isnan(self.y).sum()
        return f"({self.p}, {self.d}, {self.q}), n = {len(self.y)}, {self.x.shape[1]} regressors, {gaps} gaps"

    def ours(self):
        exog = self.x[: len(self.y)] if self.x.size else None
        return ARMA(self.y, exog, order=(self.p, self.q), diff=self.d)

    @property
    def design(self):
        """The regressors, after a column whose differences are 1."""
        ramp = np.ones(len(self.x))
        for _ in range(self.d):
            ramp = ramp.cumsum()
        return np.column_stack([ramp, self.x])

    def theirs(self):
        """statsmodels' model with its exact diffuse start, and with no shortcut to the steady state."""
        exog = self.design[: len(self.y)]
        return SARIMAX(self.y, exog, order=(self.p, self.d, self.q), use_exact_diffuse=True, tolerance=0)

    def their_llf(self, results):
        """statsmodels gives a term to each value that only reveals a starting value. Those are left out."""
        return results.llf_obs[np.flatnonzero(~np.isnan(self.y))[self.d :]].sum()

    def their_optimum(self):
        if self.d and np.isnan(self.y).any():
            return self.their_llf(self.theirs().fit(disp=False, cov_type="none"))
        y, exog = (np.diff(values[: len(self.y)], self.d, axis=0) for values in (self.y, self.x))
        return ARIMA(y, exog if exog.size else None, order=(self.p, 0, self.q)).fit(cov_type="none").llf

    def disagreement(self):
        """At the true parameters: the difference in llf, in the forecasts over their sd, and in the log variances."""
        ours, theirs = self.ours().fix(self.params), self.theirs().filter(self.params, cov_type="none")
        mine = ours.get_forecast(STEPS, self.x[-STEPS:] if self.x.size else None)
        other = theirs.get_forecast(STEPS, exog=self.design[-STEPS:])
        return (
            abs(ours.llf - self.their_llf(theirs)),
            np.abs((mine.predicted_mean - other.predicted_mean) / other.se_mean).max(),
            np.abs(np.log(mine.variance / other.var_pred_mean)).max(),
        )


def agreement():
    cases = [Specification.draw(seed) for seed in range(SPECIFICATIONS)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        worst = np.max([case.disagreement() for case in cases], axis=0)
        fits = [case.ours().fit() for case in cases]
        shortfalls = np.array([case.their_optimum() - fit.llf for case, fit in zip(cases, fits)])
    for name, figure in zip(("llf", "a forecast, in standard deviations", "a log forecast variance"), worst):
        yield Row(f"{SPECIFICATIONS} specifications: largest difference in {name}", figure, 1e-6)
    yield Row("share of optima more than 0.01 below statsmodels'", np.mean(shortfalls > 0.01), 0.02)
    for seed in np.flatnonzero(shortfalls > 0.01):
        yield Row(f"shortfall of seed {seed}: {cases[seed]}", shortfalls[seed])
    yield Row("share of optima more than 0.01 above statsmodels'", np.mean(shortfalls < -0.01))
    yield Row("share of fits that did not converge", np.mean([not fit.converged for fit in fits]))


def run(setup):
    yield from speed(500, 1 / 5, setup.statsforecast)
    yield from speed(5_000, 1 / 10, setup.statsforecast)
    yield from agreement()
