"""Running a conditional model's hooks period by period: through a sample, and along simulated paths."""

from collections.abc import Callable, Iterable, Iterator
from copy import deepcopy
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from inarx._typing import Array
from inarx.base.conditional.rows import Row, Rows
from inarx.estimation.layout import Blocks

if TYPE_CHECKING:
    from inarx.base.conditional.model import ConditionalModel

LARGEST_MEAN = 1e15
# So many rows show whether the hooks read a column, even at a lag of a year of days.
_PROBED_ROWS = 400


class Filtered(NamedTuple):
    """The conditional means in every row up to the last observed count, shaped as the counts are.

    Attributes
    ----------
    means : ndarray
    jacobian : ndarray, optional
        Their derivatives, with all the parameters, the shape included, along a further last axis.
    curvature : callable, optional
        From weights shaped as the means to the weighted sum of the means' second derivatives.
    state : optional
        The state after the last of those rows. Without it, a forecast runs the hooks through the sample.
    """

    means: Array
    jacobian: Array | None = None
    curvature: Callable[[Array], Array] | None = None
    state: Any = None


def are_valid(means: Array, trials: Any) -> Array:
    """Which means a count can have."""
    return (means >= 0) & (means < LARGEST_MEAN if trials is None else means <= trials)


def invalid_mean(mean: float, where: str) -> ValueError:
    if mean < 0:
        return ValueError(f"The mean is negative at {where}. Check the parameters and the regressors.")
    if mean < LARGEST_MEAN:
        return ValueError(f"The mean is above the trials at {where}. Check the parameters and the regressors.")
    return ValueError(
        f"The mean overflows at {where}. The model may be explosive: forecast fewer steps, or check the regressors."
    )


def run_hooks(model: "ConditionalModel", p: Blocks, y: Array, rows: Iterable[Row]) -> Filtered:
    """The means of these counts, and the state after them. A missing count is replaced by its mean."""
    means, missing = np.full(y.shape, np.nan), np.isnan(y)
    has_gap = np.array(missing.any(axis=tuple(range(1, y.ndim)))).tolist()
    # Overflow in numpy gives inf, and in the math module an exception. Either leaves the means invalid from there on.
    with np.errstate(all="ignore"):
        try:
            state = model.initial_state(p)
            for t, row in enumerate(rows):
                means[t] = model.mean(p, state, row)
                state = model.update(p, state, np.where(missing[t], means[t], y[t])[()] if has_gap[t] else y[t], row)
        except (OverflowError, ZeroDivisionError):
            state = None
    return Filtered(means, state=state)


def settled_means(model: "ConditionalModel", p: Blocks, state: Any, rows: Rows, label: Callable[[int], str]) -> Array:
    """The means, by step and series, in future rows that no count among those rows affects."""
    means: list[Array] = []
    with np.errstate(all="ignore"):
        for row in rows:
            mean = np.array(model.mean(p, state, row), float)
            if not (valid := are_valid(mean, row.trials)).all():
                raise invalid_mean(mean[~valid][0], label(row.t))
            means.append(mean.ravel())
            if len(means) < len(rows):
                state = model.update(p, state, mean[()], row)
    return np.array(means)


def simulate_hooks(
    model: "ConditionalModel",
    p: Blocks,
    state: Any,
    rows: Rows,
    repetitions: int,
    rng: np.random.Generator,
    label: Callable[[int], str],
) -> tuple[Array, Array]:
    """Counts by step, repetition and (with several) series, and each step's average conditional mean."""
    shape = (repetitions, *model.endog.shape[1:])
    counts, averages = np.zeros((len(rows), *shape), np.int64), np.zeros((len(rows), *shape[1:]))
    # Each path has its own state, unless the hooks can carry all the paths in one.
    states = [deepcopy(state) for _ in range(1 if model.vectorized else repetitions)]
    with np.errstate(all="ignore"):
        for step, row in enumerate(rows):
            try:
                each = [model.mean(p, state, row) for state in states]
            except OverflowError:
                each = [np.inf] * len(states)
            means = np.broadcast_to(np.asarray(each[0] if model.vectorized else each, float), shape).copy()
            if not (valid := are_valid(means, row.trials)).all():
                raise invalid_mean(means[~valid][0], f"{label(int(rows.positions[step]))}, on a simulated path")
            trials = None if row.trials is None else np.full(shape, row.trials)
            counts[step], averages[step] = model.law.sample(means, p.shape, rng, trials), means.mean(axis=0)
            seen = counts[step].astype(float)
            states = [model.update(p, state, y, row) for state, y in zip(states, [seen] if model.vectorized else seen)]
    return counts, averages


def refuse_ignored_columns(model: "ConditionalModel", p: Blocks, y: Array, rows: Rows, names: dict[str, Any]) -> None:
    """Refuse a regressor, exposure or trials that the means do not depend on. `names` has the regressors' by role."""
    y, rows = y[:_PROBED_ROWS], rows[:_PROBED_ROWS]
    means = run_hooks(model, p, y, rows).means
    if len(y) < 2 or not np.isfinite(means).all():
        return

    def is_ignored(variants: Iterator[Rows]) -> bool:
        return all(np.array_equal(run_hooks(model, p, y, variant).means, means) for variant in variants)

    family = type(model).__name__
    for role, matrix in rows.matrices.items():
        for name, unit in zip(names[role], np.eye(matrix.shape[1])):
            # A hook may compare a regressor with a threshold, so the changes go both ways, and far.
            changed = (matrix + change * unit for change in (1.0, 1e9, -1e9))
            if is_ignored(replace(rows, matrices={**rows.matrices, role: x}) for x in changed):
                raise ValueError(
                    f"{family} ignores the regressor {name!r}: its means stay the same when that changes. Give its "
                    "layout a block self.coefficients() and use row.x in a hook, or leave the regressor out."
                )
    if rows.sizes is not None and is_ignored(iter([replace(rows, sizes=2 * rows.sizes + 1)])):
        name = "trials" if rows.bounded else "exposure"
        raise ValueError(
            f"{family} ignores the {name}: its means stay the same when that changes. Multiply the mean by "
            f"row.{name}, or leave {name}= out."
        )
