"""The record of a fit as plain JSON values, and back."""

from collections.abc import Callable
from dataclasses import MISSING, fields
from typing import Any

import numpy as np

from inarx._warnings import CATEGORIES, Note
from inarx.base.cov_types import COV_TYPES, check_covariance, count_clusters
from inarx.base.fit import Fit
from inarx.inputs.entries import Entry, dump_numbers
from inarx.inputs.state import dump_table, load_table_like
from inarx.inputs.tables.table import Table

# Rounding leaves a covariance matrix far more nearly symmetric than this share of its largest entry.
_ASYMMETRY = 0.01


def _read_note(entry: Entry) -> Note:
    text, category = entry.elements(2)
    return Note(text.text(), category.optional(lambda name: CATEGORIES[name.choice(CATEGORIES)]))


def _readers(model: Any) -> dict[str, Callable[[Entry], Any]]:
    """How each field of `Fit` is read and checked.

    A new field needs a line here, and a default in `Fit`, which files from before its time then take.
    """
    size, source = len(model.param_names), model._source
    finite = {"missing": False, "infinite": False}
    return {
        "params": lambda entry: entry.numbers((size,), **finite),
        "method": lambda entry: entry.choice([*model._methods, "fixed"]),
        "cov_type": lambda entry: entry.choice([*COV_TYPES, "none"]),
        "cov_kwds": lambda entry: {name: option.value for name, option in entry.members().items()},
        "cov": lambda entry: entry.numbers((size, size)),
        "V": lambda entry: entry.numbers((size, size)),
        "W": lambda entry: entry.numbers((size, size)),
        "fixed": lambda entry: entry.mask(size),
        "no_error": lambda entry: entry.mask(size),
        "active": Entry.texts,
        "converged": Entry.flag,
        "iterations": Entry.whole,
        "notes": lambda entry: tuple(map(_read_note, entry.elements())),
        "draws": lambda entry: entry.numbers((None, size), **finite),
        "valid": lambda entry: entry.numbers((size,), **finite),
        "sample": lambda entry: load_table_like(entry, source.recipe, source.table),
        "use_t": Entry.flag,
        "scale": Entry.real,
        "ties": lambda entry: entry.numbers((None, size + 1), **finite),
        "hold_back": Entry.whole,
    }


def dump_fit(fit: Fit) -> dict[str, Any]:
    return {field.name: _plain(getattr(fit, field.name)) for field in fields(fit)}


def _plain(value: Any) -> Any:
    if isinstance(value, Note):
        return [value.text, value.category and value.category.__name__]
    if isinstance(value, Table):
        return dump_table(value)
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.ndarray):
        return value.tolist() if value.dtype == bool else dump_numbers(value)
    if isinstance(value, float):
        return dump_numbers(np.array([value]))[0]
    return value.item() if isinstance(value, np.generic) else value


def load_fit(entry: Entry, model: Any) -> Fit:
    readers, found, source = _readers(model), entry.members(), model._source
    for name in found.keys() - readers.keys():
        found[name].refuse("absent, since a fit has no such field")
    values: dict[str, Any] = {}
    for field in fields(Fit):
        is_required = field.default is MISSING and field.default_factory is MISSING
        if is_required or field.name in found:
            read, member = readers[field.name], entry[field.name]
            values[field.name] = member.optional(read) if field.default is None else read(member)
    fit = Fit(**values)
    _check_covariance(fit, entry)
    periods = len((source.training if fit.sample is None else fit.sample).y)
    if "groups" in fit.cov_kwds and (len(fit.cov_kwds["groups"]) != periods or count_clusters(fit.cov_kwds) < 2):
        entry["cov_kwds"].refuse(f"two or more groups, with one for each of the {periods} periods")
    return fit


def _check_covariance(fit: Fit, entry: Entry) -> None:
    cov = np.nan_to_num(fit.cov, posinf=0.0, neginf=0.0) / 2
    if np.isinf(fit.cov).any() or np.abs(cov - cov.T).max() > _ASYMMETRY * np.abs(cov).max():
        entry["cov"].refuse("finite and symmetric")
    if (fit.method == "fixed") != (fit.cov_type == "none"):
        entry["cov_type"].refuse(f"a covariance that goes with the method {fit.method!r}")
    options = {} if fit.method == "fixed" else check_covariance(fit.method, fit.cov_type, fit.cov_kwds)[1]
    if options != fit.cov_kwds:
        entry["cov_kwds"].refuse(f"the options of the covariance {fit.cov_type!r}")
    if fit.cov_type != "bootstrap" and fit.draws is not None:
        entry["draws"].refuse("null without a bootstrap")
    if fit.cov_type == "bootstrap" and (fit.draws is None or len(fit.draws) > options["reps"]):
        entry.get("draws").refuse(f"the estimates of at most {options['reps']} refits")
