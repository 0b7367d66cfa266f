"""The one way in which kernels are compiled: on first use, cached on disk, and without the GIL.

Division by zero gives inf or NaN, and no index is checked.
"""

import functools
import inspect
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import overload

from inarx.kernels.cache import cached_njit, fingerprint
from inarx.kernels.notice import announce_compilation
from inarx.kernels.signatures import Signature, converter, declared_signatures

Function = TypeVar("Function", bound=Callable[..., Any])

# Every option is set, since a kernel would otherwise take it from whichever caller happened to compile it first.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": False, "forceinline": False, "no_cfunc_wrapper": True}
_REORDERING = {"reassoc", "contract", "arcp"}


class Kernel:
    """A function's machine code as Python calls it: one version for each choice of the arguments that are None."""

    def __init__(self, function: Callable[..., Any], options: dict[str, Any]) -> None:
        self.function = function
        self.options = options
        self.versions: dict[tuple[bool, ...], tuple[Any, Callable[..., Any], list[Callable[[Any], Any]]]] = {}

    @functools.cached_property
    def signatures(self) -> dict[tuple[bool, ...], Signature]:
        declared = declared_signatures(self.function)
        return {tuple(kind is numba.types.none for kind in signature): signature for signature in declared}

    def compile(self, absent: tuple[bool, ...]) -> None:
        """Compile, or load from the cache, the version for which these arguments are None."""
        if absent not in self.signatures:
            raise TypeError(f"The arguments of {self.function.__name__} fit no signature that it declares.")
        signature = self.signatures[absent]
        dispatcher = cached_njit(self.function, self.options)
        try:
            dispatcher.compile(signature)
        except (OSError, EOFError, pickle.UnpicklingError):
            # On a full disk the code is compiled by now. Otherwise the cache is damaged, and `recompile` empties it.
            if not dispatcher.signatures:
                with suppress(OSError):
                    dispatcher.recompile()
                dispatcher = numba.njit(self.function, **self.options)
        entry_point = dispatcher.compile(signature)
        if dispatcher.stats.cache_misses:
            announce_compilation()
        # The machine code lives only as long as its dispatcher, so the first of two threads' is kept.
        self.versions.setdefault(absent, (dispatcher, entry_point, [converter(kind) for kind in signature]))

    def __call__(self, *arguments: Any) -> Any:
        absent = tuple([value is None for value in arguments])
        if absent not in self.versions:
            self.compile(absent)
        _, entry_point, converters = self.versions[absent]
        passed = [convert(value) for convert, value in zip(converters, arguments)]
        result = entry_point(*passed)
        # The kernel may have written to an array that was copied for its layout.
        for value, copy in zip(arguments, passed):
            if copy is not value and isinstance(value, np.ndarray) and value.flags.writeable:
                np.copyto(value, copy, where=value != copy, casting="unsafe")
        return result


KERNELS: list[Kernel] = []


def _compiled(function: Function, **options: Any) -> Function:
    if numba.config.DISABLE_JIT:
        return function
    # The source is read now, since an upgrade may replace it before this process first calls the kernel.
    with suppress(OSError):
        fingerprint(Path(inspect.getfile(function)))
    compiled = Kernel(function, _OPTIONS | options)
    KERNELS.append(compiled)

    @functools.wraps(function)
    def call(*arguments: Any, **named: Any) -> Any:
        return compiled(*(inspect.signature(function).bind(*arguments, **named).args if named else arguments))

    # Another kernel gets a version without the code that unpacks Python's objects, and none for each constant.
    overload(call, jit_options=dict(compiled.options), strict=False)(lambda *_, **__: function)
    return cast(Function, call)


def kernel(function: Function) -> Function:
    """A compiled function. If Python calls it, its annotations are those of `inarx.kernels.signatures`."""
    return _compiled(function)


def vector_kernel(function: Function) -> Function:
    """A kernel whose sums may be reordered, so that they run on vector registers. NaN and inf are kept.

    Its last digits may differ between a process that compiles it and one that reads the cache. So the panel
    forecaster, whose workers must agree exactly, has no such kernel.
    """
    return _compiled(function, fastmath=_REORDERING)


def inline_kernel(function: Function) -> Function:
    """A piece of a kernel's inner loop, pasted into its caller to save the cost of passing arrays."""
    return _compiled(function, forceinline=True)
