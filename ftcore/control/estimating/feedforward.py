"""The sensed path: what the vibration sensors say that each telescope's path has done.

The path is the sensed path plus a rest, and only the rest is left to the autoregression. The
sensed path is a known input, so the covariance never hears of it. The filter's state stays the
whole path, so the loop can do without the sensors from one frame to the next.
"""

import numpy as np

from ftcore.compiled import Floats1, Floats2, Ints1, Struct, kernel
from ftcore.compiled.lanes import padded
from ftcore.control.algebra import clamp, dot_rows, fill, fill_rows, mean
from ftcore.control.estimating.kalman import Kalman, push_lag
from ftcore.control.estimating.model import SHORT_LAGS, Model
from ftcore.control.sensing.readings import Readings, filter_steps

# What all telescopes share is cancelled too, since actuators that differ would turn its removal
# into a residual. But it is forgotten in time, so that no drift carries the mirrors off.
_COMMON_FRAMES = 100


class Feedforward(Struct):
    largest_step_um: float
    is_absurd: bool  # A step in this frame was larger than that.
    common_um: float  # of all telescopes' sensed paths
    telescope: Ints1  # (sensors,) from 0
    path_um: Floats2  # (1, states, padded) like the filter's estimate
    steps_um: Floats2  # (telescopes, SHORT_LAGS) newest first
    step_um: Floats1  # (telescopes,) in this frame
    ahead_um: Floats1  # (telescopes,) the command's part for the steps still to come
    by_channel: Floats2  # (1, sensors, padded) scratch

    def __init__(self, sensors: tuple[int, ...], kalman: Kalman, fringe_um: float) -> None:
        telescopes = len(kalman.to_telescopes)
        super().__init__(
            telescopes,
            largest_step_um=fringe_um,
            telescope=np.subtract(sensors, 1),
            path_um=np.zeros_like(kalman.estimate),
            steps_um=np.zeros((telescopes, SHORT_LAGS)),
            by_channel=np.zeros((1, padded(len(sensors)))),
        )


@kernel
def follow_sensors(
    feedforward: Feedforward, readings: Readings, model: Model, kalman: Kalman, age: int
) -> None:
    """Add the step of `age` frames ago to the newest lag of the sensed path."""
    step_um, steps_um = feedforward.step_um, feedforward.steps_um
    _by_telescope(feedforward, readings, model.sensor_taps, age, step_um)
    feedforward.is_absurd = False
    for telescope in range(len(step_um)):
        if not abs(step_um[telescope]) < feedforward.largest_step_um:
            feedforward.is_absurd, step_um[telescope] = True, 0.0
        for lag in range(SHORT_LAGS - 1, 0, -1):
            steps_um[telescope, lag] = steps_um[telescope, lag - 1]
        steps_um[telescope, 0] = step_um[telescope]
    feedforward.common_um += mean(step_um) - feedforward.common_um / _COMMON_FRAMES
    add_step(feedforward, kalman, feedforward.path_um)


@kernel
def add_step(feedforward: Feedforward, kalman: Kalman, paths_um: Floats2) -> None:
    for mode in range(kalman.modes):
        for telescope in range(len(feedforward.step_um)):
            share = kalman.to_telescopes[telescope, mode]
            paths_um[0, mode] += share * feedforward.step_um[telescope]


@kernel
def look_ahead(feedforward: Feedforward, readings: Readings, model: Model) -> None:
    ahead_um = feedforward.ahead_um
    _by_telescope(feedforward, readings, model.sensor_gain, 0, ahead_um)
    for telescope in range(len(ahead_um)):
        ahead_um[telescope] += dot_rows(
            model.sensed_step_gain, telescope, feedforward.steps_um, telescope
        )
        ahead_um[telescope] = clamp(ahead_um[telescope], feedforward.largest_step_um)


@kernel
def _by_telescope(
    feedforward: Feedforward, readings: Readings, taps: Floats2, age: int, total: Floats1
) -> None:
    filter_steps(readings, taps, age, feedforward.by_channel)
    fill(total, 0.0)
    for channel in range(len(feedforward.telescope)):
        total[feedforward.telescope[channel]] += feedforward.by_channel[0, channel]


@kernel
def sensed_command(feedforward: Feedforward, model: Model, kalman: Kalman, telescope: int) -> float:
    """What to add to −F·L, so that F acts on the rest alone and the sensed path is cancelled."""
    path_um = feedforward.common_um
    for mode in range(kalman.modes):
        path_um += kalman.to_telescopes[telescope, mode] * feedforward.path_um[0, mode]
    command_um = model.sensed_path_gain[telescope] * path_um + feedforward.ahead_um[telescope]
    gain = model.command_gain[kalman.rung]
    return float(command_um - dot_rows(gain, telescope, feedforward.path_um, 0))


@kernel
def propagate_rest_alone(feedforward: Feedforward, model: Model, kalman: Kalman) -> None:
    """Undo what `propagate` made of the sensed path. It stands still until the next readings."""
    for mode in range(kalman.modes):
        foretold_um = dot_rows(model.transition[kalman.rung], mode, feedforward.path_um, 0)
        kalman.estimate[0, mode] += feedforward.path_um[0, mode] - foretold_um


@kernel
def age_sensed_path(feedforward: Feedforward, kalman: Kalman) -> None:
    push_lag(kalman, feedforward.path_um)


@kernel
def retrace(feedforward: Feedforward, readings: Readings, model: Model, kalman: Kalman) -> None:
    """Between frames, work out the sensed path's past again, with a new model's taps."""
    common_um = feedforward.common_um
    fill_rows(feedforward.path_um, 0.0)
    for age in range(max(kalman.states // kalman.modes, SHORT_LAGS) - 1, -1, -1):
        follow_sensors(feedforward, readings, model, kalman, age)
        age_sensed_path(feedforward, kalman)
    feedforward.common_um = common_um
