"""The limits, each in a process capped at 6 GB of address space: the seconds that a job or its refusal takes."""

import subprocess
import sys

from benchmarks.harness import Row

PRELUDE = """
import resource, time, warnings
resource.setrlimit(resource.RLIMIT_AS, (6 * 10**9, 6 * 10**9))
import numpy as np, pandas as pd, inarx
warnings.filterwarnings("ignore", category=inarx.InarxWarning)
def build(name, nobs, mean=4, **options):
    series = {"BRCINAR": 2, "EndemicEpidemic": 100}.get(name, 1)
    noise = np.random.default_rng(0).poisson(mean, (nobs, series))
    return getattr(inarx, name)(noise.squeeze(), **options)
def work(name, nobs, mean=4, steps=12, **options):
    return build(name, nobs, mean, **options).fit().get_forecast(steps).conf_int()
def formula(terms, nobs):
    return inarx.INAR.from_formula(f"y ~ {terms}", pd.DataFrame({"y": np.arange(nobs) % 5}))
"""
# Each model at about the most rows that the estimate of memory allows it.
AT_THE_LIMIT = [
    ("INAR", 50_000_000, ""),
    ("INGARCH", 6_800_000, "distribution='poisson'"),
    ("INGARCH", 5_500_000, "link='log'"),
    ("GLARMA", 6_800_000, ""),
    ("GLARMA", 5_500_000, "order=(1, 1)"),
    ("ARMA", 9_900_000, "order=(1, 1)"),
    ("ZMGINAR", 11_000_000, ""),
    ("BRCINAR", 2_800_000, ""),
    ("TimeVaryingPoisson", 14_000_000, ""),
    ("CompoundPoisson", 9_000_000, ""),
    ("MixedPoisson", 9_000_000, ""),
]
WITHIN = {
    "INAR, counts near 10 million": "work('INAR', 500, 9_900_000)",
    "INAR, lag 10,000": "work('INAR', 30_000, order=[1, 10_000])",
    "describe on 50 million counts": "inarx.describe(np.random.default_rng(0).poisson(4, 50_000_000))",
    "100 million simulated values": "build('ARMA', 100).fit().simulate(1_000, 100_000)",
    "a table of 200 million probabilities": "build('INAR', 100).fit().get_forecast(1_000).pmf(range(200_000))",
}
BEYOND = {
    "a count": "inarx.INAR([1, 2, 10**7 + 1])",
    "the rows": "inarx.INAR.generate_sample([0.5, 2], 10**9)",
    "the steps": "work('INAR', 100, steps=10**9)",
    "the lags": "work('INAR', 100, order=10**9)",
    "the paths": "build('INAR', 100).fit().simulate(10**5, 10**5)",
    "a fit": "build('INGARCH', 13_000_000).fit()",
    "a season": "formula('season(8760)', 100)",
    "the harmonics": "formula('fourier(8760, 4000)', 20_000)",
    "a table of probabilities": "build('INAR', 100).fit().get_forecast(1_000).pmf(range(10**6))",
}


def capped(model, statement):
    """The statement's seconds once the model is compiled, or infinity if it fails or meets a cap."""
    timed = f"start = time.process_time()\n{statement}\nprint(time.process_time() - start)"
    code = f"{PRELUDE}\nwork({model!r}, 100)\n{timed}"
    try:
        run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    except subprocess.CalledProcessError as error:
        print((error.stderr or "out of time").strip().splitlines()[-1], file=sys.stderr)
        return float("inf")
    return float(run.stdout)


def run(setup):
    for model, nobs, options in AT_THE_LIMIT:
        name = f"{model}({options}), {nobs:,} rows: fit and forecast"
        yield Row(name, capped(model, f"work({model!r}, {nobs}, {options})"))
    for label, call in WITHIN.items():
        yield Row(label, capped("INAR", call))
    for label, call in BEYOND.items():
        refused = f"try:\n    {call}\nexcept ValueError:\n    pass\nelse:\n    raise SystemExit('no error')"
        yield Row(f"the error beyond the limit on {label}", capped("INAR", refused), 1)
