"""Gain and lose baselines. One that joins two groups must be surely on the central lobe."""

import math

from ftcore.compiled import kernel
from ftcore.control.algebra import fill
from ftcore.control.core import Core, shift_estimate, unlink
from ftcore.control.driving.delay_lines import still_to_come
from ftcore.control.finding.delay_scan import (
    MEMORY_SAMPLES,
    clear_scan,
    fringe_power,
    has_one_peak,
    is_surely_elsewhere,
    latest_fringe_power,
    outshines,
    scan_baseline,
)
from ftcore.control.finding.envelope import clear_envelope, map_envelope
from ftcore.control.finding.links import review_link, set_link, share_a_group, span_the_same_groups
from ftcore.control.finding.roamers import is_roaming
from ftcore.control.finding.route import note_join, reset_search, suggest_move
from ftcore.control.finding.visibility import (
    believable_above,
    follow_visibility,
    forget_visibilities,
    has_slipped,
    is_known,
    learn_visibility,
)
from ftcore.control.geometry import across
from ftcore.control.sensing.sensor import full_power
from ftcore.control.stages.innovate import phase_error
from ftcore.control.stages.search import was_sighted

_MIN_MEMORY_SAMPLES = 3.0
_OUTSHONE_POWER = 4.0
_SURE_SIGMAS = 3.0


@kernel
def forget_fringes(core: Core) -> None:
    for baseline in range(core.geometry.baselines):
        unlink(core, baseline)
    core.has_locked = False
    forget_visibilities(core.visibility)
    clear_envelope(core.envelope)
    reset_search(core.search)
    fill(core.delay_lines.owed_um, 0.0)


@kernel
def review_links(core: Core, blind: bool) -> None:
    """Drop the baselines that have lost their fringes, and link those that have found them."""
    links, geometry = core.links, core.geometry
    is_hurried = core.search.moving and not core.delay_lines.carries
    for baseline in range(geometry.baselines):
        if not geometry.measured[baseline]:
            continue
        if not _is_in_play(core, baseline):
            if links.linked[baseline] or core.scan.weight[baseline] > 0:
                unlink(core, baseline)
        elif not links.linked[baseline]:
            if blind:
                clear_scan(core.scan, baseline)
            elif not is_hurried or share_a_group(links, geometry, baseline):
                _look_for_fringes(core, baseline)
        elif not review_link(links, baseline, core.sensor.frame_snr[baseline], blind) or (
            links.usable[baseline] and _is_off_the_lobe(core, baseline)
        ):
            unlink(core, baseline)


@kernel
def _is_in_play(core: Core, baseline: int) -> bool:
    first, second = core.geometry.first[baseline], core.geometry.second[baseline]
    in_use, by_hand = core.links.in_use, core.delay_lines.by_hand
    return bool(in_use[first] and in_use[second] and not (by_hand[first] or by_hand[second]))


@kernel
def _is_off_the_lobe(core: Core, baseline: int) -> bool:
    """A jump of many fringes shows as a fall in visibility, or as a peak elsewhere in the scan."""
    geometry, sensor = core.geometry, core.sensor
    if core.links.centred[baseline] and not sensor.spectrum.flash:
        snr, unit_power = sensor.frame_snr[baseline], full_power(sensor, geometry, baseline)
        target_um = across(geometry, core.target_um, baseline)
        if has_slipped(core.visibility, baseline, snr, unit_power, target_um):
            return True
        follow_visibility(core.visibility, baseline, core.frame, snr, unit_power)
    turns = geometry.measured_baselines
    if turns[core.frame % len(turns)] != baseline:  # There is time for one scan a frame.
        return False
    scanned = scan_baseline(core.scan, sensor, geometry, baseline, MEMORY_SAMPLES)
    return scanned and is_surely_elsewhere(core.scan)


@kernel
def _look_for_fringes(core: Core, baseline: int) -> None:
    scan, geometry, search = core.scan, core.geometry, core.search
    joins = not share_a_group(core.links, geometry, baseline)
    roaming, memory = joins and is_roaming(search, geometry, baseline), MEMORY_SAMPLES
    under_way = joins and _is_under_way(core, baseline)
    if roaming or under_way:  # The scan's peak moves, so older frames would smear it.
        speed_um = search.speed_um if roaming else search.move_speed_um
        memory = min(max(scan.step_um / speed_um, _MIN_MEMORY_SAMPLES), memory)
    if not scan_baseline(scan, core.sensor, geometry, baseline, memory):
        return
    if roaming and not _has_a_restless_end(core, baseline):
        position_um = across(geometry, core.actuator_um, baseline)
        powers = scan.frame_power, scan.frame_variance, full_power(core.sensor, geometry, baseline)
        core.envelope.home_um[baseline] = position_um + _way_home_um(core, baseline)
        map_envelope(core.envelope, baseline, position_um, *powers)
    if not (has_one_peak(scan) and _is_believable(core, baseline)):
        core.report.doubted[baseline] |= roaming and scan.found
        return
    if under_way:  # The lines would go on, and the piezos could not hold the fringes meanwhile.
        return
    if joins and core.envelope.is_flat and _has_a_stray_end(core, baseline):
        return
    if scan.is_central:
        _link(core, baseline)
    elif joins and not roaming and is_surely_elsewhere(scan):
        suggest_move(search, baseline, scan.delay_um, scan.peak_power)


