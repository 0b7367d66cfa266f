"""Saving results as JSON, and loading them."""

import json
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from inarx._limits import MAX_ROWS, limits_lifted
from inarx._version import __version__
from inarx.base.files import replacing
from inarx.base.fit_state import dump_fit, load_fit
from inarx.inputs.entries import Entry, UntrustedCodeError, dump_numbers
from inarx.inputs.formulas.formula import caller_namespace
from inarx.inputs.option_state import dump_option, find_class, load_option
from inarx.inputs.state import dump_source, load_source
from inarx.inputs.tables.table_options import MODEL_OPTIONS
from inarx.inputs.value_state import dump_label, load_label

FORMAT, VERSION = "inarx.results", 2
# Every subclass of Model, by name. A file can name these classes and no others.
MODELS: dict[str, Any] = {}
# What pandas, patsy or a model may raise when it is built from values that no release wrote.
SIGNS_OF_DAMAGE = (ValueError, TypeError, LookupError, AttributeError, ArithmeticError, RuntimeError, AssertionError)
# Saved parameters may miss a boundary by this much, since another machine rounds the constraints otherwise.
_ROUNDING = 1e-7
# No estimator that converged puts a mean this many times above the largest value of its sample.
_ABSURD = 1e6
# The square of a larger estimate overflows, so no fit can have ended on one.
_LARGEST_ESTIMATE = 1e154


def save(results: Any, path: str | os.PathLike[str]) -> None:
    model, fit = results.model, results._fit
    state = {
        "format": FORMAT,
        "format_version": VERSION,
        "inarx_version": __version__,
        "model": type(model).__name__,
        "options": {name: dump_option(value) for name, value in model._options.items()},
        "hold_back": model.hold_back,
        "param_names": model.param_names,
        "fit": dump_fit(fit),
        "candidates": None if results.candidates is None else _dump_frame(results.candidates),
        "data": dump_source(model._source),
    }
    text = json.dumps(state, allow_nan=False) + "\n"
    with replacing(path) as file:
        file.write(text.encode())


def load(path: str | os.PathLike[str], *, trust: bool = False) -> Any:
    """Read what `save` wrote. `inarx.load` describes the arguments."""
    file = _read_file(path)
    version = file.get("format_version").value
    if type(version) is int and version > VERSION:
        raise ValueError(f"{path} has format version {version}, and this inarx reads up to {VERSION}. Upgrade inarx.")
    try:
        # Damaged numbers may overflow on their way to being refused.
        with np.errstate(all="ignore"), limits_lifted():
            return _load_results(file, caller_namespace() if trust else None)
    except UntrustedCodeError:
        raise
    except SIGNS_OF_DAMAGE as error:
        reason = str(error).rstrip(".") if isinstance(error, ValueError) else repr(error)
        raise ValueError(f"{path} is damaged or incomplete: {reason}.") from None


def _read_file(path: str | os.PathLike[str]) -> Entry:
    try:
        state = json.loads(Path(path).expanduser().read_text(encoding="utf-8-sig"))
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged, or is not a file that inarx saved: {error}.") from None
    if not isinstance(state, dict) or state.get("format") != FORMAT:
        raise ValueError(f"{path} is not a file that inarx saved.")
    return Entry(state)


def _load_results(file: Entry, trusted: Mapping[str, Any] | None) -> Any:
    model = _load_model(file, trusted)
    _check_names(file["param_names"], model.param_names)
    results = model._results_class(model, load_fit(file["fit"], model))
    _check_estimates(results)
    results.candidates = file.get("candidates").optional(_load_frame)
    return results


def _load_model(file: Entry, trusted: Mapping[str, Any] | None) -> Any:
    version = file["format_version"].whole(1, VERSION)
    file["inarx_version"].text()
    family = find_class(file["model"], MODELS)
    options = {}
    for name, option in file["options"].members().items():
        # A model that is given its data whole would ignore these.
        if name in ("exposure", "trials", "constant", *MODEL_OPTIONS) or name.endswith("exog"):
            option.refuse("absent, since it belongs to the data")
        options[name] = load_option(option, trusted)
    source = load_source(file["data"], family._rules, family._roles, trusted)
    if version < VERSION:
        options = family._upgrade_options(options, source, version)
    return family(source, hold_back=file["hold_back"].whole(0, MAX_ROWS), **options)


