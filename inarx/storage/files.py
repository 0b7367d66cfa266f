"""Writing a file so that it is either as it was or complete, and refusing one that is not sound."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from inarx.storage.schema import VERSIONS, require
from inarx.storage.trust import UntrustedCodeError


class _ForeignFileError(ValueError):
    """The file may be sound, but is not for this release to read."""


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A draft to write to, which takes the place of `path` if the block ends without an error."""
    path = Path(path).expanduser()
    if path.exists() and not path.is_file():
        # A device or a pipe must be written to, and never replaced.
        with path.open("wb") as stream:
            yield stream
        return
    path = path.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {path.name}: there is no folder {path.parent}.")
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def refusing_damage(path: Path) -> Iterator[None]:
    """A block in which whatever pandas, patsy or a model raises at values that no release wrote is one error."""
    try:
        # Damaged numbers may overflow on their way to being refused.
        with np.errstate(all="ignore"):
            yield
    except (UntrustedCodeError, FileNotFoundError, PermissionError, ImportError, MemoryError, Warning):
        raise
    except _ForeignFileError as error:
        raise ValueError(f"{path} {error}") from None
    except Exception as error:
        reason = str(error).rstrip(".") if isinstance(error, ValueError) else repr(error)
        raise ValueError(f"{path} is damaged or incomplete: {reason}.") from error


def check_format(document: Any, name: str) -> dict[str, Any]:
    if not isinstance(document, dict) or document.get("format") != name:
        raise _ForeignFileError("is not a file that inarx saved.")
    version = document["format_version"]
    require(type(version) is int and version > 0, "format_version must be a whole number")
    if version > VERSIONS[name]:
        raise _ForeignFileError(
            f"has format version {version}, and this inarx reads up to {VERSIONS[name]}. Upgrade inarx."
        )
    return document
