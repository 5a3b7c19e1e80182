"""One backend made of the camera of one plugin and the actuators of another."""

import math
from collections.abc import Callable

import numpy as np

from ftcore.base.errors import BackendError, InputError, words_for
from ftcore.compiled import Struct, array_at, c_function, call_c, struct_at
from ftcore.realtime.abi import READ_FRAME, WRITE_COMMAND, Backend, Port
from ftcore.realtime.devices.wrapper import Wrapper


class Wiring(Struct):
    read_function: int
    read_context: int
    write_function: int
    write_context: int
    telescopes: int
    wrote_last: bool  # Tells whose error code the loop holds.


_wiring_at = struct_at(Wiring)


@c_function(READ_FRAME)
def _read_frame(context: int, pixels: int, stamp: int, feedback: int, timeout_ns: int) -> int:
    wiring = _wiring_at(context)
    wiring.wrote_last = False
    arguments = (wiring.read_context, pixels, stamp, feedback, timeout_ns)
    status = call_c(wiring.read_function, arguments)
    # The camera's backend reports on its own actuators, which are not the ones in use.
    positions = array_at(feedback, 2 * wiring.telescopes, np.float64)
    for index in range(len(positions)):
        positions[index] = math.nan
    return int(status)


@c_function(WRITE_COMMAND)
def _write_command(context: int, frame: int, volts: int, delay_line_um: int) -> int:
    wiring = _wiring_at(context)
    wiring.wrote_last = True
    return int(call_c(wiring.write_function, (wiring.write_context, frame, volts, delay_line_um)))


class Pair(Wrapper):
    """`camera` and `actuators` are the two backends."""

    withheld = ("calibration", "rehearse")  # A simulated camera may have real actuators.

    def __init__(
        self, camera: Backend, actuators: Backend, names: tuple[str, str], telescopes: int
    ) -> None:
        super().__init__(camera)
        self.camera, self.actuators = camera, actuators
        self._labels = f"camera {names[0]!r}", f"actuators {names[1]!r}"
        self._names = names
        if camera.lockstep and not actuators.lockstep:
            raise InputError(
                f"{self._labels[0]} runs in lockstep, as fast as it can, "
                f"which would drive {self._labels[1]} faster than their slew limit"
            )
        self.delay_line_range_um = actuators.delay_line_range_um
        self.delay_line_speed_um_per_s = actuators.delay_line_speed_um_per_s
        self.actuator_spec = actuators.actuator_spec
        self.shutters = camera.shutters or actuators.shutters
        self.lamp = camera.lamp or actuators.lamp
        self.plugins = (*camera.plugins, *actuators.plugins)
        self._wiring = wiring = Wiring(telescopes=telescopes)
        self._ports = (
            Port(_read_frame.address, wiring.address),
            Port(_write_command.address, wiring.address),
        )

    def open(self) -> tuple[Port, Port]:
        """Try both, so that one error tells of everything that is wrong."""
        opened, ports, problems = [], [], []
        try:
            for side, device in enumerate((self.camera, self.actuators)):
                try:
                    both = device.open()
                    opened.append(side)
                    ports.append(both[side])
                    if not both[side].function:
                        raise BackendError("that backend has none")
                except Exception as error:
                    problems.append(f"{self._labels[side]} did not open: {words_for(error)}")
        except BaseException:
            self._close(opened)
            raise
        if problems:
            raise BackendError("; ".join(problems + self._close(opened)))
        wiring = self._wiring
        (wiring.read_function, wiring.read_context) = ports[0]
        (wiring.write_function, wiring.write_context) = ports[1]
        return self._ports

    def close(self) -> None:
        if problems := self._close([0, 1]):
            raise BackendError("; ".join(problems))

    def describe_error(self, code: int) -> str:
        device = self.actuators if self._wiring.wrote_last else self.camera
        return f"{device.describe_error(code)} (backend {self._names[self._wiring.wrote_last]!r})"

    def _close(self, sides: list[int]) -> list[str]:
        closers: list[Callable[[], None]] = [self.camera.close, self.actuators.close]
        problems = []
        for side in reversed(sides):
            try:
                closers[side]()
            except Exception as error:
                problems.append(f"{self._labels[side]} did not close: {words_for(error)}")
        return problems
