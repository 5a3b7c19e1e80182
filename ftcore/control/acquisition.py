"""Gain and lose baselines, and move the mirrors to look for those that are missing."""

from ftcore.compiled import kernel
from ftcore.control.actuators import can_absorb
from ftcore.control.core import Core, shift_estimate, unlink
from ftcore.control.innovation import phase_error
from ftcore.control.links import review_link, set_link
from ftcore.control.scan import (
    clear_scan,
    is_central_lobe,
    is_convincing,
    is_surely_a_side_lobe,
    is_surely_elsewhere,
    scan_baseline,
)
from ftcore.control.search import advance_sweep, begin_move, plan_move, plan_sweep, turn_sweep

_DELAY_LINE_PATIENCE_FRAMES = 2000
# A very bright star shows lobes at any delay. Chasing them all would keep the sweep from running.
_MAX_DOUBTFUL_MOVES = 3


@kernel
def review_links(core: Core, blind: bool) -> None:
    """Drop the baselines that have lost their fringes, and link those that have found them."""
    links, geometry = core.links, core.geometry
    for baseline in range(geometry.baselines):
        if not links.linked[baseline]:
            if blind:
                clear_scan(core.scan, baseline)
            elif not core.search.moving or _within_a_group(core, baseline):
                _look_for_fringes(core, baseline)
        elif not review_link(links, baseline, core.sensor.frame_snr[baseline], blind):
            unlink(core, baseline)
        elif links.usable[baseline] and core.frame % geometry.baselines == baseline:
            # One a frame, against side lobes.
            scan_baseline(core.scan, core.sensor, core.geometry, baseline)
            if is_surely_a_side_lobe(core.scan):
                unlink(core, baseline)


@kernel
def _within_a_group(core: Core, baseline: int) -> bool:
    group = core.links.group
    return bool(group[core.geometry.first[baseline]] == group[core.geometry.second[baseline]])


@kernel
def _look_for_fringes(core: Core, baseline: int) -> None:
    scan = core.scan
    scan_baseline(scan, core.sensor, core.geometry, baseline)
    joins_groups = not _within_a_group(core, baseline)
    if is_central_lobe(scan):
        if joins_groups:
            _align_phase(core, baseline)
            core.search.doubtful_moves = 0
        # When the light has just come back, the scan's average is mostly of dark frames.
        power = max(scan.peak_power, max(core.sensor.frame_snr[baseline] - 3, 0.0) ** 2)
        set_link(core.links, core.geometry, baseline, power)
        clear_scan(scan, baseline)
    elif joins_groups and is_surely_elsewhere(scan):
        search = core.search
        search.doubtful_moves += not is_convincing(scan)
        if is_convincing(scan) or search.doubtful_moves <= _MAX_DOUBTFUL_MOVES:
            begin_move(search, core.geometry.first[baseline], scan.delay_um)


@kernel
def _align_phase(core: Core, baseline: int) -> None:
    """Start the estimate at the measured phase, so that the offset is not taken for motion."""
    geometry, group = core.geometry, core.links.group
    offset_um = phase_error(core, baseline)
    for telescope in range(geometry.telescopes):
        moves = group[telescope] == group[geometry.first[baseline]]
        core.shift_um[telescope] = offset_um if moves else 0.0
    shift_estimate(core, core.shift_um)


@kernel
def search_for_fringes(core: Core) -> None:
    """Take one step of the move or the sweep: the paper's U_search."""
    search = core.search
    if search.moving:
        step_um = plan_move(search, core.links)
        if _try_shift(core):
            search.move_remaining_um -= step_um
        if search.move_remaining_um == 0 or _gives_up(core):
            search.moving = False
            for baseline in range(core.geometry.baselines):
                if not _within_a_group(core, baseline):
                    clear_scan(core.scan, baseline)
    elif plan_sweep(search, core.links):
        if _try_shift(core):
            advance_sweep(search)
        elif _gives_up(core):
            turn_sweep(search)
    else:
        search.blocked_frames = 0


@kernel
def _try_shift(core: Core) -> bool:
    """A search stops short of the stroke, so it neither winds up nor spoils linked baselines."""
    search = core.search
    fits = can_absorb(core.actuators, search.shift_um)
    search.blocked_frames = 0 if fits else search.blocked_frames + 1
    if fits:
        shift_estimate(core, search.shift_um)
    return fits


@kernel
def _gives_up(core: Core) -> bool:
    """Delay lines will make room, given time. Piezos alone will not."""
    patience = _DELAY_LINE_PATIENCE_FRAMES if core.delay_lines.offloads else 0
    return core.search.blocked_frames > patience
