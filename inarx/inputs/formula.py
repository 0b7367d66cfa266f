"""Reading a formula: its two sides, and the names that it uses."""

import ast
import builtins
import importlib
import sys
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import lru_cache
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import numpy as np
import patsy
import patsy.builtins

from inarx.inputs.options import listed, suggestion
from inarx.inputs.terms import TIME_TERMS
from inarx.inputs.transforms import TRANSFORMS

Result = TypeVar("Result")

PATSY_FUNCTIONS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
# The functions that every formula may call, whatever the caller has defined.
PROVIDED_FUNCTIONS = frozenset([*PATSY_FUNCTIONS, *TIME_TERMS, "abs"])


class Factor(NamedTuple):
    """A piece of Python in a formula: the names that it reads and calls, and those it reads only inside C()."""

    code: str
    tree: ast.Expression
    reads: tuple[str, ...]
    calls: tuple[str, ...]
    categories: tuple[str, ...]

    @property
    def column(self) -> str | None:
        """The column's name, if the factor is nothing else."""
        return _column_name(self.tree.body)

    @property
    def is_time_term(self) -> bool:
        return _called(self.tree.body) in TIME_TERMS

    @property
    def is_row_wise(self) -> bool:
        """Whether the text alone shows that each row's value comes from that row. If not, it still may."""
        return all(map(_is_row_wise, ast.walk(self.tree)))


class Parsed(NamedTuple):
    left: tuple[Factor, ...]
    right: tuple[Factor, ...]
    terms: tuple[patsy.Term, ...]


def through_patsy(formula: str, call: Callable[[], Result], also: tuple[type[Exception], ...] = ()) -> Result:
    """Run patsy, turning its error into a ValueError with no link to it, since PatsyError does not pickle."""
    kinds: tuple[type[Exception], ...] = (patsy.PatsyError, SyntaxError, NotImplementedError, *also)
    try:
        return call()
    except kinds as error:
        cause = error.__cause__
        message = str(cause) if isinstance(cause, ValueError) else getattr(error, "message", str(error))
    raise ValueError(f"In the formula {formula!r}: {message}")


def _called(node: ast.AST) -> str | None:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def _is_row_wise(node: ast.AST) -> bool:
    if not isinstance(node, ast.Call):
        return not isinstance(node, ast.Subscript)
    if isinstance(node.func, ast.Attribute) and _column_name(node.func.value) == "np":
        return node.func.attr == "where" or isinstance(getattr(np, node.func.attr, None), np.ufunc)
    return _called(node) in PROVIDED_FUNCTIONS


def _column_name(node: ast.AST) -> str | None:
    if isinstance(node, ast.Call) and _called(node) == "Q" and node.args and isinstance(node.args[0], ast.Constant):
        return str(node.args[0].value)
    return node.id if isinstance(node, ast.Name) else None


def _read_factor(code: str) -> Factor:
    tree = ast.parse(code, mode="eval")
    nodes = list(ast.walk(tree))
    called = [node.func for node in nodes if isinstance(node, ast.Call) and _called(node)]
    bound = {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    reads = [name for node in nodes if node not in called and (name := _column_name(node)) and name not in bound]
    wrapped = [_column_name(n.args[0]) for n in nodes if isinstance(n, ast.Call) and _called(n) == "C" and n.args]
    categories = tuple(name for name in reads if reads.count(name) == wrapped.count(name))
    calls = tuple(name for node in called if (name := _column_name(node)))
    return Factor(code, tree, tuple(dict.fromkeys(reads)), calls, categories)


@lru_cache(maxsize=256)
def parse(formula: str) -> Parsed:
    def read() -> Parsed:
        description = patsy.ModelDesc.from_formula(formula)
        left, right = (
            tuple(map(_read_factor, dict.fromkeys(factor.code for term in terms for factor in term.factors)))
            for terms in (description.lhs_termlist, description.rhs_termlist)
        )
        if any(len(term.factors) != 1 for term in description.lhs_termlist):
            raise ValueError(f"The left side of {formula!r} must list the series, joined by +.")
        return Parsed(left, right, tuple(description.rhs_termlist))

    return through_patsy(formula, read)


class ModuleName(NamedTuple):
    """Stands for a module in a formula's namespace, since modules do not pickle."""

    name: str


@dataclass(frozen=True)
class Formula:
    """A formula's text, with the values and functions that it takes from the code that wrote it."""

    text: str
    namespace: dict[str, Any]

    @property
    def parsed(self) -> Parsed:
        return parse(self.text)

    def environment(self) -> dict[str, Any]:
        own = {
            name: importlib.import_module(value.name) if isinstance(value, ModuleName) else value
            for name, value in self.namespace.items()
        }
        return {**PATSY_FUNCTIONS, **TRANSFORMS, "np": np, **own}


def caller_namespace(eval_env: Any = 0) -> Mapping[str, Any]:
    """The variables of the code that called into inarx, or of the frame `eval_env` levels above it."""
    if isinstance(eval_env, patsy.EvalEnvironment):
        return eval_env.namespace
    if isinstance(eval_env, Mapping):
        return eval_env
    frame = sys._getframe(1)
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("inarx."):
        frame = frame.f_back
    for _ in range(eval_env):
        frame = frame.f_back or frame
    return {**frame.f_globals, **frame.f_locals}


def bind(text: Any, columns: Collection[str], length: int, caller: Mapping[str, Any]) -> tuple[Formula, dict[str, Any]]:
    """Find each name of a formula. Also returns the caller's variables that serve as columns."""
    if not isinstance(text, str):
        raise TypeError(f"A formula must be a string such as 'cases ~ 1', not {type(text).__name__}.")
    namespace, borrowed = {}, {}
    parsed = parse(text)
    for factor in parsed.left + parsed.right:
        for name in factor.calls:
            if name not in PROVIDED_FUNCTIONS and name in caller:
                namespace[name] = caller[name]
        for name in factor.reads:
            if name in columns or name == "np" or (name in PATSY_FUNCTIONS and name != factor.column):
                continue
            value: Any = caller[name] if name in caller else getattr(builtins, name, _ABSENT)
            if getattr(value, "ndim", None) == 1 or isinstance(value, list):
                if len(value) == length:
                    borrowed[name] = value
                    continue
                value = np.asarray(value).tolist()
            if value is _ABSENT or name == factor.column:
                hint = f" The time term is written {name}(...)." if name in TIME_TERMS else suggestion(name, columns)
                raise ValueError(
                    f"The formula {text!r} uses {name!r}, which is not a column of the data.{hint} "
                    f"The columns are {listed(columns)}."
                )
            value = value.item() if isinstance(value, np.generic) else value
            namespace[name] = ModuleName(value.__name__) if isinstance(value, ModuleType) else value
    return Formula(text, namespace), borrowed


_ABSENT = object()
