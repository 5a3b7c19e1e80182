"""From each source's samples to one reading a channel for this frame."""

import math

import numpy as np

from ftcore.compiled import (
    Bools1,
    Floats1,
    Ints1,
    Struct,
    address_of,
    array_at,
    call_c,
    entry,
    kernel,
    load_acquire,
    struct_at,
)
from ftcore.compiled.ring import Ring, commit, stage
from ftcore.control.algebra import fill
from ftcore.realtime.abi import OK, TIMED_OUT
from ftcore.realtime.clock import now_ns, sleep_ns

SILENCE_S = 0.5
SLOW_SHARE = 0.25  # of a frame, for a source that the loop itself calls

_WAIT_NS = 20_000_000  # The longest that a source's thread leaves its stop flag unread.
_SAMPLE_NS = 100_000  # A source that answers at once is asked no more often.
_LONGEST_RETRY_NS = 200_000_000
_KEPT_SAMPLES = 512  # The loop reads only the newer half, which nothing is about to overwrite.
_LONGEST_GAP_FRAMES = 16
_TIME = 0  # the word of a sample
_SLOW_CALLS = 8  # in a row, since the machine may hold up any one of them


class Sample(Struct):
    time_ns: int
    values: Floats1


class Feed(Struct):
    """One source."""

    function: int
    context: int
    on_loop: bool  # Otherwise a thread of its own calls it, in `keep_sampling`.
    stop: Ints1  # (1,)

    # Written by whoever calls it
    status: int
    asked_ns: int
    sample: Sample
    samples: Ring

    # Written by the loop
    taken: int
    slow_calls: int
    too_slow: bool
    quiet_frames: int
    gap_frames: float  # between samples, as a rule
    readings: Floats1
    shares: Floats1  # of the samples that had each channel

    def __init__(self, channels: int, on_loop: bool) -> None:
        sample = Sample(channels)
        super().__init__(
            on_loop=on_loop,
            stop=[0],
            sample=sample,
            samples=Ring(_KEPT_SAMPLES, sample),
            gap_frames=1.0,
            shares=np.zeros(channels),
            readings=np.full(channels, np.nan),
        )


class SourceReport(Struct):
    """One more column, for a loop that has vibration sensors."""

    sensor_source_silent: Bools1  # (sources,) Nothing has come for a while


class Intake(Struct):
    paced: bool
    feeds: Ints1  # (sources,) their addresses
    report: SourceReport

    def __init__(self, feeds: list[Feed], paced: bool) -> None:
        """The caller keeps the feeds alive."""
        super().__init__(
            paced=paced, feeds=[feed.address for feed in feeds], report=SourceReport(len(feeds))
        )


_feed_at = struct_at(Feed)


@entry
def keep_sampling(feed: Feed) -> None:
    retry_ns = _SAMPLE_NS
    while not load_acquire(feed.stop, 0):
        _sample(feed, _WAIT_NS)
        failed = feed.status != OK and feed.status != TIMED_OUT
        retry_ns = min(2 * retry_ns, _LONGEST_RETRY_NS) if failed else _SAMPLE_NS
        rest_ns = feed.asked_ns + retry_ns - now_ns()
        if rest_ns > 0:
            sleep_ns(rest_ns)


@kernel
def take_readings(intake: Intake, readings: Floats1, period_ns: int, late_frames: int) -> None:
    """Fill (channels,), with the sources end to end. Only a missed frame is late."""
    first = 0
    for source in range(len(intake.feeds)):
        feed = _feed_at(intake.feeds[source])
        if feed.on_loop and not (feed.too_slow or late_frames):
            _sample(feed, 0)
            is_slow = intake.paced and now_ns() - feed.asked_ns > SLOW_SHARE * period_ns
            feed.slow_calls = feed.slow_calls + 1 if is_slow else 0
            feed.too_slow = feed.slow_calls >= _SLOW_CALLS
        _take(feed, period_ns, late_frames)
        for channel in range(len(feed.readings)):
            readings[first + channel] = feed.readings[channel]
        first += len(feed.readings)
        is_silent = feed.quiet_frames * period_ns > SILENCE_S * 1e9
        intake.report.sensor_source_silent[source] = is_silent and feed.quiet_frames > 2


@kernel
def _sample(feed: Feed, timeout_ns: int) -> None:
    sample = feed.sample
    fill(sample.values, math.nan)
    feed.asked_ns = now_ns()
    feed.status = call_c(feed.function, (feed.context, address_of(sample.values), timeout_ns))
    if feed.status == OK:
        sample.time_ns = now_ns()
        stage(feed.samples, sample.words, 0)
        commit(feed.samples)


@kernel
def _take(feed: Feed, period_ns: int, late_frames: int) -> None:
    """A source that is slower than the camera keeps its last reading until the next is overdue."""
    rows, stop = feed.samples.rows, load_acquire(feed.samples.written, 0)
    first = max(feed.taken, stop - _KEPT_SAMPLES // 2)
    if late_frames:
        end_ns = now_ns() - late_frames * period_ns
        while stop > first and rows[(stop - 1) % len(rows), _TIME] > end_ns:
            stop -= 1
    feed.quiet_frames += 1
    if stop > first:
        while rows[(stop - 1) % len(rows), _TIME] - rows[first % len(rows), _TIME] > period_ns:
            first += 1
        _average(feed, first, stop)
        feed.gap_frames += (min(feed.quiet_frames, _LONGEST_GAP_FRAMES) - feed.gap_frames) / 16
        feed.taken, feed.quiet_frames = stop, 0
    elif feed.quiet_frames > feed.gap_frames + 0.5:
        fill(feed.readings, math.nan)


@kernel
def _average(feed: Feed, first: int, stop: int) -> None:
    """The mean over a frame, since one sample of a fast source would alias what is faster still."""
    rows, channels = feed.samples.rows, len(feed.readings)
    offset = address_of(feed.sample.values) - address_of(feed.sample.words)
    fill(feed.readings, 0.0)
    fill(feed.shares, 0.0)
    share = 1 / (stop - first)
    for row in range(first, stop):
        values = array_at(address_of(rows[row % len(rows)]) + offset, channels, np.float64)
        for channel in range(channels):
            if not math.isnan(values[channel]):
                feed.readings[channel] += share * values[channel]
                feed.shares[channel] += share
    for channel in range(channels):
        share = feed.shares[channel]
        feed.readings[channel] = feed.readings[channel] / share if share else math.nan
