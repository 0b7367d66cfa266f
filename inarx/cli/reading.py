"""Reading the columns in use of a user's file into a frame. The rules about rows and counts are the library's."""

import csv
import io
import re
from collections import Counter
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
import pandas as pd

from inarx._limits import MAX_FILE_BYTES, check_cells
from inarx.cli.files import Column, Delimited, Sheet, decimal_marks, tidy
from inarx.cli.output import note, require
from inarx.inputs.tables.screening import TOTAL
from inarx.inputs.values import blanks, is_blank, require_columns

# Where no column of dates is named, the first of these that the table has. "column 1" has no heading.
_USUAL_TIMES = (
    "ds,date,timestamp,datetime,year+month+day,year+month,year+quarter,year+week,time,day,week,month,quarter,year,"
    "period,column 1"
)


class FileFormat(NamedTuple):
    """What the user said about the file. Whatever is None is found from the file."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None


class Columns(NamedTuple):
    """The names that may be columns in use, by their parts. `labels` stay text, and the `required` must be there.

    Without `counts`, a table that has no y is wide, and all its columns are in use. With `whole_rows` all are read.
    """

    time: Sequence[str] = ()
    ids: Sequence[str] = ()
    labels: Sequence[str] = ()
    counts: Sequence[str] | None = None
    others: Sequence[str] = ()
    required: Sequence[str] = ()
    whole_rows: bool = False
    may_be_empty: bool = False

    @property
    def wanted(self) -> set[str]:
        return {*self.time, *self.ids, *self.labels, *(self.counts or ["y"]), *self.others}

    def choose(self, headings: list[str], what: str) -> tuple[list[str], list[str], list[str]]:
        """The columns of dates, the others that are in use, and all those to read."""
        require_columns(pd.Index(headings), [*self.time, *self.required], what)
        time = list(self.time) or _usual_time(headings)
        has_ids = bool(self.ids) and set(self.ids) <= set(headings)
        is_wide = (self.counts is None and "y" not in headings) or (has_ids and not time)
        used = [name for name in headings if name not in time and (is_wide or name in self.wanted)]
        # Without ids and dates, the other columns tell a stacked panel from one series, and a row from a blank line.
        return time, used, [*time, *used] if has_ids and time and not self.whole_rows else headings


def read_file(path: Path, form: FileFormat, columns: Columns) -> tuple[pd.DataFrame, list[str]]:
    """The table in a CSV, TSV, xlsx or Parquet file, and the names of its columns of dates."""
    with path.open("rb") as opened:
        file = opened if opened.seekable() else io.BytesIO(opened.read(MAX_FILE_BYTES + 1))
        if file.seek(0, io.SEEK_END) > MAX_FILE_BYTES:
            raise ValueError(f"{path.name} is beyond the limit of {MAX_FILE_BYTES / 1e6:,.0f} MB. Split it by series.")
        file.seek(0)
        # The first bytes of a file tell its kind. A workbook is a zip archive.
        start = file.read(4)
        file.seek(0)
        if start == b"PK\x03\x04":
            return _read_table(Sheet(file, path.name, form.sheet), path.name, form.decimal, columns)
        if form.sheet is not None:
            raise ValueError(f"--sheet is for a workbook, and {path.name} is none.")
        if start == b"PAR1":
            return _read_parquet(file, path.name, columns)
        try:
            with Delimited(file, path.name, form.encoding, form.separator) as text:
                return _read_table(text, path.name, form.decimal, columns)
        except (UnicodeError, csv.Error) as error:
            raise ValueError(f"{path.name} cannot be read as text: {error}. Check it, or pass --encoding.") from None


def _read_table(
    file: Delimited | Sheet, name: str, decimal: str | None, columns: Columns
) -> tuple[pd.DataFrame, list[str]]:
    header, written = _find_header(file, name, columns.wanted)
    headings = _with_wanted_case([one or f"column {place}" for place, one in enumerate(written, 1)], columns.wanted)
    first_row = next((row for row in file.top[header + 1 :] if any(row)), None)
    if first_row is None and columns.may_be_empty:
        time, _, read = columns.choose(headings, name)
        return pd.DataFrame(columns=read), time
    if first_row is None:
        raise ValueError(f"{name} has no rows under its header.")
    has_row_numbers = not written[0] and len(written) > 2 and first_row[0] in ("0", "1", "")
    is_unicode = file.encoding.lower().startswith("utf")
    what = name if is_unicode else f"{name}, read as {file.encoding} (see --encoding),"
    time, used, read = columns.choose(headings[has_row_numbers:], what)
    for heading in used + time:
        if headings.count(heading) > 1:
            raise ValueError(f"{name} has two columns named {heading!r}. Rename one.")
    places = {headings.index(heading): heading for heading in read}
    values = set(used) - {*columns.ids, *columns.labels}
    # Where the point is sure to be the decimal mark, pandas reads a column of plain numbers far faster.
    numeric = [
        place
        for place, cell in enumerate(first_row)
        if file.usual_mark and decimal != "," and places.get(place) in values and re.fullmatch(r"-?[\d.]+", cell)
    ]
    cells = file.columns(header, len(headings), sorted(places), numeric).rename(columns=places)
    text = _text_columns(cells)
    is_empty = np.ones(len(cells), bool)
    for place, heading in places.items():
        # Files that were joined repeat their header.
        is_empty &= text[heading].is_among("", written[place]) if heading in text else cells[heading].isna().to_numpy()
    if is_empty.any() or not time:
        cells = cells[~is_empty] if time else _without_footer(cells[~is_empty], name)
        text = _text_columns(cells)
    keys = [text[heading] for heading in (*time, *columns.ids) if heading in text]
    if len(read) < len(headings[has_row_numbers:]) and any((key.texts == "").any() for key in keys):
        # The other columns may say what a row without its date or id is, such as a total.
        return _read_table(file, name, decimal, columns._replace(whole_rows=True))

    marks = decimal_marks({heading: text[heading] for heading in text if heading in values}, decimal, file.usual_mark)
    frame = {}
    for place, heading in sorted(places.items()):
        if heading in time:
            frame["ds" if time == ["column 1"] else heading] = text[heading].as_dates()
        elif heading in marks:
            frame[heading] = text[heading].as_numbers(marks[heading], is_counts=heading not in columns.others)
        else:
            frame[heading] = text[heading].as_labels() if heading in set(used) - values else cells[heading].array
        if not written[place] and heading not in time and blanks(frame[heading]).all():
            del frame[heading]
    return pd.DataFrame(frame, copy=False), ["ds"] if time == ["column 1"] else time


def _text_columns(cells: pd.DataFrame) -> dict[str, Column]:
    return {heading: Column(column) for heading, column in cells.items() if column.dtype.kind not in "if"}


def _without_footer(cells: pd.DataFrame, name: str) -> pd.DataFrame:
    """The rows above any last totals and lone remarks. The library finds those by their dates, where there are any."""
    while len(cells) > 1 and cells.shape[1] > 1:
        first, *others = [str(cell) for cell in cells.iloc[-1] if not is_blank(cell)] or [""]
        if not (TOTAL.search(first) or (not others and re.search(r"[^\W\d]{4}|^\W{3}", first))):
            break
        note(f"Line {cells.index[-1]} of {name} was left out as a footer: {first!r}.")
        cells = cells.iloc[:-1]
    return cells


def _find_header(file: Delimited | Sheet, name: str, wanted: Collection[str]) -> tuple[int, list[str]]:
    """The place and the cells of the first row that names most of the wanted columns, and is no mere title."""
    reaches = [max((place for place, cell in enumerate(row, 1) if cell.strip()), default=0) for row in file.top]
    if not (counts := Counter(filter(None, reaches))):
        raise ValueError(f"{name} is empty.")
    usual = max(counts, key=lambda reach: (counts[reach], reach))
    names = {*map(_fold, wanted), *re.split("[+,]", _USUAL_TIMES)}
    matches = [sum(_fold(cell) in names for cell in row) for row in file.top]
    header = max(
        (row for row, reach in enumerate(reaches) if reach >= usual or matches[row] > 1), key=matches.__getitem__
    )
    # In text, a cell beyond the last heading is the sign of a stray separator.
    cells = tidy(file.top[header][: reaches[header] if isinstance(file, Delimited) else None])
    if not cells.str.contains(r"[^\W\d]|^$").any():
        raise ValueError(f"{name} has no header: line {header + 1} holds only numbers and dates. Add a line of names.")
    return header, [" ".join(cell.split()) for cell in cells]


def _read_parquet(file: BinaryIO, name: str, columns: Columns) -> tuple[pd.DataFrame, list[str]]:
    require("pyarrow", "Reading Parquet")
    from pyarrow import parquet

    written = parquet.read_schema(file).names
    headings = dict(zip(written, _with_wanted_case(written, columns.wanted)))
    time, _, read = columns.choose(list(headings.values()), name)
    # A small file can unpack to a huge table.
    check_cells(parquet.read_metadata(file).num_rows * len(read), name, "Split it by series.")
    frame = pd.read_parquet(file, columns=[heading for heading in written if headings[heading] in read])
    if frame.index.names == [None] and frame.index.dtype.kind != "i":
        frame.index.name = "ds"
        time = time or ["ds"]
    return frame.reset_index(drop=frame.index.names == [None]).rename(columns=headings), time


def _fold(heading: str) -> str:
    """A heading in lower case with underscores for spaces, so that Unit Price matches unit_price."""
    return re.sub(r"[\s_]+", "_", heading.casefold().strip(" \ufeff"))


def _with_wanted_case(headings: list[str], wanted: Collection[str]) -> list[str]:
    """The headings with Date renamed to date, if that was asked for and the file has no other."""
    absent = {_fold(name): name for name in wanted if name not in headings}
    folded = Counter(map(_fold, headings))
    return [absent.get(_fold(one), one) if folded[_fold(one)] == 1 and one not in wanted else one for one in headings]


def _usual_time(headings: list[str]) -> list[str]:
    found = {heading.casefold(): heading for heading in headings}
    if all(re.search(r"\d{4}|\d/\d", heading) for heading in headings[1:]) and headings[0] == "column 1":
        # The dates are the headings, and the first column names the series.
        return []
    usual = (names.split("+") for names in _USUAL_TIMES.split(","))
    return next(([found[name] for name in names] for names in usual if found.keys() >= set(names)), [])
