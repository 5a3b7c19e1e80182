"""The tracker that a host embeds, with the loop in its own process."""

import contextlib
import functools
from collections.abc import Iterable
from typing import TYPE_CHECKING

from ftcore.base.errors import BackendError, FtcoreError, TrackerError, words_for
from ftcore.base.loop_memory import for_a_loop
from ftcore.local.advising import keep_advising
from ftcore.local.assembly import assemble, open_hardware
from ftcore.local.refitting import keep_refitting
from ftcore.local.remarks import remarks
from ftcore.local.session import LocalSession
from ftcore.local.steering import Steering
from ftcore.runtime.exiting import at_exit
from ftcore.runtime.lifetime import OwnedTracker
from ftcore.runtime.plugins.registry import Registry
from ftcore.runtime.session import log
from ftcore.runtime.tracker import Tracker
from ftcore.runtime.worker import Worker
from ftcore.settings import Settings

if TYPE_CHECKING:
    from ftcore.realtime import Backend


class FringeTracker(OwnedTracker):
    """A whole tracker, as an async context manager. Entering it leaves the loop open.

    `plugins` holds plugin objects, or the names of installed instruments. Leaving parks the
    actuators, however it comes about. If the backend fails, `BackendError` is raised from the
    call that is waiting on the tracker, or else interrupts the body of the `async with`.
    """

    def __init__(self, settings: Settings | None = None, plugins: Iterable[object] = ()) -> None:
        super().__init__("host", settings, plugins)
        self._touched_hardware = False

    @property
    def backend(self) -> "Backend":
        return local_session(self).engine.backend

    async def _run(self, registry: Registry, worker: Worker) -> None:
        build, open_up = for_a_loop()(assemble), for_a_loop()(open_hardware)
        parts = await worker.call(build, self.settings, registry, self._leaving.is_set)
        if self._leaving.is_set():
            return
        for remark in remarks(self.settings, registry):
            log.warning("%s", remark)
        engine = parts.engine
        session = LocalSession(parts, self.settings, bool(registry.instruments))
        steering = Steering(session, worker, parts.in_force)
        jobs = (
            functools.partial(keep_refitting, session, worker),
            functools.partial(keep_advising, session, worker),
            steering.serve,
        )

        def close() -> None:
            try:
                engine.close()
            finally:
                steering.close_recording()

        def close_at_exit() -> None:
            engine.halt()
            if not session.event_loop.is_running():
                with contextlib.suppress(RuntimeError):  # A closed event loop can wake nobody.
                    session.collect()
            worker.close_blocking(close)
            if engine.failure not in (None, self._failure):
                self._failure = engine.failure
                log.error("%s", engine.failure)

        self._touched_hardware = True
        with at_exit(close_at_exit):
            try:
                await worker.call(open_up, engine, self.settings)
                await self._serve(session, registry, *jobs)
            finally:
                if not self._is_inherited:
                    try:
                        session.collect()
                    finally:
                        session.timeline.end(TrackerError("the tracker has shut down"))
                        engine.halt()  # Parking need not wait behind a fit.
                        await worker.close(close)
        if engine.failure not in (None, self._failure):
            if self._heard_failure:  # The host knows of the failure, but not that parking failed.
                log.error("%s", engine.failure)
            self._failure = engine.failure


def local_session(tracker: Tracker) -> LocalSession:
    session = tracker._session
    if not isinstance(session, LocalSession):
        raise TrackerError("this needs the loop to be in the same process")
    return session


def has_touched_hardware(tracker: FringeTracker) -> bool:
    """Until then, a program may end at once, with nothing to park."""
    return tracker._touched_hardware


def park_at_once(tracker: FringeTracker) -> FtcoreError | None:
    """From any thread, for a program that is about to end. Return what failed, if anything."""
    engine = local_session(tracker).engine
    try:
        engine.close()
    except Exception as error:
        return BackendError(f"the backend did not close: {words_for(error)}")
    return engine.failure
