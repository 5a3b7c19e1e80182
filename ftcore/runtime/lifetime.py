"""A tracker that is entered and left: its start-up, its shutdown, and its failures."""

import asyncio
import os
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Iterable
from typing import Any, Self

import anyio

from ftcore.base.errors import BackendError, FtcoreError, InputError, TrackerError
from ftcore.runtime.plugins.registry import Registry
from ftcore.runtime.plugins.runner import PluginRunner
from ftcore.runtime.session import Session
from ftcore.runtime.tracker import Tracker
from ftcore.runtime.worker import Worker
from ftcore.settings import Settings


class OwnedTracker(Tracker, ABC):
    """A failure is raised from the call that is waiting, or else interrupts the `async with`."""

    def __init__(self, name: str, settings: Settings | None, plugins: Iterable[object]) -> None:
        super().__init__(name, None)
        if not isinstance(settings, Settings | None):
            raise InputError(
                f"settings must be an ftcore.Settings, not a {type(settings).__name__}. Make one "
                'as Settings(sim={...}) or Settings.load("night.toml"), and name plugins=[...].'
            )
        several = isinstance(plugins, Iterable) and not isinstance(plugins, str)
        plugins = list(plugins) if several else [plugins]
        names = tuple(plugin.lower() for plugin in plugins if isinstance(plugin, str))
        settings = settings or Settings()
        self.settings = settings.model_copy(update={"plugins": settings.plugins + names})
        self._objects = [plugin for plugin in plugins if not isinstance(plugin, str)]
        Registry(self._objects)  # A misspelt hook fails here, where it was registered.
        self._life: asyncio.Task[None] | None = None

    async def __aenter__(self) -> Self:
        if self._life is not None:
            raise TrackerError("this tracker is running already")
        self._owner: asyncio.Task[Any] | None = None
        self._interrupted_owner = self._heard_failure = False
        self._failure: BaseException | None = None
        self._attached = None
        self._pid = os.getpid()
        self._ready, self._leaving = anyio.Event(), anyio.Event()
        # A task of its own, because test fixtures enter in one task and leave in another.
        self._life = asyncio.create_task(self._live(), name="ftcore tracker")
        try:
            await self._ready.wait()
            if self._failure is not None:
                raise self._failure
        except BaseException:
            await self._shut_down()
            raise
        self._owner = asyncio.current_task()
        return self

    async def __aexit__(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        if self._is_inherited:
            return
        ours = self._interrupted_owner and self._owner is not None and self._owner.uncancel() == 0
        await self._shut_down()
        if self._failure is None or (self._heard_failure and not ours):
            return
        if error is None or (ours and isinstance(error, asyncio.CancelledError)):
            raise self._failure from self._failure.__cause__
        error.add_note(f"The fringe tracker failed too: {self._failure}")

    @property
    def _is_inherited(self) -> bool:
        """Whether this is a forked child's copy, which must end nothing of its parent's."""
        return self._pid != os.getpid()

    async def _shut_down(self) -> None:
        self._leaving.set()
        try:
            if self._life is not None:
                await _outlast(self._life)
        finally:
            self._life = None

    async def _live(self) -> None:
        worker = Worker("ftcore-worker")
        try:
            await self._run(Registry(self._objects), worker)
        except Exception as error:
            self._fail(error)
        finally:
            self._ready.set()
            await worker.close()

    @abstractmethod
    async def _run(self, registry: Registry, worker: Worker) -> None:
        """Set up a session, `_serve` it, and tidy up."""

    async def _serve(
        self, session: Session, registry: Registry, *jobs: Callable[[], Awaitable[None]]
    ) -> None:
        """Run the plugins and the jobs, until the owner leaves or something fails."""
        runners = [PluginRunner(one, session, self.settings.hooks) for one in registry.instruments]
        self._attached = session
        async with anyio.create_task_group() as tasks:
            for job in (session.pump, *jobs):
                tasks.start_soon(self._guard, job)
            for runner in runners:
                runner.start()
            self._ready.set()
            try:
                await self._leaving.wait()
            finally:  # While the loop still runs, so that plugins can tidy up through it.
                await _outlast(asyncio.gather(*(runner.stop() for runner in runners)))
            tasks.cancel_scope.cancel()

    async def _guard(self, job: Callable[[], Awaitable[None]]) -> None:
        try:
            await job()
        except Exception as error:
            self._fail(error)

    def _fail(self, error: Exception) -> None:
        if self._failure is not None:
            return
        self._failure = error
        if self._attached is None:
            return
        if not isinstance(error, FtcoreError):
            error = BackendError(f"the tracker stopped on {error!r}")
            error.__cause__, self._failure = self._failure, error
        timeline, owner = self._attached.timeline, self._owner
        if owner and not (owner.done() or self._leaving.is_set() or timeline.is_waiting(owner)):
            self._interrupted_owner = True
            owner.cancel()
        timeline.end(error)
        self._leaving.set()


async def _outlast(task: asyncio.Future[Any]) -> None:
    """Wait for a task to end, and only then pass on any cancellation that came meanwhile."""
    cancellation = None
    with anyio.CancelScope(shield=True):
        while not task.done():
            try:
                await asyncio.wait([task])
            except asyncio.CancelledError as error:
                cancellation = error
    if cancellation is not None:
        raise cancellation
