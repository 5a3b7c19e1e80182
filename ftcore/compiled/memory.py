"""Raw addresses, ordered loads and stores, and calls through C function pointers."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from ftcore.compiled.jit import intrinsic, kernel
from ftcore.compiled.struct import Ints1, view_as_array


@intrinsic
def array_at(typing_context: Any, address: Any, length: Any, element: Any) -> Any:
    """array_at(address, length, np.float64): view memory that someone else owns."""
    kind = types.Array(element.instance_type, 1, "C")

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return view_as_array(context, builder, kind, arguments[0], [arguments[1]])

    return kind(types.int64, types.int64, element), emit


@intrinsic
def flat(typing_context: Any, array: Any) -> Any:
    """flat(array): all of it along one axis, which LLVM can then take many elements at a time."""
    kind = types.Array(array.dtype, 1, "C")

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        whole = context.make_array(array)(context, builder, arguments[0])
        address = builder.ptrtoint(whole.data, ir.IntType(64))
        return view_as_array(context, builder, kind, address, [whole.nitems])

    return (kind(array), emit) if array.layout == "C" else None


@intrinsic
def address_of(typing_context: Any, array: Any) -> Any:
    """address_of(array): where its first element is."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        return builder.ptrtoint(data, ir.IntType(64))

    return types.int64(array), emit


def _element_pointer(context: Any, builder: Any, kind: Any, array: Any, index: Any) -> Any:
    return builder.gep(context.make_array(kind)(context, builder, array).data, [index])


@intrinsic
def load_acquire(typing_context: Any, array: Any, index: Any) -> Any:
    """load_acquire(integers, index): read atomically, before every later read."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _element_pointer(context, builder, array, *arguments)
        return builder.load_atomic(pointer, "acquire", array.dtype.bitwidth // 8)

    return array.dtype(array, types.int64), emit


@intrinsic
def store_release(typing_context: Any, array: Any, index: Any, value: Any) -> Any:
    """store_release(integers, index, value): write atomically, after every earlier write."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _element_pointer(context, builder, array, *arguments[:2])
        builder.store_atomic(arguments[2], pointer, "release", array.dtype.bitwidth // 8)
        return context.get_dummy_value()

    return types.none(array, types.int64, array.dtype), emit


@intrinsic
def fence(typing_context: Any) -> Any:
    """fence(): no read or write moves across this point, in the compiler or the processor."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.fence("seq_cst")
        return context.get_dummy_value()

    return types.none(), emit


@intrinsic
def move_bytes(typing_context: Any, destination: Any, source: Any, count: Any) -> Any:
    """move_bytes(destination, source, count): C's memmove, on addresses."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers = [builder.inttoptr(address, cgutils.voidptr_t) for address in arguments[:2]]
        cgutils.raw_memmove(builder, *pointers, arguments[2], 1)
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, types.int64), emit


@intrinsic
def call_c(typing_context: Any, function: Any, arguments: Any) -> Any:
    """call_c(address, (a, b, ...)): call `int32_t f(a, b, ...)` on addresses and int64s."""
    words = types.UniTuple(types.int64, len(arguments))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        prototype = ir.FunctionType(ir.IntType(32), [ir.IntType(64)] * len(arguments))
        pointer = builder.inttoptr(values[0], prototype.as_pointer())
        return builder.call(pointer, cgutils.unpack_tuple(builder, values[1]))

    return types.int32(types.int64, words), emit


@kernel
def copy_words(source: Ints1, destination: Ints1) -> None:
    """Copy one payload over another."""
    count = min(len(source), len(destination))
    move_bytes(address_of(destination), address_of(source), 8 * count)
