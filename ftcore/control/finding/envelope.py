"""Map the fringes' power along the search, to find the top of their envelope.

From one place, a side lobe of a point source looks just like the central lobe of a resolved star.
But only the central lobe has next to nothing on both sides of it.
"""

import math

import numpy as np

from ftcore.compiled import Floats1, Floats2, Ints1, Ints2, Struct, kernel
from ftcore.control.algebra import fill
from ftcore.control.finding.lobes import SIDE_LOBE_VISIBILITY, Lobes

_BINS = 48
_BINS_PER_REPEAT = 4
_EMPTY = 2**62
_PEAK_SIGMAS = 6.0
_FLANK_SIGMAS = 2.5
# One null away, the central lobe leaves under 0.05 of its power. A side lobe's inner neighbour has
# over half of it.
_MAX_FLANK_SHARE = 0.3
# Where the stroke is too short for that, one flank will do if it is darker, even a little nearer.
_NEAR_FLANK_FADES = 0.75
_MAX_NEAR_FLANK_SHARE = 0.17
# Only channels narrower than a quarter of their spacing leave an alias this much of the power.
_FLAT_SHARE = 0.8


class Envelope(Struct):
    bin_um: float
    fade_bins: int
    least_seen_once: float
    home_um: Floats1  # (baselines,) the actuators' path difference at the centre of the search
    unconfirmed: Ints1  # (baselines,) the place of a fainter top
    # (baselines, bins) a ring of the places last visited, with sums of S/N² for each
    place: Ints2  # in bins of the actuators' path difference
    power: Floats2
    variance: Floats2
    unit_power: Floats2  # at a visibility of 1
    frames: Floats2
    last_place: Ints1  # (baselines,)

    # The best top seen so far
    sighted_um: Floats1  # (baselines,) the actuators' path difference there
    sighted_visibility: Floats1  # zero for none
    sighted_unit_power: Floats1
    is_flat: bool  # On this lap, aliases have been as bright as the top.

    def __init__(self, baselines: int, lobes: Lobes) -> None:
        bin_um = min(lobes.repeat_um, lobes.fade_um) / _BINS_PER_REPEAT
        bins = np.zeros((baselines, _BINS))
        super().__init__(
            baselines,
            bin_um=bin_um,
            fade_bins=round(lobes.fade_um / bin_um),
            least_seen_once=lobes.least_seen_once,
            unconfirmed=np.full(baselines, _EMPTY),
            place=np.full(bins.shape, _EMPTY),
            power=bins,
            variance=bins,
            unit_power=bins,
            frames=bins,
        )


@kernel
def clear_envelope(envelope: Envelope) -> None:
    fill(envelope.sighted_visibility, 0.0)
    envelope.is_flat = False
    for baseline in range(len(envelope.place)):
        _clear_map(envelope, baseline)


@kernel
def _clear_map(envelope: Envelope, baseline: int) -> None:
    for slot in range(_BINS):
        envelope.place[baseline, slot] = _EMPTY


@kernel
def map_envelope(
    envelope: Envelope,
    baseline: int,
    position_um: float,
    power: float,
    variance: float,
    unit_power: float,
) -> None:
    """Add one frame's S/N², its variance, and the S/N² of a point source."""
    place = math.floor(position_um / envelope.bin_um + 0.5)
    if place != envelope.last_place[baseline]:
        envelope.last_place[baseline] = place
        seek_top(envelope, baseline, False)
    slot = place % _BINS
    kept = 1.0 if envelope.place[baseline, slot] == place else 0.0
    envelope.place[baseline, slot] = place
    envelope.power[baseline, slot] = kept * envelope.power[baseline, slot] + power
    envelope.variance[baseline, slot] = kept * envelope.variance[baseline, slot] + variance
    envelope.unit_power[baseline, slot] = kept * envelope.unit_power[baseline, slot] + unit_power
    envelope.frames[baseline, slot] = kept * envelope.frames[baseline, slot] + 1


