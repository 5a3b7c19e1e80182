"""Keep an async tracker entered on a thread of its own, and carry other threads' calls to it.

Ctrl-C can land between any two lines of a caller, so callers take no lock. That rules out
`concurrent.futures`, on which anyio's portal is built: a lock left held would stop the event loop.
"""

import asyncio
import contextlib
import contextvars
import math
import os
import queue
import threading
import time
from collections.abc import Awaitable, Callable, Iterator
from typing import Any, TypeVar

from ftcore.base.errors import TrackerError
from ftcore.local.session import LocalSession
from ftcore.runtime.exiting import at_exit
from ftcore.runtime.lifetime import OwnedTracker
from ftcore.runtime.session import log

Result = TypeVar("Result")

_LOOK_S = 0.05
_EXIT_PATIENCE_S = 5.0  # After that, an embedded tracker parks without its event loop.
_STRAGGLER_PATIENCE_S = 2.0
_CLOSED = "the tracker is closed"


class _Call:
    """One task on the event loop, and what it has to tell its caller."""

    def __init__(self) -> None:
        self.task: asyncio.Task[None] | None = None
        self.replies: queue.SimpleQueue[tuple[Any, BaseException | None]] = queue.SimpleQueue()

    def cancel(self) -> None:
        if self.task is not None:
            self.task.cancel()


class _BodyFailedError(Exception):
    """Stands for the caller's own error, since a KeyboardInterrupt would end the event loop."""


