"""A source as plain JSON values, and back."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.inputs.calendar import Calendar, DateCalendar, IntegerCalendar, PeriodCalendar
from inarx.inputs.designs import ColumnsDesign, Design, LabelsDesign
from inarx.inputs.formula import Formula, ModuleName
from inarx.inputs.formula_design import FormulaDesign
from inarx.inputs.source import Recipe, Rules, Source
from inarx.inputs.table import Table
from inarx.inputs.trust import SAFE_NUMPY, is_safe_ufunc, unsafe_part
from inarx.inputs.values import Column, from_codes


def dump_numbers(values: Array) -> Any:
    """Nested lists in strict JSON: null for NaN, and strings for the infinities."""
    if np.isfinite(values).all() and (values == np.floor(values)).all() and (np.abs(values) < 2**53).all():
        return values.astype(np.int64).tolist()
    plain = values.astype(object)
    plain[np.isnan(values)], plain[values == np.inf], plain[values == -np.inf] = None, "inf", "-inf"
    return plain.tolist()


def load_numbers(values: Any) -> Array:
    return np.array(values, dtype=float)


def dump_value(value: Any) -> Any:
    """A label, option or literal. Whatever JSON has no form for becomes {"type": ..., "value": ...}."""
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    if value is None or isinstance(value, str | int) or (isinstance(value, float) and np.isfinite(value)):
        return value
    if isinstance(value, ModuleName):
        return {"type": "module", "value": value.name}
    if isinstance(value, list | np.ndarray | range):
        return [dump_value(item) for item in value]
    if isinstance(value, tuple):
        return {"type": "tuple", "value": dump_value(list(value))}
    if isinstance(value, pd.Period):
        return {"type": "period", "value": [value.ordinal, _dump_offset(value.freq)]}
    if isinstance(value, pd.Interval):
        return {"type": "interval", "value": dump_value([value.left, value.right, value.closed])}
    if is_safe_ufunc(value):
        return {"type": "numpy", "value": value.__name__}
    for name, (kind, _) in _FROM_TEXT.items():
        if isinstance(value, kind):
            return {"type": name, "value": str(value)}
    return {"type": "code", "value": getattr(value, "__name__", type(value).__name__)}


_FROM_TEXT: dict[str, tuple[Any, Any]] = {
    "float": (float, float),
    "timestamp": (datetime.datetime | np.datetime64, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, pd.Timedelta),
}


def load_value(state: Any, trusted: Mapping[str, Any] | None = None, name: str | None = None) -> Any:
    """`trusted` holds the caller's variables, from which code is taken by name. None forbids code."""
    if isinstance(state, list):
        return [load_value(item, trusted) for item in state]
    if not isinstance(state, dict):
        return state
    kind, value = state["type"], state["value"]
    if kind in _FROM_TEXT:
        return _FROM_TEXT[kind][1](value)
    if kind == "tuple":
        return tuple(load_value(value, trusted))
    if kind == "period":
        return pd.Period(ordinal=value[0], freq=_load_offset(value[1]))
    if kind == "interval":
        return pd.Interval(*load_value(value))
    if kind == "numpy" and value in SAFE_NUMPY:
        return getattr(np, value)
    if kind == "module" and (value == "numpy" or trusted is not None):
        return ModuleName(value)
    name = name or value
    if trusted is None:
        raise ValueError(f"The saved model runs the code {name!r}. If you trust the file, load it with trust=True.")
    if name not in trusted:
        raise ValueError(f"The saved model uses {name!r}, which a file cannot hold. Define it before you call load.")
    return trusted[name]


def _dump_offset(offset: pd.DateOffset) -> dict[str, Any]:
    # The class and its arguments, since pandas has renamed the frequency strings between releases.
    arguments = {name: dump_value(value) for name, value in offset.kwds.items() if name != "calendar"}
    return {"class": type(offset).__name__, "n": int(offset.n), "arguments": arguments}


def _load_offset(state: dict[str, Any]) -> pd.DateOffset:
    if state["class"] not in pd.offsets.__all__:
        raise KeyError(state["class"])
    arguments = {name: load_value(value) for name, value in state["arguments"].items()}
    return getattr(pd.offsets, state["class"])(state["n"], **arguments)


def _dump_zone(tz: Any) -> Any:
    """A zone's name, or its fixed distance from UTC in seconds."""
    if tz is None:
        return None
    if (fixed := tz.utcoffset(None)) is not None:
        return fixed.total_seconds()
    return getattr(tz, "key", None) or getattr(tz, "zone", None) or tz._filename.rpartition("zoneinfo/")[2]


def _dump_calendar(calendar: Calendar) -> dict[str, Any]:
    state = {"length": calendar.length, "name": dump_value(calendar.name)}
    if isinstance(calendar, IntegerCalendar):
        return state | {"kind": "integer", "first": calendar.first, "step": calendar.step}
    if isinstance(calendar, PeriodCalendar):
        return state | {
            "kind": "period",
            "first": calendar.first,
            "offset": _dump_offset(calendar.dtype.freq),
        }
    assert isinstance(calendar, DateCalendar)
    state |= {"kind": "date", "first": calendar.first.isoformat(), "unit": calendar.first.unit}
    return state | {"offset": _dump_offset(calendar.offset), "tz": _dump_zone(calendar.tz)}


