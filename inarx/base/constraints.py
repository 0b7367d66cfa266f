"""Linear constraints on the parameters, as `fit_constrained` takes them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import patsy
from scipy.linalg import qr

from inarx._typing import Array
from inarx.inputs.formulas.formula import through_patsy
from inarx.inputs.options import listed

# With each constraint scaled to length 1, anything smaller than this is rounding.
_ROUNDING = 1e-10


def read_constraints(constraints: Any, names: Sequence[str]) -> tuple[dict[str, float], Array | None]:
    """The values of the parameters that R·params = q settles, and the rows [R | q] that tie the others, if any."""
    try:
        parsed = through_patsy(str(constraints), lambda: patsy.DesignInfo(list(names)).linear_constraint(constraints))
    except ValueError as error:
        raise ValueError(f"{error}. The parameters are {listed(names)}.") from None
    rows = np.column_stack([parsed.coefs, parsed.constants]).astype(float)
    lengths = np.linalg.norm(rows[:, :-1], axis=1, keepdims=True)
    if not (np.isfinite(rows).all() and lengths.all()):
        raise ValueError("Each constraint must have finite numbers, and involve a parameter.")
    rows /= lengths

    # Solve for as many parameters as there are independent constraints.
    _, triangle, order = qr(rows[:, :-1], mode="economic", pivoting=True)
    solved = order[: np.count_nonzero(np.abs(triangle.diagonal()) > _ROUNDING)]
    reduced = np.linalg.lstsq(rows[:, solved], rows, rcond=None)[0]
    if not np.allclose(rows[:, solved] @ reduced, rows, rtol=_ROUNDING, atol=_ROUNDING):
        raise ValueError(f"The constraints contradict each other: {constraints!r}.")
    reduced[:, :-1][np.abs(reduced[:, :-1]) < _ROUNDING] = 0.0
    alone = np.count_nonzero(reduced[:, :-1], axis=1) == 1
    fixed = {names[place]: float(value) + 0.0 for place, value in zip(solved[alone], reduced[alone, -1])}
    return fixed, None if alone.all() else reduced[~alone]


def show_ties(ties: Array, names: Sequence[str]) -> str:
    """The equalities in words, such as "a - b = 0"."""
    equations = []
    for *weights, value in ties:
        terms = [
            f"{'-' if weight < 0 else '+'} {'' if np.isclose(abs(weight), 1) else f'{abs(weight):g} '}{name}"
            for weight, name in zip(weights, names)
            if weight
        ]
        equations.append(f"{' '.join(terms).removeprefix('+ ')} = {value + 0.0:g}")
    return "; ".join(equations)
