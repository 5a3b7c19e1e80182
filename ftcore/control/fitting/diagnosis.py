"""Why did the loop amplify? Measure the actuators' latency and gain from the dithered frames."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ftcore.control.fitting.design import Array
from ftcore.control.fitting.refusal import TooFewFramesError
from ftcore.control.fitting.series import Series, step_moments, whole_windows
from ftcore.control.geometry import mode_matrix
from ftcore.control.response import SPARE_TAPS

_LATENCIES_FRAMES = np.arange(-SPARE_TAPS, SPARE_TAPS + 0.01, 0.125)
_GAINS = np.geomspace(0.25, 4, 113)
_ORDER = 16
_MIN_LOG_LIKELIHOOD = 20.0
# Smaller errors than these do not make a loop amplify.
_HARMLESS_FRAMES = 0.2
_HARMLESS_GAIN = 0.15


class Diagnosis(NamedTuple):
    """How the actuators differ from their calibration."""

    latency_frames: float = 0.0
    gain: float = 1.0

    def taps(self, calibrated: Array) -> Array:
        """Delay the step response, which keeps the sum when a tap would fall off either end."""
        frames = np.arange(calibrated.shape[1] + 1)
        steps = np.pad(np.cumsum(calibrated, axis=1), ((0, 0), (1, 0)))
        delayed = np.array([np.interp(frames - self.latency_frames, frames, row) for row in steps])
        delayed[:, 0], delayed[:, -1] = 0.0, steps[:, -1]
        return np.asarray(self.gain * np.diff(delayed, axis=1))

    def differs_from(self, other: "Diagnosis") -> bool:
        return bool(
            abs(self.latency_frames - other.latency_frames) > _HARMLESS_FRAMES
            or abs(self.gain / other.gain - 1) > _HARMLESS_GAIN
        )


def diagnose(
    series: Series, commands_um: Array, calibrated: Array, believed: Diagnosis
) -> tuple[Diagnosis, Series]:
    """Return the response that makes the pseudo-open loop most predictable, and that loop.

    With the wrong response the dither leaks into it, and nothing can predict the dither.
    """
    to_modes = mode_matrix(len(calibrated)) @ series.basis

    def actuators_um(diagnosis: Diagnosis) -> Array:
        paths = [
            np.convolve(commands, np.r_[0, taps])[: len(series.path_um)]
            for commands, taps in zip(commands_um.T, diagnosis.taps(calibrated), strict=True)
        ]
        return np.asarray(np.transpose(paths) @ to_modes)

    windows = whole_windows(series, _ORDER + calibrated.shape[1])
    if len(windows) < len(series.measured) / 4:
        raise TooFewFramesError
    residual_um = series.path_um + actuators_um(believed)
    costs = np.array(
        [
            _log_surprise(residual_um, actuators_um(Diagnosis(latency)), windows, _GAINS)
            for latency in _LATENCIES_FRAMES
        ]
    )
    unchanged = _log_surprise(residual_um, actuators_um(believed), windows, np.ones(1))[0]
    # Taps near zero make some advances alike, so of equals take the least.
    costs += 1e-6 * np.abs(_LATENCIES_FRAMES)[:, None]
    latency, gain = np.unravel_index(np.argmin(costs), costs.shape)
    found = Diagnosis(float(_LATENCIES_FRAMES[latency]), float(_GAINS[gain]))
    if len(windows) * (unchanged - costs.min()) / 2 < _MIN_LOG_LIKELIHOOD:
        found = believed
    # The first rows lack the commands that came before them.
    follows = series.follows & (np.convolve(~series.follows, np.ones(len(calibrated[0]))) == 0)[
        : len(series.follows)
    ]
    return found, series._replace(path_um=residual_um - actuators_um(found), follows=follows)


def _log_surprise(residual_um: Array, actuators_um: Array, windows: NDArray[np.intp], gains: Array) -> Array:
    """For each gain, the log of the variance that autoregressions leave, summed over modes."""
    total = np.zeros(len(gains))
    mix = np.stack([np.ones_like(gains), -gains], axis=1)
    for pair in np.stack([residual_um.T, actuators_um.T], axis=2):
        moments = step_moments(pair, windows, _ORDER).reshape(_ORDER + 1, 2, _ORDER + 1, 2)
        mixed = np.einsum("ga,iajb,gb->gij", mix, moments, mix, optimize=True)
        mixed += 1e-12 * np.eye(_ORDER + 1)
        total += 2 * np.log(np.linalg.cholesky(mixed[:, ::-1, ::-1])[:, -1, -1])
    return total
