"""A thread that we own, so that none is left in a pool when the tracker has gone."""

import asyncio
import concurrent.futures
import functools
import queue
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import anyio

from ftcore.base.forks import children_end_here

Result = TypeVar("Result")


class Worker:
    """Runs calls one after another. The thread starts with the first."""

    def __init__(self, name: str) -> None:
        self._jobs: queue.SimpleQueue[Any] = queue.SimpleQueue()
        # A daemon, so that a plugin stuck in it cannot keep the process alive.
        self._thread = threading.Thread(target=self._serve, name=name, daemon=True)

    async def call(self, function: Callable[..., Result], *arguments: Any) -> Result:
        """Cancelling this stops the wait. A call that has begun runs to its end."""
        return await asyncio.wrap_future(self._submit(functools.partial(function, *arguments)))

    async def close(self, last: Callable[[], None] | None = None) -> None:
        """Wait for the thread to end. It calls `last` first, even if this wait is cancelled."""
        done = self._end_with(last)
        while self._thread.is_alive():  # noqa: ASYNC110 (a thread's end cannot be awaited)
            await anyio.sleep(0.001)
        if done is not None:
            done.result()

    def close_blocking(self, last: Callable[[], None]) -> None:
        """The same with no event loop. If the thread was told to end already, `last` is left."""
        done = self._end_with(last)
        self._thread.join()
        if done is not None and done.done():
            done.result()

    def _end_with(self, last: Callable[[], None] | None) -> concurrent.futures.Future[None] | None:
        done = self._submit(last) if last is not None else None
        self._jobs.put(None)
        return done

    def _submit(self, function: Callable[[], Result]) -> concurrent.futures.Future[Result]:
        if self._thread.ident is None:
            self._thread.start()
        future: concurrent.futures.Future[Result] = concurrent.futures.Future()
        self._jobs.put((future, function))
        return future

    def _serve(self) -> None:
        while job := self._jobs.get():
            future, function = job
            if future.set_running_or_notify_cancel():
                try:
                    with children_end_here():
                        result = function()
                    future.set_result(result)
                except (SystemExit, StopIteration) as error:  # asyncio gives these a meaning.
                    future.set_exception(RuntimeError(f"raised {error!r}"))
                except BaseException as error:
                    future.set_exception(error)
