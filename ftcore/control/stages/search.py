"""Move the mirrors to look for the baselines that are missing: the paper's U_search."""

import math

from ftcore.compiled import kernel
from ftcore.control.core import Core, shift_estimate
from ftcore.control.driving.actuators import can_absorb
from ftcore.control.driving.delay_lines import can_carry, carry, hand_to_delay_lines, still_to_come
from ftcore.control.finding.delay_scan import clear_scan
from ftcore.control.finding.envelope import clear_envelope, seek_top
from ftcore.control.finding.links import are_one_group, share_a_group, span_the_same_groups
from ftcore.control.finding.lobes import SIDE_LOBE_VISIBILITY
from ftcore.control.finding.roamers import (
    choose_roamers,
    is_caught,
    is_roaming,
    keep_lit_ones,
    watch_groups,
)
from ftcore.control.finding.route import (
    advance_lap,
    begin_move,
    expect_fringes,
    frames_to_detect,
    has_covered_all,
    leave_lap,
    next_hop,
    plan_move,
    plan_step,
    restart_lap,
    set_speed,
    start_afresh,
    turn_back,
    wait_again,
)
from ftcore.control.finding.visibility import learn_visibility
from ftcore.control.geometry import across

_DELAY_LINE_PATIENCE_FRAMES = 2000
_FIRST_WAIT_SHARE = 0.1


@kernel
def search_for_fringes(core: Core) -> None:
    """Take one step of a move, or else of the lap."""
    search = core.search
    watch_groups(search, core.geometry, core.links.group, core.links.locked_group)
    _wait_for_delay_lines(core)
    if are_one_group(core.links, core.links.group) and not (search.on_lap or search.moving):
        return
    if not search.moving:
        _choose_move(core)
    if search.moving:
        _move(core)
    elif search.on_lap or _begin_lap(core):
        _roam(core)


@kernel
def _wait_for_delay_lines(core: Core) -> None:
    """Fringes get their chance where a move has ended, or where the lines have stuck."""
    search, lines = core.search, core.delay_lines
    if lines.has_stalled:
        lines.has_stalled = False
        wait_again(search)
    for telescope in range(core.geometry.telescopes):
        if search.hops_left[telescope] and not _is_worth_a_hop(core, telescope):
            search.hops_left[telescope] = 0
        is_busy = lines.under_way[telescope] or search.hops_left[core.links.group[telescope]] > 0
        if is_busy and not search.roaming[telescope]:
            search.waited_frames[telescope] = 0


@kernel
def _is_worth_a_hop(core: Core, label: int) -> bool:
    search, links, geometry = core.search, core.links, core.geometry
    baseline = search.hop_baseline[label]
    first, second = geometry.first[baseline], geometry.second[baseline]
    apart = links.group[label] == label and not share_a_group(links, geometry, baseline)
    in_use = links.in_use[first] and links.in_use[second]
    return bool(apart and in_use and not (search.roaming[first] or search.roaming[second]))


@kernel
def _choose_move(core: Core) -> None:
    search = core.search
    sighted = _best_sighting(core)
    if sighted >= 0:
        _go_to_sighting(core, sighted)
    elif search.suggested_power > 0:
        baseline = search.suggested_baseline
        if not share_a_group(core.links, core.geometry, baseline):
            search.moves_left -= 1
            _close_gap(core, baseline, search.suggested_um, False)
    else:
        _hop(core)
    search.suggested_power = 0.0


@kernel
def _hop(core: Core) -> None:
    """Move a group that was sent to fringes, and has been there long enough to have found them."""
    search, lines, geometry = core.search, core.delay_lines, core.geometry
    for label in range(geometry.telescopes):
        if search.hops_left[label] and not lines.under_way[label]:
            baseline = search.hop_baseline[label]
            if lines.idle_frames[label] > _frames_to_be_sure(core, _point_source(core, baseline)):
                position_um = across(geometry, core.actuator_um, baseline)
                gap_um = position_um - next_hop(search, label, position_um)
                is_first = core.links.group[geometry.first[baseline]] == label
                begin_move(search, core.links.group, label, gap_um if is_first else -gap_um, True)
                return


