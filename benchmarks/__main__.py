"""Run the benchmarks, and print each figure beside its target: python -m benchmarks [names]."""

import argparse
import importlib
import os
from pathlib import Path

# One core for inarx and for its peers. This must precede the import of numpy.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

from benchmarks.harness import Setup


def main():
    names = sorted(path.stem.removeprefix("bench_") for path in Path(__file__).parent.glob("bench_*.py"))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(names)}; all by default")
    parser.add_argument("--data", type=Path, help="the folder of real data sets that benchmarks/README.md lists")
    parser.add_argument("--statsforecast", help="the Python of an environment that has statsforecast")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(names):
        parser.error(f"no benchmark is named {', '.join(sorted(unknown))}")
    for name in arguments.names or names:
        module = importlib.import_module(f"benchmarks.bench_{name}")
        print(f"\n{module.__doc__.splitlines()[0]}\n\n| measure | figure | target | |\n| --- | --- | --- | --- |")
        for row in module.run(Setup(arguments.data, arguments.statsforecast)):
            print(row, flush=True)


if __name__ == "__main__":
    main()
