"""What recent commands add up to, once each actuator's taps have acted on them (eq. piezo)."""

import numpy as np

from ftcore.calibration import Calibration
from ftcore.compiled import Floats1, Floats2, Struct, kernel


class Response(Struct):
    """Commands are in µm: the path that each would give if it were held."""

    taps: Floats2  # (telescopes, taps), each row adding up to 1
    recent_um: Floats2  # (telescopes, taps) the paper's U, newest first

    def __init__(self, calibration: Calibration) -> None:
        taps = calibration.actuator_response
        super().__init__(taps=taps / taps.sum(axis=1, keepdims=True), recent_um=np.zeros_like(taps))


@kernel
def delivered(response: Response, telescope: int) -> float:
    """The path in the frame that follows the newest command."""
    path = 0.0
    for tap in range(response.taps.shape[1]):
        path += response.taps[telescope, tap] * response.recent_um[telescope, tap]
    return path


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
