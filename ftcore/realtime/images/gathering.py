"""Each frame: gather the images' pixels into outputs, and undo non-destructive reads."""

import math

import numpy as np

from ftcore.calibration.channel_settings import ChannelSettings
from ftcore.compiled import (
    Floats1,
    Ints1,
    Ints2,
    Struct,
    address_of,
    array_at,
    c_function,
    call_c,
    kernel,
    struct_at,
)
from ftcore.control.algebra import fill
from ftcore.realtime.abi import OK, READ_FRAME
from ftcore.realtime.camera.pixels import mark_spoilt
from ftcore.realtime.images.layout import Layout

_FALL_SIGMAS = 3.0
_MAX_FULL_SHARE = 0.02  # A few hot pixels fill up long before the rest.


class Ramp(Struct):
    """The reads since the detector was last reset."""

    differences: bool
    counts_reads: bool
    spoilt_reads: int
    number: int  # of the last frame
    reads: int  # since the reset, or as the counter has it
    first_read: int  # what the counter starts from
    last_adu: Floats1  # (outputs of all channels,)


class Gatherer(Struct):
    read_function: int
    read_context: int
    counter_at: int
    counts_frames: bool
    full_adu: float
    images: Floats1  # end to end, and then a zero to stand for the pixels that are left out
    sources: Ints2  # (pixels in a bin, outputs of all channels)
    ramp: Ramp

    def __init__(self, layout: Layout, settings: ChannelSettings, full_adu: float | None) -> None:
        sources = np.where(layout.used[layout.sources], layout.sources, len(layout.used))
        sources = sources.reshape(-1, sources.shape[2]).T
        x, y = next(iter(settings.counter_pixels), (0, 0))
        super().__init__(
            counter_at=y * layout.shapes[0][1] + x,
            counts_frames=settings.counter == "frames",
            full_adu=full_adu or math.inf,
            images=np.zeros(len(layout.used) + 1),
            sources=sources,
            ramp=Ramp(
                differences=settings.difference_reads,
                counts_reads=settings.counter == "reads",
                spoilt_reads=settings.spoilt_reads,
                first_read=1,
                last_adu=np.full(sources.shape[1], np.nan),
            ),
        )


_gatherer_at = struct_at(Gatherer)


@c_function(READ_FRAME)
def read_frame(context: int, pixels: int, stamp: int, feedback: int, timeout_ns: int) -> int:
    gatherer = _gatherer_at(context)
    arguments = (gatherer.read_context, address_of(gatherer.images), stamp, feedback, timeout_ns)
    status = int(call_c(gatherer.read_function, arguments))
    if status == OK:
        outputs = array_at(pixels, gatherer.sources.shape[1], np.float64)
        _make_frame(gatherer, outputs, array_at(stamp, 2, np.int64))
    return status


@kernel
def _make_frame(gatherer: Gatherer, outputs: Floats1, stamp: Ints1) -> None:
    ramp, counter = gatherer.ramp, gatherer.images[gatherer.counter_at]
    count = int(counter) if abs(counter) < 2**62 else 0
    if gatherer.counts_frames:
        stamp[0] = count
    full_share = _gather(gatherer, outputs)
    frames, ramp.number = stamp[0] - ramp.number, stamp[0]
    # A difference across a missed read is a blur of two frames.
    usable = not ramp.differences or frames == 1
    fell = ramp.differences and _difference(ramp, outputs)
    if ramp.counts_reads:
        usable &= count > ramp.reads or not ramp.differences
        ramp.reads, ramp.first_read = count, min(ramp.first_read, max(count, 0))
        usable &= count - ramp.first_read >= ramp.spoilt_reads + ramp.differences
    elif ramp.differences:
        ramp.reads = 0 if fell else ramp.reads + max(frames, 1)
        usable &= ramp.reads > ramp.spoilt_reads
    if not usable:
        mark_spoilt(outputs)
    elif ramp.differences and full_share > _MAX_FULL_SHARE:  # A full pixel gains no more.
        fill(outputs, math.nan)


@kernel
def _gather(gatherer: Gatherer, outputs: Floats1) -> float:
    """Return the share of the pixels that are full."""
    images, full_adu, full = gatherer.images, gatherer.full_adu, 0
    fill(outputs, 0.0)
    for sources in gatherer.sources:
        for output in range(len(outputs)):
            adu = images[np.uint64(sources[output])]  # Unsigned, so not tested for wrap-around.
            outputs[output] += adu
            full += adu >= full_adu
    return full / gatherer.sources.size


@kernel
def _difference(ramp: Ramp, outputs: Floats1) -> bool:
    """Take the last read from this one. Return whether they fell together, as at a reset."""
    total = squares = 0.0
    changed = 0
    for output in range(len(outputs)):
        gained = outputs[output] - ramp.last_adu[output]
        ramp.last_adu[output], outputs[output] = outputs[output], gained
        if math.isfinite(gained):
            total, squares, changed = total + gained, squares + gained**2, changed + (gained != 0)
    return total <= -min(_FALL_SIGMAS, math.sqrt(changed) / 2) * math.sqrt(squares)
