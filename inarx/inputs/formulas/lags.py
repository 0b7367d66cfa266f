"""The formula term lag(x, lags), and how far back a formula's text says that it reaches."""

import ast
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from inarx._limits import MAX_LAG, check_cells
from inarx.inputs.options import read_whole


def read_term_lags(lags: Any) -> list[int]:
    many = isinstance(lags, list | tuple | range | np.ndarray)
    found = [read_whole("A lag in lag()", one, 0, MAX_LAG) for one in (lags if many else [lags])]
    if not found or len(set(found)) < len(found):
        raise ValueError(f"lag() needs one or more different lags, as in lag(x, [0, 1, 2]), not {lags!r}.")
    return found


def lag(x: Any, lags: Any = 1) -> Any:
    """The values so many rows earlier, a column for each lag, or for each lag and column of a spline.

    Before the sample the first value stands in. No fit has a term for those rows, but a recursion may start in them.
    """
    lags = read_term_lags(lags)
    if np.ndim(x) not in (1, 2):
        raise ValueError("lag() takes a column or a spline, as in lag(x, 1). For categories, write C(lag(x, 1)).")
    check_cells(np.size(x) * len(lags), "lag()", "Use fewer lags.")
    rows = np.maximum(np.arange(len(x))[:, None] - lags, 0)
    if np.ndim(x) == 2:
        return np.asarray(x, float)[rows].reshape(len(rows), -1)
    column = pd.Series(x)
    if column.dtype.kind in "biuf":
        values = column.to_numpy(float, na_value=np.nan)[rows]
        return pd.Series(values[:, 0]) if len(lags) == 1 else values
    if len(lags) > 1:
        raise ValueError("lag() takes one lag of a column of categories. Write a term for each lag.")
    return column.iloc[rows[:, 0]].reset_index(drop=True)


class LagCall(NamedTuple):
    """A call of lag() in a formula: the expression that it lags, and its lags."""

    lagged: ast.expr
    lags: list[int]

    @classmethod
    def read(cls, call: ast.Call, environment: Mapping[str, Any]) -> "LagCall":
        arguments = dict(zip(("x", "lags"), call.args)) | {str(one.arg): one.value for one in call.keywords}
        if "x" not in arguments:
            raise ValueError("lag() needs a column, as in lag(x, 1).")
        code = ast.unparse(arguments.get("lags", ast.Constant(1)))
        try:
            return cls(arguments["x"], read_term_lags(eval(code, dict(environment))))
        except NameError:
            raise ValueError(f"The lags of lag() must be numbers, as in lag(x, [0, 1, 2]), not {code}.") from None


def lagged_nodes(
    node: ast.AST, environment: Mapping[str, Any], shortest: int = 0, longest: int = 0
) -> Iterator[tuple[ast.AST, int, int]]:
    """Each part of an expression, with the shortest and the longest lag at which lag() reads it."""
    yield node, shortest, longest
    if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "lag":
        lagged, lags = LagCall.read(node, environment)
        yield from lagged_nodes(lagged, environment, shortest + min(lags), longest + max(lags))
    else:
        for child in ast.iter_child_nodes(node):
            yield from lagged_nodes(child, environment, shortest, longest)
