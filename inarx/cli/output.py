"""What the command line writes: tables of results, and one line on standard error for each other thing."""

import re
import sys
import warnings
from importlib.util import find_spec
from pathlib import Path
from typing import IO, Any

import click
import pandas as pd

from inarx.inputs.tables.table_options import OPTIONS
from inarx.inputs.values import may_hold_text
from inarx.storage.files import replacing

# The library's messages name keywords, such as gaps="zero". Here each of them is a flag.
_KEYWORDS = "id|time|target|formula|exog|exposure|trials|missing|end|errors|period|holidays|groups|censored|window|keep"
_KEYWORD = re.compile(rf"""(?<![\w.(])({_KEYWORDS}|{"|".join(OPTIONS)})=("[^"]*"|'[^']*'|\[[^\]]*\]|\w+)?""")
# A spreadsheet runs a cell that begins with one of these as a formula, unless it is a plain negative number.
_FORMULA = re.compile(r"[=+@\t\r]|-(?!\d+(\.\d+)?\Z)")
_PARQUET = (".parquet", ".pq")


class ReadingNote(UserWarning):
    """Something that was guessed about a file, or left out of it."""


def note(text: str) -> None:
    warnings.warn(text, ReadingNote, stacklevel=2)


def require(package: str, purpose: str) -> None:
    if not find_spec(package):
        raise ValueError(f'{purpose} needs {package}. Install inarx with its "files" extra, or pip install {package}.')


def say(kind: str, text: object) -> None:
    """Print a note, a warning or an error."""
    text = str(text).replace("`report`", "--report")
    line = _KEYWORD.sub(_as_flag, " ".join(text.split()))
    # A cell that a message quotes must not be able to send commands to the terminal.
    click.echo(f"{kind}: {''.join(filter(str.isprintable, line))}", err=True)


def _as_flag(keyword: re.Match[str]) -> str:
    name, value = keyword.groups()
    name = name.replace("_", "-")
    if value in (None, "True", "False"):
        return f"--no-{name}" if value == "False" else f"--{name}"
    if name == "missing":
        return f"--option {keyword[0]}"
    if (name, value) == ("target", "None"):
        return "--count-rows"
    return " ".join(f"--{name} {one}" for one in re.findall(r"""[^\[\]"', ][^\[\]"',]*""", value))


def check_destinations(taken: list[Path]) -> None:
    """Refuse before the work a file that the command would fail to write, or that is `taken` for its data."""
    flags = click.get_current_context().params
    if flags.get("plot"):
        require("matplotlib", "A plot")
    for path in filter(None, map(flags.get, ("output", "report", "state", "save", "plot"))):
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
        _write_text(table, sys.stdout, ",")
        sys.stdout.flush()
        return
    with replacing(path) as file:
        if path.suffix.lower() in _PARQUET:
            periods = [name for name, dtype in table.dtypes.items() if isinstance(dtype, pd.PeriodDtype)]
            table.assign(**{name: table[name].dt.to_timestamp() for name in periods}).to_parquet(file, index=False)
        else:
            _write_text(table, file, "\t" if path.suffix.lower() == ".tsv" else ",")


def _write_text(table: pd.DataFrame, file: IO[Any], separator: str) -> None:
    texts = table.apply(lambda column: column.map(_as_text) if may_hold_text(column) else column)
    texts.rename(columns=_as_text).to_csv(file, sep=separator, index=False, lineterminator="\n")


def _as_text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell
