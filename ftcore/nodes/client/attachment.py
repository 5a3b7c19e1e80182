"""Instrument plugins as a node of their own, which outlives the loop and rejoins the next."""

import asyncio
import contextlib
import logging
import math
from typing import Any

from ftcore.base.errors import FtcoreError, InputError, LinkError
from ftcore.base.secrecy import without_password
from ftcore.nodes.client.tracker import RemoteTracker
from ftcore.settings import Settings
from ftcore.telemetry.json_values import as_plain

log = logging.getLogger("ftcore")

_RETRY_S = 0.5
_LOOK_S = 0.1
_MIN_PATIENCE_S = 60.0  # A loop that is started at the same time may have to compile.


class Attachment:
    """Each plugin has a link of its own, so that the loop's status names it."""

    def __init__(
        self, url: str, settings: Settings, name: str | None, duration_s: float | None
    ) -> None:
        self._duration_s = duration_s
        plugins = list(dict.fromkeys(settings.plugins))
        if not plugins:
            raise InputError("there is nothing to attach; give --plugin NAME")
        if name is not None and len(plugins) > 1:
            raise InputError("--name is for one plugin")
        bare = settings.model_copy(update={"plugins": ()})
        self._trackers = [RemoteTracker(url, [one], name or one, bare) for one in plugins]
        self.figures: dict[str, Any] = {"joins": 0, "sources": {}}

    async def run(self) -> None:
        tasks = [asyncio.create_task(self._keep_attached(tracker)) for tracker in self._trackers]
        failures = asyncio.gather(*tasks)
        timer = asyncio.create_task(self._time_out())
        jobs: list[asyncio.Future[Any]] = [failures, timer]
        try:
            with contextlib.suppress(asyncio.CancelledError):  # A signal ends it as the time does.
                await asyncio.wait(jobs, return_when=asyncio.FIRST_COMPLETED)
            if failures.done():
                raise FtcoreError("; ".join(failures.result()))
        finally:
            for task in [timer, *tasks]:
                task.cancel()
            await asyncio.gather(*jobs, *tasks, return_exceptions=True)
        for tracker in self._absent():
            raise LinkError(
                f"{tracker.name} never joined a loop at {without_password(tracker.url)}"
            )

    async def _time_out(self) -> None:
        """The duration counts from when all have joined."""
        patience_s = self._duration_s and max(self._duration_s, _MIN_PATIENCE_S)
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(patience_s):
                while self._absent():  # noqa: ASYNC110 (on the wall clock)
                    await asyncio.sleep(_LOOK_S)
            await asyncio.sleep(self._duration_s or math.inf)

    def _absent(self) -> list[RemoteTracker]:
        return [one for one in self._trackers if one.name not in self.figures["sources"]]

    async def _keep_attached(self, tracker: RemoteTracker) -> str:
        """Return only when the plugin has been set aside, with the reason."""
        told, has_joined = "", False
        while True:
            try:
                async with tracker:
                    told, has_joined = "", True
                    self.figures["joins"] += 1
                    log.info("%s is attached to %s", tracker.name, without_password(tracker.url))
                    while not (failure := self._look(tracker)):  # noqa: ASYNC110 (on the wall clock)
                        await asyncio.sleep(_LOOK_S)
                    return f"plugin {tracker.name} was set aside: {failure}"
            except (LinkError, InputError) as error:
                # Its own old connection may hold its name for a while.
                if isinstance(error, InputError) and not has_joined:
                    raise
                if str(error) != told:
                    log.warning("%s; %s keeps trying", told := str(error), tracker.name)
            await asyncio.sleep(_RETRY_S)

    def _look(self, tracker: RemoteTracker) -> str | None:
        status = tracker.status
        self.figures |= {"state": status.state, "frame": status.frame}
        self.figures["sources"][tracker.name] = as_plain(status.sources.get(tracker.name))
        return tracker.plugin_errors
