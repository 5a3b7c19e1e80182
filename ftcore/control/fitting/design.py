"""From an autoregression on the modes' steps to the matrices that the step uses."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ftcore.base.sensors import LEARNING, USED
from ftcore.calibration import Calibration
from ftcore.compiled.lanes import padded
from ftcore.control.driving.response import mean_delay_frames, unit_taps
from ftcore.control.estimating.model import SENSOR_LAGS, SHORT_LAGS, Model
from ftcore.control.fitting.gusts import with_gusts
from ftcore.control.geometry import mode_matrix
from ftcore.control.laws import Law
from ftcore.control.settings import ControlSettings

Array = NDArray[np.float64]

# Before the first fit, a path's step is taken to persist for about 3 ms, with 30 nm of surprise
# on a baseline each 1.1 ms. That is loose enough for vibrating telescopes and tight enough for
# S/N 2.
_PRIOR_PERSISTENCE_S = 3e-3
_PRIOR_SURPRISE_UM = 0.03
_PRIOR_PERIOD_S = 1.1e-3

# The plain model only has to unwrap the phase. Were a step to persist by over a half, the filter
# could settle on a speed of one fringe a frame, which no phase would contradict.
_PLAIN_PERSISTENCE = 0.45
_PLAIN_VARIANCE_OVER_PRIOR = 4.0

_MAX_ADAPTIVE_LAGS = 40  # More help a faint star, but the step's time goes as the square.
_MAX_ADAPTIVE_STATES = 280
_HORIZON_FRAMES = 16
STEP_PENALTY = 0.02  # The cost of a step in the command, against that of a residual.


class Autoregression(NamedTuple):
    coefficients: Array  # (order, modes, modes), on the steps of the modes' paths
    noise: Array  # (modes, modes) µm²
    noise_share: float = 1.0


class Sensed(NamedTuple):
    """What a fit learned of the vibration sensors. `Model` says what each array does."""

    verdicts: NDArray[np.int64]
    forecast: Array
    taps: Array
    gain: Array
    step_gain: Array
    ratio: float = 1.0
    rest: Autoregression | None = None  # of what the sensed path leaves
    rivals: tuple[Array, ...] = ()  # coefficients, as in an `Autoregression`

    @classmethod
    def nothing(cls, sensors: int, telescopes: int) -> "Sensed":
        taps = (np.zeros((lags, sensors)) for lags in (SHORT_LAGS, SENSOR_LAGS, SHORT_LAGS))
        forecast, long, gain = taps
        step_gain = np.zeros((telescopes, SHORT_LAGS))
        return cls(np.full(sensors, LEARNING), forecast, long, gain, step_gain)


def model_order(settings: ControlSettings, telescopes: int) -> int:
    """The order that the filter has room for."""
    if settings.model_order is not None:
        return settings.model_order
    if Law(settings).fits_jointly:
        return min(_MAX_ADAPTIVE_LAGS, _MAX_ADAPTIVE_STATES // (telescopes - 1)) - 1
    return 22


def prediction_frames(calibration: Calibration, settings: ControlSettings) -> int:
    """How far ahead `gravity` predicts: the paper's d."""
    return settings.prediction_frames or max(round(mean_delay_frames(calibration)), 1)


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
    caution: float = 1.0,
    sensors: tuple[int, ...] = (),
    sensed: Sensed | None = None,
) -> Model:
    """By default, with the prior and the calibrated taps. Caution makes the commands gentler."""
    fitted = fitted or prior(calibration, settings)
    taps = unit_taps(calibration) if taps is None else taps
    sensed = sensed or Sensed.nothing(len(sensors), calibration.telescopes)
    rungs, ladder = [(fitted.coefficients, fitted.noise)], 1
    if Law(settings).is_guarded:
        rungs = _ladder(fitted, calibration)
        ladder = len(rungs)
        if sensors:
            rungs += _ladder(sensed.rest, calibration) if sensed.rest else rungs
        rungs.append(_plain(prior(calibration, settings)))
    transitions = [path_transition(coefficients) for coefficients, _ in rungs]
    modes = mode_matrix(calibration.telescopes)
    if Law(settings).plans_ahead:
        on_future, memory_gain = plan_commands(taps, caution)
        futures = [modes @ predictors(one, on_future.shape[1]) for one in transitions]
        command_gain = np.einsum("jh,rhjs->rjs", on_future, futures)
    else:  # eq. command
        ahead = prediction_frames(calibration, settings)
        command_gain = -modes @ predictors(transitions[0], ahead)[-1:]
        on_future = memory_gain = np.zeros_like(taps)
    return Model(
        noise_share=fitted.noise_share,
        taps=taps,
        actuator_gain=taps.sum(axis=1),
        transition=_pad(np.array(transitions)),
        process_noise=[(noise + noise.T) / 2 for _, noise in rungs],
        command_gain=_pad(command_gain),
        memory_gain=memory_gain,
        ladder=ladder,
        sensed_path_gain=on_future.sum(axis=1),
        **_for_sensors(sensed, fitted),
    )


