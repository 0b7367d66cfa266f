"""Where the machine code of the kernels is kept between runs."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache, cached_property
from importlib import resources
from typing import Any, ClassVar

from numba.core.caching import CompileResultCacheImpl, FunctionCache, IndexDataCacheFile


@cache
def _digest_of_sources() -> str:
    """A fingerprint of the source of every kernel."""
    digest = hashlib.sha256()
    for source in sorted(resources.files(__package__).iterdir(), key=lambda source: source.name):
        if source.name.endswith(".py"):
            digest.update(source.read_bytes())
    return digest.hexdigest()


class _Folder(FunctionCache):
    """The first of numba's folders that can be written to. What it holds goes stale when any kernel changes.

    numba would go by the date of a function's own file. But the machine code holds a copy of each kernel that it
    calls, pip leaves the cache in place during an upgrade, and copying an image may change the dates.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file = IndexDataCacheFile(self.cache_path, self._impl.filename_base, _digest_of_sources())


class _AnyLocation(CompileResultCacheImpl):
    """numba's choice of a folder, without its test of whether the folder can be written to."""

    _locator_classes: ClassVar = [
        type(locator.__name__, (locator,), {"ensure_cache_path": lambda _: None})
        for locator in CompileResultCacheImpl._locator_classes
    ]


class _PreferredFolder(_Folder):
    """The first of numba's folders, which may be read-only: an image is often built by one user and run by another."""

    _impl_class = _AnyLocation


class KernelCache:
    """One kernel's cache, with the methods that numba calls. It touches no file before the kernel is first used."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    @cached_property
    def _writable(self) -> _Folder | None:
        # If numba finds no folder to write to, each process compiles for itself.
        with suppress(RuntimeError):
            return _Folder(self._function)
        return None

    @property
    def cache_path(self) -> str | None:
        return None if self._writable is None else self._writable.cache_path

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(RuntimeError, OSError):
            if (found := _PreferredFolder(self._function).load_overload(signature, context)) is not None:
                return found
        return None if self._writable is None else self._writable.load_overload(signature, context)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        if self._writable is not None:
            self._writable.save_overload(signature, compiled)
