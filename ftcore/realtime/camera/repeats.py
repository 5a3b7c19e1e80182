"""Tell a camera that hands over old pixels from a noiseless one whose fringes stand still."""

import math

import numpy as np
from numpy.typing import NDArray

from ftcore.compiled import Bools1, Floats1, Floats2, Struct, kernel
from ftcore.compiled.lanes import LANES, add_product, load_lanes, padded, sum_lanes, zero_lanes

_MEMORY_FRAMES = 32
_MIN_ZIGZAG_SHARE = 0.3  # White noise turns back in two frames of three, and a smooth sky in few.
# More noise than rounding makes, and too much for two frames to agree by chance.
_MIN_NOISE_ADU, _MIN_PIXEL_NOISE_ADU = 20.0, 1.5
_ANSWER_FRAMES = 8  # In case the actuators are later than their taps say.


class Repeats(Struct):
    same_frames: int  # in a row, with the pixels of the one before
    noise_adu: float  # The least change in the sum of the pixels that counts as noise.
    sum_adu: float
    change_adu: float
    zigzag_share: float  # of recent frames, in which that sum turned back
    ignores_mirrors: bool
    bad: Bools1  # (pixels,)
    last_adu: Floats2  # (1, pixels, padded), with zero for the bad ones
    paths_um: Floats1  # (telescopes,) where the mirrors were when the pixels stopped changing

    def __init__(self, bad_pixels: NDArray[np.bool_], telescopes: int) -> None:
        super().__init__(
            noise_adu=max(_MIN_NOISE_ADU, _MIN_PIXEL_NOISE_ADU * math.sqrt(bad_pixels.size)),
            bad=bad_pixels.ravel(),
            last_adu=np.zeros((1, padded(bad_pixels.size))),
            paths_um=np.zeros(telescopes),
        )


@kernel
def compare_pixels(repeats: Repeats, pixels: Floats1) -> bool:
    """Return True if the good pixels read as they did in the last frame."""
    last_adu, bad = repeats.last_adu[0], repeats.bad
    changed = 0
    for index in range(len(pixels)):
        adu = pixels[index]
        adu = 0.0 if bad[index] | math.isnan(adu) else adu
        changed += adu != last_adu[index]
        last_adu[index] = adu
    if changed:
        repeats.same_frames, repeats.ignores_mirrors = 0, False
        _listen_for_noise(repeats)
    else:
        repeats.same_frames += 1
    return not changed


@kernel
def should_have_changed(repeats: Repeats) -> bool:
    """Of pixels that are the same again. A blank frame is a fault of another name."""
    lowest_adu, highest_adu = math.inf, -math.inf
    for index in range(len(repeats.bad)):
        if not repeats.bad[index]:
            adu = repeats.last_adu[0, index]
            lowest_adu, highest_adu = min(lowest_adu, adu), max(highest_adu, adu)
    is_noisy = repeats.zigzag_share > _MIN_ZIGZAG_SHARE
    return lowest_adu < highest_adu and (is_noisy or repeats.ignores_mirrors)


@kernel
def note_mirrors(
    repeats: Repeats, paths_um: Floats1, wavelength_um: float, has_fringes: bool
) -> None:
    """With or without noise, fringes must move when the mirrors do."""
    least_um, most_um = math.inf, -math.inf
    for telescope in range(len(paths_um)):
        if repeats.same_frames == 1 or not has_fringes:
            repeats.paths_um[telescope] = paths_um[telescope]
        moved_um = paths_um[telescope] - repeats.paths_um[telescope]
        least_um, most_um = min(least_um, moved_um), max(most_um, moved_um)
    if repeats.same_frames >= _ANSWER_FRAMES and most_um - least_um > wavelength_um / 8:
        repeats.ignores_mirrors = True


@kernel
def _listen_for_noise(repeats: Repeats) -> None:
    total = zero_lanes()
    for first in range(0, repeats.last_adu.shape[1], LANES):
        total = add_product(total, 1.0, load_lanes(repeats.last_adu, 0, first))
    sum_adu = sum_lanes(total)
    change_adu = sum_adu - repeats.sum_adu
    zigzag = change_adu * repeats.change_adu < 0 and abs(change_adu) > repeats.noise_adu
    repeats.zigzag_share += (zigzag - repeats.zigzag_share) / _MEMORY_FRAMES
    repeats.sum_adu, repeats.change_adu = sum_adu, change_adu
