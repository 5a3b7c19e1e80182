"""Eight doubles at a time, for the few inner loops that set the step's speed.

LLVM maps the eight lanes onto whatever vector unit the processor has. Its own vectoriser does
poorly on rows this short, because it guards each with alias checks and a scalar tail.
"""

from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import models, register_model

from ftcore.compiled.jit import intrinsic

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INT32 = ir.IntType(32)


def padded(length: int) -> int:
    """Round a row's length up to whole vectors."""
    return length + -length % LANES


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__("lanes")


class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


register_model(_LanesType)(_Model)
_lanes = _LanesType()


def _pointer(context: Any, builder: Any, kind: Any, values: Any) -> Any:
    array = context.make_array(kind)(context, builder, values[0])
    row, column = values[1:3]
    if numba.config.BOUNDSCHECK:
        last = builder.add(column, column.type(LANES - 1))
        cgutils.get_item_pointer(context, builder, kind, array, [row, last], boundscheck=True)
    first = cgutils.get_item_pointer(context, builder, kind, array, [row, column])
    return builder.bitcast(first, _VECTOR.as_pointer())


def _broadcast(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), scalar, _INT32(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_INT32, LANES)(None))


def _multiply_add(builder: Any, left: Any, right: Any, total: Any) -> Any:
    prototype = ir.FunctionType(_VECTOR, [_VECTOR] * 3)
    fused = cgutils.get_or_insert_function(builder.module, prototype, f"llvm.fmuladd.v{LANES}f64")
    return builder.call(fused, [left, right, total])


@intrinsic
def zero_lanes(typing_context: Any) -> Any:
    """zero_lanes(): eight zeros."""
    return _lanes(), lambda *_: _VECTOR(None)


@intrinsic
def load_lanes(typing_context: Any, matrix: Any, row: Any, column: Any) -> Any:
    """load_lanes(matrix, row, column): matrix[row, column : column + 8]."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_pointer(context, builder, matrix, values), align=8)

    return _lanes(matrix, types.int64, types.int64), emit


@intrinsic
def store_lanes(typing_context: Any, matrix: Any, row: Any, column: Any, lanes: Any) -> Any:
    """store_lanes(matrix, row, column, lanes): matrix[row, column : column + 8] = lanes."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[3], _pointer(context, builder, matrix, values), align=8)
        return context.get_dummy_value()

    return types.none(matrix, types.int64, types.int64, _lanes), emit


@intrinsic
def add_product(typing_context: Any, total: Any, factor: Any, lanes: Any) -> Any:
    """add_product(total, factor, lanes): total + factor * lanes; factor is a scalar or lanes."""
    factor = _lanes if factor == _lanes else types.float64

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        left = values[1] if factor == _lanes else _broadcast(builder, values[1])
        return _multiply_add(builder, left, values[2], values[0])

    return _lanes(_lanes, factor, _lanes), emit


@intrinsic
def sum_lanes(typing_context: Any, lanes: Any) -> Any:
    """sum_lanes(lanes): their total, added pairwise."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        terms = [builder.extract_element(values[0], _INT32(lane)) for lane in range(LANES)]
        while len(terms) > 1:
            half = len(terms) // 2
            terms = [builder.fadd(a, b) for a, b in zip(terms[:half], terms[half:], strict=True)]
        return terms[0]

    return types.float64(_lanes), emit
