"""Named, preallocated state that Python and compiled code share.

A `Struct` subclass declares its fields by annotation. An instance is one block of memory, which
a kernel receives as a single pointer, so calls stay cheap however much state there is, and a C
callback can find it again from its context argument.

The block starts with a header of addresses and shapes that never changes. The payload follows:
scalars, then arrays. Rings and mailboxes copy payloads.
"""

import functools
import inspect
from typing import Annotated, Any, ClassVar, NamedTuple, get_args

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AttributeTemplate
from numba.extending import (
    NativeValue,
    lower_getattr_generic,
    lower_setattr_generic,
    models,
    register_model,
    unbox,
)
from numpy.typing import NDArray

from ftcore.base.loop_memory import CACHE_LINE, aligned_zeros
from ftcore.compiled.jit import intrinsic

Floats1 = Annotated[NDArray[np.float64], types.float64[::1]]
Floats2 = Annotated[NDArray[np.float64], types.float64[:, ::1]]
Floats3 = Annotated[NDArray[np.float64], types.float64[:, :, ::1]]
Singles1 = Annotated[NDArray[np.float32], types.float32[::1]]
Singles2 = Annotated[NDArray[np.float32], types.float32[:, ::1]]
Ints1 = Annotated[NDArray[np.int64], types.int64[::1]]
Ints2 = Annotated[NDArray[np.int64], types.int64[:, ::1]]
Words1 = Annotated[NDArray[np.uint32], types.uint32[::1]]
Bools1 = Annotated[NDArray[np.bool_], types.boolean[::1]]

_SCALARS = {int: types.int64, float: types.float64, bool: types.boolean}
_WORD = 8
_ALIGN_FROM_BYTES = 512  # Padding smaller arrays would only swell telemetry rows.
_INT64 = ir.IntType(64)


class _Field(NamedTuple):
    name: str
    type: Any
    word: int  # Where the scalar, or the address and shape, sit in the block.


class _StructType(types.Type):  # type: ignore[misc]
    def __init__(self, name: str, fields: tuple[_Field, ...]) -> None:
        self.fields = fields
        super().__init__(name)

    @property
    def key(self) -> Any:
        return self.name, self.fields

    def __hash__(self) -> int:
        return hash(self.name)  # Hashing every nested field slows the compiler.

    def field(self, name: str) -> _Field | None:
        return next((field for field in self.fields if field.name == name), None)


class Struct:
    """Base class. Give every array and nested struct to the constructor; scalars start at zero.

    Arrays are copied in, and assigning to one later writes into it. In a kernel, scalars can be
    assigned and `words` is the payload as int64.
    """

    _numba_type_: ClassVar[Any]
    _header_words: ClassVar[int]
    address: int
    words: NDArray[np.int64]
    dtype: np.dtype[Any]

    def __init_subclass__(cls) -> None:
        declared = {"words": types.int64[::1]}
        for name, annotation in inspect.get_annotations(cls).items():
            if hasattr(cls, name) or name in Struct.__annotations__:
                raise TypeError(f"{cls.__name__}: the field name {name!r} is taken")
            declared[name] = _numba_type(annotation)
        fields = []
        word = 0
        for name in sorted(declared, key=lambda name: _is_scalar(declared[name])):
            fields.append(_Field(name, declared[name], word))
            word += 1 + getattr(declared[name], "ndim", 0)
        cls._header_words = word - sum(_is_scalar(field.type) for field in fields)
        cls._numba_type_ = _StructType(f"{cls.__module__}.{cls.__qualname__}", tuple(fields))

    def __init__(self, length: int | None = None, /, **values: Any) -> None:
        """With a `length`, each array of one axis that is not given is that many zeros."""
        fields = [field for field in self._numba_type_.fields if field.name != "words"]
        if length is not None:
            rows = (field.name for field in fields if getattr(field.type, "ndim", 0) == 1)
            values = dict.fromkeys(rows, np.zeros(length)) | values
        header_bytes = self._header_words * _WORD
        dtype = _payload_dtype(fields, values, header_bytes)
        block = aligned_zeros(header_bytes + dtype.itemsize)
        record = block[header_bytes:].view(dtype).reshape(())
        scalars = {}
        vars(self).update(
            address=block.ctypes.data, dtype=dtype, words=block[header_bytes:].view(np.int64)
        )
        for field in fields:
            if _is_scalar(field.type):
                scalars[field.name] = record[field.name]
            elif isinstance(field.type, _StructType):
                vars(self)[field.name] = _nested(field, values.pop(field.name))
            else:
                vars(self)[field.name] = record[field.name]
        vars(self)["_scalars"] = scalars
        self._write_header(block[:header_bytes].view(np.int64))
        for name, value in values.items():
            setattr(self, name, value)

    def _write_header(self, header: NDArray[np.int64]) -> None:
        for name, kind, word in self._numba_type_.fields:
            if isinstance(kind, _StructType):
                header[word] = vars(self)[name].address
            elif isinstance(kind, types.Array):
                array = vars(self)[name]
                header[word : word + 1 + array.ndim] = array.ctypes.data, *array.shape

    def _get_scalar(self, name: str) -> Any:
        try:
            return vars(self)["_scalars"][name].item()
        except KeyError:
            raise AttributeError(f"{type(self).__name__} has no field {name!r}") from None

    def _set_field(self, name: str, value: Any) -> None:
        view = vars(self)["_scalars"].get(name, vars(self).get(name))
        if not isinstance(view, np.ndarray):
            raise AttributeError(f"{type(self).__name__}.{name} is not a scalar or array field")
        view[...] = value

    def __reduce__(self) -> Any:
        raise TypeError(f"{type(self).__name__} holds addresses, so it cannot be copied or pickled")


