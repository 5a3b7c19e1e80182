"""Where the search goes next, and how fast.

The largest lit group of linked telescopes is the *anchor*. The others *roam* past it together, to
and fro with a growing reach, and each is left behind when it finds its fringes. A *move* takes one
group straight to fringes that have been seen. Either shifts whole groups, so links are kept.
"""

import numpy as np

from ftcore.calibration import Calibration
from ftcore.calibration.fluxes import flux_confusion
from ftcore.compiled import Bools1, Floats1, Ints1, Struct, kernel
from ftcore.control.algebra import clamp, fill
from ftcore.control.driving.delay_lines import manner_of_lines
from ftcore.control.finding.lobes import Lobes
from ftcore.control.settings import ControlSettings

# In fringes a frame
_SLOWEST = 0.02
_PIEZO_LAP = 0.04  # Piezos differ in their delay, so any faster would shake the linked groups.
_PIEZO_MOVE = 0.1
_BLURRING = 0.3

_CARRIED_FIRST_REACH_HOPS = 6.5  # Slow lines have no time for many turns.
_CARRIED_FRESH_STARTS = 2  # on a lap, so that false sightings cannot keep it from the far ends
_FIRST_REACH_FRINGES = 5.0
_FIRST_REACH_FRAMES = 200
_SLOWER_LAPS = 3
_MOVES_PER_TELESCOPE = 2  # Baselines that disagree must not keep the lap from running.
_LOCKED_FLUX_MEMORY_S = 30.0


class Search(Struct):
    flux: Floats1  # (telescopes,) smoothed
    flux_snr: Floats1
    locked_flux: Floats1  # what it was while there were fringes, slowly forgotten
    locked_flux_decay: float
    leak: Floats1  # the share of its flux that a telescope still seems to have once it is dark
    lit: Bools1

    delay_frames: int
    anchor: int  # a telescope of that group
    depth: Ints1  # (telescopes,) by a group's label; −1 if it is dark
    waited_frames: Ints1  # (telescopes,) with light, but apart from the anchor
    shift_um: Floats1  # (telescopes,) this frame's step
    blocked_frames: int
    out_of_reach: bool  # A short stroke, with no delay lines, has stopped it in this frame.

    # Speeds are for a frame
    slowest_um: float
    fastest_um: float  # over new ground
    transit_um: float
    scan_step_um: float
    least_reach_um: float
    range_um: float
    is_carried: bool  # by slow lines, for which every needless turn costs seconds

    # A lap goes to both ends of the range, and back to where it began.
    on_lap: bool
    roaming: Bools1  # (telescopes,)
    swept: Bools1  # (baselines,) It has had one end roaming on this lap.
    turn: int  # 0 sends all that wait. Then each goes alone, in case the anchor is the lost one.
    vain_laps: int  # rounds of turns that found nothing
    speed_um: float
    direction: int
    position_um: float
    first_reach_um: float
    reach_um: float
    fresh_starts_left: int
    covered_um: Floats1  # (2,) below and above the start
    end_um: Floats1

    moving: bool
    near_move_um: float
    move_speed_um: float
    move_remaining_um: float
    mover: int  # a telescope of the group that moves
    moves_left: int
    suggested_baseline: int  # whose scan shows fringes off its centre
    suggested_um: float
    suggested_power: float  # zero for none

    # Lines that lag may miss the fringes that they were sent to. They then try either side.
    hop_um: float
    hops_left: Ints1  # (telescopes,) by the label of the group
    hop_baseline: Ints1
    hop_from_um: Floats1  # the actuators' path difference where it saw them, then where it stopped
    hop_side: Floats1

    def __init__(
        self,
        calibration: Calibration,
        settings: ControlSettings,
        lobes: Lobes,
        line_speed_um: float,
    ) -> None:
        fringe_um = calibration.central_wavelength
        transit_um = np.clip(line_speed_um, _PIEZO_LAP * fringe_um, _BLURRING * fringe_um)
        move_um, least_reach_um = _PIEZO_MOVE * fringe_um, _FIRST_REACH_FRINGES * fringe_um
        manner, hop_um = manner_of_lines(calibration, settings), min(lobes.repeat_um, lobes.fade_um)
        is_carried = line_speed_um > 0 and manner.carries
        if is_carried:
            lag_frames = max(manner.lag_s / calibration.frame_period, 1.0)
            # Then fringes that are seen on the way are placed to within half a hop.
            transit_um = move_um = min(transit_um, line_speed_um, hop_um / lag_frames)
            least_reach_um = _CARRIED_FIRST_REACH_HOPS * hop_um
        fastest_um = min(settings.search_fringes_per_frame * fringe_um, transit_um)
        # Far enough to see beyond fringes that are at the very end.
        flank_um = min(1.5 * lobes.fade_um, settings.search_range_um)
        super().__init__(
            calibration.telescopes,
            locked_flux_decay=1 - calibration.frame_period / _LOCKED_FLUX_MEMORY_S,
            leak=flux_confusion(calibration).diagonal(),
            swept=np.zeros(len(calibration.baselines)),
            delay_frames=round(settings.search_delay_s / calibration.frame_period),
            slowest_um=min(_SLOWEST * fringe_um, fastest_um),
            fastest_um=fastest_um,
            transit_um=transit_um if line_speed_um else fastest_um,
            scan_step_um=lobes.step_um,
            least_reach_um=least_reach_um,
            range_um=2 * settings.search_range_um + flank_um,
            is_carried=is_carried,
            direction=1,
            hop_um=hop_um,
            covered_um=np.zeros(2),
            end_um=np.zeros(2),
            near_move_um=move_um,
        )


