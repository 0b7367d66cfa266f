"""Labels, options, literals and date offsets as plain JSON values, and back."""

import datetime
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from dateutil.relativedelta import weekday

from inarx.inputs.dates.spacing import UNITS, self_contained
from inarx.inputs.entries import Entry, UntrustedCodeError
from inarx.inputs.formulas.formula import ModuleName
from inarx.inputs.trust import SAFE_NUMPY, is_safe_ufunc
from inarx.inputs.zone_state import dump_zone, load_zone

_OFFSETS = {name: getattr(pd.offsets, name) for name in pd.offsets.__all__}
# pandas takes some steps on the calendar one at a time, so a huge multiple would never finish.
_MOST_CALENDAR_STEPS = 100_000
# The types that are saved as their text, each with the function that reads it back.
_FROM_TEXT: dict[str, tuple[Any, Any]] = {
    "float": (float, float),
    "timestamp": (datetime.datetime | np.datetime64, pd.Timestamp),
    "date": (datetime.date, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.fromisoformat),
    "timedelta": (datetime.timedelta, pd.Timedelta),
}


def dump_value(value: Any) -> Any:
    """A label, option or literal. Whatever JSON has no form for becomes {"type": ..., "value": ...}."""
    if isinstance(value, np.timedelta64 | datetime.timedelta):
        value = pd.Timedelta(value)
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
        return {"type": "period", "value": [value.ordinal, dump_offset(value.freq)]}
    if isinstance(value, pd.Interval):
        return {"type": "interval", "value": dump_value([value.left, value.right, value.closed])}
    if isinstance(value, pd.Timestamp):
        return {"type": "timestamp", "value": str(value), "unit": value.unit, "tz": dump_zone(value.tz, value, value)}
    if isinstance(value, weekday):
        return {"type": "weekday", "value": [value.weekday, value.n]}
    if is_safe_ufunc(value):
        return {"type": "numpy", "value": value.__name__}
    for name, (kind, _) in _FROM_TEXT.items():
        if isinstance(value, kind):
            return {"type": name, "value": str(value)}
    return {"type": "code", "value": getattr(value, "__name__", type(value).__name__)}


def load_value(entry: Entry, trusted: Mapping[str, Any] | None = None, name: str | None = None) -> Any:
    """`trusted` holds the caller's variables, from which code is taken by name. None forbids code."""
    if isinstance(entry.value, list):
        return [load_value(element, trusted) for element in entry.elements()]
    if not isinstance(entry.value, dict):
        return entry.value
    kind = entry["type"].choice([*_FROM_TEXT, "tuple", "period", "interval", "weekday", "numpy", "module", "code"])
    content = entry["value"]
    if kind == "timestamp":
        return _load_timestamp(entry)
    if kind in _FROM_TEXT:
        return _FROM_TEXT[kind][1](content.text())
    if kind == "tuple":
        return tuple(load_value(element, trusted) for element in content.elements())
    if kind == "period":
        ordinal, offset = content.elements(2)
        return load_period(ordinal, load_offset(offset))
    if kind == "interval":
        return pd.Interval(*map(load_value, content.elements(3)))
    if kind == "weekday":
        day, count = content.elements(2)
        return weekday(day.whole(0, 6), count.optional(lambda entry: entry.whole(-53, 53)))
    if kind == "numpy" and content.text() in SAFE_NUMPY:
        return getattr(np, content.text())
    if kind == "module" and (content.text() == "numpy" or trusted is not None):
        return ModuleName(content.text())
    return _find_code(name or content.text(), trusted)


def dump_label(label: Any) -> Any:
    """A label of a type that has no plain form is saved as its text."""
    state = dump_value(label)
    if isinstance(label, tuple):
        return state | {"value": [dump_label(part) for part in label]}
    return str(label) if isinstance(state, dict) and state["type"] in ("code", "module") else state


def load_label(entry: Entry) -> Any:
    label = load_value(entry)
    try:
        hash(label)
    except TypeError:
        entry.refuse("a label")
    return label


def _find_code(name: str, trusted: Mapping[str, Any] | None) -> Any:
    if trusted is None:
        raise UntrustedCodeError(
            f"The saved model runs the code {name!r}. If you trust the file, load it with trust=True."
        )
    if name not in trusted:
        raise UntrustedCodeError(
            f"The saved model uses {name!r}, which a file cannot hold. Define it before you call load."
        )
    return trusted[name]


def read_timestamp(entry: Entry) -> pd.Timestamp:
    # pandas would also read "now", and would take "" for a missing date.
    if not entry.text().lstrip("-")[:4].isdigit():
        entry.refuse("a date")
    return pd.Timestamp(entry.value)


def _load_timestamp(entry: Entry) -> pd.Timestamp:
    stamp = read_timestamp(entry["value"])
    if entry.get("unit").value is not None:
        stamp = stamp.as_unit(entry["unit"].choice(UNITS))
    zone = load_zone(entry.get("tz"))
    return stamp if zone is None else stamp.tz_convert(zone)


def load_period(ordinal: Entry, offset: pd.DateOffset) -> pd.Period:
    # Ordinals count from 1970. Far enough from there, pandas' arithmetic on them overflows without an error.
    per_year = max(pd.Period("1971-01-01", offset).ordinal, 1)
    furthest = min(1_000_000 * per_year, np.iinfo(np.int64).max)
    return pd.Period(ordinal=ordinal.whole(-furthest, furthest), freq=offset)


def dump_offset(offset: pd.DateOffset) -> dict[str, Any]:
    """The class and its arguments, since pandas has renamed the frequency strings between releases."""
    name = type(offset).__name__
    if _OFFSETS.get(name) is not type(offset):
        raise ValueError(
            f"Cannot save dates that are spaced by {name}, which is not one of pandas' own offsets. Use one of those, "
            "such as CustomBusinessDay, or number the periods, and fit again."
        )
    arguments = {key: dump_value(value) for key, value in self_contained(offset).kwds.items() if key != "calendar"}
    return {"class": name, "n": int(offset.n), "normalize": bool(offset.normalize), "arguments": arguments}


def load_offset(entry: Entry) -> pd.DateOffset:
    kind = _OFFSETS[entry["class"].choice(_OFFSETS)]
    multiple = entry["n"].whole(1) if issubclass(kind, pd.offsets.Tick) else entry["n"].whole(1, _MOST_CALENDAR_STEPS)
    arguments = {name: load_value(value) for name, value in entry["arguments"].members().items()}
    return kind(multiple, normalize=entry.get("normalize", False).flag(), **arguments)
