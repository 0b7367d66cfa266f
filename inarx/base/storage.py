"""Saving results as JSON, and loading them."""

import json
import os
import shutil
import uuid
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from inarx._version import __version__
from inarx._warnings import CATEGORIES, Note
from inarx.base.fit import Fit
from inarx.inputs.formula import caller_namespace
from inarx.inputs.state import (
    _dump_table,
    _load_table,
    dump_numbers,
    dump_source,
    dump_value,
    load_numbers,
    load_source,
    load_value,
)

FORMAT, VERSION = "inarx.results", 2
# Every subclass of Model, by name. A file can name these classes and no others.
MODELS: dict[str, Any] = {}


def save(results: Any, path: str | os.PathLike[str]) -> None:
    model, fit = results.model, results._fit
    state = {
        "format": FORMAT,
        "format_version": VERSION,
        "inarx_version": __version__,
        "model": type(model).__name__,
        "options": {name: dump_value(value) for name, value in model._options.items()},
        "hold_back": model.hold_back,
        "param_names": model.param_names,
        "fit": _dump_fit(fit),
        "candidates": None if results.candidates is None else _dump_frame(results.candidates),
        "data": dump_source(model._source),
    }
    _write_atomically(Path(path), json.dumps(state, allow_nan=False) + "\n")


def _write_atomically(path: Path, text: str) -> None:
    """The file is either as it was or complete, whatever happens on the way."""
    path = path.expanduser().resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path.name}: there is no folder {path.parent}.")
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def load(path: str | os.PathLike[str], *, trust: bool = False) -> Any:
    """Read results that `Results.save` wrote.

    Parameters
    ----------
    path : str or path
    trust : bool
        A formula is code. Without `trust`, only one made of columns, literals, operators and a fixed list
        of functions is run. With it any formula is, and functions of your own are taken by name from the
        code that calls `load`.

    Returns
    -------
    Results
    """
    try:
        state = json.loads(Path(path).expanduser().read_text(encoding="utf-8-sig"))
    except ValueError as error:
        raise ValueError(f"{path} is damaged, or is not a file that inarx saved: {error}.") from None
    if not isinstance(state, dict) or state.get("format") != FORMAT:
        raise ValueError(f"{path} is not a file that inarx saved.")
    version = state.get("format_version")
    if type(version) is not int or version < 1:
        raise ValueError(f"{path} is damaged: its format_version must be a whole number from 1, not {version!r}.")
    if version > VERSION:
        raise ValueError(f"{path} has format version {version}, and this inarx reads up to {VERSION}. Upgrade inarx.")
    trusted = caller_namespace() if trust else None
    try:
        family = MODELS[state["model"]]
        options = {name: load_value(value, trusted) for name, value in state["options"].items()}
        source = load_source(state["data"], family._rules, trusted)
        if version < VERSION:
            options = family._upgrade_options(options, source, version)
        model = family(source, hold_back=state["hold_back"], **options)
        fit = _load_fit(state["fit"])
        if len(fit.params) != len(model.param_names):
            raise IndexError("the parameters do not match the model")
        results = family._results_class(model, fit)
        if state.get("candidates") is not None:
            results.candidates = _load_frame(state["candidates"])
    except (LookupError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is damaged or incomplete: {error!r}.") from None
    return results


def _dump_fit(fit: Fit) -> dict[str, Any]:
    state = {field.name: getattr(fit, field.name) for field in fields(fit)}
    for name, value in state.items():
        if isinstance(value, np.ndarray):
            state[name] = value.tolist() if value.dtype == bool else dump_numbers(value)
    state["sample"] = None if fit.sample is None else _dump_table(fit.sample)
    return state | {"notes": [[text, category and category.__name__] for text, category in fit.notes]}


def _load_fit(state: dict[str, Any]) -> Fit:
    numbers = {name: load_numbers(state[name]) for name in ("params", "cov", "V", "W")}
    if state.get("draws") is not None:
        numbers["draws"] = load_numbers(state["draws"]).reshape(-1, len(numbers["params"]))
    if state.get("valid") is not None:
        numbers["valid"] = load_numbers(state["valid"])
    if state.get("sample") is not None:
        state = state | {"sample": _load_table(state["sample"])}
    masks = {name: np.array(state[name], bool) for name in ("fixed", "no_error")}
    notes = tuple(Note(text, category and CATEGORIES[category]) for text, category in state["notes"])
    state = {**state, **numbers, **masks, "active": tuple(state["active"]), "notes": notes}
    return Fit(**state)


def _dump_frame(frame: pd.DataFrame) -> dict[str, Any]:
    columns = {
        name: dump_numbers(column.to_numpy(float, na_value=np.nan)) if column.dtype.kind in "if" else list(column)
        for name, column in frame.items()
    }
    types = {name: str(dtype) for name, dtype in frame.dtypes.items() if dtype.kind in "if"}
    return {"index": list(frame.index), "name": frame.index.name, "columns": columns, "types": types}


def _load_frame(state: dict[str, Any]) -> pd.DataFrame:
    columns = state["columns"] | {name: load_numbers(state["columns"][name]) for name in state["types"]}
    return pd.DataFrame(columns, pd.Index(state["index"], name=state["name"])).astype(state["types"])
