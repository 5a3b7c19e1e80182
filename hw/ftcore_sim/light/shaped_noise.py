"""Endless noise with a broken power-law spectrum, from a short chain of first-order filters."""

import numpy as np
from numpy.typing import NDArray

from ftcore.compiled import Floats1, Floats2, Struct, kernel
from ftcore_sim.randomness import Random, normal

_RUNG = 10**0.5  # A fractional slope is a ladder of poles and zeros, two pairs a decade.


class ShapedNoise(Struct):
    """An independent series for each telescope."""

    drive: float  # rms of the white noise going in
    poles: Floats1  # (sections,)
    zeros: Floats1
    gains: Floats1  # that make each section's gain 1 at zero frequency
    memory: Floats2  # (telescopes, sections)
    value: Floats1  # (telescopes,)
    random: Random

    def __init__(
        self,
        telescopes: int,
        knees: list[tuple[float, float]],
        period_s: float,
        random: Random,
        first_period_s: float | None = None,
    ) -> None:
        """At each of `knees`, (Hz, exponent), the power starts to fall as f^−exponent more.

        The first period sets the filters, so that one series can go on at another period.
        """
        nyquist_hz = 0.5 / (first_period_s or period_s)
        corners_hz = [section for knee in knees for section in _sections(*knee, nyquist_hz)]
        poles, zeros = np.exp(-2 * np.pi * period_s * np.array(corners_hz).T)
        super().__init__(
            poles=poles,
            zeros=zeros,
            gains=(1 - poles) / (1 - zeros),
            memory=np.zeros((telescopes, len(poles))),
            value=np.zeros(telescopes),
            random=random,
        )

    def continue_from(self, old: "ShapedNoise") -> None:
        """With no new input, each section would next give what the old one would have."""
        self.random.words[:] = old.random.words
        value = np.zeros(len(self.value))
        for section, memory in enumerate(old.memory.T):
            following = old.gains[section] * value + memory
            self.memory[:, section] = following - self.gains[section] * value
            value = following

    def power_gain(self, cycles_per_step: NDArray[np.float64]) -> NDArray[np.float64]:
        delay = np.exp(-2j * np.pi * cycles_per_step)[:, None]
        response = self.gains * (1 - self.zeros * delay) / (1 - self.poles * delay)
        return np.asarray(np.abs(response.prod(axis=1)) ** 2)

    def set_rms(self, rms: float) -> None:
        cycles = np.geomspace(1e-10, 0.5, 2000)
        self.drive = rms / float(2 * np.trapezoid(self.power_gain(cycles), cycles)) ** 0.5


def _sections(knee_hz: float, exponent: float, nyquist_hz: float) -> list[tuple[float, float]]:
    """(pole, zero) frequencies. Each whole pole is worth an exponent of 2."""
    whole, fraction = divmod(exponent / 2, 1)
    sections = [(knee_hz, np.inf)] * int(whole)
    rung_hz = knee_hz
    while fraction and rung_hz < nyquist_hz / _RUNG:
        sections.append(
            (rung_hz * _RUNG ** ((1 - fraction) / 2), rung_hz * _RUNG ** ((1 + fraction) / 2))
        )
        rung_hz *= _RUNG
    return sections


@kernel
def advance_noise(noise: ShapedNoise) -> None:
    if noise.drive == 0:
        return
    for telescope in range(len(noise.value)):
        value = noise.drive * normal(noise.random)
        for section in range(len(noise.poles)):
            scaled = noise.gains[section] * value
            value = scaled + noise.memory[telescope, section]
            noise.memory[telescope, section] = (
                noise.poles[section] * value - noise.zeros[section] * scaled
            )
        noise.value[telescope] = value
