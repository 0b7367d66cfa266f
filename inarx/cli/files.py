"""The cells of a text file or a workbook, and the text, numbers and dates in them as people write those."""

import csv
import datetime
import io
import re
import warnings
import zipfile
from collections import Counter
from functools import cache
from itertools import chain, islice
from typing import Any, BinaryIO

import chardet
import numpy as np
import pandas as pd

from inarx._limits import MAX_FILE_BYTES
from inarx._typing import Array
from inarx.cli.output import note, require
from inarx.inputs.values import mark_dashes

TOP_ROWS = 200
# Spaces also part a date from its time, and commas a number from its decimals, so they must fit clearly better.
_SEPARATORS = {"\t": 1, ";": 1, "|": 1, ",": 0.7, " ": 0.3}
_BLOCK = 1 << 18
UNCOMPUTED = ", a formula without a saved value"
_MISSING = ("", "na", "n/a", "n.a.", "<na>", "nan", "null", "none", "\\n", ".", "..")
_SPREADSHEET_ERROR = rf"#(?:DIV/0!|N/A|NAME\?|NULL!|NUM!|REF!|SPILL!|VALUE!)|.*{UNCOMPUTED}"
# Accountants write −3 as (3) or as 3-.
_SIGNS = {
    r"\s*[$€£¥₩₹]\s*": "",
    "−": "-",
    r"^\((.+)\)$|^(.+)-$": r"-\1\2",
    r" ?%$": "e-2",
    "^true$": "1",
    "^false$": "0",
}


class Delimited(io.TextIOWrapper):
    """A text file whose `top` rows are split at once. `usual_mark` is the decimal mark that its separator implies."""

    def __init__(self, file: BinaryIO, name: str, encoding: str | None, separator: str | None) -> None:
        super().__init__(file, encoding or _guess_encoding(file, name))
        # Excel's "sep=;" needs no reading, since it is narrower than the table.
        lines = [line.replace("\0", "") for line in islice(self, TOP_ROWS)]
        self.separator = separator or max(_SEPARATORS, key=lambda one: _SEPARATORS[one] * _regularity(lines, one))
        reader = csv.reader(lines, delimiter=self.separator, skipinitialspace=True)
        rows = [(reader.line_num, row) for row in reader]
        self.top = [row for _, row in rows]
        self._line_numbers = [line for line, _ in rows]
        # Semicolons are the separator of the languages that write decimal commas, and tabs tell nothing.
        self.usual_mark = None if self.separator in ";\t" else "."

    def columns(self, header: int, width: int, places: list[int], numeric: list[int]) -> pd.DataFrame:
        """The cells at these places, under a header of this width, by line. pandas parses the `numeric` ones."""
        first = self._line_numbers[header]
        self.seek(0)
        for _ in range(first):
            self.readline()
        # A line in front tells pandas which columns are text. Its one more cell shows the lines that have too many.
        example = self.separator.join("0" if place in numeric else "x" for place in range(width + 1))
        blocks = chain([example + "\n"], iter(lambda: self.read(_BLOCK), ""))
        stream = io.StringIO()
        stream.read = lambda size: next(blocks, "")  # type: ignore[method-assign, assignment, misc]
        try:
            with warnings.catch_warnings(action="ignore", category=pd.errors.DtypeWarning):
                cells = pd.read_csv(
                    stream,
                    sep=self.separator,
                    header=None,
                    usecols=[*places, width],
                    dtype=dict.fromkeys({*places, width} - {*numeric}, "category"),
                    na_values={place: ["", "NA"] for place in numeric},
                    keep_default_na=False,
                    skip_blank_lines=False,
                    skipinitialspace=True,
                )
        except pd.errors.ParserError as error:
            if unclosed := re.search(r"inside string starting at row (\d+)", str(error)):
                raise ValueError(f"A quotation mark on line {first + int(unclosed[1])} is never closed.") from None
            raise
        cells = cells.set_axis(cells.index + first).iloc[1:]
        beyond = cells.pop(width)
        if (is_stray := beyond != "").any():
            raise ValueError(
                f"Line {is_stray.idxmax()} has the cell {beyond[is_stray].iloc[0]!r} in a column that has no heading "
                f"on line {first}. Check for a separator inside a name or a number."
            )
        return cells


