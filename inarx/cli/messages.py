"""What the command line says beside its results: one line on standard error for each thing."""

import re
import warnings

import click

# The library's messages name keywords, such as gaps="zero". Here each of them is a flag.
_KEYWORDS = (
    "id|time|target|formula|exog|exposure|gaps|freq|duplicates|negative|cumulative|carry|end|errors|period|holidays"
    "|groups|censored|window|trials"
)
_KEYWORD = re.compile(rf"""(?<![\w.(])({_KEYWORDS})=("[^"]*"|'[^']*'|\[[^\]]*\]|\w+)?""")


class ReadingNote(UserWarning):
    """Something that was guessed about a file, or left out of it."""


def note(text: str) -> None:
    warnings.warn(text, ReadingNote, stacklevel=2)


def say(kind: str, text: object) -> None:
    """Print a note, a warning or an error."""
    text = str(text).replace("`report`", "--report")
    line = _KEYWORD.sub(_as_flag, " ".join(text.split()))
    # A cell that a message quotes must not be able to send commands to the terminal.
    click.echo(f"{kind}: {''.join(filter(str.isprintable, line))}", err=True)


def _as_flag(keyword: re.Match[str]) -> str:
    name, value = keyword.groups()
    if value in (None, "True"):
        return f"--{name}"
    if (name, value) == ("target", "None"):
        return "--count-rows"
    return " ".join(f"--{name} {one}" for one in re.findall(r"""[^\[\]"', ][^\[\]"',]*""", value))
