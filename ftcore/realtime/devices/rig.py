"""A backend's hardware, for a node that relays it to another program and trusts no command."""

import logging
import math
from collections.abc import Callable

import numpy as np

from ftcore.base.errors import FtcoreError
from ftcore.compiled import Floats1, Ints1, Struct, address_of, call_c, entry, kernel
from ftcore.control.algebra import clamp, fill
from ftcore.control.settings import ControlSettings
from ftcore.realtime.abi import OK, TIMED_OUT, Backend, check_ports
from ftcore.realtime.camera.pace import rest_between_polls_ns
from ftcore.realtime.clock import now_ns, sleep_ns

_WAIT_NS = 20_000_000  # The longest that a node's stop flag goes unread.
_ROUNDING = 1 + 1e-6  # of float32
_DELAY_LINE_SLACK = 2.0  # They may catch up after lost commands.
_MAX_PARKING_S = 5.0

log = logging.getLogger("ftcore")


class Rig(Struct):
    """The last four arrays have each telescope's piezo in volts, then each delay line in µm."""

    lockstep: bool
    period_ns: int
    _rest_ns: int
    _read_function: int
    _read_context: int
    _write_function: int
    _write_context: int
    write_failed: bool
    written_ns: int
    frames: int  # read so far
    number: int  # of the last
    ready_ns: int
    pixels: Floats1
    _stamp: Ints1
    feedback: Floats1
    limit: Floats1
    slew: Floats1  # per frame
    wanted: Floats1
    written: Floats1

    def __init__(self, backend: Backend, control: ControlSettings) -> None:
        """It compiles, and touches no hardware."""
        calibration, range_um = backend.calibration, backend.delay_line_range_um
        step_volts = backend.actuator_spec.max_step_volts if backend.actuator_spec else math.inf
        volts_per_um = 1 / np.abs(calibration.actuator_response.sum(axis=1))
        ones = np.ones_like(volts_per_um)
        speed_um_per_s = backend.delay_line_speed_um_per_s
        if speed_um_per_s is None:
            speed_um_per_s = control.offload_speed_um_per_s * _DELAY_LINE_SLACK
        speed_um = speed_um_per_s * calibration.frame_period
        super().__init__(
            2 * len(ones),
            lockstep=backend.lockstep,
            period_ns=round(calibration.frame_period * 1e9),
            _rest_ns=rest_between_polls_ns(calibration.frame_period),
            pixels=np.zeros(calibration.dark_adu.size),
            _stamp=[0, 0],
            feedback=np.zeros(2 * len(ones) + sum(backend.extras.values())),
            limit=np.r_[(calibration.stroke or 1e9) * volts_per_um, range_um * ones],
            slew=np.r_[
                np.minimum(control.command_slew_um * volts_per_um, step_volts), speed_um * ones
            ],
        )
        _park(self)

    def resume(self, commands: Floats1) -> None:
        """Start from an earlier node's commands, in case the hardware reports no positions."""
        if (np.abs(commands) <= self.limit * _ROUNDING).all():
            self.wanted = self.written = commands.clip(-self.limit, self.limit)

    def drive(self, backend: Backend, relay: Callable[[], int]) -> str | None:
        """Open the backend, call `relay`, park and close. Return what went wrong, if anything.

        `relay` returns OK, or what `read_rig` or `write_rig` returned.
        """
        problems: list[str] = []
        try:
            camera, actuators = backend.open()
            try:
                check_ports(camera, actuators)
                self._read_function, self._read_context = camera
                self._write_function, self._write_context = actuators
                self._park_after(relay(), backend, problems)
            finally:
                backend.close()
        except Exception as error:
            cause = str(error) if isinstance(error, FtcoreError) else repr(error)
            problems.append(f"the backend failed: {cause}")
        return "; ".join(problems) or None

    def _park_after(self, status: int, backend: Backend, problems: list[str]) -> None:
        def words(code: int) -> str:
            return "timed out" if code == TIMED_OUT else backend.describe_error(code)

        part = "actuators" if self.write_failed else "camera"
        parking = _park(self)
        if status != OK:
            problems.append(f"the {part} failed: {words(status)}")
        if parking != OK:
            problems.append(f"the actuators could not be parked: {words(parking)}")
        elif self.frames:
            log.info("the actuators are parked")
        else:
            log.warning("the camera sent no frame, so the actuators are as they were found")


@kernel
def read_rig(rig: Rig) -> int:
    """Wait a little for a frame. What the hardware cannot tell is what was written to it last."""
    fill(rig.feedback, math.nan)
    rig._stamp[0], rig._stamp[1] = rig.number + 1, 0
    buffers = (address_of(rig.pixels), address_of(rig._stamp), address_of(rig.feedback))
    status = int(call_c(rig._read_function, (rig._read_context, *buffers, _WAIT_NS)))
    if (
        status == TIMED_OUT
    ):  # The backend may never wait, and the kernel throttles a real-time spin.
        sleep_ns(rig._rest_ns)
    if status != OK:
        return status
    time_ns = now_ns()
    rig.number, rig.ready_ns = (
        rig._stamp[0],
        rig._stamp[1] if 0 < rig._stamp[1] < time_ns else time_ns,
    )
    for index in range(len(rig.written)):
        if not abs(rig.feedback[index]) <= rig.limit[index] * _ROUNDING:
            rig.feedback[index] = rig.written[index]
        elif rig.frames == 0:  # Start from wherever an earlier node left it.
            rig.wanted[index] = rig.written[index] = rig.feedback[index]
    rig.frames += 1
    return OK


@kernel
def write_rig(rig: Rig) -> int:
    """One step towards `wanted`, which must be finite. Call it once a frame, and not before one."""
    for index in range(len(rig.wanted)):
        rig.wanted[index] = clamp(rig.wanted[index], rig.limit[index])
        step = rig.wanted[index] - rig.written[index]
        stepped = rig.written[index] + clamp(step, rig.slew[index])
        rig.written[index] = rig.wanted[index] if abs(step) <= rig.slew[index] else stepped
    volts = address_of(rig.written)
    commands = (rig.number, volts, volts + 4 * len(rig.written))
    status = int(call_c(rig._write_function, (rig._write_context, *commands)))
    rig.write_failed |= status != OK
    rig.written_ns = now_ns()
    return status


@entry
def _park(rig: Rig) -> int:
    """Ramp the piezos to zero within the slew limit, and leave the delay lines where they are."""
    telescopes = len(rig.wanted) // 2
    for index in range(2 * telescopes):
        rig.wanted[index] = 0.0 if index < telescopes else rig.written[index]
    for _ in range(int(_MAX_PARKING_S * 1e9 / rig.period_ns) if rig.frames else 0):
        sleep_ns(0 if rig.lockstep else rig.period_ns)
        status, arrived = write_rig(rig), True
        for index in range(telescopes):
            arrived &= bool(rig.written[index] == 0)
        if status != OK or arrived:
            return status
    return TIMED_OUT if rig.frames else OK
