"""Reading a formula: its two sides, and the names that it uses."""

import ast
import builtins
import importlib
import re
import sys
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from keyword import iskeyword
from types import ModuleType
from typing import Any, NamedTuple, TypeVar

import numpy as np
import patsy
import patsy.builtins

from inarx.inputs.dates.holiday_dates import read_holidays
from inarx.inputs.formulas.terms import TIME_TERMS, TRANSFORMS, AsCondition, lag, read_term_lags
from inarx.inputs.options import listed, suggestion

Result = TypeVar("Result")

PATSY_FUNCTIONS = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
# The functions that every formula may call, whatever the caller has defined.
PROVIDED_FUNCTIONS = frozenset([*PATSY_FUNCTIONS, *TIME_TERMS, "lag", "abs"])
# Programs written before inarx had these terms may define their own, which then go first.
_REPLACEABLE = frozenset(["lag", "ramp", "holiday"])
# inarx's terms run under this prefix, so that a column named holiday or season does not hide them.
TERM_PREFIX = "_inarx_"
_ABSENT = object()


class Factor(NamedTuple):
    """A piece of Python in a formula: the names that it reads and calls, and those it reads only inside C().

    `code` is as the user wrote it, and `runnable` is what is run. `terms` are inarx's own terms among the calls.
    `is_row_wise` is true if the text alone shows that each row's value comes from that row. If not, it still may.
    """

    code: str
    tree: ast.Expression
    reads: tuple[str, ...]
    calls: tuple[str, ...]
    categories: tuple[str, ...]
    runnable: str
    terms: frozenset[str]
    is_row_wise: bool

    @property
    def column(self) -> str | None:
        """The column's name, if the factor is nothing else."""
        return _column_name(self.tree.body)

    @property
    def term(self) -> str | None:
        """The name of inarx's term, if the factor is nothing else."""
        return name if (name := _called(self.tree.body)) in self.terms else None

    @property
    def is_time_term(self) -> bool:
        return self.term in TIME_TERMS

    @property
    def holiday_tables(self) -> list[ast.expr]:
        """What the factor passes to holiday() as its country or table."""
        calls = [call for call in _calls_in(self.tree) if _called(call) in self.terms & {"holiday"}]
        return [table for call in calls if (table := _arguments(call, "holidays").get("holidays"))]


class Parsed(NamedTuple):
    left: tuple[Factor, ...]
    right: tuple[Factor, ...]
    terms: tuple[patsy.Term, ...]


def through_patsy(formula: str, call: Callable[[], Result], also: tuple[type[Exception], ...] = ()) -> Result:
    """Run patsy, turning its error into a ValueError with no link to it, since PatsyError does not pickle."""
    kinds: tuple[type[Exception], ...] = (patsy.PatsyError, SyntaxError, NotImplementedError, *also)
    try:
        # A term that is missing or infinite is refused later, with its date.
        with np.errstate(all="ignore"):
            return call()
    except kinds as error:
        cause = error.__cause__
        message = str(cause) if isinstance(cause, ValueError) else getattr(error, "message", str(error))
    raise ValueError(f"In the formula {formula!r}: {message}")


def _called(node: ast.AST) -> str | None:
    match node:
        case ast.Call(ast.Name(name)):
            return name
    return None


def _calls_in(tree: ast.AST) -> list[ast.Call]:
    """The calls of functions by their plain names."""
    return [node for node in ast.walk(tree) if isinstance(node, ast.Call) and _called(node)]


def _arguments(call: ast.Call, *names: str) -> dict[str | None, ast.expr]:
    """A call's arguments by name, where the first of them have these `names`."""
    return {**dict(zip(names, call.args)), **{keyword.arg: keyword.value for keyword in call.keywords}}


def _is_row_wise(node: ast.AST) -> bool:
    match node:
        case ast.Call(ast.Attribute(ast.Name("np"), name)):
            return name == "where" or isinstance(getattr(np, name, None), np.ufunc)
        case ast.Call():
            return _called(node) in PROVIDED_FUNCTIONS - {"lag"}
    return not isinstance(node, ast.Subscript)


