"""Any backend, with its delay lines replaced by those of a driver.

The loop leaves its command in memory, and finds the lines' position there. Another thread does
the rest, so the loop needs no GIL and never waits for them.
"""

import ctypes
import math
import threading
import time

import numpy as np

from ftcore.base.errors import InputError, words_for
from ftcore.calibration.knowledge import Knowledge
from ftcore.compiled import (
    Floats1,
    Mailbox,
    Struct,
    address_of,
    array_at,
    c_function,
    call_c,
    kernel,
    receive,
    struct_at,
)
from ftcore.compiled.ring import Ring, commit, stage
from ftcore.realtime.abi import OK, READ_FRAME, WRITE_COMMAND, Backend, Port, check_ports
from ftcore.realtime.delay_lines.courier import LOCKS_KEEP_S, Courier
from ftcore.realtime.delay_lines.driver import DelayLineDriver
from ftcore.realtime.devices.wrapper import Wrapper, layers

_EXCHANGE = ctypes.CFUNCTYPE(ctypes.c_int32, ctypes.c_int64)
_INTERRUPTED = -(2**31)


class Command(Struct):
    time_s: float  # counted in commands, so that it stands still while the loop does
    position_um: Floats1


class Answer(Struct):
    position_um: Floats1


class Junction(Struct):
    read_function: int
    read_context: int
    write_function: int
    write_context: int
    exchange_function: int  # In lockstep the loop calls the driver itself. Otherwise zero.
    frame_period_s: float
    exchange_period_s: float
    exchanged_s: float
    has_read: bool
    own_lines_um: Floats1  # The inner backend's own lines stay where they were found.
    position_um: Floats1  # what the loop is told
    command: Command
    commands: Ring
    answer: Answer
    answers: Mailbox


_junction_at = struct_at(Junction)


@c_function(READ_FRAME)
def _read_frame(context: int, pixels: int, stamp: int, feedback: int, timeout_ns: int) -> int:
    junction = _junction_at(context)
    arguments = (junction.read_context, pixels, stamp, feedback, timeout_ns)
    status = call_c(junction.read_function, arguments)
    telescopes = len(junction.position_um)
    reported_um = array_at(feedback + 8 * telescopes, telescopes, np.float64)
    if status == OK:
        _follow_answers(junction)
    for line in range(telescopes):
        if status == OK and not junction.has_read and math.isfinite(reported_um[line]):
            junction.own_lines_um[line] = reported_um[line]
        reported_um[line] = junction.position_um[line]
    junction.has_read |= status == OK
    return int(status)


@kernel
def _follow_answers(junction: Junction) -> None:
    """Answers come in steps and the lines do not, so the piezos must not be shown the steps."""
    receive(junction.answers, junction.answer.words)
    gain = min(junction.frame_period_s / junction.exchange_period_s, 1.0)
    for line in range(len(junction.position_um)):
        step_um = junction.answer.position_um[line] - junction.position_um[line]
        junction.position_um[line] += gain * step_um


@c_function(WRITE_COMMAND)
def _write_command(context: int, frame: int, volts: int, delay_line_um: int) -> int:
    junction = _junction_at(context)
    arguments = (junction.write_context, frame, volts, address_of(junction.own_lines_um))
    status = call_c(junction.write_function, arguments)
    command = junction.command
    command.time_s += junction.frame_period_s
    wanted_um = array_at(delay_line_um, len(command.position_um), np.float64)
    for line in range(len(wanted_um)):
        command.position_um[line] = wanted_um[line]
    stage(junction.commands, command.words, 0)
    commit(junction.commands)
    is_due = command.time_s - junction.exchanged_s >= junction.exchange_period_s
    if junction.exchange_function and is_due and status == OK:
        junction.exchanged_s = command.time_s
        return int(call_c(junction.exchange_function, (context,)))
    return int(status)


