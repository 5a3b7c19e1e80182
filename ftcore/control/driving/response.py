"""What recent commands add up to, once each actuator's taps have acted on them (eq. piezo)."""

import numpy as np

from ftcore.calibration import Calibration
from ftcore.compiled import Floats1, Floats2, Struct, kernel

SPARE_TAPS = 3  # Room for latency that the calibration does not know of.


def unit_taps(calibration: Calibration) -> Floats2:
    """(telescopes, taps), each row adding up to 1."""
    taps = calibration.actuator_response
    return np.pad(taps / taps.sum(axis=1, keepdims=True), ((0, 0), (0, SPARE_TAPS)))


def mean_delay_frames(calibration: Calibration) -> float:
    """Frames from a command to the middle of the actuators' response."""
    taps = unit_taps(calibration)
    return float(np.mean(taps @ np.arange(1, taps.shape[1] + 1)))


class Response(Struct):
    """Commands are in µm: the path that each would give if it were held."""

    taps: Floats2  # (telescopes, taps), each row adding up to 1
    recent_um: Floats2  # (telescopes, taps) the paper's U, newest first

    def __init__(self, calibration: Calibration) -> None:
        taps = unit_taps(calibration)
        super().__init__(taps=taps, recent_um=np.zeros_like(taps))


@kernel
def through(taps: Floats2, response: Response, telescope: int) -> float:
    """The path in the frame that follows the newest command."""
    path = 0.0
    for tap in range(taps.shape[1]):
        path += taps[telescope, tap] * response.recent_um[telescope, tap]
    return path


@kernel
def delivered(response: Response, telescope: int) -> float:
    """The same, through the calibrated taps."""
    return through(response.taps, response, telescope)


@kernel
def age(response: Response) -> None:
    """Move on one frame. The newest command stands until it is overwritten."""
    for telescope in range(len(response.taps)):
        for tap in range(response.taps.shape[1] - 1, 0, -1):
            response.recent_um[telescope, tap] = response.recent_um[telescope, tap - 1]


@kernel
def issue(response: Response, command_um: Floats1) -> None:
    age(response)
    for telescope in range(len(command_um)):
        response.recent_um[telescope, 0] = command_um[telescope]