@kernel
def reset_search(search: Search) -> None:
    leave_lap(search)
    forget_light(search)


@kernel
def forget_light(search: Search) -> None:
    """A lap goes on, but what was seen on it is void."""
    note_join(search)
    _drop_moves(search)
    fill(search.locked_flux, 0.0)


@kernel
def wait_again(search: Search) -> None:
    leave_lap(search)
    _drop_moves(search)


@kernel
def _drop_moves(search: Search) -> None:
    search.moving, search.suggested_power = False, 0.0
    for telescope in range(len(search.lit)):
        search.waited_frames[telescope] = search.hops_left[telescope] = 0


@kernel
def note_join(search: Search) -> None:
    search.moves_left = _MOVES_PER_TELESCOPE * len(search.lit)
    search.vain_laps = 0


@kernel
def frames_to_detect(unit_power: float) -> float:
    """About what the scan needs, given a point source's S/N², for half of that power."""
    power = max(unit_power, 0.1) / 2
    return 72 / power + 150 / power**2


@kernel
def suggest_move(search: Search, baseline: int, delay_um: float, power: float) -> None:
    if power > search.suggested_power and search.moves_left > 0:
        search.suggested_baseline = baseline
        search.suggested_um = delay_um
        search.suggested_power = power


@kernel
def begin_move(search: Search, group: Ints1, telescope: int, distance_um: float, far: bool) -> None:
    search.moving = True
    search.mover = telescope
    search.move_remaining_um = distance_um
    search.move_speed_um = max(search.near_move_um, search.transit_um * far)
    for member in range(len(group)):
        if group[member] == group[telescope]:
            search.roaming[member] = False
            search.waited_frames[member] = 0


@kernel
def expect_fringes(search: Search, label: int, baseline: int, position_um: float) -> None:
    search.hops_left[label], search.hop_baseline[label] = 2, baseline
    search.hop_from_um[label] = position_um


@kernel
def next_hop(search: Search, label: int, position_um: float) -> float:
    """Where to try next. The scan has led to the nearest alias, so first try the other side."""
    search.hops_left[label] -= 1
    if search.hops_left[label]:
        search.hop_side[label] = 1.0 if position_um > search.hop_from_um[label] else -1.0
        search.hop_from_um[label] = position_um
    search.hop_side[label] = -search.hop_side[label]
    return float(search.hop_from_um[label] + search.hop_side[label] * search.hop_um)


@kernel
def plan_move(search: Search, group: Ints1) -> float:
    """Set `shift_um` to the next step towards found fringes, and return its length."""
    step_um = clamp(search.move_remaining_um, search.move_speed_um)
    for telescope in range(len(group)):
        search.shift_um[telescope] = step_um if group[telescope] == group[search.mover] else 0.0
    return step_um


