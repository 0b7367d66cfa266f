"""The steps from each released format to the next. No other code knows of an old format.

A step edits the parsed JSON in place, before the schema checks it. A new field with a default needs no step. Where a
model's mathematics has been corrected, a step adds the reason to "outdated", and the model is then fitted anew.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.lib.recfunctions import require_fields

from inarx._typing import Array
from inarx._warnings import InarxWarning, Note, warn
from inarx.base.model import Model
from inarx.inputs.dates.calendar import IntegerCalendar
from inarx.kernels import filters
from inarx.panel.layout import Panel
from inarx.panel.pooled.signals import DRIFT, GROWTH, dispersion_index
from inarx.panel.shard import CHECKED, REVISIONS_SHAPE, checksums_before
from inarx.storage.values import unpack

Document = dict[str, Any]

_SETTINGS = ("gaps", "freq", "duplicates", "negative", "cumulative", "carry", "counts_rows", "missing")


def upgrade_results(document: Document, load_model: Callable[[Document], Model]) -> None:
    """Bring a file of one model up to date. `load_model` raises a ValueError if a document's model cannot be built."""
    if document["format_version"] < 2:
        _results_1_to_2(document)
    if document["format_version"] < 3:
        _results_2_to_3(document, load_model)
    for design in document["data"]["designs"].values():
        # The first files of format 3 list the rows.
        if design.pop("false_rows", None):
            design["missing_is_false"] = True


def upgrade_panel(document: Document) -> None:
    """Bring a panel's file, or one file of its folder, up to date. Its numeric arrays are in their places already.

    Equal arrays are one object, so a step changes none of them in place.
    """
    if document["format_version"] < 2:
        _panel_1_to_2(document)
        _pooled_model_1_to_2(document)
        _ledger_1_to_2(document)
    if document["format_version"] < 3:
        _pooled_model_2_to_3(document)


def _results_1_to_2(document: Document) -> None:
    data = document["data"]
    options = document["options"]
    document.setdefault("candidates", None)
    for table in filter(None, [data["table"], data["training"]]):
        calendar = table["calendar"]
        if "offset" in calendar:
            calendar["offset"].setdefault("normalize", False)
    calendar = data["table"]["calendar"]
    is_custom = calendar["kind"] == "date" and calendar["offset"]["class"].startswith("Custom")
    # Format 1 dropped the numpy calendar of an offset.
    if is_custom and not unpack(calendar["offset"]).is_on_offset(pd.Timestamp(calendar["first"])):
        text = "This file was saved without its business days, so the dates come back wrong. Fit and save again."
        warn([Note(text, InarxWarning)])
    for design in data["designs"].values():
        design["missing_is_false"] = design["kind"] == "formula"
    if document["model"] == "INGARCH" and options.get("link") == "log" and data["table"]["exposure"] is not None:
        options["_old_recursion"] = True


def _results_2_to_3(document: Document, load_model: Callable[[Document], Model]) -> None:
    data = document["data"]
    document["options"] = _retagged(document["options"])
    outdated = document["outdated"] = []
    if document["options"].pop("_old_recursion", False):
        outdated.append("This model comes from inarx 0.1.0, whose log link was fed log(y/exposure + 1).")
    recipe = data["recipe"] = {name: data.pop(name) for name in ("series", "formula", "time", "exposure")}
    recipe["settings"] = {name: data.pop(name) for name in _SETTINGS if name in data}
    if offset := data.pop("offset", None):
        recipe["offset"] = [offset["column"], offset["beside_exposure"]]
    data.setdefault("bounded", False)
    took_missing_for_false = [design for design in data["designs"].values() if design.pop("missing_is_false", False)]
    for design in data["designs"].values():
        countries = design.get("holidays", {}).items()
        design["holidays"] = {code: {str(page["year"]): page["days"] for page in pages} for code, pages in countries}
    if took_missing_for_false:
        try:
            load_model(document)
        except ValueError:
            # Such data cannot be fitted anew without losing counts, so the formula keeps the meaning that it had.
            for design in took_missing_for_false:
                design["missing_is_false"] = True
            # If the model failed for another reason, this raises again.
            load_model(document)
            text = "inarx 0.1.0 took a test of a missing value, such as I(x > 0), for False in this fit. Fit it again."
            document["fit"]["notes"].append([text, "InarxWarning"])
            warn([Note(text, InarxWarning)])


