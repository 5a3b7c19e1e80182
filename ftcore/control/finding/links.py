"""Which baselines have fringes, frame by frame.

A baseline is *linked* from when the delay scan finds it on the central lobe until it is lost.
It is *usable* in the frames whose phase can be believed, and *centred* once its group delay has
confirmed the white-light fringe.
"""

import math

import numpy as np

from ftcore.compiled import Bools1, Floats1, Ints1, Struct, kernel
from ftcore.control.geometry import Geometry, label_groups

LOST_AFTER_FRAMES = 20
NOISE_POWER = 2.0  # The mean S/N² of a frame with no fringes.
_MEMORY_FRAMES = 50
_DOUBT_TO_DROP = 6.0  # Natural log of the odds that the fringes have gone.
_MIN_AGREEMENT = 0.1


class Links(Struct):
    linked: Bools1  # (baselines,)
    usable: Bools1
    centred: Bools1
    power: Floats1  # smoothed S/N² less the noise's; zero when not linked
    doubt: Floats1
    unusable_frames: Ints1  # in a row
    agreement: Floats1  # smoothed cosine between measured and expected phase
    # For rejecting outliers
    surprise_um2: Floats1  # smoothed square of the innovation
    recent_power: Floats1
    was_wild: Bools1
    in_use: Bools1  # (telescopes,)
    group: Ints1  # (telescopes,) by linked baselines
    locked_group: Ints1  # (telescopes,) by centred baselines

    def __init__(self, telescopes: int, baselines: int, in_use: tuple[int, ...]) -> None:
        super().__init__(
            baselines,
            in_use=np.isin(np.arange(1, telescopes + 1), in_use),
            group=np.arange(telescopes),
            locked_group=np.arange(telescopes),
        )


@kernel
def set_link(links: Links, geometry: Geometry, baseline: int, power: float) -> None:
    """Link a baseline at this S/N², or unlink it with zero."""
    links.linked[baseline] = links.usable[baseline] = power > 0
    links.centred[baseline] = False
    links.power[baseline] = power
    links.doubt[baseline] = 0.0
    links.unusable_frames[baseline] = 0
    links.agreement[baseline] = 1.0
    links.surprise_um2[baseline] = (geometry.wavelength_um / 10) ** 2
    links.was_wild[baseline] = True
    label_groups(geometry, links.linked, links.group)


@kernel
def share_a_group(links: Links, geometry: Geometry, baseline: int) -> bool:
    """Whether links join this baseline's two telescopes, directly or through others."""
    return bool(links.group[geometry.first[baseline]] == links.group[geometry.second[baseline]])


@kernel
def are_one_group(links: Links, group: Ints1) -> bool:
    """Whether all the telescopes in use have one label."""
    label = -1
    for telescope in range(len(group)):
        if links.in_use[telescope]:
            if label >= 0 and group[telescope] != label:
                return False
            label = group[telescope]
    return True


@kernel
def span_the_same_groups(links: Links, geometry: Geometry, one: int, other: int) -> bool:
    group = links.group
    a, b = group[geometry.first[one]], group[geometry.second[one]]
    c, d = group[geometry.first[other]], group[geometry.second[other]]
    return bool((a == c and b == d) or (a == d and b == c))


@kernel
def review_link(links: Links, baseline: int, frame_snr: float, blind: bool) -> bool:
    """Decide whether a linked baseline is usable in this frame. Return False once it is lost.

    A cumulative likelihood-ratio test drops a bright baseline on its first dark frame, before
    the loop can chase noise, and gives a faint one the frames that it needs.
    """
    if not blind:
        amplitude = min(max(0.7 * math.sqrt(max(links.power[baseline], 0.0)), 0.8), 6.0)
        evidence = amplitude**2 / 2 - _log_bessel_i0(amplitude * frame_snr)
        links.doubt[baseline] = min(max(links.doubt[baseline] + evidence, 0.0), 2 * _DOUBT_TO_DROP)
        # Capped, so that a cosmic ray is not remembered as a bright star.
        power = min(frame_snr**2 - NOISE_POWER, 8 * links.power[baseline] + 50)
        links.power[baseline] += (power - links.power[baseline]) / _MEMORY_FRAMES
    links.usable[baseline] = not blind and links.doubt[baseline] < _DOUBT_TO_DROP
    links.unusable_frames[baseline] += 1
    if links.usable[baseline]:
        links.unusable_frames[baseline] = 0
    return bool(
        links.unusable_frames[baseline] <= LOST_AFTER_FRAMES
        and links.agreement[baseline] > _MIN_AGREEMENT
    )


@kernel
def note_innovation(links: Links, baseline: int, error_rad: float) -> None:
    """Fringes that are bright but never where we expect them are not being tracked."""
    cosine = math.cos(error_rad)
    links.agreement[baseline] += (cosine - links.agreement[baseline]) / _MEMORY_FRAMES


@kernel
def _log_bessel_i0(x: float) -> float:
    """ln I0(x) to within 0.02."""
    if x > 30.0:
        return x - 2.6  # Far past any threshold, so not worth a logarithm.
    if x > 2.5:
        return x - 0.5 * math.log(math.tau * x) + 1 / (8 * x)
    quarter = x * x / 4
    return math.log(1 + quarter * (1 + quarter * (1 / 4 + quarter / 36)))
