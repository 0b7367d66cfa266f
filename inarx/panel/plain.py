"""Nested records of arrays as JSON values and a set of numeric arrays, and back. Reading runs no code of the file's."""

import dataclasses
import hashlib
from collections.abc import Callable, Mapping
from typing import Any, get_args, get_type_hints

import numpy as np
import pandas as pd

from inarx._typing import Array
from inarx.inputs.entries import Entry
from inarx.inputs.value_state import dump_label, load_label
from inarx.inputs.values import from_codes


def records_within(*roots: Any) -> dict[str, type]:
    """The dataclasses and named tuples that these may hold by their annotations, themselves included, by name."""
    found: dict[str, type] = {}
    waiting = list(roots)
    while waiting:
        kind = waiting.pop()
        waiting += get_args(kind)
        if isinstance(kind, type) and _fields(kind) and found.get(kind.__name__) is not kind:
            assert kind.__name__ not in found, f"Two saved classes are named {kind.__name__}."
            found[kind.__name__] = kind
            waiting += get_type_hints(kind).values()
    return found


def _fields(kind: type) -> list[str]:
    if dataclasses.is_dataclass(kind):
        return [field.name for field in dataclasses.fields(kind)]
    return list(getattr(kind, "_fields", ())) if issubclass(kind, tuple) else []


class Packer:
    """Turns values into JSON, and collects their numeric `arrays` by name. Equal arrays are kept once."""

    def __init__(self, records: Mapping[str, type]) -> None:
        self.records = records
        self.arrays: dict[str, Array] = {}

    def pack(self, value: Any) -> Any:
        if self.records.get(type(value).__name__) is type(value):
            fields = {name: self.pack(getattr(value, name)) for name in _fields(type(value))}
            return {"record": type(value).__name__, "fields": fields}
        if isinstance(value, np.ndarray):
            return self._pack_array(value)
        if isinstance(value, pd.Categorical):
            return {"categories": list(map(dump_label, value.categories)), "codes": self.pack(value.codes)}
        if isinstance(value, pd.MultiIndex):
            return {"levels": [self.pack(value.get_level_values(k)) for k in range(value.nlevels)]}
        if isinstance(value, pd.Index):
            labels = value.to_numpy() if isinstance(value.dtype, np.dtype) and value.dtype.kind in "iuf" else None
            labels = value.to_numpy(object) if labels is None else labels
            return {"index": self.pack(labels), "name": dump_label(value.name), "is_object": value.dtype == object}
        if isinstance(value, dict):
            return {"keys": list(map(dump_label, value)), "values": list(map(self.pack, value.values()))}
        if type(value) in (tuple, list):
            return {"items": list(map(self.pack, value))}
        assert not _fields(type(value)), f"{type(value).__name__} is not among the annotations of what is saved."
        return dump_label(value)

    def _pack_array(self, array: Array) -> Any:
        if array.dtype.names:
            return {"columns": {name: self.pack(array[name]) for name in array.dtype.names}}
        if array.dtype.kind not in "biuf":
            # Most series share their status, their message and so on.
            places: dict[str, tuple[int, Any]] = {}
            codes = [places.setdefault(repr(item), (len(places), item))[0] for item in array]
            distinct = [self.pack(item) for _, item in places.values()]
            return {"objects": distinct, "codes": self.pack(np.array(codes, np.int64))}
        digest = hashlib.sha256(f"{array.dtype.str}{array.shape}".encode() + array.tobytes()).hexdigest()[:24]
        self.arrays[digest] = array
        return {"array": digest}


class Unpacker:
    """`read_array` gives a numeric array by its name. Only the classes among `records` are ever built."""

    def __init__(self, records: Mapping[str, type], read_array: Callable[[str], Array]) -> None:
        self.records, self.read_array = records, read_array

    def unpack(self, entry: Entry) -> Any:
        keys = entry.value if isinstance(entry.value, dict) else {}
        if "record" in keys:
            kind = self.records[entry["record"].choice(self.records)]
            return kind(**{name: self.unpack(field) for name, field in entry["fields"].members().items()})
        if "array" in keys:
            return self.read_array(entry["array"].text())
        if "columns" in keys:
            return _structured({name: self.unpack(column) for name, column in entry["columns"].members().items()})
        if "objects" in keys:
            distinct = np.fromiter(map(self.unpack, entry["objects"].elements()), object)
            return distinct[self.unpack(entry["codes"])]
        if "categories" in keys:
            return from_codes(self.unpack(entry["codes"]), list(map(load_label, entry["categories"].elements())))
        if "levels" in keys:
            return pd.MultiIndex.from_arrays(list(map(self.unpack, entry["levels"].elements())))
        if "index" in keys:
            labels, name = self.unpack(entry["index"]), load_label(entry["name"])
            if labels.dtype == object and not entry["is_object"].flag():
                return pd.Index(labels.tolist(), name=name, tupleize_cols=False)
            return pd.Index(labels, labels.dtype, name=name, tupleize_cols=False)
        if "keys" in keys:
            pairs = zip(entry["keys"].elements(), entry["values"].elements(), strict=True)
            return {load_label(key): self.unpack(value) for key, value in pairs}
        if "items" in keys:
            return tuple(map(self.unpack, entry["items"].elements()))
        return load_label(entry)


def _structured(columns: dict[str, Array]) -> Array:
    layout = [(name, column.dtype, column.shape[1:]) for name, column in columns.items()]
    array = np.zeros(len(next(iter(columns.values()))), layout)
    for name, column in columns.items():
        array[name] = column
    return array
