"""What a saved file holds. msgspec checks every type and range here, and names the path of a value that is wrong.

A field of type `Packed` holds what `values.Packer` wrote. The forms made by `form_of` follow their dataclass, so a new
field of numbers, text or arrays needs only a default there, which older files then take. A field that is renamed,
removed or given another meaning needs a step in `migrations`.
"""

import dataclasses
import json
from dataclasses import MISSING
from typing import Annotated, Any, Literal, TypeAlias, get_type_hints

import msgspec
import numpy as np
from msgspec import Meta

from inarx._limits import MAX_ROWS
from inarx._typing import Array
from inarx.base.fit import Fit
from inarx.inputs.tables.source import Recipe
from inarx.inputs.tables.table import Table
from inarx.inputs.tables.table_options import TableSettings

RESULTS, PANEL = "inarx.results", "inarx.panel"
VERSIONS = {RESULTS: 3, PANEL: 3}

Packed: TypeAlias = Any
Whole: TypeAlias = Annotated[int, Meta(ge=-(2**62), le=2**62)]
Rows: TypeAlias = Annotated[int, Meta(ge=0, le=MAX_ROWS)]


class Real(float):
    """A float that may be missing or infinite, which JSON's own numbers cannot be."""


class Form(msgspec.Struct, forbid_unknown_fields=True):
    """The saved form of something."""


def form_of(record: type, **types: Any) -> Any:
    """The form with the fields of a dataclass. `types` replace their annotations, and None leaves a field out."""
    hints = {name: Real if hint is float else hint for name, hint in get_type_hints(record).items()} | types
    fields = []
    for field in dataclasses.fields(record):
        default = field.default if field.default_factory is MISSING else field.default_factory()
        if hints[field.name] is not None:
            fields.append((field.name, hints[field.name], msgspec.NODEFAULT if default is MISSING else default))
    return msgspec.defstruct(record.__name__, fields, bases=(Form,), kw_only=True)


def fields_of(record: Any, *left_out: str, **changes: Any) -> dict[str, Any]:
    """The values of a dataclass or of a form, by name, with some changed."""
    names = record.__struct_fields__ if isinstance(record, Form) else [one.name for one in dataclasses.fields(record)]
    return {name: getattr(record, name) for name in names if name not in left_out} | changes


class SavedCalendar(Form, tag_field="kind", kw_only=True):
    length: Annotated[int, Meta(ge=1, le=MAX_ROWS)]
    name: Packed
    form: str | None = None


class SavedIntegers(SavedCalendar, tag="integer"):
    first: int
    step: Annotated[int, Meta(ge=1)]


class SavedPeriods(SavedCalendar, tag="period"):
    first: int
    offset: Packed


class SavedDates(SavedCalendar, tag="date"):
    """`open` has the week's open slots, and `exceptions` the row and tick of each date that the spacing gets wrong."""

    first: Annotated[str, Meta(pattern=r"^-?\d{4}")]
    unit: Literal["s", "ms", "us", "ns"]
    offset: Packed
    tz: str | float | None
    open: Annotated[tuple[Rows, ...], Meta(min_length=1)] | None = None
    week_ending: bool = False
    exceptions: list[tuple[Rows, int]] = []


AnyCalendar: TypeAlias = SavedIntegers | SavedPeriods | SavedDates


class SavedLabels(Form):
    levels: list[Packed]
    codes: list[Whole]


class SavedFormula(Form):
    text: str
    namespace: dict[str, Packed]


# The date and the name of each public holiday, by country and year.
Holidays: TypeAlias = dict[str, dict[int, tuple[tuple[Annotated[str, Meta(pattern=r"^\d{4}-\d\d-\d\d$")], str], ...]]]


