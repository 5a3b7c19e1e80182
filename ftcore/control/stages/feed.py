"""Feed the vibration sensors' readings to the filter, for as long as they help."""

import math

from ftcore.base.sensors import GLITCHING, IGNORED, LEARNING, USED
from ftcore.compiled import kernel
from ftcore.control.algebra import fill, fill_rows, mean
from ftcore.control.core import Core
from ftcore.control.estimating.feedforward import (
    add_step,
    age_sensed_path,
    follow_sensors,
    look_ahead,
    propagate_rest_alone,
    retrace,
)
from ftcore.control.estimating.model import is_sensed_rung
from ftcore.control.estimating.rivals import (
    WITH,
    WITHOUT,
    advance_rivals,
    count_gaps,
    distrust,
    hear_rival,
    start_rivals,
    weigh_rivals,
)
from ftcore.control.estimating.watchdog import is_gentle
from ftcore.control.sensing.readings import has_glitched, take_readings
from ftcore.control.stages.innovate import phase_error


@kernel
def uses_sensors(core: Core) -> bool:
    return is_sensed_rung(core.model, core.kalman.rung)


@kernel
def feed(core: Core) -> None:
    """Take this frame's readings, and move the prediction by the step that they tell of."""
    take_readings(core.screened, core.readings, core.model.sensor_forecast)
    for channel in range(len(core.readings)):
        _account_for(core, channel)
    fill(core.readings, math.nan)
    if not core.model.has_sensed_path:
        return
    feedforward = core.feedforward
    follow_sensors(feedforward, core.screened, core.model, core.kalman, 0)
    if feedforward.is_absurd:
        distrust(core.rivals)
    if uses_sensors(core):
        add_step(feedforward, core.kalman, core.kalman.estimate)
        look_ahead(feedforward, core.screened, core.model)
        common_um = mean(feedforward.step_um)
        for telescope in range(core.geometry.telescopes):
            core.expected_um[telescope] += feedforward.step_um[telescope] - common_um


@kernel
def _account_for(core: Core, channel: int) -> None:
    screened, model = core.screened, core.model
    fault, verdict = screened.fault[channel], model.sensor_verdict[channel]
    if fault == GLITCHING and verdict == USED:
        # Its gain may have leapt, and its readings would then seem sound again in a moment.
        model.sensor_verdict[channel] = LEARNING
        for lag in range(len(model.sensor_taps)):
            model.sensor_taps[lag, channel] = 0.0
        for lag in range(len(model.sensor_gain)):
            model.sensor_gain[lag, channel] = 0.0
    step = screened.steps[screened.head, channel]
    core.history.row.reading_steps[channel] = step if fault == USED else math.nan
    if not core.law.uses_sensors:
        verdict = IGNORED
    elif fault != USED:
        verdict = fault
    elif has_glitched(screened, channel):
        verdict = GLITCHING
    core.sensor_report.sensor_verdict[channel] = verdict
    core.sensor_report.sensor_readings[channel] = core.readings[channel]


@kernel
def judge_sensors(core: Core) -> None:
    """Before the command, so that a sensor that has begun to lie is left out of it."""
    if core.closed and core.model.has_sensed_path:
        _hear_rivals(core)
        if uses_sensors(core) and not core.rivals.trusted:
            core.kalman.rung -= core.model.ladder
    in_use = core.closed and uses_sensors(core)
    core.sensor_report.sensors_in_use = in_use
    core.sensor_report.sensor_ratio = core.model.sensor_ratio if in_use else 1.0


@kernel
def _hear_rivals(core: Core) -> None:
    rivals, kalman, weights = core.rivals, core.kalman, core.weights
    count_gaps(rivals, weights)
    for baseline in range(len(weights)):
        # Not the innovation, which on a faint star stays small however wrong the filter is.
        error_um = phase_error(core, baseline) if weights[baseline] > 0 else 0.0
        rivals.phase_errors_um[baseline] = error_um
    sensed_um = core.feedforward.path_um
    without = hear_rival(rivals, WITHOUT, kalman, core.geometry, sensed_um, weights)
    with_them = hear_rival(rivals, WITH, kalman, core.geometry, sensed_um, weights)
    weigh_rivals(rivals, without, with_them, kalman.modes)


@kernel
def choose_ladder(core: Core) -> None:
    """Once the rung has been chosen among the models of the whole path."""
    if core.rivals.trusted and not is_gentle(core.watchdog):
        core.kalman.rung += core.model.ladder


@kernel
def propagate_sensed(core: Core) -> None:
    if uses_sensors(core):
        propagate_rest_alone(core.feedforward, core.model, core.kalman)
    age_sensed_path(core.feedforward, core.kalman)
    advance_rivals(core.rivals, core.model, core.kalman)


@kernel
def adopt_sensed(core: Core) -> None:
    """Once a new model is in place."""
    if core.model.has_sensed_path:
        retrace(core.feedforward, core.screened, core.model, core.kalman)
        start_rivals(core.rivals, core.kalman, core.feedforward.path_um)
    else:
        distrust(core.rivals)
        if uses_sensors(core):
            core.kalman.rung -= core.model.ladder


@kernel
def restart_sensed(core: Core) -> None:
    """Once the filter has started again, from a path that stands still."""
    fill_rows(core.feedforward.path_um, 0.0)
    start_rivals(core.rivals, core.kalman, core.feedforward.path_um)
    choose_ladder(core)
