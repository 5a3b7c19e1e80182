"""A camera's modes: the ways of running it that leave the P2VM as it is."""

import dataclasses
import math
from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

PERIOD_RTOL = 1e-3
OF_THE_DETECTOR = ("dark_adu", "adu_per_electron", "read_noise", "excess_noise", "saturation_adu")
OF_A_MODE = ("frame_period", "actuator_response", *OF_THE_DETECTOR)
"""The arguments of `Calibration` that change with the mode."""


@dataclass(frozen=True, eq=False)
class CameraMode:
    """One way to run a camera. The names and units are those of `Calibration`.

    What is left out is taken from the calibration. Taps are taken from it only if the frame period
    is the same. Without taps, a mode cannot be used until `ftcore calibrate` has measured it.

    Args:
        exposure_s: The part of each frame that gathers light. By default, all of it.
        saturation_adu: `math.inf` for no limit, where the calibration has one.
        calibrated: False for a mode that must be measured first, whatever its period. Among a
            calibration's `modes`, it is true of just those that have taps.
    """

    frame_period: float
    _: KW_ONLY
    exposure_s: float | None = None
    actuator_response: ArrayLike | None = None
    dark_adu: ArrayLike | None = None
    adu_per_electron: float | None = None
    read_noise: float | None = None
    excess_noise: float | None = None
    saturation_adu: float | None = None
    calibrated: bool = True

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Arrays come out of a pickle writeable. A shallow copy must leave its original's alone."""
        vars(self).update(state)
        for name, value in state.items():
            if isinstance(value, np.ndarray):
                vars(self)[name] = view = value.view()
                view.flags.writeable = False


def facts_of(mode: CameraMode) -> dict[str, Any]:
    """What the mode gives, by name."""
    given = {field.name: getattr(mode, field.name) for field in dataclasses.fields(mode)}
    return {name: value for name, value in given.items() if value is not None}


def modes_in_words(names: Iterable[str]) -> str:
    quoted = [repr(name) for name in names]
    return f"mode{'s' * (len(quoted) > 1)} {', '.join(quoted)}"


def same_period(one_s: float, other_s: float) -> bool:
    return math.isclose(one_s, other_s, rel_tol=PERIOD_RTOL)
