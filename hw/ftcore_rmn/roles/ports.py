"""The loop's two C functions, for a camera and actuators that are on another node."""

import numpy as np

from ftcore.compiled import (
    Ints1,
    Struct,
    Words1,
    array_at,
    c_function,
    kernel,
    load_acquire,
    struct_at,
)
from ftcore.realtime import OK, READ_FRAME, TIMED_OUT, WRITE_COMMAND, now_ns
from ftcore_rmn.blocks import (
    NOTHING_NEW,
    Block,
    await_block,
    integer_at,
    publish,
    put_integer,
    repeat,
)

# Where things are in the payloads of a frame and of a command.
NUMBER, READY_NS, FRAME_VALUES = 0, 2, 4
COMMAND_VALUES = 2

REFUSED = 2

# Waking from a sleep takes tens of µs, so the wait spins around the time that a frame is due.
_SPIN_BEFORE_NS, _SPIN_AFTER_NS = 170_000, 300_000
LOCKSTEP_SPIN_NS = 60_000  # Any longer, and the other end is most likely waiting for this CPU.
_DRIFT = 0.005  # How much slower than its stated period a camera may run, and still be expected.
_FORGET_AFTER_FRAMES = 100


class Driver(Struct):
    lockstep: bool
    shares_clock: bool
    period_ns: int
    telescopes: int
    pixels: int
    bridge: Ints1  # (1,) the owner whose frames are trusted, or -1 to stop the loop
    heard_bridge: int
    number: int  # of the last frame taken
    arrived_ns: int  # when that would have come, had nothing held it up
    frames: Block
    commands: Block
    frame: Words1
    command: Words1


_driver_at = struct_at(Driver)


@c_function(READ_FRAME)
def read_frame(context: int, pixels: int, stamp: int, feedback: int, timeout_ns: int) -> int:
    driver = _driver_at(context)
    start_ns = now_ns()
    due_ns = driver.arrived_ns + driver.period_ns
    spin_ns = (due_ns - _SPIN_BEFORE_NS, due_ns + _SPIN_AFTER_NS)
    if driver.lockstep:
        spin_ns = (start_ns, start_ns + LOCKSTEP_SPIN_NS)
        if driver.heard_bridge and integer_at(driver.command, NUMBER) != driver.number:
            put_integer(driver.command, NUMBER, driver.number)  # No answer, no next frame.
            publish(driver.commands, driver.command, 0)
    while load_acquire(driver.bridge, 0) >= 0:
        length = await_block(driver.frames, driver.frame, spin_ns, start_ns + timeout_ns)
        if length != NOTHING_NEW and _accept(driver, length):
            _deliver(driver, pixels, stamp, feedback)
            return OK
        if now_ns() >= start_ns + timeout_ns:
            return TIMED_OUT
    return REFUSED


@c_function(WRITE_COMMAND)
def write_command(context: int, frame: int, volts: int, delay_line_um: int) -> int:
    driver = _driver_at(context)
    # Before its first frame, the loop does not know where the actuators are.
    if driver.heard_bridge == 0 or load_acquire(driver.bridge, 0) < 0:
        return OK
    count = driver.telescopes
    values = driver.command[COMMAND_VALUES:].view(np.float32)
    put_integer(driver.command, NUMBER, frame)
    for telescope in range(count):
        values[telescope] = array_at(volts, count, np.float64)[telescope]
        values[count + telescope] = array_at(delay_line_um, count, np.float64)[telescope]
    publish(driver.commands, driver.command, 0)
    repeat(driver.commands, driver.command)  # It is short, and there is no time to ask for it.
    return OK


@kernel
def _accept(driver: Driver, length: int) -> bool:
    owner, number = driver.frames.owner, integer_at(driver.frame, NUMBER)
    if length != len(driver.frame) or owner != load_acquire(driver.bridge, 0):
        return False
    same_bridge = owner == driver.heard_bridge
    if same_bridge and number == driver.number:  # In lockstep, the answer must have been lost.
        publish(driver.commands, driver.command, 0)
        return False
    frames, time_ns = number - driver.number, now_ns()
    if same_bridge and 0 < frames < _FORGET_AFTER_FRAMES:
        time_ns = min(time_ns, driver.arrived_ns + int(frames * driver.period_ns * (1 + _DRIFT)))
    driver.heard_bridge, driver.number, driver.arrived_ns = owner, number, time_ns
    return True


@kernel
def _deliver(driver: Driver, pixels: int, stamp: int, feedback: int) -> None:
    numbers = array_at(stamp, 2, np.int64)
    numbers[0] = driver.number
    numbers[1] = integer_at(driver.frame, READY_NS) if driver.shares_clock else 0
    values = driver.frame[FRAME_VALUES:].view(np.float32)
    frame = array_at(pixels, driver.pixels, np.float64)
    known = array_at(feedback, len(values) - driver.pixels, np.float64)
    for index in range(len(frame)):
        frame[index] = values[index]
    for index in range(len(known)):
        known[index] = values[len(frame) + index]
