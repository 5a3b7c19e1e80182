"""A thread that we own, so that none is left in a pool when the tracker has gone."""

import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

from ftcore.base.forks import children_end_here

Result = TypeVar("Result")


class CallThread:
    """Runs calls one after another. The thread starts with the first."""

    def __init__(self, name: str) -> None:
        self._jobs: queue.SimpleQueue[Any] = queue.SimpleQueue()
        # A daemon, so that a plugin stuck in it cannot keep the process alive.
        self.thread = threading.Thread(target=self._serve, name=name, daemon=True)

    def submit(self, function: Callable[[], Result]) -> Future[Result]:
        if self.thread.ident is None:
            self.thread.start()
        future: Future[Result] = Future()
        self._jobs.put((future, function))
        return future

    def end_with(self, last: Callable[[], None] | None) -> Future[None] | None:
        """Have the thread end once it has made every call so far, and then this one."""
        done = self.submit(last) if last is not None else None
        self._jobs.put(None)
        return done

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
