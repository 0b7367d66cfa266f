"""Choosing a model: the time and the accuracy of `auto`, and the size of the Diebold-Mariano test."""

import warnings

import numpy as np
import pandas as pd

import inarx
from benchmarks.harness import Row, in_new_process, seconds

TRUE_MODELS = {
    "Poisson counts": (inarx.INAR, {"lambda": 4}, {"order": 0}),
    "INAR(1)": (inarx.INAR, {"alpha.L1": 0.5, "lambda": 2}, {}),
    "negbin INAR(2)": (
        inarx.INAR,
        {"alpha.L1": 0.3, "alpha.L2": 0.3, "lambda": 2, "dispersion": 0.6},
        {"order": 2, "innovation": "negbin"},
    ),
    "INGARCH(1, 1)": (inarx.INGARCH, {"omega": 1, "alpha.L1": 0.3, "beta.L1": 0.5}, {}),
    "ZMGINAR": (inarx.ZMGINAR, {"alpha": 0.4, "pi": 0.2, "mu": 2}, {}),
    "hidden ZMGINAR": (
        inarx.ZMGINAR,
        {"alpha[1]": 0.1, "alpha[2]": 0.7, "pi": 0.05, "mu": 4, "p[1.1]": 0.95, "p[2.1]": 0.05},
        {"k_regimes": 2},
    ),
    "MixedPoisson": (inarx.MixedPoisson, {"lambda[1]": 2, "lambda[2]": 9, "weight[1]": 0.4}, {"weights": "constant"}),
    "CompoundPoisson": (
        inarx.CompoundPoisson,
        {"lambda0[1]": 0.7, "lambda0[4]": 0.6},
        {"sizes": (1, 4), "intensity": "constant"},
    ),
    "GammaCox": (inarx.GammaCox, {"lambda": 5, "nu": 2, "rho": 0.7}, {}),
}
AUTO_ARIMA = """
import timeit, numpy as np
from statsforecast.models import AutoARIMA
y = np.array({values}, float)
print(np.median(timeit.repeat(lambda: AutoARIMA(season_length=12).fit(y), number=1, repeat=6)[1:]))
"""


def excess_log_score(model, params, options, seed):
    """`auto` on 500 counts, against the true model, one step ahead on the next 2,000."""
    y = model.generate_sample(params, 2_500, rng=seed, **options)
    chosen, true = inarx.auto(y[:500]).append(y[500:]), model(y, **options).fix(params)
    return (chosen.scores()["log"] - true.scores()["log"]).loc[500:].mean()


def rejects_equal_forecasts(seed):
    """Rates of 1.5 and 2.5 have the same expected squared error when the true rate is 2."""
    y = inarx.INAR.generate_sample([0.5, 2], 500, rng=seed)
    models = {rate: inarx.INAR(y).fix([0.5, rate]) for rate in (1.5, 2.5)}
    test = inarx.backtest(models, steps=2, windows=100, refit=0)
    return test.diebold_mariano(score="sqerror").pvalue < 0.05


def awkward_series():
    rng, months = np.random.default_rng(0), pd.period_range("2020-01", periods=36, freq="M")
    yield "69 Poisson counts near 200,000", rng.poisson(200_000, 69)
    yield "69 wandering counts near 200,000", rng.poisson(200_000 * np.exp(rng.normal(0.005, 0.02, 69).cumsum()))
    for size in (20, 5_000):
        lumps = (rng.random(36) < 0.3) * np.ceil(size * rng.lognormal(0, 1, 36))
        yield f"36 months with lumps near {size:,}", pd.Series(lumps, months)


def run(setup):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=inarx.InarxWarning)
        polio = inarx.datasets.load("polio")["cases"]
        if setup.statsforecast:
            peer = float(in_new_process(AUTO_ARIMA.format(values=polio.tolist()), setup.statsforecast)[0])
            yield Row("`auto` on polio, against AutoARIMA", seconds(lambda: inarx.auto(polio))[0] / peer, 2)
        else:
            yield Row("`auto` on polio, which needs --statsforecast", None)
        for name, y in awkward_series():
            yield Row(f"`auto` on {name}, in seconds", seconds(lambda y=y: inarx.auto(y))[0], 4)
        for name, truth in TRUE_MODELS.items():
            excess = np.mean([excess_log_score(*truth, seed) for seed in range(20)])
            yield Row(f"log score of `auto` less the true model's, {name}", excess, 0.02)
        share = np.mean([rejects_equal_forecasts(seed) for seed in range(1000)])
        yield Row("Diebold-Mariano rejections of equal forecasts, at 5%", share, 0.07, 0.03)
