"""Outbreak alarms: false alarms and outbreaks found, in percent, and the time beside a Poisson GLM."""

import numpy as np
import pandas as pd
from scipy import stats

import inarx
from benchmarks.harness import Row, glm, once, ratio
from benchmarks.outbreak_series import KINDS, found_at, rates, simulate

# The percentage of the quiet weeks of outbreaks.csv in which R's farringtonFlexible alarms, at alpha = 0.01.
FARRINGTON = 0.71
SERIES = 100


def last_year(counts, column, **options):
    return inarx.monitor(counts, start=-52, **options)[column].to_numpy().reshape(-1, 52).T


def histories():
    """The weeks with an alarm in the year after a change, where about 0.5 are due to chance."""
    t = np.arange(416)
    weeks = pd.date_range("2015-01-05", periods=len(t), freq="W-MON")
    number = weeks.isocalendar()["week"].to_numpy(int)
    factors = {
        "a return after 18 months at a quarter": np.interp(t, [285, 286, 363, 364], [1, 0.25, 0.25, 1]),
        "the same, spread over half a year": np.interp(t, [285, 286, 363, 390], [1, 0.25, 0.25, 1]),
        "a dip and a catch-up at every Christmas": np.select(
            [number >= 52, number == 1, number == 2], [0.4, 0.7, 1.5], 1
        ),
        "a lasting doubling": np.where(t < 364, 1, 2),
    }
    for name, factor in factors.items():
        mean = 200 * factor * np.exp(0.6 * np.cos(2 * np.pi * t / 52.18))
        counts = np.random.default_rng(3000).negative_binomial(100, 100 / (100 + mean[:, None]), (len(t), 50))
        yield Row(f"{name}: weeks with an alarm", last_year(pd.DataFrame(counts, weeks), "alarm").sum() / 50)


def germany(path):
    table = pd.read_csv(path, index_col=0, parse_dates=True).asfreq("W")
    for name, counts in table.items():
        counts = counts.loc[counts.first_valid_index() : counts.last_valid_index()].fillna(0)
        alarms = inarx.monitor(counts, start="2017-01-01")["alarm"]
        yield Row(f"{name} from 2017 on: weeks with an alarm", 100 * alarms.mean())
        yield Row(f"{name}: number of alarms in 2021 and 2022", alarms["2021":"2022"].sum())
    longest = table["influenza"].dropna().asfreq("W", fill_value=0)
    yield Row("a year after 24 of influenza, in GLM fits", ratio(lambda: inarx.monitor(longest, -52), glm(longest)), 20)


def run(setup):
    salmonella = inarx.datasets.load("salmonella").loc[:"2011", "cases"]
    caught = inarx.monitor(salmonella, start=-52).loc["2011-11-07":"2011-11-21", "alarm"].sum()
    yield Row("salmonella: alarms in the weeks of 7, 14 and 21 November 2011", caught, at_least=3)
    one = simulate(1, np.random.default_rng(0))[0][0]
    for name, counts in (("a simulated series", one), ("salmonella", salmonella)):
        yield Row(f"a year of {name}, in GLM fits", ratio(lambda y=counts: inarx.monitor(y, -52), glm(counts)), 20)
    many = simulate(5000, np.random.default_rng(0))[0]
    times = [once(lambda n=n: inarx.monitor(many.iloc[:, :n], -52)) / n for n in (500, 5000)]
    yield Row("the time for each of 5,000 series, over that for each of 500", times[1] / times[0], 1.5)
    yield from histories()
    if setup.data is None:
        yield Row("outbreaks.csv needs --data", None)
    else:
        counts, added = (pd.read_csv(setup.data / f"outbreaks{end}.csv", index_col=0) for end in ("", "_added"))
        pvalues, added = last_year(counts, "pvalue"), added.to_numpy()[-52:]
        yield Row("outbreaks.csv: quiet weeks with an alarm", rates(pvalues <= 0.01, added)[0], 1.2, 0.4)
        yield Row("outbreaks.csv: found at Farrington's rate", found_at(pvalues, added, FARRINGTON), at_least=62)
        plain = last_year(counts, "pvalue", memory=False)
        yield Row("outbreaks.csv: the same with memory=False", found_at(plain, added, FARRINGTON))
        yield from germany(setup.data / "germany_weekly.csv")
    for seed, (kind, options) in enumerate(KINDS.items(), 1000):
        counts, added, mean, variance = simulate(SERIES, np.random.default_rng(seed), **options)
        pvalues, added = last_year(counts, "pvalue"), added.to_numpy()[-52:]
        known = stats.nbinom.sf(counts.to_numpy() - 1, mean**2 / (variance - mean), mean / variance)[-52:]
        yield Row(f"{kind}: quiet weeks with an alarm", rates(pvalues <= 0.01, added)[0])
        yield Row(f"{kind}: found at Farrington's rate", found_at(pvalues, added, FARRINGTON))
        yield Row(f"{kind}: found by single weeks with the true mean and variance", found_at(known, added, FARRINGTON))
    for kind in ("no past outbreaks", "rare cases", "correlated weeks"):
        counts, added, *_ = simulate(SERIES, np.random.default_rng(2000), **KINDS[kind])
        alarms = last_year(counts - added, "cusum_alarm", cusum=100)
        yield Row(f"{kind}: weeks between false alarms of the sum, for 100 wanted", 1 / alarms.mean())
