"""Reading a user's file into a frame."""

import datetime as dt
import re
import zipfile
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import pandas as pd

from inarx._limits import MAX_CELLS, MAX_FILE_BYTES
from inarx.cli.cells import find_table, fold, split_text
from inarx.cli.encodings import decode
from inarx.cli.messages import note
from inarx.cli.numbers import find_decimal_mark, read_column, read_dates

# The first bytes of a file tell its kind. A workbook is a zip archive.
_PARQUET_START, _WORKBOOK_START = b"PAR1", b"PK\x03\x04"
# Where no column of dates is named, the first of these that the table has. "" is a first column without a heading.
_USUAL_TIMES = (
    ("ds",),
    ("date",),
    ("timestamp",),
    ("datetime",),
    ("year", "month", "day"),
    ("year", "month"),
    ("year", "quarter"),
    ("year", "week"),
    *((name,) for name in ("time", "day", "week", "month", "quarter", "year", "period", "")),
)


@dataclass(frozen=True)
class FileFormat:
    """What the user said about the file. Whatever is None is found from the file."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None


@dataclass(frozen=True)
class Columns:
    """The parts that columns play. `labels` stay text, and `names` has any others that were asked for."""

    time: Sequence[str] = ()
    labels: Sequence[str] = ()
    names: Sequence[str] = ()
    formula: str = ""

    @property
    def wanted(self) -> list[str]:
        return [*self.time, *self.labels, *self.names, *re.findall(r"[^\W\d]\w*", self.formula)]


def read_file(path: Path, form: FileFormat, columns: Columns) -> tuple[pd.DataFrame, list[str]]:
    """The table in a CSV, TSV, xlsx or Parquet file, and the names of its columns of dates."""
    with path.open("rb") as file:
        _check_size(path.stat().st_size, path.name)
        start = file.read(4)
        is_text = start not in (_PARQUET_START, _WORKBOOK_START)
        content = start + file.read(MAX_FILE_BYTES) if is_text else b""
    if form.sheet is not None and start != _WORKBOOK_START:
        raise ValueError(f"--sheet is for a workbook, and {path.name} is none.")
    if start == _PARQUET_START:
        frame = _with_wanted_case(_read_parquet(path), columns.wanted)
        return frame, list(columns.time) or _usual_time(frame.columns)
    if is_text:
        _check_size(len(content), path.name)
        text = decode(content, path.name, form.encoding)
        cells = split_text(text, path.name, "\t" if form.separator in ("tab", r"\t") else form.separator)
        # Semicolons are the separator of the languages that write decimal commas, and tabs tell nothing.
        usual_mark = None if re.search("[;\t]", text[:10_000]) else "."
    else:
        cells, usual_mark = _read_sheet(path, form.sheet), "."
    wanted = [*columns.wanted, *(name for names in _USUAL_TIMES[:2] for name in names)]
    table = _with_wanted_case(find_table(cells, path.name, wanted), columns.wanted)
    time = list(columns.time) or _usual_time(table.columns)
    values = [name for name in table if name not in (*time, *columns.labels)]
    texts = (text for name in values for text in table[name].unique())
    mark = form.decimal or find_decimal_mark(texts, path.name, usual_mark)
    read = {name: read_column(table[name], mark) for name in values}
    read |= {name: read_dates(table[name]) for name in time if name in table}
    frame = pd.DataFrame({name: read.get(name, table[name].mask(table[name] == "")) for name in table})
    _refuse_mixed_regressors(frame, columns.formula, path.name)
    if time == [""]:
        frame, time = frame.rename(columns={"": "ds"}), ["ds"]
    return frame.reset_index(drop=True), time


def require(package: str, purpose: str) -> None:
    if not find_spec(package):
        raise ValueError(f'{purpose} needs {package}. Install inarx with its "files" extra, or pip install {package}.')


def _check_size(size: int, what: str) -> None:
    if size > MAX_FILE_BYTES:
        raise ValueError(
            f"{what} has {size / 1e6:,.0f} MB, beyond the limit of {MAX_FILE_BYTES / 1e6:,.0f} MB. Split it by "
            "series, or pass it to forecast_many as a Dask frame."
        )


def _read_parquet(path: Path) -> pd.DataFrame:
    require("pyarrow", "Reading Parquet")
    from pyarrow import parquet

    # A small file can unpack to a huge table.
    shape = parquet.read_metadata(path)
    if (cells := shape.num_rows * shape.num_columns) > MAX_CELLS:
        raise ValueError(f"{path.name} has {cells:,} cells, beyond the limit of {MAX_CELLS:,}. Split it by series.")
    frame = pd.read_parquet(path)
    if frame.index.names == [None] and frame.index.dtype.kind == "i":
        return frame
    return frame.reset_index(names="ds" if frame.index.names == [None] else None)


def _read_sheet(path: Path, sheet: str | None) -> pd.DataFrame:
    require("openpyxl", "Reading xlsx")
    try:
        with zipfile.ZipFile(path) as archive:
            _check_size(sum(member.file_size for member in archive.infolist()), f"Unpacked, {path.name}")
        with pd.ExcelFile(path, engine="openpyxl") as book:
            names = book.sheet_names
            if sheet is not None and sheet not in names:
                raise ValueError(f"{path.name} has no sheet {sheet!r}. Its sheets are {', '.join(map(repr, names))}.")
            sheets = pd.read_excel(book, [sheet] if sheet else names, header=None, dtype=object, na_filter=False)
    except (zipfile.BadZipFile, KeyError, SyntaxError):
        raise ValueError(f"{path.name} is damaged, or is a zip file and not an xlsx workbook.") from None
    chosen, cells = max(sheets.items(), key=lambda pair: pair[1].size)
    if len(sheets) > 1:
        note(f"{path.name} has {len(names)} sheets. The largest, {chosen!r}, was read; --sheet chooses another.")
    if cells.empty:
        raise ValueError(f"The sheet {chosen!r} of {path.name} is empty.")
    return cells.apply(_as_text).set_axis(cells.index + 1)


def _as_text(column: pd.Series) -> pd.Series:
    """A sheet's cells as a CSV file would have them, so that both are read in one way."""
    stamps = [cell for cell in column if isinstance(cell, dt.datetime)]
    are_days = all(stamp.time() == dt.time() for stamp in stamps)

    def text(cell: Any) -> str:
        return str(cell.date() if are_days and isinstance(cell, dt.datetime) else cell)

    return column.map(text).astype(object)


