"""The frame loop: wait, read, step, write, publish. It never returns to Python while it runs."""

import math

import numpy as np

from ftcore.compiled import Floats1, Floats2, Ints1, Mailbox, Struct, entry, kernel, receive
from ftcore.compiled.memory import address_of, array_at, call_c, copy_words, load_acquire
from ftcore.compiled.ring import Ring, commit, stage
from ftcore.control.actuators import drive, note_applied, note_delay_lines, note_written
from ftcore.control.algebra import fill, fill_rows
from ftcore.control.core import Core
from ftcore.control.safety import adopt_model
from ftcore.control.step import INVALID, MISSED, SEEN, prepare, respond
from ftcore.realtime.abi import OK, TIMED_OUT, Backend
from ftcore.realtime.clock import now_ns, sleep_ns
from ftcore.realtime.pixels import Readout, to_electrons

_TELEMETRY_ROWS = 8192
_WAIT_NS = 20_000_000  # The longest that the stop flag goes unread.
_SILENCE_S = 0.2
# By then every link is lost and the prediction is spent, so more steps would only add delay.
_MAX_CATCH_UP_FRAMES = 32
_MAX_CREDIBLE_GAP = 10**9
_MAX_PARKING_S = 5.0


class Timing(Struct):
    """The loop's own columns of the telemetry."""

    ready_ns: int
    latency_ns: int  # frame ready to command written
    step_ns: int  # pixels to command
    prepare_ns: int  # the rest of the step, after the command has left
    missed_frames: int  # since the start
    invalid_frames: int
    clipped_pixels: int  # in this frame
    wild_pixel: bool  # One was saturated, with no star bright enough to do that.
    silent: bool  # This row stands in for frames that the camera never sent.
    extras: Floats1


class RawFrame(Struct):
    """One more column, for those who record it."""

    pixels_adu: Floats2


class Loop(Struct):
    stop: Ints1  # (1,) set from another thread
    write_failed: bool
    read_function: int
    read_context: int
    write_function: int
    write_context: int
    period_ns: int
    silence_ns: int
    paced: bool
    keeps_pixels: bool
    empty: bool  # Only read and write, to find the floor that the machine and the backend set.

    started: bool
    camera_number: int  # of the last frame read
    heard_ns: int  # when the last row was made
    stood_in_frames: int  # counted during a silence, before the camera could say how many

    pixels: Floats2  # (channels, outputs)
    stamp: Ints1  # (2,) the camera's frame number, and when the frame was ready
    feedback: Floats1  # applied volts, delay-line positions, then the backend's extras

    readout: Readout
    core: Core
    timing: Timing
    raw: RawFrame
    orders: Mailbox
    models: Mailbox
    telemetry: Ring

    def __init__(self, core: Core, backend: Backend, empty: bool, keeps_pixels: bool) -> None:
        calibration = backend.calibration
        extras = sum(backend.extras.values())
        timing = Timing(extras=np.full(extras, np.nan))
        raw = RawFrame(pixels_adu=calibration.dark_adu)
        super().__init__(
            stop=np.zeros(1),
            period_ns=round(calibration.frame_period * 1e9),
            silence_ns=round(max(_SILENCE_S, 4 * calibration.frame_period) * 1e9),
            empty=empty,
            keeps_pixels=keeps_pixels,
            paced=not backend.lockstep,
            pixels=np.zeros_like(calibration.dark_adu),
            stamp=np.zeros(2),
            feedback=np.zeros(2 * calibration.telescopes + extras),
            readout=Readout(calibration),
            core=core,
            timing=timing,
            raw=raw,
            orders=Mailbox(core.orders),
            models=Mailbox(core.model),
            telemetry=Ring(_TELEMETRY_ROWS, core.report, timing, *[raw] * keeps_pixels),
        )


@entry
def run_frames(loop: Loop, rows: int) -> int:
    """Publish this many rows, unless told to stop. Return OK, or what the backend returned."""
    loop.heard_ns = now_ns()
    while rows > 0 and load_acquire(loop.stop, 0) == 0:
        status = _read(loop)
        silent = status == TIMED_OUT
        if silent and now_ns() - loop.heard_ns < loop.silence_ns:
            continue
        if status != OK and not silent:
            return status
        status = _serve_frame(loop, silent)
        # In lockstep this is the event loop's thread, which must not sit out a long silence.
        if status != OK or (silent and not loop.paced):
            return status
        rows -= 1
    return OK


@entry
def park(loop: Loop) -> int:
    """Ramp the actuators to zero within the slew limit, without waiting for the camera."""
    actuators = loop.core.actuators
    fill(actuators.wanted_um, 0.0)
    for _ in range(int(_MAX_PARKING_S * 1e9 / loop.period_ns)):
        drive(actuators)
        status = _write(loop)
        parked = True
        for telescope in range(len(actuators.volts)):
            parked &= bool(actuators.volts[telescope] == 0)
        if parked or status != OK:
            return status
        if loop.paced:
            sleep_ns(loop.period_ns)
    return TIMED_OUT