def _panel_1_to_2(document: Document) -> None:
    document.update(_retagged(document))
    if common := document["common"]:
        job = common.pop("job")
        job["options"] |= job.pop("class_options")
        job["holidays"] = {}
        timeline = {name: common.pop(name) for name in ("labels", "positions", "is_binned")}
        timeline["remarks"] = _tuple(common.pop("remarks"))
        common["options"] = _mapping(common["options"])
        document["common"] = {"job": job, "calendar": common.pop("calendar"), "timeline": timeline, "fields": common}
    if shard := document["shard"]:
        document["shard"] = {"recent": shard.pop("recent"), "fields": shard}
    if "parts" in document:
        document["parts"] = document["parts"]["value"]


def _ledger_1_to_2(document: Document) -> None:
    """The one checksum of all the counts gives that of those before the recent rows."""
    if shard := document["shard"]:
        ledger = unpack(shard["fields"]["ledger"])
        fields = {name: unpack(shard["recent"][name]) for name in ("ids", "first", "starts", "steps", "y")}
        recent = Panel.of(**fields, calendar=IntegerCalendar(length=1))
        series = np.arange(len(recent))
        older = ledger.pop("digest").astype(np.uint16) - checksums_before(recent, series, recent.ends)
        ledger["checksums"] = np.zeros((len(recent), CHECKED), np.uint16)
        ledger["checksums"][series, recent.first % CHECKED] = older
        del ledger["earlier_digest"], ledger["too_old"]
        shard["fields"]["ledger"] = _mapping(ledger)


def _pooled_model_1_to_2(document: Document) -> None:
    """Keep all that was learnt, and start what is new from its prior."""
    strength = 1.0
    if common := document["common"]:
        if dependence := common["fields"].pop("dependence"):
            strength = dependence["fields"]["strengths"].mean()
        _pool_1_to_2(common["fields"]["pool"]["fields"])
    if shard := document["shard"]:
        fields = shard["fields"]
        ledger = unpack(fields["ledger"])
        # Errors are made up that have the correlations which the loadings on twelve factors gave.
        loadings = ledger.pop("loadings") * np.append(strength, np.ones(11))
        rng = np.random.default_rng(0)
        factors = np.linalg.qr(rng.standard_normal((filters.KEPT_ERRORS, 12)))[0].T * np.sqrt(filters.KEPT_ERRORS)
        own = np.sqrt(np.maximum(1 - (loadings**2).sum(axis=1, keepdims=True), 0.02))
        errors = np.nan_to_num(loadings @ factors + own * rng.standard_normal((len(own), filters.KEPT_ERRORS)))
        fields["ledger"] = _mapping(ledger | {"revisions": np.zeros((len(errors), *REVISIONS_SHAPE))})
        for name in ("current", "settled"):
            fields[name] = _mapping(_state_1_to_2(unpack(fields[name]), errors))


