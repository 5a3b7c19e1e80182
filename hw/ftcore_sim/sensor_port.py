"""The simulator's accelerometers as a source of readings."""

import numpy as np

from ftcore.compiled import array_at, c_function, struct_at
from ftcore.realtime import OK, READ_SENSORS, TIMED_OUT, Port, SensorSource
from ftcore_sim.light.accelerometers import Channel
from ftcore_sim.ports import Camera
from ftcore_sim.world import World

_camera_at, _world_at = struct_at(Camera), struct_at(World)


@c_function(READ_SENSORS)
def _read_sensors(context: int, readings: int, timeout_ns: int) -> int:
    camera = _camera_at(context)
    sensors = _world_at(camera.world).sky.accelerometers
    # A frame is made before it is due, and its readings are of the future until then.
    if sensors.stopped or camera.exposed != camera.delivered:
        return TIMED_OUT
    values = array_at(readings, len(sensors.readings), np.float64)
    for channel in range(len(values)):
        values[channel] = sensors.readings[channel]
    return OK


class SimulatedSensors(SensorSource):
    never_waits = True

    def __init__(self, channels: list[Channel], camera: Camera) -> None:
        self.telescopes = [channel.telescope for channel in channels]
        self.names = [channel.name for channel in channels]
        self._port = Port(_read_sensors.address, camera.address)

    def open(self) -> Port:
        return self._port