@kernel
def set_speed(search: Search, unit_power: float) -> None:
    """As fast as a point source of this S/N² allows. Vain laps try slower, for a resolved one."""
    speed_um = min(2 * search.scan_step_um / frames_to_detect(unit_power), search.fastest_um)
    search.speed_um = max(speed_um / 4 ** (search.vain_laps % _SLOWER_LAPS), search.slowest_um)
    if not search.on_lap:
        search.on_lap = True
        search.position_um = 0.0
        search.first_reach_um = max(_FIRST_REACH_FRAMES * search.speed_um, search.least_reach_um)
        search.fresh_starts_left = _CARRIED_FRESH_STARTS * search.is_carried
        start_afresh(search)


@kernel
def start_afresh(search: Search) -> None:
    """Work outwards from the centre, as if no ground had been covered."""
    search.reach_um = search.first_reach_um
    fill(search.covered_um, 0.0)
    fill(search.end_um, search.range_um)


@kernel
def plan_step(search: Search) -> float:
    """Set `shift_um` to the lap's next step, and return its length."""
    distance_um = abs(search.position_um)
    old_ground = search.first_reach_um < distance_um <= search.covered_um[_side(search)]
    step_um = search.direction * (search.transit_um if old_ground else search.speed_um)
    for telescope in range(len(search.roaming)):
        search.shift_um[telescope] = step_um * search.roaming[telescope]
    return step_um


@kernel
def advance_lap(search: Search, step_um: float) -> bool:
    """Take a step that has been made. Return True if it was back through the start."""
    outward = search.position_um * search.direction >= 0
    search.position_um += step_um
    if not outward:
        return search.position_um * search.direction >= 0
    if abs(search.position_um) >= min(search.reach_um, search.end_um[_side(search)]):
        turn_back(search, False)
    return False


@kernel
def turn_back(search: Search, blocked: bool) -> None:
    side, distance_um = _side(search), abs(search.position_um)
    if search.position_um * search.direction < 0:  # Blocked even on the way home.
        leave_lap(search)
        return
    search.covered_um[side] = max(search.covered_um[side], distance_um)
    if blocked:
        search.end_um[side] = distance_um
    search.direction = -search.direction
    is_even = search.covered_um[1 - side] >= min(search.reach_um, search.end_um[1 - side])
    if is_even or not search.is_carried:
        search.reach_um = min(2 * search.reach_um, search.range_um)


@kernel
def has_covered_all(search: Search) -> bool:
    covered_um, end_um = search.covered_um, search.end_um
    return bool(covered_um[0] >= end_um[0] and covered_um[1] >= end_um[1])


@kernel
def fit_lap_to_limits(search: Search, in_use: Bools1) -> None:
    """Go on about the same centre, after a change of range, speed or telescopes."""
    search.speed_um = min(max(search.speed_um, search.slowest_um), search.fastest_um)
    search.move_speed_um = min(search.move_speed_um, max(search.near_move_um, search.transit_um))
    fill(search.end_um, search.range_um)
    search.moving &= in_use[search.mover]
    for telescope in range(len(in_use)):
        search.roaming[telescope] &= in_use[telescope]
        search.lit[telescope] &= in_use[telescope]
    if not in_use[search.anchor]:
        leave_lap(search)


@kernel
def restart_lap(search: Search) -> None:
    """Head for the centre, which has moved, and work outwards from it again."""
    note_join(search)
    search.moving, search.suggested_power, search.turn = False, 0.0, 0
    for telescope in range(len(search.hops_left)):
        search.hops_left[telescope] = 0
    start_afresh(search)
    if search.position_um * search.direction > 0:
        search.direction = -search.direction


@kernel
def leave_lap(search: Search) -> None:
    search.on_lap = False
    search.turn = 0
    for telescope in range(len(search.roaming)):
        search.roaming[telescope] = False


@kernel
def _side(search: Search) -> int:
    return int(search.position_um > 0 or (search.position_um == 0 and search.direction > 0))
