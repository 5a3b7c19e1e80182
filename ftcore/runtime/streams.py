"""Bounded queues of telemetry and events. A slow reader loses the oldest, and is told."""

from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from typing import Generic, Self, TypeVar

from ftcore.base.errors import BackendError, FtcoreError
from ftcore.events import Event, EventsLost
from ftcore.runtime.timeline import Timeline
from ftcore.telemetry.block import Telemetry

Item = TypeVar("Item")


class Stream(ABC, Generic[Item]):
    """Use with `async for`. It fills from the moment it is made, and ends with the tracker.

    `lost` counts the frames or the events that have been dropped so far.
    """

    def __init__(
        self, timeline: Timeline, capacity: int, on_failure: Callable[[], None], drives_time: bool
    ) -> None:
        self.lost = 0
        self._timeline = timeline
        self._capacity = capacity
        self._on_failure = on_failure
        self._drives_time = drives_time
        self._queue: deque[Item] = deque()
        self._size = 0
        self._untold = 0
        self._closed = False

    def close(self) -> None:
        """Take no more. What is queued can still be read."""
        self._closed = True

    def drain(self) -> list[Item]:
        """Return all that is queued, without waiting."""
        items = []
        while self._queue:
            items.append(self._take())
        return items

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exception: object) -> None:
        self.close()

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Item:
        while not self._queue and not self._closed:
            try:
                await self._wait()
            except FtcoreError as error:
                if isinstance(error, BackendError) and not self._queue:
                    self._on_failure()
                    raise
                break
        if not self._queue:
            raise StopAsyncIteration
        return self._take()

    async def _wait(self) -> None:
        if not self._queue:
            await self._timeline.wait(self._has_news, drives_time=self._drives_time)

    def _has_news(self, block: Telemetry) -> int | None:
        return 0 if self._queue or self._closed else None

    def _put(self, item: Item) -> None:
        if self._closed:
            return
        self._queue.append(item)
        self._size += self._size_of(item)
        while self._size > self._capacity and len(self._queue) > 1:
            self._count_lost(self._size_of(self._pop()))

    def _pop(self) -> Item:
        self._size -= self._size_of(self._queue[0])
        return self._queue.popleft()

    def _count_lost(self, count: int) -> None:
        self.lost += count
        self._untold += count

    def _size_of(self, item: Item) -> int:
        return 1

    @abstractmethod
    def _take(self) -> Item:
        """Remove the next item, telling of any loss before it."""


class TelemetryStream(Stream[Telemetry]):
    def _put(self, item: Telemetry) -> None:
        if item.lost and not self._closed:
            # The queue's rows are not next to this block's, and a block never hides a gap.
            self._count_lost(item.lost + self._size)
            self._queue.clear()
            self._size = 0
        super()._put(item)

    def _size_of(self, item: Telemetry) -> int:
        return item.frames

    def _take(self) -> Telemetry:
        block = self._pop().select(slice(None))
        block.lost, self._untold = self._untold, 0
        return block


class EventStream(Stream[Event]):
    def _take(self) -> Event:
        count, self._untold = self._untold, 0
        if count:
            return EventsLost(self._queue[0].frame, f"{count} events were dropped unread", count)
        return self._pop()
