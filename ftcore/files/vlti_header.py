"""The header that the VLTI gives a visitor instrument: each arm's path, and the tunnel's air."""

import math
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftcore.base.errors import InputError
from ftcore.files.fits import import_fits, naming_damage, open_fits, quiet_astropy
from ftcore.files.reading import decoded, read_bytes

Array = NDArray[np.float64]

_MAX_BYTES = 2**24
_MAX_ARMS = 8
_GAS_J_PER_MOL_K, _ZERO_C_K = 8.314462, 273.15
_EARTH_RAD_PER_S = 7.292115e-5
_LATITUDE_RAD = math.radians(-24.6276)
# The axis that the sky turns about, in the header's frame: west, south and up.
_SOUTH_POLE = np.array([0.0, math.cos(_LATITUDE_RAD), -math.sin(_LATITUDE_RAD)])


@dataclass(frozen=True, eq=False)
class VltiHeader:
    """Arrays have a row for each arm. The header covers one exposure, from a start to an end."""

    start_path_m: Array
    """Each arm's path through air at the start: the fixed path plus the delay line's."""
    end_path_m: Array
    stations_m: Array
    """Each telescope's position: west, south and up."""
    star: Array
    """The unit vector to the star at the start: west, south and up."""
    temperature_k: float
    """The tunnel's temperature, as the mean of its sensors."""
    pressure_pa: float
    water_mol_per_m3: float
    """The tunnel's water vapour, taken to be at the same partial pressure as outside."""

    @property
    def air_mol_per_m3(self) -> float:
        return self.pressure_pa / (_GAS_J_PER_MOL_K * self.temperature_k)

    def geometric_delay_m(self, since_start_s: float = 0.0) -> Array:
        """How much sooner the light reaches each station. The paths make up its differences."""
        angle = _EARTH_RAD_PER_S * since_start_s
        along = _SOUTH_POLE * (_SOUTH_POLE @ self.star)
        star = along + (self.star - along) * math.cos(angle)
        star += np.cross(_SOUTH_POLE, self.star) * math.sin(angle)
        return np.asarray(self.stations_m @ star)

    def path_m(self, since_end_s: float) -> Array:
        """Predict the paths at a later time on the same star. Only their differences are right."""
        # The header does not say how long the exposure was, but the lines' travel does.
        rate = self.geometric_delay_m(0.5) - self.geometric_delay_m(-0.5)
        rate -= rate.mean()
        end_s = float(rate @ (self.end_path_m - self.start_path_m)) / max(float(rate @ rate), 1e-12)
        travel_m = self.geometric_delay_m(end_s + since_end_s) - self.geometric_delay_m(end_s)
        return np.asarray(self.end_path_m + travel_m - travel_m.mean())


def read_vlti_header(path: str | PathLike[str]) -> VltiHeader:
    """Read a FITS file, or its header as text. Raises `InputError`, naming any key at fault."""
    cards = _cards(path)

    def number(key: str, low: float, high: float) -> float:
        if (key := f"ESO {key}") not in cards:
            raise InputError(f"{path} has no {key}, so it does not give the air in the arms")
        with naming_damage(path), quiet_astropy():
            value = cards[key]
        if type(value) not in (int, float) or not low <= value <= high:
            raise InputError(f"{path}: {key} is {value!r:.40}, not from {low:g} to {high:g}")
        return float(value)

    arms = range(1, int(number("ISS CONF NTEL", 2, _MAX_ARMS)) + 1)

    def of_arms(key: str, low: float, high: float) -> Array:
        return np.array([number(key.format(arm), low, high) for arm in arms])

    fixed_m = of_arms("ISS CONF A{}L", 0, 1000)
    start_m, end_m = (of_arms("DEL DLT{} OPL " + when, 0, 1000) for when in ("START", "END"))
    altitude, azimuth = np.radians([number("ISS ALT", 0, 90), number("ISS AZ", -360, 360)])
    level = np.cos(altitude)
    tunnel_k = _ZERO_C_K + float(np.mean([number(f"ISS TEMP TUN{n}", -30, 50) for n in "1234"]))
    vapour_pa = _saturation_pa(number("ISS AMBI TEMP", -30, 50))
    vapour_pa *= number("ISS AMBI RHUM", 0, 100) / 100
    return VltiHeader(
        start_path_m=fixed_m + start_m,
        end_path_m=fixed_m + end_m,
        stations_m=np.column_stack([of_arms("ISS CONF T{}" + axis, -1e3, 1e3) for axis in "XYZ"]),
        star=np.array([level * np.sin(azimuth), level * np.cos(azimuth), np.sin(altitude)]),
        temperature_k=tunnel_k,
        pressure_pa=100 * number("ISS AMBI PRES", 500, 1100),
        water_mol_per_m3=vapour_pa / (_GAS_J_PER_MOL_K * tunnel_k),
    )


def _cards(path: str | PathLike[str]) -> Any:
    content = read_bytes(path, _MAX_BYTES)
    if not {*b"\r\n"} & {*content[:200]} or content.startswith(b"\x1f"):  # No lines, or packed.
        with open_fits(path, _MAX_BYTES) as hdus:
            return hdus[0].header
    lines = [" ".join(line.split()) for line in decoded(path, content)[0].split("\n")]
    text = "\n".join(line[:80] for line in lines if line.upper().startswith("HIERARCH "))
    with naming_damage(path), quiet_astropy():
        return import_fits().Header.fromstring(text.upper(), sep="\n")


def _saturation_pa(celsius: float) -> float:
    """Magnus's formula for water vapour."""
    return 611.2 * math.exp(17.62 * celsius / (243.12 + celsius))
