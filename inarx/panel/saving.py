"""A panel's fit as a file: a zip archive of one JSON document and of numeric arrays in numpy's format.

A fit on Dask is a folder. It has such a file for each partition, and one more that lists them.
"""

import json
import os
import re
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from inarx._limits import MAX_ROWS, MAX_STEPS
from inarx._typing import Array
from inarx._version import __version__
from inarx.base.files import replacing
from inarx.base.storage import MODELS, SIGNS_OF_DAMAGE
from inarx.inputs.calendar_state import dump_calendar, load_calendar
from inarx.inputs.entries import Entry, UntrustedCodeError
from inarx.inputs.option_state import dump_option, find_class, load_option
from inarx.inputs.state import dump_formula, load_formula
from inarx.inputs.table_options_state import dump_settings, load_settings
from inarx.panel.dependence import Dependence
from inarx.panel.job import Job
from inarx.panel.layout import Panel
from inarx.panel.plain import Packer, Unpacker, records_within
from inarx.panel.pool import Pool
from inarx.panel.schema import Schema
from inarx.panel.separate import Estimate
from inarx.panel.shard import Common, Shard
from inarx.panel.timeline import Timeline

FORMAT, VERSION = "inarx.panel", 1
DOCUMENT = "panel.json"
# The file of a folder that lists the partitions, and the names that those have.
INDEX, PART = "index.inarx", re.compile(r"part-[0-9a-f]{32}-\d+\.inarx")
_SHARD_ARRAYS = ("current", "settled", "levels", "ledger")


@cache
def _records() -> dict[str, type]:
    return records_within(Pool, Estimate, Dependence)


def write_file(path: str | os.PathLike[str], common: Common | None, shard: Shard | None, **more: Any) -> None:
    """`more` are further entries of the document."""
    packer = Packer(_records())
    document = {"format": FORMAT, "format_version": VERSION, "inarx_version": __version__}
    document |= {"common": None if common is None else _dump_common(common, packer)}
    document |= {"shard": None if shard is None else _dump_shard(shard, packer)}
    document |= {name: packer.pack(value) for name, value in more.items()}
    if Path(path).expanduser().is_dir():
        raise IsADirectoryError(f"Cannot save to {path}, which is a folder. Results that are not on Dask are one file.")
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        # A ZipInfo has a fixed date, so equal results give equal files.
        archive.writestr(zipfile.ZipInfo(DOCUMENT), json.dumps(document, allow_nan=False))
        for name, array in packer.arrays.items():
            with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.ascontiguousarray(array).reshape(array.shape), allow_pickle=False)


def is_saved_panel(path: str | os.PathLike[str]) -> bool:
    path = Path(path).expanduser()
    if path.is_dir():
        return (path / INDEX).exists()
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) == b"PK\x03\x04"


class SavedFile:
    """An open file. Whatever is read from it is checked."""

    def __init__(self, archive: zipfile.ZipFile, document: Entry) -> None:
        self.archive, self.document = archive, document
        self.unpack = Unpacker(_records(), self._read_array).unpack

    def _read_array(self, name: str) -> Array:
        info = self.archive.getinfo(f"{name}.npy")
        if info.compress_type != zipfile.ZIP_STORED:
            raise ValueError("an array is compressed")
        with self.archive.open(info) as member:
            np.lib.format.read_magic(member)
            shape, is_fortran, dtype = np.lib.format.read_array_header_1_0(member)
            if dtype.kind not in "biuf" or is_fortran:
                raise ValueError("an array holds something other than numbers")
            # Reading to the end also tests the archive's checksum.
            return np.frombuffer(member.read(), dtype).reshape(shape).astype(dtype.newbyteorder("="))

    def common(self, trusted: Mapping[str, Any] | None) -> Common:
        entry = self.document["common"]
        calendar = load_calendar(entry["calendar"], entry["calendar"]["length"].whole(1, MAX_ROWS))
        labels, positions = self.unpack(entry["labels"]), self.unpack(entry["positions"])
        timeline = Timeline(calendar, labels, positions, entry["is_binned"].flag(), entry["remarks"].texts())
        pool = self.unpack(entry["pool"])
        if not isinstance(pool, Pool) or len(labels) != len(positions):
            entry.refuse("a pool and a timeline")
        dependence = self.unpack(entry["dependence"])
        if not (dependence is None or (isinstance(dependence, Dependence) and dependence.is_valid)):
            entry["dependence"].refuse("the factors of the series' errors")
        return Common(
            self._job(entry["job"], trusted),
            pool,
            timeline,
            entry["steps"].whole(1, MAX_STEPS),
            entry["keep"].whole(1, MAX_ROWS),
            entry["fitted_length"].whole(1, calendar.length),
            entry["errors"].choice(("warn", "raise")),
            {name: value.text() for name, value in entry["options"].members().items()},
            dependence,
        )

    def _job(self, entry: Entry, trusted: Mapping[str, Any] | None) -> Job:
        columns = {name: self.unpack(value) for name, value in entry["schema"].members().items()}
        schema = Schema(settings=load_settings(entry["settings"]), **columns)
        formula = entry["formula"].optional(
            lambda saved: load_formula(saved, [*schema.variables, schema.time], trusted)
        )
        model = entry["model"].optional(lambda name: find_class(name, MODELS)) or "auto"
        options = {name: self.unpack(value) for name, value in entry["options"].members().items()}
        options |= {name: load_option(value, trusted) for name, value in entry["class_options"].members().items()}
        return Job.of(model, formula, schema, list(schema.variables), {}, options)

    def shard(self, common: Common) -> Shard:
        entry = self.document["shard"]
        rows = {name: self.unpack(value) for name, value in entry["recent"].members().items()}
        shard = Shard(Panel(calendar=common.timeline.calendar, **rows), *(self.unpack(entry[n]) for n in _SHARD_ARRAYS))
        _check_shard(shard, common)
        return shard