def _column_name(node: ast.AST) -> str | None:
    match node:
        case ast.Name(name) | ast.Call(ast.Name("Q"), [ast.Constant(name), *_]):
            return str(name)
    return None


def _runnable(code: str, terms: frozenset[str]) -> str:
    """The code with a prefix on inarx's terms, and with each column that serves as a condition read as one."""
    tree = ast.parse(code, mode="eval")
    for node in list(ast.walk(tree)):
        match node:
            case ast.Call(ast.Name(name)) if name in terms:
                node.func = ast.Name(TERM_PREFIX + name)
            case ast.Call(ast.Attribute(owner, "where" | "mask"), [test] | [test, _]):
                node.args[0] = test if _column_name(owner) in ("np", "numpy") else _as_condition(test)
            case ast.UnaryOp(ast.Invert(), operand):
                node.operand = _as_condition(operand)
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() | ast.BitXor(), right):
                node.left = _as_condition(left)
                node.right = _as_condition(right)
    return ast.unparse(tree)


def _as_condition(node: ast.expr) -> ast.expr:
    return node if isinstance(node, ast.Compare) else ast.Call(ast.Name(TERM_PREFIX + "condition"), [node], [])


def _read_factor(code: str, replaced: frozenset[str]) -> Factor:
    tree = ast.parse(code, mode="eval")
    nodes = list(ast.walk(tree))
    called = [call.func for call in _calls_in(tree)]
    bound = {node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)}
    bound |= {node.arg for node in nodes if isinstance(node, ast.arg)}
    reads = [name for node in nodes if node not in called and (name := _column_name(node)) and name not in bound]
    wrapped = [_column_name(call.args[0]) for call in _calls_in(tree) if _called(call) == "C" and call.args]
    categories = tuple(name for name in reads if reads.count(name) == wrapped.count(name))
    calls = tuple(map(ast.unparse, called))
    terms = frozenset([*TIME_TERMS, "lag"]).intersection(calls) - replaced
    runnable = _runnable(code, terms)
    calls_own_function = not terms.issuperset(_REPLACEABLE.intersection(calls))
    is_row_wise = not calls_own_function and all(map(_is_row_wise, nodes))
    return Factor(code, tree, tuple(dict.fromkeys(reads)), calls, categories, runnable, terms, is_row_wise)


