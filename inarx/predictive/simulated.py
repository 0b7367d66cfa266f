"""Predictive laws from simulated paths, with whatever is known exactly in the place of its simulated value."""

from collections.abc import Callable

from inarx._typing import Array
from inarx.predictive.laws import CountLaws, Prediction, Table, TabulatedLaws, tabulate_draws


def predict_from_paths(
    paths: Callable[[], Array],
    first_steps: Callable[[int], CountLaws] | None,
    mean: Array,
    variance: Array | None = None,
    total_variance: Array | None = None,
) -> Prediction:
    """`paths()` has the axes series, step and repetition, and is called only when a table is needed.

    `mean` and `variance` have a row for each series. `first_steps(series)` gives the exact laws of the leading
    steps, whose means no future count affects.
    """

    def tabulate() -> Table:
        tables = []
        for series, draws in enumerate(paths()):
            exact = [] if first_steps is None else [first_steps(series).table]
            rest = draws[len(exact[0].lowest) :] if exact else draws
            tables += [*exact, tabulate_draws(rest)] if len(rest) else exact
        return Table.concatenate(tables)

    return Prediction(
        TabulatedLaws(
            tabulate, mean=mean.ravel(), variance=None if variance is None else variance.ravel(), exact=False
        ),
        TabulatedLaws(
            lambda: tabulate_draws(paths().sum(axis=1)), mean=mean.sum(axis=1), variance=total_variance, exact=False
        ),
    )
