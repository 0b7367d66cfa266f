"""The cells of a workbook."""

import datetime
import zipfile
from typing import Any, BinaryIO

import pandas as pd

from inarx._limits import MAX_FILE_BYTES
from inarx.cli.delimited import TOP_ROWS
from inarx.cli.messages import note, require

UNCOMPUTED = ", a formula without a saved value"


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
