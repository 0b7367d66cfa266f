"""Arithmetic on the parameters, written as text. The text is parsed and walked, and never run as code."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from inarx._typing import Array
from inarx.base.effects.delta import two_sided_pvalues
from inarx.inputs.options import listed, read_real

if TYPE_CHECKING:
    from inarx.base.results import Results

# Each function with its derivative.
_FUNCTIONS: dict[str, tuple[Callable, Callable]] = {
    "exp": (np.exp, np.exp),
    "log": (np.log, np.reciprocal),
    "sqrt": (np.sqrt, lambda x: 0.5 / np.sqrt(x)),
    "abs": (np.abs, np.sign),
    "sin": (np.sin, np.cos),
    "cos": (np.cos, lambda x: -np.sin(x)),
    "arctan": (np.arctan, lambda x: 1 / (1 + x**2)),
    "expit": (special.expit, lambda x: special.expit(x) * special.expit(-x)),
    "logit": (special.logit, lambda x: 1 / (x * (1 - x))),
}
# Each operator's value, and its derivatives in its two operands.
_OPERATORS: dict[type, Callable] = {
    ast.Add: lambda a, b: (a + b, 1.0, 1.0),
    ast.Sub: lambda a, b: (a - b, 1.0, -1.0),
    ast.Mult: lambda a, b: (a * b, b, a),
    ast.Div: lambda a, b: (a / b, 1 / b, -a / b**2),
    ast.Pow: lambda a, b: (a**b, b * a ** (b - 1), a**b * np.log(a)),
}


def nlcom(results: Results, expression: Any, alpha: float = 0.05, *, null: float = 0.0) -> pd.DataFrame:
    """Functions of the parameters, with standard errors by the delta method.

    Parameters
    ----------
    expression : str, list of str, or dict of them by label
        Such as ``"law / (1 - alpha.L1)"``. It may hold the parameters' names, numbers, + - * / and **, and exp,
        log, sqrt, abs, sin, cos, arctan, expit and logit. It is never run as code.
    alpha : float
    null : float
        The value that ``z`` and ``pvalue`` test against. For a ratio, pass 1.

    Returns
    -------
    DataFrame
        A row for each expression: ``estimate``, ``std err``, ``z``, ``pvalue``, ``lower`` and ``upper``.
    """
    texts = list(expression.values() if isinstance(expression, Mapping) else np.ravel(np.array(expression, object)))
    if not texts:
        raise ValueError("nlcom needs an expression.")
    fit, names = results.record, results.model.param_names
    values, gradients = map(np.array, zip(*(evaluate(text, names, fit.params) for text in texts)))
    errors = np.linalg.norm(gradients @ results.estimates.directions, axis=1)
    # A parameter that is fixed or pinned to a boundary counts as known, unlike one that is not identified.
    is_pinned = (fit.cov.diagonal() == 0) & bool(fit.active)
    errors[(errors == 0) | gradients[:, fit.no_error & ~fit.fixed & ~is_pinned].any(axis=1)] = np.nan
    distance, half_width = values - read_real("null", null), results.critical_value(alpha) * errors
    columns = {
        "estimate": values,
        "std err": errors,
        "z": distance / errors,
        "pvalue": two_sided_pvalues(results, distance, errors),
        "lower": values - half_width,
        "upper": values + half_width,
    }
    return pd.DataFrame(columns, list(expression) if isinstance(expression, Mapping) else texts)


def evaluate(text: str, names: Sequence[str], params: Array) -> tuple[float, Array]:
    """The value of an expression in the parameters' names, and its gradient."""
    if not isinstance(text, str):
        raise TypeError(f'An expression must be text, such as "exp({names[-1]})", not {text!r}.')
    try:
        with np.errstate(all="ignore"):
            value, gradient = _Walker(text, names, params).run()
    except (SyntaxError, RecursionError, MemoryError, OverflowError):
        raise ValueError(f"{text!r} is not an arithmetic expression. The parameters are {listed(names)}.") from None
    if not np.isfinite(value):
        raise ValueError(f"{text!r} has no finite value at the estimates.")
    return float(value), gradient


class _Walker:
    def __init__(self, text: str, names: Sequence[str], params: Array) -> None:
        self._text, self._names, self._params = text, names, params
        self._places: dict[str, int] = {}

    def run(self) -> tuple[np.float64, Array]:
        # Names such as alpha.L1 or C(day)[T.2] are no identifiers, so each gets a stand-in that the text lacks.
        stem = "p" + "_" * (self._text.count("_") + 1)
        self._places = {f"{stem}{place}": place for place in range(len(self._names))}
        stand_ins = dict(zip(self._names, self._places))
        longest_first = "|".join(map(re.escape, sorted(self._names, key=len, reverse=True)))
        code = re.sub(rf"(?<![\w.])({longest_first})(?![\w.\[(])", lambda match: stand_ins[match[1]], self._text)
        return self._walk(ast.parse(code.replace("^", "**").strip(), mode="eval").body)

    def _walk(self, node: ast.expr) -> tuple[np.float64, Array]:
        match node:
            case ast.Constant(value=int() | float() as value):
                return np.float64(value), np.zeros(len(self._params))
            case ast.Name(id=name) if name in self._places:
                return self._params[self._places[name]], 1.0 * (np.arange(len(self._params)) == self._places[name])
            case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                inner, gradient = self._walk(node.operand)
                return (-inner, -gradient) if isinstance(node.op, ast.USub) else (inner, gradient)
            case ast.BinOp() if type(node.op) in _OPERATORS:
                (left, in_left), (right, in_right) = self._walk(node.left), self._walk(node.right)
                result, by_left, by_right = _OPERATORS[type(node.op)](left, right)
                return result, _chained(by_left, in_left) + _chained(by_right, in_right)
            case ast.Call(args=[argument], keywords=[]) if ast.unparse(node.func).removeprefix("np.") in _FUNCTIONS:
                function, derivative = _FUNCTIONS[ast.unparse(node.func).removeprefix("np.")]
                inner, gradient = self._walk(argument)
                return function(inner), _chained(derivative(inner), gradient)
        part = ast.unparse(node)
        for stand_in, place in reversed(self._places.items()):
            part = part.replace(stand_in, self._names[place])
        raise ValueError(
            f"{part!r} in {self._text!r} is not a parameter, a number, one of + - * / **, or one of the functions "
            f"{', '.join(_FUNCTIONS)}. The parameters are {listed(self._names)}."
        )


def _chained(slope: float, gradient: Array) -> Array:
    """A constant operand adds nothing, even where the slope in it is undefined."""
    return np.where(gradient == 0, 0.0, slope * gradient)
