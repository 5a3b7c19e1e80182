"""Tell a camera that hands over old pixels from a noiseless one whose fringes stand still."""

import math

import numpy as np
from numpy.typing import NDArray

from ftcore.compiled import Bools1, Floats1, Floats2, Struct, kernel
from ftcore.compiled.jit import summing_kernel
from ftcore.compiled.memory import address_of, flat, move_bytes

_MEMORY_FRAMES = 32
_MIN_ZIGZAG_SHARE = 0.3  # White noise turns back in two frames of three, and a smooth sky in few.
# More noise than rounding makes, and too much for two frames to agree by chance.
_MIN_NOISE_ADU, _MIN_PIXEL_NOISE_ADU = 20.0, 1.5
_MOST_LISTENED = 256  # pixels, which tell of the noise as well as a whole image would
_ANSWER_FRAMES = 8  # In case the actuators are later than their taps say.


class RawFrame(Struct):
    pixels_adu: Floats2  # (channels, outputs)


class Repeats(Struct):
    same_frames: int  # in a row, with the pixels of the one before
    noise_adu: float  # The least change in the sum of the pixels that counts as noise.
    first_listened: int
    end_listened: int
    sum_adu: float
    change_adu: float
    zigzag_share: float  # of recent frames, in which that sum turned back
    ignores_mirrors: bool
    bad: Bools1  # (pixels,)
    last: RawFrame
    paths_um: Floats1  # (telescopes,) where the mirrors were when the pixels stopped changing

    def __init__(self, bad_pixels: NDArray[np.bool_], telescopes: int) -> None:
        listened = min(bad_pixels.size, _MOST_LISTENED)
        first = max(bad_pixels.shape[1] - listened, 0) // 2  # The middle of an image is brightest.
        super().__init__(
            noise_adu=max(_MIN_NOISE_ADU, _MIN_PIXEL_NOISE_ADU * math.sqrt(listened)),
            first_listened=first,
            end_listened=first + listened,
            bad=bad_pixels.ravel(),
            last=RawFrame(pixels_adu=np.zeros(bad_pixels.shape)),
            paths_um=np.zeros(telescopes),
        )


@kernel
def compare_pixels(repeats: Repeats, pixels: Floats1) -> bool:
    """Keep this frame. Return True if its good pixels read as they did in the last."""
    last_adu = flat(repeats.last.pixels_adu)
    changed = _differ(pixels, last_adu, repeats.bad)
    move_bytes(address_of(last_adu), address_of(pixels), 8 * len(last_adu))
    if changed:
        repeats.same_frames, repeats.ignores_mirrors = 0, False
        first, end = repeats.first_listened, repeats.end_listened
        _listen_for_noise(repeats, _sum(pixels[first:end], repeats.bad[first:end]))
    else:
        repeats.same_frames += 1
    return not changed


@kernel
def should_have_changed(repeats: Repeats) -> bool:
    """Of pixels that are the same again. A blank frame is a fault of another name."""
    lowest_adu, highest_adu = math.inf, -math.inf
    for index, adu in enumerate(flat(repeats.last.pixels_adu)):
        if not repeats.bad[index]:
            adu = adu if math.isfinite(adu) else 0.0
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
def _differ(pixels: Floats1, last_adu: Floats1, bad: Bools1) -> bool:
    for index in range(len(pixels)):
        if not bad[index] and _known(pixels[index]) != _known(last_adu[index]):
            return True
    return False


@summing_kernel
def _sum(pixels: Floats1, bad: Bools1) -> float:
    sum_adu = 0.0
    for index in range(len(pixels)):
        sum_adu += 0.0 if bad[index] else _known(pixels[index])
    return sum_adu


@kernel
def _known(adu: float) -> float:
    return adu if adu == adu else 0.0


@kernel
def _listen_for_noise(repeats: Repeats, sum_adu: float) -> None:
    change_adu = sum_adu - repeats.sum_adu
    zigzag = change_adu * repeats.change_adu < 0 and abs(change_adu) > repeats.noise_adu
    repeats.zigzag_share += (zigzag - repeats.zigzag_share) / _MEMORY_FRAMES
    repeats.sum_adu, repeats.change_adu = sum_adu, change_adu
