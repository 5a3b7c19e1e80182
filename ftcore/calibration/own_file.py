"""ftcore's own calibration file: FITS, with an image for each array and a table of scalars."""

import contextlib
import gzip
import io
from collections.abc import Iterable, Mapping
from datetime import UTC, datetime
from os import PathLike
from typing import Any

import numpy as np

from ftcore.base.errors import InputError
from ftcore.calibration.gravity_p2vm import read_gravity_p2vm
from ftcore.calibration.mode_tables import mode_hdus, read_modes
from ftcore.calibration.modes import CameraMode
from ftcore.files.fits import import_fits, open_fits
from ftcore.files.saving import save_bytes
from ftcore.files.versions import check_version

FORMAT_VERSION = 1
_CONTENT = "ftcore calibration"
_MAX_BYTES = 560 * 2**20  # The largest that `Calibration` allows.
# Arguments of `Calibration`, with their units.
_IMAGES = {
    "wavelengths": "um",
    "bandwidths": "um",
    "v2pm": "",
    "polarisation": "",
    "actuator_response": "um/V",
    "dark_adu": "adu",
    "bad_pixels": "",
}
_SCALARS = {
    "frame_period": "s",
    "read_noise": "count",
    "excess_noise": "",
    "stroke": "um",
    "adu_per_electron": "adu/count",
    "saturation_adu": "adu",
}
_OPTIONAL = ("bandwidths", "stroke", "saturation_adu")


def write_calibration(
    given: Mapping[str, Any],
    path: str | PathLike[str],
    overwrite: bool,
    history: Iterable[str] = (),
    modes: Mapping[str, CameraMode] | None = None,
) -> None:
    """Write the arguments of a `Calibration`. A reader that knows of no modes passes over them."""
    fits = import_fits()
    hdus = fits.HDUList([fits.PrimaryHDU()])
    for name, unit in _IMAGES.items():
        if (array := given[name]) is not None:
            image = fits.ImageHDU(array.astype("u1" if array.dtype == bool else "f8"), name=name)
            if unit:
                image.header["BUNIT"] = unit
            hdus.append(image)
    hdus.extend(mode_hdus(modes or {}, len(given["actuator_response"])))
    # In a table, since a header card would round them.
    columns = [
        fits.Column(name.upper(), "D", unit, array=[value])
        for name, unit in _SCALARS.items()
        if (value := given[name]) is not None
    ]
    hdus.append(fits.BinTableHDU.from_columns(columns, name="SCALARS"))
    header = hdus[0].header
    header["CONTENT"] = _CONTENT
    header["FORMAT"] = FORMAT_VERSION, "version of this layout"
    header["DATE"] = datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%S"), "UTC"
    for line in history:
        plain = line.isascii() and line.isprintable()  # as are the lines of an earlier file
        header.add_history(line if plain else line.encode("unicode_escape").decode())
    stream = io.BytesIO()
    hdus.writeto(stream, checksum=True)
    zipped = str(path).lower().endswith(".gz")
    save_bytes(path, gzip.compress(stream.getvalue()) if zipped else stream.getvalue(), overwrite)


def read_calibration(path: str | PathLike[str]) -> dict[str, Any]:
    """Return the arguments of `Calibration` that one of our files, or a GRAVITY product, holds."""
    with open_fits(path, _MAX_BYTES) as hdus:
        if hdus[0].header.get("CONTENT") == _CONTENT:
            check_version(path, hdus[0].header.get("FORMAT"), FORMAT_VERSION)
            return _arguments(path, hdus)
        if "P2VM_FT" not in hdus:
            raise InputError(f"{path} is neither an ftcore calibration nor a GRAVITY P2VM product")
    return read_gravity_p2vm(path)


def read_history(path: str | PathLike[str]) -> list[str] | None:
    """How one of our files was made. None for any other file, or none that can be read."""
    with contextlib.suppress(InputError), open_fits(path, _MAX_BYTES) as hdus:
        if hdus[0].header.get("CONTENT") == _CONTENT:
            return list(hdus[0].header.get("HISTORY", []))
    return None


def _arguments(path: str | PathLike[str], hdus: Any) -> dict[str, Any]:
    if "SCALARS" not in hdus:  # It is written last.
        raise InputError(f"{path} is cut short: it has no SCALARS table")
    for hdu in hdus:
        if hdu.verify_checksum() == 0:
            raise InputError(f"{path} is damaged: the checksum of its {hdu.name} is wrong")
    arguments = {name: np.array(hdus[name].data) for name in _IMAGES if name in hdus}
    scalars = np.array(hdus["SCALARS"].data)
    for name in _SCALARS:
        if name.upper() in (scalars.dtype.names or ()):
            arguments[name] = scalars[name.upper()][0]
    for name in (*_IMAGES, *_SCALARS):
        if name not in arguments and name not in _OPTIONAL:
            raise InputError(f"{path} is damaged: it has no {name.upper()}")
    modes = read_modes(path, hdus)
    return arguments | ({"modes": modes} if modes else {})