@kernel
def _best_sighting(core: Core) -> int:
    """The baseline to go to now, or −1.

    Faint fringes wait until every roaming group has been seen, since they may be near a null, and
    a brighter baseline would then place their telescope better.
    """
    geometry, seen = core.geometry, core.envelope.sighted_visibility
    best, brightest = -1, 0.0
    for baseline in range(geometry.baselines):
        if share_a_group(core.links, geometry, baseline):
            seen[baseline] = 0.0
        elif seen[baseline] > brightest:
            best, brightest = baseline, seen[baseline]
    if 0 < brightest <= SIDE_LOBE_VISIBILITY:
        for telescope in range(geometry.telescopes):
            if core.search.roaming[telescope] and not was_sighted(core, telescope):
                return -1
    return best


@kernel
def was_sighted(core: Core, telescope: int) -> bool:
    geometry, group = core.geometry, core.links.group
    for baseline in range(geometry.baselines):
        ends = group[geometry.first[baseline]], group[geometry.second[baseline]]
        touches = ends[0] == group[telescope] or ends[1] == group[telescope]
        if touches and core.envelope.sighted_visibility[baseline] > 0:
            return True
    return False


@kernel
def _go_to_sighting(core: Core, baseline: int) -> None:
    """The look has shown how bright the white-light fringe is, so the scan may now believe it."""
    geometry, envelope = core.geometry, core.envelope
    for other in range(geometry.baselines):
        seen, unit_power = envelope.sighted_visibility[other], envelope.sighted_unit_power[other]
        if seen > 0 and span_the_same_groups(core.links, geometry, baseline, other):
            learn_visibility(core.visibility, other, core.frame, seen**2 * unit_power, unit_power)
            envelope.sighted_visibility[other] = 0.0
    lines, target_um = core.delay_lines, across(geometry, core.target_um, baseline)
    delay_um = across(geometry, core.actuator_um, baseline) - envelope.sighted_um[baseline]
    if lines.carries:  # No piezo makes up for what the lines have yet to do.
        delay_um += still_to_come(lines, geometry.first[baseline])
        delay_um -= still_to_come(lines, geometry.second[baseline])
    _close_gap(core, baseline, delay_um - target_um, True)
    if lines.carries:
        label = core.links.group[core.search.mover]
        expect_fringes(core.search, label, baseline, envelope.sighted_um[baseline] + target_um)


@kernel
def _close_gap(core: Core, baseline: int, delay_um: float, far: bool) -> None:
    """Take this much off a baseline's path difference, without moving the anchor."""
    search, group = core.search, core.links.group
    first, second = core.geometry.first[baseline], core.geometry.second[baseline]
    stays = search.roaming[second] and not search.roaming[first]
    if stays or group[first] == group[search.anchor]:
        begin_move(search, group, second, -delay_um, far)
    else:
        begin_move(search, group, first, delay_um, far)


@kernel
def _move(core: Core) -> None:
    search = core.search
    step_um = plan_move(search, core.links.group)
    if _try_shift(core):
        search.move_remaining_um -= step_um
    if search.move_remaining_um == 0 or _gives_up(core):
        search.moving = False
        for baseline in range(core.geometry.baselines):
            if not share_a_group(core.links, core.geometry, baseline):
                clear_scan(core.scan, baseline)


@kernel
def _begin_lap(core: Core) -> bool:
    if not _choose_roamers(core):
        return False
    clear_envelope(core.envelope)
    for baseline in range(core.geometry.baselines):
        core.report.doubted[baseline] = False
        core.search.swept[baseline] = is_roaming(core.search, core.geometry, baseline)
    return True


@kernel
def _choose_roamers(core: Core) -> bool:
    search, unit_power = core.search, _faintest_point_source(core)
    patience_frames = float(search.delay_frames)
    if not core.has_locked:  # Nothing has been lost that might come back.
        patience_frames = min(patience_frames, _frames_to_be_sure(core, unit_power))
    if not choose_roamers(search, core.links.group, int(patience_frames)):
        return False
    set_speed(search, unit_power)
    return True


