"""The classes that a saved file may name."""

from typing import Any


def register(classes: dict[str, Any], new: type) -> None:
    """A class of the package keeps its name. A user's class gives way to a later one, as when a cell is run again."""
    known = classes.get(new.__name__)
    if known is None or not known.__module__.startswith("inarx."):
        classes[new.__name__] = new
