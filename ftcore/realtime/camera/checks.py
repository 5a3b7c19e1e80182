"""Check a camera's frame numbers, ready times and pixels against each other and the clock.

The loop and `check_backend` both judge by `check_frame`. It reads no clock itself.
"""

import numpy as np
from numpy.typing import NDArray

from ftcore.base.camera_faults import (
    COUNTER_LEAPT,
    COUNTER_RESTARTED,
    COUNTER_STUCK,
    COUNTER_WRAPPED,
    REPEATED_FRAME,
    REPEATED_PIXELS,
    TIME_BACKWARDS,
    WRONG_CLOCK,
)
from ftcore.compiled import Floats1, Ints1, Struct, kernel
from ftcore.realtime.camera.pace import Pace, keep_time, shortest_period_ns, watch_rate
from ftcore.realtime.camera.repeats import Repeats, compare_pixels, should_have_changed

FRESH, STALE, EARLY = range(3)

_MAX_AGE_NS = 10**9  # of a frame, at the time that the one before it was read
_DISTRUST_NS = 10**9  # After a wrong ready time, none is used for this long.
_SPARE_FRAMES = 3
_OVERDUE_MEMORY_FRAMES = 128
_MAX_LOCKSTEP_GAP_S = 60.0  # There is no clock to ask.
_NARROWEST_COUNTER, _WIDEST_COUNTER = 2**8, 2**62


class Camera(Struct):
    paced: bool
    faults: int  # bits, gathered until whoever reports them clears them
    ticks: int  # how far the last fresh frame moves the tracker's count
    missed: int  # those of them to predict through, which the camera made unseen
    stood_in_frames: int  # counted since then, before the camera could say how many

    # Of the last fresh frame
    fresh_frames: int
    number: int
    counts: bool  # Its number differed from the one before.
    unnumbered_frames: int  # since the number last changed
    read_ns: int
    claimed_ns: int  # its ready time, right or wrong
    ready_ns: int  # the same, or `read_ns` if that is not to be trusted
    timed: bool

    between_reads_ns: int  # The last frame may have been this old when it was read.
    distrusted_until_ns: int
    overdue_ns: int  # Time that recent numbers do not cover. After a stall, a later one will.
    pace: Pace
    repeats: Repeats

    def __init__(
        self, period_s: float, bad_pixels: NDArray[np.bool_], telescopes: int, lockstep: bool
    ) -> None:
        repeats = Repeats(bad_pixels, telescopes)
        super().__init__(paced=not lockstep, ticks=1, pace=Pace(period_s), repeats=repeats)


@kernel
def check_frame(camera: Camera, pixels: Floats1, stamp: Ints1, idle_ns: int, read_ns: int) -> int:
    """The loop began to wait at `idle_ns`, and had this frame at `read_ns`.

    A STALE frame has been seen before. An EARLY one is from a camera that runs too fast.
    """
    if compare_pixels(camera.repeats, pixels) and camera.fresh_frames:
        same_number = stamp[0] == camera.number
        if (same_number and camera.counts) or should_have_changed(camera.repeats):
            camera.faults |= REPEATED_FRAME if same_number else REPEATED_PIXELS
            return STALE
    earlier_faults = camera.faults
    timed = _check_time(camera, stamp[1], read_ns)
    if camera.fresh_frames:
        both_timed = timed and camera.timed
        interval_ns = stamp[1] - camera.ready_ns if both_timed else read_ns - camera.read_ns
        frames = _count_frames(camera, stamp[0], interval_ns, read_ns - camera.read_ns)
        own_ticks = camera.ticks = max(frames - camera.stood_in_frames, 1)
        if camera.paced:
            camera.ticks = keep_time(camera.pace, frames, interval_ns, camera.stood_in_frames)
            watch_rate(camera.pace, frames, interval_ns, idle_ns - camera.read_ns, both_timed)
        # With no frame in use, the lock must lapse by the clock, however slow the camera is.
        camera.missed = (camera.ticks if camera.pace.unusable else min(own_ticks, camera.ticks)) - 1
    if camera.fresh_frames < 2:  # The first may have lain in a buffer since an earlier run.
        camera.faults = earlier_faults
    camera.fresh_frames += 1
    camera.number, camera.stood_in_frames = stamp[0], 0
    camera.read_ns, camera.claimed_ns, camera.timed = read_ns, stamp[1], timed
    camera.ready_ns = stamp[1] if timed else read_ns
    return FRESH if camera.ticks else EARLY


@kernel
def _check_time(camera: Camera, ready_ns: int, read_ns: int) -> bool:
    """Return whether there is a ready time to go by."""
    if ready_ns == 0:
        return False
    oldest_ns = max((camera.read_ns if camera.fresh_frames else read_ns) - _MAX_AGE_NS, 0)
    if not oldest_ns < ready_ns <= read_ns:
        camera.faults |= WRONG_CLOCK
    elif ready_ns <= camera.claimed_ns <= camera.read_ns:
        camera.faults |= TIME_BACKWARDS
    else:
        return read_ns >= camera.distrusted_until_ns
    if camera.fresh_frames:
        camera.distrusted_until_ns = read_ns + _DISTRUST_NS
    return False


@kernel
def _count_frames(camera: Camera, number: int, interval_ns: int, between_reads_ns: int) -> int:
    """How many the camera has made since the last: by its numbers, or failing that by the clock."""
    period_ns = camera.pace.period_ns
    by_clock = max(round(interval_ns / period_ns), 1) if camera.paced else 1
    step = number - camera.number
    camera.counts = step != 0
    if step == 0:
        camera.faults |= COUNTER_STUCK
        camera.unnumbered_frames += by_clock
        return by_clock
    span = _counter_span(-step) if step < 0 else 0
    frames = max(step + span - camera.unnumbered_frames, 1)
    camera.unnumbered_frames = 0
    credible = frames <= _most_frames(camera, max(interval_ns, between_reads_ns))
    if step < 0:
        near_the_end = frames <= span // _NARROWEST_COUNTER or (
            camera.paced and 2 * frames >= by_clock
        )
        credible &= span > 0 and near_the_end
        camera.faults |= COUNTER_WRAPPED if credible else COUNTER_RESTARTED
    elif not credible:
        camera.faults |= COUNTER_LEAPT
    frames = frames if credible else by_clock
    if frames == 1:  # No number has made up for it, so the camera may have paused.
        camera.overdue_ns -= camera.overdue_ns // _OVERDUE_MEMORY_FRAMES
    camera.overdue_ns = max(camera.overdue_ns + between_reads_ns - frames * period_ns, 0)
    camera.between_reads_ns = between_reads_ns
    return frames


@kernel
def _counter_span(fall: int) -> int:
    """The power of two at which a counter that fell by this much would have wrapped, or zero."""
    span = 1
    while span <= fall and span < _WIDEST_COUNTER:
        span *= 2
    return span if span > max(fall, _NARROWEST_COUNTER - 1) else 0


@kernel
def _most_frames(camera: Camera, interval_ns: int) -> float:
    pace = camera.pace
    if not camera.paced:
        return camera.stood_in_frames + _MAX_LOCKSTEP_GAP_S * 1e9 / pace.period_ns
    most_ns = interval_ns + max(camera.overdue_ns, camera.between_reads_ns)
    return most_ns / shortest_period_ns(pace) + _SPARE_FRAMES
