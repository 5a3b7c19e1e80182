"""All that a running loop can be given anew."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ftcore.calibration import Calibration
from ftcore.control.settings import ControlSettings


@dataclass(frozen=True, eq=False)
class Setup:
    calibration: Calibration
    """For the camera's mode."""
    control: ControlSettings
    mode: str | None = None
    target: str | None = None
    background_e: NDArray[np.float64] | float = 0.0
    """(channels, outputs): what the sky alone gives in a frame."""
    serial: int = 0
    """The telemetry's `setup` column has it."""
    targets: int = 0
    """How many have been named, since one star may be named twice."""
    sensors: tuple[int, ...] = ()
    """The telescope of each vibration sensor's channel, from 1. It is the same all run."""
    sensor_names: tuple[str, ...] = ()