def _load_calendar(state: dict[str, Any]) -> Calendar:
    common = {"length": state["length"], "name": load_value(state["name"])}
    if state["kind"] == "integer":
        return IntegerCalendar(first=state["first"], step=state["step"], **common)
    offset = _load_offset(state["offset"])
    if state["kind"] == "period":
        return PeriodCalendar(first=state["first"], dtype=pd.PeriodDtype(offset), **common)
    tz = state["tz"]
    tz = datetime.timezone(datetime.timedelta(seconds=tz)) if isinstance(tz, float) else tz
    return DateCalendar(first=pd.Timestamp(state["first"]).as_unit(state["unit"]), offset=offset, tz=tz, **common)


def _dump_column(column: Column) -> Any:
    if not isinstance(column, pd.Categorical):
        return dump_numbers(column)
    levels = dump_value(list(column.categories))
    # A label of a type that has no plain form is saved as the text that names its parameter.
    opaque = [isinstance(level, dict) and level["type"] == "code" for level in levels]
    levels = [str(label) if text else level for label, level, text in zip(column.categories, levels, opaque)]
    return {"levels": levels, "codes": column.codes.tolist()}


def _load_column(state: Any) -> Column:
    if not isinstance(state, dict):
        return load_numbers(state)
    return from_codes(state["codes"], load_value(state["levels"]))


def _dump_table(table: Table) -> dict[str, Any]:
    return {
        "calendar": _dump_calendar(table.calendar),
        "y": dump_numbers(table.y),
        "columns": {name: _dump_column(column) for name, column in table.columns.items()},
        "exposure": None if table.exposure is None else dump_numbers(table.exposure),
    }


def _load_table(state: dict[str, Any]) -> Table:
    columns = {name: _load_column(column) for name, column in state["columns"].items()}
    exposure = None if state["exposure"] is None else load_numbers(state["exposure"])
    table = Table(_load_calendar(state["calendar"]), load_numbers(state["y"]), columns, exposure)
    for values in (table.y, *columns.values(), *([] if exposure is None else [exposure])):
        if len(values) != table.calendar.length:
            raise IndexError("its columns differ in length")
    return table


def _dump_formula(formula: Formula) -> dict[str, Any]:
    return {
        "text": formula.text,
        "namespace": {name: dump_value(value) for name, value in formula.namespace.items()},
    }


def _load_formula(state: dict[str, Any], trusted: Mapping[str, Any] | None) -> Formula:
    formula = Formula(
        state["text"], {name: load_value(value, trusted, name) for name, value in state["namespace"].items()}
    )
    if trusted is None and (part := unsafe_part(formula)) is not None:
        raise ValueError(f"The saved formula runs the code {part!r}. If you trust the file, load it with trust=True.")
    return formula


def _dump_design(design: Design) -> dict[str, Any]:
    state: dict[str, Any] = {"kind": "labels", "variables": list(design.variables)}
    if isinstance(design, ColumnsDesign):
        state |= {"kind": "columns", "constant": design.constant}
    if isinstance(design, FormulaDesign):
        state |= {"kind": "formula", "constant": design.constant, "clock": design.clock}
        state["formula"] = _dump_formula(design.formula)
    return state


def _load_design(state: dict[str, Any], rules: Rules, trusted: Mapping[str, Any] | None) -> Design:
    variables = tuple(state["variables"])
    if state["kind"] == "labels":
        return LabelsDesign(variables)
    if state["kind"] == "columns":
        return ColumnsDesign(variables, rules.constant, state["constant"])
    formula = _load_formula(state["formula"], trusted)
    return FormulaDesign(formula, variables, state["clock"], rules.constant, state["constant"])


def dump_source(source: Source) -> dict[str, Any]:
    recipe = source.recipe
    return {
        "series": list(recipe.series),
        "gaps": recipe.gaps,
        "formula": None if recipe.formula is None else _dump_formula(recipe.formula),
        "time": recipe.time,
        "exposure": recipe.exposure,
        "designs": {role: _dump_design(design) for role, design in source.designs.items()},
        "table": _dump_table(source.table),
        "training": None if source.training is source.table else _dump_table(source.training),
    }


def load_source(state: dict[str, Any], rules: Rules, trusted: Mapping[str, Any] | None) -> Source:
    formula = None if state["formula"] is None else _load_formula(state["formula"], trusted)
    recipe = Recipe(rules, tuple(state["series"]), state["gaps"], formula, state["time"], state["exposure"])
    designs = {role: _load_design(design, rules, trusted) for role, design in state["designs"].items()}
    source = Source.learn(recipe, _load_table(state["training"] or state["table"]), designs)
    return source if state["training"] is None else source.with_table(_load_table(state["table"]))
