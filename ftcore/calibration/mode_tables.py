"""The camera's modes in a calibration file: a table, and a stack each of darks and of taps."""

import math
from collections.abc import Mapping
from os import PathLike
from typing import Any
from urllib.parse import quote, unquote

import numpy as np

from ftcore.base.errors import InputError
from ftcore.calibration.modes import CameraMode, facts_of
from ftcore.files.fits import import_fits

_HDUS = ("MODES", "MODE_DARK_ADU", "MODE_ACTUATOR_RESPONSE")
_SCALARS = {
    "frame_period": "s",
    "exposure_s": "s",
    "read_noise": "count",
    "excess_noise": "",
    "adu_per_electron": "adu/count",
    "saturation_adu": "adu",
}


def mode_hdus(modes: Mapping[str, CameraMode], telescopes: int) -> list[Any]:
    """From a calibration's own modes, which lack nothing but taps or a saturation level."""
    if not modes:
        return []
    fits, rows = import_fits(), [facts_of(mode) for mode in modes.values()]
    names = [quote(name, safe="") for name in modes]  # FITS is ASCII, and drops trailing spaces.
    responses = [row.get("actuator_response", np.zeros((telescopes, 0))) for row in rows]
    counts = [taps.shape[1] for taps in responses]
    columns = [
        fits.Column("NAME", f"{max(map(len, names))}A", array=names),
        fits.Column("TAPS", "J", array=counts),
        *(
            fits.Column(name.upper(), "D", unit, array=[row.get(name, math.nan) for row in rows])
            for name, unit in _SCALARS.items()
        ),
    ]
    padded = [np.pad(taps, ((0, 0), (0, max(*counts, 1) - taps.shape[1]))) for taps in responses]
    hdus = [fits.BinTableHDU.from_columns(columns, name=_HDUS[0])]
    for name, unit, stack in zip(
        _HDUS[1:], ("adu", "um/V"), ([row["dark_adu"] for row in rows], padded), strict=True
    ):
        hdus.append(fits.ImageHDU(np.array(stack, "f8"), name=name))
        hdus[-1].header["BUNIT"] = unit
    return hdus


def read_modes(path: str | PathLike[str], hdus: Any) -> dict[str, CameraMode]:
    lacking = [name for name in _HDUS if name not in hdus]
    if len(lacking) == len(_HDUS):
        return {}
    if lacking:
        raise InputError(f"{path} is damaged: it has no {lacking[0]}")
    table, darks, responses = (hdus[name].data for name in _HDUS)
    modes = {}
    for row, dark_adu, taps in zip(table, darks, responses, strict=True):
        name, count = unquote(row["NAME"]), int(row["TAPS"])
        if name in modes or not 0 <= count <= taps.shape[1]:
            raise InputError(f"{path} is damaged: its row of MODES for {name!r:.60} is wrong")
        facts: dict[str, Any] = {fact: float(row[fact.upper()]) for fact in _SCALARS}
        if math.isnan(facts["saturation_adu"]):
            facts["saturation_adu"] = math.inf
        modes[name] = CameraMode(
            dark_adu=np.array(dark_adu),
            actuator_response=np.array(taps[:, :count]) if count else None,
            calibrated=count > 0,
            **facts,
        )
    return modes
