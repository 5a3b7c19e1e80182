"""A thread of our own, for async code to wait on."""

import asyncio
import functools
from collections.abc import Callable
from typing import Any

import anyio

from ftcore.base.call_thread import CallThread, Result


class Worker(CallThread):
    async def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Cancelling this stops the wait. A call that has begun runs to its end."""
        return await asyncio.wrap_future(self.submit(functools.partial(function, *arguments)))

    async def close(self, last: Callable[[], None] | None = None) -> None:
        """Wait for the thread to end. It calls `last` first, even if this wait is cancelled."""
        done = self.end_with(last)
        while self.thread.is_alive():  # noqa: ASYNC110 (a thread's end cannot be awaited)
            await anyio.sleep(0.001)
        if done is not None:
            done.result()

    def close_blocking(self, last: Callable[[], None]) -> None:
        """The same with no event loop. If the thread was told to end already, `last` is left."""
        done = self.end_with(last)
        self.thread.join()
        if done is not None and done.done():
            done.result()
