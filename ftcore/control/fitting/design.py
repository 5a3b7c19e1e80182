"""From an autoregression on the modes' steps to the matrices that the step uses."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ftcore.calibration import Calibration
from ftcore.compiled.lanes import padded
from ftcore.control.geometry import mode_matrix
from ftcore.control.model import Model
from ftcore.control.response import mean_delay_frames, unit_taps
from ftcore.control.settings import ControlSettings

Array = NDArray[np.float64]

# Before the first fit, a path's step is taken to persist for about 3 ms, with 30 nm of surprise
# on a baseline each 1.1 ms. That is loose enough for vibrating telescopes and tight enough for
# S/N 2.
_PRIOR_PERSISTENCE_S = 3e-3
_PRIOR_SURPRISE_UM = 0.03
_PRIOR_PERIOD_S = 1.1e-3

_MAX_ADAPTIVE_ORDER = 48
_MAX_ADAPTIVE_STATES = 280
_HORIZON_FRAMES = 16
# The cost of a command's step and of the path common to all telescopes, against a residual's.
_STEP_PENALTY = 0.02
_COMMON_PENALTY = 1.0


class Autoregression(NamedTuple):
    coefficients: Array  # (order, modes, modes), on the steps of the modes' paths
    noise: Array  # (modes, modes) µm²
    noise_share: float = 1.0


def model_order(settings: ControlSettings, telescopes: int) -> int:
    """The order that the filter has room for."""
    if settings.model_order is not None:
        return settings.model_order
    if settings.law == "adaptive":
        return min(_MAX_ADAPTIVE_ORDER, _MAX_ADAPTIVE_STATES // (telescopes - 1)) - 1
    return 22


def prior_of_a_baseline(calibration: Calibration) -> tuple[float, float]:
    """The first coefficient and the variance that stand until a fit replaces them."""
    period_s = calibration.frame_period
    variance = _PRIOR_SURPRISE_UM**2 * (period_s / _PRIOR_PERIOD_S) ** 1.5
    return float(np.exp(-period_s / _PRIOR_PERSISTENCE_S)), variance


def prior(calibration: Calibration, settings: ControlSettings) -> Autoregression:
    persistence, variance = prior_of_a_baseline(calibration)
    unit = np.eye(calibration.telescopes - 1)
    coefficients = np.zeros((model_order(settings, calibration.telescopes), *unit.shape))
    coefficients[0] = persistence * unit
    return Autoregression(coefficients, variance * unit)


def build_model(
    calibration: Calibration,
    settings: ControlSettings,
    fitted: Autoregression | None = None,
    taps: Array | None = None,
) -> Model:
    """By default, with the prior and the calibrated taps."""
    safe = prior(calibration, settings)
    fitted = fitted or safe
    taps = unit_taps(calibration) if taps is None else taps
    transition = path_transition(fitted.coefficients)
    modes = mode_matrix(calibration.telescopes)
    if settings.law == "adaptive":
        on_future, memory_gain = optimal_command(taps)
        future = modes @ predictors(transition, on_future.shape[2])
        command_gain = np.einsum("jkh,hks->js", on_future, future, optimize=True)
    else:  # eq. command
        ahead = settings.prediction_frames or max(round(mean_delay_frames(calibration)), 1)
        command_gain = -modes @ predictors(transition, ahead)[-1]
        memory_gain = np.zeros((len(taps), *taps.shape))
    return Model(
        tolerance=1.0,
        noise_share=fitted.noise_share,
        taps=taps,
        transition=_pad(transition),
        process_noise=(fitted.noise + fitted.noise.T) / 2,
        command_gain=_pad(command_gain),
        memory_gain=memory_gain,
        safe_transition=_pad(path_transition(safe.coefficients)),
        safe_process_noise=safe.noise,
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


def optimal_command(taps: Array) -> tuple[Array, Array]:
    """The command that leaves the least residual over the coming frames, through these taps.

    It is linear in the disturbance of those frames and in the recent commands, so this returns
    the two gains: (telescopes, telescopes, frames) and (telescopes, telescopes, taps).
    """
    telescopes, length = taps.shape
    horizon = _HORIZON_FRAMES + length
    # Columns run over each telescope's commands, from `length` frames ago to the horizon.
    span = length + horizon
    lag = np.arange(horizon)[:, None] + length - np.arange(span)
    paths = np.zeros((telescopes, horizon, telescopes, span))
    for telescope in range(telescopes):
        response = np.append(taps[telescope], 0.0)
        paths[telescope, :, telescope] = response[np.where((lag >= 0) & (lag < length), lag, -1)]
    paths = paths.reshape(telescopes * horizon, -1)
    steps = np.kron(np.eye(telescopes), (lag == 0).astype(float) - (lag == 1))
    weight = np.kron(np.eye(telescopes) - (1 - _COMMON_PENALTY) / telescopes, np.eye(horizon))
    cost = paths.T @ weight @ paths + _STEP_PENALTY * steps.T @ steps
    to_come = np.tile(np.arange(span) >= length, telescopes)
    first = np.linalg.solve(cost[np.ix_(to_come, to_come)], np.eye(to_come.sum())[:, ::horizon]).T
    on_future = -first @ paths[:, to_come].T @ weight
    on_recent = -first @ cost[np.ix_(to_come, ~to_come)]
    return (
        on_future.reshape(telescopes, telescopes, horizon),
        on_recent.reshape(telescopes, telescopes, length)[:, :, ::-1],
    )


def _pad(rows: Array) -> Array:
    return np.pad(rows, ((0, 0), (0, padded(rows.shape[1]) - rows.shape[1])))
