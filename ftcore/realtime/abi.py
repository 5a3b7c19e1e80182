"""What a backend gives the loop: two C functions, each with a context pointer.

    int32_t read_frame(void *context, double *pixels, int64_t *stamp, double *feedback,
                       int64_t timeout_ns);
    int32_t write_command(void *context, int64_t frame, const double *volts,
                          const double *delay_line_um);

Both run on the loop's thread without the GIL, and must not wait without bound. A source of
vibration sensors gives a third:

    int32_t read_sensors(void *context, double *readings, int64_t timeout_ns);
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

from ftcore.base.errors import BackendError
from ftcore.calibration import Calibration
from ftcore.calibration.modes import CameraMode
from ftcore.calibration.specs import ActuatorSpec, CameraSpec, ImageSpec

# The same functions as numba signatures, with addresses as integers.
READ_FRAME = "int32(int64, int64, int64, int64, int64)"
WRITE_COMMAND = "int32(int64, int64, int64, int64)"
READ_SENSORS = "int32(int64, int64, int64)"

# What they return. Any other value is a fatal error, which `Backend.describe_error` explains.
OK = 0
TIMED_OUT = 1

INCLUDE_DIR = Path(__file__).parent
"""Where a C compiler finds ftcore_backend.h."""


class Port(NamedTuple):
    """The address of a C function, and the context that it is called with. Zero for none."""

    function: int
    context: int = 0


class Switch(NamedTuple):
    """A lamp, or a shutter, where true lets light through. `set` returns once it has settled."""

    get: Callable[[], object]
    set: Callable[[bool], object]


class SensorSource(ABC):
    """Fast signals that tell of the paths, in any unit. The constructor touches no hardware."""

    telescopes: Sequence[int]
    """Each channel's telescope, counted from 1."""
    names: Sequence[str] = ()
    """Each channel's name, for events and reports. It may be left empty."""
    never_waits: bool = False
    """True if `read_sensors` only copies from memory. The loop then calls it just before the
    command. Otherwise it has a thread of its own, and the loop takes the mean over a frame."""

    @abstractmethod
    def open(self) -> Port:
        """Connect, once the backend is open, and return the port for `read_sensors`."""

    def close(self) -> None:  # noqa: B027 (optional, so not abstract)
        """Let go of the hardware, before the backend is closed."""

    def describe_error(self, code: int) -> str:
        """Say what an error code means. The source is asked again after any error."""
        return f"error code {code}"


class Backend(ABC):
    """A camera and its actuators. The constructor checks settings and touches no hardware."""

    calibration: Calibration
    """Leave it unset on a new bench, and give the two specs. A calibration file replaces it."""
    camera_spec: CameraSpec | None = None
    image_spec: ImageSpec | None = None
    """Give this in place of `camera_spec`, if the camera gives whole images."""
    image_shape: tuple[int, int] | None = None
    """(rows, columns), if each channel's outputs are an image. The dashboard then draws them so."""
    actuator_spec: ActuatorSpec | None = None
    shutters: Sequence[Switch] = ()
    """One for each telescope, or none. Only `ftcore calibrate` moves them, and the lamp."""
    lamp: Switch | None = None
    delay_line_range_um: float = 0.0
    """How far the delay lines may be sent either side of zero. Zero if there are none."""
    delay_line_speed_um_per_s: float | None = None
    """The delay lines' top speed. If None, `control.offload_speed_um_per_s` is used."""
    modes: Mapping[str, CameraMode] = MappingProxyType({})
    """The ways in which `set_mode` can run the camera, by name."""

    mode: str | None = None
    """The mode that `open` starts in, and that `calibration` or `camera_spec` describes."""

    lockstep: bool = False
    """True if `read_frame` never waits, because the backend makes each frame on demand."""
    extras: Mapping[str, int] = MappingProxyType({})
    """Telemetry columns that `read_frame` adds to `feedback`, with the width of each."""
    plugins: Sequence[object] = ()
    """Plugin objects that a tracker enables along with this backend."""
    sensor_source: SensorSource | None = None
    """The backend's own vibration sensors, if it has any."""

    def take_calibration_file(self, calibration: Calibration) -> None:  # noqa: B027 (optional)
        """Receive the calibration file that the settings name. It is called before `discover`."""

    def discover(self) -> bool:
        """Learn `calibration` from the hardware, moving nothing. Return False to be retried."""
        return True

    @abstractmethod
    def open(self) -> tuple[Port, Port]:
        """Connect to the hardware, and return the ports for `read_frame` and `write_command`."""

    def close(self) -> None:  # noqa: B027 (optional, so not abstract)
        """Let go of the hardware. The loop has parked the actuators and stopped by now."""

    def set_mode(self, name: str) -> None:
        """Return once the next frame to be read will be in this mode. The ports stay the same.

        Neither C function is called meanwhile. If it raises, it is called with the old mode. If it
        takes over 10 s, the tracker parks and ends.
        """
        raise BackendError("this backend has no modes")

    def describe_error(self, code: int) -> str:
        """Say what a fatal return value means."""
        return f"error code {code}"


def first_mode(backend: Backend) -> str | None:
    """A backend that offers no modes may have a `mode` of its own, with another meaning."""
    return backend.mode if str(backend.mode) in backend.calibration.modes else None


def check_ports(camera: Port, actuators: Port) -> None:
    for part, port in (("camera", camera), ("actuators", actuators)):
        if not port.function:
            raise BackendError(f"the backend has no {part}: it gave the loop a null function")
