"""What the command line says beside its results: one line on standard error for each thing."""

import re
import warnings
from importlib.util import find_spec

import click

from inarx.inputs.tables.table_options import OPTIONS

# The library's messages name keywords, such as gaps="zero". Here each of them is a flag.
_KEYWORDS = "id|time|target|formula|exog|exposure|trials|missing|end|errors|period|holidays|groups|censored|window|keep"
_KEYWORD = re.compile(rf"""(?<![\w.(])({_KEYWORDS}|{"|".join(OPTIONS)})=("[^"]*"|'[^']*'|\[[^\]]*\]|\w+)?""")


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
