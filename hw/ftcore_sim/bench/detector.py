"""A SAPHIRA avalanche photodiode array."""

import math

import numpy as np
from numpy.typing import NDArray

from ftcore import Calibration, InputError
from ftcore.compiled import Floats2, Ints2, Struct, kernel
from ftcore_sim.randomness import Random, gamma, normal, poisson, uniform
from ftcore_sim.settings import SimSettings

SOUND, HOT, DEAD, STUCK, SATURATED, NAN, INFINITE, BLANK = range(8)
FRAME_FAULTS = {
    "nan_frame": NAN,
    "infinite_frame": INFINITE,
    "saturated_frame": SATURATED,
    "blank_frame": BLANK,
}
_PIXEL_FAULTS = {"hot": HOT, "dead": DEAD, "stuck": STUCK, "saturated": SATURATED, "nan": NAN}
_HOT_ELECTRONS = 300.0
_GAUSSIAN_FROM_ELECTRONS = 20.0


def pixel_faults(settings: SimSettings, shape: tuple[int, ...]) -> NDArray[np.int64]:
    """(channels, outputs): what is wrong with each pixel."""
    faults = np.full(shape, SOUND)
    for pixel in settings.bad_pixels:
        if pixel.channel > shape[0] or pixel.output > shape[1]:
            raise InputError(
                f"sim.bad_pixels: there is no channel {pixel.channel}, output {pixel.output}, "
                f"in a frame of {shape[0]} channels and {shape[1]} outputs"
            )
        faults[pixel.channel - 1, pixel.output - 1] = _PIXEL_FAULTS[pixel.kind]
    return faults


class Detector(Struct):
    read_noise: float
    excess_noise: float
    adu_per_electron: float
    saturation_adu: float
    dark_adu: Floats2
    faults: Ints2
    random: Random

    def __init__(self, settings: SimSettings, calibration: Calibration) -> None:
        super().__init__(
            read_noise=calibration.read_noise,
            excess_noise=calibration.excess_noise,
            adu_per_electron=calibration.adu_per_electron,
            saturation_adu=calibration.saturation_adu or math.inf,
            dark_adu=calibration.dark_adu,
            faults=pixel_faults(settings, calibration.dark_adu.shape),
            random=Random(settings.seed, "detector"),
        )


@kernel
def read_out(detector: Detector, pixels: Floats2, frame_fault: int) -> None:
    """Replace each pixel's expected electrons with a noisy reading in whole ADU."""
    for channel in range(pixels.shape[0]):
        for output in range(pixels.shape[1]):
            fault = frame_fault if frame_fault != SOUND else detector.faults[channel, output]
            mean = 0.0 if fault == DEAD else max(pixels[channel, output], 0.0)
            electrons = _detect(detector, mean + _HOT_ELECTRONS * (fault == HOT))
            adu = detector.dark_adu[channel, output]
            if fault != STUCK:
                adu += detector.adu_per_electron * electrons
            pixels[channel, output] = _digitise(detector, adu, fault)


@kernel
def _digitise(detector: Detector, adu: float, fault: int) -> float:
    if fault == NAN:
        return math.nan
    if fault == INFINITE:
        return math.inf
    if fault == SATURATED:
        return detector.saturation_adu
    if fault == BLANK:
        return 0.0
    return min(max(math.floor(adu + 0.5), 0), detector.saturation_adu)


@kernel
def strike(detector: Detector, pixels: Floats2, electrons: float) -> None:
    """Add a cosmic ray's electrons to one pixel."""
    channel = int(uniform(detector.random) * pixels.shape[0])
    pixels[channel, int(uniform(detector.random) * pixels.shape[1])] += electrons


@kernel
def _detect(detector: Detector, mean: float) -> float:
    """Electrons, of variance F·N + RON²."""
    random = detector.random
    if mean >= _GAUSSIAN_FROM_ELECTRONS:
        variance = detector.excess_noise * mean + detector.read_noise**2
        return mean + math.sqrt(variance) * normal(random)
    electrons = float(poisson(random, mean))
    gain_variance = detector.excess_noise - 1
    if electrons > 0 and gain_variance > 0:  # Each electron's avalanche has a gain of its own.
        electrons = gain_variance * gamma(random, electrons / gain_variance)
    return electrons + detector.read_noise * normal(random)
