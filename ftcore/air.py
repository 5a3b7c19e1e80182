"""Dispersion of dry air and water vapour in the H, K, L, M and N bands.

The coefficients are those of R. J. Mathar, "Refractive index of humid air in the infrared: model
fits", J. Opt. A 9, 470 (2007), at his reference of 290.65 K, 75 kPa and 10 % humidity.
"""

from typing import Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ftcore.base.errors import InputError, suggestion
from ftcore.base.units import in_unit

__all__ = ["DRY_AIR_MOL_PER_M3", "Gas", "band_delays", "path_per_column"]

Gas = Literal["water", "dry_air"]

_REFERENCE_HUMIDITY_PERCENT = 10.0
_JOULES_PER_MOLE = 8.314462 * 290.65
_SATURATION_PA = 2000.0  # Of water vapour, at the reference temperature.
DRY_AIR_MOL_PER_M3 = 75_000 / _JOULES_PER_MOLE


class _Band(NamedTuple):
    """Polynomials in wavenumber (cm⁻¹) less the reference's, constant term first."""

    range_um: tuple[float, float]
    reference_um: float
    refractivity: tuple[float, ...]
    per_humidity: tuple[float, ...]
    per_humidity_squared: tuple[float, ...]


_BANDS = (
    _Band(
        (1.3, 2.5),
        2.25,
        (0.000200192, 1.13474e-10, -4.24595e-15, 1.00957e-17, -2.93315e-21, 3.07228e-25),
        (-1.03945e-08, 1.36858e-12, -1.71039e-15, 1.12908e-18, -3.29925e-22, 3.44747e-26),
        (5.73256e-13, 1.86367e-17, -2.2815e-20, 1.50947e-23, -4.41214e-27, 4.61209e-31),
    ),
    _Band(
        (2.8, 4.2),
        3.4,
        (0.000200049, 1.45221e-10, 2.50951e-13, -7.45834e-16, -1.61432e-18, 3.5278e-21),
        (-1.08142e-08, 2.30102e-12, -1.54652e-15, -3.23014e-18, 6.30616e-21, 1.7388e-23),
        (5.86812e-13, 3.12198e-17, -1.97792e-20, -4.61945e-23, 7.88398e-26, 2.4558e-28),
    ),
    _Band(
        (4.35, 5.2),
        4.8,
        (0.00020002, 2.75346e-10, 3.25702e-13, -6.93603e-15, 2.8561e-18, 3.38758e-19),
        (-1.40463e-08, 8.3935e-12, -1.90929e-15, -1.21399e-17, -8.98863e-19, 3.64662e-21),
        (5.43605e-13, 1.12802e-16, -2.29979e-20, -1.9145e-22, -1.20352e-23, 5.00955e-26),
    ),
    _Band(
        (7.5, 14.1),
        10.1,
        (0.000199885, 3.44739e-10, -2.73714e-13, 3.93383e-16, -5.69488e-18, 1.64556e-20),
        (-2.21938e-08, 3.47377e-11, -4.65991e-14, 7.35848e-17, -8.97119e-20, 3.80817e-22),
        (3.93524e-13, 4.64083e-16, -6.21764e-19, 9.81126e-22, -1.21384e-24, 5.15111e-27),
    ),
)


def path_per_column(gas: Gas, wavelengths: ArrayLike) -> NDArray[np.float64]:
    """Return the µm of path that 1 mol/m² adds at each wavelength (µm).

    Water is counted as displacing dry air, as it does at a fixed pressure.
    """
    if gas not in get_args(Gas):
        raise InputError(f"there is no gas {gas!r:.40}. {suggestion(str(gas), get_args(Gas))}")
    wavelengths = _in_um(wavelengths)
    paths = [_path(gas, float(wavelength)) for wavelength in wavelengths.flat]
    return np.reshape(paths, wavelengths.shape)


def band_delays(gas: Gas, wavelengths: ArrayLike) -> tuple[float, float]:
    """Return the phase delay and group delay, in µm per mol/m², that these channels measure."""
    wavenumbers = 1 / _in_um(wavelengths)
    cycles = wavenumbers * path_per_column(gas, wavelengths)
    phase_delay = float(cycles.mean() / wavenumbers.mean())
    if np.ptp(wavenumbers) == 0:
        return phase_delay, phase_delay
    return phase_delay, float(np.polyfit(wavenumbers, cycles, 1)[0])


def _in_um(wavelengths: ArrayLike) -> NDArray[np.float64]:
    return np.asarray(in_unit("wavelengths", wavelengths, "um"), float)


def _path(gas: Gas, wavelength: float) -> float:
    band = next((b for b in _BANDS if b.range_um[0] <= wavelength <= b.range_um[1]), None)
    if band is None:
        ranges = ", ".join("{:g} to {:g}".format(*band.range_um) for band in _BANDS)
        raise InputError(f"the index of air is not known at {wavelength:g} µm, only {ranges} µm")
    offset = 1e4 / wavelength - 1e4 / band.reference_um
    refractivity, linear, quadratic = (
        float(np.polynomial.polynomial.polyval(offset, terms)) for terms in band[2:]
    )
    if gas == "water":
        return 1e6 * linear / (_SATURATION_PA / 100 / _JOULES_PER_MOLE)
    dry = -_REFERENCE_HUMIDITY_PERCENT
    return 1e6 * (refractivity + linear * dry + quadratic * dry**2) / DRY_AIR_MOL_PER_M3
