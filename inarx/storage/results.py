"""The results of one model as a JSON file, and back."""

import os
import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from inarx._version import __version__
from inarx._warnings import CATEGORIES, Note
from inarx.base.cov_types import check_covariance, count_clusters
from inarx.base.fit import Fit
from inarx.base.model import MODELS, Model
from inarx.base.results import Results
from inarx.inputs.tables.table_options import MODEL_OPTIONS
from inarx.storage.files import replacing
from inarx.storage.migrations import upgrade_results
from inarx.storage.schema import (
    RESULTS,
    VERSIONS,
    SavedFit,
    SavedFrame,
    SavedResults,
    dump_numbers,
    fields_of,
    from_json,
    require,
    to_json,
)
from inarx.storage.sources import Trusted, dump_source, dump_table, load_source, load_table
from inarx.storage.values import Packer, find_class, pack, unpack

# Saved parameters may miss a boundary by this much, since another machine rounds the constraints otherwise.
_ROUNDING = 1e-7
# No estimator that converged puts a mean this many times above the largest value of its sample.
_ABSURD = 1e6
# The square of a larger estimate overflows, so no fit can have ended on one.
_LARGEST_ESTIMATE = 1e154


def save_results(results: Results, path: str | os.PathLike[str]) -> None:
    model = results.model
    saved = SavedResults(
        RESULTS,
        VERSIONS[RESULTS],
        __version__,
        model=type(model).__name__,
        options=Packer(is_code=True).pack_all(model.options),
        hold_back=model.hold_back,
        param_names=model.param_names,
        fit=_dump_fit(results.record),
        candidates=None if results.candidates is None else _dump_frame(results.candidates),
        data=dump_source(model.source),
    )
    with replacing(path) as file:
        file.write(f"{to_json(saved)}\n".encode())


def load_results(document: dict[str, Any], trusted: Trusted) -> Results:
    upgrade_results(document, lambda upgraded: _load_model(from_json(upgraded, SavedResults), trusted))
    saved = from_json(document, SavedResults)
    model = _load_model(saved, trusted)
    _check_names(saved.param_names, model.param_names)
    results = model.results_class(model, _load_fit(saved.fit, model))
    if saved.outdated:
        results = _fitted_anew(results, saved.outdated)
    # The estimates come from the fitted sample, or else from the table that has replaced it.
    samples = dict.fromkeys([results.fitted_model, model])
    faults = [_fault_of_estimates(type(results)(sample, results.record)) for sample in samples]
    require(not all(faults), faults[0])
    results.candidates = saved.candidates and _load_frame(saved.candidates)
    return results


def _load_model(saved: SavedResults, trusted: Trusted) -> Model:
    model = find_class(saved.model, MODELS)
    for name in saved.options:
        # A model that is given its data whole would ignore these.
        is_data = name in ("exposure", "trials", "constant", *MODEL_OPTIONS) or name.endswith("exog")
        require(not is_data, f"options.{name} belongs to the data")
    options = Packer(trusted=trusted).unpack_all(saved.options)
    return model(load_source(saved.data, model.rules, model.roles, trusted), hold_back=saved.hold_back, **options)


def _check_names(saved_names: list[str], names: list[str]) -> None:
    """The arrays of the fit are in the order of the saved names, so those must be the model's."""
    for saved, name in zip(saved_names, names, strict=True):
        # A label such as Decimal('1.5') or b'a' comes back as another type, and so changes its parameter's name.
        stem, _, label = saved.partition("[")
        is_retyped = name.startswith(f"{stem}[") and any(sign in label + name[len(stem) :] for sign in "(<':")
        require(saved == name or (is_retyped and saved not in names), f"param_names has {saved!r} in place of {name!r}")


def _dump_fit(fit: Fit) -> SavedFit:
    fields = {name: dump_numbers(value) if isinstance(value, float) else value for name, value in vars(fit).items()}
    notes = [(note.text, note.category and note.category.__name__) for note in fit.notes]
    return SavedFit(**fields | {"notes": notes, "sample": dump_table(fit.sample)})


def _load_fit(saved: SavedFit, model: Model) -> Fit:
    source = model.source
    size = len(model.param_names)
    notes = tuple(Note(text, name and CATEGORIES[name]) for text, name in saved.notes)
    sample = saved.sample and load_table(saved.sample, source.recipe, source.table)
    fit = Fit(**fields_of(saved, notes=notes, sample=sample))
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(["params", "valid", "fixed", "no_error", "shift"], (size,))
    shapes |= dict.fromkeys(["cov", "V", "W", "spread", "forecast_cov"], (size, size))
    shapes |= {"draws": (*np.shape(saved.draws)[:1], size), "ties": (*np.shape(saved.ties)[:1], size + 1)}
    for name, shape in shapes.items():
        if (array := getattr(fit, name)) is not None:
            require(array.shape == shape, f"fit.{name} must have the shape {shape}")
            require((array.dtype == bool) == (name in ("fixed", "no_error")), f"fit.{name} has the wrong type")
            require(name in ("cov", "V", "W") or np.isfinite(array).all(), f"fit.{name} must be finite")
    require(fit.method in (*model.estimators, "fixed"), "fit.method is not one of the model's")
    require(model.law_option is not None or not fit.law_chosen, "fit.law_chosen does not go with the model")
    require(fit.df is None or fit.df > 0, "fit.df must be positive")
    _check_covariance(fit, len((sample or source.training).y))
    return fit


