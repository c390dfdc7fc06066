"""Rows of `WIDTH` floats as single values in compiled code, with + and *.

A loop over so short a row spends longer on its own checks than on the sums. These are LLVM vectors, which it
splits to fit any processor's registers. The order of additions is fixed, so all processors give the same bits.
Numba's cache does not watch this file: after a change, delete the `__pycache__` beside it.
"""

# Numba has no types.
# mypy: allow-subclassing-any, allow-untyped-decorators

import operator
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from riskspark.core.arrays import Floats

WIDTH = 32
Row: TypeAlias = Any
_VECTOR, _INDEX = ir.VectorType(ir.DoubleType(), WIDTH), ir.IntType(32)


class _Row(types.Type):
    def __init__(self) -> None:
        super().__init__("Row")


_ROW, _MATRIX = _Row(), types.float64[:, ::1]
register_model(_Row)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def zeros(rows: int) -> Floats:
    """A matrix whose rows start on cache lines."""
    room = np.zeros(rows * WIDTH + 8)
    return room[-room.ctypes.data % 64 // 8 :][: rows * WIDTH].reshape(rows, WIDTH)


def _address(context: Any, builder: Any, matrix: Any, index: Any) -> Any:
    data = context.make_array(_MATRIX)(context, builder, matrix).data
    return builder.bitcast(builder.gep(data, [builder.mul(index, index.type(WIDTH))]), _VECTOR.as_pointer())


def _picked(builder: Any, vector: Any, lanes: list[int]) -> Any:
    """Lanes past the end are zero."""
    return builder.shuffle_vector(
        vector, vector.type(None), ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes)
    )


@intrinsic
def row(typing: Any, matrix: Any, index: Any) -> Any:
    """Of a matrix with `WIDTH` columns. Neither that nor the index is checked."""

    def code(context: Any, builder: Any, _: Any, given: Any) -> Any:
        return builder.load(_address(context, builder, *given), align=8)

    return _ROW(_MATRIX, types.intp), code


@intrinsic
def put(typing: Any, matrix: Any, index: Any, value: Any) -> Any:
    def code(context: Any, builder: Any, _: Any, given: Any) -> None:
        builder.store(given[2], _address(context, builder, *given[:2]), align=8)

    return types.none(_MATRIX, types.intp, _ROW), code


@intrinsic
def all_of(typing: Any, number: Any) -> Any:
    def code(context: Any, builder: Any, _: Any, given: Any) -> Any:
        return _picked(builder, builder.insert_element(_VECTOR(None), given[0], _INDEX(0)), [0] * WIDTH)

    return _ROW(types.float64), code


@intrinsic(prefer_literal=True)
def shifted(typing: Any, value: Any, places: Any) -> Any:
    """Towards the end by a constant number of places, with zeros coming in."""

    def code(context: Any, builder: Any, _: Any, given: Any) -> Any:
        lanes = [
            k if 0 <= k < WIDTH else WIDTH for k in range(-places.literal_value, WIDTH - places.literal_value)
        ]
        return _picked(builder, given[0], lanes)

    return _ROW(_ROW, places), code


@intrinsic
def summed(typing: Any, value: Any) -> Any:
    def code(context: Any, builder: Any, _: Any, given: Any) -> Any:
        vector = given[0]
        while half := vector.type.count // 2:
            lanes = list(range(2 * half))
            vector = builder.fadd(
                _picked(builder, vector, lanes[:half]), _picked(builder, vector, lanes[half:])
            )
        return builder.extract_element(vector, _INDEX(0))

    return types.float64(_ROW), code


def _define(operation: Any, instruction: str) -> None:
    type_callable(operation)(lambda context: lambda a, b: _ROW if a == b == _ROW else None)
    lower_builtin(operation, _Row, _Row)(
        lambda context, builder, _, given: getattr(builder, instruction)(*given)
    )


_define(operator.add, "fadd")
_define(operator.mul, "fmul")
