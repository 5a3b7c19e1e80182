"""The calibration lamp: a steady point source that takes the sky's place while it is on."""

import math

import numpy as np
from numpy.typing import NDArray

from ftcore import Calibration
from ftcore.compiled import Struct
from ftcore_sim.light.shaped_noise import ShapedNoise
from ftcore_sim.randomness import Random
from ftcore_sim.settings import SimSettings

_JITTER_TIME_S = 0.1


class Lamp(Struct):
    on: bool
    electrons: float  # into each beam in a frame
    jitter: ShapedNoise  # µm

    def __init__(
        self,
        settings: SimSettings,
        calibration: Calibration,
        flux_per_electron: NDArray[np.float64],
        step_s: float,
    ) -> None:
        knees = [(1 / (math.tau * _JITTER_TIME_S), 2.0)]
        jitter = ShapedNoise(calibration.telescopes, knees, step_s, Random(settings.seed, "lamp"))
        jitter.set_rms(settings.lamp_jitter_nm / 1000)
        transmission = np.abs(calibration.v2pm[:, :, : calibration.telescopes])
        in_phase = np.sqrt(transmission * flux_per_electron[:, None]).sum(axis=2) ** 2
        range_e = max(settings.saturation_adu - settings.dark_adu, 0) / calibration.adu_per_electron
        super().__init__(electrons=settings.lamp_level * range_e / in_phase.max(), jitter=jitter)