@kernel
def _way_home_um(core: Core, baseline: int) -> float:
    """What a roaming baseline's path difference would gain if the lap went back to its centre."""
    first, second = core.geometry.first[baseline], core.geometry.second[baseline]
    way_um = core.search.position_um if core.search.roaming[first] else -core.search.position_um
    if core.delay_lines.carries:
        way_um += still_to_come(core.delay_lines, first) - still_to_come(core.delay_lines, second)
    return float(way_um)


@kernel
def _is_under_way(core: Core, baseline: int) -> bool:
    under_way, geometry = core.delay_lines.under_way, core.geometry
    return bool(under_way[geometry.first[baseline]] or under_way[geometry.second[baseline]])


@kernel
def _has_a_restless_end(core: Core, baseline: int) -> bool:
    """Whether the telescope that is being passed is itself still being put in place."""
    search, first = core.search, core.geometry.first[baseline]
    passed = core.geometry.second[baseline] if search.roaming[first] else first
    return bool(core.delay_lines.under_way[passed] or search.hops_left[core.links.group[passed]])


@kernel
def _has_a_stray_end(core: Core, baseline: int) -> bool:
    """One that awaits its turn to go home may rest on an alias, which would be believed."""
    geometry, group = core.geometry, core.links.group
    for end in (geometry.first[baseline], geometry.second[baseline]):
        if group[end] != group[core.search.anchor] and was_sighted(core, end):
            return True
    return False


@kernel
def _is_believable(core: Core, baseline: int) -> bool:
    """Whether the last scan's peak can only be the white-light fringe."""
    geometry, scan = core.geometry, core.scan
    if share_a_group(core.links, geometry, baseline):
        if not is_known(core.visibility, baseline, core.frame):
            return True  # The others have placed it.
    else:  # One that is near a null can mislead, so leave it to a brighter one.
        limit = _OUTSHONE_POWER * fringe_power(scan, baseline) + 1
        for other in range(geometry.baselines):
            rival = span_the_same_groups(core.links, geometry, baseline, other)
            if rival and latest_fringe_power(scan, core.sensor, other) > limit:
                return False
    target_um = across(geometry, core.target_um, baseline)
    apart = _visibility_apart(core, baseline) if core.visibility.fluxes_are_pooled else 0.0
    least = believable_above(core.visibility, baseline, core.frame, target_um, apart)
    return outshines(scan, least)


@kernel
def _visibility_apart(core: Core, baseline: int) -> float:
    """The highest that this frame surely shows on a baseline with neither of these telescopes."""
    geometry, sensor = core.geometry, core.sensor
    ends, highest = (geometry.first[baseline], geometry.second[baseline]), 0.0
    for other in range(geometry.baselines):
        is_apart = geometry.first[other] not in ends and geometry.second[other] not in ends
        if is_apart and geometry.measured[other]:
            unit_snr = math.sqrt(max(full_power(sensor, geometry, other), 1.0))
            highest = max(highest, (sensor.frame_snr[other] - _SURE_SIGMAS) / unit_snr)
    return highest


@kernel
def _link(core: Core, baseline: int) -> None:
    scan = core.scan
    if not share_a_group(core.links, core.geometry, baseline):
        _align_phase(core, baseline)
        note_join(core.search)
    if not is_known(core.visibility, baseline, core.frame):
        learn_visibility(core.visibility, baseline, core.frame, scan.peak_power, scan.unit_power)
    # When the light has just come back, the scan's average is mostly of dark frames.
    power = max(scan.peak_power, max(core.sensor.frame_snr[baseline] - 3, 0.0) ** 2)
    set_link(core.links, core.geometry, baseline, power)
    clear_scan(scan, baseline)


@kernel
def _align_phase(core: Core, baseline: int) -> None:
    """Start the estimate at the measured phase, so that the offset is not taken for motion."""
    geometry, group = core.geometry, core.links.group
    offset_um = phase_error(core, baseline)
    for telescope in range(geometry.telescopes):
        moves = group[telescope] == group[geometry.first[baseline]]
        core.shift_um[telescope] = offset_um if moves else 0.0
    shift_estimate(core, core.shift_um)
