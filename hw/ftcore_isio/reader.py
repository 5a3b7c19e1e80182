"""Wait for a whole frame on one or more streams, trusting none of their writers' habits.

A stream has no lock. Some writers set no flag while they copy, and some clear it before they count.
So the only safe time to read is just after the count has risen, before the next copy begins. A
frame is taken if it is known to be that new, and if two copies of it agree.
"""

from collections.abc import Sequence

import numpy as np

from ftcore.compiled import Floats1, Ints1, Struct, address_of, kernel
from ftcore.realtime import now_ns, sleep_ns
from ftcore_isio.beat import Beat, note_frame, safe_until_ns, standstill_ns
from ftcore_isio.streams.batch import Batch, fetch
from ftcore_isio.streams.view import (
    Link,
    View,
    ask_frame,
    ask_header,
    await_post,
    count_of,
    current,
    decode,
    drain,
    follow,
    is_being_written,
    link_at,
    take_frame,
    take_header,
    utc_ns,
    write_time_ns,
)

_FRAMES_TO_REALIGN = 4
_UNWOKEN_FRAMES_TO_POLL = 4
_POLLS_PER_FRAME = 16
_NAP_NS, _LONGEST_POLL_NS = 10_000, 1_000_000
_CLOCKS_APART_S = 60  # TAI is a whole number of seconds ahead of UTC.
_NS_PER_S = 10**9


class Reader(Struct):
    links: Ints1  # (streams,) their addresses
    batch: Batch
    beat: Beat

    counts: Ints1  # (streams,) at the last look
    looked_ns: int
    older_ns: int  # when the counts were last seen to be otherwise
    seen_ns: int  # when they were first seen to be these
    copied: bool
    trusted_ns: int  # when that copy may be taken, if it is still the same

    offsets: Ints1  # (streams,) how far each count is ahead of the first's within a frame
    in_doubt: bool
    rival_offsets: Ints1
    rival_count: int
    rival_frames: int

    taken: Ints1  # (streams,) the counts of the last frame
    taken_seen_ns: int
    taken_write_ns: int
    ready_ns: int  # when that was written, or zero if its writer does not say
    posted: bool  # since the counts last changed
    woken: bool  # since the last frame
    unwoken_frames: int

    def __init__(self, links: Sequence[Link], pixels: int, period_s: float) -> None:
        super().__init__(
            len(links),
            links=np.array([link.address for link in links], np.int64),
            batch=Batch(len(links), pixels),
            beat=Beat(period_s),
            in_doubt=True,
        )


@kernel
def await_frame(reader: Reader, pixels: Floats1, timeout_ns: int) -> bool:
    """Fill `pixels` with the streams end to end. The frame's number is then `taken[0]`."""
    deadline_ns = now_ns() + timeout_ns
    for stream in range(len(reader.links)):
        link = link_at(reader.links[stream])
        if link.in_use[0] != link.offered[0]:
            reader.copied, reader.in_doubt, reader.taken[stream] = False, True, 0
        drain(follow(link))
    while not _has_frame(reader):
        if now_ns() >= deadline_ns:
            return False
        _wait(reader, deadline_ns)
    start = 0
    for stream in range(len(reader.links)):
        view = _view(reader, stream)
        decode(view, address_of(view.copy), pixels[start : start + view.elements])
        start += view.elements
        reader.taken[stream] = reader.counts[stream]
    reader.unwoken_frames = 0 if reader.woken else reader.unwoken_frames + 1
    reader.taken_seen_ns, reader.rival_frames = reader.seen_ns, 0
    reader.copied = reader.in_doubt = reader.woken = False
    return True


@kernel
def _view(reader: Reader, stream: int) -> View:
    return current(link_at(reader.links[stream]))


@kernel
def _has_frame(reader: Reader) -> bool:
    if not _look(reader):
        return False
    if not _counts_differ_by(reader, reader.offsets):
        _consider_other_offsets(reader)
        return False
    if _unchanged_stream(reader) >= 0:
        return False
    if not reader.copied:
        _copy(reader)
    if not reader.copied or now_ns() < reader.trusted_ns:
        return False
    _ask_frames(reader)
    readable = _look(reader)
    reader.copied &= readable and _take_frames(reader)
    return reader.copied


@kernel
def _ask_frames(reader: Reader) -> None:
    for stream in range(len(reader.links)):
        ask_frame(reader.batch, _view(reader, stream))


@kernel
def _take_frames(reader: Reader) -> bool:
    """Return whether they agree with the copies before."""
    agree = True
    for stream in range(len(reader.links)):
        agree &= take_frame(_view(reader, stream))
    return agree


