"""The seeded Monte Carlo study behind docs/evidence.md: python -m benchmarks.monte_carlo [names]."""

import argparse
import os
import warnings
import zlib
from dataclasses import dataclass, field

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import inarx

SIZES = (100, 500, 2000)
STEPS = 6


@dataclass(frozen=True)
class Study:
    """A true model and the ways to fit it. `fitted` overrides options in a misspecified fit.

    With `regressor`, the model gets a column "x" of uniform numbers, and with `trials`, from 10 to 30 trials a period.
    """

    name: str
    model: type
    params: dict
    options: dict = field(default_factory=dict)
    methods: tuple = ()
    cov_types: tuple = ("sandwich",)
    fitted: dict | None = None
    regressor: bool = False
    trials: bool = False

    @property
    def fits(self):
        return [
            (method, cov_type) for method in self.methods or tuple(self.model.estimators) for cov_type in self.cov_types
        ]

    def known_ahead(self, rows):
        """The regressor and trials in a slice of the rows, as keywords. They are the same in every sample."""
        uniforms = np.random.default_rng(0).random((rows.stop, 2))[rows]
        known = {"exog": pd.DataFrame({"x": uniforms[:, 0]})} if self.regressor else {}
        return known | ({"trials": 10 + np.floor(21 * uniforms[:, 1])} if self.trials else {})

    def truth(self, nobs):
        """A parameter given as a function is one of the length, so that a trend covers the same range."""
        return {name: value(nobs) if callable(value) else value for name, value in self.params.items()}


STUDIES = [
    Study("INAR(1)", inarx.INAR, {"alpha.L1": 0.5, "lambda": 2.0}),
    Study(
        "INAR(2), negbin",
        inarx.INAR,
        {"alpha.L1": 0.35, "alpha.L2": 0.25, "lambda": 2.0, "dispersion": 0.5},
        {"order": 2, "innovation": "negbin"},
    ),
    Study("INAR(1), zip", inarx.INAR, {"alpha.L1": 0.4, "lambda": 2.0, "inflation": 0.35}, {"innovation": "zip"}),
    Study("ZMGINAR", inarx.ZMGINAR, {"alpha": 0.35, "pi": 0.15, "mu": 2.0}),
    Study(
        "ZMGINAR, hidden regimes",
        inarx.ZMGINAR,
        {"alpha[1]": 0.15, "alpha[2]": 0.65, "pi": 0.05, "mu": 4.0, "p[1.1]": 0.9, "p[2.1]": 0.1},
        {"k_regimes": 2},
        ("mle",),
    ),
    Study(
        "BRCINAR(1)",
        inarx.BRCINAR,
        {
            "alpha[a].L1": 0.4,
            "lambda[a]": 3.0,
            "alpha[b].L1": 0.3,
            "lambda[b]": 4.0,
            "phi": 1.5,
            "var_alpha[a].L1": 0.08,
            "var_alpha[b].L1": 0.08,
            "sigma2[a]": 6.0,
            "sigma2[b]": 8.0,
        },
    ),
    Study("TimeVaryingPoisson", inarx.TimeVaryingPoisson, {"lambda0": 3.0, "lambda1": lambda n: 4 / n}),
    Study(
        "MixedPoisson",
        inarx.MixedPoisson,
        {"lambda[1]": 2.0, "lambda[2]": 9.0, "weight[1]": 0.3, "slope[1]": lambda n: 0.3 / n},
    ),
    Study(
        "CompoundPoisson",
        inarx.CompoundPoisson,
        {"lambda0[1]": 1.5, "lambda1[1]": lambda n: 0.5 / n, "lambda0[2]": 1.0, "lambda1[2]": lambda n: 0.5 / n},
    ),
    Study("GammaCox", inarx.GammaCox, {"lambda": 4.0, "nu": 3.0, "rho": 0.6}),
    Study(
        "ARMA(1, 1)",
        inarx.ARMA,
        {"const": 10.0, "ar.L1": 0.6, "ma.L1": 0.3, "sigma2": 2.0},
        {"order": (1, 1)},
        ("mle", "cls"),
    ),
    Study(
        "AR(2)",
        inarx.ARMA,
        {"const": 10.0, "ar.L1": 0.5, "ar.L2": 0.2, "sigma2": 2.0},
        {"order": (2, 0)},
        ("yule_walker",),
    ),
    Study("INGARCH(1, 1)", inarx.INGARCH, {"omega": 1.2, "alpha.L1": 0.35, "beta.L1": 0.35}),
    Study(
        "GLARMA(1, 0), negbin",
        inarx.GLARMA,
        {"const": 1.0, "x": 0.6, "ar.L1": 0.25, "dispersion": 0.2},
        {"order": (1, 0), "distribution": "negbin"},
        regressor=True,
    ),
    Study(
        "GLARMA(0, 1), binomial with score residuals",
        inarx.GLARMA,
        {"const": -0.8, "x": 0.6, "ma.L1": 0.4},
        {"distribution": "binomial", "residuals": "score"},
        regressor=True,
        trials=True,
    ),
    Study(
        "GLARMA(0, 1), compoisson",
        inarx.GLARMA,
        {"const": 1.0, "x": 0.6, "ma.L1": 0.15, "nu": 2.0},
        {"distribution": "compoisson"},
        regressor=True,
    ),
    Study(
        "Logit INGARCH(1, 1), betabinomial",
        inarx.INGARCH,
        {"omega": -0.4, "alpha.L1": 0.35, "beta.L1": 0.3, "x": 0.5, "dispersion": 0.06},
        {"link": "logit", "distribution": "betabinomial"},
        ("mle",),
        regressor=True,
        trials=True,
    ),
    Study(
        "Compoisson INGARCH(1, 1)",
        inarx.INGARCH,
        {"omega": 1.0, "alpha.L1": 0.35, "beta.L1": 0.3, "x": 1.5, "nu": 2.0},
        {"distribution": "compoisson"},
        ("mle",),
        regressor=True,
    ),
    Study(
        "EndemicEpidemic, six districts in a row",
        inarx.EndemicEpidemic,
        {
            "endemic.Intercept": 0.0,
            "endemic.cos52.1": 0.6,
            "endemic.sin52.1": 0.3,
            "own.Intercept": -1.0,
            "spread.Intercept": -1.1,
            "decay": 1.5,
            "dispersion": 0.3,
        },
        {
            "neighbours": np.abs(np.subtract.outer(np.arange(6), np.arange(6))),
            "endemic": "fourier(52, 1)",
            "decay": "power",
        },
    ),
    Study(
        "Poisson INGARCH on negbin data",
        inarx.INGARCH,
        {"omega": 2.0, "alpha.L1": 0.4, "dispersion": 0.4},
        {"order": (1, 0), "distribution": "negbin"},
        ("mle",),
        ("sandwich", "oim"),
        {"distribution": "poisson"},
    ),
]


