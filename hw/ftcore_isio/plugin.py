"""Registers the backend. Loading this compiles nothing, so listing plugins stays quick."""

import sys
from typing import TYPE_CHECKING

import ftcore
from ftcore_isio.settings import IsioSettings, SensorStreamSettings

if TYPE_CHECKING:
    from ftcore_isio.backend import StreamBackend
    from ftcore_isio.sensors import StreamSensors


@ftcore.hookimpl
def ftcore_backends() -> list[ftcore.Factory]:
    description = "A camera and mirrors on shared-memory image streams (ImageStreamIO)"
    return [ftcore.Factory("isio", _backend, IsioSettings, description)]


@ftcore.hookimpl
def ftcore_sensor_sources() -> list[ftcore.Factory]:
    description = "Vibration sensors on a shared-memory image stream"
    return [ftcore.Factory("isio_sensors", _sensors, SensorStreamSettings, description)]


def require_linux() -> None:
    if sys.platform != "linux":
        raise ftcore.InputError("image streams work only on Linux")


def _backend(settings: IsioSettings) -> "StreamBackend":
    require_linux()
    from ftcore_isio.backend import StreamBackend

    return StreamBackend(settings)


def _sensors(settings: SensorStreamSettings) -> "StreamSensors":
    require_linux()
    from ftcore_isio.sensors import StreamSensors

    return StreamSensors(settings)