def _with_wanted_case(frame: pd.DataFrame, wanted: Collection[str]) -> pd.DataFrame:
    """The frame with Date renamed to date, if that was asked for and the file has no other."""
    absent = {fold(name): name for name in wanted if name not in frame}
    folded = pd.Index([fold(heading) for heading in frame])
    once = ~folded.duplicated(keep=False)
    return frame.set_axis(
        [
            absent.get(key, heading) if is_once and heading not in wanted else heading
            for heading, key, is_once in zip(frame, folded, once)
        ],
        axis=1,
    )


def _usual_time(headings: Iterable[Any]) -> list[str]:
    found = {str(heading).casefold(): heading for heading in headings}
    if "" in found and all(re.search(r"\d{4}|\d/\d", heading) for heading in found if heading):
        # The dates are the headings, and the first column names the series.
        return []
    return next(([found[name] for name in names] for names in _USUAL_TIMES if found.keys() >= set(names)), [])


def _refuse_mixed_regressors(frame: pd.DataFrame, formula: str, name: str) -> None:
    """One mistyped price would turn the whole column into categories."""
    right = formula.partition("~")[2]
    for heading in frame.columns[frame.dtypes == object]:  # noqa: E721
        if re.search(rf"(?<!\w)(?<!C\(){re.escape(heading)}(?!\w)", right):
            is_text = frame[heading].dropna().map(lambda cell: isinstance(cell, str))
            if is_text.any() and not is_text.all():
                line = is_text.idxmax()
                raise ValueError(
                    f"Line {line} of {name} has {frame.at[line, heading]!r} among the numbers of {heading!r}."
                )
