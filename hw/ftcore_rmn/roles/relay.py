"""The bridge's frame loop: camera to ring, and ring to actuators, trusting nothing on the ring."""

import math

import numpy as np

from ftcore import ControlSettings
from ftcore.compiled import (
    Floats1,
    Ints1,
    Struct,
    Words1,
    address_of,
    call_c,
    entry,
    kernel,
    load_acquire,
)
from ftcore.realtime import OK, TIMED_OUT, Backend, now_ns, sleep_ns
from ftcore_rmn.blocks import (
    NOTHING_NEW,
    Block,
    await_block,
    fetch,
    integer_at,
    publish,
    put_integer,
    repeat,
)
from ftcore_rmn.roles.ports import COMMAND_VALUES, FRAME_VALUES, LOCKSTEP_SPIN_NS, NUMBER, READY_NS

LATENCY_BIN_NS = 500

_WAIT_NS = 20_000_000  # The longest that the stop flag goes unread.
_SPIN_NS = 250_000
_ANSWER_SHARE_OF_PERIOD = 0.8
_OFFERS = 4  # of a frame that gets no answer, spread over the time that it has for one
_ROUNDING = 1 + 1e-6  # of float32
# A loop with another calibration puts the stroke a little elsewhere, so that much is clipped.
_MAX_EXCESS = 1.5
_DELAY_LINE_SLACK = 2.0  # They may catch up after lost commands.
_MAX_PARKING_S = 5.0
_LATENCY_BINS = 10_000


class Outputs(Struct):
    """Each telescope's piezo in volts, then each one's delay line in µm."""

    limit: Floats1
    slew: Floats1  # per frame
    wanted: Floats1
    written: Floats1

    def __init__(self, backend: Backend, control: ControlSettings) -> None:
        calibration, range_um = backend.calibration, backend.delay_line_range_um
        step_volts = backend.actuator_spec.max_step_volts if backend.actuator_spec else math.inf
        volts_per_um = 1 / np.abs(calibration.actuator_response.sum(axis=1))
        ones = np.ones_like(volts_per_um)
        speed_um_per_s = backend.delay_line_speed_um_per_s
        if speed_um_per_s is None:
            speed_um_per_s = control.offload_speed_um_per_s * _DELAY_LINE_SLACK
        speed_um = speed_um_per_s * calibration.frame_period
        super().__init__(
            limit=np.r_[(calibration.stroke or 1e9) * volts_per_um, range_um * ones],
            slew=np.r_[
                np.minimum(control.command_slew_um * volts_per_um, step_volts), speed_um * ones
            ],
            wanted=np.zeros(2 * len(ones)),
            written=np.zeros(2 * len(ones)),
        )