@kernel
def _frames_to_be_sure(core: Core, unit_power: float) -> float:
    """That there are no fringes here."""
    return max(4 * frames_to_detect(unit_power), _FIRST_WAIT_SHARE * core.search.delay_frames)


@kernel
def _point_source(core: Core, baseline: int) -> float:
    return float(core.scan.full_power[baseline] / max(core.scan.weight[baseline], 1.0))


@kernel
def _faintest_point_source(core: Core) -> float:
    """The S/N² that a point would give, on the worst of the lit baselines between groups."""
    geometry, lit = core.geometry, core.search.lit
    faintest = math.inf
    for baseline in range(geometry.baselines):
        missing = geometry.measured[baseline] and not share_a_group(core.links, geometry, baseline)
        if missing and lit[geometry.first[baseline]] and lit[geometry.second[baseline]]:
            faintest = min(faintest, _point_source(core, baseline))
    return faintest


@kernel
def _roam(core: Core) -> None:
    search = core.search
    roamers = _count_roamers(core)
    if not roamers:
        leave_lap(search)
        return
    if is_caught(search, core.links.group):
        return
    step_um = plan_step(search)
    if _try_shift(core):
        home = advance_lap(search, step_um)
    else:
        if _gives_up(core):
            turn_back(search, True)
        home = search.on_lap and search.position_um == 0
    # Telescopes join or leave only here, so that each is searched about where it was lost.
    if home and has_covered_all(search):
        _end_lap(core)
    elif home:
        keep_lit_ones(search)
        if not _choose_roamers(core):
            leave_lap(search)
        elif core.geometry.is_sparse and _sweeps_new_baselines(core):
            restart_lap(search)
        elif search.fresh_starts_left and _count_roamers(core) > roamers:
            # One that was sent to fringes and missed them is still close to them.
            search.fresh_starts_left -= 1
            start_afresh(search)


@kernel
def _count_roamers(core: Core) -> int:
    roamers = 0
    for telescope in range(core.geometry.telescopes):
        roamers += core.search.roaming[telescope]
    return roamers


@kernel
def _sweeps_new_baselines(core: Core) -> bool:
    """After a join, other neighbours may be passing each other. None of that is old ground."""
    search, geometry, any_new = core.search, core.geometry, False
    for baseline in range(geometry.baselines):
        if geometry.measured[baseline] and is_roaming(search, geometry, baseline):
            any_new |= not search.swept[baseline]
            search.swept[baseline] = True
    return any_new


@kernel
def _end_lap(core: Core) -> None:
    for baseline in range(core.geometry.baselines):
        seek_top(core.envelope, baseline, True)
    turn = core.search.turn
    leave_lap(core.search)
    core.report.search_laps += _best_sighting(core) < 0
    core.search.turn = turn + 1


@kernel
def _try_shift(core: Core) -> bool:
    """A search stops short of the stroke, so it neither winds up nor spoils linked baselines."""
    search, lines = core.search, core.delay_lines
    if lines.carries:
        fits = can_carry(lines, search.shift_um)
    else:
        fits = can_absorb(core.actuators, search.shift_um)
    search.blocked_frames = 0 if fits else search.blocked_frames + 1
    if fits and lines.carries:
        carry(lines, search.shift_um)
    elif fits:
        shift_estimate(core, search.shift_um)
        hand_to_delay_lines(lines, search.shift_um)
    return fits


@kernel
def _gives_up(core: Core) -> bool:
    """Delay lines will make room, given time. Piezos alone will not."""
    lines = core.delay_lines
    patience = _DELAY_LINE_PATIENCE_FRAMES if lines.offloads else 0
    if core.search.blocked_frames <= (lines.stall_frames + 1 if lines.carries else patience):
        return False
    core.search.blocked_frames = 0
    core.search.out_of_reach = core.actuators.is_short and not lines.offloads
    return True
