"""Work out the loop's state, and fill in the frame's report."""

import math

from ftcore.base.state import HOLDING, IDLE, SEARCHING, TRACKING
from ftcore.compiled import kernel
from ftcore.control.algebra import wrap
from ftcore.control.core import Core
from ftcore.control.finding.links import LOST_AFTER_FRAMES, are_one_group
from ftcore.control.geometry import across, label_groups
from ftcore.control.stages.innovate import phase_error


@kernel
def write_report(core: Core, valid: bool) -> None:
    report = core.report
    report.frame = core.frame
    report.valid = valid
    report.mobility = core.orders.mobility
    report.hold = core.orders.hold
    core.saturated_frames = core.saturated_frames + 1 if core.actuators.saturated else 0
    report.saturated = core.actuators.saturated or core.search.out_of_reach
    core.search.out_of_reach = False
    report.fallen_back = core.watchdog.fallen_back
    report.state = _judge_state(core)
    report.reference = core.reference
    report.model_serial = core.model.serial
    report.orders_serial = core.orders.serial
    if core.setpoint.settled:
        report.settled_serial = core.orders.serial
    if not core.delay_lines.is_moved_by_hand:
        report.moved_serial = core.delay_lines.move_serial
    for baseline in range(core.geometry.baselines):
        _report_baseline(core, baseline, valid)
    for telescope in range(core.geometry.telescopes):
        report.in_use[telescope] = core.links.in_use[telescope]
        report.locked_group[telescope] = core.links.locked_group[telescope]
        report.flux[telescope] = core.sensor.flux[telescope] if valid else math.nan
        report.setpoint_um[telescope] = core.setpoint.steady_um[telescope]
        report.target_um[telescope] = core.target_um[telescope]
        report.delay_line_um[telescope] = core.delay_lines.position_um[telescope]
        report.actuator_um[telescope] = (
            core.actuator_um[telescope] - report.delay_line_um[telescope]
        )
        report.volts[telescope] = core.actuators.volts[telescope]


@kernel
def _judge_state(core: Core) -> int:
    label_groups(core.geometry, core.links.centred, core.links.locked_group)
    _mark_locked(core)
    if not core.closed:
        return IDLE
    if core.orders.hold or core.saturated_frames > LOST_AFTER_FRAMES:
        return HOLDING
    if are_one_group(core.links, core.links.locked_group):
        core.has_locked = True
        return TRACKING
    return SEARCHING if core.search.on_lap or not core.has_locked else HOLDING


@kernel
def _mark_locked(core: Core) -> None:
    """A telescope is locked if it is on the white-light fringe with at least one other."""
    geometry, locked = core.geometry, core.report.locked
    for telescope in range(geometry.telescopes):
        locked[telescope] = False
    for baseline in range(geometry.baselines):
        if core.links.centred[baseline]:
            locked[geometry.first[baseline]] = locked[geometry.second[baseline]] = True


@kernel
def _report_baseline(core: Core, baseline: int, valid: bool) -> None:
    report, geometry, delay = core.report, core.geometry, core.group_delay
    usable = core.links.usable[baseline]
    target_um = across(geometry, core.target_um, baseline)
    seen = valid and geometry.measured[baseline]
    phase_um = core.sensor.phase_um[baseline] if seen else math.nan
    residual_um = core.sensor.phase_um[baseline] - core.phase_closures.offset_um[baseline]
    group_delay_um = delay.measured_um[baseline] - core.group_closures.offset_um[baseline]
    report.usable[baseline] = usable
    report.snr[baseline] = core.sensor.snr[baseline] if seen else math.nan
    report.phase_um[baseline] = phase_um
    report.residual_um[baseline] = (
        wrap(residual_um - target_um, geometry.wavelength_um) if usable else math.nan
    )
    report.predicted_um[baseline] = across(geometry, core.expected_um, baseline)
    report.group_delay_um[baseline] = group_delay_um if delay.ready[baseline] else math.nan
    report.dispersion_um[baseline] = core.white_light.dispersion_um[baseline]
    open_loop_um = report.predicted_um[baseline] - across(geometry, core.actuator_um, baseline)
    report.open_loop_um[baseline] = (
        open_loop_um + phase_error(core, baseline) if usable else math.nan
    )
