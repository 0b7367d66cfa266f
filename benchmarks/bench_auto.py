"""Choosing a model: the time and the accuracy of `auto`, and the size of the Diebold-Mariano test."""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import inarx
from benchmarks.harness import Row, in_new_process, seconds
from inarx.predictive.scores import score

# Only the hourly pedestrians have more rows than this.
MOST_ROWS = 2_200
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
print(np.median(timeit.repeat(lambda: AutoARIMA(season_length={season}).fit(y), number=1, repeat=6)[1:]))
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


def timed_series():
    """Each has 500 counts, and comes with its season's length."""
    rng = np.random.default_rng(0)
    t = np.arange(500)
    months = pd.period_range("1980-01", periods=500, freq="M")
    yield "Poisson counts", rng.poisson(4, 500), 1
    yield "lumps near 20", (rng.random(500) < 0.3) * np.ceil(20 * rng.lognormal(0, 0.5, 500)), 1
    yield "smooth counts in the thousands", rng.poisson(3000 + 1000 * np.sin(t / 20)), 1
    for size in (30, 500, 3_000, 1_000_000):
        yield f"wandering counts near {size:,}", rng.poisson(size * np.exp(rng.normal(0, 0.01, 500).cumsum())), 1
    yield "seasonal months", pd.Series(rng.poisson(30 + 10 * np.sin(t * np.pi / 6)), months), 12


def single_series(data, count, seed):
    """Some series of each panel, cut at up to three origins: the panel's name, and the pairs (past, held out)."""
    rng = np.random.default_rng(seed)
    for folder in ("panels", "more_panels"):
        for panel in pd.read_csv(data / folder / "peers.csv").itertuples():
            table = pd.read_csv(data / folder / f"{panel.panel}.csv", index_col=0, parse_dates=True)
            origins = np.array(panel.origins.split(), int)
            origins = origins[np.linspace(0, len(origins) - 1, 3).astype(int)]
            usable = table.columns[(table[: origins[0]].count() >= 12) & (table[: origins[0]].sum() > 0)]
            for name in rng.permutation(usable)[:count]:
                y = table[name]
                cuts = [(y[max(end - MOST_ROWS, 0) : end], y[end : end + panel.steps]) for end in origins]
                yield panel.panel, [(past[past.first_valid_index() :], new) for past, new in cuts if new.count()]


def by_auto(past, steps):
    return inarx.auto(past).get_forecast(steps)


def by_forecast_many(past, steps):
    return inarx.forecast_many(past.to_frame(), steps)


def held_out(forecaster, cuts):
    """The mean ranked probability score of the held-out counts, and the share that the 90% intervals hold."""
    scores = []
    inside = []
    for past, new in cuts:
        laws = forecaster(past, len(new)).laws
        seen = new.notna().to_numpy()
        lower, upper = laws.quantile(np.array([0.05, 0.95])).T
        scores.extend(score(laws, new.to_numpy())["rps"][seen])
        inside.extend(new.between(lower, upper)[seen])
    return np.mean(scores), np.mean(inside)


def real_series(data):
    rows = [
        (panel, *held_out(by_auto, cuts), held_out(by_forecast_many, cuts)[0])
        for panel, cuts in single_series(data, 4, seed=1)
        if cuts
    ]
    table = pd.DataFrame(rows, columns=["panel", "auto", "inside", "many"])
    yield Row("share of held-out counts in `auto`'s 90% intervals", table["inside"].mean(), 0.95, 0.86)
    ratio = stats.gmean(table["auto"] / table["many"])
    yield Row("score of `auto` over that of `forecast_many` on the series alone, geometric mean", ratio, 1)


def run(setup):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=inarx.InarxWarning)
        if setup.statsforecast:
            polio = "polio", inarx.datasets.load("polio")["cases"], 12
            for name, y, season in (polio, *timed_series()):
                code = AUTO_ARIMA.format(values=y.tolist(), season=season)
                peer = float(in_new_process(code, setup.statsforecast)[0])
                ours = seconds(lambda y=y: inarx.auto(y))[0]
                yield Row(f"`auto` on {name}, against AutoARIMA", ours / peer, 2 if name == "polio" else 3)
        else:
            yield Row("`auto` against AutoARIMA, which needs --statsforecast", None)
        for name, y in awkward_series():
            yield Row(f"`auto` on {name}, in seconds", seconds(lambda y=y: inarx.auto(y))[0], 4)
        if setup.data:
            yield from real_series(setup.data)
        else:
            yield Row("`auto` on real series, which needs --data", None)
        for name, truth in TRUE_MODELS.items():
            excess = np.mean([excess_log_score(*truth, seed) for seed in range(20)])
            yield Row(f"log score of `auto` less the true model's, {name}", excess, 0.02)
        share = np.mean([rejects_equal_forecasts(seed) for seed in range(1000)])
        yield Row("Diebold-Mariano rejections of equal forecasts, at 5%", share, 0.07, 0.03)
