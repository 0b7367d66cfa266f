"""What the benchmarks share: timing beside a peer, and the yardstick fit."""

import subprocess
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import statsmodels.api as sm


class Setup(NamedTuple):
    """The folder of real data sets and the Python that has statsforecast, where the user gave them."""

    data: Path | None
    statsforecast: str | None


class Row(NamedTuple):
    """A measured figure and its bounds. A figure of None was skipped, and says why in its name."""

    name: str
    figure: float | None
    at_most: float | None = None
    at_least: float | None = None

    def __str__(self):
        low, high = (None if bound is None else f"{bound:.4g}" for bound in (self.at_least, self.at_most))
        target = f"{low} to {high}" if low and high else f"≥ {low}" if low else f"≤ {high}" if high else ""
        if self.figure is None:
            return f"| {self.name} | | {target} | skipped |"
        met = (not low or self.figure >= self.at_least) and (not high or self.figure <= self.at_most)
        return f"| {self.name} | {self.figure:.4g} | {target} | {target and ('met' if met else 'MISSED')} |"


def seconds(*calls, budget=1.0):
    """The median time of each call. They take turns, after a warm-up, so that all see the same machine."""
    for call in calls:
        call()
    times, deadline = [], time.perf_counter() + budget
    while len(times) < 3 or time.perf_counter() < deadline:
        times.append([])
        for call in calls:
            start = time.perf_counter()
            call()
            times[-1].append(time.perf_counter() - start)
    return np.median(times, axis=0)


def once(call):
    """The time of one call, for those that take long."""
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def ratio(ours, peer, budget=1.0):
    mine, theirs = seconds(ours, peer, budget=budget)
    return mine / theirs


def glm(y, x=None):
    """The yardstick: statsmodels' Poisson GLM of the count on its lag and any regressors, with its errors."""
    y = np.asarray(y, float)
    design = np.column_stack([np.ones(len(y) - 1), y[:-1], *([] if x is None else [x[1:]])])
    return lambda: sm.GLM(y[1:], design, family=sm.families.Poisson()).fit().bse


def in_new_process(code, python=sys.executable, env=None):
    """What the code prints, and the seconds that the process takes."""
    start = time.perf_counter()
    run = subprocess.run([python, "-c", code], capture_output=True, text=True, check=True, env=env)
    return run.stdout, time.perf_counter() - start


def peak_gigabytes(code):
    """The most memory that a new process holds while it runs the code (Linux)."""
    report = "\nprint([line for line in open('/proc/self/status') if 'VmHWM' in line][0].split()[1])"
    return float(in_new_process(code + report)[0].split()[-1]) * 1024 / 1e9
