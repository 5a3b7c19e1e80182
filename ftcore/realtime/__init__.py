"""The loop's thread, and what a hardware backend needs in order to plug into it."""

from ftcore.calibration.modes import CameraMode
from ftcore.calibration.specs import ActuatorSpec, CameraSpec, ImageSpec
from ftcore.realtime.abi import (
    INCLUDE_DIR,
    OK,
    READ_FRAME,
    READ_SENSORS,
    TIMED_OUT,
    WRITE_COMMAND,
    Backend,
    Port,
    SensorSource,
    Switch,
)
from ftcore.realtime.clock import now_ns, sleep_ns, yield_cpu
from ftcore.realtime.delay_lines.driver import DelayLineDriver
from ftcore.realtime.devices.python_backend import Frame, PythonBackend
from ftcore.realtime.devices.rig import Rig, read_rig, write_rig
from ftcore.realtime.sensors.python_source import PythonSensorSource

__all__ = [
    "INCLUDE_DIR",
    "OK",
    "READ_FRAME",
    "READ_SENSORS",
    "TIMED_OUT",
    "WRITE_COMMAND",
    "ActuatorSpec",
    "Backend",
    "CameraMode",
    "CameraSpec",
    "DelayLineDriver",
    "Frame",
    "ImageSpec",
    "Port",
    "PythonBackend",
    "PythonSensorSource",
    "Rig",
    "SensorSource",
    "Switch",
    "now_ns",
    "read_rig",
    "sleep_ns",
    "write_rig",
    "yield_cpu",
]
