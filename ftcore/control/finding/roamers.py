"""Which telescopes are lit, which group is the search's anchor, and which groups roam past it.

Where only some pairs are measured, a group's *depth* is the number of baselines from the anchor to
it. Only those at odd depths roam, so that each passes its neighbours on both sides.
"""

from ftcore.compiled import Bools1, Ints1, kernel
from ftcore.control.finding.route import Search
from ftcore.control.geometry import Geometry
from ftcore.control.sensing.sensor import Sensor

_FLUX_MEMORY_FRAMES = 20
_LIT_FLUX_SNR = 1.0
_LIT_SHARE_OF_LOCKED_FLUX = 0.2
_MAX_TELLING_LEAK = 0.3  # With more, going dark looks like a dip in the injection.


@kernel
def watch_flux(search: Search, sensor: Sensor, locked: Bools1, in_use: Bools1) -> None:
    """Decide which telescopes are lit. Losing flux is no reason to search."""
    for telescope in range(0 if sensor.spectrum.flash else len(search.flux)):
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
        search.lit[telescope] = in_use[telescope] and _may_be_lit(search, telescope)


@kernel
def _may_be_lit(search: Search, telescope: int) -> bool:
    """Where fluxes cannot be told apart, a low one is no proof of darkness. Only a fall is."""
    leak, locked_flux = search.leak[telescope], search.locked_flux[telescope]
    share = _LIT_SHARE_OF_LOCKED_FLUX
    share += (1 - share) * leak if leak < _MAX_TELLING_LEAK else 0.0
    has_fallen = locked_flux > 0 and search.flux[telescope] <= share * locked_flux
    flux_snr = search.flux_snr[telescope]
    for other in range(len(search.lit) if leak else 0):
        flux_snr = max(flux_snr, search.flux_snr[other])
    return bool(flux_snr > _LIT_FLUX_SNR and not has_fallen)


@kernel
def is_roaming(search: Search, geometry: Geometry, baseline: int) -> bool:
    return bool(
        search.roaming[geometry.first[baseline]] != search.roaming[geometry.second[baseline]]
    )


@kernel
def watch_groups(search: Search, geometry: Geometry, group: Ints1, locked_group: Ints1) -> None:
    """Choose the anchor, count who has waited how long, and leave behind what has locked."""
    telescopes = len(group)
    if not search.on_lap:
        most = 0
        for one in range(telescopes):
            members = 0
            for other in range(telescopes if group[one] == one else 0):
                members += search.lit[other] and group[other] == one
            if members > most:
                search.anchor, most = _lit_member(search, group, one), members
    _find_depths(search, geometry, group)
    for telescope in range(telescopes):
        waits = search.lit[telescope] and search.depth[group[telescope]] > 0
        search.waited_frames[telescope] = search.waited_frames[telescope] + 1 if waits else 0
        search.roaming[locked_group[telescope]] &= search.roaming[telescope]
    for telescope in range(telescopes):
        search.roaming[telescope] = search.roaming[locked_group[telescope]]


@kernel
def _find_depths(search: Search, geometry: Geometry, group: Ints1) -> None:
    """Those that darkness has cut off from the anchor count from one of their own."""
    for telescope in range(len(group)):
        search.depth[telescope] = -1
    _spread_depth(search, geometry, group, search.anchor)
    for telescope in range(len(group)):
        if search.lit[telescope] and search.depth[group[telescope]] < 0:
            _spread_depth(search, geometry, group, telescope)


@kernel
def _spread_depth(search: Search, geometry: Geometry, group: Ints1, root: int) -> None:
    depth, lit = search.depth, search.lit
    depth[group[root]] = level = deepest = 0
    while level <= deepest:
        for index in range(len(geometry.measured_baselines)):
            baseline = geometry.measured_baselines[index]
            near, far = geometry.first[baseline], geometry.second[baseline]
            if depth[group[near]] < 0:
                near, far = far, near
            carries = lit[far] and (lit[near] or near == root)
            if carries and depth[group[near]] == level and depth[group[far]] < 0:
                depth[group[far]] = deepest = level + 1
        level += 1


@kernel
def is_caught(search: Search, group: Ints1) -> bool:
    """Whether a roaming telescope has a new link. That may yet be lost, so the lap only waits."""
    caught = False
    for telescope in range(len(group)):
        caught |= bool(search.roaming[telescope] != search.roaming[group[telescope]])
    return caught


@kernel
def keep_lit_ones(search: Search) -> None:
    """A moment of darkness on the way must not start a lap all over again."""
    for telescope in range(len(search.roaming)):
        if search.roaming[telescope] and search.lit[telescope]:
            search.waited_frames[telescope] += search.delay_frames


@kernel
def choose_roamers(search: Search, group: Ints1, patience_frames: int) -> bool:
    """Pick this turn's groups from those that have waited. Return False if there are none."""
    roaming, waiting = search.roaming, 0
    for telescope in range(len(group)):
        roaming[telescope] = False
    for telescope in range(len(group) if search.lit[search.anchor] else 0):
        is_due = search.waited_frames[telescope] > patience_frames
        if is_due and search.depth[group[telescope]] % 2 and not roaming[group[telescope]]:
            roaming[group[telescope]] = True
            waiting += 1
    if search.turn >= max(waiting, 1):  # By then, the last has been past all the others.
        search.turn = 0
        search.vain_laps += 1
    rank = 0
    for telescope in range(len(group)):
        if group[telescope] != telescope:
            roaming[telescope] = roaming[group[telescope]]
        elif roaming[telescope]:
            rank += 1
            roaming[telescope] = search.turn == 0 or search.turn == rank
    return waiting > 0


@kernel
def _lit_member(search: Search, group: Ints1, label: int) -> int:
    for telescope in range(len(group)):
        if group[telescope] == label and search.lit[telescope]:
            return telescope
    return label