def _check_covariance(fit: Fit, periods: int) -> None:
    # Rounding leaves a covariance matrix far more nearly symmetric than this.
    cov = np.nan_to_num(fit.cov) / 2
    is_symmetric = np.abs(cov - cov.T).max() <= 0.01 * np.abs(cov).max()
    require(is_symmetric and not np.isinf(fit.cov).any(), "fit.cov must be finite and symmetric")
    require(not np.isinf(fit.scale), "fit.scale must be finite")
    require((fit.method == "fixed") == (fit.cov_type == "none"), "fit.cov_type does not go with the method")
    options = {} if fit.method == "fixed" else check_covariance(fit.method, fit.cov_type, fit.cov_kwds)[1]
    require(options == fit.cov_kwds, "fit.cov_kwds do not go with the covariance")
    require((fit.draws is None) != (fit.cov_type == "bootstrap"), "fit.draws do not go with the covariance")
    require(fit.draws is None or len(fit.draws) <= options["reps"], "fit.draws are more than the refits")
    if "groups" in options:
        require(len(options["groups"]) == periods and count_clusters(options) > 1, "the clusters do not fit the sample")


def _fault_of_estimates(results: Results) -> str:
    """Why no fit could have given these parameters, or else nothing."""
    model = results.model
    fit = results.record
    space = results.model.family.space
    point = fit.params if fit.valid is None else fit.valid
    is_valid = space.contains(point, margin=-_ROUNDING)
    if not is_valid and (fit.method in ("mle", "fixed") or fit.valid is not None):
        return f"the parameters lie outside the valid region, which needs {'; '.join(space.broken(point, _ROUNDING))}"
    if space.contains(fit.params) and not np.allclose(point, fit.params, rtol=1e-6, atol=1e-6):
        return "fit.valid differs from fit.params, although those are valid"
    if fit.method == "fixed":
        return ""
    if fit.converged and (np.abs(fit.params[~fit.fixed]) > _LARGEST_ESTIMATE).any():
        return "a parameter is too large to be an estimate"
    if not model.nobs:
        return "hold_back and the missing counts leave no terms from which the estimates could have come"
    if is_valid and fit.converged and not fit.fixed.any() and fit.ties is None:
        fitted = results.in_sample.fitted[model.sample.in_rows(model.sample.used)]
        is_absurd = not np.abs(fitted).max() <= _ABSURD * (np.nanmax(np.abs(model.sample.y)) + 1)
        if is_absurd or (fit.method == "mle" and not np.isfinite(results.llf)):
            return "the parameters cannot be estimates from the saved data"
    return ""


def _fitted_anew(results: Results, reasons: tuple[str, ...]) -> Results:
    """The same fit by today's code. Parameters that the user gave stay as they are."""
    fit = results.record
    outcome = "The saved parameters are kept, but its predictions have changed."
    if fit.method != "fixed":
        held = results.params[fit.fixed] if fit.fixed.any() else None
        # A file must open even if its model can no longer be fitted.
        with warnings.catch_warnings(action="ignore"), suppress(ValueError):
            anew = results.fitted_model.fit(
                fit.method, cov_type=fit.cov_type, cov_kwds=fit.cov_kwds, fixed=held, use_t=fit.use_t, _ties=fit.ties
            )
            fit = replace(anew.record, sample=fit.sample, hold_back=fit.hold_back)
            outcome = "It was fitted anew when it was loaded, so its estimates may differ from the saved ones."
    return type(results)(results.model, replace(fit, notes=(Note(" ".join([*reasons, outcome])), *fit.notes)))


def _dump_frame(frame: pd.DataFrame) -> SavedFrame:
    types = {name: str(dtype) for name, dtype in frame.dtypes.items() if dtype.kind in "if"}
    columns = {
        name: column.to_numpy(float, na_value=np.nan) if name in types else pack(list(column))
        for name, column in frame.items()
    }
    return SavedFrame(pack(list(frame.index)), pack(frame.index.name), columns, types)


def _load_frame(saved: SavedFrame) -> pd.DataFrame:
    columns = {
        name: np.array(cells, float) if name in saved.types else unpack(cells) for name, cells in saved.columns.items()
    }
    return pd.DataFrame(columns, pd.Index(unpack(saved.index), name=unpack(saved.name))).astype(saved.types)
