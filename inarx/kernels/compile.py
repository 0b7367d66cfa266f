"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

# numba compiles a kernel again for each literal that it is called with. A literal inside this is an ordinary integer.
integer = cast(Callable[[int], int], np.int64)


def _compile(function: Function, **options: Any) -> Function:
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        # numba found no folder to write its cache to, so each process compiles for itself.
        return cast(Function, numba.njit(**options)(function))


def kernel(function: Function) -> Function:
    """Compile on first use, cache on disk and release the GIL. Division by zero gives inf or NaN."""
    return _compile(function, fastmath=False)


def vector_kernel(function: Function) -> Function:
    """A kernel whose sums may be reordered, so that they run on vector registers. NaN and inf are kept."""
    return _compile(function, fastmath={"reassoc", "contract", "arcp"})


def inline_kernel(function: Function) -> Function:
    """A piece of a kernel's inner loop, pasted into its caller to save the cost of passing arrays."""
    return _compile(function, inline="always")