class SavedDesign(Form):
    """`left_out` are the columns that the fit could not tell from the others."""

    kind: Literal["labels", "columns", "formula"]
    variables: tuple[str, ...]
    constant: bool = True
    formula: SavedFormula | None = None
    clock: str | None = None
    left_out: tuple[str, ...] | None = None
    holidays: Holidays = {}
    missing_is_false: bool = False


SavedSettings: Any = form_of(TableSettings, freq=Packed)
SavedRecipe: Any = form_of(Recipe, rules=None, settings=SavedSettings, formula=SavedFormula | None)
SavedTable: Any = form_of(
    Table, calendar=AnyCalendar, columns=dict[str, list[float | None] | SavedLabels], given_rows=list[Whole] | None
)
SavedFit: Any = form_of(Fit, notes=tuple[tuple[str, str | None], ...], sample=SavedTable | None)


class SavedSource(Form):
    recipe: SavedRecipe
    bounded: bool
    designs: dict[str, SavedDesign]
    table: SavedTable
    training: SavedTable | None


class SavedFrame(Form):
    index: list[Packed]
    name: Packed
    columns: dict[str, list[Packed]]
    types: dict[str, Annotated[str, Meta(pattern=r"^([Ii]nt|[Ff]loat)\d+$")]]


class SavedFile(Form):
    format: str
    format_version: int
    inarx_version: str


class SavedResults(SavedFile):
    """`outdated` is set by a migration alone. It has the reasons why the estimates must be found anew."""

    model: str
    options: dict[str, Packed]
    hold_back: Rows
    param_names: list[str]
    fit: SavedFit
    candidates: SavedFrame | None
    data: SavedSource
    outdated: tuple[str, ...] = ()


class SavedJob(Form):
    """The arguments from which `Job.of` builds a panel's job again."""

    model: str | None
    schema: dict[str, Packed]
    settings: SavedSettings
    formula: SavedFormula | None
    holidays: Holidays
    options: dict[str, Packed]


class SavedCommon(Form):
    job: SavedJob
    calendar: AnyCalendar
    timeline: dict[str, Packed]
    fields: dict[str, Packed]


class SavedShard(Form):
    recent: dict[str, Packed]
    fields: dict[str, Packed]


class SavedPanel(SavedFile):
    """A fit on Dask is a folder: a file with a `shard` for each partition, and one with the rest, which lists them."""

    common: SavedCommon | None = None
    shard: SavedShard | None = None
    parts: tuple[str, ...] = ()
    ids: Packed = None
    types: Packed = None


def to_json(form: Form) -> str:
    return json.dumps(msgspec.to_builtins(form, enc_hook=dump_numbers, str_keys=True), allow_nan=False)


def dump_numbers(value: Any) -> Any:
    """A number or an array in strict JSON: null is NaN, and "inf" and "-inf" are the infinities."""
    numbers = np.asarray(value)
    if numbers.dtype.kind in "biuU":
        return numbers.tolist()
    if (np.abs(numbers) < 2**53).all() and (numbers == np.floor(numbers)).all():
        return numbers.astype(np.int64).tolist()
    plain = numbers.astype(object)
    plain[np.isnan(numbers)] = None
    plain[numbers == np.inf] = "inf"
    plain[numbers == -np.inf] = "-inf"
    return plain.tolist()


def from_json(document: Any, form: Any) -> Any:
    return msgspec.convert(document, form, dec_hook=_load_numbers, str_keys=True)


def _load_numbers(kind: Any, saved: Any) -> Array | Real:
    cells = np.array(saved, object)
    if kind is not Real and cells.size and all(isinstance(cell, bool) for cell in cells.flat):
        return cells.astype(bool)
    if not all(type(cell) in (int, float) or cell in (None, "inf", "-inf") for cell in cells.flat):
        raise ValueError("Expected numbers")
    return Real(np.nan if saved is None else saved) if kind is Real else np.array(saved, float)


def require(holds: Any, fault: str) -> None:
    """Refuse a file for a fault that no single value shows."""
    if not holds:
        raise ValueError(fault)