def _check_names(entry: Entry, names: list[str]) -> None:
    """The arrays of the fit are in the order of the saved names, so those must be the model's."""
    for element, name in zip(entry.elements(len(names)), names):
        if element.text() != name and (element.value in names or not _differ_in_a_label(element.value, name)):
            element.refuse(f"{name!r}, the model's parameter in that place")


def _differ_in_a_label(saved: str, name: str) -> bool:
    """A label such as Decimal('1.5') or b'a' comes back as another type, and so changes its parameter's name."""
    (saved_stem, _, saved_label), (stem, _, label) = saved.partition("["), name.partition("[")
    return saved_stem == stem and any(sign in saved_label + label for sign in "(<':")


def _check_estimates(results: Any) -> None:
    """Refuse parameters that no fit could have given."""
    # Format 1 does not say whether the estimates came from the training table or from the one that replaced it.
    models = dict.fromkeys([results._fitted_model, results.model])
    faults = [_fault_of_estimates(type(results)(model, results._fit)) for model in models]
    if all(faults):
        raise ValueError(faults[0])


def _fault_of_estimates(results: Any) -> str | None:
    model, fit = results.model, results._fit
    point = fit.params if fit.valid is None else fit.valid
    is_valid = model._space.contains(point, margin=-_ROUNDING)
    if not is_valid and (fit.method in ("mle", "fixed") or fit.valid is not None):
        needs = "; ".join(model._space.broken(point, _ROUNDING))
        return f"the parameters lie outside the valid region, which needs {needs}"
    if model._space.contains(fit.params) and not np.allclose(point, fit.params, rtol=1e-6, atol=1e-6):
        return "fit.valid differs from fit.params, although those are valid"
    if fit.method == "fixed":
        return None
    if fit.converged and (np.abs(fit.params[~fit.fixed]) > _LARGEST_ESTIMATE).any():
        return "a parameter is too large to be an estimate"
    if not model.nobs:
        return "hold_back and the missing counts leave no terms from which the estimates could have come"
    if is_valid and fit.converged and not fit.fixed.any() and fit.ties is None:
        fitted = results._fitted[model._in_rows(model._used)]
        is_absurd = not np.abs(fitted).max() <= _ABSURD * (np.nanmax(np.abs(model._y)) + 1)
        if is_absurd or (fit.method == "mle" and not np.isfinite(results.llf)):
            return "the parameters cannot be estimates from the saved data"
    return None


def _dump_frame(frame: pd.DataFrame) -> dict[str, Any]:
    types = {name: str(dtype) for name, dtype in frame.dtypes.items() if dtype.kind in "if"}
    columns = {
        name: dump_numbers(column.to_numpy(float, na_value=np.nan)) if name in types else list(map(dump_label, column))
        for name, column in frame.items()
    }
    return {"index": list(frame.index), "name": frame.index.name, "columns": columns, "types": types}


def _load_frame(entry: Entry) -> pd.DataFrame:
    index = pd.Index([load_label(label) for label in entry["index"].elements()], name=load_label(entry["name"]))
    types = {name: dtype.text() for name, dtype in entry["types"].members().items()}
    if not all(re.fullmatch(r"([Ii]nt|[Ff]loat)\d+", dtype) for dtype in types.values()):
        entry["types"].refuse("types of numbers")
    columns = {
        name: column.numbers((len(index),)) if name in types else list(map(load_label, column.elements(len(index))))
        for name, column in entry["columns"].members().items()
    }
    frame = pd.DataFrame(columns, index).astype(types)
    for name in types:
        if not np.array_equal(frame[name].to_numpy(float, na_value=np.nan), columns[name], equal_nan=True):
            entry["columns"][name].refuse(f"numbers of type {types[name]}")
    return frame
