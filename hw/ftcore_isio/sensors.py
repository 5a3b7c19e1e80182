"""Vibration sensors whose readings are the elements of image streams."""

import numpy as np

from ftcore import InputError
from ftcore.compiled import Floats1, Ints1, Struct, array_at, c_function, struct_at
from ftcore.realtime import OK, READ_SENSORS, TIMED_OUT, Port, SensorSource
from ftcore_isio.settings import SensorStreamSettings
from ftcore_isio.streams.following import Follower
from ftcore_isio.streams.stream import Stream
from ftcore_isio.streams.view import View, count_of, follow, link_at, read_frame, read_header


class Tap(Struct):
    link: int  # its address
    count: int  # when it was last read, or −1
    elements: Floats1
    chosen: Ints1  # (channels,) the element of each


_tap_at = struct_at(Tap)


@c_function(READ_SENSORS)
def _read_sensors(context: int, readings: int, timeout_ns: int) -> int:
    """It does not wait for a writer to finish: each element is then of this sample or the last."""
    tap = _tap_at(context)
    view = follow(link_at(tap.link))
    if not read_header(view):
        return TIMED_OUT
    before, tap.count = tap.count, count_of(view)
    # What the stream holds at the start may be of any age.
    if before < 0 or tap.count in (before, 0) or not read_frame(view, tap.elements):
        return TIMED_OUT
    values = array_at(readings, len(tap.chosen), np.float64)
    for channel in range(len(values)):
        values[channel] = tap.elements[tap.chosen[channel]]
    return OK


class StreamSensors(SensorSource):
    def __init__(self, settings: SensorStreamSettings) -> None:
        if settings.stream is None or not any(settings.telescopes):
            raise InputError("isio_sensors needs a stream, and the telescopes of its elements")
        self._settings, self._path = settings, settings.path(settings.stream)
        chosen = np.flatnonzero(settings.telescopes)
        self.telescopes = [settings.telescopes[element] for element in chosen]
        self.names, self.never_waits = settings.names, not settings.average
        self._tap = Tap(elements=np.zeros(len(settings.telescopes)), chosen=chosen)
        self._port = Port(_read_sensors.address, self._tap.address)

    def open(self) -> Port:
        self._follower = Follower()
        link = self._follower.follow(self._path, self._view, self._settings.newest_slice)
        self._tap.link, self._tap.count = link.address, -1
        self._follower.start()
        return self._port

    def close(self) -> None:
        self._follower.close()

    def _view(self, stream: Stream) -> View:
        if stream.elements != len(self._tap.elements):
            raise InputError(
                f"the stream {stream.path} has {stream.elements} elements, and "
                f"isio_sensors.telescopes names {len(self._tap.elements)}. Give 0 for one to skip."
            )
        return stream.for_reading(waits=False)
