"""The star: a uniform disc, with or without a companion and a halo."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import j1

from ftcore import Calibration, InputError
from ftcore_sim.settings import SimSettings

_RADIANS_PER_MAS = np.radians(1 / 3.6e6)
_UNIT_TELESCOPES_M = ((-10, -20), (15, 31), (45, 66), (103, 44))  # Paranal, at the zenith
_CIRCLE_RADIUS_M = 60


def visibility(settings: SimSettings, calibration: Calibration) -> NDArray[np.complex128]:
    """(baselines, channels) complex visibility."""
    stations_m = _stations(settings, calibration.telescopes)
    baselines_m = np.array([stations_m[j] - stations_m[k] for j, k in calibration.baselines])
    cycles_per_m_mas = _RADIANS_PER_MAS / (calibration.wavelengths * 1e-6)
    length_m = np.linalg.norm(baselines_m, axis=1)
    size = np.pi * settings.star_diameter_mas * np.outer(length_m, cycles_per_m_mas) + 1e-9
    cycles = np.outer(baselines_m @ settings.companion_mas, cycles_per_m_mas)
    companion = settings.companion_ratio * np.exp(-2j * np.pi * cycles)
    compact = (2 * j1(size) / size + companion) / (1 + settings.companion_ratio)
    return np.asarray(settings.compact_share * compact)


def _stations(settings: SimSettings, telescopes: int) -> NDArray[np.float64]:
    if settings.stations_m is not None:
        if len(settings.stations_m) != telescopes:
            raise InputError(f"sim.stations_m needs a position for each of {telescopes} telescopes")
        return np.array(settings.stations_m)
    if telescopes <= len(_UNIT_TELESCOPES_M):
        return np.array(_UNIT_TELESCOPES_M[:telescopes], float)
    angles = 2 * np.pi * np.arange(telescopes) / telescopes
    return np.asarray(_CIRCLE_RADIUS_M * np.c_[np.cos(angles), np.sin(angles)])
