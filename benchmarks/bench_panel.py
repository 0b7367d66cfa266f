"""Many series: the accuracy of `forecast_many` on eighteen public panels, and its time and memory."""

import time
from functools import partial

import numpy as np
import pandas as pd

import inarx
from benchmarks.harness import Row, in_new_process, once, peak_gigabytes, seconds

# The months held out, and the RPS of release 0.2.0.
PANELS = {"car parts": (6, 0.3030), "burglaries": (12, 1.873), "hospital": (12, 11.97)}
PEERS = ["lightgbm", "chronos", "chronos2", "ets", "imapa", "empirical"]
# The RPS of release 0.2.0, of which no more than 0.5% may be lost on average.
BEFORE = {"m5": 1.598, "online": 3.891, "oj": 55.47, "raf": 1.090, "pbs": 2431, "names": 30.18, "flu": 1.973}
BEFORE |= {"births": 8.570, "pedestrian": 66.74}
FORMULAS = {"m5": "y ~ np.log(price) + snap", "oj": "y ~ np.log(price) + deal + feat"}
AUTO_ETS = """
import time, warnings, pandas as pd
from statsforecast.models import AutoETS
warnings.simplefilter("ignore")
series = pd.read_csv({path!r}, index_col=0).dropna(axis=1).to_numpy(float)[:-6].T.copy()
AutoETS(season_length=12).forecast(series[0], 6)
start = time.perf_counter()
for y in series:
    AutoETS(season_length=12).forecast(y, 6)
print(time.perf_counter() - start)
"""
LARGE_RUN = """
import inarx
from benchmarks.bench_panel import sales
forecast = inarx.forecast_many(sales(100_000), 12)
forecast.summary_frame(), forecast.total().quantile(0.95)
"""


def read_panels(folder):
    burglaries = pd.read_csv(folder / "pittsburgh_burglary_wide.csv").iloc[:, 2:]
    return {
        "car parts": pd.read_csv(folder / "carparts_wide.csv", index_col=0).dropna(axis=1),
        "burglaries": burglaries.set_axis(pd.period_range("1990-01", periods=len(burglaries), freq="M")),
        "hospital": pd.read_csv(folder / "hospital_wide.csv", index_col=0),
    }


def sales(count, months=60):
    """A long table of overdispersed monthly counts with a season, and means from 0.1 to 20."""
    rng = np.random.default_rng(0)
    means = rng.lognormal(0.3, 1.3, (count, 1)) * (1 + 0.3 * np.cos(np.arange(months) * np.pi / 6))
    dates = pd.date_range("2015-01-01", periods=months, freq="MS").to_numpy()
    counts = rng.negative_binomial(means, 0.5).ravel()
    return pd.DataFrame({"unique_id": np.arange(count).repeat(months), "ds": np.tile(dates, count), "y": counts})


def daily_sales(count, days=1000):
    rng, t = np.random.default_rng(0), np.arange(days)
    means = rng.lognormal(0.3, 1.3, (count, 1)) * (1 + 0.3 * (t % 7 > 4)) * (1 + 0.2 * np.cos(t * 2 * np.pi / 365.25))
    dates = np.tile(pd.date_range("2021-01-01", periods=days), count)
    counts = rng.negative_binomial(means, 0.5).ravel()
    return pd.DataFrame({"unique_id": np.arange(count).repeat(days), "ds": dates, "y": counts})


def read_wide(folder, name, collection="panels"):
    return pd.read_csv(folder / collection / f"{name}.csv", index_col="ds", parse_dates=True)


def read_regressors(folder, name, wide):
    """The regressors of m5 or oj, as a long table."""
    tables = {"price": read_wide(folder, f"{name}.price").reindex(wide.index).ffill().bfill()}
    if name == "oj":
        tables |= {kind: read_wide(folder, f"oj.{kind}").fillna(0) for kind in ("deal", "feat")}
    else:
        days = read_wide(folder, "m5.calendar")
        tables["snap"] = pd.DataFrame({series: days[f"snap_{series.split('|')[1][:2]}"] for series in wide})
    columns = {kind: table.unstack() for kind, table in tables.items()}
    return pd.DataFrame(columns).rename_axis(["unique_id", "ds"]).reset_index()


def evaluate(wide, steps, origins, **options):
    """The mean RPS from these origins, and the share of the counts in the central 90% by the non-randomised PIT."""
    scores, shares = [], []
    for origin in origins:
        forecast, later = inarx.forecast_many(wide.iloc[:origin], steps, **options), wide.iloc[origin : origin + steps]
        scores.append(forecast.scores(later)["rps"].dropna())
        shares.append(forecast.pit(later, 20).iloc[1:-1].sum() / 20)
    return pd.concat(scores).mean(), np.average(shares, weights=[len(one) for one in scores])