@contextmanager
def opened(path: str | os.PathLike[str]) -> Iterator[SavedFile]:
    """The file, within a block in which any sign of damage becomes one kind of error."""
    refusal = None
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive, np.errstate(all="ignore"):
            document = json.loads(archive.read(DOCUMENT)) if DOCUMENT in archive.namelist() else None
            if not isinstance(document, dict) or document.get("format") != FORMAT:
                refusal = f"{path} is not a file that inarx saved."
            elif (version := Entry(document)["format_version"].whole(1)) > VERSION:
                refusal = f"{path} has format version {version}, and this inarx reads up to {VERSION}. Upgrade inarx."
            else:
                yield SavedFile(archive, Entry(document))
    except (UntrustedCodeError, FileNotFoundError, PermissionError):
        raise
    except (*SIGNS_OF_DAMAGE, zipfile.BadZipFile, zlib.error, EOFError, OSError) as error:
        reason = str(error).rstrip(".") if isinstance(error, ValueError | zipfile.BadZipFile) else repr(error)
        refusal = f"{path} is damaged or incomplete: {reason}."
    if refusal is not None:
        raise ValueError(refusal)


def _dump_common(common: Common, packer: Packer) -> dict[str, Any]:
    timeline = common.timeline
    return {
        "job": _dump_job(common.job, packer),
        "pool": packer.pack(common.pool),
        "dependence": packer.pack(common.dependence),
        "calendar": dump_calendar(timeline.calendar),
        "labels": packer.pack(timeline.labels),
        "positions": packer.pack(timeline.positions),
        "is_binned": timeline.is_binned,
        "remarks": list(timeline.remarks),
        **{name: getattr(common, name) for name in ("steps", "keep", "fitted_length", "errors", "options")},
    }


def _dump_job(job: Job, packer: Packer) -> dict[str, Any]:
    """The arguments from which `Job.of` builds the job again."""
    schema, separate = job.schema, job.separate
    options: dict[str, Any] = {"window": job.window}
    if separate is None:
        groups = schema.groups if job.groups is None else dict(job.groups)
        options |= {"period": job.periods, "holidays": job.holidays, "groups": groups, "censored": schema.censored}
    else:
        fixed = None if separate.fixed is None else dict(separate.fixed)
        options |= {"method": separate.method, "fixed": fixed, "maxiter": separate.maxiter}
    return {
        "model": None if separate is None else separate.model.__name__,
        "schema": {
            one.name: packer.pack(getattr(schema, one.name)) for one in fields(schema) if one.name != "settings"
        },
        "settings": dump_settings(schema.settings),
        "formula": None if job.formula is None else dump_formula(job.formula),
        "options": {name: packer.pack(value) for name, value in options.items()},
        "class_options": {name: dump_option(value) for name, value in (separate.options if separate else {}).items()},
    }


def _dump_shard(shard: Shard, packer: Packer) -> dict[str, Any]:
    rows = {one.name: packer.pack(getattr(shard.recent, one.name)) for one in fields(Panel) if one.name != "calendar"}
    return {"recent": rows, **{name: packer.pack(getattr(shard, name)) for name in _SHARD_ARRAYS}}


def _check_shard(shard: Shard, common: Common) -> None:
    """Refuse arrays that do not fit each other or the pool. Compiled code would read past their ends."""
    recent, count = shard.recent, len(shard)
    cells = [recent.y, *recent.columns.values(), *recent.extras.values()]
    cells += [] if recent.exposure is None else [recent.exposure]
    rows = [recent.ids, recent.lengths, recent.faults, recent.remarks, recent.doubts, *shard.levels.values()]
    if (
        not count
        or any(len(one) != count for one in rows)  # type: ignore[arg-type]
        or recent.starts[0] != 0
        or (recent.lengths <= recent.steps).any()
        or any(one.shape != (recent.starts[-1],) for one in cells)
        or recent.steps != common.kept_steps
        or not recent.ids.is_unique
    ):
        raise ValueError("the recent rows do not fit together")
    if (recent.y < 0).any() or np.isinf(recent.y).any():
        raise ValueError("a count is negative or infinite")
    if (recent.ends > common.timeline.calendar.length).any() or not np.array_equal(recent.ends, shard.current["end"]):
        raise ValueError("the recent rows do not end where the filters do")
    # A series without counts shows which arrays this pool gives every series.
    blank = recent.cut(np.zeros(1, np.int64), recent.ends[:1] - 1, recent.ends[:1], 0)
    model = Shard.start(replace(blank, faults=np.array(["unused"], object)), common)
    for field in ("current", "settled", "ledger"):
        arrays = getattr(shard, field)
        for name, like in getattr(model, field).items():
            if name not in arrays or arrays[name].dtype != like.dtype or arrays[name].shape != (count, *like.shape[1:]):
                raise ValueError(f"shard.{field}.{name} is absent, or has the wrong type or shape")
    for state in (shard.current, shard.settled):
        records = state["records"][shard.ledger["is_started"]]
        if any(np.isnan(records[name]).any() for name in records.dtype.names):
            raise ValueError("a filter's state is not a number")
    if (shard.settled["end"] > recent.ends).any() or (shard.settled["end"] < recent.first)[
        shard.ledger["is_started"]
    ].any():
        raise ValueError("the settled filters end outside the recent rows")
    if (np.abs(shard.ledger["loadings"][:, 1:]) > 1).any() or np.isinf(shard.ledger["loadings"]).any():
        raise ValueError("a loading is out of range")
    shard.select(np.zeros(1, np.int64)).params(common)