def _guess_encoding(file: BinaryIO, name: str) -> str:
    # Digits and English would drown the few words that tell, so chardet sees those alone, and each of them once.
    block = next((one for one in iter(lambda: file.read(_BLOCK), b"") if b"\0" in one or not one.isascii()), b"")
    words = dict.fromkeys(word for word in re.split(rb'[\t\n\r",;]', block + file.readline()) if not word.isascii())
    sample = block if b"\0" in block else b" ".join(words)
    encoding = chardet.detect(sample, encoding_era=chardet.EncodingEra.MODERN_WEB, prefer_superset=True)["encoding"]
    file.seek(0)
    if encoding is None:
        raise ValueError(f"{name} is not a text file. Save it as CSV, xlsx or Parquet.")
    if not encoding.lower().startswith("utf") and words:
        note(f"{name} is not UTF-8, and was read as {encoding}. If its names look wrong, pass --encoding.")
    return encoding


def _regularity(lines: list[str], separator: str) -> float:
    """The share of lines that the separator splits into the commonest number of cells, or 0 if that number is 1."""
    widths = Counter(len(row) for row in csv.reader(lines, delimiter=separator, skipinitialspace=True) if any(row))
    width, count = max(widths.items(), key=lambda pair: pair[::-1], default=(1, 0))
    return 0 if width == 1 else count / widths.total()


class Sheet:
    """The sheet of this `title`, or else the fullest that is visible. Numbers and dates keep their types."""

    usual_mark = None
    encoding = "utf-8"

    def __init__(self, file: BinaryIO, name: str, title: str | None) -> None:
        require("openpyxl", "Reading xlsx")
        from openpyxl import load_workbook

        try:
            if sum(member.file_size for member in zipfile.ZipFile(file).infolist()) > MAX_FILE_BYTES / 4:
                raise ValueError(f"Unpacked, {name} is beyond the limit of {MAX_FILE_BYTES / 4e6:,.0f} MB.")
            book, formulas = (load_workbook(file, read_only=True, data_only=only) for only in (True, False))
            sheets = {
                sheet.title: _read_cells(sheet, formulas[sheet.title])
                for sheet in book.worksheets
                if (sheet.title == title if title else sheet.sheet_state == "visible")
            }
        except (zipfile.BadZipFile, KeyError, SyntaxError):
            raise ValueError(f"{name} is damaged, or is a zip file and not an xlsx workbook.") from None
        if not sheets:
            raise ValueError(f"{name} has no sheet {title!r}. Its sheets are {', '.join(map(repr, book.sheetnames))}.")
        title = max(sheets, key=lambda one: sheets[one].count().sum())
        if len(sheets) > 1:
            note(f"{name} has {len(sheets)} sheets. The largest, {title!r}, was read; --sheet chooses another.")
        cells = sheets[title].sort_index(axis=1).dropna(axis=1, how="all")
        self._cells = cells.set_axis(range(cells.shape[1]), axis=1).set_axis(cells.index + 1)
        self.top = [
            ["" if pd.isna(cell) else str(cell).removesuffix(" 00:00:00") for cell in row]
            for row in cells.to_numpy()[:TOP_ROWS]
        ]

    def columns(self, header: int, width: int, places: list[int], numeric: list[int]) -> pd.DataFrame:
        return self._cells.iloc[header + 1 :, places]


def _read_cells(sheet: Any, formulas: Any) -> pd.DataFrame:
    # The size that a sheet declares is often wrong.
    sheet.reset_dimensions()
    formulas.reset_dimensions()
    return pd.DataFrame(
        [dict(enumerate(map(_value, *rows))) for rows in zip(sheet.rows, formulas.values)], dtype=object
    )


def _value(cell: Any, formula: Any) -> Any:
    if cell.value is None and formula is not None and cell.data_type == "n":
        return f"{formula}{UNCOMPUTED}"
    # Times that were filled down, as by =B2+1/24, drift by milliseconds.
    return pd.Timestamp(cell.value).round("s") if isinstance(cell.value, datetime.datetime) else cell.value


def tidy(texts: Any) -> pd.Series:
    """Names that look alike must be equal, however their accents and spaces are stored. ="007" is 007."""
    texts = pd.Series(texts, dtype=object).str.normalize("NFC").str.replace("\xa0", " ")
    return texts.str.replace("[\u200b\ufeff\x1a]", "", regex=True).str.strip().replace(r'^="(.*)"$', r"\1", regex=True)