# Bound out here, so that the type checker still reports a misspelt field.
setattr(Struct, "__getattr__", Struct._get_scalar)  # noqa: B010
setattr(Struct, "__setattr__", Struct._set_field)  # noqa: B010


def _numba_type(annotation: Any) -> Any:
    if annotation in _SCALARS:
        return _SCALARS[annotation]
    if get_args(annotation):
        return get_args(annotation)[1]
    return annotation._numba_type_


def _is_scalar(kind: Any) -> bool:
    return kind in _SCALARS.values()


def _nested(field: _Field, value: Any) -> Any:
    if getattr(value, "_numba_type_", None) != field.type:
        raise TypeError(f"{field.name} must be a {field.type}")
    return value


def _payload_dtype(fields: list[_Field], values: dict[str, Any], start: int) -> np.dtype[Any]:
    layout: dict[str, tuple[np.dtype[Any], int]] = {}
    end = start
    for field in fields:
        if _is_scalar(field.type):
            layout[field.name] = (np.dtype(field.type.name), end - start)
            end += _WORD
    for field in fields:
        if isinstance(field.type, types.Array):
            shape = np.shape(values[field.name])
            if len(shape) != field.type.ndim:
                raise TypeError(f"{field.name} must have {field.type.ndim} axes, not {len(shape)}")
            array = np.dtype((field.type.dtype.name, shape))
            end += -end % (CACHE_LINE if array.itemsize >= _ALIGN_FROM_BYTES else _WORD)
            layout[field.name] = (array, end - start)
            end += array.itemsize
    return np.dtype(
        {
            "names": list(layout),
            "formats": [kind for kind, _ in layout.values()],
            "offsets": [offset for _, offset in layout.values()],
            "itemsize": max(end + -end % _WORD - start, _WORD),
        }
    )


def view_as_array(context: Any, builder: Any, kind: Any, address: Any, shape: list[Any]) -> Any:
    """Emit a C-ordered array over memory that someone else owns."""
    itemsize = _INT64(context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    strides = [itemsize]
    for extent in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], extent))
    members = {
        "nitems": functools.reduce(builder.mul, shape),
        "itemsize": itemsize,
        "data": builder.inttoptr(address, context.get_data_type(kind.dtype).as_pointer()),
        "shape": cgutils.pack_array(builder, shape),
        "strides": cgutils.pack_array(builder, strides),
    }
    # numba's `make_array` goes through the stack, which is slow to compile at every use of a field.
    model = context.data_model_manager[kind]
    array = model.get_value_type()(None)
    for name, value in members.items():
        array = model.set(builder, array, value, name)
    return array


def _slot(builder: Any, struct: Any, word: int, kind: Any) -> Any:
    return builder.bitcast(builder.gep(struct, [_INT64(word)]), kind.as_pointer())


def _header_word(builder: Any, struct: Any, word: int) -> Any:
    value = builder.load(_slot(builder, struct, word, _INT64))
    # The header never changes, so LLVM may lift these loads out of loops.
    value.set_metadata("invariant.load", builder.module.add_metadata([]))
    return value


class _Model(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _INT64.as_pointer())


class _Attributes(AttributeTemplate):  # type: ignore[misc]
    key = _StructType

    def generic_resolve(self, struct: _StructType, name: str) -> Any:
        field = struct.field(name)
        return field.type if field else None


def _get(context: Any, builder: Any, struct_type: Any, struct: Any, name: str) -> Any:
    _, kind, word = struct_type.field(name)
    if _is_scalar(kind):
        slot = _slot(builder, struct, word, context.get_data_type(kind))
        return context.unpack_value(builder, kind, slot)
    address = _header_word(builder, struct, word)
    if isinstance(kind, _StructType):
        return builder.inttoptr(address, struct.type)
    shape = [_header_word(builder, struct, word + 1 + axis) for axis in range(kind.ndim)]
    return view_as_array(context, builder, kind, address, shape)


def _set(context: Any, builder: Any, signature: Any, arguments: Any, name: str) -> None:
    _, kind, word = signature.args[0].field(name)
    if not _is_scalar(kind):
        raise TypeError(f"a kernel can only assign to scalar fields, and {name} is not one")
    value = context.cast(builder, arguments[1], signature.args[1], kind)
    slot = _slot(builder, arguments[0], word, context.get_data_type(kind))
    context.pack_value(builder, kind, value, slot)


def _unbox(kind: Any, struct: Any, unboxer: Any) -> Any:
    address = unboxer.pyapi.object_getattr_string(struct, "address")
    pointer = unboxer.pyapi.long_as_voidptr(address)
    unboxer.pyapi.decref(address)
    return NativeValue(
        unboxer.builder.bitcast(pointer, _INT64.as_pointer()),
        is_error=cgutils.is_null(unboxer.builder, pointer),
    )


register_model(_StructType)(_Model)
numba.extending.infer_getattr(_Attributes)
lower_getattr_generic(_StructType)(_get)
lower_setattr_generic(_StructType)(_set)
unbox(_StructType)(_unbox)


def struct_at(struct_class: type[Struct]) -> Any:
    """Return a function with which a kernel turns an address back into its struct."""

    def typer(typing_context: Any, address: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return builder.inttoptr(arguments[0], _INT64.as_pointer())

        return struct_class._numba_type_(types.int64), emit

    return intrinsic(typer)