class Portal:
    """Serves for one opening of a tracker."""

    def __init__(self, tracker: OwnedTracker) -> None:
        self.is_finished = False
        self._tracker = tracker
        self._pid = os.getpid()
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._run, name="ftcore-blocking", daemon=True)
        self._opening = _Call()
        self._tasks: set[asyncio.Task[None]] = set()
        self._failure: BaseException | None = None
        self._is_leaving = self._is_lockstep = False

    def open(self) -> None:
        try:
            self._thread.start()
            self._reply(self._opening)
        except BaseException as error:
            self.close(error)
            raise

    def close(self, error: BaseException | None = None, patience_s: float = math.inf) -> None:
        """Raise a failure that no call has raised, or add it to the `error` that is under way."""
        if self._is_inherited:
            return
        self._refuse_to_deadlock()
        self._soon(self._leave)
        if self._thread.ident is None:  # It could not start, or was interrupted as it did.
            self.is_finished = True
            return
        deadline = time.monotonic() + patience_s
        while not self.is_finished and time.monotonic() < deadline:
            time.sleep(0.002)
        if self.is_finished:
            self._thread.join(_STRAGGLER_PATIENCE_S)  # A plugin's task may refuse to end.
        failure, self._failure = self._failure, None
        if failure is not None and error is None:
            raise failure
        if failure is not None and error is not None:
            error.add_note(f"The fringe tracker failed too: {failure}")

    def read(self, function: Callable[[], Result]) -> Result:
        """Call what never waits. That works from a hook too, and after the end."""

        async def on_the_loop() -> Result:
            return function()

        self._refuse_a_child()
        if not self.is_finished and threading.current_thread() is not self._thread:
            try:
                return self._call(on_the_loop)
            except TrackerError:
                if not self.is_finished:
                    raise
        return function()

    def call(self, function: Callable[[], Awaitable[Result]]) -> Result:
        """Wait for its result. An interruption cancels it."""
        return self._call(lambda: self._and_rest(function()))

    @contextlib.contextmanager
    def inside(
        self, make: Callable[[], contextlib.AbstractAsyncContextManager[Result]]
    ) -> Iterator[Result]:
        """One task enters and leaves, so cancelling it lets go wherever an interruption lands."""
        call = _Call()
        body_failed: asyncio.Queue[bool] = asyncio.Queue()

        async def stay() -> None:
            with contextlib.suppress(_BodyFailedError):
                async with make() as value:
                    await self._rest()
                    call.replies.put((value, None))
                    if await body_failed.get():
                        raise _BodyFailedError

        def leave(failed: bool) -> None:
            if not self._is_inherited:
                self._refuse_to_deadlock()
                self._soon(body_failed.put_nowait, failed)
                self._reply(call)

        try:
            self._start(call, lambda: self._and_rest(stay()))
            value = self._reply(call)
            try:
                yield value
            except GeneratorExit:  # The collector may be on any thread, so it must not wait.
                raise
            except BaseException:
                with contextlib.suppress(TrackerError):
                    leave(failed=True)
                raise
            leave(failed=False)
        except BaseException:
            self._soon(call.cancel)
            raise

    # On the caller's thread.

    @property
    def _is_inherited(self) -> bool:
        return self._pid != os.getpid()

    def _refuse_a_child(self) -> None:
        if self._is_inherited:
            raise TrackerError("a forked child cannot use its parent's tracker; it may `connect`")

    def _refuse_to_deadlock(self) -> None:
        if threading.current_thread() is self._thread:
            raise TrackerError(
                "a blocking call from an async hook would wait for itself; "
                "await the tracker that `ftcore_run` is given"
            )

    def _call(self, function: Callable[[], Awaitable[Result]]) -> Result:
        call = _Call()
        try:
            self._start(call, function)
            result: Result = self._reply(call)
        except BaseException:
            self._soon(call.cancel)
            raise
        return result

    def _start(self, call: _Call, function: Callable[[], Awaitable[Any]]) -> None:
        self._refuse_a_child()
        self._refuse_to_deadlock()
        self._soon(self._spawn, call, function)

    def _soon(self, function: Callable[..., object], *arguments: object) -> None:
        if not (self._is_inherited or self.is_finished):
            with contextlib.suppress(RuntimeError):  # It has just closed, as `_reply` will find.
                self._loop.call_soon_threadsafe(function, *arguments, context=contextvars.Context())

    def _reply(self, call: _Call) -> Any:
        while not (self.is_finished and call.replies.empty()):
            try:
                value, error = call.replies.get(timeout=_LOOK_S)
            except queue.Empty:
                continue
            if error is not None:
                raise error
            return value
        raise TrackerError(_CLOSED)

    def _close_at_exit(self) -> None:
        try:
            self.close(patience_s=_EXIT_PATIENCE_S)
        except Exception as error:
            log.error("%s", error)

    # On the event loop's thread.

    def _run(self) -> None:
        with asyncio.Runner(loop_factory=lambda: self._loop):
            self._opening.task = self._loop.create_task(self._live())
            try:
                self._loop.run_until_complete(self._opening.task)
            except asyncio.CancelledError:
                pass
            except BaseException as error:
                self._failure = error
            finally:
                self.is_finished = True

    async def _live(self) -> None:
        tracker = self._tracker
        try:
            await tracker.__aenter__()
        except Exception as error:
            self._is_leaving = True
            self._opening.replies.put((None, error))
            return
        tracker._owner = None  # A failure interrupts nobody. It waits for a call, or for `close`.
        try:
            self._is_lockstep = tracker.status.scheduling.policy == "lockstep"
            with at_exit(self._close_at_exit), tracker._session.timeline.held_while(self._is_idle):
                await self._rest()
                self._opening.replies.put((None, None))
                await self._loop.create_future()
        finally:
            self._is_leaving = True
            await tracker.__aexit__(None, None, None)

    def _leave(self) -> None:
        if not self._is_leaving:  # A second cancellation would hide a failure.
            self._is_leaving = True
            self._opening.cancel()

    def _spawn(self, call: _Call, function: Callable[[], Awaitable[Any]]) -> None:
        async def answer() -> None:
            try:
                call.replies.put((await function(), None))
            except Exception as error:
                call.replies.put((None, error))

        def forget(task: asyncio.Task[None]) -> None:
            self._tasks.discard(task)
            call.task = None  # Freed on the caller's thread, its finaliser could swallow a Ctrl-C.

        if not self.is_finished:
            call.task = self._loop.create_task(answer(), name="ftcore blocking call")
            self._tasks.add(call.task)
            call.task.add_done_callback(forget)

    def _is_idle(self) -> bool:
        """Simulated time stands still between calls, unless a client may be waiting for it."""
        session = self._tracker._session
        if isinstance(session, LocalSession) and any(session.guests.values()):
            return False
        return self._is_lockstep and not any(map(session.timeline.is_waiting, self._tasks))

    async def _rest(self) -> None:
        """Or what the caller sees next, in lockstep, would depend on which thread is quicker."""
        await self._tracker._session.timeline.come_to_rest()

    async def _and_rest(self, waiting: Awaitable[Result]) -> Result:
        try:
            result = await waiting
        except Exception:
            await self._rest()
            raise
        await self._rest()
        return result