@kernel
def seek_top(envelope: Envelope, baseline: int, seen_all: bool) -> None:
    """Keep the brightest place if it stands out. `seen_all` says that nothing more is in reach."""
    top, surest = _EMPTY, 0.0
    for slot in range(_BINS):
        place = envelope.place[baseline, slot]
        squared, noise = _squared_visibility(envelope, baseline, place - 1, place + 1)
        if squared > _PEAK_SIGMAS * noise and squared - noise > surest:
            top, surest = place, squared - noise
    if surest <= envelope.sighted_visibility[baseline] ** 2:
        return
    if surest > SIDE_LOBE_VISIBILITY**2:  # Then it need only beat the aliases either side.
        stands_out = _has_seen(envelope, baseline, top, 2 if seen_all else _BINS_PER_REPEAT + 1)
    else:
        limit = _MAX_FLANK_SHARE * surest
        stands_out = (
            _flank(envelope, baseline, top, -1) < limit > _flank(envelope, baseline, top, 1)
        )
        if seen_all and not stands_out and _has_seen(envelope, baseline, top, 2):
            flanks = (
                _near_flank(envelope, baseline, top, -1),
                _near_flank(envelope, baseline, top, 1),
            )
            stands_out = -math.inf < max(flanks) < _MAX_NEAR_FLANK_SHARE * surest
    if not stands_out:
        return
    top_um = _middle(envelope, baseline, top) * envelope.bin_um
    as_bright = _FLAT_SHARE * surest
    if _is_flat(envelope, baseline, top, as_bright):  # Then noise chose the top, so stay at home.
        home = _home(envelope, baseline)
        first = home if top > home else home - 2
        squared, noise = _squared_visibility(envelope, baseline, first, first + 2)
        if math.isinf(noise):  # The lap will pass it again.
            return
        if squared + noise > as_bright:
            top, top_um = home, envelope.home_um[baseline]
            envelope.unconfirmed[baseline] = home  # Darkness cannot have made a top flat.
            _sight_all_at_home(envelope, first - home, as_bright)
    is_new = abs(top - envelope.unconfirmed[baseline]) > _BINS_PER_REPEAT // 2
    if is_new and surest < envelope.least_seen_once**2:
        envelope.unconfirmed[baseline] = top
        _clear_map(envelope, baseline)
    else:
        _sight(envelope, baseline, top, top_um, surest)


@kernel
def _sight(envelope: Envelope, baseline: int, top: int, top_um: float, squared: float) -> None:
    slot = top % _BINS
    envelope.sighted_um[baseline] = top_um
    envelope.sighted_visibility[baseline] = math.sqrt(squared)
    envelope.sighted_unit_power[baseline] = (
        envelope.unit_power[baseline, slot] / envelope.frames[baseline, slot]
    )


@kernel
def _sight_all_at_home(envelope: Envelope, offset: int, as_bright: float) -> None:
    """The channels make an envelope flat, so what one baseline has shown holds for all."""
    envelope.is_flat = True
    for baseline in range(len(envelope.place)):
        home = _home(envelope, baseline)
        squared, noise = _squared_visibility(envelope, baseline, home + offset, home + offset + 2)
        if squared > _PEAK_SIGMAS * noise and squared + noise > as_bright:
            _sight(envelope, baseline, home, envelope.home_um[baseline], squared)


@kernel
def _home(envelope: Envelope, baseline: int) -> int:
    return math.floor(float(envelope.home_um[baseline]) / envelope.bin_um + 0.5)


@kernel
def _is_flat(envelope: Envelope, baseline: int, top: int, as_bright: float) -> bool:
    """Whether the aliases either side are as bright as the top."""
    below, above = top - _BINS_PER_REPEAT, top + _BINS_PER_REPEAT
    one = _squared_visibility(envelope, baseline, below - 1, below + 1)[0]
    other = _squared_visibility(envelope, baseline, above - 1, above + 1)[0]
    return min(one, other) > as_bright


@kernel
def _has_seen(envelope: Envelope, baseline: int, top: int, reach: int) -> bool:
    return math.isfinite(_squared_visibility(envelope, baseline, top - reach, top + reach)[1])


@kernel
def _flank(envelope: Envelope, baseline: int, top: int, side: int) -> float:
    """The most that the squared visibility can be, one null from the top."""
    near = top + side * envelope.fade_bins
    return _at_most(envelope, baseline, near, near + side)


@kernel
def _near_flank(envelope: Envelope, baseline: int, top: int, side: int) -> float:
    """The same for as much of the flank as has been seen, or minus infinity for none."""
    nearest = math.ceil(_NEAR_FLANK_FADES * envelope.fade_bins)
    for farthest in range(envelope.fade_bins + 1, nearest - 1, -1):
        squared = _at_most(envelope, baseline, top + side * nearest, top + side * farthest)
        if math.isfinite(squared):
            return squared
    return -math.inf


@kernel
def _at_most(envelope: Envelope, baseline: int, one: int, other: int) -> float:
    squared, noise = _squared_visibility(envelope, baseline, min(one, other), max(one, other))
    return squared + _FLANK_SIGMAS * noise


@kernel
def _middle(envelope: Envelope, baseline: int, top: int) -> float:
    """The centroid of the power about the top, in bins."""
    total, moment = 1e-100, 0.0
    for offset in range(-2, 3):
        squared = max(_squared_visibility(envelope, baseline, top + offset, top + offset)[0], 0.0)
        total += squared
        moment += squared * offset
    return top + moment / total


@kernel
def _squared_visibility(
    envelope: Envelope, baseline: int, first: int, last: int
) -> tuple[float, float]:
    """Over a run of places, with its noise, which is infinite unless all have been seen."""
    power = variance = unit_power = 0.0
    for place in range(first, last + 1):
        slot = place % _BINS
        if envelope.place[baseline, slot] != place or envelope.unit_power[baseline, slot] <= 0:
            return 0.0, math.inf
        power += envelope.power[baseline, slot]
        variance += envelope.variance[baseline, slot]
        unit_power += envelope.unit_power[baseline, slot]
    return power / unit_power, math.sqrt(variance) / unit_power
