"""When a camera's frames come, and so until when its writer will leave the newest alone.

A writer needs under a quarter of a period for a frame, so that frame is safe for half a period
after it came. That is untrue of a late frame if the writer then hurries to make up the time.
"""

from ftcore.compiled import Struct, kernel

_RATE_WINDOW_NS = 50_000_000
_SHORTEST_PERIOD_NS = 10_000
_DRIFT_FRAMES = 256  # in which the beat may slip by a period, and still be followed
_CREEP_FRAMES = 32  # likewise, for a hurrying writer whose frames come a little late
_MOST_BEATS = 16  # Over more, an error in the period would add up.
_STEADY_FRAMES, _LATE_FRAMES_TO_MOVE = 4, 3
_STALL_NS, _LONGEST_STALL_NS = 100_000_000, 1_000_000_000


class Beat(Struct):
    stated_period_ns: int
    period_ns: int  # or the measured one, if that is shorter
    step_ns: int  # from one beat to the next
    window_start_ns: int
    window_count: int

    count: int  # of the newest frame
    before_ns: int  # when that was last seen not to have come
    seen_ns: int  # and first seen to have
    came_ns: int  # the earliest that it can have come
    due_ns: int  # when it should have
    beat_ns: int  # when it did, by the earliest that frames have lately been seen
    steady_frames: int  # in a row that were not late
    late_frames: int  # and that were
    hurries: bool  # The writer has been seen to make up time, as a free-running camera does.

    def __init__(self, period_s: float) -> None:
        period_ns = round(period_s * 1e9)
        super().__init__(stated_period_ns=period_ns, period_ns=period_ns, step_ns=period_ns)


@kernel
def note_frame(beat: Beat, count: int, before_ns: int, seen_ns: int) -> None:
    """The frame with this count came between those two times."""
    frames, period_ns = min(max(count - beat.count, 0), _MOST_BEATS), beat.period_ns
    beat.hurries |= frames > 0 and seen_ns - beat.before_ns < frames * period_ns - period_ns // 8
    beat.due_ns = beat.beat_ns + frames * beat.step_ns
    is_late = before_ns > beat.due_ns + period_ns // 4
    # Late frames tell of a new beat only if they keep it. Otherwise the writer is just starved.
    keeps_step = abs(seen_ns - beat.seen_ns - frames * beat.step_ns) < period_ns // 8
    agreeing = beat.late_frames if keeps_step or not beat.hurries else 0
    beat.late_frames = agreeing + 1 if is_late else 0
    beat.steady_frames = 0 if is_late else beat.steady_frames + 1
    if not is_late:
        creep_ns = period_ns // _CREEP_FRAMES if beat.hurries else period_ns
        beat.beat_ns = min(max(beat.due_ns, before_ns), beat.due_ns + creep_ns, seen_ns)
    elif beat.late_frames < _LATE_FRAMES_TO_MOVE:  # It may have dropped some, and not counted them.
        beat.beat_ns = seen_ns - (seen_ns - beat.due_ns) % beat.step_ns
    else:
        beat.beat_ns = seen_ns
    # A steady camera keeps its beat, however late we look.
    beat.came_ns = max(before_ns, beat.beat_ns * (beat.steady_frames > _STEADY_FRAMES))
    beat.count, beat.before_ns, beat.seen_ns = count, before_ns, seen_ns
    _measure_period(beat, seen_ns)


@kernel
def safe_until_ns(beat: Beat, ready_ns: int) -> int:
    """`ready_ns` is when the writer says that the newest frame came, or zero."""
    came_ns = max(beat.came_ns, ready_ns)
    return (min(came_ns, beat.due_ns) if beat.hurries else came_ns) + beat.period_ns // 2


@kernel
def standstill_ns(beat: Beat) -> int:
    """A frame that stays the same for this long is not one that is half written."""
    return max(_LONGEST_STALL_NS if beat.hurries else _STALL_NS, 2 * beat.period_ns)


@kernel
def _measure_period(beat: Beat, seen_ns: int) -> None:
    span_ns, frames = seen_ns - beat.window_start_ns, beat.count - beat.window_count
    if span_ns >= _RATE_WINDOW_NS:
        if frames > 1 and beat.window_count:
            beat.period_ns = _shortened(beat, span_ns // (frames - 1))
            beat.step_ns = _shortened(beat, span_ns // frames) + beat.period_ns // _DRIFT_FRAMES
        beat.window_start_ns, beat.window_count = seen_ns, beat.count


@kernel
def _shortened(beat: Beat, measured_ns: int) -> int:
    """A period that measures longer than it is stated may only be of a writer that drops frames."""
    return min(max(measured_ns, _SHORTEST_PERIOD_NS), beat.stated_period_ns)
