"""From the estimate to the volts: cancel the disturbance, add the setpoint (eq. command)."""

from ftcore.compiled import kernel
from ftcore.control.actuators import delay_line_ahead, drive, offload
from ftcore.control.algebra import clamp, dot_rows
from ftcore.control.core import Core
from ftcore.control.orders import advance_setpoint
from ftcore.control.response import age, issue, through
from ftcore.control.watchdog import advance_dither


@kernel
def command(core: Core) -> None:
    """With the loop open, the command is to park."""
    actuators, lines, offset_um = core.actuators, core.delay_lines, core.offset_um
    advance_setpoint(core.setpoint, core.orders, core.frame)
    integrates = core.watchdog.fallen_back or not core.uses_kalman
    if core.watchdog.fallen_back:
        advance_dither(core.watchdog)
    for telescope in range(core.geometry.telescopes):
        offset_um[telescope] = core.setpoint.commanded_um[telescope]
        offset_um[telescope] -= delay_line_ahead(lines, telescope)
        cancel_um = _integrated(core, telescope) if integrates else _predicted(core, telescope)
        wanted_um = (cancel_um + offset_um[telescope]) / core.model.actuator_gain[telescope]
        actuators.wanted_um[telescope] = wanted_um if core.closed else 0.0
    drive(actuators)
    if actuators.saturated and integrates:
        _unwind_integrator(core)
    if core.closed and lines.offloads:
        offload(lines, actuators.wanted_um, core.search.sweeping)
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
def _integrated(core: Core, telescope: int) -> float:
    dither_um = core.watchdog.dither_um[telescope] if core.watchdog.fallen_back else 0.0
    return float(core.integrator.command_um[telescope] + dither_um)


@kernel
def _predicted(core: Core, telescope: int) -> float:
    """−F·L, and for `adaptive` an allowance for the commands that are still on their way."""
    model = core.model
    command_um = dot_rows(model.command_gain, telescope, core.kalman.estimate, 0)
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
