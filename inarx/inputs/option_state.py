"""A model's options as plain JSON values, and back. A count law is saved as its class's name and its attributes."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from inarx.inputs.entries import Entry
from inarx.inputs.value_state import dump_value, load_value
from inarx.laws.count_law import LAW_CLASSES, CountLaw
from inarx.laws.parameter import Parameter


def dump_option(value: Any) -> Any:
    if not isinstance(value, CountLaw):
        return dump_value(value)
    attributes = {name: _dump_attribute(attribute) for name, attribute in vars(value).items()}
    return {"type": "law", "value": type(value).__name__, "attributes": attributes}


def _dump_attribute(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return {"type": "array", "value": dump_value(value.tolist())}
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {"type": "dict", "value": {key: _dump_attribute(item) for key, item in value.items()}}
    if isinstance(value, tuple | list) and value and all(isinstance(item, Parameter) for item in value):
        return {"type": "parameters", "value": dump_value([list(parameter) for parameter in value])}
    return dump_option(value)


def load_option(entry: Entry, trusted: Mapping[str, Any] | None) -> Any:
    """A law's class must be defined already. None of its code is run."""
    if _kind(entry) != "law":
        return load_value(entry, trusted)
    law = object.__new__(find_class(entry["value"], LAW_CLASSES))
    vars(law).update({name: _load_attribute(item, trusted) for name, item in entry["attributes"].members().items()})
    return law


def _load_attribute(entry: Entry, trusted: Mapping[str, Any] | None) -> Any:
    kind = _kind(entry)
    if kind == "array":
        return np.array(load_value(entry["value"]))
    if kind == "dict":
        return {key: _load_attribute(item, trusted) for key, item in entry["value"].members().items()}
    if kind == "parameters":
        return tuple(Parameter(*fields) for fields in load_value(entry["value"]))
    return load_option(entry, trusted)


def _kind(entry: Entry) -> Any:
    return entry.value.get("type") if isinstance(entry.value, dict) else None


def find_class(entry: Entry, classes: Mapping[str, Any]) -> Any:
    if entry.text() not in classes:
        entry.refuse("a class of inarx, or one of your own that is defined or imported before the file is loaded")
    return classes[entry.text()]
