"""The bridge's frame loop: camera to ring, and ring to actuators, trusting nothing on the ring."""

import numpy as np

from ftcore.compiled import Ints1, Struct, Words1, entry, kernel, load_acquire
from ftcore.realtime import OK, TIMED_OUT, Rig, now_ns, read_rig, write_rig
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
# A loop with another calibration puts the stroke a little elsewhere, so that much is clipped.
_MAX_EXCESS = 1.5
_LATENCY_BINS = 10_000


class Relay(Struct):
    stop: Ints1  # (1,) set from another thread
    driver: Ints1  # (1,) the same: the owner whose commands count, or -1

    answered_frames: int  # in time
    late_commands: int
    refused_commands: int  # whole, but from a stranger, not finite or far out of range
    longest_ns: int
    latencies: Ints1  # a histogram, from frame ready to command written

    rig: Rig
    frames: Block
    commands: Block
    frame: Words1
    command: Words1

    def __init__(self, rig: Rig, frames: Block, commands: Block) -> None:
        super().__init__(
            stop=[0],
            driver=[-1],
            latencies=np.zeros(_LATENCY_BINS),
            rig=rig,
            frames=frames,
            commands=commands,
            frame=np.zeros(FRAME_VALUES + len(rig.pixels) + len(rig.feedback)),
            command=np.zeros(COMMAND_VALUES + len(rig.wanted)),
        )

    def resume(self, frame: Words1, parked: bool) -> None:
        """Start from an earlier bridge's last frame, in case the hardware has no readback."""
        if len(frame) == len(self.frame):
            words = frame[FRAME_VALUES + len(self.rig.pixels) :][: len(self.rig.wanted)]
            last = words.view(np.float32).astype(float)
            if parked:
                last[: len(last) // 2] = 0
            self.rig.resume(last)


@entry
def run_relay(relay: Relay) -> int:
    """Relay frames until told to stop. Return OK, or what the backend returned."""
    fetch(relay.commands, relay.command)  # A command from before this node started is stale.
    rig, answered = relay.rig, True
    while load_acquire(relay.stop, 0) == 0:
        # In lockstep a frame is offered again and again, until the loop has answered it.
        status = _read(relay) if answered or not rig.lockstep else OK
        if status == OK:
            publish(relay.frames, relay.frame, 0)
        elif status != TIMED_OUT:
            return status
        if rig.frames == 0:
            continue
        # With a slow camera a read times out between frames, and the slew limit is for a frame.
        if status != OK and not rig.lockstep and now_ns() < rig.written_ns + 2 * rig.period_ns:
            continue
        answered = _await_command(relay, status == OK)
        status = write_rig(rig)
        if status != OK:
            return status
        if answered:
            _note_latency(relay)
    return OK


@kernel
def _read(relay: Relay) -> int:
    rig = relay.rig
    status = read_rig(rig)
    if status != OK:
        return status
    put_integer(relay.frame, NUMBER, rig.number)
    put_integer(relay.frame, READY_NS, rig.ready_ns)
    values = relay.frame[FRAME_VALUES:].view(np.float32)
    for index in range(len(rig.pixels)):
        values[index] = rig.pixels[index]
    for index in range(len(rig.feedback)):
        values[len(rig.pixels) + index] = rig.feedback[index]
    return OK


@kernel
def _await_command(relay: Relay, has_frame: bool) -> bool:
    """Take commands until one answers this frame, or it is time to wait for the next frame."""
    rig, start_ns = relay.rig, now_ns()
    patience_ns = _WAIT_NS if rig.lockstep else int(_ANSWER_SHARE_OF_PERIOD * rig.period_ns)
    deadline_ns = start_ns + patience_ns * has_frame
    if not rig.lockstep:
        deadline_ns -= min(start_ns - rig.ready_ns, patience_ns // 2)
    spin_ns = (start_ns, start_ns + (LOCKSTEP_SPIN_NS if rig.lockstep else _SPIN_NS))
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
            if has_frame and integer_at(relay.command, NUMBER) == relay.rig.number:
                return True
            relay.late_commands += 1
        if now_ns() >= deadline_ns:
            return False


@kernel
def _accept(relay: Relay, length: int) -> bool:
    rig, values = relay.rig, relay.command[COMMAND_VALUES:].view(np.float32)
    safe = length == len(relay.command) and relay.commands.owner == load_acquire(relay.driver, 0)
    for index in range(len(values)):
        safe &= bool(abs(values[index]) <= rig.limit[index] * _MAX_EXCESS)
    if not safe:
        relay.refused_commands += 1
        return False
    for index in range(len(values)):
        rig.wanted[index] = values[index]
    return True


@kernel
def _note_latency(relay: Relay) -> None:
    latency_ns = now_ns() - relay.rig.ready_ns
    relay.answered_frames += 1
    relay.longest_ns = max(relay.longest_ns, latency_ns)
    relay.latencies[min(latency_ns // LATENCY_BIN_NS, len(relay.latencies) - 1)] += 1
