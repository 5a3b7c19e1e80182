"""A camera's modes: the ways of running it that leave the P2VM as it is."""

import dataclasses
from dataclasses import KW_ONLY, dataclass
from typing import Any

from numpy.typing import ArrayLike


@dataclass(frozen=True, eq=False)
class CameraMode:
    """One way to run a camera. The names and units are those of `Calibration`.

    What is left out is taken from the calibration. Taps are taken from it only if the frame period
    is the same. Without taps, a mode cannot be used until `ftcore calibrate` has measured it.

    Args:
        exposure_s: The part of each frame that gathers light. By default, all of it.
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


def facts_of(mode: CameraMode) -> dict[str, Any]:
    """What the mode gives, by name."""
    given = {field.name: getattr(mode, field.name) for field in dataclasses.fields(mode)}
    return {name: value for name, value in given.items() if value is not None}
