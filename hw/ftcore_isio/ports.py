"""The loop's two C functions, on streams."""

import math

import numpy as np

from ftcore.compiled import Floats1, Ints1, Struct, array_at, c_function, kernel, struct_at
from ftcore.realtime import OK, READ_FRAME, TIMED_OUT, WRITE_COMMAND
from ftcore_isio.reader import Reader, await_frame
from ftcore_isio.streams.view import (
    current,
    first_elements,
    follow,
    link_at,
    post,
    read_header,
    write_frame,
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
    reader: Reader
    mirrors: Outlets
    delay_lines: Outlets
    woken: Ints1  # links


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
    _report(bench.mirrors, known[:telescopes])
    _report(bench.delay_lines, known[telescopes:])
    return OK


@c_function(WRITE_COMMAND)
def write_command(context: int, frame: int, volts: int, delay_line_um: int) -> int:
    bench = _bench_at(context)
    telescopes = len(bench.mirrors.in_force)
    _send(bench.mirrors, array_at(volts, telescopes, np.float64))
    for link in bench.woken:
        view = follow(link_at(link))
        if read_header(view):
            post(view)
    _send(bench.delay_lines, array_at(delay_line_um, telescopes, np.float64))
    return OK


@kernel
def _report(outlets: Outlets, known: Floats1) -> None:
    """Before the first command, what an earlier program left in the streams."""
    if len(outlets.links) and math.isnan(outlets.in_force[0]):
        for stream in range(len(outlets.links)):
            _find(outlets, stream)
    for telescope in range(len(known)):
        known[telescope] = outlets.in_force[telescope]


@kernel
def _send(outlets: Outlets, commands: Floats1) -> None:
    """Step from what a stream holds, since one that is made again starts from zero."""
    for stream in range(len(outlets.links)):
        if not _find(outlets, stream):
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
        write_frame(current(link_at(outlets.links[stream])), outlets.values[first:end])


@kernel
def _find(outlets: Outlets, stream: int) -> bool:
    """Note what a stream holds. Return False if it is not there."""
    view = follow(link_at(outlets.links[stream]))
    if not read_header(view):
        return False
    first, end = _telescopes_of(outlets, stream)
    first_elements(view, outlets.values[first:end])
    for telescope in range(first, end):
        held = outlets.values[telescope] - outlets.zero
        outlets.in_force[telescope] = 0.0 if math.isnan(held) else _within(held, outlets.limit)
    return True


@kernel
def _telescopes_of(outlets: Outlets, stream: int) -> tuple[int, int]:
    return (0, len(outlets.values)) if len(outlets.links) == 1 else (stream, stream + 1)


@kernel
def _within(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)
