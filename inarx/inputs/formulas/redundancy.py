"""The columns of a formula that a sample cannot tell from the others, through no fault of the formula."""

import numpy as np

from inarx._typing import Array


def redundant_columns(matrix: Array, optional: Array, *, constant: bool) -> Array:
    """Marks each column that is a combination of those before it, with the `optional` ones taken last."""
    matrix = matrix[np.isfinite(matrix).all(axis=1)]
    rows, width = matrix.shape
    basis, size = np.empty((width + 1, rows)), int(constant)
    basis[0] = 1 / np.sqrt(max(rows, 1))
    redundant = np.zeros(width, bool)
    for column in np.argsort(optional, kind="stable"):
        rest = matrix[:, column]
        # A second pass of Gram-Schmidt removes the rounding error of the first.
        for _ in range(2):
            rest = rest - (basis[:size] @ rest) @ basis[:size]
        length = np.linalg.norm(rest)
        redundant[column] = length <= 1e-9 * np.linalg.norm(matrix[:, column])
        if not redundant[column]:
            basis[size], size = rest / length, size + 1
    return redundant
