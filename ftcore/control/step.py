"""One frame of the control law, in the order of the paper's summary.

`observe` turns pixels into phases, and `act` those into the command. Vibration sensors are read
between the two, as late as can be. `prepare` then does what can wait until the command has left.
The live loop, the simulator and `Controller.step` all call these three.
"""

import math

from ftcore.compiled import Floats2, kernel
from ftcore.control.algebra import fill, mean
from ftcore.control.core import Core, rest_on_mirrors, shift_estimate
from ftcore.control.driving.delay_lines import begin_move_by_hand, follow_move_by_hand
from ftcore.control.driving.response import delivered, through
from ftcore.control.estimating.history import close_row, note_baseline, note_filter
from ftcore.control.estimating.integrator import age_integrator, integrate
from ftcore.control.estimating.kalman import disturbance, propagate, update_estimate
from ftcore.control.estimating.rivals import update_tethered
from ftcore.control.finding.envelope import clear_envelope
from ftcore.control.finding.roamers import watch_flux
from ftcore.control.finding.route import restart_lap
from ftcore.control.finding.white_light import forget_zero
from ftcore.control.geometry import across
from ftcore.control.sensing.closure import reset_closures
from ftcore.control.sensing.sensor import screen, sense, set_corrector
from ftcore.control.stages.acquire import forget_fringes, review_links
from ftcore.control.stages.centre import track_white_light, update_phase_closures
from ftcore.control.stages.command import command, repeat_command
from ftcore.control.stages.feed import (
    feed,
    judge_sensors,
    propagate_sensed,
    restart_sensed,
    uses_sensors,
)
from ftcore.control.stages.guard import guard
from ftcore.control.stages.innovate import innovate, reject_outliers
from ftcore.control.stages.report import write_report
from ftcore.control.stages.search import search_for_fringes

SEEN, INVALID, MISSED = range(3)


@kernel
def respond(core: Core, pixels: Floats2, quality: int) -> None:
    """Both halves, for a caller with no readings to take between them."""
    act(core, observe(core, pixels, quality))


@kernel
def observe(core: Core, pixels: Floats2, quality: int) -> int:
    """Take (channels, outputs) electrons. Return their quality, now that they have been seen."""
    valid = quality == SEEN and screen(core.sensor, pixels)
    _obey(core)
    _expect(core)
    if valid:
        set_corrector(core.sensor, core.orders.curvature_rad, core.target_um)
        sense(core.sensor, core.geometry)
    return INVALID if quality == SEEN and not valid else quality


@kernel
def act(core: Core, quality: int) -> None:
    """Take `core.readings`, and leave the command in `core.actuators.volts`.

    A frame that is invalid or was missed is a prediction-only step.
    """
    valid = quality == SEEN
    if len(core.readings):
        feed(core)
    if core.closed:
        _track(core, blind=core.orders.hold or not valid)
    if len(core.readings):
        judge_sensors(core)
    if quality == MISSED:
        repeat_command(core)
    else:
        command(core)
    write_report(core, valid)


@kernel
def prepare(core: Core) -> None:
    """Propagate the state and its covariance to the next frame."""
    if core.closed:
        _note_history(core)
        age_integrator(core.integrator)
        if core.law.is_guarded:
            guard(core)
        if core.law.predicts:
            propagate(core.kalman, core.model)
        if core.model.has_sensed_path:
            propagate_sensed(core)
    core.frame += 1


@kernel
def _obey(core: Core) -> None:
    orders = core.orders
    for telescope in range(core.geometry.telescopes):
        core.report.fringe_jump[telescope] = 0
    core.report.wrong_fringe_frames = 0
    broken = not math.isfinite(mean(core.actuators.wanted_um))
    if core.closed != orders.closed or core.acquisition != orders.acquisition or broken:
        core.closed = orders.closed
        core.acquisition = orders.acquisition
        _start_afresh(core)
    if orders.move_serial != core.delay_lines.move_serial or core.delay_lines.is_moved_by_hand:
        _move_by_hand(core)


@kernel
def _start_afresh(core: Core) -> None:
    """Forget the fringes, but keep the model, and carry on from where the mirrors are."""
    forget_fringes(core)
    reset_closures(core.phase_closures)
    reset_closures(core.group_closures)
    forget_zero(core.white_light)
    fill(core.white_light.dispersion_um, math.nan)
    rest_on_mirrors(core, 0.0)
    restart_sensed(core)


@kernel
def _move_by_hand(core: Core) -> None:
    """The search gives way, and its centre moves with the lines."""
    lines = core.delay_lines
    if core.orders.move_serial != lines.move_serial:
        begin_move_by_hand(lines, core.orders.move_serial, core.orders.move_um)
        if lines.is_moved_by_hand:
            restart_lap(core.search)
            clear_envelope(core.envelope)
    follow_move_by_hand(lines, core.shift_um)
    shift_estimate(core, core.shift_um)


@kernel
def _expect(core: Core) -> None:
    """Where the actuators are in this frame (eq. Xpropagation), and so the paths too."""
    for telescope in range(core.geometry.telescopes):
        core.target_um[telescope] = delivered(core.setpoint.response, telescope)
        piezo_um = through(core.model.taps, core.actuators.response, telescope)
        core.actuator_um[telescope] = piezo_um + core.delay_lines.position_um[telescope]
        if core.law.predicts:
            expected_um = disturbance(core.kalman, telescope) + core.actuator_um[telescope]
        else:
            expected_um = core.target_um[telescope]
            expected_um += delivered(core.integrator.outstanding, telescope)
        core.expected_um[telescope] = expected_um


@kernel
def _track(core: Core, blind: bool) -> None:
    review_links(core, blind)
    if not blind:
        watch_flux(core.search, core.sensor, core.report.locked, core.links.in_use)
        if core.law.rejects_outliers:
            reject_outliers(core)
        update_phase_closures(core)
    innovate(core)
    if uses_sensors(core):
        share = core.model.sensed_noise_share
        update_tethered(core.rivals, core.kalman, core.innovation_um, core.weights, share)
    elif core.law.predicts:
        update_estimate(core.kalman, core.innovation_um, core.weights, core.model.noise_share)
    else:
        integrate(core.integrator, core.geometry, core.innovation_um, core.weights)
    if not blind:
        track_white_light(core)
        if not core.delay_lines.is_moved_by_hand:
            search_for_fringes(core)


@kernel
def _note_history(core: Core) -> None:
    geometry, history = core.geometry, core.history
    for baseline in range(geometry.baselines):
        innovation_um = core.innovation_um[baseline]
        path_um = across(geometry, core.expected_um, baseline) + innovation_um
        path_um -= across(geometry, core.actuator_um, baseline)
        linked = core.links.linked[baseline]
        weight = core.weights[baseline]
        note_baseline(history, baseline, path_um if linked else math.nan, innovation_um, weight)
    row = history.row
    row.frame = core.frame
    row.episode = core.watchdog.episode
    row.fallen_back = core.watchdog.fallen_back
    note_filter(history, core.kalman)
    for telescope in range(geometry.telescopes):
        row.group[telescope] = core.links.group[telescope]
        row.command_um[telescope] = core.actuators.response.recent_um[telescope, 0]
    close_row(history)
