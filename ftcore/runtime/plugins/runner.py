"""Run one instrument's hooks, apart from every other's, and set it aside if it misbehaves."""

import asyncio
import inspect
import time
import types
from collections.abc import Awaitable, Callable, Generator
from dataclasses import dataclass
from typing import Any

import anyio

from ftcore.base.errors import InputError
from ftcore.base.forks import children_end_here
from ftcore.events import PluginBlocked, PluginFailed
from ftcore.runtime.arbiter import Source
from ftcore.runtime.plugins.registry import Instrument
from ftcore.runtime.session import Receipt, Session, log
from ftcore.runtime.tracker import Tracker
from ftcore.runtime.worker import Worker
from ftcore.settings import HookSettings

_RUN, _EVENT = "ftcore_run", "ftcore_event"
_SHUTDOWN_PATIENCE_S = 2.0
# The timeout is counted in looks rather than read off the clock, so that a plugin which blocks
# the event loop cannot make another seem to hang.
_LOOKS_PER_TIMEOUT = 5


@dataclass(eq=False)
class _Call:
    hook: str
    looks: int = 0


class PluginRunner:
    """The tasks are asyncio's own, so that a plugin's `finally` can still await as it expects."""

    def __init__(self, instrument: Instrument, session: Session, settings: HookSettings) -> None:
        self._name, self._hooks = instrument.name, instrument.hooks
        self._session = session
        self._settings = settings
        self._retired = False
        arbiter = session.arbiter
        checks = {
            "ftcore_setpoint": arbiter.check_setpoint,
            "ftcore_dispersion": arbiter.check_dispersion,
            "ftcore_mobility": arbiter.check_mobility,
        }
        self._checks = {hook: check for hook, check in checks.items() if hook in self._hooks}
        self._reset()
        session.restarters[self._name] = self._restart

    def start(self) -> None:
        self._session.change(Source(self._name))
        if self._checks:
            self._spawn(self._poll, lambda: self._polling)
        if _RUN in self._hooks:
            self._spawn(self._run, lambda: _RUN)
        if _EVENT in self._hooks:
            self._spawn(self._tell_events, lambda: _EVENT)
        self._spawn(self._watch_for_hangs, lambda: "")

    async def stop(self) -> None:
        self._retired = True
        await self._end_tasks()

    def _reset(self) -> None:
        self._tasks: list[asyncio.Task[None]] = []
        self._workers: dict[str, Worker] = {}
        self._calls: list[_Call] = []
        self._warned: set[str] = set()
        self._stopping = False
        self._polling = ""
        self._events = self._session.watch_events()
        if _EVENT not in self._hooks:
            self._events.close()

    async def _restart(self) -> None:
        await self._end_tasks()
        if not self._retired and self._session.arbiter.error(self._name):
            self._session.arbiter.withdraw(self._name)
            self._session.arbiter.take_back(self._name)
            self._session.post()
            self._reset()
            self.start()

    async def _end_tasks(self) -> None:
        self._cancel()
        closing = [asyncio.create_task(worker.close()) for worker in self._workers.values()]
        tasks = self._tasks + closing
        try:
            if tasks:
                await asyncio.wait(tasks, timeout=_SHUTDOWN_PATIENCE_S)
        finally:
            stuck = [task for task in tasks if task.cancel()]
        if stuck:
            await asyncio.wait(stuck, timeout=_SHUTDOWN_PATIENCE_S / 20)
            log.warning("plugin %s did not stop when asked", self._name)

    def _spawn(self, job: Callable[[], Awaitable[None]], hook: Callable[[], str]) -> None:
        async def guarded() -> None:
            try:
                await job()
            except (KeyboardInterrupt, GeneratorExit):
                raise
            except BaseException as error:
                task = asyncio.current_task()
                cancelled = task is not None and task.cancelling() > 0
                if cancelled and isinstance(error, asyncio.CancelledError):
                    raise
                if not _is_only(error, self._session.timeline.ended):
                    self._fail(hook(), f"raised {error!r}", error)

        self._tasks.append(asyncio.create_task(guarded(), name=f"ftcore plugin {self._name}"))

    async def _poll(self) -> None:
        session, source = self._session, Source(self._name, by_hook=True)
        receipt = Receipt()
        while not self._stopping:
            status = session.status
            changes: dict[str, Any] = {}
            for hook, check in self._checks.items():
                self._polling = hook
                answer = await self._call(hook, status)
                try:
                    changes |= check(answer)
                except InputError as error:
                    self._fail(hook, f"returned nonsense: {error}")
                if self._stopping:
                    return
            try:
                if receipt.refusal is not None:  # A loop in another process answers late.
                    raise InputError(receipt.refusal)
                receipt = session.change(source, **changes)
            except InputError as error:
                self._fail(next(iter(self._checks)), f"asked for too much: {error}")
            due = (session.frame // session.poll_frames + 1) * session.poll_frames
            await session.timeline.wait_for_frame(due, drives_time=False)

    async def _run(self) -> None:
        await self._invoke(_RUN, Tracker(self._name, self._session))

    async def _tell_events(self) -> None:
        async for event in self._events:
            if not self._stopping:
                await self._call(_EVENT, event)

    async def _watch_for_hangs(self) -> None:
        while True:
            await anyio.sleep(self._settings.timeout_s / _LOOKS_PER_TIMEOUT)
            for call in self._calls:
                call.looks += 1
                if call.looks > _LOOKS_PER_TIMEOUT:
                    self._hung(call.hook)

    async def _call(self, hook: str, argument: Any) -> Any:
        call = _Call(hook)
        self._calls.append(call)
        try:
            with self._session.timeline.working():
                return await self._invoke(hook, argument)
        finally:
            self._calls.remove(call)

    async def _invoke(self, hook: str, argument: Any) -> Any:
        function = self._hooks[hook].function
        arguments = [argument] * len(self._hooks[hook].argnames)
        if inspect.iscoroutinefunction(function):
            return await self._timed(hook, function(*arguments))
        # A plain `ftcore_run` may never return, so it does not share the others' thread.
        thread = _RUN if hook == _RUN else "hooks"
        if thread not in self._workers:
            self._workers[thread] = Worker(f"ftcore-{self._name}-{thread}")
        answer, seconds = await self._workers[thread].call(_stopwatch, function, arguments)
        if hook != _RUN:
            self._note_blocking(hook, seconds, "its thread")
        return await self._timed(hook, answer) if inspect.isawaitable(answer) else answer

    @types.coroutine
    def _timed(self, hook: str, awaitable: Awaitable[Any]) -> Generator[Any, Any, Any]:
        """Await it, timing each stretch for which it keeps the event loop."""
        steps = awaitable.__await__()
        resume: Callable[[Any], Any] = steps.send
        message: Any = None
        while True:
            started = time.perf_counter()
            try:
                with children_end_here():
                    request = resume(message)
            except StopIteration as finished:
                return finished.value
            finally:
                seconds = time.perf_counter() - started
                self._note_blocking(hook, seconds, "the event loop")
                if seconds > self._settings.timeout_s and hook != _RUN:
                    self._hung(hook)
            try:
                resume, message = steps.send, (yield request)
            except BaseException as error:
                resume, message = steps.throw, error

    def _note_blocking(self, hook: str, seconds: float, what: str) -> None:
        if seconds > self._settings.blocking_s and hook not in self._warned:
            self._warned.add(hook)
            message = f"plugin {self._name}: {hook} blocked {what} for {seconds:.2f} s"
            self._session.publish(PluginBlocked(self._session.frame, message, self._name, hook))

    def _hung(self, hook: str) -> None:
        self._fail(hook, f"hung for over {self._settings.timeout_s:g} s")

    def _fail(self, hook: str, reason: str, cause: BaseException | None = None) -> None:
        session = self._session
        if session.arbiter.error(self._name):
            return
        session.arbiter.set_aside(self._name, f"{hook} {reason}")
        session.post()
        self._cancel()
        message = f"plugin {self._name} is set aside: {hook} {reason}"
        session.publish(PluginFailed(session.frame, message, self._name, hook), cause)

    def _cancel(self) -> None:
        if self._stopping:
            return
        self._stopping = True
        self._events.close()
        for task in self._tasks:
            task.cancel()
            self._session.timeline.excuse(task)


def _is_only(error: BaseException, ending: BaseException | None) -> bool:
    """Whether a plugin merely passed on the tracker's end, perhaps through a task group."""
    if isinstance(error, BaseExceptionGroup):
        return all(_is_only(inner, ending) for inner in error.exceptions)
    return error is ending


def _stopwatch(function: Callable[..., Any], arguments: list[Any]) -> tuple[Any, float]:
    started = time.perf_counter()
    return function(*arguments), time.perf_counter() - started
