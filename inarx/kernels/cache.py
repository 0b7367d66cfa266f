"""Where the machine code of the kernels is kept between runs, and when it goes stale."""

import hashlib
import os
import re
import threading
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numba

_CONFIGURING = threading.Lock()


@cache
def fingerprint(source: Path) -> str:
    """A digest of a file of kernels and of those that it imports, since machine code holds a copy of what it calls."""
    text = source.read_text(encoding="utf-8")
    imports = " ".join(re.findall(r"^from inarx\.kernels( import \([^)]*|\.\w+|.*)", text, re.MULTILINE))
    imported = [source.with_name(f"{name}.py") for name in re.findall(r"\w+", imports)]
    digests = [fingerprint(path) for path in imported if path.exists()]
    return hashlib.sha256("".join([text, *digests]).encode()).hexdigest()


def cache_folder() -> Path | None:
    """The first folder that takes machine code, or that holds some: one user may build an image that another runs."""
    named = numba.config.CACHE_DIR
    preferred = Path(named, "inarx") if named else Path(__file__).with_name("__pycache__")
    personal = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "inarx")
    for folder in (preferred, personal):
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            if os.access(folder, os.W_OK) or any(folder.glob("*.nbi")):
                return folder
    return None


@dataclass(frozen=True)
class Locator:
    """A cache locator, with the methods that numba's setting NUMBA_CACHE_LOCATOR_CLASSES asks for."""

    folder: Path
    source: Path

    @classmethod
    def from_function(cls, function: Callable[..., Any], file: str) -> "Locator | None":
        folder = cache_folder()
        return cls(folder, Path(file)) if folder and os.path.isfile(file) else None

    def get_cache_path(self) -> str:
        return str(self.folder)

    def ensure_cache_path(self) -> None:
        self.folder.mkdir(parents=True, exist_ok=True)

    def get_source_stamp(self) -> str:
        return fingerprint(self.source)

    def get_disambiguator(self) -> str:
        """A kernel's files keep their names when its line moves, so that new code overwrites the old."""
        return "kernel"


def cached_njit(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """numba's `njit` with our locator. Without a folder for the cache, each process compiles for itself."""
    with _CONFIGURING:
        usual = numba.config.CACHE_LOCATOR_CLASSES
        numba.config.CACHE_LOCATOR_CLASSES = f"{__name__}.Locator"
        try:
            return numba.njit(function, cache=True, **options)
        except RuntimeError:
            return numba.njit(function, **options)
        finally:
            numba.config.CACHE_LOCATOR_CLASSES = usual
