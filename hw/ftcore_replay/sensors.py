"""The recorded readings of vibration sensors, each with its frame."""

from typing import Any

from ftcore.realtime import Port, SensorSource
from ftcore_replay.ports import Reel, read_sensors


class RecordedSensors(SensorSource):
    never_waits = True

    def __init__(self, channels: tuple[dict[str, Any], ...], reel: Reel) -> None:
        self.telescopes = [channel["telescope"] for channel in channels]
        self.names = [channel["name"] for channel in channels]
        self._port = Port(read_sensors.address, reel.address)

    def open(self) -> Port:
        return self._port
