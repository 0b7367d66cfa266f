"""Outbreak alarms: false alarms and outbreaks found, in percent, and the time beside a Poisson GLM."""

import numpy as np
import pandas as pd
from scipy import stats

import inarx
from benchmarks.harness import Row, glm, ratio
from benchmarks.outbreak_series import KINDS, found_at, rates, simulate

# The percentage of the quiet weeks of outbreaks.csv in which R's farringtonFlexible alarms, at alpha = 0.01.
FARRINGTON = 0.71
SERIES = 100


def last_year(counts, column, **options):
    return inarx.monitor(counts, start=-52, **options)[column].to_numpy().reshape(-1, 52).T


def run(setup):
    salmonella = inarx.datasets.load("salmonella").loc[:"2011", "cases"]
    caught = inarx.monitor(salmonella, start=-52).loc["2011-11-07":"2011-11-21", "alarm"].sum()
    yield Row("salmonella: alarms in the weeks of 7, 14 and 21 November 2011", caught, at_least=3)
    one = simulate(1, np.random.default_rng(0))[0][0]
    for name, counts in (("a simulated series", one), ("salmonella", salmonella)):
        yield Row(f"a year of {name}, in GLM fits", ratio(lambda y=counts: inarx.monitor(y, -52), glm(counts)), 20)
    if setup.data is None:
        yield Row("outbreaks.csv needs --data", None)
    else:
        counts, added = (pd.read_csv(setup.data / f"outbreaks{end}.csv", index_col=0) for end in ("", "_added"))
        pvalues, added = last_year(counts, "pvalue"), added.to_numpy()[-52:]
        yield Row("outbreaks.csv: quiet weeks with an alarm", rates(pvalues <= 0.01, added)[0], 1.2, 0.4)
        yield Row("outbreaks.csv: found at Farrington's rate", found_at(pvalues, added, FARRINGTON), at_least=62)
        plain = last_year(counts, "pvalue", memory=False)
        yield Row("outbreaks.csv: the same with memory=False", found_at(plain, added, FARRINGTON))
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
