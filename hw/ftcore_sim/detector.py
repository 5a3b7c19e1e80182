"""A SAPHIRA avalanche photodiode array."""

import math

from ftcore import Calibration
from ftcore.compiled import Floats2, Struct, kernel
from ftcore_sim.randomness import Random, gamma, normal, poisson, uniform

_GAUSSIAN_FROM_ELECTRONS = 20.0


class Detector(Struct):
    read_noise: float
    excess_noise: float
    adu_per_electron: float
    saturation_adu: float
    dark_adu: Floats2
    random: Random

    def __init__(self, calibration: Calibration, random: Random) -> None:
        super().__init__(
            read_noise=calibration.read_noise,
            excess_noise=calibration.excess_noise,
            adu_per_electron=calibration.adu_per_electron,
            saturation_adu=calibration.saturation_adu or math.inf,
            dark_adu=calibration.dark_adu,
            random=random,
        )


@kernel
def read_out(detector: Detector, pixels: Floats2) -> None:
    """Replace each pixel's expected electrons with a noisy reading in whole ADU."""
    for channel in range(pixels.shape[0]):
        for output in range(pixels.shape[1]):
            electrons = _detect(detector, max(pixels[channel, output], 0.0))
            adu = detector.dark_adu[channel, output] + detector.adu_per_electron * electrons
            pixels[channel, output] = min(max(math.floor(adu + 0.5), 0), detector.saturation_adu)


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
