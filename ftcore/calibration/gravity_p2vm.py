"""Read the fringe tracker's part of a GRAVITY P2VM product."""

from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftcore.base.errors import InputError
from ftcore.calibration.limits import MAX_TAPS
from ftcore.files.fits import open_fits

_MAX_BYTES = 256 * 2**20
_BEAMS = 4
_UM_PER_RADIAN = 2.2 / (2 * np.pi)  # The header's taps are radians at 2.2 µm.


def read_gravity_p2vm(path: str | PathLike[str]) -> dict[str, Any]:
    """Return the arguments of `Calibration` that the file holds."""
    with open_fits(path, _MAX_BYTES) as hdus:
        if "P2VM_FT" not in hdus:
            raise InputError(f"{path} has no P2VM_FT table, so it is not a GRAVITY P2VM product")
        table = hdus["P2VM_FT"].data
        channels = _wavelength_table(path, hdus)
        arguments = {
            "wavelengths": channels["EFF_WAVE"].astype(float) * 1e6,
            "bandwidths": channels["EFF_BAND"].astype(float) * 1e6,
            "v2pm": _forward_matrix(table, len(channels)),
            "polarisation": _polarisation(path, table),
        }
        header = hdus[0].header
        if "ESO FT RATE" in header:  # A period, whatever its name says.
            arguments["frame_period"] = header["ESO FT RATE"]
        if (taps := piezo_taps(path, header)) is not None:
            arguments["actuator_response"] = taps
        return arguments


def _wavelength_table(path: str | PathLike[str], hdus: Any) -> Any:
    for hdu in hdus:
        instrument = str(hdu.header.get("INSNAME", "")).upper()
        # Split polarisation adds a suffix to the name.
        if hdu.name.upper() == "OI_WAVELENGTH" and instrument.startswith("GRAVITY_FT"):
            return hdu.data
    raise InputError(f"{path} has no OI_WAVELENGTH table with INSNAME = GRAVITY_FT")


def _forward_matrix(table: Any, channels: int) -> NDArray[np.float64]:
    """Despite its name, P2VM_FT takes fluxes to pixels."""
    transmission, coherence, phase = (
        table[name].astype(float).reshape(len(table), -1, channels)
        for name in ("TRANSMISSION", "COHERENCE", "PHASE")
    )
    columns = [transmission, coherence * np.cos(phase), coherence * np.sin(phase)]
    return np.concatenate(columns, axis=1).transpose(2, 0, 1)


def _polarisation(path: str | PathLike[str], table: Any) -> NDArray[np.intp]:
    """Label each output by the last letter of its region: C for combined, or S and P."""
    if len(table) <= 24:
        return np.zeros(len(table), np.intp)
    letters = [str(name).strip().upper()[-1:] for name in table["REGNAME"]]
    if len(set(letters)) != 2:
        raise InputError(f"{path}: the REGNAME column does not tell two polarisations apart")
    return np.unique(letters, return_inverse=True)[1]


def piezo_taps(path: str | PathLike[str], header: Any) -> NDArray[np.float64] | None:
    def keyword(beam: int, tap: int) -> str:
        return f"ESO FT KAL P{beam}_RESP{tap}"

    beams = range(1, _BEAMS + 1)
    present = [
        tap for tap in range(1, MAX_TAPS + 1) for beam in beams if keyword(beam, tap) in header
    ]
    if not present:
        return None
    keywords = [[keyword(beam, tap) for tap in range(1, max(present) + 1)] for beam in beams]
    for name in np.ravel(keywords):
        if name not in header:
            raise InputError(f"{path} has some piezo taps, but lacks {name}")
    return np.array([[float(header[name]) * _UM_PER_RADIAN for name in row] for row in keywords])
