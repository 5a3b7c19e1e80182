"""Recorded frames behind the backend's two C functions, on the wall clock or in lockstep."""

import numpy as np

from ftcore.compiled import Floats1, Floats2, Ints1, Struct, array_at, c_function, kernel, struct_at
from ftcore.realtime import OK, READ_FRAME, READ_SENSORS, TIMED_OUT, WRITE_COMMAND, now_ns, sleep_ns


class Reel(Struct):
    lockstep: bool
    repeat: bool
    period_ns: int
    start_ns: int
    played: int  # rows read or passed over, on all laps
    numbers: Ints1  # (rows,) from 0, with the recording's gaps
    pixels_adu: Floats2  # (rows, pixels)
    feedback: Floats2  # (rows, 2 telescopes) the volts and the delay lines that the pixels saw
    readings: Floats2  # (rows, sensors)
    sensed: int  # what `played` was when they were last read


_reel_at = struct_at(Reel)


@c_function(READ_FRAME)
def read_frame(context: int, pixels: int, stamp: int, feedback: int, timeout_ns: int) -> int:
    reel = _reel_at(context)
    if reel.start_ns == 0:
        reel.start_ns = now_ns()
    if not _exists(reel, reel.played):
        sleep_ns(timeout_ns)
        return TIMED_OUT
    if not reel.lockstep:
        wait_ns = _ready_ns(reel, reel.played) - now_ns()
        if wait_ns > 0:
            sleep_ns(min(wait_ns, timeout_ns))
        time_ns = now_ns()
        if time_ns < _ready_ns(reel, reel.played):
            return TIMED_OUT
        # Like a real camera, keep only the newest frame.
        while _exists(reel, reel.played + 1) and _ready_ns(reel, reel.played + 1) <= time_ns:
            reel.played += 1
    numbers = array_at(stamp, 2, np.int64)
    numbers[0] = _number(reel, reel.played)
    numbers[1] = 0 if reel.lockstep else _ready_ns(reel, reel.played)
    row = reel.played % len(reel.numbers)
    _copy_to(pixels, reel.pixels_adu[row])
    _copy_to(feedback, reel.feedback[row])
    reel.played += 1
    return OK


@c_function(WRITE_COMMAND)
def write_command(context: int, frame: int, volts: int, delay_line_um: int) -> int:
    """No command can change what was recorded."""
    return OK


@c_function(READ_SENSORS)
def read_sensors(context: int, readings: int, timeout_ns: int) -> int:
    reel = _reel_at(context)
    if reel.sensed == reel.played:
        return TIMED_OUT
    reel.sensed = reel.played
    _copy_to(readings, reel.readings[(reel.played - 1) % len(reel.numbers)])
    return OK


@kernel
def _exists(reel: Reel, index: int) -> bool:
    return reel.repeat or index < len(reel.numbers)


@kernel
def _number(reel: Reel, index: int) -> int:
    rows = len(reel.numbers)
    return int(index // rows * (reel.numbers[rows - 1] + 1) + reel.numbers[index % rows])


@kernel
def _ready_ns(reel: Reel, index: int) -> int:
    return reel.start_ns + (_number(reel, index) + 1) * reel.period_ns


@kernel
def _copy_to(address: int, values: Floats1) -> None:
    destination = array_at(address, len(values), np.float64)
    for index in range(len(values)):
        destination[index] = values[index]
