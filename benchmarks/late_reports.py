"""Simulated reports with delays, and the scores of nowcasts."""

import numpy as np
import pandas as pd

LEVELS = np.array([0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975])
KINDS = {
    "steady delays": {},
    "small counts": {"mean": 3},
    "delays that vary from week to week": {"mean": 1000, "jitter": 0.3},
    "drifting delays": {"drift": 0.03},
    "each series its own delays": {"apart": 0.7},
    "retractions": {"retracted": 0.15},
    "cases in batches": {"mean": 100, "batch": 10},
    "no reports in the last week": {"silent": True},
    "daily, with slow weekends": {"daily": True, "mean": 50},
}


def simulate(count, rng, mean=100, jitter=0, drift=0, apart=0, retracted=0, batch=1, silent=False, daily=False, n=80):
    """Reports of epidemic waves, and the last period. Most options act on the logit of the chance of a report."""
    periods, delays = np.arange(n), np.arange(10 if daily else 4)
    waves = 0.7 * np.sin(2 * np.pi * (periods / 45 + rng.random((count, 1))))
    rates = mean * np.exp(waves + rng.normal(0, 0.05, (count, n)).cumsum(axis=1)) * rng.gamma(100, 0.01, (count, n))
    arrival = periods[:, None] + delays
    logits = -0.5 * daily + drift * (arrival - n) + apart * rng.normal(size=(count, 1, 1))
    logits = logits + jitter * rng.normal(size=(count, *arrival.shape)) - 2.5 * daily * (arrival % 7 >= 5)
    chances = 1 / (1 + np.exp(-logits))
    chances[..., -1] = 1
    chances[:, silent & (arrival == n - 1)] = 0
    waiting, reports = rng.poisson(rates), np.zeros(chances.shape, int)
    for delay in delays:
        reports[..., delay] = rng.binomial(waiting, chances[..., delay])
        waiting -= reports[..., delay]
    mistaken = rng.poisson(retracted * rates)
    reports[..., 0] += mistaken
    reports[..., 2] -= mistaken
    series, period, delay = reports.nonzero()
    dates = pd.date_range("2024-01-01", periods=n + len(delays), freq="D" if daily else "W-MON")
    columns = {"unique_id": series, "ds": dates[period], "reported": dates[period + delay]}
    return pd.DataFrame(columns | {"y": batch * reports[series, period, delay]}), dates[n - 1]


def plain_quantiles(reports, now, steps):
    """What is known, times the quantiles of final over known at the same delay in the last 26 complete periods."""
    step = pd.Series(reports["ds"].unique()).sort_values().diff().min()
    reports = reports.assign(delay=(reports["reported"] - reports["ds"]) // step)
    table = reports.pivot_table("y", ["unique_id", "ds"], "delay", "sum")
    rows = pd.MultiIndex.from_product([table.index.levels[0], [now - step * k for k in range(26 + steps)][::-1]])
    known = table.reindex(rows).fillna(0).to_numpy().cumsum(axis=1).reshape(-1, 26 + steps, steps + 1)
    ratios = known[:, :26, -1:] / np.where(known[:, :26, :-1] > 0, known[:, :26, :-1], np.nan)
    factors = np.nan_to_num(np.nanquantile(ratios, LEVELS, axis=1), nan=1)[..., ::-1]
    return (factors * known[:, 26 + np.arange(steps), np.arange(steps)[::-1]]).reshape(len(LEVELS), -1).T


def finals(reports, index):
    return reports.groupby(["unique_id", "ds"])["y"].sum().reindex(index, fill_value=0).to_numpy()


def score(quantiles, actual):
    """Twice the mean pinball loss."""
    errors = actual[:, None] - quantiles
    return 2 * np.maximum(LEVELS * errors, (LEVELS - 1) * errors).mean()


def covered(lower, upper, actual):
    return 100 * np.mean((lower <= actual) & (actual <= upper))
