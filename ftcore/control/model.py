"""A disturbance model in the form that the step uses, and how to build one.

The paper's state has 150 lags of every telescope. Lags past the model's order never reach the
gain, and the mean path cannot be seen, so ours has order + 1 lags of N − 1 zero-mean *modes*.
Element lag·modes + mode is that mode's path, that many frames ago.
"""

import numpy as np
from numpy.typing import NDArray

from ftcore.calibration import Calibration
from ftcore.compiled import Floats2, Struct
from ftcore.compiled.lanes import padded
from ftcore.control.geometry import baseline_matrix, mode_matrix
from ftcore.control.settings import ControlSettings

Array = NDArray[np.float64]

# Before the first fit, a path's step is taken to persist for about 3 ms, with 30 nm of surprise
# each 1.1 ms. That is loose enough for vibrating telescopes and tight enough for S/N 2.
_PRIOR_PERSISTENCE_S = 3e-3
_PRIOR_SURPRISE_UM = 0.03
_PRIOR_PERIOD_S = 1.1e-3


class Model(Struct):
    serial: int  # how many fits have been adopted
    transition: Floats2  # (modes, states, padded): the dense top rows of A_L
    process_noise: Floats2  # (modes, modes) the corner of Q that is not zero
    command_gain: Floats2  # (telescopes, states, padded): the paper's −F, in µm of path


def lag_count(settings: ControlSettings) -> int:
    return settings.model_order + 1


def mean_delay_frames(calibration: Calibration) -> float:
    """Frames from a command to the middle of the actuators' response."""
    taps = calibration.actuator_response
    return float(np.mean(taps @ np.arange(1, taps.shape[1] + 1) / taps.sum(axis=1)))


def prior_baseline_model(calibration: Calibration, order: int) -> tuple[Array, Array]:
    """Return the (baselines, order) step coefficients and the variances used before any fit."""
    baselines = len(calibration.baselines)
    coefficients = np.zeros((baselines, order))
    coefficients[:, 0] = np.exp(-calibration.frame_period / _PRIOR_PERSISTENCE_S)
    variance = _PRIOR_SURPRISE_UM**2 * (calibration.frame_period / _PRIOR_PERIOD_S) ** 1.5
    return coefficients, np.full(baselines, variance)


def baselines_to_modes(
    telescopes: int, coefficients: Array, variances: Array
) -> tuple[Array, Array]:
    """Turn one autoregression for each baseline into one on the modes (eq. A_L and Q).

    Returns (order, modes, modes) coefficients and the (modes, modes) process noise. As printed,
    that noise gives each baseline twice its fitted variance.
    """
    seen = baseline_matrix(telescopes) @ mode_matrix(telescopes)
    return (
        np.einsum("bi,bl,bj->lij", seen, coefficients, seen) / telescopes,
        np.einsum("bi,b,bj->ij", seen, variances, seen) / telescopes,
    )


def path_transition(step_coefficients: Array) -> Array:
    """Integrate a model of steps into (modes, states) rows that predict paths: the appendix's g′.

    The terms add up to the identity, so a constant offset, such as a whole fringe, is kept.
    """
    modes = step_coefficients.shape[1]
    terms = np.concatenate([-np.eye(modes)[None], step_coefficients, np.zeros((1, modes, modes))])
    return np.hstack(list(np.diff(terms, axis=0)))


def predictors(transition: Array, horizon: int) -> Array:
    """(horizon, modes, states): the top rows of A_L, A_L², and so on."""
    modes = len(transition)
    rows = [transition]
    while len(rows) < horizon:
        shifted = np.pad(rows[-1][:, modes:], ((0, 0), (0, modes)))
        rows.append(rows[-1][:, :modes] @ transition + shifted)
    return np.array(rows)


def build_model(
    calibration: Calibration,
    settings: ControlSettings,
    step_coefficients: Array,
    process_noise: Array,
) -> Model:
    """Make the step's matrices from an autoregression on the modes' steps."""
    transition = path_transition(step_coefficients)
    ahead = settings.prediction_frames or max(round(mean_delay_frames(calibration)), 1)
    gain = -mode_matrix(calibration.telescopes) @ predictors(transition, ahead)[-1]  # eq. command
    return Model(
        transition=_pad(transition),
        process_noise=(process_noise + process_noise.T) / 2,
        command_gain=_pad(gain),
    )


def prior_model(calibration: Calibration, settings: ControlSettings) -> Model:
    prior = prior_baseline_model(calibration, lag_count(settings) - 1)
    return build_model(calibration, settings, *baselines_to_modes(calibration.telescopes, *prior))


def _pad(rows: Array) -> Array:
    return np.pad(rows, ((0, 0), (0, padded(rows.shape[1]) - rows.shape[1])))
