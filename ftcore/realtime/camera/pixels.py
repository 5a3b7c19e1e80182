"""A frame's readings to electrons, and whether enough of it is left to use."""

import math

from ftcore.calibration import Calibration
from ftcore.compiled import Bools1, Floats1, Floats2, Struct, kernel
from ftcore.compiled.memory import flat
from ftcore.control.algebra import fill

# Once over three of a baseline's four outputs clip, its group delay can point to a wrong fringe.
# Skipping only the worst frames then loses more than it saves, so all are skipped, or none.
_DAZZLING_SHARE, _BEARABLE_SHARE = 0.78, 0.72
_MEMORY_FRAMES = 100
# A star that clips one pixel brings others at least this close to the limit.
_MIN_RUNNER_UP = 0.4


class Readout(Struct):
    """The arrays have every pixel, channel by channel."""

    electrons_per_adu: float
    saturation_adu: float
    good_pixels: int
    first_good: int
    clipped_pixels: int  # in this frame, by light
    clipped_frames: int  # in a row
    clipped_share: float  # of the pixels, averaged over those
    dazzled: bool
    wild_frames: int  # in a row, with a saturated pixel that the star cannot explain
    dark_adu: Floats1
    bad: Bools1

    def __init__(self, calibration: Calibration) -> None:
        super().__init__(
            electrons_per_adu=1 / calibration.adu_per_electron,
            saturation_adu=calibration.saturation_adu or math.inf,
            good_pixels=(~calibration.bad_pixels).sum(),
            first_good=calibration.bad_pixels.argmin(),
            dark_adu=calibration.dark_adu.ravel(),
            bad=calibration.bad_pixels.ravel(),
        )


@kernel
def mark_spoilt(pixels: Floats1) -> None:
    """For a frame that a detector's reset has cost. It is skipped like NaN, but is no fault."""
    fill(pixels, math.nan)
    pixels[0] = -math.inf


@kernel
def is_marked_spoilt(pixels: Floats1) -> bool:
    return pixels[0] == -math.inf and math.isnan(pixels[-1])


@kernel
def to_electrons(readout: Readout, frame: Floats2) -> bool:
    """Convert (channels, outputs) ADU in place. Return False if there is nothing to use.

    Clipped pixels are used as they read, which bends a fringe's phase only a little.
    """
    pixels, bad, dark_adu = flat(frame), readout.bad, readout.dark_adu
    # Less the dark, a buffer that was never filled would pass for a fringe with no photon noise.
    usable = not _are_all_alike(pixels, bad, pixels[readout.first_good])
    saturated = _count_saturated(pixels, bad, readout.saturation_adu)
    readout.clipped_pixels = 0
    if saturated:
        usable &= _bear_saturation(readout, pixels, saturated, frame.shape[1])
    else:
        readout.clipped_frames = readout.wild_frames = 0
    electrons_per_adu = readout.electrons_per_adu
    for index in range(len(pixels)):
        pixels[index] = (pixels[index] - dark_adu[index]) * electrons_per_adu
    return usable


@kernel
def _are_all_alike(pixels: Floats1, bad: Bools1, first_adu: float) -> bool:
    for index in range(len(pixels)):  # noqa: SIM110 (a kernel has no `all`)
        if pixels[index] != first_adu and not bad[index]:
            return False
    return True


@kernel
def _count_saturated(pixels: Floats1, bad: Bools1, limit_adu: float) -> int:
    high = saturated = 0
    for index in range(len(pixels) if limit_adu < math.inf else 0):  # Quick, and mostly enough.
        high += pixels[index] >= limit_adu
    for index in range(len(pixels) if high else 0):
        saturated += (pixels[index] >= limit_adu) & (pixels[index] < math.inf) & (not bad[index])
    return saturated


@kernel
def _bear_saturation(readout: Readout, pixels: Floats1, saturated: int, outputs: int) -> bool:
    """Tell a bright star from a wild pixel. Return False if the frame is to be skipped."""
    star_is_bright = False
    for index in range(len(pixels)):
        adu, dark_adu, good = pixels[index], readout.dark_adu[index], not readout.bad[index]
        near = adu - dark_adu > _MIN_RUNNER_UP * (readout.saturation_adu - dark_adu)
        star_is_bright |= good & near & (adu < readout.saturation_adu)
    if star_is_bright or 2 * saturated >= readout.good_pixels:
        readout.clipped_pixels, readout.wild_frames = saturated, 0
        return not _is_dazzled(readout)
    # Predicting through one frame costs less than a guess, but a pixel may stay wild.
    readout.wild_frames += 1
    for first in range(0, len(pixels), outputs):
        _patch_channel(readout, pixels, first, first + outputs)
    return readout.wild_frames > 1


@kernel
def _is_dazzled(readout: Readout) -> bool:
    readout.clipped_frames += 1
    change = readout.clipped_pixels / readout.good_pixels - readout.clipped_share
    readout.clipped_share += change / min(readout.clipped_frames, _MEMORY_FRAMES)
    limit = _BEARABLE_SHARE if readout.dazzled else _DAZZLING_SHARE
    readout.dazzled = readout.clipped_share > limit
    return readout.dazzled


@kernel
def _patch_channel(readout: Readout, pixels: Floats1, first: int, end: int) -> None:
    """Give each saturated pixel the mean light of the rest."""
    light_adu, count = 0.0, 0
    for index in range(first, end):
        if pixels[index] < readout.saturation_adu and not readout.bad[index]:
            light_adu += pixels[index] - readout.dark_adu[index]
            count += 1
    for index in range(first, end):
        if readout.saturation_adu <= pixels[index] < math.inf:
            pixels[index] = readout.dark_adu[index] + light_adu / max(count, 1)
