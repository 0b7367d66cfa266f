"""The seeded Monte Carlo study behind docs/evidence.md: python -m benchmarks.monte_carlo [classes].

Each sample is fitted with every default, and with two regressors that have no effect: a dummy on three periods, and
a step at two thirds of the sample.
"""

import argparse
import os
import warnings
import zlib
from dataclasses import dataclass, field

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import inarx

STEPS = 12


@dataclass(frozen=True)
class Study:
    """A class, and the process from which its samples come, which by default is of that class too.

    `options` go to both. `bounded` names the parameters whose intervals are checked. `cost` divides the number of
    samples, for a class that is slow to fit.
    """

    model: type
    counts: str
    params: dict
    bounded: tuple = ()
    options: dict = field(default_factory=dict)
    source: type | None = None
    source_options: dict = field(default_factory=dict)
    cost: int = 1

    def draw(self, nobs, seed):
        options = self.source_options | ({} if self.source else self.options)
        return (self.source or self.model).generate_sample(self.params, nobs, rng=seed, **options)

    def build(self, y, exog):
        if self.model is inarx.EndemicEpidemic:
            return self.model(y, endemic="rare + step", exog=exog, **self.options)
        return self.model(y, exog, **self.options)


THINNED = {"alpha.L1": 0.4, "lambda": 6.0}
LINEAR = {"omega": 3.0, "alpha.L1": 0.4, "beta.L1": 0.3}
LOG_LINEAR = {"omega": 0.7, "alpha.L1": 0.4, "beta.L1": 0.3}
MOVING = {"const": 2.3, "ma.L1": 0.1}
LEVEL = {"lambda": 10.0}
PAIR = {"alpha[a].L1": 0.4, "lambda[a]": 6.0, "alpha[b].L1": 0.3, "lambda[b]": 4.0, "phi": 1.5}
PAIR |= {"var_alpha[a].L1": 0.02, "var_alpha[b].L1": 0.02}
REGIONS = {"endemic.Intercept": 1.5, "own.Intercept": -1.0, "spread.Intercept": -2.5}
BORDERS = {"neighbours": 1 - np.eye(6)}
WIDE = {"dispersion": 0.2}
LAGS = ("alpha.L1", "beta.L1")

STUDIES = [
    Study(inarx.INAR, "Poisson", THINNED, ("alpha.L1",)),
    Study(inarx.INAR, "overdispersed", THINNED | WIDE, ("alpha.L1", "dispersion")),
    Study(inarx.INGARCH, "Poisson", LINEAR, ("omega", *LAGS)),
    Study(inarx.INGARCH, "overdispersed", LINEAR | WIDE, ("omega", *LAGS, "dispersion")),
    Study(inarx.INGARCH, "Poisson, log link", LOG_LINEAR, LAGS, {"link": "log"}),
    Study(inarx.INGARCH, "overdispersed, log link", LOG_LINEAR | WIDE, (*LAGS, "dispersion"), {"link": "log"}),
    Study(inarx.GLARMA, "Poisson", MOVING),
    Study(inarx.GLARMA, "overdispersed", MOVING | WIDE, ("dispersion",)),
    Study(inarx.UnobservedComponents, "Poisson", LEVEL, source=inarx.INAR, cost=2),
    Study(inarx.UnobservedComponents, "overdispersed", LEVEL | WIDE, ("dispersion",), source=inarx.INAR, cost=2),
    Study(inarx.ARMA, "Poisson", THINNED, source=inarx.INAR),
    Study(inarx.ARMA, "overdispersed", THINNED | WIDE, source=inarx.INAR),
    Study(inarx.TimeVaryingPoisson, "Poisson", LEVEL, source=inarx.INAR),
    Study(inarx.TimeVaryingPoisson, "overdispersed", LEVEL | WIDE, source=inarx.INAR),
    Study(inarx.CompoundPoisson, "Poisson", LEVEL, source=inarx.INAR, cost=2),
    Study(inarx.CompoundPoisson, "overdispersed", LEVEL | WIDE, source=inarx.INAR, cost=2),
    Study(inarx.MixedPoisson, "Poisson", LEVEL, source=inarx.INAR, cost=3),
    Study(inarx.MixedPoisson, "overdispersed", LEVEL | WIDE, source=inarx.INAR, cost=3),
    Study(inarx.GammaCox, "Poisson", LEVEL, source=inarx.INAR, cost=3),
    Study(inarx.GammaCox, "overdispersed", LEVEL | {"nu": 5.0, "rho": 0.5}, ("nu", "rho"), cost=3),
    Study(inarx.BRCINAR, "Poisson", PAIR | {"sigma2[a]": 6.0, "sigma2[b]": 4.0}, ("alpha[a].L1",), cost=2),
    Study(
        inarx.BRCINAR,
        "overdispersed",
        PAIR | {"sigma2[a]": 13.0, "sigma2[b]": 8.0},
        ("alpha[a].L1", "sigma2[a]"),
        cost=2,
    ),
    Study(inarx.EndemicEpidemic, "Poisson", REGIONS | {"dispersion": 0.0}, (), BORDERS, cost=2),
    Study(inarx.EndemicEpidemic, "overdispersed", REGIONS | WIDE, ("dispersion",), BORDERS, cost=2),
]