def accuracy(folder, panels):
    ratios = []
    for name, peers in pd.read_csv(folder / "panels" / "peers.csv", index_col="panel").iterrows():
        wide, best = read_wide(folder, name), peers.reindex(PEERS).min()
        trial = wide, peers["steps"], [int(origin) for origin in peers["origins"].split()]
        rps, share = evaluate(*trial)
        ratios.append(rps / BEFORE[name])
        yield Row(f"{name}: RPS", rps, 1.15 * best)
        yield Row(f"{name}: counts in the central 90%", share, 0.95, 0.85)
        if name in FORMULAS:
            rps = evaluate(*trial, formula=FORMULAS[name], exog=read_regressors(folder, name, wide))[0]
            yield Row(f"{name}: RPS with regressors", rps, peers["lightgbm_with_regressors"])
        if name == "births":
            yield Row('births: RPS with holidays="US"', evaluate(*trial, holidays="US")[0], best)
    for name, (steps, before) in PANELS.items():
        rps, share = evaluate(panels[name], steps, [len(panels[name]) - steps])
        ratios.append(rps / before)
        yield Row(f"{name}: RPS", rps)
        yield Row(f"{name}: counts in the central 90%", share, 0.95, 0.85)
    yield Row("the twelve panels: geometric mean of the RPS, against 0.2.0", np.exp(np.log(ratios).mean()), 1.005)


def against_chronos_2(folder):
    ratios = []
    for name, peers in pd.read_csv(folder / "more_panels" / "peers.csv", index_col="panel").iterrows():
        origins = [int(origin) for origin in peers["origins"].split()]
        rps, share = evaluate(read_wide(folder, name, "more_panels"), peers["steps"], origins)
        ratios.append(rps / peers.reindex(PEERS).min())
        yield Row(f"{name}: RPS, against the best peer", ratios[-1], 1.05)
        yield Row(f"{name}: counts in the central 90%", share, 0.95, 0.85)
    yield Row("the six panels: geometric mean of those ratios", np.exp(np.log(ratios).mean()), 0.98)


def price_cut(folder):
    wide = read_wide(folder, "m5")
    exog = read_regressors(folder, "m5", wide)
    results = inarx.fit_many(wide.iloc[:1829], 28, formula="y ~ np.log(price)", exog=exog)
    usual, cut = (results.get_forecast(exog=exog.assign(price=exog["price"] * x)).total().mean() for x in (1, 0.8))
    yield Row("m5: share of the series that a 20% price cut lowers", (cut < usual).mean(), 0.1)
    yield Row("the same: largest multiple", (cut / usual).max(), 5)
    yield Row("m5: share of the series that are warned", (results.report["status"] == "warned").mean())


def scoring(folder, panels):
    """Time of `scores()` against that of the forecast, on the series whose counts are in the thousands."""
    for name, wide in {"hospital": panels["hospital"], "pbs": read_wide(folder, "pbs")}.items():
        wide = wide.loc[:, wide.mean() > 1_000].iloc[:, :50]
        for model in ("auto", inarx.INAR, inarx.INGARCH):
            make = partial(inarx.forecast_many, steps=12, model=model)
            make(wide.iloc[:-12, :2]).scores(wide.iloc[-12:])
            start = time.perf_counter()
            forecast = make(wide.iloc[:-12])
            making = time.perf_counter() - start
            label = f"{name}, {getattr(model, '__name__', model)}: time of scores(), against the forecast"
            yield Row(label, once(partial(forecast.scores, wide.iloc[-12:])) / making, 1)


def run(setup):
    if setup.data:
        panels = read_panels(setup.data)
        yield from accuracy(setup.data, panels)
        yield from against_chronos_2(setup.data)
        yield from price_cut(setup.data)
        yield from scoring(setup.data, panels)
    else:
        yield Row("accuracy, which needs --data", None)
    if setup.data and setup.statsforecast:
        peer = float(
            in_new_process(AUTO_ETS.format(path=str(setup.data / "carparts_wide.csv")), setup.statsforecast)[0]
        )
        ours = seconds(lambda: inarx.forecast_many(panels["car parts"].iloc[:-6], 6).summary_frame())[0]
        yield Row("car parts: time, against AutoETS", ours / peer, 0.03)
    else:
        yield Row("time against AutoETS, which needs --data and --statsforecast", None)
    small, large = sales(10_000), sales(100_000)
    few = seconds(lambda: inarx.forecast_many(small, 12))[0]
    daily = daily_sales(5_000)
    yield Row("5 million daily rows: seconds", once(lambda: inarx.forecast_many(daily, 28)))
    long = sales(10_000, 600)
    yield Row("10,000 series: time for 600 months, against 60", once(lambda: inarx.forecast_many(long, 12)) / few, 12)
    one, two = (min(once(lambda n=n: inarx.forecast_many(large, 12, n_jobs=n)) for _ in range(2)) for n in (1, 2))
    yield Row("100,000 series of 60 months: time, against 10,000", one / few, 12)
    yield Row("the same: speed of two workers, against one", one / two, at_least=1.5)
    yield Row("the same: gigabytes, with quantiles", peak_gigabytes(LARGE_RUN), 2)
    yield Row("minutes of one core for a million series", one / 6, 5)
    # The pool, which supplies the series that are all zeros, is learnt once. So its time is not scaled up.
    few, more = seconds(*(lambda n=n: inarx.forecast_many(small[: 60 * n], 12, inarx.INAR) for n in (3_000, 9_000)))
    yield Row("the same with model=INAR", (few + (more - few) * 997_000 / 6_000) / 60, 15)
    yield Row("the same, scaled plainly from 9,000 series", more * 1e6 / 9_000 / 60, 15)
