"""The last word on every command: the stroke and the slew limit."""

import math

import numpy as np

from ftcore.calibration import Calibration
from ftcore.calibration.limits import is_short
from ftcore.compiled import Floats1, Struct, kernel
from ftcore.control.algebra import clamp
from ftcore.control.driving.response import Response, age
from ftcore.control.settings import ControlSettings

_SEARCH_SHARE_OF_STROKE = 0.95  # The rest is left for tracking.
_SETPOINT_SHARE_OF_STROKE = 0.5
_ROUNDING_UM = 1e-10


class Actuators(Struct):
    stroke_um: float
    slew_um: float
    is_short: bool
    saturated: bool
    common_um: float  # taken off every command
    um_per_volt: Floats1  # (telescopes,) the paper's C_T
    response: Response  # of the commands really given, so that no state winds up
    wanted_um: Floats1  # what the law asks for, before any limit
    volts: Floats1
    written_um: Floats1  # the last command that a backend was given; NaN before the first

    def __init__(self, calibration: Calibration, settings: ControlSettings) -> None:
        super().__init__(
            stroke_um=calibration.stroke or np.inf,
            is_short=is_short(calibration.stroke),
            slew_um=settings.command_slew_um,
            um_per_volt=calibration.actuator_response.sum(axis=1),
            response=Response(calibration),
            wanted_um=np.zeros(calibration.telescopes),
            volts=np.zeros(calibration.telescopes),
            written_um=np.full(calibration.telescopes, np.nan),
        )


@kernel
def drive(actuators: Actuators) -> None:
    """Turn `wanted_um` into volts that are finite and within the stroke and the slew limit."""
    wanted_um, stroke_um = actuators.wanted_um, actuators.stroke_um
    lowest_um = highest_um = wanted_um[0]
    for telescope in range(len(wanted_um)):
        lowest_um = min(lowest_um, wanted_um[telescope])
        highest_um = max(highest_um, wanted_um[telescope])
    # A path common to all telescopes is invisible, so spend it on staying within the stroke.
    actuators.saturated = highest_um - lowest_um > 2 * stroke_um
    common_um = max(highest_um - stroke_um, 0.0) + min(lowest_um + stroke_um, 0.0)
    if actuators.saturated:
        common_um = (highest_um + lowest_um) / 2
    actuators.common_um = common_um
    age(actuators.response)
    recent_um = actuators.response.recent_um
    for telescope in range(len(wanted_um)):
        change_um = wanted_um[telescope] - common_um - recent_um[telescope, 0]
        if math.isfinite(change_um):
            moved_um = recent_um[telescope, 0] + clamp(change_um, actuators.slew_um)
            recent_um[telescope, 0] = clamp(moved_um, stroke_um)
        # That step is from what the backend reported, which may be late or wrong.
        written_um = actuators.written_um[telescope]
        step_um = recent_um[telescope, 0] - written_um
        if abs(step_um) > actuators.slew_um + _ROUNDING_UM:
            recent_um[telescope, 0] = written_um + clamp(step_um, actuators.slew_um)
        actuators.volts[telescope] = recent_um[telescope, 0] / actuators.um_per_volt[telescope]


@kernel
def can_absorb(actuators: Actuators, shift_um: Floats1) -> bool:
    """Whether the stroke has room for the disturbance estimate to shift by this much."""
    before_um = after_um = 0.0
    for one in range(len(shift_um)):
        for other in range(one):
            span_um = actuators.wanted_um[one] - actuators.wanted_um[other]
            before_um = max(before_um, abs(span_um))
            after_um = max(after_um, abs(span_um - shift_um[one] + shift_um[other]))
    return after_um <= max(2 * _SEARCH_SHARE_OF_STROKE * actuators.stroke_um, before_um + 1e-9)


@kernel
def room_um(actuators: Actuators, telescope: int, direction: float) -> float:
    """How far a setpoint may take one actuator now, and still leave it stroke to track with."""
    wanted_um, span_um = actuators.wanted_um, 0.0
    for other in range(len(wanted_um)):
        span_um = max(
            span_um, math.copysign(1.0, direction) * (wanted_um[telescope] - wanted_um[other])
        )
    # Another may be going the other way, so each gets half.
    return max(_SETPOINT_SHARE_OF_STROKE * actuators.stroke_um - span_um / 2, 0.0)


@kernel
def note_written(actuators: Actuators) -> None:
    for telescope in range(len(actuators.volts)):
        actuators.written_um[telescope] = (
            actuators.volts[telescope] * actuators.um_per_volt[telescope]
        )


@kernel
def note_applied(actuators: Actuators, volts: Floats1) -> None:
    """Replace the newest command with the one that the hardware says was in force."""
    for telescope in range(len(volts)):
        applied_um = volts[telescope] * actuators.um_per_volt[telescope]
        if abs(applied_um) < 1e9:
            actuators.response.recent_um[telescope, 0] = clamp(applied_um, actuators.stroke_um)
