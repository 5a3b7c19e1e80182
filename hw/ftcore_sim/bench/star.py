"""The star, and the thermal background behind it, in the combiner's own channels."""

import math

import numpy as np

from ftcore import Calibration
from ftcore.compiled import Floats1, Floats2, Floats3, Struct
from ftcore_sim.bench.instrument import electrons_for_snr, exposure_s, flux_per_electron
from ftcore_sim.light.source import visibility
from ftcore_sim.selection import per_telescope
from ftcore_sim.settings import SimSettings

STAR_SETTINGS = (
    "flux_e_per_s",
    "snr",
    "background_e_per_s",
    "spectrum",
    "star_diameter_mas",
    "compact_share",
    "companion_ratio",
    "companion_mas",
    "stations_m",
    "offset_um",
)
# The K magnitude that gives 1e7 e⁻/s, on a Unit Telescope and on an Auxiliary.
_UNIT_MAGNITUDE, _AUXILIARY_MAGNITUDE, _LARGE_APERTURE_M = 5.24, 2.74, 4.0
_WIEN_UM = 14_388 / 285  # hc/kT for a warm tunnel


class Star(Struct):
    electrons_per_s: float  # from each telescope, on average
    flux_per_electron: Floats2  # (channels, telescopes)
    background_per_s: Floats2  # (channels, telescopes) the v2pm's F
    visibility: Floats3  # (baselines, channels, 2)
    phase_um: Floats1  # (baselines,)
    offset_um: Floats1  # (telescopes,)

    def __init__(self, settings: SimSettings, calibration: Calibration) -> None:
        source = visibility(settings, calibration)
        flux = flux_per_electron(calibration, settings.spectrum)
        electrons_per_s = settings.flux_e_per_s
        if settings.snr is not None:
            normal = calibration.in_mode("normal")
            electrons = electrons_for_snr(normal, flux, source, settings.snr)
            electrons_per_s = electrons / exposure_s(normal.frame_period)
        wavelengths = calibration.wavelengths
        warmth = np.exp(_WIEN_UM / wavelengths.max() - _WIEN_UM / wavelengths) / wavelengths**4
        super().__init__(
            electrons_per_s=electrons_per_s,
            flux_per_electron=flux,
            background_per_s=settings.background_e_per_s
            * flux_per_electron(calibration, tuple(warmth)),
            visibility=np.stack([source.real, source.imag], axis=-1),
            phase_um=np.angle(source.sum(axis=1)) * calibration.central_wavelength / math.tau,
            offset_um=per_telescope("offset_um", settings.offset_um, calibration.telescopes),
        )


def flux_e_per_s(magnitude: float, aperture_m: float) -> float:
    zero_point = _UNIT_MAGNITUDE if aperture_m > _LARGE_APERTURE_M else _AUXILIARY_MAGNITUDE
    return float(1e7 * 10 ** (-0.4 * (magnitude - zero_point)))