class WithDelayLines(Wrapper):
    """`delay_lines` is the driver, and `inner` the camera and the actuators."""

    withheld = ("rehearse",)  # A simulated camera may have real lines.

    def __init__(
        self, inner: Backend, known: Knowledge, driver: DelayLineDriver, name: str
    ) -> None:
        super().__init__(inner)
        try:
            self.courier = courier = Courier(driver, name, known.telescopes)
        except InputError as error:
            raise InputError(f"delay lines {name!r} cannot be used: {error}") from None
        self.delay_lines, self._known = driver, known
        self.delay_line_range_um = courier.range_um
        self.delay_line_speed_um_per_s = courier.speed_um_per_s
        self._answer = Answer(known.telescopes)
        command = Command(known.telescopes)
        self._junction = junction = Junction(
            known.telescopes,
            exchange_period_s=courier.period_s,
            command=command,
            commands=Ring(64, command),
            answer=Answer(known.telescopes),
            answers=Mailbox(self._answer),
        )
        junction.commands.count()  # Compiled now, before any hardware is open.
        junction.answers.post(self._answer)
        self._ports = (
            Port(_read_frame.address, junction.address),
            Port(_write_command.address, junction.address),
        )
        self._callback = _EXCHANGE(self._exchange_in_lockstep)
        self._interruption = ""
        self._closing = threading.Event()
        self._thread: threading.Thread | None = None

    @property
    def delay_line_fault(self) -> str | None:
        """Why the lines are not following their commands."""
        return self.courier.fault

    def open(self) -> tuple[Port, Port]:
        junction = self._junction
        junction.position_um = self._answer.position_um = self.courier.open()
        junction.answers.post(self._answer)
        try:
            self._open_inner()
        except BaseException:
            self.courier.close()
            raise
        junction.frame_period_s, junction.has_read = self._known.facts["frame_period"], False
        self._first_command, self._due_s = junction.commands.count(), time.monotonic()
        self._closing.clear()
        if self.lockstep:
            junction.exchange_function = ctypes.cast(self._callback, ctypes.c_void_p).value or 0
        else:
            self._thread = threading.Thread(target=self._run, name="ftcore-courier", daemon=True)
            self._thread.start()
        return self._ports

    def close(self) -> None:
        self._closing.set()
        try:
            self.inner.close()
        finally:
            if self._thread is not None:
                self._thread.join()
            self.courier.close()

    def set_mode(self, name: str) -> None:
        self.inner.set_mode(name)
        self._junction.frame_period_s = self._known.modes[name]["frame_period"]

    def describe_error(self, code: int) -> str:
        return self._interruption or self.inner.describe_error(code)

    def _open_inner(self) -> None:
        junction, ports = self._junction, self.inner.open()
        try:
            check_ports(*ports)
        except BaseException:
            self.inner.close()
            raise
        (junction.read_function, junction.read_context) = ports[0]
        (junction.write_function, junction.write_context) = ports[1]

    def _run(self) -> None:
        count, counted_s = -1, 0.0
        while self._wait_for_turn():
            if count != (count := self._junction.commands.count()):
                counted_s = time.monotonic()
            elif time.monotonic() - counted_s > LOCKS_KEEP_S:  # The loop's time stands still.
                self.courier.forget_locks()
            self._exchange()

    def _exchange_in_lockstep(self, context: int) -> int:
        """No exception may cross this, Ctrl-C included: ctypes would print it and go on."""
        try:
            if self.delay_lines.lockstep or self._wait_for_turn():
                self._exchange()
        except BaseException as error:
            self._interruption = f"{words_for(error)}, while waiting for {self.courier.label}"
            return _INTERRUPTED
        return OK

    def _wait_for_turn(self) -> bool:
        now_s = time.monotonic()
        self._due_s = max(self._due_s + self.courier.period_s, now_s)
        return not self._closing.wait(self._due_s - now_s)

    def _exchange(self) -> None:
        commands = self._junction.commands
        for row in commands.latest(int(commands.count() > self._first_command)):
            position_um = self.courier.exchange(row["position_um"], float(row["time_s"]))
            if position_um is not None:
                self._answer.position_um = position_um
                self._junction.answers.post(self._answer)


def courier_of(backend: Backend) -> Courier | None:
    return next((one.courier for one in layers(backend) if isinstance(one, WithDelayLines)), None)
