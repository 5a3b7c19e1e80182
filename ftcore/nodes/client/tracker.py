"""A tracker whose loop is in another process."""

import os
import secrets
from collections.abc import Iterable

import anyio

from ftcore.base.errors import InputError, LinkError, TrackerError
from ftcore.nodes.client.session import RemoteSession
from ftcore.nodes.messages import Link
from ftcore.runtime.lifetime import OwnedTracker
from ftcore.runtime.plugins.registry import Registry
from ftcore.runtime.worker import Worker
from ftcore.settings import Settings

_FAREWELL_S = 2.0


def connect(
    url: str,
    plugins: Iterable[object] = (),
    *,
    name: str | None = None,
    settings: Settings | None = None,
) -> "RemoteTracker":
    """Return a tracker to enter with `async with`, like `FringeTracker`, for a loop elsewhere.

    Args:
        url: The address that `ftcore serve` prints, or "rmn:" or "rmn:FILE" for the ring.
        plugins: Plugin objects, or names of installed instruments, to run in this process.
        name: What the loop's status calls this client. It must be unique.
        settings: For the plugins and the link, as in `server={"token": ...}`.

    If the loop goes out of reach, `LinkError` is raised as a backend's failure would be.
    """
    return RemoteTracker(url, plugins, name, settings)


class RemoteTracker(OwnedTracker):
    def __init__(
        self, url: str, plugins: Iterable[object], name: str | None, settings: Settings | None
    ) -> None:
        super().__init__("host", settings, plugins)
        self.url = url
        self.name = name or f"client-{os.getpid()}-{secrets.token_hex(2)}"

    @property
    def plugin_errors(self) -> str | None:
        """Why plugins in this process have been set aside, if any has."""
        sources = self._attached.arbiter.statuses.values() if self._attached else ()
        return "; ".join(source.error for source in sources if source.error) or None

    async def _run(self, registry: Registry, worker: Worker) -> None:
        link = await worker.call(self._prepare, registry)
        session = None
        try:
            async with anyio.create_task_group() as tasks:
                tasks.start_soon(self._cancel_when_left, tasks.cancel_scope)
                try:
                    session = await self._join(link, bool(registry.instruments))
                except Exception as error:
                    self._fail(error)
                tasks.cancel_scope.cancel()
            if session is not None:
                await self._serve(session, registry, session.speak, session.drive_time)
        finally:
            if session is not None:
                session.timeline.end(TrackerError("the link to the tracker is closed"))
            with anyio.move_on_after(_FAREWELL_S, shield=True):
                await link.close(self.plugin_errors)

    def _prepare(self, registry: Registry) -> Link:
        scheme, colon, address = self.url.strip().partition(":")
        if not colon or address[:1].isdigit():
            raise InputError(f"{self.url!r:.80} is not a URL such as http://127.0.0.1:8900 or rmn:")
        registry.enable_chosen(self.settings, with_backend=False)
        if scheme.lower() in ("http", "https"):
            from ftcore.nodes.client.web_link import WebLink

            return WebLink(self.url.strip(), self.name, self.settings.server)
        section = registry.section("link", scheme.lower(), self.settings)
        link: Link = registry.create("link", scheme.lower(), section)(address, self.name)
        return link

    async def _join(self, link: Link, has_plugins: bool) -> RemoteSession:
        description = await link.open()
        try:
            session = RemoteSession(link, description, self.settings.hooks.poll_hz, has_plugins)
        except InputError:
            raise
        except Exception as error:
            raise LinkError(f"the loop's description is malformed: {error!r:.200}") from None
        await session.join()
        return session

    async def _cancel_when_left(self, scope: anyio.CancelScope) -> None:
        await self._leaving.wait()
        scope.cancel()
