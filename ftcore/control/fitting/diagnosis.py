"""Why did the loop amplify? Measure the actuators' response from the dithered frames.

With the wrong response the dither leaks into the pseudo-open loop, and nothing can predict the
dither. So the right response is the one that makes the pseudo-open loop most predictable.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from ftcore.control.driving.response import SPARE_TAPS
from ftcore.control.fitting.design import Array
from ftcore.control.fitting.refusal import TooFewFramesError
from ftcore.control.fitting.series import Series, step_moments, whole_windows
from ftcore.control.geometry import mode_matrix

_LATENCIES_FRAMES = np.arange(-SPARE_TAPS, SPARE_TAPS + 0.01, 0.25)
_GAINS = np.geomspace(0.25, 4, 57)
_ORDER = 32
_MEASURED_ROWS = 3
_TAP_DOUBT = 0.1  # How far each tap may be from a plain delay and gain, rms.
_GAIN_DOUBT = 0.05  # The same for their sum, which a fast dither says little about.
_PASSES = 3
_HARMLESS_STEP_RESPONSE = 0.1
_HARMLESS_GAIN = 0.1
_MIN_LOG_LIKELIHOOD = 20.0  # and one more for each tap, to believe a new response


def diagnose(
    series: Series, commands_um: Array, believed: Array, calibrated: Array
) -> tuple[Array, Series]:
    """Return the likeliest (telescopes, taps) response, and the series that it implies."""
    telescopes, length = believed.shape
    rows = len(series.path_um)
    windows = whole_windows(series, _ORDER + length)
    # A filled row follows the believed response, so it is no evidence for or against that.
    windows = windows[series.measured[windows[:, None] - np.arange(_MEASURED_ROWS)].all(axis=1)]
    if len(windows) < rows / 4:
        raise TooFewFramesError
    # (rows, modes, telescopes, taps): what each tap, were it 1, would add to each mode's path.
    earlier_um = np.pad(commands_um, ((length, 0), (0, 0)))
    lagged_um = sliding_window_view(earlier_um, length, axis=0)[:rows, :, ::-1]
    to_modes = mode_matrix(telescopes) @ series.basis
    effects_um = np.einsum("rjt,jm->rmjt", lagged_um, to_modes).reshape(rows, -1, believed.size)
    residual_um = series.path_um + effects_um @ believed.ravel()

    guess = _delay_and_gain(residual_um, effects_um, windows, believed)
    taps = guess
    for _ in range(_PASSES):
        taps = _refine(residual_um, effects_um, windows, taps, guess)
    before, after = (
        _log_surprise(residual_um, effects_um @ one.ravel(), windows, np.ones(1))[0]
        for one in (believed, taps)
    )
    likelier = len(windows) * (before - after) / 2 > _MIN_LOG_LIKELIHOOD + believed.size
    if not likelier:
        taps = believed
    elif not differ_enough(taps, calibrated):
        taps = calibrated
    # After a break, the first rows lack the commands that came before them.
    settled = np.convolve(~series.follows, np.ones(length))[:rows] == 0
    return taps, series._replace(path_um=residual_um - effects_um @ taps.ravel(), follows=settled)


def differ_enough(taps: Array, believed: Array) -> bool:
    """Whether the difference could have made the loop amplify."""
    new, old = np.cumsum(taps, axis=1), np.cumsum(believed, axis=1)
    shape = np.abs(new / new[:, -1:] - old / old[:, -1:]).max()
    gain = np.abs(new[:, -1] / old[:, -1] - 1).max()
    return bool(shape > _HARMLESS_STEP_RESPONSE or gain > _HARMLESS_GAIN)


def _delayed(taps: Array, frames: float) -> Array:
    """Delay the step response, which keeps the sum when a tap would fall off either end."""
    edges = np.arange(taps.shape[1] + 1)
    steps = np.pad(np.cumsum(taps, axis=1), ((0, 0), (1, 0)))
    delayed = np.array([np.interp(edges - frames, edges, row) for row in steps])
    delayed[:, 0], delayed[:, -1] = 0.0, steps[:, -1]
    return np.diff(delayed, axis=1)


def _delay_and_gain(
    residual_um: Array, effects_um: Array, windows: NDArray[np.intp], believed: Array
) -> Array:
    """A coarse search, common to all actuators, that gets `_refine` to the right valley."""
    candidates = [_delayed(believed, frames) for frames in _LATENCIES_FRAMES]
    costs = [
        _log_surprise(residual_um, effects_um @ taps.ravel(), windows, _GAINS)
        for taps in candidates
    ]
    latency, gain = np.unravel_index(np.argmin(costs), np.shape(costs))
    return np.asarray(_GAINS[gain] * candidates[latency])


def _refine(
    residual_um: Array, effects_um: Array, windows: NDArray[np.intp], taps: Array, guess: Array
) -> Array:
    """Least squares for every tap, after whitening by the disturbance that `taps` implies."""
    telescopes, length = taps.shape
    normal = np.eye(taps.size) / _TAP_DOUBT**2
    normal += np.kron(np.eye(telescopes), np.ones((length, length))) / _GAIN_DOUBT**2
    right = normal @ guess.ravel()
    for mode in range(residual_um.shape[1]):
        open_loop_um = residual_um[:, mode] - effects_um[:, mode] @ taps.ravel()
        moments = step_moments(open_loop_um[:, None], windows, _ORDER)
        whitener = np.linalg.inv(moments + 1e-12 * np.eye(len(moments)))[0]
        whitener = np.convolve(whitener / np.sqrt(whitener[0]), [1, -1])
        both_um = np.c_[residual_um[:, mode], effects_um[:, mode]]
        lagged_um = sliding_window_view(both_um, len(whitener), axis=0)
        white = (lagged_um @ whitener[::-1])[windows - len(whitener) + 1]
        normal += white[:, 1:].T @ white[:, 1:]
        right += white[:, 1:].T @ white[:, 0]
    return np.asarray(np.linalg.solve(normal, right), float).reshape(taps.shape)


def _log_surprise(
    residual_um: Array, actuators_um: Array, windows: NDArray[np.intp], gains: Array
) -> Array:
    """For each gain, the log of the variance that autoregressions leave, summed over modes."""
    total = np.zeros(len(gains))
    mix = np.stack([np.ones_like(gains), -gains], axis=1)
    for pair in np.stack([residual_um.T, actuators_um.T], axis=2):
        moments = step_moments(pair, windows, _ORDER).reshape(_ORDER + 1, 2, _ORDER + 1, 2)
        mixed = np.einsum("ga,iajb,gb->gij", mix, moments, mix, optimize=True)
        mixed += 1e-12 * np.eye(_ORDER + 1)
        total += 2 * np.log(np.linalg.cholesky(mixed[:, ::-1, ::-1])[:, -1, -1])
    return total
