"""How often the intervals of a policy study cover the truth: python -m benchmarks.effects_coverage [--samples N].

A policy starts in row 350 of 500. The samples and the truths come from the recursions written out here, and not from
the package. The true cases averted are a new path without the policy, from the true state, less the observed total.
"""

import argparse
import os
import warnings
from collections.abc import Callable
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
import pandas as pd

import inarx

NOBS, START, BURN_IN = 500, 350, 100
LAW = 1.0 * (np.arange(NOBS) >= START)
WAVE = np.sin(2 * np.pi * np.arange(NOBS) / 12)


def inar(state, law, wave, rng):
    y = rng.binomial(state[0].astype(int), 0.5) + rng.poisson(np.exp(1.2 - 0.25 * law + 0.3 * wave), state.shape[1])
    return np.array([y, y])


def ingarch(state, law, wave, rng):
    mean = 2.5 + 0.35 * state[0] + 0.3 * state[1] - 0.5 * law + 0.6 * wave
    return np.array([rng.poisson(mean), mean])


def log_ingarch(state, law, wave, rng):
    level = 0.6 + 0.35 * np.log1p(state[0]) + 0.3 * state[1] - 0.1 * law + 0.2 * wave
    return np.array([rng.negative_binomial(5, 5 / (5 + np.exp(level))), level])


def glarma(state, law, wave, rng):
    mean = np.exp(1.7 - 0.25 * law + 0.3 * wave + state[1])
    y = rng.poisson(mean)
    return np.array([y, 0.2 * (state[1] + (y - mean) / np.sqrt(mean))])


class Study(NamedTuple):
    """`step` takes a state, whose first row is the latest count of each path, to the next one."""

    name: str
    step: Callable
    model: type
    options: dict


STUDIES = [
    Study("INAR(1)", inar, inarx.INAR, {}),
    Study("INGARCH(1, 1)", ingarch, inarx.INGARCH, {}),
    Study("INGARCH(1, 1), log link, negbin", log_ingarch, inarx.INGARCH, {"link": "log", "distribution": "negbin"}),
    Study("GLARMA(1, 0)", glarma, inarx.GLARMA, {"order": (1, 0)}),
]


def advance(study, state, law, wave, rng):
    """The counts by period and path, and the last state."""
    counts = []
    for now in zip(law, wave):
        state = study.step(state, *now, rng)
        counts.append(state[0])
    return np.array(counts), state


def at_rest(study, paths, law, rng):
    return advance(study, np.zeros((2, paths)), np.full(BURN_IN, law), np.zeros(BURN_IN), rng)[1]


def true_ratio(study, rng):
    base, raised = (advance(study, at_rest(study, 10_000, up, rng), LAW + up, WAVE, rng)[0].sum() for up in (0, 1))
    return raised / base


def coverage(study, samples):
    rng = np.random.default_rng(0)
    ratio = true_ratio(study, rng)
    before, state = advance(study, at_rest(study, samples, 0, rng), LAW[:START], WAVE[:START], rng)
    after, without = (advance(study, state, law, WAVE[START:], rng)[0] for law in (LAW[START:], 0 * LAW[START:]))
    exog, covered = pd.DataFrame({"law": LAW, "wave": WAVE}), []
    for seed, (y, averted) in enumerate(zip(np.vstack([before, after]).T, (without - after).sum(axis=0))):
        results = study.model(y, exog, **study.options).fit()
        effect = results.effects().loc[("law", "long run")]
        total = results.counterfactual({"law": 0}, repetitions=1280, rng=seed).total()
        covered.append([effect["lower"] <= ratio <= effect["upper"], total["lower"] <= averted <= total["upper"]])
    return ratio, *np.mean(covered, axis=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=400)
    samples = parser.parse_args().samples
    print(
        "| model | true long-run ratio | its interval covers | that of the cases averted covers |\n"
        + "| --- " * 4
        + "|"
    )
    warnings.simplefilter("ignore", inarx.InarxWarning)
    for study in STUDIES:
        print("| {} | {:.3f} | {:.1%} | {:.1%} |".format(study.name, *coverage(study, samples)), flush=True)


if __name__ == "__main__":
    main()
