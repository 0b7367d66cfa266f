"""The one way in which kernels are compiled."""

import hashlib
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib import resources
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache, IndexDataCacheFile

Function = TypeVar("Function", bound=Callable[..., Any])

# numba compiles a kernel again for each literal that it is called with. A literal inside this is an ordinary integer.
integer = cast(Callable[[int], int], np.int64)


@cache
def _digest_of_sources() -> str:
    """A fingerprint of the source of every kernel."""
    digest = hashlib.sha256()
    for source in sorted(resources.files(__package__).iterdir(), key=lambda source: source.name):
        if source.name.endswith(".py"):
            digest.update(source.read_bytes())
    return digest.hexdigest()


class _KernelCache(FunctionCache):
    """A cache that goes stale when any kernel changes.

    numba looks only at a function's own file, but the machine code holds a copy of each kernel that it calls, and pip
    leaves the cache in place during an upgrade.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp(), _digest_of_sources()
        self._cache_file = IndexDataCacheFile(self.cache_path, self._impl.filename_base, stamp)


def _compile(function: Function, **options: Any) -> Function:
    compiled = numba.njit(nogil=True, error_model="numpy", **options)(function)
    # If numba finds no folder to write its cache to, each process compiles for itself.
    with suppress(RuntimeError):
        compiled._cache = _KernelCache(function)
    return cast(Function, compiled)


def kernel(function: Function) -> Function:
    """Compile on first use, cache on disk and release the GIL. Division by zero gives inf or NaN."""
    return _compile(function, fastmath=False)


def vector_kernel(function: Function) -> Function:
    """A kernel whose sums may be reordered, so that they run on vector registers. NaN and inf are kept."""
    return _compile(function, fastmath={"reassoc", "contract", "arcp"})


def inline_kernel(function: Function) -> Function:
    """A piece of a kernel's inner loop, pasted into its caller to save the cost of passing arrays."""
    return _compile(function, inline="always")
