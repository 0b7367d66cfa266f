"""The stated limits, each in a process capped at 6 GB of address space and 120 seconds: the seconds that it takes."""

import subprocess
import sys

from benchmarks.harness import Row

SECONDS = 120
PRELUDE = """
import resource, time, warnings
resource.setrlimit(resource.RLIMIT_AS, (6 * 10**9, 6 * 10**9))
import numpy as np, inarx
warnings.filterwarnings("ignore", category=inarx.InarxWarning)
def counts(nobs, mean, series=1):
    noise = np.random.default_rng(0).poisson(mean / 2, (nobs + 1, series))
    return (noise[1:] + noise[:-1]).squeeze()
def work(name, nobs, mean, steps=12, **options):
    y = counts(nobs, mean, 2 if name == "BRCINAR" else 1)
    return getattr(inarx, name)(y, **options).fit().get_forecast(steps).conf_int()
"""
MODELS = (
    *("INAR", "INGARCH", "ZMGINAR", "BRCINAR", "ARMA"),
    *("TimeVaryingPoisson", "MixedPoisson", "CompoundPoisson", "GammaCox"),
)
WITHIN = {"mean count 100,000": "500, 100_000", "10 million rows": "10**7, 4", "100,000 steps": "500, 4, 100_000"}
INAR_WITHIN = {
    "counts near 10 million": "500, 9_900_000",
    "50 million rows": "50_000_000, 4",
    "30 lags": "2_000, 4, order=30",
    "lag 10,000": "30_000, 4, order=[1, 10_000]",
}
BEYOND = {
    "a count": "inarx.INAR([1, 2, 10**7 + 1])",
    "the rows": "inarx.INAR.generate_sample([0.5, 2], 10**9)",
    "the steps": "work('INAR', 100, 4, 10**9)",
    "the lags": "work('INAR', 100, 4, order=10**9)",
    "the paths": "inarx.INAR(counts(100, 4)).fit().simulate(10**5, 10**5)",
}


def capped(model, statement):
    """The statement's seconds once the model is compiled, or infinity if it fails or meets a cap."""
    timed = f"start = time.perf_counter()\n{statement}\nprint(time.perf_counter() - start)"
    code = f"{PRELUDE}\nwork({model!r}, 100, 4)\n{timed}"
    try:
        run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=SECONDS, check=True)
    except subprocess.SubprocessError as error:
        print(str(error.stderr or "out of time").strip().splitlines()[-1], file=sys.stderr)
        return float("inf")
    return float(run.stdout)


def run(setup):
    for model in MODELS:
        for label, sizes in (WITHIN | (INAR_WITHIN if model == "INAR" else {})).items():
            yield Row(f"{model}, {label}: fit and forecast", capped(model, f"work({model!r}, {sizes})"), SECONDS)
    for label, call in BEYOND.items():
        refused = f"try:\n    {call}\nexcept ValueError:\n    pass\nelse:\n    raise SystemExit('no error')"
        yield Row(f"the error beyond the limit on {label}", capped("INAR", refused), 1)
