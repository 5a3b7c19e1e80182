"""The frame loop: wait, read, step, write, publish. It never returns to Python while it runs."""

import math

from ftcore.base.camera_faults import WILD_PIXEL, WRONG_RATE
from ftcore.compiled import Ints1, entry, kernel, receive, struct_at
from ftcore.compiled.jit import quick_entry
from ftcore.compiled.memory import (
    address_of,
    call_c,
    flat,
    load_acquire,
    store_release,
)
from ftcore.compiled.ring import commit, stage
from ftcore.control.algebra import fill
from ftcore.control.core import Core
from ftcore.control.driving.actuators import drive, note_applied, note_written
from ftcore.control.driving.delay_lines import note_delay_lines
from ftcore.control.stages.guard import adopt_model
from ftcore.control.step import INVALID, MISSED, SEEN, act, observe, prepare
from ftcore.control.succession import Reign, take_over
from ftcore.realtime.abi import OK, TIMED_OUT
from ftcore.realtime.camera.checks import EARLY, FRESH, STALE, check_frame
from ftcore.realtime.camera.pixels import is_marked_spoilt, to_electrons
from ftcore.realtime.camera.repeats import note_mirrors
from ftcore.realtime.clock import now_ns, other_threads_ns, sleep_ns
from ftcore.realtime.loop import HALT, PAUSE, Loop
from ftcore.realtime.sensors.intake import take_readings

_WAIT_NS = 20_000_000  # The longest that the stop flag goes unread.
# By then every link is lost and the prediction is spent, so more steps would only add delay.
_MAX_CATCH_UP_FRAMES = 32
_MAX_PARKING_S = 5.0
_SILENT = -1  # in place of what `check_frame` makes of a frame
_STALE_PERIODS = 2  # A camera that is polled may repeat a frame until the next is ready.

_reign_at = struct_at(Reign)


@kernel
def _core(loop: Loop) -> Core:
    core: Core = _reign_at(loop.reign).core
    return core


@quick_entry
def offer_reign(loop: Loop, address: int) -> None:
    store_release(loop.next_reign, 0, address)


@entry
def run_frames(loop: Loop, rows: int) -> int:
    """Publish this many rows, unless told to stop. Return OK, or what the backend returned."""
    loop.heard_ns = now_ns()
    while rows > 0 and load_acquire(loop.stop, HALT) + load_acquire(loop.stop, PAUSE) == 0:
        address = load_acquire(loop.next_reign, 0)
        if address != loop.reign:
            take_over(_reign_at(address), _core(loop))
            loop.reign, loop.timing.setup = address, _reign_at(address).serial
        asked_ns = now_ns()
        status = _read(loop)
        if status not in (OK, TIMED_OUT):
            return status
        read_ns = now_ns()
        verdict = _check(loop, read_ns) if status == OK else _SILENT
        if not _makes_a_row(loop, verdict, read_ns):
            if read_ns - asked_ns < _WAIT_NS:  # The backend may never wait.
                sleep_ns(loop.rest_ns)
            continue
        status = _serve_frame(loop, verdict, read_ns)
        # In lockstep this is the event loop's thread, which must not sit out a long silence.
        if status != OK or (verdict == _SILENT and not loop.paced):
            return status
        rows -= 1
    return OK


@entry
def park(loop: Loop) -> int:
    """Ramp the actuators to zero within the slew limit, without waiting for the camera."""
    actuators = _core(loop).actuators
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
    loop.stamp[0] = loop.camera.number + 1
    loop.stamp[1] = 0
    buffers = (address_of(loop.pixels), address_of(loop.stamp), address_of(loop.feedback))
    return int(call_c(loop.read_function, (loop.read_context, *buffers, _WAIT_NS)))


@kernel
def _write(loop: Loop) -> int:
    if not loop.started:  # Only a frame tells where the mirrors and the delay lines are.
        return OK
    core = _core(loop)
    note_written(core.actuators)
    commands = (address_of(core.actuators.volts), address_of(core.delay_lines.command_um))
    number = loop.timing.camera_number
    return int(call_c(loop.write_function, (loop.write_context, number, *commands)))


