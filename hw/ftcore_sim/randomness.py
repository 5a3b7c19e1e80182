"""Seeded random numbers for the loop's thread, where NumPy's generators cannot go."""

import math

import numpy as np

from ftcore.compiled import Struct, kernel

_INCREMENT = np.uint64(0x9E3779B97F4A7C15)
_FIRST_MIXER = np.uint64(0xBF58476D1CE4E5B9)
_SECOND_MIXER = np.uint64(0x94D049BB133111EB)


class Random(Struct):
    """SplitMix64 (Steele, Lea and Flood 2014)."""

    state: int
    has_spare: bool
    spare: float

    def __init__(self, seed: int, stream: str) -> None:
        """Each named stream is independent, so that changing one effect leaves the rest alone."""
        sequence = np.random.SeedSequence([seed, *stream.encode()])
        super().__init__(state=sequence.generate_state(1, np.uint64).view(np.int64)[0])


@kernel
def uniform(random: Random) -> float:
    """Strictly between 0 and 1."""
    bits = np.uint64(random.state) + _INCREMENT
    random.state = int(np.int64(bits))
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST_MIXER
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND_MIXER
    bits ^= bits >> np.uint64(31)
    return (float(np.int64(bits >> np.uint64(12))) + 0.5) / 2.0**52


@kernel
def normal(random: Random) -> float:
    """Marsaglia's polar method, which gives two at a time."""
    random.has_spare = not random.has_spare
    if not random.has_spare:
        return random.spare
    while True:
        x, y = 2 * uniform(random) - 1, 2 * uniform(random) - 1
        squared = x * x + y * y
        if squared < 1:
            scale = math.sqrt(-2 * math.log(squared) / squared)
            random.spare = y * scale
            return x * scale


@kernel
def poisson(random: Random, mean: float) -> int:
    """By inversion, so for small means only."""
    remaining = uniform(random)
    probability = math.exp(-mean)
    count = 0
    while remaining > probability > 0:
        remaining -= probability
        count += 1
        probability *= mean / count
    return count


@kernel
def gamma(random: Random, shape: float) -> float:
    """Of unit scale (Marsaglia and Tsang 2000)."""
    boost = 1.0
    if shape < 1:
        boost = uniform(random) ** (1 / shape)
        shape += 1
    centre = shape - 1 / 3
    while True:
        deviate = normal(random)
        cube = (1 + deviate / math.sqrt(9 * centre)) ** 3
        draw = uniform(random)
        if cube > 0 and (
            draw < 1 - 0.0331 * deviate**4
            or math.log(draw) < deviate**2 / 2 + centre * (1 - cube + math.log(cube))
        ):
            return centre * cube * boost
