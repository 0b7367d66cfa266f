"""Sums across series: how often the 90% interval for a whole panel's sum holds, and what it costs."""

import time
import warnings

import numpy as np
import pandas as pd

import inarx
from benchmarks.bench_panel import PANELS, read_panels, sales
from benchmarks.harness import Row

ORIGINS = 12


def read_all(folder):
    """Each of the twelve panels as a wide frame, with its number of steps."""
    panels = {name: (wide, PANELS[name][0]) for name, wide in read_panels(folder).items()}
    for name, steps in pd.read_csv(folder / "panels" / "peers.csv", index_col=0)["steps"].items():
        panels[name] = pd.read_csv(folder / "panels" / f"{name}.csv", index_col=0, parse_dates=True), steps
    return panels


def origins_of(length, steps, count=ORIGINS):
    """The last origins, a horizon apart, or closer where that would leave less than half the rows to learn from."""
    stride = int(np.clip((length // 2 - steps) // (count - 1), 1, steps))
    return [origin for origin in range(length - steps, 0, -stride)[:count] if origin >= length // 2]


def complete_series(wide, origin, steps):
    """The series that have begun by the origin and have every count after it, since only they have a known sum."""
    later = wide.iloc[origin : origin + steps]
    return wide.loc[:, wide.iloc[:origin].notna().any() & later.notna().all()]


def coverage(wide, steps):
    """The shares of the sums inside their intervals: by period, over the horizon, and by period if independent."""
    periods, totals, independent = [], [], []
    for origin in origins_of(len(wide), steps):
        if (kept := complete_series(wide, origin, steps)).shape[1] < 2:
            continue
        forecast = inarx.forecast_many(kept.iloc[:origin], steps)
        summed, actual = forecast.aggregate(), kept.iloc[origin : origin + steps].sum(axis=1).to_numpy()
        lower, upper = summed.conf_int(0.1).to_numpy().T
        periods += list((lower <= actual) & (actual <= upper))
        lower, upper = summed.total().conf_int(0.1)
        totals.append(lower <= actual.sum() <= upper)
        deviations = np.sqrt(forecast.variance.groupby(level=-1).sum().to_numpy())
        independent += list(np.abs(actual - summed.predicted_mean.to_numpy()) <= 1.645 * deviations)
    return np.mean(periods), np.mean(totals), np.mean(independent)


def cpu_seconds(action):
    start = time.process_time()
    return action(), time.process_time() - start


def run(setup):
    if setup.data:
        shares = []
        for name, (wide, steps) in read_all(setup.data).items():
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", inarx.InarxWarning)
                shares.append(coverage(wide, steps))
            yield Row(f"{name}: sums inside their 90% interval", shares[-1][0], at_least=0.7)
        periods, totals, independent = np.mean(shares, axis=0)
        yield Row("the mean over the panels", periods, at_least=0.82)
        yield Row("the same, against its upper bound", periods, 0.97)
        yield Row("the same for the sums over the whole horizon", totals)
        yield Row("the same by period, if the series were independent", independent)
    else:
        yield Row("coverage, which needs --data", None)
    inarx.forecast_many(sales(100), 12).aggregate()
    times = []
    for count in (5_000, 20_000):
        data = sales(count)
        forecast, plain = cpu_seconds(lambda data=data: inarx.forecast_many(data, 12))
        times.append(cpu_seconds(forecast.aggregate)[1])
    yield Row("20,000 series: time of the first sum, against the forecast", times[1] / plain)
    yield Row("the same, against 5,000 series", times[1] / times[0], 4.8)
