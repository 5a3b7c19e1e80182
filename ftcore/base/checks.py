"""Turn users' numbers into arrays, or say what is wrong with them."""

from collections.abc import Iterable
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ftcore.base.errors import InputError
from ftcore.base.units import in_unit

MAX_NAME_LETTERS = 48


def real_array(
    name: str, value: ArrayLike, unit: str | None = "", missing: float | None = None
) -> NDArray[np.float64]:
    """Return a new float array of any shape. `unit` and `missing` are those of `in_unit`."""
    value = in_unit(name, value, unit, missing)
    try:
        array = np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
    if array.dtype.kind not in "fiu":
        raise InputError(f"{name} must hold real numbers, not {value!r:.60}")
    return np.array(array, np.float64, order="C")


def finite_array(
    name: str, value: ArrayLike, axes: dict[str, int | None], limit: float = np.inf, unit: str = ""
) -> NDArray[np.float64]:
    """Return a new, read-only float array. `axes` names each axis and any length it must have."""
    array = real_array(name, value, unit)
    if array.ndim != len(axes) or any(
        length == 0 or wanted not in (None, length)
        for length, wanted in zip(array.shape, axes.values(), strict=True)
    ):
        expected = ", ".join(
            axis if length is None else f"{length} {axis}" for axis, length in axes.items()
        )
        raise InputError(f"{name} has shape {array.shape}, but must be ({expected})")
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds NaN or infinity")
    if (largest := np.abs(array).max()) > limit:
        raise InputError(f"{name} reaches {largest:g}, beyond the limit of ±{limit:g}")
    array.flags.writeable = False
    return array


def number_between(name: str, value: float, low: float, high: float, unit: str = "") -> float:
    """Return one finite number from `low` to `high` inclusive."""
    number = float(finite_array(name, value, {}, unit=unit))
    if not low <= number <= high:
        raise InputError(f"{name} is {number:g}, but must be from {low:g} to {high:g}")
    return number


def flag(name: str, value: object) -> bool:
    """Return a real boolean; 0, "no" and None are mistakes that truthiness would hide."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r:.60}")
    return bool(value)


def whole_number(name: str, value: object, low: int, high: int) -> int:
    if not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high}, not {value!r:.40}")
    return int(value)


def short_name(what: str, value: object) -> str:
    text = value if isinstance(value, str) else ""
    if not (text.strip() and text.isprintable() and len(text) <= MAX_NAME_LETTERS):
        raise InputError(f"{what} must be 1 to {MAX_NAME_LETTERS} printable characters")
    return str(value)


def telescope_numbers(value: object, telescopes: int) -> tuple[int, ...]:
    """Two or more telescopes, counted from 1, in order. None stands for all."""
    if value is None:
        return tuple(range(1, telescopes + 1))
    if isinstance(value, str) or not isinstance(value, Iterable):
        raise InputError(f"telescopes must be a list of numbers such as [1, 3], not {value!r:.40}")
    given = list(value)
    if any(isinstance(one, bool) for one in given):
        raise InputError("telescopes must be numbers counted from 1, not True or False")
    numbers = [whole_number("a telescope", one, 1, telescopes) for one in given]
    if len(set(numbers)) < max(len(numbers), 2):
        raise InputError(f"telescopes must be two or more, each named once, not {numbers!s:.60}")
    return tuple(sorted(numbers))
