"""The slow side of tracking: the closure reference, and which fringe to sit on."""

import math

from ftcore.compiled import kernel
from ftcore.control.algebra import fill
from ftcore.control.closure import add_closures, best_reference, place_closures
from ftcore.control.core import Core, shift_estimate
from ftcore.control.geometry import across
from ftcore.control.group_delay import add_group_delay
from ftcore.control.white_light import find_correction, follow_zero, forget_zero, measure_errors


@kernel
def update_phase_closures(core: Core) -> None:
    """Set Φ_CP. Mobility freezes the choice of reference, once there has been a lock."""
    geometry, closures = core.geometry, core.phase_closures
    add_closures(closures, geometry, core.sensor.band_coherent, core.links.usable)
    if core.orders.mobility or not core.has_locked:
        reference = best_reference(geometry, core.links.power, core.reference)
        if reference != core.reference:
            _change_reference(core, reference)
    place_closures(closures, geometry, core.reference, geometry.wavelength_um / math.tau)


@kernel
def _change_reference(core: Core, reference: int) -> None:
    """The new reference's baselines lose their offsets, so the estimate takes them over."""
    geometry = core.geometry
    fill(core.shift_um, 0.0)
    for baseline in range(geometry.baselines):
        offset_um = core.phase_closures.offset_um[baseline]
        if geometry.first[baseline] == reference:
            core.shift_um[geometry.second[baseline]] = -offset_um
        elif geometry.second[baseline] == reference:
            core.shift_um[geometry.first[baseline]] = offset_um
    shift_estimate(core, core.shift_um)
    core.reference = reference


@kernel
def track_white_light(core: Core) -> None:
    """Compare the group delay with its prediction, and correct the estimate by whole fringes."""
    geometry, links, delay, white = core.geometry, core.links, core.group_delay, core.white_light
    _update_group_delays(core)
    measure_errors(white, geometry, delay, core.group_closures.offset_um)
    settled = True
    for baseline in range(geometry.baselines):
        settled &= bool(links.centred[baseline] or not delay.ready[baseline])
    if settled and not core.corrects_jumps:
        return
    # A baseline that is coming back returns to its old fringe before any new choice is made.
    free = core.orders.mobility and settled
    if find_correction(white, geometry, delay.weight, free):
        _correct(core)
        if free:
            forget_zero(white)
        return
    for baseline in range(geometry.baselines):
        links.centred[baseline] |= delay.ready[baseline]
    if free:
        follow_zero(white)


@kernel
def _update_group_delays(core: Core) -> None:
    geometry, delay = core.geometry, core.group_delay
    for baseline in range(geometry.baselines):
        if core.links.usable[baseline]:
            predicted_um = across(geometry, core.expected_um, baseline)
            predicted_um -= across(geometry, core.target_um, baseline)
            add_group_delay(delay, core.sensor, baseline, predicted_um, core.links.power[baseline])
    add_closures(core.group_closures, geometry, delay.cross, delay.ready)
    place_closures(core.group_closures, geometry, core.reference, delay.um_per_radian)


@kernel
def _correct(core: Core) -> None:
    geometry, fringes = core.geometry, core.white_light.fringes
    for telescope in range(geometry.telescopes):
        core.shift_um[telescope] = fringes[telescope] * geometry.wavelength_um
    was_centred = False
    window_frames = 0.0
    for baseline in range(geometry.baselines):
        if across(geometry, fringes, baseline) != 0:
            was_centred |= bool(core.links.centred[baseline])
            window_frames = max(window_frames, core.group_delay.window.count[baseline])
    shift_estimate(core, core.shift_um)
    fill(core.white_light.dispersion_um, math.nan)
    if was_centred:  # Otherwise this is part of finding the fringes, and no jump.
        # A jump is seen once it fills half of the window, and then the actuators must move.
        core.report.wrong_fringe_frames = round(window_frames / 2 + core.delay_lines.lead_frames)
        for telescope in range(geometry.telescopes):
            core.report.fringe_jump[telescope] = int(fringes[telescope])