def _pool_1_to_2(pool: Document) -> None:
    pool["prior"] = np.append(pool["prior"], np.full(len(filters.GAIN) - 72, 1e-3))
    for part in pool["scales"]["fields"]["parts"]["value"]:
        if part["record"] == "Cycle":
            prior = part["fields"]["prior"]
            own = np.array([prior[2], prior[3] + prior[4] / 2, prior[4] / 2 + prior[5]])
            part["fields"]["prior"] = np.append(prior[:2], np.tile(own / 2, 2))
    # The blend no longer scales the regression effects, or the chance that a run of zeros ends.
    blend = pool["blend"]["fields"]
    moves = (blend["weights"].shape[1] - 7) // 2
    for name in ("weights", "lowest", "highest"):
        blend[name] = np.delete(blend[name], moves + np.arange(2, 5), axis=-1)
    spread = pool["spread"]["fields"]
    totals = unpack(spread.pop("totals"))
    periods = spread["periods"]["fields"]
    periods["weights"] = periods["weights"].copy()
    # The first guess at the variance now grows with the mean over its usual size, so that signal has less to do.
    periods["weights"][0, 7] -= GROWTH
    # The share that lasts starts from the correlation between the periods, in the middle of its signals' ranges.
    lasting = totals.weights[0] @ np.append(1, (totals.lowest + totals.highest) / 2) + 0.5
    for name, count, intercept in (("lasting", 8, lasting), ("holding", 6, 0.0)):
        fields = {"weights": intercept * np.eye(1, count + 1), "lowest": np.zeros(count), "highest": np.zeros(count)}
        spread[name] = {"record": "Predictors", "fields": fields}


def _state_1_to_2(state: dict[str, Array], errors: Array) -> dict[str, Array]:
    old = state["records"]
    new = state["records"] = np.zeros(len(old), filters.RECORD)
    # A smoother with a trend starts as the quickest plain one.
    smoothers = np.append(np.arange(72), np.full(len(filters.GAIN) - 72, 61))
    for name in old.dtype.names:
        new[name] = old[name][:, smoothers] if old[name].shape[1:] == (72,) else old[name]
    for name in ("spikes", "last_spike", "last_ruled_out"):
        new[name] = state.pop(name)
    indices = dispersion_index(new)
    new["merits"] /= indices[:, None]
    new["record_error"] = 2.5 * np.sqrt(indices)
    new["positives"] = filters.FEWEST_COUNTS * np.isfinite(state.pop("ceilings")[:, 1])
    new["errors"] = errors
    state["cycles"] = np.pad(state["cycles"], [(0, 0)] * 3 + [(0, 1)])
    if "centres" in state:
        state["recent_regressors"] = np.zeros(state["centres"].shape)
    return state


def _pooled_model_2_to_3(document: Document) -> None:
    """The log levels and the surge are new. They have no weight until the panel is fitted anew."""
    if common := document["common"]:
        pool = common["fields"]["pool"]["fields"]
        blend = pool["blend"]["fields"]
        count = blend["weights"].shape[1]
        # The constant signal, which was 1, follows the first half of the moves.
        units = np.where(np.arange(count + 1) == (count - 4) // 2, DRIFT, 1.0)
        added = [count] * (2 * len(filters.LOG_GAINS) - 1)
        for name, factors in (("weights", 1 / units[:count]), ("lowest", units), ("highest", units)):
            blend[name] = np.insert(factors * blend[name], added, 0.0, axis=-1)
        periods = pool["spread"]["fields"]["periods"]["fields"]
        weights = periods["weights"]
        periods["weights"] = np.vstack([weights, -50 * np.eye(1, weights.shape[1])])
    if shard := document["shard"]:
        for name in ("current", "settled"):
            state = unpack(shard["fields"][name])
            records = require_fields(state["records"], filters.RECORD)
            shard["fields"][name] = _mapping(state | {"records": records})


def _retagged(saved: Any) -> Any:
    """The values with one spelling of tuples, mappings and records. Panels and laws had their own."""
    match saved:
        case list():
            return [_retagged(item) for item in saved]
        case {"items": list(items)}:
            return _tuple(_retagged(items))
        case {"type": "dict", "value": dict(items)}:
            return _mapping({key: _retagged(item) for key, item in items.items()})
        case {"type": "parameters", "value": list(parameters)}:
            names = ("name", "lower", "upper", "unit", "start")
            return _tuple([{"record": "Parameter", "fields": dict(zip(names, one))} for one in parameters])
        case dict():
            return {key: _retagged(item) for key, item in saved.items()}
    return saved


def _tuple(items: list[Any]) -> Document:
    return {"type": "tuple", "value": items}


def _mapping(items: Document) -> Document:
    return {"keys": list(items), "values": list(items.values())}
