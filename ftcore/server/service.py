"""What the routes share."""

from typing import Annotated, Any

from fastapi import Depends
from starlette.requests import HTTPConnection

from ftcore.local.session import LocalSession
from ftcore.local.tracker import FringeTracker, local_session
from ftcore.server.clients import Clients
from ftcore.server.display import Display
from ftcore.server.waterfall import Waterfall
from ftcore.telemetry.json_values import as_plain


class Service:
    def __init__(self, tracker: FringeTracker) -> None:
        self.tracker = tracker
        self.settings = tracker.settings.server
        self.display = Display()
        self.waterfall = Waterfall()
        self._clients: Clients | None = None

    @property
    def session(self) -> LocalSession:
        """Raises `FtcoreError` unless the tracker is running."""
        session = local_session(self.tracker)
        session.timeline.raise_if_ended()
        return session

    @property
    def clients(self) -> Clients:
        if self._clients is None or self._clients.session is not self.session:
            self._clients = Clients(self.session, self.settings.lease_s)
        return self._clients

    def status(self) -> dict[str, Any]:
        status = self.session.status
        return dict(as_plain(status), frames=status.frame + 1)

    def events(self, after: int) -> list[dict[str, Any]]:
        return [
            as_plain(event) | {"number": number, "unix_time_s": time_s}
            for number, time_s, event in self.session.recent_events
            if number > after
        ]


async def _service(connection: HTTPConnection) -> Service:
    service: Service = connection.app.state.service
    return service


Served = Annotated[Service, Depends(_service)]
