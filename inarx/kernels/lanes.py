"""Four adjacent numbers of a row, which a kernel holds in one vector register.

The compiler vectorises only long loops. These functions serve a short one over a few columns, and they add next to
nothing to the time of compilation. Each gives numba its signature and a function that writes its instructions.
They take C-contiguous matrices of floats, and check no index.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

WIDTH = 4
_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)


class _Lanes(types.Type):
    """numba's name for the register."""


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, own_type: Any) -> None:
        super().__init__(manager, own_type, _VECTOR)


_LANES = _Lanes("lanes")
_PLACE = types.Array(types.float64, 2, "C"), types.intp, types.intp


def _address(context: Any, builder: Any, matrix: Any, row: Any, column: Any) -> Any:
    fields = context.make_array(_PLACE[0])(context, builder, matrix)
    offset = builder.add(builder.mul(row, builder.extract_value(fields.shape, 1)), column)
    return builder.bitcast(builder.gep(fields.data, [offset]), _VECTOR.as_pointer())


@intrinsic
def zeros(typing: Any) -> Any:
    return _LANES(), lambda context, builder, signature, values: ir.Constant(_VECTOR, [0.0] * WIDTH)


@intrinsic
def load(typing: Any, matrix: Any, row: Any, column: Any) -> Any:
    """matrix[row, column:column + WIDTH]."""

    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, *values), align=8)

    return _LANES(*_PLACE), write


@intrinsic
def store(typing: Any, matrix: Any, row: Any, column: Any, lanes: Any) -> Any:
    """matrix[row, column:column + WIDTH] = lanes."""

    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[-1], _address(context, builder, *values[:-1]), align=8)

    return types.void(*_PLACE, _LANES), write


@intrinsic
def add(typing: Any, lanes: Any, factor: Any, others: Any) -> Any:
    """lanes + factor·others."""

    def write(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        own, number, others = values
        factors = ir.Constant(_VECTOR, ir.Undefined)
        for lane in range(WIDTH):
            factors = builder.insert_element(factors, number, ir.IntType(32)(lane))
        return builder.fadd(own, builder.fmul(factors, others, flags=["contract"]), flags=["contract"])

    return _LANES(_LANES, types.float64, _LANES), write
