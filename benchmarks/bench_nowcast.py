"""Nowcasts: scores and coverage on simulated and real reports, and the time beside a Poisson GLM."""

import numpy as np
import pandas as pd

import inarx
from benchmarks.harness import Row, glm, once, ratio
from benchmarks.late_reports import KINDS, LEVELS, covered, finals, plain_quantiles, score, simulate


def judge(reports, dates, steps):
    """The score, that of the plain method, and the coverage of the 95% intervals."""
    figures = []
    for now in dates:
        result = inarx.nowcast(reports, now=now, max_delay=steps)
        actual, quantiles = finals(reports, result.index), result.quantile(LEVELS).to_numpy()
        plain = score(plain_quantiles(reports, now, steps), actual)
        figures.append((score(quantiles, actual), plain, covered(quantiles[:, 0], quantiles[:, -1], actual)))
    return np.mean(figures, axis=0)


def next_week(reports, dates, model="auto"):
    """The error of the forecasts' sum and the coverage of their 90% intervals, in percent."""
    frames = []
    for now in dates:
        forecast = inarx.forecast_many(reports, 1, model, reported="reported", end=now)
        frames.append([forecast.predicted_mean, *forecast.conf_int(0.1).to_numpy().T, finals(reports, forecast.index)])
    mean, lower, upper, actual = np.concatenate(frames, axis=1)
    return 100 * (mean.sum() / actual.sum() - 1), covered(lower, upper, actual)


def alarms_in_time(reports, dates):
    """Of the alarms that the final counts give in the newest week: their number, those raised at once, and others."""
    alarms = []
    for now in dates:
        final = reports[reports["ds"] <= now].drop(columns="reported")
        later = inarx.monitor(final, duplicates="sum", gaps="missing")["alarm"]
        alarms.append([later, inarx.monitor(reports, reported="reported", end=now)["alarm"]])
    later, at_once = np.concatenate(alarms, axis=1)
    return later.sum(), (later & at_once).sum(), (~later & at_once).sum()


def thinned(reports, share, rng):
    """Each case is kept by chance. A retraction takes back cases that are there, the latest first."""
    rows = []
    for (series, period), own in reports.groupby(["unique_id", "ds"]):
        is_kept = rng.random(own["y"].cumsum().max()) < share
        totals = [is_kept[:total].sum() for total in own["y"].cumsum()]
        rows += [(series, period, *row) for row in zip(own["reported"], np.diff(totals, prepend=0))]
    return pd.DataFrame(rows, columns=reports.columns)


def real(folder):
    reports = pd.read_csv(folder / "sari_reports.csv", parse_dates=["week", "reported"])
    reports = reports.set_axis(["unique_id", "ds", "reported", "y"], axis=1).sort_values("reported")
    peer = pd.read_csv(folder / "sari_peer.csv", parse_dates=["now"])
    ours, plain, coverage = judge(reports, peer["now"], 4)
    yield Row("severe respiratory infections: score", ours, 42)
    yield Row("that of the plain method", plain)
    yield Row("that of the hub's nowcast", peer["score"].mean())
    yield Row("coverage of the 95% intervals", coverage, 98, 90)
    bias, coverage = next_week(reports, peer["now"])
    yield Row("next week's forecast: error of the mean, in percent", bias, 5, -5)
    yield Row("coverage of its 90% intervals", coverage, at_least=80)
    names = "alarms on the final counts", "of those, raised in the first week", "other alarms in the first week"
    yield from map(Row, names, alarms_in_time(reports, peer["now"][peer["now"] > "2024-11"]))
    ours, plain, coverage = judge(thinned(reports, 0.005, np.random.default_rng(0)), peer["now"], 4)
    yield Row("one case in 200: score over the plain method's", ours / plain, 1)
    yield Row("one case in 200: coverage of the 95% intervals", coverage, at_least=90)


def speed():
    def timed(count):
        reports, now = simulate(count, np.random.default_rng(0), n=156)
        return reports, lambda: inarx.nowcast(reports, now=now).summary_frame()

    reports, one = timed(1)
    yield Row("three years of one weekly series, in GLM fits", ratio(one, glm(reports.groupby("ds")["y"].sum())), 20)
    yield Row("time of a series among 5,000, over that among 500", once(timed(5000)[1]) / once(timed(500)[1]) / 10, 1.3)


def run(setup):
    yield from speed()
    for seed, (kind, options) in enumerate(KINDS.items(), 100):
        reports, now = simulate(300, np.random.default_rng(seed), **options)
        ours, plain, coverage = judge(reports, [now], 9 if "daily" in options else 3)
        yield Row(f"{kind}: score over the plain method's", ours / plain, 1)
        yield Row(f"{kind}: coverage of the 95% intervals", coverage, at_least=90)
    yield from [Row("sari_reports.csv needs --data", None)] if setup.data is None else real(setup.data)