@kernel
def _check(loop: Loop, read_ns: int) -> int:
    loop.timing.camera_number = loop.stamp[0]
    pixels = flat(loop.pixels)
    loop.spoilt_frames = loop.spoilt_frames + 1 if is_marked_spoilt(pixels) else 0
    idle_ns = loop.idle_ns
    if loop.waits_for_gil:  # Much of what other threads do then holds up the read, not the camera.
        before_ns, loop.other_threads_ns = loop.other_threads_ns, other_threads_ns()
        idle_ns += (loop.other_threads_ns - before_ns) // 2
    return check_frame(loop.camera, pixels, loop.stamp, idle_ns, read_ns)


@kernel
def _makes_a_row(loop: Loop, verdict: int, read_ns: int) -> bool:
    waited_ns = read_ns - loop.heard_ns
    if verdict == _SILENT:
        return waited_ns >= loop.silence_ns
    if verdict == STALE and loop.paced:
        return waited_ns >= _STALE_PERIODS * loop.period_ns
    return verdict != EARLY


@kernel
def _serve_frame(loop: Loop, verdict: int, read_ns: int) -> int:
    core, timing, camera = _core(loop), loop.timing, loop.camera
    silent = verdict == _SILENT
    if not (loop.started or silent):
        _take_over_delay_lines(loop)
        loop.started = True
    if verdict == FRESH:
        ticks, missed, loop.heard_ns = camera.ticks, camera.missed, read_ns
    else:
        ticks = _stand_in(loop, read_ns, by_clock=silent or loop.paced)
        missed = ticks - 1
    if verdict == FRESH and not camera.pace.unusable:
        loop.coasted_frames = 0
    else:
        loop.coasted_frames += missed + 1
    if not loop.empty:
        _step(loop, ticks, missed, _take_pixels(loop, verdict))
    timing.step_ns = now_ns() - read_ns
    status = _write(loop)
    loop.write_failed = status != OK
    timing.ready_ns = camera.ready_ns if verdict == FRESH else read_ns
    timing.latency_ns = now_ns() - timing.ready_ns

    timing.silent = silent
    timing.missed_frames += ticks - 1 + silent if loop.started else 0
    timing.invalid_frames += not (silent or core.report.valid or _is_routine_reset(loop))
    _report_camera(loop)
    prepare_ns = now_ns()
    _prepare(loop)
    loop.idle_ns = now_ns()
    timing.prepare_ns = loop.idle_ns - prepare_ns
    _publish(loop)
    if receive(_reign_at(loop.reign).models, core.offered_model.words):
        adopt_model(core)
    return status


@kernel
def _is_routine_reset(loop: Loop) -> bool:
    return 0 < loop.spoilt_frames <= _MAX_CATCH_UP_FRAMES


@kernel
def _publish(loop: Loop) -> None:
    report, timing = _core(loop).report, loop.timing
    timing.time_ns = loop.epoch_ns + round((report.frame - loop.epoch_frame) * loop.period_s * 1e9)
    offset_ns = load_acquire(loop.utc_offset_ns, 0)
    timing.utc_ns = offset_ns + (timing.ready_ns if loop.paced else timing.time_ns)
    loop.label.frame, loop.label.valid = report.frame, report.valid
    raw = loop.no_pixels if timing.silent else loop.camera.repeats.last
    stage(loop.recent_frames, raw.words, 0)
    stage(loop.recent_frames, loop.label.words, len(raw.words))
    commit(loop.recent_frames)
    end = _stage_columns(loop, report.words, 0)
    end = _stage_columns(loop, timing.words, end)
    if len(loop.intake.feeds):
        end = _stage_columns(loop, _core(loop).sensor_report.words, end)
        end = _stage_columns(loop, loop.intake.report.words, end)
    if loop.keeps_pixels:
        _stage_columns(loop, raw.words, end)
    commit(loop.telemetry)


