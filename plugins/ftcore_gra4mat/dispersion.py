"""Keep the science band's path still while the tracker holds the phase in its own band.

A column of gas moves the science path by R × (group delay − phase delay), with one R for dry air
and another for water. One measurement cannot tell them apart, so the dry air in the arms
is modelled first, and whatever remains is called water.
"""

import numpy as np
from numpy.typing import NDArray

from ftcore import Calibration, Dispersion, Status
from ftcore.air import DRY_AIR_MOL_PER_M3, Gas, band_delays, path_per_column
from ftcore_gra4mat.settings import Gra4matSettings
from ftcore_gra4mat.water import WaterFilter

Array = NDArray[np.float64]

# Water is slow. A faster change is a fringe jump that the tracker is about to correct.
_MAX_SURPRISE_UM = 0.3
_UNWRAPPING_S = 0.1
_SURE_UM = 0.07  # The fringe is chosen once the measurements average down to this.
_MOST_FRAMES_IN_A_SAMPLE = 20  # A late poll gets no better a group delay.


def dispersion_ratio(gas: Gas, tracker_wavelengths: Array, science_um: float) -> float:
    """R, for the tracker's real channels."""
    phase_um, group_um = band_delays(gas, tracker_wavelengths)
    return (float(path_per_column(gas, science_um)) - phase_um) / (group_um - phase_um)


class DispersionCorrector:
    def __init__(self, settings: Gra4matSettings, calibration: Calibration) -> None:
        self._settings = settings
        wavelengths = calibration.wavelengths
        self._fringe_um = calibration.central_wavelength
        phase_um, group_um = band_delays("dry_air", wavelengths)
        self._dry_delay_um_per_m = (group_um - phase_um) * DRY_AIR_MOL_PER_M3
        self._dry_ratio = dispersion_ratio("dry_air", wavelengths, settings.wavelength_um)
        phase_per_m = 2 * np.pi * path_per_column("dry_air", wavelengths) / wavelengths
        self._curvature_per_m = 0.0
        if len(np.unique(wavelengths)) > 2:
            curve = np.polyfit(1 - self._fringe_um / wavelengths, phase_per_m, 2)
            self._curvature_per_m = curve[0] * DRY_AIR_MOL_PER_M3
        self.water_ratio = settings.water_ratio
        if self.water_ratio is None:
            self.water_ratio = dispersion_ratio("water", wavelengths, settings.wavelength_um)
        unit = np.eye(calibration.telescopes)
        self._to_baselines = np.array([unit[j] - unit[k] for j, k in calibration.baselines])
        self._to_telescopes = np.linalg.pinv(self._to_baselines)
        self._known = np.ones(len(calibration.baselines), bool)
        self._water_um = self._smoothed_um = np.full(len(calibration.baselines), np.nan)
        self._weight_per_um2 = np.zeros(len(calibration.baselines))
        self._filter = WaterFilter(len(calibration.baselines), calibration.telescopes)
        # Of the group delay, in one frame at S/N 1.
        span_per_um = float(np.ptp(1 / wavelengths)) or np.nan
        self._unit_noise_um = np.sqrt(2 * len(wavelengths)) / (2 * np.pi * span_per_um)
        self._dry_zero_um: Array | None = None
        self._last: Status | None = None

    def update(self, status: Status, air_path_m: Array) -> Dispersion:
        air_path_m = air_path_m - air_path_m.mean()
        dry_um = air_path_m * self._dry_delay_um_per_m
        error_um = self._dry_error_um(dry_um, status.mobility)
        if self._settings.correct_water and self.water_ratio:
            self._follow_water(status, dry_um)
            error_um += self.water_ratio * self._water_of_telescopes_um()
        limit_um = self._settings.max_correction_um
        return Dispersion(
            curvature=air_path_m * self._curvature_per_m,
            offset=np.clip(-error_um, -limit_um, limit_um),
        )

    def _dry_error_um(self, dry_um: Array, between_exposures: bool) -> Array:
        """Only the drift: the fixed part, of tens of microns, is the instrument's to set."""
        error_um = self._dry_ratio * dry_um
        if self._dry_zero_um is None or (
            between_exposures
            and np.abs(error_um - self._dry_zero_um).max() > self._settings.max_correction_um / 2
        ):
            self._dry_zero_um = error_um
        return error_um - self._dry_zero_um

    def _follow_water(self, status: Status, dry_um: Array) -> None:
        last, self._last = self._last or status, status
        elapsed_s = status.time_s - last.time_s
        measured_um = np.array(status.dispersion_um) - self._to_baselines @ dry_um
        if status.hold:
            measured_um[:] = np.nan
        measured_um = self._unwrap(measured_um, elapsed_s)
        if self._settings.water_smoothing_s is not None:
            self._water_um = self._smoothed_um
        elif elapsed_s > 0:
            snr = np.array(status.snr)
            frames = np.clip(status.frame - last.frame, 1, _MOST_FRAMES_IN_A_SAMPLE)
            # The tracker fits a path to each telescope, which averages the baselines' noise.
            averaged = frames * len(dry_um) / 2
            noise_um2 = (self._unit_noise_um / np.where(snr > 0, snr, np.nan)) ** 2 / averaged
            measured_um = self._once_sure(measured_um, noise_um2)
            water_um = self._filter.update(measured_um, noise_um2, elapsed_s)
            unknown = np.isnan(self._water_um) & np.isnan(measured_um + noise_um2)
            self._water_um = np.where(unknown, np.nan, water_um)

    def _unwrap(self, measured_um: Array, elapsed_s: float) -> Array:
        """Whole fringes mean only that the tracker has chosen another fringe."""
        unknown = np.isnan(self._smoothed_um)
        last_um = np.where(unknown, 0.0, self._smoothed_um)
        surprise_um = self._wrapped(measured_um - last_um)
        credible_um = surprise_um.clip(-_MAX_SURPRISE_UM, _MAX_SURPRISE_UM)
        gain = -np.expm1(-elapsed_s / (self._settings.water_smoothing_s or _UNWRAPPING_S))
        smoothed_um = last_um + gain * np.nan_to_num(credible_um)
        self._smoothed_um = np.where(unknown, surprise_um, smoothed_um)
        return np.where(unknown, surprise_um, last_um + credible_um)

    def _once_sure(self, measured_um: Array, noise_um2: Array) -> Array:
        """On a faint star the first measurements may be half a fringe off, and lead to the next."""
        self._weight_per_um2 += np.where(np.isnan(measured_um + noise_um2), 0.0, 1 / noise_um2)
        sure = self._weight_per_um2 > _SURE_UM**-2
        self._smoothed_um = np.where(sure, self._smoothed_um, self._wrapped(self._smoothed_um))
        return np.where(sure, measured_um, np.nan)

    def _wrapped(self, delay_um: Array) -> Array:
        return np.asarray(delay_um - self._fringe_um * np.round(delay_um / self._fringe_um))

    def _water_of_telescopes_um(self) -> Array:
        """A baseline that has never been measured has no say."""
        known = ~np.isnan(self._water_um)
        if not np.array_equal(known, self._known):
            self._known = known
            self._to_telescopes = np.linalg.pinv(self._to_baselines * known[:, None], rtol=1e-9)
        return np.asarray(self._to_telescopes @ np.nan_to_num(self._water_um))
