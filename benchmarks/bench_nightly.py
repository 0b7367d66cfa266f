"""A nightly job on the m5 panel: updates beside refits, the size of the state, and demand behind capped sales."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import inarx
from benchmarks.bench_panel import read_wide
from benchmarks.harness import Row

NIGHTS = STEPS = 28


def timed(call, *arguments):
    start = time.process_time()
    return call(*arguments), time.process_time() - start


def size(results):
    with tempfile.TemporaryDirectory() as folder:
        results.save(Path(folder) / "state")
        return (Path(folder) / "state").stat().st_size


def nightly(wide):
    """The nights end `STEPS` days before the data do, so that the last forecast can be scored."""
    start = len(wide) - NIGHTS - STEPS
    first = results = inarx.fit_many(wide.iloc[:start], STEPS)

    def update(results, stop):
        results = results.update(wide.iloc[stop - 1 : stop])
        return results, results.get_forecast()

    def refit(stop):
        return inarx.forecast_many(wide.iloc[:stop], STEPS)

    scores, update_times, refit_times = [], [], []
    for stop in range(start + 1, start + NIGHTS + 1):
        (results, forecast), seconds = timed(update, results, stop)
        update_times.append(seconds)
        if (stop - start) % 7 == 0:
            anew, seconds = timed(refit, stop)
            refit_times.append(seconds)
            scores.append([one.scores(wide.iloc[stop : stop + STEPS])["rps"].mean() for one in (forecast, anew)])
    updated, refitted = np.transpose(scores)
    yield Row(f"RPS after {NIGHTS} updates, against a refit", updated[-1] / refitted[-1], 1.005)
    yield Row("the same, over nights 7, 14, 21 and 28", updated.sum() / refitted.sum(), 1.005)
    yield Row("an update and its forecast, against a refit", np.median(update_times) / np.median(refit_times), 0.1)
    yield Row(f"the file after {NIGHTS} updates, against the fit's", size(results) / size(first), 1.01)
    shorter = inarx.fit_many(wide.iloc[start - 1000 : start], STEPS)
    per_series = [size(one) / len(one.report) for one in (first, shorter)]
    yield Row(f"the file of {start:,} days, against that of 1,000", per_series[0] / per_series[1], 1.05)
    yield Row("kilobytes a series", per_series[0] / 1e3)


def with_prices(count=1000, days=200, nights=5):
    """A night's update and forecast, with a price formula against without."""
    rng, dates = np.random.default_rng(0), pd.date_range("2024-01-01", periods=days + nights + STEPS)
    sales = pd.MultiIndex.from_product([range(count), dates], names=["unique_id", "ds"]).to_frame(index=False)
    sales["price"] = rng.choice([1.6, 2.0], len(sales))
    sales["y"] = rng.poisson(20 / sales["price"])

    def seconds_a_night(**options):
        results, seconds = inarx.fit_many(sales[sales["ds"] < dates[days]], STEPS, gaps="zero", **options), []
        for night in dates[days : days + nights]:
            exog = sales.loc[sales["ds"] > night, ["unique_id", "ds", "price"]] if options else None
            rows, start = sales[sales["ds"] == night], time.process_time()
            results = results.update(rows, exog=exog)
            seconds.append(time.process_time() - start)
            results.get_forecast()
            seconds.append(time.process_time() - start)
        return np.median(np.reshape(seconds, (-1, 2)), axis=0)

    update, both = seconds_a_night(formula="y ~ np.log(price)") / seconds_a_night()
    yield Row("an update with a price formula, against one without", update, 5)
    yield Row("the same with its forecast", both, 5)


def capped_demand(count=100, days=200):
    demand = np.random.default_rng(0).poisson(10, count * days)
    dates = np.tile(pd.date_range("2024-01-01", periods=days), count)
    sales = pd.DataFrame({"unique_id": np.arange(count).repeat(days), "ds": dates, "y": np.minimum(demand, 10)})
    forecast = inarx.forecast_many(sales.assign(sold_out=demand >= 10), 7, censored="sold_out")
    return Row("the mean of Poisson(10) demand, from sales capped at 10", forecast.predicted_mean.mean(), 10.3, 9.7)


def run(setup):
    yield capped_demand()
    yield from with_prices()
    if setup.data is None:
        yield Row("the nightly job needs --data", None)
    else:
        yield from nightly(read_wide(setup.data, "m5"))
