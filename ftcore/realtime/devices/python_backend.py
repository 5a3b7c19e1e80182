"""A backend in plain Python, for hardware whose SDK offers nothing else."""

import ctypes
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ftcore.base.errors import BackendError, FtcoreError, words_for
from ftcore.base.units import in_unit
from ftcore.calibration.knowledge import Knowledge, image_spec_of
from ftcore.realtime.abi import OK, TIMED_OUT, Backend, Port
from ftcore.realtime.devices.driver import READ, WRITE

_READ_RAISED, _WRITE_RAISED = -1, -2
_UNITS = {"pixels": "adu", "volts": "V", "delay_line_um": "um", "extras": None}


class Frame(NamedTuple):
    """What `PythonBackend.read` returns. Leave out whatever the hardware cannot tell.

    Quantities are converted to these units, and a masked value counts as NaN.

    Args:
        pixels: (channels, outputs) ADU; or with an `image_spec`, a list of the images.
        number: The camera's count. Without it, missed frames go unnoticed.
        ready_ns: When it was ready, by `time.monotonic_ns`.
        volts: (telescopes,) the command really in force for this frame.
        delay_line_um: (telescopes,) where the delay lines were.
        extras: The values of the backend's `extras`, end to end.
    """

    pixels: ArrayLike
    number: int | None = None
    ready_ns: int = 0
    volts: ArrayLike | None = None
    delay_line_um: ArrayLike | None = None
    extras: ArrayLike | None = None


class PythonBackend(Backend):
    """Override `read`, `write` or both. The loop calls them on its thread, so it needs the GIL.

    An exception from either stops the loop, and reaches the host as a `BackendError`.
    """

    def connect(self) -> None:
        """Connect to the hardware. `close` lets go of it."""

    def read(self, timeout_s: float) -> Frame | None:
        """Return the newest frame that is unread, or None if none comes within the timeout."""
        raise BackendError("this backend has no camera")

    def write(self, volts: NDArray[np.float64], delay_line_um: NDArray[np.float64]) -> None:
        """Send a command. Each array has a value for each telescope, and is yours to keep."""
        raise BackendError("this backend has no actuators")

    def open(self) -> tuple[Port, Port]:
        self.__calls = calls = _Calls(self)
        try:
            self.connect()
        except FtcoreError:
            raise
        except Exception as error:
            raise BackendError(f"could not connect: {words_for(error)}") from error
        return calls.port("read"), calls.port("write")

    def describe_error(self, code: int) -> str:
        return self.__calls.errors.get(code) or super().describe_error(code)


class _Calls:
    """The C functions. No exception may cross them: ctypes would print it, and return garbage."""

    def __init__(self, backend: PythonBackend) -> None:
        known = Knowledge.of(backend)
        self.errors: dict[int, str] = {}
        self._backend = backend
        self._shape, self._telescopes = known.shape or (0, 0), known.telescopes
        self._images = image_spec_of(backend)
        self._extras = sum(backend.extras.values())
        self._functions = {"read": READ(self._read), "write": WRITE(self._write)}
        self._views: dict[tuple[int, tuple[int, ...]], NDArray[Any]] = {}

    def port(self, method: str) -> Port:
        bound = getattr(self._backend, method)
        if getattr(bound, "__func__", None) is getattr(PythonBackend, method):
            return Port(0)
        return Port(ctypes.cast(self._functions[method], ctypes.c_void_p).value or 0)

    def _read(self, context: int, pixels: int, stamp: int, feedback: int, timeout_ns: int) -> int:
        try:
            frame: object = self._backend.read(timeout_ns / 1e9)
            if frame is None:
                return TIMED_OUT
            if not isinstance(frame, Frame):
                raise BackendError(f"read must return a Frame or None, not {type(frame).__name__}")
            self._fill_pixels(frame.pixels, pixels)
            numbers = self._view(stamp, (2,)).view(np.int64)
            if frame.number is not None:
                numbers[0] = in_unit("Frame.number", frame.number, "")
            numbers[1] = in_unit("Frame.ready_ns", frame.ready_ns, "ns", missing=0)
            widths = (self._telescopes, self._telescopes, self._extras)
            for name, width in zip(("volts", "delay_line_um", "extras"), widths, strict=True):
                if (values := getattr(frame, name)) is not None:
                    self._fill(name, values, feedback, (width,))
                feedback += 8 * width
        except BaseException as error:
            self.errors[_READ_RAISED] = words_for(error)
            return _READ_RAISED
        return OK

    def _write(self, context: int, frame: int, volts: int, delay_line_um: int) -> int:
        try:
            shape = (self._telescopes,)
            self._backend.write(
                self._view(volts, shape).copy(), self._view(delay_line_um, shape).copy()
            )
        except BaseException as error:
            self.errors[_WRITE_RAISED] = words_for(error)
            return _WRITE_RAISED
        return OK

    def _fill_pixels(self, pixels: Any, address: int) -> None:
        if self._images is None:
            return self._fill("pixels", pixels, address, self._shape)
        if len(pixels) != len(shapes := self._images.shapes):
            raise BackendError(f"Frame.pixels must be a list of {len(shapes)} images")
        for image, (rows, columns) in zip(pixels, shapes, strict=True):
            self._fill("pixels", image, address, (rows, columns))
            address += 8 * rows * columns
        return None

    def _fill(self, name: str, values: ArrayLike, address: int, shape: tuple[int, ...]) -> None:
        values = in_unit(f"Frame.{name}", values, _UNITS[name], missing=np.nan)
        if np.shape(values) != shape:
            raise BackendError(f"Frame.{name} has shape {np.shape(values)}, but must be {shape}")
        np.copyto(self._view(address, shape), values)

    def _view(self, address: int, shape: tuple[int, ...]) -> NDArray[Any]:
        if (address, shape) not in self._views:
            doubles = (ctypes.c_double * int(np.prod(shape))).from_address(address)
            self._views[address, shape] = np.ctypeslib.as_array(doubles).reshape(shape)
        return self._views[address, shape]
