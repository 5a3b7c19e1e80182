"""Take the units and the masks off users' numbers, since `np.asarray` drops both in silence.

astropy is never imported here: whoever passes one of its objects has brought its methods along.
"""

import contextlib
import datetime
import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ftcore.base.errors import InputError

_PLAIN = frozenset({float, int, bool, str, bytes, type(None), np.float64, np.ndarray})
_MAX_AXES = 8
# Counts and phases go by several names, or by none.
_SYNONYMS = {
    "electron": ("ph", "ct", ""),
    "electron / s": ("ph / s", "ct / s", "1 / s"),
    "adu": ("DN", "ct", ""),
    "adu / electron": ("DN / electron", "ct / electron", ""),
    "rad": ("",),
}
_UNIT_OF_WORD = {
    **{word: word for word in ("nm", "um", "mm", "m", "m2", "ns", "us", "ms", "s", "mol", "adu")},
    **{word: word for word in ("rad", "deg", "arcsec", "mas")},
    **dict.fromkeys(("e", "electron", "electrons"), "electron"),
    **dict.fromkeys(("volt", "volts"), "V"),
    "hz": "Hz",
    "bytes": "byte",
    "mib": "MiB",
}


def in_unit(name: str, value: Any, unit: str | None, missing: float | None = None) -> Any:
    """Return bare numbers in `unit`, which is "" for a pure number and None for any unit.

    What has neither a unit nor a mask comes back as it is, for the caller to check. A masked
    value is refused, unless there is a `missing` to put in its place.
    """

    def bare(one: Any, axes: int) -> Any:
        if type(one) in _PLAIN or axes > _MAX_AXES:
            return one
        if not isinstance(one, Sequence) or isinstance(one, str | memoryview):
            return _bare(name, one, unit, missing)
        if _PLAIN.issuperset(map(type, one)):
            return one
        items = [bare(item, axes + 1) for item in one]
        return one if all(new is old for new, old in zip(items, one, strict=True)) else items

    return bare(value, 0)


def unit_in_name(name: str) -> str:
    """The unit that a name ends with, as in `speed_um_per_s`, or "" if there is none."""
    if name.endswith("actuator_response"):
        return "um / V"
    above, per, below = name.lower().rpartition("_per_")
    unit = _UNIT_OF_WORD.get(below.rpartition("_")[2], "")
    if not (per and unit):
        return unit
    return f"{_UNIT_OF_WORD.get(above.rpartition('_')[2], '1')} / {unit}"


def _bare(name: str, value: Any, unit: str | None, missing: float | None) -> Any:
    numbers, theirs = _split(value)
    mask = getattr(value, "mask", None)
    mask = None if callable(mask) else mask  # pandas has a method of that name.
    if theirs is None and mask is None:
        return value
    array = np.asarray(numbers)
    if array.dtype.kind not in "fiub":
        return value
    if theirs is not None and unit is not None:
        if (scale := _scale(theirs, unit)) is None:
            has = f"is in {theirs}" if str(theirs) else "is dimensionless"
            raise InputError(
                f"{name} {has}, which cannot be converted to {unit or 'a pure number'}"
            )
        array = array if scale == 1 else np.multiply(array, scale, dtype=float)
    if mask is not None and np.any(mask):
        if missing is None:
            raise InputError(f"{name} has values that are masked as missing")
        array = np.where(mask, missing, array)
    return array if array.ndim else array.item()


def _split(value: Any) -> tuple[Any, Any]:
    """The numbers and their unit: astropy's object for it, a name, or None."""
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return value / np.timedelta64(1, "s"), "s"
    if hasattr(value, "jd1") and hasattr(value, "to"):  # astropy's TimeDelta, an array of days
        value = value.to("s")
    if hasattr(unit := getattr(value, "unit", None), "to"):
        return value, unit
    if (unit := getattr(value, "units", None)) is not None:  # Other libraries are not converted.
        return getattr(value, "magnitude", value), str(unit)
    return value, None


@functools.lru_cache(maxsize=256, typed=True)
def _scale(theirs: Any, unit: str) -> float | None:
    for ours in (unit, *_SYNONYMS.get(unit, ())):
        if isinstance(theirs, str):
            if theirs == ours:
                return 1.0
            if theirs == "s" and ours in ("ms", "us", "ns"):
                return {"ms": 1e3, "us": 1e6, "ns": 1e9}[ours]
            continue
        with contextlib.suppress(TypeError, ValueError):
            if theirs.to(ours, 0.0) == 0:  # A logarithmic unit has no scale.
                scale = float(theirs.to(ours))
                rounded = float(f"{scale:.3g}")  # Or 0.01 mm might be just over a limit of 10 µm.
                return rounded if math.isclose(rounded, scale, rel_tol=1e-14) else scale
    return None
