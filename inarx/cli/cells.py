"""A file's cells as text, and the table among them."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Collection

import pandas as pd

from inarx.cli.messages import note

# Of separators that fit equally well the earliest is taken, since commas may be decimal and spaces part of a name.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_FIRST_LINES = 200
_TOTAL = re.compile(r"(grand )?totals?:?|sum|summe|gesamt|totale|totaal", re.IGNORECASE)


def split_text(text: str, name: str, separator: str | None) -> pd.DataFrame:
    """Every cell of a delimited text. The index has the numbers of the lines."""
    if declared := re.match(r'"?sep=(.)"?\n', text):
        separator, text = separator or declared[1], "\n" + text[declared.end() :]
    if not text.strip():
        raise ValueError(f"{name} is empty.")
    lines = text.split("\n", _FIRST_LINES)[:_FIRST_LINES]
    separator = separator or max(_SEPARATORS, key=lambda candidate: _regularity(lines, candidate))
    if len(separator) != 1:
        raise ValueError(f"--separator must be one character, or tab, not {separator!r}.")
    width = max(map(len, _split(lines, separator)))
    try:
        cells = pd.read_csv(
            # A first line of full width tells pandas how many cells to expect, and makes the index count from 1.
            io.StringIO(separator.join(["x"] * width) + "\n" + text),
            sep=separator,
            header=None,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        raise ValueError(_explain(str(error), name)) from None
    return cells.iloc[1:]


def _split(lines: list[str], separator: str) -> list[list[str]]:
    try:
        return list(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [[line] for line in lines]


def _regularity(lines: list[str], separator: str) -> float:
    """The share of lines that the separator splits into the commonest number of cells, or 0 if that number is 1."""
    widths = Counter(len(row) for row in _split(lines, separator) if "".join(row).strip())
    width, count = widths.most_common(1)[0] if widths else (1, 0)
    if width == 1:
        return 0.0
    # Spaces also part a date from its time, and commas a number from its decimals, so they must fit clearly better.
    return count / widths.total() * {" ": 0.3, ",": 0.7}.get(separator, 1.0)


def _explain(problem: str, name: str) -> str:
    if too_wide := re.search(r"Expected (\d+) fields in line (\d+), saw (\d+)", problem):
        expected, line, found = map(int, too_wide.groups())
        return f"Line {line - 1} of {name} has {found} cells, but the table has {expected} columns."
    if unclosed := re.search(r"EOF inside string starting at row (\d+)", problem):
        return f"A quotation mark on line {unclosed[1]} of {name} is never closed."
    return f"{name} cannot be read as a table: {problem}"


def find_table(cells: pd.DataFrame, name: str, wanted: Collection[str]) -> pd.DataFrame:
    """The rows under the header, without titles, blank rows, repeated headers and footers.

    `wanted` has the names of the columns that the user asked for, which help to tell the header from a title.
    """
    cells = cells.apply(_strip)
    filled = cells != ""
    cells = cells.loc[filled.any(axis=1), filled.any(axis=0)]
    if len(cells) < 2:
        raise ValueError(f"{name} has no rows under its header." if len(cells) else f"{name} is empty.")
    place = _find_header(cells.iloc[:_FIRST_LINES], wanted)
    header, rows = cells.iloc[place], cells.iloc[place + 1 :]
    in_use = (header != "") | (rows != "").any(axis=0)
    header, rows = header[in_use], rows.loc[:, in_use]
    rows = _without_footer(rows[(rows != header).any(axis=1)], name)
    if rows.empty:
        raise ValueError(f"{name} has no rows under its header.")
    _check_header(header, rows, name)
    rows = rows.set_axis([" ".join(heading.split()) for heading in header], axis=1)
    is_row_number = rows.columns[0] == "" and rows.iloc[:, 0].str.fullmatch(r"\d+").all() and int(rows.iloc[0, 0]) < 2
    return rows.iloc[:, 1:] if is_row_number and rows.shape[1] > 2 else rows


def _strip(column: pd.Series) -> pd.Series:
    """The cells without the spaces around them, and without the ="…" in which spreadsheets keep leading zeros."""
    codes, texts = pd.factorize(column.fillna(""))
    # Names that look alike must be equal, however their accents and spaces are stored.
    alike = (unicodedata.normalize("NFC", text).replace("\xa0", " ").replace("\u200b", "") for text in texts)
    plain = [re.sub(r'^="(.*)"$', r"\1", text.strip()) for text in alike]
    return pd.Series(pd.Index(plain, dtype=object)[codes], column.index, dtype=object)


def fold(heading: object) -> str:
    """A heading in lower case with underscores for spaces, so that Unit Price matches unit_price."""
    return re.sub(r"[\s_]+", "_", str(heading).casefold())


def _find_header(top: pd.DataFrame, wanted: Collection[str]) -> int:
    """The first row that names most of the wanted columns, among those as wide as the table."""
    names = {fold(name) for name in wanted}
    widths = (top != "").sum(axis=1).to_numpy()
    usual = max(Counter(widths.tolist()).items(), key=lambda pair: (pair[1], pair[0]))[0]
    # The heading of a first column of labels is often left blank.
    wide = [place for place, width in enumerate(widths) if width + (top.iat[place, 0] == "") >= usual]
    return max(wide, key=lambda place: sum(fold(cell) in names for cell in top.iloc[place]))


def _check_header(header: pd.Series, rows: pd.DataFrame, name: str) -> None:
    if not any(re.search(r"[^\W\d]", heading) or not heading for heading in header):
        raise ValueError(f"{name} has no header: line {header.name} holds only numbers and dates. Add a line of names.")
    for column in header.index[1:][header.iloc[1:] == ""]:
        line = (rows[column] != "").idxmax()
        raise ValueError(
            f"Line {line} of {name} has the cell {rows.at[line, column]!r} in a column that has no heading on line "
            f"{header.name}. Check for a separator inside a name or a number."
        )
    if len(twice := header[header.duplicated()]):
        raise ValueError(f"{name} has two columns named {twice.iloc[0]!r}. Rename one.")


def _without_footer(rows: pd.DataFrame, name: str) -> pd.DataFrame:
    end = len(rows)
    while end > 1 and _is_footer(rows.iloc[end - 1].tolist()):
        end -= 1
    if end < len(rows):
        first = next(filter(None, rows.iloc[end]))
        note(f"{name} ends in a footer, which was left out, from line {rows.index[end]} on: {first!r}.")
    return rows.iloc[:end]


def _is_footer(row: list[str]) -> bool:
    """A row of totals or a lone remark. A row with a date in it is data, even that of a series named Total."""
    first, *others = filter(None, row)
    if _TOTAL.fullmatch(first):
        return len(others) < len(row) - 1 or not any(re.search(r"\d[-/]\w|^(19|20)\d\d", cell) for cell in others[:1])
    return not others and len(row) > 1 and (len(re.findall(r"[^\W\d]", first)) > 3 or not re.search(r"\w", first))
