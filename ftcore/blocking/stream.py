"""Telemetry and events for a plain `for` loop."""

from typing import Generic, Self, TypeVar

from ftcore.base.errors import TrackerError
from ftcore.blocking.portal import Portal
from ftcore.runtime import streams

Item = TypeVar("Item")


class Stream(Generic[Item]):
    """Use with `for`. It fills from the moment it is made, and ends with the tracker."""

    def __init__(self, stream: streams.Stream[Item], portal: Portal) -> None:
        self._stream, self._portal = stream, portal

    @property
    def lost(self) -> int:
        """The frames or the events that have been dropped so far."""
        return self._stream.lost

    def close(self) -> None:
        """Take no more. What is queued can still be read."""
        self._stream.close()

    def drain(self) -> list[Item]:
        """Return all that is queued, without waiting."""
        return self._portal.read(self._stream.drain)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Item:
        try:
            item = self._portal.call(lambda: anext(self._stream, None))
        except TrackerError:
            if not self._portal.is_finished:
                raise
            item = self._stream._take() if self._stream._queue else None
        if item is None:
            raise StopIteration
        return item
