"""The types for which a kernel is compiled, as its annotations declare them.

numba would compile a kernel again for every new mix of array layouts, number types and read-only flags. A kernel that
Python calls therefore declares one type for each argument, and whatever it is given is converted to that. Its
signatures are then known in advance, which is what lets `inarx compile` finish the job.

A kernel that only other kernels call may leave its arrays as a plain `Array`.
"""

import inspect
import itertools
import operator
from collections.abc import Callable
from typing import Annotated, Any, TypeAlias, Union, get_args, get_origin, get_type_hints

import numpy as np
from numba import types
from numba.np.numpy_support import as_dtype

Vector: TypeAlias = Annotated[np.ndarray, types.float64[::1]]
Matrix: TypeAlias = Annotated[np.ndarray, types.float64[:, ::1]]
Cube: TypeAlias = Annotated[np.ndarray, types.float64[:, :, ::1]]
Hypercube: TypeAlias = Annotated[np.ndarray, types.float64[:, :, :, ::1]]
IntVector: TypeAlias = Annotated[np.ndarray, types.int64[::1]]
IntMatrix: TypeAlias = Annotated[np.ndarray, types.int64[:, ::1]]
# Half the memory of an IntVector, for an index with an entry for every period.
Int32Vector: TypeAlias = Annotated[np.ndarray, types.int32[::1]]
Mask: TypeAlias = Annotated[np.ndarray, types.boolean[::1]]

Signature: TypeAlias = tuple[types.Type, ...]

_PLAIN = {
    float: types.float64,
    int: types.int64,
    bool: types.boolean,
    type(None): types.none,
    np.random.Generator: types.NumPyRandomGeneratorType("NumPyRandomGeneratorType"),
}


def declared_signatures(function: Callable[..., Any]) -> list[Signature]:
    """Every signature that the annotations allow, or none if one of them leaves the type open.

    An argument that may be None doubles them. numba drops the code that None rules out, which saves compiling it.
    """
    hints = get_type_hints(function, include_extras=True)
    return list(itertools.product(*(_types_of(hints.get(name)) for name in inspect.signature(function).parameters)))


def _types_of(hint: Any) -> list[types.Type]:
    origin, parts = get_origin(hint), get_args(hint)
    if origin is Annotated:
        return [parts[1]]
    if origin is tuple:
        return [types.Tuple(members) for members in itertools.product(*map(_types_of, parts))]
    if origin in (Union, type(int | None)):
        return [kind for part in parts for kind in _types_of(part)]
    return [_PLAIN[hint]] if hint in _PLAIN else []


def converter(kind: types.Type) -> Callable[[Any], Any]:
    """What gives a value that type. An array is copied only if it must be, and no conversion may drop a fraction."""
    if not isinstance(kind, types.Array):
        return operator.index if kind is types.int64 else lambda value: value
    dtype = as_dtype(kind.dtype)

    def convert(array: np.ndarray) -> np.ndarray:
        if array.ndim != kind.ndim:
            raise TypeError(f"A kernel expected an array of {kind.ndim} dimensions, and got one of {array.ndim}.")
        array = array.astype(dtype, order="C", casting="safe", copy=False)
        return array if array.flags.aligned else array.copy()

    return convert
