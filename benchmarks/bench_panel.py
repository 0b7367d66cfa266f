"""Many series: the accuracy of `forecast_many` on held-out months, and its time and memory."""

import numpy as np
import pandas as pd

import inarx
from benchmarks.harness import Row, in_new_process, once, peak_gigabytes, seconds

# The months held out, and the bounds on the RPS and the RMSE.
PANELS = {"car parts": (6, 0.305, 1.040), "burglaries": (12, 1.90, None), "hospital": (12, 12.3, None)}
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


def accuracy(panels):
    for name, (steps, rps, rmse) in PANELS.items():
        past, later = panels[name].iloc[:-steps], panels[name].iloc[-steps:]
        forecast = inarx.forecast_many(past, steps)
        scores = forecast.scores(later).mean()
        yield Row(f"{name}: RPS", scores["rps"], rps)
        yield Row(f"{name}: RMSE", np.sqrt(scores["sqerror"]), rmse)
        yield Row(f"{name}: totals above their 90% quantile", (later.sum() > forecast.total().quantile(0.9)).mean())


def run(setup):
    if setup.data:
        panels = read_panels(setup.data)
        yield from accuracy(panels)
    else:
        yield Row("accuracy, which needs --data", None)
    if setup.data and setup.statsforecast:
        peer = float(
            in_new_process(AUTO_ETS.format(path=str(setup.data / "carparts_wide.csv")), setup.statsforecast)[0]
        )
        ours = seconds(lambda: inarx.forecast_many(panels["car parts"].iloc[:-6], 6).summary_frame())[0]
        yield Row("car parts: time, against AutoETS", ours / peer, 0.1)
    else:
        yield Row("time against AutoETS, which needs --data and --statsforecast", None)
    small, large = sales(10_000), sales(100_000)
    few = seconds(lambda: inarx.forecast_many(small, 12))[0]
    one, two = (min(once(lambda n=n: inarx.forecast_many(large, 12, n_jobs=n)) for _ in range(2)) for n in (1, 2))
    yield Row("100,000 series of 60 months: time, against 10,000", one / few, 12)
    yield Row("the same: speed of two workers, against one", one / two, at_least=1.5)
    yield Row("the same: gigabytes, with quantiles", peak_gigabytes(LARGE_RUN), 2)
    yield Row("minutes of one core for a million series", one / 6)
    separate = seconds(lambda: inarx.forecast_many(small[:30_000], 12, inarx.INAR))[0]
    yield Row("the same with model=INAR", separate * 2_000 / 60)
