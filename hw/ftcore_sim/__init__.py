"""A physical simulator for ftcore. With `backend = "sim"`, `tracker.backend` is its simulator."""

from ftcore_sim.sensor_settings import Accelerometer, SensorFault, SensorRecord
from ftcore_sim.settings import BadPixel, ScriptedEvent, SimSettings, VibrationLine

__all__ = [
    "Accelerometer",
    "BadPixel",
    "ScriptedEvent",
    "SensorFault",
    "SensorRecord",
    "SimSettings",
    "VibrationLine",
]
