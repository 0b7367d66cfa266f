"""The chain rule, from the arguments of a criterion's terms to the parameters."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from inarx._typing import Array


class Inner(NamedTuple):
    """An argument that is a function of the parameters in `places`, and differs from row to row.

    `jacobian` has a row for each term. `curvature(weights)` is the weighted sum of the rows' second derivatives, and
    None stands for a linear function.
    """

    places: slice
    jacobian: Array
    curvature: Callable[[Array], Array | float] | None = None


def chain_rule(gradient: Array, hessian: Array, arguments: Sequence[Inner | int], size: int) -> tuple[Array, Array]:
    """Each term's score (n, size) and the Hessian of the terms' sum (size, size).

    `gradient` (n, k) and `hessian` (n, k, k) are the terms' derivatives in their k `arguments`. An argument that is
    a parameter itself is given as its place. Several `Inner` arguments may depend on the same parameters.
    """
    inner = {entry: argument for entry, argument in enumerate(arguments) if isinstance(argument, Inner)}
    plain = np.array([entry for entry in range(len(arguments)) if entry not in inner], np.intp)
    places = np.array([arguments[entry] for entry in plain], np.intp)
    # Long columns that are contiguous keep numpy's inner loops long.
    scores, total = np.zeros((len(gradient), size), order="F"), np.zeros((size, size))
    if len(plain):
        scores[:, places] = gradient[:, plain]
        summed = np.ones(len(gradient)).dot(hessian.reshape(-1, len(arguments) ** 2)).reshape(hessian.shape[1:])
        total[places[:, None], places] = summed[plain[:, None], plain]
    for entry, (own, jacobian, curvature) in inner.items():
        scores[:, own] += np.multiply(jacobian, gradient[:, entry, None], order="F")
        if len(plain):
            cross = (jacobian.T @ hessian[:, entry])[:, plain]
            total[own, places] += cross
            total[places, own] += cross.T
        if curvature is not None:
            total[own, own] += curvature(gradient[:, entry])
        for other_entry, other in inner.items():
            weighted = np.multiply(jacobian.T, hessian[:, entry, other_entry], order="C")
            total[own, other.places] += weighted @ other.jacobian
    return scores, total