class Column:
    """A column's distinct `texts`, and the place among them of each row. A blank is ""."""

    def __init__(self, cells: pd.Series) -> None:
        self.cells = cells
        self.codes, distinct = pd.factorize(cells, use_na_sentinel=False)
        self.distinct = pd.Series(np.where(pd.isna(distinct), "", np.asarray(distinct, object)), dtype=object)
        self.texts = tidy(self.distinct.map(str))
        self._is_missing = self.texts.str.lower().isin(_MISSING) | mark_dashes(self.texts)
        self.numbers = cache(self._numbers)

    def is_among(self, *texts: str) -> Array | bool:
        is_found = self.texts.isin(texts).to_numpy()
        return is_found.any() and is_found[self.codes]

    def _are(self, kind: type) -> pd.Series:
        return self.distinct.map(lambda cell: isinstance(cell, kind))

    def _numbers(self, mark: str) -> pd.Series:
        """What is a number with this decimal mark, and NaN for the rest. Only text has marks."""
        texts = self.texts.str.normalize("NFKC").str.lower()
        for sign, plain in _SIGNS.items():
            texts = texts.str.replace(sign, plain, regex=True)
        if mark == ",":
            texts = texts.mask(self._are(str), texts.str.translate(str.maketrans(".,", ",.")))
        is_grouped = texts.str.fullmatch(r"[+-]?[1-9]\d{0,2}([, '’]\d{2,3})*[, '’]\d{3}(\.\d*)?")
        return pd.to_numeric(texts.mask(is_grouped, texts.str.replace("[, '’]", "", regex=True)), errors="coerce")

    def holds_numbers(self, mark: str) -> bool:
        is_number = self.numbers(mark).notna()
        is_text = ~is_number & ~self._is_missing
        rows = np.bincount(self.codes)
        return rows @ is_number >= rows @ is_text

    def shown_mark(self) -> str | None:
        """The decimal mark with which more of the cells are numbers, if it is a column of numbers."""
        votes = self.numbers(".").count() - self.numbers(",").count()
        mark = "." if votes > 0 else ","
        return mark if votes and self.holds_numbers(mark) else None

    def ambiguous(self) -> pd.Series:
        """The cells, such as 1,234, that are another number with each mark."""
        return self.texts[(self.numbers(".") - self.numbers(",")).abs() > 0]

    def as_numbers(self, mark: str, *, is_counts: bool) -> Any:
        """Numbers, with odd cells as text, such as a dash that may be a count of 0. Mostly text stays text."""
        if not self.holds_numbers(mark):
            return np.asarray(self.as_labels(), object)
        numbers = self.numbers(mark)
        is_read = numbers.notna() | (self._is_missing & ~(is_counts & mark_dashes(self.texts)))
        return (numbers if is_read.all() else numbers.astype(object).where(is_read, self.texts)).to_numpy()[self.codes]

    def as_labels(self) -> pd.Categorical:
        if (is_error := self.texts.str.fullmatch(_SPREADSHEET_ERROR)).any():
            line = self.cells.index[is_error.to_numpy()[self.codes].argmax()]
            raise ValueError(f"Line {line} has {self.texts[is_error].iloc[0]} in the column {self.cells.name!r}.")
        return pd.Categorical(self.texts.mask(self.texts == ""))[self.codes]

    def as_dates(self) -> Any:
        """Dates stay text for the library to read, except for a workbook's."""
        is_blank = self.texts == ""
        if (is_blank | self._are(pd.Timestamp)).all():
            return pd.DatetimeIndex(self.distinct.mask(is_blank)).take(self.codes)
        return self.as_labels()


def decimal_marks(columns: dict[str, Column], given: str | None, usual: str | None) -> dict[str, str]:
    """Each column's mark: the given one, its own, or else that of the file's kind or of the other columns."""
    shown = {name: given or column.shown_mark() for name, column in columns.items()}
    marks = {}
    for name, column in columns.items():
        possible = set(filter(None, [shown[name], usual])) or set(filter(None, shown.values()))
        marks[name] = shown[name] or max(possible, default=".")
        if not given and len(possible) != 1 and column.holds_numbers(marks[name]) and len(texts := column.ambiguous()):
            raise ValueError(
                f"{texts.iloc[0]} in column {name!r} may have decimals or thousands. Pass --decimal . or --decimal ,"
            )
    return marks
