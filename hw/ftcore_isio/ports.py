"""The loop's two C functions, on streams."""

import math

import numpy as np

from ftcore.compiled import Floats1, Ints1, Struct, array_at, c_function, kernel, struct_at
from ftcore.realtime import OK, READ_FRAME, TIMED_OUT, WRITE_COMMAND, now_ns
from ftcore_isio.reader import Reader, await_frame
from ftcore_isio.streams.batch import Batch, deliver, fetch
from ftcore_isio.streams.view import (
    View,
    ask_header,
    current,
    draft_frame,
    first_elements,
    follow,
    link_at,
    post,
    read_header,
    take_header,
)

_ROUNDING = 1.001


class Outlets(Struct):
    """The mirrors or the delay lines: a stream for each telescope, one for all, or none."""

    links: Ints1
    zero: float  # what a stream holds for a command of zero
    limit: float
    step: float
    in_force: Floats1  # (telescopes,) NaN until it is known
    values: Floats1  # (telescopes,) scratch


class Bench(Struct):
    pixels: int
    has_read: bool
    reader: Reader
    mirrors: Outlets
    delay_lines: Outlets
    line_speed_um_per_ns: float  # zero for no limit
    longest_gap_ns: int  # that the lines may make up in one step
    written_ns: int
    written: Ints1  # the links of those two, then of the streams that are only woken
    batch: Batch


_bench_at = struct_at(Bench)


@c_function(READ_FRAME)
def read_frame(context: int, pixels: int, stamp: int, feedback: int, timeout_ns: int) -> int:
    bench = _bench_at(context)
    if not await_frame(bench.reader, array_at(pixels, bench.pixels, np.float64), timeout_ns):
        return TIMED_OUT
    numbers = array_at(stamp, 2, np.int64)
    numbers[0], numbers[1] = bench.reader.taken[0], bench.reader.ready_ns
    telescopes = len(bench.mirrors.in_force)
    known = array_at(feedback, 2 * telescopes, np.float64)
    if not bench.has_read:  # An earlier program may have left the mirrors anywhere.
        _find_outlets(bench)
        bench.has_read = True
    for telescope in range(telescopes):
        known[telescope] = bench.mirrors.in_force[telescope]
        known[telescopes + telescope] = bench.delay_lines.in_force[telescope]
    return OK


@c_function(WRITE_COMMAND)
def write_command(context: int, frame: int, volts: int, delay_line_um: int) -> int:
    bench = _bench_at(context)
    telescopes = len(bench.mirrors.in_force)
    _find_outlets(bench)
    if bench.line_speed_um_per_ns:
        _pace_lines(bench)
    _draft(bench.batch, bench.mirrors, array_at(volts, telescopes, np.float64))
    _draft(bench.batch, bench.delay_lines, array_at(delay_line_um, telescopes, np.float64))
    if deliver(bench.batch):
        for link in bench.written:
            if _view(link).is_there:
                post(_view(link))
    return OK


@kernel
def _pace_lines(bench: Bench) -> None:
    time_ns = now_ns()
    gap_ns = min(time_ns - bench.written_ns, bench.longest_gap_ns) if bench.written_ns else 0
    bench.delay_lines.step, bench.written_ns = bench.line_speed_um_per_ns * gap_ns, time_ns


@kernel
def _view(link: int) -> View:
    return current(link_at(link))


@kernel
def _find_outlets(bench: Bench) -> None:
    """Note which streams are there, and what they hold."""
    for link in bench.written:
        ask_header(bench.batch, follow(link_at(link)))
    fetched = fetch(bench.batch)
    for link in bench.written:
        if fetched:
            take_header(_view(link), True)
        else:  # One that is cut short must not cost the others their commands.
            read_header(_view(link))
    _note_held(bench.mirrors)
    _note_held(bench.delay_lines)


@kernel
def _note_held(outlets: Outlets) -> None:
    for stream in range(len(outlets.links)):
        view = _view(outlets.links[stream])
        if view.is_there:
            first, end = _telescopes_of(outlets, stream)
            first_elements(view, outlets.values[first:end])
            for telescope in range(first, end):
                held = _within(outlets.values[telescope] - outlets.zero, outlets.limit)
                is_known = not math.isnan(outlets.values[telescope])
                outlets.in_force[telescope] = held if is_known else 0.0


@kernel
def _draft(batch: Batch, outlets: Outlets, commands: Floats1) -> None:
    """Step from what a stream holds, since one that is made again starts from zero."""
    for stream in range(len(outlets.links)):
        view = _view(outlets.links[stream])
        if not view.is_there:
            continue
        first, end = _telescopes_of(outlets, stream)
        for telescope in range(first, end):
            held, command = outlets.in_force[telescope], commands[telescope]
            if not math.isfinite(command):
                command = held
            elif abs(command - held) > outlets.step * _ROUNDING:
                command = held + _within(command - held, outlets.step)
            outlets.in_force[telescope] = _within(command, outlets.limit)
            outlets.values[telescope] = outlets.in_force[telescope] + outlets.zero
        draft_frame(batch, view, outlets.values[first:end])


@kernel
def _telescopes_of(outlets: Outlets, stream: int) -> tuple[int, int]:
    return (0, len(outlets.values)) if len(outlets.links) == 1 else (stream, stream + 1)


@kernel
def _within(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)