class Relay(Struct):
    stop: Ints1  # (1,) set from another thread
    driver: Ints1  # (1,) the same: the owner whose commands count, or -1
    lockstep: bool
    period_ns: int
    read_function: int
    read_context: int
    write_function: int
    write_context: int
    write_failed: bool
    written_ns: int

    relayed_frames: int
    answered_frames: int  # in time
    late_commands: int
    refused_commands: int  # whole, but from a stranger, not finite or far out of range
    longest_ns: int
    latencies: Ints1  # a histogram, from frame ready to command written

    pixels: Floats1
    stamp: Ints1
    feedback: Floats1
    outputs: Outputs
    frames: Block
    commands: Block
    frame: Words1
    command: Words1

    def __init__(
        self, backend: Backend, control: ControlSettings, frames: Block, commands: Block
    ) -> None:
        calibration = backend.calibration
        pixels, outputs = calibration.dark_adu.size, 2 * calibration.telescopes
        feedback = outputs + sum(backend.extras.values())
        super().__init__(
            stop=[0],
            driver=[-1],
            lockstep=backend.lockstep,
            period_ns=round(calibration.frame_period * 1e9),
            latencies=np.zeros(_LATENCY_BINS),
            pixels=np.zeros(pixels),
            stamp=[0, 0],
            feedback=np.zeros(feedback),
            outputs=Outputs(backend, control),
            frames=frames,
            commands=commands,
            frame=np.zeros(FRAME_VALUES + pixels + feedback),
            command=np.zeros(COMMAND_VALUES + outputs),
        )

    def resume(self, frame: Words1, parked: bool) -> None:
        """Start from an earlier bridge's last frame, in case the hardware has no readback."""
        outputs = self.outputs
        if len(frame) != len(self.frame):
            return
        last = (
            frame[FRAME_VALUES + len(self.pixels) :][: len(outputs.limit)].view(np.float32).copy()
        )
        if parked:
            last[: len(last) // 2] = 0
        if (np.abs(last) <= outputs.limit * _ROUNDING).all():
            outputs.wanted = outputs.written = last.astype(float).clip(
                -outputs.limit, outputs.limit
            )


@entry
def run_relay(relay: Relay) -> int:
    """Relay frames until told to stop. Return OK, or what the backend returned."""
    fetch(relay.commands, relay.command)  # A command from before this node started is stale.
    answered = True
    while load_acquire(relay.stop, 0) == 0:
        # In lockstep a frame is offered again and again, until the loop has answered it.
        status = _read(relay) if answered or not relay.lockstep else OK
        if status == OK:
            publish(relay.frames, relay.frame, 0)
        elif status != TIMED_OUT:
            return status
        else:  # The backend may never wait, and the kernel throttles a real-time spin.
            sleep_ns(min(max(relay.period_ns // 16, 20_000), 1_000_000))
        if relay.relayed_frames == 0:
            continue
        # With a slow camera a read times out between frames, and the slew limit is for a frame.
        if (
            status != OK
            and not relay.lockstep
            and now_ns() < relay.written_ns + 2 * relay.period_ns
        ):
            continue
        answered = _await_command(relay, status == OK)
        status = _write(relay)
        if status != OK:
            return status
        if answered:
            _note_latency(relay)
    return OK


@entry
def park_relay(relay: Relay) -> int:
    """Ramp the piezos to zero within the slew limit, and leave the delay lines where they are."""
    outputs, telescopes = relay.outputs, len(relay.outputs.wanted) // 2
    for index in range(2 * telescopes):
        outputs.wanted[index] = 0.0 if index < telescopes else outputs.written[index]
    for _ in range(int(_MAX_PARKING_S * 1e9 / relay.period_ns) if relay.relayed_frames else 0):
        sleep_ns(0 if relay.lockstep else relay.period_ns)
        status = _write(relay)
        if status != OK or _has_arrived(outputs):
            return status
    return TIMED_OUT if relay.relayed_frames else OK


@kernel
def _read(relay: Relay) -> int:
    for index in range(len(relay.feedback)):
        relay.feedback[index] = math.nan
    relay.stamp[0], relay.stamp[1] = integer_at(relay.frame, NUMBER) + 1, 0
    buffers = (address_of(relay.pixels), address_of(relay.stamp), address_of(relay.feedback))
    status = int(call_c(relay.read_function, (relay.read_context, *buffers, _WAIT_NS)))
    if status != OK:
        return status
    time_ns = now_ns()
    put_integer(relay.frame, NUMBER, relay.stamp[0])
    put_integer(relay.frame, READY_NS, relay.stamp[1] if 0 < relay.stamp[1] < time_ns else time_ns)
    _complete_feedback(relay)
    values = relay.frame[FRAME_VALUES:].view(np.float32)
    for index in range(len(relay.pixels)):
        values[index] = relay.pixels[index]
    for index in range(len(relay.feedback)):
        values[len(relay.pixels) + index] = relay.feedback[index]
    relay.relayed_frames += 1
    return OK


@kernel
def _complete_feedback(relay: Relay) -> None:
    """What the hardware cannot tell of itself is what was written to it last."""
    outputs = relay.outputs
    for index in range(len(outputs.written)):
        if not abs(relay.feedback[index]) <= outputs.limit[index] * _ROUNDING:
            relay.feedback[index] = outputs.written[index]
        elif relay.relayed_frames == 0:  # Start from wherever an earlier bridge left it.
            outputs.wanted[index] = outputs.written[index] = relay.feedback[index]


@kernel
def _await_command(relay: Relay, has_frame: bool) -> bool:
    """Take commands until one answers this frame, or it is time to wait for the next frame."""
    start_ns = now_ns()
    patience_ns = _WAIT_NS if relay.lockstep else int(_ANSWER_SHARE_OF_PERIOD * relay.period_ns)
    deadline_ns = start_ns + patience_ns * has_frame
    if not relay.lockstep:
        deadline_ns -= min(start_ns - integer_at(relay.frame, READY_NS), patience_ns // 2)
    spin_ns = (start_ns, start_ns + (LOCKSTEP_SPIN_NS if relay.lockstep else _SPIN_NS))
    offers = _OFFERS if has_frame and load_acquire(relay.driver, 0) >= 0 else 1
    for offer in range(1, offers + 1):
        if _await_answer(
            relay, has_frame, spin_ns, start_ns + (deadline_ns - start_ns) * offer // offers
        ):
            return True
        if offer < offers and now_ns() < deadline_ns:
            repeat(relay.frames, relay.frame)
    return False


@kernel
def _await_answer(
    relay: Relay, has_frame: bool, spin_ns: tuple[int, int], deadline_ns: int
) -> bool:
    while True:
        length = await_block(relay.commands, relay.command, spin_ns, deadline_ns)
        if length != NOTHING_NEW and _accept(relay, length):
            if has_frame and integer_at(relay.command, NUMBER) == integer_at(relay.frame, NUMBER):
                return True
            relay.late_commands += 1
        if now_ns() >= deadline_ns:
            return False


@kernel
def _accept(relay: Relay, length: int) -> bool:
    outputs, values = relay.outputs, relay.command[COMMAND_VALUES:].view(np.float32)
    safe = length == len(relay.command) and relay.commands.owner == load_acquire(relay.driver, 0)
    for index in range(len(values)):
        safe &= bool(abs(values[index]) <= outputs.limit[index] * _MAX_EXCESS)
    if not safe:
        relay.refused_commands += 1
        return False
    for index in range(len(values)):
        outputs.wanted[index] = _clamp(values[index], outputs.limit[index])
    return True


@kernel
def _write(relay: Relay) -> int:
    """One step a frame towards the last good command. With no loop, that is a hold."""
    outputs = relay.outputs
    for index in range(len(outputs.wanted)):
        step = outputs.wanted[index] - outputs.written[index]
        near = abs(step) <= outputs.slew[index]
        stepped = outputs.written[index] + _clamp(step, outputs.slew[index])
        outputs.written[index] = outputs.wanted[index] if near else stepped
    volts = address_of(outputs.written)
    commands = (integer_at(relay.frame, NUMBER), volts, volts + 4 * len(outputs.written))
    status = int(call_c(relay.write_function, (relay.write_context, *commands)))
    relay.write_failed |= status != OK
    relay.written_ns = now_ns()
    return status


@kernel
def _has_arrived(outputs: Outputs) -> bool:
    arrived = True
    for index in range(len(outputs.wanted)):
        arrived &= bool(outputs.written[index] == outputs.wanted[index])
    return arrived


@kernel
def _note_latency(relay: Relay) -> None:
    latency_ns = now_ns() - integer_at(relay.frame, READY_NS)
    relay.answered_frames += 1
    relay.longest_ns = max(relay.longest_ns, latency_ns)
    relay.latencies[min(latency_ns // LATENCY_BIN_NS, len(relay.latencies) - 1)] += 1


@kernel
def _clamp(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)
