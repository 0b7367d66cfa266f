"""Whether a formula from a file is safe to run. Whatever this file does not list is unsafe."""

import ast
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from inarx.inputs.formulas.formula import PROVIDED_FUNCTIONS, Formula, ModuleName

SAFE_NUMPY = frozenset(
    "abs absolute arcsinh ceil clip cos e exp expm1 floor log log10 log1p log2 maximum minimum pi power sign sin "  # noqa: SIM905
    "sqrt square tanh where".split()
)
_NUMPY_CONSTANTS = ("e", "pi")
# The only functions that may be passed as values, as in C(x, Sum).
_CONTRASTS = ("Treatment", "Sum", "Poly", "Helmert", "Diff")
# The arguments that set a spline's number of columns, by name and position.
_SPLINE_SIZES = {"bs": {"df": 1, "degree": 3}, "cr": {"df": 1}, "cc": {"df": 1}}
# The most that a spline's size may be, and the most times that a list or a string may be repeated.
_LARGEST_SIZE = 1000


class UntrustedCodeError(ValueError):
    """A file is sound, but needs code that the caller has not allowed or has not defined."""

    def __init__(self, code: str, cure: str = "If you trust the file, load it with trust=True.") -> None:
        super().__init__(f"The saved model runs the code {code!r}. {cure}")


def is_safe_ufunc(value: Any) -> bool:
    return isinstance(value, np.ufunc) and value.__name__ in SAFE_NUMPY


def unsafe_part(formula: Formula, columns: Collection[str]) -> str | None:
    """The first factor that is more than columns, literals, operators and the fixed list of functions.

    `columns` are the names that the right side will find among the data. Python would look for any other name among
    its builtins, so no other passes.
    """
    # The left side takes from the data each name that the formula does not define.
    defined = {*formula.namespace, *PROVIDED_FUNCTIONS, "np"}
    factors = [(factor, set(factor.reads) - defined) for factor in formula.parsed.left if factor.column is None]
    # A time term is evaluated without the data.
    factors += [(factor, set() if factor.is_time_term else set(columns)) for factor in formula.parsed.right]
    for factor, names in factors:
        if not _Scope(names, formula.namespace).is_safe(factor.tree.body):
            return factor.code
    return None


@dataclass(frozen=True)
class _Scope:
    """What the names in a factor stand for. A column hides a value of the same name."""

    columns: Collection[str]
    namespace: Mapping[str, Any]

    def is_safe(self, node: ast.expr) -> bool:
        match node:
            case ast.Constant():
                return True
            case ast.Name(name):
                return self._is_data(name) or (name in _CONTRASTS and name not in self.namespace)
            case ast.Attribute(module, name):
                return self._is_numpy(module) and name in _NUMPY_CONSTANTS
            case ast.List(parts) | ast.Tuple(parts):
                return all(map(self.is_safe, parts))
            case ast.Dict(keys, values):
                return all(part is not None and self.is_safe(part) for part in [*keys, *values])
            case ast.Call(ast.Name("range"), bounds, []) if "range" not in {*self.columns, *self.namespace}:
                return all(self.is_safe(bound) and self._bound(bound) <= _LARGEST_SIZE for bound in bounds)
            case ast.UnaryOp(_, operand):
                return self.is_safe(operand)
            case ast.Compare(left, _, others):
                return all(map(self.is_safe, [left, *others]))
            case ast.BinOp(left, _, right):
                return self.is_safe(left) and self.is_safe(right) and self._is_modest(node)
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                return self._is_data(name)
            case ast.Call(function, arguments, keywords):
                values = [*arguments, *(keyword.value for keyword in keywords)]
                return self._is_listed(function) and all(map(self.is_safe, values)) and self._has_modest_size(node)
        return False

    def _is_data(self, name: str) -> bool:
        return name in self.columns or (name in self.namespace and _is_literal(self.namespace[name]))

    def _is_numpy(self, node: ast.expr) -> bool:
        if not isinstance(node, ast.Name) or node.id in self.columns:
            return False
        module = self.namespace.get(node.id, ModuleName("numpy") if node.id == "np" else None)
        return isinstance(module, ModuleName) and module.name == "numpy"

    def _is_listed(self, function: ast.expr) -> bool:
        match function:
            case ast.Attribute(module, name):
                return self._is_numpy(module) and name in SAFE_NUMPY
            case ast.Name(name):
                # Q looks up any name, so it passes only in the form that `is_safe` can follow.
                return (name in PROVIDED_FUNCTIONS and name != "Q") or is_safe_ufunc(self.namespace.get(name))
        return False

    # Python's own integers, lists and strings have no limit of size: 9**9**9 or [0] * 10**12 would exhaust the machine.

    def _is_modest(self, node: ast.BinOp) -> bool:
        for sequence, other in ((node.left, node.right), (node.right, node.left)):
            if self._is_sequence(sequence) and isinstance(node.op, ast.Mult | ast.Mod):
                repeated_once = isinstance(node.op, ast.Mult) and isinstance(sequence, ast.List | ast.Tuple)
                return repeated_once and self._bound(other) <= _LARGEST_SIZE
        return self._bound(node) != math.inf

    def _has_modest_size(self, call: ast.Call) -> bool:
        places = _SPLINE_SIZES.get(getattr(call.func, "id", ""), {})
        sizes = [call.args[place] for place in places.values() if place < len(call.args)]
        sizes += [keyword.value for keyword in call.keywords if keyword.arg in places]
        return all(self._bound(size) <= _LARGEST_SIZE for size in sizes)

    def _literal(self, node: ast.expr) -> Any:
        """The value that a constant or a name of the namespace has. Any other node is returned, without I or abs."""
        match node:
            case ast.Constant(value):
                return value
            case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(str(name))]) if name not in self.columns:
                return self.namespace.get(name, node)
            case ast.UnaryOp(_, inner) | ast.Call(ast.Name("I" | "abs"), [inner]):
                return self._literal(inner)
            case ast.Call(ast.Name("I"), [], [keyword]):
                return self._literal(keyword.value)
        return node

    def _is_sequence(self, node: ast.expr) -> bool:
        value = self._literal(node)
        if isinstance(value, ast.BinOp):
            return self._is_sequence(value.left) or self._is_sequence(value.right)
        return isinstance(value, str | bytes | list | tuple | ast.List | ast.Tuple)

    def _bound(self, node: ast.expr) -> float:
        """A bound on the size of a Python number. It is NaN for anything else, such as a column."""
        value = self._literal(node)
        try:
            if value is None or isinstance(value, ast.Compare):
                return 1.0
            if isinstance(value, int | float):
                return abs(float(value)) if math.isfinite(value) else math.nan
            if not isinstance(value, ast.BinOp):
                return math.nan
            left, right = self._bound(value.left), self._bound(value.right)
            if isinstance(value.op, ast.Pow):
                return left**right
            if isinstance(value.op, ast.LShift):
                return left * 2**right
            return left * right if isinstance(value.op, ast.Mult) else left + right
        except OverflowError:
            return math.inf


def _is_literal(value: Any) -> bool:
    if isinstance(value, ModuleName) or callable(value):
        return False
    return not isinstance(value, list | tuple) or all(map(_is_literal, value))
