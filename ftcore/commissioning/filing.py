"""Join a measurement to the modes of the file that it started from."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ftcore.calibration import Calibration, arguments_of
from ftcore.calibration.actuator_gains import disagreement, gains_differ, with_gains_of
from ftcore.calibration.knowledge import Knowledge
from ftcore.calibration.modes import OF_A_MODE, CameraMode, modes_in_words, same_period
from ftcore.commissioning.bench import Array

_NEW_LATENCY_FRAMES = 0.25


class Filing(NamedTuple):
    """What is to be saved. Modes that only the backend knows are left for it to tell."""

    calibration: Calibration
    warnings: list[str]


def filing(known: Knowledge, measured: Calibration, adding: bool, new_taps: bool) -> Filing:
    """`measured` is of `known.mode`. If that mode is being added, no other is changed."""
    file, home, name = known.file, known.home, known.mode or known.home
    modes, warnings = dict(file.modes if file else {}), []
    if home is not None and home in measured.modes and home not in modes:
        if file is not None:
            modes[home] = _as_mode(file, measured.modes[home])
        elif measured.modes[home].calibrated:
            modes[home] = measured.modes[home]
        elif home != name:
            warnings.append(f"mode {home!r} has no dark or no taps, so add it too, with --mode")
    earlier = modes.get(name) if name else None
    others = {key: mode for key, mode in modes.items() if key != name and mode.calibrated}
    if name is not None:
        modes[name] = _as_mode(measured, measured.modes.get(name, earlier))

    taps = measured.actuator_response
    stale = {key: mode for key, mode in others.items() if gains_differ(_taps(mode), taps)}
    if stale and name is not None and (adding or not new_taps):
        warnings.append(disagreement(name, stale))
    elif stale and new_taps:
        for key, mode in stale.items():
            scaled = with_gains_of(_taps(mode), taps)
            modes[key] = dataclasses.replace(mode, actuator_response=scaled)
        warnings.append(f"the taps of {modes_in_words(stale)} are scaled to the new gains")
    if (
        others
        and earlier
        and earlier.calibrated
        and same_period(earlier.frame_period, measured.frame_period)
    ):
        later_frames = np.mean(_delay_frames(taps) - _delay_frames(_taps(earlier)))
        if abs(later_frames) > _NEW_LATENCY_FRAMES:
            warnings.append(
                f"the latency has changed by {later_frames:+.2f} frames, so measure the taps of "
                f"{modes_in_words(others)} again too, with --mode and --step taps"
            )
    if others and file is not None:
        warnings += _of_bad_pixels(file, measured, modes_in_words(others))

    base = file if file is not None and adding and name != home else measured
    if file is not None and file.modes and home is None and known.mode and base is measured:
        warnings.append("the dark, gain and taps that the file had under no mode's name are gone")
    arguments = arguments_of(base)
    arguments["bad_pixels"] = measured.bad_pixels
    return Filing(Calibration(**arguments, modes=_with_own_saturation(modes)), warnings)


def _as_mode(calibration: Calibration, offered: CameraMode | None) -> CameraMode:
    period_s = calibration.frame_period
    exposure_s = min(offered.exposure_s or period_s, period_s) if offered else None
    facts = {name: getattr(calibration, name) for name in OF_A_MODE}
    return CameraMode(**facts, exposure_s=exposure_s)


def _with_own_saturation(modes: dict[str, CameraMode]) -> dict[str, CameraMode]:
    """One that has no saturation level must not be given another's."""
    return {
        name: dataclasses.replace(mode, saturation_adu=mode.saturation_adu or math.inf)
        for name, mode in modes.items()
    }


def _of_bad_pixels(file: Calibration, measured: Calibration, others: str) -> list[str]:
    warnings = []
    if count := int((measured.bad_pixels & ~file.bad_pixels).sum()):
        warnings.append(f"newly bad pixels ({count}) are left out of {others} too")
    if count := int((file.bad_pixels & ~measured.bad_pixels).sum()):
        warnings.append(
            f"pixels that were bad ({count}) are used again, so measure the dark of {others} "
            "again too, with --mode and --step dark"
        )
    return warnings


def _taps(mode: CameraMode) -> ArrayLike:
    assert mode.actuator_response is not None
    return mode.actuator_response


def _delay_frames(taps: ArrayLike) -> Array:
    taps = np.asarray(taps)
    return np.asarray(taps @ np.arange(taps.shape[1]) / taps.sum(axis=1))
