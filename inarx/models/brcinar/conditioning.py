"""Where a series' forecast starts, when its sample may end among missing counts."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from inarx._limits import MAX_STEPS
from inarx._typing import Array
from inarx.models.brcinar.pmf import as_table
from inarx.models.brcinar.process import Process

# Beyond this many histories, a weighted sample of them stands in for the exact set.
_MOST_HISTORIES = 5_000
_NEGLIGIBLE = 1e-15


class Origin(NamedTuple):
    """The possible histories (the last `memory` counts, oldest first) up to the last observed count.

    `skipped` has the rates of the missing counts after it, which are simply more steps to forecast.
    """

    histories: Array
    weights: Array
    skipped: Array
    exact: bool


def find_origin(
    name: str, process: Process, y: Array, rates_from: Callable[[int], Array], rng: np.random.Generator
) -> Origin:
    """Run on from the last complete set of lags, given the series' own counts after it."""
    memory = process.memory
    start = _end_of_last_complete_run(name, y, memory)
    histories, weights, exact = y[None, start - memory : start].astype(np.int64), np.ones(1), True
    rates, informative = rates_from(start), int(np.flatnonzero(~np.isnan(y[start:])).max(initial=-1)) + 1
    for count, rate in zip(y[start : start + informative], rates):
        parents, counts, weights = _extend(process, histories[:, memory - process.lags], weights, count, rate)
        kept = weights > _NEGLIGIBLE * weights.max()
        longer = np.column_stack([histories[parents[kept], 1:], counts[kept]])
        histories, same = np.unique(longer, axis=0, return_inverse=True)
        weights = np.bincount(same.ravel(), weights[kept]) / weights[kept].sum()
        if len(weights) > _MOST_HISTORIES:
            draws = rng.multinomial(_MOST_HISTORIES, weights)
            histories, weights, exact = histories[draws > 0], draws[draws > 0] / _MOST_HISTORIES, False
    return Origin(histories, weights, rates[informative:], exact)


def _extend(process: Process, lagged: Array, weights: Array, count: float, rate: float) -> tuple[Array, Array, Array]:
    """Each history's possible next counts: the history's place, the count and the joint weight."""
    places = np.arange(len(weights))
    if np.isnan(count):
        table = as_table([process.law_after(row, rate) for row in lagged])
        parents = np.repeat(places, table.widths)
        return parents, table.counts, weights[parents] * table.values
    counts = np.full(len(weights), int(count))
    logs = np.log(weights) + process.logpmf(counts, np.ascontiguousarray(lagged), np.full(len(weights), rate))
    # A count that the parameters rule out says nothing about the missing ones.
    return places, counts, np.exp(logs - logs.max()) if np.isfinite(logs.max()) else weights


def _end_of_last_complete_run(name: str, y: Array, length: int) -> int:
    """The row after the last `length` consecutive observed counts."""
    if len(y) >= length and not np.isnan(y[len(y) - length :]).any():
        return len(y)
    recent = y[-MAX_STEPS:]
    missing = np.append(0, np.isnan(recent).cumsum())
    complete = np.flatnonzero(missing[length:] == missing[:-length])
    if not len(complete):
        raise ValueError(
            f"A forecast needs {length} consecutive observed counts to start from, and {name!r} has none. "
            "Use a lower order."
        )
    return len(y) - len(recent) + int(complete[-1]) + length
