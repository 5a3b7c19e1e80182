"""Scan two beams through their fringes, and fit each pixel's amplitude and phase."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ftcore.calibration.limits import MAX_TAPS
from ftcore.commissioning.bench import Array, Bench, MeasurementError
from ftcore.commissioning.detector import Detector, ordinary

_REACH_FRINGES = 1.5
_LAGS_FRAMES = range(0, MAX_TAPS, 4)
_ITERATIONS = 12
_MIN_SNR = 4.0  # in one frame
_MIN_SIGNIFICANCE = 4.0  # Weaker fringes are set to zero, so as not to bring in that pixel's noise.


class PairScan(NamedTuple):
    """A pixel reads `mean + Re(conj(fringe) · exp(2πi path / λ))`."""

    fringe_adu: NDArray[np.complex128]  # (channels, outputs)
    second_sign: float  # of the second actuator's gain
    snr: float
    path_um: Array  # (frames,)
    light_adu: Array  # (frames, outputs) of the middle channel, to plot


def scan_pair(
    bench: Bench,
    detector: Detector,
    pair: tuple[int, int],
    um_per_volt: Array,
    wavelengths_um: Array,
    frames: int,
) -> PairScan:
    """Of `um_per_volt`, the first beam's sign is taken on trust, and the second's is found."""
    fringe_um = 1 / np.mean(1 / wavelengths_um)
    reach_volts = np.minimum(_REACH_FRINGES * fringe_um / np.abs(um_per_volt), bench.max_volts)
    take = bench.play(
        np.vstack([_triangle(bench, beam, reach_volts, frames // 2) for beam in pair])
    )
    light, valid = detector.light(take.pixels)
    light = light[valid]
    first_um, second_um = (take.volts[:, beam] * abs(um_per_volt[beam]) for beam in pair)
    first_um *= np.sign(um_per_volt[pair[0]])

    def commanded_um(sign: float, lag: int) -> Array:
        return np.asarray(np.roll(first_um - sign * second_um, lag)[valid])

    sign, lag = min(
        ((sign, lag) for sign in (1.0, -1.0) for lag in _LAGS_FRAMES),
        key=lambda guess: np.square(_fit(light, commanded_um(*guess), wavelengths_um)[1]).sum(),
    )
    # The commands give only a start. Lag, hysteresis and vibration are in the paths that the
    # fringes themselves give.
    path_um = commanded_um(sign, lag)
    for iteration in range(_ITERATIONS):
        fringe, errors = _fit(light, path_um, wavelengths_um)
        path_um = path_um + _path_error_um(fringe, errors, path_um, wavelengths_um)
        if iteration == _ITERATIONS // 2:
            kept = ordinary(errors)
            light, path_um = light[kept], path_um[kept]
    fringe, errors = _fit(light, path_um, wavelengths_um)

    variance = errors.var(axis=0) + 1e-12 * np.abs(fringe).max() ** 2 + 1e-300
    snr = math.sqrt(np.sum(np.abs(fringe) ** 2 / variance) / 2)
    if not snr >= _MIN_SNR:
        raise MeasurementError(
            f"beams {pair[0] + 1} and {pair[1] + 1} give fringes of S/N {snr:.1f}, and "
            f"{_MIN_SNR:g} is needed. Check the lamp's brightness, and that shutters and "
            "actuators are numbered alike."
        )
    fringe[np.abs(fringe) ** 2 < _MIN_SIGNIFICANCE**2 * 2 * variance / len(light)] = 0
    return PairScan(fringe, sign, snr, path_um, light[:, len(wavelengths_um) // 2])


def _triangle(bench: Bench, beam: int, reach_volts: Array, frames: int) -> Array:
    """From zero to each end and back."""
    frames = max(frames, math.ceil(4 * reach_volts[beam] / bench.step_volts[beam]) + 1)
    commands = np.zeros((frames, bench.telescopes))
    shape = np.interp(np.linspace(0, 4, frames), [0, 1, 3, 4], [0, 1, -1, 0])
    commands[:, beam] = reach_volts[beam] * shape
    return commands


def _fit(
    light: Array, path_um: Array, wavelengths_um: Array
) -> tuple[NDArray[np.complex128], Array]:
    """Each pixel's fringe, and the (frames, channels, outputs) errors, given the paths."""
    phase = math.tau * path_um / wavelengths_um[:, None]
    waves = np.stack([np.cos(phase), np.sin(phase), np.ones_like(phase)], axis=1)
    by_channel = light.swapaxes(0, 1)
    parts = np.linalg.pinv(waves @ waves.mT) @ (waves @ by_channel)
    return parts[:, 0] + 1j * parts[:, 1], (by_channel - waves.mT @ parts).swapaxes(0, 1)


def _path_error_um(
    fringe: NDArray[np.complex128], errors: Array, path_um: Array, wavelengths_um: Array
) -> Array:
    """How far each frame's own phase is from `path_um`, given the fringes."""
    response = np.stack([fringe.real, fringe.imag], axis=1)
    surprise = errors.swapaxes(0, 1) @ np.linalg.pinv(response, 1e-6)
    expected = np.exp(1j * math.tau * path_um / wavelengths_um[:, None])
    turn = 1 + (surprise[..., 0] + 1j * surprise[..., 1]) / expected
    weight = np.linalg.svd(response, compute_uv=False)[:, -1] ** 2  # A channel needs both parts.
    return np.asarray(np.angle(weight @ turn) / (math.tau * np.mean(1 / wavelengths_um)))
