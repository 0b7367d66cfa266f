"""The first and second derivatives of a formula, from a record of its steps.

A formula is written once in Python, on `Node`s, and one small kernel replays it at any values. As a kernel of its own
the same formula would take seconds to compile. A jet is a value, its gradient, and its Hessian row by row.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from inarx._typing import Array
from inarx.kernels.compile import lean_kernel
from inarx.kernels.signatures import IntMatrix, Matrix

_SUM, _DIFFERENCE, _PRODUCT, _QUOTIENT, _POSITIVE, _CHANGE = range(6)


@dataclass(frozen=True)
class Node:
    """A quantity in a formula, whose jet has this place on the tape."""

    tape: "Tape"
    place: int

    def __add__(self, other: "Node") -> "Node":
        return self.tape.record(_SUM, self, other)

    def __sub__(self, other: "Node") -> "Node":
        return self.tape.record(_DIFFERENCE, self, other)

    def __mul__(self, other: "Node") -> "Node":
        return self.tape.record(_PRODUCT, self, other)

    def __truediv__(self, other: "Node") -> "Node":
        return self.tape.record(_QUOTIENT, self, other)

    def at_least_zero(self) -> "Node":
        """For a quantity that only rounding can make negative. Its derivatives stay as they are."""
        return self.tape.record(_POSITIVE, self, self)

    def change(self) -> "Node":
        """The quantity less its present value."""
        return self.tape.record(_CHANGE, self, self)


class Tape:
    """The steps of a formula in so many `variables`. Its only constant is `one`."""

    def __init__(self, size: int) -> None:
        self.one, *self.variables = (Node(self, place) for place in range(size + 1))
        self._size, self._steps = size, np.empty((0, 3), np.int64)
        # The jets of the constant and of the variables come first, and then one for each step.
        self._blank = np.eye(size + 1, 1 + size + size**2)

    def record(self, operation: int, first: Node, second: Node) -> Node:
        self._steps = np.vstack([self._steps, [operation, first.place, second.place]])
        self._blank = np.vstack([self._blank, np.zeros(self._blank.shape[1])])
        return Node(self, len(self._blank) - 1)

    def jets(self, values: Sequence[float]) -> Array:
        """The jet of every node, by its place, at these values of the variables."""
        jets = self._blank.copy()
        jets[1 : self._size + 1, 0] = values
        _replay(self._steps, self._size, jets)
        return jets


@lean_kernel
def _replay(steps: IntMatrix, size: int, jets: Matrix) -> None:
    """Each step is the chain rule for some f(x, y) that is linear in x."""
    for step in range(len(steps)):
        operation, x, y, out = steps[step, 0], steps[step, 1], steps[step, 2], size + 1 + step
        a, b = jets[x, 0], jets[y, 0]
        value, f_x, f_y, f_xy, f_yy = 0.0, 1.0, 0.0, 0.0, 0.0
        if operation <= _DIFFERENCE:
            f_y = 1.0 if operation == _SUM else -1.0
            value = a + f_y * b
        elif operation == _PRODUCT:
            value, f_x, f_y, f_xy = a * b, b, a, 1.0
        elif operation == _QUOTIENT:
            value, f_x = a / b, 1.0 / b
            f_y, f_xy = -value * f_x, -f_x * f_x
            f_yy = -2.0 * f_y * f_x
        elif operation == _POSITIVE and a > 0.0:
            value = a
        jets[out, 0], place = value, size + 1
        for i in range(1, size + 1):
            x_i, y_i = jets[x, i], jets[y, i]
            jets[out, i] = f_x * x_i + f_y * y_i
            with_x, with_y = f_xy * y_i, f_xy * x_i + f_yy * y_i
            for j in range(1, size + 1):
                own = f_x * jets[x, place] + f_y * jets[y, place]
                jets[out, place] = own + with_x * jets[x, j] + with_y * jets[y, j]
                place += 1
