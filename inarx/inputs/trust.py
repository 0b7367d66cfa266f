"""Whether a formula from a file is safe to run."""

import ast
from typing import Any

import numpy as np

from inarx.inputs.formula import PROVIDED_FUNCTIONS, Formula, ModuleName

SAFE_NUMPY = frozenset(
    "abs absolute arcsinh ceil clip cos e exp expm1 floor log log10 log1p log2 maximum minimum pi power sign sin "  # noqa: SIM905
    "sqrt square tanh where".split()
)
_SAFE_SYNTAX = (
    *(ast.Expression, ast.Name, ast.Load, ast.Constant, ast.List, ast.Tuple, ast.keyword),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)


def is_safe_ufunc(value: Any) -> bool:
    return isinstance(value, np.ufunc) and value.__name__ in SAFE_NUMPY


def unsafe_part(formula: Formula) -> str | None:
    """The first factor that is more than columns, literals, operators and the fixed list of functions."""
    for factor in formula.parsed.left + formula.parsed.right:
        if not all(_is_safe(node, formula.namespace) for node in ast.walk(factor.tree)):
            return factor.code
    return None


def _is_safe(node: ast.AST, namespace: dict[str, Any]) -> bool:
    if isinstance(node, ast.Attribute):
        name = getattr(node.value, "id", "")
        return (name == "np" or namespace.get(name) == ModuleName("numpy")) and node.attr in SAFE_NUMPY
    if isinstance(node, ast.Call):
        name = getattr(node.func, "id", "")
        return isinstance(node.func, ast.Attribute) or name in PROVIDED_FUNCTIONS or is_safe_ufunc(namespace.get(name))
    return isinstance(node, _SAFE_SYNTAX)