@lru_cache(maxsize=256)
def parse(formula: str, replaced: frozenset[str] = frozenset()) -> Parsed:
    """`replaced` are the terms for which the caller has functions of the same name."""

    def read() -> Parsed:
        description = patsy.ModelDesc.from_formula(formula)
        left, right = (
            tuple(_read_factor(code, replaced) for code in dict.fromkeys(f.code for t in terms for f in t.factors))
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
        return parse(self.text, _replaced_terms(self.namespace))

    @property
    def series(self) -> tuple[str, ...]:
        """The names of the series on the left side."""
        return tuple(factor.column or factor.code for factor in self.parsed.left)

    def lag_names(self, factor: Factor) -> list[str]:
        """The columns of a factor that is a call of lag(), such as x.L1."""
        assert isinstance(factor.tree.body, ast.Call)
        lagged, lags = _read_lag_call(factor.tree.body, self.environment())
        return [f"{_column_name(lagged) or ast.unparse(lagged)}.L{one}" for one in lags]

    def lag_reach(self) -> tuple[dict[str, int], int]:
        """The shortest lag() at which the right side reads each name, which is 0 outside one, and the longest lag."""
        shortest: dict[str, int] = {}
        longest = 0
        for factor in self.parsed.right:
            if "lag" not in factor.terms:
                shortest |= dict.fromkeys(factor.reads, 0)
                continue
            for node, least, most in _lagged_nodes(factor.tree, self.environment()):
                longest = max(longest, most)
                if name := _column_name(node):
                    shortest[name] = min(shortest.get(name, least), least)
        return shortest, longest

    def environment(self) -> dict[str, Any]:
        own = {
            name: importlib.import_module(value.name) if isinstance(value, ModuleName) else value
            for name, value in self.namespace.items()
        }
        helpers = {TERM_PREFIX + "lag": lag, TERM_PREFIX + "condition": AsCondition()}
        return {**PATSY_FUNCTIONS, **TRANSFORMS, "np": np, **own, **helpers}


def _replaced_terms(variables: Mapping[str, Any]) -> frozenset[str]:
    return frozenset(name for name in _REPLACEABLE if name in variables and callable(variables[name]))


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
    namespace = {}
    borrowed = {}
    replaced = _replaced_terms(caller)
    try:
        parsed = parse(text, replaced)
    except ValueError as error:
        error.args = (f"{error}{_quoting_hint(text, columns)}",)
        raise
    for factor in parsed.left + parsed.right:
        for name in factor.calls:
            if (name not in PROVIDED_FUNCTIONS or name in replaced) and name in caller:
                namespace[name] = caller[name]
        for name in factor.reads:
            if name in columns or name == "np" or (name in PATSY_FUNCTIONS and name != factor.column):
                continue
            value: Any = caller[name] if name in caller else getattr(builtins, name, _ABSENT)
            if value is not _ABSENT and name in map(_column_name, factor.holiday_tables):
                namespace[name] = read_holidays(value)
                continue
            if getattr(value, "ndim", None) == 1 or isinstance(value, list):
                if len(value) == length:
                    borrowed[name] = value
                    continue
                value = np.asarray(value).tolist()
            if value is _ABSENT or name == factor.column:
                hint = f" The time term is written {name}(...)." if name in TIME_TERMS else suggestion(name, columns)
                hint = _quoting_hint(text, columns) or hint
                raise ValueError(
                    f"The formula {text!r} uses {name!r}, which is not a column of the data.{hint} "
                    f"The columns are {listed(columns)}."
                )
            value = value.item() if isinstance(value, np.generic) else value
            namespace[name] = ModuleName(value.__name__) if isinstance(value, ModuleType) else value
    return Formula(text, namespace), borrowed


def _quoting_hint(text: str, columns: Collection[str]) -> str:
    """Advice for a formula that holds, without quotes, a column whose name is no name in Python."""
    unquoted = re.sub(r"""'[^']*'|"[^"]*\"""", "", text)
    for name in sorted(map(str, columns), key=len, reverse=True):
        needs_quotes = iskeyword(name) or not (name.isidentifier() or name.isdigit() or not name.strip())
        if needs_quotes and re.search(rf"(?<!\w){re.escape(name.strip())}(?!\w)", unquoted):
            return f" Write the column {name!r} as Q({name!r}), since its name is not a plain one."
    return ""


def _read_lag_call(call: ast.Call, environment: Mapping[str, Any]) -> tuple[ast.expr, list[int]]:
    """The expression that a call of lag() lags, and its lags."""
    arguments = _arguments(call, "x", "lags")
    if "x" not in arguments:
        raise ValueError("lag() needs a column, as in lag(x, 1).")
    code = ast.unparse(arguments.get("lags", ast.Constant(1)))
    try:
        return arguments["x"], read_term_lags(eval(code, dict(environment)))
    except NameError:
        raise ValueError(f"The lags of lag() must be numbers, as in lag(x, [0, 1, 2]), not {code}.") from None


def _lagged_nodes(
    node: ast.AST, environment: Mapping[str, Any], shortest: int = 0, longest: int = 0
) -> Iterator[tuple[ast.AST, int, int]]:
    """Each part of an expression, with the shortest and the longest lag at which lag() reads it."""
    yield node, shortest, longest
    if isinstance(node, ast.Call) and _called(node) == "lag":
        lagged, lags = _read_lag_call(node, environment)
        yield from _lagged_nodes(lagged, environment, shortest + min(lags), longest + max(lags))
    else:
        for child in ast.iter_child_nodes(node):
            yield from _lagged_nodes(child, environment, shortest, longest)