def central_share(forecast, actual):
    """How much of each value's probability integral transform lies between 0.05 and 0.95. The mean is 0.9."""
    rows = np.arange(len(actual))
    upper = forecast.cdf(actual).to_numpy()[rows, rows]
    if actual.dtype.kind == "f":
        return 1.0 * ((upper > 0.05) & (upper < 0.95))
    lower = forecast.cdf(actual - 1).to_numpy()[rows, rows]
    return (upper.clip(0.05, 0.95) - lower.clip(0.05, 0.95)) / np.maximum(upper - lower, 1e-300)


def one_sample(study, nobs, seed, profiled):
    """For each fit: the errors, whether each interval covers, and the forecasts' shares; or None if it fails."""
    truth = study.truth(nobs)
    y = study.model.generate_sample(
        truth, nobs + STEPS, rng=seed, **study.options, **study.known_ahead(slice(nobs + STEPS))
    )
    model = study.model(y.iloc[:nobs], **study.options | (study.fitted or {}), **study.known_ahead(slice(nobs)))
    true = np.array([truth[name] for name in model.param_names])
    outcomes = []
    for method, cov_type in study.fits:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", category=inarx.InarxWarning)
            warnings.filterwarnings("error", category=ConvergenceWarning)
            try:
                results = model.fit(method, cov_type=cov_type)
                forecast = results.get_forecast(STEPS, **study.known_ahead(slice(nobs, nobs + STEPS)))
                shares = central_share(forecast, np.ravel(y.iloc[nobs:], order="F")).reshape(-1, STEPS).mean(axis=0)
            except (ValueError, ConvergenceWarning):
                outcomes.append(None)
                continue
            intervals = results.conf_int()
            if method == "mle" and (names := [name for name in profiled if name in truth]):
                intervals.loc[names] = results.conf_int(method="profile", cols=names)
        lower, upper = intervals.to_numpy().T
        outcomes.append((results.params.to_numpy() - true, (lower <= true) & (true <= upper), shares[[0, -1]]))
    return model.param_names, outcomes


def report(study, sizes, samples, n_jobs, profiled):
    estimates, forecasts = {}, {}
    for nobs in sizes:
        seeds = np.random.SeedSequence([zlib.crc32(study.name.encode()), nobs]).spawn(samples)
        runs = Parallel(n_jobs)(delayed(one_sample)(study, nobs, seed, profiled) for seed in seeds)
        for place, (method, cov_type) in enumerate(study.fits):
            label = method if len(study.cov_types) == 1 else f"{method}, {cov_type}"
            done = [outcomes[place] for _, outcomes in runs if outcomes[place] is not None]
            errors, covered, shares = map(np.array, zip(*done))
            for name, error, cover in zip(runs[0][0], errors.T, covered.T):
                figures = f"{error.mean():.2g} | {np.sqrt(np.mean(error**2)):.2g} | {100 * cover.mean():.1f}"
                estimates.setdefault((label, name), []).append(figures)
            first, last = 100 * shares.mean(axis=0)
            forecasts.setdefault(label, []).append(f"{100 - 100 * len(done) / samples:.1f} | {first:.1f} | {last:.1f}")

    truth = ", ".join(
        f"`{name}` = " + (f"{value(1):g}/n" if callable(value) else f"{value:g}")
        for name, value in study.params.items()
    )
    print(f"\n### {study.name}\n\n{truth}.\n")
    print("| method | parameter |" + "".join(f" bias, n = {nobs} | RMSE | cover |" for nobs in sizes))
    print("|" + " --- |" * (2 + 3 * len(sizes)))
    for (label, name), cells in estimates.items():
        print(f"| {label} | `{name}` | {' | '.join(cells)} |")
    print("\n| method |" + "".join(f" failed, n = {nobs} | step 1 | step {STEPS} |" for nobs in sizes))
    print("|" + " --- |" * (1 + 3 * len(sizes)))
    for label, cells in forecasts.items():
        print(f"| {label} | {' | '.join(cells)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the beginnings of the studies' names; all by default")
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--profile", nargs="+", default=[], help="parameters that get profile intervals under mle")
    arguments = parser.parse_args()
    for study in STUDIES:
        if study.name.startswith(tuple(arguments.names or [""])):
            report(study, arguments.sizes, arguments.samples, arguments.jobs, arguments.profile)


if __name__ == "__main__":
    main()
