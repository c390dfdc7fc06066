"""Rows of `WIDTH` floats as single values in compiled code, which + and * combine place by place.

`rows_plain.py` has the same operations in plain NumPy, and tests hold these to those. To check a formula,
read that file; this one only makes them fast.

Why it is written by hand: peeling a pedigree is arithmetic on rows of at most 27 genotypes. A compiled loop
over so short a row spends longer on its own checks than on the sums. A row here is an LLVM vector, which has
no loop, and which LLVM splits to fit any processor's registers. The order of additions is fixed, so all
processors give the same bits.

How to read it: each operation is a numba intrinsic. Numba calls it while compiling, with the types of the
arguments, and it returns its signature and a function `emit` that writes the LLVM instructions. Compiled code
calls it without the first parameter, as in `get_row(matrix, 3)`. Python cannot call it.

Numba's cache does not watch this file: after a change, delete the `__pycache__` beside it.
"""

# Numba has no type annotations.
# mypy: allow-subclassing-any, allow-untyped-decorators

import operator
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from riskspark.core.arrays import Floats

WIDTH = 32
"""The places in a row: the least power of two that holds the 27 genotypes of three loci."""
Row: TypeAlias = Any
"""A row in compiled code. It has no counterpart among Python's types."""

_FLOAT_BYTES = 8
_CACHE_LINE_BYTES = 64

_Values: TypeAlias = Sequence[ir.Value]
_Intrinsic: TypeAlias = tuple[Signature, Callable[..., ir.Value]]
_LLVM_ROW = ir.VectorType(ir.DoubleType(), WIDTH)
_LLVM_PLACE = ir.IntType(32)


class _RowType(types.Type):
    """Numba's type for a row."""

    def __init__(self) -> None:
        super().__init__("Row")


@register_model(_RowType)
class _RowModel(models.PrimitiveModel):
    """Tells numba that a row is held as one LLVM vector."""

    def __init__(self, manager: object, row_type: _RowType) -> None:
        super().__init__(manager, row_type, _LLVM_ROW)


_ROW = _RowType()
_MATRIX = types.float64[:, ::1]


def zeros(rows: int) -> Floats:
    """Return a matrix of zeros with `WIDTH` columns, whose rows start on cache lines."""
    padded = np.zeros(rows * WIDTH + _CACHE_LINE_BYTES // _FLOAT_BYTES)
    bytes_to_next_line = -padded.ctypes.data % _CACHE_LINE_BYTES
    start = bytes_to_next_line // _FLOAT_BYTES
    return padded[start : start + rows * WIDTH].reshape(rows, WIDTH)


def _address(context: BaseContext, builder: ir.IRBuilder, matrix: ir.Value, index: ir.Value) -> ir.Value:
    """Emit a pointer to the row that starts `index * WIDTH` floats into the matrix."""
    first_float = context.make_array(_MATRIX)(context, builder, matrix).data
    offset = builder.mul(index, index.type(WIDTH))
    return builder.bitcast(builder.gep(first_float, [offset]), _LLVM_ROW.as_pointer())


def _picked(builder: ir.IRBuilder, vector: ir.Value, places: list[int]) -> ir.Value:
    """Emit the vector of the values at these places. A place just past the end gives zero."""
    all_zero = vector.type(None)
    mask = ir.Constant(ir.VectorType(_LLVM_PLACE, len(places)), places)
    return builder.shuffle_vector(vector, all_zero, mask)


@intrinsic
def get_row(typing: Context, matrix: types.Type, index: types.Type) -> _Intrinsic:
    """Return a copy of one row of a matrix with `WIDTH` columns. Neither that nor the index is checked."""

    def emit(context: BaseContext, builder: ir.IRBuilder, _: Signature, arguments: _Values) -> ir.Value:
        matrix, index = arguments
        return builder.load(_address(context, builder, matrix, index), align=_FLOAT_BYTES)

    return _ROW(_MATRIX, types.intp), emit


@intrinsic
def set_row(typing: Context, matrix: types.Type, index: types.Type, row: types.Type) -> _Intrinsic:
    """Overwrite one row of a matrix with `WIDTH` columns. Neither that nor the index is checked."""

    def emit(context: BaseContext, builder: ir.IRBuilder, _: Signature, arguments: _Values) -> None:
        matrix, index, row = arguments
        builder.store(row, _address(context, builder, matrix, index), align=_FLOAT_BYTES)

    return types.none(_MATRIX, types.intp, _ROW), emit


@intrinsic
def filled(typing: Context, number: types.Type) -> _Intrinsic:
    """Return a row that has this number in every place."""

    def emit(context: BaseContext, builder: ir.IRBuilder, _: Signature, arguments: _Values) -> ir.Value:
        in_first_place = builder.insert_element(_LLVM_ROW(None), arguments[0], _LLVM_PLACE(0))
        return _picked(builder, in_first_place, [0] * WIDTH)

    return _ROW(types.float64), emit


@intrinsic(prefer_literal=True)
def shifted(typing: Context, row: types.Type, places: types.IntegerLiteral) -> _Intrinsic:
    """Move the values towards the end, or towards the start if `places` is negative. Zeros come in.

    `places` must be a constant in the caller's source.
    """

    def emit(context: BaseContext, builder: ir.IRBuilder, _: Signature, arguments: _Values) -> ir.Value:
        sources = [place - places.literal_value for place in range(WIDTH)]
        sources = [source if 0 <= source < WIDTH else WIDTH for source in sources]
        return _picked(builder, arguments[0], sources)

    return _ROW(_ROW, places), emit


@intrinsic
def summed(typing: Context, row: types.Type) -> _Intrinsic:
    """Return the sum of a row, by adding its second half to its first until one number is left."""

    def emit(context: BaseContext, builder: ir.IRBuilder, _: Signature, arguments: _Values) -> ir.Value:
        vector = arguments[0]
        while vector.type.count > 1:
            half = vector.type.count // 2
            first_half = _picked(builder, vector, list(range(half)))
            second_half = _picked(builder, vector, list(range(half, 2 * half)))
            vector = builder.fadd(first_half, second_half)
        return builder.extract_element(vector, _LLVM_PLACE(0))

    return types.float64(_ROW), emit


def _define_operator(operation: Callable[..., object], instruction: Callable[..., ir.Value]) -> None:
    """Let one of Python's operators combine two rows, by one LLVM instruction."""

    def result_type(left: types.Type, right: types.Type) -> _RowType | None:
        return _ROW if left == right == _ROW else None

    def emit(context: BaseContext, builder: ir.IRBuilder, _: Signature, arguments: _Values) -> ir.Value:
        return instruction(builder, *arguments)

    type_callable(operation)(lambda typing: result_type)
    lower_builtin(operation, _RowType, _RowType)(emit)


_define_operator(operator.add, ir.IRBuilder.fadd)
_define_operator(operator.mul, ir.IRBuilder.fmul)
