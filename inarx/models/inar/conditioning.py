"""From a sample that may end among missing counts to the law of its future."""

import numpy as np

from inarx._limits import MAX_STEPS
from inarx._typing import Array
from inarx.base.specification import Simulation
from inarx.models.inar.future import Future
from inarx.models.inar.process import Process

# Beyond this many histories, a weighted sample of them stands in for the exact set.
_MOST_HISTORIES = 5_000
_NEGLIGIBLE = 1e-15


def condition(process: Process, y: Array, start: int, rates: Array, simulation: Simulation) -> Future:
    """Run on from the complete set of lags before the row `start`, given any counts after it.

    `rates` covers the sample's rows from `start` on, and then the steps to forecast.
    """
    memory, after = process.memory, y[start:]
    if not (finite := np.isfinite(rates[len(after) :])).all():
        raise ValueError(f"The rate overflows at step {finite.argmin() + 1}. Check the future regressors.")
    histories, weights, exact = y[None, start - memory : start].astype(np.int64), np.ones(1), True
    # Missing counts at the very end teach nothing, and are simply more steps to forecast.
    informative = int(np.flatnonzero(~np.isnan(after)).max(initial=-1)) + 1
    for count, rate in zip(after[:informative], rates):
        lagged, row_rates = histories[:, memory - process.lags], np.full(len(weights), rate)
        if np.isnan(count):
            table = process.one_step(lagged, row_rates).table
            parents = np.repeat(np.arange(len(weights)), table.widths)
            counts, weights = table.counts, weights[parents] * table.values
        else:
            parents, counts = np.arange(len(weights)), np.full(len(weights), int(count))
            log_weights = np.log(weights) + process.transition(counts, lagged, row_rates)[0]
            # A count that the parameters rule out says nothing about the missing ones.
            weights = np.exp(log_weights - log_weights.max()) if np.isfinite(log_weights.max()) else weights
        kept = weights > _NEGLIGIBLE * weights.max()
        histories, same = np.unique(
            np.column_stack([histories[parents[kept], 1:], counts[kept]]), axis=0, return_inverse=True
        )
        weights = np.bincount(same.ravel(), weights[kept]) / weights[kept].sum()
        if len(weights) > _MOST_HISTORIES:
            draws = simulation.rng.multinomial(_MOST_HISTORIES, weights)
            histories, weights, exact = histories[draws > 0], draws[draws > 0] / _MOST_HISTORIES, False
    return Future(process, histories, weights, rates[informative:], len(after) - informative, exact)


def end_of_last_complete_run(y: Array, length: int) -> int:
    """The row after the last `length` consecutive observed counts."""
    if len(y) >= length and not np.isnan(y[len(y) - length :]).any():
        return len(y)
    recent = y[-MAX_STEPS:]
    missing = np.concatenate([[0], np.isnan(recent).cumsum()])
    complete = np.flatnonzero(missing[length:] == missing[:-length])
    if not len(complete):
        raise ValueError(
            f"A forecast needs {length} consecutive observed counts to start from, and the sample has none. "
            "Use a lower order."
        )
    return len(y) - len(recent) + int(complete[-1]) + length
