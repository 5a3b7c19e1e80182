"""From the estimate to the volts: cancel the disturbance, add the setpoint (eq. command)."""

from ftcore.compiled import kernel
from ftcore.control.algebra import clamp, dot_rows, mean
from ftcore.control.core import Core, shift_estimate
from ftcore.control.driving.actuators import drive
from ftcore.control.driving.delay_lines import (
    delay_line_ahead,
    follow_carried_move,
    mean_of_group,
    offload,
    step_by_hand,
)
from ftcore.control.driving.orders import advance_setpoint
from ftcore.control.driving.response import age, issue, through
from ftcore.control.estimating.feedforward import sensed_command
from ftcore.control.estimating.kalman import disturbance
from ftcore.control.estimating.model import is_sensed_rung
from ftcore.control.estimating.watchdog import advance_dither, is_gentle


@kernel
def command(core: Core) -> None:
    """With the loop open, the command is to park."""
    actuators, lines, offset_um = core.actuators, core.delay_lines, core.offset_um
    if core.closed:
        _follow_delay_lines(core)
    waits_for_room = actuators.is_short and lines.offloads
    advance_setpoint(core.setpoint, core.orders, core.frame, actuators, waits_for_room)
    if core.watchdog.fallen_back:
        advance_dither(core.watchdog)
    for telescope in range(core.geometry.telescopes):
        offset_um[telescope] = core.setpoint.commanded_um[telescope]
        offset_um[telescope] -= delay_line_ahead(lines, telescope)
        if core.watchdog.fallen_back:
            offset_um[telescope] += core.watchdog.dither_um[telescope]
        wanted_um = _cancelling(core, telescope) + offset_um[telescope]
        wanted_um /= core.model.actuator_gain[telescope]
        actuators.wanted_um[telescope] = wanted_um if core.closed else 0.0
    drive(actuators)
    if actuators.saturated and not core.law.predicts:
        _unwind_integrator(core)
    if lines.is_moved_by_hand:
        step_by_hand(lines)
    if core.closed and lines.offloads:
        offload(lines, actuators.wanted_um, core.links.group, core.search.on_lap)
    for telescope in range(core.geometry.telescopes):
        offset_um[telescope] -= actuators.common_um * core.model.actuator_gain[telescope]
    issue(core.offsets, offset_um)


@kernel
def repeat_command(core: Core) -> None:
    """No command went out for a missed frame, so the one before it stands."""
    age(core.setpoint.response)
    age(core.actuators.response)
    age(core.offsets)


@kernel
def _follow_delay_lines(core: Core) -> None:
    """Keep the piezos of a group that the lines are carrying in the middle of the others'."""
    lines, group, wanted_um = core.delay_lines, core.links.group, core.actuators.wanted_um
    if not follow_carried_move(lines, group, core.shift_um):
        return
    for telescope in range(len(group)):
        if lines.under_way[telescope]:
            aside_um = mean_of_group(wanted_um, group, telescope) - mean(wanted_um)
            core.shift_um[telescope] += lines.gain * aside_um
    shift_estimate(core, core.shift_um)


@kernel
def _cancelling(core: Core, telescope: int) -> float:
    if not core.law.predicts:
        return float(core.integrator.command_um[telescope])
    return _gentle(core, telescope) if is_gentle(core.watchdog) else _predicted(core, telescope)


@kernel
def _gentle(core: Core, telescope: int) -> float:
    """Integrate the residual that the filter has unwrapped, which stands any wrong response.

    Even a correction of whole fringes goes this slowly. Made at once through the wrong taps, it
    would put the filter out by another fringe.
    """
    residual_um = disturbance(core.kalman, telescope)
    residual_um += core.actuator_um[telescope] - mean(core.actuator_um)
    residual_um -= core.target_um[telescope] - mean(core.target_um)
    gain = core.model.actuator_gain[telescope]
    last_um = gain * core.actuators.response.recent_um[telescope, 0]
    last_um -= core.offsets.recent_um[telescope, 0]
    # Commands are divided by the measured gain. That may be what is wrong, so never rely on it
    # to be low.
    share = core.integrator.gain * min(gain, 1.0)
    return float(last_um - share * clamp(residual_um, core.geometry.wavelength_um))


@kernel
def _predicted(core: Core, telescope: int) -> float:
    """−F·L, and for `adaptive` an allowance for the commands that are still on their way."""
    model, kalman = core.model, core.kalman
    command_um = dot_rows(model.command_gain[kalman.rung], telescope, kalman.estimate, 0)
    if is_sensed_rung(model, kalman.rung):
        command_um += sensed_command(core.feedforward, model, kalman, telescope)
    issued_um = through(model.memory_gain, core.actuators.response, telescope)
    command_um += issued_um * model.actuator_gain[telescope]
    return float(command_um - through(model.memory_gain, core.offsets, telescope))


@kernel
def _unwind_integrator(core: Core) -> None:
    """The Kalman filter knows the clipped command; an integrator has to be told."""
    wanted_um = core.actuators.wanted_um
    for telescope in range(len(wanted_um)):
        excess_um = wanted_um[telescope] - core.actuators.common_um
        excess_um -= clamp(excess_um, core.actuators.stroke_um)
        core.integrator.command_um[telescope] -= excess_um
