"""Follow the star and the disturbance, and choose among the camera's modes."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ftcore.base.baselines import baseline_matrix, joined_groups, pairs
from ftcore.calibration import Calibration
from ftcore.control.advising.disturbance import Disturbance
from ftcore.control.advising.light import Array, Light, Photometer, power_from_snr
from ftcore.control.advising.residual import Rejection
from ftcore.control.settings import ControlSettings
from ftcore.control.setup import Setup

_MIN_FRAMES = 25
_VISIBILITY_MEMORY_FRAMES = 2000
_BEARABLE_CLIPPED_SHARE = 0.25
_SAFE_SNR = 2.1  # Below it a phase is noisier than 1/(S/N), and near 1 there is no lock.
_WORTH_A_CHANGE = 0.05


class Outlook(NamedTuple):
    """What one mode would give."""

    residual_um: float  # rms over the baselines, for as long as the lock holds
    snr: float  # in a frame, on the weakest baseline that a lock needs
    clipped_share: float  # of the pixels


class Adviser:
    def __init__(self, calibration: Calibration) -> None:
        p2vm = calibration.p2vm
        self._photometers = {
            name: Photometer(calibration.in_mode(name), mode.exposure_s or mode.frame_period, p2vm)
            for name, mode in calibration.modes.items()
            if mode.actuator_response is not None
        }
        self._pairs = pairs(calibration.telescopes)
        self._baselines = baseline_matrix(calibration.telescopes)
        self._measured = calibration.measured
        self._rad2_per_um2 = (math.tau / calibration.central_wavelength) ** 2
        self._disturbance = Disturbance()
        self._rejections: dict[str, Rejection] = {}
        self._control: ControlSettings | None = None
        self._targets = -1
        self._best: str | None = None
        self._visibility2 = np.zeros(len(self._baselines))
        self._visibility_frames = np.zeros(len(self._baselines))
        self.outlooks: dict[str, Outlook] = {}

    def advise(self, setup: Setup, rows: NDArray[Any], raw: NDArray[Any]) -> str | None:
        """Take fresh rows of this setup's telemetry, and the engine's `recent_frames`."""
        self._follow(setup)
        present = self._photometers.get(str(setup.mode))
        on_star = ~rows["hold"]
        raw = raw[np.isin(raw["frame"], rows["frame"][on_star])]
        if present is None or not len(raw) or on_star.sum() < _MIN_FRAMES:
            return self._best
        first, second = self._pairs
        groups, lit = rows["locked_group"], on_star & rows["valid"]
        locked = (groups[:, first] == groups[:, second]) & lit[:, None] & self._measured
        # A star that came or went meanwhile is not half as bright.
        if (tracked := locked.any(axis=1)).sum() >= _MIN_FRAMES:
            lit = tracked
        light = present.measure(rows[lit], raw, setup.background_e)
        lit_numbers = np.flatnonzero(rows["in_use"][-1] & (light.flux > 0)) + 1
        largest = max(joined_groups(self._measured, lit_numbers), key=len, default=[])
        counted = np.isin(np.arange(len(light.flux)) + 1, largest)
        if counted.sum() < 2:
            self._best, self.outlooks = None, {}
            return None
        self._learn(present, light, rows, locked)
        self.outlooks = {
            name: self._outlook(name, light, counted, setup.control) for name in self._photometers
        }
        costs = {name: self._cost(outlook) for name, outlook in self.outlooks.items()}
        best = min(costs, key=costs.__getitem__)
        kept = self._best or str(setup.mode)
        self._best = best if costs[best] < (1 - _WORTH_A_CHANGE) * costs[kept] else kept
        return self._best

    def _follow(self, setup: Setup) -> None:
        if setup.targets != self._targets:  # The disturbance is the telescopes', and so it stays.
            self._targets, self._best = setup.targets, None
            self._visibility_frames[:] = 0
        if setup.control is not self._control:
            self._control = setup.control
            self._rejections = {
                name: Rejection(photometer.calibration, setup.control)
                for name, photometer in self._photometers.items()
            }

    def _learn(
        self, present: Photometer, light: Light, rows: NDArray[Any], locked: NDArray[np.bool_]
    ) -> None:
        """The visibilities and the disturbance, from the (frames, baselines) that were locked."""
        frames, full_power = locked.sum(axis=0), present.power(light)
        seen = (frames >= _MIN_FRAMES) & (full_power > 0)
        if not seen.any():
            return
        power = power_from_snr(np.where(locked, rows["snr"], 0.0).sum(axis=0) / frames.clip(1))
        strong = seen & (power > max(power[seen].max() / 4, 1.0))
        if strong.any():
            steps_um = np.diff(np.where(locked, rows["open_loop_um"], np.nan)[:, strong], axis=0)
            steps_um[np.diff(rows["frame"]) != 1] = np.nan
            noise_um2 = float(np.mean(1 / power[strong])) / self._rad2_per_um2
            self._disturbance.learn(steps_um, noise_um2, present.calibration.frame_period)
        if present.clipped_share(light) < _BEARABLE_CLIPPED_SHARE:
            fresh = power[seen] / (full_power[seen] * self._sharpness(present))
            total = np.minimum(self._visibility_frames, _VISIBILITY_MEMORY_FRAMES) + frames
            self._visibility2[seen] += (
                (fresh - self._visibility2[seen]) * frames[seen] / total[seen]
            )
            self._visibility_frames[seen] = total[seen]

    def _sharpness(self, photometer: Photometer) -> float:
        """The share of the fringes' power that their motion during an exposure leaves."""
        return 1 / (1 + self._disturbance.blur_um2(photometer.exposure_s) * self._rad2_per_um2)

    def _outlook(
        self, name: str, light: Light, counted: NDArray[np.bool_], control: ControlSettings
    ) -> Outlook:
        photometer, (first, second) = self._photometers[name], self._pairs
        known = self._visibility_frames > 0
        visibility2 = np.where(known, self._visibility2, control.max_visibility**2)
        inside = counted[first] & counted[second] & self._measured
        power = (photometer.power(light) * visibility2)[inside] * self._sharpness(photometer)
        power = np.maximum(power, 1e-6 * power.max() + 1e-12)
        baselines = self._baselines[inside][:, counted]
        weakest = (np.abs(baselines) * power[:, None]).max(axis=0).min()
        is_only_way = np.diag(baselines @ np.linalg.pinv(baselines)) > 1 - 1e-6
        weakest = power[is_only_way].min(initial=weakest)
        residual_um2 = self._rejections[name].residual_um2(
            self._disturbance.as_sampled(photometer.calibration.frame_period),
            _joint_variance(baselines, power) / self._rad2_per_um2,
        )
        return Outlook(math.sqrt(residual_um2), math.sqrt(weakest), photometer.clipped_share(light))

    def _cost(self, outlook: Outlook) -> float:
        """The residual, made worse by whatever puts the lock at risk."""
        faint = max(_SAFE_SNR / outlook.snr, 1.0) ** 2
        clipped = max(outlook.clipped_share / _BEARABLE_CLIPPED_SHARE, 1.0) ** 2
        return outlook.residual_um * faint * clipped


def _joint_variance(baselines: Array, weights: Array) -> float:
    """Of a baseline's phase on average, once it is fitted to all of them."""
    # The added term pins the common path, which no baseline sees.
    covariance = np.linalg.inv(baselines.T @ (baselines * weights[:, None]) + weights.mean())
    return float(np.mean(np.sum(baselines @ covariance * baselines, axis=1)))