@kernel
def _stage_columns(loop: Loop, words: Ints1, first_word: int) -> int:
    stage(loop.telemetry, words, first_word)
    return first_word + len(words)


@kernel
def _take_pixels(loop: Loop, verdict: int) -> int:
    loop.timing.clipped_pixels = 0
    if verdict != FRESH:
        return INVALID
    usable = to_electrons(loop.readout, loop.pixels)
    loop.timing.clipped_pixels = loop.readout.clipped_pixels
    loop.camera.faults |= WILD_PIXEL if loop.readout.wild_frames else 0
    return SEEN if usable and not loop.camera.pace.unusable else INVALID


@kernel
def _step(loop: Loop, ticks: int, missed: int, quality: int) -> None:
    """The count moves by `ticks`. Only frames that the camera made are predicted through."""
    core = _core(loop)
    _take_feedback(loop)
    predicted = min(missed, _MAX_CATCH_UP_FRAMES)
    for late_frames in range(predicted, 0, -1):
        _respond(loop, MISSED, late_frames)
        _prepare(loop)
    core.frame += ticks - 1 - predicted
    receive(loop.orders, core.orders.words)
    _respond(loop, quality, 0)


@kernel
def _respond(loop: Loop, quality: int, late_frames: int) -> None:
    """The sensors are read once the pixels are done with, since every microsecond is fresher."""
    core = _core(loop)
    quality = observe(core, loop.pixels, quality)
    take_readings(loop.intake, core.readings, loop.period_ns, late_frames)
    act(core, quality)


@kernel
def _prepare(loop: Loop) -> None:
    """A prediction that nothing corrects would carry the mirrors off, so in time it stops."""
    if loop.coasted_frames > _MAX_CATCH_UP_FRAMES:
        _core(loop).frame += 1
    else:
        prepare(_core(loop))


@kernel
def _report_camera(loop: Loop) -> None:
    core, camera = _core(loop), loop.camera
    if camera.repeats.same_frames:
        has_fringes = False
        for usable in core.report.usable:
            has_fringes |= usable
        note_mirrors(camera.repeats, core.actuator_um, core.geometry.wavelength_um, has_fringes)
    loop.timing.camera_faults = camera.faults | (WRONG_RATE if camera.pace.unusable else 0)
    loop.timing.wrong_period_ns = camera.pace.wrong_period_ns
    camera.faults = 0


@kernel
def _take_over_delay_lines(loop: Loop) -> None:
    """Start from wherever an earlier loop left them."""
    lines = _core(loop).delay_lines
    for telescope in range(len(lines.command_um)):
        position_um = loop.feedback[len(lines.command_um) + telescope]
        if abs(position_um) <= lines.range_um:
            lines.command_um[telescope] = lines.position_um[telescope] = position_um


@kernel
def _stand_in(loop: Loop, time_ns: int, by_clock: bool) -> int:
    """With no new frame, the count and the orders must still go on."""
    frames = max((time_ns - loop.heard_ns) // loop.period_ns, 1) if by_clock else 1
    loop.heard_ns = loop.heard_ns + frames * loop.period_ns if by_clock else time_ns
    loop.camera.stood_in_frames += frames
    return frames


@kernel
def _take_feedback(loop: Loop) -> None:
    core = _core(loop)
    telescopes = core.geometry.telescopes
    note_applied(core.actuators, loop.feedback[:telescopes])
    position_um = loop.feedback[telescopes : 2 * telescopes]
    for telescope in range(telescopes):
        if math.isnan(position_um[telescope]):  # With no metrology, trust the command.
            position_um[telescope] = core.delay_lines.command_um[telescope]
    note_delay_lines(core.delay_lines, position_um)
    for index in range(len(loop.timing.extras)):
        loop.timing.extras[index] = loop.feedback[2 * telescopes + index]
