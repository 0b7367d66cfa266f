"""Where a forecast starts, when the sample may end among missing counts."""

from typing import NamedTuple, Protocol

import numpy as np

from inarx._limits import MAX_STEPS
from inarx._typing import Array
from inarx.predictive.laws import Table

# Beyond this many histories, a weighted sample of them stands in for the exact set.
_MOST_HISTORIES = 5_000
# A history is dropped when its weight is below this share of the largest.
_NEGLIGIBLE = 1e-15


class MarkovCounts(Protocol):
    """Counts whose law depends on the counts at some lags, and on a rate of arrivals."""

    @property
    def lags(self) -> Array: ...

    @property
    def memory(self) -> int: ...

    def logpmf(self, counts: Array, lagged: Array, rates: Array) -> Array:
        """Each row's log P(count | lagged)."""

    def tabulate(self, lagged: Array, rates: Array) -> Table:
        """Each row's probabilities of all the counts."""


class Origin(NamedTuple):
    """The possible histories up to the last observed count, with their probabilities.

    A history is a row of the last `memory` counts, oldest first. `skipped` is the number of missing counts
    that follow. Those teach nothing, so they are simply more steps to forecast.
    """

    histories: Array
    weights: Array
    skipped: int
    exact: bool

    def draw(self, repetitions: int, rng: np.random.Generator) -> Array:
        """Histories drawn by their weights, a column each."""
        return self.histories[rng.choice(len(self.weights), repetitions, p=self.weights)].T


def end_of_last_complete_run(y: Array, length: int, series: str | None = None) -> int:
    """The row after the last `length` consecutive observed counts. `series` is the name to use in an error."""
    if len(y) >= length and not np.count_nonzero(np.isnan(y[len(y) - length :])):
        return len(y)
    recent = y[-MAX_STEPS:]
    missing = np.append(0, np.isnan(recent).cumsum())
    complete = np.flatnonzero(missing[length:] == missing[:-length])
    if not len(complete):
        raise ValueError(
            f"A forecast needs {length} consecutive observed counts to start from, and "
            f"{'the sample' if series is None else repr(series)} has none. Use a lower order."
        )
    return len(y) - len(recent) + int(complete[-1]) + length


def find_origin(process: MarkovCounts, y: Array, start: int, rates: Array, rng: np.random.Generator) -> Origin:
    """Filter forward from the complete history before the row `start`. `rates` begins in that row."""
    memory, after = process.memory, y[start:]
    histories, weights, exact = y[None, start - memory : start].astype(np.int64), np.ones(1), True
    if not len(after):
        return Origin(histories, weights, 0, exact)
    informative = int(np.flatnonzero(~np.isnan(after)).max(initial=-1)) + 1
    for count, rate in zip(after[:informative], rates):
        lagged = np.ascontiguousarray(histories[:, memory - process.lags])
        parents, counts, weights = _continuations(process, lagged, weights, count, rate)
        kept = weights > _NEGLIGIBLE * weights.max()
        continued = np.column_stack([histories[parents[kept], 1:], counts[kept]])
        histories, distinct = np.unique(continued, axis=0, return_inverse=True)
        weights = np.bincount(distinct.ravel(), weights[kept]) / weights[kept].sum()
        if len(weights) > _MOST_HISTORIES:
            draws = rng.multinomial(_MOST_HISTORIES, weights)
            histories, weights, exact = histories[draws > 0], draws[draws > 0] / _MOST_HISTORIES, False
    return Origin(histories, weights, len(after) - informative, exact)


def _continuations(
    process: MarkovCounts, lagged: Array, weights: Array, count: float, rate: float
) -> tuple[Array, Array, Array]:
    """The ways in which the histories can go on: for each, the history's place, the next count and their weight."""
    places, rates = np.arange(len(weights)), np.full(len(weights), rate)
    if np.isnan(count):
        table = process.tabulate(lagged, rates)
        parents = np.repeat(places, table.widths)
        return parents, table.counts, weights[parents] * table.values
    counts = np.full(len(weights), int(count))
    log_weights = np.log(weights) + process.logpmf(counts, lagged, rates)
    if not np.isfinite(log_weights.max()):
        # A count that the parameters rule out says nothing about the missing ones.
        return places, counts, weights
    return places, counts, np.exp(log_weights - log_weights.max())
