"""One frame of the control law, in the order of the paper's summary.

`respond` goes from pixels to the command. `prepare` then does what can wait until the command
has left. The live loop, the simulator and `Controller.step` all call these two.
"""

import math

from ftcore.compiled import Floats2, kernel
from ftcore.control.acquisition import review_links, search_for_fringes
from ftcore.control.actuators import delay_line_ahead, drive, offload
from ftcore.control.algebra import clamp, dot_rows, fill, mean, wrap
from ftcore.control.centring import track_white_light, update_phase_closures
from ftcore.control.closure import reset_closures
from ftcore.control.core import Core, shift_estimate, unlink
from ftcore.control.geometry import across
from ftcore.control.history import close_row, note_open_loop
from ftcore.control.integrator import age_integrator, integrate, reset_integrator
from ftcore.control.kalman import disturbance, propagate, reset_kalman, update_estimate
from ftcore.control.links import note_innovation
from ftcore.control.orders import advance_setpoint
from ftcore.control.reporting import write_report
from ftcore.control.response import age, delivered
from ftcore.control.search import reset_search, watch_flux
from ftcore.control.sensor import is_plausible, sense, set_corrector
from ftcore.control.white_light import forget_zero

SEEN, INVALID, MISSED = range(3)
_MAX_SNR = 1e4  # Keeps the ratio of weights within what doubles can factorise.


@kernel
def respond(core: Core, pixels: Floats2, quality: int) -> None:
    """Take (channels, outputs) electrons, and leave the command in `core.actuators.volts`.

    A frame that is invalid or was missed is a prediction-only step. No command went out for a
    missed frame, so the one before it stands.
    """
    valid = quality == SEEN and is_plausible(pixels)
    _obey(core)
    _expect(core)
    if valid:
        set_corrector(core.sensor, core.orders.curvature_rad, core.target_um)
        sense(core.sensor, core.geometry, pixels)
    if core.closed:
        _track(core, valid)
    if quality == MISSED:
        age(core.setpoint.response)
        age(core.actuators.response)
    else:
        _command(core)
    write_report(core, valid)


@kernel
def prepare(core: Core) -> None:
    """Propagate the state and its covariance to the next frame."""
    core.frame += 1
    if core.closed:
        close_row(core.history)
        age_integrator(core.integrator)
        if core.uses_kalman:
            propagate(core.kalman, core.model)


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


@kernel
def _start_afresh(core: Core) -> None:
    """Forget the fringes, but keep the model, and carry on from where the mirrors are."""
    for baseline in range(core.geometry.baselines):
        unlink(core, baseline)
    core.has_locked = False
    reset_kalman(core.kalman)
    reset_integrator(core.integrator)
    reset_search(core.search)
    reset_closures(core.phase_closures)
    reset_closures(core.group_closures)
    forget_zero(core.white_light)
    fill(core.white_light.dispersion_um, math.nan)
    for telescope in range(core.geometry.telescopes):
        piezo_um = core.actuators.response.recent_um[telescope, 0]
        core.actuators.wanted_um[telescope] = piezo_um
        core.shift_um[telescope] = -piezo_um - core.delay_lines.position_um[telescope]
    shift_estimate(core, core.shift_um)


@kernel
def _expect(core: Core) -> None:
    """Where the actuators are in this frame (eq. Xpropagation), and so where the paths should be."""
    for telescope in range(core.geometry.telescopes):
        core.target_um[telescope] = delivered(core.setpoint.response, telescope)
        core.actuator_um[telescope] = (
            delivered(core.actuators.response, telescope) + core.delay_lines.position_um[telescope]
        )
        if core.uses_kalman:
            expected_um = disturbance(core.kalman, telescope) + core.actuator_um[telescope]
        else:
            expected_um = core.target_um[telescope]
            expected_um += delivered(core.integrator.outstanding, telescope)
        core.expected_um[telescope] = expected_um


@kernel
def _track(core: Core, valid: bool) -> None:
    blind = core.orders.hold or not valid
    review_links(core, blind)
    if not blind:
        watch_flux(core.search, core.sensor, core.report.locked)
        update_phase_closures(core)
    _innovate(core)
    if core.uses_kalman:
        update_estimate(core.kalman, core.innovation_um, core.weights)
    else:
        integrate(core.integrator, core.geometry, core.innovation_um, core.weights)
    if not blind:
        track_white_light(core)
        search_for_fringes(core)


@kernel
def _innovate(core: Core) -> None:
    """wrap(Φ − Φ_CP − Φ̂) (eq. update) and its weight 1/σ² (eq. sigma) for each baseline."""
    geometry, links = core.geometry, core.links
    for baseline in range(geometry.baselines):
        expected_um = across(geometry, core.expected_um, baseline)
        innovation_um = weight = 0.0
        if links.usable[baseline]:
            phase_um = core.sensor.phase_um[baseline] - core.phase_closures.offset_um[baseline]
            innovation_um = wrap(phase_um - expected_um, geometry.wavelength_um)
            snr = min(core.sensor.snr[baseline], _MAX_SNR)
            weight = (math.tau * snr / geometry.wavelength_um) ** 2
            note_innovation(links, baseline, innovation_um / geometry.wavelength_um)
        core.innovation_um[baseline] = innovation_um
        core.weights[baseline] = weight
        open_loop_um = expected_um + innovation_um - across(geometry, core.actuator_um, baseline)
        note_open_loop(
            core.history, baseline, open_loop_um if links.linked[baseline] else math.nan, weight
        )


@kernel
def _command(core: Core) -> None:
    """Cancel the predicted disturbance and add the setpoint (eq. command), or park."""
    actuators, lines = core.actuators, core.delay_lines
    advance_setpoint(core.setpoint, core.orders, core.frame)
    if not core.closed:
        fill(actuators.wanted_um, 0.0)
        drive(actuators)
        return
    for telescope in range(core.geometry.telescopes):
        if core.uses_kalman:
            cancel_um = dot_rows(core.model.command_gain, telescope, core.kalman.estimate, 0)
        else:
            cancel_um = core.integrator.command_um[telescope]
        offset_um = core.setpoint.commanded_um[telescope] - delay_line_ahead(lines, telescope)
        actuators.wanted_um[telescope] = cancel_um + offset_um
    drive(actuators)
    if actuators.saturated and not core.uses_kalman:
        _unwind_integrator(core)
    if lines.range_um > 0:
        offload(lines, actuators.wanted_um)


@kernel
def _unwind_integrator(core: Core) -> None:
    """The Kalman filter knows the clipped command; an integrator has to be told."""
    wanted_um = core.actuators.wanted_um
    for telescope in range(len(wanted_um)):
        excess_um = wanted_um[telescope] - core.actuators.common_um
        excess_um -= clamp(excess_um, core.actuators.stroke_um)
        core.integrator.command_um[telescope] -= excess_um
