"""Scan two beams through their fringes, and tell which pairs the bench combines."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ftcore.base.baselines import group_names, joined_groups, pairs
from ftcore.calibration.limits import MAX_TAPS
from ftcore.commissioning.bench import Array, Bench, Mask, MeasurementError
from ftcore.commissioning.detector import Detector, ordinary
from ftcore.commissioning.fringes import Complex, fit_fringes, path_errors_um, phasors, significant

_REACH_FRINGES = 1.5
_LAGS_FRAMES = range(0, MAX_TAPS, 4)
_ITERATIONS = 12
_MIN_SNR = 4.0  # in one frame
_NO_SNR = 0.7  # Noise alone stays below this.
_CROSSTALK_SHARE = 0.05  # of the strongest pair's fringes
_PLOTTED_OUTPUTS = 4


class PairScan(NamedTuple):
    """A pixel reads `mean + Re(conj(fringe) · exp(2πi path / λ))`."""

    fringe_adu: Complex  # (channels, outputs); all zero for a pair that is not combined
    snr: float
    # To plot:
    path_um: Array  # (frames,)
    outputs: NDArray[np.intp]  # the strongest of the middle channel
    light_adu: Array  # (frames, those outputs)

    @classmethod
    def of(cls, fringe_adu: Complex, snr: float, path_um: Array, light: Array) -> "PairScan":
        channel = len(fringe_adu) // 2
        outputs = np.sort(np.argsort(-np.abs(fringe_adu[channel]))[:_PLOTTED_OUTPUTS])
        return cls(fringe_adu, float(snr), path_um, outputs, light[:, channel, outputs])

    @classmethod
    def not_combined(cls, shape: tuple[int, ...]) -> "PairScan":
        return cls.of(np.zeros(shape, complex), 0.0, np.zeros(0), np.zeros((0, *shape)))

    def mirrored(self) -> "PairScan":
        """As it would be if the paths had the other sign."""
        return self._replace(fringe_adu=self.fringe_adu.conj(), path_um=-self.path_um)


def scan_pair(
    bench: Bench,
    detector: Detector,
    pair: tuple[int, int],
    um_per_volt: Array,
    wavelengths_um: Array,
    frames: int,
) -> tuple[PairScan, float]:
    """The first beam's gain is taken as positive. Also return the sign of the second's."""
    fringe_um = 1 / np.mean(1 / wavelengths_um)
    reach_volts = np.minimum(_REACH_FRINGES * fringe_um / um_per_volt, bench.max_volts)
    take = bench.play(
        np.vstack([_triangle(bench, beam, reach_volts, frames // 2) for beam in pair])
    )
    light, valid = detector.light(take.pixels)
    light = light[valid]
    first_um, second_um = (take.volts[:, [beam]] * um_per_volt[beam] for beam in pair)

    def commanded_um(sign: float, lag: int) -> Array:
        return np.asarray(np.roll(first_um - sign * second_um, lag)[valid])

    def misfit(guess: tuple[float, int]) -> float:
        waves = phasors(commanded_um(*guess), wavelengths_um)
        return float(np.square(fit_fringes(light, waves)[2]).sum())

    sign, lag = min(((sign, lag) for sign in (1.0, -1.0) for lag in _LAGS_FRAMES), key=misfit)
    # The commands give only a start. Lag, hysteresis and vibration are in the paths that the
    # fringes themselves give.
    path_um = commanded_um(sign, lag)
    for iteration in range(_ITERATIONS):
        fringe, _, errors = fit_fringes(light, waves := phasors(path_um, wavelengths_um))
        # Given the freedom, the paths would make fringes out of noise.
        if iteration == 0 and significant(fringe, errors)[1][0] < _NO_SNR:
            return PairScan.not_combined(light.shape[1:]), sign
        path_um = path_um + path_errors_um(fringe, errors, waves, wavelengths_um)[0]
        if iteration == _ITERATIONS // 2:
            kept = ordinary(errors)
            light, path_um = light[kept], path_um[kept]
    fringe, _, errors = fit_fringes(light, phasors(path_um, wavelengths_um))
    fringe, snr = significant(fringe, errors)
    return PairScan.of(fringe[:, 0], snr[0], path_um[:, 0], light), sign


def shows_fringes(fringes_adu: Complex, snr: Array) -> Mask:
    """Of (baselines, channels, outputs), those that are more than noise or crosstalk."""
    size_adu = np.linalg.norm(fringes_adu, axis=(1, 2))
    return np.asarray((snr >= _NO_SNR) & (size_adu > _CROSSTALK_SHARE * size_adu.max()))


def check_pairs(combined: Mask, snr: Array, telescopes: int) -> None:
    """The pairs that are combined must join every beam, and each be bright enough."""
    if len(groups := joined_groups(combined, range(1, telescopes + 1))) > 1:
        raise MeasurementError(
            f"no fringes join the groups of beams {group_names(groups)}. Check the lamp's "
            "brightness, and that any shutters are numbered as the actuators are."
        )
    for first, second, found in zip(*np.array([*pairs(telescopes), snr])[:, combined], strict=True):
        if not found >= _MIN_SNR:
            raise MeasurementError(
                f"beams {first + 1:.0f} and {second + 1:.0f} give fringes of S/N {found:.1f}, and "
                f"{_MIN_SNR:g} is needed. Brighten the lamp, or quieten the bench."
            )


def strongest_tree(strength: Array, telescopes: int) -> list[int]:
    """The baselines that join every beam, in an order that grows outwards from the first."""
    (first, second), tree = pairs(telescopes), []
    joined = np.arange(telescopes) == 0
    while not joined.all():
        tree.append(int(np.argmax(np.where(joined[first] != joined[second], strength, -np.inf))))
        joined[[first[tree[-1]], second[tree[-1]]]] = True
    return tree


def signs_along(tree: list[int], relative_signs: Array, first_sign: float) -> Array:
    """Each actuator's sign, from whether those of each baseline are alike (1) or opposed (−1)."""
    (first, second), signs = pairs(len(tree) + 1), np.zeros(len(tree) + 1)
    signs[0] = first_sign
    for baseline in tree:
        ends = (first[baseline], second[baseline])
        known, new = ends if signs[ends[0]] else ends[::-1]
        signs[new] = signs[known] * relative_signs[baseline]
    return signs


def _triangle(bench: Bench, beam: int, reach_volts: Array, frames: int) -> Array:
    """From zero to each end and back."""
    frames = max(frames, math.ceil(4 * reach_volts[beam] / bench.step_volts[beam]) + 1)
    commands = np.zeros((frames, bench.telescopes))
    shape = np.interp(np.linspace(0, 4, frames), [0, 1, 3, 4], [0, 1, -1, 0])
    commands[:, beam] = reach_volts[beam] * shape
    return commands
