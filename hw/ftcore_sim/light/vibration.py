"""Vibration lines, each a second-order autoregression."""

import numpy as np

from ftcore import InputError
from ftcore.compiled import Floats1, Ints1, Struct, kernel
from ftcore_sim.randomness import Random, normal
from ftcore_sim.selection import chosen_telescopes
from ftcore_sim.settings import VibrationLine


class Vibration(Struct):
    """Every array has an element for each line of each telescope."""

    telescopes: int
    telescope: Ints1
    frequency_hz: Floats1
    damping: Floats1
    rms_um: Floats1
    second_difference_rms_um: Floats1
    first_lag: Floats1
    second_lag: Floats1
    drive_um: Floats1
    path_um: Floats1
    previous_um: Floats1
    second_difference_um: Floats1
    random: Random
    foresight: Random  # scratch

    def __init__(
        self, lines: tuple[VibrationLine, ...], telescopes: int, period_s: float, random: Random
    ) -> None:
        rows = [
            (telescope, line.frequency_hz, line.damping, line.rms_nm / 1000)
            for line in lines
            for telescope in np.flatnonzero(chosen_telescopes(line.telescopes, telescopes))
        ]
        telescope, frequency_hz, damping, rms_um = np.array(rows, float).reshape(-1, 4).T
        if (frequency_hz >= 0.5 / period_s).any():
            raise InputError(f"sim.vibration: lines must be below {0.5 / period_s:.0f} Hz")
        angle = 2 * np.pi * frequency_hz * period_s
        first = 2 * np.exp(-damping * angle) * np.cos(angle * np.sqrt(1 - damping**2))
        second = -np.exp(-2 * damping * angle)
        variance_gain = (1 - second) / ((1 + second) * ((1 - second) ** 2 - first**2))
        lag_1 = first / (1 - second)  # correlations
        lag_2 = first * lag_1 + second
        super().__init__(
            len(rows),
            telescopes=telescopes,
            telescope=telescope,
            frequency_hz=frequency_hz,
            damping=damping,
            rms_um=rms_um,
            second_difference_rms_um=rms_um * np.sqrt(np.abs(6 - 8 * lag_1 + 2 * lag_2)),
            first_lag=first,
            second_lag=second,
            drive_um=rms_um / np.sqrt(variance_gain),
            random=random,
            foresight=Random(0, ""),
        )

    def continue_from(self, old: "Vibration", step_ratio: float) -> None:
        self.random.words[:] = old.random.words
        self.path_um = old.path_um
        self.previous_um = old.path_um - step_ratio * (old.path_um - old.previous_um)


@kernel
def add_vibration(vibration: Vibration, paths_um: Floats1) -> None:
    """Advance every line by one step, and add it to its telescope's path."""
    for line in range(len(vibration.telescope)):
        path_um = _next_um(vibration, line, vibration.random)
        vibration.previous_um[line] = vibration.path_um[line]
        vibration.path_um[line] = path_um
        paths_um[vibration.telescope[line]] += path_um


@kernel
def take_second_differences(vibration: Vibration) -> None:
    """Each line's change of speed across the present step, in µm a step.

    The speed at the step's end is what carries the line to its next place, so this looks at the
    next random numbers without using them up.
    """
    for word in range(len(vibration.random.words)):
        vibration.foresight.words[word] = vibration.random.words[word]
    for line in range(len(vibration.telescope)):
        around_um = _next_um(vibration, line, vibration.foresight) + vibration.previous_um[line]
        vibration.second_difference_um[line] = around_um - 2 * vibration.path_um[line]


@kernel
def _next_um(vibration: Vibration, line: int, random: Random) -> float:
    path_um = vibration.drive_um[line] * normal(random)
    path_um += vibration.first_lag[line] * vibration.path_um[line]
    path_um += vibration.second_lag[line] * vibration.previous_um[line]
    return float(path_um)
