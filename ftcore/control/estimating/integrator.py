"""The baseline law: integrate the weighted phase error, and whole fringes of group delay."""

import numpy as np

from ftcore.calibration import Calibration
from ftcore.compiled import Floats1, Struct, kernel
from ftcore.control.algebra import fill, fill_rows, mean
from ftcore.control.driving.response import SPARE_TAPS, Response, age
from ftcore.control.geometry import Geometry, fit_telescopes
from ftcore.control.laws import Law
from ftcore.control.settings import ControlSettings

_SHARE_OF_LIMIT = 0.4
_FALLBACK_SHARE_OF_LIMIT = 0.7


class Integrator(Struct):
    gain: float
    command_um: Floats1  # (telescopes,)
    error_um: Floats1
    # Shifts that the actuators are still carrying out, which must not be taken for errors.
    outstanding: Response

    def __init__(self, calibration: Calibration, settings: ControlSettings) -> None:
        # As `adaptive`'s fallback, it must stand any latency that might have caused the fall.
        gain = _FALLBACK_SHARE_OF_LIMIT * stability_limit(calibration, SPARE_TAPS)
        if not Law(settings).predicts:
            gain = settings.integrator_gain or default_gain(calibration)
        super().__init__(
            gain=gain,
            command_um=np.zeros(calibration.telescopes),
            error_um=np.zeros(calibration.telescopes),
            outstanding=Response(calibration),
        )


def default_gain(calibration: Calibration) -> float:
    return _SHARE_OF_LIMIT * stability_limit(calibration)


def stability_limit(calibration: Calibration, latency_frames: int = 0) -> float:
    """The largest gain, to 0.01, at which an integrator is stable with every actuator."""
    taps = np.pad(calibration.actuator_response, ((0, 0), (latency_frames, 0)))
    taps = taps / taps.sum(axis=1, keepdims=True)
    # Each actuator's closed loop, as a companion matrix.
    loops = np.tile(np.eye(taps.shape[1], k=-1), (len(taps), 1, 1))
    for gain in np.arange(0.01, 2.0, 0.01):
        loops[:, 0] = np.eye(taps.shape[1])[0] - gain * taps
        if np.abs(np.linalg.eigvals(loops)).max() >= 1:
            return float(gain - 0.01)
    return 2.0


@kernel
def reset_integrator(integrator: Integrator) -> None:
    fill(integrator.command_um, 0.0)
    fill_rows(integrator.outstanding.recent_um, 0.0)


@kernel
def integrate(
    integrator: Integrator, geometry: Geometry, error_um: Floats1, weights: Floats1
) -> None:
    fit_telescopes(geometry, error_um, weights, integrator.error_um)
    common_um = mean(integrator.error_um)
    for telescope in range(geometry.telescopes):
        integrator.command_um[telescope] -= integrator.gain * (
            integrator.error_um[telescope] - common_um
        )


@kernel
def shift_integrator(integrator: Integrator, shift_um: Floats1) -> None:
    """Take each telescope's disturbance to be this much greater than we thought."""
    common_um = mean(shift_um)
    recent_um = integrator.outstanding.recent_um
    for telescope in range(len(shift_um)):
        integrator.command_um[telescope] -= shift_um[telescope] - common_um
        for tap in range(recent_um.shape[1]):
            recent_um[telescope, tap] += shift_um[telescope] - common_um


@kernel
def age_integrator(integrator: Integrator) -> None:
    age(integrator.outstanding)
    for telescope in range(len(integrator.command_um)):
        integrator.outstanding.recent_um[telescope, 0] = 0.0
