"""Simulated weekly series of many kinds, with outbreaks in their history and in their last year."""

import numpy as np
import pandas as pd
from scipy import signal

# Each kind changes some of the defaults of `simulate`.
KINDS = {
    "variance in proportion to the mean": {},
    "variance grows with the mean's square": {"power": 1},
    "no past outbreaks": {"past": 0, "power": 0.5},
    "Poisson, no past outbreaks": {"past": 0, "extra": (1e-6, 1e-6)},
    "many past outbreaks": {"past": 1.5},
    "rare cases": {"level": (0.05, 1)},
    "thousands of cases": {"level": (500, 20_000), "extra": (2, 200), "power": 1},
    "two years of history": {"years": 2},
    "sharp season": {"peak": 3, "power": 1},
    "correlated weeks": {"correlation": 0.6, "past": 0.3},
    "wandering level": {"drift": 0.03},
    "a past change of level": {"shift": 0.7},
}


def simulate(
    series, rng, years=6, level=(1, 100), extra=(0.05, 4), power=0, past=0.6, peak=0, correlation=0, drift=0, shift=0
):
    """The counts, the cases that outbreaks added to them, and the quiet mean and variance, a column a series.

    `past` is the number of outbreaks in a year of history. The last 52 weeks have one.
    """
    weeks = 52 * (years + 1)
    t, size = np.arange(weeks)[:, None], (weeks, series)
    typical, extras = (np.exp(rng.uniform(*np.log(bounds), series)) for bounds in (level, extra))
    angle = 2 * np.pi * (t / 52.18 + rng.random(series))
    shape = rng.uniform(0, 0.8, series) * np.cos(angle) * (rng.random(series) < 0.75)
    shape += rng.uniform(0, 0.3, series) * np.cos(2 * angle + rng.uniform(0, 7, series)) * (rng.random(series) < 0.4)
    shape += rng.normal(0, 0.1, series) * (rng.random(series) < 0.6) * (t - weeks / 2) / 52
    shape += peak * np.exp(4 * (np.cos(angle) - 1)) + drift * rng.normal(size=size).cumsum(axis=0)
    shape += shift * rng.choice([-1, 1], series) * (t > rng.integers(52, weeks - 104, series)) if shift else 0
    mean = typical * np.exp(shape)
    extras = extras * np.exp(shape) ** power
    variance = mean * (1 + extras)
    if correlation:
        noise = signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], rng.normal(size=size), axis=0)
        spread = np.log1p(extras / mean)
        counts = rng.poisson(mean * np.exp(np.sqrt(spread) * noise - spread / 2))
    else:
        counts = rng.poisson(rng.gamma(mean / extras, extras))
    added = np.zeros(size, int)
    for one in range(series):
        onsets = [*rng.integers(0, weeks - 70, rng.poisson(past * years)), rng.integers(weeks - 50, weeks - 10)]
        for onset in onsets:
            cases = rng.poisson(rng.uniform(2, 10) * np.sqrt(variance[onset, one]))
            delays = rng.lognormal(rng.uniform(0, 1), 0.5, cases).astype(int)
            np.add.at(added[:, one], np.minimum(onset + delays, weeks - 1), 1)
    index = pd.date_range("2010-01-04", periods=weeks, freq="W-MON", name="week")
    return pd.DataFrame(counts + added, index), pd.DataFrame(added, index), mean, variance


def rates(alarms, added):
    """The percentages of quiet weeks with an alarm, and of outbreaks with an alarm in some week."""
    is_outbreak = added > 0
    found = (alarms & is_outbreak).any(axis=0)[is_outbreak.any(axis=0)]
    return 100 * alarms[~is_outbreak].mean(), 100 * found.mean()


def found_at(pvalues, added, percent):
    """The percentage of outbreaks found when at most `percent` of the quiet weeks have an alarm."""
    quiet = np.sort(pvalues[added == 0])
    return rates(pvalues < quiet[int(percent / 100 * len(quiet))], added)[1]