@kernel
def _look(reader: Reader) -> bool:
    """Note the counts. Return False if a stream is not there, or is being written."""
    start_ns, changed, readable = now_ns(), False, True
    for stream in range(len(reader.links)):
        ask_header(reader.batch, _view(reader, stream))
    fetched = fetch(reader.batch)
    for stream in range(len(reader.links)):
        view = _view(reader, stream)
        count = count_of(view) if take_header(view, fetched) else 0
        readable &= count != 0 and not is_being_written(view)
        changed |= count != reader.counts[stream]
        reader.counts[stream] = count
    if changed:
        reader.older_ns, reader.seen_ns = reader.looked_ns, now_ns()
        reader.copied = reader.posted = False
        if _counts_differ_by(reader, reader.offsets):
            note_frame(reader.beat, reader.counts[0], reader.older_ns, reader.seen_ns)
    reader.looked_ns = start_ns
    return readable


@kernel
def _unchanged_stream(reader: Reader) -> int:
    """The last that has nothing new, or -1."""
    for stream in range(len(reader.links) - 1, -1, -1):
        if reader.counts[stream] == reader.taken[stream]:
            return stream
    return -1


@kernel
def _counts_differ_by(reader: Reader, offsets: Ints1) -> bool:
    alike = True
    for stream in range(len(offsets)):
        alike &= reader.counts[stream] - reader.counts[0] == offsets[stream]
    return bool(alike)


@kernel
def _consider_other_offsets(reader: Reader) -> None:
    """Counts need not be equal. Those that belong together are the ones that a writer rests on."""
    if reader.looked_ns - reader.seen_ns < reader.beat.period_ns // 2:
        return
    reader.in_doubt = True
    if not _counts_differ_by(reader, reader.rival_offsets):
        reader.rival_frames = 0
    elif reader.counts[0] != reader.rival_count:
        reader.rival_frames += 1
    reader.rival_count = reader.counts[0]
    for stream in range(len(reader.offsets)):
        reader.rival_offsets[stream] = reader.counts[stream] - reader.counts[0]
        if reader.rival_frames >= _FRAMES_TO_REALIGN:
            reader.offsets[stream] = reader.rival_offsets[stream]


@kernel
def _copy(reader: Reader) -> None:
    """Make the first copy, and decide how long it must stay the same."""
    _ask_frames(reader)
    reader.copied, written_ns = fetch(reader.batch), 0
    _take_frames(reader)
    for stream in range(len(reader.links)):
        written_ns = max(written_ns, write_time_ns(_view(reader, stream)))
    reader.ready_ns = _ready_ns(reader, written_ns)
    time_ns, period_ns = now_ns(), reader.beat.period_ns
    due_ns = reader.taken_seen_ns + (reader.counts[0] - reader.taken[0]) * period_ns
    reader.trusted_ns = time_ns
    if time_ns > safe_until_ns(reader.beat, reader.ready_ns):
        reader.trusted_ns += standstill_ns(reader.beat)
    elif reader.in_doubt or abs(reader.seen_ns - due_ns) > period_ns // 2:
        reader.trusted_ns += period_ns // 4  # A writer that is catching up leaves no gap.


@kernel
def _ready_ns(reader: Reader, written_ns: int) -> int:
    """The writer's time on our clock, if it is new and agrees with when the count rose."""
    is_new, reader.taken_write_ns = written_ns != reader.taken_write_ns, written_ns
    time_ns = now_ns()
    age_ns = utc_ns(_view(reader, 0).libc) - written_ns
    ready_ns = time_ns - age_ns % _NS_PER_S
    agrees = abs(age_ns) < _CLOCKS_APART_S * _NS_PER_S and reader.older_ns > 0
    agrees &= ready_ns > reader.older_ns - reader.beat.period_ns
    return ready_ns if is_new and agrees else 0


@kernel
def _wait(reader: Reader, deadline_ns: int) -> None:
    """Even with a semaphore, look four times a frame, so as to know how new the next one is."""
    time_ns, stream = now_ns(), _unchanged_stream(reader)
    pause_ns = min(max(reader.beat.period_ns // _POLLS_PER_FRAME, _NAP_NS), _LONGEST_POLL_NS)
    view = _view(reader, max(stream, 0))
    if reader.posted:  # Some post before they count, and we may have taken their processor.
        sleep_ns(min(_NAP_NS, deadline_ns - time_ns))
        reader.posted = time_ns - reader.seen_ns < 2 * reader.beat.period_ns
    elif stream < 0 or not view.semaphore:
        sleep_ns(min(pause_ns, deadline_ns - time_ns))
    else:
        if reader.unwoken_frames < _UNWOKEN_FRAMES_TO_POLL:
            pause_ns = reader.beat.period_ns // 4
        reader.posted = await_post(view, min(time_ns + pause_ns, deadline_ns))
        reader.woken |= reader.posted