@kernel
def _read(loop: Loop) -> int:
    fill(loop.feedback, math.nan)
    loop.stamp[0] = loop.camera_number + 1
    loop.stamp[1] = 0
    buffers = (address_of(loop.pixels), address_of(loop.stamp), address_of(loop.feedback))
    return int(call_c(loop.read_function, (loop.read_context, *buffers, _WAIT_NS)))


@kernel
def _write(loop: Loop) -> int:
    if not loop.started:  # Only a frame tells where the mirrors and the delay lines are.
        return OK
    core = loop.core
    note_written(core.actuators)
    commands = (address_of(core.actuators.volts), address_of(core.delay_lines.command_um))
    return int(call_c(loop.write_function, (loop.write_context, loop.camera_number, *commands)))


@kernel
def _serve_frame(loop: Loop, silent: bool) -> int:
    core, timing = loop.core, loop.timing
    read_ns = now_ns()
    if not (loop.started or silent):
        _take_over_delay_lines(loop)
    if loop.keeps_pixels:
        _keep_pixels(loop, silent)
    missed = _count_silence(loop, read_ns) if silent else _count_gap(loop)
    loop.heard_ns = read_ns
    if not loop.empty:
        _step(loop, missed, silent)
    timing.step_ns = now_ns() - read_ns
    status = _write(loop)
    loop.write_failed = status != OK
    timing.ready_ns = loop.stamp[1] if 0 < loop.stamp[1] <= read_ns else read_ns
    timing.latency_ns = now_ns() - timing.ready_ns

    timing.silent = silent
    timing.missed_frames += missed + silent if loop.started else 0
    timing.invalid_frames += not (silent or core.report.valid)
    prepare_ns = now_ns()
    prepare(core)
    timing.prepare_ns = now_ns() - prepare_ns
    stage(loop.telemetry, core.report.words, 0)
    stage(loop.telemetry, timing.words, len(core.report.words))
    commit(loop.telemetry)
    if receive(loop.models, core.offered_model.words):
        adopt_model(core)
    return status


@kernel
def _step(loop: Loop, missed: int, silent: bool) -> None:
    core = loop.core
    _take_feedback(loop)
    for _ in range(min(missed, _MAX_CATCH_UP_FRAMES)):
        respond(core, loop.pixels, MISSED)
        prepare(core)
    core.frame += max(missed - _MAX_CATCH_UP_FRAMES, 0)
    receive(loop.orders, core.orders.words)
    usable = not silent and to_electrons(loop.readout, loop.pixels)
    loop.timing.clipped_pixels = 0 if silent else loop.readout.clipped_pixels
    loop.timing.wild_pixel = not silent and loop.readout.wild_frames > 0
    respond(core, loop.pixels, SEEN if usable else INVALID)


@kernel
def _take_over_delay_lines(loop: Loop) -> None:
    """Start from wherever an earlier loop left them."""
    lines = loop.core.delay_lines
    for telescope in range(len(lines.command_um)):
        position_um = loop.feedback[len(lines.command_um) + telescope]
        if abs(position_um) <= lines.range_um:
            lines.command_um[telescope] = lines.position_um[telescope] = position_um


@kernel
def _keep_pixels(loop: Loop, silent: bool) -> None:
    if silent:
        fill_rows(loop.raw.pixels_adu, math.nan)
    else:
        kept = array_at(address_of(loop.raw.pixels_adu), loop.pixels.size, np.int64)
        copy_words(array_at(address_of(loop.pixels), loop.pixels.size, np.int64), kept)
    stage(loop.telemetry, loop.raw.words, len(loop.core.report.words) + len(loop.timing.words))


@kernel
def _count_gap(loop: Loop) -> int:
    """Frames missed before this one. A number that runs backwards is a camera that restarted."""
    gap = loop.stamp[0] - loop.camera_number - 1 - loop.stood_in_frames
    known = loop.started and 0 < gap < _MAX_CREDIBLE_GAP
    loop.started = True
    loop.camera_number = loop.stamp[0]
    loop.stood_in_frames = 0
    return int(gap) if known else 0


@kernel
def _count_silence(loop: Loop, time_ns: int) -> int:
    """With no camera, the clock and the orders must still go on."""
    frames = (time_ns - loop.heard_ns) // loop.period_ns
    loop.stood_in_frames += frames
    return frames - 1


@kernel
def _take_feedback(loop: Loop) -> None:
    core = loop.core
    telescopes = core.geometry.telescopes
    note_applied(core.actuators, loop.feedback[:telescopes])
    position_um = loop.feedback[telescopes : 2 * telescopes]
    for telescope in range(telescopes):
        if math.isnan(position_um[telescope]):  # With no metrology, trust the command.
            position_um[telescope] = core.delay_lines.command_um[telescope]
    note_delay_lines(core.delay_lines, position_um)
    for index in range(len(loop.timing.extras)):
        loop.timing.extras[index] = loop.feedback[2 * telescopes + index]
