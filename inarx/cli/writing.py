"""Writing a table of results."""

import re
import sys
from pathlib import Path
from typing import Any

import pandas as pd

from inarx.cli.messages import require
from inarx.storage.files import replacing

# A spreadsheet runs a cell that begins with one of these as a formula, unless it is a plain negative number.
_FORMULA = re.compile(r"[=+@\t\r]|-(?!\d+(\.\d+)?\Z)")
_PARQUET = (".parquet", ".pq")


def check_destinations(outputs: list[Path | None], file: Path, flags: dict[str, Any]) -> None:
    """Refuse before the work what would fail after it, or would overwrite the data."""
    taken = [file, *(Path(flags[name]) for name in ("exog", "holidays") if flags.get(name))]
    for path in filter(None, outputs):
        if not path.resolve().parent.is_dir():
            raise ValueError(f"Cannot write {path.name}: there is no folder {path.parent}.")
        if any(_is_same_file(path, other) for other in taken):
            raise ValueError(f"{path.name} is named twice, so one file would overwrite the other.")
        taken.append(path)
        if path.suffix.lower() in _PARQUET:
            require("pyarrow", "Writing Parquet")
        if path.suffix.lower() in (".xlsx", ".xls"):
            raise ValueError(f"Cannot write {path.name}. Tables are written as .csv, .tsv or .parquet.")


def _is_same_file(path: Path, other: Path) -> bool:
    if path.exists() and other.exists():
        return path.is_file() and path.samefile(other)
    return path.resolve() == other.resolve()


def write_table(table: pd.DataFrame, path: Path | None) -> None:
    """Write Parquet, TSV or CSV as the name says, or CSV to standard output if there is no path."""
    if path is None:
        _for_spreadsheets(table).to_csv(sys.stdout, index=False, lineterminator="\n")
        sys.stdout.flush()
        return
    with replacing(path) as file:
        if path.suffix.lower() in _PARQUET:
            periods = [name for name, dtype in table.dtypes.items() if isinstance(dtype, pd.PeriodDtype)]
            table.assign(**{name: table[name].dt.to_timestamp() for name in periods}).to_parquet(file, index=False)
        else:
            separator = "\t" if path.suffix.lower() == ".tsv" else ","
            _for_spreadsheets(table).to_csv(file, sep=separator, index=False, lineterminator="\n")


def _for_spreadsheets(table: pd.DataFrame) -> pd.DataFrame:
    texts = table.apply(lambda column: column.map(_as_text) if _holds_text(column) else column)
    return texts.rename(columns=_as_text)


def _holds_text(column: pd.Series) -> bool:
    return column.dtype.kind in "OU" and not isinstance(column.dtype, pd.PeriodDtype)


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell
