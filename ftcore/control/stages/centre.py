"""The slow side of tracking: the closure reference, and which fringe to sit on."""

import math

from ftcore.compiled import kernel
from ftcore.control.algebra import fill
from ftcore.control.core import Core, shift_estimate
from ftcore.control.finding.white_light import (
    find_correction,
    follow_zero,
    forget_zero,
    measure_errors,
    set_deviation,
)
from ftcore.control.geometry import across, reach_across
from ftcore.control.sensing.closure import add_closures, best_reference, place_closures
from ftcore.control.sensing.group_delay import (
    add_to_adaptive_window,
    add_to_fixed_window,
    note_scatter,
)

# When free to choose, change fringe a little past the half, so that a tie does not chatter.
_HYSTERESIS = 0.1
# Correcting a real jump leaves no error. Correcting a drift leaves half a fringe the other way,
# which noise must not then undo.
_UNDECIDED_HYSTERESIS = 0.4
_ZERO_MEMORY_S = 1.0
# `adaptive` follows drift over this time, or this many group-delay windows if that is longer.
_DRIFT_MEMORY_S = 0.1
_DRIFT_WINDOWS = 10
# A correction empties the window. One that is slower to fill than this could miss further slips.
_MAX_UNCHECKED_FRAMES = 150


@kernel
def update_phase_closures(core: Core) -> None:
    """Set Φ_CP. Mobility freezes the choice of reference, once there has been a lock."""
    geometry, closures = core.geometry, core.phase_closures
    add_closures(closures, core.sensor.band_coherent, core.links.usable)
    if core.orders.mobility or not core.has_locked:
        reference = best_reference(geometry, core.links.power, core.reference)
        if reference != core.reference:
            _change_reference(core, reference)
    place_closures(closures, core.reference, geometry.wavelength_um / math.tau)


@kernel
def _change_reference(core: Core, reference: int) -> None:
    """The baselines of the new reference's tree lose their offsets, so the estimate takes them."""
    geometry = core.geometry
    fill(core.shift_um, math.nan)
    core.shift_um[reference] = 0.0
    for branch in range(geometry.telescopes - 1):
        baseline = geometry.trees[reference, branch]
        reach_across(geometry, core.shift_um, baseline, core.phase_closures.offset_um[baseline])
    shift_estimate(core, core.shift_um)
    core.reference = reference


@kernel
def track_white_light(core: Core) -> None:
    """Compare the group delay with its prediction, and correct the estimate by whole fringes."""
    geometry, links, delay, white = core.geometry, core.links, core.group_delay, core.white_light
    _update_group_delays(core)
    measure_errors(white, geometry, delay, core.group_closures.offset_um)
    if white.settling_frames > 0:
        white.settling_frames -= 1
        return
    settled = True
    for baseline in range(geometry.baselines):
        settled &= bool(links.centred[baseline] or not delay.ready[baseline])
    if settled and not core.corrects_jumps:
        return
    # A baseline that is coming back returns to its old fringe before any new choice is made.
    free = core.orders.mobility and settled
    corrected = (
        _follow_drift(core, free) if core.law.follows_drift else _follow_the_paper(core, free)
    )
    # A short stroke reaches the fringe that was chosen only once the delay lines have made room.
    if not (corrected or (core.actuators.is_short and core.actuators.saturated)):
        for baseline in range(geometry.baselines):
            links.centred[baseline] |= delay.ready[baseline]


@kernel
def _follow_the_paper(core: Core, free: bool) -> bool:
    """Aim for zero group delay while free, and for the frozen Ψ_ZeroGD while not."""
    white = core.white_light
    set_deviation(white, 1.0, 0.0 if free else -1.0)
    hysteresis = _HYSTERESIS if free else 0.0
    if white.undecided and not free:
        hysteresis = _UNDECIDED_HYSTERESIS
    if find_correction(white, core.geometry, core.group_delay.weight, hysteresis):
        _correct_jump(core)
        white.undecided = True
        if free:
            forget_zero(white)
        return True
    if white.undecided:
        white.undecided = not _is_near_the_zero(core)
    if free:
        follow_zero(white, _ZERO_MEMORY_S / core.frame_period_s, 0.0)
    return False


@kernel
def _is_near_the_zero(core: Core) -> bool:
    for baseline in range(core.geometry.baselines):
        near = abs(core.white_light.deviation_um[baseline]) < core.geometry.wavelength_um / 4
        if core.links.linked[baseline] and not (core.group_delay.ready[baseline] and near):
            return False
    return True


@kernel
def _follow_drift(core: Core, free: bool) -> bool:
    """Let Ψ_ZeroGD follow dispersion even while frozen, so that only a step counts as a jump."""
    geometry, white, delay = core.geometry, core.white_light, core.group_delay
    set_deviation(white, 1.0, -1.0)
    if find_correction(white, geometry, delay.weight, 0.0):
        _correct_jump(core)
        return True
    windows = ready = 0.0
    for baseline in range(geometry.baselines):
        if delay.ready[baseline] and core.links.usable[baseline]:
            windows += delay.weight[baseline] * delay.memory_frames[baseline]
            ready += delay.weight[baseline]
            note_scatter(delay, baseline, white.deviation_um[baseline])
    if ready > 0:
        memory = max(_DRIFT_WINDOWS * windows / ready, _DRIFT_MEMORY_S / core.frame_period_s)
        follow_zero(
            white, memory, memory / 2
        )  # Or a slip just after the lock would pass for drift.
    set_deviation(white, 0.0, 1.0)
    if free and find_correction(white, geometry, delay.weight, 2 * _HYSTERESIS):
        _shift_by_fringes(core)
        _count_fringes(core)
        for baseline in range(geometry.baselines):
            white.zero_um[baseline] -= across(geometry, core.shift_um, baseline)
    return False


@kernel
def _update_group_delays(core: Core) -> None:
    geometry, delay, sensor = core.geometry, core.group_delay, core.sensor
    for baseline in range(geometry.baselines):
        if not core.links.usable[baseline]:
            continue
        expected_um = across(geometry, core.expected_um, baseline)
        predicted_um = expected_um - across(geometry, core.target_um, baseline)
        power = core.links.power[baseline]
        if core.law.adapts_windows:
            expected_um += core.phase_closures.offset_um[baseline]
            expected_rad = math.tau * expected_um / geometry.wavelength_um
            add_to_adaptive_window(delay, sensor, baseline, expected_rad, predicted_um, power)
        else:
            add_to_fixed_window(delay, sensor, baseline, predicted_um, power)
    add_closures(core.group_closures, delay.cross, delay.ready)
    place_closures(core.group_closures, core.reference, delay.um_per_radian)


@kernel
def _correct_jump(core: Core) -> None:
    geometry, fringes = core.geometry, core.white_light.fringes
    counts = core.group_delay.window.count
    was_centred = False
    window_frames = 0.0
    for baseline in range(geometry.baselines):
        if across(geometry, fringes, baseline) != 0:
            # A baseline that had no say in this correction must confirm its fringe again.
            core.links.centred[baseline] &= core.group_delay.ready[baseline]
            was_centred |= bool(core.links.centred[baseline])
            window_frames = max(window_frames, counts[baseline])
            core.links.centred[baseline] &= counts[baseline] <= _MAX_UNCHECKED_FRAMES
    _shift_by_fringes(core)
    if was_centred:  # Otherwise this is part of finding the fringes, and no jump.
        # A jump is seen once it fills half of the average, and then the actuators must move.
        half = math.log(2) if core.law.adapts_windows else 0.5
        core.report.wrong_fringe_frames = round(half * window_frames + core.delay_lines.lead_frames)
        for telescope in range(geometry.telescopes):
            core.report.fringe_jump[telescope] = int(fringes[telescope])
        _count_fringes(core)


@kernel
def _count_fringes(core: Core) -> None:
    for telescope in range(core.geometry.telescopes):
        core.report.fringe_count[telescope] += int(core.white_light.fringes[telescope])


@kernel
def _shift_by_fringes(core: Core) -> None:
    for telescope in range(core.geometry.telescopes):
        core.shift_um[telescope] = core.white_light.fringes[telescope] * core.geometry.wavelength_um
    shift_estimate(core, core.shift_um)
    fill(core.white_light.dispersion_um, math.nan)
