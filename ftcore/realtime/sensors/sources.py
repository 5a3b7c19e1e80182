"""All of a tracker's sources: check them, open them, and say what has become of one."""

import logging
import threading
import time
from collections.abc import Mapping

from ftcore.base.checks import short_name
from ftcore.base.errors import BackendError, InputError, words_for
from ftcore.base.scheduling import RealtimeSettings, request_scheduling
from ftcore.base.sensors import MAX_SENSORS, sensor_telescopes
from ftcore.realtime.abi import OK, TIMED_OUT, Backend, SensorSource
from ftcore.realtime.devices.pair import Pair
from ftcore.realtime.devices.wrapper import layers
from ftcore.realtime.sensors.intake import SILENCE_S, Feed, Intake, keep_sampling
from ftcore.realtime.sensors.python_source import PythonSensorSource

_CLOSING_S = 1.0


def own_sources(backend: Backend) -> dict[str, SensorSource]:
    """By name. A backend of an earlier release may have a `sensor_source` of another kind."""
    parts = {"backend": backend.sensor_source}
    for layer in layers(backend):
        if isinstance(layer, Pair):
            parts["actuators"] = layer.actuators.sensor_source
    return {name: one for name, one in parts.items() if isinstance(one, SensorSource)}


def describe(source: SensorSource, telescopes: int) -> list[tuple[int, str]]:
    """Each channel's telescope and name, or an `InputError`."""
    numbers = sensor_telescopes(getattr(source, "telescopes", None), telescopes)
    if not numbers:
        raise InputError("it has no channels. Give each one's telescope in `telescopes`.")
    names = [short_name("a channel's name", name) for name in source.names]
    if isinstance(source.names, str) or len(names) not in (0, len(numbers)):
        raise InputError(f"it has {len(numbers)} channels, so `names` must list that many, or none")
    return list(zip(numbers, names or [""] * len(numbers), strict=True))


class Sources:
    """Their channels are numbered end to end."""

    def __init__(
        self, sources: Mapping[str, SensorSource], telescopes: int, lockstep: bool
    ) -> None:
        self.names = list(sources)
        self._sources = list(sources.values())
        self._feeds: list[Feed] = []
        self._opened: list[tuple[int, threading.Thread | None]] = []
        channels: list[tuple[int, str]] = []
        for name, source in sources.items():
            try:
                own = describe(source, telescopes)
            except InputError as error:
                raise InputError(f"sensor source {name!r} cannot be used: {error}") from None
            channels += own
            is_quick = source.never_waits and not isinstance(source, PythonSensorSource)
            self._feeds.append(Feed(len(own), on_loop=lockstep or bool(is_quick)))
        if len(channels) > MAX_SENSORS:
            raise InputError(
                f"there are {len(channels)} sensor channels; the limit is {MAX_SENSORS}"
            )
        self.telescopes = tuple(telescope for telescope, _ in channels)
        self.channel_names = tuple(
            name or f"T{telescope} channel {number}"
            for number, (telescope, name) in enumerate(channels, start=1)
        )
        self.intake = Intake(self._feeds, paced=not lockstep)

    def warm_up(self) -> None:
        if not all(feed.on_loop for feed in self._feeds):
            keep_sampling.compile((Feed._numba_type_,))  # type: ignore[attr-defined]

    def open(self, loop_priority: int = 0) -> None:
        """If this fails, `close` closes those that did open."""
        for index, (name, feed) in enumerate(zip(self.names, self._feeds, strict=True)):
            try:
                port = self._sources[index].open()
                self._opened.append((index, None))
                feed.function, feed.context = port
                if not feed.function:
                    raise BackendError("it gave the loop a null function")
            except Exception as error:
                problem = f"sensor source {name!r} did not open: {words_for(error)}"
                raise BackendError(problem) from error
            if not feed.on_loop:
                thread = threading.Thread(
                    target=self._sample,
                    args=(index, loop_priority),
                    name="ftcore-sensors",
                    daemon=True,
                )
                thread.start()
                self._opened[-1] = (index, thread)

    def close(self) -> None:
        """One that hangs or fails here is logged, since the backend has still to be closed."""
        for feed in self._feeds:
            feed.stop[0] = 1
        while self._opened:
            index, thread = self._opened.pop()
            try:
                if thread is not None:
                    thread.join(_CLOSING_S)
                    if thread.is_alive():
                        raise BackendError("its read has not returned")
                self._sources[index].close()
            except Exception as error:
                logging.getLogger("ftcore").warning(
                    "sensor source %r did not close: %s", self.names[index], words_for(error)
                )

    def why_silent(self, index: int) -> str:
        feed = self._feeds[index]
        if feed.too_slow:
            return (
                "it keeps taking over a quarter of a frame, so it is no longer read. "
                "Give it a thread of its own, with never_waits = False"
            )
        if (status := feed.status) not in (OK, TIMED_OUT):
            try:
                return f"it failed: {self._sources[index].describe_error(status)}"
            except Exception:
                return f"it failed with code {status}"
        if not feed.on_loop and time.monotonic_ns() - feed.asked_ns > SILENCE_S / 2 * 1e9:
            return "its read has not returned"
        return "it has nothing new"

    def _sample(self, index: int, loop_priority: int) -> None:
        """A method, so that a thread which is left behind keeps its source alive."""
        # On a busy machine an ordinary thread misses most samples. Python waits for the GIL anyway.
        if loop_priority and not isinstance(self._sources[index], PythonSensorSource):
            request_scheduling(RealtimeSettings(priority=loop_priority - 1))
        keep_sampling(self._feeds[index])
