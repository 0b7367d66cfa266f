"""Run the whole sweep, print its faults, and exit with 1 if there are any: python -m benchmarks.sweep [data]."""

import argparse
import os
import sys
import time
from fnmatch import fnmatch
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from tests.sweep.checks import COVARIANCES, Trial
from tests.sweep.models import VARIANTS
from tests.sweep.series import built_in, from_folder


def read_arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?", help="the folder of real data sets that docs/speed.md lists")
    parser.add_argument("--models", nargs="+", default=["*"], help=f"names or patterns among {', '.join(VARIANTS)}")
    parser.add_argument("--series", nargs="+", default=["*"], help="names or patterns, such as spike or 'nrw-*'")
    parser.add_argument("--covariances", nargs="*", choices=COVARIANCES, default=COVARIANCES, help="besides sandwich")
    parser.add_argument("--seed", type=int, default=0, help="the seed of the simulated series")
    parser.add_argument("--slow", action="store_true", help="also run the costly models on very large counts")
    parser.add_argument("--verbose", action="store_true", help="also print each trial's time and its refusals")
    return parser.parse_args()


def select(named, patterns):
    for pattern in patterns:
        if not any(fnmatch(name, pattern) for name in named):
            sys.exit(f"Nothing matches {pattern!r}. The names are {', '.join(named)}.")
    return {name: item for name, item in named.items() if any(fnmatch(name, pattern) for pattern in patterns)}


def main():
    arguments = read_arguments()
    in_folder = from_folder(arguments.data) if arguments.data else {}
    variants = select(VARIANTS, arguments.models)
    all_series = select(built_in(arguments.seed) | in_folder, arguments.series)
    fits = refusals = faults = skipped = 0
    for model_name, variant in variants.items():
        for series_name, series in all_series.items():
            if variant.is_slow_on(series) and not arguments.slow:
                skipped += 1
                continue
            start, covariances = time.process_time(), list(arguments.covariances)
            if series_name in in_folder and len(covariances) > 1:
                # To keep the run short, the covariances take turns on the folder's series.
                turn = list(VARIANTS).index(model_name) + list(in_folder).index(series_name)
                covariances = [covariances[turn % len(covariances)]]
            trial = Trial(variant, series, covariances).run()
            lines = [f"FAULT {fault}" for fault in trial.faults]
            if arguments.verbose:
                lines += [*(f"refused {text}" for text in trial.refusals), f"took {time.process_time() - start:.2f} s"]
            for line in lines:
                print(f"{model_name} on {series_name}: {line}", flush=True)
            fits, refusals, faults = fits + trial.fits, refusals + len(trial.refusals), faults + len(trial.faults)
    print(
        f"{len(variants)} models on {len(all_series)} series: {fits} fits, {refusals} reasonable refusals "
        f"and {faults} faults, in {time.process_time():.0f} CPU-seconds. {skipped} pairs were left for --slow."
    )
    sys.exit(1 if faults else 0)


if __name__ == "__main__":
    main()
