"""The whole path that a user runs, and the start of a new process, as multiples of statsmodels' time."""

import os
import tempfile

import numpy as np
import pandas as pd
import patsy
from statsmodels.tsa.ar_model import AutoReg

from benchmarks.bench_inar import series
from benchmarks.harness import Row, in_new_process, ratio
from inarx import INAR

FIRST_RUNS = [
    ("`python -m inarx`", "import runpy; runpy.run_module('inarx', run_name='__main__')", 6),
    ("`auto` and its forecast", "import inarx; inarx.auto('cases ~ 1', inarx.datasets.load('polio')).forecast(12)", 16),
]
ONE_FIT = "import inarx; inarx.INAR(inarx.datasets.load('polio')).fit().bse"


def first_run(code):
    with tempfile.TemporaryDirectory() as cache:
        return in_new_process(code, env=os.environ | {"NUMBA_CACHE_DIR": cache})[1]


def run(setup):
    frame = pd.DataFrame({"y": series(500)}, pd.period_range("1980-01", periods=500, freq="M"))
    frame["x"] = (frame.index.month > 6) * 1.0
    future = pd.DataFrame({"x": 1.0}, pd.period_range(frame.index[-1] + 1, periods=12))

    def ours(formula):
        results = INAR.from_formula(formula, frame).fit()
        return str(results.summary()), results.forecast(12, future)

    def autoreg(formula):
        y, x = patsy.dmatrices(formula, frame, return_type="dataframe")
        exog = x.iloc[:, 1:] if x.shape[1] > 1 else None
        results = AutoReg(y, 1, exog=exog).fit()
        return str(results.summary()), results.forecast(12, exog=None if exog is None else future)

    for formula in ("y ~ 1", "y ~ x"):
        figure = ratio(lambda formula=formula: ours(formula), lambda formula=formula: autoreg(formula))
        yield Row(f"`{formula}`: formula, fit, summary and forecast, against AutoReg", figure, 0.5)

    peer = min(in_new_process("import statsmodels.api")[1] for _ in range(3))
    with tempfile.TemporaryDirectory() as cache:
        times = [in_new_process(ONE_FIT, env=os.environ | {"NUMBA_CACHE_DIR": cache})[1] for _ in range(4)]
    yield Row("import and one fit, against `import statsmodels.api`", min(times[1:]) / peer, 2)
    for name, code, target in FIRST_RUNS:
        ratios = [first_run(code) / first_run("import statsmodels.api") for _ in range(3)]
        yield Row(f"{name} with an empty cache, against `import statsmodels.api`", np.median(ratios), target)