def _ladder(fitted: Autoregression, calibration: Calibration) -> list[tuple[Array, Array]]:
    first = fitted.coefficients, fitted.noise
    return [first, *with_gusts(*first, calibration.central_wavelength)]


def _for_sensors(sensed: Sensed, fitted: Autoregression) -> dict[str, Any]:
    rivals = np.zeros((2 if len(sensed.verdicts) else 0, *fitted.coefficients.shape))
    for rival, coefficients in zip(rivals, sensed.rivals, strict=False):
        rival[: len(coefficients)] = coefficients
    shape = -1, *path_transition(fitted.coefficients).shape
    return {
        "has_sensed_path": USED in sensed.verdicts,
        "sensor_ratio": sensed.ratio,
        "sensed_noise_share": (sensed.rest or fitted).noise_share,
        "sensor_verdict": sensed.verdicts,
        "sensor_taps": _pad(sensed.taps),
        "sensor_forecast": _pad(sensed.forecast),
        "sensor_gain": _pad(sensed.gain),
        "sensed_step_gain": sensed.step_gain,
        "rival_transition": _pad(np.reshape([path_transition(one) for one in rivals], shape)),
    }


def _plain(first: Autoregression) -> tuple[Array, Array]:
    coefficients = np.minimum(first.coefficients, _PLAIN_PERSISTENCE)
    return coefficients, _PLAIN_VARIANCE_OVER_PRIOR * first.noise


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
        rows.append(rows[-1][:, :modes] @ transition)
        rows[-1][:, :-modes] += rows[-2][:, modes:]
    return np.array(rows)


def plan_commands(taps: Array, caution: float) -> tuple[Array, Array]:
    """Each actuator's gains: (telescopes, frames) on the coming path, and on its last commands."""
    gains = [optimal_command(row / row.sum(), STEP_PENALTY * caution**2) for row in taps]
    on_future, on_commands = map(np.array, zip(*gains, strict=True))
    return on_future, on_commands


def optimal_command(taps: Array, step_penalty: float) -> tuple[Array, Array]:
    """The command that leaves one actuator the least residual over the coming frames.

    It is linear in the disturbance of those frames and in the recent commands, so this returns
    the gain on each. Sharing work between actuators that differ would gain 3 % more, but
    diverges when their taps are a little off.
    """
    length = len(taps)
    horizon = _HORIZON_FRAMES + length
    # Rows are coming frames. Columns are commands, from `length` frames ago to the horizon.
    lag = np.arange(horizon)[:, None] + length - np.arange(length + horizon)
    paths = np.append(taps, 0.0)[np.where((lag >= 0) & (lag < length), lag, -1)]
    steps = (lag == 0).astype(float) - (lag == 1)
    cost = paths.T @ paths + step_penalty * steps.T @ steps
    first = np.linalg.inv(cost[length:, length:])[0]
    return -first @ paths[:, length:].T, -(first @ cost[length:, :length])[::-1]


def _pad(rows: Array) -> Array:
    return np.pad(rows, [(0, 0)] * (rows.ndim - 1) + [(0, padded(rows.shape[-1]) - rows.shape[-1])])