def regressors(nobs):
    t = np.arange(nobs + STEPS)
    rare = np.isin(t, [nobs // 5, nobs // 2, 4 * nobs // 5])
    return pd.DataFrame({"rare": rare, "step": t >= 2 * nobs // 3}, dtype=float)


def one_sample(study, nobs, seed, forecasts):
    """Whether each test rejects and each interval covers. A fit that fails has only that to say."""
    y = study.draw(nobs + STEPS, seed)
    x = regressors(nobs)
    outcome = {"failed": False}
    with warnings.catch_warnings(action="ignore"):
        try:
            results = study.build(y[:nobs], x[:nobs]).fit()
            if forecasts:
                band = results.get_forecast(STEPS, exog=x[nobs:]).total().summary_frame()
                total = np.ravel(y[nobs:].sum())
                outcome["total"] = np.mean((band["lower"].to_numpy() <= total) & (total <= band["upper"].to_numpy()))
        except ValueError:
            return {"failed": True}
    for name in x:
        outcome[name] = (results.pvalues.filter(like=name) < 0.05).mean()
    intervals = results.conf_int()
    for name in study.bounded:
        # Where the Poisson law is chosen, there is no dispersion, and so no interval to check.
        if name in intervals.index:
            outcome[name] = intervals.loc[name, 0] <= study.params[name] <= intervals.loc[name, 1]
    return outcome


def report(study, arguments):
    shares = {}
    for nobs in arguments.sizes:
        key = zlib.crc32(f"{study.model.__name__} {study.counts}".encode())
        seeds = np.random.SeedSequence([key, nobs]).spawn(arguments.samples // study.cost)
        runs = Parallel(arguments.jobs)(delayed(one_sample)(study, nobs, seed, arguments.forecasts) for seed in seeds)
        shares[nobs] = 100 * pd.DataFrame(runs, dtype=float).mean()
    table = pd.DataFrame(shares).reindex(["rare", "step", "total", "failed", *study.bounded])
    cells = [" / ".join(f"{share:.0f}" for share in table.loc[name]) for name in ("rare", "step", "total", "failed")]
    middle = table.iloc[:, len(shares) // 2]
    bounded = ", ".join(f"`{name}` {middle[name]:.0f}" for name in study.bounded)
    print(f"| {study.model.__name__} | {study.counts} | {len(seeds)} | {' | '.join(cells)} | {bounded} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("classes", nargs="*", help="the beginnings of the classes' names; all by default")
    parser.add_argument("--sizes", type=int, nargs="+", default=(50, 100, 500))
    parser.add_argument("--samples", type=int, default=600)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--forecasts", action=argparse.BooleanOptionalAction, default=True)
    arguments = parser.parse_args()
    print("| class | counts | samples | rare dummy | step | total | failed | bounded parameters |")
    print("|" + " --- |" * 8)
    for study in STUDIES:
        if study.model.__name__.startswith(tuple(arguments.classes or [""])):
            report(study, arguments)


if __name__ == "__main__":
    main()
