"""The camera's rate against the clock, and the count of frames that keeps the tracker's time.

Everything above the loop takes a frame to last one period. So when the camera's count strays from
the clock, frames are counted as missed, or are passed over, until the two agree.
"""

from ftcore.compiled import Struct, kernel

_RATE_TOLERANCE = 0.1
# With no ready times, each interval also has whatever the backend spent in reading.
_UNTIMED_TOLERANCE = 0.25
_USABLE_RATIOS = (0.6, 1.5)  # Beyond these, the calibration's taps say little.
_WINDOW_S, _WINDOW_PERIODS, _MIN_WINDOW_FRAMES = 0.25, 20, 4
_MIN_SLOW_SHARE = 0.75
_WINDOWS_TO_BE_SURE = 2
# A camera at over twice its rate would set the loop ringing long before a window ends.
_MAX_PASSED_SHARE, _PASSED_MEMORY_FRAMES = 0.5, 16
_POLLS_PER_FRAME = 16
_REST_NS = (20_000, 1_000_000)  # A shorter sleep may be over before the thread has left its CPU.


def rest_between_polls_ns(period_s: float) -> int:
    """For a backend that has no frame and does not wait. The kernel throttles a real-time spin."""
    return min(max(round(period_s * 1e9 / _POLLS_PER_FRAME), _REST_NS[0]), _REST_NS[1])


class Pace(Struct):
    period_ns: int
    window_ns: int
    lag_ns: int  # time that has passed, and is not yet in the count

    # In this window
    span_ns: int
    counted_frames: int  # by the camera
    read_frames: int
    slow_frames: int  # that were late with the loop waiting for them
    timed_frames: int

    slow_windows: int  # in a row
    fast_windows: int
    wrong_period_ns: int  # as measured, or zero while the rate is right
    far_out: bool
    passed_share: float  # of recent frames, passed over
    unusable: bool

    def __init__(self, period_s: float) -> None:
        window_s = max(_WINDOW_S, _WINDOW_PERIODS * period_s)
        super().__init__(period_ns=round(period_s * 1e9), window_ns=round(window_s * 1e9))


@kernel
def keep_time(pace: Pace, frames: int, interval_ns: int, stood_in_frames: int) -> int:
    """How far the count moves for `frames` of the camera's. Zero is to pass this one over."""
    slack_ns = int(_RATE_TOLERANCE * pace.window_ns)
    pace.lag_ns += interval_ns - stood_in_frames * pace.period_ns
    ticks = max(frames - stood_in_frames, 1)
    if abs(pace.lag_ns - ticks * pace.period_ns) > slack_ns:
        ticks = max(round(pace.lag_ns / pace.period_ns), 0)
    pace.lag_ns = max(pace.lag_ns - ticks * pace.period_ns, -slack_ns)
    pace.passed_share += ((ticks == 0) - pace.passed_share) / _PASSED_MEMORY_FRAMES
    return ticks


@kernel
def shortest_period_ns(pace: Pace) -> float:
    """So that a fast camera's count is not taken for a leap."""
    period_ns = min(pace.wrong_period_ns or pace.period_ns, pace.period_ns)
    if pace.read_frames >= _MIN_WINDOW_FRAMES:
        period_ns = min(period_ns, max(pace.span_ns // pace.counted_frames, 1))
    return (1 - _RATE_TOLERANCE) * period_ns


@kernel
def watch_rate(pace: Pace, frames: int, interval_ns: int, busy_ns: int, timed: bool) -> None:
    """`busy_ns` is the part of the interval in which the loop was not waiting for the camera."""
    tolerance = _RATE_TOLERANCE if timed else _UNTIMED_TOLERANCE
    # A backend that only counts its reads makes a slow host look like a slow camera.
    excused = frames == 1 and busy_ns > max(pace.period_ns // 2, interval_ns // 10)
    pace.slow_frames += interval_ns > (1 + tolerance) * frames * pace.period_ns and not excused
    pace.timed_frames += timed
    pace.read_frames += 1
    pace.counted_frames += frames
    pace.span_ns += interval_ns
    if pace.span_ns >= pace.window_ns and pace.read_frames >= _MIN_WINDOW_FRAMES:
        _judge_window(pace)
        pace.span_ns = pace.counted_frames = 0
        pace.read_frames = pace.slow_frames = pace.timed_frames = 0
    pace.unusable = pace.far_out or pace.passed_share > _MAX_PASSED_SHARE


@kernel
def _judge_window(pace: Pace) -> None:
    """A stall makes a few frames very late. Only a slow camera makes most of them late."""
    measured_ns = max(pace.span_ns // pace.counted_frames, 1)
    ratio = measured_ns / pace.period_ns
    slow = ratio > 1 + _RATE_TOLERANCE and pace.slow_frames >= _MIN_SLOW_SHARE * pace.read_frames
    pace.slow_windows = pace.slow_windows + 1 if slow else 0
    pace.fast_windows = pace.fast_windows + 1 if ratio < 1 - _RATE_TOLERANCE else 0
    far_out = not _USABLE_RATIOS[0] <= ratio <= _USABLE_RATIOS[1]
    pace.far_out &= far_out
    if max(pace.slow_windows, pace.fast_windows) >= _WINDOWS_TO_BE_SURE:
        pace.wrong_period_ns = measured_ns
        # With no ready times, what seems a slow camera may be a slow backend on a sound one.
        pace.far_out = far_out and (ratio < 1 or pace.timed_frames == pace.read_frames)
    if abs(ratio - 1) <= _RATE_TOLERANCE:
        pace.lag_ns = 0
    if abs(ratio - 1) <= 0.8 * _RATE_TOLERANCE:  # so that a rate at the limit does not chatter
        pace.wrong_period_ns = 0
