"""Move the groups of telescopes that have light but no fringes between them.

Every move is common to a whole group, so that linked baselines stay where they are.
"""

import numpy as np

from ftcore.calibration import Calibration
from ftcore.compiled import Bools1, Floats1, Floats2, Ints1, Struct, kernel
from ftcore.control.algebra import clamp, fill
from ftcore.control.links import Links
from ftcore.control.sensor import Sensor
from ftcore.control.settings import ControlSettings

_FIRST_REACH_FRINGES = 5.0
_MOVE_FRINGES_PER_FRAME = 0.1
_FLUX_MEMORY_FRAMES = 20
_LOCKED_FLUX_MEMORY_S = 30.0
_LIT_FLUX_SNR = 1.0
_LIT_SHARE_OF_LOCKED_FLUX = 0.2


class Search(Struct):
    delay_frames: int
    waited_frames: int  # with light, but without fringes
    sweeping: bool
    shift_um: Floats1  # (telescopes,) this frame's move

    flux: Floats1  # (telescopes,) smoothed
    flux_snr: Floats1
    locked_flux: Floats1  # what it was while there were fringes, slowly forgotten
    locked_flux_decay: float
    lit: Bools1

    # The sweep is a growing sawtooth. Its position is that of the fastest baseline.
    speed_um: float  # per frame, signed
    first_reach_um: float
    last_reach_um: float
    reach_um: float
    position_um: float
    laps: int
    swept_groups: int
    rulers: Floats2  # (groups, rank) relative speeds
    rank: Ints1  # (telescopes,) of each lit group, by its label; otherwise −1

    # A move goes straight to fringes that the delay scan has found.
    moving: bool
    move_speed_um: float
    move_remaining_um: float
    mover: int  # a telescope of the group that moves
    doubtful_moves: int  # since a group last joined
    blocked_frames: int

    def __init__(self, calibration: Calibration, settings: ControlSettings) -> None:
        telescopes, fringe_um = calibration.telescopes, calibration.central_wavelength
        rulers = np.zeros((telescopes + 1, telescopes))
        for groups in range(2, telescopes + 1):
            rulers[groups, :groups] = _golomb_ruler(groups)
        blank = np.zeros(telescopes)
        super().__init__(
            delay_frames=round(settings.search_delay_s / calibration.frame_period),
            shift_um=blank,
            flux=blank,
            flux_snr=blank,
            locked_flux=blank,
            locked_flux_decay=1 - calibration.frame_period / _LOCKED_FLUX_MEMORY_S,
            lit=blank,
            speed_um=settings.search_fringes_per_frame * fringe_um,
            first_reach_um=min(_FIRST_REACH_FRINGES * fringe_um, settings.search_range_um),
            last_reach_um=settings.search_range_um,
            rulers=rulers,
            rank=blank,
            move_speed_um=_MOVE_FRINGES_PER_FRAME * fringe_um,
        )


def _golomb_ruler(count: int) -> list[float]:
    """Marks from 0 to 1 whose differences all differ, so no two baselines move alike."""
    marks = {2: [0, 1], 3: [0, 1, 3], 4: [0, 1, 4, 6]}.get(count)
    if marks is None:  # Erdős and Turán's construction
        prime = next(prime for prime in (5, 7, 11, 13, 17) if prime >= count)
        marks = [2 * prime * k + k * k % prime for k in range(count)]
    return [mark / marks[-1] for mark in marks]


@kernel
def reset_search(search: Search) -> None:
    search.waited_frames = search.swept_groups = search.doubtful_moves = 0
    search.sweeping = search.moving = False
    fill(search.locked_flux, 0.0)


@kernel
def watch_flux(search: Search, sensor: Sensor, locked: Bools1) -> None:
    """Decide which telescopes are lit. Losing flux is no reason to search."""
    for telescope in range(len(search.flux)):
        search.flux[telescope] += (
            sensor.flux[telescope] - search.flux[telescope]
        ) / _FLUX_MEMORY_FRAMES
        search.flux_snr[telescope] += (
            sensor.flux_snr[telescope] - search.flux_snr[telescope]
        ) / _FLUX_MEMORY_FRAMES
        search.locked_flux[telescope] *= search.locked_flux_decay
        if locked[telescope]:
            change = search.flux[telescope] - search.locked_flux[telescope]
            search.locked_flux[telescope] += change / (10 * _FLUX_MEMORY_FRAMES)
        search.lit[telescope] = (
            search.flux_snr[telescope] > _LIT_FLUX_SNR
            and search.flux[telescope] > _LIT_SHARE_OF_LOCKED_FLUX * search.locked_flux[telescope]
        )


@kernel
def begin_move(search: Search, telescope: int, distance_um: float) -> None:
    search.moving = True
    search.mover = telescope
    search.move_remaining_um = distance_um


@kernel
def plan_move(search: Search, links: Links) -> float:
    """Set `shift_um` to the next step towards found fringes, and return its length."""
    step_um = clamp(search.move_remaining_um, search.move_speed_um)
    for telescope in range(len(search.shift_um)):
        moves = links.group[telescope] == links.group[search.mover]
        search.shift_um[telescope] = step_um if moves else 0.0
    return step_um


@kernel
def plan_sweep(search: Search, links: Links) -> bool:
    """Set `shift_um` to the sweep's next step. Return False if it is not the time to sweep."""
    groups = _rank_lit_groups(search, links)
    search.waited_frames = search.waited_frames + 1 if groups > 1 else 0
    search.sweeping = search.waited_frames > search.delay_frames
    if not search.sweeping:
        search.swept_groups = 0
        return False
    if groups != search.swept_groups:
        search.swept_groups = groups
        search.position_um = 0.0
        search.reach_um = search.first_reach_um
    for telescope in range(len(search.shift_um)):
        rank = search.rank[links.group[telescope]]
        speed = search.rulers[groups, (rank + search.laps) % groups] if rank >= 0 else 0.5
        search.shift_um[telescope] = speed * search.speed_um
    return True


@kernel
def advance_sweep(search: Search) -> None:
    before_um = search.position_um
    search.position_um += search.speed_um
    reach_um = min(search.reach_um, search.last_reach_um)
    if search.position_um * search.speed_um >= reach_um * abs(search.speed_um):
        turn_sweep(search)
    elif search.reach_um >= 4 * search.last_reach_um and before_um * search.position_um <= 0:
        # Both ends have been visited. Start again, with other telescopes going fastest.
        search.laps += 1
        search.reach_um = search.first_reach_um


@kernel
def turn_sweep(search: Search) -> None:
    search.speed_um = -search.speed_um
    search.reach_um = min(2 * search.reach_um, 4 * search.last_reach_um)


@kernel
def _rank_lit_groups(search: Search, links: Links) -> int:
    groups = 0
    for telescope in range(len(search.rank)):
        search.rank[telescope] = -1
    for telescope in range(len(search.rank)):
        if search.lit[telescope] and search.rank[links.group[telescope]] < 0:
            search.rank[links.group[telescope]] = groups
            groups += 1
    return groups
