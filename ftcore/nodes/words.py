"""Messages as little-endian 32-bit words, which is all that reflective memory carries intact."""

import dataclasses
import json
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftcore.base.errors import InputError
from ftcore.calibration import Calibration, arguments_of, from_arguments
from ftcore.calibration.modes import CameraMode, facts_of

Words = NDArray[np.uint32]
Columns = list[list[Any]]  # name, "float", "int" or "bool", shape

_NO_WORDS = np.zeros(0, np.uint32)
_KINDS = {"f": "float", "i": "int", "b": "bool"}


def seal(head: dict[str, Any], body: Words = _NO_WORDS) -> Words:
    """One word for the head's length in words, the head as JSON, then the body."""
    text = json.dumps(head, separators=(",", ":"), allow_nan=False).encode()
    text += b" " * (-len(text) % 4)
    return np.concatenate([[np.uint32(len(text) // 4)], np.frombuffer(text, "<u4"), body])


def unseal(words: Words) -> tuple[dict[str, Any], Words]:
    """Return the head and the body. Raises `InputError`."""
    try:
        end = 1 + int(words[0])
        head = json.loads(words[1:end].tobytes())
    except (IndexError, ValueError, RecursionError):
        head = None
    if not isinstance(head, dict):
        raise InputError("a message does not start with a JSON object")
    return head, words[end:]


def columns_of(dtype: np.dtype[Any]) -> Columns:
    return [
        [name, _KINDS[dtype[name].base.kind], list(dtype[name].shape)] for name in dtype.names or ()
    ]


class Packing:
    """Rows with their columns in order. A flag is a word, and an integer two, low first."""

    def __init__(self, columns: Columns, float_bits: int) -> None:
        native = {"float": "f8", "int": "i8", "bool": "?"}
        packed = {"float": f"<f{float_bits // 8}", "int": "<i8", "bool": "<u4"}
        self.columns = columns
        self._native, self._packed = (
            np.dtype([(name, types[kind], tuple(shape)) for name, kind, shape in columns], align)
            for types, align in ((native, True), (packed, False))
        )
        self._names = list(self._packed.names or ())

    def pack(self, rows: NDArray[Any]) -> Words:
        with np.errstate(over="ignore"):
            return np.frombuffer(rows[self._names].astype(self._packed).tobytes(), np.uint32)

    def unpack(self, words: Words) -> NDArray[Any]:
        if words.nbytes % self._packed.itemsize:
            raise InputError("a message does not hold a whole number of rows")
        with np.errstate(invalid="ignore"):
            return np.frombuffer(words.tobytes(), self._packed).astype(self._native)


def calibration_to_json(calibration: Calibration) -> dict[str, Any]:
    """Return the constructor's arguments as plain lists and numbers."""
    modes = {name: _as_lists(facts_of(mode)) for name, mode in calibration.modes.items()}
    return _as_lists(arguments_of(calibration)) | ({"modes": modes} if modes else {})


def calibration_from_json(values: Any) -> Calibration:
    """Raises `InputError`. Names that a later release has added are passed over."""
    try:
        known = {field.name for field in dataclasses.fields(CameraMode)}
        modes = {
            name: CameraMode(**{fact: facts[fact] for fact in facts.keys() & known})
            for name, facts in values.get("modes", {}).items()
        }
        return from_arguments(values | {"modes": modes})
    except (TypeError, AttributeError) as error:
        raise InputError(f"a calibration is incomplete: {error}") from None


def _as_lists(values: dict[str, Any]) -> dict[str, Any]:
    return {name: np.asarray(one).tolist() for name, one in values.items()}
